"""All that least squares needs of the rows seen so far, in memory that does not grow with them.

That is the R of a QR factorisation of the weighted [1, X − shifts], and Qᵀ (y − levels). New rows are stacked below it
and factored again, which is as accurate as factoring all at once. The shifts are medians of some rows. So they
keep the digits of a column that is far from zero, and leave a constant column exactly zero.
"""

from __future__ import annotations

import sys
from typing import Any, NamedTuple

import numpy as np

from .. import backends
from .._inputs import arrays
from .._solve.intercept import FAR
from .._solve.rank.cut import default_rcond, qr_rounding
from .._solve.system import System
from ..backends.base import Array, Host, is_sparse, on_gpu, spans
from ..backends.interface import Backend, block_bytes
from ..backends.linalg import ratio
from ..backends.reference import HOST
from ._data import Fit, solved
from ._rows import Rows

#: The medians are taken over about this many rows, which a few outliers cannot sway.
_MEDIAN_ROWS = 33
#: A block of rows has at least this many for each column, so that factoring R again costs little.
_ROWS_A_COLUMN = 4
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


def _factored(space: Backend, top: Array, block: Array) -> Array:
    """The first rows of the R of [top; block], as many as `top` has. Its further columns are right-hand sides."""
    height = len(top)
    if top.shape[1] <= 2 * height:  # factoring more right-hand sides along would cost more than forming Q
        return space.triangle(iter([top[None], block[None]]))[0, :height]
    stacked = np.concatenate([top, block])
    found = space.basis(space.put(stacked[None, :, :height]))[0].T @ stacked
    found[:, :height] = np.triu(found[:, :height])
    return found


def _by_substitution(A: Host, b: Host, alpha: float, rounding: float) -> Host | None:
    """The ridge fit by back-substitution, or None unless the rank is plainly full. `solve` has to judge all else."""
    n = A.shape[1]
    R = _factored(HOST, np.sqrt(alpha) * np.eye(n, n + b.shape[1]), np.hstack([A, b]))
    norms = np.hypot.reduce(R[:, :n], axis=0)
    inverse = HOST.invert_triangle((R[:, :n] / norms)[None])[0]
    is_plain = np.linalg.norm(inverse) * np.sqrt(rounding) < _PLAINLY_FULL
    return inverse @ R[:, n:] / norms[:, None] if is_plain else None


class Summary(NamedTuple):
    triangle: Host  # (n + 1, n + 1 + k): R, and Qᵀ (y − levels) beside it
    origin: Host  # (n + k,): the shifts and the levels
    samples: int  # the rows that have a weight
    entry_eps: float  # the rounding of the coarsest X

    @classmethod
    def empty(cls, n: int, k: int) -> Summary:
        return cls(np.zeros((n + 1, n + 1 + k)), np.zeros(n + k), 0, 0.0)

    @property
    def targets(self) -> int:
        return self.triangle.shape[1] - len(self.triangle)

    def with_rows(self, rows: Rows) -> Summary:
        """The summary with those rows too. They are factored on the GPU if X is there."""
        space = backends.select("cuda", {"X": rows.X}) if on_gpu(rows.X) else HOST
        weights = np.ones(rows.m) if rows.sample_weight is None else arrays.to_host(rows.sample_weight).astype(float)
        arrays.require_not_negative("sample_weight", weights)
        counted, origin, n = np.flatnonzero(weights), self.origin, rows.n
        with space.active():
            y, triangle = rows.y.reshape(rows.m, -1), self.triangle.copy()
            if counted.size and weights.sum() >= triangle[0, 0] ** 2:  # these rows outweigh all before them
                heavy = np.flatnonzero(2 * weights >= weights.mean())
                chosen = heavy[:: -(-len(heavy) // _MEDIAN_ROWS)]
                sample = np.hstack([space.get(_dense(space, part, chosen)) for part in (rows.X, y)])
                origin = np.sort(sample, axis=0)[len(sample) // 2]
                triangle[0, 1:] += triangle[0, 0] * (self.origin - origin)
            triangle = space.put(triangle)
            shifts, levels, width = space.put(origin[:n]), space.put(origin[n:]), triangle.shape[1]
            for span in spans(rows.m, max(block_bytes(space) // (8 * width), _ROWS_A_COLUMN * n)):
                block = space.xp.ones((span.stop - span.start, width))
                np.subtract(_dense(space, rows.X, span), shifts, out=block[:, 1 : n + 1])
                np.subtract(_dense(space, y, span), levels, out=block[:, n + 1 :])
                if rows.sample_weight is not None:
                    block *= space.put(np.sqrt(weights[span, None]))
                triangle = _factored(space, triangle, block)
            triangle = space.get(triangle)
        if not np.isfinite(triangle).all():
            rows.refuse()
        return Summary(
            triangle, origin, self.samples + len(counted), max(self.entry_eps, float(np.finfo(rows.dtype).eps))
        )

    def system(self, has_intercept: bool) -> tuple[Host, Host]:
        """A few rows and their right-hand sides, whose squared residual is that of all rows, but for a constant."""
        n, first, rest = len(self.triangle) - 1, self.triangle[:, :1], self.triangle[:, 1:]
        rows = rest[1:] if has_intercept else rest + first * self.origin
        return rows[:, :n], rows[:, n:]

    def solve(self, has_intercept: bool, alpha: Host | float, positive: bool) -> Fit:
        """The fit to all rows. Singular values count as zero where they would in one fit to those."""
        if not self.samples:
            raise ValueError("sample_weight must have at least one weight that is not zero")
        A, b = self.system(has_intercept)
        n, means = A.shape[1], self.triangle[0, 1:] / self.triangle[0, 0] + self.origin
        # The entries were rounded before they were centred. As in one fit, a column far from zero is taken as exact.
        offsets = ratio(abs(self.triangle[0, 0] * means[:n]), np.hypot.reduce(A, axis=0))
        rounding = self.entry_eps * np.hypot(1, offsets[offsets < FAR].max(initial=0))
        rcond = None if positive else max(default_rcond(self.samples, n), _ABOVE_ROUNDING * qr_rounding(n), rounding)
        with np.errstate(all="ignore"):
            x = None if positive or np.ndim(alpha) else _by_substitution(A, b, float(alpha), rounding)
        if x is None:
            bounds = (0, None) if positive else None
            fit = Fit.of(solved(System(A, rcond=rcond, seed=0, backend=HOST), b, alpha, bounds=bounds), False)
        else:
            fit = Fit(x, np.zeros(self.targets), rank=n, method="qr", passes=1)
        return fit._replace(intercepts=means[n:] - means[:n] @ fit.coefficients) if has_intercept else fit
