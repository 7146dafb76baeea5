"""The CPU kernel for a batch of small systems. It reads each from memory once, and solves it in cache.

`Operator.solve_small` says what it computes.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..base import DEPENDENT, SAFE
from .jit import helper, inlined, kernel, next_ticket
from .survey import inner, subtract


class Workspace(NamedTuple):
    """Each thread's copy of one system."""

    tile: Any  # (threads, n + 2, padded m): √weights · A transposed, one column of √weights · b, and its residual
    factor: Any  # (threads, n + 3, n): the Gram matrix, then L, then L⁻¹; and x, the gradient, and L⁻¹ g
    roots: Any  # (threads, m)
    norms: Any  # (threads, n), and a gap between threads


@inlined
def _square(value: Any) -> float:
    return (value * value.conjugate()).real


@helper
def _invert_cholesky(tile: Any, damp: Any, Q: Any, norms: Any) -> float:
    """Q = L⁻¹ for the Cholesky factor L of AᴴA + damp². A dependent column gets zeros. Returns ‖Q D‖_F."""
    n = len(norms)
    for i in range(n):
        for j in range(i + 1):
            entry = inner(tile[i], tile[j])
            if i == j:
                entry += damp[i % len(damp)] ** 2
                norms[i] = np.sqrt(entry.real)
            for p in range(j):
                entry -= Q[i, p] * Q[j, p].conjugate()
            if i > j:
                Q[i, j] = entry * Q[j, j].real
            else:
                Q[i, i] = 1 / np.sqrt(entry.real) if entry.real > DEPENDENT * norms[i] ** 2 else 0.0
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
def _evaluate(tile: Any, damp: Any, factor: Any, at_zero: bool) -> tuple[float, float]:
    """Put Q g in the last row of `factor`. Returns ‖b − Ax‖² and ‖Q g‖²."""
    n = factor.shape[1]
    x, gradient, half, residual = factor[n], factor[n + 1], factor[n + 2], tile[n + 1]
    for r in range(len(residual)):
        residual[r] = tile[n, r]
    for j in range(0 if at_zero else n):
        subtract(residual, x[j], tile[j])
    measure = 0.0
    for i in range(n):
        own = damp[i % len(damp)]
        gradient[i] = inner(tile[i], residual) - own * (own * x[i])
        half[i] = 0
        for j in range(i + 1):
            half[i] += factor[i, j] * gradient[j]
        measure += _square(half[i])
    return inner(residual, residual).real, measure


@helper
def _step(factor: Any, norms: Any, single: bool) -> tuple[float, float]:
    """x += QᴴQ g, rounded to single precision if asked. Returns the squared sizes of the step and of x."""
    n, step_size, size = len(norms), 0.0, 0.0
    for j in range(n):
        step = factor.dtype.type(0)
        for i in range(j, n):
            step += factor[i, j].conjugate() * factor[n + 2, i]
        factor[n, j] += step
        step_size += _square(step * norms[j])
        size += _square(factor[n, j] * norms[j])
    parts = factor[n].view(np.float64)
    for j in range(len(parts) if single else 0):
        parts[j] = np.float32(parts[j])
    return step_size, size


@kernel
def solve_small(
    worker: int, counters: Any, start: int, stop: int, A: Any, b: Any, weights: Any, damps: Any, single: bool, x: Any,
    evidence: Any, workspace: Workspace,
) -> None:  # fmt: skip
    """A is (L, m, n) with any strides, and `evidence` is (10, B, k), in the order of `Fits`."""
    (_, k, n), m = x.shape, A.shape[1]
    tile, factor, roots = workspace.tile[worker], workspace.factor[worker], workspace.roots[worker]
    norms, ticket = workspace.norms[worker][:n], -1
    while True:
        ticket = next_ticket(counters, ticket, stop - start)
        if ticket >= stop - start:
            return
        s = start + ticket
        rows, weight, damp = A[s % len(A)], weights[s % len(weights)], damps[s % len(damps)]
        for r in range(len(weight)):
            roots[r] = np.sqrt(weight[r])
        for r in range(m):
            for j in range(n):
                tile[j, r] = rows[r, j] * roots[r]
        amplification = _invert_cholesky(tile, damp, factor, norms)
        shortest, rank = np.inf, 0
        for j in range(n):
            rank += factor[j, j].real > 0
            shortest = norms[j] if norms[j] < shortest else shortest
            shortest = shortest if norms[j] < np.inf else np.nan
        for c in range(k):
            for r in range(m):
                tile[n, r] = b[s, r, c] * roots[r]
            for j in range(n):
                factor[n, j] = 0
            for sweeps in range(2):
                squares, _ = _evaluate(tile, damp, factor, sweeps == 0)
                if sweeps == 0:
                    evidence[5, s, c] = np.sqrt(squares)
                step_size, size = _step(factor, norms, single and sweeps == 1)
            squares, measure = _evaluate(tile, damp, factor, False)
            length = penalty = 0.0
            for j in range(n):
                x[s, c, j] = factor[n, j]
                length += _square(factor[n, j])
                penalty += _square(factor[n, j] * damp[j % len(damp)])
            evidence[0, s, c], evidence[1, s, c], evidence[2, s, c] = np.sqrt(squares), np.sqrt(measure), np.sqrt(size)
            evidence[3, s, c], evidence[4, s, c] = np.sqrt(step_size), amplification
            evidence[6, s, c], evidence[7, s, c], evidence[8, s, c] = np.sqrt(length), shortest, rank
            evidence[9, s, c] = np.sqrt(penalty)
