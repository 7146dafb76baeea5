"""The caller's bounds on x."""

from __future__ import annotations

import reprlib
from typing import Any

import numpy as np

from ..backends.base import Host, on_gpu
from . import arrays
from .problem import Problem


def _given(bounds: Any) -> tuple[Any, Any]:
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # SciPy's Bounds, which holds a scalar as an array of one
        bounds = [np.ravel(side)[0] if np.size(side) == 1 else side for side in (bounds.lb, bounds.ub)]
    try:
        lower, upper = bounds
    except (TypeError, ValueError):
        raise TypeError(f"bounds must be a pair (lower, upper), not {reprlib.repr(bounds)}") from None
    return lower, upper


def _side(side: Any, absent: float) -> Host:
    """None, for the whole side or for an entry, is no bound."""
    if side is None or isinstance(side, float) or (type(side) is int and side.bit_length() < 64):
        return np.array(absent if side is None else float(side))
    values = arrays.to_host(arrays.adopt("bounds", side))
    if values.dtype.kind == "f" and (unset := np.isnan(values)).any() and not on_gpu(side):
        values = np.where(unset & np.equal(np.asarray(side, object), np.array(None)), absent, values)
    arrays.require_real("bounds", values)
    return values


def pair(bounds: Any) -> tuple[Host, Host]:
    lower, upper = _given(bounds)
    return _side(lower, -np.inf), _side(upper, np.inf)


def require_ordered(limits: Host) -> None:
    """For a (2, B, k, n) array."""
    lower, upper = limits
    if not (valid := (lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all():
        raise ValueError(
            "bounds must have lower ≤ upper with a finite number between them, and no NaN; for column "
            f"{np.nonzero(~valid)[2][0]} of A they are {lower[~valid][0]} and {upper[~valid][0]}"
        )


def read(problem: Problem, bounds: Any, compact: bool = False) -> Host | None:
    """As a (2, B, k, n) array in the caller's units, or None. If they are two numbers, a `compact` one has n = 1."""
    limits = None
    if bounds is not None:
        if problem.dtype.kind == "c":
            raise TypeError("bounds need a real system, and this one is complex")
        for side in (bounds := _given(bounds)):
            if not isinstance(side, float | int | None):
                problem.matrix.labels.compare_columns("bounds", side)
        lower, upper = (problem.pack("bounds", side) if side.ndim else side for side in pair(bounds))
        numbers = not (lower.ndim or upper.ndim)
        limits = np.empty((2, *problem.shape[:2], 1 if compact and numbers else problem.shape[2]))
        limits[0], limits[1] = lower, upper
        require_ordered(limits[:, :1, :1, :1] if numbers else limits)
    problem.matrix.group.require_same(bounds=limits)
    return limits


def inside(limits: Host, dtype: np.dtype) -> Host:
    """The largest box within them whose corners that dtype holds; the nearest number where there is none."""
    nearest = limits.astype(dtype)
    lower = np.where(nearest[0] < limits[0], np.nextafter(nearest[0], np.inf), nearest[0])
    upper = np.where(nearest[1] > limits[1], np.nextafter(nearest[1], -np.inf), nearest[1])
    return np.where(lower <= upper, np.stack([lower, upper]), nearest[0]).astype(np.float64)
