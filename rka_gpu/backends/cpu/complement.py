"""Kernels for what eliminating a block leaves of the Gram matrix. `conjugate.Extension` names the parts."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .groups import row_of
from .jit import U, helper, inlined, kernel, next_ticket, trailing_zeros
from .pairs import before_row
from .project import two_sum
from .storage import Csr, Groups
from .vector import LANES

#: No sum of the scaled products exceeds 1, so they are added as integers in this unit, and the order does not matter.
UNIT = 2.0**-62
#: A row of at least this many entries is multiplied out as a dense one if they fill this share of its span. That is
#: far quicker where the processor can turn a vector of doubles into integers.
_LONG_ROW, _DENSE_SHARE = 12, 0.3 if LANES == 8 else 0.9


class Room(NamedTuple):
    """Zeroed, and left so."""

    sums: Any  # (columns of R, 2): a sum, and what it rounded away
    touched: Any  # a bit for each of those columns
    words: Any  # a bit for each word of those bits


@helper
def _sum_group(A: Groups, group: int, room: Room) -> float:
    """Add the group's row of Uᵀ R to `room`. Returns the squared length of its column of U."""
    square, lost = A.rests[group], 0.0
    for i in range(U(A.firsts[group]), U(A.firsts[group + 1])):
        lead = A.leads[i]
        square, error = two_sum(square, lead * lead)
        lost += error
        for at in range(U(A.starts[i]), U(A.starts[i + U(1)])):
            j = U(A.indices[at])
            room.sums[j, 0], error = two_sum(room.sums[j, 0], lead * A.values[at])
            room.sums[j, 1] += error
            room.touched[j >> U(6)] |= np.int64(1) << np.int64(j & U(63))
            room.words[j >> U(12)] |= np.int64(1) << np.int64(j >> U(6) & U(63))
    return square + lost


@kernel
def extend(A: Groups, numbers: Any, scale: Any, units: Any, room: Room, squares: Any, out: Csr) -> None:
    """Write E, with its rows sorted, and the `squares` of U's columns. See `groups.py` for the `numbers`."""
    to = U(0)
    for row in range(len(numbers)):
        if numbers[row] < 0:
            squares[row] = square = _sum_group(A, ~np.int64(numbers[row]), room)
            factor = -1 / square if square else 0.0
            for span in range(len(room.words)):
                while room.words[span]:
                    word = 64 * span + trailing_zeros(room.words[span])
                    j = U(64 * word + trailing_zeros(room.touched[word]))
                    room.touched[word] &= room.touched[word] - 1
                    room.words[span] &= room.words[span] - (room.touched[word] == 0)
                    out.values[to], out.indices[to] = (room.sums[j, 0] + room.sums[j, 1]) * scale[j] * factor, j
                    room.sums[j, 0] = room.sums[j, 1] = 0
                    to += U(out.values[to] != 0)
        else:
            j = U(numbers[row])
            out.values[to], out.indices[to] = units[j], j
            to += U(1)
        out.starts[row + 1] = to


@inlined
def _add_sparse(indices: Any, start: Any, length: Any, weight: float, row: Any, n: int, table: Any) -> None:
    """The packed upper triangle of the weighted outer product of a row. Its zeros may be out of order."""
    for left in range(length):
        factor, before = row[left] * weight, U(before_row(np.int64(indices[start + left]), n))
        for right in range(left, length):
            table[before + U(indices[start + right])] += np.int64(np.rint(factor * row[right]))


@helper
def _add_dense(first: int, weight: float, row: Any, n: int, table: Any) -> None:
    """The same for a row whose entries are those from column `first` on."""
    for left in range(len(row)):
        factor, sums, rest = row[left] * weight, table[before_row(first + left, n) + first + left :], row[left:]
        for right in range(len(rest) if factor else 0):
            sums[right] += np.int64(np.rint(factor * rest[right]))


@inlined
def _add_rows(A: Groups, first: int, last: int, scale: Any, row: Any, table: Any, width: int) -> None:
    """Those of R. `width` is a constant, and nothing is done unless it is theirs, or 0 for any beyond 3."""
    for i in range(first, last if A.width * (A.width <= 3) == width else first):
        low, high = row_of(A, i, width)
        for at in range(high - low):
            row[at] = A.values[low + at] * scale[U(A.indices[low + at])]
        _add_sparse(A.indices, low, high - low, 1 / UNIT, row, len(scale), table)


@helper
def _add_groups(C: Csr, first: int, last: int, weights: Any, row: Any, n: int, table: Any) -> None:
    """The rows of C, which are sorted."""
    for i in range(first, last):
        start, stop, weight = C.starts[i], C.starts[i + 1], weights[i] / UNIT
        span = C.indices[stop - 1] + 1 - C.indices[start] if stop - start >= _LONG_ROW else 0
        if not 0 < _DENSE_SHARE * span <= stop - start:
            _add_sparse(C.indices, U(start), U(stop - start), weight, C.values[start:stop], n, table)
            continue
        for j in range(span):
            row[j] = 0
        for at in range(U(start), U(stop)):
            row[U(C.indices[at] - C.indices[start])] = C.values[at]
        _add_dense(C.indices[start], weight, row[:span], n, table)


@kernel
def square(
    worker: int, counters: Any, A: Groups, scale: Any, C: Csr, weights: Any, edges: Any, rows: Any, tables: Any
) -> None:
    """Add RᵀR with its columns scaled, and the weighted CᵀC. `edges` divide the rows of each into parts."""
    parts, table, row = edges.shape[1] - 1, tables[worker], rows[worker]
    part = next_ticket(counters, -1, parts)
    while part < parts:
        first, last = edges[0, part], edges[0, part + 1]
        _add_rows(A, first, last, scale, row, table, 0)
        _add_rows(A, first, last, scale, row, table, 1)
        _add_rows(A, first, last, scale, row, table, 2)
        _add_rows(A, first, last, scale, row, table, 3)
        _add_groups(C, edges[1, part], edges[1, part + 1], weights, row, len(scale), table)
        part = next_ticket(counters, part, parts)


@kernel
def unpack(tables: Any, S: Any) -> None:
    """Their sum, into the upper triangle of S."""
    for j in range(len(S)):
        first = tables[0, before_row(j, len(S)) :]
        for part in range(1, len(tables)):
            other = tables[part, before_row(j, len(S)) :]
            for k in range(U(j), U(len(S))):
                first[k] += other[k]
        for k in range(U(j), U(len(S))):
            S[j, k] = UNIT * first[k]
