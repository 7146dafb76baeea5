"""The box, and what each way of solving within it gives."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...backends.base import Array, Host

#: Up to this amplification, a gradient's rounding errors leave x most of its digits.
MOST_SQUARED = 1e5


class Box(NamedTuple):
    lower: Array  # (B, k, n)
    upper: Array

    def clip(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def inside(self, x: Array) -> Array:
        return (self.lower < x) & (x < self.upper)

    def holds(self, x: Array, force: Array) -> Array:
        """Where x is at a bound that the force presses it against."""
        return x == np.where(force > 0, self.upper, self.lower)


class Outcome(NamedTuple):
    """A point of the box. Figures are (B, k), and on the host."""

    x: Array
    residual: Host
    objective: Host  # the residual norm with the damping term
    error: Host
    converged: Host
    norms: Array | None = None  # (L, n): those of the columns, if they were found
