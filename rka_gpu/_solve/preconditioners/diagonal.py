"""Column scaling alone: for a well-conditioned A, and for one that is too large to factor.

A diagonal proves nothing. The bound comes from the survey's factor, from the damping, or from a probe; failing
those, the residual is the only evidence.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ...backends.base import Host
from ...backends.linalg import ratio
from ..bounds import Conditioning, ErrorBound
from ..probe import Probed, probe, probe_subset
from ..rank import NullSpace
from ..sampled import cheapest_loop
from ..situation import Offer, Situation
from .base import Preconditioner

#: Column norms from a sample are noisy, and are used only if they differ by more than this factor. Exact ones are
#: used from the second factor on: below it, staying in the row space is worth more.
_UNEVEN_IN_A_SAMPLE, _UNEVEN = 1.5, 4
#: The steps that the price assumes where no sample has shown the conditioning, and their contraction.
_USUAL_STEPS, _USUAL_CONTRACTION = 40, 0.4
#: A factor that costs fewer seconds than this is taken regardless: it finds the rank, and keeps all digits of x.
_CHEAP_FACTOR = 0.4
#: The slack that tells when to stop and look, where none is proved.
_GUESSED_SLACK = 16.0
#: Damping of this share of the largest column norm makes the answer unique; of the second, it gives a good bound.
_SOME_DAMPING, _STRONG_DAMPING = 1e-6, 0.01
#: A mean inverse eigenvalue beyond this says too little about the contraction.
_MOST_INFLATION = 3.0


def offers(situation: Situation) -> Iterator[Offer]:
    costs, survey, matrix = situation.costs, situation.survey, situation.run.matrix
    if survey is not None and situation.amplification**2 < _MOST_INFLATION * matrix.n:
        # If the eigenvalues follow the Marchenko-Pastur law, their mean inverse gives the contraction.
        contraction = np.sqrt(max(1 - matrix.n / situation.amplification**2, matrix.n / matrix.m))
        slack = float(np.max(survey.bound.conditioning.slack))
        loop = cheapest_loop(situation, situation.error, slack, contraction, situation.leverage, epochs=False)
        yield Offer(
            "diagonal", None, loop.seconds, 0, partial(_by_survey, situation, survey, contraction), loop.start_rows
        )
    # Otherwise these are a last resort, when there are too few passes or there is no room for a factor.
    competes = matrix.sparse and matrix.batch is None and situation.cheapest > _CHEAP_FACTOR
    seconds = _USUAL_STEPS * costs.bare_step if competes else np.inf
    if not any(isinstance(built, Preconditioner) and built.conclusive for built in situation.setup.built.values()):
        yield Offer("columns", None, seconds, 2, partial(_without_probe, situation))
    if "columns" in situation.tried and situation.unproved and matrix.batch is None:
        yield Offer("probe", None, seconds, 2, partial(_with_probe, situation))


def _by_survey(situation: Situation, survey: Preconditioner, contraction: float) -> Preconditioner:
    norms = situation.run.space.get(survey.bound.norms)
    if norms.max() <= _UNEVEN_IN_A_SAMPLE * norms.min():
        norms = np.full_like(norms, norms.mean())
    return replace(survey, contraction=contraction, diagonal=situation.run.space.put(1 / norms[:, None, :]))


def _column_norms(situation: Situation) -> Host:
    return situation.setup.once("column norms", situation.run.matrix.column_norms)


def _bound(situation: Situation, norms: Host, slack: Host | float | None, coarse: bool) -> ErrorBound:
    """Q = D⁻¹, with 1 / slack below the singular values of the scaled A. A slack of None is a guess."""
    matrix, proved = situation.run.matrix, slack is not None
    slack, likely = (_GUESSED_SLACK, 1.0) if slack is None else (slack, np.sqrt(slack))
    conditioning = Conditioning(
        matrix.m, matrix.n, np.sqrt(matrix.n), slack, likely, proved, proved, coarse=coarse, stretch=matrix.n
    )
    return ErrorBound(matrix.space.put(norms), None, conditioning)


def _preconditioner(
    situation: Situation, stage: str, slack: Host | float | None, *, scaled: bool, unique: bool
) -> Preconditioner:
    """Scaling the columns leaves the row space, which is harmless only if the answer is `unique`."""
    space, norms = situation.run.space, _column_norms(situation)
    search = norms if scaled else (norms > 0) * norms.max(axis=1, keepdims=True)
    bound = _bound(situation, search if slack is None else norms, slack, coarse=slack is None or not unique)
    situation.unproved = slack is None
    return Preconditioner(
        stage, bound, _USUAL_CONTRACTION, diagonal=space.put(ratio(1.0, search)[:, None, :]),
        null_space=NullSpace.of(space, norms, None), rank_known=unique, keeps_row_space=not scaled,
    )  # fmt: skip


def _damping(situation: Situation) -> Host:
    """A lower bound on the singular values of the scaled A, for each system."""
    return ratio(situation.run.matrix.damp[:, None], _column_norms(situation).max(axis=1, keepdims=True))


def _probed(situation: Situation, found: Probed) -> Preconditioner:
    unique = not found.singular or bool((_damping(situation) > _SOME_DAMPING).all())
    return _preconditioner(situation, "", found.slack, scaled=unique, unique=unique)


def _without_probe(situation: Situation) -> Preconditioner:
    """With whichever bound is to be had in a few passes."""
    run, setup, matrix, norms = situation.run, situation.setup, situation.run.matrix, _column_norms(situation)
    damping, uneven = _damping(situation), bool((ratio(norms.max(axis=1, keepdims=True), norms) > _UNEVEN).any())
    damped, may_probe = bool((damping > _SOME_DAMPING).all()), matrix.batch is None and matrix.m >= matrix.n
    if damped and ((damping > _STRONG_DAMPING).all() or not may_probe):
        return _preconditioner(situation, "", 1 / damping, scaled=uneven, unique=True)
    if may_probe and matrix.sparse:
        guess = _bound(situation, norms, None, coarse=False)
        if found := setup.built.get("probe") or setup.once(
            "probe of a subset", partial(probe_subset, run, guess, setup.seed)
        ):
            return _probed(situation, found)
    scaled = uneven and (damped or (may_probe and (matrix.sparse or not matrix.has_room_for_factor)))
    return _preconditioner(situation, "", None, scaled=scaled, unique=damped)


def _with_probe(situation: Situation) -> Preconditioner | None:
    run, setup = situation.run, situation.setup
    guess = _bound(situation, _column_norms(situation), None, coarse=False)
    found = setup.built.get("probe") or probe(run, guess, setup.seed, situation.patience)
    setup.built["probe"] = found
    return found and _probed(situation, found)
