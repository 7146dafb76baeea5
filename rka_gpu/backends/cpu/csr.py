"""Projecting onto sparse rows, for one vector at a time or for a *quad* of four interleaved real vectors.

Projecting x onto row i adds w r conj(A_i) to a gradient, where w is the row's weight and r = b_i − A_i x. `moments`
collects Σ w|r|² and Σ (w|r|²)². A row is given by the range low … high − 1 of its entries.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .jit import U, inlined
from .quads import WIDTH, load, load_some, real_product, store
from .task import Scratch, Task, upcoming, wants_energies, weigh
from .vector import prefetch

#: Consecutive rows are prefetched this many entries ahead.
_ENTRIES_AHEAD = 256
#: Drawn rows are prefetched this many rows ahead.
_ROWS_AHEAD = 8
#: A vector of more entries than this does not stay in cache, so it is prefetched too.
_CACHED_ENTRIES = 1 << 18
#: A long vector is prefetched at the columns of the entries of A that are this far ahead.
_COLUMNS_AHEAD = 16
#: Sparse rows of up to this many entries get code with no loop.
_SHORT_ROW = 8
#: This many sparse rows stay in L1 while one vector after another meets them.
_SPARSE_BLOCK = 256


@inlined
def subtract_row(A: Any, low: Any, high: Any, vector: Any, residual: Any) -> Any:
    """Return residual − A_i · vector. A short row gets unrolled code, since a loop's set-up would take longer."""
    values, indices = A.values, A.indices
    if high - low > _SHORT_ROW:
        for at in range(low, high):
            residual = residual - values[at] * load(A, vector, indices[at])
        return residual
    for step in range(_SHORT_ROW):
        if U(step) >= high - low:
            break
        residual = residual - values[low + U(step)] * load(A, vector, indices[low + U(step)])
    return residual


@inlined
def _add_entry(A: Any, at: Any, j: Any, factor: Any, vector: Any) -> None:
    store(vector, j, load(A, vector, j) + A.values[at].conjugate() * factor)


@inlined
def add_row(A: Any, low: Any, high: Any, factor: Any, vector: Any) -> None:
    """Add factor · conj(A_i) to the vector.

    Indices are read several at a time, ahead of the stores that they could otherwise have to wait for.
    """
    indices = A.indices
    count = high - low
    for _ in range(count >> U(2)):
        i, j, k, last = indices[low], indices[low + U(1)], indices[low + U(2)], indices[low + U(3)]
        _add_entry(A, low, i, factor, vector)
        _add_entry(A, low + U(1), j, factor, vector)
        _add_entry(A, low + U(2), k, factor, vector)
        _add_entry(A, low + U(3), last, factor, vector)
        low += U(4)
    if count & U(2):
        i, j = indices[low], indices[low + U(1)]
        _add_entry(A, low, i, factor, vector)
        _add_entry(A, low + U(1), j, factor, vector)
        low += U(2)
    if count & U(1):
        _add_entry(A, low, indices[low], factor, vector)


@inlined
def _prefetch_ahead(A: Any, low: Any, high: Any, vector: Any, gradient: Any, width: int) -> None:
    """Prefetch the entries that follow a row, and the matching ones of `vector` and `gradient` if those are long."""
    values, indices, starts = A.values, A.indices, A.starts
    prefetch(values, np.int64(low) + _ENTRIES_AHEAD)
    prefetch(indices, np.int64(low) + _ENTRIES_AHEAD)
    if len(vector) > _CACHED_ENTRIES:
        for at in range(low + U(_COLUMNS_AHEAD), min(high + U(_COLUMNS_AHEAD), U(starts[len(starts) - 1]))):
            prefetch(vector, np.int64(indices[at]) * width)
            prefetch(gradient, np.int64(indices[at]) * width)


@inlined
def _plain_rows(A: Any, b: Any, first: int, last: int, c: int, vector: Any, gradient: Any, moments: Any) -> None:
    """Project one vector onto consecutive rows without weights, and add the result to `gradient`.

    For such rows, the general loop's tests would take as long as the sums.
    """
    starts = A.starts
    squares = 0.0
    fourth_powers = 0.0
    high = U(starts[U(first)])
    for i in range(first, last):
        low, high = high, U(starts[U(i + 1)])
        _prefetch_ahead(A, low, high, vector, gradient, 1)
        residual = subtract_row(A, low, high, vector, vector.dtype.type(0))
        residual = residual + b[U(i), U(c)] if len(b) else residual
        square = real_product(residual, residual)
        squares = squares + square
        fourth_powers = fourth_powers + square * square
        add_row(A, low, high, residual, gradient)
    moments[0, c] += squares
    moments[1, c] += fourth_powers


def project_sparse(
    A: Any, system: int, task: Task, start: int, stop: int, limit: int, x: Any, gradient: Any, moments: Any,
    scratch: Scratch,
) -> None:  # fmt: skip
    """Add the projections onto rows of a `Csr` matrix to the gradient. `project.project` describes the arguments."""
    rows, b, weights, energies, gap = task[:5]
    values, indices, starts = A
    listed = len(rows) > 0
    k = len(x)
    for first in range(start, stop, _SPARSE_BLOCK):
        for c in range(k):
            if not (listed or len(weights) or len(energies)):
                _plain_rows(A, b, first, min(first + _SPARSE_BLOCK, stop), c, x[c], gradient[c], moments)
                continue
            vector = x[c]
            total = gradient[c]
            squares = 0.0
            fourth_powers = 0.0
            for position in range(first, min(first + _SPARSE_BLOCK, stop)):
                i = position
                if listed:
                    far = rows[U(upcoming(i + 2 * _ROWS_AHEAD, stop, gap, limit))]
                    soon = rows[U(upcoming(i + _ROWS_AHEAD, stop, gap, limit))]
                    prefetch(starts, far)
                    prefetch(b, soon * k)
                    prefetch(weights, soon)
                    i = rows[U(i)]
                    ahead = np.int64(starts[U(soon)])
                    prefetch(indices, ahead + 8)
                else:
                    ahead = starts[U(i)] + _ENTRIES_AHEAD
                prefetch(values, ahead)
                prefetch(values, ahead + 8)
                prefetch(indices, ahead)
                low, high = U(starts[U(i)]), U(starts[U(i + 1)])
                product = -subtract_row(A, low, high, vector, x.dtype.type(0))
                weighted, square = weigh(product, i, position, c, task)
                squares += square
                fourth_powers += square * square
                # If only energies are wanted, the empty range adds nothing.
                add_row(A, low, low if wants_energies(task) else high, weighted, total)
            moments[0, c] += squares
            moments[1, c] += fourth_powers


@inlined
def _quad_rows(
    A: Any, task: Task, first: int, last: int, g: int, vector: Any, gradient: Any, moments: Any, bare: bool
) -> None:
    """Project quad g onto consecutive rows, and add the result to `gradient`.

    `bare` is a compile-time constant that means no b and no weights, as in a step of conjugate gradients.
    """
    starts = A.starts
    b = task.b
    weights = task.weights
    k = task.b.shape[1]
    squares, fourth_powers = load(A, moments[0], g), load(A, moments[1], g)
    high = U(starts[U(first)])
    for i in range(first, last):
        low, high = high, U(starts[U(i + 1)])
        _prefetch_ahead(A, low, high, vector, gradient, WIDTH)
        # A load of no numbers gives a quad of zeros.
        given = load_some(vector, 0, 0) if bare or not len(b) else load_some(b, i * k + g * WIDTH, k - g * WIDTH)
        residual = subtract_row(A, low, high, vector, given)
        weighted = residual if bare or not len(weights) else weights[U(i)] * residual
        square = weighted * residual
        squares = squares + square
        fourth_powers = fourth_powers + square * square
        add_row(A, low, high, weighted, gradient)
    store(moments[0], g, squares)
    store(moments[1], g, fourth_powers)


def project_quads(
    A: Any, system: int, task: Task, start: int, stop: int, limit: int, x: Any, gradient: Any, moments: Any,
    scratch: Scratch,
) -> None:  # fmt: skip
    """Add the projections onto rows of a `Quads` matrix to the gradient. Each row of x holds a quad."""
    for first in range(start, stop, _SPARSE_BLOCK):
        last = min(first + _SPARSE_BLOCK, stop)
        for g in range(len(x)):
            if len(task.b) or len(task.weights):
                _quad_rows(A, task, first, last, g, x[g], gradient[g], moments, False)
            else:
                _quad_rows(A, task, first, last, g, x[g], gradient[g], moments, True)
