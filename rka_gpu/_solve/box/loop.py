"""The loop within a box: sweep for the true gradient, prove what it shows, and step.

Let ν be any force that the bounds could exert at x: zero where x is free, and outward where it is at a bound. Then
‖A(x − x*)‖² ≤ (g − ν)ᵀ(x* − x). So the error bound and the stopping tests of the free problem hold for g − ν.
"""

from __future__ import annotations

import numpy as np

from ..._inputs import box as boxes
from ...backends.base import Array, Host
from ...backends.linalg import EPS, norm, ratio
from ..costs import Costs
from ..error_bound import HIDDEN_IN_RESIDUAL
from ..run import Evaluation, Run
from ..situation import Setup, Situation
from ..stopping import Criterion, Reading, Stalls
from . import factored
from .base import Box, Stepper
from .projected import Projected

#: The part of a gradient that is within this many eps of the terms in the residual is rounding.
_ROUNDING = 16
#: A fall of the residual norm by less than this share may be rounding too.
_REAL_FALL = 1e-12
#: A start whose terms are this many times b would only cost digits.
_WILD_START = 1e8


def _stepper(situation: Situation, box: Box) -> Stepper | None:
    run = situation.run
    if factored.suits(situation) and (found := factored.model(situation)):
        run.monitor.enter(found.stage)
        return factored.Factored(situation, found, box)
    return Projected(situation, box) if run.affords(4) else None


def _iterate(run: Run, stepper: Stepper, x: Array) -> tuple[Array, Evaluation, Host]:
    """The last x, its sweep and its error bound. Sets `run.converged`."""
    bound, b_norm, shape = stepper.bound, run.problem.b_norm, run.converged.shape
    criterion, stalls = Criterion(bound.conditioning, b_norm, run.tol, EPS), Stalls(shape)
    active, explained, (error, before) = np.ones(shape, bool), np.zeros(shape, bool), np.full((2, *shape), np.inf)
    while True:
        now = run.inspect(x)
        reduced, unseen = stepper.reduce(x, now.gradient, active)
        measure, step_size, size = run.space.fetch(*bound.read(reduced)[1:], bound.size(x))
        if unseen is not None:  # it can act on x* − x, which is taken to be no larger than x or b
            excess = run.space.get(norm(unseen)) - _ROUNDING * EPS * run.matrix.n**0.5 * (size + b_norm)
            measure = np.hypot(measure, np.sqrt(np.maximum(excess, 0) * (size + b_norm)))
        reading = Reading(now.objective, now.residual if run.matrix.sparse else now.peak, measure, size, step_size)
        verdict = criterion.judge(reading, np.where(explained, 0, np.inf))  # a step from there left only rounding
        error, explained = np.where(active, verdict.error, error), verdict.explained
        exact = criterion.fits_exactly(reading) & (unseen is not None)  # then any x that does is as good as another
        run.converged |= active & (verdict.converged | (exact & (run.tol is None)))
        stalls.count *= ~(now.objective < (1 - _REAL_FALL) * before - EPS * size * (unseen is not None))
        active = active & ~(verdict.converged | verdict.at_limit | exact | stalls.give_up(measure))
        before = now.objective
        run.monitor.report(x, np.where(active, verdict.estimate, error))
        if not active.any() or not run.affords(run.problem.eps > EPS):
            return x, now, error
        run.monitor.enter("bounds")
        run.monitor.iterations += isinstance(stepper, factored.Factored)
        x = run.where(active, stepper.advance(x, active, ratio(now.objective, size + b_norm)), x)
        if stepper.exact and run.tol is None and explained[active].all():
            run.converged |= active  # the step was at the level of rounding, which no sweep could see
            return x, now, error + verdict.hidden * active


def solve(run: Run, setup: Setup, limits: Host) -> tuple[Array, Host, Host]:
    """x, its residual norm and its error bound, for (2, B, k, n) limits in the caller's units."""
    problem, put, unit = run.problem, run.space.put, run.problem.unit[:, :, None]
    box, returned = Box(*put(limits / unit)), Box(*put(boxes.inside(limits, problem.dtype) / unit))
    x = box.clip(run.x)
    run.move(run.zero)  # where a Gram matrix's sweep costs least
    run.monitor.check()
    stepper = _stepper(Situation(run, setup, Costs(problem)), box)
    if stepper is None or not run.affords(problem.eps > EPS):
        now = run.inspect(x := returned.clip(problem.rounded(x)))
        return x, now.residual, run.residual_bound(now.objective) * (1 + HIDDEN_IN_RESIDUAL * problem.eps)
    x = run.where(stepper.bound.size(x) <= put(_WILD_START * problem.b_norm), x, box.clip(run.zero))
    x, now, error = _iterate(run, stepper, x)
    if problem.eps > EPS:  # the steps are in double precision, and rounding x moves the fit
        exact, x = x, returned.clip(problem.rounded(x))
        moved = run.space.get((abs(x - exact) * stepper.bound.norms[:, None, :]).sum(axis=2))
        error, harmless = error + moved, moved <= problem.eps**0.5 * (problem.b_norm + now.objective)
        now = run.inspect(x)
        run.converged &= harmless if run.tol is None else error <= run.goal
    return x, now.residual, error
