"""A sweep (the residual and the gradient) with about 17 more bits than double precision, for small problems.

With few rows, rounding errors do not average out, and a plain sweep leaves an ill-conditioned x about as uncertain as a
QR solve does: sometimes better, sometimes worse. Here each operand is split into a part on a coarse grid and a small
remainder. Products of the coarse parts add up exactly, in any order and on any back end.
"""

from __future__ import annotations

from .._inputs.budget import SMALL_ENTRIES
from .._inputs.right_sides import RightSides
from ..backends.base import Array, Sweep
from ..backends.linalg import power_of_two
from ..backends.products import split

#: With these sweeps, refinement aims at this share of the usual error. They would allow less, but x has to be rounded.
GAIN = 1e-3


def suits(rhs: RightSides) -> bool:
    """Return whether the problem is small enough for precise sweeps, and A is in memory on one process."""
    matrix = rhs.matrix
    systems, k, n = rhs.shape
    return systems * k * n * matrix.m <= SMALL_ENTRIES and not (matrix.group.distributed or matrix.streamed)


def sweep(rhs: RightSides, column_norms: Array, x: Array) -> Sweep:
    """Return the gradient at x, and the sums of the weighted residual's squares and fourth powers."""
    matrix = rhs.matrix
    matrix.passes += 1
    unit = power_of_two(column_norms)[:, None, :]  # an exact scaling, so that one grid suits all columns
    rows = matrix.op.gather(matrix.xp.arange(matrix.m), None) / unit
    coarse, rest = split(rows[:, None], 1.0)  # (systems, 1, m, n)

    def dot(coarse: Array, rest: Array, v: Array, axis: int) -> tuple[Array, Array]:
        """Return the sums of (coarse + rest) · v along an axis, as an exact part and a small remainder."""
        high, low = split(v, power_of_two(abs(v).max(axis=axis, keepdims=True)))
        return (coarse * high).sum(axis=axis), (coarse * low + rest * v).sum(axis=axis)

    exact, small = dot(coarse, rest, (x * unit)[:, :, None, :], axis=3)  # Ax
    residual = (rhs.b.swapaxes(1, 2) - exact) - small
    weighted = residual if matrix.weights is None else residual * matrix.weights[:, None, :]
    exact, small = dot(coarse.conj(), rest.conj(), weighted[:, :, :, None], axis=2)  # the gradient
    squares = abs(weighted) * abs(residual)
    return Sweep((exact + small) * unit, squares.sum(axis=2), (squares * squares).sum(axis=2))
