"""Steps within a box with no factor: conjugate gradients on the free variables, projected onto the box.

The steps come in *rounds* of two kinds, and the next is of whichever last gained more for each pass over A. One clips
every step that leaves the box, and makes the next direction conjugate to the clipped step; that suits free columns that
are singular. The other clips only the sum of its steps, as a Newton method would; that suits a few large singular
values, which each clipping excites.

The proof comes last, and leaves out the columns whose bounds are *firm*, which is to say that their multipliers are
clearly not zero. If the fit is nearer to the minimiser over the other columns than the least of those multipliers, that
minimiser is x*. So A as a whole may be wide or ill-conditioned.

*Scaled* columns have unit length. The *terms* that cancel in the residual come to ‖Dx‖ + ‖b‖, for the column norms D.
A row is *light* if it is far shorter than the longest.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._kaczmarz.sampling import Stream, generator
from ...backends.base import Array, Host
from ...backends.linalg import EPS, inner, norm, ratio
from ..costs import PROBES
from ..error_bound import ErrorBound, of_scaling
from ..factorization import GUESSED_SLACK, STRONG_DAMPING
from ..rank.graded import has_light_rows
from ..rank.probe import Probe
from ..situation import Situation
from .base import MOST_AMPLIFICATION, Box, Outcome
from .loop import iterate, usable_start

#: A round may take at least this many steps.
_FEWEST_STEPS = 16
#: If this share of all the steps so far is more, a round may take that many.
_ROUND_SHARE = 1 / 4
#: A round ends early once the gradient of the free variables has fallen to this share.
_DEEPEST_CUT = 1e-4
#: A round that clips last, and has left the box, ends once that gradient has fallen to this share.
_ROUGH_CUT = 0.1
#: Armijo's condition: a clipped step has to gain this share of what its slope promises.
_ENOUGH = 1e-2
#: A clipped step that gains too little is shortened by this factor.
_SHORTER = 0.3
#: The most lengths that are tried for one clipped step.
_MOST_SHORTENINGS = 24
#: A bound is firm only if its multiplier is above this share of the terms in the residual.
_FIRM = 1e-8
#: The multiplier of a firm bound is also above this many times tol ‖b‖.
_FIRM_TOLS = 4


class _Step(NamedTuple):
    """A search direction, with what one product with A shows about it."""

    direction: Array
    change: Array  # of the gradient along it: −(AᵀA + damp²) times the direction
    curvature: Array  # dᵀ(AᵀA + damp²) d for that direction d


class Projected:
    """The `Stepper` whose step is a round of conjugate gradients, preconditioned by the column norms."""

    exact = False

    def __init__(self, situation: Situation, box: Box) -> None:
        self.run, self.box = situation.run, box
        matrix = self.run.matrix
        D = self.run.space.put(situation.damped_norms)
        self.scale = ratio(1.0, D)[:, None, :]
        #: Whether the columns that the proof covers are known to be dependent.
        self.singular = False
        self.bound = ErrorBound(D, None, of_scaling(matrix.m, matrix.n, GUESSED_SLACK, proved=False))
        #: (B, k, n): the size of each bound's multiplier at the last x, with the columns scaled. Zero where x is free.
        self.multipliers: Array = None
        #: The last step, to which the next direction is made conjugate.
        self._last: _Step | None = None
        self._steps = 0
        #: For each kind of round, by whether it clips every step: the fall of the squared residual norm for each pass.
        self._gains = {False: np.inf, True: np.inf}

    def set_proved(self, slack: float, singular: bool) -> None:
        """Make the error bound a proved one: 1 / `slack` is below the nonzero singular values of the scaled columns."""
        matrix = self.run.matrix
        self.singular = singular
        self.bound = replace(self.bound, conditioning=of_scaling(matrix.m, matrix.n, slack))

    def reduced_gradient(self, x: Array, gradient: Array, active: Host) -> tuple[Array, Array | None]:
        """Return the gradient with zeros where a bound holds x, and what the error bound cannot see of that.

        The second is None, unless the columns are singular: any of it may then lie in their null space.
        """
        held = self.box.holds(x, gradient)
        self._gradient = gradient
        self.multipliers = abs(gradient) * self.scale * held
        reduced = gradient * ~held
        return reduced, reduced * self.scale if self.singular else None

    def _along(self, direction: Array) -> _Step:
        """Return the direction with its change of the gradient and its curvature. That takes one pass."""
        return _Step(direction, *self.run.matrix.product(self.run.matrix.damp[:, None])(direction))

    def _direction(self, x: Array | None, gradient: Array, free: Array) -> Array:
        """Return a direction in the `free` variables that is conjugate to the last, or else the steepest descent.

        If x is given, the direction does not point out of the box at x.
        """
        steepest = gradient * self.scale**2 * free
        last = self._last
        if last is None:
            return steepest
        beta = ratio(inner(steepest, last.change), last.curvature)[:, :, None]
        direction = (steepest + beta * last.direction) * free
        if x is not None:
            direction = direction * ~self.box.holds(x, direction)
        descends = inner(direction, gradient) > 0
        return np.where(descends[:, :, None], direction, steepest)

    def _clipped(self, x: Array, gradient: Array, step: Array) -> tuple[Array, _Step]:
        """Backtrack along the clipped step until the fit improves enough. Return the new x, and the step to it.

        x stays where no length is good enough. The search goes on even if the time is up.
        """
        run = self.run
        for _ in range(_MOST_SHORTENINGS):
            moved = self.box.clip(x + step)
            taken = self._along(moved - x)
            poor = taken.curvature / 2 > (1 - _ENOUGH) * inner(gradient, taken.direction)
            if not run.matrix.group.from_first(run.space.get(poor).any()):
                return moved, taken
            if not self._affords(1):
                break
            step = np.where(poor[:, :, None], _SHORTER * step, step)
        good = ~poor[:, :, None]
        return np.where(good, moved, x), _Step(taken.direction * good, taken.change * good, taken.curvature)

    def _affords(self, passes: int) -> bool:
        """Return whether so many more passes are allowed, beside the sweeps that have to close the call."""
        run = self.run
        rounding_sweeps = 1 if run.rhs.eps > EPS else 0  # an x in single precision is checked again once it is rounded
        enough = run.matrix.passes + passes + 1 + rounding_sweeps <= run.monitor.max_passes
        run.out_of_passes |= not enough
        return enough

    def _round(self, start: Array, active: Host, clipping: bool) -> tuple[Array, Array]:
        """Run one round from `start`, and return the new x and its gradient. All right-hand sides share the passes.

        With `clipping` every step is clipped to the box, and without it only their sum.
        """
        run, x, gradient = self.run, start, self._gradient
        going = run.space.put(active)
        free = ~self.box.holds(x, gradient)
        outside = False  # whether the last step left the box
        first_norm = norm(gradient * self.scale * free)
        for _ in range(max(_FEWEST_STEPS, int(_ROUND_SHARE * self._steps))):
            if clipping:
                free = ~self.box.holds(x, gradient)
            cut = _ROUGH_CUT if outside and not clipping else _DEEPEST_CUT
            going = going & (norm(gradient * self.scale * free) > cut * first_norm)
            step = self._along(self._direction(x if clipping else None, gradient, free & going[:, :, None]))
            self._last = step
            length = ratio(inner(gradient, step.direction), step.curvature)[:, :, None]
            moved = x + length * step.direction
            change = length * step.change
            flags = run.space.fetch((self.box.clip(moved) != moved).any(), going.any())
            outside, any_going = map(bool, run.matrix.group.from_first(flags))
            if outside and clipping:
                moved, self._last = self._clipped(x, gradient, length * step.direction)
                change = self._last.change
            x, gradient = moved, gradient + change
            self._steps += 1
            run.monitor.iterations += 1
            run.monitor.check()
            if not any_going or run.monitor.halted or not self._affords(2):
                break
        if outside and not clipping:
            x, self._last = self._clipped(start, self._gradient, x - start)
            gradient = self._gradient + self._last.change
        return x, gradient

    def advance(self, x: Array, active: Host) -> Array:
        """Return x after a round of the kind that last gained more for each pass."""
        matrix = self.run.matrix
        clipping = self._gains[True] > self._gains[False]
        if not self._affords(2):
            return x
        passes = matrix.passes
        if not clipping:
            self._last = None  # start again from the steepest descent
        moved, gradient = self._round(x, active, clipping)
        gain = self.run.space.get(inner(self._gradient + gradient, moved - x))  # exact for a quadratic
        self._gains[clipping] = matrix.group.from_first(max(float(gain.sum()), 0) / (matrix.passes - passes))
        return matrix.group.from_first(moved)


def _probe_columns(situation: Situation, scale: Array, most_passes: float) -> tuple[float, bool] | None:
    """Bound the singular values of the columns with a nonzero `scale`, by random probes.

    Return 1 over a bound on the least nonzero one, and whether some are zero; or None if the passes run out.
    """
    run = situation.run
    start = generator(situation.setup.seed, Stream.PROBE).standard_normal((PROBES, run.matrix.n))
    probe = Probe(run, situation.costs, scale, start, x_damp=None, damp=float(run.matrix.damp[0]))
    found = probe.pursue(np.inf, most_passes - run.matrix.passes)
    return None if found is None else (found.slack, found.null is not None)


def _least_damping(situation: Situation) -> float:
    """Return the least ratio of a column's damping to its norm."""
    return float(situation.run.matrix.least_damping(situation.damped_norms)[0, 0])


def strongly_damped(situation: Situation) -> bool:
    """Return whether the damping alone gives a good error bound, and quick convergence."""
    run = situation.run
    return bool(run.matrix.damp[0] and run.monitor.affords(2) and _least_damping(situation) > STRONG_DAMPING)


def solve(situation: Situation, box: Box, x: Array, passes: float) -> Outcome | None:
    """Solve from x, and give up after about `passes` passes. Return None if the call's limits allow no step.

    Once the columns have been probed, the steps may take as many passes again.
    """
    run, damp = situation.run, float(situation.run.matrix.damp[0])
    if not run.affords(4):
        return None
    stepper = Projected(situation, box)
    most_passes = run.matrix.passes + passes
    strong = strongly_damped(situation)
    if strong:
        stepper.set_proved(1 / _least_damping(situation), singular=False)
    outcome = iterate(run, stepper, usable_start(run, stepper, x), most_passes)
    # Without a tol, light rows and slight damping have to be fitted too, and an exact fit in norm does not show that.
    stiff = run.tol is None and (damp > 0 or has_light_rows(situation, stepper.bound.norms))
    if strong or (outcome.converged.all() and not stiff):
        return outcome

    # Bound the singular values of the columns that no bound holds firmly, and iterate again with that proof.
    terms = stepper.bound.size(outcome.x) + run.space.put(run.rhs.b_norm)
    margin = np.maximum(_FIRM * terms, run.space.put(_FIRM_TOLS * run.goal))
    firm = (stepper.multipliers > margin[:, :, None]).all(axis=1, keepdims=True)  # for all right-hand sides
    in_time = run.matrix.passes < most_passes and run.affords(3)
    probed = _probe_columns(situation, stepper.scale * ~firm, most_passes) if in_time else None
    if probed is None or not run.affords(1):
        return outcome._replace(converged=outcome.converged & (not stiff))
    slack, singular = probed
    stepper.set_proved(slack, singular)
    outcome = iterate(run, stepper, outcome.x, most_passes + passes)

    # The proof stands where the error is too small to release a firm bound. Elsewhere only the residual bounds it.
    by_residual = run.residual_bound(outcome.objective)
    least_firm_multiplier = run.space.get(np.where(firm, stepper.multipliers, np.inf).min(axis=2))
    proved = outcome.error < least_firm_multiplier
    converged = outcome.converged & (proved | (by_residual <= np.maximum(run.goal, 2 * outcome.error)))
    # Light rows or slight damping decide x in the weak directions, and a gradient's errors swamp them.
    if stiff and (singular or slack > MOST_AMPLIFICATION):
        converged = np.zeros_like(converged)
        run.rows_in_doubt = True
    error = np.where(proved, outcome.error, np.fmax(by_residual, outcome.error))
    return outcome._replace(error=error, converged=converged)
