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

    def __init__(self, matrix: Matrix, gradient: Host, rows: Array | None = None) -> None:
        self.matrix, self.gradient, self.rows = matrix, gradient, rows
        self.correction = np.zeros_like(gradient)
        #: By how much the squared residual norm has fallen.
        self.drop = np.zeros(gradient.shape[:2])
        self._last: tuple[Host, Host, Host] | None = None

    def step(self, direction: Host, active: Host) -> tuple[Host, Host]:
        """Advance the active systems. Returns the step length, and the share of the last direction."""
        beta = np.zeros(active.shape)
        if self._last is not None:
            previous, pushback, curvature = self._last
            beta = ratio(inner(pushback, direction), curvature)
            direction = direction + beta[:, :, None] * previous
        if not active.all():
            direction = np.where(active[:, :, None], direction, 0)
        pushback, fit = self.matrix.curvature(direction, self.rows)
        curvature = fit * fit
        length = ratio(inner(direction, self.gradient), curvature)
        self.correction = self.correction + length[:, :, None] * direction
        self.gradient = self.gradient + length[:, :, None] * pushback
        self.drop = self.drop + (abs(length) * fit) ** 2
        self._last = direction, pushback, curvature
        return length, beta
