"""What the factored preconditioners share: inverting a Gram matrix, and a QR factor with its rank."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._inputs.matrix import Matrix
from ...backends.base import Array, Host
from ...backends.linalg import EPS, adjoint, inner, norm, ratio
from ..bounds import Conditioning, ErrorBound
from ..rank import NullSpace, invert_at_rank, quantum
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


def unit_diagonal(matrix: Matrix, gram: Array, scale: Host, stretch: float = 1.0) -> Scaled:
    """H = stretch · AᴴA + damp², from the Gram matrix of A · diag(scale)."""
    space, n = matrix.space, matrix.n
    lengths = np.hypot(np.sqrt(stretch * space.get(gram.diagonal(0, 1, 2)).real), matrix.damp[:, None] * scale)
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
    return (half, amplification) if defect(error, worst) <= LARGEST_DEFECT and worst * quantum(matrix) < 1 else None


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


class Triangle(NamedTuple):
    R: Array  # (L, at most n, n), with the columns scaled to unit length
    norms: Host


def triangle(matrix: Matrix, source: Matrix) -> Triangle:
    """The QR factor of `source`, which stands for the rows of `matrix`, with the damping rows below it."""
    space, n = matrix.space, matrix.n
    norms = matrix.column_norms(source)
    scale = ratio(1.0, norms)
    if not (np.isfinite(norms) & np.isfinite(scale)).all():
        raise ValueError("A has a column whose norm is outside the range of float64; rescale it")
    R = source.triangle(scale)
    if R.shape[1] < n <= 2 * R.shape[1]:  # a small null space is found more accurately than a large row space
        R = np.concatenate([R, space.xp.zeros((len(R), n - R.shape[1], n), R.dtype)], axis=1)
    # Damping adds a diagonal. So does a zero column, which has no part in the fit or in the rank.
    diagonal = np.where(norms > 0, matrix.damp[:, None] * scale, R.shape[1] == n)
    if diagonal.any():
        below = space.xp.zeros((len(R), n * n), R.dtype)
        below[:, :: n + 1] = space.put(diagonal)
        R = space.triangle(iter([R, below.reshape(-1, n, n)]))
    return Triangle(R, norms)


def invert_triangle(matrix: Matrix, R: Array, rounding: float) -> tuple[Array, Host, Host]:
    """Q D, its amplification, and for which systems that leaves no doubt that the rank is full."""
    if R.shape[1] < matrix.n:
        return matrix.space.xp.zeros(R.shape, R.dtype), np.zeros((len(R), 1)), np.zeros(len(R), bool)
    half = matrix.space.put(adjoint(matrix.space.invert_triangle(R)))
    amplification = frobenius(matrix, half)
    return half, amplification, amplification[:, 0] * max(rounding * np.sqrt(matrix.n), quantum(matrix)) < 1


def bound_at_rank(
    matrix: Matrix, factor: Triangle, rounding: float, slack: float
) -> tuple[ErrorBound, NullSpace | None]:
    """The bound from a QR factor of any rank, whose entries have that rounding error."""
    space, (R, norms) = matrix.space, factor
    half, amplification, full = invert_triangle(matrix, R, rounding)
    proved, plausible, basis = np.ones((len(R), 1), bool), np.ones((len(R), 1), bool), None
    if not full.all():  # singular values decide, on the host
        R, half = space.fetch(R, half)
        found = invert_at_rank(R[~full], norms[~full], rounding, quantum(matrix))
        basis = np.zeros((len(R), *found[1].shape[1:]), R.dtype)
        half[~full], basis[~full], proved[~full, 0], plausible[~full, 0] = found
        half, basis = space.put(half), space.put(basis)
        amplification = frobenius(matrix, half)
    even = evenness(matrix, norms, amplification)
    conditioning = Conditioning(
        matrix.m, matrix.n, amplification, slack, proved=proved, plausible=plausible, evenness=even
    )
    null_space = NullSpace.of(space, norms, basis, spans_rows=R.shape[1] < matrix.n)
    return matrix.group.from_first((error_bound(matrix, half, norms, conditioning), null_space))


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
