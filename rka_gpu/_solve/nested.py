"""A guess at a large null space from a few vectors in it, where many columns move together.

If films are nested in years, all films of a year have proportional entries in every null vector. So each such class
can be merged into one column, and the null space is that of a small matrix.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from .._inputs import pattern
from .._inputs.matrix import Matrix
from ..backends.base import Host
from ..backends.linalg import EPS, interruptibly, norm
from . import pieces
from .bases import Product, within, without
from .null_space import Source, SparseNullSpace

#: Directions within this many times their errors are the same.
_ALIKE = 4
#: An eigenvalue of the merged Gram matrix below this share of the largest, or of 1, is taken for zero.
_ZERO = 1e3 * EPS
#: A guess has to contain the vectors to within this many times their errors.
_CONTAINED = 4


def classes(vectors: Host, involved: Host, noise: float, scale: Host) -> Any:
    """A sparse row of unit length for each set of involved columns on which the vectors are proportional."""
    from scipy.sparse import csr_array

    columns = np.flatnonzero(involved)
    entries = vectors[:3].take(columns, axis=1)
    sizes = norm(entries.T)
    directions = entries / sizes
    marks = (directions * directions[[1, 2, 0]].conj()).real  # which no common factor changes
    order = np.argsort(marks[0])
    doubt = _ALIKE * noise / sizes[order]
    apart = (abs(np.diff(marks.take(order, axis=1))) > doubt[1:] + doubt[:-1]).any(axis=0)
    starts = np.flatnonzero(np.concatenate([[True], apart, [True]]))
    counts = np.diff(starts)
    leaders = directions.take(order[starts[:-1]], axis=1).repeat(counts, axis=1)
    values = (leaders.conj() * entries.take(order, axis=1)).sum(axis=0)
    lengths = np.sqrt(np.add.reduceat(abs(values) ** 2, starts[:-1]))
    # Without the scaling, the entries of a class of dummies are equal. That is known better than the vectors show it.
    equal = 1 / scale[columns[order]]
    equal /= np.hypot.reduceat(equal, starts[:-1]).repeat(counts)
    fits = np.maximum.reduceat(abs(values - equal * lengths.repeat(counts)), starts[:-1]) <= noise
    values = np.where(fits.repeat(counts), equal, values / lengths.repeat(counts))
    return csr_array((values, columns[order], starts), shape=(len(counts), len(involved)))


def null_rows(matrix: Matrix, merging: Any, scale: Host) -> Host:
    """Orthonormal combinations of the classes that the scaled A seems to take to zero."""
    G = pattern.merged_gram(matrix, (merging * scale).T.tocsr())
    values, vectors = interruptibly(10.0 * len(G) ** 3, lambda: np.linalg.eigh(G))
    return matrix.group.from_first(vectors[:, values <= _ZERO * max(values[-1], 1)].T)


def _confirmed(source: Source, scaled: Any, vectors: Host, noise: float) -> bool:
    """Whether random null vectors lie in the span of those rows, and random vectors of that span are null."""
    contained = scaled.shape[0] and norm(without(scaled, vectors.T).T).max() <= _CONTAINED * noise
    return bool(source.matrix.group.from_first(contained) and source.is_null(partial(within, scaled)))


def _unscaled(merging: Any, scale: Host) -> tuple[Any, Host]:
    """The classes without the scaling, at unit length again; and the lengths that they had."""
    unscaled = merging.copy()
    unscaled.data *= scale[merging.indices]
    lengths = np.hypot.reduceat(abs(unscaled.data), merging.indptr[:-1])
    unscaled.data /= lengths.repeat(np.diff(merging.indptr))
    return unscaled, lengths


def each_alone(source: Source, vectors: Host, noise: float, merging: Any) -> SparseNullSpace | None:
    """The guess that each class is a null vector by itself, as a graph's component or a repeated column is."""
    if not _confirmed(source, merging, vectors, noise):
        return None
    matrix, scale = source.matrix, source.scale
    return matrix.group.from_first(SparseNullSpace.of(matrix.space, scale > 0, _unscaled(merging, scale)[0], merging))


def guess(source: Source, vectors: Host, noise: float, merging: Any) -> SparseNullSpace | None:
    """The combinations of classes that their Gram matrix proposes. None unless A confirms them."""
    matrix, scale = source.matrix, source.scale
    mix = null_rows(matrix, merging, scale)
    if not _confirmed(source, scaled := Product(mix, merging), vectors, noise):
        return None
    unscaled, lengths = _unscaled(merging, scale)
    merged = pieces.Pieces(np.arange(len(lengths))[None], mix[None], np.array([len(mix)]))
    rows = pieces.unscaled(merged, lengths, noise).rows[0]
    return matrix.group.from_first(SparseNullSpace.of(matrix.space, scale > 0, Product(rows, unscaled), scaled))
