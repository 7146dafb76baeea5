"""Steps with no factor: conjugate gradients on the variables that no bound holds, and a search along the projection."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._kaczmarz.sampling import Stream, generator
from ...backends.base import Array, Host
from ...backends.linalg import inner, norm, ratio
from ..conjugate import ConjugateGradients
from ..costs import PROBES
from ..error_bound import ErrorBound, of_scaling
from ..preconditioner import GUESSED_SLACK, STRONG_DAMPING
from ..rank.probe import Probe
from ..situation import Situation
from .base import Box

#: A run of conjugate gradients cuts the gradient by this much while bounds come and go, and this much once they stay.
_ROUGH, _DEEP = 0.1, 1e-4
#: It ends sooner once it has taken this many steps, and has left the box.
_STEPS_OUTSIDE = 16
#: The search shortens a step by this factor until it gains this share of what its slope promises.
_SHORTER, _ENOUGH = 0.3, 1e-2
#: The probes may take this share of the passes.
_PROBING_SHARE = 0.5


@dataclass
class _Kept:
    evidence: tuple[float | None, bool] | None = None


def _evidence(situation: Situation, scale: Array) -> tuple[float | None, bool]:
    """The reciprocal of the least nonzero singular value, if it was found, and whether A may be singular."""
    run, damp = situation.run, float(situation.run.matrix.damp[0])
    if damp > STRONG_DAMPING * situation.damped_norms.max():
        return situation.damped_norms.max() / damp, False
    start = generator(situation.setup.seed, Stream.PROBE).standard_normal((PROBES, run.matrix.n))
    probe = Probe(run, situation.costs, scale, start, x_damp=None, damp=damp)
    found = probe.pursue(np.inf, _PROBING_SHARE * run.monitor.max_passes)
    return (found.slack, found.null is not None) if found else (None, True)


class Projected:
    exact = False

    def __init__(self, situation: Situation, box: Box) -> None:
        self.run, self.costs, self.box = situation.run, situation.costs, box
        matrix, kept, D = self.run.matrix, situation.kept(_Kept), self.run.space.put(situation.damped_norms)
        self._scale = ratio(1.0, D)[:, None, :]
        self._free: Array = None
        self._searches = 0  # that had to shorten their step
        evidence = kept.evidence or _evidence(situation, self._scale)
        slack, self._singular = evidence
        if slack is not None:
            kept.evidence = evidence
        self.bound = ErrorBound(D, None, of_scaling(matrix.m, matrix.n, slack or GUESSED_SLACK, slack is not None))

    def reduce(self, x: Array, gradient: Array, active: Host) -> tuple[Array, Array | None]:
        free = ~self.box.holds(x, gradient)
        settled = np.zeros(active.shape, bool) if self._free is None else (free == self._free).all(axis=2)
        self._free, self._settled, self._gradient = free, self.run.space.get(settled), gradient * free
        return self._gradient, self._gradient * self._scale if self._singular else None

    def _direction(self, x: Array, box: Box, gradient: Array, free: Array, cut: float) -> Array:
        run, solver, scale = self.run, ConjugateGradients(self.run.monitor, gradient), self._scale * free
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
        """It goes at least to the first bound that the step meets, since the fit improves all the way there."""
        run, edge = self.run, np.where(step < 0, box.lower, box.upper)
        reach = np.where(step != 0, (edge - x) / step, np.inf)
        least, length = min(float(reach.min()), 1.0), 1.0
        while length > least and length > 1e-12 and run.affords(1):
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

    def advance(self, x: Array, active: Host, unexplained: Host) -> Array:
        """Each right-hand side has its own free variables, and so its own sweeps."""
        x = x.copy()
        for column in np.flatnonzero(active[0]).tolist():
            one = np.s_[:, column : column + 1]
            box, gradient = Box(self.box.lower[one], self.box.upper[one]), self._gradient[one]
            cut = _DEEP if self._settled[0, column] else _ROUGH
            x[one] = self._search(x[one], box, gradient, self._direction(x[one], box, gradient, self._free[one], cut))
        return self.run.matrix.group.from_first(x)
