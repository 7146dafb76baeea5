"""The planner: it chooses a preconditioner, gives x its start, and hands both to the loop.

A small system goes straight to `fused.py`, and a wide one, as a rule, to `dual.py`. For any other, each preconditioner
makes *offers*. An offer's *price* is the predicted seconds that the rest of the call would take with it. The planner
then goes in four steps.

1. With a `tol`, a `q` or a sparse A, it may try RKA (Randomized Kaczmarz with Averaging) with no preconditioner.
2. If that is cheap beside what it could save, it takes a *survey*: it factors a few rows and solves on them. The survey
   shows the conditioning and the *noise* (the least residual, over ‖b‖), and gives x its start.
3. It builds the cheapest offer, and runs the loop. A sparse factor is built in stages, each a `Preparation` that
   sharpens the price of the rest.
4. If the offer fails, or the loop is so slow that the next offer is cheaper, it moves on and keeps x.

The *loop* is the iterative refinement of `loop.py`. A *pass* is one read of A, and a *sweep* is a pass that yields the
residual norm and the gradient. A factorisation is *conclusive* if no other could give a much tighter error bound.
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
from .epochs import ROUND_ROWS_PER_COLUMN, WATCHED_ROWS, Trial, averaged_start, plain_rka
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

#: The modules that make offers, in the order in which they are asked. Each has a function `offers(situation)`.
PRECONDITIONERS: list[Any] = [schur, gram, sample, sketch, qr, cholesky, jacobi]

#: A guess at the probability that a system is consistent or well conditioned enough for a sample of rows to pay.
#: A survey is taken if it costs at most this share of what it would save at best.
_SURVEY_ODDS = 0.25
#: A survey has better odds once the Gram matrix has failed: beside a QR factor, a sample often wins even with noise.
_SURVEY_ODDS_AFTER_GRAM = 0.5
#: Plain RKA needs a system that is both consistent and well conditioned, so its odds are lower. A sparse A halves them.
_RKA_ODDS = 0.1
#: Tuning and trying RKA takes about this many calls of the back end.
_RKA_CALLS = 25
#: With a sparse A, the tuning makes some rows dense, which adds this many times the cost of those calls.
_RKA_DENSIFYING = 4
#: A trial of RKA estimates the residual from a fixed sample of `WATCHED_ROWS` rows, about this many times.
_RKA_RESIDUAL_CHECKS = 10
#: RKA is tried only if A has at least this many rows for each column.
_MIN_RKA_ROWS_PER_COLUMN = 4
#: A survey is begun only if `max_passes` leaves room to read its rows this many times.
_SURVEY_READS = 4
#: RKA goes on only while it should reach the goal in this many times the seconds of a survey.
_RKA_BUDGET_IN_SURVEYS = 3
#: RKA also stops if it would need more than this many further passes.
_MAX_RKA_PASSES = 20
#: An offer that costs less than this many calls of the back end is taken without pricing the others.
_NEGLIGIBLE_CALLS = 100
#: A route is assumed to need at least this many passes, when the planner checks that `max_passes` leaves room for it.
_MIN_ROUTE_PASSES = 10
#: With nothing to move on to, a factor is given up after this many steps, since it should need a few dozen.
_MAX_FACTORED_STEPS = 400
#: An iteration on a wide sparse A may take this many times as long as factoring the Gram matrix of its rows would.
_WIDE_ITERATION_BUDGET = 2
#: A factor of a sparse A is not begun if its price is above both these seconds and the time of `max_passes` sweeps.
_MAX_FACTOR_SECONDS = 120


def solve(run: Run, setup: Setup) -> None:
    """Solve a least-squares problem without bounds, by the route that suits it. The outcome is left in `run`."""
    if run.rhs.is_zero:
        run.restart(run.zero)
        run.converged = run.evaluate().objective == 0
        return
    run.monitor.check()
    if run.monitor.halted is None and fused.suits(run):
        handover.finish(run, setup, fused.solve(run), _solve_by_offers)
    elif run.q is None and dual.suits(run.rhs, run.monitor):
        ended = run.matrix.sparse and _try_offers_before_dual(run, setup, dual.price(run.rhs))
        if not ended:
            handover.finish(run, setup, dual.solve(run, setup), _solve_by_offers)
    else:
        _solve_by_offers(run, setup)


def _solve_by_offers(run: Run, setup: Setup, only_iterate: bool = False) -> None:
    """Take the offers from the cheapest on, until x has converged, none is left, or none could do better.

    With `only_iterate`, a sparse A is not factored.
    """
    situation = Situation(run, setup, Costs(run.rhs), only_iterate)
    candidates = offers(situation, take_first_cheap=True)
    sampled = _sample_rows(situation, _possible_saving(situation, candidates))
    if run.done:
        return
    if sampled:
        candidates = offers(situation)

    while run.monitor.halted is None:
        offer = _choose(situation, candidates)
        if offer is None:
            return
        run.monitor.announce(offer.name)
        if isinstance(offer, Preparation):
            _adopt_start(run, offer.carry_out())
            run.monitor.check()
        elif factorization := _build(situation, offer):
            if _solve_with(situation, offer, factorization) or run.done:
                return
        elif situation.gram_tried and not sampled:
            sampled = True
            _survey_after_failed_gram(situation)
        candidates = offers(situation, take_first_cheap=not situation.tried)


def _try_offers_before_dual(run: Run, setup: Setup, dual_seconds: float) -> bool:
    """Try the offers on a wide sparse A, if the best is priced below `dual.py`. Return whether they ended the run.

    An iteration gets only a small multiple of `dual_seconds`, since nothing shows beforehand how much uneven rows slow
    it down. If it does not converge in that time, x is reset to zero.
    """
    monitor, costs = run.monitor, Costs(run.rhs)
    if dual_seconds < _NEGLIGIBLE_CALLS * costs.speeds.call:
        return False
    # A `Solver` ignores what it has built, so that its calls take the same route.
    candidates = offers(Situation(run, setup.unbuilt(), costs))
    if not candidates or dual_seconds <= candidates[0].seconds:
        return False

    passes = max(_WIDE_ITERATION_BUDGET * dual_seconds / costs.bare_step, _MIN_ROUTE_PASSES)
    longest = min(_MAX_FACTOR_SECONDS, monitor.time_limit)
    can_fall_back = monitor.affords(passes + _MIN_ROUTE_PASSES) and dual_seconds <= longest
    if not can_fall_back:
        _solve_by_offers(run, setup)
        return True

    # A factor of the columns also has to find their large null space, which its price leaves out.
    only_iterate = dual_seconds <= CHEAP_FACTOR and 2 * run.matrix.m < run.matrix.n
    with monitor.within(passes):
        _solve_by_offers(run, setup, only_iterate)
    if run.done or monitor.halted:
        return True
    run.out_of_passes = run.rank_in_doubt = run.rows_in_doubt = False
    run.restart(run.zero)
    return False


def conclusive_factorization(run: Run, setup: Setup, accuracy: float) -> Factorization:
    """Return a dense factorisation that has decided the rank. Raise ValueError if none fits in memory.

    It is the Cholesky factor of the Gram matrix if the likely relative error of that inverse is at most `accuracy`,
    and otherwise the QR factor of A. With an accuracy of 0, no Gram matrix is formed.
    """
    situation = Situation(run, setup, Costs(run.rhs))
    for method in [gram, qr] if accuracy else [qr]:
        for offer in method.offers(situation):
            factorization = offer.build()
            if factorization and factorization.contraction <= accuracy:
                return factorization
    raise ValueError(f"a dense factor of {run.matrix.n:,} columns does not fit in memory")


# Choosing an offer


def offers(situation: Situation, take_first_cheap: bool = False) -> list[Offer | Preparation]:
    """Return the offers that are still available, sorted by price.

    With `take_first_cheap`, the search ends at the first offer that is too cheap for further pricing to pay.
    """
    found: list[Offer | Preparation] = []
    situation.cheapest = np.inf
    for method in PRECONDITIONERS:
        found += [offer for offer in method.offers(situation) if _is_available(situation, offer)]
        situation.cheapest = min((offer.seconds for offer in found), default=np.inf)
        if take_first_cheap and any(_not_worth_pricing_others(situation, offer) for offer in found):
            break
    return sorted(found, key=lambda offer: offer.seconds)


def _not_worth_pricing_others(situation: Situation, offer: Offer | Preparation) -> bool:
    """Return whether the offer's price is negligible, and `max_passes` leaves room to finish with it."""
    cheap = offer.seconds < _NEGLIGIBLE_CALLS * situation.costs.speeds.call
    return cheap and situation.run.monitor.affords(max(offer.passes + 1, _MIN_ROUTE_PASSES))


def _is_available(situation: Situation, offer: Offer | Preparation) -> bool:
    """Return False for an offer that has been tried, or that would factor a sparse A for longer than the call may.

    LAPACK cannot be interrupted, so the limits have to be checked before it starts.
    """
    if offer.name in situation.tried and not (isinstance(offer, Offer) and offer.lasting):
        return False
    if offer.interruptible or not situation.run.matrix.sparse:
        return True
    if situation.only_iterate:
        return False
    monitor = situation.run.monitor
    longest = max(_MAX_FACTOR_SECONDS, monitor.max_passes * situation.costs.bare_step)
    if not situation.run.matrix.group.distributed:  # ranks may have different limits, and have to plan alike
        longest = min(longest, host_costs.OVERPRICED * monitor.time_limit)
    return not longest < offer.seconds < np.inf  # an infinite price marks a last resort, which stays available


def _choose(situation: Situation, candidates: list[Offer | Preparation]) -> Offer | Preparation | None:
    """Return the cheapest offer that `max_passes` allows, or None. Set the step budget from the runner-up's price."""
    run, costs = situation.run, situation.costs
    offer = next((offer for offer in candidates if run.affords(offer.passes)), None)
    if offer is not None:
        # A rival needs the passes for its set-up, and a few more for steps.
        rivals = (other for other in candidates if other.name != offer.name and run.monitor.affords(other.passes + 3))
        rival_seconds = next((other.seconds for other in rivals), np.inf)
        situation.step_budget = rival_seconds / (costs.bare_step if run.matrix.sparse else costs.step)
    return offer


# Sampling rows before any offer is taken


def _possible_saving(situation: Situation, candidates: list[Offer | Preparation]) -> float:
    """Return the seconds that would be saved if a single sweep could replace the cheapest offer."""
    if situation.setup.reused:  # a `Solver` ignores what it has built, so that its calls take the same steps
        candidates = offers(replace(situation, setup=situation.setup.unbuilt()))
    return candidates[0].seconds - situation.costs.bare_step if candidates else 0.0


def _sample_rows(situation: Situation, saving: float) -> bool:
    """Try plain RKA and then a survey, each only if it is cheap beside the seconds that it could save.

    Return whether they have shown anything that changes the prices of the offers.
    """
    run, costs, matrix = situation.run, situation.costs, situation.run.matrix
    rows = survey_rows(matrix)
    survey_price = survey_seconds(situation) if rows else np.inf

    if _is_rka_worth_trying(situation, saving):
        seconds = min(_SURVEY_ODDS * saving, _RKA_BUDGET_IN_SURVEYS * survey_price)
        passes = seconds / costs.rka(matrix.m, matrix.n, factored=False)
        if trial := plain_rka(run, situation.setup.seed, min(passes, _MAX_RKA_PASSES), survey_price):
            _adopt_rka_trial(situation, trial)

    # With many right-hand sides, the Gram matrix cannot share its read of A with a sweep, so a start saves one.
    if costs.k > FEW_VECTORS:
        saving += costs.bare_step

    def spare_seconds(now: Situation) -> float:
        """Return the time that a survey by QR may take, should its Gram matrix fail."""
        return _SURVEY_ODDS * max(saving, _possible_saving(now, offers(now)))

    survey_pays = rows > 0 and survey_price <= _SURVEY_ODDS * saving
    surveyed = not run.done and survey_pays and run.affords(_SURVEY_READS * rows / matrix.m)
    if surveyed:
        _adopt_start(run, take_survey(situation, spare_seconds))
    return surveyed or situation.noise < 1


def _is_rka_worth_trying(situation: Situation, saving: float) -> bool:
    """Return whether plain RKA suits A, and is either asked for with `q` or cheap beside the possible saving."""
    run, costs, matrix = situation.run, situation.costs, situation.run.matrix
    rows = ROUND_ROWS_PER_COLUMN * matrix.n + _RKA_RESIDUAL_CHECKS * WATCHED_ROWS
    wanted = run.q is not None
    # Only its residual can prove RKA's answer. That takes a tol, or else a bound, with which a survey does better.
    if (run.tol is not None or matrix.sparse) and matrix.rcond is None:
        calls = _RKA_CALLS * (1 + _RKA_DENSIFYING) if matrix.sparse else _RKA_CALLS
        odds = _RKA_ODDS / 2 if matrix.sparse else _RKA_ODDS
        wanted |= costs.rka(rows, matrix.n, factored=False) + calls * costs.speeds.call <= odds * saving
    is_tall = matrix.m >= _MIN_RKA_ROWS_PER_COLUMN * matrix.n
    suits = matrix.has_rows and matrix.damp_shares is None and matrix.batch is None and is_tall
    return wanted and suits and run.affords(2 * rows / matrix.m)


def _adopt_rka_trial(situation: Situation, trial: Trial) -> None:
    """Go on from RKA's x. Its residual bounds the error of the fit whatever the conditioning, and may prove `tol`."""
    run, b_norm = situation.run, situation.run.rhs.b_norm
    run.move(trial.x)
    if run.matrix.sparse:
        situation.noise = float(ratio(trial.residual, b_norm).max())
    if run.in_row_space and (trial.residual <= run.goal).all():
        run.gradient()  # starts the sweep, so that its figures arrive with ‖x‖
        # The terms that cancel in b − Ax set the margin for rounding.
        terms = b_norm + run.space.get(norm(trial.x)) * trial.largest_entry * np.sqrt(run.matrix.m)
        run.error = run.evaluate().objective + 8 * EPS * terms
        run.converged = run.error <= run.goal


def _survey_after_failed_gram(situation: Situation) -> None:
    """Take a survey by QR. None was taken at first, because the Gram matrix looked cheap, but that has failed."""
    run = situation.run
    rows = survey_rows(run.matrix)

    def spare_seconds(now: Situation) -> float:
        return _SURVEY_ODDS_AFTER_GRAM * _possible_saving(now, offers(now))

    if rows and run.matrix.rcond is None and run.affords(_SURVEY_READS * rows / run.matrix.m):
        _adopt_start(run, take_survey(situation, spare_seconds, by_gram=False))


def _adopt_start(run: Run, start: Start | None) -> None:
    """Move to the x that a survey or a preparation has produced, if it produced one."""
    if start is not None:
        run.move(start.x)
        run.in_row_space = False
        if start.uncertainty is not None:
            run.uncertainty = start.uncertainty


# Taking an offer


def _build(situation: Situation, offer: Offer) -> Factorization | None:
    """Build the offer's preconditioner, and mark the offer as tried. Return None if A turns out not to suit it."""
    run = situation.run
    situation.tried.append(offer.name)
    if offer.from_zero and run.x is not run.zero and not run.evaluated:
        run.restart(run.zero)
    factorization = offer.build()
    run.monitor.check()
    situation.setup.conclusive |= bool(factorization and factorization.conclusive)
    return factorization


def _solve_with(situation: Situation, offer: Offer, factorization: Factorization) -> bool:
    """Run the loop with one preconditioner, and record the rank.

    Return whether to try no further offer: none could do better, or the call's limits leave no room for a sweep.
    """
    run, bound = situation.run, factorization.bound
    run.monitor.enter(factorization.stage, on_host=factorization.on_host)
    run.size_of = bound.size
    if not run.affords(0):
        return True

    _set_start(situation, offer, factorization)
    if factorization.conclusive and precise.suits(run.rhs):
        factorization = _with_precise_sweeps(situation, factorization)
    if offer.start_rows and not run.evaluated:
        averaged = averaged_start(run, factorization, offer.start_rows)
        if averaged is not None:
            run.move(averaged)

    at_limit = refine(run, factorization, _step_budget(situation, factorization))
    # A good fit has converged only if x is also known to have the least norm.
    run.converged &= (factorization.rank_known or run.in_row_space) & factorization.least_norm
    situation.error = min(situation.error, float(np.nanmax(ratio(run.error, run.rhs.b_norm))))
    situation.warm = True
    if not (factorization.conclusive or run.converged.any()):
        return False

    situation.setup.last = factorization if situation.setup.reused and run.done else None
    rank_is_clear = np.reshape(bound.conditioning.plausible, -1)
    rank = -1 if factorization.rank is None else factorization.rank
    run.rank = np.where(rank_is_clear, rank, -1)
    run.rank_in_doubt |= factorization.conclusive and not rank_is_clear.all()
    has_hidden_rows = resolve_light_rows(situation, factorization)
    allow_for_dropped(run, factorization, situation.setup.seed)
    return has_hidden_rows or (at_limit and factorization.conclusive)


def _set_start(situation: Situation, offer: Offer, factorization: Factorization) -> None:
    """Move x to a start from which the loop reaches the solution of least norm with this preconditioner."""
    run, null_space = situation.run, factorization.null_space
    damping_hides_rank = run.matrix.damp.any() and (factorization.rank is None or factorization.rank.min() < 0)
    if damping_hides_rank and run.guessed and run.tol is not None and factorization.diagonal is None:
        run.restart(run.zero)  # x0 could meet tol with a part in the null space, and a factor needs no start

    if offer.start and not situation.warm and not run.evaluated:
        run.move(offer.start(factorization))
        situation.error = situation.noise * factorization.distortion  # the noise that a sample or a sketch lets into x

    # If the null space is unknown, x has to start as a combination of rows. If it is known, it is projected out.
    if not factorization.rank_known and factorization.keeps_row_space and not run.in_row_space:
        run.restart(run.zero)
    if null_space is not None and run.x is not run.zero and not (run.in_row_space and null_space.basis is None):
        uncertainty = run.uncertainty  # `move` would forget it, although the fit does not change
        run.move(null_space.remove(null_space.remove(run.x)))  # twice, since x may lie mostly within it
        run.uncertainty = uncertainty
    run.in_row_space &= factorization.keeps_row_space


def _step_budget(situation: Situation, factorization: Factorization) -> float:
    """Return the most steps that a round of the loop may need before the preconditioner is given up."""
    if factorization.conclusive:
        return _MAX_FACTORED_STEPS
    budget = situation.step_budget
    if factorization.bound.factor is not None:
        budget = min(budget, _MAX_FACTORED_STEPS)
    if situation.run.matrix.sparse:
        budget = min(budget, situation.spare_passes)
    return budget


def _with_precise_sweeps(situation: Situation, factorization: Factorization) -> Factorization:
    """Switch a small system to sweeps in extra precision if it is ill-conditioned. Return the factorisation to use.

    Light rows, which are far smaller than the others, magnify a plain sweep's errors at a lower condition number.
    """
    run, bound, conditioning = situation.run, factorization.bound, factorization.bound.conditioning
    condition = np.max(conditioning.amplification) / conditioning.n**0.5  # 1 for orthogonal columns
    if condition <= ILL_CONDITIONED**0.5:
        return factorization
    if condition <= ILL_CONDITIONED and not has_light_rows(situation, bound.norms):
        return factorization

    run.sweep_at = partial(precise.sweep, run.rhs, bound.norms)
    if run.x is not run.zero and run.affords(1):
        run.move(run.x)  # which forgets a plain sweep's evaluation
    # The rounding errors that the loop expects are in proportion to `evenness`, so this makes it aim lower.
    conditioning = replace(conditioning, evenness=conditioning.evenness * precise.GAIN)
    return replace(factorization, bound=replace(bound, conditioning=conditioning))
