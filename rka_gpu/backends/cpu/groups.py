"""Kernels that find a block of columns no two of which share a row, and copy the other columns in its order.

`storage.Groups` describes the copy, and `project` has its sweep.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .jit import U, helper, kernel, next_ticket, share
from .project import add_row, subtract_row
from .quads import load, load_some, store
from .storage import Csr, Groups
from .vector import prefetch

_ROWS_AHEAD = 8


@kernel
def widest_block(A: Csr, stride: int, beside: Any, counts: Any) -> tuple[int, int]:
    """The longest range of columns in which no two share one of the rows at that stride.

    `beside` is n numbers that start at n. `counts` starts at zero, and gets each column's entries.
    """
    for i in range(0, len(A.starts) - 1, stride):
        following = len(beside)
        for at in range(A.starts[i + 1] - 1, A.starts[i] - 1, -1):
            column = A.indices[U(at)]
            beside[U(column)], following = min(beside[U(column)], following), column
            counts[U(column)] += 1
    low, high, end = 0, 0, len(beside)
    for j in range(len(beside) - 1, -1, -1):
        end = min(end, beside[j])
        if end - j >= high - low:
            low, high = j, end
    return low, high


@kernel
def sort_rows(A: Csr, low: int, high: int, places: Any, order: Any, lengths: Any) -> None:
    """Order the rows by their column in the block, and count their other entries, from lengths[1] on.

    `places` has the first position for each column, and then for the rows that miss the block.
    """
    for i in range(len(order)):
        group = high - low
        for at in range(U(A.starts[i]), U(A.starts[i + 1])):
            j = A.indices[at]
            group = j - low if low <= j < high else group
        place = U(places[U(group)])
        order[place], lengths[place + U(1)] = i, A.starts[i + 1] - A.starts[i] - (group < high - low)
        places[U(group)] += 1


@kernel
def copy_rows(
    worker: int, counters: Any, A: Csr, weights: Any, scale: Any, low: int, order: Any, parts: int, out: Groups
) -> None:
    """`scale` has an entry for each column of the block. The leads start at zero."""
    ticket, last, high = next_ticket(counters, -1, parts), len(order) - 1, low + len(scale)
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
                j, value = A.indices[at], root * A.values[at]
                if low <= j < high:
                    out.leads[row] = value * scale[U(j - low)]
                else:
                    out.values[to], out.indices[to] = value, j if j < low else j - len(scale)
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
