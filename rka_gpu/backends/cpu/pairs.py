"""The CPU kernel for a sparse Gram matrix. `backends.pairs` describes its table.

A table may instead be a packed upper triangle. Its slots then need no key, and have two numbers.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..pairs import TRIES
from .jit import U, helper, inlined, kernel, next_ticket, reduction, share
from .project import two_sum
from .vector import prefetch

_GOLDEN = 0x9E3779B97F4A7C15
#: Sorted rows are prefetched this many ahead.
_AHEAD = 4


@inlined
def _add(table: Any, n: int, i: int, j: int, spread: int, term: Any) -> bool:
    """The first slot to try lies near those of nearby pairs, so that a banded matrix stays in cache."""
    key = i * n + j + 1
    mask = U(len(table) - 1)
    mixed = U(key) * U(_GOLDEN)
    mixed = (mixed ^ (mixed >> U(32))) * U(_GOLDEN)
    at = U((i + j) * spread) + (mixed >> U(54))
    for _ in range(TRIES):
        slot = table[at & mask]
        if slot[0].real == key or slot[0].real == 0:
            slot[1], lost = two_sum(slot[1], term)
            slot[0], slot[2] = key, slot[2] + lost
            return True
        at += (mixed >> U(24)) | U(1)
    return False


@helper
def _sort_rows(A: Any, low: int, high: int, places: Any, order: Any) -> None:
    """By their second column, or their only one. The first is often an intercept."""
    _, indices, starts = A
    for column in range(len(places)):
        places[column] = 0
    for counting in (True, False):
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
def before_row(i: int, n: int) -> int:
    """Entry (i, j) of a packed upper triangle lies j beyond this."""
    return i * (2 * n - i - 1) >> 1


@inlined
def _add_to_triangle(columns: Any, n: int, run: Any, count: int, table: Any) -> None:
    for left in range(U(len(columns))):
        first = U(before_row(np.int64(columns[left]), n))
        factor = run[left, 0].conjugate()
        for right in range(left, U(len(columns))):
            at = first + U(columns[right])
            term = _dot(run[left], run[right], count) if count > 1 else factor * run[right, 0]
            table[at, 0], lost = two_sum(table[at, 0], term)
            table[at, 1] += lost


@helper
def _add_run(columns: Any, n: int, run: Any, count: int, table: Any) -> bool:
    """`run` has a line for each of those columns, with the entries of `count` rows."""
    if table.shape[1] == 2:
        _add_to_triangle(columns, n, run, count, table)
        return True
    spread = len(table) // (2 * n)
    for left in range(len(columns)):
        for right in range(left, len(columns)):
            term = _dot(run[left], run[right], count) if count > 1 else run[left, 0].conjugate() * run[right, 0]
            if not _add(table, n, np.int64(columns[left]), np.int64(columns[right]), spread, term):
                return False
    return True


@helper
def _add_rows(A: Any, low: int, high: int, order: Any, weights: Any, scale: Any, run: Any, table: Any) -> bool:
    """Rows with the same columns are multiplied out together, and go to the table once."""
    values, indices, starts = A
    held = width = count = 0
    for place in range(high - low):
        row = low + place
        if len(order):
            prefetch(starts, low + order[U(min(place + 2 * _AHEAD, high - low - 1))])
            soon = np.int64(starts[U(low + order[U(min(place + _AHEAD, high - low - 1))])])
            for line in range(0, min(width, 32) + 1, 8):
                prefetch(values, soon + line)
                prefetch(indices, soon + line)
            row = low + order[U(place)]
        start = int(starts[U(row)])
        length = int(starts[U(row + 1)] - starts[U(row)])
        if count == run.shape[1] or length != width or not _same_columns(indices, start, held, length):
            if not _add_run(indices[held : held + width], len(scale), run, count, table):
                return False
            held, width, count = start, length, 0
        root = np.sqrt(weights[U(row)]) if len(weights) else 1.0
        for at in range(length):
            run[U(at), U(count)] = values[U(start + at)] * root * scale[U(indices[U(start + at)])]
        count += 1
    return _add_run(indices[held : held + width], len(scale), run, count, table)


class Room(NamedTuple):
    """Each array has a leading axis of parts."""

    tables: Any  # (capacity, 2 or 3)
    full: Any  # set if the table is too small
    runs: Any  # (the longest row, rows in a run)
    places: Any  # (n,)
    orders: Any  # (rows,); empty if the rows are taken as they come


@kernel
def pairs(worker: int, counters: Any, A: Any, start: int, stop: int, weights: Any, scale: Any, room: Room) -> None:
    """Add those rows to the tables. A ticket is one part."""
    ticket = -1
    parts = len(room.tables)
    while True:
        ticket = next_ticket(counters, ticket, parts)
        if ticket >= parts:
            return
        low, high = share(stop - start, ticket, parts)
        order = room.orders[ticket]
        low, high = start + low, start + high
        if len(order):
            _sort_rows(A, low, high, room.places[ticket], order)
        room.full[ticket] = not _add_rows(A, low, high, order, weights, scale, room.runs[ticket], room.tables[ticket])
