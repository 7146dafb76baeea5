"""Ridge fits of a wide X for many penalties α, and their errors y − ŷ on rows that they have not seen.

Let the rows of X and y be multiplied by the roots of their weights, and let K = X Xᵀ. The fit is Xᵀ u for
u = (K + α)⁻¹ y, and leaving out row i gives that row the weighted error u_i / ((K + α)⁻¹)_ii.

One factorisation gives the inverse for all α, as vectors diag(filters) vectorsᵀ: the vectors are *directions* that do
not depend on α, and the *filters* do. `_path.py` derives them. The work is done on the host, except where `solve`
supplies the factor.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._inputs import arrays
from .._solve.intercept import shifted
from ..backends.base import Array, Host, is_sparse, spans
from ..backends.linalg import EPS, ratio
from ._path import ACCURACY, WORST_ERROR, Errors, Fold, Path, Refitted, diagonalise

#: A column of this many times the size of all others acts as one of infinite size, to rounding.
_INFINITE = 1e10


class _Dual(NamedTuple):
    """The inverse for each penalty, as (K + α)⁻¹ = vectors diag(filters) vectorsᵀ."""

    roots: Host  # the square roots of the rows' weights
    vectors: Host  # (rows, directions)
    filters: Host  # (directions, penalties)
    projections: Host  # (directions, targets): vectorsᵀ times the weighted y
    #: Whether each row has no weight, or a leverage very near 1. This inverse cannot give such a row's error.
    needs_refit: Host

    def can_leave_out(self, rows: Host) -> bool:
        """Return whether `rows` can be left out together accurately: no direction may rest on them alone.

        The answer for no rows is False.
        """
        if not rows.size:
            return False
        least = np.linalg.svd(self.vectors[rows], compute_uv=False)[-1]
        return bool(least**2 * WORST_ERROR > EPS * (self.vectors**2).sum(axis=1).max())


class Wide(Path):
    """The ridge path of an X with no more rows than columns, an intercept's included, for positive penalties."""

    @cached_property
    def _shifts(self) -> Host:
        """The value subtracted from each column that is far from zero. With an intercept, no prediction changes."""
        return np.zeros(self.data.n) if self.data.intercept is None else self.data.intercept.shifts[0]

    @cached_property
    def _sparse(self) -> Array:
        """A sparse X less its shifts, on the host."""
        return shifted(arrays.to_host(self.data.X).astype(float, copy=False), self._shifts)

    def _columns(self, chosen: slice | Host) -> Array:
        """Return the chosen columns of a dense X, less their shifts, on the back end."""
        return arrays.widened(self.space, self.data.X[:, chosen], float) - self.space.put(self._shifts[chosen])

    def _largest_columns_first(self) -> Iterator[Host]:
        """Yield the shifted columns of X in dense blocks on the host, from the largest column to the smallest."""
        data, first = self.data, int(self.data.has_intercept)
        sizes = self.space.get(data.op.scan(data.weights, np.ones((1, data.op.n))).column_magnitudes)[0, first:]
        order = np.argsort(-sizes)
        for span in spans(data.n, max(data.block_length(data.m), 2 * data.m)):
            chosen = order[span]
            yield self._sparse[:, chosen].toarray() if is_sparse(data.X) else self.space.get(self._columns(chosen))

    def _factor(self, rows: Host, roots: Host) -> Host:
        """Return Q with QᵀQ = (K + the least penalty)⁻¹, for the listed rows and the `roots` of their weights.

        The factor of `solve` serves unless a large column drowns the others in K. Then a Householder QR of Xᵀ keeps
        them, if it takes the large ones first and pivots. In that QR, an intercept is a column of infinite size, so
        that u has no component along it.
        """
        data, least, count = self.data, self.alphas.min(), len(roots)
        weights = np.zeros(data.m)
        weights[rows] = roots**2
        factor = data.row_factorization(least, weights, ACCURACY)
        if factor is not None:
            return factor[np.ix_(rows, rows)]
        R = np.empty((0, count))
        if data.has_intercept:
            longest = np.sqrt(self.space.get(data.op.row_squares())[0, rows].max() * weights.max() + least)
            R = _INFINITE * longest * roots[None] / roots.max()
        weighted = (columns[rows].T * roots for columns in self._largest_columns_first())
        for block in chain(weighted, [np.sqrt(least) * np.eye(count)]):
            stacked = np.vstack([R, block])
            largest_first = np.argsort(-abs(stacked).max(axis=1))
            triangle, order = scipy.linalg.qr(stacked[largest_first], mode="r", pivoting=True)
            R = triangle[:count, order.argsort()]  # with the pivoting undone
        return scipy.linalg.solve_triangular(triangle[:count], np.eye(count), trans="T")[:, order.argsort()]

    def _dual(self, weights: Host) -> _Dual:
        """Return the inverse for each penalty, with the given m weights."""
        rows = np.flatnonzero(weights)
        roots = np.sqrt(weights[rows])
        y = self.space.get(self.data.y)[rows]
        y = y - self.data.has_intercept * (weights[rows] @ y) / weights.sum()  # centred, if there is an intercept
        of_rows, filters = diagonalise(self._factor(rows, roots), self.alphas)
        vectors = np.zeros((self.data.m, of_rows.shape[1]))
        vectors[rows] = of_rows
        diagonal = (vectors**2).sum(axis=1)  # of (K + α)⁻¹ for the least α
        needs_refit = diagonal * WORST_ERROR <= EPS * diagonal.max()
        projections = of_rows.T @ (roots[:, None] * y)
        return _Dual(np.sqrt(weights), vectors, filters, projections, needs_refit)

    @cached_property
    def _of_all_rows(self) -> _Dual:
        return self._dual(self.weights)

    def leave_one_out(self, chosen: slice, keep: bool) -> Errors:
        """Return the leave-one-out errors. For a row with a leverage near 1, the model is fitted again."""
        roots, vectors, filters, projections, needs_refit = self._of_all_rows
        each = np.empty((self.data.m, filters[:, chosen].shape[1], self.data.k))
        diagonals = roots[:, None] * (vectors**2 @ filters[:, chosen])
        for place, own_filters in enumerate(filters.T[chosen]):
            u = vectors @ (own_filters[:, None] * projections)
            each[:, place] = ratio(u, diagonals[:, place, None])
        left_out = list(np.flatnonzero(needs_refit & (roots > 0))[:, None])  # one row at a time
        if keep and not roots.all():  # the rows that have no weight share one fit, and matter only to a scorer
            left_out.append(np.flatnonzero(roots == 0))
        for rows in left_out:
            each[rows] = Refitted(self.data, self.alphas).without(rows, chosen)
        squares = np.einsum("m,mak,mak->ak", self.weights, each, each)
        return Errors(squares, each if keep else None)

    def fold(self, train: Host, test: Host) -> Fold:
        """Return the `Fold` function, from the inverse for all rows, or by refitting where that is not accurate.

        Leaving out a set S of rows gives them the errors ((K + α)⁻¹)_SS⁻¹ u_S. A test row that stays in the fit has the
        error α u, with the u of that fit.
        """
        weights = self.fold_weights(train)
        out = np.flatnonzero((weights == 0) & (self.weights > 0))  # the set S
        weights[out] = self.weights[out]  # after this, the weights differ only where `train` repeats a row
        dual = self._of_all_rows if (weights == self.weights).all() else self._dual(weights)
        if dual.needs_refit[test].any() or not dual.can_leave_out(out):
            return Refitted(self.data, self.alphas).fold(train, test)
        norms = np.linalg.norm(dual.vectors[out], axis=1, keepdims=True)

        def errors(alpha: float, filters: Host) -> Host:
            # The errors on S are the least-squares fit of the filtered projections by the filtered vectors of S.
            vectors = dual.vectors * np.sqrt(filters)
            wanted = np.sqrt(filters)[:, None] * dual.projections
            basis = (vectors[out] / norms).T
            of_left_out = scipy.linalg.lstsq(basis, wanted, lapack_driver="gelsy")[0]
            weighted = alpha * vectors @ (wanted - basis @ of_left_out)
            weighted[out] = of_left_out / norms
            return weighted[test] / dual.roots[test, None]

        return lambda chosen: np.stack(list(map(errors, self.alphas[chosen], dual.filters.T[chosen])), axis=1)
