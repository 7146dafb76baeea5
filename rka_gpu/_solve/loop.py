"""The loop: sweep for the true residual, ask the stopping criterion, and correct x with the preconditioner."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..backends.base import Array, Host, on_gpu
from ..backends.linalg import EPS, norm
from .conjugate import ConjugateGradients, deepest_cut
from .costs import Costs
from .epochs import Directions
from .error_bound import ErrorBound
from .factorization import Factorization
from .run import Evaluation, Run
from .stopping import Criterion, Reading, Stalls, Verdict

#: Conjugate gradients aim this much below the goal, and this much below the attainable measure, so that the sweep
#: which checks them agrees. After each stall they aim this many times lower still.
_BELOW_GOAL, _BELOW_ATTAINABLE, _LOWER_AFTER_STALL = 0.9, 0.5, 10.0
#: The residual norm by the recursion cancels, and cannot see below this share of the start's.
_RECURSION_FLOOR = 1e-7
#: Progress is judged after this many steps, or after this share of the budget if that is more.
_TRIAL_STEPS, _TRIAL_SHARE = 2, 1 / 8
#: Damping that the steps omit is likely to leave this share of its bound.
_LIKELY_OMITTED = 1e-3
#: A measure of this many eps of the size shows that nothing but rounding has touched x since its last correction.
_UNDISTURBED = 32


def refine(run: Run, factorization: Factorization, step_budget: float) -> bool:
    """Improve and judge `run.x`. Gives up where a round would need more than `step_budget` steps.

    Returns whether rounding, and not the preconditioner, is what keeps any system from converging.
    """
    bound, shape = factorization.bound, run.converged.shape
    criterion = Criterion(bound.conditioning, run.rhs.b_norm, run.tol, run.rhs.eps)
    directions, stalls = Directions(run, factorization), Stalls(shape)
    finished, uncertainty = np.zeros(shape, bool), np.full(shape, np.inf)
    given: Host | None = run.uncertainty
    if factorization.exact and run.x is run.zero and run.tol is None and run.rhs.eps == EPS and run.monitor.affords(2):
        step = factorization.apply(run.gradient())
        run.evaluate()
        run.move(factorization.confined(step))  # no test could accept zero, or this first step
    while True:
        now, gradient, step, reading = _look(run, bound)
        if given is not None and factorization.diagonal is not None:  # x has come with the probes
            uncertainty = np.where(reading.measure <= _UNDISTURBED * run.rhs.eps * reading.size, given, np.inf)
        verdict, given = criterion.judge(reading, uncertainty), None
        if run.x is run.zero and factorization.exact and run.tol is None:  # however little of b a step would explain
            nothing = verdict.converged & (reading.measure == 0)
            verdict = verdict._replace(converged=nothing, at_limit=nothing)
        run.error, run.converged = verdict.error, verdict.converged | (run.converged & finished)
        if (stalled := stalls.give_up(reading.measure)).any() and factorization.conclusive:
            run.converged = run.converged | (stalled & criterion.as_by_qr(reading, uncertainty))
        finished |= run.converged | verdict.at_limit | (verdict.estimate <= run.goal) | stalled
        run.estimate = np.fmin(run.estimate, bound.conditioning.likely * reading.measure)
        run.monitor.report(run.x, verdict.estimate)
        if finished.all() or not run.affords(0 if factorization.exact else 1):
            return bool((run.converged | verdict.at_limit).all())

        run.monitor.enter("refine")
        if factorization.exact:
            doubt = _exact_step(run, factorization, criterion, reading, verdict, step, ~finished)
        else:
            wanted = np.maximum(run.goal - verdict.hidden, 0) / bound.conditioning.slack
            cycle = _Cycle(run, factorization, criterion, reading, gradient, ~finished)
            doubt = cycle.run(step, directions, _BELOW_GOAL * wanted / _LOWER_AFTER_STALL**stalls.count, step_budget)
        if (
            not run.done
            and (error := criterion.after_negligible_step(reading, verdict, doubt, run.converged)) is not None
        ):
            run.accept(now, error)
        if run.done:
            return True
        uncertainty = np.where(finished, uncertainty, doubt)
        finished |= np.isinf(doubt)


def _length(x: Array) -> tuple[Array]:
    return (norm(x),)


def _look(run: Run, bound: ErrorBound) -> tuple[Evaluation, Array, Array, Reading]:
    """The sweep at x, its gradient without the null space, the step and the figures; all for one wait."""
    while True:
        swept, x = run.gradient(), run.x
        gradient = bound.cleared(swept)
        step, measure, step_size = bound.read(gradient)
        length = run.space.later(partial(_length, x))
        figures = run.space.fetch(measure, bound.size(x), step_size)
        if (now := run.evaluate()).gradient is swept:
            run.in_range = on_gpu(x) and bool(run.rhs.surely_in_range(*length()).all())
            peak = now.residual if run.matrix.sparse else now.peak
            return now, gradient, step, Reading(now.objective, peak, *figures)


def _exact_step(
    run: Run, factorization: Factorization, criterion: Criterion, reading: Reading, verdict: Verdict, step: Array,
    active: Host,
) -> Host:  # fmt: skip
    """Add the preconditioned gradient, which is the correction but for rounding. Returns its uncertainty."""
    now, known, bound, rhs = run.evaluate(), criterion.conditioning, factorization.bound, run.rhs
    run.monitor.iterations += 1
    step = factorization.confined(step)
    unrounded = run.where(active, step if run.x is run.zero else run.x + step, run.x)
    run.move(unrounded)
    run.round()
    likely, worst = factorization.step_error(reading.measure, reading.step_size)
    uncertainty = np.maximum(likely, known.attainable(EPS, reading.size, reading.objective))

    # The step has a known effect: it takes its measure from the residual, at right angles.
    hoped = known.attainable(rhs.eps, reading.size + reading.step_size, reading.objective)
    if (likely <= np.maximum(run.goal, hoped))[active].all():
        objective = residual = np.sqrt(np.maximum(reading.objective**2 - reading.measure**2, 0))
        x, space, damp = run.x, run.space, run.matrix.entry_damp
        length = space.later(partial(_length, x))
        penalty = space.later(lambda: _length(space.put(damp) * x)) if damp.any() else None
        rounding = space.later(lambda: (bound.size(x - unrounded),)) if rhs.eps > EPS else None
        size = space.get(bound.size(x))
        if penalty:
            residual = np.sqrt(np.maximum(objective**2 - penalty()[0] ** 2, 0))
        if rounding:  # what rounding x can do to the fit
            worst = worst + known.n**0.5 * rounding()[0]
        error, converged = criterion.after_exact_step(reading, size, likely, worst, residual)
        if np.where(active, converged, run.converged).all():
            objective, residual = np.where(active, objective, now.objective), np.where(active, residual, now.residual)
            run.accept(Evaluation(now.gradient, objective, residual, residual), np.where(active, error, verdict.error))
            run.in_range = on_gpu(x) and bool(rhs.surely_in_range(*length()).all())
    return uncertainty


class _Cycle:
    """Conjugate gradients from one true gradient, until they meet their aim or that gradient's own error."""

    def __init__(
        self, run: Run, factorization: Factorization, criterion: Criterion, start: Reading, gradient: Array,
        active: Host,
    ) -> None:  # fmt: skip
        self.state, self.factorization, self.criterion = run, factorization, criterion
        self.start, self.active = start, active
        damp = np.zeros((1, 1)) if factorization.omitted else None
        self.solver = ConjugateGradients(run.monitor, gradient, damp)
        #: Set if steps with a diagonal are to go many to a call. A dense A has epochs between them.
        self.costs = Costs(run.rhs) if run.matrix.sparse else None

    def _aim(self, wanted: Host, size: Host, largest: Host, objective: Host) -> tuple[Host, Host]:
        """The measure to stop at, and that of the rounding errors in the recursion."""
        known, start = self.criterion.conditioning, self.start
        noise = np.maximum(known.attainable(EPS, largest, start.objective), known.drift(start.measure))
        if self.factorization.enters_null_space and self.factorization.diagonal is not None:
            noise = np.maximum(noise, deepest_cut(known.m) * start.measure)
        attainable = known.attainable(self.criterion.aim_eps, size, objective)
        wanted = np.maximum(wanted, _LIKELY_OMITTED * self.factorization.omitted * start.measure)
        return np.maximum(np.maximum(wanted, noise), _BELOW_ATTAINABLE * attainable), noise

    def _advance(self, step: Array, directions: Directions, cuts: Host) -> None:
        if self.costs is None or self.factorization.diagonal is None:
            self.solver.step(directions.suggest(self.solver.state.gradient, step), self.active)
        else:
            cuts = np.where(self.active, _BELOW_GOAL * np.fmin(cuts, 1), 1)
            self.solver.descend(self.factorization.diagonal**2, cuts, self.costs)

    def run(self, step: Array, directions: Directions, wanted: Host, step_budget: float) -> Host:
        """Moves x. Returns the uncertainty of the correction: infinite where progress was too slow."""
        run, solver, start, known = self.state, self.solver, self.start, self.criterion.conditioning
        bound, measure, largest, objective = self.factorization.bound, start.measure, start.size, start.objective
        uncertainty, too_slow = measure, np.zeros_like(self.active)
        aim = self._aim(wanted, start.size, largest, objective)[0]
        while self.active.any() and run.affords(1):
            taken, before = solver.steps, measure
            self._advance(step, directions, aim / measure)
            x, (step, *read) = run.x + solver.state.correction, bound.read(solver.state.gradient)
            figures = solver.fetch(*read, bound.size(x))
            if solver.steps == taken:
                break
            measure, step_size, size = figures
            directions.observe((measure / before)[self.active])
            objective = np.sqrt(np.maximum(start.objective**2 - solver.drop, (_RECURSION_FLOOR * start.objective) ** 2))
            largest = np.maximum(largest, size)

            aim, noise = self._aim(wanted, size, largest, objective)
            self.active = self.active & (measure > aim) & (objective > _BELOW_GOAL * run.goal)
            settled = step_size <= _BELOW_ATTAINABLE * known.attainable_step(self.criterion.aim_eps, size)
            uncertainty, self.active = np.where(settled, noise, np.maximum(measure, noise)), self.active & ~settled
            run.estimate = np.fmin(run.estimate, known.likely * measure)
            run.monitor.report(x, known.likely * measure)
            if solver.steps > max(_TRIAL_STEPS, _TRIAL_SHARE * step_budget):
                remaining = solver.steps * np.log(measure / aim) / np.log(np.maximum(start.measure / measure, 1))
                too_slow |= self.active & (remaining > step_budget)
                self.active &= ~too_slow

        run.move(run.x + self.factorization.confined(solver.state.correction))
        disturbed = run.rhs.eps > EPS or run.matrix.damp.any() or self.factorization.enters_null_space
        if not disturbed and (error := self.criterion.after_recursion(start, measure, largest, objective)) is not None:
            run.accept(Evaluation(solver.state.gradient, objective, objective, objective), error)
        return np.where(too_slow, np.inf, np.maximum(uncertainty, self.factorization.omitted * start.measure))
