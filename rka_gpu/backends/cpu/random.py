"""The CPU kernels that use random numbers: the draw and the sketch. `..philox` is their reference."""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import philox
from ..base import BANDS
from .jit import U, inlined, kernel, next_ticket, share
from .simd import TILE_ROWS
from .storage import axpys, locate
from .vector import prefetch

_M0, _M1 = map(U, philox.MULTIPLIERS)
_W0, _W1 = map(U, philox.KEY_STEPS)
_GOLDEN, _MIX1, _MIX2 = map(U, philox.MIXERS)
_LOW, _HALF = U(philox.LOW), U(32)

DRAWS_PER_TICKET = 4096
#: Searches that advance together, so that their cache misses overlap.
SEARCHES = 128
#: A table of more entries than stay in cache is interpolated within this many, to a window of this many.
_CACHED, _INTERPOLATED, _WINDOW = 1 << 16, 512, 8
#: Runs of rows that the sketch finishes before it reads further, so that their reuse comes from cache.
RUNS = 8


@inlined
def _uniform(key: Any, system: Any, draw: Any) -> float:
    c0, c1, c2, c3 = draw & _LOW, draw >> _HALF, system & _LOW, system >> _HALF
    k0, k1 = key & _LOW, key >> _HALF
    for _ in range(10):
        p0, p1 = (c0 & _LOW) * _M0, (c2 & _LOW) * _M1
        c0, c1, c2, c3 = (p1 >> _HALF) ^ c1 ^ k0, p1 & _LOW, (p0 >> _HALF) ^ c3 ^ k1, p0 & _LOW
        k0, k1 = (k0 + _W0) & _LOW, (k1 + _W1) & _LOW
    return np.int64((c0 << _HALF | c1) >> U(11)) * 2.0**-53


@inlined
def _bisect(table: Any, targets: Any, found: Any, length: int, shortest: int) -> int:
    """Narrow down, without branches, stretches of that length from `found`. Returns their new length."""
    while length > shortest:
        half = length // 2
        for t in range(len(found)):
            found[t] += half * (table[U(found[t] + half - 1)] <= targets[t])
        length -= half
    return length


@inlined
def _search(table: Any, targets: Any, found: Any, guesses: Any, missed: Any) -> None:
    """The first entry above each target. The last levels of a bisection miss the cache, so it interpolates for them."""
    for t in range(len(found)):
        found[t] = 0
    length = _bisect(table, targets, found, len(table), _INTERPOLATED if len(table) > _CACHED else 1)
    if length == 1:
        return
    for t in range(len(found)):
        low = table[U(found[t] - 1)] if found[t] else 0.0
        offset = int((targets[t] - low) / (table[U(found[t] + length - 1)] - low) * length) - _WINDOW // 2
        guesses[t] = found[t] + min(max(offset, 1), length - _WINDOW)
        prefetch(table, guesses[t] - 1)
        prefetch(table, guesses[t] + _WINDOW - 1)
    misses = 0
    for t in range(len(found)):
        below = 0
        for j in range(_WINDOW + 1):
            below += table[U(guesses[t] + j - 1)] <= targets[t]
        if 0 < below <= _WINDOW:
            found[t] = guesses[t] + below - 1
        else:
            missed[misses], guesses[misses], targets[misses] = t, found[t], targets[t]
            misses += 1
    _bisect(table, targets, guesses[:misses], length, 1)
    for t in range(misses):
        found[missed[t]] = guesses[t]


@kernel
def draw(
    worker: int, counters: Any, key: Any, start: int, m: int, tables: Any, rows: Any, scratch: Any, places: Any
) -> None:  # fmt: skip
    """Invert the cumulative table. `scratch` is (threads, SEARCHES), and `places` is (threads, 2, SEARCHES)."""
    systems, count = rows.shape
    per_system = (count + DRAWS_PER_TICKET - 1) // DRAWS_PER_TICKET
    targets = scratch[worker]
    ticket, tickets = -1, systems * per_system
    while True:
        ticket = next_ticket(counters, ticket, tickets)
        if ticket >= tickets:
            return
        s, low = ticket // per_system, ticket % per_system * DRAWS_PER_TICKET
        table = tables[s % len(tables)]
        total = table[m - 1] if len(table) else float(m)
        for first in range(low, min(low + DRAWS_PER_TICKET, count), SEARCHES):
            found = rows[s, first : first + SEARCHES]
            for t in range(len(found)):
                targets[t] = _uniform(key, U(s), U(start + first + t)) * total
            if len(table):
                _search(table, targets, found, places[worker, 0], places[worker, 1])
            for t in range(0 if len(table) else len(found)):
                found[t] = int(targets[t])


@inlined
def _mix(key: Any, counter: int) -> Any:
    z = U(counter) * _GOLDEN + key
    z = (z ^ z >> U(30)) * _MIX1
    z = (z ^ z >> U(27)) * _MIX2
    return z ^ z >> U(31)


@kernel
def sketch(
    worker: int, counters: Any, A: Any, start: int, stop: int, first_row: int, key: Any, weights: Any,
    out: Any, parts: int, offsets: Any, scalars: Any,
) -> None:  # fmt: skip
    """Add the conjugate sketch of rows start … stop − 1. A ticket owns some slots of each band."""
    slots = out.shape[1] // BANDS
    places, shifts, signs = offsets[worker], offsets[worker, 2 * RUNS :], scalars[worker]
    last_run = (first_row + stop - 1) // slots
    ticket, tickets = -1, len(out) * parts
    while True:
        ticket = next_ticket(counters, ticket, tickets)
        if ticket >= tickets:
            return
        s = ticket // parts
        low, high = share(slots, ticket % parts, parts)
        weight = weights[s % len(weights)]
        for first_run in range((first_row + start) // slots, last_run + 1, RUNS):
            runs = min(RUNS, (last_run - first_run + TILE_ROWS) // TILE_ROWS * TILE_ROWS)
            for band in range(BANDS):
                for r in range(runs):
                    shifts[r] = (_mix(key, 2 * ((first_run + r) * BANDS + band) + 1) >> _HALF) * U(slots) >> _HALF
                for slot in range(low, high):
                    for r in range(runs):
                        place = slot + shifts[r]
                        row = (first_run + r) * slots + (place - slots if place >= slots else place)
                        i = min(max(row - first_row, start), stop - 1)
                        sign = 1.0 - 2.0 * np.int64((_mix(key, 2 * row) >> U(band)) & U(1))
                        if len(weight):
                            sign *= np.sqrt(weight[i])
                        signs[0, r] = sign if i == row - first_row else 0.0
                        places[r] = locate(A, s, i)
                        places[runs + r] = locate(A, s, i + 1)
                    axpys(A, places, runs, out[s, band * slots + slot : band * slots + slot + 1], signs)
