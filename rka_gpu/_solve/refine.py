"""The loop: sweep for the true residual, ask the stopping criterion, and correct x with the preconditioner."""

from __future__ import annotations

import numpy as np

from ..backends.base import Array, Host
from ..backends.linalg import EPS, norm
from .conjugate import ConjugateGradients
from .preconditioners.base import Preconditioner
from .run import Evaluation, Run
from .sampled import Directions
from .stopping import Criterion, Reading, Stalls, Verdict

#: Conjugate gradients aim this much below the goal, and this much below the attainable measure, so that the sweep
#: which checks them agrees. After each stall they aim this many times lower still.
_BELOW_GOAL, _BELOW_ATTAINABLE, _LOWER_AFTER_STALL = 0.9, 0.5, 10.0
#: The residual norm by the recursion cancels, and cannot see below this share of the start's.
_RECURSION_FLOOR = 1e-7
#: Progress is judged after this many steps, or after this share of the patience if that is more.
_TRIAL_STEPS, _TRIAL_SHARE = 2, 1 / 8


def refine(run: Run, preconditioner: Preconditioner, patience: float) -> bool:
    """Improve and judge `run.x`. Gives up where a round would need more than `patience` steps.

    Returns whether rounding, and not the preconditioner, is what keeps any system from converging.
    """
    bound, shape = preconditioner.bound, run.converged.shape
    criterion = Criterion(bound.conditioning, run.problem.b_norm, run.tol, run.problem.eps)
    directions, stalls = Directions(run, preconditioner), Stalls(shape)
    finished, uncertainty = np.zeros(shape, bool), np.full(shape, np.inf)
    if (
        preconditioner.exact
        and run.x is run.zero
        and run.tol is None
        and run.problem.eps == EPS
        and run.monitor.affords(2)
    ):
        run.move(preconditioner.apply(run.evaluate().gradient))  # no test could accept zero, or this first step
    while True:
        now = run.evaluate()
        half = bound.half(now.gradient)
        step = bound.whole(half)
        figures = run.space.fetch(norm(half), bound.size(run.x), bound.step_size(step))
        reading = Reading(now.objective, now.residual if run.matrix.sparse else now.peak, *figures)
        verdict = criterion.judge(reading, uncertainty)
        run.error, run.converged = verdict.error, verdict.converged | (run.converged & finished)
        finished |= run.converged | verdict.at_limit | (verdict.estimate <= run.goal) | stalls.give_up(reading.measure)
        run.monitor.report(run.x, verdict.estimate)
        if finished.all() or not run.affords(0 if preconditioner.exact else 1):
            return bool((run.converged | verdict.at_limit).all())

        run.monitor.enter("refine")
        if preconditioner.exact:
            doubt = _exact_step(run, preconditioner, criterion, reading, verdict, step, ~finished)
        else:
            wanted = np.maximum(run.goal - verdict.hidden, 0) / bound.conditioning.slack
            cycle = _Cycle(run, preconditioner, criterion, reading, ~finished)
            doubt = cycle.run(step, directions, _BELOW_GOAL * wanted / _LOWER_AFTER_STALL**stalls.count, patience)
        if (
            not run.done
            and (error := criterion.after_negligible_step(reading, verdict, doubt, run.converged)) is not None
        ):
            run.accept(now, error)
        if run.done:
            return True
        uncertainty = np.where(finished, uncertainty, doubt)
        finished |= np.isinf(doubt)


def _exact_step(
    run: Run, preconditioner: Preconditioner, criterion: Criterion, reading: Reading, verdict: Verdict, step: Array,
    active: Host,
) -> Host:  # fmt: skip
    """Add the preconditioned gradient, which is the correction but for rounding. Returns its uncertainty."""
    now, known, bound, problem = run.evaluate(), criterion.conditioning, preconditioner.bound, run.problem
    run.monitor.iterations += 1
    unrounded = run.where(active, step if run.x is run.zero else run.x + step, run.x)
    run.move(unrounded)
    run.round()
    likely, worst = preconditioner.step_error(reading.measure, reading.step_size)
    uncertainty = np.maximum(likely, known.attainable(EPS, reading.size, reading.objective))

    # The step has a known effect: it takes its measure from the residual, at right angles.
    hoped = known.attainable(problem.eps, reading.size + reading.step_size, reading.objective)
    if (likely <= np.maximum(run.goal, hoped))[active].all():
        objective = residual = np.sqrt(np.maximum(reading.objective**2 - reading.measure**2, 0))
        if run.matrix.damp.any():
            residual = np.sqrt(
                np.maximum(objective**2 - (run.matrix.damp[:, None] * run.space.get(norm(run.x))) ** 2, 0)
            )
        if problem.eps > EPS:  # what rounding x can do to the fit
            worst = worst + known.n**0.5 * run.space.get(bound.size(run.x - unrounded))
        error, converged = criterion.after_exact_step(
            reading, run.space.get(bound.size(run.x)), likely, worst, residual
        )
        if np.where(active, converged, run.converged).all():
            objective, residual = np.where(active, objective, now.objective), np.where(active, residual, now.residual)
            run.accept(Evaluation(now.gradient, objective, residual, residual), np.where(active, error, verdict.error))
    return uncertainty


class _Cycle:
    """Conjugate gradients from one true gradient, until they meet their aim or that gradient's own error."""

    def __init__(
        self, run: Run, preconditioner: Preconditioner, criterion: Criterion, start: Reading, active: Host
    ) -> None:
        self.state, self.bound, self.criterion = run, preconditioner.bound, criterion
        self.start, self.active = start, active
        self.solver = ConjugateGradients(run.matrix, run.evaluate().gradient)

    def run(self, step: Array, directions: Directions, wanted: Host, patience: float) -> Host:
        """Moves x. Returns the uncertainty of the correction: infinite where progress was too slow."""
        run, bound, solver, start, known = self.state, self.bound, self.solver, self.start, self.criterion.conditioning
        x, measure, largest, objective = run.x, start.measure, start.size, start.objective
        uncertainty, too_slow, steps = measure, np.zeros_like(self.active), 0
        while self.active.any() and run.affords(1):
            solver.step(directions.suggest(solver.gradient, step), self.active)
            run.monitor.iterations += 1
            x, before, steps = run.x + solver.correction, measure, steps + 1
            half = bound.half(solver.gradient)
            step = bound.whole(half)
            measure, size, step_size, drop = run.space.fetch(
                norm(half), bound.size(x), bound.step_size(step), solver.drop
            )
            directions.observe((measure / before)[self.active])
            objective = np.sqrt(np.maximum(start.objective**2 - drop, (_RECURSION_FLOOR * start.objective) ** 2))
            largest = np.maximum(largest, size)

            noise = np.maximum(known.attainable(EPS, largest, start.objective), known.drift(start.measure))
            attainable = known.attainable(self.criterion.aim_eps, size, objective)
            aim, uncertainty = (
                np.maximum(np.maximum(wanted, noise), _BELOW_ATTAINABLE * attainable),
                np.maximum(measure, noise),
            )
            self.active = self.active & (measure > aim) & (objective > _BELOW_GOAL * run.goal)
            settled = step_size <= _BELOW_ATTAINABLE * known.attainable_step(self.criterion.aim_eps, size)
            uncertainty, self.active = np.where(settled, noise, uncertainty), self.active & ~settled
            run.monitor.report(x, known.likely * measure)
            if steps > max(_TRIAL_STEPS, _TRIAL_SHARE * patience):
                remaining = steps * np.log(measure / aim) / np.log(np.maximum(start.measure / measure, 1))
                too_slow |= self.active & (remaining > patience)
                self.active &= ~too_slow

        run.move(x)
        undisturbed = run.problem.eps == EPS and not run.matrix.damp.any()  # by rounding x, or by a damping term
        if undisturbed and (error := self.criterion.after_recursion(start, measure, largest, objective)) is not None:
            run.accept(Evaluation(solver.gradient, objective, objective, objective), error)
        return np.where(too_slow, np.inf, uncertainty)
