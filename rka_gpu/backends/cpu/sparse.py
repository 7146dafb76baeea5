"""A sparse matrix in host memory: the primitives that only it has, and its sweep on several vectors."""

from __future__ import annotations

from functools import partial, reduce
from operator import iadd
from typing import Any

import numpy as np

from .. import pairs as table
from ..base import Host, Sweep, spans
from ..conjugate import Descent
from ..interface import Backend, Later
from . import descend, pairs, project, quads, team
from .buffers import affordable_parts, given, padded, partial_sums, threads_for
from .launch import CALL_WORK
from .operator import CpuOperator
from .storage import Quads

#: A thread gets a table of its own if it has this many terms to add for each slot. All tables together have no
#: more slots than A has entries, or than the second number.
_TERMS_A_SLOT, _FEW_SLOTS = 2, 1 << 22
#: With columns this short, few terms meet in a slot. SciPy's product is then quicker, and needs no compensation.
_SHORT_COLUMN = 40
#: Rows of this mean length are sorted, so that like ones meet, and up to this many are multiplied out together.
_SORTED_LENGTH, _RUN = 6, 40
#: An entry of a dense copy costs as much as this many pairs.
_PAIRS_AN_ENTRY = 6
#: With one vector, rows that are read in order take this share of the work of drawn ones.
_IN_ORDER = 0.4


class SparseOperator(CpuOperator):
    def __init__(self, backend: Backend, A: Any) -> None:
        super().__init__(backend, A)
        self._terms = self.entries * (self.entries / self.m + 1) / 2
        self.pairs_pay |= self._terms <= _PAIRS_AN_ENTRY * self.m * self.n

    def _packed(self, k: int) -> bool:
        return k > 1 and self.work.kind != "c"

    def sweep(self, x: Host, b: Host | None, weights: Host | None, rows: Host | None = None) -> Sweep:
        launcher = self.launcher
        k = x.shape[1]
        packed = self._packed(x.shape[1])
        if rows is not None:
            return super().sweep(x, b, weights, rows)
        groups = quads.interleaved(x[0]) if packed else np.require(x[0], None, ["C", "W"])
        threads, _, calls = launcher.split(1, self.m, launcher.row_work * (len(groups) if packed else k * _IN_ORDER))
        parts = affordable_parts(threads, self.entries, k * self.n)
        banked = self.m > parts * launcher.period  # else no sum is long enough to need compensation
        totals = np.zeros((2, 1, parts, len(groups), groups.shape[1] * banked), self.work)
        sums = project.Sums(totals, np.zeros((1, parts, 2, padded(k) + 8)), partial_sums(parts, groups))
        storage = Quads(*self.storage) if packed else self.storage
        task = launcher.task(None, b, weights)
        arguments = launcher.period, groups[None], sums, launcher.scratch(parts, 1)
        for call in calls:
            team.run(project.sweep, parts, storage, task, call.start, call.stop, *arguments)
        gradient = totals.sum(axis=(0, 1, 2)) if banked else reduce(iadd, sums.recent)[:, : groups.shape[1]]
        squares, fourths = sums.moments.sum(axis=1).swapaxes(0, 1)[:, :, :k]
        return Sweep(np.ascontiguousarray(quads.apart(gradient, k) if packed else gradient)[None], squares, fourths)

    def descend(
        self, state: Descent, weights: Host | None, diagonal: Host, damp: Host, cuts: Host, steps: int
    ) -> tuple[Descent, Later]:
        launcher = self.launcher
        storage = Quads(*self.storage) if self._packed(cuts.shape[1]) else self.storage
        task = launcher.task(None, None, weights)
        scratch = partial(launcher.scratch, k=1)
        matrix = descend.Subject(storage, task, scratch, self.m * launcher.row_work, self.entries)
        state, trace = descend.run(matrix, state, diagonal, damp, cuts, steps)
        return state, lambda: list(trace)

    def _squared(self, weights: Host | None, scale: Host) -> Any:
        indices = self.A.indices[: self.entries]
        starts = self.A.indptr
        values = self.A.data[: self.entries].astype(self.work, copy=False)
        if weights is not None:
            values = values * np.repeat(np.sqrt(weights[0]), np.diff(starts))
        rows = type(self.A)((values * scale[0].take(indices), indices, starts), self.A.shape)
        return rows.conj(copy=False).T.tocsr() @ rows

    def _tables(self, weights: Host | None, scale: Host, capacity: int, numbers: int) -> Host | None:
        """A table for each thread, with that many numbers in a slot. None if they are too small."""
        inputs = (given(weights, np.float64, 2)[0], given(scale[0], np.float64, 1))
        terms = self._terms
        longest = int(np.diff(self.A.indptr).max())
        ordered = self.entries >= _SORTED_LENGTH * self.m
        slots = min(terms / _TERMS_A_SLOT, max(self.entries, _FEW_SLOTS))
        parts = max(1, min(threads_for(4 * terms), int(slots / capacity)))
        rows = max(min(int(self.m * CALL_WORK / (4 * terms + 1)), -(-self.m // parts)), 1)
        tables = np.zeros((parts, capacity, numbers), self.work)
        full = np.zeros(parts, bool)
        places, orders = (np.empty((parts, size * ordered), np.int32) for size in (self.n, rows))
        room = pairs.Room(tables, full, np.empty((parts, longest + 1, _RUN), self.work), places, orders)
        for call in spans(self.m, parts * rows):
            team.run(pairs.pairs, parts, self.storage, call.start, call.stop, *inputs, room)
            if full.any():
                return None
        return tables

    def _paired_gram(self, weights: Host | None, scale: Host) -> Host | None:
        slots = self.n * (self.n + 1) // 2
        lengths = np.diff(self.A.indptr).astype(float)
        if slots > (lengths * (lengths + 1)).sum() / 2 or (tables := self._tables(weights, scale, slots, 2)) is None:
            return super()._paired_gram(weights, scale)
        G = np.empty((self.n, self.n), self.work)
        upper = np.tri(self.n, dtype=bool).T
        sums = tables.sum(axis=0)
        G[upper] = entries = sums[:, 0] + sums[:, 1]
        G.T[upper] = entries.conj()
        return G

    def sparse_gram(self, weights: Host | None, scale: Host, most: float) -> Any:
        few = self._terms <= min(_SHORT_COLUMN * self.n, most / 2)
        if few and np.bincount(self.A.indices[: self.entries], minlength=1).max() <= _SHORT_COLUMN:
            return self._squared(weights, scale)

        def fill(capacity: int) -> Host | None:
            if (tables := self._tables(weights, scale, capacity, 3)) is None:
                return None
            used = tables[:, :, 0] != 0
            if 2 * used.sum(axis=1).max() - self.n > most:  # as good as full
                return None
            return tables.reshape(-1, 3).take(np.flatnonzero(used), axis=0)

        return table.summed(self.n, self.m, self.entries, most, fill)
