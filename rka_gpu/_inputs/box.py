"""The caller's bounds on x."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..backends.base import Host
from . import arrays
from .problem import Problem


def read(problem: Problem, bounds: Any) -> Host | None:
    """As a (2, B, k, n) array in the caller's units, or None."""
    limits = None
    if bounds is not None:
        if problem.dtype.kind == "c":
            raise TypeError("bounds need a real system, and this one is complex")
        try:
            lower, upper = bounds
        except (TypeError, ValueError):
            raise TypeError(f"bounds must be a pair (lower, upper), not {bounds!r}") from None
        sides = []
        for side, absent in ((lower, -np.inf), (upper, np.inf)):
            problem.matrix.labels.compare_columns("bounds", side)
            values = arrays.to_host(arrays.adopt("bounds", absent if side is None else side))
            sides.append(problem.pack("bounds", values if values.ndim else np.full(problem.matrix.n, values)))
        limits = np.stack(sides)
        if (bad := ~((limits[0] <= limits[1]) & (limits[0] < np.inf) & (limits[1] > -np.inf))).any():
            raise ValueError(
                "bounds must have lower ≤ upper with a finite number between them, and no NaN; for column "
                f"{np.nonzero(bad)[2][0]} of A they are {limits[0][bad][0]} and {limits[1][bad][0]}"
            )
    problem.matrix.group.require_same(bounds=limits)
    return limits


def inside(limits: Host, dtype: np.dtype) -> Host:
    """The largest box within them whose corners that dtype holds; the nearest number where there is none."""
    nearest = limits.astype(dtype)
    lower = np.where(nearest[0] < limits[0], np.nextafter(nearest[0], np.inf), nearest[0])
    upper = np.where(nearest[1] > limits[1], np.nextafter(nearest[1], -np.inf), nearest[1])
    return np.where(lower <= upper, np.stack([lower, upper]), nearest[0]).astype(np.float64)
