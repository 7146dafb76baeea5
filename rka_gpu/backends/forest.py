"""Union-find with gains on the levels of each two factors, as plain loops that a back end with a compiler compiles.

It solves u z[left] + v z[right] = 0 for all rows at once, where u and v are a row's entries in the two factors.
"""

from __future__ import annotations

from typing import Any, NamedTuple

#: The two terms of a row cancel if no more than this share is left. Each link on a path adds a rounding error.
CANCELLED = 2.0**-44


class Forest(NamedTuple):
    """In the pair of factors i and j, column c of i is the node offsets[i, j] + c."""

    factors: Any  # (n,): that of each column, or their number for none
    offsets: Any
    parents: Any  # a node's is no larger than it
    gains: Any  # z[node] = gains[node] z[parents[node]]
    forced: Any  # whether some row forces z[node] to zero, and with it the whole tree


def link(columns: Any, values: Any, rows: Any, forest: Forest, levels: Any, entries: Any) -> None:
    """Join the nodes that share a row. The last two are zeros, one more than there are factors."""
    factors, offsets, parents, gains, forced = forest
    for at in range(len(rows)):
        levels[factors[columns[at]]], entries[factors[columns[at]]] = columns[at], values[at]
        if at + 1 < len(rows) and rows[at + 1] == rows[at]:
            continue
        for i in range(len(offsets)):
            for j in range(i + 1, len(offsets)):
                left, right, u, v = offsets[i, j] + levels[i], offsets[j, i] + levels[j], entries[i], entries[j]
                if u == 0 or v == 0:
                    if u != v:
                        forced[left if v == 0 else right] = True
                    continue
                while parents[left] != parents[right]:  # Rem's method, with splicing
                    if parents[left] < parents[right]:
                        left, right, u, v = right, left, v, u
                    above, gain = parents[left], gains[left]
                    parents[left], gains[left] = parents[right], -v * gains[right] / u
                    left, u = above, u * gain
                if not abs(u * gains[left] + v * gains[right]) < CANCELLED * abs(u * gains[left]):
                    forced[left] = True
            entries[i] = 0
