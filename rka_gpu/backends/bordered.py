"""A matrix with a constant column before its own, for an intercept. The matrix is not copied."""

from __future__ import annotations

from typing import Any

import numpy as np

from .base import SAFE, Array, Gram, Host, Scan, Sweep, all_ones, pick, work_dtype
from .interface import Operator, block_bytes, put_scale
from .streamed import StreamedOperator

#: The rows that are added one after another.
_RUN = 16


def column_sums(op: Operator, weights: Array | None, rows: Array | None = None) -> Array:
    """Σ weights_i A_i for each system, as (L, n)."""
    xp, systems = op.backend.xp, op.count(weights)
    x, b = xp.zeros((systems, 1, op.n), op.work), xp.ones((systems, op.m, 1), op.work)
    return op.sweep(x, b, weights, rows).gradient[:, 0].conj()


class Bordered(Operator):
    """The operator of one real matrix with a constant column before its own.

    It keeps the Gram matrix for the given `weights`, whose `column_sums` are `sums`.

    Most primitives are the matrix's own, beside those of the column. But the column's part of a gradient is the sum of
    the residuals, and deducing that from other sums would square the condition number. So a sweep forms the residuals.
    """

    direct = False

    def __init__(self, op: Operator, constant: float, weights: Array | None, sums: Array) -> None:
        super().__init__(op.backend, op.A)
        self.inner, self.constant, self._weights, self._sums = op, constant, weights, sums
        self.n, self.entries, self.stored = op.n + 1, op.entries + op.m, False
        self.streamed, self.gram_runs = op.streamed, op.gram_runs
        self._kept: Array | None = None

    def _has(self, weights: Array | None) -> bool:
        own = self._weights
        return weights is own or (weights is not None and own is not None and bool((weights == own).all()))

    def _counted(self, weights: Array | None, rows: Array | None) -> Array:
        """The weights of all rows or the listed ones, as (1, count)."""
        if weights is None:
            return self.backend.xp.ones((1, self.m) if rows is None else rows.shape)
        return weights if rows is None else pick(weights, rows, self.backend.xp)

    def _border(self, weights: Array | None, rows: Array | None, scale: Array) -> Array:
        """The first row of the Gram matrix, with the columns scaled before any product could leave the range."""
        sums = self._sums if rows is None and self._has(weights) else column_sums(self.inner, weights, rows)
        columns, total = put_scale(self.backend, scale)[0], self._counted(weights, rows).sum(axis=1)
        return np.concatenate([self.constant * total, sums[0]]) * columns * (self.constant * columns[0])

    def times(self, x: Array, rows: Array | None = None) -> Array:
        fit = self.inner.times(self.backend.put(x[:, 1:]), rows)
        fit += self.constant * x[:, :1]
        return fit

    def _residuals(self, x: Array, b: Array | None, rows: Array | None) -> Array:
        """(1, count, k)"""
        b = b if b is None or rows is None else pick(b, rows, self.backend.xp)
        if b is not None and isinstance(x, np.ndarray) and not x.any():
            return b
        fit = self.times(x.swapaxes(1, 2), None if rows is None else rows[0])
        return np.subtract(0 if b is None else b, fit, out=fit)

    def sweep(self, x: Array, b: Array | None, weights: Array | None, rows: Array | None = None) -> Sweep:
        xp, k = self.backend.xp, x.shape[1]
        r = whole = self._residuals(x, b, rows)
        if rows is not None:  # the kernels look b up by the row's number
            whole = xp.empty((1, self.m, k))
            whole[0, rows[0]] = r[0]
        found = self.inner.sweep(xp.zeros((1, k, self.n - 1)), whole, weights, rows)
        forces = r if weights is None else r * self._counted(weights, rows)[:, :, None]
        total = _pairwise_sum(forces[0]) * self.constant
        return found._replace(gradient=np.concatenate([total[None, :, None], found.gradient], axis=2))

    def row_energies(self, x: Array, weights: Array | None, b: Array | None = None, rows: Array | None = None) -> Array:
        return (self._residuals(x, b, rows) ** 2).sum(axis=2) * self._counted(weights, rows)

    def scan(self, weights: Array | None, scale: Array) -> Scan:
        put, counted = self.backend.put, self._counted(weights, None)
        found, square = self.inner.scan(weights, scale[:, 1:].copy()), put(self.constant * scale[:, :1]) ** 2
        own = square * counted.sum(), self.constant * np.sqrt(counted).sum(keepdims=True)
        columns = (np.concatenate(pair, axis=1) for pair in zip(own, found[1:], strict=True))
        return Scan(found.row_squares + square * counted, *columns)

    def gather(self, rows: Array, weights: Array | None) -> Array:
        first = self.constant * np.sqrt(self._counted(weights, rows[None]))
        return np.concatenate([first[:, :, None], self.inner.gather(rows, weights)], axis=2)

    def block(self, span: slice, numbers: Array, weights: Array | None) -> Array:
        return self.gather(numbers, weights)

    def sketch(self, out: Array, key: int, first_row: int, weights: Array | None) -> None:
        xp = self.backend.xp
        column = self.backend.operator(xp.full((1, self.m, 1), self.constant))
        for op, span in ((column, slice(1)), (self.inner, slice(1, None))):
            op.sketch(part := xp.zeros((*out.shape[:2], op.n)), key, first_row, weights)
            out[:, :, span] += part

    def _gram(self, weights: Array | None, scale: Array, rows: Array | None, single: bool) -> Array:
        G = self.backend.xp.empty((1, self.n, self.n))
        G[:, 1:, 1:] = self.inner.gram(weights, scale[:, 1:].copy(), rows, single, None, None).matrix
        G[0, 0] = G[0, :, 0] = self._border(weights, rows, scale)
        return G

    def gram(
        self, weights: Array | None, scale: Array, rows: Array | None, single: bool, x: Array | None, b: Array | None
    ) -> Gram:
        own = rows is None and self._has(weights)
        if own and self._kept is None and all_ones(scale) and not single and 1 / SAFE < self.constant < SAFE:
            self._kept = self._gram(weights, scale, None, False)
        if own and self._kept is not None and (single or all_ones(scale)):
            columns = put_scale(self.backend, scale)
            G = self._kept * columns[:, :, None] * columns[:, None, :]
        else:
            G = self._gram(weights, scale, rows, single)
        return Gram(G, None if x is None else self.sweep(x, b, weights, rows), 1 + (x is not None))

    def sparse_gram(self, weights: Array | None, scale: Host, most: float) -> Any:
        from scipy.sparse import block_array, csr_array

        if (G := self.inner.sparse_gram(weights, scale[:, 1:].copy(), most)) is None:
            return None
        first = csr_array(self.backend.get(self._border(weights, None, scale))[None])
        return block_array([[first[:, :1], first[:, 1:]], [first[:, 1:].T, G]], format="csr")


class _CentredRows:
    """What `Centred` streams: a dense operator's rows less a shift, behind a constant."""

    def __init__(self, op: Operator, constant: float, shifts: Array) -> None:
        self.op, self.constant, self.shifts = op, constant, shifts
        self.shape, self.dtype = (len(shifts), op.m, op.n + 1), work_dtype(op.dtype)

    def __getitem__(self, key: tuple[slice, slice | Array]) -> Array:
        """`[:, rows]` gives a span of rows, or the listed ones."""
        rows = self.op.dense_rows(key[1])
        out = self.op.backend.xp.empty((self.shape[0], rows.shape[1], self.shape[2]), self.dtype)
        out[:, :, 0] = self.constant
        np.subtract(rows, self.shifts[:, None, :], out=out[:, :, 1:])
        return out


class Centred(StreamedOperator):
    """For any dense matrix or batch, with (L, n) `shifts` taken from its columns a piece at a time.

    Taking them from a product afterwards would lose the digits that the shift is there to save.
    """

    def __init__(self, op: Operator, constant: float, shifts: Array) -> None:
        super().__init__(op.backend, _CentredRows(op, constant, shifts), block_bytes(op.backend))
        self.streamed, self.stored = op.streamed, False

    def _pick(self, rows: Host) -> Array:
        return self.A[:, self.backend.put(rows[0])]

    def part(self, systems: Array) -> Operator:
        return Centred(self.A.op.part(systems), self.A.constant, self.A.shifts[systems])


def _pairwise_sum(values: Array) -> Array:
    """Down the columns, with the error of a compensated sum. NumPy adds pairwise only along a contiguous axis."""
    while isinstance(values, np.ndarray) and values.shape[1] > 1 and len(values) > _RUN:
        whole = len(values) // _RUN * _RUN
        values = np.concatenate([values[:whole].reshape(_RUN, -1, values.shape[1]).sum(axis=0), values[whole:]])
    return values.sum(axis=0)
