"""A sparse matrix in host memory: the primitives that only it has, and its sweep on several vectors."""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import pairs as table
from ..base import Host, Sweep, spans
from ..conjugate import Descent, Sum, Trace
from . import descend, pairs, project, quads, team
from .buffers import given, padded, private, threads_for
from .launch import CALL_WORK
from .operator import CpuOperator
from .storage import Quads

#: Work, in entries of A, that repays threads meeting three times in a step.
_STEP_WORK = 40_000
#: A thread gets a table of its own if it has this many terms to add for each slot.
_TERMS_A_SLOT = 2
#: With columns this short, few terms meet in a slot. SciPy's product is then quicker, and needs no compensation.
_SHORT_COLUMN = 40
#: Rows of this mean length are sorted, so that like ones meet, and up to this many are multiplied out together.
_SORTED_LENGTH, _RUN = 6, 40


class SparseOperator(CpuOperator):
    def _packed(self, k: int) -> bool:
        return k > 1 and self.work.kind != "c"

    def _parts(self, threads: int, k: int) -> int:
        """Each part has its own sums, and together those stay near the size of A."""
        return min(threads, max(2, self.entries // (2 * k * self.n)))

    def sweep(self, x: Host, b: Host | None, weights: Host | None, rows: Host | None = None) -> Sweep:
        launcher, k, packed = self.launcher, x.shape[1], self._packed(x.shape[1])
        if rows is not None:
            return super().sweep(x, b, weights, rows)
        groups = quads.interleaved(x[0]) if packed else np.require(x[0], None, ["C", "W"])
        threads, _, calls = launcher.split(1, self.m, launcher.row_work * len(groups))
        parts = self._parts(threads, k)
        banked = self.m > parts * launcher.period  # else no sum is long enough to need compensation
        totals = np.zeros((2, 1, parts, len(groups), groups.shape[1] * banked), self.work)
        sums = project.Sums(totals, np.zeros((1, parts, 2, padded(k) + 8)), private(parts, groups.shape, self.work))
        storage, task = Quads(*self.storage) if packed else self.storage, launcher.task(None, b, weights)
        arguments = launcher.period, groups[None], sums, launcher.scratch(parts, 1)
        for call in calls:
            team.run(project.sweep, parts, storage, task, call.start, call.stop, *arguments)
        gradient = totals.sum(axis=(0, 1, 2)) if banked else sums.recent.sum(axis=0)
        squares, fourths = sums.moments.sum(axis=1).swapaxes(0, 1)[:, :, :k]
        return Sweep(np.ascontiguousarray(quads.apart(gradient, k) if packed else gradient)[None], squares, fourths)

    def descend(
        self, state: Descent, weights: Host | None, diagonal: Host, damp: Host, cuts: Host, steps: int
    ) -> tuple[Descent, Trace]:
        launcher, k = self.launcher, cuts.shape[1]
        packed, work = self._packed(k), self.m * launcher.row_work * (1 + k // 4)
        parts = self._parts(max(1, min(threads_for(steps * work), int(work / _STEP_WORK))), k)
        arrays = [quads.interleaved(v[0]) if packed else np.array(v[0], order="C") for v in state[:4]]
        width = padded(k, quads.WIDTH if packed else 1)
        sums, (ridges, shares) = np.zeros((steps + 2, parts, len(Sum), padded(k))), np.zeros((2, width))
        sums[0, 0, Sum.CURVATURE, :k], ridges[:k], shares[:k] = state.curvature[0], damp[0] ** 2, cuts[0]
        storage = Quads(*self.storage) if packed else self.storage
        team.run(
            descend.descend, parts, storage, launcher.task(None, None, weights),
            descend.Vectors._make([*arrays, private(parts, arrays[0].shape, self.work)]),
            descend.Figures(given(diagonal[0, 0], "d", 1), ridges, shares, sums, np.zeros((parts, 4, padded(k) + 8))),
            launcher.scratch(parts, 1),
        )  # fmt: skip
        totals = sums.sum(axis=1)[:, :, :k]
        trace, vectors = Trace.of(totals), [(quads.apart(v, k) if packed else v)[None] for v in arrays]
        vectors[:2] = map(np.ascontiguousarray, vectors[:2])  # NumPy is slow on the others, but seldom sees them
        return Descent._make([*vectors, totals[len(trace.slope), Sum.CURVATURE][None]]), trace

    def _pairs_pay(self) -> bool:
        """Here a pair costs no more than an entry of a dense copy."""
        length = self.entries / self.m
        return length * (length + 1) / 2 <= self.n or super()._pairs_pay()

    def _squared(self, weights: Host | None, scale: Host) -> Any:
        indices, starts = self.A.indices[: self.entries], self.A.indptr
        values = self.A.data[: self.entries].astype(self.work, copy=False)
        if weights is not None:
            values = values * np.repeat(np.sqrt(weights[0]), np.diff(starts))
        rows = type(self.A)((values * scale[0].take(indices), indices, starts), self.A.shape)
        return rows.conj(copy=False).T.tocsr() @ rows

    def sparse_gram(self, weights: Host | None, scale: Host, most: float) -> Any:
        terms = self.entries * (self.entries / self.m + 1) / 2
        few = terms <= min(_SHORT_COLUMN * self.n, most / 2)
        if few and np.bincount(self.A.indices[: self.entries], minlength=1).max() <= _SHORT_COLUMN:
            return self._squared(weights, scale)
        inputs = given(weights, np.float64, 2)[0], given(scale[0], np.float64, 1)

        longest, ordered = int(np.diff(self.A.indptr).max()), self.entries >= _SORTED_LENGTH * self.m

        def fill(capacity: int) -> Host | None:
            parts = max(1, min(threads_for(4 * terms), int(terms / _TERMS_A_SLOT / capacity)))
            rows = max(min(int(self.m * CALL_WORK / (4 * terms + 1)), -(-self.m // parts)), 1)
            tables, full = np.zeros((parts, capacity, 3), self.work), np.zeros(parts, bool)
            places, orders = (np.empty((parts, size * ordered), np.int32) for size in (self.n, rows))
            room = pairs.Room(tables, full, np.empty((parts, longest + 1, _RUN), self.work), places, orders)
            for call in spans(self.m, parts * rows):
                team.run(pairs.pairs, parts, self.storage, call.start, call.stop, *inputs, room)
                if full.any():
                    return None
            slots = tables.reshape(-1, 3)
            return slots.take(np.flatnonzero(slots[:, 0] != 0), axis=0)

        return table.summed(self.n, self.m, self.entries, most, fill)
