"""Random numbers for the CPU kernels, and the sketch. `..philox` is their reference."""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import philox
from ..base import BANDS
from .jit import U, helper, inlined, kernel, next_ticket, share
from .simd import TILE_ROWS
from .storage import axpys, locate

_M0, _M1 = map(U, philox.MULTIPLIERS)
_W0, _W1 = map(U, philox.KEY_STEPS)
_GOLDEN, _MIX1, _MIX2 = map(U, philox.MIXERS)
_LOW, _HALF = U(philox.LOW), U(32)

#: Runs of rows that the sketch finishes before it reads further, so that their reuse comes from cache.
RUNS = 8


@inlined
def uniform(key: Any, system: Any, draw: Any) -> float:
    c0, c1, c2, c3 = draw & _LOW, draw >> _HALF, system & _LOW, system >> _HALF
    k0, k1 = key & _LOW, key >> _HALF
    for _ in range(10):
        p0, p1 = (c0 & _LOW) * _M0, (c2 & _LOW) * _M1
        c0, c1, c2, c3 = (p1 >> _HALF) ^ c1 ^ k0, p1 & _LOW, (p0 >> _HALF) ^ c3 ^ k1, p0 & _LOW
        k0, k1 = (k0 + _W0) & _LOW, (k1 + _W1) & _LOW
    return np.int64((c0 << _HALF | c1) >> U(11)) * 2.0**-53


@inlined
def _mix(key: Any, counter: int) -> Any:
    z = U(counter) * _GOLDEN + key
    z = (z ^ z >> U(30)) * _MIX1
    z = (z ^ z >> U(27)) * _MIX2
    return z ^ z >> U(31)


@inlined
def _scramble(value: Any, key: Any) -> Any:
    product = ((value ^ key) & _LOW) * _M0
    product = ((product ^ (product ^ key) >> _HALF) & _LOW) * _M1
    return (product ^ product >> _HALF) & _LOW


@inlined
def _feistel(place: Any, own: Any, bits: Any, height: Any) -> Any:
    last_column = (U(1) << bits) - U(1)
    row, column = place >> bits, place & last_column
    for _ in range(philox.ROUNDS):
        row += _scramble(column, own + _GOLDEN) * (height & _LOW) >> _HALF
        row = min(row, row - height)  # which wraps around unless it has reached the height
        own += _GOLDEN + _GOLDEN
        column = column + _scramble(row, own) & last_column
    return row << bits | column


@helper
def shuffle(key: Any, system: int, start: int, m: int, bits: int, places: Any, fractions: Any) -> None:
    """Fill in the `places` of the draws from `start` on, and their `fractions` if there is room for any."""
    done = 0
    height = U((m - 1 >> bits) + 1)
    while done < len(places):
        number, first = divmod(start + done, m)
        found = places[done : done + m - first]
        own = _mix(_mix(key, system), number)
        for t in range(len(found)):
            found[t] = _feistel(U(first + t), own, U(bits), height)
        for t in range(len(found)):
            while found[t] >= m:
                found[t] = _feistel(U(found[t]), own, U(bits), height)
        shares = fractions[done : done + len(found)]
        moved = np.int64(U(number) * _GOLDEN >> U(11)) * 2.0**-53
        for t in range(len(shares)):
            within = uniform(key, U(system), U(found[t])) + moved
            shares[t] = min((found[t] + (within - (within >= 1))) / m, philox.BELOW_ONE)
        done += len(found)


@kernel
def sketch(
    worker: int, counters: Any, A: Any, start: int, stop: int, first_row: int, key: Any, weights: Any,
    out: Any, parts: int, offsets: Any, scalars: Any,
) -> None:  # fmt: skip
    """Add the conjugate sketch of rows start … stop − 1. A ticket owns some slots of each band."""
    slots = out.shape[1] // BANDS
    places = offsets[worker]
    shifts = offsets[worker, 2 * RUNS :]
    signs = scalars[worker]
    last_run = (first_row + stop - 1) // slots
    ticket = -1
    tickets = len(out) * parts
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
