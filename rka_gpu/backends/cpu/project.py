"""The CPU kernels that project onto rows: the sweep and the RKA iteration.

Both read each row from memory once: a block of rows is multiplied by x, and added to the gradient while it
is still in cache. An empty array stands for an argument that is absent.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .jit import FINISHED, TAKEN, U, fetch_add, helper, inlined, kernel, next_ticket, share, wait_for
from .simd import TILE_ROWS, prefetch
from .storage import axpys, by_storage, dots, locate

#: How far ahead sparse rows are prefetched: in entries when they are consecutive, in rows when drawn.
_ENTRIES_AHEAD, _ROWS_AHEAD = 256, 8


@inlined
def _weigh(product: Any, i: int, c: int, b: Any, weights: Any, energies: Any) -> tuple[Any, float]:
    """From A_i x: the weighted residual, and its weighted square."""
    residual = b[U(i), U(c)] - product if len(b) else -product
    weighted = weights[U(i)] * residual if len(weights) else residual
    square = (weighted * residual.conjugate()).real
    if len(energies):
        energies[U(i)] += square
    return weighted, square


def _project_dense(
    A: Any, system: int, rows: Any, start: int, stop: int, limit: int, x: Any, b: Any, weights: Any,
    gradient: Any, sums: Any, energies: Any, offsets: Any, scalars: Any,
) -> None:  # fmt: skip
    listed, k, block = len(rows) > 0, len(x), scalars.shape[1]
    for first in range(start, stop, block):
        count = min(block, stop - first)
        padded = (count + TILE_ROWS - 1) // TILE_ROWS * TILE_ROWS
        for r in range(padded):
            now, soon = first + min(r, count - 1), min(first + count + r, limit - 1)
            if listed:
                now, soon = rows[U(now)], rows[U(soon)]
                prefetch(b, soon * k)
                prefetch(weights, soon)
            offsets[r] = locate(A, system, now)
            offsets[U(padded + r)] = locate(A, system, soon)
        dots(A, offsets, padded, x, scalars)
        for c in range(k):
            squares = fourths = 0.0
            for r in range(count):
                i = rows[U(first + r)] if listed else first + r
                scalars[c, r], square = _weigh(scalars[c, r], i, c, b, weights, energies)
                squares += square
                fourths += square * square
            for r in range(count, padded):
                scalars[c, U(r)] = 0
            sums[0, c] += squares
            sums[1, c] += fourths
        if not len(energies):
            axpys(A, offsets, padded, gradient, scalars)


def _project_sparse(
    A: Any, system: int, rows: Any, start: int, stop: int, limit: int, x: Any, b: Any, weights: Any,
    gradient: Any, sums: Any, energies: Any, offsets: Any, scalars: Any,
) -> None:  # fmt: skip
    (values, indices, starts), listed, k = A, len(rows) > 0, len(x)
    for first in range(start, stop, 256):
        for c in range(k):
            vector, total, squares, fourths = x[c], gradient[c], 0.0, 0.0
            for i in range(first, min(first + 256, stop)):
                if listed:
                    far, soon = (
                        rows[U(min(i + 2 * _ROWS_AHEAD, limit - 1))],
                        rows[U(min(i + _ROWS_AHEAD, limit - 1))],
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
                low, high, product = U(starts[U(i)]), U(starts[U(i + 1)]), x.dtype.type(0)
                for at in range(low, high):
                    product += values[at] * vector[U(indices[at])]
                weighted, square = _weigh(product, i, c, b, weights, energies)
                squares += square
                fourths += square * square
                for at in range(low, low if len(energies) else high):
                    total[U(indices[at])] += weighted * values[at].conjugate()
            sums[0, c] += squares
            sums[1, c] += fourths


#: gradient += Σ weights_i (b_i − A_i x) A_iᴴ over rows[start:stop], or over start … stop − 1.
#:
#: Rows up to position `limit` are prefetched. `sums` collects the squares and fourth powers of the
#: residual. With `energies`, each row's squares go there and the gradient is left alone.
project = by_storage(_project_dense, _project_sparse, inline=False)


@helper
def _bank(recent: Any, total: Any, carry: Any) -> None:
    """Move `recent` into `total`, keeping what the addition rounds away in `carry` (Knuth's two-sum)."""
    for c in range(recent.shape[0]):
        for j in range(total.shape[1]):
            old, term = total[c, j], recent[c, j]
            new = old + term
            added = new - old
            carry[c, j] += (old - (new - added)) + (term - added)
            total[c, j] = new
            recent[c, j] = 0


@kernel
def sweep(
    worker: int, counters: Any, A: Any, rows: Any, start: int, stop: int, period: int, x: Any, b: Any,
    weights: Any, totals: Any, sums: Any, energies: Any, recent: Any, offsets: Any, scalars: Any,
) -> None:  # fmt: skip
    """One ticket is one part of one system's rows, with its own totals (2, B, parts, k, n) and sums.

    Near the solution the gradient is a small difference of large terms, and its rounding error sets the
    accuracy of x. So only `period` rows are ever summed without compensation.
    """
    parts = totals.shape[2]
    ticket, tickets = -1, len(x) * parts
    while True:
        ticket = next_ticket(counters, ticket, tickets)
        if ticket >= tickets:
            return
        s, part = ticket // parts, ticket % parts
        low, high = share(stop - start, part, parts)
        for first in range(start + low, start + high, period):
            project(
                A, s, rows[s % len(rows)], first, min(first + period, start + high), stop, x[s],
                b[s % len(b)], weights[s % len(weights)], recent[worker, : x.shape[1]], sums[s, part],
                energies[s % len(energies)], offsets[worker], scalars[worker],
            )  # fmt: skip
            _bank(recent[worker, : x.shape[1]], totals[0, s, part], totals[1, s, part])


@helper
def _collect(partials: Any, delta: Any, low: int, high: int) -> None:
    """delta = the sum of the partial sums, in a fixed order, which are left zero."""
    for c in range(len(delta)):
        total = delta[c, low:high]
        for part in range(len(partials)):
            terms = partials[part, c, low:high]
            for j in range(len(total)):
                total[j] = terms[j] + total[j] if part else terms[j]
                terms[j] = 0


@helper
def _advance(s: int, iteration: int, low: int, high: int, phase: int, delta: Any, state: Any, step: Any) -> None:
    """Columns low … high − 1 of `Step`, from the summed projections (phase 1) or from −M v (phase 3)."""
    xs, tail_sum, tail_from, history, record_from, record_every = state
    gains, scales, damps, forcing, bounds, preconditioned = step
    gain, damp, scale = gains[s % len(gains)], damps[s % len(damps)], scales[s % len(scales), low:high]
    for c in range(len(delta)):
        x, v = xs[s, c, low:high], delta[c, low:high]
        if phase == 1:
            if len(forcing):
                push = forcing[s, c, low:high]
                for j in range(len(x)):
                    v[j] += push[j]
            if damp:
                for j in range(len(x)):
                    v[j] -= damp * (damp * x[j])
            if preconditioned:
                continue
            for j in range(len(x)):
                x[j] += gain * (scale[j] * (scale[j] * v[j]))
        else:
            for j in range(len(x)):
                x[j] -= gain * v[j]
        if len(bounds):
            lower, upper = bounds[0, s, c, low:high], bounds[1, s, c, low:high]
            for j in range(len(x)):
                x[j] = lower[j] if x[j].real < lower[j] else upper[j] if x[j].real > upper[j] else x[j]
        if iteration >= tail_from:
            tail = tail_sum[s, c, low:high]
            for j in range(len(x)):
                tail[j] += x[j]
        if len(history) and iteration >= record_from and (iteration - record_from) % record_every == 0:
            record = history[(iteration - record_from) // record_every, s, c, low:high]
            for j in range(len(x)):
                record[j] = x[j]


@kernel
def iterate(
    worker: int, counters: Any, A: Any, factor: Any, rank: int, rows: Any, q: int, b: Any, weights: Any,
    state: Any, step: Any, partials: Any, deltas: Any, sums: Any, nothing: Any, offsets: Any, scalars: Any,
) -> None:  # fmt: skip
    """Many iterations, each in phases: project, advance, and with a factor, project on it and advance.

    With one part, a ticket is a whole system. With several, there is one system and a ticket is one part
    of one phase; it starts once the phase before is finished, so threads never leave between iterations.
    """
    x, parts = state[0], partials.shape[1]
    phases = 4 if rank else 2
    stages = rows.shape[1] // q * phases
    ticket, tickets = -1, stages * parts if parts > 1 else len(x)
    while True:
        ticket = fetch_add(counters, TAKEN) if parts > 1 else next_ticket(counters, ticket, tickets)
        if ticket >= tickets:
            return
        if parts > 1:
            s, team, part, first, last = 0, 0, ticket % parts, ticket // parts, ticket // parts + 1
            wait_for(counters, first * parts)
        else:
            s, team, part, first, last = ticket, worker, 0, 0, stages
        drawn, rhs, row_weights = rows[s % len(rows)], b[s % len(b)], weights[s % len(weights)]
        partial, delta = partials[team, part, : x.shape[1]], deltas[team, : x.shape[1]]
        for stage in range(first, last):
            iteration, phase = stage // phases, stage % phases
            if phase == 0:
                low, high = share(q, part, parts)
                project(
                    A, s, drawn, iteration * q + low, iteration * q + high, len(drawn), x[s], rhs, row_weights,
                    partial, sums[worker], nothing, offsets[worker], scalars[worker],
                )  # fmt: skip
            elif phase == 2:
                low, high = share(rank, part, parts)
                project(
                    factor, s, drawn[:0], low, high, rank, delta, rhs[:0], row_weights[:0],
                    partial, sums[worker], nothing, offsets[worker], scalars[worker],
                )  # fmt: skip
            else:
                low, high = share(x.shape[2], part, parts)
                _collect(partials[team], delta, low, high)
                _advance(s, iteration, low, high, phase, delta, state, step)
        fetch_add(counters, FINISHED)
