"""Ridge fits for many penalties α from one factorisation, and their errors on rows that they have not seen.

For centred, weighted rows X = U S Vᵀ, the fit is V (S² + α)⁻¹ Vᵀ Xᵀy. Leaving one row out divides its residual by
1 − h, where h is its leverage. A tall X gets V from its Gram matrix, and a wide one U from its rows' products.

Errors are y − ŷ, as (rows, penalties, targets). Penalties are in the units of `Data.weights`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._inputs import arrays
from .._inputs.budget import has_room_for_factor
from .._solve.intercept import shifted
from ..backends.base import Array, Host, is_sparse, spans
from ..backends.linalg import EPS, inverse_cholesky, ratio
from ._data import Data

#: A Gram matrix serves while its rounding changes a fit by less than this share. Beyond that, a QR factor does.
_ACCURACY = 1e-7


class Errors(NamedTuple):
    squares: Host  # (penalties, targets): their weighted sums
    each: Host | None


def _reciprocals(values: Host, floor: float) -> Host:
    """Zero where a direction has neither data nor a penalty."""
    return ratio(1.0, values * (values > floor))


class Path(ABC):
    def __init__(self, data: Data, alphas: Host) -> None:
        self.data, self.space, self.alphas = data, data.space, alphas
        self.weights = np.ones(data.m) if data.weights is None else self.space.get(data.weights[0])

    @abstractmethod
    def leave_one_out(self, chosen: slice, keep: bool) -> Errors:
        """For those of the penalties. `keep` asks for each error."""

    @abstractmethod
    def fold(self, train: Host, test: Host) -> Any:
        """A function from some of the penalties to the errors on the `test` rows."""

    def _fold_weights(self, train: Host) -> Host:
        weights = self.weights * np.bincount(train, minlength=self.data.m)
        if not weights.any():
            raise ValueError("cv has a training set that is empty, or whose sample_weight is all zero")
        return weights


class _Spectrum(NamedTuple):
    means: Array  # of X's columns, and of y's; zero without an intercept
    levels: Array
    vectors: Array  # V
    projections: Array  # VᵀXᵀy
    filters: Array  # (S² + α)⁻¹, as (n, penalties)


class _Tall(Path):
    def __init__(self, data: Data, alphas: Host, by_qr: bool) -> None:
        super().__init__(data, alphas)
        self._by_qr, self._first = by_qr, int(data.has_intercept)

    def _gram(self, weights: Array | None, rows: Host | None = None) -> Host:
        op, listed = self.data.op, None if rows is None else self.space.put(rows[None].astype(np.int64))
        return self.space.get(op.gram(weights, np.ones((1, op.n)), listed, False, None, None).matrix)[0]

    @cached_property
    def _whole(self) -> Host:
        return self._gram(self.data.weights)

    def _root(self, G: Host, squares: Host, weights: Array | None) -> Host:
        """R with RᵀR = XᵀX + the least penalty. G's rounding errors go with the columns' `squares`."""
        first, least = self._first, self.alphas.min()
        centred = G[1:, 1:] - np.outer(G[0, 1:] / G[0, 0], G[0, 1:]) if first else G
        norms = np.sqrt(squares[first:] + least)
        scaled = (centred + least * np.eye(len(norms))) / norms / norms[:, None]
        inverse = None if self._by_qr else inverse_cholesky(scaled[None])
        if inverse is not None and EPS * (inverse**2).sum() < _ACCURACY:
            return np.linalg.cholesky(scaled).T * norms
        R = self.space.get(self.data.op.triangle(weights, np.ones((1, self.data.op.n))))[0, first:, first:]
        return np.vstack([R, np.sqrt(least) * np.eye(len(norms))])

    def _spectrum(self, G: Host, weights: Array | None) -> _Spectrum:
        data, space, xp = self.data, self.space, self.space.xp
        _, sigma, V = np.linalg.svd(self._root(G, self._whole.diagonal(), weights), full_matrices=False)
        filters = _reciprocals(
            sigma[:, None] ** 2 + (self.alphas - self.alphas.min()),
            (EPS * data.n * sigma[0]) ** 2 * (not self.alphas.min()),
        )
        means, levels = np.zeros(data.n), xp.zeros(data.k)
        if data.intercept is not None:
            means = G[0, 1:] / G[0, 0] * data.intercept.constant + data.intercept.shifts[0]
            levels = data.y.mean(axis=0) if weights is None else (weights @ data.y)[0] / weights.sum()
        moments = data.op.sweep(xp.zeros((1, data.k, data.op.n)), (data.y - levels)[None], weights).gradient[0].T
        if data.has_intercept:  # y's mean was rounded, and large means of X would magnify what is left of it
            moments = moments[1:] - space.put(G[1:, :1] / G[0, 0]) * moments[0]
        return _Spectrum(space.put(means), levels, space.put(V.T), space.put(V) @ moments, space.put(filters))

    @cached_property
    def _of_all_rows(self) -> _Spectrum:
        return self._spectrum(self._whole, self.data.weights)

    def _errors(self, spectrum: _Spectrum, chosen: slice, test: Host | None, keep: bool) -> Errors:
        """On the `test` rows; or else on all rows, each left out in turn."""
        data, space, xp, (n, k) = self.data, self.space, self.space.xp, spectrum.projections.shape
        filters, weights = space.put(spectrum.filters[:, chosen]), space.put(self.weights)
        count, penalties = data.m if test is None else len(test), filters.shape[1]
        each = np.empty((count, penalties, k)) if keep else None
        listed = None if test is None else space.put(test.astype(np.int64))

        def block(span: slice) -> Array:
            rows = span if listed is None else listed[span]
            Z = (data.matrix.op.dense_rows(rows)[0] - spectrum.means) @ spectrum.vectors
            y, w, squares = data.y[rows] - spectrum.levels, weights[rows, None], xp.empty((penalties, k))
            left = xp.ones((len(Z), penalties))
            if listed is None:
                left -= w * ((Z * Z) @ filters + data.has_intercept / data.total)
            for some in spans(penalties, n // k):
                if k < n:  # the filters go with the smaller factor
                    fits = Z @ (filters[:, some, None] * spectrum.projections[:, None]).reshape(n, -1)
                else:
                    fits = (Z * filters[:, some.start]) @ spectrum.projections
                errors = np.subtract(y[:, None], fits := fits.reshape(len(Z), -1, k), out=fits)
                if each is not None:
                    each[span, some] = space.get(errors / left[:, some, None])
                errors *= errors
                squares[some] = ((w / left[:, some] ** 2).T[:, None] @ errors.swapaxes(0, 1))[:, 0]
            return squares

        return Errors(data.sum_over_rows(block, count, n + k), each)

    def leave_one_out(self, chosen: slice, keep: bool) -> Errors:
        return self._errors(self._of_all_rows, chosen, None, keep)

    def fold(self, train: Host, test: Host) -> Any:
        """Where few rows are left out, their Gram matrix is taken from the whole one."""
        data, counts = self.data, np.bincount(train, minlength=self.data.m)
        weights, others = self.space.put(self._fold_weights(train)[None]), np.flatnonzero(counts == 0)
        if data.op.pairs_pay:  # listed rows would be made dense
            G = self._gram(weights)
        elif counts.max() == 1 and 0 < len(others) < len(train):
            G = self._whole - self._gram(data.weights, others)
        else:
            G = self._gram(data.weights, np.sort(train))
        spectrum = self._spectrum(G, weights)
        return lambda chosen: self._errors(spectrum, chosen, test, True).each


class _Wide(Path):
    """On the host, but for the products of the rows."""

    @cached_property
    def _kernel(self) -> Host:
        data, space = self.data, self.space
        if is_sparse(data.X):
            X = arrays.to_host(data.X).astype(float, copy=False)
            X = X if data.intercept is None else shifted(X, data.intercept.shifts[0])
            return (X @ X.T).toarray()
        K, means = space.xp.zeros((data.m, data.m)), space.put(data.means * data.has_intercept)
        for span in spans(data.n, data.block_length(data.m)):
            columns = arrays.widened(space, data.X[:, span], float) - means[span]
            K += columns @ columns.T
        return space.get(K)

    def _duals(self, rows: Host, weights: Host) -> tuple[Host, Host, Host, Host]:
        """U, Uᵀy, the filters and y's mean, for those rows. With an intercept, U leaves out the constant vector."""
        roots, y = np.sqrt(weights), self.space.get(self.data.y)[rows]
        K, levels = self._kernel[np.ix_(rows, rows)] * roots * roots[:, None], np.zeros(self.data.k)
        if self.data.has_intercept:
            unit, levels = roots / np.linalg.norm(roots), weights @ y / weights.sum()
            K -= np.outer(unit, unit @ K)
            K -= np.outer(K @ unit, unit)
            K += np.outer(unit * (2 * np.linalg.norm(K) or 1), unit)  # which makes it the last eigenvector
        values, U = (part[..., : len(K) - self.data.has_intercept] for part in np.linalg.eigh(K))
        values = values * (values > EPS * len(K) * values.max(initial=0))
        return U, U.T @ (roots[:, None] * (y - levels)), _reciprocals(values[:, None] + self.alphas, 0), levels

    @cached_property
    def _of_all_rows(self) -> tuple[Host, Host, Host, Host]:
        return self._duals(np.arange(self.data.m), self.weights)

    def leave_one_out(self, chosen: slice, keep: bool) -> Errors:
        U, projections, filters, _ = self._of_all_rows
        filters, squares, each = filters[:, chosen], [], []
        for own, diagonal in zip(filters.T, ((U * U) @ filters).T, strict=True):
            weighted = U @ (own[:, None] * projections) / diagonal[:, None]
            squares.append((weighted**2).sum(axis=0))
            each += [ratio(weighted, np.sqrt(self.weights)[:, None])] if keep else []
        return Errors(np.array(squares), np.stack(each, axis=1) if keep else None)

    def fold(self, train: Host, test: Host) -> Any:
        rows = np.flatnonzero(weights := self._fold_weights(train))
        (U, projections, filters, levels), K, w = self._duals(rows, weights[rows]), self._kernel[:, rows], weights[rows]
        across = ((K[test] - self.data.has_intercept * (w @ K[rows]) / w.sum()) * np.sqrt(w)) @ U
        y = self.space.get(self.data.y)[test] - levels
        return lambda chosen: np.stack([y - (across * own) @ projections for own in filters.T[chosen]], axis=1)


class _Iterated(Path):
    """For a sparse X that is too large for any dense factor: a solve for each penalty and fold."""

    def leave_one_out(self, chosen: slice, keep: bool) -> Errors:
        raise ValueError(f"X of shape {self.data.X.shape} is too large to leave one row out at a time; pass cv=5")

    def fold(self, train: Host, test: Host) -> Any:
        data, space, weights = self.data, self.space, self._fold_weights(train)
        rows = space.put(test.astype(np.int64))

        def errors(alpha: float) -> Host:
            fit = data.solve(alpha, weights=weights)
            return (
                space.get(data.y[rows] - data.matrix.op.times(space.put(fit.coefficients[None]), rows)[0])
                - fit.intercepts
            )

        return lambda chosen: np.stack([errors(alpha) for alpha in self.alphas[chosen]], axis=1)


def path(data: Data, alphas: Host, by_qr: bool) -> Path:
    """For the caller's penalties."""
    alphas, side = alphas / data.weight_unit, min(data.m, data.n)
    if not has_room_for_factor(side, 8, data.op.entries, data.space.spare_bytes):
        return _Iterated(data, alphas)
    return _Wide(data, alphas) if data.m <= data.op.n else _Tall(data, alphas, by_qr)
