"""The caller's `damp`: a number, or an array with a penalty for each column or each target."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..backends.base import SAFE, Host
from . import arrays, checks
from .layout import Layout


def read(damp: Any) -> Any:
    """A float, or a float64 array on the host that the caller cannot change."""
    if not arrays.shape_of(damp):
        return checks.number("damp", damp, zero=True)
    values = arrays.to_host(arrays.adopt("damp", damp))
    arrays.require_real("damp", values)
    if values.dtype.kind == "b":
        raise TypeError("damp must hold real numbers, not bool")
    arrays.require_not_negative("damp", values := values.astype(float))
    if ((values > SAFE**2) | ((values > 0) & (values < SAFE**-2))).any():  # their squares and ratios stay in range
        raise ValueError("damp as an array must have entries of zero, or from 1e-120 to 1e120; rescale A")
    return values


def aligned(shape: tuple[int, ...], lead: tuple[int, ...], n: int, columns: tuple[int, ...]) -> tuple[int, ...]:
    """The shape in which an array broadcasts to x's. n numbers are for the columns of A, also with n targets."""
    own, x_shape = (n, 1) if shape == (n,) and columns else shape, (*lead, n, *columns)
    if not arrays.broadcasts_to(own, x_shape):
        raise ValueError(
            f"damp must be a number, {n} numbers, or broadcast to x's shape {x_shape}, not have shape {shape}"
        )
    return own


def folded(damp: float | Host, layout: Layout) -> Host:
    """What `read` gave, as (B, n, k). Each axis along which the values are all the same has a length of 1."""
    if isinstance(damp, float):
        return np.full((1, 1, 1), damp)
    values = layout.folded(damp.reshape(aligned(damp.shape, layout.lead, layout.n, layout.columns)))
    for axis in range(values.ndim if values.size else 0):
        first = values.take([0], axis)
        values = first if (values == first).all() else values
    return values
