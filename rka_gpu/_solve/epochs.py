"""RKA within `solve`: on its own, to start a preconditioned loop, and to improve that loop's directions.

RKA is Randomized Kaczmarz with Averaging, and the *loop* is the iterative refinement of `loop.py`. A sample or a sketch
of A gives an inverse factor Q, with M = QᴴQ ≈ (AᴴA)⁻¹. RKA then runs on A Qᴴ, which is well conditioned whatever A is.
Its mean iterate starts the loop with much of the noise in b averaged away.

RKA also improves a search direction d, since AᴴA d = g is consistent however noisy b is. An *epoch* repeats

    d ← d + α M (g − (1/q) Σ_{i ∈ τ} A_iᴴA_i d / p_i)

for sets τ of q drawn rows, and averages the tail. The probabilities p are uniform for a sample, and estimated leverages
for a sketch. An epoch cuts the error by about √(n / rows drawn). A line search follows, so a bad draw cannot make the
fit worse.

A *contraction* is the share of the error that a step leaves. A *pass* is m rows read, and a *sweep* is a pass that
gives the true gradient. The *effective rank* of A is (Σ σ²)² / Σ σ⁴, for its singular values σ.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._inputs.matrix import Matrix
from .._kaczmarz.engine import Engine, uniform_engine
from .._kaczmarz.sampling import Distribution, Stream, filling_q, key, sampled_residual
from ..backends.base import Array, Host
from ..backends.interface import Step
from ..backends.linalg import EPS
from .costs import Costs, steps
from .factorization import Factorization
from .run import Run
from .situation import Situation

#: The *watched* rows are a fixed sample of this size, whose residual stands for that of all rows.
WATCHED_ROWS = 512
#: Plain RKA draws this many rows for each column in a round, and then checks the residual of the watched rows.
ROUND_ROWS_PER_COLUMN = 8
#: Plain RKA goes on while a round cuts that residual to this share. On Gaussian rows it falls about 50-fold.
_SLOWEST_CONTRACTION = 0.8
#: Short rounds are joined until they take as long as this many calls of the back end.
_MIN_CALLS_PER_ROUND = 8
#: RKA is always worth a trial if the effective rank of A is above this share of n.
_AMPLE_RANK_SHARE = 0.6
#: Even with no rival method, RKA is not tried on a sparse A whose effective rank is below this share of n.
_HOPELESS_RANK_SHARE = 0.02
#: The watched rows have to show this share of the goal before a sweep is spent on checking it.
_GOAL_MARGIN = 0.5
#: An epoch draws this share of the rows.
_EPOCH_SHARE = 0.2
#: An epoch draws at most this many rows for each column, since a direction cannot profit from more.
_MAX_EPOCH_ROWS_PER_COLUMN = 4000
#: The lengths, in epochs, that an averaged start may have.
_START_LENGTHS = (0.25, 1, 2.5)
#: The iterations of an epoch. They are few and large, since each applies the factor.
_EPOCH_ITERATIONS = 12
#: An epoch over MPI ranks has fewer iterations, since each also costs a reduction.
_EPOCH_ITERATIONS_OVER_RANKS = 5
#: q is raised to keep a device busy only while an epoch keeps this many iterations.
_MIN_EPOCH_ITERATIONS = 6
#: An epoch, or an averaged start, has at least this many iterations, even with a large q from the caller.
_FEWEST_ITERATIONS = 4
#: An epoch is taken only if, for the cost of a plain step, it should leave less than this share of the error.
_SLOWEST_USEFUL_EPOCH = 0.9
#: An observed contraction counts as no better than this, so that one lucky step does not decide the estimate.
_BEST_OBSERVED_CONTRACTION = 1e-3
#: The error along an epoch's direction is this many times its sampling error.
_OVER_SAMPLING_ERROR = 1.25
#: No epoch is expected to leave less than this share of the error.
_BEST_CONTRACTION = 0.03
#: The worst of many right-hand sides has an error that is larger by this share for each doubling of their number.
_EXCESS_PER_DOUBLING = 0.1
#: An epoch that lengthens a direction this much has diverged.
_DIVERGED_GROWTH = 1e6
#: The watched residual of a better x can be this much larger, by chance.
_CHANCE_EXCESS = 1.1


def residual_estimator(run: Run, seed: int) -> Callable[[Array], Array]:
    """Return a function that estimates the (B, k) residual norms at an x from the watched rows.

    Its result is on the host for x = 0, and otherwise on the back end that holds x.
    """
    estimate = sampled_residual(run.rhs, WATCHED_ROWS, seed)
    return lambda x: run.rhs.b_norm if x is run.zero else estimate(x)


class Trial(NamedTuple):
    """What plain RKA has reached."""

    x: Array
    residual: Host  # ‖b − Ax‖, as the watched rows show it
    largest_entry: Host  # about the largest entry of A


def _min_rank_share(run: Run, seconds: float) -> float:
    """Return the effective rank, over n, from which RKA with momentum should reach the goal within `seconds`.

    If A's singular values fall geometrically by a factor of e^L, that share is tanh(L) / L, and n s_min is
    2L / (e^2L − 1), where s_min = σ_min² / ‖A‖_F². Each factor of e in the error takes about 2n + 0.6 / s_min rows.
    """
    rhs, n = run.rhs, run.matrix.n
    costs = Costs(rhs)
    L = np.linspace(0.1, 6, 60)
    log_reduction = -np.log(max(run.tol or 0, rhs.eps))
    rows = log_reduction * n * (2 + 0.6 * np.expm1(2 * L) / (2 * L))
    affordable_rows = seconds / costs.rka(run.matrix.m, n, factored=False) * run.matrix.m
    return min(float(np.interp(affordable_rows, rows, np.tanh(L) / L)), _AMPLE_RANK_SHARE)


def plain_rka(run: Run, seed: int, max_passes: float, survey_seconds: float) -> Trial | None:
    """Run RKA with no preconditioner, until the watched rows meet the goal or would need over `max_passes` more.

    Return None if a sample of rows suggests that A is too ill-conditioned for RKA to beat a survey (a direct solve on a
    sample). `survey_seconds` is infinite if there can be no survey.
    """
    matrix, rhs, monitor = run.matrix, run.rhs, run.monitor
    if survey_seconds < np.inf:
        share = _min_rank_share(run, survey_seconds)
    else:
        share = _HOPELESS_RANK_SHARE if matrix.sparse else 0.0
    min_rank = share * matrix.n if run.q is None else 0.0
    engine = uniform_engine(monitor, run.q, seed, min_rank)
    if engine is None:
        return None
    estimate_residual = residual_estimator(run, seed)
    start = run.space.get(estimate_residual(run.x))
    x = run.where(start < rhs.b_norm, run.x, run.zero)
    before = np.fmin(start, rhs.b_norm)
    goal = _GOAL_MARGIN * np.maximum(run.goal, rhs.eps * rhs.b_norm)

    iterations = -(-ROUND_ROWS_PER_COLUMN * matrix.n // engine.q) + 2  # rounded up, and two to spare
    costs = Costs(rhs)
    round_seconds = costs.rka(iterations * engine.q, engine.q, factored=False)
    iterations *= max(int(_MIN_CALLS_PER_ROUND * costs.speeds.call / round_seconds), 1)
    round_passes = engine.passes(iterations) + WATCHED_ROWS / matrix.m

    while (before > goal).any() and run.affords(round_passes):
        candidate = engine.fit(x, iterations, burn_in=iterations - 1)  # the last iterate, with no averaging
        after = run.space.get(estimate_residual(candidate))
        better = after < before
        x = run.where(better, candidate, x)
        passes_needed = round_passes * np.log(after / goal) / np.log(before / after)
        promising = (after > goal) & (after < _SLOWEST_CONTRACTION * before) & (passes_needed < max_passes)
        before = np.where(better, after, before)
        monitor.report(x, before)
        if not promising.any():
            break
    return Trial(x, before, 1 / engine.step.scale)


def epoch_rows(matrix: Matrix) -> int:
    """Return the number of rows that an epoch draws."""
    return int(min(_EPOCH_SHARE * matrix.m, _MAX_EPOCH_ROWS_PER_COLUMN * matrix.n))


def epoch_contraction(leverage: float, rows: int) -> float:
    """Return the share of an error, or of the noise in b, that averaging over `rows` drawn rows should leave.

    `leverage` is the mean of a drawn row's leverage over its probability, which is n if all rows are alike.
    """
    return max(_OVER_SAMPLING_ERROR * (leverage / max(rows, 1)) ** 0.5, _BEST_CONTRACTION)


def _epoch_q(run: Run) -> int:
    """Return the rows that each iteration of an epoch draws."""
    iterations = _EPOCH_ITERATIONS_OVER_RANKS if run.matrix.group.distributed else _EPOCH_ITERATIONS
    rows = epoch_rows(run.matrix)
    return run.q or filling_q(run.matrix, max(2 * run.matrix.n, rows // iterations), rows / _MIN_EPOCH_ITERATIONS)


def _rka_seconds(run: Run, costs: Costs, rows: float) -> float:
    """Return the predicted time of preconditioned RKA over `rows` drawn rows; 0 for none."""
    return costs.rka(rows, _epoch_q(run), factored=True) + costs.speeds.call if rows else 0.0


class Loop(NamedTuple):
    """The cheapest way through the loop with one preconditioner."""

    seconds: float
    start_rows: int  # the rows that RKA averages over for a start; 0 for none


def cheapest_loop(
    situation: Situation,
    start: float,
    slack: float,
    contraction: float,
    leverage: float,
    *,
    epochs: bool = True,
    setup: float = 0.0,
) -> Loop:
    """Price the loop with and without epochs, and with each length of averaged start. Return the cheapest way.

    `start` is the present error as a share of ‖b‖. `slack` is the factor by which the bound may overstate the error,
    and `contraction` is the share of it that a plain step leaves. `setup` is the seconds of making RKA possible.
    """
    run, costs = situation.run, situation.costs
    target = situation.target(slack)
    rows = epoch_rows(run.matrix)
    # Each kind of step has a contraction, and the seconds of its epoch.
    kinds = [(contraction, 0.0)]
    if epochs:
        kinds.append((epoch_contraction(leverage, rows), _rka_seconds(run, costs, rows)))
    needs_check = run.tol is None or run.rhs.eps > EPS  # whether the last step needs a further sweep to check it
    worst_over_typical = 1 + _EXCESS_PER_DOUBLING * np.log2(costs.k)

    options = []
    for start_rows in (0, *(int(length * rows) for length in _START_LENGTHS if not situation.warm)):
        error = min(start, situation.noise * epoch_contraction(leverage, start_rows)) if start_rows else start
        error *= worst_over_typical
        if error > target:  # a step spreads the rounding of x over all directions, and has to remove that too
            error = max(error, run.rhs.eps)
        for step_contraction, epoch_seconds in kinds:
            needed = steps(error, target, step_contraction)
            setup_seconds = setup if start_rows or epoch_seconds else 0.0
            rka_seconds = setup_seconds + _rka_seconds(run, costs, start_rows) + needed * epoch_seconds
            sweeps = needed + (2 if needs_check and needed > 0 else 1)
            options.append(Loop(rka_seconds + costs.step * sweeps, start_rows))
    return min(options)


def preconditioned_engine(run: Run, factorization: Factorization, seed: int) -> Engine | None:
    """Return RKA on A Qᴴ, whose singular values lie within 1 / (1 ± distortion); None if it cannot be run."""
    matrix = run.matrix
    q = _epoch_q(run)
    # RKA's step has one damping for all columns.
    draws = matrix.damp_shares is None and factorization.draws and factorization.draws(run)
    if not draws:
        return None
    distribution, weights = draws
    low = (1 + factorization.distortion) ** -2  # the extreme eigenvalues of Q AᴴA Qᴴ
    high = (1 - factorization.distortion) ** -2
    gain = np.array([1.8 / (low + high + 3 * factorization.leverage / q)])  # a tenth below the edge of stability
    factor = run.space.operator(factorization.bound.factor)
    damp = matrix.damp * np.sqrt(q)  # the step adds up q estimates of the gradient, and its gain divides by q
    step = Step(b=None, weights=weights, gain=gain[:, None] / q, scale=np.ones((1, 1)), damp=damp, factor=factor)
    return Engine(run.monitor, distribution, step, q, gain * matrix.n, key(seed, Stream.EPOCHS))


def uniform_draws(run: Run) -> tuple[Distribution, Array]:
    """Return the uniform distribution on the rows, and the weights w_i / p_i that make a drawn row unbiased."""
    matrix = run.matrix
    weights = matrix.xp.ones((1, matrix.op.m)) if matrix.weights is None else matrix.weights
    return Distribution(matrix), weights * float(matrix.m)


def averaged_start(run: Run, factorization: Factorization, rows: int) -> Array | None:
    """Return the mean iterate of preconditioned RKA on Ax = b over `rows` drawn rows; None if it cannot be run.

    Averaging removes much of the noise in b. Where the mean fits the watched rows worse, the run's own x is kept.
    """
    estimate_residual = residual_estimator(run, factorization.seed)
    iterations = max(rows // _epoch_q(run), _FEWEST_ITERATIONS)
    if not run.monitor.affords(iterations * _epoch_q(run) / run.matrix.m + 3):  # leave the loop three passes
        return None
    engine = preconditioned_engine(run, factorization, factorization.seed + 1)
    if engine is None:
        return None
    # From zero, the first iterations are far off. From a sample's solution, they are within its noise.
    burn_in = iterations // 2 if run.x is run.zero else min(iterations // 4, 6)
    x = engine.fit(run.x, iterations, burn_in)
    before = run.space.put(estimate_residual(run.x))
    rounding = run.space.put(8 * EPS * run.rhs.b_norm)
    return run.where(estimate_residual(x) <= _CHANCE_EXCESS * before + rounding, x, run.x)


class Directions:
    """The source of search directions: the preconditioned gradient, or an epoch's improvement of it.

    It picks the kind that has been contracting the error faster for its cost, starting from predictions.
    """

    def __init__(self, run: Run, factorization: Factorization) -> None:
        self.run, self.factorization = run, factorization
        self._contractions = [factorization.contraction, 1.0]  # without an epoch, and with one
        self._engine: Engine | None = None
        self._relative_cost = 1.0  # of a step with an epoch, over one without
        self._used_epoch = False
        if factorization.draws and factorization.diagonal is None:
            costs = Costs(run.rhs)
            self._contractions[1] = epoch_contraction(factorization.leverage, epoch_rows(run.matrix))
            self._relative_cost = 1 + _rka_seconds(run, costs, epoch_rows(run.matrix)) / costs.step

    def suggest(self, gradient: Array, step: Array) -> Array:
        """Return the next search direction for the gradient g. `step` is QᴴQ g, for the error bound's Q."""
        run = self.run
        plain, by_epoch = self._contractions
        direction = step if self.factorization.diagonal is None else self.factorization.apply(gradient)
        self._used_epoch = False
        # Compare the two contractions at equal cost.
        if by_epoch ** (1 / self._relative_cost) >= min(plain, _SLOWEST_USEFUL_EPOCH):
            return direction
        engine = self._engine = self._engine or preconditioned_engine(run, self.factorization, self.factorization.seed)
        iterations = max(epoch_rows(run.matrix) // engine.q, _FEWEST_ITERATIONS) if engine else 0
        if engine is None or not run.monitor.affords(engine.passes(iterations) + 2):  # two for the step and its check
            return direction
        improved = engine.correct(gradient, direction, iterations, burn_in=max(iterations // 6, 1))
        self._used_epoch = True
        size = self.factorization.bound.size
        return run.where(size(improved) <= _DIVERGED_GROWTH * size(direction), improved, direction)

    def observe(self, contractions: Host) -> None:
        """Update the estimate for the last kind of direction, from the contraction that each active system saw."""
        mean = np.exp(np.log(np.clip(contractions, _BEST_OBSERVED_CONTRACTION, 1)).mean())
        kind = 1 if self._used_epoch else 0
        self._contractions[kind] = np.sqrt(self._contractions[kind] * mean)  # the geometric mean of old and new
