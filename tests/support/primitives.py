"""Comparing a back end's primitives with the reference, at every launch shape."""

from rka_gpu import backends
from rka_gpu._verify import mismatches


def compare(name, A, systems=1, k=1, q=7, wrap=None):
    wrong = mismatches(backends.select(name), A, systems, k, q, wrap)
    assert not wrong, f"differs from the reference: {wrong}"


#: Changes to the stand-in's card, and matrices, that reach every launch shape: (card, (m, n), systems, k, q).
LAUNCH_SHAPES = {
    "part of a warp per row, one block": ({}, (150, 6), 1, 1, 33),
    "unaligned rows, cooperative grid": ({}, (150, 33), 1, 2, 280),
    "a launch for each stage": ({"cooperative": False}, (70, 40), 1, 1, 280),
    "a warp per row, several groups of vectors": ({}, (20, 200), 1, 6, 33),
    "two warps per row": ({}, (70, 601), 1, 1, 70),
    "a block per row, two vectors": ({}, (12, 1100), 1, 2, 13),
    "a block per row": ({}, (12, 2100), 1, 1, 13),
    "rows beyond shared memory": ({"shared_per_block": 4096}, (9, 700), 1, 1, 9),
    "a block per system": ({}, (40, 10), 5, 1, 7),
    "several blocks per system": ({}, (600, 20), 2, 1, 260),
}
