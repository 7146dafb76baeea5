"""Union-find on the levels of each two factors, as plain loops that a back end with a compiler compiles."""

from __future__ import annotations

from typing import Any, NamedTuple


class Forest(NamedTuple):
    """In the pair of factors i and j, column c of i is the node offsets[i, j] + c."""

    factors: Any  # (n,): that of each column, or their number for none
    offsets: Any
    parents: Any  # a node's is no larger than it
    unequal: Any  # whether a node has a row in which the other factor has another entry, or none


def link(columns: Any, values: Any, rows: Any, forest: Forest, levels: Any, entries: Any) -> None:
    """Join the nodes that share a row and its entry. The last two are zeros, one more than there are factors."""
    factors, offsets, parents, unequal = forest
    for at in range(len(rows)):
        levels[factors[columns[at]]], entries[factors[columns[at]]] = columns[at], values[at]
        if at + 1 < len(rows) and rows[at + 1] == rows[at]:
            continue
        for i in range(len(offsets)):
            for j in range(i + 1, len(offsets)):
                left, right = offsets[i, j] + levels[i], offsets[j, i] + levels[j]
                if entries[i] != entries[j]:
                    if entries[i] != 0:
                        unequal[left] = True
                    if entries[j] != 0:
                        unequal[right] = True
                    continue
                while entries[i] != 0 and parents[left] != parents[right]:  # Rem's method, with splicing
                    if parents[left] < parents[right]:
                        left, right = right, left
                    above, parents[left] = parents[left], parents[right]
                    left = above
            entries[i] = 0
