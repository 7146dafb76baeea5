"""Steps with no factor: conjugate gradients on the variables that no bound holds, projected onto the box.

A round is of one of two kinds, whichever last gained more for each pass. One clips every step that leaves the box, and
makes the next direction conjugate to the clipped step; that suits free columns that are singular. The other clips only
the sum of its steps, as a Newton method would; that suits a few large singular values, which each clipping excites.

The proof comes last, and leaves out the columns that their bounds hold firmly. If x is nearer to the minimiser over
the others than the least of those forces, that minimiser is x*. So A as a whole may be wide or ill-conditioned.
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
from .base import MOST_SQUARED, Box, Outcome
from .loop import usable_start, iterate

#: A round takes this many steps, or this share of all so far, unless the gradient falls this much sooner.
_FEWEST_STEPS, _ROUND_SHARE, _DEEPEST_CUT = 16, 1 / 4, 1e-4
#: A round that clips last ends once it is outside the box, and the gradient has fallen by this much.
_ROUGH_CUT = 0.1
#: A clipped step is shortened by this factor, at most this often, until it gains this share of its slope.
_SHORTER, _MOST_SHORTENINGS, _ENOUGH = 0.3, 24, 1e-2
#: A bound is firm if its force is this share of the terms in the residual, or this many times tol.
_FIRM, _FIRM_TOLS = 1e-8, 4


class _Step(NamedTuple):
    direction: Array
    change: Array  # of the gradient along it: −(AᵀA + damp²) times the direction
    curvature: Array


class Projected:
    exact = False

    def __init__(self, situation: Situation, box: Box) -> None:
        self.run, self.box = situation.run, box
        matrix, D = self.run.matrix, self.run.space.put(situation.damped_norms)
        self.scale, self.singular = ratio(1.0, D)[:, None, :], False
        self.bound = ErrorBound(D, None, of_scaling(matrix.m, matrix.n, GUESSED_SLACK, proved=False))
        #: The force with which each variable is held at its bound, with the columns scaled.
        self.forces: Array = None
        self._last: _Step | None = None
        self._steps = 0
        #: For each kind of round, by whether it clips every step: the fall of the objective for each pass.
        self._gains = {False: np.inf, True: np.inf}

    def take(self, slack: float, singular: bool) -> None:
        """What has been proved of the columns that the steps use."""
        matrix, self.singular = self.run.matrix, singular
        self.bound = replace(self.bound, conditioning=of_scaling(matrix.m, matrix.n, slack))

    def reduce(self, x: Array, gradient: Array, active: Host) -> tuple[Array, Array | None]:
        held = self.box.holds(x, gradient)
        self._gradient, self.forces = gradient, abs(gradient) * self.scale * held
        return (reduced := gradient * ~held), reduced * self.scale if self.singular else None

    def _along(self, direction: Array) -> _Step:
        return _Step(direction, *self.run.matrix.product(self.run.matrix.damp[:, None])(direction))

    def _direction(self, x: Array | None, gradient: Array, free: Array) -> Array:
        """With an x, it keeps clear of the bounds that x is at."""
        steepest, last = gradient * self.scale**2 * free, self._last
        if last is None:
            return steepest
        direction = (steepest + ratio(inner(steepest, last.change), last.curvature)[:, :, None] * last.direction) * free
        direction = direction if x is None else direction * ~self.box.holds(x, direction)
        return np.where((inner(direction, gradient) > 0)[:, :, None], direction, steepest)

    def _clipped(self, x: Array, gradient: Array, step: Array) -> tuple[Array, _Step]:
        """A point on the projected step that improves the fit. It is found even if the time is up."""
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
        """Beside the sweeps that have to close the call."""
        run = self.run
        enough = run.matrix.passes + passes + 1 + (run.rhs.eps > EPS) <= run.monitor.max_passes
        run.out_of_passes |= not enough
        return enough

    def _round(self, start: Array, active: Host, clipping: bool) -> tuple[Array, Array]:
        """The new x and its gradient. All right-hand sides share the sweeps."""
        run, x, gradient, going = self.run, start, self._gradient, self.run.space.put(active)
        free, outside = ~self.box.holds(x, gradient), False
        first = norm(gradient * self.scale * free)
        for _ in range(max(_FEWEST_STEPS, int(_ROUND_SHARE * self._steps))):
            free = ~self.box.holds(x, gradient) if clipping else free
            cut = _ROUGH_CUT if outside and not clipping else _DEEPEST_CUT
            going = going & (norm(gradient * self.scale * free) > cut * first)
            self._last = step = self._along(
                self._direction(x if clipping else None, gradient, free & going[:, :, None])
            )
            length = ratio(inner(gradient, step.direction), step.curvature)[:, :, None]
            moved, change = x + length * step.direction, length * step.change
            flags = run.space.fetch((self.box.clip(moved) != moved).any(), going.any())
            outside, more = map(bool, run.matrix.group.from_first(flags))
            if outside and clipping:
                moved, self._last = self._clipped(x, gradient, length * step.direction)
                change = self._last.change
            x, gradient, self._steps = moved, gradient + change, self._steps + 1
            run.monitor.iterations += 1
            run.monitor.check()
            if not more or run.monitor.halted or not self._affords(2):
                break
        if outside and not clipping:
            x, self._last = self._clipped(start, self._gradient, x - start)
            gradient = self._gradient + self._last.change
        return x, gradient

    def advance(self, x: Array, active: Host) -> Array:
        matrix, clipping = self.run.matrix, max(self._gains, key=self._gains.__getitem__)
        if not self._affords(2):
            return x
        passes, self._last = matrix.passes, self._last if clipping else None
        moved, gradient = self._round(x, active, clipping)
        gain = self.run.space.get(inner(self._gradient + gradient, moved - x))
        self._gains[clipping] = matrix.group.from_first(max(float(gain.sum()), 0) / (matrix.passes - passes))
        return matrix.group.from_first(moved)


def _probed(situation: Situation, scale: Array, most_passes: float) -> tuple[float, bool] | None:
    """For the columns with a nonzero scale: 1 over the least nonzero singular value, and whether they are singular."""
    run = situation.run
    start = generator(situation.setup.seed, Stream.PROBE).standard_normal((PROBES, run.matrix.n))
    probe = Probe(run, situation.costs, scale, start, x_damp=None, damp=float(run.matrix.damp[0]))
    found = probe.pursue(np.inf, most_passes - run.matrix.passes)
    return found and (found.slack, found.null is not None)


def _least_damping(situation: Situation) -> float:
    return float(situation.run.matrix.least_damping(situation.damped_norms)[0, 0])


def strongly_damped(situation: Situation) -> bool:
    """Whether the damping alone gives a good bound, and quick convergence."""
    run = situation.run
    return bool(run.matrix.damp[0] and run.monitor.affords(2) and _least_damping(situation) > STRONG_DAMPING)


def solve(situation: Situation, box: Box, x: Array, passes: float) -> Outcome | None:
    """It gives up after about that many passes. None if the call's limits allow no step."""
    run, damp = situation.run, float(situation.run.matrix.damp[0])
    if not run.affords(4):
        return None
    stepper, most_passes = Projected(situation, box), run.matrix.passes + passes
    if strong := strongly_damped(situation):
        stepper.take(1 / _least_damping(situation), False)
    outcome = iterate(run, stepper, usable_start(run, stepper, x), most_passes)
    stiff = run.tol is None and (damp > 0 or has_light_rows(situation, stepper.bound.norms))
    if strong or (outcome.converged.all() and not stiff):
        return outcome

    terms = stepper.bound.size(outcome.x) + run.space.put(run.rhs.b_norm)
    margin = np.maximum(_FIRM * terms, run.space.put(_FIRM_TOLS * run.goal))
    firm = (stepper.forces > margin[:, :, None]).all(axis=1, keepdims=True)
    in_time = run.matrix.passes < most_passes and run.affords(3)
    found = _probed(situation, stepper.scale * ~firm, most_passes) if in_time else None
    if found is None or not run.affords(1):
        return outcome._replace(converged=outcome.converged & (not stiff))
    stepper.take(*found)
    outcome = iterate(run, stepper, outcome.x, most_passes + passes)
    by_residual = run.residual_bound(outcome.objective)
    held = outcome.error < run.space.get(np.where(firm, stepper.forces, np.inf).min(axis=2))
    converged = outcome.converged & (held | (by_residual <= np.maximum(run.goal, 2 * outcome.error)))
    # Light rows or slight damping decide x in the weak directions, and a gradient's errors swamp them.
    if stiff and (found[1] or found[0] > MOST_SQUARED):
        converged, run.rows_in_doubt = converged & False, True
    return outcome._replace(
        error=np.where(held, outcome.error, np.fmax(by_residual, outcome.error)), converged=converged
    )
