"""A matrix with a constant column before its own, for an intercept, and centred if need be. It is not copied."""

from __future__ import annotations

from typing import Any

import numpy as np

from .base import SAFE, Array, Gram, Host, Scan, Sweep, all_ones, pick, work_dtype
from .interface import Operator, block_bytes, put_scale
from .streamed import StreamedOperator

#: `_pairwise_sum` adds this many terms one after another at each level of its tree.
_TERMS_A_LEVEL = 16


def column_sums(op: Operator, weights: Array | None, rows: Array | None = None) -> Array:
    """Return Σ weights_i A_i for each system, as (L, n), over all rows or the listed ones."""
    xp, systems = op.backend.xp, op.count(weights)
    x, b = xp.zeros((systems, 1, op.n), op.work), xp.ones((systems, op.m, 1), op.work)
    return op.sweep(x, b, weights, rows).gradient[:, 0].conj()


class Bordered(Operator):
    """The operator of [constant, A], for one real matrix A.

    `sums` are A's `column_sums` for `weights`, and the Gram matrix for those weights is kept once it is formed.

    Most primitives are A's own, beside those of the column. But the column's part of a gradient is the sum of the
    residuals, and deducing that from other sums would square the condition number. So a sweep forms the residuals.
    That reads A twice, though `Result.passes` counts a sweep or a Gram matrix as one pass here too.
    """

    direct = False

    def __init__(self, op: Operator, constant: float, weights: Array | None, sums: Array) -> None:
        super().__init__(op.backend, op.A)
        self.inner, self.constant, self._weights, self._sums = op, constant, weights, sums
        self.n = op.n + 1
        self.entries = op.entries + op.m
        self.stored = False
        self.streamed, self.gram_runs = op.streamed, op.gram_runs
        #: The unscaled Gram matrix for `_weights`, in double precision, once it has been formed.
        self._kept_gram: Array | None = None

    def _is_own(self, weights: Array | None) -> bool:
        """Return whether `weights` equal the ones that this operator was made with."""
        own = self._weights
        return weights is own or (weights is not None and own is not None and bool((weights == own).all()))

    def _row_weights(self, weights: Array | None, rows: Array | None) -> Array:
        """Return the weights of all rows or the listed ones, as (1, count)."""
        if weights is None:
            return self.backend.xp.ones((1, self.m) if rows is None else rows.shape)
        return weights if rows is None else pick(weights, rows, self.backend.xp)

    def _border(self, weights: Array | None, rows: Array | None, scale: Array) -> Array:
        """Return the first row of the Gram matrix, scaling the columns before any product could overflow."""
        sums = self._sums if rows is None and self._is_own(weights) else column_sums(self.inner, weights, rows)
        columns = put_scale(self.backend, scale)[0]
        total = self._row_weights(weights, rows).sum(axis=1)
        return np.concatenate([self.constant * total, sums[0]]) * columns * (self.constant * columns[0])

    def times(self, x: Array, rows: Array | None = None) -> Array:
        fit = self.inner.times(self.backend.put(x[:, 1:]), rows)
        fit += self.constant * x[:, :1]
        return fit

    def _residuals(self, x: Array, b: Array | None, rows: Array | None) -> Array:
        """Return b − [constant, A] x for all rows or the listed ones, as (1, count, k). It may be b itself."""
        b = b if b is None or rows is None else pick(b, rows, self.backend.xp)
        if b is not None and isinstance(x, np.ndarray) and not x.any():
            return b
        fit = self.times(x.swapaxes(1, 2), None if rows is None else rows[0])
        return np.subtract(0 if b is None else b, fit, out=fit)

    def sweep(self, x: Array, b: Array | None, weights: Array | None, rows: Array | None = None) -> Sweep:
        """Return the sweep at x. The gradient's first entry is constant · Σ weights_i r_i, and the rest is A's."""
        xp, k = self.backend.xp, x.shape[1]
        r = whole = self._residuals(x, b, rows)
        if rows is not None:  # the kernels look b up by the row's number
            whole = xp.empty((1, self.m, k))
            whole[0, rows[0]] = r[0]
        # A sweep at x = 0, with the residuals passed as b, gives the other columns' part of the gradient.
        found = self.inner.sweep(xp.zeros((1, k, self.n - 1)), whole, weights, rows)
        weighted = r if weights is None else r * self._row_weights(weights, rows)[:, :, None]
        total = _pairwise_sum(weighted[0]) * self.constant
        return found._replace(gradient=np.concatenate([total[None, :, None], found.gradient], axis=2))

    def row_energies(self, x: Array, weights: Array | None, b: Array | None = None, rows: Array | None = None) -> Array:
        return (self._residuals(x, b, rows) ** 2).sum(axis=2) * self._row_weights(weights, rows)

    def scan(self, weights: Array | None, scale: Array) -> Scan:
        row_weights = self._row_weights(weights, None)
        found = self.inner.scan(weights, scale[:, 1:].copy())
        square = self.backend.put(self.constant * scale[:, :1]) ** 2
        first_square = square * row_weights.sum()
        first_magnitude = self.constant * np.sqrt(row_weights).sum(keepdims=True)
        return Scan(
            found.row_squares + square * row_weights,
            np.concatenate((first_square, found.column_squares), axis=1),
            np.concatenate((first_magnitude, found.column_magnitudes), axis=1),
        )

    def gather(self, rows: Array, weights: Array | None) -> Array:
        first = self.constant * np.sqrt(self._row_weights(weights, rows[None]))
        return np.concatenate([first[:, :, None], self.inner.gather(rows, weights)], axis=2)

    def block(self, span: slice, numbers: Array, weights: Array | None) -> Array:
        return self.gather(numbers, weights)

    def sketch(self, out: Array, key: int, first_row: int, weights: Array | None) -> None:
        xp = self.backend.xp
        column = self.backend.operator(xp.full((1, self.m, 1), self.constant))
        for op, span in ((column, slice(1)), (self.inner, slice(1, None))):
            part = xp.zeros((*out.shape[:2], op.n))
            op.sketch(part, key, first_row, weights)
            out[:, :, span] += part

    def _gram(self, weights: Array | None, scale: Array, rows: Array | None, single: bool) -> Array:
        """Form the (1, n, n) Gram matrix from A's own and the border."""
        G = self.backend.xp.empty((1, self.n, self.n))
        G[:, 1:, 1:] = self.inner.gram(weights, scale[:, 1:].copy(), rows, single, None, None).matrix
        G[0, 0] = G[0, :, 0] = self._border(weights, rows, scale)  # the first row and the first column
        return G

    def gram(
        self, weights: Array | None, scale: Array, rows: Array | None, single: bool, x: Array | None, b: Array | None
    ) -> Gram:
        """Return the Gram matrix, and the sweep at x if there is one.

        The unscaled matrix for the operator's own weights is kept. It serves later requests with those weights, unless
        they are both scaled and in double precision.
        """
        keepable = rows is None and self._is_own(weights)
        in_range = 1 / SAFE < self.constant < SAFE
        if keepable and self._kept_gram is None and all_ones(scale) and not single and in_range:
            self._kept_gram = self._gram(weights, scale, None, False)
        if keepable and self._kept_gram is not None and (single or all_ones(scale)):
            columns = put_scale(self.backend, scale)
            G = self._kept_gram * columns[:, :, None] * columns[:, None, :]
        else:
            G = self._gram(weights, scale, rows, single)
        return Gram(G, None, reads=1) if x is None else Gram(G, self.sweep(x, b, weights, rows), reads=2)

    def sparse_gram(self, weights: Array | None, scale: Host, most: float) -> Any:
        from scipy.sparse import block_array, csr_array

        G = self.inner.sparse_gram(weights, scale[:, 1:].copy(), most)
        if G is None:
            return None
        first = csr_array(self.backend.get(self._border(weights, None, scale))[None])
        return block_array([[first[:, :1], first[:, 1:]], [first[:, 1:].T, G]], format="csr")


class _CentredRows:
    """The rows of [constant, A − shifts] for a dense operator A, which are computed as they are sliced."""

    def __init__(self, op: Operator, constant: float, shifts: Array) -> None:
        self.op, self.constant, self.shifts = op, constant, shifts
        self.shape = (len(shifts), op.m, op.n + 1)
        self.dtype = work_dtype(op.dtype)

    def __getitem__(self, key: tuple[slice, slice | Array]) -> Array:
        """Return a span of rows, or the listed ones, for the key `[:, rows]`."""
        rows = self.op.dense_rows(key[1])
        out = self.op.backend.xp.empty((self.shape[0], rows.shape[1], self.shape[2]), self.dtype)
        out[:, :, 0] = self.constant
        np.subtract(rows, self.shifts[:, None, :], out=out[:, :, 1:])
        return out


class Centred(StreamedOperator):
    """The operator of [constant, A − shifts], for a dense matrix or batch and (L, n) shifts, a piece at a time.

    Taking the shifts from a product afterwards would lose the digits that they are there to save.
    """

    def __init__(self, op: Operator, constant: float, shifts: Array) -> None:
        super().__init__(op.backend, _CentredRows(op, constant, shifts), block_bytes(op.backend))
        self.streamed, self.stored = op.streamed, False

    def _pick(self, rows: Host) -> Array:
        """Compute the listed rows, which `StreamedOperator` would take from a stored array."""
        return self.A[:, self.backend.put(rows[0])]

    def part(self, systems: Array) -> Operator:
        return Centred(self.A.op.part(systems), self.A.constant, self.A.shifts[systems])


def _pairwise_sum(values: Array) -> Array:
    """Return the column sums, added as a tree so that their error hardly grows with the number of rows.

    NumPy's own sum is pairwise only along a contiguous axis.
    """
    while isinstance(values, np.ndarray) and values.shape[1] > 1 and len(values) > _TERMS_A_LEVEL:
        whole = len(values) // _TERMS_A_LEVEL * _TERMS_A_LEVEL
        values = np.concatenate(
            [values[:whole].reshape(_TERMS_A_LEVEL, -1, values.shape[1]).sum(axis=0), values[whole:]]
        )
    return values.sum(axis=0)
