"""The CPU kernels that describe a matrix: its norms, some of its rows, and the QR factorisation of a narrow one.

Each thread takes *tickets*, which are numbered pieces of the work, until none is left. A *part* is a range of one
system's rows, and L is the number of systems. A row is multiplied by its `root`, √weight, and a column by its `scale`.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .jit import U, inlined, kernel, next_ticket, reduction, share
from .storage import entry, extent, locate
from .vector import prefetch

#: A Householder reflection is skipped for a column whose squared norm is below this, which is close to underflow.
_NEGLIGIBLE_SQUARE = 1e-290


@reduction
def _scan_row(A: Any, offset: int, root: float, scale: Any, squares: Any, magnitudes: Any) -> float:
    """Add a weighted row to the columns' sums of scaled squares and of |re| + |im|. Return its scaled squared norm."""
    start, length = extent(A, offset)
    total = 0.0
    for position in range(length):
        j, value = entry(A, start, position)
        square = _scaled_square(value, root, scale[j])
        total += square
        squares[j] += square
        magnitudes[j] += root * (abs(value.real) + abs(value.imag))
    return total


@inlined
def _scaled_square(value: Any, root: float, scale: float) -> float:
    """Return |value · root · scale|². Within `_scan_row` the product could be reordered, and then overflow."""
    scaled = value * root * scale
    return (scaled * scaled.conjugate()).real


@kernel
def scan(
    worker: int, counters: Any, A: Any, start: int, stop: int, weights: Any, scales: Any, row_squares: Any,
    columns: Any,
) -> None:  # fmt: skip
    """Find the row and column sums of `_scan_row` for rows start … stop − 1. A ticket is one part.

    `columns` is (2, L, parts, n), and gets each part's column sums of squares and of magnitudes.
    """
    parts = columns.shape[2]
    ticket = -1
    tickets = len(row_squares) * parts
    while True:
        ticket = next_ticket(counters, ticket, tickets)
        if ticket >= tickets:
            return
        s, part = ticket // parts, ticket % parts
        weight = weights[s % len(weights)]
        scale = scales[s % len(scales)]
        squares, magnitudes = columns[0, s, part], columns[1, s, part]
        low, high = share(stop - start, part, parts)
        for i in range(start + low, start + high):
            root = np.sqrt(weight[i]) if len(weight) else 1.0
            row_squares[s, i] = _scan_row(A, locate(A, s, i), root, scale, squares, magnitudes)


@reduction
def _four_squares(A: Any, a: int, b: int, c: int, d: int) -> tuple[float, float, float, float]:
    """Return the squared norms of the real dense rows at the offsets a, b, c and d."""
    first = second = third = fourth = 0.0
    for j in range(len(A.first)):
        first += entry(A, a, j)[1] * entry(A, a, j)[1]
        second += entry(A, b, j)[1] * entry(A, b, j)[1]
        third += entry(A, c, j)[1] * entry(A, c, j)[1]
        fourth += entry(A, d, j)[1] * entry(A, d, j)[1]
    return first, second, third, fourth


@kernel
def row_squares(worker: int, counters: Any, A: Any, start: int, stop: int, parts: int, out: Any) -> None:
    """Put the squared norms of the real dense rows start … stop − 1 in `out`.

    A ticket is one part of one system. It reads four stretches side by side, which keeps more loads in flight.
    """
    ticket = -1
    tickets = len(out) * parts
    while True:
        ticket = next_ticket(counters, ticket, tickets)
        if ticket >= tickets:
            return
        s = ticket // parts
        low, high = share(stop - start, ticket % parts, parts)
        quarter = (high - low + 3) // 4
        last = start + high - 1
        for i in range(start + low, start + low + quarter):
            second = min(i + quarter, last)
            third = min(i + 2 * quarter, last)
            fourth = min(i + 3 * quarter, last)
            out[s, i], out[s, second], out[s, third], out[s, fourth] = _four_squares(
                A, locate(A, s, i), locate(A, s, second), locate(A, s, third), locate(A, s, fourth)
            )


@kernel
def squares(worker: int, counters: Any, values: Any, weights: Any, out: Any) -> None:
    """Sum the weighted squares in each column of real (m, k) values. Each part of the rows adds to its row of `out`."""
    ticket = -1
    while True:
        ticket = next_ticket(counters, ticket, len(out))
        if ticket >= len(out):
            return
        total = out[ticket]
        low, high = share(len(values), ticket, len(out))
        for i in range(low, high):
            row = values[i]
            weight = weights[i] if len(weights) else 1.0
            for c in range(len(row)):
                total[c] += row[c] * weight * row[c]


@kernel
def gather_columns(worker: int, counters: Any, A: Any, rows: Any, out: Any) -> None:
    """Copy the listed rows of a matrix in column order into the (L, count, n) array `out`.

    A ticket is eight columns of one system, which make a cache line of doubles in each row of `out`.
    """
    systems, count, n = out.shape
    lines = (n + 7) // 8
    ticket = -1
    tickets = systems * lines
    while True:
        ticket = next_ticket(counters, ticket, tickets)
        if ticket >= tickets:
            return
        s = ticket // lines
        first = ticket % lines * 8
        listed = rows[s % len(rows)]
        for r in range(count):
            start = s * A.system_stride + listed[r]
            soon = s * A.system_stride + listed[min(r + 4, count - 1)]
            for j in range(first, min(first + 8, n)):
                prefetch(A.first, soon + j * A.column_stride)
                out[s, r, j] = A.first[U(start + j * A.column_stride)]


@reduction
def inner(u: Any, v: Any) -> Any:
    """Return uᴴv."""
    total = u.dtype.type(0)
    for i in range(len(u)):
        total += u[i].conjugate() * v[i]
    return total


@reduction
def subtract(v: Any, factor: Any, u: Any) -> None:
    """Subtract factor · u from v."""
    for i in range(len(u)):
        v[i] -= factor * u[i]


@kernel
def triangle(
    worker: int, counters: Any, A: Any, start: int, stop: int, weights: Any, scales: Any, Rs: Any, tiles: Any
) -> None:
    """Update each part's triangular factor in the (L, parts, n, n) `Rs` with dense rows start … stop − 1.

    A *tile* of rows is stacked below R, and Householder reflections reduce it to zero. A ticket is one part.
    """
    parts, n = Rs.shape[1], Rs.shape[2]
    tile = tiles[worker]  # transposed, so that reflections run along contiguous memory
    ticket = -1
    tickets = len(Rs) * parts
    while True:
        ticket = next_ticket(counters, ticket, tickets)
        if ticket >= tickets:
            return
        s, part = ticket // parts, ticket % parts
        R = Rs[s, part]
        weight = weights[s % len(weights)]
        scale = scales[s % len(scales)]
        low, high = share(stop - start, part, parts)
        for first in range(start + low, start + high, tile.shape[1]):
            count = min(tile.shape[1], start + high - first)
            padded = min(tile.shape[1], (count + 15) // 16 * 16)  # no scalar tail in the loops below
            for r in range(count):
                root = np.sqrt(weight[first + r]) if len(weight) else 1.0
                offset = locate(A, s, first + r)
                for j in range(n):
                    tile[j, r] = entry(A, offset, j)[1] * root * scale[j]
            for j in range(n):
                for r in range(count, padded):
                    tile[j, r] = 0
            for j in range(n):
                column = tile[j, :padded]
                top = R[j, j].real
                below = inner(column, column).real
                if below < _NEGLIGIBLE_SQUARE:
                    continue
                length = np.copysign(np.sqrt(top * top + below), top)
                head = top + length  # the reflector is (head, column)
                tau = 1 / (length * head)
                R[j, j] = -length
                for c in range(j + 1, n):
                    other = tile[c, :padded]
                    factor = tau * (head * R[j, c] + inner(column, other))
                    R[j, c] -= factor * head
                    subtract(other, factor, column)
