"""The planner: it chooses a preconditioner, gives x its start, and hands both to the loop.

It takes the cheapest offer, and moves on with the same x if that one turns out dearer than the next.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..backends.base import FEW_VECTORS
from ..backends.linalg import EPS, norm, ratio
from . import dual, fused, handover, host_costs, precise
from .costs import Costs
from .epochs import ROUND_ROWS, WATCHED_ROWS, Trial, averaged_start, plain_rka
from .factorization import Factorization
from .factors.inverse import ILL_CONDITIONED
from .factors.of_sample import survey_rows
from .loop import refine
from .preconditioners import cholesky, gram, jacobi, qr, sample, schur, sketch
from .rank.dropped import allow_for_dropped
from .rank.graded import has_light_rows, resolve_light_rows
from .run import Run
from .situation import CHEAP_FACTOR, Offer, Preparation, Setup, Situation, Start
from .survey import survey_seconds, take_survey

#: Each has `offers(situation)`.
PRECONDITIONERS: list[Any] = [schur, gram, sample, sketch, qr, cholesky, jacobi]

#: A look at a sample is bought if it costs at most this share of what it would save at best: it is how often, at a
#: guess, a system is consistent or well conditioned enough for that.
_ODDS = 0.25
#: Plain RKA only helps a system that is both, and its trial is bought at these odds; at half of them if A is sparse.
_RKA_ODDS = 0.1
#: A survey has better odds once the Gram matrix has failed: beside a QR factor, a sample often wins even with noise.
_SECOND_ODDS = 0.5
#: Tuning and trying RKA takes this many calls, and reads the watched rows this many times.
_RKA_CALLS, _RKA_LOOKS = 25, 10
#: It makes some sparse rows dense, which takes this many times as long again.
_DENSE_LOOK = 4
#: Once it makes progress, it may take this many times as long as a survey, and this many passes.
_RKA_BUDGET, _MOST_RKA_PASSES = 3, 20
#: An offer that costs fewer calls than this is taken without pricing the rest, if this many passes are allowed.
_NOT_WORTH_PRICING, _FEW_PASSES = 100, 10
#: With nothing to move on to, a factor is given up after this many steps, since it should need a few dozen.
_MOST_STEPS = 400
#: An iteration on a wide A may take this many times as long as the factor of its rows would.
_PATIENCE = 2
#: See `_open`. It is also allowed the time that `max_passes` sweeps would take.
_LONGEST_SECONDS = 120


def solve(run: Run, setup: Setup) -> None:
    if run.rhs.is_zero:
        run.restart(run.zero)
        run.converged = run.evaluate().objective == 0
        return
    run.monitor.check()
    if run.monitor.halted is None and fused.suits(run):
        handover.finish(run, setup, fused.solve(run), _by_offers)
    elif run.q is None and dual.suits(run.rhs, run.monitor):
        if not (run.matrix.sparse and _ends_by_offers(run, setup, dual.price(run.rhs))):
            handover.finish(run, setup, dual.solve(run, setup), _by_offers)
    else:
        _by_offers(run, setup)


def _ends_by_offers(run: Run, setup: Setup, seconds: float) -> bool:
    """Try the offers if they should beat a wide A's row factor, which takes that long. True if they end the run.

    An iteration gets only about the factor's time, since nothing shows beforehand how much uneven rows slow it down.
    """
    monitor, costs = run.monitor, Costs(run.rhs)
    if seconds < _NOT_WORTH_PRICING * costs.speeds.call:
        return False
    # A `Solver` ignores what it has built, so that its calls take the same route.
    known = offers(Situation(run, setup.unbuilt(), costs))
    if not known or seconds <= known[0].seconds:
        return False
    budget = max(_PATIENCE * seconds / costs.bare_step, _FEW_PASSES)
    in_reach = monitor.affords(budget + _FEW_PASSES) and seconds <= min(_LONGEST_SECONDS, monitor.time_limit)
    if not in_reach:
        _by_offers(run, setup)
        return True
    with monitor.within(budget):
        # A factor of the columns also has to find their large null space, which its price leaves out.
        _by_offers(run, setup, only_iterate=seconds <= CHEAP_FACTOR and 2 * run.matrix.m < run.matrix.n)
    if run.done or monitor.halted:
        return True
    run.out_of_passes = run.rank_in_doubt = run.rows_in_doubt = False
    run.restart(run.zero)
    return False


def offers(situation: Situation, take_first_cheap: bool = False) -> list[Offer | Preparation]:
    """Those that have not been tried, from the cheapest on. If `take_first_cheap`, a very cheap one ends the search."""
    found: list[Offer | Preparation] = []
    situation.cheapest = np.inf
    for method in PRECONDITIONERS:
        found += [offer for offer in method.offers(situation) if _open(situation, offer)]
        situation.cheapest = min((offer.seconds for offer in found), default=np.inf)
        if take_first_cheap and any(_not_worth_pricing_others(situation, offer) for offer in found):
            break
    return sorted(found, key=lambda offer: offer.seconds)


def conclusive(run: Run, setup: Setup, accuracy: float) -> Factorization:
    """A dense factor that has decided the rank, for a caller that needs one whatever x needs.

    It is of the Gram matrix if the likely relative error of that inverse is below the `accuracy`, and else of A.
    An accuracy of 0 forms no Gram matrix. The QR factor always serves, if there is room for it.
    """
    situation = Situation(run, setup, Costs(run.rhs))
    built = (offer.build() for method in ([gram, qr] if accuracy else [qr]) for offer in method.offers(situation))
    for factorization in built:
        if factorization and factorization.contraction <= accuracy:
            return factorization
    raise ValueError(f"a dense factor of {run.matrix.n:,} columns does not fit in memory")


def _not_worth_pricing_others(situation: Situation, offer: Offer | Preparation) -> bool:
    cheap = offer.seconds < _NOT_WORTH_PRICING * situation.costs.speeds.call
    return cheap and situation.run.monitor.affords(max(offer.passes + 1, _FEW_PASSES))


def _open(situation: Situation, offer: Offer | Preparation) -> bool:
    """A factor of a sparse A is out of reach if it would take longer than the call may. LAPACK hears no limit."""
    if offer.name in situation.tried and not (isinstance(offer, Offer) and offer.lasting):
        return False
    if offer.interruptible or not situation.run.matrix.sparse:
        return True
    if situation.only_iterate:
        return False
    monitor = situation.run.monitor
    reach = max(_LONGEST_SECONDS, monitor.max_passes * situation.costs.bare_step)
    if not situation.run.matrix.group.distributed:  # ranks may have different limits, and have to plan alike
        reach = min(reach, host_costs.OVERPRICED * monitor.time_limit)
    return not reach < offer.seconds < np.inf


def _by_offers(run: Run, setup: Setup, only_iterate: bool = False) -> None:
    situation = Situation(run, setup, Costs(run.rhs), only_iterate)
    known = offers(situation, take_first_cheap=True)
    looked = _look(situation, _saving(situation, known))
    if run.done:
        return
    if looked:
        known = offers(situation)
    while run.monitor.halted is None and (offer := _choose(situation, known)):
        run.monitor.announce(offer.name)
        if isinstance(offer, Preparation):
            _go_on_from(run, offer.carry_out())
            run.monitor.check()
        elif factorization := _build(situation, offer):
            if _use(situation, offer, factorization) or run.done:
                return
        elif situation.squared and not looked:
            looked = True
            _look_again(situation)
        known = offers(situation, take_first_cheap=not situation.tried)


def _choose(situation: Situation, known: list[Offer | Preparation]) -> Offer | Preparation | None:
    """The cheapest one that the passes allow. The next cheapest sets how long it may take."""
    run, costs = situation.run, situation.costs
    offer = next((offer for offer in known if run.affords(offer.passes)), None)
    if offer is not None:
        rivals = (other for other in known if other.name != offer.name and run.monitor.affords(other.passes + 3))
        rival = next((other.seconds for other in rivals), np.inf)
        situation.step_budget = rival / (costs.bare_step if run.matrix.sparse else costs.step)
    return offer


def _build(situation: Situation, offer: Offer) -> Factorization | None:
    run = situation.run
    situation.tried.append(offer.name)
    if offer.from_zero and run.x is not run.zero and not run.evaluated:
        run.restart(run.zero)
    factorization = offer.build()
    run.monitor.check()
    situation.setup.conclusive |= bool(factorization and factorization.conclusive)
    return factorization


def _go_on_from(run: Run, start: Start | None) -> None:
    if start is not None:
        run.move(start.x)
        run.in_row_space = False
        if start.uncertainty is not None:
            run.uncertainty = start.uncertainty


def _saving(situation: Situation, known: list[Offer | Preparation]) -> float:
    """What a single sweep would save. A `Solver` ignores what it has built, so that its calls take the same steps."""
    if situation.setup.reused:
        known = offers(replace(situation, setup=situation.setup.unbuilt()))
    return known[0].seconds - situation.costs.bare_step if known else 0.0


def _look(situation: Situation, saving: float) -> bool:
    """Spend a little on sampled rows, where they might bring that saving. Returns whether it did."""
    run, costs, matrix = situation.run, situation.costs, situation.run.matrix
    count = survey_rows(matrix)
    survey = survey_seconds(situation) if count else np.inf

    # Only its residual can prove RKA's answer. That takes a tol, or else a bound, with which a survey does better.
    rows = ROUND_ROWS * matrix.n + _RKA_LOOKS * WATCHED_ROWS
    by_rka = run.q is not None
    if (run.tol is not None or matrix.sparse) and matrix.rcond is None:
        calls = _RKA_CALLS * (1 + _DENSE_LOOK * matrix.sparse) * costs.speeds.call
        by_rka |= costs.rka(rows, matrix.n, factored=False) + calls <= _RKA_ODDS / (1 + matrix.sparse) * saving
    if (
        by_rka
        and matrix.has_rows
        and matrix.profile is None
        and matrix.batch is None
        and matrix.m >= 4 * matrix.n
        and run.affords(2 * rows / matrix.m)
    ):
        passes = min(_ODDS * saving, _RKA_BUDGET * survey) / costs.rka(matrix.m, matrix.n, factored=False)
        if trial := plain_rka(run, situation.setup.seed, min(passes, _MOST_RKA_PASSES), survey):
            _take_trial(situation, trial)
    saving += costs.bare_step * (costs.k > FEW_VECTORS)  # the Gram matrix then shares no sweep, and a start saves one
    surveyed = not run.done and count > 0 and survey <= _ODDS * saving and run.affords(4 * count / matrix.m)
    if surveyed:
        _go_on_from(run, take_survey(situation, lambda now: _ODDS * max(saving, _saving(now, offers(now)))))
    return surveyed or situation.noise < 1


def _take_trial(situation: Situation, trial: Trial) -> None:
    """Go on from RKA's x. Its residual bounds the error of the fit whatever the conditioning, and may prove it."""
    run, b_norm = situation.run, situation.run.rhs.b_norm
    run.move(trial.x)
    if run.matrix.sparse:
        situation.noise = float(ratio(trial.residual, b_norm).max())
    if run.in_row_space and (trial.residual <= run.goal).all():
        run.gradient()
        terms = b_norm + run.space.get(norm(trial.x)) * trial.largest * np.sqrt(run.matrix.m)
        run.error = run.evaluate().objective + 8 * EPS * terms
        run.converged = run.error <= run.goal


def _look_again(situation: Situation) -> None:
    """The Gram matrix looked too cheap for a survey to pay, but it has failed."""
    run, count = situation.run, survey_rows(situation.run.matrix)
    if count and run.matrix.rcond is None and run.affords(4 * count / run.matrix.m):
        _go_on_from(run, take_survey(situation, lambda now: _SECOND_ODDS * _saving(now, offers(now)), squared=False))


def _use(situation: Situation, offer: Offer, factorization: Factorization) -> bool:
    """Run the loop with it. Returns whether another preconditioner would do no better."""
    run, bound, null_space = situation.run, factorization.bound, factorization.null_space
    run.monitor.enter(factorization.stage, on_host=factorization.on_host)
    run.size_of = bound.size
    if not run.affords(0):
        return True
    hidden = run.matrix.damp.any() and (factorization.rank is None or factorization.rank.min() < 0)
    if hidden and run.guessed and run.tol is not None and factorization.diagonal is None:
        run.restart(run.zero)  # x0 could meet tol with a part in the null space, and a factor needs no start
    if offer.start and not situation.warm and not run.evaluated:
        run.move(offer.start(factorization))
        situation.error = situation.noise * factorization.distortion
    if not factorization.rank_known and factorization.keeps_row_space and not run.in_row_space:
        run.restart(run.zero)
    if null_space is not None and run.x is not run.zero and not (run.in_row_space and null_space.basis is None):
        uncertainty = run.uncertainty
        run.move(null_space.remove(null_space.remove(run.x)))  # twice, since x may lie mostly within it
        run.uncertainty = uncertainty
    run.in_row_space &= factorization.keeps_row_space

    if factorization.conclusive and precise.suits(run.rhs):
        factorization = _with_precise_sweeps(situation, factorization)
    if (
        offer.start_rows
        and not run.evaluated
        and (x := averaged_start(run, factorization, offer.start_rows)) is not None
    ):
        run.move(x)

    step_budget = situation.step_budget if bound.factor is None else min(situation.step_budget, _MOST_STEPS)
    if run.matrix.sparse:
        step_budget = min(step_budget, situation.spare_passes)
    at_limit = refine(run, factorization, _MOST_STEPS if factorization.conclusive else step_budget)
    run.converged &= (factorization.rank_known or run.in_row_space) & factorization.least_norm
    situation.error = min(situation.error, float(np.nanmax(ratio(run.error, run.rhs.b_norm))))
    situation.warm = True
    if not (factorization.conclusive or run.converged.any()):
        return False
    situation.setup.last = factorization if situation.setup.reused and run.done else None
    clear = np.reshape(bound.conditioning.plausible, -1)
    run.rank = np.where(clear, -1 if factorization.rank is None else factorization.rank, -1)
    run.rank_in_doubt |= factorization.conclusive and not clear.all()
    graded = resolve_light_rows(situation, factorization)
    allow_for_dropped(run, factorization, situation.setup.seed)
    return graded or (at_limit and factorization.conclusive)


def _with_precise_sweeps(situation: Situation, factorization: Factorization) -> Factorization:
    """For a small system that has turned out ill-conditioned. Light rows magnify a plain sweep's errors sooner."""
    run, bound, known = situation.run, factorization.bound, factorization.bound.conditioning
    condition = np.max(known.amplification) / known.n**0.5
    if condition <= ILL_CONDITIONED**0.5 or (
        condition <= ILL_CONDITIONED and not has_light_rows(situation, bound.norms)
    ):
        return factorization
    run.sweep_at = partial(precise.sweep, run.rhs, bound.norms)
    if run.x is not run.zero and run.affords(1):
        run.move(run.x)  # which forgets a plain sweep's evaluation
    known = replace(known, evenness=known.evenness * precise.GAIN)
    return replace(factorization, bound=replace(bound, conditioning=known))
