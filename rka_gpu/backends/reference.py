"""The reference back end: each primitive in plain NumPy. `interface.py` says what each one returns.

A *sweep* reads A once, for the gradient Aᴴ(w r) and the *moments* Σ w|r|² and Σ (w|r|²)² of the residual r.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from . import philox
from .base import BANDS, Access, Array, Host, Scan, Speeds, Sweep, pick, spans
from .interface import Backend, Operator
from .products import compensated_sum

#: The number of rows whose terms are summed without compensation.
_STRETCH = 32
#: A block of rows has about this many entries, over all systems of a batch.
_BLOCK_ENTRIES = 2**16
#: A block has at least this many rows, over all systems, however long they are.
_FEWEST_BLOCK_ROWS = 256
#: The most entries of the dense rows that are added to a sketch at once.
_SKETCHED_ENTRIES = 2**20


def add_sweeps(parts: Iterable[Sweep]) -> Sweep:
    """Return the sum of one or more sweeps over separate rows.

    The gradient is a small difference of large terms, so its parts are added with compensation.
    """
    moments: list[Array] = []

    def gradient(part: Sweep) -> Array:
        """Return a part's gradient, and add its moments to the totals on the way."""
        moments[:] = [old + new for old, new in zip(moments, part[1:], strict=True)] if moments else part[1:]
        return part.gradient

    return Sweep(compensated_sum(map(gradient, parts)), *moments)


def _combine(scalars: Host, A: Host) -> Host:
    """Return scalars @ A, summed in stretches of rows, since the error of a plain sum grows with its length."""
    stretches = A.shape[1] // _STRETCH
    if stretches < 2:
        return scalars @ A
    whole = stretches * _STRETCH
    left = scalars[:, :, :whole].reshape(*scalars.shape[:2], stretches, _STRETCH).swapaxes(1, 2)
    sums = left @ A[:, :whole].reshape(len(A), stretches, _STRETCH, -1)
    extended = np.result_type(sums, np.longdouble)
    return sums.sum(axis=1, dtype=extended).astype(sums.dtype) + scalars[:, :, whole:] @ A[:, whole:]


def _combine_sparse(scalars: Host, A: Any) -> Host:
    """Return scalars @ A for a sparse A. If its columns are long, the sums are in extended precision."""
    wide = np.result_type(scalars, np.longdouble) if A.nnz > _STRETCH * A.shape[1] else scalars.dtype
    return (A.T @ scalars[0].T.astype(wide, copy=False)).T[None].astype(scalars.dtype, copy=False)


class NumpyBackend(Backend):
    """The `numpy` back end, which compiles nothing."""

    name = "numpy"

    def speeds(self) -> Speeds:
        return Speeds(bytes=2e9, double=2e10, single=3e10, lapack=1e10, row=2e-8, call=1e-4)

    def operator(self, A: Any, access: Access = Access.DRAWS, reserve: int | None = None) -> Operator:
        return NumpyOperator(self, A)

    def draw(self, key: int, systems: int, start: int, count: int, m: int, table: Host | None, shuffled: bool) -> Host:
        if shuffled and table is None:
            return philox.shuffle(key, systems, start, count, m)
        u = philox.fractions(key, systems, start, count, m, shuffled)
        if table is None:
            return (u * m).astype(np.int64)
        target = u * table[:, -1:]
        if len(table) == 1:
            return np.searchsorted(table[0], target, side="right")
        rows = np.zeros(u.shape, np.int64)  # the same binary search, in every table at once
        for bit in reversed(range(m.bit_length())):
            further = np.minimum(rows + (1 << bit), m)
            rows = np.where(pick(table, further - 1) <= target, further, rows)
        return rows


class NumpyOperator(Operator):
    """A dense or sparse matrix on the host, which is read in small blocks of rows."""

    def _blocks(self, count: int, systems: int) -> Iterator[slice]:
        """Return slices that cover `count` rows in blocks, which keep the temporaries small."""
        width = systems * max(self.entries // max(self.m, 1), 1)  # the entries of a row, over all systems
        # A block gives n sums, so even a sparse one should have about n entries.
        return spans(count, max(_BLOCK_ENTRIES // width, _FEWEST_BLOCK_ROWS // systems, self.n // width))

    def _rows(self, rows: Any) -> Any:
        """Return a span of rows or the listed ones in double precision: (L, count, n), or (count, n) if sparse."""
        block = self.A[rows if isinstance(rows, slice) else rows[0]] if self.sparse else pick(self.A, rows)
        return block.astype(self.work, copy=False)

    def _residual(self, A: Any, x: Host, b: Host | None, weights: Host | None, rows: Any) -> tuple[Host, Host]:
        """Return b_i − A_i x for a block A of the given rows, without and with their weights, as (B, k, count)."""
        r = -(A @ x[0].T).T[None] if self.sparse else -(x @ A.swapaxes(1, 2))
        if b is not None:
            r += pick(b, rows).swapaxes(1, 2)
        return r, r if weights is None else r * pick(weights, rows)[:, None, :]

    def _project(self, x: Host, b: Host | None, weights: Host | None, rows: Any) -> Sweep:
        """Return the sweep over one block of rows."""
        A = self._rows(rows)
        r, weighted = self._residual(A, x, b, weights, rows)
        combine = _combine_sparse if self.sparse else _combine
        gradient = combine(weighted.conj(), A)  # its conjugate, which needs no conjugated copy of A
        squares = (weighted.conj() * r).real
        return Sweep(gradient.conj(), squares.sum(axis=2), (squares * squares).sum(axis=2))

    def scan(self, weights: Host | None, scale: Host) -> Scan:
        systems = self.count(weights)
        scan = Scan(np.empty((systems, self.m)), np.zeros((systems, self.n)), np.zeros((systems, self.n)))
        for span in self._blocks(self.m, systems):
            size = abs(self._rows(span))
            if weights is not None:
                size = size * np.sqrt(weights[0, span, None] if self.sparse else weights[:, span, None])
            squares = (size * (scale[0] if self.sparse else scale[:, None, :])) ** 2
            scan.row_squares[:, span] = squares.sum(axis=-1)
            scan.column_squares[:] += squares.sum(axis=-2)
            scan.column_magnitudes[:] += size.sum(axis=-2)
        return scan

    def sweep(self, x: Host, b: Host | None, weights: Host | None, rows: Host | None = None) -> Sweep:
        blocks = self._blocks(self.m if rows is None else rows.shape[1], len(x))
        return add_sweeps(self._project(x, b, weights, s if rows is None else rows[:, s]) for s in blocks)

    def row_energies(self, x: Host, weights: Host | None, b: Host | None = None, rows: Host | None = None) -> Host:
        energies = np.empty((len(x), self.m if rows is None else rows.shape[1]))
        for span in self._blocks(energies.shape[1], len(x)):
            chosen = span if rows is None else rows[:, span]
            r, weighted = self._residual(self._rows(chosen), x, b, weights, chosen)
            energies[:, span] = (weighted.conj() * r).real.sum(axis=1)
        return energies

    def forward(self, x: Host) -> Host:
        """Return the matrix of a tomographic scan times (k, n) vectors, as (m, k)."""
        return np.concatenate([self._rows(span) @ x.T for span in self._blocks(self.m, 1)])

    def backward(self, values: Host) -> Host:
        """Return the transpose of a tomographic scan's matrix times (m, k) values, as (k, n)."""
        return self.sweep(np.zeros((1, values.shape[1], self.n)), values[None], None).gradient[0]

    def gather(self, rows: Host, weights: Host | None) -> Host:
        block = self._rows(rows[None])
        if self.sparse:
            block = block.toarray()[None]
        return block if weights is None else block * np.sqrt(weights[:, rows, None])

    def sketch(self, out: Host, key: int, first_row: int, weights: Host | None) -> None:
        slots = out.shape[1] // BANDS
        for span in spans(self.m, min(slots, _SKETCHED_ENTRIES // (len(out) * self.n))):
            rows = np.arange(span.start, span.stop)
            block = self.gather(rows, weights)
            for band in range(BANDS):
                slot, sign = philox.placement(key, first_row + rows, band, slots)
                # A span can straddle two runs of rows, and only within a run are the slots distinct.
                run = (first_row + rows) // slots
                for part in (run == run[0], run != run[0]):
                    out[:, band * slots + slot[part]] += sign[part, None] * block[:, part]


#: The back end for arrays that are in host memory wherever A is.
HOST = NumpyBackend()
