"""Conjugate gradients with a block of columns eliminated, such as the dummies of the factor with the most levels.

The steps work on the other unknowns alone. They are about half as many, and each is cheaper. The correction and the
gradient that callers see still have all n entries.
"""

from __future__ import annotations

import numpy as np

from .._monitor import Monitor
from ..backends.base import Array, Host
from ..backends.conjugate import Reduced
from ..backends.linalg import norm, ratio
from .conjugate import ConjugateGradients


class Eliminating(ConjugateGradients):
    """Only `descend` may be used, and its diagonal has to be the one that `reduced` was scaled with, squared."""

    extra_passes = 2

    def __init__(self, monitor: Monitor, gradient: Array, damp: Host | None, reduced: Reduced) -> None:
        super().__init__(monitor, gradient, damp)
        self.reduced, self._settled = reduced, False
        self._places = np.argsort(np.concatenate([reduced.others, reduced.block]), kind="stable")  # which only merges
        none = self._others(self.state.correction)
        self.state = self.state._replace(direction=none, pushback=none)

    def _others(self, whole: Array) -> Array:
        return whole.take(self.reduced.others, axis=2)

    def _whole(self, others: Array, inside: Array) -> Array:
        return np.concatenate([others, inside], axis=2).take(self._places, axis=2)

    def _descend(self, diagonal: Array, cuts: Host, steps: int) -> None:
        reduced, state = self.reduced, self.state
        scale, diagonal = np.sqrt(diagonal.take(reduced.block, axis=2)), self._others(diagonal)
        gradient = self._others(state.gradient)
        inside = scale * state.gradient.take(reduced.block, axis=2)
        if not self._settled:  # a first step solves for the block alone, which leaves it no gradient
            roots, self._settled = np.sqrt(diagonal), True
            aims = cuts * np.hypot(norm(inside), norm(gradient * roots))
            gradient = gradient - reduced.outward(inside)
            cuts = np.fmin(ratio(aims, norm(gradient * roots)), 1)
            self._drop, self.steps = self._drop + norm(inside) ** 2, self.steps + 1
            self.matrix.passes += 1
        start = state._replace(correction=np.zeros_like(gradient), gradient=gradient)
        end, trace = reduced.descend(start, diagonal, self.damp, cuts, steps)
        if len(trace.slope):
            inside -= reduced.inward(end.correction)
            self.matrix.passes += len(trace.slope) + 1
        correction = state.correction + self._whole(end.correction, scale * inside)
        self.state = end._replace(correction=correction, gradient=self._whole(end.gradient, 0 * inside))
        self._trace = lambda: list(trace)

    def inverse_bound(self, iterated: float) -> float:
        """With C = UᵀR and S for what is left, the inverse is diag(I, 0) + [−C; I] S⁺ [−Cᵀ, I].

        Unit columns give ‖C‖² ≤ ‖R‖², which is at most the number of entries in R's longest row.
        """
        return 1 + (1 + self.reduced.longest_row) * iterated

    def rebase(self, gradient: Array, scale: Array) -> None:
        super().rebase(gradient, scale)
        self._settled = False


def conjugate_gradients(
    monitor: Monitor, gradient: Array, damp: Host | None, reduced: Reduced | None
) -> ConjugateGradients:
    if reduced is None:
        return ConjugateGradients(monitor, gradient, damp)
    return Eliminating(monitor, gradient, damp, reduced)
