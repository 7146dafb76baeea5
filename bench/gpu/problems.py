"""What the race solves. Each problem is a function that gives A and b on the host."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from .. import tables
from ..common import batch, planted, slopes, sparse_system, workers_and_firms

#: A function that returns A and b.
Problem = Callable[[], tuple[Any, Any]]

#: A made-up A takes at most this share of the card's memory, since the peers copy it several times.
_MEMORY_SHARE = 0.2
#: A rehearsal takes only these tables.
_REHEARSED = ("longley", "diabetes", "diamonds", "routes", "countries")
#: A rehearsal takes about this many rows of a table.
_REHEARSED_ROWS = 500


def _thinned(table: Problem) -> tuple[Any, Any]:
    """Return a table cut down for a rehearsal: evenly spaced rows or systems, or the first rows of a sparse one."""
    A, b = table()
    rows = slice(None, None, max(int(np.prod(A.shape[:-1])) // _REHEARSED_ROWS, 1))
    if not scipy.sparse.issparse(A):
        return A[rows].copy(order="K"), b[rows].copy()
    A = A[:_REHEARSED_ROWS]
    return A[:, np.unique(A.indices)], b[:_REHEARSED_ROWS]


def real(rehearsal: bool) -> dict[str, Problem]:
    """Return the real tables by name."""
    found = {table.__name__: table for table in (*tables.SHIPPED_TABLES, *tables.TABLES, *tables.SPARSE_TABLES)}
    return {name: partial(_thinned, found[name]) for name in _REHEARSED} if rehearsal else dict(found)


def made_up(memory: int, rehearsal: bool) -> tuple[dict[str, Problem], dict[str, Problem]]:
    """Return the problems for a card of `memory` bytes, by name: those that come first, and those for any time left."""

    def tall(m: int, n: int, condition: float = 100, noise: float = 0.1, **options: Any) -> Problem:
        if rehearsal:
            m, n = 600, min(n, 40)
        else:
            m = min(m, int(_MEMORY_SHARE * memory) // (8 * n))
        return partial(planted, m, n, condition, noise, **options)

    def many(systems: int, m: int, n: int, **options: Any) -> Problem:
        return partial(batch, 5 if rehearsal else systems, m, n, **options)

    first: dict[str, Problem] = {
        "tall": tall(1_000_000, 512),
        "tall, float32": tall(1_000_000, 512, 10, dtype=np.float32),
        "batch": many(100_000, 64, 8),
        "singular batch": many(100_000, 48, 6, singular=True),
        "64 right-hand sides": tall(500_000, 256, k=64),
        "narrow": tall(3_000_000, 16),
        "scattered": partial(sparse_system, *((300, 40, 4) if rehearsal else (2_000_000, 50_000, 10)), 0.1),
    }
    rest: dict[str, Problem] = {
        "tall, no noise": tall(1_000_000, 256, noise=0),
        "condition 1e7": tall(1_000_000, 256, 1e7),
        "wide": tall(100_000, 2000),
        "batch, float32": many(100_000, 64, 8, dtype=np.float32),
        "slopes on a grid": partial(slopes, 6 if rehearsal else 300),
        "workers and firms": partial(workers_and_firms, *((300, 20) if rehearsal else (4200, 150))),
        "very tall": tall(4_000_000, 512),
    }
    return first, rest
