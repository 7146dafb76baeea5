"""Steps with no factor: conjugate gradients on the variables that no bound holds, and a search along the projection.

The proof comes last, and leaves out the columns that their bounds hold firmly. If x is nearer to the minimiser over
the others than the least of those forces, that minimiser is x*. So A as a whole may be wide or ill-conditioned.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._kaczmarz.sampling import Stream, generator
from ...backends.base import Array, Host
from ...backends.linalg import inner, norm, ratio
from ..conjugate import ConjugateGradients
from ..costs import PROBES
from ..error_bound import ErrorBound, of_scaling
from ..preconditioner import GUESSED_SLACK, STRONG_DAMPING
from ..rank.graded import has_light_rows
from ..rank.probe import Probe
from ..situation import Situation
from .base import MOST_SQUARED, Box, Outcome
from .loop import iterate, tamed

#: A run of conjugate gradients cuts the gradient by this much while bounds come and go, and this much once they stay.
_ROUGH, _DEEP = 0.1, 1e-4
#: It ends sooner once it has taken this many steps, and has left the box.
_STEPS_OUTSIDE = 16
#: The search shortens a step by this factor until it gains this share of what its slope promises.
_SHORTER, _ENOUGH = 0.3, 1e-2
#: A bound is firm if its force is this share of the terms in the residual, or this many times tol.
_FIRM, _FIRM_TOLS = 1e-8, 4


class Projected:
    exact = False

    def __init__(self, situation: Situation, box: Box) -> None:
        self.run, self.costs, self.box = situation.run, situation.costs, box
        matrix, D = self.run.matrix, self.run.space.put(situation.damped_norms)
        self.scale, self.singular = ratio(1.0, D)[:, None, :], False
        self.bound = ErrorBound(D, None, of_scaling(matrix.m, matrix.n, GUESSED_SLACK, proved=False))
        #: The force with which each variable is held at its bound, with the columns scaled.
        self.forces: Array = None
        self._free: Array = None
        self._searches = 0  # that had to shorten their step

    def take(self, slack: float, singular: bool) -> None:
        """What has been proved of the columns that the steps use."""
        matrix, self.singular = self.run.matrix, singular
        self.bound = replace(self.bound, conditioning=of_scaling(matrix.m, matrix.n, slack))

    def reduce(self, x: Array, gradient: Array, active: Host) -> tuple[Array, Array | None]:
        free = ~self.box.holds(x, gradient)
        settled = np.zeros(active.shape, bool) if self._free is None else (free == self._free).all(axis=2)
        self._free, self._settled, self._gradient = free, self.run.space.get(settled), gradient * free
        self.forces = abs(gradient) * self.scale * ~free
        return self._gradient, self._gradient * self.scale if self.singular else None

    def _direction(self, x: Array, box: Box, gradient: Array, free: Array, cut: float) -> Array:
        run, solver, scale = self.run, ConjugateGradients(self.run.monitor, gradient), self.scale * free
        (start,) = measure = solver.fetch(norm(gradient * scale))
        while (measure[0] > cut * start).all() and run.affords(2):
            solver.descend(scale * scale, cut * start / measure[0], self.costs)
            moved, taken = x + solver.state.correction, solver.steps
            measure = solver.fetch(norm(solver.state.gradient * scale), (box.clip(moved) != moved).any())
            run.monitor.check()
            if solver.steps == taken or (measure[1] and solver.steps >= _STEPS_OUTSIDE * (1 + self._searches)):
                break
        return solver.state.correction

    def _search(self, x: Array, box: Box, gradient: Array, step: Array) -> Array:
        """It goes at least to the first bound that the step meets, since the fit improves all the way there.

        It goes on even if the time is up, or the whole step would be lost.
        """
        run, edge = self.run, np.where(step < 0, box.lower, box.upper)
        reach = np.where(step != 0, (edge - x) / step, np.inf)
        least, length = min(float(reach.min()), 1.0), 1.0
        while length > least and length > 1e-12 and run.matrix.passes + 3 <= run.monitor.max_passes:
            move = box.clip(x + length * step) - x
            curvature = run.matrix.product(run.matrix.damp[:, None])(move)[1]
            slope, curvature = run.space.fetch(inner(gradient, move), curvature)
            if (slope > 0).all() and (curvature / 2 <= (1 - _ENOUGH) * slope).all():
                break
            length *= _SHORTER
        else:
            length = least
        self._searches += length < 1
        return np.where(reach <= length, edge, box.clip(x + length * step))

    def advance(self, x: Array, active: Host) -> Array:
        """Each right-hand side has its own free variables, and so its own sweeps."""
        x = x.copy()
        for column in np.flatnonzero(active[0]).tolist():
            one = np.s_[:, column : column + 1]
            box, gradient = Box(self.box.lower[one], self.box.upper[one]), self._gradient[one]
            cut = _DEEP if self._settled[0, column] else _ROUGH
            x[one] = self._search(x[one], box, gradient, self._direction(x[one], box, gradient, self._free[one], cut))
        return self.run.matrix.group.from_first(x)


def _probed(situation: Situation, scale: Array, most_passes: float) -> tuple[float, bool] | None:
    """For the columns with a nonzero scale: 1 over the least nonzero singular value, and whether they are singular."""
    run = situation.run
    start = generator(situation.setup.seed, Stream.PROBE).standard_normal((PROBES, run.matrix.n))
    probe = Probe(run, situation.costs, scale, start, x_damp=None, damp=float(run.matrix.damp[0]))
    found = probe.pursue(np.inf, most_passes - run.matrix.passes)
    return found and (found.slack, found.null is not None)


def solve(situation: Situation, box: Box, x: Array, passes: float) -> Outcome | None:
    """It gives up after about that many passes. None if the call's limits allow no step."""
    run, damp = situation.run, float(situation.run.matrix.damp[0])
    if not run.affords(4):
        return None
    stepper, most_passes = Projected(situation, box), run.matrix.passes + passes
    if strong := damp > STRONG_DAMPING * situation.damped_norms.max():
        stepper.take(situation.damped_norms.max() / damp, False)
    outcome = iterate(run, stepper, tamed(run, stepper, x), most_passes)
    stiff = run.tol is None and (damp > 0 or has_light_rows(situation, stepper.bound.norms))
    if strong or (outcome.converged.all() and not stiff):
        return outcome

    terms = stepper.bound.size(outcome.x) + run.space.put(run.problem.b_norm)
    margin = np.maximum(_FIRM * terms, run.space.put(_FIRM_TOLS * run.goal))
    firm = (stepper.forces > margin[:, :, None]).all(axis=1, keepdims=True)
    found = _probed(situation, stepper.scale * ~firm, most_passes) if run.matrix.passes < most_passes else None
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
