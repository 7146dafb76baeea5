"""A real matrix with a constant column before its own, for an intercept. The matrix is not copied.

Most primitives are the matrix's own, beside those of the column. But the column's part of a gradient is the sum of the
residuals, and deducing that from other sums would square the condition number. So a sweep first forms the residuals.
"""

from __future__ import annotations

import sys
from functools import cache
from typing import Any

import numpy as np

from .base import SAFE, Array, Gram, Host, Scan, Sweep, all_ones, is_sparse, on_gpu, pick, spans
from .interface import Backend, Operator, block_bytes, put_scale

#: The rows that are added one after another.
_RUN = 16


@cache
def _sparse_kernel() -> Any:
    """A thread has one row and one vector."""
    arguments = "raw T data, raw I indices, raw J starts, raw int64 rows, raw float64 x, int64 k"
    body = """
        y = 0;
        for (long long at = starts[rows[i / k]]; at < starts[rows[i / k] + 1]; at++)
            y += data[at] * x[indices[at] * k + i % k];
    """
    return sys.modules["cupy"].ElementwiseKernel(arguments, "float64 y", body, "sparse_times")


def sparse_times(backend: Backend, A: Any, rows: slice | Array, x: Array) -> Array:
    """Some rows of a CSR matrix times (n, k) vectors in double precision, as an array of the back end."""
    if not on_gpu(A.data):
        whole = isinstance(rows, slice) and rows.stop - rows.start == A.shape[0]
        return backend.put((A if whole else A[backend.get(rows)]) @ backend.get(x))
    rows = backend.xp.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows
    out = backend.xp.empty((len(rows), x.shape[1]))
    return _sparse_kernel()(A.data, A.indices, A.indptr, rows, backend.put(x), x.shape[1], out)


def dense_rows(op: Operator, rows: slice | Array) -> Array:
    """Those rows of one matrix in double precision, or a view of them."""
    if not isinstance(rows, slice):
        return op.gather(rows, None)[0]
    if isinstance(op.A, op.backend.xp.ndarray):
        return op.backend.cast(op.A[0, rows], op.work)
    return op.gather(op.backend.xp.arange(rows.start, rows.stop), None)[0]


def times(op: Operator, x: Array, rows: Array | None = None) -> Array:
    """All rows of one matrix, or the listed ones, times (n, k) vectors."""
    backend, count = op.backend, op.m if rows is None else len(rows)
    in_place = op.sparse and rows is None and op.dtype == op.work
    height = count if in_place else block_bytes(backend, x.shape[1]) * op.m // (8 * max(op.entries, op.m))
    out = backend.xp.empty((count, x.shape[1]))

    def fill(span: slice) -> None:
        chosen = span if rows is None else rows[span]
        out[span] = sparse_times(backend, op.A, chosen, x) if is_sparse(op.A) else dense_rows(op, chosen) @ x

    backend.each(fill, list(spans(count, max(height, min(x.shape[1], op.n)))))
    return out


def column_sums(op: Operator, weights: Array | None, rows: Array | None = None) -> Array:
    """Σ weights_i A_i, as (n,)."""
    xp = op.backend.xp
    return op.sweep(xp.zeros((1, 1, op.n)), xp.ones((1, op.m, 1)), weights, rows).gradient[0, 0]


class Bordered(Operator):
    """For one system. It keeps the Gram matrix for the given `weights`, whose `column_sums` are `sums`."""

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
        return np.concatenate([self.constant * total, sums]) * columns * (self.constant * columns[0])

    def _residuals(self, x: Array, b: Array | None, rows: Array | None) -> Array:
        """(1, count, k)"""
        b = b if b is None or rows is None else pick(b, rows, self.backend.xp)
        if b is not None and isinstance(x, np.ndarray) and not x.any():
            return b
        fit = times(self.inner, self.backend.put(x[0, :, 1:].T), None if rows is None else rows[0])[None]
        fit += self.constant * x[0, :, 0]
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


def _pairwise_sum(values: Array) -> Array:
    """Down the columns, with the error of a compensated sum. NumPy adds pairwise only along a contiguous axis."""
    while isinstance(values, np.ndarray) and values.shape[1] > 1 and len(values) > _RUN:
        whole = len(values) // _RUN * _RUN
        values = np.concatenate([values[:whole].reshape(_RUN, -1, values.shape[1]).sum(axis=0), values[whole:]])
    return values.sum(axis=0)
