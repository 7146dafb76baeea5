"""Standard errors of ordinary and weighted least squares, from the core's factorization.

With A for the weighted rows, the intercept's column included, x = A⁺ b. Independent errors with variances v_i thus
give x_j the variance Σ_i (A⁺)_ji² v_i. The kinds of covariance differ in their estimate of v_i (MacKinnon and White,
1985).
"""

from __future__ import annotations

import numpy as np
import scipy.linalg

from .._solve.factorization import Factorization
from .._solve.rank.cut import NullSpace
from ..backends.base import Array, Host
from ..backends.linalg import EPS, ratio
from ._data import Data, Fit

KINDS = ("nonrobust", "HC0", "HC1", "HC2", "HC3")
#: What is within this factor of its likely rounding error counts as zero.
_MARGIN = 100
#: The inverse of the Gram matrix serves while its likely relative error is below this, and so loses no more than QR.
_ACCURACY = 1e-14


def _in_units_of_X(data: Data, vectors: Host) -> Host:
    """Columns that go with `data.op`, as an intercept and coefficients that go with X itself."""
    return vectors if data.intercept is None else data.intercept.uncentred(vectors[None])[0]


def _identified(data: Data, factorization: Factorization, noise: float) -> Host:
    """Which coefficients no null vector has a part in, beyond that noise. The intercept comes first."""
    if not isinstance(null_space := factorization.null_space, NullSpace):
        return np.ones(data.op.n, bool)
    norms = data.space.get(factorization.bound.norms)[0]
    null = np.zeros((0, data.op.n)) if null_space.basis is None else data.space.get(null_space.basis)[0]
    if null_space.spans_rows:
        null = scipy.linalg.null_space(null).T
    null = ratio(null, np.hypot.reduce(null * norms, axis=1)[:, None])
    # A coefficient's part is measured against the terms that it is made of.
    terms = ratio(1.0, norms)
    if data.intercept is not None:
        terms[0] = data.intercept.constant * terms[0] + abs(data.intercept.shifts[0]) @ terms[1:]
    parts = np.linalg.norm(ratio(_in_units_of_X(data, null.T), terms[:, None]), axis=1)
    return (parts <= min(noise, 0.1 / np.sqrt(data.op.n))) & (norms > 0)


def _residuals(data: Data, fit: Fit) -> Array:
    """They are taken from the centred columns, and then centred, since the intercept has lost digits to their means."""
    x = fit.coefficients
    if data.intercept is not None:
        x = np.vstack([(fit.intercepts + data.intercept.shifts[0] @ x) / data.intercept.constant, x])
    residuals = data.y - data.op.times(data.space.put(x[None]))[0]
    if data.has_intercept:
        residuals -= residuals.mean(axis=0) if data.weights is None else data.weights @ residuals / data.total
    return residuals


def _sandwich(data: Data, half: Host, scaled: Host, squares: Array, power: int, accuracy: float) -> Host:
    """Each row's squared residual counts over (1 − its leverage) to that power. `scaled` is H in the result's units."""
    op, xp, H, back = data.op, data.space.xp, data.space.put(half), data.space.put(scaled.T)

    def part(span: slice) -> Array:
        basis = op.gather(xp.arange(span.start, span.stop), data.weights)[0] @ H
        influence, left = (basis @ back) ** 2, 1 - (basis * basis).sum(axis=1, keepdims=True)
        alone = (left <= accuracy) & bool(power)
        return influence.T @ np.concatenate([squares[span] * ~alone / (left + alone) ** power, alone], axis=1)

    total = data.sum_over_rows(part, data.m, op.n)
    # A row with a leverage of 1 is always fitted, so nothing shows the variance of what depends on it.
    return np.where(total[:, -1:] > accuracy**2 * (scaled * scaled).sum(axis=1, keepdims=True), np.nan, total[:, :-1])


def standard_errors(data: Data, fit: Fit, kind: str) -> Fit:
    """Of the coefficients and the intercepts. Rows of weight zero are no observations."""
    space, weights = data.space, data.weights
    factor, error, factorization = data.factorization(0.0, weights, _ACCURACY)
    # A H is an orthonormal basis of A's range. The null vectors are as inexact as the entries that were rounded.
    half, amplification = factor.T, float(np.max(factorization.bound.conditioning.amplification))
    accuracy = _MARGIN * max(error, EPS * amplification)
    rounding = 0 if factorization.dropped is None else data.matrix.entry_eps * amplification
    identified = _identified(data, factorization, max(accuracy, _MARGIN * rounding))
    own = _in_units_of_X(data, half)
    units = abs(own).max(axis=1, keepdims=True, initial=0)  # which keep the squares in range
    count = data.m if weights is None else int((weights > 0).sum())
    freedom = count - half.shape[1] or np.nan
    residuals = _residuals(data, fit)
    squares = residuals**2 if weights is None else residuals**2 * weights.T
    if kind == "nonrobust":
        variances = (ratio(own, units) ** 2).sum(axis=1, keepdims=True) * space.get(squares.sum(axis=0)) / freedom
    else:
        variances = _sandwich(data, half, ratio(own, units), squares, {"HC2": 1, "HC3": 2}.get(kind, 0), accuracy)
        variances *= (count if kind == "HC1" else freedom) / freedom
    errors = np.where(identified[:, None], units * np.sqrt(variances), np.nan)
    if data.has_intercept:
        return fit._replace(coefficients=errors[1:], intercepts=errors[0])
    return fit._replace(coefficients=errors)
