"""What the bounded loop needs of a way to take steps."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from ...backends.base import Array, Host
from ..error_bound import ErrorBound


class Box(NamedTuple):
    lower: Array  # (B, k, n)
    upper: Array

    def clip(self, x: Array) -> Array:
        return np.clip(x, self.lower, self.upper)

    def holds(self, x: Array, force: Array) -> Array:
        """Where x is at a bound that the force presses it against."""
        return x == np.where(force > 0, self.upper, self.lower)


class Stepper(Protocol):
    bound: ErrorBound
    #: Whether a step leads to the minimum, but for a small share of its length.
    exact: bool

    def reduce(self, x: Array, gradient: Array, active: Host) -> tuple[Array, Array | None]:
        """The gradient less a force that the bounds could exert at x.

        If A is singular, also the part of that which the bound cannot see, with the columns scaled.
        """

    def advance(self, x: Array, active: Host, unexplained: Host) -> Array:
        """A better x within the box, after `reduce`. `unexplained` is the residual as a share of its terms."""
