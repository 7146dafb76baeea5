"""Small systems in which some columns depend on others, by a few more calls of the fused kernel.

The kernel leaves out a column that the earlier ones explain. Fitting that column by the others gives a null vector v.
The x of least norm has vᴴx = 0, so with a row vᴴ for each below A, the system has full rank and that solution:

    minimise ‖[A; Vᴴ] x − [b; 0]‖

This settles only clear cases. Any doubt about the rank, the light rows or the norm leaves a system to the planner.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._inputs.arrays import widened
from ...backends.base import Array, Fits, Host
from ...backends.interface import block_bytes, is_small
from ...backends.linalg import EPS, norm
from .. import precise
from ..error_bound import HIDDEN_IN_RESIDUAL
from ..run import Run
from .cut import GAP, SURELY_INVOLVED, qr_rounding, resolution
from .dropped import BLUR, LARGE_SHARE, NEGLIGIBLE, RESOLVED
from .graded import LIGHT, felt_null

#: The copies of a system that are held at once.
_COPIES = 6
#: vᴴx counts as zero within this many eps of the size of x.
_ORTHOGONAL = 4


class Evidence(NamedTuple):
    """What has to hold beside the proof for the completed system. Figures are (B, k), or (B, 1)."""

    residual: Array  # ‖b − Ax‖
    in_null_space: Array  # ‖Vᴴx‖
    sigma: Array  # the norm of the singular values that are dropped
    felt: Array  # whether some row does not cancel on a null vector, beside that row's own terms
    #: With the directions whose singular values are not quite zero kept: the least residual, the amplification, and
    #: the relative error of those directions, which is 0 if there is none.
    least_residual: Array
    amplification: Array
    blur: Array


def suits(run: Run) -> bool:
    matrix = run.matrix
    plain = matrix.rcond is None and not matrix.damp.any()
    return plain and is_small(matrix.op, more_rows=matrix.n) and run.affords(1)


def systems_at_once(run: Run) -> int:
    matrix, (_, k, n) = run.matrix, run.rhs.shape
    share = (matrix.m + n) * (n + k) * matrix.op.work.itemsize
    return max(int(min(block_bytes(run.space), run.space.spare_bytes() / _COPIES) // share), 1)


def _cut(run: Run) -> float:
    return max(qr_rounding(run.matrix.n), resolution(run.matrix))


def _fit(run: Run, A: Array, b: Array, single: bool = False) -> Fits:
    return run.space.operator(A).solve_small(b, None, np.zeros((1, 1)), single)


def _per_vector(cut: float, own: Any, residual: Any, own_norm: Any, size: Any, amplification: Any) -> Any:
    """From each column's fit by the others: the factor that gives its null vector ‖Dv‖ = 1, or 0 if it has none; ‖Av‖
    after that; and the part of v that rounding may have made. This is a `pointwise` formula.
    """
    dependent = (own == 0) & (amplification * LIGHT < 1)
    factor = np.where(dependent, 1 / np.where(own_norm > 0, np.hypot(size, own_norm), 1), 0)
    return factor, factor * residual, np.minimum(cut / 4 * amplification * size, SURELY_INVOLVED * own_norm)


def _per_entry(part: Any, norms: Any, factor: Any, trace: Any) -> Any:
    """Rounding leaves a trace of every column in a null vector, and that of a short one could be its main part.

    Gives the factor that clears those, and the magnitudes after that, also over the columns' norms.
    """
    factor = np.where(part * norms >= trace, factor, 0)
    return factor, factor * part, factor * part / np.where(norms > 0, norms, 1)


class _NullVectors(NamedTuple):
    """One for each column of A, and zeros for an independent one. They are the rows of (B, n, n) arrays."""

    vectors: Array
    magnitudes: Array
    constraints: Array  # vᴴ, of unit length once A's columns are scaled
    sigma: Array  # (B, n): ‖Av‖


def _null_vectors(run: Run, A: Array) -> _NullVectors:
    space, columns = run.space, _fit(run, A, A)
    null, norms = space.xp.eye(A.shape[2]) - columns.x, columns.b_norm
    figures = columns.x.diagonal(0, 1, 2).real, columns.residual, norms, columns.size, columns.amplification
    factor, sigma, trace = space.pointwise(partial(_per_vector, _cut(run)), *figures)
    factors, magnitudes, scaled = space.pointwise(
        _per_entry, abs(null), norms[:, None, :], factor[:, :, None], trace[:, :, None]
    )
    null *= factors
    (weights,) = space.pointwise(lambda length: [np.where(length > 0, 1 / length, 0)], norm(scaled))
    return _NullVectors(null, magnitudes, null.conj() * weights[:, :, None], sigma)


def complete(run: Run) -> tuple[Fits, Evidence]:
    """The fits of the completed systems, with the evidence on them. It does not wait."""
    matrix, rhs, space = run.matrix, run.rhs, run.space
    (systems, k, n), m, work = rhs.shape, matrix.m, matrix.op.work
    matrix.passes += 1
    rows = widened(space, np.broadcast_to(matrix.op.A, (systems, m, n)), work)
    roots = None if matrix.weights is None else np.sqrt(matrix.weights)[:, :, None]

    def weighted(array: Array) -> Array:
        return array if roots is None else array * roots

    A, b = weighted(rows), weighted(rhs.b)
    null = _null_vectors(run, A)
    completed, padded = np.concatenate([A, null.constraints], axis=1), space.xp.zeros((systems, m + n, k), work)
    padded[:, :m] = b
    fits = _fit(run, completed, padded, single=rhs.eps > EPS)
    left = (padded - completed @ fits.x.swapaxes(1, 2)).swapaxes(1, 2)

    # As in `dropped.py`, only a small problem tells a singular value at the level of double rounding from zero.
    if precise.suits(rhs):
        images = weighted(space.precise_product(rows, null.vectors.swapaxes(1, 2)))
        sigma, least = _fit(run, A, images).residual, RESOLVED
    else:
        images, sigma, least = A @ null.vectors.swapaxes(1, 2), null.sigma, qr_rounding(n)
    share, terms = felt_null(matrix), abs(A) @ null.magnitudes.swapaxes(1, 2)
    (felt,) = space.pointwise(lambda sums, terms: [sums > share * terms], abs(images), terms)

    # With its image in place of a dependent column, A spans the same, and its Gram matrix can show all of that.
    resolved, blur = space.pointwise(lambda s: (s > least, np.where(s > least, BLUR * least / s, 0)), sigma)
    exact = _fit(run, np.where(resolved[:, None, :], images, A), b) if least < _cut(run) else fits
    return fits, Evidence(
        norm(left[:, :, :m]), norm(left[:, :, m:]), norm(sigma)[:, None], felt.any(axis=(1, 2))[:, None],
        exact.residual, exact.amplification, norm(blur)[:, None],
    )  # fmt: skip


def judge(run: Run, error: Host, size: Host, amplification: Host, seen: Evidence) -> tuple[Host, Host]:
    """From the figures of the completed systems, on the host: the error bound for A itself, and whether it is clear."""
    rhs, residual, inexact = run.rhs, seen.residual, seen.blur > 0
    clear = ~seen.felt & (seen.sigma <= _cut(run)) & (GAP * seen.sigma * amplification < 1)
    clear = clear & (seen.in_null_space <= _ORTHOGONAL * rhs.eps * size)

    # What the dropped directions could add to the fit. If b depends on them, they were no rounding errors.
    terms = size + rhs.b_norm
    gain = np.sqrt(np.maximum(residual**2 - seen.least_residual**2, 0))
    negligible = gain <= NEGLIGIBLE * max(rhs.eps, _cut(run)) * terms
    clear &= ~inexact | ((seen.amplification * LIGHT < 1) & (negligible | (gain**2 < LARGE_SHARE * residual**2)))
    most = np.hypot(gain, np.sqrt(2 * HIDDEN_IN_RESIDUAL * EPS * terms * residual)) + seen.blur * residual

    by_residual = np.maximum(error, run.residual_bound(residual))
    error = np.fmin(error + seen.sigma * (size + amplification * residual), by_residual)
    covered = np.fmin(error + most * inexact, by_residual)
    if run.tol is None:
        return covered, clear
    # tol refers to the solution in which singular values at the level of double rounding are zero.
    error = np.where((covered > run.goal) & (seen.sigma <= qr_rounding(run.matrix.n)), error, covered)
    return error, clear & (error <= run.goal)
