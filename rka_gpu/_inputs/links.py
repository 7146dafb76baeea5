"""The sets of columns that chains of rows link."""

from __future__ import annotations

import numpy as np

from ..backends.base import Host
from .matrix import Matrix
from .pattern import entries_of

#: Where there are more links than this many for each set, so few are followed first. Most others then join nothing.
_LINKS_A_SET = 4


def _joined(labels: Host, left: Host, right: Host) -> Host:
    """Labels from zero on, once those pairs are linked as well. In each round a set follows one of its links."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    count, left, right = int(labels.max()) + 1, labels.take(left), labels.take(right)
    while (apart := left != right).any():
        if not apart.all():
            left, right = left.compress(apart), right.compress(apart)
        followed, starts = np.arange(count, dtype=np.int32), np.arange(count + 1, dtype=np.int32)
        stride = max(len(left) // (_LINKS_A_SET * count), 1)
        followed[left[::stride]] = right[::stride]
        count, merged = connected_components(csr_array((np.ones(count), followed, starts), (count, count)))
        labels, left, right = merged.take(labels), merged.take(right), merged.take(left)
    return labels


def _across_ranks(matrix: Matrix, labels: Host) -> Host:
    if not matrix.group.distributed:
        return labels
    whole = np.arange(len(labels), dtype=np.int32)
    for theirs in matrix.group.share(labels):
        order = np.argsort(theirs)
        linked = theirs[order[1:]] == theirs[order[:-1]]
        whole = _joined(whole, order[1:][linked], order[:-1][linked])
    return whole


def components(matrix: Matrix, chosen: Host) -> Host:
    """A label for each column. Two chosen ones share it if a chain of rows links them through chosen columns."""
    labels = np.arange(matrix.n, dtype=np.int32)
    for indices, _, rows in entries_of(matrix):
        kept = chosen.take(indices)
        rows, columns = rows[kept], indices[kept]
        linked = rows[1:] == rows[:-1]
        labels = _joined(labels, columns[1:][linked], columns[:-1][linked])
    return _across_ranks(matrix, labels)
