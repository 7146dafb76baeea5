"""The search for a block of columns that share no row, such as the dummies of the factor with the most levels."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..base import Host
from ..linalg import ratio
from .jit import U, kernel
from .storage import Csr

#: The rows that are looked at first, to spare a pass where there is no block.
_SAMPLED_ROWS = 2048
#: A block is worth a copy of A if it reaches this share of the rows. No group may exceed the second, to divide well.
_LEAST_COVERED, _LARGEST_GROUP = 0.5, 0.25
#: With this many groups it is worth the threads' waiting for a large one.
_MANY_GROUPS = 64
#: Columns that are not adjacent have to be this share of all. Every other point of a mesh would not pay.
_LEAST_SHARE = 0.55
#: The votes end once they leave no more than this share of the rows, or gain no more.
_FEW_ROWS = 0.02
_MOST_VOTES = 4


class Block(NamedTuple):
    columns: Host  # in ascending order
    counts: Host  # the entries of each


@kernel
def _widest_run(A: Csr, stride: int, beside: Any, counts: Any) -> tuple[int, int]:
    """The longest range of columns in which no two share one of the rows at that stride.

    `beside` is n numbers that start at n. `counts` starts at zero, and gets each column's entries.
    """
    for i in range(0, len(A.starts) - 1, stride):
        following = len(beside)
        for at in range(A.starts[i + 1] - 1, A.starts[i] - 1, -1):
            column = A.indices[U(at)]
            beside[U(column)], following = min(beside[U(column)], following), column
            counts[U(column)] += 1
    low, high, end = 0, 0, len(beside)
    for j in range(len(beside) - 1, -1, -1):
        end = min(end, beside[j])
        if end - j >= high - low:
            low, high = j, end
    return low, high


@kernel
def _vote(A: Csr, stride: int, claims: Any, shares: Any, wins: Any) -> float:
    """Each row is shared out among its columns as their claims say, and won by the first with the largest.

    `shares` and `wins` start at zero. Returns the sum of the winning claims.
    """
    won = 0.0
    for i in range(0, len(A.starts) - 1, stride):
        low, high = U(A.starts[i]), U(A.starts[i + 1])
        total, best, winner = 0.0, 0.0, U(0)
        for at in range(low, high):
            column = U(A.indices[at])
            total += claims[column]
            winner, best = column if claims[column] > best else winner, max(claims[column], best)
        if best > 0:
            wins[winner], won, each = wins[winner] + 1, won + best, 1 / total
            for at in range(low, high):
                shares[U(A.indices[at])] += each
    return won


def _rows(A: Csr, stride: int) -> int:
    return len(range(0, len(A.starts) - 1, stride))


def _worthy(columns: Host, counts: Host, rows: int) -> Block | None:
    inside = counts[columns]
    divides = len(inside) >= _MANY_GROUPS or inside.max(initial=0) <= _LARGEST_GROUP * rows
    worthy = len(inside) < len(counts) and inside.sum() >= _LEAST_COVERED * rows and divides
    return Block(columns, inside) if worthy else None


def _adjacent(A: Csr, n: int, stride: int) -> tuple[Block | None, Host]:
    """A block of adjacent columns, and the entries of all columns, as the rows at that stride show them."""
    counts = np.zeros(n, np.int64)
    return _worthy(np.arange(*_widest_run(A, stride, np.full(n, n), counts)), counts, _rows(A, stride)), counts


def _scattered(A: Csr, counts: Host, stride: int) -> tuple[Block | None, int]:
    """The columns that win all their rows, and the votes that it took.

    The claims follow the Richardson-Lucy iteration towards a sum of 1 in every row, which makes them even within a
    factor. They start at 1 / entries, so the factor with the most levels comes out on top. The first winning claims add
    up to the most columns that any block could have.
    """
    rows, used, covered = _rows(A, stride), np.count_nonzero(counts), 0
    claims = inverse = ratio(1.0, counts)
    for votes in range(1, _MOST_VOTES + 1):
        shares, wins = np.zeros(len(counts)), np.zeros(len(counts), np.int64)
        if _vote(A, stride, claims, shares, wins) < _LEAST_SHARE * used and votes == 1:
            return None, votes
        columns, claims = np.flatnonzero(wins == counts), claims * shares * inverse
        before, covered = covered, counts[columns].sum()
        if min(rows - covered, covered - before) <= _FEW_ROWS * rows:
            break
    most = len(counts) - len(columns) <= (1 - _LEAST_SHARE) * used
    return _worthy(columns, counts, rows) if most else None, votes


def find(A: Csr, n: int) -> tuple[Block | None, int]:
    """A block that is worth eliminating, and the reads of A's indices that it took."""
    block, counts = _adjacent(A, n, 1)
    block, votes = (block, 0) if block else _scattered(A, counts, 1)
    return block, 1 + votes


def likely_width(A: Csr, n: int) -> int:
    """That block's width as some rows show it, which is seldom less than the true one; or 0."""
    block, counts = _adjacent(A, n, stride := max(len(A.starts) // _SAMPLED_ROWS, 1))
    if block is None:
        if (closer := max(len(A.starts) // n, 1)) < stride:  # most columns have to be met
            stride, (_, counts) = closer, _adjacent(A, n, closer)
        block, _ = _scattered(A, counts, stride)
    return 0 if block is None else len(block.columns)
