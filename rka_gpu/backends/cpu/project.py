"""Projecting onto rows, which is the heart of RKA, and the sweep that is made of it.

Each row is read from memory once: a block of rows is multiplied by x, and added to the gradient while it
is still in cache. An empty array stands for an argument that is absent.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .jit import U, helper, inlined, kernel, next_ticket, reduction, share
from .quads import WIDTH, load, load_some, real_product, store
from .simd import TILE_ROWS
from .storage import Rows, axpys, by_storage, dots, locate
from .vector import prefetch

#: How far ahead sparse rows are prefetched: in entries when they are consecutive, in rows when drawn.
_ENTRIES_AHEAD, _ROWS_AHEAD = 256, 8
#: How many more drawn dense rows ahead their pages are looked up.
_PAGES_AHEAD = 12
#: A vector of more entries than stay in cache is prefetched too, for the columns this many entries ahead.
CACHED, _COLUMNS_AHEAD = 1 << 18, 16
#: Sparse rows of up to this many entries get code with no loop.
_SHORT_ROW = 8
#: `Groups` whose rows all have one length, up to this, get code for that length.
WIDEST_EVEN = 6
#: Sparse rows that stay in L1 while one vector after another meets them.
_SPARSE_BLOCK = 256


class Task(NamedTuple):
    """What to project onto. A kernel gets each array with a leading axis of systems; see `of_system`."""

    rows: Any  # (count,): the listed rows
    b: Any  # (m, k)
    weights: Any  # (m,)
    energies: Any  # (count,) or (m,): gets each row's squared residuals, in place of the gradient
    gap: int  # between the last of these listed rows and the next that this thread will get
    #: If `share` is not 0, `energies` is given. Rows beyond the cut are then left out, and the others scaled by it.
    cut: float
    share: float
    #: Dense rows from `origin` on are taken in turn from `TILE_ROWS` stretches of this length, if they are not listed.
    origin: int
    stretch: int


class Scratch(NamedTuple):
    """Room for one block. A kernel gets each array with a leading axis of threads; see `of_worker`."""

    offsets: Any  # where this block's rows (or columns) start, and then the next block's
    scalars: Any  # (k, lines): a number for each of those
    residuals: Any  # (k, rows), for a matrix in column order


class Sums(NamedTuple):
    totals: Any  # (2, B, parts, k, n): the gradient, and what adding it up rounded away
    moments: Any  # (B, parts, 2, k): the residuals' squares and fourth powers
    recent: Any  # (threads, k, padded n): the gradient of the last few rows


@inlined
def of_system(tasks: Task, s: int, origin: int, stretch: int) -> Task:
    rows, b, weights, energies = tasks.rows, tasks.b, tasks.weights, tasks.energies
    return Task(
        rows[s % len(rows)], b[s % len(b)], weights[s % len(weights)], energies[s % len(energies)], 0, 0.0, 0.0,
        origin, stretch,
    )  # fmt: skip


@inlined
def of_worker(scratches: Scratch, worker: int) -> Scratch:
    return Scratch(scratches.offsets[worker], scratches.scalars[worker], scratches.residuals[worker])


@inlined
def _measures(task: Task) -> bool:
    return len(task.energies) > 0 and task.share == 0


@inlined
def _weigh(product: Any, i: int, position: int, c: int, task: Task) -> tuple[Any, float]:
    """From A_i x: the weighted residual, and its weighted square."""
    b, weights, energies = task.b, task.weights, task.energies
    residual = b[U(i), U(c)] - product if len(b) else -product
    weighted = weights[U(i)] * residual if len(weights) else residual
    square = (weighted * residual.conjugate()).real
    if len(energies):
        if task.share:
            weighted = weighted * task.share if energies[U(position)] <= task.cut else 0.0
        else:
            energies[U(position)] = square + energies[U(position)] if c else square
    return weighted, square


@inlined
def _ahead(position: int, stop: int, gap: int, limit: int) -> int:
    return min(position + gap * (position >= stop), limit - 1)


@inlined
def _row_at(task: Task, position: int) -> Any:
    """Several streams from memory keep more loads in flight than one."""
    if len(task.rows):
        return task.rows[U(position)]
    step = U(position - task.origin)
    turn, along = np.int64(step % U(TILE_ROWS)), np.int64(step // U(TILE_ROWS))
    return task.origin + turn * task.stretch + along if along < task.stretch else position


def _project_dense(
    A: Any, system: int, task: Task, start: int, stop: int, limit: int, x: Any, gradient: Any, sums: Any,
    scratch: Scratch,
) -> None:  # fmt: skip
    rows, b, weights, gap = task.rows, task.b, task.weights, task.gap
    offsets, scalars, gradient = scratch.offsets, scratch.scalars, gradient[: len(x)]
    listed, k, block = len(rows) > 0, len(x), scalars.shape[1]
    for first in range(start, stop, block):
        count = min(block, stop - first)
        padded = (count + TILE_ROWS - 1) // TILE_ROWS * TILE_ROWS
        for r in range(padded):
            now = _row_at(task, first + min(r, count - 1))
            soon = _row_at(task, _ahead(first + count + r, stop, gap, limit))
            if listed:  # a row's ends are asked for early, so that its pages are found by the time it is prefetched
                far = locate(A, system, rows[U(_ahead(first + count + r + _PAGES_AHEAD, stop, gap, limit))])
                prefetch(A.first, far)
                prefetch(A.first, far + len(A.first) - 1)
                prefetch(b, soon * k)
                prefetch(weights, soon)
            offsets[r] = locate(A, system, now)
            offsets[U(padded + r)] = locate(A, system, soon)
        dots(A, offsets, padded, x, scalars)
        for c in range(k):
            squares = fourths = 0.0
            for r in range(count):
                i = _row_at(task, first + r)
                scalars[c, r], square = _weigh(scalars[c, r], i, first + r if listed else i, c, task)
                squares += square
                fourths += square * square
            for r in range(count, padded):
                scalars[c, U(r)] = 0
            sums[0, c] += squares
            sums[1, c] += fourths
        if not _measures(task):
            axpys(A, offsets, padded, gradient, scalars)


@inlined
def subtract_row(A: Any, low: Any, high: Any, vector: Any, total: Any) -> Any:
    """total − A_i x for the row with those entries. A loop's set-up would take longer than a short row."""
    values, indices = A.values, A.indices
    if high - low > _SHORT_ROW:
        for at in range(low, high):
            total = total - values[at] * load(A, vector, indices[at])
        return total
    for step in range(_SHORT_ROW):
        if U(step) >= high - low:
            break
        total = total - values[low + U(step)] * load(A, vector, indices[low + U(step)])
    return total


@inlined
def _add_entry(A: Any, at: Any, j: Any, factor: Any, vector: Any) -> None:
    store(vector, j, load(A, vector, j) + A.values[at].conjugate() * factor)


@inlined
def add_row(A: Any, low: Any, high: Any, factor: Any, vector: Any) -> None:
    """Indices are read several at a time, ahead of the stores that they could otherwise have to wait for."""
    indices, count = A.indices, high - low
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
def _look_ahead(A: Any, low: Any, high: Any, vector: Any, total: Any, width: int) -> None:
    values, indices, starts = A.values, A.indices, A.starts
    prefetch(values, np.int64(low) + _ENTRIES_AHEAD)
    prefetch(indices, np.int64(low) + _ENTRIES_AHEAD)
    if len(vector) > CACHED:
        for at in range(low + U(_COLUMNS_AHEAD), min(high + U(_COLUMNS_AHEAD), U(starts[len(starts) - 1]))):
            prefetch(vector, np.int64(indices[at]) * width)
            prefetch(total, np.int64(indices[at]) * width)


@inlined
def _plain_rows(A: Any, b: Any, first: int, last: int, c: int, vector: Any, total: Any, sums: Any) -> None:
    """Consecutive rows without weights, for which the general loop's tests would take as long as the sums."""
    starts, squares, fourths = A.starts, 0.0, 0.0
    high = U(starts[U(first)])
    for i in range(first, last):
        low, high = high, U(starts[U(i + 1)])
        _look_ahead(A, low, high, vector, total, 1)
        residual = subtract_row(A, low, high, vector, vector.dtype.type(0))
        residual = residual + b[U(i), U(c)] if len(b) else residual
        square = real_product(residual, residual)
        squares, fourths = squares + square, fourths + square * square
        add_row(A, low, high, residual, total)
    sums[0, c] += squares
    sums[1, c] += fourths


def _project_sparse(
    A: Any, system: int, task: Task, start: int, stop: int, limit: int, x: Any, gradient: Any, sums: Any,
    scratch: Scratch,
) -> None:  # fmt: skip
    rows, b, weights, energies, gap = task[:5]
    (values, indices, starts), listed, k = A, len(rows) > 0, len(x)
    for first in range(start, stop, _SPARSE_BLOCK):
        for c in range(k):
            if not (listed or len(weights) or len(energies)):
                _plain_rows(A, b, first, min(first + _SPARSE_BLOCK, stop), c, x[c], gradient[c], sums)
                continue
            vector, total, squares, fourths = x[c], gradient[c], 0.0, 0.0
            for position in range(first, min(first + _SPARSE_BLOCK, stop)):
                i = position
                if listed:
                    far, soon = (
                        rows[U(_ahead(i + 2 * _ROWS_AHEAD, stop, gap, limit))],
                        rows[U(_ahead(i + _ROWS_AHEAD, stop, gap, limit))],
                    )
                    prefetch(starts, far)
                    prefetch(b, soon * k)
                    prefetch(weights, soon)
                    i, ahead = rows[U(i)], np.int64(starts[U(soon)])
                    prefetch(indices, ahead + 8)
                else:
                    ahead = starts[U(i)] + _ENTRIES_AHEAD
                prefetch(values, ahead)
                prefetch(values, ahead + 8)
                prefetch(indices, ahead)
                low, high = U(starts[U(i)]), U(starts[U(i + 1)])
                product = -subtract_row(A, low, high, vector, x.dtype.type(0))
                weighted, square = _weigh(product, i, position, c, task)
                squares += square
                fourths += square * square
                add_row(A, low, low if _measures(task) else high, weighted, total)
            sums[0, c] += squares
            sums[1, c] += fourths


@inlined
def _quad_rows(
    A: Any, task: Task, first: int, last: int, g: int, vector: Any, total: Any, sums: Any, bare: bool
) -> None:
    """`bare` is a constant, and stands for no b and no weights, as in a step of conjugate gradients."""
    starts, b, weights, k = A.starts, task.b, task.weights, task.b.shape[1]
    squares, fourths = load(A, sums[0], g), load(A, sums[1], g)
    high = U(starts[U(first)])
    for i in range(first, last):
        low, high = high, U(starts[U(i + 1)])
        _look_ahead(A, low, high, vector, total, WIDTH)
        given = load_some(vector, 0, 0) if bare or not len(b) else load_some(b, i * k + g * WIDTH, k - g * WIDTH)
        residual = subtract_row(A, low, high, vector, given)
        weighted = residual if bare or not len(weights) else weights[U(i)] * residual
        square = weighted * residual
        squares, fourths = squares + square, fourths + square * square
        add_row(A, low, high, weighted, total)
    store(sums[0], g, squares)
    store(sums[1], g, fourths)


def _project_quads(
    A: Any, system: int, task: Task, start: int, stop: int, limit: int, x: Any, gradient: Any, sums: Any,
    scratch: Scratch,
) -> None:  # fmt: skip
    for first in range(start, stop, _SPARSE_BLOCK):
        last = min(first + _SPARSE_BLOCK, stop)
        for g in range(len(x)):
            if len(task.b) or len(task.weights):
                _quad_rows(A, task, first, last, g, x[g], gradient[g], sums, False)
            else:
                _quad_rows(A, task, first, last, g, x[g], gradient[g], sums, True)


@inlined
def _row_of(A: Any, i: int, width: int) -> tuple[Any, Any]:
    return (U(i * width), U(i * width) + U(width)) if width else (U(A.starts[U(i)]), U(A.starts[U(i + 1)]))


@inlined
def _group_rows(A: Any, group: int, vector: Any, total: Any, room: Any, width: int) -> Any:
    """Returns the squares of the residuals, once their part along the group's column of U is gone.

    That part is taken out twice. What once leaves would give the gradient a part in the null space.
    """
    first, last, rest = A.firsts[group], A.firsts[group + 1], A.rests[group]
    along = again = squares = zero = load_some(vector, 0, 0)
    for i in range(first, last):
        low, high = _row_of(A, i, width)
        if not width:
            _look_ahead(A, low, high, vector, total, WIDTH)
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
        low, high = _row_of(A, i, width)
        add_row(A, low, high, residual, total)
    return squares + rest * along * along


@inlined
def _groups(A: Any, first: int, last: int, vector: Any, total: Any, room: Any, squares: Any, width: int) -> Any:
    """`width` is a constant."""
    for group in range(first, last if A.width == width else first):
        squares = squares + _group_rows(A, group, vector, total, room, width)
    return squares


def _project_groups(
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


@reduction
def _weigh_run(residuals: Any, weights: Any) -> tuple[float, float]:
    """Weigh consecutive real residuals in place. Returns the sums of their weighted squares, and of those squared."""
    squares = fourths = 0.0
    for r in range(len(residuals)):
        weighted = residuals[r] * weights[r] if len(weights) else residuals[r]
        square = weighted * residuals[r]
        residuals[r] = weighted
        squares += square
        fourths += square * square
    return squares, fourths


def _project_columns(
    A: Any, system: int, task: Task, start: int, stop: int, limit: int, x: Any, gradient: Any, sums: Any,
    scratch: Scratch,
) -> None:  # fmt: skip
    """The same two loops as for rows, on the transpose of a block: first the sum of columns, then their products."""
    (offsets, scalars, residuals), k = scratch, len(x)
    block, padded, residuals = residuals.shape[1], scalars.shape[1], residuals[:k]
    for first in range(start, stop, block):
        count = min(block, stop - first)
        transposed = Rows(A.first[:count], 0, 0)
        for j in range(padded):
            offsets[j] = system * A.system_stride + min(j, A.n - 1) * A.column_stride + first
            offsets[padded + j] = offsets[j] + min(block, limit - first - count)
        for c in range(k):
            for j in range(padded):
                scalars[c, j] = -x[c, j] if j < A.n else 0.0
            for r in range(count):
                residuals[c, r] = task.b[U(first + r), c] if len(task.b) else 0.0
        axpys(transposed, offsets, padded, residuals, scalars)
        for c in range(k):
            squares, fourths = _weigh_run(residuals[c, :count], task.weights[first : first + count])
            sums[0, c] += squares
            sums[1, c] += fourths
        dots(transposed, offsets, padded, residuals, scalars)
        for c in range(k):
            for j in range(A.n):
                gradient[c, j] += scalars[c, j]


#: gradient += Σ weights_i (b_i − A_i x) A_iᴴ over rows[start:stop], or over start … stop − 1.
#:
#: Rows up to position `limit` are prefetched. `sums` collects the squares and fourth powers of the residual.
project = by_storage(_project_dense, _project_sparse, _project_columns, _project_quads, _project_groups, inline=False)


@inlined
def two_sum(old: Any, term: Any) -> tuple[Any, Any]:
    """The sum, and what it rounded away (Knuth)."""
    new = old + term
    added = new - old
    return new, (old - (new - added)) + (term - added)


@helper
def bank(recent: Any, total: Any, carry: Any) -> None:
    """Move `recent` into `total`, keeping what the addition rounds away in `carry`."""
    for c in range(recent.shape[0]):
        for j in range(total.shape[1]):
            total[c, j], lost = two_sum(total[c, j], recent[c, j])
            carry[c, j] += lost
            recent[c, j] = 0


@kernel
def sweep(
    worker: int, counters: Any, A: Any, tasks: Task, start: int, stop: int, period: int, x: Any, sums: Sums,
    scratches: Scratch,
) -> None:  # fmt: skip
    """One ticket is one part of one system's rows.

    Near the solution the gradient is a small difference of large terms, and its rounding error sets the
    accuracy of x. So only `period` rows are ever summed without compensation. If the totals have no columns,
    each part leaves its plain sum in `recent`.
    """
    parts, scratch, banked = sums.totals.shape[2], of_worker(scratches, worker), sums.totals.shape[4] > 0
    ticket, tickets = -1, len(x) * parts
    while True:
        ticket = next_ticket(counters, ticket, tickets)
        if ticket >= tickets:
            return
        s, part = ticket // parts, ticket % parts
        low, high = share(stop - start, part, parts)
        task = of_system(tasks, s, start + low, (high - low) // TILE_ROWS)
        recent = sums.recent[worker if banked else part]
        for first in range(start + low, start + high, period):
            last = min(first + period, start + high)
            project(A, s, task, first, last, stop, x[s], recent, sums.moments[s, part], scratch)
            bank(recent[: x.shape[1]], sums.totals[0, s, part], sums.totals[1, s, part])
