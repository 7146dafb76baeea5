"""Where a sparse matrix has its entries: how long its rows are, and its entries on the host."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..backends.base import Host, spans
from .matrix import Matrix

#: The entries that are looked at at once.
_ENTRIES = 1 << 21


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

    Stored zeros are left out, and so are the entries of rows with no weight. One full row stands for any other A.
    """
    op, get = matrix.op, matrix.backend.get
    if not (op.sparse and op.stored):
        yield (columns := np.arange(op.n * bool(op.m))), columns + 1.0, 0 * columns
        return
    for span, entries, starts in _runs(matrix):
        indices, values = get(op.A.indices[entries]), get(op.A.data[entries])
        rows, present = np.arange(len(starts) - 1, dtype=np.int32).repeat(np.diff(starts)), values != 0
        if matrix.weights is not None:
            present &= get(matrix.weights[0, span] > 0).take(rows)
        yield (indices, values, rows) if present.all() else (indices[present], values[present], rows[present])


def column_counts(matrix: Matrix) -> Host:
    counts = sum(np.bincount(indices, minlength=matrix.n) for indices, _, _ in entries_of(matrix))
    return matrix.group.sum(np.asarray(counts, float), once=True)[0]
