"""The caller's bounds on x, for B systems with n columns and k targets (right-hand sides) each."""

from __future__ import annotations

import reprlib
from typing import Any

import numpy as np

from ..backends.base import Host, on_gpu
from . import arrays
from .layout import Layout
from .matrix import Matrix


def _as_pair(bounds: Any) -> tuple[Any, Any]:
    """Return (lower, upper) from a pair, or from SciPy's `Bounds`."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # `Bounds` holds a scalar as an array of one
        bounds = [np.ravel(side)[0] if np.size(side) == 1 else side for side in (bounds.lb, bounds.ub)]
    try:
        lower, upper = bounds
    except (TypeError, ValueError):
        raise TypeError(f"bounds must be a pair (lower, upper), not {reprlib.repr(bounds)}") from None
    return lower, upper


def _read_side(side: Any, absent: float) -> Host:
    """Return the lower or the upper bounds as a real array. None, as the side or as an entry, becomes `absent`."""
    if side is None or isinstance(side, float) or (type(side) is int and side.bit_length() < 64):
        return np.array(absent if side is None else float(side))
    values = arrays.to_host(arrays.adopt("bounds", side))
    if values.dtype.kind == "f":
        is_nan = np.isnan(values)  # `adopt` turns None into NaN, but a NaN of the caller's has to stay an error
        if is_nan.any() and not on_gpu(side):
            was_none = np.equal(np.asarray(side, object), np.array(None))
            values = np.where(is_nan & was_none, absent, values)
    arrays.require_real("bounds", values)
    return values


def read(matrix: Matrix, layout: Layout, bounds: Any) -> Host | None:
    """Return the lower and the upper bounds as one array that broadcasts to (2, B, n, k), or None if none are given."""
    limits = None
    if bounds is not None:
        if layout.dtype.kind == "c":
            raise TypeError("the bounds of rka need a real system; solve takes a complex one, and makes x real")
        lower, upper = _as_pair(bounds)
        for side in (lower, upper):
            if not isinstance(side, float | int | None):
                matrix.labels.compare_columns("bounds", side)
        sides = _read_side(lower, -np.inf), _read_side(upper, np.inf)
        folded = (layout.like_x("bounds", side) if side.ndim else side.reshape(1, 1, 1) for side in sides)
        limits = np.array(np.broadcast_arrays(*folded), float)
        _require_ordered(*limits)
    matrix.group.require_same(bounds=limits)
    return limits


def _require_ordered(lower: Host, upper: Host) -> None:
    """Raise ValueError, naming the first such place, if no finite number lies within some pair of bounds."""
    valid = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
    if not valid.all():
        system, column, target = np.argwhere(~valid)[0]
        place = f"column {column} of A"
        place += f", target {target}," if valid.shape[2] > 1 else ""
        place += f" in system {system}" if len(valid) > 1 else ""
        raise ValueError(
            "bounds must have lower ≤ upper with a finite number between them, and no NaN; for "
            f"{place} they are {lower[~valid][0]} and {upper[~valid][0]}"
        )


def for_run(limits: Host, shape: tuple[int, int, int], compact: bool = False) -> Host:
    """Return the result of `read` as (2, B, k, n), for an x whose `shape` is (B, k, n).

    If `compact`, the last axis keeps a length of 1 where one bound was given for all columns.
    """
    width = limits.shape[2] if compact else shape[2]
    return np.ascontiguousarray(np.broadcast_to(limits.swapaxes(2, 3), (2, *shape[:2], width)))


def inside(limits: Host, dtype: np.dtype) -> Host:
    """Return the bounds rounded inwards to numbers of `dtype`, in float64.

    Where no such number lies between a pair of bounds, both become the one nearest to the lower bound.
    """
    nearest = limits.astype(dtype)
    lower = np.where(nearest[0] < limits[0], np.nextafter(nearest[0], np.inf), nearest[0])
    upper = np.where(nearest[1] > limits[1], np.nextafter(nearest[1], -np.inf), nearest[1])
    return np.where(lower <= upper, np.stack([lower, upper]), nearest[0]).astype(np.float64)
