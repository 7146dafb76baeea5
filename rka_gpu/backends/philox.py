"""The reference for all randomness. It is counter-based, so any back end can compute any part of it."""

from __future__ import annotations

import numpy as np

from .base import BANDS, Host

MULTIPLIERS = (0xD2511F53, 0xCD9E8D57)
KEY_STEPS = (0x9E3779B9, 0xBB67AE85)
MIXERS = (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
LOW = 0xFFFFFFFF


def philox(counter: list[Host], key: int) -> list[Host]:
    """Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011), on 32-bit words held in uint64 arrays."""
    c0, c1, c2, c3 = counter
    k0, k1 = key & LOW, key >> 32
    for _ in range(10):
        p0, p1 = c0 * MULTIPLIERS[0], c2 * MULTIPLIERS[1]
        c0, c1, c2, c3 = (p1 >> 32) ^ c1 ^ k0, p1 & LOW, (p0 >> 32) ^ c3 ^ k1, p0 & LOW
        k0, k1 = (k0 + KEY_STEPS[0]) & LOW, (k1 + KEY_STEPS[1]) & LOW
    return [c0, c1, c2, c3]


def uniforms(key: int, systems: int, start: int, count: int) -> Host:
    """(systems, count) numbers in [0, 1) with 53 random bits. Draw t of system s has counter (t, s)."""
    draw = np.arange(start, start + count, dtype=np.uint64)[None, :]
    system = np.arange(systems, dtype=np.uint64)[:, None]
    high, low, _, _ = philox([draw & LOW, draw >> 32, system & LOW, system >> 32], key)
    return ((high << 32 | low) >> 11) * 2.0**-53


def mix(key: int, counter: Host) -> Host:
    """Output number `counter` of SplitMix64: cheap enough to recompute for every entry of a sketch."""
    z = counter.astype(np.uint64) * MIXERS[0] + key
    z = (z ^ z >> 30) * MIXERS[1]
    z = (z ^ z >> 27) * MIXERS[2]
    return z ^ z >> 31


def subset(key: int, m: int, count: int) -> Host:
    """One row from each of `count` equal stretches of m."""
    numbers = np.arange(count + 1)
    edges = (numbers * (m / count)).astype(np.int64)
    edges[-1] = m
    return edges[:-1] + (mix(key, numbers[1:]) >> 1).view(np.int64) % np.diff(edges)


def placement(key: int, rows: Host, band: int, slots: int) -> tuple[Host, Host]:
    """The slot within `band` that each row is added to, and its sign.

    Each run of `slots` consecutive rows is rotated by its own random shift. A slot can thus list its rows,
    one from each run, and sum them in a fixed order with no atomics.
    """
    shift = ((mix(key, 2 * (rows // slots * BANDS + band) + 1) >> 32) * slots >> 32).astype(np.int64)
    negative = (mix(key, 2 * rows) >> band) & 1
    return (rows - shift) % slots, 1.0 - 2.0 * negative
