"""Refinement: cycles of conjugate gradients, each from the true residual, until a gauge accepts x."""

from __future__ import annotations

import numpy as np

from ..backends.base import Host
from ..backends.linalg import EPS
from .attempt import Attempt, Evaluation
from .conjugate import ConjugateGradients
from .directions import Directions
from .gauge import Gauge

#: Cycles without progress after which a system is given up.
_STRIKES = 3


def refine(attempt: Attempt, gauge: Gauge, directions: Directions, patience: float = np.inf) -> None:
    """Improve and judge `attempt.x`. Gives up where a cycle would need more than `patience` steps."""
    problem, matrix = attempt.problem, attempt.matrix
    shape = attempt.converged.shape
    finished, strikes, lowest = np.zeros(shape, bool), np.zeros(shape, int), np.full(shape, np.inf)
    blur = np.full(shape, np.inf)
    while True:
        now = attempt.evaluate()
        measure, size = gauge.measure(now.gradient), gauge.size(attempt.x)
        in_residual, in_measure = gauge.hidden(size, problem.b_norm, now.residual if matrix.sparse else now.peak)
        by_residual, by_gauge = now.objective + in_residual, gauge.slack * measure + in_measure
        trusted = gauge.plausible if attempt.tol is None else gauge.proved
        attempt.error = np.where(trusted, np.fmin(by_gauge, by_residual), by_residual)

        # x is as good as it gets if the measure is at the level of rounding, or if the last cycle solved
        # for its correction to that level and what is left can be explained by rounding x and this sweep.
        eps = problem.eps if attempt.tol is None else EPS
        attainable = gauge.attainable(eps, size, now.objective, matrix.m)
        explained = measure <= in_measure / gauge.likely + 2 * problem.eps * size * gauge.stretch
        at_limit = (measure <= attainable) | ((blur <= 4 * attainable) & explained)
        if attempt.tol is None:
            exact = now.objective <= 4 * problem.eps * (size + problem.b_norm)
            accepted = at_limit & (trusted | exact)
        else:
            accepted = attempt.error <= attempt.goal
        attempt.converged = accepted | (attempt.converged & finished)

        strikes += ~(measure < 0.5 * lowest)
        lowest = np.fmin(lowest, measure)
        finished |= attempt.converged | at_limit | (by_gauge <= attempt.goal) | (strikes > _STRIKES)
        attempt.monitor.report(attempt.x, np.fmin(by_gauge, by_residual))
        if finished.all() or not attempt.affords(1):
            return

        if directions.exact:  # the preconditioned gradient is the correction, but for rounding
            attempt.monitor.enter("refine")
            attempt.monitor.iterations += 1
            error, noise = attempt.error, gauge.attainable(EPS, size, now.objective, matrix.m)
            blur = np.where(finished, blur, np.maximum(16 * EPS * gauge.spread * measure, noise))
            attempt.move(attempt.x + gauge.precondition(now.gradient) * ~finished[:, :, None])
            negligible = trusted & explained & (blur <= attainable)
            if attempt.tol is None and eps == EPS and (attempt.converged | negligible).all():
                # That step was at the level of rounding, so another sweep would find what this one did.
                attempt.deduce(now, error + in_residual)
                return
            continue

        # Aim lower after each cycle that should have been enough.
        wanted = 0.9 * np.maximum(attempt.goal - in_measure, 0) / gauge.slack / 10.0**strikes
        cycle = _Cycle(attempt, gauge, now, measure, ~finished, wanted, eps)
        too_slow = cycle.run(directions, patience)
        blur, finished = np.where(finished, blur, cycle.blur), finished | too_slow
        attempt.move(attempt.x + cycle.solver.correction)
        if np.all(gauge.proved) and cycle.certify(in_measure):
            return


class _Cycle:
    """Conjugate gradients from one true gradient, until they meet the goal or that gradient's own error."""

    def __init__(
        self,
        attempt: Attempt,
        gauge: Gauge,
        start: Evaluation,
        measure: Host,
        active: Host,
        wanted: Host,
        eps: float,
    ) -> None:
        self.attempt, self.gauge, self.start, self.eps = attempt, gauge, start, eps
        self.measure, self.active, self.wanted = measure, active, wanted
        self.solver = ConjugateGradients(attempt.matrix, start.gradient)
        self.largest = gauge.size(attempt.x)
        #: How far the correction may be from the true one, in the gauge's measure.
        self.blur = measure

    def run(self, directions: Directions, patience: float) -> Host:
        """Returns the systems that were given up, because their progress was too slow."""
        attempt, gauge, solver, m = self.attempt, self.gauge, self.solver, self.attempt.matrix.m
        attempt.monitor.enter("refine")
        first, steps, too_slow = self.measure, 0, np.zeros_like(self.active)
        while self.active.any() and attempt.affords(1):
            solver.step(directions.suggest(solver.gradient), self.active)
            attempt.monitor.iterations += 1
            steps += 1
            before, self.measure = self.measure, gauge.measure(solver.gradient)
            contractions = np.clip((self.measure / before)[self.active], 1e-3, 1)
            directions.observe(float(np.exp(np.log(contractions).mean())))

            x = attempt.x + solver.correction
            size, objective = gauge.size(x), self.objective()
            self.largest = np.maximum(self.largest, size)
            noise = np.maximum(gauge.attainable(EPS, self.largest, self.start.objective, m), gauge.drift(first, m))
            aim = np.maximum(np.maximum(self.wanted, noise), 0.5 * gauge.attainable(self.eps, size, objective, m))
            self.blur = np.maximum(self.measure, noise)
            self.active = self.active & (self.measure > aim) & (objective > 0.9 * attempt.goal)
            attempt.monitor.report(x, gauge.likely * self.measure)

            if steps > max(3, patience / 8):
                needed = steps * np.log(first / aim) / np.log(np.maximum(first / self.measure, 1))
                too_slow |= self.active & (needed > patience)
                self.active &= ~too_slow
        return too_slow

    def objective(self) -> Host:
        """The residual norm by the recursion, which cancels and cannot see below 1e-7 of the start's."""
        start = self.start.objective
        return np.sqrt(np.maximum(start * start - self.solver.drop, 1e-14 * start * start))

    def certify(self, in_measure: Host) -> bool:
        """Accept x without another sweep if rounding is far too small to have misled the recursion."""
        attempt, objective = self.attempt, self.objective()
        if attempt.problem.eps > EPS or attempt.matrix.damp.any():
            return False
        drift = in_measure + self.gauge.hidden(self.largest, attempt.problem.b_norm, self.start.objective)[1]
        error = self.gauge.slack * self.measure + drift
        if not (
            (error <= attempt.goal) & (drift <= 0.01 * attempt.goal) & (objective >= 0.1 * self.start.objective)
        ).all():
            return False
        attempt.deduce(Evaluation(self.solver.gradient, objective, objective, objective), error)
        return True
