"""RKA within `solve`: on its own, to start a preconditioned loop, and to improve that loop's directions."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._inputs.matrix import Matrix
from .._kaczmarz.engine import Engine, uniform_engine
from .._kaczmarz.sampling import Distribution, Stream, filling_q, key, watcher
from ..backends.base import Array, Host
from ..backends.interface import Step
from ..backends.linalg import EPS
from .costs import Costs, steps
from .factorization import Factorization
from .run import Run
from .situation import Situation

#: Rows whose residual stands for all of them.
WATCHED_ROWS = 512
#: Plain RKA looks at the watched rows after this many rows for each column, and goes on while their residual has
#: fallen by this factor. On Gaussian rows it falls about 50-fold.
ROUND_ROWS, _LEAST_PROGRESS = 8, 0.8
#: Rounds are joined until they take as long as this many calls.
_CALLS_A_ROUND = 8
#: RKA is always worth a trial at an effective rank above this share of n, and never below the second.
_RANK_SHARE, _HOPELESS_SHARE = 0.6, 0.02
#: The watched rows have to show this share of the goal before a sweep is spent on checking it.
_BELOW_GOAL = 0.5
#: An epoch takes this share of the rows, but no more for each column than a direction can profit from.
_EPOCH_SHARE, _EPOCH_ROWS = 0.2, 4000
#: The lengths, in epochs, that an averaged start may have.
_STARTS = (0.25, 1, 2.5)
#: An epoch's iterations. They are few and large: each applies the factor, and over ranks each costs a reduction.
_EPOCH_ITERATIONS, _EPOCH_ITERATIONS_OVER_RANKS = 12, 5
#: There are at least this many, however large a q the device would like.
_FEWEST_ITERATIONS = 6
#: The error along an epoch's direction is this many times its sampling error, and never below the second figure.
_OVER_SAMPLING_ERROR, _BEST_CONTRACTION = 1.25, 0.03
#: The worst of many right-hand sides has an error that is larger by this share for each doubling of their number.
_WORST_OF_MANY = 0.1
#: An epoch that lengthens a direction this much has diverged.
_DIVERGED = 1e6
#: The watched residual of a better x can be this much larger, by chance.
_BY_CHANCE = 1.1


def watch_of(run: Run, seed: int) -> Callable[[Array], Array]:
    """The residual norm at an x, as a few rows show it. It is on the host for zero, and else in `space`."""
    estimate = watcher(run.rhs, WATCHED_ROWS, seed)
    return lambda x: run.rhs.b_norm if x is run.zero else estimate(x)


class Trial(NamedTuple):
    """What plain RKA has reached."""

    x: Array
    residual: Host  # its norm, as the watched rows show it
    largest: Host  # about the largest entry of A


def _least_rank_share(run: Run, seconds: float) -> float:
    """The effective rank, over n, from which RKA with momentum should reach the goal within those seconds.

    If A's singular values fall geometrically by a factor of e^L, that share is tanh(L) / L, and n s_min is
    2L / (e^2L − 1). Each factor of e in the error takes about 2n + 0.6 / s_min rows.
    """
    rhs, costs, n, L = run.rhs, Costs(run.rhs), run.matrix.n, np.linspace(0.1, 6, 60)
    digits = -np.log(max(run.tol or 0, rhs.eps))
    rows = digits * n * (2 + 0.6 * np.expm1(2 * L) / (2 * L))
    afforded = seconds / costs.rka(run.matrix.m, n, factored=False) * run.matrix.m
    return min(float(np.interp(afforded, rows, np.tanh(L) / L)), _RANK_SHARE)


def plain_rka(run: Run, seed: int, most_passes: float, survey: float) -> Trial | None:
    """RKA with no preconditioner, until the watched rows meet the goal, or would need more than `most_passes` to.

    If a `survey` of that many seconds is on offer, it only runs on an A that looks well enough conditioned to beat it.
    """
    matrix, rhs, monitor = run.matrix, run.rhs, run.monitor
    share = _least_rank_share(run, survey) if survey < np.inf else _HOPELESS_SHARE * matrix.sparse
    engine = uniform_engine(monitor, run.q, seed, share * matrix.n * (run.q is None))
    if engine is None:
        return None
    watch = watch_of(run, seed)
    start = run.space.get(watch(run.x))
    x, before = run.where(start < rhs.b_norm, run.x, run.zero), np.fmin(start, rhs.b_norm)
    goal = _BELOW_GOAL * np.maximum(run.goal, rhs.eps * rhs.b_norm)
    iterations = -(-ROUND_ROWS * matrix.n // engine.q) + 2
    costs = Costs(rhs)
    iterations *= max(int(_CALLS_A_ROUND * costs.speeds.call / costs.rka(iterations * engine.q, engine.q, False)), 1)
    cost = engine.passes(iterations) + WATCHED_ROWS / matrix.m
    while (before > goal).any() and run.affords(cost):
        candidate = engine.fit(x, iterations, iterations - 1)
        after = run.space.get(watch(candidate))
        better = after < before
        x = run.where(better, candidate, x)
        still_needed = cost * np.log(after / goal) / np.log(before / after)
        promising = (after > goal) & (after < _LEAST_PROGRESS * before) & (still_needed < most_passes)
        before = np.where(better, after, before)
        monitor.report(x, before)
        if not promising.any():
            break
    return Trial(x, before, 1 / engine.step.scale)


def epoch_rows(matrix: Matrix) -> int:
    return int(min(_EPOCH_SHARE * matrix.m, _EPOCH_ROWS * matrix.n))


def epoch_contraction(leverage: float, rows: int) -> float:
    """The share of an error, or of the noise in b, that averaging over that many rows should leave."""
    return max(_OVER_SAMPLING_ERROR * (leverage / max(rows, 1)) ** 0.5, _BEST_CONTRACTION)


def _epoch_q(run: Run) -> int:
    iterations = _EPOCH_ITERATIONS_OVER_RANKS if run.matrix.group.distributed else _EPOCH_ITERATIONS
    rows = epoch_rows(run.matrix)
    return run.q or filling_q(run.matrix, max(2 * run.matrix.n, rows // iterations), rows / _FEWEST_ITERATIONS)


def _rka_seconds(run: Run, costs: Costs, rows: float) -> float:
    return rows and costs.rka(rows, _epoch_q(run), factored=True) + costs.speeds.call


class Loop(NamedTuple):
    """The cheapest way through the loop with one preconditioner."""

    seconds: float
    start_rows: int  # that RKA averages over first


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
    """From an error of `start`, by conjugate gradients with or without epochs, after an averaged start or none.

    `setup` is the price of making RKA possible.
    """
    run, costs, target = situation.run, situation.costs, situation.target(slack)
    step, rows = costs.step, epoch_rows(run.matrix)
    kinds = [(contraction, 0.0)] + [(epoch_contraction(leverage, rows), _rka_seconds(run, costs, rows))] * epochs
    closing = run.tol is None or run.rhs.eps > EPS  # the sweep that checks the last step
    options, doubt = [], 1 + _WORST_OF_MANY * np.log2(costs.k)
    for start_rows in (0, *(int(share * rows) for share in _STARTS if not situation.warm)):
        error = min(start, situation.noise * epoch_contraction(leverage, start_rows)) if start_rows else start
        error *= doubt
        if error > target:  # a step spreads the rounding of x over all directions, and has to remove that too
            error = max(error, run.rhs.eps)
        for factor, epoch in kinds:
            needed = steps(error, target, factor)
            by_rka = setup * bool(start_rows or epoch) + _rka_seconds(run, costs, start_rows) + needed * epoch
            options.append(
                Loop(
                    by_rka + step * (1 + needed + (closing and needed > 0)),
                    start_rows,
                )
            )
    return min(options)


def preconditioned_engine(run: Run, factorization: Factorization, seed: int) -> Engine | None:
    """RKA on A Qᴴ, whose singular values lie within 1 / (1 ± distortion)."""
    matrix, q = run.matrix, _epoch_q(run)
    draws = matrix.profile is None and factorization.draws and factorization.draws(run)  # a step has one damping
    if not draws:
        return None
    distribution, weights = draws
    low, high = (1 + factorization.distortion) ** -2, (1 - factorization.distortion) ** -2
    gain = np.array([1.8 / (low + high + 3 * factorization.leverage / q)])  # a tenth below the edge of stability
    factor = run.space.operator(factorization.bound.factor)
    step = Step(None, weights, gain[:, None] / q, np.ones((1, 1)), matrix.damp * np.sqrt(q), factor)
    return Engine(run.monitor, distribution, step, q, gain * matrix.n, key(seed, Stream.EPOCHS))


def uniform_draws(run: Run) -> tuple[Distribution, Array]:
    matrix = run.matrix
    weights = matrix.xp.ones((1, matrix.op.m)) if matrix.weights is None else matrix.weights
    return Distribution(matrix), weights * float(matrix.m)


def averaged_start(run: Run, factorization: Factorization, rows: int) -> Array | None:
    """A better x by RKA on the problem itself, whose mean iterate averages the noise in b away."""
    watch, iterations = watch_of(run, factorization.seed), max(rows // _epoch_q(run), 4)
    if not run.monitor.affords(iterations * _epoch_q(run) / run.matrix.m + 3):
        return None
    if engine := preconditioned_engine(run, factorization, factorization.seed + 1):
        # From zero, the first iterations are far off. From a sample's solution, they are within its noise.
        x = engine.fit(run.x, iterations, iterations // 2 if run.x is run.zero else min(iterations // 4, 6))
        before, rounding = map(run.space.put, (watch(run.x), 8 * EPS * run.rhs.b_norm))
        return run.where(watch(x) <= _BY_CHANCE * before + rounding, x, run.x)
    return None


class Directions:
    """Where conjugate gradients step next: along the preconditioned gradient, or an epoch's improvement of it.

    It picks the kind that has been contracting the error faster for its cost, starting from predictions.
    """

    def __init__(self, run: Run, factorization: Factorization) -> None:
        self.run, self.factorization = run, factorization
        self._contractions = [factorization.contraction, 1.0]  # without an epoch, and with one
        self._engine: Engine | None = None
        self._dearer, self._sampled = 1.0, False
        if factorization.draws and factorization.diagonal is None:
            costs = Costs(run.rhs)
            self._contractions[1] = epoch_contraction(factorization.leverage, epoch_rows(run.matrix))
            self._dearer = 1 + _rka_seconds(run, costs, epoch_rows(run.matrix)) / costs.step

    def suggest(self, gradient: Array, step: Array) -> Array:
        """`step` is QᴴQ g, for the bound's Q."""
        run, (plain, by_epoch) = self.run, self._contractions
        direction, self._sampled = (
            step if self.factorization.diagonal is None else self.factorization.apply(gradient),
            False,
        )
        if by_epoch ** (1 / self._dearer) >= min(plain, 0.9):
            return direction
        engine = self._engine = self._engine or preconditioned_engine(run, self.factorization, self.factorization.seed)
        iterations = max(epoch_rows(run.matrix) // engine.q, 4) if engine else 0
        if engine is None or not run.monitor.affords(engine.passes(iterations) + 2):
            return direction
        improved, self._sampled = engine.correct(gradient, direction, iterations, max(iterations // 6, 1)), True
        longer, length = map(self.factorization.bound.size, (improved, direction))
        return run.where(longer <= _DIVERGED * length, improved, direction)

    def observe(self, contractions: Host) -> None:
        """What the last suggestion did to each active system."""
        mean = np.exp(np.log(np.clip(contractions, 1e-3, 1)).mean())
        self._contractions[self._sampled] = np.sqrt(self._contractions[self._sampled] * mean)
