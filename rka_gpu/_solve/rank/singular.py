"""Small systems in which some columns depend on others, by a few more calls of the fused kernel.

That kernel solves a whole batch of small systems in one call, and leaves out a column that the earlier ones explain.
Fitting that column by the others gives a null vector v. The x of least norm has vᴴx = 0. So with a row vᴴ for each
below A, the *completed* system has full rank and that solution:

    minimise ‖[A; Vᴴ] x − [b; 0]‖

This settles only clear cases. Any doubt about the rank, about rows far shorter than the rest, or about the norm leaves
a system to the general solver.

D holds the column norms, the *size* of x is ‖Dx‖, and the *amplification* is ‖Q D‖_F, where QᴴQ inverts the Gram
matrix. The *image* of v is Av. There are B systems, with k right-hand sides each. A `pointwise` formula works entry by
entry, so that a GPU runs it in one launch.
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
from .cleaning import SURELY_INVOLVED
from .cut import GAP, qr_rounding, resolution
from .dropped import BLUR, LARGE_SHARE, NEGLIGIBLE, RESOLVED
from .graded import LIGHT, felt_null

#: The number of copies of a system that are held at once, for the memory budget.
_COPIES = 6
#: vᴴx counts as zero within this many eps of the size of x.
_ORTHOGONAL = 4


class Evidence(NamedTuple):
    """What has to hold beside the proof for the completed system. Figures are (B, k), or (B, 1)."""

    residual: Array  # ‖b − Ax‖
    in_null_space: Array  # ‖Vᴴx‖
    sigma: Array  # the norm of the singular values that are dropped
    felt: Array  # whether some row does not cancel on a null vector, beside that row's own terms
    least_residual: Array  # the residual if the directions whose singular values are not quite zero are kept
    amplification: Array  # that of the fit which has `least_residual`
    blur: Array  # the relative error of those directions, and 0 if there is none


def suits(run: Run) -> bool:
    """Return whether there is no damping and no rcond, the completed systems are small, and a pass is left."""
    matrix = run.matrix
    plain = matrix.rcond is None and not matrix.damp.any()
    return plain and is_small(matrix.op, more_rows=matrix.n) and run.affords(1)


def systems_at_once(run: Run) -> int:
    """Return how many systems `complete` has the memory for."""
    matrix = run.matrix
    _, k, n = run.rhs.shape
    system_bytes = (matrix.m + n) * (n + k) * matrix.op.work.itemsize
    room = min(block_bytes(run.space), run.space.spare_bytes() / _COPIES)
    return max(int(room // system_bytes), 1)


def _cut(run: Run) -> float:
    """Return the largest singular value that rounding can have made, in the arithmetic or in A's entries."""
    return max(qr_rounding(run.matrix.n), resolution(run.matrix))


def _fit(run: Run, A: Array, b: Array, single: bool = False) -> Fits:
    """Solve the given systems with the fused kernel, without weights or damping."""
    return run.space.operator(A).solve_small(b, None, np.zeros((1, 1)), single)


def _per_vector(cut: float, own: Any, residual: Any, own_norm: Any, size: Any, amplification: Any) -> Any:
    """Return three figures for a column's null vector v, from the fit of that column by A. A `pointwise` formula.

    They are the factor that makes ‖Dv‖ = 1, or 0 if the column is independent; ‖Av‖ after that scaling; and the largest
    entry of Dv that rounding may have made, before that scaling. `own` is the column's own coefficient in the fit,
    which is 0 if the kernel left the column out, and `own_norm` is its norm.
    """
    dependent = (own == 0) & (amplification * LIGHT < 1)  # an ill-conditioned fit shows nothing for sure
    factor = np.where(dependent, 1 / np.where(own_norm > 0, np.hypot(size, own_norm), 1), 0)
    return factor, factor * residual, np.minimum(cut / 4 * amplification * size, SURELY_INVOLVED * own_norm)


def _per_entry(magnitude: Any, norms: Any, factor: Any, noise: Any) -> Any:
    """Return the factor for an entry of a null vector, its new magnitude, and that over its column's norm.

    The factor is 0 for an entry below the noise: rounding leaves a trace of every column in a null vector, and that of
    a short one could be its main part. This is a `pointwise` formula.
    """
    factor = np.where(magnitude * norms >= noise, factor, 0)
    return factor, factor * magnitude, factor * magnitude / np.where(norms > 0, norms, 1)


class _NullVectors(NamedTuple):
    """A null vector v for each column of A, or zeros if it is independent. They are the rows of (B, n, n) arrays."""

    vectors: Array
    magnitudes: Array  # |v|
    constraints: Array  # vᴴ, of unit length once A's columns are scaled
    sigma: Array  # (B, n): ‖Av‖


def _null_vectors(run: Run, A: Array) -> _NullVectors:
    """Return the null vectors, from one fit of all of A's columns by A itself."""
    space = run.space
    fits = _fit(run, A, A)
    null = space.xp.eye(A.shape[2]) - fits.x
    norms = fits.b_norm  # the right-hand sides are A's columns
    figures = fits.x.diagonal(0, 1, 2).real, fits.residual, norms, fits.size, fits.amplification
    factor, sigma, noise = space.pointwise(partial(_per_vector, _cut(run)), *figures)
    factors, magnitudes, scaled = space.pointwise(
        _per_entry, abs(null), norms[:, None, :], factor[:, :, None], noise[:, :, None]
    )
    null *= factors
    (weights,) = space.pointwise(lambda length: [np.where(length > 0, 1 / length, 0)], norm(scaled))
    return _NullVectors(null, magnitudes, null.conj() * weights[:, :, None], sigma)


def complete(run: Run) -> tuple[Fits, Evidence]:
    """Solve the completed systems, and return their fits with the evidence on them. Do not wait for the device."""
    matrix, rhs, space = run.matrix, run.rhs, run.space
    systems, k, n = rhs.shape
    m, work = matrix.m, matrix.op.work
    matrix.passes += 1
    rows = widened(space, np.broadcast_to(matrix.op.A, (systems, m, n)), work)
    roots = None if matrix.weights is None else np.sqrt(matrix.weights)[:, :, None]

    def weighted(array: Array) -> Array:
        return array if roots is None else array * roots

    A, b = weighted(rows), weighted(rhs.b)
    null = _null_vectors(run, A)
    completed = np.concatenate([A, null.constraints], axis=1)
    padded = space.xp.zeros((systems, m + n, k), work)
    padded[:, :m] = b
    fits = _fit(run, completed, padded, single=rhs.eps > EPS)
    residuals = (padded - completed @ fits.x.swapaxes(1, 2)).swapaxes(1, 2)

    # As in `dropped.py`, only a small problem tells a singular value at the level of double rounding from zero.
    if precise.suits(rhs):
        images = weighted(space.precise_product(rows, null.vectors.swapaxes(1, 2)))
        sigma = _fit(run, A, images).residual  # what the independent columns cannot make of the images
        least = RESOLVED  # the least singular value that is told from zero
    else:
        images = A @ null.vectors.swapaxes(1, 2)
        sigma = null.sigma
        least = qr_rounding(n)

    # Look for a row whose terms do not cancel on a null vector.
    share = felt_null(matrix)
    terms = abs(A) @ null.magnitudes.swapaxes(1, 2)
    (felt,) = space.pointwise(lambda sums, terms: [sums > share * terms], abs(images), terms)

    # With its image in place of a dependent column, A spans the same, and its Gram matrix can show all of that.
    resolved, blur = space.pointwise(lambda s: (s > least, np.where(s > least, BLUR * least / s, 0)), sigma)
    with_all = _fit(run, np.where(resolved[:, None, :], images, A), b) if least < _cut(run) else fits
    return fits, Evidence(
        residual=norm(residuals[:, :, :m]),
        in_null_space=norm(residuals[:, :, m:]),
        sigma=norm(sigma)[:, None],
        felt=felt.any(axis=(1, 2))[:, None],
        least_residual=with_all.residual,
        amplification=with_all.amplification,
        blur=norm(blur)[:, None],
    )


def judge(run: Run, error: Host, size: Host, amplification: Host, seen: Evidence) -> tuple[Host, Host]:
    """Return the error bound for A itself, and whether the case is clear, from the completed systems' host figures.

    It is clear if every row cancels on the null vectors, ‖Av‖ is within the rounding of A's dtype and far below the
    kept singular values, vᴴx is at the level of rounding, and b does not depend on the dropped directions.
    """
    rhs, residual = run.rhs, seen.residual
    inexact = seen.blur > 0  # some dropped singular value is not quite zero
    clear = ~seen.felt & (seen.sigma <= _cut(run)) & (GAP * seen.sigma * amplification < 1)
    clear = clear & (seen.in_null_space <= _ORTHOGONAL * rhs.eps * size)

    # What the dropped directions could add to the fit. If b depends on them, they were no rounding errors.
    terms = size + rhs.b_norm
    gain = np.sqrt(np.maximum(residual**2 - seen.least_residual**2, 0))
    negligible = gain <= NEGLIGIBLE * max(rhs.eps, _cut(run)) * terms
    clear &= ~inexact | ((seen.amplification * LIGHT < 1) & (negligible | (gain**2 < LARGE_SHARE * residual**2)))
    hidden_gain = np.sqrt(2 * HIDDEN_IN_RESIDUAL * EPS * terms * residual)  # by rounding in the difference of squares
    most_gain = np.hypot(gain, hidden_gain) + seen.blur * residual

    # Dropping the directions perturbs A by `sigma`. But the error of the fit never exceeds the residual.
    by_residual = np.maximum(error, run.residual_bound(residual))
    error = np.fmin(error + seen.sigma * (size + amplification * residual), by_residual)
    covered = np.fmin(error + most_gain * inexact, by_residual)
    if run.tol is None:
        return covered, clear
    # tol refers to the solution in which singular values at the level of double rounding are zero.
    error = np.where((covered > run.goal) & (seen.sigma <= qr_rounding(run.matrix.n)), error, covered)
    return error, clear & (error <= run.goal)
