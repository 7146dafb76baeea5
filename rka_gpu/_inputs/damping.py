"""The caller's `damp`: a number, or an array with a penalty for each column or each target."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..backends.base import SAFE, Host
from . import arrays, checks


def read(damp: Any) -> Any:
    """A float, or a float64 array on the host that the caller cannot change."""
    if not arrays.shape_of(damp):
        return checks.number("damp", damp, zero=True)
    values = arrays.to_host(arrays.adopt("damp", damp))
    arrays.require_real("damp", values)
    if values.dtype.kind == "b":
        raise TypeError("damp must hold real numbers, not bool")
    arrays.require_not_negative("damp", values := values.astype(float))
    if ((values > SAFE**2) | ((values > 0) & (values < SAFE**-2))).any():  # their squares become weights
        raise ValueError("damp as an array must have entries of zero, or from 1e-120 to 1e120; rescale A")
    return values


def spread(damp: Any, lead: tuple[int, ...], n: int, columns: tuple[int, ...]) -> Host:
    """An array as a view of x's shape. n numbers are for the columns of A, also if there are n targets."""
    values, x_shape = read(damp), (*lead, n, *columns)
    try:
        return np.broadcast_to(values[:, None] if values.shape == (n,) and columns else values, x_shape)
    except ValueError:
        raise ValueError(
            f"damp must be a number, {n} numbers, or broadcast to x's shape {x_shape}, not have shape {values.shape}"
        ) from None
