"""A basis for the span of real rows N that are not orthonormal, such as null vectors.

The projection on that span is Nᵀ G⁻¹ N, for the Gram matrix G = N Nᵀ. So G is factored, and sparse rows stay sparse.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..._inputs.matrix import Matrix
from ..._sparse import cholesky, ordering
from ...backends.base import Host
from ...backends.linalg import inverse_cholesky, norm
from .bases import Product, Spanning
from .probe import NULL

#: Rows are made orthonormal through their Gram matrix, which may magnify their errors this many times.
_MOST_MAGNIFIED = 1e3
#: The Gram matrix of more sparse rows than this gets a sparse factor, and not a dense one.
_MOST_DENSE = 400
#: No better order of elimination is sought for a factor with up to this many times the Gram matrix's entries.
_SLIGHT_FILL = 4
#: The search for a better order is taken to cost this many flops for each entry of the Gram matrix.
_ORDERING_FLOPS = 1e3
#: The number of random vectors that estimate the magnification of a sparse factor.
_PROBES = 4
#: Rows that one column dominates are separated in at most this many rounds of Gaussian elimination.
_ROUNDS = 4
#: Elimination may fill the rows up to this many times their entries.
_GROWTH = 4


class Basis(NamedTuple):
    """A basis in one of the forms of `bases.py`, and how accurate it is."""

    basis: Any
    magnification: float  # of the errors in the rows that it was made from


def _unit_rows(rows: Any, weights: Host | None = None) -> Any:
    """Return rows · diag(weights) with each row scaled to unit length. The rows are dense or CSR, and none is zero."""
    if isinstance(rows, np.ndarray):
        rows = rows if weights is None else rows * weights
        return rows / norm(rows)[:, None]
    values = rows.data if weights is None else rows.data * weights.take(rows.indices)
    lengths = np.sqrt(np.add.reduceat(values * values, rows.indptr[:-1]))
    return type(rows)((values / lengths.repeat(np.diff(rows.indptr)), rows.indices.copy(), rows.indptr), rows.shape)


def _factor(matrix: Matrix, G: Any) -> cholesky.Factor | None:
    """Return the sparse Cholesky factor of G, or None if it is too large beside `matrix` or breaks down."""
    order = ordering.sparsest_first(G, _SLIGHT_FILL * G.nnz)
    order = order or ordering.by_degree(G, ordering.most_fill(matrix.entries), _ORDERING_FLOPS * G.nnz)
    return order and cholesky.factor(G, order)


def _by_gram(matrix: Matrix, rows: Any) -> Basis | None:
    """Return a basis of the span of unit rows, or None if their Gram matrix cannot be factored."""
    G = rows @ rows.T
    dense = isinstance(rows, np.ndarray)
    if dense or G.shape[0] <= _MOST_DENSE:
        inverse = inverse_cholesky((G if dense else G.toarray())[None]) if G.shape[0] > 1 else np.ones((1, 1, 1))
        if inverse is None:
            return None
        return Basis(inverse[0] @ rows if dense else Product(inverse[0], rows), float(norm(inverse).max()))
    factor = _factor(matrix, G)
    if factor is None:
        return None
    probes = np.random.default_rng(0).standard_normal((_PROBES, G.shape[0]))
    solved = factor(probes)
    inverse_norm = (solved**2).sum() / abs((solved * probes).sum())  # an estimate of ‖G⁻¹‖
    return Basis(Spanning(rows, factor), float(np.sqrt(inverse_norm)))


def _separated(rows: Any, room: float) -> tuple[Any, float] | None:
    """Return CSR rows after a round of Gaussian elimination, and the factor by which that magnifies their errors.

    Of the rows that have their largest entry in one column, the *leader* is the one whose other entries are least. It
    is subtracted from the rest. None means that no rows share such a column, that the result could exceed `room`
    entries, or that a row has cancelled altogether.
    """
    # Scale each row so that its largest entry is 1.
    counts = np.diff(rows.indptr)
    starts = rows.indptr[:-1]
    sizes = abs(rows.data)
    peaks = np.flatnonzero(sizes == np.maximum.reduceat(sizes, starts).repeat(counts))
    peaks = peaks[np.searchsorted(peaks, starts)]  # the first in each row, if several tie
    rows = type(rows)((rows.data / rows.data[peaks].repeat(counts), rows.indices, rows.indptr), rows.shape)

    # Group the rows by the column of that entry, and find each row's leader.
    sizes[peaks] = 0
    order = np.argsort(np.add.reduceat(sizes, starts))
    _, firsts, groups = np.unique(rows.indices[peaks[order]], return_index=True, return_inverse=True)
    leaders = np.empty_like(order)
    leaders[order] = order[firsts[groups]]
    followers = np.flatnonzero(leaders != np.arange(len(leaders)))
    if not len(followers) or rows.nnz + counts[leaders[followers]].sum() > room:
        return None

    subtracted = type(rows)((np.ones(len(followers)), (followers, leaders[followers])), (len(leaders),) * 2) @ rows
    left = rows - subtracted
    terms = abs(rows) + abs(subtracted)
    significant = abs(left) > NULL * terms  # the rest has cancelled
    left, terms = left.multiply(significant), terms.multiply(significant)
    if not np.diff(left.indptr).all():
        return None
    return _unit_rows(left), float((terms.sum(axis=1) / abs(left).sum(axis=1)).max())


def of_rows(matrix: Matrix, rows: Any, weights: Host | None = None) -> Basis | None:
    """Return a basis of the span of rows · diag(weights), or None if those dense or CSR rows are nearly dependent.

    Rows that share a column of great weight are nearly parallel, but lose nothing if it is eliminated.
    """
    from scipy.sparse import csr_array

    rows = _unit_rows(rows, weights)
    room = _GROWTH * rows.size
    by_rounds = 1.0  # how much the elimination so far has magnified the errors
    before = np.inf  # the whole magnification before the last round
    for rounds_left in range(_ROUNDS, -1, -1):
        found = _by_gram(matrix, rows)
        magnification = by_rounds * found.magnification if found else np.inf
        if found and magnification <= _MOST_MAGNIFIED:
            return Basis(found.basis, magnification)
        if not rounds_left or magnification > before:
            break
        separated = _separated(csr_array(rows), room)
        if separated is None:
            break
        rows, by_this_round = separated
        by_rounds = by_rounds * by_this_round
        before = magnification
    return None
