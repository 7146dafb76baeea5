"""The state that the stages of one `solve` call hand on: the iterate, and what is proved about it."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._monitor import Monitor
from ..backends.base import Host, Sweep
from ..backends.linalg import EPS


class Evaluation(NamedTuple):
    """What one sweep shows about x. Norms are (B, k)."""

    gradient: Host  # Aᴴ(b − Ax) − damp² x
    objective: Host  # the residual norm with the damping term
    residual: Host  # and without it
    peak: Host  # the residual's 4-norm


class Attempt:
    def __init__(self, monitor: Monitor, x0: Host, tol: float | None, q: int | None) -> None:
        self.monitor, self.problem, self.matrix = monitor, monitor.problem, monitor.matrix
        self.x0, self.tol, self.chosen_q = x0, tol, q
        self.goal = np.zeros(x0.shape[:2]) if tol is None else tol * self.problem.b_norm
        self.q, self.alpha = 0, np.zeros(1)
        self.out_of_passes = False
        problem, matrix = self.problem, self.matrix
        self.sweep_at: Callable[[Host], Sweep] = lambda x: matrix.sweep(x, problem.b, matrix.weights)
        self._best = (np.zeros_like(x0), self.problem.b_norm, self.problem.b_norm)
        self.restart(x0)

    def restart(self, x: Host) -> None:
        """Forget what was proved, and go on from x."""
        self.converged = np.zeros(x.shape[:2], bool)
        #: Whether x is a combination of rows. Then it needs no knowledge of the rank to be the least-norm x.
        self.in_row_space = not x.any()
        self.move(x)

    def move(self, x: Host) -> None:
        self.x, self.error = x, np.full(x.shape[:2], np.inf)
        self._evaluation: Evaluation | None = None

    def deduce(self, evaluation: Evaluation, error: Host) -> None:
        """Accept x as converged, on figures that were worked out without another sweep."""
        self._evaluation, self.error, self.converged = evaluation, error, np.ones_like(self.converged)

    @property
    def done(self) -> bool:
        return bool(self.converged.all())

    def affords(self, passes: float) -> bool:
        """Whether that many passes fit in the limits, beside the sweep that has to close the call."""
        enough = self.monitor.affords(passes + 1)
        self.out_of_passes |= not enough and self.monitor.halted is None
        return enough

    def evaluate(self) -> Evaluation:
        """Sweep at x, unless that was done. An x that fits worse than zero is replaced by zero."""
        if self._evaluation is None:
            self.x = self.problem.rounded(self.x)
            found, b_norm = self._sweep(), self.problem.b_norm
            if not np.isfinite(found.objective).all():
                self.matrix.require_finite()
            worse = ~(found.objective <= b_norm * (1 + 1e-6))
            if worse.any():
                self.x = np.where(worse[:, :, None], 0, self.x)
                if self.affords(1):
                    found = self._sweep()
                else:  # the call is about to end, and needs no gradient
                    unknown = np.where(worse[:, :, None], np.nan, found.gradient)
                    found = Evaluation(unknown, *(np.where(worse, b_norm, norms) for norms in found[1:]))
            self._evaluation, self.error = found, self._residual_bound(found.objective)
            self._best = self._better(found.objective < self._best[1])
        return self._evaluation

    def _residual_bound(self, objective: Host) -> Host:
        """The error of the fit never exceeds the residual. The margin covers the residual's own rounding."""
        return objective * (1 + 1e-9) + 8 * EPS * self.problem.b_norm

    def _sweep(self) -> Evaluation:
        sweep = self.sweep_at(self.x)
        gradient, objective = self.matrix.damped(self.x, sweep)
        return Evaluation(gradient, objective, np.sqrt(sweep.squares), sweep.fourths**0.25)

    def _better(self, current: Host) -> tuple[Host, Host, Host]:
        """(x, objective, residual): the current ones where `current` is true, elsewhere the best so far."""
        now, (x, objective, residual) = self.evaluate(), self._best
        if current.all():
            return self.x, now.objective, now.residual
        return (
            np.where(current[:, :, None], self.x, x),
            np.where(current, now.objective, objective),
            np.where(current, now.residual, residual),
        )

    def outcome(self) -> tuple[Host, Host, Host]:
        """The best x, its residual norm and its error bound."""
        current = self.converged | (self.evaluate().objective <= self._best[1] * (1 + 1e-9))
        x, objective, residual = self._better(current)
        return (
            x,
            residual,
            np.where(current, self.error, np.minimum(self._residual_bound(objective), self.error)),
        )
