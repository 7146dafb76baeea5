"""Primitives as matrix products on blocks of rows, for a back end whose array library has a good BLAS."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from .linalg import adjoint, power_of_two

Array = Any

#: Adding this to a number below 1 rounds it to 17 bits; 2¹⁷ complex products of such numbers fit in 53.
_ANCHOR = 1.5 * 2.0**35


def short_run(n: int) -> int:
    """The rows of n columns that one product sums. The products of fewer would be larger than the rows themselves."""
    return max(n, 128)


def adjoint_product(U: Array, V: Array, run: int) -> Array:
    """UᴴV in double precision, for (L, rows, ·) blocks. BLAS sums `run` rows at a time.

    The rounding error of a sum grows with its length, and a tall, narrow product would leave a GPU idle.
    """
    runs, wide = U.shape[1] // run, np.result_type(V.dtype, np.float64)
    whole = runs * run if runs > 1 else 0
    total = (adjoint(U[:, whole:]) @ V[:, whole:]).astype(wide, copy=False)
    if whole:
        left, right = (M[:, :whole].reshape(len(M), runs, run, -1) for M in (U, V))
        total += np.moveaxis(adjoint(left) @ right, 1, 3).copy(order="C").sum(axis=3, dtype=wide)
    return total


def compensated_sum(terms: Iterator[Array]) -> Array:
    """The sum of at least one array, with what each addition rounds away put back (Knuth's two-sum)."""
    total, carry = next(terms), None
    for term in terms:
        before, total = total, total + term
        added = total - before
        lost = (before - (total - added)) + (term - added)
        carry = lost if carry is None else carry + lost
    return total if carry is None else total + carry


def split(values: Array, unit: Array | float) -> tuple[Array, Array]:
    """Values below a power of two, as a part on a coarse grid and a small rest. Coarse products add up exactly."""
    anchor = _ANCHOR * unit * (1 + 1j if values.dtype.kind == "c" else 1)
    coarse = (values + anchor) - anchor
    return coarse, values - coarse


def precise_product(rows: Array, columns: Array) -> Array:
    """`Backend.precise_product`, by splitting both factors."""
    unit = power_of_two(abs(rows).max(axis=1, keepdims=True))
    (coarse, rest), columns = split(rows / unit, 1.0), columns * unit.swapaxes(1, 2)
    high, low = split(columns, power_of_two(abs(columns).max(axis=1, keepdims=True)))
    return coarse @ high + (coarse @ low + rest @ columns)
