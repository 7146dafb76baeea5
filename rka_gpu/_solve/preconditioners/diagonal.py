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
from ..evidence import Evidence, Inquiry
from ..null_space import SparseNullSpace
from ..probe import PROBES
from ..rank import NullSpace
from ..sampled import cheapest_loop
from ..situation import Offer, Situation
from .base import Preconditioner

#: Column norms from a sample are noisy, and are used only if they differ by more than this factor.
_UNEVEN_IN_A_SAMPLE = 1.5
#: The steps that the price assumes where nothing has shown the conditioning, their contraction, and the other calls.
_USUAL_STEPS, _USUAL_CONTRACTION, _CALLS = 40, 0.4, 60
#: Where each row reaches over few columns, the steps are at least this many times those that cross all n.
_CROSSINGS = 3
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
#: This many probes cost about one solve. Unscaled steps cost as many solves as the column norms are spread.
_PROBES_A_SOLVE, _AFFORDABLE_PROBES = 4, 32
#: This many are drawn whatever the next offer costs. More may cost this many times as much, since that may fail.
_FEW_PROBES, _OVERRUN = 16, 2
#: With nothing to move on to, the probes leave this share of the passes to an iteration that needs none.
_LEFT_OVER = 0.25


def offers(situation: Situation) -> Iterator[Offer]:
    run, costs, survey = situation.run, situation.costs, situation.survey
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
    needed = _USUAL_STEPS if situation.iterates else np.inf
    if situation.iterates:
        needed = max(needed, _CROSSINGS * matrix.n / (situation.profile.reach + 1))
    overhead = _CALLS * costs.speeds.call
    without_proof = matrix.rcond is None and (
        matrix.m < matrix.n or (run.in_row_space and situation.noise < _CONSISTENT)
    )
    unproved = steps(situation.noise, situation.target(), _USUAL_CONTRACTION) * costs.fused_step(costs.k) + overhead
    if matrix.batch is None:
        if inquiry := situation.inquiry:
            needed = inquiry.worth
        seconds = needed * costs.fused_step(costs.k + PROBES * ("evidence" not in built)) + overhead
        seconds = max(seconds, unproved * without_proof, situation.flat_seconds)
        if not without_proof or "rows" in situation.tried:
            yield Offer("columns", None, seconds, 2 + 6 * ("evidence" not in built), partial(_probed, situation))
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


def _evidence(situation: Situation) -> Evidence | None:
    """x makes its way in the probes' sweeps. If they are left for a cheaper offer, this one stays open."""
    run, costs, norms = situation.run, situation.costs, situation.column_norms
    inquiry = situation.inquiry = situation.inquiry or Inquiry(situation, norms)
    patience = situation.patience * costs.bare_step / costs.fused_step(costs.k + PROBES)
    left, spare = run.monitor.max_passes - run.matrix.passes, situation.spare_passes

    def by_spread(involved: Host) -> float:
        spread = norms[0, involved].max(initial=0) / norms[0, involved].min(initial=np.inf)
        return max(_PROBES_A_SOLVE * spread, _AFFORDABLE_PROBES)

    def most_vectors(involved: Host) -> float:
        by_price = _OVERRUN * _PROBES_A_SOLVE * patience / max(inquiry.first.steps, 1)
        return min(by_spread(involved), max(by_price, _FEW_PROBES))

    most_steps = inquiry.first.steps + (1 - _LEFT_OVER) * left
    found = inquiry.pursue(min(patience, spare), most_steps, most_vectors)
    if found is None and patience < np.inf and inquiry.first.steps < most_steps:
        inquiry.worth = np.inf if spare < patience else inquiry.first.worth  # passes ran short, however cheap they are
    elif (
        found
        and found.spanned
        and found.spanned.wanted <= min(by_spread(found.spanned.involved), found.spanned.capacity)
    ):
        inquiry.worth = found.spanned.wanted / _PROBES_A_SOLVE * max(inquiry.first.steps, 1)
    else:
        return found
    situation.reopened.add("columns")
    return None


def _probed(situation: Situation) -> Preconditioner | None:
    built, damping = situation.setup.built, _damping(situation)
    if (damping > STRONG_DAMPING).all():
        return _preconditioner(situation, 1 / damping)
    fresh = "evidence" not in built
    if (evidence := built.get("evidence") or _evidence(situation)) is None:
        return None
    situation.inquiry, (slack, spanned, rank) = None, evidence
    if spanned is None or spanned.null_space or situation.run.affords(8):  # else a later call may get further
        built["evidence"] = evidence
    if not evidence.clears_cut(situation.run):
        return None
    if spanned is None or spanned.null_space:
        return _preconditioner(situation, slack, null_space=spanned and spanned.null_space, rank=rank)
    if fresh and situation.unspanned:  # that changes the other offers
        situation.reopened.add("columns")
        return None
    if situation.patience < np.inf:  # if the loop gives up for the next offer, that may fail too
        situation.reopened.add("columns")
        situation.flat_seconds = _OVERRUN * situation.patience * situation.costs.bare_step
    return _preconditioner(situation, slack, flat=spanned.involved)
