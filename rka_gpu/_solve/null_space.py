"""The null space of a large sparse matrix, from random vectors in it.

Where no row ties two sets of columns together, each part of a null vector is one too. So a few random vectors span the
null space of a graph with any number of components. They span all of it once they outnumber its dimension in each.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from .._inputs import pattern
from .._inputs.matrix import Matrix
from ..backends.base import Array, Host
from ..backends.blas_threads import threads_for
from ..backends.linalg import adjoint, interruptibly, norm, ratio
from ..backends.numpy import HOST
from ..backends.primitives import Backend
from . import nested
from .bases import Product, placed
from .rank import GRADED, orthonormal, separate, unit_rows

#: A random vector has a part this small in one direction of the null space about this rarely.
_LEAST_PART = 1e-7
#: Vectors with errors beyond this show nothing for sure.
_MOST_NOISE = 1e-4
#: A column with entries in this share of the rows, and in this many times more than is usual, is a hub: an intercept,
#: or a year. A few of them tie everything together.
_HUB_SHARE, _HUB_RATIO = 1 / 200, 8
#: Vectors are drawn for this many times the estimated dimension, and a few more.
_SURPLUS, _SPARE = 1.25, 3
#: No more are drawn than this, nor than fill this many entries, or twice as many as A has.
_MOST_VECTORS, _MOST_ENTRIES = 512, 1 << 24
#: This many classes of columns are merged sooner than components are found. At most the second number are, or the third
#: times the root of A's entries, beyond which drawing vectors is quicker.
_FEW_CLASSES, _MOST_CLASSES, _CLASSES_A_ROOT = 256, 2048, 3
#: A guess has to contain the vectors to within this many times their errors.
_CONTAINED = 4


def _within(basis: Any, columns: Host) -> Host:
    return basis.T.dot(basis.dot(columns.conj()).conj())


def _without(basis: Any, columns: Host) -> Host:
    return columns - _within(basis, columns)


@dataclass(frozen=True)
class SparseNullSpace:
    """Two sets of orthonormal rows that span it, in `space`: as it is, and with the columns scaled."""

    space: Backend
    nonzero: Array  # (n,)
    basis: Any
    scaled_basis: Any
    dimension: Host

    @classmethod
    def of(cls, space: Backend, nonzero: Host, *bases: Any) -> SparseNullSpace:
        basis, scaled = (placed(space, basis) for basis in bases)
        return cls(space, space.put(nonzero), basis, scaled, np.array([basis.shape[0] + (~nonzero).sum()]))

    def _applied(self, projection: Callable[[Any, Array], Array], basis: Any, x: Array) -> Array:
        columns = (x[0] * self.nonzero).T
        with threads_for(10.0 * columns.size * basis.shape[0], threaded=False):
            return self.space.put(projection(basis, columns).T[None])

    def remove(self, x: Array) -> Array:
        return self._applied(_without, self.basis, x)

    def null_part(self, x: Array) -> Array:
        """What `remove` takes away, but for zero columns."""
        return self._applied(_within, self.basis, x)

    def clear(self, scaled: Array) -> Array:
        """The same for a vector in the scaled coordinates."""
        return self._applied(_without, self.scaled_basis, scaled)


class Spanned(NamedTuple):
    null_space: SparseNullSpace | None  # None if it is too large, or unclear
    involved: Host  # (n,): the columns that take part in it
    #: If more vectors were not drawn: how many it would take, and whether there is no room for those.
    wanted: float = np.inf
    too_large: bool = False


class Source(NamedTuple):
    """A matrix, the reciprocals of its column norms, and what its probes can do."""

    matrix: Matrix
    scale: Host
    more: Callable[[int], tuple[Host, float] | None]  # that many scaled null vectors, and a bound on their errors
    is_null: Callable[[Callable[[Host], Host]], bool]  # whether a projection of (n, count) columns makes them so
    spare_passes: bool
    #: Whether the vectors' lengths show the dimension. A damped factor projects them obliquely, which stretches them.
    orthogonal: bool


class _Pieces(NamedTuple):
    """Sets of columns of about one size, with orthonormal rows for each."""

    columns: Host  # (pieces, size), filled up with n
    rows: Host  # (pieces, count, size), with zeros below the rank
    rank: Host  # (pieces,)


def _pieces(vectors: Host, labels: Host, chosen: Host, cut: float) -> Iterator[_Pieces]:
    columns = np.flatnonzero(chosen)
    columns = columns[np.argsort(labels[columns], kind="stable")]
    starts = np.flatnonzero(np.diff(labels[columns], prepend=-1))
    sizes, padded = np.diff(starts, append=len(columns)), np.pad(vectors, ((0, 0), (0, 1)))
    classes = np.frexp(sizes)[1]
    for kind in np.unique(classes):
        first, size = starts[classes == kind, None], sizes[classes == kind, None]
        offsets = np.arange(size.max())
        members = np.where(offsets < size, columns[np.minimum(first + offsets, len(columns) - 1)], len(chosen))
        block = padded[:, members].transpose(1, 2, 0)
        flops = 8.0 * block.size * len(vectors)
        left, sigma, _ = interruptibly(flops, partial(np.linalg.svd, block, full_matrices=False))
        rank = (sigma > cut).sum(axis=1)
        yield _Pieces(members, (left * (sigma > cut)[:, None, :]).swapaxes(1, 2)[:, : max(rank.max(), 1)], rank)


def _unscaled(pieces: _Pieces, scale: Host, cut: float) -> _Pieces:
    weights = np.append(scale, 0)[pieces.columns]
    rows, smallest = pieces.rows, np.where(weights > 0, weights, np.inf).min(axis=1)
    if rows.shape[1] == 1:
        return pieces._replace(rows=unit_rows(rows * (weights / weights.max(axis=1, keepdims=True))[:, None, :]))
    if (weights.max(axis=1) > GRADED * smallest).any():
        rows = separate(rows.copy(), np.full((len(rows), 1), cut))
    return pieces._replace(rows=orthonormal(HOST, rows, weights, pieces.rank))


def _stacked(all_pieces: list[_Pieces], n: int, dtype: Any) -> Any:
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


def _with_rest(local: Any, vectors: Host, weights: Host) -> Any:
    """The local rows, and orthonormal ones for what the vectors, times the weights, add to them."""
    from scipy.sparse import csr_array, vstack

    if not len(vectors):
        return local
    columns = (vectors * weights).T
    for _ in range(2):
        columns = _without(local, columns)
    rest = orthonormal(HOST, ratio(columns.T, weights)[None], weights[None], np.array([len(vectors)]))[0]
    return vstack([csr_array(local), csr_array(rest)], format="csr")


def _largest_dimension(vectors: Host, labels: Host, chosen: Host) -> float:
    """Of any piece. A vector's mean square is the dimension, though the largest of many is large by chance."""
    squares = np.bincount(labels[chosen], (abs(vectors[:, chosen]) ** 2).mean(axis=0), 1)
    return float(squares.max() - 3 * np.log(np.count_nonzero(squares) or 1) / len(vectors))


def _span(
    matrix: Matrix, vectors: Host, scale: Host, noise: float, labels: Host, chosen: Host, hubs: Host
) -> SparseNullSpace | float:
    """By pieces of the chosen columns, but for the vectors that involve hubs. If too few: how many it takes."""
    shared, count = vectors[:0], len(vectors)
    if hubs.any():
        mix, sigma, _ = np.linalg.svd(vectors[:, hubs], full_matrices=hubs.sum() < count)
        shared, vectors = np.split(adjoint(mix) @ vectors, [(sigma > noise * count**0.5).sum()])
    if not len(vectors):
        in_hubs = min(float((abs(shared) ** 2).sum()) / count, 2.0 * count)  # the rest may lie in pieces
        return max(in_hubs, _largest_dimension(shared, labels, chosen))
    found = list(_pieces(vectors, labels, chosen, max(noise * count**0.5, _LEAST_PART)))
    if any(pieces.rank.max() == len(vectors) for pieces in found):
        return len(shared) + max(_largest_dimension(vectors, labels, chosen), len(vectors))
    local = _stacked([_unscaled(pieces, scale, noise) for pieces in found], matrix.n, vectors.dtype)
    involved = 1.0 * (chosen | hubs)
    scaled = _with_rest(_stacked(found, matrix.n, vectors.dtype), shared, involved)
    return SparseNullSpace.of(matrix.space, scale > 0, _with_rest(local, shared, scale * involved), scaled)


def _by_classes(source: Source, vectors: Host, noise: float, merging: Any) -> SparseNullSpace | None:
    """None unless random null vectors lie in the guess, and random vectors of the guess are null."""
    matrix, scale = source.matrix, source.scale
    mix = nested.null_rows(matrix, merging, scale)
    scaled = Product(mix, merging)
    contained = len(mix) and norm(_without(scaled, vectors.T).T).max() <= _CONTAINED * noise
    if not (matrix.group.from_first(contained) and source.is_null(partial(_within, scaled))):
        return None
    unscaled, counts = merging.copy(), np.diff(merging.indptr)
    unscaled.data *= scale[merging.indices]
    lengths = np.hypot.reduceat(abs(unscaled.data), merging.indptr[:-1])
    unscaled.data /= lengths.repeat(counts)
    rows = _unscaled(_Pieces(np.arange(len(counts))[None], mix[None], np.array([len(mix)])), lengths, noise).rows[0]
    return matrix.group.from_first(SparseNullSpace.of(matrix.space, scale > 0, Product(rows, unscaled), scaled))


def span(source: Source, first: tuple[Host, float], most: Callable[[Host], float]) -> Spanned:
    """From scaled null vectors and a bound on their errors. It draws others, up to `most(involved)`."""
    (vectors, noise), matrix, scale = first, source.matrix, source.scale
    involved = abs(vectors).max(axis=0) > noise
    capacity = min(_MOST_VECTORS, max(_MOST_ENTRIES, 2 * matrix.entries) / matrix.n)
    room = min(most(involved), capacity)

    @cache
    def division(level: int) -> tuple[Host, Host, Host]:
        """Labels, the columns that they cover, and hubs: for one piece, components, and components without hubs."""
        hubs = np.zeros(matrix.n, bool)
        if level == 2:
            counts = pattern.column_counts(matrix)
            hubs = involved & (counts > max(_HUB_SHARE * matrix.m, _HUB_RATIO * np.median(counts[involved])))
            if not hubs.any():
                return division(1)
        chosen = involved & ~hubs
        return pattern.components(matrix, chosen) if level else np.zeros(matrix.n, np.int32), chosen, hubs

    @cache
    def merging() -> Any:
        return matrix.group.from_first(nested.classes(vectors, involved, noise, scale))

    levels, mergeable = [0, 1, 2], source.spare_passes and all(matrix.group.share(matrix.op.sparse or not matrix.op.m))
    most_classes = [_FEW_CLASSES, 0, min(_MOST_CLASSES, _CLASSES_A_ROOT * matrix.entries**0.5)]
    while noise < _MOST_NOISE and involved.any():
        wanted = {}
        for level in levels:
            found = matrix.group.from_first(_span(matrix, vectors * involved, scale, noise, *division(level)))
            if isinstance(found, SparseNullSpace):
                return Spanned(found, involved)
            wanted[level] = found if source.orthogonal else 2 * len(vectors)
            if mergeable and merging().shape[0] <= most_classes[level]:
                if guess := _by_classes(source, vectors * involved, noise, merging()):
                    return Spanned(guess, involved)
                mergeable = False
        needed = max(min(wanted.values()), len(vectors) + 1)
        levels = [level for level in levels if level == 2 or (level and wanted[level] <= 2 * needed)]
        if needed > room:
            return Spanned(None, involved, needed if needed <= capacity else np.inf, needed > 2 * capacity)
        if (drawn := source.more(max(int(min(_SURPLUS * needed, room)) - len(vectors), 1) + _SPARE)) is None:
            break
        vectors, noise = np.concatenate([vectors, drawn[0]]), max(noise, drawn[1])
    return Spanned(None, involved)
