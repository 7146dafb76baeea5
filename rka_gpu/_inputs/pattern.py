"""The sparsity pattern of A: a summary for the planner, and the entries themselves, read in blocks on the host."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..backends.base import Host, spans
from .matrix import Matrix

#: A block of rows has about this many entries, which bounds the temporary arrays.
_BLOCK_ENTRIES = 1 << 21


class Profile(NamedTuple):
    """What the cost of forming and factoring the Gram matrix AᴴA depends on."""

    pairs: float  # the products of two entries of a row that are summed into the Gram matrix's upper half
    reach: int  # about the longest distance between two columns of a row


def profile(matrix: Matrix) -> Profile:
    """Return the profile of all ranks' rows. A row with c entries has (c² + c) / 2 pairs."""
    squared_lengths, reaches = zip(*matrix.group.share(matrix.extent()[0].tolist()), strict=True)
    return Profile(pairs=(sum(squared_lengths) + matrix.entries) / 2, reach=int(max(reaches)))


def _row_blocks(matrix: Matrix) -> Iterator[tuple[slice, slice, Host]]:
    """Yield blocks of this rank's CSR rows as (span of rows, span of their entries, row starts within that span)."""
    op = matrix.op
    for span in spans(op.m, _BLOCK_ENTRIES * op.m // max(op.entries, op.m, 1)):
        starts = matrix.backend.get(op.A.indptr[span.start : span.stop + 1])
        yield span, slice(int(starts[0]), int(starts[-1])), starts - starts[0]


def entries_of(matrix: Matrix) -> Iterator[tuple[Host, Host, Host]]:
    """Yield (columns, values, rows) of the entries that this MPI rank holds, a block of rows at a time.

    Each block numbers its rows from 0. Stored zeros are left out, and so are the entries of rows with no weight. An A
    that is dense, or is not stored, is represented by one full row, with the made-up values 1, 2, …, n.
    """
    op, get = matrix.op, matrix.backend.get
    if not (op.sparse and op.stored):
        columns = np.arange(op.n if op.m else 0)
        yield columns, columns + 1.0, 0 * columns
        return
    for span, entries, starts in _row_blocks(matrix):
        indices, values = get(op.A.indices[entries]), get(op.A.data[entries])
        rows = np.arange(len(starts) - 1, dtype=np.int32).repeat(np.diff(starts))
        present = values != 0
        if matrix.weights is not None:
            present &= get(matrix.weights[0, span] > 0).take(rows)
        yield (indices, values, rows) if present.all() else (indices[present], values[present], rows[present])


def column_counts(matrix: Matrix) -> Host:
    """Return how many of the entries of `entries_of` each column has, over all ranks."""
    counts = sum(np.bincount(indices, minlength=matrix.n) for indices, _, _ in entries_of(matrix))
    return matrix.group.sum(np.asarray(counts, float), once=True)[0]
