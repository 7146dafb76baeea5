"""Random numbers for the CPU kernels, and the random sketch of A. `backends/philox.py` is their reference.

The *sketch* is a short matrix whose rows are sums of rows of √weights · A, with random signs. Threads take *tickets*,
which are numbered pieces of the work.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import philox
from ..base import BANDS
from .jit import U, helper, inlined, kernel, next_ticket, share
from .simd import TILE_ROWS
from .storage import axpys, locate

# The constants of `philox` are unsigned here, so that Numba's arithmetic on them stays unsigned.
_M0, _M1 = map(U, philox.MULTIPLIERS)
_W0, _W1 = map(U, philox.KEY_STEPS)
_GOLDEN, _MIX1, _MIX2 = map(U, philox.MIXERS)
#: The mask for the low half of a 64-bit word.
_LOW = U(philox.LOW)
#: The shift that gives the high half of a 64-bit word.
_HALF = U(32)

#: The sketch adds this many runs of rows to all bands before it reads further, so that they stay in cache. `sketch`
#: defines runs and bands.
RUNS = 8


@inlined
def uniform(key: Any, system: Any, draw: Any) -> float:
    """Return the number in [0, 1) for one draw of one system, by Philox4x32-10."""
    c0, c1, c2, c3 = draw & _LOW, draw >> _HALF, system & _LOW, system >> _HALF
    k0, k1 = key & _LOW, key >> _HALF
    for _ in range(10):
        p0, p1 = (c0 & _LOW) * _M0, (c2 & _LOW) * _M1
        c0, c1, c2, c3 = (p1 >> _HALF) ^ c1 ^ k0, p1 & _LOW, (p0 >> _HALF) ^ c3 ^ k1, p0 & _LOW
        k0, k1 = (k0 + _W0) & _LOW, (k1 + _W1) & _LOW
    return np.int64((c0 << _HALF | c1) >> U(11)) * 2.0**-53  # the top 53 bits


@inlined
def _mix(key: Any, counter: int) -> Any:
    """Return output number `counter` of SplitMix64."""
    z = U(counter) * _GOLDEN + key
    z = (z ^ z >> U(30)) * _MIX1
    z = (z ^ z >> U(27)) * _MIX2
    return z ^ z >> U(31)


@inlined
def _scramble(value: Any, key: Any) -> Any:
    """Hash 32 bits to 32 bits. This is the round function of `_feistel`."""
    product = ((value ^ key) & _LOW) * _M0
    product = ((product ^ (product ^ key) >> _HALF) & _LOW) * _M1
    return (product ^ product >> _HALF) & _LOW


@inlined
def _feistel(place: Any, pass_key: Any, bits: Any, height: Any) -> Any:
    """Return the image of `place` under a random permutation of a grid with `height` rows and 2^bits columns."""
    last_column = (U(1) << bits) - U(1)
    row, column = place >> bits, place & last_column
    for _ in range(philox.ROUNDS):
        row += _scramble(column, pass_key + _GOLDEN) * (height & _LOW) >> _HALF
        row = min(row, row - height)  # row mod height: the unsigned difference wraps around if row is smaller
        pass_key += _GOLDEN + _GOLDEN
        column = column + _scramble(row, pass_key) & last_column
    return row << bits | column


@helper
def shuffle(key: Any, system: int, start: int, m: int, bits: int, places: Any, fractions: Any) -> None:
    """Fill `places` with the draws from number `start` on, where each pass of m draws is a permutation of range(m).

    Unless `fractions` is empty, also fill it with a number in [place / m, (place + 1) / m) for each draw. Its position
    in that interval starts at random, and moves on by the golden ratio with each pass. The permutations are those of a
    grid with 2^bits columns.
    """
    done = 0
    height = U((m - 1 >> bits) + 1)
    while done < len(places):
        pass_number, first = divmod(start + done, m)
        found = places[done : done + m - first]
        pass_key = _mix(_mix(key, system), pass_number)
        for t in range(len(found)):
            found[t] = _feistel(U(first + t), pass_key, U(bits), height)
        for t in range(len(found)):
            while found[t] >= m:  # the grid may have more than m cells
                found[t] = _feistel(U(found[t]), pass_key, U(bits), height)
        shares = fractions[done : done + len(found)]
        offset = np.int64(U(pass_number) * _GOLDEN >> U(11)) * 2.0**-53
        for t in range(len(shares)):
            within = uniform(key, U(system), U(found[t])) + offset
            shares[t] = min((found[t] + (within - (within >= 1))) / m, philox.BELOW_ONE)  # `within` modulo 1
        done += len(found)


@kernel
def sketch(
    worker: int, counters: Any, A: Any, start: int, stop: int, first_row: int, key: Any, weights: Any,
    out: Any, parts: int, offsets: Any, scalars: Any,
) -> None:  # fmt: skip
    """Add the conjugated sketch of rows start … stop − 1 to `out`. A ticket owns some slots of each band.

    The rows of the sketch are `BANDS` bands of slots. Each row of A goes to one slot of each band, with a random sign.
    A *run* is as many consecutive rows as a band has slots, and is rotated onto the band by a random shift. `first_row`
    is the number, in the whole matrix, of the first row of this A. `offsets` and `scalars` are each thread's scratch.
    """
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
                for r in range(runs):  # odd counters give the shifts, and even ones the signs
                    random_bits = _mix(key, 2 * ((first_run + r) * BANDS + band) + 1) >> _HALF
                    shifts[r] = random_bits * U(slots) >> _HALF
                for slot in range(low, high):
                    for r in range(runs):
                        place = slot + shifts[r]
                        row = (first_run + r) * slots + (place - slots if place >= slots else place)
                        i = min(max(row - first_row, start), stop - 1)
                        sign = 1.0 - 2.0 * np.int64((_mix(key, 2 * row) >> U(band)) & U(1))
                        if len(weight):
                            sign *= np.sqrt(weight[i])
                        signs[0, r] = sign if i == row - first_row else 0.0  # a row out of range adds nothing
                        places[r] = locate(A, s, i)
                        places[runs + r] = locate(A, s, i + 1)
                    axpys(A, places, runs, out[s, band * slots + slot : band * slots + slot + 1], signs)
