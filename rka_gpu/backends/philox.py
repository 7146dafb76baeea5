"""The reference for all randomness. It is counter-based, so any thread, chunk or rank can compute any draw.

A `key` is a 64-bit seed. Each *system* of a batch has a stream of draws of its own, and m is the number of its rows.
"""

from __future__ import annotations

import numpy as np

from .base import BANDS, Host

#: The two multipliers of Philox4x32.
MULTIPLIERS = (0xD2511F53, 0xCD9E8D57)
#: What each round of Philox4x32 adds to the two halves of its key.
KEY_STEPS = (0x9E3779B9, 0xBB67AE85)
#: The constants of SplitMix64: its increment, which is 2⁶⁴ over the golden ratio, and its two multipliers.
MIXERS = (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
#: The mask of the low 32 bits.
LOW = 0xFFFFFFFF
#: The double rounds of the Feistel network that shuffles rows. With two, neighbours are measurably correlated.
ROUNDS = 3
#: The largest double below 1.
BELOW_ONE = 1 - 2.0**-53


def philox(counter: list[Host], key: int) -> list[Host]:
    """Return the four words of Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011), each held in a uint64 array."""
    c0, c1, c2, c3 = counter
    k0, k1 = key & LOW, key >> 32
    for _ in range(10):
        p0, p1 = c0 * MULTIPLIERS[0], c2 * MULTIPLIERS[1]
        c0, c1 = (p1 >> 32) ^ c1 ^ k0, p1 & LOW
        c2, c3 = (p0 >> 32) ^ c3 ^ k1, p0 & LOW
        k0, k1 = (k0 + KEY_STEPS[0]) & LOW, (k1 + KEY_STEPS[1]) & LOW
    return [c0, c1, c2, c3]


def uniforms(key: int, draws: Host) -> Host:
    """Return a 53-bit number in [0, 1) for each of (systems, count) draws. Draw t of system s has counter (t, s)."""
    draw = draws.astype(np.uint64)
    system = np.arange(len(draws), dtype=np.uint64)[:, None]
    high, low, _, _ = philox([draw & LOW, draw >> 32, system & LOW, system >> 32], key)
    return ((high << 32 | low) >> 11) * 2.0**-53


def mix(key: int | Host, counter: Host) -> Host:
    """Return output number `counter` of SplitMix64, which is cheap enough to recompute for every entry of a sketch."""
    z = counter.astype(np.uint64) * MIXERS[0] + key
    z = (z ^ (z >> 30)) * MIXERS[1]
    z = (z ^ (z >> 27)) * MIXERS[2]
    return z ^ (z >> 31)


def column_bits(m: int) -> int:
    """Return log₂ of the number of columns that makes the grid of `shuffle` about square."""
    return (m - 1).bit_length() // 2


def _scramble(value: Host, key: Host) -> Host:
    """Hash 32 bits to 32 under a key, by the 32-bit products that vector units have."""
    product = (value ^ (key & LOW)) * MULTIPLIERS[0]
    product = ((product ^ ((product ^ key) >> 32)) & LOW) * MULTIPLIERS[1]
    return (product ^ (product >> 32)) & LOW


def shuffle(key: int, systems: int, start: int, count: int, m: int) -> Host:
    """Return draws start … start + count − 1 of each system, where each pass of m draws permutes range(m) anew.

    The permutation is a Feistel network on a grid of at least m cells. A number that lands beyond m goes through again.
    """
    bits = column_bits(m)
    last_column = (1 << bits) - 1
    height = ((m - 1) >> bits) + 1
    draw = np.arange(start, start + count, dtype=np.uint64)
    keys = mix(mix(key, np.arange(systems))[:, None], draw // m)  # they differ by system and by pass
    place = np.tile(draw % m, (systems, 1))
    pending = np.ones(keys.shape, bool)
    while pending.any():
        round_key = keys[pending]
        row, column = place[pending] >> bits, place[pending] & last_column
        for _ in range(ROUNDS):
            round_key = round_key + MIXERS[0]
            row = (row + (_scramble(column, round_key) * height >> 32)) % height
            round_key = round_key + MIXERS[0]
            column = (column + _scramble(row, round_key)) & last_column
        place[pending] = row << bits | column
        pending = place >= m
    return place.astype(np.int64)


def fractions(key: int, systems: int, start: int, count: int, m: int, shuffled: bool) -> Host:
    """Return draws start … start + count − 1 of each system, as (systems, count) numbers in [0, 1).

    If they are `shuffled`, each pass of m draws has one in each of m equal intervals. Its place within an interval
    starts at random, and moves on by the golden ratio with each pass, which covers the interval evenly.
    """
    draw = np.arange(start, start + count, dtype=np.uint64)
    if not shuffled:
        return uniforms(key, np.broadcast_to(draw, (systems, count)))
    interval = shuffle(key, systems, start, count, m)
    # The second term is the fractional part of the pass's number over the golden ratio, from the top 53 of 64 bits.
    within = uniforms(key, interval) + (draw // m * MIXERS[0] >> 11) * 2.0**-53
    within = within - (within >= 1)  # modulo 1
    return np.minimum((interval + within) / m, BELOW_ONE)


def subset(key: int, m: int, count: int) -> Host:
    """Return one random row number from each of `count` equal stretches of range(m)."""
    numbers = np.arange(count + 1)
    edges = (numbers * (m / count)).astype(np.int64)
    edges[-1] = m
    return edges[:-1] + (mix(key, numbers[1:]) >> 1).view(np.int64) % np.diff(edges)


def placement(key: int, rows: Host, band: int, slots: int) -> tuple[Host, Host]:
    """Return the slot that each listed row of A is added to in one band of the sketch S A, and its sign there.

    The sketch has `BANDS` bands of `slots` rows each, and a *slot* is a row within a band.

    Each run of `slots` consecutive rows is rotated by its own random shift. A slot can thus list its rows, one from
    each run, and sum them in a fixed order with no atomics.
    """
    # Odd counters give the shifts, and even ones the signs.
    run = rows // slots
    shift = ((mix(key, 2 * (run * BANDS + band) + 1) >> 32) * slots >> 32).astype(np.int64)
    negative = (mix(key, 2 * rows) >> band) & 1
    return (rows - shift) % slots, 1.0 - 2.0 * negative
