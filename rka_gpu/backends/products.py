"""Matrix products and sums whose rounding errors stay small, for a back end whose array library has a good BLAS."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .linalg import Array, adjoint, power_of_two

#: Adding this to a number below 1 rounds it to 17 bits; 2¹⁷ complex products of such numbers fit in 53.
_ANCHOR = 1.5 * 2.0**35


def short_run(n: int) -> int:
    """Return how many rows of n columns one product should sum: at least n, lest the n × n result outweigh them."""
    return max(n, 128)


def adjoint_product(U: Array, V: Array, run: int) -> Array:
    """Return UᴴV in double precision, for (L, rows, ·) blocks. BLAS sums `run` rows at a time.

    The rounding error of a sum grows with its length, and one tall, narrow product would leave a GPU idle.
    """
    wide = np.result_type(V.dtype, np.float64)
    runs = U.shape[1] // run
    whole = runs * run if runs > 1 else 0  # the rows in whole runs
    total = (adjoint(U[:, whole:]) @ V[:, whole:]).astype(wide, copy=False)
    if whole:
        left, right = (M[:, :whole].reshape(len(M), runs, run, -1) for M in (U, V))
        # The runs go on the last axis, because only there does NumPy sum pairwise.
        total += np.moveaxis(adjoint(left) @ right, 1, 3).copy(order="C").sum(axis=3, dtype=wide)
    return total


def compensated_sum(terms: Iterator[Array]) -> Array:
    """Return the sum of at least one array, with what each addition rounds away put back (Knuth's two-sum)."""
    total, carry = next(terms), None
    for term in terms:
        before, total = total, total + term
        added = total - before
        lost = (before - (total - added)) + (term - added)
        carry = lost if carry is None else carry + lost
    return total if carry is None else total + carry


def split(values: Array, unit: Array | float) -> tuple[Array, Array]:
    """Split values below `unit`, a power of two, into their leading 17 bits and a small rest.

    Up to 2¹⁷ products of leading parts with the same units add up exactly.
    """
    anchor = _ANCHOR * unit * (1 + 1j if values.dtype.kind == "c" else 1)
    coarse = (values + anchor) - anchor
    return coarse, values - coarse


def precise_product(rows: Array, columns: Array) -> Array:
    """Return rows @ columns with 17 extra bits, by splitting both so that the leading product is exact."""
    # Each column of `rows` is scaled to below 1, and the matching row of `columns` takes up its scale.
    unit = power_of_two(abs(rows).max(axis=1, keepdims=True))
    coarse, rest = split(rows / unit, 1.0)
    columns = columns * unit.swapaxes(1, 2)
    high, low = split(columns, power_of_two(abs(columns).max(axis=1, keepdims=True)))
    return coarse @ high + (coarse @ low + rest @ columns)
