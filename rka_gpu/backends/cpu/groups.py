"""Kernels that copy the columns outside a block in the block's order, and read the copy.

`storage.Groups` describes it. `numbers` has each column's number among those outside, or ~ its number in the block.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .csr import add_row, look_ahead, subtract_row
from .jit import U, helper, inlined, kernel, next_ticket, share
from .quads import WIDTH, load, load_some, store
from .storage import Csr, Groups
from .task import Scratch, Task
from .vector import prefetch

_ROWS_AHEAD = 8
#: `Groups` whose rows all have one length, up to this, get code for that length.
WIDEST_EVEN = 6


@kernel
def sort_rows(A: Csr, numbers: Any, places: Any, order: Any, lengths: Any) -> None:
    """Order the rows by their column in the block, and count their other entries, from lengths[1] on.

    `places` has the first position for each column, and then for the rows that miss the block.
    """
    for i in range(len(order)):
        group = loose = len(places) - 1
        for at in range(U(A.starts[i]), U(A.starts[i + 1])):
            j = numbers[U(A.indices[at])]
            group = ~j if j < 0 else group
        place = U(places[U(group)])
        order[place], lengths[place + U(1)] = i, A.starts[i + 1] - A.starts[i] - (group < loose)
        places[U(group)] += 1


@kernel
def copy_rows(
    worker: int, counters: Any, A: Csr, weights: Any, scale: Any, numbers: Any, order: Any, parts: int, out: Groups
) -> None:
    """`scale` has an entry for each column of the block. The leads start at zero."""
    ticket, last = next_ticket(counters, -1, parts), len(order) - 1
    while ticket < parts:
        first, stop = share(len(order), ticket, parts)
        for row in range(first, stop):
            prefetch(A.starts, order[min(row + 2 * _ROWS_AHEAD, last)])
            soon = A.starts[U(order[min(row + _ROWS_AHEAD, last)])]
            prefetch(A.values, soon)
            prefetch(A.indices, soon)
            i, to = U(order[row]), U(out.starts[row])
            root = np.sqrt(weights[i]) if len(weights) else 1.0
            for at in range(U(A.starts[i]), U(A.starts[i + U(1)])):
                j, value = numbers[U(A.indices[at])], root * A.values[at]
                if j < 0:
                    out.leads[row] = value * scale[U(~j)]
                else:
                    out.values[to], out.indices[to] = value, j
                    to += U(1)
        ticket = next_ticket(counters, ticket, parts)


@helper
def _across(A: Groups, group: int, inward: bool, others: Any, block: Any) -> None:
    total = load_some(block, 0, 0) if inward else load(A, block, group)
    for i in range(A.firsts[group], A.firsts[group + 1]):
        low, high = U(A.starts[U(i)]), U(A.starts[U(i + 1)])
        if inward:
            total = total - A.leads[U(i)] * subtract_row(A, low, high, others, load_some(block, 0, 0))
        else:
            add_row(A, low, high, A.leads[U(i)] * total, others)
    store(block, group, total)


@kernel
def couple(worker: int, counters: Any, A: Groups, edges: Any, inward: bool, others: Any, block: Any) -> None:
    """block = Uᵀ R others[0], if `inward`; else others[part] += Rᵀ U block. `edges` divide the groups into parts."""
    parts = len(edges) - 1
    part = next_ticket(counters, -1, parts)
    while part < parts:
        for g in range(len(block)):
            vector, column = others[part % len(others), g], block[g]
            for group in range(edges[part], edges[part + 1]):
                _across(A, group, inward, vector, column)
        part = next_ticket(counters, part, parts)


@inlined
def row_of(A: Any, i: int, width: int) -> tuple[Any, Any]:
    return (U(i * width), U(i * width) + U(width)) if width else (U(A.starts[U(i)]), U(A.starts[U(i + 1)]))


@inlined
def _group_rows(A: Any, group: int, vector: Any, total: Any, room: Any, width: int) -> Any:
    """Returns the squares of the residuals, once their part along the group's column of U is gone.

    That part is taken out twice. What once leaves would give the gradient a part in the null space.
    """
    first, last, rest = A.firsts[group], A.firsts[group + 1], A.rests[group]
    along = again = squares = zero = load_some(vector, 0, 0)
    for i in range(first, last):
        low, high = row_of(A, i, width)
        if not width:
            look_ahead(A, low, high, vector, total, WIDTH)
        residual = subtract_row(A, low, high, vector, zero)
        store(room, i - first, residual)
        along = along + A.leads[U(i)] * residual
    for i in range(first, last):
        residual = load(A, room, i - first) - A.leads[U(i)] * along
        store(room, i - first, residual)
        again = again + A.leads[U(i)] * residual
    again = again - rest * along
    for i in range(first, last):
        residual = load(A, room, i - first) - A.leads[U(i)] * again
        squares = squares + residual * residual
        low, high = row_of(A, i, width)
        add_row(A, low, high, residual, total)
    return squares + rest * along * along


@inlined
def _groups(A: Any, first: int, last: int, vector: Any, total: Any, room: Any, squares: Any, width: int) -> Any:
    """`width` is a constant."""
    for group in range(first, last if A.width == width else first):
        squares = squares + _group_rows(A, group, vector, total, room, width)
    return squares


def project_groups(
    A: Any, system: int, task: Task, start: int, stop: int, limit: int, x: Any, gradient: Any, sums: Any,
    scratch: Scratch,
) -> None:  # fmt: skip
    """The groups that start in those rows, with no b and no fourth powers."""
    first, last, room = np.searchsorted(A.firsts, start), np.searchsorted(A.firsts, stop), scratch.residuals[0]
    for g in range(len(x)):
        squares = _groups(A, first, last, x[g], gradient[g], room, load(A, sums[0], g), 0)
        squares = _groups(A, first, last, x[g], gradient[g], room, squares, 1)
        squares = _groups(A, first, last, x[g], gradient[g], room, squares, 2)
        squares = _groups(A, first, last, x[g], gradient[g], room, squares, 3)
        squares = _groups(A, first, last, x[g], gradient[g], room, squares, 4)
        squares = _groups(A, first, last, x[g], gradient[g], room, squares, 5)
        squares = _groups(A, first, last, x[g], gradient[g], room, squares, 6)
        store(sums[0], g, squares)
