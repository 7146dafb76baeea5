"""The loop: iterative refinement of x, from true residuals, with a preconditioner M = QᴴQ ≈ (AᴴA + damp²)⁻¹.

    g = Aᴴ(b − Ax) − damp² x                                one read of A, called a *sweep*
    stop if ‖A(x − x*)‖ ≤ slack ‖Q g‖ is small enough       ‖Q g‖ is called the *measure*
    x ← x + d,   where (AᴴA + damp²) d ≈ g                  one *round*

If M is the inverse but for rounding, then d = M g. Otherwise flexible conjugate gradients find d, and may use a
diagonal in place of M. M only preconditions: the answer and its bound come from true residuals, so forming AᴴA costs no
accuracy. With no `tol`, the loop goes on until d is at the level of a QR solve's rounding errors.

The *slack* is a number that makes that bound hold. The *goal* is the error that `tol` allows, and the *attainable*
measure is the one that rounding allows. The *uncertainty* of a correction is how far it may be from the true one, in
the measure. The *size* of x is ‖Dx‖, for A's column norms D, and the *objective* is √(‖b − Ax‖² + ‖damp ∘ x‖²).
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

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

#: Conjugate gradients aim at this share of the goal, so that the sweep which checks them agrees.
_GOAL_MARGIN = 0.9
#: Conjugate gradients aim at this share of the measure that rounding allows, for the same reason.
_ATTAINABLE_MARGIN = 0.5
#: After each round without progress, the aim for the goal is this many times lower.
_TIGHTENING_PER_STALL = 10.0
#: The residual norm that conjugate gradients update suffers cancellation, and cannot show less than this share of the
#: one that they started from.
_RECURSION_FLOOR = 1e-7
#: The rate of convergence is judged only after more than this many steps.
_MIN_TRIAL_STEPS = 2
#: The rate of convergence is also not judged before this share of the step budget has been spent.
_MIN_TRIAL_SHARE = 1 / 8
#: Damping that the steps omit is likely to leave this share of the bound on its effect.
_LIKELY_OMITTED = 1e-3
#: A measure within this many eps of ‖Dx‖ shows that nothing but rounding has touched x since its last correction.
_UNDISTURBED_EPS = 32


def refine(run: Run, factorization: Factorization, step_budget: float) -> bool:
    """Improve `run.x`, and record its error bound. Give a solution up if a round would need over `step_budget` steps.

    Return True if each solution has converged or is as good as rounding allows, so that no other preconditioner
    would help.
    """
    bound, shape = factorization.bound, run.converged.shape
    criterion = Criterion(bound.conditioning, run.rhs.b_norm, run.tol, run.rhs.eps)
    directions = Directions(run, factorization)
    stalls = Stalls(shape)
    finished = np.zeros(shape, bool)
    uncertainty = np.full(shape, np.inf)  # of the last correction, in the measure
    inherited: Host | None = run.uncertainty  # of the correction that gave x its start
    if factorization.exact and run.x is run.zero and run.tol is None and run.rhs.eps == EPS and run.monitor.affords(2):
        # For full accuracy, no test could accept zero or the first step from it. So that step is taken without one.
        step = factorization.apply(run.gradient())
        run.evaluate()  # this raises if A has an entry that is not finite
        run.move(factorization.confined(step))

    while True:
        evaluation, gradient, step, reading = _sweep_and_measure(run, bound)
        if inherited is not None and factorization.diagonal is not None:  # x has shared the steps of `rank/probe.py`
            undisturbed = reading.measure <= _UNDISTURBED_EPS * run.rhs.eps * reading.size
            uncertainty = np.where(undisturbed, inherited, np.inf)
        inherited = None

        verdict = criterion.judge(reading, uncertainty)
        if run.x is run.zero and factorization.exact and run.tol is None:
            # However little of b a step would explain, zero is accepted only if its gradient is zero too.
            is_solution = verdict.converged & (reading.measure == 0)
            verdict = verdict._replace(converged=is_solution, at_limit=is_solution)
        run.error = verdict.error
        run.converged = verdict.converged | (run.converged & finished)
        stalled = stalls.give_up(reading.measure)
        if stalled.any() and factorization.conclusive:
            run.converged = run.converged | (stalled & criterion.is_as_accurate_as_qr(reading, uncertainty))
        finished |= run.converged | verdict.at_limit | (verdict.estimate <= run.goal) | stalled
        run.estimate = np.fmin(run.estimate, bound.conditioning.likely * reading.measure)
        run.monitor.report(run.x, verdict.estimate)
        if finished.all() or not run.affords(0 if factorization.exact else 1):  # an exact step does not read A
            return bool((run.converged | verdict.at_limit).all())

        run.monitor.enter("refine")
        if factorization.exact:
            step_uncertainty = _exact_step(run, factorization, criterion, reading, verdict, step, ~finished)
        else:
            # This measure would prove the goal, after allowing for the error that rounding can hide.
            sufficient = np.maximum(run.goal - verdict.hidden, 0) / bound.conditioning.slack
            wanted = _GOAL_MARGIN * sufficient / _TIGHTENING_PER_STALL**stalls.count
            one_round = _Round(run, factorization, criterion, reading, gradient, ~finished)
            step_uncertainty = one_round.correct(step, directions, wanted, step_budget)
        if not run.done:
            error = criterion.after_negligible_step(reading, verdict, step_uncertainty, run.converged)
            if error is not None:
                run.accept(evaluation, error)
        if run.done:
            return True
        uncertainty = np.where(finished, uncertainty, step_uncertainty)
        finished |= np.isinf(step_uncertainty)  # the round was too slow


def _length(x: Array) -> tuple[Array]:
    """Return ‖x‖ in a tuple, as `Backend.later` wants it."""
    return (norm(x),)


class _Swept(NamedTuple):
    """What a sweep and the error bound show about x."""

    evaluation: Evaluation
    gradient: Array  # g, without its part in the null space if the bound can remove that
    step: Array  # QᴴQ g
    reading: Reading  # the figures for the stopping test


def _sweep_and_measure(run: Run, bound: ErrorBound) -> _Swept:
    """Sweep at x, and apply the bound to the gradient, with one wait for the back end.

    The work is repeated if `Run.evaluate` replaces x, as it does where x fits worse than zero.
    """
    while True:
        swept = run.gradient()
        x = run.x
        gradient = bound.cleared(swept)
        step, measure, step_size = bound.read(gradient)
        # On a GPU, ‖x‖ arrives with the other figures. It can save a later test that x's dtype holds x.
        length = run.space.later(partial(_length, x))
        figures = run.space.fetch(measure, bound.size(x), step_size)
        evaluation = run.evaluate()
        if evaluation.gradient is swept:
            run.in_range = on_gpu(x) and bool(run.rhs.surely_in_range(*length()).all())
            peak = evaluation.residual if run.matrix.sparse else evaluation.peak  # the 4-norm of b − Ax, or a bound
            return _Swept(evaluation, gradient, step, Reading(evaluation.objective, peak, *figures))


def _exact_step(
    run: Run, factorization: Factorization, criterion: Criterion, reading: Reading, verdict: Verdict, step: Array,
    active: Host,
) -> Host:  # fmt: skip
    """Add the preconditioned gradient to x, for a factor that is exact but for rounding. Return the step's uncertainty.

    Only the `active` solutions move. If the bound on the factor's rounding errors shows that the new x has converged,
    it is accepted without another sweep.
    """
    before = run.evaluate()
    conditioning, bound, rhs = criterion.conditioning, factorization.bound, run.rhs
    run.monitor.iterations += 1
    step = factorization.confined(step)
    unrounded = run.where(active, step if run.x is run.zero else run.x + step, run.x)
    run.move(unrounded)
    run.round()
    likely, worst = factorization.step_error(reading.measure, reading.step_size)
    uncertainty = np.maximum(likely, conditioning.attainable(EPS, reading.size, reading.objective))

    attainable = conditioning.attainable(rhs.eps, reading.size + reading.step_size, reading.objective)
    if not (likely <= np.maximum(run.goal, attainable))[active].all():
        return uncertainty

    # The step moves the fit by its measure, at right angles to the new residual, so Pythagoras' theorem gives that.
    objective = residual = np.sqrt(np.maximum(reading.objective**2 - reading.measure**2, 0))
    x, space, damp = run.x, run.space, run.matrix.entry_damp
    # These three norms are asked for first, so that they arrive in the same wait as `size`.
    length = space.later(partial(_length, x))
    penalty = space.later(lambda: _length(space.put(damp) * x)) if damp.any() else None
    rounding = space.later(lambda: (bound.size(x - unrounded),)) if rhs.eps > EPS else None
    size = space.get(bound.size(x))
    if penalty:
        residual = np.sqrt(np.maximum(objective**2 - penalty()[0] ** 2, 0))
    if rounding:  # what rounding x can do to the fit
        worst = worst + conditioning.n**0.5 * rounding()[0]

    error, converged = criterion.after_exact_step(reading, size, likely, worst, residual)
    if np.where(active, converged, run.converged).all():
        objective = np.where(active, objective, before.objective)
        residual = np.where(active, residual, before.residual)
        run.accept(Evaluation(before.gradient, objective, residual, residual), np.where(active, error, verdict.error))
        run.in_range = on_gpu(x) and bool(rhs.surely_in_range(*length()).all())
    return uncertainty


class _Round:
    """Conjugate gradients from one true gradient, until they meet their aim or that gradient's own error."""

    def __init__(
        self, run: Run, factorization: Factorization, criterion: Criterion, start: Reading, gradient: Array,
        active: Host,
    ) -> None:  # fmt: skip
        self.run, self.factorization, self.criterion = run, factorization, criterion
        self.start, self.active = start, active
        damp = np.zeros((1, 1)) if factorization.omitted else None  # the steps may leave a slight damping out
        self.solver = ConjugateGradients(run.monitor, gradient, damp)
        #: Only a sparse A takes many diagonal steps in one call, which needs these. A dense A has epochs between steps.
        self.costs = Costs(run.rhs) if run.matrix.sparse else None

    def _aim(self, wanted: Host, size: Host, largest: Host, objective: Host) -> tuple[Host, Host]:
        """Return the measure to stop at, and the *noise*: the measure of the rounding errors in the recursion.

        `size` is ‖Dx‖ at present, and `largest` is its maximum during this round.
        """
        conditioning, start = self.criterion.conditioning, self.start
        noise = np.maximum(conditioning.attainable(EPS, largest, start.objective), conditioning.drift(start.measure))
        if self.factorization.enters_null_space and self.factorization.diagonal is not None:
            noise = np.maximum(noise, deepest_cut(conditioning.m) * start.measure)
        attainable = conditioning.attainable(self.criterion.aim_eps, size, objective)
        wanted = np.maximum(wanted, _LIKELY_OMITTED * self.factorization.omitted * start.measure)
        return np.maximum(np.maximum(wanted, noise), _ATTAINABLE_MARGIN * attainable), noise

    def _advance(self, step: Array, directions: Directions, cuts: Host) -> None:
        """Take one step, or many in one call. `cuts` are the shares of their measures that the solutions aim at."""
        if self.costs is None or self.factorization.diagonal is None:
            self.solver.step(directions.suggest(self.solver.state.gradient, step), self.active)
        else:
            cuts = np.where(self.active, _GOAL_MARGIN * np.fmin(cuts, 1), 1)
            self.solver.descend(self.factorization.diagonal**2, cuts, self.costs)

    def correct(self, step: Array, directions: Directions, wanted: Host, step_budget: float) -> Host:
        """Move x towards the `wanted` measure. Return the correction's uncertainty: infinite where it was too slow."""
        run, solver, start = self.run, self.solver, self.start
        conditioning, bound = self.criterion.conditioning, self.factorization.bound
        measure, largest, objective = start.measure, start.size, start.objective
        uncertainty = measure
        too_slow = np.zeros_like(self.active)
        aim, _ = self._aim(wanted, start.size, largest, objective)

        while self.active.any() and run.affords(1):
            steps_before, measure_before = solver.steps, measure
            self._advance(step, directions, aim / measure)
            x = run.x + solver.state.correction
            step, *norms = bound.read(solver.state.gradient)
            figures = solver.fetch(*norms, bound.size(x))
            if solver.steps == steps_before:  # the kernel found nothing left to do
                break
            measure, step_size, size = figures
            directions.observe((measure / measure_before)[self.active])
            objective = np.sqrt(np.maximum(start.objective**2 - solver.drop, (_RECURSION_FLOOR * start.objective) ** 2))
            largest = np.maximum(largest, size)

            aim, noise = self._aim(wanted, size, largest, objective)
            negligible = step_size <= _ATTAINABLE_MARGIN * conditioning.attainable_step(self.criterion.aim_eps, size)
            self.active = self.active & (measure > aim) & (objective > _GOAL_MARGIN * run.goal) & ~negligible
            uncertainty = np.where(negligible, noise, np.maximum(measure, noise))
            run.estimate = np.fmin(run.estimate, conditioning.likely * measure)
            run.monitor.report(x, conditioning.likely * measure)

            if solver.steps > max(_MIN_TRIAL_STEPS, _MIN_TRIAL_SHARE * step_budget):
                # Extrapolate the mean rate of convergence so far.
                gained = np.log(np.maximum(start.measure / measure, 1))
                steps_needed = solver.steps * np.log(measure / aim) / gained
                too_slow |= self.active & (steps_needed > step_budget)
                self.active &= ~too_slow

        run.move(run.x + self.factorization.confined(solver.state.correction))
        # The recursion's figures can stand for a sweep only if they are those of the x that the caller will get.
        disturbed = run.rhs.eps > EPS or run.matrix.damp.any() or self.factorization.enters_null_space
        error = None if disturbed else self.criterion.after_recursion(start, measure, largest, objective)
        if error is not None:
            run.accept(Evaluation(solver.state.gradient, objective, objective, objective), error)
        return np.where(too_slow, np.inf, np.maximum(uncertainty, self.factorization.omitted * start.measure))
