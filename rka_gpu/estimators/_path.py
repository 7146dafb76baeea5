"""Ridge fits for many penalties α from one factorisation, and their errors on rows that they have not seen.

With QᵀQ = (G + α₀ P)⁻¹ for a Gram matrix G and a projector P on what is penalised, and with Q P = U S Vᵀ,

    (G + α P)⁻¹ = Qᵀ U diag(1 / (1 + (α − α₀) S²)) Uᵀ Q.

α₀ is the least penalty, so those filters lie between 0 and 1, and each column of Q keeps its own relative accuracy.
The eigenvectors of G itself would lose all columns that are far smaller than the largest.

A tall X gets Q from the core of `solve`. `_wide.py` has the same for the Gram matrix of the rows. Errors are y − ŷ, as
(rows, penalties, targets). Penalties are in the units of `Data.weights`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..backends.base import Array, Host, spans
from ..backends.linalg import EPS, inverse_cholesky
from ._data import Data

#: The inverse of a Gram matrix serves while its likely relative error is below this. Beyond that, a QR factor does.
ACCURACY = 1e-9
#: A result is worked out another way if cancellation would magnify the factor's error to more than this.
WORST_ERROR = 1e-6
#: The least error that a leverage is taken to have.
_LEAST_ERROR = 16 * EPS

#: From some of the penalties to the errors on a fold's test rows.
Fold = Callable[[slice], Host]


class Errors(NamedTuple):
    squares: Host  # (penalties, targets): their weighted sums
    each: Host | None


def diagonalised(factor: Host, alphas: Host, free: int = 0) -> tuple[Host, Host]:
    """Return Qᵀ U, and the filters as (directions, penalties). The first `free` columns of Q have no penalty."""
    penalised, excess = factor[:, free:], np.sqrt(alphas - alphas.min())
    if EPS * ((penalised * excess.max()) ** 2).sum() < ACCURACY:  # squaring costs no digit that matters
        squares, U = np.linalg.eigh(penalised @ penalised.T)
        sigma = np.sqrt(np.maximum(squares, 0))
    else:
        U, sigma, _ = np.linalg.svd(penalised, full_matrices=len(factor) > penalised.shape[1])
        sigma = np.pad(sigma, (0, len(factor) - len(sigma)))
    return factor.T @ U, 1 / (1 + (sigma[:, None] * excess) ** 2)


class Path(ABC):
    def __init__(self, data: Data, alphas: Host) -> None:
        self.data, self.space, self.alphas = data, data.space, alphas
        self.weights = np.ones(data.m) if data.weights is None else self.space.get(data.weights[0])

    @abstractmethod
    def leave_one_out(self, chosen: slice, keep: bool) -> Errors:
        """Return the errors for the chosen penalties. `keep` asks for each error."""

    @abstractmethod
    def fold(self, train: Host, test: Host) -> Fold: ...

    def fold_weights(self, train: Host) -> Host:
        weights = self.weights * np.bincount(train, minlength=self.data.m)
        if not weights.any():
            raise ValueError("cv has a training set that is empty, or whose sample_weight is all zero")
        return weights


class _Fits(NamedTuple):
    """The fit for each penalty is levels + A vectors diag(filters) projections, for the rows A of `Data.op`."""

    vectors: Array  # (columns, directions)
    filters: Array  # (directions, penalties)
    projections: Array  # (directions, targets)
    levels: Array  # the means of y's columns; zero without an intercept


class Tall(Path):
    """The penalties are positive. With `by_qr`, no Gram matrix is formed."""

    def __init__(self, data: Data, alphas: Host, by_qr: bool) -> None:
        super().__init__(data, alphas)
        self._accuracy = 0 if by_qr else ACCURACY

    def _factor(self, weights: Array | None) -> tuple[Host, float]:
        """Return Q for the least penalty, and its likely relative error."""
        found = self.data.factorization(self.alphas.min(), weights, self._accuracy)
        return found.factor, max(found.error, _LEAST_ERROR)

    @cached_property
    def _whole(self) -> tuple[Host, float]:
        return self._factor(self.data.weights)

    def _fits(self, factor: Host, weights: Array | None) -> _Fits:
        data, put, xp = self.data, self.space.put, self.space.xp
        vectors, filters = map(put, diagonalised(factor, self.alphas, int(data.has_intercept)))
        levels = xp.zeros(data.k)
        if data.has_intercept:
            levels = data.y.mean(axis=0) if weights is None else (weights @ data.y)[0] / weights.sum()
        moments = data.op.sweep(xp.zeros((1, data.k, data.op.n)), (data.y - levels)[None], weights).gradient[0]
        return _Fits(vectors, filters, (moments @ vectors).T, levels)

    @cached_property
    def _of_all_rows(self) -> _Fits:
        return self._fits(self._whole[0], self.data.weights)

    def _errors(self, fits: _Fits, chosen: slice, test: Host | None, keep: bool) -> tuple[Errors, Host]:
        """Return the errors of the fits on the `test` rows. If that is None, each row is left out in turn.

        Leaving a row out divides its residual by 1 − its leverage. The rows for which that cancels are not counted,
        and their numbers are returned too. So are the places of test rows far beyond all that was fitted, since they
        magnify the rounding errors of the fit.
        """
        data, space, xp, (n, k) = self.data, self.space, self.space.xp, fits.projections.shape
        filters, weights = space.put(fits.filters[:, chosen]), space.put(self.weights)
        count, penalties = data.m if test is None else len(test), filters.shape[1]
        each, cancels = np.empty((count, penalties, k)) if keep else None, xp.zeros(count, bool)
        listed, least_left = None if test is None else space.put(test.astype(np.int64)), self._whole[1] / WORST_ERROR

        def block(span: slice) -> Array:
            rows = span if listed is None else listed[span]
            Z = data.rows_times(rows, fits.vectors)
            y, w, squares = data.y[rows] - fits.levels, weights[rows, None], xp.empty((penalties, k))
            left = xp.ones((len(Z), penalties))
            if listed is None:
                left -= ((Z * Z) @ filters) * w
                cancels[span] = left.min(axis=1) < least_left
                left = np.where(cancels[span, None], np.inf, left)
            else:
                cancels[span] = abs(Z).max(axis=1) * EPS > ACCURACY
            for some in spans(penalties, max(n // k, 1)):
                if k < n:  # the filters go with the smaller factor
                    fitted = Z @ (filters[:, some, None] * fits.projections[:, None]).reshape(n, -1)
                else:
                    fitted = (Z * filters[:, some.start]) @ fits.projections
                errors = np.subtract(y[:, None], fitted := fitted.reshape(len(Z), -1, k), out=fitted)
                if each is not None:
                    each[span, some] = space.get(errors / left[:, some, None])
                errors *= errors
                squares[some] = ((w / left[:, some] ** 2).T[:, None] @ errors.swapaxes(0, 1))[:, 0]
            return squares

        return Errors(data.sum_over_rows(block, count, n + k), each), np.flatnonzero(space.get(cancels))

    def leave_one_out(self, chosen: slice, keep: bool) -> Errors:
        """For a row with a leverage near 1, the model is fitted again. There are no more of those than columns."""
        (squares, each), decisive = self._errors(self._of_all_rows, chosen, None, keep)
        for row in decisive:
            errors = Refitted(self.data, self.alphas).without(np.array([row]), chosen)[0]
            squares += self.weights[row] * errors**2
            if each is not None:
                each[row] = errors
        return Errors(squares, each)

    def _downdated(self, weights: Host) -> Host | None:
        """Q for other weights, from the rows whose weights differ. None if those are many, or cancel too much."""
        data, space, (factor, error) = self.data, self.space, self._whole
        changed = np.flatnonzero(weights != self.weights)
        if not 0 < 2 * len(changed) <= data.m:
            return None
        rows, lost, basis = map(space.put, (changed.astype(np.int64), (self.weights - weights)[changed], factor.T))

        def removed(span: slice) -> Array:
            Z = data.rows_times(rows[span], basis)
            return (Z.T * lost[span]) @ Z

        left = np.eye(len(factor)) - data.sum_over_rows(removed, len(changed), data.op.n)
        half = inverse_cholesky(left[None])
        return half[0] @ factor if half is not None and error * (half**2).sum(axis=1).max() < ACCURACY else None

    def fold(self, train: Host, test: Host) -> Fold:
        factor = self._downdated(weights := self.fold_weights(train))
        weights = self.space.put(weights[None])
        fits = self._fits(self._factor(weights)[0] if factor is None else factor, weights)

        def errors(chosen: slice) -> Host:
            (_, each), beyond = self._errors(fits, chosen, test, True)
            return Refitted(self.data, self.alphas).fold(train, test)(chosen) if each is None or beyond.size else each

        return errors


class Refitted(Path):
    """A solve for each penalty and fold. It serves where no factor does, such as for a penalty of zero."""

    def leave_one_out(self, chosen: slice, keep: bool) -> Errors:
        raise ValueError(f"X of shape {self.data.X.shape} is too large to leave one row out at a time; pass cv=5")

    def without(self, rows: Host, chosen: slice) -> Host:
        """Return the errors on those rows of the fits to all others."""
        return self.fold(np.delete(np.arange(self.data.m), rows), rows)(chosen)

    def fold(self, train: Host, test: Host) -> Fold:
        data, space, weights = self.data, self.space, self.fold_weights(train)
        rows = space.put(test.astype(np.int64))

        def errors(alpha: float) -> Host:
            fit = data.solve(alpha, weights=weights)
            fitted = data.matrix.op.times(space.put(fit.coefficients[None]), rows)[0]
            return space.get(data.y[rows] - fitted) - fit.intercepts

        return lambda chosen: np.stack([errors(alpha) for alpha in self.alphas[chosen]], axis=1)
