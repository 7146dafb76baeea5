"""The factors among the columns of a sparse matrix, and the combinations of each two that cancel in every row."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from ..backends import forest
from ..backends.base import Host
from .matrix import Matrix
from .pattern import entries_of

#: Of this many ranges of columns, the widest few are taken for factors.
_MOST_RANGES, _MOST_FACTORS = 256, 8
#: The coefficients of a set may be this many times its first one, or this many times smaller.
_WIDEST = 1e50


def ranges(matrix: Matrix) -> list[range]:
    """Those in which no two columns share a row, as the dummies of one factor do not.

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


class Sets(NamedTuple):
    """For each node: the first of those that rows link it to, its coefficient if that one's is 1, and whether a row
    keeps the set's columns from cancelling.
    """

    roots: Host
    coefficients: Host
    forced: Host


def _sets(matrix: Matrix, factors: Host, offsets: Host, nodes: int, runs: Iterable[tuple[Host, Host, Host]]) -> Sets:
    """See `Forest` and `entries_of`."""
    roots, gains, forced = np.arange(nodes), np.ones(nodes, matrix.op.work), np.zeros(nodes, bool)
    grown = forest.Forest(factors, offsets, roots, gains, forced)
    scratch = np.zeros(len(offsets) + 1, np.int64), np.zeros(len(offsets) + 1, gains.dtype)
    for columns, values, rows in runs:  # in one form, so that it is compiled once
        columns, values = np.require(columns, np.int64, ["A", "W"]), np.require(values, gains.dtype, ["A", "W"])
        matrix.space.compiled(forest.link)(columns, values, rows, grown, *scratch)
    while ((above := roots.take(roots)) != roots).any():
        roots, gains = above, gains * gains.take(roots)
    return Sets(roots, gains, forced)


def _across_ranks(matrix: Matrix, own: Sets) -> Sets:
    """Each rank's link from a node to its root is read as a row, between two copies of the nodes."""
    if not matrix.group.distributed:
        return own
    nodes, shared = np.arange(count := len(own.roots), dtype=np.int32), matrix.group.share(own)
    runs = (
        (np.c_[nodes, count + roots].ravel(), np.c_[-np.ones(count), coefficients].ravel(), nodes.repeat(2))
        for roots, coefficients, _ in shared
    )
    whole = _sets(matrix, np.arange(2, dtype=np.uint8).repeat(count), np.array([[0, 0], [-count, 0]]), count, runs)
    return whole._replace(forced=whole.forced | np.any([each.forced for each in shared], axis=0))


def cancelling(matrix: Matrix, factors: list[range]) -> Any:
    """Real combinations of columns, as the rows of a CSR array.

    There is one for each set of columns of two factors that rows link to no others, if they depend on each other.
    """
    from scipy.sparse import csr_array

    count, nodes, columns = len(factors), 0, []
    places, offsets = np.full(matrix.n, count, np.uint8), np.zeros((count, count), np.int64)
    for (i, first), (j, second) in combinations(enumerate(factors), 2):
        places[first.start : first.stop], places[second.start : second.stop] = i, j
        offsets[i, j], offsets[j, i] = nodes - first.start, nodes + len(first) - second.start
        columns += [np.arange(first.start, first.stop), np.arange(second.start, second.stop)]
        nodes += len(first) + len(second)
    roots, values, forced = _across_ranks(matrix, _sets(matrix, places, offsets, nodes, entries_of(matrix)))
    usable = (abs(values) < _WIDEST) & (abs(values.real) > 1 / _WIDEST + abs(values.imag) / forest.CANCELLED)
    null = np.bincount(roots) > 1
    null[roots[forced | ~usable]] = False
    members = np.flatnonzero(null[roots])
    where = (np.cumsum(null) - 1)[roots[members]], np.concatenate(columns)[members]
    return csr_array((values.real[members], where), (np.count_nonzero(null), matrix.n))
