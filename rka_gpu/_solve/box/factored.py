"""Steps within a box for a well-conditioned A, by the Cholesky factor R of its Gram matrix.

With g for the gradient at x, the step d minimises ‖R⁻ᵀg − R d‖ with x + d in the box. That n × n problem differs from
the true one only by the rounding errors in R, and the active-set method solves it exactly.

R is the *model* of A, and Q is R⁻ᵀ. The *amplification* ‖Q D‖_F, for the column norms D, estimates the scaled condition
number.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...backends.active_set import BoxProblems
from ...backends.base import Array, Host
from ...backends.linalg import adjoint, adjoint_times, norm, ratio, times
from ..error_bound import ErrorBound
from ..factors import of_gram
from ..factors.inverse import defect, gram_error
from ..rank.cut import DAMPED_AMPLIFICATION
from ..rank.graded import has_light_rows
from ..situation import Situation
from .base import MOST_AMPLIFICATION, Box


class Model(NamedTuple):
    """The Cholesky factor, and the error bound that it gives."""

    R: Array  # (L, n, n): RᵀR is AᵀA + damp²
    bound: ErrorBound  # its `factor` is Q


@dataclass
class _Kept:
    """What a `Solver` keeps between calls: the model, or that none could be built."""

    tried: bool = False
    model: Model | None = None


def _build(situation: Situation) -> Model | None:
    """Form and factor the Gram matrix. Return None if A is too ill-conditioned for that."""
    matrix = situation.run.matrix
    error = gram_error(matrix, single=False)
    attempt = of_gram.factored(situation, single=False, error=error)
    if attempt is None or attempt.factor is None:
        return None
    factor = attempt.factor
    amplification = factor.amplification.max()
    if not amplification < MOST_AMPLIFICATION:
        return None
    # Slight damping, or rows far shorter than the rest, may decide some of x, and a gradient's errors would swamp them.
    # A rank of −1 means that the damping could hide a null vector.
    if amplification > DAMPED_AMPLIFICATION and (factor.rank.min() < 0 or has_light_rows(situation, factor.D)):
        return None
    # The error of the fit is at most slack ‖Q g‖, where `defect` bounds how far Q is from an exact inverse factor.
    slack = 1 / np.sqrt(1 - defect(error, factor.amplification))
    bound = factor.bound(matrix, slack, attempt.evenness)
    R = matrix.space.invert_triangle(adjoint(factor.half)) * factor.D[:, None, :]  # `half` is Q D
    return Model(matrix.space.put(R), bound)


def model(situation: Situation) -> Model | None:
    """Return the model, which is built once. Return None if A is too ill-conditioned, or the passes are too few."""
    kept = situation.kept(_Kept)
    if not kept.tried and situation.run.affords(3):
        kept.model = situation.run.matrix.group.from_first(_build(situation))
        kept.tried = True
    return kept.model


class Factored:
    """The `Stepper` whose steps minimise the model over the box."""

    exact = True

    def __init__(self, situation: Situation, found: Model, box: Box) -> None:
        self.run, self.R, self.box, self.bound = situation.run, found.R, box, found.bound
        self._first = True

    def _minimise(self, residual: Array, active: Host) -> Array:
        """Return the step d that minimises ‖residual − R d‖ within its limits, for the `active` solutions.

        The first search starts from the unconstrained minimiser, clipped, if that fits better: it guesses most bounds.
        """
        run, limits, Q = self.run, self._limits, self.bound.factor
        d = run.space.xp.zeros(residual.shape)
        if self._first:
            guess = limits.clip(adjoint_times(Q, residual))
            left = residual - times(self.R, guess)
            better = (norm(left) < norm(residual))[:, :, None]
            d = np.where(better, guess, d)
            residual = np.where(better, left, residual)
            self._first = False
        floor = run.space.put(np.where(active, 0, np.inf))  # infinity skips a solution
        scale = ratio(1.0, self.bound.norms)
        problems = BoxProblems(
            self.R, scale, terms=None, cut=0.0, start=d, lower=limits.lower, upper=limits.upper, free=limits.inside(d),
            residual=residual, floor=floor,
        )  # fmt: skip
        return run.matrix.group.from_first(run.space.minimise(problems, run.monitor.late).x)

    def reduced_gradient(self, x: Array, gradient: Array, active: Host) -> tuple[Array, None]:
        """Find the next step, and return the gradient less the multipliers that the bounds would have after it."""
        self._limits = Box(self.box.lower - x, self.box.upper - x)  # the bounds on the step
        self._d = self._minimise(times(self.bound.factor, gradient), active)
        removed = adjoint_times(self.R, times(self.R, self._d))  # what the step takes out of the gradient
        return np.where(self.box.holds(x, gradient - removed), removed, gradient), None

    def advance(self, x: Array, active: Host) -> Array:
        """Return x plus the step. An entry whose step reaches a bound is put exactly on it."""
        d, limits, box = self._d, self._limits, self.box
        return np.where(d == limits.lower, box.lower, np.where(d == limits.upper, box.upper, box.clip(x + d)))
