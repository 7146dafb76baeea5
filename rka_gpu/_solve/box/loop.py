"""The loop within a box: sweep over A for the true gradient g, prove what it shows, and step.

Let ν be any admissible Lagrange multipliers for the bounds at x: zero where x is free, and outward where it is at a
bound. Then

    ‖A(x − x*)‖² ≤ (g − ν)ᵀ(x* − x)

So the error bound and the stopping tests of the problem without bounds hold for the *reduced gradient* g − ν.

Its *measure* is its length in the norm of that error bound. The *size* of x is ‖Dx‖, for the column norms D, and the
*terms* that cancel in the residual come to ‖Dx‖ + ‖b‖. The *objective* is the residual norm with the damping term.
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
#: A fall of the objective by less than this share may be rounding, and does not count as progress.
_REAL_FALL = 1e-12
#: A start for which the terms in Ax are this many times b would only cost digits.
_LARGEST_START = 1e8


class Stepper(Protocol):
    """A way of taking steps within the box, with the error bound that goes with it."""

    box: Box
    bound: ErrorBound
    #: Whether a step leads to the minimum, but for a small share of its length.
    exact: bool

    def reduced_gradient(self, x: Array, gradient: Array, active: Host) -> tuple[Array, Array | None]:
        """Return the gradient less admissible multipliers for the bounds at x, and the *unseen* part of that.

        The unseen part may lie in the null space of A, which `bound` does not cover. It is divided by the column norms,
        and is None unless A is singular. `active` is a (B, k) mask of the solutions that are still iterated.
        """

    def advance(self, x: Array, active: Host) -> Array:
        """Return a better x within the box. It follows a call of `reduced_gradient` at the same x."""


def usable_start(run: Run, stepper: Stepper, x: Array) -> Array:
    """Return x, or the point of the box that is nearest to zero where x is too large to start from."""
    moderate = stepper.bound.size(x) <= run.space.put(_LARGEST_START * run.rhs.b_norm)
    return run.where(moderate, x, stepper.box.clip(run.zero))


def iterate(run: Run, stepper: Stepper, x: Array, most_passes: float = np.inf) -> Outcome:
    """Step from x until it converges or stalls, a limit of the call is reached, or the call has made `most_passes`."""
    bound, b_norm, shape = stepper.bound, run.rhs.b_norm, run.converged.shape
    criterion = Criterion(bound.conditioning, b_norm, run.tol, EPS)
    stalls = Stalls(shape)
    active = np.ones(shape, bool)
    converged = np.zeros(shape, bool)
    explained = np.zeros(shape, bool)  # whether rounding alone could have caused the last reduced gradient
    error = np.full(shape, np.inf)
    last_objective = np.full(shape, np.inf)
    has_moved = False
    rounding_sweeps = 1 if run.rhs.eps > EPS else 0  # an x in single precision is checked again once it is rounded
    while True:
        # Sweep, and measure the reduced gradient in the norm of the error bound.
        now = run.inspect(x)
        reduced, unseen = stepper.reduced_gradient(x, now.gradient, active)
        measure, step_size, size = run.space.fetch(*bound.read(reduced)[1:], bound.size(x))
        if unseen is not None:  # it can act on x* − x, which is taken to be no larger than x or b
            terms = size + b_norm
            excess = run.space.get(norm(unseen)) - _ROUNDING * EPS * run.matrix.n**0.5 * terms
            measure = np.hypot(measure, np.sqrt(np.maximum(excess, 0) * terms))

        # Judge x by the tests of the problem without bounds.
        peak = now.residual if run.matrix.sparse else now.peak  # the residual's 4-norm, or a bound on it
        reading = Reading(now.objective, peak, measure, size, step_size)
        step_uncertainty = np.where(explained, 0, np.inf)  # a step from an explained gradient left only rounding
        verdict = criterion.judge(reading, step_uncertainty)
        if stepper.exact and run.tol is None and not has_moved:  # take one step, however little of b it would explain
            verdict = verdict._replace(converged=converged, at_limit=converged)  # which is still all false
        error = np.where(active, verdict.error, error)
        explained = verdict.explained
        fits_exactly = criterion.fits_exactly(reading) & (not stepper.exact)  # any x that does is as good as another
        converged |= active & (verdict.converged | (fits_exactly & (run.tol is None)))

        # Let go of the solutions that have finished or stalled. A fall of the objective clears the count of stalls.
        noise = EPS * size * (not stepper.exact)
        has_fallen = now.objective < (1 - _REAL_FALL) * last_objective - noise
        stalls.count[has_fallen] = 0
        finished = verdict.converged | verdict.at_limit | fits_exactly | (verdict.estimate <= run.goal)
        active = active & ~(finished | stalls.give_up(measure))
        last_objective = now.objective
        run.monitor.report(x, np.where(active, verdict.estimate, error))

        # The first step is taken even if the time is up, or all the work so far would be lost.
        step_owed = not has_moved and run.monitor.late() and run.matrix.passes + 2 <= run.monitor.max_passes
        if not active.any() or run.matrix.passes >= most_passes or not (step_owed or run.affords(rounding_sweeps)):
            return Outcome(x, now.residual, now.objective, error, converged, bound.norms)
        run.monitor.enter("bounds")
        if stepper.exact:  # other steppers count their inner steps themselves
            run.monitor.iterations += 1
        x = run.where(active, stepper.advance(x, active), x)
        has_moved = True
        if stepper.exact and run.tol is None:
            done = active & explained  # the step was at the level of rounding, which no sweep could see
            error = error + verdict.hidden * done
            converged = converged | done
            active = active & ~done
            if not active.any():
                return Outcome(x, now.residual, now.objective, error, converged, bound.norms)
