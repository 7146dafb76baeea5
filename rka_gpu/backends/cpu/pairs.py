"""The CPU kernel for a sparse Gram matrix. `backends.pairs` describes its table."""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import cholesky
from ..pairs import TRIES
from .jit import U, helper, inlined, kernel, next_ticket, share
from .project import two_sum

_GOLDEN = 0x9E3779B97F4A7C15

count_fill = kernel(cholesky.count_fill)


@inlined
def _add(table: Any, n: int, i: int, j: int, spread: int, term: Any) -> bool:
    """The first slot to try lies near those of nearby pairs, so that a banded matrix stays in cache."""
    key, mask = i * n + j + 1, U(len(table) - 1)
    mixed = U(key) * U(_GOLDEN)
    mixed = (mixed ^ (mixed >> U(32))) * U(_GOLDEN)
    at = U((i + j) * spread) + (mixed >> U(54))
    for _ in range(TRIES):
        slot = table[at & mask]
        if slot[0].real == key or slot[0].real == 0:
            slot[1], lost = two_sum(slot[1], term)
            slot[0], slot[2] = key, slot[2] + lost
            return True
        at += (mixed >> U(24)) | U(1)
    return False


@helper
def _add_rows(A: Any, low: int, high: int, weights: Any, scale: Any, table: Any) -> bool:
    values, indices, starts = A
    n, spread = len(scale), len(table) // (2 * len(scale))
    for row in range(low, high):
        root, end = np.sqrt(weights[row]) if len(weights) else 1.0, U(starts[row + 1])
        for left in range(U(starts[row]), end):
            i = np.int64(indices[left])
            factor = (values[left] * root * scale[U(i)]).conjugate()
            for right in range(left, end):
                j = np.int64(indices[right])
                if not _add(table, n, i, j, spread, factor * (values[right] * root * scale[U(j)])):
                    return False
    return True


@kernel
def pairs(
    worker: int, counters: Any, A: Any, start: int, stop: int, weights: Any, scale: Any, tables: Any, full: Any
) -> None:
    """Add rows to `tables` (parts, capacity, 3). A ticket is one part, and sets its entry of `full` if it gives up."""
    ticket = -1
    while True:
        ticket = next_ticket(counters, ticket, len(tables))
        if ticket >= len(tables):
            return
        low, high = share(stop - start, ticket, len(tables))
        full[ticket] = not _add_rows(A, start + low, start + high, weights, scale, tables[ticket])
