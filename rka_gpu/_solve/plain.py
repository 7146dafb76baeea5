"""Stage 1: plain RKA, for as long as it makes quick progress.

Sampling is uniform and the weights are coupled, so the row norms cancel and A needs no scan first.
"""

from __future__ import annotations

import numpy as np

from .._kaczmarz.engine import Engine
from .._kaczmarz.sampling import Distribution, Stream, generator, key, subset
from .._kaczmarz.spectrum import ritz_values, stable_alpha
from ..backends.base import Host, Step
from ..backends.linalg import EPS, norm, power_of_two
from .attempt import Attempt

_WATCHED_ROWS = 512
#: With one column this much larger than most, RKA without column scaling is not worth trying.
_UNEVEN = 30


def uniform_engine(attempt: Attempt, seed: int, scale: Host | None = None) -> Engine | None:
    """RKA with uniform draws on A · diag(scale), tuned on a sample. None if the sample gives no hope."""
    matrix, (m, n) = attempt.matrix, (attempt.matrix.m, attempt.matrix.n)
    random = generator(seed, Stream.SPECTRUM)
    q = attempt.chosen_q or max(256, 2 * n if matrix.group.distributed else n // 2)
    few = subset(m, max(16, min(256, 2**18 // n)), random)
    rows = abs(matrix.local_sample(few)[0])
    if scale is None:
        sizes = matrix.group.max(rows.max(axis=0, initial=0))
        if not matrix.sparse and sizes.max() > _UNEVEN * np.median(sizes) > 0:
            return None
        scale = np.full((1, n), 1 / power_of_two(sizes.max()))
    squares = norm(rows * scale) ** 2
    heaviest = matrix.group.max(squares.max(initial=0, keepdims=True))
    if not 0 < heaviest[0] < np.inf:
        return None

    # The mean step, per row: (AᴴA + damp²) / m.
    sample = subset(m, max(512, min(4 * q, 2 * n)), random)
    placed, columns = matrix.place(sample[None]), scale[:, None, :]
    ridge = (matrix.damp[0] * columns) ** 2 / m

    def mean_step(v: Host) -> Host:
        return ridge * v - columns * matrix.sweep(columns * v, None, matrix.weights, placed).gradient / len(sample)

    low, high = ritz_values(mean_step, random.standard_normal((1, 1, n)).astype(matrix.op.work), 6)
    gain = stable_alpha(q, low, high, heaviest, 1.1 * high)
    step = Step(None, matrix.weights, gain / q, scale, matrix.damp * np.sqrt(q / m))
    alpha = gain * matrix.group.sum(squares.sum(keepdims=True))[0] / len(few)  # in the paper's scaling
    return Engine(attempt, Distribution(matrix), step, q, alpha, key(seed, Stream.ROWS))


def run_plain(attempt: Attempt, seed: int, patience: float) -> Engine | None:
    """Iterate until a sample's residual meets the goal, or would need more than `patience` passes to."""
    matrix, problem, monitor = attempt.matrix, attempt.problem, attempt.monitor
    if not attempt.affords((16 * matrix.n + 5000) / matrix.m):
        return None
    engine = uniform_engine(attempt, seed)
    if engine is None:
        return None
    monitor.enter("rka")
    watched = subset(matrix.m, _WATCHED_ROWS, generator(seed, Stream.WATCHED_ROWS))
    placed = matrix.place(watched[None])

    def estimate(x: Host) -> Host:
        return np.sqrt(matrix.sweep(x, problem.b, matrix.weights, placed).squares * (matrix.m / len(watched)))

    x, before = np.zeros_like(attempt.x), estimate(np.zeros_like(attempt.x))
    if attempt.x.any():
        start = estimate(attempt.x)
        x, before = np.where((start < before)[:, :, None], attempt.x, x), np.fmin(start, before)
    goal = np.maximum(0.5 * attempt.goal, 0.5 * problem.eps * problem.b_norm)
    iterations = -(-8 * matrix.n // engine.q) + 2
    cost = engine.passes(iterations) + len(watched) / matrix.m
    while (before > goal).any() and attempt.affords(cost):
        candidate = engine.fit(x, iterations, iterations - 1)
        after = estimate(candidate)
        better = after < before
        x = np.where(better[:, :, None], candidate, x)
        still_needed = cost * np.log(after / goal) / np.log(before / after)
        promising = better & (after > goal) & (after < 0.8 * before) & (still_needed < patience)
        before = np.where(better, after, before)
        monitor.report(x, before)
        if not promising.any():
            break
    attempt.move(x)

    # The residual bounds the error of the fit, whatever the conditioning.
    if attempt.in_row_space and (before <= attempt.goal).all():
        rounding = 8 * EPS * (problem.b_norm + norm(x / engine.step.scale[:, None, :]) * np.sqrt(matrix.m))
        attempt.error = attempt.evaluate().objective + rounding
        attempt.converged = attempt.error <= attempt.goal
    return engine
