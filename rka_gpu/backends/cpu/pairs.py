"""The CPU kernel for a sparse Gram matrix, which adds one term for each pair of entries in a row.

The terms go to the hash table of `backends/pairs.py`, whose slots hold a key, a sum and that sum's rounding error. A
table may instead be a packed upper triangle. Its slots then need no key, and hold two numbers. A *run* is some
neighbouring rows with the same columns. Threads take *tickets*, which are numbered pieces of the work.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..pairs import TRIES
from .jit import U, helper, inlined, kernel, next_ticket, reduction, share
from .project import two_sum
from .vector import prefetch

#: The multiplier of the hash: 2⁶⁴ over the golden ratio.
_GOLDEN = 0x9E3779B97F4A7C15
#: Sorted rows are prefetched this many ahead.
_AHEAD = 4


@inlined
def _add_to_hash_table(table: Any, n: int, i: int, j: int, spread: int, term: Any) -> bool:
    """Add a term to entry (i, j) of the hash table. Return False if no slot is found for it.

    The first slot to try is (i + j) · spread, plus ten bits of the hash. It lies near those of nearby pairs, so that a
    banded matrix stays in cache. Later tries go on by an odd stride from the hash.
    """
    key = i * n + j + 1  # 0 marks a free slot
    mask = U(len(table) - 1)
    mixed = U(key) * U(_GOLDEN)
    mixed = (mixed ^ (mixed >> U(32))) * U(_GOLDEN)
    at = U((i + j) * spread) + (mixed >> U(54))
    for _ in range(TRIES):
        slot = table[at & mask]
        if slot[0].real == key or slot[0].real == 0:
            slot[1], lost = two_sum(slot[1], term)
            slot[0] = key
            slot[2] += lost
            return True
        at += (mixed >> U(24)) | U(1)
    return False


@helper
def _sort_rows(A: Any, low: int, high: int, places: Any, order: Any) -> None:
    """Fill `order` with rows low … high − 1, counted from `low`, by a counting sort on each row's second column.

    The first column is often an intercept, so it is the key only for a row that has no other.
    """
    _, indices, starts = A
    for column in range(len(places)):
        places[column] = 0
    for counting in (True, False):  # first count the rows with each key, and then place them
        for row in range(low, high):
            start, end = starts[U(row)], starts[U(row + 1)]
            j = U(indices[U(min(start + 1, end - 1))]) if end > start else U(0)
            if not counting:
                order[U(places[j])] = row - low
            places[j] += 1
        total = 0
        for column in range(len(places) if counting else 0):
            total, places[column] = total + places[column], total


@inlined
def _same_columns(indices: Any, start: int, other: int, length: int) -> bool:
    """Return whether the `length` indices from `start` on equal those from `other` on."""
    differences = 0
    for at in range(length):
        differences |= indices[U(start + at)] ^ indices[U(other + at)]
    return differences == 0


@reduction
def _dot(u: Any, v: Any, count: int) -> Any:
    total = u.dtype.type(0)
    for at in range(count):
        total += u[at].conjugate() * v[at]
    return total


@inlined
def _row_offset(i: int, n: int) -> int:
    """Return the position of entry (i, j) in a packed upper triangle, less j."""
    return i * (2 * n - i - 1) >> 1


@inlined
def _add_to_triangle(columns: Any, n: int, run: Any, count: int, table: Any) -> None:
    """Add the Gram matrix of a run of `count` rows to a packed upper triangle."""
    for left in range(U(len(columns))):
        first = U(_row_offset(np.int64(columns[left]), n))
        factor = run[left, 0].conjugate()
        for right in range(left, U(len(columns))):
            at = first + U(columns[right])
            term = _dot(run[left], run[right], count) if count > 1 else factor * run[right, 0]
            table[at, 0], lost = two_sum(table[at, 0], term)
            table[at, 1] += lost


@helper
def _add_run(columns: Any, n: int, run: Any, count: int, table: Any) -> bool:
    """Add the Gram matrix of a run of `count` rows to the table. Return False if the table is too small.

    run[c, r] is the entry of the run's row r in column columns[c].
    """
    if table.shape[1] == 2:  # slots without keys
        _add_to_triangle(columns, n, run, count, table)
        return True
    spread = len(table) // (2 * n)
    for left in range(len(columns)):
        for right in range(left, len(columns)):
            term = _dot(run[left], run[right], count) if count > 1 else run[left, 0].conjugate() * run[right, 0]
            if not _add_to_hash_table(table, n, np.int64(columns[left]), np.int64(columns[right]), spread, term):
                return False
    return True


@helper
def _add_rows(A: Any, low: int, high: int, order: Any, weights: Any, scale: Any, run: Any, table: Any) -> bool:
    """Add rows low … high − 1 to the table. Return False if the table is too small.

    They are taken in the `order` from `_sort_rows`, unless that is empty, and multiplied by √weights and by the
    columns' `scale`. The rows of a run are multiplied out together, and go to the table once.
    """
    values, indices, starts = A
    run_start = run_width = count = 0
    for place in range(high - low):
        row = low + place
        if len(order):
            prefetch(starts, low + order[U(min(place + 2 * _AHEAD, high - low - 1))])
            soon = np.int64(starts[U(low + order[U(min(place + _AHEAD, high - low - 1))])])
            for line in range(0, min(run_width, 32) + 1, 8):
                prefetch(values, soon + line)
                prefetch(indices, soon + line)
            row = low + order[U(place)]
        start = int(starts[U(row)])
        length = int(starts[U(row + 1)] - starts[U(row)])
        if count == run.shape[1] or length != run_width or not _same_columns(indices, start, run_start, length):
            if not _add_run(indices[run_start : run_start + run_width], len(scale), run, count, table):
                return False
            run_start, run_width, count = start, length, 0
        root = np.sqrt(weights[U(row)]) if len(weights) else 1.0
        for at in range(length):
            run[U(at), U(count)] = values[U(start + at)] * root * scale[U(indices[U(start + at)])]
        count += 1
    return _add_run(indices[run_start : run_start + run_width], len(scale), run, count, table)


class Workspace(NamedTuple):
    """The tables, and the space to fill them. Each array has a leading axis of parts."""

    tables: Any  # (capacity, 2 or 3)
    full: Any  # set if the table is too small
    runs: Any  # (the longest row, rows in a run)
    places: Any  # (n,): the counts of the sort
    orders: Any  # (rows,); empty if the rows are taken as they come


@kernel
def pairs(
    worker: int, counters: Any, A: Any, start: int, stop: int, weights: Any, scale: Any, workspace: Workspace
) -> None:
    """Add rows start … stop − 1 to the tables. A ticket is one part of the rows, which has a table of its own."""
    ticket = -1
    parts = len(workspace.tables)
    while True:
        ticket = next_ticket(counters, ticket, parts)
        if ticket >= parts:
            return
        low, high = share(stop - start, ticket, parts)
        order = workspace.orders[ticket]
        low, high = start + low, start + high
        if len(order):
            _sort_rows(A, low, high, workspace.places[ticket], order)
        added = _add_rows(A, low, high, order, weights, scale, workspace.runs[ticket], workspace.tables[ticket])
        workspace.full[ticket] = not added
