"""The state of `partial_fit`: all that least squares needs of the rows so far, in memory that does not grow with them.

It is the R of a QR factorisation of the weighted [1, X − shifts], and Qᵀ (y − shifts), for an X of n columns and a y of
k. R is dense even for a sparse X. New rows are stacked below it and factored again, which is as accurate as factoring
all at once. The shifts are the columns' medians over some rows. So they keep the digits of a column that is far from
zero, and leave a constant column exactly zero.
"""

from __future__ import annotations

import math
import sys
from typing import Any, NamedTuple

import numpy as np

from .. import backends
from .._inputs import arrays
from .._solve.intercept import FAR_FROM_ZERO
from .._solve.rank.cut import default_rcond, qr_rounding
from .._solve.system import System
from ..backends.base import Array, Host, is_sparse, on_gpu, spans
from ..backends.interface import Backend, block_bytes
from ..backends.linalg import ratio
from ..backends.reference import HOST
from ._data import Fit, solve_and_warn
from ._rows import Rows

#: The medians are taken over about this many rows, which a few outliers cannot sway.
_MEDIAN_ROWS = 33
#: A block of rows has at least this many for each column, so that factoring R again costs little.
_ROWS_PER_COLUMN = 4
#: R has been through many factorisations, so it has up to this many times the rounding errors of one.
_ABOVE_ROUNDING = 4
#: The rank is plainly full if ‖R⁻¹‖ √rounding is below this, for an R with columns of unit length.
_PLAINLY_FULL = 1e-2


def _dense(space: Backend, A: Any, rows: slice | Host) -> Array:
    """Return the given rows of X or y as a dense array of doubles, on the back end `space`."""
    if on_gpu(A):
        rows = rows if isinstance(rows, slice) else sys.modules["cupy"].asarray(rows)
    if is_sparse(A):
        return space.operator(A).dense_rows(rows)[0]
    return arrays.widened(space, arrays.usable_on(space, "y", A[rows]), float)


def _medians(space: Backend, X: Any, y: Array, weights: Host) -> Host:
    """Return the medians of the columns of X and y, over a few of the rows that have at least half the mean weight."""
    heavy = np.flatnonzero(2 * weights >= weights.mean())
    stride = math.ceil(len(heavy) / _MEDIAN_ROWS)
    sample = np.hstack([space.get(_dense(space, part, heavy[::stride])) for part in (X, y)])
    return np.sort(sample, axis=0)[len(sample) // 2]


def _qr_update(space: Backend, top: Array, block: Array) -> Array:
    """Return [R, Qᵀ b] for the rows of `block` stacked below `top`, which is an earlier [R, Qᵀ b] with a square R."""
    height = len(top)
    if top.shape[1] <= 2 * height:  # few right-hand sides are factored along; with more, forming Q is cheaper
        return space.triangle(iter([top[None], block[None]]))[0, :height]
    stacked = np.concatenate([top, block])
    found = space.basis(space.put(stacked[None, :, :height]))[0].T @ stacked
    found[:, :height] = np.triu(found[:, :height])
    return found


def _by_substitution(A: Host, b: Host, alpha: float, rounding: float) -> Host | None:
    """Return the ridge fit from a QR factor, or None unless the rank is plainly full.

    `rounding` is the relative error of the entries of A. A doubtful rank is left for `solve` to judge.
    """
    n = A.shape[1]
    # The penalty's rows, √alpha I with right-hand sides of zero, are the triangle that [A, b] is stacked below.
    R = _qr_update(HOST, np.sqrt(alpha) * np.eye(n, n + b.shape[1]), np.hstack([A, b]))
    norms = np.hypot.reduce(R[:, :n], axis=0)
    inverse = HOST.invert_triangle((R[:, :n] / norms)[None])[0]
    is_plain = np.linalg.norm(inverse) * np.sqrt(rounding) < _PLAINLY_FULL
    return inverse @ R[:, n:] / norms[:, None] if is_plain else None


class Summary(NamedTuple):
    """The QR factor of all rows so far. Pickles store these fields, in this order."""

    triangle: Host  # (n + 1, n + 1 + k): R, and Qᵀ (y − shifts) beside it; R[0, 0]² is the total weight
    shifts: Host  # (n + k,): those of the columns of X, and then of y
    samples: int  # the number of rows whose weight is not zero
    entry_eps: float  # the machine epsilon of the coarsest dtype that X has had

    @classmethod
    def empty(cls, n: int, k: int) -> Summary:
        """Return the summary of no rows, for n features and k targets."""
        return cls(np.zeros((n + 1, n + 1 + k)), np.zeros(n + k), 0, 0.0)

    @property
    def targets(self) -> int:
        """The number of columns of y."""
        return self.triangle.shape[1] - len(self.triangle)

    def with_rows(self, rows: Rows) -> Summary:
        """Return a new summary that includes `rows`. They are factored on the GPU if X is there."""
        space = backends.select("cuda", {"X": rows.X}) if on_gpu(rows.X) else HOST
        weights = np.ones(rows.m) if rows.sample_weight is None else arrays.to_host(rows.sample_weight).astype(float)
        arrays.require_not_negative("sample_weight", weights)
        new_samples = int(np.count_nonzero(weights))
        shifts, n = self.shifts, rows.n
        with space.active():
            y = rows.y.reshape(rows.m, -1)
            triangle = self.triangle.copy()
            # Rows that outweigh all before them get to choose the shifts. Only the first row of R depends on those.
            if new_samples and weights.sum() >= triangle[0, 0] ** 2:
                shifts = _medians(space, rows.X, y, weights)
                triangle[0, 1:] += triangle[0, 0] * (self.shifts - shifts)
            triangle = space.put(triangle)
            X_shifts = space.put(shifts[:n])
            y_shifts = space.put(shifts[n:])
            width = triangle.shape[1]
            block_rows = max(block_bytes(space) // (8 * width), _ROWS_PER_COLUMN * n)
            for span in spans(rows.m, block_rows):
                block = space.xp.ones((span.stop - span.start, width))
                np.subtract(_dense(space, rows.X, span), X_shifts, out=block[:, 1 : n + 1])
                np.subtract(_dense(space, y, span), y_shifts, out=block[:, n + 1 :])
                if rows.sample_weight is not None:
                    block *= space.put(np.sqrt(weights[span, None]))
                triangle = _qr_update(space, triangle, block)
            triangle = space.get(triangle)
        if not np.isfinite(triangle).all():
            rows.raise_not_finite()
        entry_eps = max(self.entry_eps, float(np.finfo(rows.dtype).eps))
        return Summary(triangle, shifts, self.samples + new_samples, entry_eps)

    def reduced_system(self, has_intercept: bool) -> tuple[Host, Host]:
        """Return a small A and b whose squared residual is that of all rows so far, but for a constant.

        With an intercept they stand for the centred X and y, and without one for X and y themselves.
        """
        n = len(self.triangle) - 1
        first, rest = self.triangle[:, :1], self.triangle[:, 1:]
        # Dropping R's first row centres the columns. Adding multiples of its first column undoes the shifts.
        rows = rest[1:] if has_intercept else rest + first * self.shifts
        return rows[:, :n], rows[:, n:]

    def solve(self, has_intercept: bool, alpha: Host | float, positive: bool) -> Fit:
        """Return the ridge fit to all rows so far. Singular values count as zero where they would in a single `fit`."""
        if not self.samples:
            raise ValueError("sample_weight must have at least one weight that is not zero")
        A, b = self.reduced_system(has_intercept)
        n = A.shape[1]
        means = self.triangle[0, 1:] / self.triangle[0, 0] + self.shifts  # of the columns of X, and then of y
        # The entries were rounded before they were centred, so their relative error grows with a column's offset: its
        # mean over its spread. As in a single `fit`, a column that is far from zero is taken as exact.
        offsets = ratio(abs(self.triangle[0, 0] * means[:n]), np.hypot.reduce(A, axis=0))
        rounding = self.entry_eps * np.hypot(1, offsets[offsets < FAR_FROM_ZERO].max(initial=0))
        rcond = None if positive else max(default_rcond(self.samples, n), _ABOVE_ROUNDING * qr_rounding(n), rounding)
        with np.errstate(all="ignore"):
            x = None if positive or np.ndim(alpha) else _by_substitution(A, b, float(alpha), rounding)
        if x is None:
            bounds = (0, None) if positive else None
            system = System(A, rcond=rcond, seed=0, backend=HOST)
            fit = Fit.of(solve_and_warn(system, b, alpha, bounds=bounds), has_intercept=False)
        else:
            fit = Fit(x, np.zeros(self.targets), rank=n, method="qr", passes=1)
        return fit._replace(intercepts=means[n:] - means[:n] @ fit.coefficients) if has_intercept else fit
