"""What the preconditioners with a QR factor share: the factor, and its inverse at any rank and damping."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..._inputs.matrix import Matrix
from ...backends.base import Array, Host
from ...backends.linalg import EPS, adjoint, ratio
from ..error_bound import ErrorBound
from ..factorization import Factorization
from ..rank.cut import Cut, Dropped, NullSpace, decide, held_down, hides_rank, least_proved, metric_of, squared_up
from .inverse import Factor, appraise, evenness, restricted

#: Rounding in R, and a projection away from the null space, stretch no vector by more than this.
SLACK = 1.5
#: A wide A gets a square factor, as a last resort, if it has no more columns than this.
_WIDEST_SQUARED = 4096


class Triangle(NamedTuple):
    R: Array  # (L, at most n, n), with the columns scaled to unit length
    norms: Host


class Inverse(NamedTuple):
    bound: ErrorBound
    rank: Host
    null_space: NullSpace | None = None
    dropped: Dropped | None = None
    least_norm: Host | bool = True

    def factorization(self, stage: str, contraction: float, **more: Any) -> Factorization:
        return Factorization(stage, contraction=contraction, conclusive=True, **self._asdict(), **more)


def _with_diagonal(matrix: Matrix, R: Array, diagonal: Host) -> Array:
    if not diagonal.any():
        return R
    below = matrix.space.xp.zeros((len(R), matrix.n**2), R.dtype)
    below[:, :: matrix.n + 1] = matrix.space.put(diagonal)
    return matrix.space.triangle(iter([R, below.reshape(-1, matrix.n, matrix.n)]))


def require_in_range(norms: Host) -> None:
    """The columns' norms and their reciprocals have to be finite."""
    if not (np.isfinite(norms) & np.isfinite(ratio(1.0, norms))).all():
        raise ValueError("A has a column whose norm is outside the range of float64; rescale it")


def triangle(matrix: Matrix, source: Matrix) -> Triangle:
    """The QR factor of `source`, which stands for the rows of `matrix`."""
    norms = matrix.column_norms(source)
    require_in_range(norms)
    return Triangle(squared_up(source.triangle(ratio(1.0, norms)), matrix.space.xp), norms)


def completed(matrix: Matrix, factor: Triangle, damped: bool = False) -> Triangle:
    """The factor, with the damping's rows below it if `damped`. A zero column has no part in the fit, and gets a 1."""
    (R, norms), damp = factor, matrix.column_damp * damped
    if damp.any():
        norms = np.hypot(norms, damp)
        R = R * matrix.space.put(ratio(factor.norms, norms)[:, None, :])
    return Triangle(_with_diagonal(matrix, R, np.where(norms > 0, ratio(damp, norms), R.shape[1] == matrix.n)), norms)


def inverse(matrix: Matrix, R: Array) -> Array:
    """Q D; zero for a wide R."""
    if R.shape[1] < matrix.n:
        return matrix.space.xp.zeros(R.shape, R.dtype)
    return matrix.space.put(adjoint(matrix.space.invert_triangle(R)))


def _above_the_cut(matrix: Matrix, amplification: Host | float, rounding: float) -> Host:
    return np.ravel(amplification) * least_proved(matrix, rounding) < 1


def full(matrix: Matrix, factor: Factor, rounding: float) -> Host:
    """For which systems that inverse leaves no doubt that the rank is full."""
    return (factor.half.shape[1] == matrix.n) & _above_the_cut(matrix, factor.amplification, rounding)


def _damped(matrix: Matrix, factor: Triangle, rounding: float, slack: float) -> Inverse | None:
    """With the damping as further rows, if they are above the cut, or far above the arithmetic's noise."""
    R, norms = completed(matrix, factor, damped=True)
    even = evenness(matrix, D := matrix.space.put(norms))
    found = appraise(matrix, inverse(matrix, R), D)
    resolved = (
        full(matrix, found, rounding) | (held_down(matrix, norms) & np.isfinite(found.amplification[:, 0]))
    ).all()
    free_and_zero = NullSpace.of(matrix.space, norms, None)
    return Inverse(found.bound(matrix, slack, even), found.rank, free_and_zero) if resolved else None


def _at_rank(matrix: Matrix, factor: Triangle, rounding: float, slack: float) -> Inverse:
    space, (R, norms) = matrix.space, completed(matrix, factor)
    D, damped = space.put(norms), bool(matrix.damp.any())
    even = evenness(matrix, np.hypot(D, space.put(matrix.column_damp)) if damped else D)
    found = appraise(matrix, half := inverse(matrix, R), D)
    rank, (proved, plausible, least_norm) = (norms > 0).sum(axis=1), np.ones((3, len(R), 1), bool)
    basis = dropped = metric = None
    if len(doubtful := np.flatnonzero(~full(matrix, found, rounding))):  # singular values decide
        chosen, rule = space.put(doubtful), Cut.of(matrix, rounding, norms).part(doubtful)
        metric = metric_of(matrix, norms)
        in_metric = norms[doubtful] if metric is None else (norms / metric)[doubtful]
        decision = decide(space, R.take(chosen, 0), in_metric, rule)
        basis = space.xp.zeros((len(R), *decision.basis.shape[1:]), R.dtype)
        dropped = decision.dropped(space, half, D, doubtful)
        half[chosen], basis[chosen], rank[doubtful] = decision.half, decision.basis, decision.rank
    if damped or basis is not None:
        cut_by_caller = matrix.rcond is not None and basis is not None
        found = appraise(matrix, *(restricted(matrix, half, D, R) if damped or cut_by_caller else (half, D)))
    if basis is not None:
        proved[doubtful, 0], plausible[doubtful, 0], least_norm[doubtful, 0] = decision.trust()
        proved, plausible = (trust & (found.amplification * EPS < 1) for trust in (proved, plausible))
    null_space = NullSpace.of(space, norms, basis, R.shape[1] < matrix.n, metric)
    bound = found.bound(matrix, slack, even, proved=proved, plausible=plausible)
    return Inverse(bound, rank, null_space, dropped, least_norm)


def invert_at_rank(matrix: Matrix, factor: Triangle, rounding: float, slack: float) -> Inverse:
    """For a factor whose entries have that rounding error.

    The rank is that of A without its damping. Slight damping would leave x at the mercy of rounding in the null space.
    """
    damped, square = None, factor.R.shape[1] == matrix.n
    if matrix.damp.any() and square:
        damped = _damped(matrix, factor, rounding, slack)
        if damped:
            amplification = damped.bound.conditioning.amplification
            hidden = hides_rank(matrix, damped.rank, amplification)
            if _above_the_cut(matrix, amplification, rounding).all() and not hidden.any():
                return matrix.group.from_first(damped)
    found = _at_rank(matrix, factor, rounding, slack)
    if matrix.damp.any() and matrix.rcond is None and not np.all(found.bound.conditioning.plausible):
        if not square and matrix.n <= _WIDEST_SQUARED:
            damped = _damped(matrix, factor, rounding, slack)
        found = damped or found
    return matrix.group.from_first(found)
