"""Ridge fits for many penalties α from one factorisation, and their errors on rows that they have not seen.

Let A be X with any column for the intercept, W its weights, G = AᵀWA, P the projector on the coefficients that are
penalised, and α₀ the least penalty. With a *factor* Q such that QᵀQ = (G + α₀ P)⁻¹, and the SVD Q P = U S Vᵀ,

    (G + α P)⁻¹ = Qᵀ U diag(1 / (1 + (α − α₀) S²)) Uᵀ Q.

The columns of Qᵀ U are the *directions*, and the diagonal entries are their *filters*. Since α ≥ α₀, the filters lie
between 0 and 1, and each column of Q keeps its own relative accuracy. The eigenvectors of G itself would lose all
columns that are far smaller than the largest.

A tall X gets Q from `solve`. `_wide.py` does the same with the Gram matrix of the rows. A row's *error* is y − ŷ where
that row was not fitted, and arrays of them have shape (rows, penalties, targets). The inaccuracy of a computed quantity
is always called a *rounding error*. Penalties are in the units of `Data.weights`.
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

#: The inverse of a Gram matrix serves while its likely relative rounding error is below this. Beyond, QR does.
ACCURACY = 1e-9
#: A row's error is found by refitting if cancellation would magnify the factor's rounding error beyond this.
WORST_ERROR = 1e-6
#: The least rounding error that a factor, and so a leverage, is taken to have.
_LEAST_ERROR = 16 * EPS

#: A function that takes a slice of the penalties, and returns their errors on the test rows of one fold.
Fold = Callable[[slice], Host]


class Errors(NamedTuple):
    """The errors of some penalties on some rows."""

    squares: Host  # (penalties, targets): the weighted sums of the squared errors
    each: Host | None  # (rows, penalties, targets); None unless it was asked for


def diagonalise(factor: Host, alphas: Host, free: int = 0) -> tuple[Host, Host]:
    """Return the directions Qᵀ U for the `factor` Q, and their filters with shape (directions, penalties).

    The first `free` columns of Q have no penalty.
    """
    penalised = factor[:, free:]
    excess = np.sqrt(alphas - alphas.min())  # √(α − α₀)
    # The eigenvalues of (Q P)(Q P)ᵀ may replace the SVD if their rounding errors hardly move any filter.
    error_of_squaring = EPS * ((penalised * excess.max()) ** 2).sum()
    if error_of_squaring < ACCURACY:
        squares, U = np.linalg.eigh(penalised @ penalised.T)
        sigma = np.sqrt(np.maximum(squares, 0))
    else:
        U, sigma, _ = np.linalg.svd(penalised, full_matrices=len(factor) > penalised.shape[1])
        sigma = np.pad(sigma, (0, len(factor) - len(sigma)))
    filters = 1 / (1 + (sigma[:, None] * excess) ** 2)
    return factor.T @ U, filters


class Path(ABC):
    """A way to find the cross-validation errors of the ridge fits for each of the penalties `alphas`."""

    def __init__(self, data: Data, alphas: Host) -> None:
        self.data, self.space, self.alphas = data, data.space, alphas
        self.weights = np.ones(data.m) if data.weights is None else self.space.get(data.weights[0])

    @abstractmethod
    def leave_one_out(self, chosen: slice, keep: bool) -> Errors:
        """Return the errors of leaving out one row at a time, for the chosen penalties. `keep` asks for each error."""

    @abstractmethod
    def fold(self, train: Host, test: Host) -> Fold:
        """Return a function that gives the errors on the `test` rows of the fits to the `train` rows."""

    def fold_weights(self, train: Host) -> Host:
        """Return the m weights of a fold: each row's own, times the number of times that `train` lists the row."""
        weights = self.weights * np.bincount(train, minlength=self.data.m)
        if not weights.any():
            raise ValueError("cv has a training set that is empty, or whose sample_weight is all zero")
        return weights


class _Fits(NamedTuple):
    """The fits for all penalties. On rows A of `Data.op`, each predicts means + A vectors diag(filters) projections."""

    vectors: Array  # (columns, directions)
    filters: Array  # (directions, penalties)
    projections: Array  # (directions, targets)
    means: Array  # the weighted means of y's columns; zero without an intercept


class Tall(Path):
    """The ridge path of an X with more rows than columns, for positive penalties.

    With `by_qr`, the factor comes from a QR factorisation, and no Gram matrix is formed.
    """

    def __init__(self, data: Data, alphas: Host, by_qr: bool) -> None:
        super().__init__(data, alphas)
        self._accuracy = 0 if by_qr else ACCURACY

    def _factor(self, weights: Array | None) -> tuple[Host, float]:
        """Return Q for the least penalty and the (1, m) weights, and its likely relative rounding error."""
        found = self.data.factorization(self.alphas.min(), weights, self._accuracy)
        return found.factor, max(found.error, _LEAST_ERROR)

    @cached_property
    def _factor_of_all_rows(self) -> tuple[Host, float]:
        return self._factor(self.data.weights)

    def _fits(self, factor: Host, weights: Array | None) -> _Fits:
        """Return the fits with the (1, m) weights, given the factor Q for those weights."""
        data, put, xp = self.data, self.space.put, self.space.xp
        vectors, filters = map(put, diagonalise(factor, self.alphas, int(data.has_intercept)))
        means = xp.zeros(data.k)
        if data.has_intercept:
            means = data.y.mean(axis=0) if weights is None else (weights @ data.y)[0] / weights.sum()
        # The gradient at x = 0 is Aᵀ W (y − means), the right-hand side of the normal equations.
        zero = xp.zeros((1, data.k, data.op.n))
        moments = data.op.sweep(zero, (data.y - means)[None], weights).gradient[0]
        return _Fits(vectors, filters, (moments @ vectors).T, means)

    @cached_property
    def _fits_of_all_rows(self) -> _Fits:
        factor, _ = self._factor_of_all_rows
        return self._fits(factor, self.data.weights)

    def _errors(self, fits: _Fits, chosen: slice, test: Host | None, keep: bool) -> tuple[Errors, Host]:
        """Return the errors of the fits for the chosen penalties, and the indices of the rows that need a refit.

        If `test` is None, each row is left out in turn, which divides its residual by 1 − its leverage. A row for which
        that difference cancels needs a refit, and is given an error of zero.

        Otherwise the errors are those on the `test` rows, and the indices are into `test`. A row needs a refit if it
        lies far beyond all that was fitted, since it magnifies the rounding errors of the fit.
        """
        data, space, xp = self.data, self.space, self.space.xp
        directions, k = fits.projections.shape
        filters = space.put(fits.filters[:, chosen])
        weights = space.put(self.weights)
        count = data.m if test is None else len(test)
        penalties = filters.shape[1]
        each = np.empty((count, penalties, k)) if keep else None
        needs_refit = xp.zeros(count, bool)
        test_rows = None if test is None else space.put(test.astype(np.int64))
        _, factor_error = self._factor_of_all_rows
        least_complement = factor_error / WORST_ERROR

        def block(span: slice) -> Array:
            """Return the weighted sums of squared errors over some rows, and fill in `each` and `needs_refit`."""
            rows = span if test_rows is None else test_rows[span]
            Z = data.rows_times(rows, fits.vectors)  # the rows' components along the directions
            y = data.y[rows] - fits.means
            w = weights[rows, None]
            squares = xp.empty((penalties, k))

            # The residuals are divided by `complement`, which is 1 − leverage for a row left out, and 1 for a test row.
            complement = xp.ones((len(Z), penalties))
            if test_rows is None:
                complement -= ((Z * Z) @ filters) * w
                needs_refit[span] = complement.min(axis=1) < least_complement
                complement = np.where(needs_refit[span, None], np.inf, complement)
            else:
                needs_refit[span] = abs(Z).max(axis=1) * EPS > ACCURACY

            # The predictions are Z diag(filters) projections. With few targets, the filters go into the projections,
            # for several penalties at once. Otherwise they go into Z, for one penalty at a time.
            for some in spans(penalties, max(directions // k, 1)):
                if k < directions:
                    fitted = Z @ (filters[:, some, None] * fits.projections[:, None]).reshape(directions, -1)
                else:
                    fitted = (Z * filters[:, some.start]) @ fits.projections
                fitted = fitted.reshape(len(Z), -1, k)
                residuals = np.subtract(y[:, None], fitted, out=fitted)
                if each is not None:
                    each[span, some] = space.get(residuals / complement[:, some, None])
                residuals *= residuals
                row_weights = (w / complement[:, some] ** 2).T
                squares[some] = (row_weights[:, None] @ residuals.swapaxes(0, 1))[:, 0]
            return squares

        total = data.sum_over_rows(block, count, directions + k)
        return Errors(total, each), np.flatnonzero(space.get(needs_refit))

    def leave_one_out(self, chosen: slice, keep: bool) -> Errors:
        """Return the leave-one-out errors.

        For a row with a leverage near 1, the model is fitted again. There are no more such rows than columns.
        """
        (squares, each), to_refit = self._errors(self._fits_of_all_rows, chosen, None, keep)
        for row in to_refit:
            errors = Refitted(self.data, self.alphas).without(np.array([row]), chosen)[0]
            squares += self.weights[row] * errors**2
            if each is not None:
                each[row] = errors
        return Errors(squares, each)

    def _downdated(self, weights: Host) -> Host | None:
        """Return Q for m other weights, by downdating the Q of all rows with the rows whose weights differ.

        With Z = A Qᵀ for those rows, and L Lᵀ = I − Zᵀ diag(lost weight) Z, the new factor is L⁻¹ Q. Return None if
        no row differs, if over half do, or if the subtraction cancels too much.
        """
        data, space = self.data, self.space
        factor, factor_error = self._factor_of_all_rows
        changed = np.flatnonzero(weights != self.weights)
        if not 0 < 2 * len(changed) <= data.m:
            return None
        rows = space.put(changed.astype(np.int64))
        lost_weight = space.put((self.weights - weights)[changed])
        basis = space.put(factor.T)

        def removed(span: slice) -> Array:
            Z = data.rows_times(rows[span], basis)
            return (Z.T * lost_weight[span]) @ Z

        remaining = np.eye(len(factor)) - data.sum_over_rows(removed, len(changed), data.op.n)
        L_inverse = inverse_cholesky(remaining[None])
        if L_inverse is None:
            return None
        magnification = (L_inverse**2).sum(axis=1).max()  # the largest diagonal entry of the inverse of `remaining`
        return L_inverse[0] @ factor if factor_error * magnification < ACCURACY else None

    def fold(self, train: Host, test: Host) -> Fold:
        """Return the `Fold` function, from a downdated factor if that is accurate, and else from a new one."""
        weights = self.fold_weights(train)
        factor = self._downdated(weights)
        weights = self.space.put(weights[None])
        if factor is None:
            factor, _ = self._factor(weights)
        fits = self._fits(factor, weights)

        def errors(chosen: slice) -> Host:
            (_, each), to_refit = self._errors(fits, chosen, test, keep=True)
            if each is None or to_refit.size:
                return Refitted(self.data, self.alphas).fold(train, test)(chosen)
            return each

        return errors


class Refitted(Path):
    """A path that makes a solve for each penalty and fold. It serves where no factor does, as for a penalty of zero."""

    def leave_one_out(self, chosen: slice, keep: bool) -> Errors:
        """Raise ValueError, since a solve for each row would take too long."""
        raise ValueError(f"X of shape {self.data.X.shape} is too large to leave one row out at a time; pass cv=5")

    def without(self, rows: Host, chosen: slice) -> Host:
        """Return the errors on `rows` of the fits to all other rows, for the chosen penalties."""
        others = np.delete(np.arange(self.data.m), rows)
        return self.fold(others, rows)(chosen)

    def fold(self, train: Host, test: Host) -> Fold:
        """Return the `Fold` function, which makes a new solve for each penalty."""
        data, space = self.data, self.space
        weights = self.fold_weights(train)
        rows = space.put(test.astype(np.int64))

        def errors(alpha: float) -> Host:
            fit = data.solve(alpha, weights=weights)
            fitted = data.matrix.op.times(space.put(fit.coefficients[None]), rows)[0]
            return space.get(data.y[rows] - fitted) - fit.intercepts

        return lambda chosen: np.stack([errors(alpha) for alpha in self.alphas[chosen]], axis=1)
