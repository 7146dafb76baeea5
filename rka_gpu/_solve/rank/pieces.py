"""The null space piece by piece, from random vectors in it.

Where no row ties two sets of columns together, each part of a null vector is one too. So a few random vectors span the
null space of a graph with any number of components. They span all of it once they outnumber its dimension in each.

Such a set of columns is a *piece*. A *hub* is a dense column, such as an intercept or a year, that would tie the pieces
together. The few null vectors that involve hubs are held apart. Stored zeros and rows with no weight link nothing.

The vectors are *scaled*: they are null vectors of A with unit columns.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._inputs import links, pattern
from ..._inputs.matrix import Matrix
from ...backends.base import Host
from ...backends.linalg import adjoint, inner, interruptibly
from ...backends.reference import HOST
from .bases import extended
from .cleaning import GRADED, orthonormal, separate, unit_rows
from .null_space import LEAST_PART, Source, SparseNullSpace

#: A hub has entries in more than this share of the rows.
_HUB_SHARE = 1 / 200
#: A hub also has more than this many times the entries of the median column.
_HUB_RATIO = 8
#: Where the vectors' lengths suggest this many dimensions for each vector, their rank is not worth an SVD.
_FAR_TOO_FEW = 5


class Division(NamedTuple):
    """A division of the columns into pieces and hubs. Each array is (n,)."""

    labels: Host  # the number of each column's piece
    chosen: Host  # whether the column is in a piece at all
    hubs: Host  # whether it is a hub


def whole(involved: Host) -> Division:
    """Return the division with all `involved` columns in one piece."""
    return Division(np.zeros(len(involved), np.int32), involved, np.zeros_like(involved))


def components(matrix: Matrix, involved: Host) -> Division:
    """Return the division of the `involved` columns into connected components."""
    return Division(links.components(matrix, involved), involved, np.zeros_like(involved))


def without_hubs(matrix: Matrix, involved: Host) -> Division | None:
    """Return the division into hubs and the components of the other `involved` columns, or None if there is no hub."""
    counts = pattern.column_counts(matrix)
    hubs = involved & (counts > max(_HUB_SHARE * matrix.m, _HUB_RATIO * np.median(counts[involved])))
    return components(matrix, involved & ~hubs)._replace(hubs=hubs) if hubs.any() else None


class Pieces(NamedTuple):
    """Pieces of about one size, with orthonormal rows that span the null space of each."""

    columns: Host  # (pieces, size): column indices, padded with n
    rows: Host  # (pieces, count, size), with zeros below the rank
    rank: Host  # (pieces,)


def _pieces(vectors: Host, labels: Host, chosen: Host, cut: float) -> Iterator[Pieces]:
    """Yield an orthonormal basis of the vectors' parts in each piece, without singular values up to `cut`.

    Pieces whose sizes are within a factor of 2 come together, so that they share one batched SVD.
    """
    columns = np.flatnonzero(chosen)
    columns = columns[np.argsort(labels[columns], kind="stable")]
    starts = np.flatnonzero(np.diff(labels[columns], prepend=-1))
    sizes = np.diff(starts, append=len(columns))
    padded = np.pad(vectors, ((0, 0), (0, 1)))
    exponents = np.frexp(sizes)[1]
    for exponent in np.unique(exponents):
        first = starts[exponents == exponent, None]
        size = sizes[exponents == exponent, None]
        offsets = np.arange(size.max())
        members = np.where(offsets < size, columns[np.minimum(first + offsets, len(columns) - 1)], len(chosen))
        block = padded.take(members, axis=1).transpose(1, 2, 0)
        flops = 8.0 * block.size * len(vectors)
        left, sigma, _ = interruptibly(flops, partial(np.linalg.svd, block, full_matrices=False))
        rank = (sigma > cut).sum(axis=1)
        yield Pieces(members, (left * (sigma > cut)[:, None, :]).swapaxes(1, 2)[:, : max(rank.max(), 1)], rank)


def _unscaled(pieces: Pieces, scale: Host, noise: float) -> Pieces:
    """Return the bases for A as it is, from those for unit columns, whose entries have errors up to `noise`."""
    weights = np.append(scale, 0)[pieces.columns]
    smallest = np.where(weights > 0, weights, np.inf).min(axis=1)
    rows = pieces.rows
    if rows.shape[1] == 1:
        return pieces._replace(rows=unit_rows(rows * (weights / weights.max(axis=1, keepdims=True))[:, None, :]))
    if (weights.max(axis=1) > GRADED * smallest).any():
        # Separate the rows: first as they are, then with pivots to suit the weights.
        cuts = np.full((len(rows), 1), noise)
        rows = separate(separate(rows.copy(), cuts), cuts, weights)
    return pieces._replace(rows=orthonormal(HOST, rows, weights, pieces.rank))


def _stacked(all_pieces: list[Pieces], n: int, dtype: Any) -> Any:
    """Return the bases of all pieces as one (dimension, n) matrix: dense if there is one piece, and else CSR."""
    from scipy.sparse import csr_array, vstack

    if sum(len(pieces.rank) for pieces in all_pieces) == 1:
        ((columns, rows, rank),) = all_pieces
        dense = np.zeros((rank[0], n), dtype)
        dense[:, columns[0]] = rows[0, : rank[0]]
        return dense
    blocks = [csr_array((0, n), dtype=dtype)]
    for columns, rows, rank in all_pieces:
        kept = (np.arange(rows.shape[1]) < rank[:, None])[:, :, None] & (columns < n)[:, None, :]
        starts = np.concatenate([[0], np.cumsum(np.repeat((columns < n).sum(axis=1), rank))])
        entries = rows[kept], np.broadcast_to(columns[:, None, :], rows.shape)[kept], starts
        blocks.append(csr_array(entries, shape=(rank.sum(), n)))
    return vstack(blocks, format="csr")


def _largest_dimension(vectors: Host, labels: Host, chosen: Host) -> float:
    """Estimate the largest dimension that the null space has in any piece.

    The expected squared norm of a vector's part in a piece is that dimension.
    """
    squares = np.bincount(labels, chosen * inner(vectors.T, vectors.T).real) / len(vectors)
    by_chance = 3 * np.log(np.count_nonzero(squares) or 1) / len(vectors)  # the largest of many is too large
    return float(squares.max() - by_chance)


def span(source: Source, division: Division, vectors: Host, noise: float) -> SparseNullSpace | float:
    """Return the null space that the (count, n) scaled vectors span piece by piece.

    If they are too few to be sure of that, return an estimate of how many it takes. `noise` bounds their errors.
    """
    labels, chosen, hubs = division
    matrix, scale = source.matrix, source.scale
    count = len(vectors)
    on_hubs = vectors[:0]
    if hubs.any():  # rotate the vectors so that all but the first few vanish on the hubs
        mix, sigma, _ = np.linalg.svd(vectors[:, hubs], full_matrices=hubs.sum() < count)
        on_hubs, vectors = np.split(adjoint(mix) @ vectors, [(sigma > noise * count**0.5).sum()])
    if not len(vectors):  # all of them involve hubs, so they are too few
        in_hubs = min(float((abs(on_hubs) ** 2).sum()) / count, 2.0 * count)  # the rest may lie in pieces
        return max(in_hubs, _largest_dimension(on_hubs, labels, chosen))

    largest = _largest_dimension(vectors, labels, chosen)
    hopeless = source.orthogonal and largest > _FAR_TOO_FEW * count
    cut = max(noise * count**0.5, LEAST_PART)
    found = [] if hopeless else list(_pieces(vectors, labels, chosen, cut))
    if hopeless or any(pieces.rank.max() == len(vectors) for pieces in found):  # some piece may have more dimensions
        return len(on_hubs) + max(largest, len(vectors))

    # Make both bases, for A as it is and for unit columns: that of the pieces, extended by the vectors on the hubs.
    unscaled = _stacked([_unscaled(pieces, scale, noise) for pieces in found], matrix.n, vectors.dtype)
    involved = 1.0 * (chosen | hubs)
    scaled = extended(_stacked(found, matrix.n, vectors.dtype), on_hubs, involved, noise)
    return SparseNullSpace.of(matrix.space, scale > 0, extended(unscaled, on_hubs, scale * involved, noise), scaled)
