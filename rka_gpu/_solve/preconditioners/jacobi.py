"""The Jacobi preconditioner, or column scaling: for a well-conditioned A, or one whose factor would cost too much.

A diagonal proves nothing. The bound comes from the survey's factor, from the damping, or from probes; failing
those, plain CGLS keeps x a combination of rows, and the residual is the only evidence.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...backends.base import Host
from ...backends.linalg import ratio
from .. import sparse_gram
from ..costs import PROBES, USUAL_STEPS, steps
from ..epochs import cheapest_loop
from ..error_bound import ErrorBound, of_scaling
from ..factorization import GUESSED_SLACK, STRONG_DAMPING, Factorization
from ..rank.cut import NullSpace
from ..rank.evidence import Evidence, Probes
from ..rank.null_space import SparseNullSpace
from ..situation import CHEAP_FACTOR, Offer, Preparation, Situation, Start

#: Column norms from a sample are noisy, and are used only if they differ by more than this factor.
_UNEVEN_IN_A_SAMPLE = 1.5
#: The contraction of a step, where nothing has shown the conditioning.
_USUAL_CONTRACTION = 0.4
#: Where each row reaches over few columns, the steps are at least this many times those that cross all linked ones.
_CROSSINGS = 6
#: Damping of this share of the largest column norm makes the answer unique.
_SOME_DAMPING = 1e-4
#: Steps omit slight damping if it adds no more than this share to any eigenvalue.
_MOST_OMITTED = 0.1
#: A mean inverse eigenvalue beyond this says too little about the contraction.
_MOST_INFLATION = 3.0
#: A residual below this share of ‖b‖ suggests that it will prove the answer by itself.
_CONSISTENT = 1e-6
#: This many probes cost about one solve. Unscaled steps cost as many solves as the column norms are spread.
_PROBES_A_SOLVE, _AFFORDABLE_PROBES = 4, 32
#: This many are drawn whatever the next offer costs.
_FEW_PROBES = 16
#: Work may cost this many times as much as the next offer, since that may fail.
_OVERRUN = 2
#: The rank is worth a factor that costs this many times as much as the probes did.
_RANK_WORTH = 4
#: With nothing to move on to, the probes leave this share of the passes to an iteration that needs none.
_LEFT_OVER = 0.25


@dataclass
class _Kept:
    evidence: Evidence | None = None


@dataclass
class _Probing:
    """How far this call has got."""

    probes: Probes | None = None
    evidence: Evidence | None = None
    failed: bool = False
    #: The price of the rest, once work has shown it.
    seconds: float | None = None


def _crossings(situation: Situation) -> float:
    if gram := sparse_gram.formed(situation):
        return _CROSSINGS * gram.band.longest / min(2 * gram.band.width, situation.profile.reach + 1)
    return _CROSSINGS * situation.run.matrix.n / (situation.profile.reach + 1)


def offers(situation: Situation) -> Iterator[Offer | Preparation]:
    run, matrix, survey = situation.run, situation.run.matrix, situation.survey
    if survey is not None and situation.amplification**2 < _MOST_INFLATION * matrix.n:
        # If the eigenvalues follow the Marchenko-Pastur law, their mean inverse gives the contraction.
        contraction = np.sqrt(max(1 - matrix.n / situation.amplification**2, matrix.n / matrix.m))
        slack = float(np.max(survey.bound.conditioning.slack))
        loop = cheapest_loop(situation, situation.error, slack, contraction, situation.leverage, epochs=False)
        yield Offer(
            "surveyed jacobi", loop.seconds, 0, partial(_by_survey, survey, contraction), start_rows=loop.start_rows
        )
    if situation.setup.conclusive:
        return
    # For a dense A the rest are a last resort, when there are too few passes or there is no room for a factor.
    consistent = situation.noise < _CONSISTENT
    by_norm = matrix.rcond is None and matrix.profile is None  # whether x* is the best fit of least norm
    without_proof = by_norm and (matrix.m < matrix.n or (run.in_row_space and consistent))
    crossings = _crossings(situation) if situation.iterates and not consistent else 0
    unproved = situation.costs.iterating(
        max(steps(situation.noise, situation.target(), _USUAL_CONTRACTION), crossings), 0
    )
    if matrix.batch is None and (not without_proof or "cgls" in situation.tried):
        yield from _with_probes(situation, unproved * without_proof)
    seconds = unproved if without_proof and situation.iterates else np.inf
    yield Offer("cgls", seconds, 2, partial(_unprobed, situation), interruptible=True)


def _with_probes(situation: Situation, least_seconds: float) -> Iterator[Offer | Preparation]:
    costs, probing = situation.costs, situation.of_this_call(_Probing)
    evidence = probing.evidence or situation.kept(_Kept).evidence
    needed = max(USUAL_STEPS, _crossings(situation)) if situation.iterates else np.inf
    seconds = costs.iterating(needed, 0 if evidence else PROBES) if probing.seconds is None else probing.seconds
    if evidence:
        build, again = partial(_probed, situation, evidence), probing.seconds is not None
        seconds = seconds and max(seconds, least_seconds)
        yield Offer("jacobi", seconds, 2 * bool(seconds), build, interruptible=True, lasting=again)
    elif not probing.failed:
        if sparse_gram.formed(situation):
            seconds = max(seconds, costs.iterating(_crossings(situation)))
        yield Preparation(
            "jacobi", max(seconds, least_seconds), 8, partial(_probe, situation, probing), interruptible=True
        )


def _by_survey(survey: Factorization, contraction: float) -> Factorization:
    norms = survey.bound.norms
    norms = np.where(norms.max() <= _UNEVEN_IN_A_SAMPLE * norms.min(), norms.mean(), norms)
    return replace(survey, stage="jacobi", contraction=contraction, diagonal=1 / norms[:, None, :])


def _preconditioner(
    situation: Situation,
    slack: Host | float | None,
    flat: Host | None = None,
    null_space: SparseNullSpace | None = None,
    rank: Host | None = None,
) -> Factorization:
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
    return Factorization(
        "cgls" if flat is not None and flat.all() else "jacobi",
        bound,
        _USUAL_CONTRACTION,
        diagonal=matrix.space.put(ratio(1.0, search)[:, None, :]),
        null_space=null_space or NullSpace.of(matrix.space, norms, None),
        enters_null_space=null_space is not None,
        rank_known=flat is None,
        keeps_row_space=flat is not None,
        rank=rank,
        omitted=omitted,
    )


def _damping(situation: Situation) -> Host:
    """A lower bound on the singular values of the scaled A, for each system. It says nothing of the caller's cut."""
    return (situation.run.matrix.rcond is None) * situation.run.matrix.least_damping(situation.column_norms)


def _unprobed(situation: Situation) -> Factorization:
    if ((damping := _damping(situation)) > _SOME_DAMPING).all():
        return _preconditioner(situation, 1 / damping)
    plain = _preconditioner(situation, None, flat=np.ones(situation.run.matrix.n, bool))
    return replace(plain, least_norm=situation.run.matrix.profile is None)


def _probed(situation: Situation, evidence: Evidence) -> Factorization | None:
    (slack, spanned, rank), probing = evidence, situation.of_this_call(_Probing)
    probing.seconds = None
    if not evidence.clears_cut(situation.run):
        return None
    if spanned is None or spanned.null_space:
        return _preconditioner(situation, slack, null_space=spanned and spanned.null_space, rank=rank)
    if situation.step_budget < np.inf:  # should the loop give way to an offer that fails, it may go on
        probing.seconds = _OVERRUN * situation.step_budget * situation.costs.bare_step
    return _preconditioner(situation, slack, flat=spanned.involved)


def _probe(situation: Situation, probing: _Probing) -> Start | None:
    """Pursue the probes until they are done, or another offer is cheaper than their rest. x shares their sweeps."""
    run, costs, norms, kept = situation.run, situation.costs, situation.column_norms, situation.kept(_Kept)
    if ((damping := _damping(situation)) > STRONG_DAMPING).all():
        kept.evidence = Evidence(1 / damping.item(), None, None)
        return None
    probes = probing.probes = probing.probes or Probes(situation, norms)
    first, spare = probes.first, situation.spare_passes
    step_budget = situation.step_budget * costs.bare_step / costs.fused_step(costs.k + PROBES)
    most_steps = first.steps + (1 - _LEFT_OVER) * (run.monitor.max_passes - run.matrix.passes)

    def by_spread(involved: Host) -> float:
        spread = (theirs := norms[0].compress(involved)).max(initial=0) / theirs.min(initial=np.inf)
        return max(_PROBES_A_SOLVE * spread, _AFFORDABLE_PROBES)

    def most_vectors(involved: Host) -> float:
        """Only a few, until the other offers have been priced for such a null space."""
        by_price = _OVERRUN * _PROBES_A_SOLVE * step_budget / max(first.steps, 1) if situation.nested else 0
        return min(by_spread(involved), max(by_price, _FEW_PROBES))

    found = probes.pursue(min(step_budget, spare), most_steps, most_vectors)
    spanned = found and found.spanned
    situation.nested |= bool(spanned and not spanned.null_space)
    if found is None and not probes.misleading and step_budget < np.inf and first.steps < most_steps:
        probing.seconds = costs.iterating(np.inf if spare < step_budget else first.worth)  # or else passes ran short
    elif spanned and spanned.wanted <= min(by_spread(spanned.involved), spanned.capacity):
        probing.seconds = costs.iterating(spanned.wanted / _PROBES_A_SOLVE * max(first.steps, 1))
    else:
        probing.probes, probing.evidence, probing.failed = None, found, found is None
        whole = not spanned or spanned.null_space is not None
        if whole or run.affords(8):  # else a later call may get further
            kept.evidence = found
        situation.setup.beyond_probes = bool(spanned and not whole and spanned.too_large)
        # x has come along, so the rest is free. But it takes the whole null space, or a factor, to tell the rank.
        probing.seconds = 0.0 if whole else max(CHEAP_FACTOR, _RANK_WORTH * costs.iterating(first.steps))
    reached, first.reached = first.reached, None
    return reached
