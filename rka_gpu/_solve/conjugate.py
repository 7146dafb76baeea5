"""Flexible conjugate gradients on the normal equations: one sweep a step."""

from __future__ import annotations

import numpy as np

from .._inputs.matrix import Matrix
from ..backends.base import Array, Host
from ..backends.linalg import inner, ratio


class ConjugateGradients:
    """Builds a correction d with (AᴴA + damp²) d = gradient from any suggested directions.

    Each step has the length that fits best, so a poor direction cannot make the fit worse.
    """

    def __init__(self, matrix: Matrix, gradient: Array, rows: Array | None = None) -> None:
        self.matrix, self.gradient, self.rows = matrix, gradient, rows
        self.correction = matrix.space.xp.zeros_like(gradient)
        #: By how much the squared residual norm has fallen.
        self.drop = matrix.space.xp.zeros(gradient.shape[:2])
        self._last: tuple[Array, Array, Array] | None = None

    def step(self, direction: Array, active: Host) -> tuple[Array, Array | None]:
        """Advance the active systems. Returns the step length, and the share of the last direction if there is one."""
        put, beta = self.matrix.space.put, None
        if self._last is not None:
            previous, pushback, curvature = self._last
            beta = ratio(inner(pushback, direction), curvature)
            direction = direction + beta[:, :, None] * previous
        if not active.all():
            direction = np.where(put(active[:, :, None]), direction, 0)
        pushback, fit = self.matrix.curvature(direction, self.rows)
        curvature = put(fit * fit)
        slope = inner(direction, self.gradient)
        length = ratio(slope, curvature)
        self.correction = self.correction + length[:, :, None] * direction
        self.gradient = self.gradient + length[:, :, None] * pushback
        self.drop = self.drop + (length * slope.conj()).real
        self._last = direction, pushback, curvature
        return length, beta
