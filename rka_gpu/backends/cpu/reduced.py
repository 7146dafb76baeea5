"""A real sparse matrix with a block of its columns eliminated. `conjugate.Reduced` says what that means."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from ..base import Host
from ..conjugate import Descent, Extension, Reduced, Trace
from ..linalg import power_of_two, ratio
from . import complement, descend, groups, quads, team
from .blocks import Block
from .buffers import affordable_parts, given, partial_sums, private, threads_for
from .csr import CACHED
from .launch import CALL_WORK, task_of
from .storage import Csr, Groups
from .task import Scratch

#: Rows that miss the block go in groups of this many.
_LOOSE_ROWS = 256
#: Rows are filled up to one length if that leaves at most this many times the entries.
_MOST_PADDED = 1.3
#: Work for a row, and for an entry, in entries of a dense A.
_ROW_WORK, _ENTRY_WORK = 8, 3
#: Nesting is sought in about this many groups, of at least the second number of rows, and in no more than the third.
_SAMPLED_GROUPS, _TELLING_ROWS, _SAMPLED_HEIGHT = 48, 3, 16
#: A thread gets a table of its own for this much work an entry, and about this many parts of the rows.
_WORK_A_SUM, _PARTS = 4, 4


class CpuReduced(Reduced):
    def __init__(self, A: Csr, found: Block, weights: Host | None, scale: Host, damp: float) -> None:
        m, scale, (block, counts) = len(A.starts) - 1, scale[0], found
        self._numbers = numbers = np.zeros(len(scale), np.int32)
        numbers[block] = ~np.arange(len(block))
        self.others = np.flatnonzero(numbers == 0)
        numbers[self.others] = np.arange(len(self.others))
        ends, order, starts = np.cumsum(counts), np.empty(m, np.int64), np.zeros(m + 1, np.uint32)
        firsts = np.concatenate([[0], ends[:-1], np.arange(ends[-1], m, _LOOSE_ROWS), [m]])
        groups.sort_rows(A, numbers, np.concatenate([[0], ends]), order, starts)
        rests = np.zeros(len(firsts) - 1)
        rests[: len(counts)] = (damp * scale[block]) ** 2
        self._n, self.block, self.longest_row = len(scale) - len(counts), block, int(starts.max())
        even = self.longest_row <= groups.WIDEST_EVEN and self.longest_row * m <= _MOST_PADDED * starts.sum()
        self._width = self.longest_row * bool(even and quads.WIDTH * self._n <= CACHED)
        starts = np.arange(m + 1, dtype=np.uint32) * self._width if self._width else np.cumsum(starts, out=starts)
        self.sizes = np.diff(starts.take(firsts[: len(counts) + 1]))
        values = np.zeros(starts[-1], A.values.dtype if weights is None else float)
        self._arrays = values, np.zeros(starts[-1], np.uint32), starts, np.zeros(m), firsts, rests
        self._work, self._largest = _ROW_WORK * m + _ENTRY_WORK * int(starts[-1]), int(np.diff(firsts).max())
        threads, inputs = threads_for(self._work), (given(weights, np.float64, 2)[0], given(scale[block], "d", 1))
        team.run(groups.copy_rows, threads, A, *inputs, numbers, order, 4 * threads, self._storage)

    @property
    def _storage(self) -> Groups:
        """Writable, as compiled, also where a worker was sent the arrays as a read-only map."""
        return Groups._make([*(np.require(array, None, ["C", "A", "W"]) for array in self._arrays), self._width])

    def _couple(self, inward: bool, others: Host, block: Host) -> None:
        A, parts = self._storage, self._parts(block)
        edges = np.searchsorted(A.firsts, np.arange(parts + 1) * A.firsts[block.shape[1] // quads.WIDTH] // parts)
        team.run(groups.couple, parts, A, edges, inward, others, block)

    def _parts(self, block: Host) -> int:
        return affordable_parts(threads_for(self._work), len(self._arrays[0]), quads.WIDTH * len(block) * self._n)

    def inward(self, others: Host) -> Host:
        packed = quads.interleaved(others[0])
        block = np.zeros((len(packed), quads.WIDTH * len(self.block)))
        self._couple(True, packed[None], block)
        return quads.apart(block, others.shape[1])[None]

    def outward(self, block: Host) -> Host:
        packed = quads.interleaved(block[0])
        others = partial_sums(self._parts(packed), np.empty((len(packed), quads.WIDTH * self._n)))
        self._couple(False, others, packed)
        return quads.apart(others.sum(axis=0)[:, : quads.WIDTH * self._n], block.shape[1])[None]

    def descend(self, state: Descent, diagonal: Host, damp: Host, cuts: Host, steps: int) -> tuple[Descent, Trace]:
        def scratch(parts: int) -> Scratch:
            room = private(parts, (1, quads.WIDTH * (self._largest + 2)), "d")
            return Scratch(np.zeros((parts, 0), np.int64), room, room, room)

        matrix = descend.Subject(self._storage, task_of("d"), scratch, self._work, len(self._arrays[0]))
        return descend.run(matrix, state, diagonal, damp, cuts, steps)

    def rest(self, kept: Host | None = None) -> Any:
        from scipy.sparse import csr_array

        values, indices, starts = self._arrays[:3]
        whole = csr_array((values, indices.view(np.int32), starts.view(np.int32)), (len(starts) - 1, self._n))
        return whole if kept is None else whole[:, np.flatnonzero(kept)]

    @cached_property
    def nests(self) -> bool:
        """Such a column is in every row of a group, or in none."""
        values, indices, starts, _, firsts, _ = self._arrays
        heights = np.diff(firsts[: len(self.sizes) + 1])
        tall = np.flatnonzero((heights >= _TELLING_ROWS) & (self.sizes > 0))
        chosen = tall[:: len(tall) // _SAMPLED_GROUPS + 1]
        rows, first = np.minimum(heights[chosen], _SAMPLED_HEIGHT), firsts[chosen]
        low, high = starts[first].astype(np.int64), starts[first + rows].astype(np.int64)
        group = np.arange(len(chosen)).repeat(high - low)
        entries = np.arange(len(group)) + (high - np.cumsum(high - low))[group]
        cells, counts = np.unique((group * self._n + indices[entries])[values[entries] != 0], return_counts=True)
        found = np.unique(cells[counts == rows[cells // self._n]] % self._n)
        return len(found) > self.longest_row + _SAMPLED_GROUPS / 4

    def extension(self, scale: Host) -> Extension:
        from scipy.sparse import csr_array

        n, others, numbers = self._n, scale.take(self.others), np.require(self._numbers, None, ["A", "W"])
        powers, squares = power_of_two(others) / 2 * (others > 0), np.zeros(len(scale))
        size = int(np.minimum(self.sizes, n).sum()) + n + 1
        out = Csr(np.empty(size), np.empty(size, np.int32), np.zeros(len(scale) + 1, np.int32))
        room = complement.Room(np.zeros((n, 2)), *(np.zeros(n // bits + 1, np.int64) for bits in (64, 64 * 64)))
        complement.extend(self._storage, numbers, powers, ratio(powers, others), room, squares, out)
        return Extension(csr_array(out, (len(scale), n)), ratio(1.0, squares), powers)

    def complement(self, extension: Extension) -> Host:
        (E, inside, scale, kept), A, n = extension, self._storage, len(extension.scale)
        if kept is not None:
            rest = self.rest(kept)
            indices, starts = (part.astype(np.uint32) for part in (rest.indices, rest.indptr))
            A = A._replace(values=rest.data, indices=indices, starts=starts, width=0)
        terms = np.cumsum(np.diff(E.indptr) ** 2.0) / 2
        work = 2 * (terms[-1] + len(A.values) * (self.longest_row + 3) / 2)
        threads = max(min(threads_for(work), int(work / _WORK_A_SUM / n**2)), 1)
        parts, calls = _PARTS * threads, int(work / threads / CALL_WORK) + 1
        shares = np.arange(parts * calls + 1) / (parts * calls)
        edges = np.array([shares * len(A.leads), np.searchsorted(terms, shares * terms[-1], "right")], np.int64)
        edges[1, 0], tables = 0, np.zeros((threads, n * (n + 1) // 2 + 16), np.int64)
        C = Csr(given(E.data, "d", 1), given(E.indices, np.int32, 1), given(E.indptr, np.int32, 1))
        inputs = given(scale, "d", 1), C, -ratio(1.0, inside)
        rows = np.empty((threads, n + self.longest_row + 16))
        for first in range(0, parts * calls, parts):
            team.run(complement.square, threads, A, *inputs, edges[:, first : first + parts + 1].copy(), rows, tables)
        complement.unpack(tables, S := np.zeros((n, n)))
        return S
