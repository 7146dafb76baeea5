"""Standard errors of ordinary and weighted least squares, from a QR factor.

With A for the weighted rows, the intercept's column included, x = A⁺ b. Independent errors with variances v_i thus
give x_j the variance Σ_i (A⁺)_ji² v_i. The kinds of covariance differ in their estimate of v_i (MacKinnon and White,
1985).
"""

from __future__ import annotations

import numpy as np

from .._solve.rank.cut import qr_rounding
from ..backends.base import Array, Host
from ..backends.linalg import EPS, ratio
from ._data import Data, Fit

KINDS = ("nonrobust", "HC0", "HC1", "HC2", "HC3")
#: What is within this factor of its likely rounding error counts as zero.
_MARGIN = 100


def _in_units_of_X(data: Data, vectors: Host) -> Host:
    """Columns that go with `data.op`, as an intercept and coefficients that go with X itself."""
    return vectors if data.intercept is None else data.intercept.uncentred(vectors[None])[0]


def _half_inverse(data: Data, rank: int | None) -> tuple[Host, Host, float]:
    """H, such that A H is an orthonormal basis of A's range; which coefficients are identified; and H's accuracy."""
    op, space = data.op, data.space
    sizes = space.get(op.scan(data.weights, np.ones((1, op.n))).column_magnitudes)
    R = space.get(op.triangle(data.weights, ratio(1.0, sizes)))[0]
    lengths = np.linalg.norm(R, axis=0)
    R, scale = ratio(R, lengths), ratio(1.0, lengths * sizes[0])
    _, sigma, V = np.linalg.svd(R)
    rank = int((sigma > qr_rounding(op.n) * sigma[0]).sum()) if rank is None else rank
    accuracy = _MARGIN * EPS * sigma[0] / sigma[rank - 1] if rank else 0.0
    # A coefficient is identified if no null vector has a part in it. The vectors are as inexact as the cut is deep.
    noise = accuracy + (_MARGIN * sigma[rank] / sigma[rank - 1] if 0 < rank < len(sigma) else 0)
    null, terms = _in_units_of_X(data, scale[:, None] * V[rank:].T), abs(_in_units_of_X(data, scale[:, None]))[:, 0]
    if data.intercept is not None:
        terms[0] = data.intercept.constant * scale[0] + abs(data.intercept.shifts[0]) @ scale[1:]
    identified = (np.linalg.norm(ratio(null, terms[:, None]), axis=1) <= min(noise, 0.1 / np.sqrt(op.n))) & (scale > 0)
    half = np.linalg.inv(R) if rank == op.n else V[:rank].T / sigma[:rank]
    return scale[:, None] * half, identified, accuracy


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
    half, identified, accuracy = _half_inverse(data, fit.result.rank)
    own = _in_units_of_X(data, half)
    units = abs(own).max(axis=1, keepdims=True, initial=0)  # which keep the squares in range
    count = data.m if weights is None else int((weights > 0).sum())
    freedom = count - half.shape[1] or np.nan
    residuals = data.y - data.matrix.op.times(space.put(fit.coefficients[None]))[0] - space.put(fit.intercepts)
    squares = residuals**2 if weights is None else residuals**2 * weights.T
    if kind == "nonrobust":
        variances = (ratio(own, units) ** 2).sum(axis=1, keepdims=True) * space.get(squares.sum(axis=0)) / freedom
    else:
        variances = _sandwich(data, half, ratio(own, units), squares, {"HC2": 1, "HC3": 2}.get(kind, 0), accuracy)
        variances *= (count if kind == "HC1" else freedom) / freedom
    errors = np.where(identified[:, None], units * np.sqrt(variances), np.nan)
    if data.has_intercept:
        return Fit(errors[1:], errors[0], fit.result)
    return Fit(errors, np.zeros(data.k), fit.result)
