"""What the factored preconditioners share: inverting a Gram matrix, and making a bound of an inverse."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._inputs.matrix import Matrix
from ...backends.base import Array, Host
from ...backends.linalg import EPS, adjoint, inner, norm, ratio
from ..bounds import Conditioning, ErrorBound
from ..rank import least_proved
from .base import WORST_OVER_LIKELY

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


def gram_error(matrix: Matrix, single: bool) -> float:
    """The likely rounding error of a Gram matrix with a unit diagonal, and of its factor.

    At worst, each addition in an uncompensated run rounds the same way, as it can for a constant column.
    """
    unit = float(np.finfo(np.float32 if single else np.float64).eps) / 2
    return (unit * matrix.gram_run / 2 + EPS * matrix.n / 32) / WORST_OVER_LIKELY


def defect(error: float, amplification: Host | float) -> Host | float:
    """A bound on ‖I − Q H Qᴴ‖, where Q inverts a Gram matrix with that likely error."""
    return WORST_OVER_LIKELY * error * amplification**2


def frobenius(matrix: Matrix, M: Array) -> Host:
    """‖M‖_F for each system, as (L, 1)."""
    return np.sqrt(matrix.space.get(inner(M, M).real).sum(axis=1, keepdims=True))


class Scaled(NamedTuple):
    """H = D G D, where G has a unit diagonal. A zero column has a 1 there too, and a 0 in D."""

    G: Array
    norms: Host


def unit_diagonal(matrix: Matrix, gram: Array, scale: Host, stretch: float = 1.0, damped: bool = True) -> Scaled:
    """H = stretch · AᴴA + damp², from the Gram matrix of A · diag(scale)."""
    space, n = matrix.space, matrix.n
    lengths = np.hypot(np.sqrt(stretch * space.get(gram.diagonal(0, 1, 2)).real), damped * matrix.damp[:, None] * scale)
    columns = space.put(ratio(np.sqrt(stretch), lengths))
    G = gram * columns[:, None, :]
    G *= columns[:, :, None]
    G.reshape(len(G), -1)[:, :: n + 1] = 1
    return Scaled(G, lengths / scale)


def invert_gram(matrix: Matrix, G: Array, error: float) -> tuple[Array, Host] | None:
    """Q D and its amplification; None unless they show, despite rounding, that every system has full rank."""
    half = matrix.space.inverse_cholesky(G)
    if half is None:
        return None
    amplification = frobenius(matrix, half)
    worst = float(amplification.max())
    return (
        (half, amplification) if defect(error, worst) <= LARGEST_DEFECT and worst * least_proved(matrix) < 1 else None
    )


def error_bound(matrix: Matrix, half: Array, norms: Host, conditioning: Conditioning) -> ErrorBound:
    put = matrix.space.put
    return ErrorBound(put(norms), put(half * put(ratio(1.0, norms)[:, None, :])), conditioning)


def evenness(matrix: Matrix, norms: Host, amplification: Host) -> Host | float:
    """A typical scaled row's norm over the root mean square of all. It only matters if A is ill-conditioned."""
    if not matrix.group.from_first(amplification.max() > ILL_CONDITIONED * np.sqrt(matrix.n)):
        return 1.0
    rows = matrix.local_sample(np.unique(np.linspace(0, matrix.m - 1, EVENNESS_ROWS).astype(np.int64)))
    lengths = norm(rows * ratio(1.0, norms)[:, None, :]) * np.sqrt(matrix.m / matrix.n)
    logs, count = matrix.group.sum(np.log(np.where(lengths > 0, lengths, 1)).sum(axis=1), (lengths > 0).sum(axis=1))
    return np.clip(np.exp(ratio(logs, count)), _LEAST_EVENNESS, 1)[:, None]


def restricted(matrix: Matrix, half: Array, norms: Host, R: Array | None = None) -> tuple[Array, Host]:
    """Q D and D for the damped A, within the directions that `half` has for the undamped one.

    If those may not be orthonormal under A, its factor R says what they are.
    """
    space, damp = matrix.space, matrix.space.put(matrix.damp[:, None, None])
    identity = space.xp.eye(half.shape[1], dtype=half.dtype) + space.xp.zeros((len(half), 1, 1))
    top = [identity] if R is None else [R @ adjoint(half), identity * (norm(half) == 0)[:, None, :]]
    upper = space.triangle(iter([*top, adjoint(half * space.put(ratio(1.0, norms)[:, None, :])) * damp]))
    damped = np.hypot(norms, matrix.damp[:, None])
    return adjoint(space.invert_triangle(upper)) @ (half * space.put(ratio(damped, norms)[:, None, :])), damped


def split_columns(matrix: Matrix, G: Array, error: float) -> tuple[Host, Array, Host] | None:
    """The columns that depend on earlier ones, and Q D for the others with its amplification.

    None unless there is a clear gap between the two kinds, as there is not if A is merely ill-conditioned.
    """
    space, shift = matrix.space, WORST_OVER_LIKELY * error * matrix.n**0.5
    identity = space.xp.eye(matrix.n)
    shifted = space.inverse_cholesky(G + shift * identity)
    if shifted is None:
        return None
    dependent = space.get(norm(shifted))[0] ** 2 * shift > _DEPENDENT
    kept = space.put(1.0 * ~dependent)
    found = invert_gram(matrix, G * kept[:, None] * kept + identity * (1 - kept), error) if dependent.any() else None
    clear = found is not None and np.max(defect(error, found[1])) <= _CLEAR_DEFECT
    return (dependent, found[0] * kept, found[1]) if found and clear else None
