"""The null space piece by piece, from random vectors in it.

Where no row ties two sets of columns together, each part of a null vector is one too. So a few random vectors span the
null space of a graph with any number of components. They span all of it once they outnumber its dimension in each.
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
from .bases import with_rest
from .cut import GRADED, orthonormal, separate, unit_rows
from .null_space import LEAST_PART, Source, SparseNullSpace

#: A column with entries in this share of the rows, and in this many times more than is usual, is a hub: an intercept,
#: or a year. A few of them tie everything together.
_HUB_SHARE, _HUB_RATIO = 1 / 200, 8
#: Where the vectors' lengths suggest this many dimensions for each, their rank is not worth a look.
_FAR_TOO_FEW = 5


class Division(NamedTuple):
    """For each column: the label of its piece, whether it is in one at all, and whether it is a hub."""

    labels: Host
    chosen: Host
    hubs: Host


def whole(involved: Host) -> Division:
    return Division(np.zeros(len(involved), np.int32), involved, np.zeros_like(involved))


def components(matrix: Matrix, involved: Host) -> Division:
    return Division(links.components(matrix, involved), involved, np.zeros_like(involved))


def without_hubs(matrix: Matrix, involved: Host) -> Division | None:
    counts = pattern.column_counts(matrix)
    hubs = involved & (counts > max(_HUB_SHARE * matrix.m, _HUB_RATIO * np.median(counts[involved])))
    return components(matrix, involved & ~hubs)._replace(hubs=hubs) if hubs.any() else None


class Pieces(NamedTuple):
    """Sets of columns of about one size, with orthonormal rows for each."""

    columns: Host  # (pieces, size), filled up with n
    rows: Host  # (pieces, count, size), with zeros below the rank
    rank: Host  # (pieces,)


def _pieces(vectors: Host, labels: Host, chosen: Host, cut: float) -> Iterator[Pieces]:
    columns = np.flatnonzero(chosen)
    columns = columns[np.argsort(labels[columns], kind="stable")]
    starts = np.flatnonzero(np.diff(labels[columns], prepend=-1))
    sizes, padded = np.diff(starts, append=len(columns)), np.pad(vectors, ((0, 0), (0, 1)))
    classes = np.frexp(sizes)[1]
    for kind in np.unique(classes):
        first, size = starts[classes == kind, None], sizes[classes == kind, None]
        offsets = np.arange(size.max())
        members = np.where(offsets < size, columns[np.minimum(first + offsets, len(columns) - 1)], len(chosen))
        block = padded.take(members, axis=1).transpose(1, 2, 0)
        flops = 8.0 * block.size * len(vectors)
        left, sigma, _ = interruptibly(flops, partial(np.linalg.svd, block, full_matrices=False))
        rank = (sigma > cut).sum(axis=1)
        yield Pieces(members, (left * (sigma > cut)[:, None, :]).swapaxes(1, 2)[:, : max(rank.max(), 1)], rank)


def unscaled(pieces: Pieces, scale: Host, cut: float) -> Pieces:
    weights = np.append(scale, 0)[pieces.columns]
    rows, smallest = pieces.rows, np.where(weights > 0, weights, np.inf).min(axis=1)
    if rows.shape[1] == 1:
        return pieces._replace(rows=unit_rows(rows * (weights / weights.max(axis=1, keepdims=True))[:, None, :]))
    if (weights.max(axis=1) > GRADED * smallest).any():
        cuts = np.full((len(rows), 1), cut)
        rows = separate(separate(rows.copy(), cuts), cuts, weights)
    return pieces._replace(rows=orthonormal(HOST, rows, weights, pieces.rank))


def _stacked(all_pieces: list[Pieces], n: int, dtype: Any) -> Any:
    """All rows in one matrix: a dense one if there is one piece."""
    from scipy.sparse import csr_array, vstack

    if sum(len(pieces.rank) for pieces in all_pieces) == 1:
        ((columns, rows, rank),) = all_pieces
        whole = np.zeros((rank[0], n), dtype)
        whole[:, columns[0]] = rows[0, : rank[0]]
        return whole
    blocks = [csr_array((0, n), dtype=dtype)]
    for columns, rows, rank in all_pieces:
        kept = (np.arange(rows.shape[1]) < rank[:, None])[:, :, None] & (columns < n)[:, None, :]
        starts = np.concatenate([[0], np.cumsum(np.repeat((columns < n).sum(axis=1), rank))])
        entries = rows[kept], np.broadcast_to(columns[:, None, :], rows.shape)[kept], starts
        blocks.append(csr_array(entries, shape=(rank.sum(), n)))
    return vstack(blocks, format="csr")


def _largest_dimension(vectors: Host, labels: Host, chosen: Host) -> float:
    """Of any piece. A vector's mean square is the dimension, though the largest of many is large by chance."""
    squares = np.bincount(labels, chosen * inner(vectors.T, vectors.T).real) / len(vectors)
    return float(squares.max() - 3 * np.log(np.count_nonzero(squares) or 1) / len(vectors))


def span(source: Source, division: Division, vectors: Host, noise: float) -> SparseNullSpace | float:
    """By pieces of the chosen columns, but for the vectors that involve hubs. If too few: how many it takes."""
    (labels, chosen, hubs), matrix, scale = division, source.matrix, source.scale
    shared, count = vectors[:0], len(vectors)
    if hubs.any():
        mix, sigma, _ = np.linalg.svd(vectors[:, hubs], full_matrices=hubs.sum() < count)
        shared, vectors = np.split(adjoint(mix) @ vectors, [(sigma > noise * count**0.5).sum()])
    if not len(vectors):
        in_hubs = min(float((abs(shared) ** 2).sum()) / count, 2.0 * count)  # the rest may lie in pieces
        return max(in_hubs, _largest_dimension(shared, labels, chosen))
    largest = _largest_dimension(vectors, labels, chosen)
    hopeless = source.orthogonal and largest > _FAR_TOO_FEW * count
    found = [] if hopeless else list(_pieces(vectors, labels, chosen, max(noise * count**0.5, LEAST_PART)))
    if hopeless or any(pieces.rank.max() == len(vectors) for pieces in found):
        return len(shared) + max(largest, len(vectors))
    local = _stacked([unscaled(pieces, scale, noise) for pieces in found], matrix.n, vectors.dtype)
    involved = 1.0 * (chosen | hubs)
    scaled = with_rest(_stacked(found, matrix.n, vectors.dtype), shared, involved, noise)
    return SparseNullSpace.of(matrix.space, scale > 0, with_rest(local, shared, scale * involved, noise), scaled)
