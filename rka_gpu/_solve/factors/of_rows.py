"""The inverse Cholesky factor of the Gram matrix of a wide A's rows, for the steps of `dual.py`.

Those look for x = P⁻² Aᴴy, where the diagonal P holds the columns' shares of the damping. *Free* columns, which have no
damping, are fitted apart, and y is kept orthogonal to them.

Arrays have the L systems of a batch on their first axis. `inverse.py` defines `half` and the amplification.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._inputs import derived
from ..._inputs.matrix import Matrix
from ...backends.base import SAFE, Array, Host
from ...backends.linalg import adjoint, adjoint_times, norm, ratio, times
from ..error_bound import Conditioning, ErrorBound
from ..factorization import WORST_OVER_LIKELY
from ..rank.cut import hides_rank, safe_singular_value
from ..situation import Setup
from .inverse import appraise, frobenius, gram_error, unit_diagonal

#: A factor serves if a step surely leaves no more than this share of the error.
_MOST_CONTRACTION = 0.02
#: The free columns are fitted without refinement of their factor, so it may amplify errors by no more than this.
_MOST_FREE_AMPLIFICATION = 1e3


class _FreeColumns(NamedTuple):
    """The weighted columns that have no damping, as the rows of (L, f, m) arrays for f such columns."""

    numbers: Array  # (f,): their indices in A
    columns: Array
    basis: Array  # orthonormal, and conjugated, so that `times` gives a vector's coordinates
    inverse: Array  # (L, f, f): from those coordinates to entries of x

    def removed_from(self, vectors: Array) -> Array:
        """Return the vectors less their part in the span of the free columns."""
        return vectors - adjoint_times(self.basis, times(self.basis, vectors))


class RowFactor(NamedTuple):
    """The inverse of A P⁻² Aᴴ + damp² for the weighted A, in the directions that are orthogonal to the free columns."""

    #: Aᴴ without A's weights. Its own weights are P⁻², and zero for the free columns.
    tall: Matrix
    bound: ErrorBound  # its `factor` Q is such that QᴴQ is the inverse
    #: A bound on the relative error of the Gram matrix, whose exact inverse that is.
    error: float
    free: _FreeColumns | None
    norms: Host  # (L, m): those of the damped rows
    rank: Host  # (L,)
    sound: Host  # (L,): whether the factor serves that system


@dataclass
class _Kept:
    """The factor, for later calls on the same A."""

    tried: bool = False
    factor: RowFactor | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _Kept, ()  # a stored `Solver` holds no second matrix, so it factors again


def root_weights(matrix: Matrix) -> Array | None:
    """Return the square roots of the weights as (L, 1, m), or None if there are no weights."""
    return None if matrix.weights is None else np.sqrt(matrix.space.put(matrix.weights))[:, None, :]


def weighted(roots: Array | None, vectors: Array) -> Array:
    """Return the vectors times the `root_weights`, if there are any."""
    return vectors if roots is None else vectors * roots


def _tall(matrix: Matrix) -> Matrix:
    """Return Aᴴ as the matrix that `RowFactor.tall` describes."""
    tall = derived.adjoint_of(matrix)
    tall.damp = matrix.damp
    if matrix.damp_shares is not None:
        tall.weights = tall.backend.put(ratio(1.0, matrix.damp_shares) ** 2)
    return tall


def _free_columns(matrix: Matrix, tall: Matrix, numbers: Host) -> tuple[_FreeColumns, Host]:
    """Return the columns with these indices, factored, and for each system whether they are clearly independent."""
    space = matrix.space
    placed = space.put(numbers)
    columns = weighted(root_weights(matrix), tall.reweighted(None).gather(placed).conj())
    scale = ratio(1.0, norm(columns))
    scaled = space.put((columns * scale[:, :, None]).swapaxes(1, 2))
    basis = adjoint(space.basis(scaled))
    inverse = space.invert_triangle(np.triu(basis @ scaled))
    independent = space.get(frobenius(inverse))[:, 0] < _MOST_FREE_AMPLIFICATION
    return _FreeColumns(placed, columns, basis, inverse * scale[:, :, None]), independent


def _build(matrix: Matrix) -> RowFactor | None:
    """Form and factor the rows' Gram matrix. Return None if the factor would serve no system.

    The systems of a batch need the same free columns, and fewer of them than rows.
    """
    is_free = np.zeros((1, 1), bool) if matrix.damp_shares is None else matrix.damp_shares == 0
    if (is_free != is_free[0]).any() or is_free[0].sum() >= matrix.m:
        return None

    space = matrix.space
    tall = _tall(matrix)
    roots = root_weights(matrix)
    ones = np.ones((1, matrix.m))
    gram = tall.gram(ones)[0]
    G, D = unit_diagonal(tall, gram if roots is None else gram * roots * roots.swapaxes(1, 2), ones)
    error = WORST_OVER_LIKELY * gram_error(tall, single=False)
    if len(G) > 1:  # a shift lets the factorisation pass a singular system
        G.reshape(len(G), -1)[:, :: matrix.m + 1] += error
        error *= 2  # the shift is an error too
    half = space.inverse_cholesky(G)
    if half is None:
        return None

    found = appraise(tall, half, D)
    factor = half * ratio(1.0, D)[:, None, :]
    amplification = found.amplification[:, 0]
    sound = (error * amplification**2 <= _MOST_CONTRACTION) & (amplification * safe_singular_value(tall) < 1)
    sound &= ~hides_rank(tall, found.rank, amplification) & rows_in_range(matrix, tall, found.norms)

    free = None
    if is_free.any():  # project the factor, so that its steps keep y orthogonal to the free columns
        free, independent = _free_columns(matrix, tall, np.flatnonzero(is_free[0]))
        excluded = space.basis(space.put(factor @ free.columns.swapaxes(1, 2)))
        factor = factor - excluded @ (adjoint(excluded) @ factor)
        sound = sound & independent
    bound = ErrorBound(D, factor, Conditioning(tall.m, tall.n, found.amplification, 1.0))
    return RowFactor(tall, bound, error, free, found.norms, found.rank, sound) if sound.any() else None


def rows_in_range(matrix: Matrix, tall: Matrix, norms: Host) -> Host:
    """Return, for each system, whether the squares of its rows' entries have neither overflowed nor underflowed."""
    safe = (norms > 1 / SAFE) & (norms < SAFE)
    if safe.all():
        return safe[:, 0]
    # A row that is all zeros, or has no weight, may have a norm of zero.
    is_zero = tall.reweighted(None).scan(np.ones((1, matrix.m))).column_magnitudes == 0
    if matrix.weights is not None:
        is_zero = is_zero | matrix.backend.get(matrix.weights == 0)
    return (safe | (is_zero & (norms == 0))).all(axis=1)


def row_factor(matrix: Matrix, setup: Setup) -> RowFactor | None:
    """Return the factor of a wide matrix for its least damping, or None if it serves no system. It is built once."""
    kept = setup.kept(_Kept)
    if not kept.tried:
        kept.factor = _build(matrix)
        kept.tried = True
    factor = kept.factor
    if factor is None:
        return None
    return factor._replace(tall=factor.tall.counting(matrix.tally))
