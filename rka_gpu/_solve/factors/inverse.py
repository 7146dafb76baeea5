"""What the factored preconditioners share: inverting a Gram matrix, and making an error bound of an inverse.

H = AᴴA + damp², and D = √diag(H) holds the column norms of the damped A. An inverse factor Q has QᴴQ ≈ H⁻¹. It is held
as `half` = Q D, so that halfᴴ · half inverts the scaled H. Its *amplification* ‖Q D‖_F estimates the scaled condition
number of A, and its *defect* is ‖I − Q H Qᴴ‖. The error of the fit is at most *slack* · ‖Q g‖, for the gradient g.

Arrays have the L systems of a batch on their first axis.
"""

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
from ..rank.cut import safe_singular_value

#: A Gram matrix is trusted while rounding can have moved no eigenvalue by more than this share of itself. The
#: slack is then at most √2. That holds up to a scaled condition number of about 10⁶, or 10² in single precision.
LARGEST_DEFECT = 0.5
#: A row of the inverse factor of a shifted Gram matrix is a null vector if its squared norm exceeds this / shift.
_DEPENDENT = 0.05
#: The independent columns are clear of the null space if the defect of their factor is no more than this.
_CLEAR_DEFECT = 0.01
#: With an amplification of this many times √n, a matrix counts as ill-conditioned.
ILL_CONDITIONED = 100
#: The number of rows that are read to estimate how even the row norms are.
EVENNESS_ROWS = 9
#: No lower estimate of that evenness is believed.
_LEAST_EVENNESS = 1e-12
#: The damping's share of a direction has to stay under √½ for the rank to show, and this leaves a margin.
_BELOW_ROOT_OF_HALF = 0.7


def gram_error(matrix: Matrix, single: bool) -> float:
    """Return the likely rounding error of a Gram matrix with a unit diagonal, and of its factor.

    Its sums are compensated only between runs of `gram_runs` rows. At worst, each addition in a run rounds the same
    way, as it can for a constant column.
    """
    unit_roundoff = float(np.finfo(np.float32 if single else np.float64).eps) / 2
    of_sums = unit_roundoff * matrix.gram_runs[single] / 2
    of_factor = EPS * matrix.n / 32
    return (of_sums + of_factor) / WORST_OVER_LIKELY


def defect(error: float, amplification: Host | float) -> Host | float:
    """Return a bound on ‖I − Q H Qᴴ‖, where Q inverts a Gram matrix with the given likely error."""
    return WORST_OVER_LIKELY * error * amplification**2


def frobenius(M: Array) -> Array:
    """Return ‖M‖_F for each system, as (L, 1)."""
    return norm(norm(M))[:, None]


class Scaled(NamedTuple):
    """The scaling H = D G D, where G has a unit diagonal. A zero column has a 1 there too, and a 0 in D."""

    G: Array  # (L, n, n)
    norms: Array  # (L, n): D


def unit_diagonal(matrix: Matrix, gram: Array, scale: Array, stretch: float = 1.0, damped: bool = True) -> Scaled:
    """Return G and D for H = stretch · AᴴA + damp², from the Gram matrix of A · diag(scale).

    The damping is left out unless `damped` is true.
    """
    lengths = np.sqrt(stretch * gram.diagonal(0, 1, 2).real)
    scale = put_scale(matrix.space, scale)
    if damped and matrix.damp.any():
        lengths = np.hypot(lengths, matrix.space.put(matrix.column_damp) * scale)
    columns = ratio(stretch**0.5, lengths)
    G = gram * columns[:, None, :]
    G *= columns[:, :, None]
    G.reshape(len(G), -1)[:, :: matrix.n + 1] = 1
    return Scaled(G, lengths / scale)


class Factor(NamedTuple):
    """An inverse factor, in the arrays that the loop uses, with the figures that the host knows of it."""

    half: Array  # (L, r, n): Q D
    D: Array  # (L, n)
    norms: Host  # D on the host
    amplification: Host  # (L, 1)
    #: The rank of A, provided that Q inverts the damped A; −1 if the damping is strong enough to hide a null vector.
    rank: Host

    def bound(self, matrix: Matrix, slack: Figure, evenness: Evenness, **trust: Any) -> ErrorBound:
        """Return the error bound with this factor and slack. `trust` may set `proved` and `plausible`."""
        known = Conditioning(matrix.m, matrix.n, self.amplification, slack, evenness=evenness(self), **trust)
        return ErrorBound(self.D, matrix.space.put(self.half * ratio(1.0, self.D)[:, None, :]), known)


#: A function that says how even the norms of A's rows are, from nearly 0 to 1. `evenness` makes one.
Evenness = Callable[[Factor], Figure]


def appraise(matrix: Matrix, half: Array, D: Array) -> Factor:
    """Fetch the figures of Q D and D to the host, and return them together as a `Factor`.

    This is the one wait for the device that a factor costs. Ask for any other figures with `later`, before this call.
    """
    space = matrix.space
    figures = [D, frobenius(half)]
    if matrix.damp.any():
        figures.append(norm(norm(half.swapaxes(1, 2)) * ratio(space.put(matrix.column_damp), D)))
    norms, amplification, *by_damping = space.fetch(*figures)
    rank = (norms > 0).sum(axis=1)
    if by_damping:  # ‖Q damp‖_F² bounds the damping's share of the curvature in any direction
        rank = np.where(by_damping[0] ** 2 < 0.5, rank, -1)
    return Factor(half, D, norms, amplification, rank)


def shows_rank(amplification: Array, damp: Array, shortest: Array) -> Array:
    """Return whether a damped factor shows the undamped A to have full rank, by a cruder test than `appraise` has.

    It does if the damping supplies under half of the curvature in every direction. `shortest` is the least column norm.
    """
    return amplification * damp < _BELOW_ROOT_OF_HALF * shortest


def has_full_rank(matrix: Matrix, amplification: Host, error: float) -> bool:
    """Return whether the inverse of a Gram matrix with the given likely error proves full rank, in every system."""
    worst = float(amplification.max())
    return bool(defect(error, worst) <= LARGEST_DEFECT and worst * safe_singular_value(matrix) < 1)


def evenness(matrix: Matrix, D: Array) -> Evenness:
    """Return a function that gives a typical scaled row's norm over the root mean square of all, for a `Factor`.

    That only matters if the factor shows A to be ill-conditioned. Otherwise the function gives 1.
    """
    # Ask for the rows' norms before the factor is fetched, so that they cost no wait of their own.
    sampled = matrix.space.later(lambda: (norm(matrix.spread_rows(EVENNESS_ROWS) * ratio(1.0, D)[:, None, :]),))

    def of(factor: Factor) -> Figure:
        if not matrix.group.from_first(factor.amplification.max() > ILL_CONDITIONED * np.sqrt(matrix.n)):
            return 1.0
        lengths = sampled()[0] * np.sqrt(matrix.m / matrix.n)
        logs, count = matrix.group.sum(np.log(np.where(lengths > 0, lengths, 1)).sum(axis=1), (lengths > 0).sum(axis=1))
        geometric_mean = np.exp(ratio(logs, count))
        return np.clip(geometric_mean, _LEAST_EVENNESS, 1)[:, None]

    return of


def restricted(matrix: Matrix, half: Array, D: Array, R: Array | None = None) -> tuple[Array, Array]:
    """Return Q D and D for the damped A, within the directions that the rows of `half` span for the undamped one.

    Without R, A is taken to map those rows to orthonormal vectors. If it may not, pass R, the triangular factor of A
    with unit columns.
    """
    space = matrix.space
    damp = space.put(matrix.column_damp)
    identity = space.xp.eye(half.shape[1], dtype=half.dtype) + space.xp.zeros((len(half), 1, 1))  # one for each system
    # Factor [A; damp] Qᴴ. For a zero row of `half`, a row of the identity keeps that factor invertible.
    top = [identity] if R is None else [R @ adjoint(half), identity * (norm(half) == 0)[:, None, :]]
    upper = space.triangle(iter([*top, adjoint(half * ratio(1.0, D)[:, None, :]) * damp[:, :, None]]))
    damped_D = np.hypot(D, damp)
    return adjoint(space.invert_triangle(upper)) @ (half * ratio(damped_D, D)[:, None, :]), damped_D


def split_columns(matrix: Matrix, G: Array, error: float) -> tuple[Host, Array, Host] | None:
    """Return a mask of the columns that depend on earlier ones, Q D for the others, and its amplification.

    G is one Gram matrix with a unit diagonal and the given likely error. Return None if no column is dependent, or if
    there is no clear gap between the two kinds, as there is not if A is merely ill-conditioned.
    """
    space = matrix.space
    shift = WORST_OVER_LIKELY * error * matrix.n**0.5
    changed = G.copy()
    diagonal = changed.reshape(-1)[:: matrix.n + 1]
    diagonal += shift
    shifted = space.inverse_cholesky(changed)
    if shifted is None:
        return None
    dependent = norm(shifted)[0] ** 2 * shift > _DEPENDENT
    if surely_none(dependent):
        return None

    # Factor again without the shift, and with unit vectors in place of the dependent columns.
    kept = 1.0 * ~dependent
    changed *= kept
    changed *= kept[:, None]
    diagonal[:] = 1
    half = space.inverse_cholesky(changed)
    if half is None:
        return None
    dependent, amplification = space.fetch(dependent, frobenius(half))
    clear = has_full_rank(matrix, amplification, error) and np.max(defect(error, amplification)) <= _CLEAR_DEFECT
    return (dependent, half * kept, amplification) if clear and dependent.any() else None
