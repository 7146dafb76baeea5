"""Projecting onto rows, which is the heart of RKA, and the *sweep*, which does so for all rows to get the gradient.

The gradient is Aᴴ(w r), for weights w and the residual r = b − Ax. The *moments* are Σ w|r|² and Σ (w|r|²)². There are
B systems, with k right-hand sides each.

Each row is read from memory once: a block of rows is multiplied by x, and added to the gradient while it is still in
cache. An empty array stands for an argument that is absent. Threads take *tickets*, which are numbered pieces of the
work.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from .csr import project_quads, project_sparse
from .jit import U, helper, inlined, kernel, next_ticket, reduction, share
from .simd import TILE_ROWS
from .storage import Rows, axpys, by_storage, dots, locate
from .task import Scratch, Task, of_system, of_worker, row_at, upcoming, wants_energies, weigh
from .vector import prefetch

#: The ends of a listed row are touched this many rows before its prefetch, so that its pages are looked up in time.
_PAGES_AHEAD = 12


class Sums(NamedTuple):
    """What a sweep adds up. The rows of each system are divided into parts, each with sums of its own."""

    totals: Any  # (2, B, parts, k, n): the gradient, and what adding it up rounded away
    moments: Any  # (B, parts, 2, k)
    recent: Any  # (threads, k, padded n): the gradient of the last few rows


def _project_dense(
    A: Any, system: int, task: Task, start: int, stop: int, limit: int, x: Any, gradient: Any, moments: Any,
    scratch: Scratch,
) -> None:  # fmt: skip
    """Project onto dense rows, a block at a time: multiply by x, weigh the residuals, and add to the gradient."""
    rows, b, weights, gap = task.rows, task.b, task.weights, task.gap
    offsets = scratch.offsets
    scalars = scratch.scalars
    gradient = gradient[: len(x)]
    listed = len(rows) > 0
    k = len(x)
    block = scalars.shape[1]
    for first in range(start, stop, block):
        count = min(block, stop - first)
        padded = (count + TILE_ROWS - 1) // TILE_ROWS * TILE_ROWS
        for r in range(padded):  # the last row is repeated to fill a tile, and its copies get scalars of 0
            now = row_at(task, first + min(r, count - 1))
            soon = row_at(task, upcoming(first + count + r, stop, gap, limit))
            if listed:
                far_row = rows[U(upcoming(first + count + r + _PAGES_AHEAD, stop, gap, limit))]
                far = locate(A, system, far_row)
                prefetch(A.first, far)
                prefetch(A.first, far + len(A.first) - 1)
                prefetch(b, soon * k)
                prefetch(weights, soon)
            offsets[r] = locate(A, system, now)
            offsets[U(padded + r)] = locate(A, system, soon)
        dots(A, offsets, padded, x, scalars)
        for c in range(k):
            squares = fourth_powers = 0.0
            for r in range(count):
                i = row_at(task, first + r)
                scalars[c, r], square = weigh(scalars[c, r], i, first + r if listed else i, c, task)
                squares += square
                fourth_powers += square * square
            for r in range(count, padded):
                scalars[c, U(r)] = 0
            moments[0, c] += squares
            moments[1, c] += fourth_powers
        if not wants_energies(task):
            axpys(A, offsets, padded, gradient, scalars)


@reduction
def _weigh_run(residuals: Any, weights: Any) -> tuple[float, float]:
    """Weigh consecutive real residuals r in place, and return Σ w r² and Σ (w r²)²."""
    squares = fourth_powers = 0.0
    for r in range(len(residuals)):
        weighted = residuals[r] * weights[r] if len(weights) else residuals[r]
        square = weighted * residuals[r]
        residuals[r] = weighted
        squares += square
        fourth_powers += square * square
    return squares, fourth_powers


def _project_columns(
    A: Any, system: int, task: Task, start: int, stop: int, limit: int, x: Any, gradient: Any, moments: Any,
    scratch: Scratch,
) -> None:  # fmt: skip
    """Project onto consecutive rows of a matrix in column order, by the loops for rows on each block's transpose.

    The residual is then a sum of columns, and the gradient holds the columns' products with it.
    """
    offsets, scalars, residuals = scratch
    k = len(x)
    block = residuals.shape[1]
    padded = scalars.shape[1]
    residuals = residuals[:k]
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
            squares, fourth_powers = _weigh_run(residuals[c, :count], task.weights[first : first + count])
            moments[0, c] += squares
            moments[1, c] += fourth_powers
        dots(transposed, offsets, padded, residuals, scalars)
        for c in range(k):
            for j in range(A.n):
                gradient[c, j] += scalars[c, j]


#: project(A, system, task, start, stop, limit, x, gradient, moments, scratch) does
#: gradient += Σ weights_i (b_i − A_i x) A_iᴴ over task.rows[start:stop], or over start … stop − 1.
#:
#: It also adds to the (2, k) `moments`. Rows up to position `limit` are prefetched.
project = by_storage(_project_dense, project_sparse, _project_columns, project_quads, inline=False)


@inlined
def two_sum(old: Any, term: Any) -> tuple[Any, Any]:
    """Return the rounded sum and its exact rounding error (Knuth's TwoSum)."""
    new = old + term
    added = new - old
    return new, (old - (new - added)) + (term - added)


@helper
def flush_compensated(recent: Any, total: Any, carry: Any) -> None:
    """Add `recent` to `total` and zero it. `carry` collects what the additions round away."""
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
    """Add rows start … stop − 1 to the sums of a sweep at x. A ticket is one part of one system's rows.

    Near the solution the gradient is a small difference of large terms, and its rounding error sets the accuracy of x.
    So only `period` rows are ever summed without compensation. If the totals have no columns, each part leaves its
    plain sum in `recent`.
    """
    parts = sums.totals.shape[2]
    scratch = of_worker(scratches, worker)
    compensated = sums.totals.shape[4] > 0
    ticket = -1
    tickets = len(x) * parts
    while True:
        ticket = next_ticket(counters, ticket, tickets)
        if ticket >= tickets:
            return
        s, part = ticket // parts, ticket % parts
        low, high = share(stop - start, part, parts)
        task = of_system(tasks, s, start + low, (high - low) // TILE_ROWS)
        recent = sums.recent[worker if compensated else part]
        for first in range(start + low, start + high, period):
            last = min(first + period, start + high)
            project(A, s, task, first, last, stop, x[s], recent, sums.moments[s, part], scratch)
            flush_compensated(recent[: x.shape[1]], sums.totals[0, s, part], sums.totals[1, s, part])
