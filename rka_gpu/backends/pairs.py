"""The hash table in which a kernel sums a sparse Gram matrix: a slot for each pair of columns that meet in a row.

A slot is three numbers: the key i n + j + 1 of columns i ≤ j, or 0 if it is free; the sum; and its rounding error.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .linalg import Host

#: The most columns for which every key is exact in a double.
MOST_COLUMNS = 1 << 26
#: A kernel gives up when a pair finds no place in this many slots, which happens once about two thirds are taken.
TRIES = 32
#: A table that proves too small is tried again at this many times the size.
_GROWTH = 4


def hermitian(n: int, slots: Host) -> Any:
    """Return the n × n Hermitian CSR matrix that the (count, 3) used slots of one or several tables add up to."""
    from scipy.sparse import csr_array

    i, j = (part.astype(np.int32) for part in np.divmod(slots[:, 0].real.astype(np.int64) - 1, n))
    values = slots[:, 1] + slots[:, 2]
    above = i < j
    places = np.concatenate([i, j[above]]), np.concatenate([j, i[above]])
    return csr_array((np.concatenate([values, values[above].conj()]), places), shape=(n, n))


def added(parts: Iterator[Any], most: float) -> Any:
    """Return the sum of sparse matrices, or None if one of them is None or the sum has over `most` entries."""
    total = None
    for part in parts:
        total = part if total is None or part is None else total + part
        if total is None or total.nnz > most:
            return None
    return total


def summed(n: int, m: int, entries: int, most: float, fill: Callable[[int], Host | None]) -> Any:
    """Return the Gram matrix of an m × n matrix, trying ever larger tables; or None beyond about `most` entries.

    The matrix stores `entries` entries. `fill(capacity)` runs the kernel on a table of that many slots, and gives the
    used ones, or None if the table was too small.
    """
    # Guess the slots that will be used: the fewer of all pairs, and of those that a mesh with such rows would have.
    length = entries / m  # of a row, on average
    if_all_distinct = m * length * (length - 1) / 2 + n
    if_a_mesh = n * min(4 * length, n / 2)
    guess = min(if_all_distinct, if_a_mesh, most / 2)
    capacity = 1 << int(max(1.5 * guess, 2 * n)).bit_length()  # a power of two; a third of the slots must stay free
    while (slots := fill(capacity)) is None:
        if capacity >= most or capacity > 4 * n * n:  # the latter is far more than all pairs need
            return None
        capacity *= _GROWTH
    return hermitian(n, slots)
