"""The caller's `damp`: a number, or an array with a penalty for each column or each target (right-hand side).

There are B systems, each with n columns and k targets.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..backends.base import SAFE, Host
from . import arrays, checks
from .layout import Layout


def read(damp: Any) -> Any:
    """Check `damp`, and return it as a float, or as a float64 copy on the host."""
    if not arrays.shape_of(damp):
        return checks.number("damp", damp, zero=True)
    values = arrays.to_host(arrays.adopt("damp", damp))
    arrays.require_real("damp", values)
    if values.dtype.kind == "b":
        raise TypeError("damp must hold real numbers, not bool")
    values = values.astype(float)
    arrays.require_not_negative("damp", values)
    too_large = values > SAFE**2
    too_small = (values > 0) & (values < SAFE**-2)
    if (too_large | too_small).any():  # within these limits, the squares and ratios of the entries stay in range
        raise ValueError("damp as an array must have entries of zero, or from 1e-120 to 1e120; rescale A")
    return values


def aligned(shape: tuple[int, ...], lead: tuple[int, ...], n: int, columns: tuple[int, ...]) -> tuple[int, ...]:
    """Return the shape in which a `damp` array broadcasts to x's, (*lead, n, *columns). Raise ValueError if none does.

    `lead` are the dimensions of a batch, and `columns` is (k,), or () if b is a vector. A vector of n numbers is always
    for the columns of A, even if there are also n targets.
    """
    own = (n, 1) if shape == (n,) and columns else shape
    x_shape = (*lead, n, *columns)
    if not arrays.broadcasts_to(own, x_shape):
        raise ValueError(
            f"damp must be a number, {n} numbers, or broadcast to x's shape {x_shape}, not have shape {shape}"
        )
    return own


def folded(damp: float | Host, layout: Layout) -> Host:
    """Return the result of `read` as (B, n, k), with a length of 1 for each axis along which it is constant."""
    if isinstance(damp, float):
        return np.full((1, 1, 1), damp)
    values = layout.folded(damp.reshape(aligned(damp.shape, layout.lead, layout.n, layout.columns)))
    for axis in range(values.ndim if values.size else 0):
        first = values.take([0], axis)
        values = first if (values == first).all() else values
    return values
