"""The residual on the rows within a quantile, which is what `tol` refers to where some of b is corrupted.

A row's *distance* is that of x from its hyperplane, |r_i| / ‖A_i‖ for the residual r. Shapes are for B systems with k
right-hand sides each. L is B, or 1 if the systems share A.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._inputs.right_sides import RightSides
from ..backends.base import TIED, Array, Host, pick
from ..backends.linalg import norm, ratio
from .inliers import Inliers

#: If all of b within the quantile is below this, in the units of the run, the residuals' squares would underflow.
_LEAST_B = 1e-130
#: A row beyond the quantile still fits if its distance is within this many times tol of a usual |b_i| / ‖A_i‖.
#: For a loose tol, the limit is √tol instead.
_FITTING = 30
#: Without a `tol`, a relative residual of up to this counts as a fit.
_SETTLED = 1e-6
#: A larger residual is not just noise if a least-squares step would remove more than this share of its square.
_MOST_REMOVABLE = 0.3

UNSETTLED_WITHIN = (
    "The rows within the quantile are not fitted yet. Centre the columns and scale them to like sizes, raise"
    " iterations with momentum=True, or, if b has noise or more errors than the quantile leaves out, loosen tol or"
    " lower quantile. Or use solve(loss='l1'), which also resists gross errors."
)
UNDETERMINED = (
    "The rows within the quantile do not determine x: they leave out a small category, or its rows disagree. With tol,"
    " such columns are fitted again if most of their rows agree. Otherwise raise quantile, drop those columns, or use"
    " solve(loss='l1')."
)


class _Fit(NamedTuple):
    """How well the x of one right-hand side fits the rows."""

    residual: Host  # (B,): ‖r‖ / ‖b‖, both on the rows within the quantile
    fitting: Host  # (B, rows): true for those rows, and for any others that fit as well as tol asks


def quantile_index(quantile: float, count: Host | int) -> Host:
    """Return the index of the last of `count` sorted numbers that does not exceed their quantile, as NumPy has it."""
    return np.floor(quantile * (np.maximum(count, 1) - 1) + 1e-9).astype(int)  # 1e-9 allows for rounding


class WithinQuantile:
    """The residual on the share `quantile` of the rows whose hyperplanes lie nearest to x.

    If `rows` lists a sample, only that is looked at. Zero rows are at no distance from any x, and do not count.
    """

    def __init__(self, rhs: RightSides, quantile: float, inverse_squares: Array, rows: Array | None = None) -> None:
        self.rhs, self.inverse_squares, self.rows = rhs, inverse_squares, rows
        matrix = rhs.matrix

        def listed(array: Array) -> Host:
            """Bring the entries for the listed rows to the host, from all ranks."""
            return matrix.whole(array if rows is None else pick(array, matrix.mine(rows), matrix.xp), rows)

        self._quantile = quantile
        self._squares = ratio(1.0, listed(inverse_squares))  # ‖A_i‖²
        self._b = [abs(listed(rhs.b[:, :, c])) for c in range(rhs.shape[1])]
        nonzero_rows = np.count_nonzero(self._squares, axis=1)
        zero_rows = self._squares.shape[1] - np.maximum(nonzero_rows, 1)
        #: (L, 1): the index of the quantile among the sorted distances, where the zero rows come first.
        self._places = (zero_rows + quantile_index(quantile, nonzero_rows))[:, None]

    def _column(self, c: int) -> Array:
        """Return right-hand side c as a (B, m, 1) array of the back end."""
        return self.rhs.matrix.backend.put(self.rhs.b[:, :, c : c + 1])

    def _measure(self, x: Array, c: int, tol: float = 0.0) -> _Fit:
        """Measure the fit of the (B, 1, n) x of right-hand side c. All distances here are squared."""
        b = self._b[c]
        distances = self.rhs.matrix.distances(x, self._column(c), self.inverse_squares, self.rows)
        cut = np.take_along_axis(np.partition(distances, np.unique(self._places), axis=1), self._places, axis=1)
        near = ~(distances > TIED * cut) & (self._squares > 0)  # a NaN counts as near, so it shows in the residual

        residual = np.sqrt(np.where(near, distances * self._squares, 0).sum(axis=1))
        peak = (b * near).max(axis=1)
        b_norm = norm(b * near)
        relative = np.where(residual == 0, 0, residual / b_norm)
        underflows = (peak > 0) & (peak < _LEAST_B)

        usual_distance = ratio(b_norm**2, (self._squares * near).sum(axis=1))[:, None]  # at x = 0
        fitting_share = min((_FITTING * max(tol, self.rhs.eps)) ** 2, tol)
        fitting = near | (distances <= fitting_share * usual_distance)
        return _Fit(np.where(underflows, np.inf, relative), fitting)

    def __call__(self, x: Array) -> Host:
        """Return the (B, k) relative residuals ‖r‖ / ‖b‖, with both norms taken on the rows within the quantile."""
        return np.stack([self._measure(x[:, c : c + 1], c).residual for c in range(x.shape[1])], axis=1)

    def weights(self, x: Array, c: int) -> Array:
        """Return weights for this rank's rows, at the (B, 1, n) x of right-hand side c.

        They are zero for the rows beyond the quantile, unless x fits those exactly, and are scaled up for the others.
        """
        matrix = self.rhs.matrix
        near = self._measure(x, c).fitting
        weights = near / np.maximum(near.mean(axis=1, keepdims=True), self._quantile)
        return matrix.backend.put(weights[:, matrix.first_row : matrix.first_row + matrix.op.m])

    def confirm(
        self, x: Array, tol: float, inliers: Callable[[], Inliers], probe: Host, bounds: Array | None
    ) -> tuple[Array, Host]:
        """Return x and its (B, k) relative residuals. One that meets `tol` without proof is returned as infinity.

        The proof is that the fitting rows determine x by a majority; see `inliers.py`. Without it, x is fitted again,
        unless A is too wide for that. The new x is taken if it meets `tol`, and either has that majority or confirms an
        x that was determined. `inliers` is called only if it is needed, with `probe` as its random (B, 1, n) vector.
        """
        space = self.rhs.matrix.space
        x, residuals = x.copy(), []
        for c in range(x.shape[1]):
            old = x[:, c : c + 1]
            residual, fitting = self._measure(old, c, tol)
            met = residual <= tol
            determined, proved = inliers().judge(fitting, probe) if met.any() else (met, met)  # all false
            if (met & ~proved).any() and inliers().has_grams:
                new = inliers().refit(old, self._column(c), fitting)
                new = self.rhs.rounded(new if bounds is None else np.clip(new, *bounds[:, :, c : c + 1]))
                new_fit = self._measure(new, c, tol)
                confirms = (fitting & ~new_fit.fitting).sum(axis=1) == 0  # every row that fitted still does
                _, has_majority = inliers().judge(new_fit.fitting, probe)
                taken = met & ~proved & (new_fit.residual <= tol) & (has_majority | (determined & confirms))
                x[:, c : c + 1] = np.where(space.put(taken[:, None, None]), new, old)
                residual = np.where(taken, new_fit.residual, residual)
                proved = proved | taken
            residuals.append(np.where(met & ~proved, np.inf, residual))
        return x, np.stack(residuals, axis=1)

    def doubt(self, x: Array, inliers: Callable[[], Inliers], bounded: bool) -> str:
        """Return a warning about an x that no `tol` vouches for, or an empty string if nothing speaks against it.

        If x is `bounded`, a least-squares step may leave the bounds, so what such a step would gain is no evidence.
        """
        if not inliers().has_grams:
            return ""
        for c in range(x.shape[1]):
            residual, fitting = self._measure(x[:, c : c + 1], c, _SETTLED)
            lost, removable = inliers().shortfall(x[:, c : c + 1], self._column(c), fitting)
            if not bounded and ((residual > _SETTLED) & (removable > _MOST_REMOVABLE)).any():
                return UNSETTLED_WITHIN
            if lost.any():
                return UNDETERMINED
        return ""
