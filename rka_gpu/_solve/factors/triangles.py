"""What the preconditioners with a QR factor share: the factor, and its inverse at any rank and damping.

D holds the column norms, and QᴴQ inverts AᴴA + damp². (The orthogonal factor is never formed.) `rounding` is the
relative error of R, and `slack` is the most by which the error of the fit can exceed ‖Q g‖, for the gradient g.
Singular values up to the *cut* count as zero. Arrays have the L systems of a batch on their first axis.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..._inputs.matrix import Matrix
from ...backends.base import Array, Host
from ...backends.linalg import EPS, adjoint, ratio
from ..error_bound import ErrorBound
from ..factorization import Factorization
from ..rank.cut import (
    Cut,
    Dropped,
    NullSpace,
    damping_outweighs_noise,
    decide,
    hides_rank,
    metric_of,
    pad_to_square,
    safe_singular_value,
)
from .inverse import Factor, appraise, evenness, restricted

#: Rounding in R, and a projection away from the null space, stretch no vector by more than this.
SLACK = 1.5
#: A wide A gets a square factor, as a last resort, if it has no more columns than this.
_WIDEST_SQUARED = 4096


class Triangle(NamedTuple):
    """The triangular factor of a QR factorisation."""

    R: Array  # (L, at most n, n), with the columns scaled to unit length
    norms: Host  # (L, n): the column norms before that scaling


class Inverse(NamedTuple):
    """The fields of a `Factorization` that follow from a `Triangle`."""

    bound: ErrorBound
    rank: Host
    null_space: NullSpace | None = None
    dropped: Dropped | None = None
    least_norm: Host | bool = True

    def factorization(self, stage: str, contraction: float, **more: Any) -> Factorization:
        """Return a conclusive `Factorization` with these fields, and the given ones."""
        return Factorization(stage, contraction=contraction, conclusive=True, **self._asdict(), **more)


def _with_diagonal(matrix: Matrix, R: Array, diagonal: Host) -> Array:
    """Return the triangular factor of R with the rows of diag(diagonal) below it."""
    if not diagonal.any():
        return R
    below = matrix.space.xp.zeros((len(R), matrix.n**2), R.dtype)
    below[:, :: matrix.n + 1] = matrix.space.put(diagonal)
    return matrix.space.triangle(iter([R, below.reshape(-1, matrix.n, matrix.n)]))


def require_in_range(norms: Host) -> None:
    """Raise ValueError unless the column norms and their reciprocals are finite."""
    if not (np.isfinite(norms) & np.isfinite(ratio(1.0, norms))).all():
        raise ValueError("A has a column whose norm is outside the range of float64; rescale it")


def triangle(matrix: Matrix, source: Matrix) -> Triangle:
    """Return the QR factor of `source`, which is `matrix` itself or a sketch of it."""
    norms = matrix.column_norms(source)
    require_in_range(norms)
    return Triangle(pad_to_square(source.triangle(ratio(1.0, norms)), matrix.space.xp), norms)


def _completed(matrix: Matrix, factor: Triangle, damped: bool = False) -> Triangle:
    """Return the factor with the damping's rows below it, if `damped`.

    In a square factor a zero column, which has no part in the fit, gets a 1 so that R can be inverted.
    """
    R, norms = factor
    damp = matrix.column_damp * damped
    if damp.any():
        norms = np.hypot(norms, damp)
        R = R * matrix.space.put(ratio(factor.norms, norms)[:, None, :])
    diagonal = np.where(norms > 0, ratio(damp, norms), R.shape[1] == matrix.n)
    return Triangle(_with_diagonal(matrix, R, diagonal), norms)


def inverse(matrix: Matrix, R: Array) -> Array:
    """Return Q D = R⁻ᴴ, or zeros if R is wide."""
    if R.shape[1] < matrix.n:
        return matrix.space.xp.zeros(R.shape, R.dtype)
    return matrix.space.put(adjoint(matrix.space.invert_triangle(R)))


def _above_the_cut(matrix: Matrix, amplification: Host | float, rounding: float) -> Host:
    """Return, for each system, whether ‖Q D‖_F shows that no singular value is small enough to be dropped."""
    return np.ravel(amplification) * safe_singular_value(matrix, rounding) < 1


def proves_full_rank(matrix: Matrix, factor: Factor, rounding: float) -> Host:
    """Return, for each system, whether the inverse factor leaves no doubt that the rank is full."""
    return (factor.half.shape[1] == matrix.n) & _above_the_cut(matrix, factor.amplification, rounding)


def _invert_damped(matrix: Matrix, factor: Triangle, rounding: float, slack: float) -> Inverse | None:
    """Return the inverse with the damping as further rows, and with no direction dropped.

    Return None unless its singular values are above the cut, or the damping is far above the arithmetic's noise.
    """
    R, norms = _completed(matrix, factor, damped=True)
    D = matrix.space.put(norms)
    even = evenness(matrix, D)
    found = appraise(matrix, inverse(matrix, R), D)
    full_rank = proves_full_rank(matrix, found, rounding)
    well_damped = damping_outweighs_noise(matrix, norms) & np.isfinite(found.amplification[:, 0])
    resolved = (full_rank | well_damped).all()
    free_and_zero = NullSpace.of(matrix.space, norms, None)  # zero columns that have no damping
    return Inverse(found.bound(matrix, slack, even), found.rank, free_and_zero) if resolved else None


def _invert_in_row_space(matrix: Matrix, factor: Triangle, rounding: float, slack: float) -> Inverse:
    """Decide the rank of the undamped A, and return the inverse within its row space, with any damping added there."""
    space = matrix.space
    damped = bool(matrix.damp.any())
    R, norms = _completed(matrix, factor)
    D = space.put(norms)
    even = evenness(matrix, np.hypot(D, space.put(matrix.column_damp)) if damped else D)
    half = inverse(matrix, R)
    found = appraise(matrix, half, D)

    rank = (norms > 0).sum(axis=1)
    proved, plausible, least_norm = np.ones((3, len(R), 1), bool)
    basis = dropped = metric = None
    doubtful = np.flatnonzero(~proves_full_rank(matrix, found, rounding))
    if len(doubtful):  # singular values decide for these systems
        placed = space.put(doubtful)
        rule = Cut.of(matrix, rounding, norms).part(doubtful)
        metric = metric_of(matrix, norms)
        in_metric = norms[doubtful] if metric is None else (norms / metric)[doubtful]
        decision = decide(space, R.take(placed, 0), in_metric, rule)
        basis = space.xp.zeros((len(R), *decision.basis.shape[1:]), R.dtype)
        dropped = decision.dropped(space, half, D, doubtful)
        half[placed], basis[placed], rank[doubtful] = decision.half, decision.basis, decision.rank

    # Add any damping, repair an inverse that the caller's rcond has cut, and fetch the figures again if Q has changed.
    cut_by_caller = matrix.rcond is not None and basis is not None
    if damped or cut_by_caller:
        found = appraise(matrix, *restricted(matrix, half, D, R))
    elif basis is not None:
        found = appraise(matrix, half, D)
    if basis is not None:
        proved[doubtful, 0], plausible[doubtful, 0], least_norm[doubtful, 0] = decision.trust()
        invertible = found.amplification * EPS < 1
        proved, plausible = proved & invertible, plausible & invertible
    null_space = NullSpace.of(space, norms, basis, R.shape[1] < matrix.n, metric)
    bound = found.bound(matrix, slack, even, proved=proved, plausible=plausible)
    return Inverse(bound, rank, null_space, dropped, least_norm)


def invert_at_rank(matrix: Matrix, factor: Triangle, rounding: float, slack: float) -> Inverse:
    """Return the inverse of a QR factor, with the rank and the null space of A without its damping.

    Strong damping simply joins the rows, and may leave the rank unknown. Slight damping would then leave x at the mercy
    of rounding in the null space, so it is added after the rank is decided, within the row space.
    """
    square = factor.R.shape[1] == matrix.n
    damped = None
    if matrix.damp.any() and square:
        damped = _invert_damped(matrix, factor, rounding, slack)
        if damped:
            amplification = damped.bound.conditioning.amplification
            hidden = hides_rank(matrix, damped.rank, amplification)
            if _above_the_cut(matrix, amplification, rounding).all() and not hidden.any():
                return matrix.group.from_first(damped)

    found = _invert_in_row_space(matrix, factor, rounding, slack)
    if matrix.damp.any() and matrix.rcond is None and not np.all(found.bound.conditioning.plausible):
        # The rank is in doubt, so the damped inverse is the better one after all.
        if not square and matrix.n <= _WIDEST_SQUARED:
            damped = _invert_damped(matrix, factor, rounding, slack)
        found = damped or found
    return matrix.group.from_first(found)
