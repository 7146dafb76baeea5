"""The Jacobi preconditioner, or column scaling: for a well-conditioned A, or one whose factor would cost too much.

A diagonal proves nothing. The error bound comes from the factor of the planner's sample of rows (the *survey*), from
the damping, or from the random *probes* of `rank/probe.py`, whose passes over A also move a copy of x. Failing those,
plain CGLS keeps x a combination of rows, and the residual is the only evidence.

Scaled steps enter the null space, so the probes have to span it. If that takes too many, a factor that finds the rank
is preferred. Failing that, the columns that are involved share one scale, so that no step enters the null space. The
rank then stays unknown, and the steps are many more where those columns differ much in size.

An *offer* names a *price*: the predicted seconds to finish the call with this preconditioner. A *preparation* is work
that has to come first. The *contraction* is the share of the error that a step leaves, and the *slack* is the most by
which the error of the fit can exceed the norm of the scaled gradient.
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
#: Where each row reaches over few columns, the price is at least this many times the steps that it takes for a change
#: to cross all linked columns.
_CROSSINGS = 6
#: Damping of this share of the largest column norm makes the answer unique.
_SOME_DAMPING = 1e-4
#: Steps omit slight damping if it adds no more than this share to any eigenvalue.
_MOST_OMITTED = 0.1
#: A mean inverse eigenvalue of the scaled AᴴA beyond this says too little about the contraction.
_MOST_INFLATION = 3.0
#: A residual below this share of ‖b‖ suggests that it will prove the answer by itself.
_CONSISTENT = 1e-6
#: This many probes cost about as much as one solve.
_PROBES_A_SOLVE = 4
#: This many probes are worth spending on the null space even where the column norms are alike.
_AFFORDABLE_PROBES = 32
#: This many probes are drawn whatever the next offer costs.
_FEW_PROBES = 16
#: Work may cost this many times as much as the next offer, since that may fail.
_OVERRUN = 2
#: The rank is worth a factor that costs this many times as much as the probes did.
_RANK_WORTH = 4
#: With nothing to move on to, the probes leave this share of the passes to an iteration that needs none.
_LEFT_OVER = 0.25
#: The passes over A that are set aside for column scaling, before its first step.
_SCALING_PASSES = 2
#: Probing needs at least this many passes over A.
_PROBING_PASSES = 8


@dataclass
class _Kept:
    """What the probes have shown, for later calls on the same A."""

    evidence: Evidence | None = None


@dataclass
class _Probing:
    """How far this call has got with the probes."""

    probes: Probes | None = None  # while they can be resumed
    evidence: Evidence | None = None
    failed: bool = False
    #: The price of finishing the call this way, once work has shown it.
    seconds: float | None = None


def _least_steps(situation: Situation) -> float:
    """Return the fewest steps to price for a banded A, since a step carries a change only as far as a row reaches."""
    if gram := sparse_gram.formed(situation):
        return _CROSSINGS * gram.band.longest / min(2 * gram.band.width, situation.profile.reach + 1)
    return _CROSSINGS * situation.run.matrix.n / (situation.profile.reach + 1)


def offers(situation: Situation) -> Iterator[Offer | Preparation]:
    """Yield column scaling with the survey's bound, column scaling with the probes' bound, and plain CGLS."""
    run, matrix, survey = situation.run, situation.run.matrix, situation.survey
    if survey is not None and situation.amplification**2 < _MOST_INFLATION * matrix.n:
        # If the eigenvalues follow the Marchenko-Pastur law, their mean inverse gives the contraction.
        contraction = np.sqrt(max(1 - matrix.n / situation.amplification**2, matrix.n / matrix.m))
        slack = float(np.max(survey.bound.conditioning.slack))
        loop = cheapest_loop(situation, situation.error, slack, contraction, situation.leverage, epochs=False)
        build = partial(_from_survey, survey, contraction)
        yield Offer("surveyed jacobi", loop.seconds, 0, build, start_rows=loop.start_rows)
    if situation.setup.conclusive:
        return

    # For a dense A the rest are a last resort, when there are too few passes or there is no room for a factor.
    consistent = situation.noise < _CONSISTENT
    least_norm = matrix.rcond is None and matrix.damp_shares is None  # whether x* is the best fit of least norm
    residual_may_prove = least_norm and (matrix.m < matrix.n or (run.in_row_space and consistent))
    least_steps = _least_steps(situation) if situation.iteration_competes and not consistent else 0
    cgls_steps = max(steps(situation.noise, situation.target(), _USUAL_CONTRACTION), least_steps)
    cgls_seconds = situation.costs.iterating(cgls_steps, 0)
    if matrix.batch is None and (not residual_may_prove or "cgls" in situation.tried):
        yield from _offers_with_probes(situation, cgls_seconds if residual_may_prove else 0.0)
    seconds = cgls_seconds if residual_may_prove and situation.iteration_competes else np.inf
    yield Offer("cgls", seconds, _SCALING_PASSES, partial(_without_probes, situation), interruptible=True)


def _offers_with_probes(situation: Situation, least_seconds: float) -> Iterator[Offer | Preparation]:
    """Yield column scaling if the probes are done, and else the probing itself, unless that has failed.

    Any work that is left is priced at `least_seconds` or more.
    """
    costs = situation.costs
    probing = situation.of_this_call(_Probing)
    evidence = probing.evidence or situation.kept(_Kept).evidence
    needed = max(USUAL_STEPS, _least_steps(situation)) if situation.iteration_competes else np.inf
    seconds = probing.seconds
    if seconds is None:
        seconds = costs.iterating(needed, 0 if evidence else PROBES)
    if evidence:
        build = partial(_from_evidence, situation, evidence)
        passes = 0
        if seconds:  # else x has come along with the probes, and no work is left
            seconds = max(seconds, least_seconds)
            passes = _SCALING_PASSES
        lasting = probing.seconds is not None
        yield Offer("jacobi", seconds, passes, build, interruptible=True, lasting=lasting)
    elif not probing.failed:
        if sparse_gram.formed(situation):
            seconds = max(seconds, costs.iterating(_least_steps(situation)))
        carry_out = partial(_probe, situation, probing)
        yield Preparation("jacobi", max(seconds, least_seconds), _PROBING_PASSES, carry_out, interruptible=True)


def _from_survey(survey: Factorization, contraction: float) -> Factorization:
    """Return column scaling by the norms that the survey shows, with the survey's error bound."""
    norms = survey.bound.norms
    norms = np.where(norms.max() <= _UNEVEN_IN_A_SAMPLE * norms.min(), norms.mean(), norms)
    return replace(survey, stage="jacobi", contraction=contraction, diagonal=1 / norms[:, None, :])


def _column_scaling(
    situation: Situation,
    slack: Host | float | None,
    flat: Host | None = None,
    null_space: SparseNullSpace | None = None,
    rank: Host | None = None,
) -> Factorization:
    """Return the preconditioner M = D⁻², for the column norms D.

    1 / slack is below the nonzero singular values of the scaled A. None means that no such bound is proved.
    The columns in the mask `flat` share one scale. If they include all that take part in an unknown null space, no step
    enters it.
    """
    matrix, norms = situation.run.matrix, situation.column_norms
    proved = slack is not None
    step_norms = norms
    if flat is not None:
        step_norms = np.where(flat & (norms > 0), (norms * flat).max(axis=1, keepdims=True), norms)
    conditioning = of_scaling(matrix.m, matrix.n, GUESSED_SLACK if slack is None else slack, proved, flat is not None)
    clear = null_space.clear if null_space else None
    bound = ErrorBound(matrix.space.put(norms if proved else step_norms), None, conditioning, clear=clear)
    # The most that slight damping adds to an eigenvalue, as a share of it. It becomes 0 unless steps may omit it.
    omitted = float(np.max(situation.omitted_damp * ratio(conditioning.slack, norms))) ** 2
    omitted *= proved and flat is None and omitted < _MOST_OMITTED
    return Factorization(
        "cgls" if flat is not None and flat.all() else "jacobi",
        bound,
        _USUAL_CONTRACTION,
        diagonal=matrix.space.put(ratio(1.0, step_norms)[:, None, :]),
        null_space=null_space or NullSpace.of(matrix.space, norms, None),
        enters_null_space=null_space is not None,
        rank_known=flat is None,
        keeps_row_space=flat is not None,
        rank=rank,
        omitted=omitted,
    )


def _least_sigma(situation: Situation) -> Host:
    """Return the lower bound that the damping puts on the singular values of the scaled A, for each system.

    It is 0 if the caller gave an rcond, which refers to the undamped A.
    """
    matrix = situation.run.matrix
    return (matrix.rcond is None) * matrix.least_damping(situation.column_norms)


def _without_probes(situation: Situation) -> Factorization:
    """Return column scaling if the damping bounds the error, and else plain CGLS, with one scale for all columns."""
    least_sigma = _least_sigma(situation)
    if (least_sigma > _SOME_DAMPING).all():
        return _column_scaling(situation, 1 / least_sigma)
    plain = _column_scaling(situation, None, flat=np.ones(situation.run.matrix.n, bool))
    return replace(plain, least_norm=situation.run.matrix.damp_shares is None)


def _from_evidence(situation: Situation, evidence: Evidence) -> Factorization | None:
    """Return column scaling with the probes' bound, or None if a singular value may lie below rcond · σ_max."""
    slack, spanned, rank = evidence
    probing = situation.of_this_call(_Probing)
    probing.seconds = None
    if not evidence.clears_cut(situation.run):
        return None
    if spanned is None or spanned.null_space:
        return _column_scaling(situation, slack, null_space=spanned and spanned.null_space, rank=rank)
    if situation.step_budget < np.inf:  # should the loop give way to an offer that fails, it may go on
        probing.seconds = _OVERRUN * situation.step_budget * situation.costs.bare_step
    return _column_scaling(situation, slack, flat=spanned.involved)


def _probe(situation: Situation, probing: _Probing) -> Start | None:
    """Run the probes until they are done, or until another offer is cheaper than finishing them.

    Return the x that shared their passes, if there is one. Strong damping gives the bound with no probes.
    """
    run, costs, norms = situation.run, situation.costs, situation.column_norms
    kept = situation.kept(_Kept)
    least_sigma = _least_sigma(situation)
    if (least_sigma > STRONG_DAMPING).all():
        kept.evidence = Evidence(slack=1 / least_sigma.item(), spanned=None, rank=None)
        return None
    probes = probing.probes = probing.probes or Probes(situation, norms)
    first, spare_passes = probes.first, situation.spare_passes
    # The steps after which the next offer would be the cheaper, given that each carries the probes too.
    step_budget = situation.step_budget * costs.bare_step / costs.fused_step(costs.k + PROBES)
    most_steps = first.steps + (1 - _LEFT_OVER) * (run.monitor.max_passes - run.matrix.passes)

    def worthwhile_probes(involved: Host) -> float:
        """Return how many probes beat unscaled steps, which cost as many solves as the column norms are spread."""
        involved_norms = norms[0].compress(involved)
        spread = involved_norms.max(initial=0) / involved_norms.min(initial=np.inf)
        return max(_PROBES_A_SOLVE * spread, _AFFORDABLE_PROBES)

    def most_vectors(involved: Host) -> float:
        """Return how many probes may span the null space: few, until the other offers have been priced for one."""
        by_price = _OVERRUN * _PROBES_A_SOLVE * step_budget / max(first.steps, 1) if situation.large_null_space else 0
        return min(worthwhile_probes(involved), max(by_price, _FEW_PROBES))

    found = probes.pursue(min(step_budget, spare_passes), most_steps, most_vectors)
    spanned = found and found.spanned  # the outcome of the search for the null space, or None if there was none
    situation.large_null_space |= bool(spanned and not spanned.null_space)
    if found is None and not probes.misleading and step_budget < np.inf and first.steps < most_steps:
        # The first probes have paused. Price their rest, which is out of reach if it was the passes that ran short.
        probing.seconds = costs.iterating(np.inf if spare_passes < step_budget else first.priced_steps)
    elif spanned and spanned.wanted <= min(worthwhile_probes(spanned.involved), spanned.capacity):
        # More probes would span the null space. Price those.
        probing.seconds = costs.iterating(spanned.wanted / _PROBES_A_SOLVE * max(first.steps, 1))
    else:
        # The probing is over, whether or not it has succeeded.
        probing.probes = None
        probing.evidence = found
        probing.failed = found is None
        complete = not spanned or spanned.null_space is not None
        if complete or run.affords(_PROBING_PASSES):  # else a later call may get further
            kept.evidence = found
        situation.setup.beyond_probes = bool(spanned and not complete and spanned.too_large)
        # x has come along, so the rest is free. But it takes the whole null space, or a factor, to tell the rank.
        probing.seconds = 0.0 if complete else max(CHEAP_FACTOR, _RANK_WORTH * costs.iterating(first.steps))
    reached, first.reached = first.reached, None
    return reached
