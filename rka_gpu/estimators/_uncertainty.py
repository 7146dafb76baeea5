"""Standard errors of ordinary and weighted least squares, from the factorisation that `solve` makes.

With A for the weighted rows, the intercept's column included, x = A⁺ b. Independent errors with variances v_i thus
give x_j the variance Σ_i (A⁺)_ji² v_i. The kinds of covariance differ in their estimate of v_i (MacKinnon and White,
1985). A row's *leverage* is its diagonal entry of A A⁺. `data.op` is A before it is weighted, and has any column that
is far from zero centred.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg

from .._solve.factorization import Factorization
from .._solve.rank.cut import NullSpace
from ..backends.base import Array, Host
from ..backends.linalg import EPS, ratio
from ._data import Data, Fit

#: The values of `cov_type`. "nonrobust" takes all v_i as equal, and the others estimate each from its own residual.
KINDS = ("nonrobust", "HC0", "HC1", "HC2", "HC3")
#: The power of 1 − leverage by which a kind divides each squared residual. It is 0 for the kinds not listed.
_LEVERAGE_POWERS = {"HC2": 1, "HC3": 2}
#: A quantity within this factor of its likely rounding error counts as zero.
_MARGIN = 100
#: The inverse of the Gram matrix serves while its likely relative error is below this, and so loses no more than QR.
_ACCURACY = 1e-14


def _in_units_of_X(data: Data, vectors: Host) -> Host:
    """Return the columns of `vectors`, which are coefficients of `data.op`, as an intercept and coefficients of X."""
    return vectors if data.intercept is None else data.intercept.uncentred(vectors[None])[0]


def _identified(data: Data, factorization: Factorization, noise: float) -> Host:
    """Return which coefficients the data identify, with the intercept first.

    A coefficient is identified if the null vectors have no component in it beyond the relative `noise`.
    """
    null_space = factorization.null_space
    if not isinstance(null_space, NullSpace):
        return np.ones(data.op.n, bool)
    norms = data.space.get(factorization.bound.norms)[0]
    null = np.zeros((0, data.op.n)) if null_space.basis is None else data.space.get(null_space.basis)[0]
    if null_space.spans_rows:
        null = scipy.linalg.null_space(null).T
    # Scale each null vector to unit length, as if the columns had unit norms.
    null = ratio(null, np.hypot.reduce(null * norms, axis=1)[:, None])
    # Each component is measured against the size of the terms that it is made of.
    terms = ratio(1.0, norms)
    if data.intercept is not None:
        terms[0] = data.intercept.constant * terms[0] + abs(data.intercept.shifts[0]) @ terms[1:]
    components = np.linalg.norm(ratio(_in_units_of_X(data, null.T), terms[:, None]), axis=1)
    # A unit vector has a component of at least 1/√n, so the threshold stays well below that.
    threshold = min(noise, 0.1 / np.sqrt(data.op.n))
    return (components <= threshold) & (norms > 0)


def _residuals(data: Data, fit: Fit) -> Array:
    """Return the (m, k) residuals of the fit, on the back end.

    They are computed from the centred columns, and then centred, since the intercept has lost digits to the means.
    """
    x = fit.coefficients
    if data.intercept is not None:
        of_constant = (fit.intercepts + data.intercept.shifts[0] @ x) / data.intercept.constant
        x = np.vstack([of_constant, x])
    residuals = data.y - data.op.times(data.space.put(x[None]))[0]
    if data.has_intercept:
        residuals -= residuals.mean(axis=0) if data.weights is None else data.weights @ residuals / data.total_weight
    return residuals


def _sandwich(data: Data, H: Host, scaled_H: Host, squares: Array, power: int, accuracy: float) -> Host:
    """Return the (coefficients, k) variances for v_i = squares_i / (1 − leverage_i) ** power.

    A H is an orthonormal basis of the range of A, and `scaled_H` turns coordinates in that basis into the coefficients
    whose variances are wanted. If the power is not zero, a coefficient that depends on a row whose leverage is within
    `accuracy` of 1 gets NaN.
    """
    op, xp = data.op, data.space.xp
    to_basis = data.space.put(H)
    to_coefficients = data.space.put(scaled_H.T)

    def part(span: slice) -> Array:
        basis = op.gather(xp.arange(span.start, span.stop), data.weights)[0] @ to_basis
        influence = (basis @ to_coefficients) ** 2  # the squared entries of A⁺, transposed
        complement = 1 - (basis * basis).sum(axis=1, keepdims=True)  # 1 − leverage
        is_exact = (complement <= accuracy) & bool(power)
        v = squares[span] * ~is_exact / (complement + is_exact) ** power  # zero for those rows, and never 0 / 0
        # An extra column sums the influence of the rows with a leverage of 1.
        return influence.T @ np.concatenate([v, is_exact], axis=1)

    total = data.sum_over_rows(part, data.m, op.n)
    variances, influence_of_exact = total[:, :-1], total[:, -1:]
    # A row with a leverage of 1 is always fitted exactly, so nothing shows the variance of what depends on it.
    negligible = accuracy**2 * (scaled_H * scaled_H).sum(axis=1, keepdims=True)
    return np.where(influence_of_exact > negligible, np.nan, variances)


def standard_errors(data: Data, fit: Fit, kind: str) -> Fit:
    """Return a `Fit` that holds the standard errors of the coefficients and the intercepts, for one of `KINDS`.

    Rows of weight zero are not observations. A coefficient that the data do not identify gets NaN.
    """
    space, weights = data.space, data.weights
    factor, error, factorization = data.factorization(0.0, weights, _ACCURACY)
    H = factor.T  # A H is an orthonormal basis of the range of A
    amplification = float(np.max(factorization.bound.conditioning.amplification))
    accuracy = _MARGIN * max(error, EPS * amplification)
    # The null vectors are as inexact as the entries that were rounded.
    rounding = 0 if factorization.dropped is None else data.matrix.entry_eps * amplification
    identified = _identified(data, factorization, max(accuracy, _MARGIN * rounding))

    H_for_X = _in_units_of_X(data, H)
    sizes = abs(H_for_X).max(axis=1, keepdims=True, initial=0)  # dividing by these keeps the squares in range
    observations = data.m if weights is None else int((weights > 0).sum())
    freedom = (observations - H.shape[1]) or np.nan  # with no degrees of freedom, all errors are NaN
    residuals = _residuals(data, fit)
    squares = residuals**2 if weights is None else residuals**2 * weights.T
    if kind == "nonrobust":
        inverse_diagonal = (ratio(H_for_X, sizes) ** 2).sum(axis=1, keepdims=True)
        variances = inverse_diagonal * space.get(squares.sum(axis=0)) / freedom
    else:
        variances = _sandwich(data, H, ratio(H_for_X, sizes), squares, _LEVERAGE_POWERS.get(kind, 0), accuracy)
        # Only HC1 corrects for the degrees of freedom. For the other kinds this is 1, or NaN if there are none.
        variances *= (observations if kind == "HC1" else freedom) / freedom
    errors = np.where(identified[:, None], sizes * np.sqrt(variances), np.nan)
    if data.has_intercept:
        return fit._replace(coefficients=errors[1:], intercepts=errors[0])
    return fit._replace(coefficients=errors)
