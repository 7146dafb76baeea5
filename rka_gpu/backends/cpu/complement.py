"""Kernels for what eliminating a block leaves of the Gram matrix. `conjugate.Extension` names the parts."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .jit import U, helper, kernel, next_ticket, trailing_zeros
from .pairs import before_row
from .project import two_sum
from .storage import Csr, Groups

#: No sum of the scaled products exceeds 1, so they are added as integers in this unit, and the order does not matter.
UNIT = 2.0**-62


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
def extend(A: Groups, low: int, scale: Any, units: Any, room: Room, squares: Any, out: Csr) -> None:
    """Write E, with its rows sorted, and the `squares` of U's columns. The block starts at column `low`."""
    to, high = U(0), low + len(squares)
    for row in range(len(out.starts) - 1):
        if low <= row < high:
            squares[row - low] = square = _sum_group(A, row - low, room)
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
            j = U(row if row < low else row - len(squares))
            out.values[to], out.indices[to] = units[j], j
            to += U(1)
        out.starts[row + 1] = to


@helper
def _add_squares(A: Any, first: int, last: int, weights: Any, scale: Any, row: Any, n: int, table: Any) -> None:
    """The packed upper triangle of the weighted outer products of those rows. Zeros may be out of order."""
    for i in range(U(first), U(last)):
        start, weight = U(A.starts[i]), (weights[i] if len(weights) else 1.0) / UNIT
        length = U(A.starts[i + U(1)]) - start
        for at in range(length):
            row[at] = A.values[start + at] * (scale[U(A.indices[start + at])] if len(scale) else 1.0)
        for left in range(length):
            factor, sums = row[left] * weight, table[before_row(np.int64(A.indices[start + left]), n) :]
            for right in range(left, length):
                sums[U(A.indices[start + right])] += np.int64(np.rint(factor * row[right]))


@kernel
def square(
    worker: int, counters: Any, A: Groups, scale: Any, C: Csr, weights: Any, edges: Any, rows: Any, tables: Any
) -> None:
    """Add RᵀR with its columns scaled, and the weighted CᵀC. `edges` divide the rows of each into parts."""
    parts, table, row = edges.shape[1] - 1, tables[worker], rows[worker]
    part = next_ticket(counters, -1, parts)
    while part < parts:
        _add_squares(A, edges[0, part], edges[0, part + 1], weights[:0], scale, row, len(scale), table)
        _add_squares(C, edges[1, part], edges[1, part + 1], weights, scale[:0], row, len(scale), table)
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
