"""The box, and the outcome that each method of solving within it returns.

Shapes are for B systems with k right-hand sides each. L is B, or 1 if the systems share A.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...backends.base import Array, Host

#: The largest scaled condition number at which a gradient's rounding errors, amplified by its square, leave x most of
#: its digits.
MOST_AMPLIFICATION = 1e5


class Box(NamedTuple):
    """The bounds on x, in the units of the run. An absent bound is infinite."""

    lower: Array  # (B, k, n)
    upper: Array  # (B, k, n)

    def clip(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def inside(self, x: Array) -> Array:
        """Return a mask of the entries of x that lie strictly between their bounds."""
        return (self.lower < x) & (x < self.upper)

    def holds(self, x: Array, direction: Array) -> Array:
        """Return a mask of the entries of x that are at the bound which `direction` points to, and so cannot move.

        A zero in `direction` counts as pointing to the lower bound.
        """
        return x == np.where(direction > 0, self.upper, self.lower)


class Outcome(NamedTuple):
    """A point of the box, with its (B, k) figures on the host."""

    x: Array
    residual: Host  # ‖b − Ax‖
    objective: Host  # the residual norm with the damping term
    error: Host  # a bound on ‖A(x − x*)‖, for the minimiser x*
    converged: Host
    norms: Array | None = None  # (L, n): the norms of A's columns, if they were found
