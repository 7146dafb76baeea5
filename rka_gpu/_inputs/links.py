"""The sets of columns that chains of rows link: among any chosen columns, and between two factors."""

from __future__ import annotations

from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..backends import forest
from ..backends.base import Host
from .matrix import Matrix
from .pattern import entries_of

#: Of this many ranges of columns, the widest few are taken for factors.
_MOST_RANGES, _MOST_FACTORS = 256, 8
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


def factors(matrix: Matrix) -> list[range]:
    """Ranges of columns in which no two share a row, as the dummies of one factor do not.

    They are sought from the right, since a factor that lacks its first level may seem to go on into the next.
    """
    before = np.full(matrix.n, -1, np.int32)
    for indices, _, rows in entries_of(matrix):
        np.maximum.at(before, indices[1:], np.where(rows[1:] == rows[:-1], indices[:-1], -1).astype(np.int32))
    before = np.maximum.accumulate(np.max(matrix.group.share(before), axis=0))
    found: list[range] = []
    stop = matrix.n
    while stop and len(found) < _MOST_RANGES:
        found.append(range(min(int(before[stop - 1]) + 1, stop - 1), stop))
        stop = found[-1].start
    return [] if stop else [columns for columns in sorted(found, key=len)[::-1][:_MOST_FACTORS] if len(columns) > 1]


class Pair(NamedTuple):
    """Two factors, and for the columns of both in turn: the set, and whether it has a row in which they differ."""

    first: range
    second: range
    labels: Host
    unequal: Host


def pairs(matrix: Matrix, ranges: list[range]) -> list[Pair]:
    """Each two of those factors. A row links their columns if it has the same entry in both."""
    count, nodes, spans = len(ranges), 0, []
    places, offsets = np.full(matrix.n, count, np.uint8), np.zeros((count, count), np.int64)
    for (i, first), (j, second) in combinations(enumerate(ranges), 2):
        places[first.start : first.stop], places[second.start : second.stop] = i, j
        offsets[i, j], offsets[j, i] = nodes - first.start, nodes + len(first) - second.start
        spans.append((first, second, slice(nodes, nodes := nodes + len(first) + len(second))))
    grown = forest.Forest(places, offsets, np.arange(nodes), np.zeros(nodes, bool))
    for columns, values, rows in entries_of(matrix):
        columns, values = columns.astype(np.int64), values.astype(matrix.op.work)  # so that it is compiled once
        scratch = np.zeros(count + 1, np.int64), np.zeros(count + 1, values.dtype)
        matrix.space.compiled(forest.link)(columns, values, rows, grown, *scratch)
    roots, unequal = grown.parents, np.any(matrix.group.share(grown.unequal), axis=0)
    while ((above := roots.take(roots)) != roots).any():
        roots = above
    labels = _across_ranks(matrix, roots)
    return [Pair(first, second, labels[span] - labels[span].min(), unequal[span]) for first, second, span in spans]
