"""The active-set method on A's own rows, or on their QR factor. It suits any shape, rank and weights.

A run is backward stable. Each further run starts from the true residual with a new tableau, so it refines x and tests
every bound again. x has converged once a run moves the fit by no more than rounding explains.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...backends.active_set import SPOILT, Programmes
from ...backends.base import Array, Host
from ...backends.linalg import EPS, norm, ratio, times
from ..error_bound import HIDDEN_IN_NORM
from ..rank.cut import qr_rounding, resolution
from ..run import Run
from ..stopping import exact_fit
from .base import Box, Outcome
from .reduction import Reduced

_MOST_RUNS = 8
#: Damping of this many times the cut keeps every column apart from the others.
_CLEAR = 10
#: A column's sums are not compensated. They err by up to this share of eps for each row, and have at most this many.
_LONG_SUMS, _LONGEST_SUM = 1 / 4, 1024


class Found(NamedTuple):
    outcome: Outcome
    forgone: Host  # see `Minimisers`
    terms: Host  # the size of what cancels in the residual


class Direct:
    def __init__(self, run: Run, system: Reduced, box: Box) -> None:
        self.run, self.system, self.box = run, system, box
        self._rounding = qr_rounding(run.matrix.n) + EPS * _LONG_SUMS * min(run.matrix.m, _LONGEST_SUM)

    def residual(self, x: Array) -> Array:
        return self.system.c if x is self.run.zero else self.system.c - times(self.system.M, x)

    def _error(self, objective: Host, terms: Host, amplification: Host) -> Host:
        """What rounding errors in A do to the fit: to first order, or, where that is less, through the objective."""
        by_residual = np.fmin(amplification * objective, np.sqrt(objective * terms / self._rounding))
        return self._rounding * (terms + by_residual)

    def _runs(self, x: Array, cut: float, active: Host, heavy: Array | None = None, most: int = _MOST_RUNS) -> Found:
        run, space, box, (M, _, D, _, undamped, _) = self.run, self.run.space, self.box, self.system
        scale, residual, b_norm = ratio(1.0, D), self.residual(x), run.rhs.b_norm
        error, forgone, settled = np.full(active.shape, np.inf), np.zeros(active.shape), np.zeros(active.shape, bool)
        floor = exact_fit(EPS, 0.0, b_norm) / 2
        for number in range(most):
            floor = space.put(np.where(active, floor * (heavy is None), np.inf))
            programmes = Programmes(M, scale, heavy, cut, x, *box, box.inside(x) & (x != 0), residual, floor)
            found = run.matrix.group.from_first(space.minimise(programmes, run.monitor.late))
            x, before, residual = found.x, residual, self.residual(found.x)
            figures = space.fetch(norm(residual), norm(residual - before), norm(x * D[:, None, :]), *found[1:])
            objective, moved, size, finished, amplification, lost = run.matrix.group.from_first(figures)

            floor, terms = exact_fit(EPS, size, b_norm), size + b_norm
            bound, done = (
                objective * (1 + HIDDEN_IN_NORM) + self._rounding * terms,
                (objective <= floor) & (heavy is None),
            )
            if number:
                noise = self._error(objective, terms, amplification)
                still = (finished > 0) & (moved <= noise)
                bound, done = np.fmin(bound, np.where(still, noise + moved, np.inf)), done | still
            error, settled = np.where(active, bound, error), settled | (active & done)
            forgone, active = np.where(active, lost, forgone), active & ~settled & ((finished > 0) | (heavy is None))
            run.monitor.iterations += 1
            run.monitor.report(x, error)
            if run.monitor.halted or not active.any():
                break
        misfit = objective if undamped is None else space.get(norm(residual * undamped))
        return Found(Outcome(x, misfit, objective, error, settled, D), forgone, terms)

    def _either(self, chosen: Host, first: Found, second: Found) -> Found:
        """The first where it is chosen."""
        figures = ((*found.outcome[1:5], *found[1:]) for found in (first, second))
        residual, objective, error, converged, forgone, terms = (
            np.where(chosen, *pair) for pair in zip(*figures, strict=True)
        )
        x = self.run.where(chosen, first.outcome.x, second.outcome.x)
        return Found(Outcome(x, residual, objective, error, converged, self.system.norms), forgone, terms)

    def _minimise(self, x: Array, cut: float, active: Host) -> Found:
        """Light rows get their turn last, since runs that allow for them are several times as slow.

        Those spoil the fit if columns nearly depend on others, but not exactly, as a kernel's do. The first x then
        stands, and has converged if only damping is light, and is clear of the arithmetic's noise.
        """
        heavy, damped = self.system.terms, self.system.damping > _CLEAR * cut
        plain = self._runs(x, cut, active, None, _MOST_RUNS if heavy is None or damped.any() else 1)
        if heavy is None:
            return plain
        careful = self._runs(plain.outcome.x, cut, active, heavy)
        spoilt = careful.outcome.objective > plain.outcome.objective + SPOILT / 2 * plain.terms
        plain = plain._replace(outcome=plain.outcome._replace(converged=plain.outcome.converged & damped))
        return self._either(spoilt, plain, careful)

    def solve(self, start: Array | None) -> Found:
        """From that point of the box, where it fits better than the one nearest to zero."""
        run, matrix, D = self.run, self.run.matrix, self.system.norms
        x = self.box.clip(run.zero)
        if start is not None:
            better = norm(self.residual(start)) <= norm(self.residual(x))
            x = np.where(better[:, :, None] & (D > 0)[:, None, :], start, x)
        # As in `Cut`, columns that only the rounding of A's dtype tells apart count as one, unless damping is stronger.
        coarse = (
            resolution(matrix) > self._rounding and (matrix.least_damping(run.space.get(D)) < resolution(matrix)).all()
        )
        found = self._minimise(x, resolution(matrix) if coarse else self._rounding, np.ones(x.shape[:2], bool))
        if coarse and (found.forgone > 0).any():
            found = self._with_stored_numbers(found)
        if run.tol is None:
            return found
        return found._replace(outcome=found.outcome._replace(converged=found.outcome.error <= run.goal))

    def _with_stored_numbers(self, coarse: Found) -> Found:
        """The error bound has to cover the minimiser for A as it is stored. Where tol demands it, that is taken."""
        run, x, doubtful = self.run, coarse.outcome.x, coarse.forgone > 0
        exact = self._minimise(x, self._rounding, doubtful)
        apart = run.space.get(norm(times(self.system.M, exact.outcome.x - x)))
        error = np.where(doubtful, apart + exact.outcome.error, coarse.outcome.error)
        taken = doubtful & (error > run.goal) & (run.rhs.eps * exact.terms < run.goal)
        return self._either(taken, exact, coarse._replace(outcome=coarse.outcome._replace(error=error)))
