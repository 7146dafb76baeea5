"""The connected components of A's columns, where two columns are linked if some row has an entry in both."""

from __future__ import annotations

import numpy as np

from ..backends.base import Host
from .matrix import Matrix
from .pattern import entries_of

#: A round of merging samples about this many links for each component. After it, most other links join nothing new.
_LINKS_PER_COMPONENT = 4


def _merge(labels: Host, left: Host, right: Host) -> Host:
    """Return the columns' component labels, numbered from zero, once each column left[i] is linked to right[i].

    In each round a component follows at most one of its links, so the graph that SciPy gets has one edge a node.
    """
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    count = int(labels.max()) + 1
    left, right = labels.take(left), labels.take(right)
    while (apart := left != right).any():
        if not apart.all():
            left, right = left.compress(apart), right.compress(apart)
        followed = np.arange(count, dtype=np.int32)  # where each component's edge leads: to itself, by default
        starts = np.arange(count + 1, dtype=np.int32)
        stride = max(len(left) // (_LINKS_PER_COMPONENT * count), 1)
        followed[left[::stride]] = right[::stride]
        count, merged = connected_components(csr_array((np.ones(count), followed, starts), (count, count)))
        labels = merged.take(labels)
        left, right = merged.take(right), merged.take(left)  # the next round follows links from their other ends
    return labels


def _merge_across_ranks(matrix: Matrix, labels: Host) -> Host:
    """Return the component labels for the rows of all ranks, from each rank's labels for its own rows."""
    if not matrix.group.distributed:
        return labels
    whole = np.arange(len(labels), dtype=np.int32)
    for theirs in matrix.group.share(labels):
        order = np.argsort(theirs)  # link each column to the next one that has the same label on that rank
        linked = theirs[order[1:]] == theirs[order[:-1]]
        whole = _merge(whole, order[1:][linked], order[:-1][linked])
    return whole


def components(matrix: Matrix, chosen: Host) -> Host:
    """Return a component label for each column. Only links between columns in the (n,) mask `chosen` count."""
    labels = np.arange(matrix.n, dtype=np.int32)
    for indices, _, rows in entries_of(matrix):
        kept = chosen.take(indices)
        rows, columns = rows[kept], indices[kept]
        linked = rows[1:] == rows[:-1]  # link each entry to the next one in its row
        labels = _merge(labels, columns[1:][linked], columns[:-1][linked])
    return _merge_across_ranks(matrix, labels)
