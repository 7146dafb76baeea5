"""The CPU kernels for a batch of small systems. They read each from memory once, and solve it in cache.

`Operator.solve_small` and `Operator.solve_augmented` say what they compute. Here A and b include √weights, and
r = b − Ax. Q is the inverse of the Cholesky factor L of AᴴA + damp², D holds the norms of the damped columns, and g is
the gradient Aᴴr − damp² x. A column is *dependent* if the earlier ones explain nearly all of it. Threads take
*tickets*, which are numbered pieces of the work.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..base import DEPENDENT, SAFE, Augmented
from .jit import helper, inlined, kernel, next_ticket, reduction
from .survey import inner


class Workspace(NamedTuple):
    """Each thread's copy of one system."""

    #: (threads, n + 2, padded m). Row j < n is column j of √weights · A, row n is √weights · b, and row n + 1 is r.
    tile: Any
    #: (threads, at least n + 3, n). The first n rows hold the Gram matrix, then L, then Q. The next are x, g and Q g.
    factor: Any
    roots: Any  # (threads, padded m): √weights
    norms: Any  # (threads, n), and a gap between threads


@inlined
def _square(value: Any) -> float:
    return (value * value.conjugate()).real


@reduction
def _inner_products(tile: Any, count: int, v: Any, out: Any) -> None:
    """Put uᴴv in `out` for the first `count` rows u of the tile. Four go together, to share the loads of v."""
    for first in range(0, count, 4):
        second, third, fourth = min(first + 1, count - 1), min(first + 2, count - 1), min(first + 3, count - 1)
        u0, u1, u2, u3 = tile[first], tile[second], tile[third], tile[fourth]
        s0 = s1 = s2 = s3 = tile.dtype.type(0)
        for r in range(len(v)):
            s0 += u0[r].conjugate() * v[r]
            s1 += u1[r].conjugate() * v[r]
            s2 += u2[r].conjugate() * v[r]
            s3 += u3[r].conjugate() * v[r]
        out[first], out[second], out[third], out[fourth] = s0, s1, s2, s3


@reduction
def _subtract_product(tile: Any, x: Any, v: Any) -> None:
    """Subtract A x from v, four columns at a time."""
    n = len(x)
    for j in range(0, n - 3, 4):
        u0, u1, u2, u3 = tile[j], tile[j + 1], tile[j + 2], tile[j + 3]
        x0, x1, x2, x3 = x[j], x[j + 1], x[j + 2], x[j + 3]
        for r in range(len(v)):
            v[r] -= x0 * u0[r] + x1 * u1[r] + x2 * u2[r] + x3 * u3[r]
    for j in range(n - n % 4, n):
        u0, x0 = tile[j], x[j]
        for r in range(len(v)):
            v[r] -= x0 * u0[r]


@helper
def _load(rows: Any, roots: Any, tile: Any) -> None:
    """Copy the weighted rows into the tile, in the order of their memory."""
    m, n = rows.shape
    if rows.strides[0] < rows.strides[1]:
        for j in range(n):
            for r in range(m):
                tile[j, r] = rows[r, j] * roots[r]
    else:
        for r in range(m):
            for j in range(n):
                tile[j, r] = rows[r, j] * roots[r]


@helper
def _invert_cholesky(tile: Any, damp: Any, Q: Any, norms: Any) -> float:
    """Fill Q with L⁻¹ and `norms` with D, and return ‖Q D‖_F. A dependent column gets zeros in Q.

    The result is NaN if a nonzero norm is too large or too small to be squared safely.
    """
    n = len(norms)
    # Factor row by row, with the reciprocals of L's diagonal in place of that diagonal.
    for i in range(n):
        _inner_products(tile, i + 1, tile[i], Q[i])
        for j in range(i + 1):
            entry = Q[i, j].conjugate()
            if i == j:
                entry += damp[i % len(damp)] ** 2
                norms[i] = np.sqrt(entry.real)
            for p in range(j):
                entry -= Q[i, p] * Q[j, p].conjugate()
            if i > j:
                Q[i, j] = entry * Q[j, j].real
            else:
                Q[i, i] = 1 / np.sqrt(entry.real) if entry.real > DEPENDENT * norms[i] ** 2 else 0.0
    # Invert L in place.
    amplification = 0.0
    for i in range(n):
        for j in range(i):
            entry = Q[i, j] * Q[j, j]
            for p in range(j + 1, i):
                entry += Q[i, p] * Q[p, j]
            Q[i, j] = -entry * Q[i, i].real
        for j in range(i + 1):
            amplification += _square(Q[i, j] * norms[j])
        amplification = amplification if 1 / SAFE < norms[i] < SAFE or norms[i] == 0 else np.nan
    return np.sqrt(amplification)


@helper
def _gradient(tile: Any, damp: Any, factor: Any) -> None:
    """Put Aᴴr − damp² x in its row of `factor`."""
    n = factor.shape[1]
    x, gradient = factor[n], factor[n + 1]
    _inner_products(tile, n, tile[n + 1], gradient)
    for i in range(n):
        damping = damp[i % len(damp)]
        gradient[i] -= damping * (damping * x[i])


@helper
def _half_step(factor: Any) -> float:
    """Put Q g in its row of `factor`, and return ‖Q g‖²."""
    n = factor.shape[1]
    measure = 0.0
    for i in range(n):
        half = factor.dtype.type(0)
        for j in range(i + 1):
            half += factor[i, j] * factor[n + 1, j]
        factor[n + 2, i] = half
        measure += _square(half)
    return measure


@helper
def _evaluate(tile: Any, damp: Any, factor: Any, at_zero: bool) -> tuple[float, float]:
    """Find the residual, g and Q g at x, and return ‖b − Ax‖² and ‖Q g‖². `at_zero` says that x is zero."""
    n = factor.shape[1]
    residual = tile[n + 1]
    for r in range(len(residual)):
        residual[r] = tile[n, r]
    if not at_zero:
        _subtract_product(tile, factor[n], residual)
    _gradient(tile, damp, factor)
    return inner(residual, residual).real, _half_step(factor)


@helper
def _round_to_single(values: Any) -> None:
    """Round real or complex doubles to single precision, in place."""
    parts = values.view(np.float64)
    for j in range(len(parts)):
        parts[j] = np.float32(parts[j])


@helper
def _step(factor: Any, norms: Any) -> tuple[float, float]:
    """Add the step QᴴQ g to x, and store the step in place of g. Return ‖D step‖² and ‖D x‖²."""
    n = len(norms)
    step_size = 0.0
    size = 0.0
    for j in range(n):
        step = factor.dtype.type(0)
        for i in range(j, n):
            step += factor[i, j].conjugate() * factor[n + 2, i]
        factor[n, j] += step
        factor[n + 1, j] = step
        step_size += _square(step * norms[j])
        size += _square(factor[n, j] * norms[j])
    return step_size, size


@kernel
def solve_small(
    worker: int, counters: Any, start: int, stop: int, A: Any, b: Any, weights: Any, damps: Any, single: bool, x: Any,
    evidence: Any, workspace: Workspace,
) -> None:  # fmt: skip
    """Solve systems start … stop − 1, refine each solution once, and evaluate it. A ticket is one system.

    A is (systems or 1, m, n), with any strides. `evidence` is (10, systems, k), and receives the fields of `Fits` that
    follow x. With `single`, x is rounded to single precision before it is evaluated.
    """
    _, k, n = x.shape
    m = A.shape[1]
    tile = workspace.tile[worker]
    factor = workspace.factor[worker]
    roots = workspace.roots[worker]
    norms = workspace.norms[worker][:n]
    ticket = -1
    while True:
        ticket = next_ticket(counters, ticket, stop - start)
        if ticket >= stop - start:
            return
        s = start + ticket
        rows = A[s % len(A)]
        weight = weights[s % len(weights)]
        damp = damps[s % len(damps)]
        for r in range(len(weight)):
            roots[r] = np.sqrt(weight[r])
        _load(rows, roots, tile)
        amplification = _invert_cholesky(tile, damp, factor, norms)
        shortest = np.inf
        rank = 0
        for j in range(n):
            rank += factor[j, j].real > 0
            shortest = norms[j] if norms[j] < shortest else shortest
            shortest = shortest if norms[j] < np.inf else np.nan  # any norm that is not finite shows as NaN
        for c in range(k):
            for r in range(m):
                tile[n, r] = b[s, r, c] * roots[r]
            for j in range(n):
                factor[n, j] = 0
            for step in range(2):  # solve from zero, and then refine
                squares, _ = _evaluate(tile, damp, factor, step == 0)
                if step == 0:
                    evidence[5, s, c] = np.sqrt(squares)  # ‖b‖
                step_size, size = _step(factor, norms)
            if single:
                _round_to_single(factor[n])
            squares, measure = _evaluate(tile, damp, factor, False)
            length = penalty = 0.0
            for j in range(n):
                x[s, c, j] = factor[n, j]
                length += _square(factor[n, j])
                penalty += _square(factor[n, j] * damp[j % len(damp)])
            evidence[0, s, c] = np.sqrt(squares)  # ‖r‖
            evidence[1, s, c] = np.sqrt(measure)  # ‖Q g‖
            evidence[2, s, c] = np.sqrt(size)  # ‖D x‖
            evidence[3, s, c] = np.sqrt(step_size)  # ‖D step‖ for the last step
            evidence[4, s, c] = amplification  # ‖Q D‖_F
            evidence[6, s, c] = np.sqrt(length)  # ‖x‖
            evidence[7, s, c] = shortest  # the least entry of D
            evidence[8, s, c] = rank
            evidence[9, s, c] = np.sqrt(penalty)  # ‖damp ∘ x‖


@helper
def _augmented_steps(tile: Any, damp: Any, factor: Any, norms: Any, h: Any, single: bool) -> None:
    """Take two steps on the augmented system with right-hand side h, from x = 0 and the r in the tile.

    The defect h + Aᴴr − damp² x is left in the gradient's row of `factor`.
    """
    n = len(norms)
    for j in range(n):
        factor[n, j] = 0
    for step in range(3):  # the third time only finds the defect
        if single and step == 2:
            _round_to_single(tile[n + 1])
        _gradient(tile, damp, factor)
        for j in range(n):
            factor[n + 1, j] += h[j]
        if step < 2:
            _half_step(factor)
            _step(factor, norms)
            _subtract_product(tile, factor[n + 1], tile[n + 1])


@kernel
def solve_augmented(
    worker: int, counters: Any, start: int, stop: int, A: Any, b: Any, h: Any, damps: Any, single: bool,
    out: Augmented, workspace: Workspace,
) -> None:  # fmt: skip
    """Solve r + Ax = b and damp² x − Aᴴr = h for systems start … stop − 1. A ticket is one system.

    A is (systems or 1, m, n), with any strides. A b without rows stands for zero. With `single`, r is rounded to single
    precision before the defect is found. A dependent column that is not zero makes the amplification infinite.
    """
    _, k, n = h.shape
    m = A.shape[1]
    tile = workspace.tile[worker]
    factor = workspace.factor[worker]
    ticket = -1
    while True:
        ticket = next_ticket(counters, ticket, stop - start)
        if ticket >= stop - start:
            return
        s = start + ticket
        damp = damps[s % len(damps)]
        norms = out.norms[s]
        residual = tile[n + 1]
        _load(A[s % len(A)], workspace.roots[worker], tile)
        amplification = _invert_cholesky(tile, damp, factor, norms)
        for j in range(n):
            amplification = np.inf if norms[j] > 0 and factor[j, j] == 0 else amplification
        out.amplification[s, 0] = amplification
        for c in range(k):
            for r in range(len(residual)):
                residual[r] = b[s, r, c] if r < b.shape[1] else 0
            _augmented_steps(tile, damp, factor, norms, h[s, c], single)
            for j in range(n):
                out.x[s, c, j] = factor[n, j]
                out.defect[s, c, j] = factor[n + 1, j]
            for r in range(m):
                out.r[s, c, r] = residual[r]
