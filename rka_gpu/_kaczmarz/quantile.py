"""The residual on the rows within a quantile, which is what `tol` refers to where some of b is corrupted."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._inputs.right_sides import RightSides
from ..backends.base import TIED, Array, Host, pick
from ..backends.linalg import norm, ratio
from .inliers import Inliers

#: Beside the largest entry of a rescaled b, smaller ones have residuals whose squares underflow.
_LEAST_SHARE = 1e-130
#: A row beyond the quantile fits too if its distance is within this many times tol of a usual b's.
_FITTING = 30
#: A run has not settled if its residual is above the first share of b, and a step could remove the second.
_SETTLED, _MOST_REMOVABLE = 1e-6, 0.3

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


class _Look(NamedTuple):
    share: Host  # (B,)
    fitting: Host  # (B, rows)


def rank(quantile: float, count: Host | int) -> Host:
    """The place, from 0, of the last of that many sorted numbers that does not exceed NumPy's quantile."""
    return np.floor(quantile * (np.maximum(count, 1) - 1) + 1e-9).astype(int)


class Within:
    """For all rows, or some listed ones. Zero rows are at no distance from any x, and do not count."""

    def __init__(self, rhs: RightSides, quantile: float, inverse_squares: Array, rows: Array | None = None) -> None:
        self.rhs, self.inverse_squares, self.rows, matrix = rhs, inverse_squares, rows, rhs.matrix

        def listed(array: Array) -> Host:
            return matrix.whole(array if rows is None else pick(array, matrix.mine(rows), matrix.xp), rows)

        self._quantile = quantile
        self._squares = ratio(1.0, listed(inverse_squares))
        self._b = [abs(listed(rhs.b[:, :, c])) for c in range(rhs.shape[1])]
        count = np.count_nonzero(self._squares, axis=1)
        self._places = (self._squares.shape[1] - np.maximum(count, 1) + rank(quantile, count))[:, None]

    def _column(self, c: int) -> Array:
        return self.rhs.matrix.backend.put(self.rhs.b[:, :, c : c + 1])

    def _look(self, x: Array, c: int, tol: float = 0.0) -> _Look:
        """For the (B, 1, n) x of that right-hand side."""
        b, distances = self._b[c], self.rhs.matrix.distances(x, self._column(c), self.inverse_squares, self.rows)
        cut = np.take_along_axis(np.partition(distances, np.unique(self._places), axis=1), self._places, axis=1)
        near = ~(distances > TIED * cut) & (self._squares > 0)
        residual, peak = np.sqrt(np.where(near, distances * self._squares, 0).sum(axis=1)), (b * near).max(axis=1)
        share = np.where(residual == 0, 0, residual / norm(b * near))
        usual = ratio(norm(b * near) ** 2, (self._squares * near).sum(axis=1))[:, None]
        fitting = near | (distances <= min((_FITTING * max(tol, self.rhs.eps)) ** 2, tol) * usual)
        return _Look(np.where((peak > 0) & (peak < _LEAST_SHARE), np.inf, share), fitting)

    def __call__(self, x: Array) -> Host:
        """The (B, k) residual norms there, as shares of the norm of b there."""
        return np.stack([self._look(x[:, c : c + 1], c).share for c in range(x.shape[1])], axis=1)

    def weights(self, x: Array, c: int) -> Array:
        """This rank's weights that leave out the rows beyond the quantile at that right-hand side's (B, 1, n) x."""
        matrix, near = self.rhs.matrix, self._look(x, c).fitting
        weights = near / np.maximum(near.mean(axis=1, keepdims=True), self._quantile)
        return matrix.backend.put(weights[:, matrix.first_row : matrix.first_row + matrix.op.m])

    def confirm(
        self, x: Array, tol: float, inliers: Callable[[], Inliers], probe: Host, bounds: Array | None
    ) -> tuple[Array, Host]:
        """x and those shares, for all rows. One that meets `tol` is infinite unless the rows that fit determine x.

        Where they do not, or not by a majority, a refitted x is taken if it passes.
        """
        space, x, shares = self.rhs.matrix.space, x.copy(), []
        for c in range(x.shape[1]):
            old = x[:, c : c + 1]
            share, fitting = self._look(old, c, tol)
            met = share <= tol
            determined, proved = inliers().judge(fitting, probe) if met.any() else (met, met)
            if (met & ~proved).any() and inliers().exact:
                new = inliers().refit(old, self._column(c), fitting)
                new = self.rhs.rounded(new if bounds is None else np.clip(new, *bounds[:, :, c : c + 1]))
                again = self._look(new, c, tol)
                kept = (fitting & ~again.fitting).sum(axis=1) == 0  # the deviations confirm x
                passes = inliers().judge(again.fitting, probe)[1] | (determined & kept)
                taken = met & ~proved & (again.share <= tol) & passes
                x[:, c : c + 1] = np.where(space.put(taken[:, None, None]), new, old)
                share, proved = np.where(taken, again.share, share), proved | taken
            shares.append(np.where(met & ~proved, np.inf, share))
        return x, np.stack(shares, axis=1)

    def doubt(self, x: Array, inliers: Callable[[], Inliers], bounded: bool) -> str:
        """What speaks against an x that no `tol` vouches for, or nothing."""
        for c in range(x.shape[1] if inliers().exact else 0):
            share, fitting = self._look(x[:, c : c + 1], c, _SETTLED)
            lost, removable = inliers().shortfall(x[:, c : c + 1], self._column(c), fitting)
            if not bounded and ((share > _SETTLED) & (removable > _MOST_REMOVABLE)).any():
                return UNSETTLED_WITHIN
            if lost.any():
                return UNDETERMINED
        return ""
