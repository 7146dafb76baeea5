"""The operator for a sparse matrix in host memory: its sweep, conjugate gradients and Gram matrix.

A *sweep* is one read of A that gives the gradient and the residual's norms. A *part* is a range of rows with sums of
its own. The Gram matrix is summed from *terms*, one for each pair of entries in a row. They go to the *slots* of a
table: either a hash table of the pairs of columns that meet, or a packed triangle of all pairs.
"""

from __future__ import annotations

from functools import partial, reduce
from operator import iadd
from typing import Any

import numpy as np

from .. import pairs as hash_table
from ..base import Host, Sweep, spans
from ..conjugate import Descent
from ..interface import Backend, Later
from . import descend, pairs, project, quads, team
from .buffers import affordable_parts, given, padded, partial_sums, threads_for
from .launch import CALL_WORK
from .operator import CpuOperator
from .storage import Quads

#: A thread gets a table of its own only if it has this many terms to add for each slot.
_TERMS_A_SLOT = 2
#: Several tables together may have this many slots, or as many as A has entries if that is more.
_FEW_SLOTS = 1 << 22
#: With columns this short, few terms meet in a slot. SciPy's product is then quicker, and needs no compensation.
_SHORT_COLUMN = 40
#: Rows of at least this mean length are sorted, so that rows with the same columns become neighbours.
_SORTED_LENGTH = 6
#: Up to this many rows with the same columns are multiplied out together.
_RUN = 40
#: An entry of a dense copy costs as much as this many pairs.
_PAIRS_AN_ENTRY = 6
#: Unless vectors are interleaved, rows that are read in order take this share of the work of drawn ones.
_IN_ORDER = 0.4
#: A term takes as long as this many entries of A do in a sweep.
_TERM_WORK = 4


class SparseOperator(CpuOperator):
    """A matrix in compressed sparse rows. `Operator` defines its primitives."""

    def __init__(self, backend: Backend, A: Any) -> None:
        super().__init__(backend, A)
        #: The number of terms, if all rows had the mean length.
        self._terms = self.entries * (self.entries / self.m + 1) / 2
        # Summing terms may be quicker than multiplying a dense copy.
        self.pairs_pay |= self._terms <= _PAIRS_AN_ENTRY * self.m * self.n

    def _uses_quads(self, k: int) -> bool:
        """Return whether k vectors are interleaved in fours, as several real ones are."""
        return k > 1 and self.work.kind != "c"

    def sweep(self, x: Host, b: Host | None, weights: Host | None, rows: Host | None = None) -> Sweep:
        """Sweep all rows, with several real vectors interleaved in fours. Listed rows take the general kernel."""
        launcher = self.launcher
        k = x.shape[1]
        in_quads = self._uses_quads(x.shape[1])
        if rows is not None:
            return super().sweep(x, b, weights, rows)
        groups = quads.interleaved(x[0]) if in_quads else np.require(x[0], None, ["C", "W"])
        row_work = launcher.row_work * (len(groups) if in_quads else k * _IN_ORDER)
        threads, _, calls = launcher.split(1, self.m, row_work)
        parts = affordable_parts(threads, self.entries, k * self.n)
        compensated = self.m > parts * launcher.period  # else no sum is long enough to need compensation
        totals = np.zeros((2, 1, parts, len(groups), groups.shape[1] if compensated else 0), self.work)
        moments = np.zeros((1, parts, 2, padded(k) + 8))
        sums = project.Sums(totals, moments, partial_sums(parts, groups))
        storage = Quads(*self.storage) if in_quads else self.storage
        task = launcher.task(None, b, weights)
        arguments = launcher.period, groups[None], sums, launcher.scratch(parts, 1)
        for call in calls:
            team.run(project.sweep, parts, storage, task, call.start, call.stop, *arguments)
        gradient = totals.sum(axis=(0, 1, 2)) if compensated else reduce(iadd, sums.recent)[:, : groups.shape[1]]
        squares, fourth_powers = sums.moments.sum(axis=1).swapaxes(0, 1)[:, :, :k]
        gradient = np.ascontiguousarray(quads.deinterleaved(gradient, k) if in_quads else gradient)
        return Sweep(gradient[None], squares, fourth_powers)

    def descend(
        self, state: Descent, weights: Host | None, diagonal: Host, damp: Host, cuts: Host, steps: int
    ) -> tuple[Descent, Later]:
        launcher = self.launcher
        storage = Quads(*self.storage) if self._uses_quads(cuts.shape[1]) else self.storage
        task = launcher.task(None, None, weights)
        scratch = partial(launcher.scratch, k=1)
        matrix = descend.SparseMatrix(storage, task, scratch, self.m * launcher.row_work, self.entries)
        state, trace = descend.run(matrix, state, diagonal, damp, cuts, steps)
        return state, lambda: list(trace)

    def _scipy_gram(self, weights: Host | None, scale: Host) -> Any:
        """Return the Gram matrix by SciPy's sparse product, which sums without compensation."""
        indices = self.A.indices[: self.entries]
        starts = self.A.indptr
        values = self.A.data[: self.entries].astype(self.work, copy=False)
        if weights is not None:
            values = values * np.repeat(np.sqrt(weights[0]), np.diff(starts))
        rows = type(self.A)((values * scale[0].take(indices), indices, starts), self.A.shape)
        return rows.conj(copy=False).T.tocsr() @ rows

    def _sum_into_tables(self, weights: Host | None, scale: Host, capacity: int, numbers: int) -> Host | None:
        """Sum the Gram matrix into a (parts, capacity, numbers) array of tables. Return None if a table overflows.

        A slot has 3 `numbers` in a hash table, and 2 in a packed triangle: a key if any, a sum, and its rounding error.
        """
        inputs = given(weights, np.float64, 2)[0], given(scale[0], np.float64, 1)
        terms = self._terms
        longest = int(np.diff(self.A.indptr).max())
        ordered = self.entries >= _SORTED_LENGTH * self.m
        most_slots = min(terms / _TERMS_A_SLOT, max(self.entries, _FEW_SLOTS))
        parts = max(1, min(threads_for(_TERM_WORK * terms), int(most_slots / capacity)))
        rows_per_call = int(self.m * CALL_WORK / (_TERM_WORK * terms + 1))
        rows = max(min(rows_per_call, -(-self.m // parts)), 1)  # of one part in one call
        tables = np.zeros((parts, capacity, numbers), self.work)
        full = np.zeros(parts, bool)
        places, orders = (np.empty((parts, size if ordered else 0), np.int32) for size in (self.n, rows))
        runs = np.empty((parts, longest + 1, _RUN), self.work)
        workspace = pairs.Workspace(tables, full, runs, places, orders)
        for call in spans(self.m, parts * rows):
            team.run(pairs.pairs, parts, self.storage, call.start, call.stop, *inputs, workspace)
            if full.any():
                return None
        return tables

    def _paired_gram(self, weights: Host | None, scale: Host) -> Host | None:
        """Return the dense Gram matrix. It is summed in a packed triangle, unless that has more slots than terms."""
        slots = self.n * (self.n + 1) // 2
        lengths = np.diff(self.A.indptr).astype(float)
        terms = (lengths * (lengths + 1)).sum() / 2
        tables = None if slots > terms else self._sum_into_tables(weights, scale, slots, 2)
        if tables is None:
            return super()._paired_gram(weights, scale)
        G = np.empty((self.n, self.n), self.work)
        upper = np.tri(self.n, dtype=bool).T
        sums = tables.sum(axis=0)
        G[upper] = entries = sums[:, 0] + sums[:, 1]
        G.T[upper] = entries.conj()
        return G

    def sparse_gram(self, weights: Host | None, scale: Host, most: float) -> Any:
        """Return the Gram matrix as a CSR array, or None if it has more than about `most` entries."""
        few_terms = self._terms <= min(_SHORT_COLUMN * self.n, most / 2)
        if few_terms and np.bincount(self.A.indices[: self.entries], minlength=1).max() <= _SHORT_COLUMN:
            return self._scipy_gram(weights, scale)

        def fill(capacity: int) -> Host | None:
            """Return the used slots of tables with this capacity, or None if there are too many."""
            tables = self._sum_into_tables(weights, scale, capacity, 3)
            if tables is None:
                return None
            used = tables[:, :, 0] != 0
            # A slot off the diagonal stands for two entries. One table alone may already have too many.
            if 2 * used.sum(axis=1).max() - self.n > most:
                return None
            return tables.reshape(-1, 3).take(np.flatnonzero(used), axis=0)

        return hash_table.summed(self.n, self.m, self.entries, most, fill)
