"""A basis from real rows that are not orthonormal, through their Gram matrix, so that sparse ones stay sparse."""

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
#: That of more rows than this stays sparse. No better order is sought for a factor with this many times its entries.
_MOST_DENSE, _SLIGHT_FILL = 400, 4
#: The random vectors that estimate the magnification then.
_PROBES = 4
#: Rows that one column dominates are separated in at most this many rounds, up to this many times their entries.
_ROUNDS, _GROWTH = 4, 4


class Made(NamedTuple):
    basis: Any
    magnified: float  # the errors of the rows that it was made from


def _unit_rows(rows: Any, weights: Host | None = None) -> Any:
    """A copy of dense or CSR rows, none of them zero, with the columns times the weights."""
    if isinstance(rows, np.ndarray):
        rows = rows if weights is None else rows * weights
        return rows / norm(rows)[:, None]
    values = rows.data if weights is None else rows.data * weights.take(rows.indices)
    lengths = np.sqrt(np.add.reduceat(values * values, rows.indptr[:-1]))
    return type(rows)((values / lengths.repeat(np.diff(rows.indptr)), rows.indices.copy(), rows.indptr), rows.shape)


def _factor(matrix: Matrix, G: Any) -> cholesky.Factor | None:
    order = ordering.sparsest_first(G, _SLIGHT_FILL * G.nnz)
    order = order or ordering.by_degree(G, ordering.most_fill(matrix.entries), 1e3 * G.nnz)
    return order and cholesky.factor(G, order)


def _made(matrix: Matrix, rows: Any) -> Made | None:
    G, dense = rows @ rows.T, isinstance(rows, np.ndarray)
    if dense or G.shape[0] <= _MOST_DENSE:
        half = inverse_cholesky((G if dense else G.toarray())[None]) if G.shape[0] > 1 else np.ones((1, 1, 1))
        if half is None:
            return None
        return Made(half[0] @ rows if dense else Product(half[0], rows), float(norm(half).max()))
    if (factor := _factor(matrix, G)) is None:
        return None
    solved = factor(probes := np.random.default_rng(0).standard_normal((_PROBES, G.shape[0])))
    return Made(Spanning(rows, factor), float(np.sqrt((solved**2).sum() / abs((solved * probes).sum()))))


def _separated(rows: Any, room: float) -> tuple[Any, float] | None:
    """A round of Gaussian elimination on CSR rows, and what it magnifies their errors by. None if it cannot help.

    Of the rows that have their largest entry in one column, the one with least else is taken from the others.
    """
    counts, starts, sizes = np.diff(rows.indptr), rows.indptr[:-1], abs(rows.data)
    peaks = np.flatnonzero(sizes == np.maximum.reduceat(sizes, starts).repeat(counts))
    peaks = peaks[np.searchsorted(peaks, starts)]
    rows = type(rows)((rows.data / rows.data[peaks].repeat(counts), rows.indices, rows.indptr), rows.shape)
    sizes[peaks] = 0
    order = np.argsort(np.add.reduceat(sizes, starts))
    _, firsts, teams = np.unique(rows.indices[peaks[order]], return_index=True, return_inverse=True)
    leaders = np.empty_like(order)
    leaders[order] = order[firsts[teams]]
    followers = np.flatnonzero(leaders != np.arange(len(leaders)))
    if not len(followers) or rows.nnz + counts[leaders[followers]].sum() > room:
        return None
    taken = type(rows)((np.ones(len(followers)), (followers, leaders[followers])), (len(leaders),) * 2) @ rows
    left, terms = rows - taken, abs(rows) + abs(taken)
    real = abs(left) > NULL * terms  # the rest has cancelled
    left, terms = left.multiply(real), terms.multiply(real)
    if not np.diff(left.indptr).all():
        return None
    return _unit_rows(left), float((terms.sum(axis=1) / abs(left).sum(axis=1)).max())


def of_rows(matrix: Matrix, rows: Any, weights: Host | None = None) -> Made | None:
    """From dense or CSR rows, with the columns times the weights. None if they are too close to dependent.

    Rows that share a column of great weight are nearly parallel, but lose nothing if it is eliminated.
    """
    from scipy.sparse import csr_array

    rows, by_rounds, before = _unit_rows(rows, weights), 1.0, np.inf
    room = _GROWTH * rows.size
    for rounds_left in range(_ROUNDS, -1, -1):
        magnified = by_rounds * made.magnified if (made := _made(matrix, rows)) else np.inf
        if made and magnified <= _MOST_MAGNIFIED:
            return Made(made.basis, magnified)
        if not rounds_left or magnified > before or (step := _separated(csr_array(rows), room)) is None:
            break
        rows, by_rounds, before = step[0], by_rounds * step[1], magnified
    return None
