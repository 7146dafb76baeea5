"""Drawing rows. One seed gives the same rows on every back end, in any chunks, over any number of ranks.

A *chunk* is the iterations of one call to the back end. Shapes are for B systems with k right-hand sides each. L is B,
or 1 if the systems share A.
"""

from __future__ import annotations

import enum
from collections.abc import Callable

import numpy as np

from .._inputs.matrix import Matrix
from .._inputs.right_sides import RightSides
from ..backends import philox
from ..backends.base import Array
from ..backends.interface import Backend
from ..backends.linalg import power_of_two
from ..backends.reference import HOST

#: A chunk may draw the rows for this many iterations, or m / 2 rows, even where the back end asks for fewer. The more
#: draws there are for each row, the more often they find their part of the table in cache.
_CACHED_ITERATIONS = 64
#: That allowance ends at this many draws.
_MOST_CACHED_DRAWS = 1 << 22
#: The update of x counts as reading this many entries of A for each of its own.
_READS_OF_X = 4
#: The most iterations in any chunk.
_LONGEST_CHUNK = 1 << 14
#: The bytes in the index of a drawn row.
_INDEX_BYTES = 8
#: The bytes in an entry of a recorded x, which may be complex.
_X_BYTES = 16


class Stream(enum.IntEnum):
    """The independent uses of one seed. Their numbers are part of what a seed means."""

    ROWS = 0
    SPECTRUM = 1
    WATCHED_ROWS = 2
    SAMPLE = 3
    SKETCH = 4
    LEVERAGE = 5
    EPOCHS = 6
    PROBE = 7
    MEASURED_ROWS = 8
    MOMENTUM = 9
    SETTLING = 10


def key(seed: int, stream: Stream) -> int:
    """Return the 64-bit key of one of the random streams of a seed."""
    return int(np.random.SeedSequence(seed, spawn_key=(stream,)).generate_state(1, np.uint64)[0])


def generator(seed: int, stream: Stream) -> np.random.Generator:
    """Return a NumPy generator for one of the random streams of a seed."""
    return np.random.default_rng(key(seed, stream))


def sampled_residual(rhs: RightSides, count: int, seed: int) -> Callable[[Array], Array]:
    """Return a function that estimates the (B, k) residual norms at an x, from a fixed sample of `count` rows.

    Its result stays on the back end, so it does not wait for a device.
    """
    matrix = rhs.matrix
    watched = matrix.subset(key(seed, Stream.WATCHED_ROWS), count)
    rows = matrix.place(watched[None])
    stretch = matrix.m / len(watched)
    return lambda x: np.sqrt(matrix.sweep(x, rhs.b, matrix.weights, rows).squares * stretch)


def filling_q(matrix: Matrix, q: int, most: float) -> int:
    """Return q, or a larger number up to `most` if q rows would leave part of the back end idle."""
    busy_rows = matrix.speeds.busy_entries * matrix.m / max(matrix.entries, 1) / matrix.systems
    return max(q, int(min(busy_rows, most)))


class Distribution:
    """A distribution over the rows: in proportion to (L, m) masses, or uniform if there are none.

    Each system needs some mass above zero. The draws are independent, unless they are `shuffled`, which stratifies
    them: each pass of m draws then has each row as often as is its due, give or take less than two, so the noise in b
    mostly cancels. Uniform shuffled draws have each row exactly once in a pass.
    """

    def __init__(self, matrix: Matrix, masses: Array | None = None, shuffled: bool = False) -> None:
        #: The cumulative sums of the masses, scaled to whole numbers; or None for uniform draws.
        self.table = None
        self.shuffled = shuffled
        if masses is None:
            return
        # Whole numbers with a sum below 2⁵³ add up exactly in any order. So even a parallel scan gives a
        # table that never falls, and never rises at a row without mass.
        to_whole = matrix.backend.put(2.0**52 / power_of_two(matrix.total(masses))[:, None])
        whole = masses * to_whole
        self.table = matrix.xp.cumsum(matrix.xp.rint(whole, out=whole), axis=1, out=whole)
        if matrix.group.distributed:
            # Each rank owns a stretch of the whole table, and searches only that.
            table = np.concatenate([[0.0], matrix.backend.get(self.table)[0]])
            ends = np.concatenate([[0.0], np.cumsum(matrix.group.gather(table[-1:]))])
            self.table = ends[matrix.group.rank] + table
            self._total = ends[-1]

    def draw(self, matrix: Matrix, key: int, systems: int, start: int, count: int) -> Array:
        """Return draws start … start + count − 1 of each system, as (systems, count) row indices.

        Under MPI the indices are local, and a row of another rank has a negative one.
        """
        if not matrix.group.distributed:
            return matrix.backend.draw(key, systems, start, count, matrix.m, self.table, self.shuffled)
        if self.table is None:
            return matrix.place(HOST.draw(key, systems, start, count, matrix.m, None, self.shuffled))
        u = philox.fractions(key, systems, start, count, matrix.m, self.shuffled)
        rows = np.searchsorted(self.table, u * self._total, side="right") - 1
        return np.where(rows < matrix.op.m, rows, -1)


def longest_chunk(matrix: Matrix, shape: tuple[int, ...], q: int) -> int:
    """Return the most iterations that one call to the back end may take, for an x of this (B, k, n) shape."""
    systems, k, n = shape
    limits = Backend if matrix.group.distributed else matrix.backend  # ranks must agree, whatever they run on
    cached_draws = min(max(_CACHED_ITERATIONS * systems * q, matrix.m // 2), _MOST_CACHED_DRAWS)
    rows = max(limits.chunk_rows, cached_draws)
    entries_an_iteration = systems * k * (q * matrix.entries / matrix.m + _READS_OF_X * n)
    longest = min(rows // (systems * q), limits.chunk_entries / entries_an_iteration, _LONGEST_CHUNK)
    if not matrix.group.distributed:  # the draws and the history of a chunk take at most a quarter of the memory
        bytes_an_iteration = systems * (_INDEX_BYTES * q + _X_BYTES * k * n)
        longest = min(longest, matrix.backend.spare_bytes() / 4 / bytes_an_iteration)
    return max(1, int(longest))
