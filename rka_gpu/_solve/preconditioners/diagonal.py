"""Column scaling alone: for a well-conditioned A, and for one whose factor would cost more than iterating.

A diagonal proves nothing. The bound comes from the survey's factor, from the damping, or from probes; failing
those, the residual is the only evidence.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ...backends.base import Host
from ...backends.linalg import ratio
from ..bounds import ErrorBound, of_scaling
from ..costs import steps
from ..null_space import SparseNullSpace
from ..rank import NullSpace
from ..sampled import cheapest_loop
from ..situation import Offer, Situation
from . import patience
from .base import Preconditioner

#: Column norms from a sample are noisy, and are used only if they differ by more than this factor.
_UNEVEN_IN_A_SAMPLE = 1.5
#: The contraction of a step, where nothing has shown the conditioning.
_USUAL_CONTRACTION = 0.4
#: Where each row reaches over few columns, the steps are at least this many times those that cross all linked ones.
_CROSSINGS = 6
#: The slack that tells when to stop and look, where none is proved.
GUESSED_SLACK = 16.0
#: Damping of this share of the largest column norm makes the answer unique; of the second, it gives a good bound.
_SOME_DAMPING, STRONG_DAMPING = 1e-4, 0.01
#: Steps omit slight damping if it adds no more than this share to any eigenvalue.
_MOST_OMITTED = 0.1
#: A mean inverse eigenvalue beyond this says too little about the contraction.
_MOST_INFLATION = 3.0
#: A residual below this share of ‖b‖ suggests that it will prove the answer by itself.
_CONSISTENT = 1e-6


def _crossings(situation: Situation) -> float:
    if gram := situation.setup.built.get("sparse gram"):
        return _CROSSINGS * gram.longest / min(2 * gram.width, situation.profile.reach + 1)
    return _CROSSINGS * situation.run.matrix.n / (situation.profile.reach + 1)


def offers(situation: Situation) -> Iterator[Offer]:
    run, survey = situation.run, situation.survey
    matrix, built = run.matrix, situation.setup.built
    if survey is not None and situation.amplification**2 < _MOST_INFLATION * matrix.n:
        # If the eigenvalues follow the Marchenko-Pastur law, their mean inverse gives the contraction.
        contraction = np.sqrt(max(1 - matrix.n / situation.amplification**2, matrix.n / matrix.m))
        slack = float(np.max(survey.bound.conditioning.slack))
        loop = cheapest_loop(situation, situation.error, slack, contraction, situation.leverage, epochs=False)
        yield Offer(
            "diagonal", None, loop.seconds, 0, partial(_by_survey, situation, survey, contraction), loop.start_rows
        )
    if any(isinstance(kept, Preconditioner) and kept.conclusive for kept in built.values()):
        return
    # For a dense A these are a last resort, when there are too few passes or there is no room for a factor.
    gram = built.get("sparse gram")
    needed = max(patience.USUAL_STEPS, _crossings(situation)) if situation.iterates else np.inf
    without_proof = matrix.rcond is None and (
        matrix.m < matrix.n or (run.in_row_space and situation.noise < _CONSISTENT)
    )
    plain = steps(situation.noise, situation.target(), _USUAL_CONTRACTION)
    crossings = _crossings(situation) if situation.iterates and situation.noise >= _CONSISTENT else 0
    unproved = patience.steps_seconds(situation, max(plain, crossings), False)
    if matrix.batch is None:
        probing = "evidence" not in built
        seconds = situation.reopened.get("columns") or patience.steps_seconds(situation, needed, probing)
        if gram and probing:
            seconds = max(seconds, patience.steps_seconds(situation, _crossings(situation)))
        seconds = max(seconds, unproved * without_proof)
        if not without_proof or "rows" in situation.tried:
            yield Offer("columns", None, seconds, 2 + 6 * probing, partial(_probed, situation))
    yield Offer(
        "rows", None, unproved if without_proof and situation.iterates else np.inf, 2, partial(_unprobed, situation)
    )


def _by_survey(situation: Situation, survey: Preconditioner, contraction: float) -> Preconditioner:
    norms = survey.bound.norms
    norms = np.where(norms.max() <= _UNEVEN_IN_A_SAMPLE * norms.min(), norms.mean(), norms)
    return replace(survey, contraction=contraction, diagonal=1 / norms[:, None, :])


def _preconditioner(
    situation: Situation,
    slack: Host | float | None,
    flat: Host | None = None,
    null_space: SparseNullSpace | None = None,
    rank: Host | None = None,
) -> Preconditioner:
    """Q = D⁻¹, with 1 / slack below the nonzero singular values of the scaled A. A slack of None is a guess.

    The `flat` columns share one scale. If they are all that take part in an unknown null space, no step enters it.
    """
    matrix, norms, proved = situation.run.matrix, situation.column_norms, slack is not None
    search = norms if flat is None else np.where(flat & (norms > 0), (norms * flat).max(axis=1, keepdims=True), norms)
    conditioning = of_scaling(matrix.m, matrix.n, GUESSED_SLACK if slack is None else slack, proved, flat is not None)
    bound = ErrorBound(
        matrix.space.put(norms if proved else search),
        None,
        conditioning,
        clear=null_space.clear if null_space else None,
    )
    omitted = float(np.max(situation.omitted_damp * ratio(conditioning.slack, norms))) ** 2
    omitted *= proved and flat is None and omitted < _MOST_OMITTED
    eliminates = flat is None and (omitted or not situation.omitted_damp)
    return Preconditioner(
        "", bound, _USUAL_CONTRACTION, diagonal=matrix.space.put(ratio(1.0, search)[:, None, :]),
        null_space=null_space or NullSpace.of(matrix.space, norms, None), strays=null_space is not None,
        rank_known=flat is None, keeps_row_space=flat is not None, rank=rank,
        reduced=situation.reduced if eliminates else None, omitted=omitted,
    )  # fmt: skip


def _damping(situation: Situation) -> Host:
    """A lower bound on the singular values of the scaled A, for each system. It says nothing of the caller's cut."""
    return (situation.run.matrix.rcond is None) * ratio(
        situation.run.matrix.damp[:, None], situation.column_norms.max(axis=1, keepdims=True)
    )


def _unprobed(situation: Situation) -> Preconditioner:
    if ((damping := _damping(situation)) > _SOME_DAMPING).all():
        return _preconditioner(situation, 1 / damping)
    return _preconditioner(situation, None, flat=np.ones(situation.run.matrix.n, bool))


def _probed(situation: Situation) -> Preconditioner | None:
    """Wherever it gives way to another offer, it stays open, at what the rest should cost."""
    built, damping = situation.setup.built, _damping(situation)
    if (damping > STRONG_DAMPING).all():
        return _preconditioner(situation, 1 / damping)
    fresh = "evidence" not in built
    evidence = patience.pursue(situation) if fresh else built["evidence"]
    if evidence is None:
        return None
    situation.inquiry, (slack, spanned, rank) = None, evidence
    if spanned is None or spanned.null_space or situation.run.affords(8):  # else a later call may get further
        built["evidence"] = evidence
    if not evidence.clears_cut(situation.run):
        return None
    if spanned is None or spanned.null_space:
        return _preconditioner(situation, slack, null_space=spanned and spanned.null_space, rank=rank)
    if fresh and situation.beyond_probes:  # that changes the other offers
        situation.reopened["columns"] = None
        return None
    if situation.patience < np.inf:
        situation.reopened["columns"] = patience.OVERRUN * situation.patience * situation.costs.bare_step
    return _preconditioner(situation, slack, flat=spanned.involved)
