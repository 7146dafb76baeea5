"""The loop within a box: sweep for the true gradient, prove what it shows, and step.

Let ν be any force that the bounds could exert at x: zero where x is free, and outward where it is at a bound. Then
‖A(x − x*)‖² ≤ (g − ν)ᵀ(x* − x). So the error bound and the stopping tests of the free problem hold for g − ν.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np

from ...backends.base import Array, Host
from ...backends.linalg import EPS, norm
from ..error_bound import ErrorBound
from ..run import Run
from ..stopping import Criterion, Reading, Stalls
from .base import Box, Outcome

#: The part of a gradient that is within this many eps of the terms in the residual is rounding.
_ROUNDING = 16
#: A fall of the residual norm by less than this share may be rounding too.
_REAL_FALL = 1e-12
#: A start whose terms are this many times b would only cost digits.
_WILD_START = 1e8


class Stepper(Protocol):
    box: Box
    bound: ErrorBound
    #: Whether a step leads to the minimum, but for a small share of its length.
    exact: bool

    def reduce(self, x: Array, gradient: Array, active: Host) -> tuple[Array, Array | None]:
        """The gradient less a force that the bounds could exert at x.

        If A is singular, also the part of that which the bound cannot see, with the columns scaled.
        """

    def advance(self, x: Array, active: Host) -> Array:
        """A better x within the box, after `reduce`."""


def usable_start(run: Run, stepper: Stepper, x: Array) -> Array:
    """x, unless it is too large to start from."""
    tame = stepper.bound.size(x) <= run.space.put(_WILD_START * run.rhs.b_norm)
    return run.where(tame, x, stepper.box.clip(run.zero))


def iterate(run: Run, stepper: Stepper, x: Array, most_passes: float = np.inf) -> Outcome:
    """Until x has converged or stalls, the call's limits are reached, or the call has made `most_passes`."""
    bound, b_norm, shape = stepper.bound, run.rhs.b_norm, run.converged.shape
    criterion, stalls = Criterion(bound.conditioning, b_norm, run.tol, EPS), Stalls(shape)
    active, (explained, converged) = np.ones(shape, bool), np.zeros((2, *shape), bool)
    (error, before), moved = np.full((2, *shape), np.inf), False
    while True:
        now = run.inspect(x)
        reduced, unseen = stepper.reduce(x, now.gradient, active)
        measure, step_size, size = run.space.fetch(*bound.read(reduced)[1:], bound.size(x))
        if unseen is not None:  # it can act on x* − x, which is taken to be no larger than x or b
            excess = run.space.get(norm(unseen)) - _ROUNDING * EPS * run.matrix.n**0.5 * (size + b_norm)
            measure = np.hypot(measure, np.sqrt(np.maximum(excess, 0) * (size + b_norm)))
        reading = Reading(now.objective, now.residual if run.matrix.sparse else now.peak, measure, size, step_size)
        verdict = criterion.judge(reading, np.where(explained, 0, np.inf))  # a step from there left only rounding
        if stepper.exact and run.tol is None and not moved:  # however little of b a step would explain
            verdict = verdict._replace(converged=converged, at_limit=converged)
        error, explained = np.where(active, verdict.error, error), verdict.explained
        exact = criterion.fits_exactly(reading) & (not stepper.exact)  # then any x that does is as good as another
        converged |= active & (verdict.converged | (exact & (run.tol is None)))
        stalls.count *= ~(now.objective < (1 - _REAL_FALL) * before - EPS * size * (not stepper.exact))
        reached = verdict.converged | verdict.at_limit | exact | (verdict.estimate <= run.goal)
        active, before = active & ~(reached | stalls.give_up(measure)), now.objective
        run.monitor.report(x, np.where(active, verdict.estimate, error))

        # The first step is taken even if the time is up, or all the work so far would be lost.
        owed = not moved and run.monitor.late() and run.matrix.passes + 2 <= run.monitor.max_passes
        if not active.any() or run.matrix.passes >= most_passes or not (owed or run.affords(run.rhs.eps > EPS)):
            return Outcome(x, now.residual, now.objective, error, converged, bound.norms)
        run.monitor.enter("bounds")
        run.monitor.iterations += stepper.exact
        x, moved = run.where(active, stepper.advance(x, active), x), True
        if stepper.exact and run.tol is None:
            done = active & explained  # the step was at the level of rounding, which no sweep could see
            error, converged, active = error + verdict.hidden * done, converged | done, active & ~done
            if not active.any():
                return Outcome(x, now.residual, now.objective, error, converged, bound.norms)
