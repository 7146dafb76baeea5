"""Steps with the Cholesky factor R of a well-conditioned A: each is the exact minimum of R's model over the box."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...backends.active_set import Programmes
from ...backends.base import Array, Host
from ...backends.linalg import adjoint, adjoint_times, norm, ratio, times
from ..error_bound import ErrorBound
from ..factors import of_gram
from ..factors.inverse import defect, gram_error
from ..rank.cut import DAMPED_AMPLIFICATION
from ..rank.graded import has_light_rows
from ..situation import Situation
from .base import MOST_SQUARED, Box


class Model(NamedTuple):
    R: Array  # RᵀR is AᵀA + damp²
    bound: ErrorBound


@dataclass
class _Kept:
    tried: bool = False
    model: Model | None = None


def _build(situation: Situation) -> Model | None:
    matrix, error = situation.run.matrix, gram_error(situation.run.matrix, False)
    attempt = of_gram.factored(situation, False, error)
    if attempt is None or (found := attempt.factor) is None or not found.amplification.max() < MOST_SQUARED:
        return None
    if found.amplification.max() > DAMPED_AMPLIFICATION and (
        found.rank.min() < 0 or has_light_rows(situation, found.D)
    ):
        return None  # slight damping, or light rows, may decide some of x, and a gradient's errors would swamp them
    bound = found.bound(matrix, 1 / np.sqrt(1 - defect(error, found.amplification)), attempt.evenness)
    return Model(matrix.space.put(matrix.space.invert_triangle(adjoint(found.half)) * found.D[:, None, :]), bound)


def model(situation: Situation) -> Model | None:
    """None if A is too ill-conditioned, or the passes do not suffice."""
    kept = situation.kept(_Kept)
    if not kept.tried and situation.run.affords(3):
        kept.model, kept.tried = situation.run.matrix.group.from_first(_build(situation)), True
    return kept.model


class Factored:
    exact = True

    def __init__(self, situation: Situation, found: Model, box: Box) -> None:
        self.run, self.R, self.box, self.bound = situation.run, found.R, box, found.bound
        self._first = True

    def _minimise(self, residual: Array, active: Host) -> Array:
        """The first step starts from the clipped free minimiser, where that fits better: it guesses most bounds."""
        run, limits, Q = self.run, self._limits, self.bound.factor
        d = run.space.xp.zeros(residual.shape)
        if self._first:
            guess = limits.clip(adjoint_times(Q, residual))
            left = residual - times(self.R, guess)
            better = (norm(left) < norm(residual))[:, :, None]
            d, residual, self._first = np.where(better, guess, d), np.where(better, left, residual), False
        floor, scale = run.space.put(np.where(active, 0, np.inf)), ratio(1.0, self.bound.norms)
        programmes = Programmes(self.R, scale, None, 0.0, d, *limits, limits.inside(d), residual, floor)
        return run.matrix.group.from_first(run.space.minimise(programmes, run.monitor.late).x)

    def reduce(self, x: Array, gradient: Array, active: Host) -> tuple[Array, None]:
        """The force is that which the bounds would exert after the step."""
        self._limits = Box(self.box.lower - x, self.box.upper - x)
        self._d = self._minimise(times(self.bound.factor, gradient), active)
        push = adjoint_times(self.R, times(self.R, self._d))
        return np.where(self.box.holds(x, gradient - push), push, gradient), None

    def advance(self, x: Array, active: Host) -> Array:
        d, (low, high), (lower, upper) = self._d, self._limits, self.box
        return np.where(d == low, lower, np.where(d == high, upper, self.box.clip(x + d)))
