"""The CPU kernels made of matrix products: the Gram matrix, and the sweep for many right-hand sides.

Both take real dense rows, `DEPTH` at a time, and pack them into cache once. A *sweep* gives the gradient Aᵀ(w r), and
the *moments* Σ w r² and Σ (w r²)² of the residual r. A *panel* is as many columns as fill a vector register, and a
*strip* is `VECTORS` panels. The rows of each system are divided into *parts*, each with sums of its own. Threads take
*tickets*, which are numbered pieces of the work. There are B systems, and L is B or 1.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .jit import U, helper, kernel, next_ticket, share, trailing_zeros
from .panels import HEIGHT, STRIP, VECTORS, add_product, nonzeros, pack_columns, pack_row, weigh, width_of
from .project import Sums, flush_compensated, project, two_sum
from .storage import by_storage, locate
from .task import Scratch, Task, of_system, of_worker
from .vector import LANES

#: Rows that are packed together, and summed in registers. A panel of them fills most of L1.
DEPTH = 128
#: Blocks of `DEPTH` rows whose products are added up without compensation.
PLAIN_BLOCKS = 16


class Packing(NamedTuple):
    """Each thread's room for a packed block."""

    packed: Any  # (threads, entries), in the precision of the products
    roots: Any  # (threads, DEPTH): √weights
    starts: Any  # (threads, padded n): where each column starts
    listed: Any  # (threads, DEPTH or 0, most + 1): the columns of each row's nonzero entries, and their number


class Strips(NamedTuple):
    """Each thread's room for the right-hand sides of a ticket, in strips of `STRIP` that lie one below the other."""

    x: Any  # (threads, strips · padded n, STRIP)
    sums: Any  # (threads, 3, strips · padded n, STRIP): the recent gradient, the total, and its rounding error
    residuals: Any  # (threads, DEPTH, STRIP)
    weights: Any  # (threads, DEPTH)
    places: Any  # (threads, DEPTH): where each row starts in b


def _pack_rows(
    A: Any, s: int, rows: Any, first: int, count: int, scale: Any, packed: Any, roots: Any, starts: Any, strides: Any
) -> None:
    for r in range(count):
        offset = locate(A, s, rows[U(first + r)] if len(rows) else first + r)
        pack_row(A.first, offset, len(A.first), roots[r], scale, packed, r * strides[0], strides[1])


def _pack_columns(
    A: Any, s: int, rows: Any, first: int, count: int, scale: Any, packed: Any, roots: Any, starts: Any, strides: Any
) -> None:
    for j in range(len(starts)):
        starts[j] = s * A.system_stride + min(j, A.n - 1) * A.column_stride + first
    for j in range(0, A.n, LANES):
        pack_columns(A.first, starts, j, count, roots, scale, packed, strides[0], strides[1])


#: Pack rows first … first + count − 1 of system s, or those positions of `rows`. `strides` are a row's and a panel's.
pack = by_storage(_pack_rows, None, _pack_columns, inline=False)


@helper
def _add_gram(packed: Any, count: int, n: int, out: Any) -> None:
    """Add PᵀP to `out`, where P is the packed block of `count` rows.

    `out` holds the upper triangle as strips, one below the other, each as far down as the diagonal. A strip's panels
    stay in L1 while the others stream past.
    """
    width = width_of(packed)
    strip = out.shape[1]
    row = 0
    panels = (n + width - 1) // width
    stride = (DEPTH + 1) * width
    for first in range(0, panels, VECTORS):
        end = min(first + VECTORS, panels)
        for i in range(0, min(end * width, n), HEIGHT):
            begin = max(first, i // width)
            left = (i // width * stride + i % width, 1, width)
            right = (begin * stride, stride, width)
            place = (row + i) * strip + (begin - first) * width
            add_product(end - begin, packed, left, packed, right, count, out, (place, strip))
        row += (first + VECTORS) * width


@helper
def _add_sparse_gram(packed: Any, count: int, n: int, listed: Any, total: Any, carry: Any) -> bool:
    """Add PᵀP to `total` from the nonzero entries of the packed block P alone, which suits dummy variables.

    `carry` collects the rounding errors. Return False, and add nothing, if some row has more nonzero entries than
    `listed` has room for.
    """
    width = width_of(packed)
    strip = VECTORS * width_of(packed)
    most = listed.shape[1] - 1
    stride = (DEPTH + 1) * width
    for rows in (1, count):  # the first row alone is enough to turn a dense block away
        for r in range(rows):
            listed[r, most] = 0
        for panel in range((n + width - 1) // width):
            for r in range(rows):
                bits = nonzeros(packed, panel * stride + r * width)
                while bits:
                    if listed[r, most] == most:
                        return False
                    listed[r, listed[r, most]] = panel * width + trailing_zeros(bits)
                    listed[r, most] += 1
                    bits &= bits - 1
    # Add the product of each pair i ≤ j of a row's listed columns to entry (i, j), in the layout of `_add_gram`.
    for r in range(count):
        for right in range(listed[r, most]):
            j = listed[r, right]
            strip_index = j // strip
            value = np.float64(packed[j // width * stride + r * width + j % width])
            top = strip_index * (strip_index + 1) // 2 * strip
            column = U(j - strip_index * strip)
            for left in range(right + 1):
                i = U(listed[r, left])
                row = U(top) + i
                other = packed[i // U(width) * U(stride) + U(r * width) + i % U(width)]
                term = value * other
                total[row, column], lost = two_sum(total[row, column], term)
                carry[row, column] += lost
    return True


@kernel
def gram(
    worker: int, counters: Any, A: Any, tasks: Task, start: int, stop: int, n: int, scales: Any, grams: Any,
    packing: Packing, period: int, x: Any, sums: Sums, scratches: Scratch,
) -> None:  # fmt: skip
    """Add rows start … stop − 1 of √w A diag(scales) to each part's Gram matrix. A ticket is one part of one system.

    `grams` is (L, parts, 2 or 3, rows, strip), in the layout of `_add_gram`. Its third axis holds the recent sum, the
    total if sums are compensated, and the rounding error. Unless x is empty, this also sweeps at x, `period` rows at a
    time just before they are packed.
    """
    parts = grams.shape[1]
    scratch = of_worker(scratches, worker)
    packed = packing.packed[worker]
    roots = packing.roots[worker]
    starts = packing.starts[worker]
    width = width_of(packed)
    listed = packing.listed[worker]
    ticket = -1
    tickets = len(grams) * parts
    while True:
        ticket = next_ticket(counters, ticket, tickets)
        if ticket >= tickets:
            return
        s, part = ticket // parts, ticket % parts
        task = of_system(tasks, s, 0, 0)
        out = grams[s, part]
        scale = scales[s % len(scales)]
        low, high = share(stop - start, part, parts)
        for first in range(start + low, start + high, DEPTH):
            done = first - start - low
            count = min(DEPTH, start + high - first)
            if len(x) and done % period == 0:
                last = min(first + period, start + high)
                project(A, s, task, first, last, stop, x[s], sums.recent[worker], sums.moments[s, part], scratch)
                flush_compensated(sums.recent[worker, : x.shape[1]], sums.totals[0, s, part], sums.totals[1, s, part])
            for r in range(count if len(task.weights) else 0):
                i = task.rows[first + r] if len(task.rows) else first + r
                roots[r] = np.sqrt(task.weights[i])
            pack(A, s, task.rows, first, count, scale, packed, roots, starts, (width, (DEPTH + 1) * width))
            if not (len(listed) and _add_sparse_gram(packed, count, n, listed, out[0], out[len(out) - 1])):
                _add_gram(packed, count, n, out[0])
            if len(out) > 2 and (done // DEPTH + 1) % PLAIN_BLOCKS == 0:
                flush_compensated(out[0], out[1], out[2])


@kernel
def unfold(worker: int, counters: Any, grams: Any, out: Any) -> None:
    """Fill `out` with the symmetric (L, n, n) matrices from the sums of `gram`. A ticket is one strip of one system.

    `grams` is (L, layers, rows, strip), and the layers to add up are all the sums of all parts.
    """
    n, strip = out.shape[1], grams.shape[3]
    strips = (n + strip - 1) // strip
    ticket = -1
    tickets = len(out) * strips
    while True:
        ticket = next_ticket(counters, ticket, tickets)
        if ticket >= tickets:
            return
        s, strip_index = ticket // strips, ticket % strips
        left = strip_index * strip
        row = strip_index * (strip_index + 1) // 2 * strip
        for i in range(min(left + strip, n)):
            for j in range(max(left, i), min(left + strip, n)):
                total = 0.0
                for layer in range(grams.shape[1]):
                    total += grams[s, layer, row + i, j - left]
                out[s, i, j] = out[s, j, i] = total


@helper
def _sweep_strip(
    packed: Any, pitch: int, count: int, n: int, x: Any, b: Any, column: int, pairs: bool, moments: Any, gradient: Any,
    residuals: Any, weights: Any, places: Any,
) -> None:  # fmt: skip
    """Add one packed block's gradient and moments for the strip of right-hand sides that starts at `column` of b.

    The block's `count` rows are `pitch` apart. One product gives A x, unless x is empty, and the other Aᵀ(w r).
    """
    width = min(STRIP, moments.shape[1] - column)
    vectors = (width + LANES - 1) // LANES
    right = (0, LANES, STRIP)
    for r in range(count):
        for c in range(STRIP):
            residuals[r, c] = 0
    for r in range(0, count if len(x) else 0, HEIGHT):
        add_product(vectors, packed, (r * pitch, pitch, 1), x, right, n, residuals, (r * STRIP, STRIP))
    weigh(b, places, weights, count, column, width, pairs, residuals, moments[0], moments[1])
    for j in range(0, n, HEIGHT):
        add_product(vectors, packed, (j, 1, pitch), residuals, right, count, gradient, (j * STRIP, STRIP))


@kernel
def sweep(
    worker: int, counters: Any, A: Any, tasks: Task, start: int, stop: int, x: Any, pairs: bool, ones: Any,
    gradients: Any, moments: Any, packing: Packing, strips: Strips,
) -> None:  # fmt: skip
    """Add to each part's gradients (B, parts, n, k) and moments (B, parts, 2, k).

    x is (B, n, k), or empty for zero. With `pairs`, each two right-hand sides are one complex one. A ticket is one
    part of the rows, and as many right-hand sides as `strips` has room for. A single row of b serves all rows of A.
    `ones` is the scale for packing, and its length is the stride of a packed row.
    """
    systems, parts, n, k = gradients.shape
    packed = packing.packed[worker]
    roots = packing.roots[worker]
    starts = packing.starts[worker]
    X = strips.x[worker]
    sums = strips.sums[worker]
    weights = strips.weights[worker]
    places = strips.places[worker]
    pitch = len(ones)
    height = (n + HEIGHT - 1) // HEIGHT * HEIGHT
    room = len(X) // height * STRIP  # the right-hand sides of one ticket
    ranges = (k + room - 1) // room
    ticket = -1
    tickets = systems * parts * ranges
    while True:
        ticket = next_ticket(counters, ticket, tickets)
        if ticket >= tickets:
            return
        s = ticket // ranges // parts
        part = ticket // ranges % parts
        left = ticket % ranges * room
        task = of_system(tasks, s, 0, 0)
        low, high = share(stop - start, part, parts)
        columns = min(room, k - left)
        for j in range(n if len(x) else 0):
            for c in range(columns):
                X[c // STRIP * height + j, c % STRIP] = x[s, j, left + c]
        for first in range(start + low, start + high, DEPTH):
            count = min(DEPTH, start + high - first)
            pack(A, s, task.rows, first, count, ones, packed, roots, starts, (pitch, LANES))
            for r in range(count):
                i = task.rows[first + r] if len(task.rows) else first + r
                weights[r] = task.weights[i] if len(task.weights) else 1.0
                places[r] = min(i, len(task.b) - 1) * k
            for c in range(0, columns, STRIP):
                top = c // STRIP * height
                _sweep_strip(
                    packed, pitch, count, n, X[top : top + n * (len(x) > 0)], task.b, left + c, pairs, moments[s, part],
                    sums[0, top:], strips.residuals[worker], weights, places,
                )  # fmt: skip
            if ((first - start - low) // DEPTH + 1) % PLAIN_BLOCKS == 0:
                flush_compensated(sums[0], sums[1], sums[2])
        for j in range(n):
            for c in range(columns):
                row = U(c) // U(STRIP) * U(height) + U(j)
                lane = U(c) % U(STRIP)
                gradients[s, part, j, left + c] += sums[1, row, lane] + (sums[0, row, lane] + sums[2, row, lane])
                sums[0, row, lane] = sums[1, row, lane] = sums[2, row, lane] = 0
