"""Where a sparse matrix has its entries: how long its rows are, and its entries on the host."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..backends.base import Host, spans
from .matrix import Matrix

#: The entries that are looked at at once.
_ENTRIES = 1 << 21
#: The last bits of a double, in which rows that are alike may differ.
_UNTOLD_BITS = 20


class Profile(NamedTuple):
    pairs: float  # the products in the upper half of the Gram matrix
    reach: int  # about the longest distance between two columns of a row


def profile(matrix: Matrix) -> Profile:
    shards = matrix.group.share(matrix.extent()[0].tolist())
    return Profile((sum(shard[0] for shard in shards) + matrix.entries) / 2, int(max(shard[1] for shard in shards)))


def _runs(matrix: Matrix) -> Iterator[tuple[slice, slice, Host]]:
    """Some of this rank's sparse rows at a time: which they are, where their entries lie, and where each starts."""
    op = matrix.op
    for span in spans(op.m, _ENTRIES * op.m // max(op.entries, op.m, 1)):
        starts = matrix.backend.get(op.A.indptr[span.start : span.stop + 1])
        yield span, slice(int(starts[0]), int(starts[-1])), starts - starts[0]


def entries_of(matrix: Matrix) -> Iterator[tuple[Host, Host, Host]]:
    """The columns, values and rows of this rank's entries, some rows at a time, each time counted from zero.

    Stored zeros are left out, and so are the entries of rows with no weight. One full row stands for a dense A.
    """
    op, get = matrix.op, matrix.backend.get
    if not op.sparse:
        yield (columns := np.arange(op.n * bool(op.m))), columns + 1.0, 0 * columns
        return
    for span, entries, starts in _runs(matrix):
        indices, values = get(op.A.indices[entries]), get(op.A.data[entries])
        rows, present = np.arange(len(starts) - 1, dtype=np.int32).repeat(np.diff(starts)), values != 0
        if matrix.weights is not None:
            present &= get(matrix.weights[0, span] > 0).take(rows)
        yield (indices, values, rows) if present.all() else (indices[present], values[present], rows[present])


def _pooled(rows: Any, marks: Host, weights: Host) -> Any:
    """One row for all that have about the same mark: their weighted mean, times the root of their weight."""
    keys = np.ascontiguousarray(marks.real).view(np.int64) >> _UNTOLD_BITS
    order = np.argsort(keys)
    starts = np.flatnonzero(np.concatenate([[True], np.diff(keys[order]) != 0, [True]]))
    shares = weights[order].astype(np.longdouble)
    pooled = type(rows)((shares, order.astype(rows.indices.dtype), starts), (len(starts) - 1, len(order))) @ rows
    pooled.data /= np.sqrt(np.add.reduceat(shares, starts[:-1])).repeat(np.diff(pooled.indptr))
    return pooled


def merged_gram(matrix: Matrix, merging: Any) -> Host:
    """The dense Gram matrix of a sparse, weighted A times a sparse matrix. Its sums are long, and so extended.

    Most rows of that product are alike, as their products with a random vector show. Should two that differ be pooled
    by chance, the result may be singular where it should not be.
    """
    from scipy.sparse import csr_array

    op, get, width = matrix.op, matrix.backend.get, merging.shape[1]
    total, vector = np.zeros((width, width), op.work), merging @ np.random.default_rng(0).uniform(1, 2, width)
    matrix.passes += 1
    for span, entries, starts in _runs(matrix):
        rows = csr_array((get(op.A.data[entries]), get(op.A.indices[entries]), starts), (len(starts) - 1, op.n))
        weights = np.ones(len(starts) - 1) if matrix.weights is None else get(matrix.weights[0, span])
        rows = _pooled(rows, rows @ vector, weights) @ merging
        total += (rows.T.conj(copy=False).tocsr() @ rows).toarray()
    return matrix.group.sum(total, once=True)[0]


def column_counts(matrix: Matrix) -> Host:
    counts = sum(np.bincount(indices, minlength=matrix.n) for indices, _, _ in entries_of(matrix))
    return matrix.group.sum(np.asarray(counts, float), once=True)[0]
