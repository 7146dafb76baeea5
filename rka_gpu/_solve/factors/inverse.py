"""What the factored preconditioners share: inverting a Gram matrix, and making a bound of an inverse."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._inputs.matrix import Matrix
from ...backends.base import Array, Host
from ...backends.interface import put_scale
from ...backends.linalg import EPS, adjoint, norm, ratio, surely_none
from ..error_bound import Conditioning, ErrorBound, Figure
from ..factorization import WORST_OVER_LIKELY
from ..rank.cut import least_proved

#: A Gram matrix is trusted while rounding can have moved no eigenvalue by more than this share of itself.
LARGEST_DEFECT = 0.5
#: A row of L⁻¹, for the factor of G + shift, is a null vector if its squared norm is this share of 1 / shift.
_DEPENDENT = 0.05
#: The other columns are clear of the null space if their defect is no more than this.
_CLEAR_DEFECT = 0.01
#: With an amplification of this many times √n, a matrix counts as ill-conditioned.
ILL_CONDITIONED = 100
#: Rows that show how even the row norms are, and the least evenness that is believed.
EVENNESS_ROWS, _LEAST_EVENNESS = 9, 1e-12
#: The damping's share of a direction has to stay under √½ for the rank to show, and this leaves a margin.
_BELOW_ROOT_OF_HALF = 0.7


def gram_error(matrix: Matrix, single: bool) -> float:
    """The likely rounding error of a Gram matrix with a unit diagonal, and of its factor.

    At worst, each addition in an uncompensated run rounds the same way, as it can for a constant column.
    """
    unit = float(np.finfo(np.float32 if single else np.float64).eps) / 2
    return (unit * matrix.gram_runs[single] / 2 + EPS * matrix.n / 32) / WORST_OVER_LIKELY


def defect(error: float, amplification: Host | float) -> Host | float:
    """A bound on ‖I − Q H Qᴴ‖, where Q inverts a Gram matrix with that likely error."""
    return WORST_OVER_LIKELY * error * amplification**2


def frobenius(M: Array) -> Array:
    """‖M‖_F for each system, as (L, 1)."""
    return norm(norm(M))[:, None]


class Scaled(NamedTuple):
    """H = D G D, where G has a unit diagonal. A zero column has a 1 there too, and a 0 in D."""

    G: Array
    norms: Array


def unit_diagonal(matrix: Matrix, gram: Array, scale: Array, stretch: float = 1.0, damped: bool = True) -> Scaled:
    """H = stretch · AᴴA + damp², from the Gram matrix of A · diag(scale)."""
    lengths, scale = np.sqrt(stretch * gram.diagonal(0, 1, 2).real), put_scale(matrix.space, scale)
    if damped and matrix.damp.any():
        lengths = np.hypot(lengths, matrix.space.put(matrix.column_damp) * scale)
    columns = ratio(stretch**0.5, lengths)
    G = gram * columns[:, None, :]
    G *= columns[:, :, None]
    G.reshape(len(G), -1)[:, :: matrix.n + 1] = 1
    return Scaled(G, lengths / scale)


class Factor(NamedTuple):
    """Q D and D where the loop uses them, and what the host knows of them."""

    half: Array
    D: Array
    norms: Host
    amplification: Host
    #: Provided that Q inverts the damped A; −1 if the damping is strong enough to hide a null vector.
    rank: Host

    def bound(self, matrix: Matrix, slack: Figure, evenness: Evenness, **trust: Any) -> ErrorBound:
        known = Conditioning(matrix.m, matrix.n, self.amplification, slack, evenness=evenness(self), **trust)
        return ErrorBound(self.D, matrix.space.put(self.half * ratio(1.0, self.D)[:, None, :]), known)


Evenness = Callable[[Factor], Figure]


def appraise(matrix: Matrix, half: Array, D: Array) -> Factor:
    """This is the one wait that a factor costs. What else is wanted of it should be asked for `later`, before this."""
    space, figures = matrix.space, [D, frobenius(half)]
    if matrix.damp.any():
        figures.append(norm(norm(half.swapaxes(1, 2)) * ratio(space.put(matrix.column_damp), D)))
    norms, amplification, *by_damping = space.fetch(*figures)
    rank = (norms > 0).sum(axis=1)
    return Factor(half, D, norms, amplification, np.where(by_damping[0] ** 2 < 0.5, rank, -1) if by_damping else rank)


def shows_rank(amplification: Array, damp: Array, shortest: Array) -> Array:
    """Whether a damped factor shows the undamped A to have full rank, by a cruder test than that of `appraise`.

    It does if the damping supplies under half of the curvature in every direction. `shortest` is the least column norm.
    """
    return amplification * damp < _BELOW_ROOT_OF_HALF * shortest


def has_full_rank(matrix: Matrix, amplification: Host, error: float) -> bool:
    """Whether the inverse of a Gram matrix with that error shows, despite rounding, that every system has."""
    worst = float(amplification.max())
    return bool(defect(error, worst) <= LARGEST_DEFECT and worst * least_proved(matrix) < 1)


def evenness(matrix: Matrix, D: Array) -> Evenness:
    """A typical scaled row's norm over the root mean square of all. It only matters if A is ill-conditioned."""
    sampled = matrix.space.later(lambda: (norm(matrix.spread_rows(EVENNESS_ROWS) * ratio(1.0, D)[:, None, :]),))

    def of(factor: Factor) -> Figure:
        if not matrix.group.from_first(factor.amplification.max() > ILL_CONDITIONED * np.sqrt(matrix.n)):
            return 1.0
        lengths = sampled()[0] * np.sqrt(matrix.m / matrix.n)
        logs, count = matrix.group.sum(np.log(np.where(lengths > 0, lengths, 1)).sum(axis=1), (lengths > 0).sum(axis=1))
        return np.clip(np.exp(ratio(logs, count)), _LEAST_EVENNESS, 1)[:, None]

    return of


def restricted(matrix: Matrix, half: Array, D: Array, R: Array | None = None) -> tuple[Array, Array]:
    """Q D and D for the damped A, within the directions that `half` has for the undamped one.

    If those may not be orthonormal under A, its factor R says what they are.
    """
    space, damp = matrix.space, matrix.space.put(matrix.column_damp)
    identity = space.xp.eye(half.shape[1], dtype=half.dtype) + space.xp.zeros((len(half), 1, 1))
    top = [identity] if R is None else [R @ adjoint(half), identity * (norm(half) == 0)[:, None, :]]
    upper = space.triangle(iter([*top, adjoint(half * ratio(1.0, D)[:, None, :]) * damp[:, :, None]]))
    damped = np.hypot(D, damp)
    return adjoint(space.invert_triangle(upper)) @ (half * ratio(damped, D)[:, None, :]), damped


def split_columns(matrix: Matrix, G: Array, error: float) -> tuple[Host, Array, Host] | None:
    """The columns that depend on earlier ones, and Q D for the others with its amplification.

    None unless there is a clear gap between the two kinds, as there is not if A is merely ill-conditioned.
    """
    space, shift = matrix.space, WORST_OVER_LIKELY * error * matrix.n**0.5
    changed = G.copy()
    diagonal = changed.reshape(-1)[:: matrix.n + 1]
    diagonal += shift
    shifted = space.inverse_cholesky(changed)
    if shifted is None or surely_none(dependent := norm(shifted)[0] ** 2 * shift > _DEPENDENT):
        return None
    changed *= (kept := 1.0 * ~dependent)
    changed *= kept[:, None]
    diagonal[:] = 1
    half = space.inverse_cholesky(changed)
    if half is None:
        return None
    dependent, amplification = space.fetch(dependent, frobenius(half))
    clear = has_full_rank(matrix, amplification, error) and np.max(defect(error, amplification)) <= _CLEAR_DEFECT
    return (dependent, half * kept, amplification) if clear and dependent.any() else None
