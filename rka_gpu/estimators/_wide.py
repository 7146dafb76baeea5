"""The ridge path of a wide X, from the Gram matrix K of its weighted rows. `_path.py` has the method.

The fit is Xᵀ u for u = (K + α)⁻¹ y, and leaving out row i gives it the error u_i / ((K + α)⁻¹)_ii. All is on the host,
but for the core's factor.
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
from ._path import ACCURACY, WORST_ERROR, Errors, Fold, Path, Refitted, diagonalised

#: A column of this many times the size of all others acts as one of infinite size, to rounding.
_INFINITE = 1e10


class _Dual(NamedTuple):
    """(K + α)⁻¹ = vectors diag(filters) vectorsᵀ."""

    roots: Host  # of the rows' weights
    vectors: Host  # (rows, directions)
    filters: Host  # (directions, penalties)
    projections: Host  # (directions, targets): those of the weighted y
    #: The rows whose errors this cannot give: those with no weight, and those with a leverage very near 1.
    is_lost: Host

    def can_leave_out(self, rows: Host) -> bool:
        """Whether no direction rests on those rows alone, so that their errors do not cancel together."""
        if not rows.size:
            return False
        least = np.linalg.svd(self.vectors[rows], compute_uv=False)[-1]
        return bool(least**2 * WORST_ERROR > EPS * (self.vectors**2).sum(axis=1).max())


class Wide(Path):
    """The penalties are positive."""

    @cached_property
    def _shifts(self) -> Host:
        """What is taken from the columns that are far from zero. With an intercept, that changes no prediction."""
        return np.zeros(self.data.n) if self.data.intercept is None else self.data.intercept.shifts[0]

    @cached_property
    def _sparse(self) -> Array:
        return shifted(arrays.to_host(self.data.X).astype(float, copy=False), self._shifts)

    def _columns(self, chosen: slice | Host) -> Array:
        """Return the chosen columns of a dense X, less their shifts, on the back end."""
        return arrays.widened(self.space, self.data.X[:, chosen], float) - self.space.put(self._shifts[chosen])

    def _columns_by_size(self) -> Iterator[Host]:
        """Dense blocks of the columns on the host, from the largest on."""
        data, first = self.data, int(self.data.has_intercept)
        sizes = self.space.get(data.op.scan(data.weights, np.ones((1, data.op.n))).column_magnitudes)[0, first:]
        order = np.argsort(-sizes)
        for span in spans(data.n, max(data.block_length(data.m), 2 * data.m)):
            chosen = order[span]
            yield self._sparse[:, chosen].toarray() if is_sparse(data.X) else self.space.get(self._columns(chosen))

    def _factor(self, rows: Host, roots: Host) -> Host:
        """Return Q with QᵀQ = (K + the least penalty)⁻¹, for the listed rows with those roots of their weights.

        The core's factor serves unless a large column drowns the others in K. Householder's QR keeps them if it takes
        the large ones first, and pivots. An intercept is then a column of infinite size, so u has no part along it.
        """
        data, least, count = self.data, self.alphas.min(), len(roots)
        weights = np.zeros(data.m)
        weights[rows] = roots**2
        if (factor := data.row_factorization(least, weights, ACCURACY)) is not None:
            return factor[np.ix_(rows, rows)]
        R = np.empty((0, count))
        if data.has_intercept:
            longest = np.sqrt(self.space.get(data.op.row_squares())[0, rows].max() * weights.max() + least)
            R = _INFINITE * longest * roots[None] / roots.max()
        weighted = (columns[rows].T * roots for columns in self._columns_by_size())
        for block in chain(weighted, [np.sqrt(least) * np.eye(count)]):
            stacked = np.vstack([R, block])
            triangle, order = scipy.linalg.qr(stacked[np.argsort(-abs(stacked).max(axis=1))], mode="r", pivoting=True)
            R = triangle[:count, order.argsort()]
        return scipy.linalg.solve_triangular(triangle[:count], np.eye(count), trans="T")[:, order.argsort()]

    def _dual(self, weights: Host) -> _Dual:
        rows = np.flatnonzero(weights)
        roots, y = np.sqrt(weights[rows]), self.space.get(self.data.y)[rows]
        y = y - self.data.has_intercept * (weights[rows] @ y) / weights.sum()
        of_rows, filters = diagonalised(self._factor(rows, roots), self.alphas)
        vectors = np.zeros((self.data.m, of_rows.shape[1]))
        vectors[rows] = of_rows
        diagonal = (vectors**2).sum(axis=1)
        is_lost = diagonal * WORST_ERROR <= EPS * diagonal.max()
        return _Dual(np.sqrt(weights), vectors, filters, of_rows.T @ (roots[:, None] * y), is_lost)

    @cached_property
    def _of_all_rows(self) -> _Dual:
        return self._dual(self.weights)

    def leave_one_out(self, chosen: slice, keep: bool) -> Errors:
        roots, vectors, filters, projections, is_lost = self._of_all_rows
        each = np.empty((self.data.m, filters[:, chosen].shape[1], self.data.k))
        diagonals = roots[:, None] * (vectors**2 @ filters[:, chosen])
        for place, own in enumerate(filters.T[chosen]):
            each[:, place] = ratio(vectors @ (own[:, None] * projections), diagonals[:, place, None])
        # The rows that have no weight share one fit, and matter only to a scorer.
        left_out = list(np.flatnonzero(is_lost & (roots > 0))[:, None])
        if keep and not roots.all():
            left_out.append(np.flatnonzero(roots == 0))
        for rows in left_out:
            each[rows] = Refitted(self.data, self.alphas).without(rows, chosen)
        return Errors(np.einsum("m,mak,mak->ak", self.weights, each, each), each if keep else None)

    def fold(self, train: Host, test: Host) -> Fold:
        """Leaving out a set S of rows gives them the errors ((K + α)⁻¹)_SS⁻¹ u_S. A row that stays has α u."""
        weights = self.fold_weights(train)
        out = np.flatnonzero((weights == 0) & (self.weights > 0))
        weights[out] = self.weights[out]
        dual = self._of_all_rows if (weights == self.weights).all() else self._dual(weights)
        if dual.is_lost[test].any() or not dual.can_leave_out(out):
            return Refitted(self.data, self.alphas).fold(train, test)
        norms = np.linalg.norm(dual.vectors[out], axis=1, keepdims=True)

        def errors(alpha: float, filters: Host) -> Host:
            # Those errors are the least-squares fit of the filtered projections by the filtered vectors of S.
            vectors, wanted = dual.vectors * np.sqrt(filters), np.sqrt(filters)[:, None] * dual.projections
            basis = (vectors[out] / norms).T
            of_left_out = scipy.linalg.lstsq(basis, wanted, lapack_driver="gelsy")[0]
            weighted = alpha * vectors @ (wanted - basis @ of_left_out)
            weighted[out] = of_left_out / norms
            return weighted[test] / dual.roots[test, None]

        return lambda chosen: np.stack(list(map(errors, self.alphas[chosen], dual.filters.T[chosen])), axis=1)
