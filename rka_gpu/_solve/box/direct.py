"""The active-set method on A's own rows, or on their QR factor. It suits any shape, rank and weights.

`backends/active_set.py` has the method itself. One call of it, a *round*, is backward stable. Each further round starts
afresh from the true residual, so it refines x and tests every bound again. x has converged once a round moves the fit
by no more than rounding explains.

A column is taken for dependent if what the free columns leave of it is below the *cut*. That is the level of rounding:
of the arithmetic, or of A's entries if they are in single precision.

A row is *light* if it is far shorter than the longest, as those of a slight damping are. D holds the column norms, and
(B, k) figures are for B systems with k right-hand sides each.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...backends.active_set import SPOILT, BoxProblems
from ...backends.base import Array, Host
from ...backends.linalg import EPS, norm, ratio, times
from ..error_bound import HIDDEN_IN_NORM
from ..rank.cut import qr_rounding, resolution
from ..run import Run
from ..stopping import exact_fit
from .base import Box, Outcome
from .reduction import Reduced

#: The most rounds of the active-set method on one problem.
_MOST_ROUNDS = 8
#: Damping of this many times the cut keeps every column apart from the others.
_CLEAR = 10
#: The sums down a column are not compensated, and err by up to this share of eps for each row.
_ERROR_A_ROW = 1 / 4
#: That error is counted for at most this many rows.
_LONGEST_SUM = 1024


class Found(NamedTuple):
    """An outcome of the active-set method, with two more (B, k) figures."""

    outcome: Outcome
    forgone: Host  # the most that a column which was taken for dependent would have moved the fit
    terms: Host  # ‖Dx‖ + ‖b‖: the size of what cancels in the residual


class Direct:
    """The minimisation of ‖c − M x‖ over the box, for the M and c of a `Reduced` system."""

    def __init__(self, run: Run, system: Reduced, box: Box) -> None:
        self.run, self.system, self.box = run, system, box
        #: The backward error of a round, as a share of a column's norm.
        self._rounding = qr_rounding(run.matrix.n) + EPS * _ERROR_A_ROW * min(run.matrix.m, _LONGEST_SUM)

    def solve(self, start: Array | None) -> Found:
        """Minimise from `start`, a point of the box; or from the point nearest to zero, if that fits better."""
        run, matrix, D = self.run, self.run.matrix, self.system.norms
        x = self.box.clip(run.zero)
        if start is not None:
            better = norm(self._residual(start)) <= norm(self._residual(x))
            x = np.where(better[:, :, None] & (D > 0)[:, None, :], start, x)

        # Columns that only the rounding of A's dtype tells apart count as one, unless damping is stronger.
        dtype_cut = resolution(matrix)
        coarse = dtype_cut > self._rounding and (matrix.least_damping(run.space.get(D)) < dtype_cut).all()
        found = self._minimise(x, dtype_cut if coarse else self._rounding, np.ones(x.shape[:2], bool))
        if coarse and (found.forgone > 0).any():
            found = self._with_stored_numbers(found)
        if run.tol is None:
            return found
        return found._replace(outcome=found.outcome._replace(converged=found.outcome.error <= run.goal))

    def _with_stored_numbers(self, coarse: Found) -> Found:
        """Solve again with A's single-precision entries taken as exact, where a column was taken for dependent.

        The error bound has to cover that minimiser. Its x is taken only where `tol` demands it, and rounding allows.
        """
        run, x = self.run, coarse.outcome.x
        doubtful = coarse.forgone > 0
        exact = self._minimise(x, self._rounding, doubtful)
        apart = run.space.get(norm(times(self.system.M, exact.outcome.x - x)))
        error = np.where(doubtful, apart + exact.outcome.error, coarse.outcome.error)
        taken = doubtful & (error > run.goal) & (run.rhs.eps * exact.terms < run.goal)
        return self._either(taken, exact, coarse._replace(outcome=coarse.outcome._replace(error=error)))

    def _minimise(self, x: Array, cut: float, active: Host) -> Found:
        """Minimise from x for the `active` solutions: by plain rounds, then by careful ones if some rows are light.

        A careful round takes each entry below its rounding error for zero, so that light rows decide what heavy ones
        leave open. It comes last because it is several times as slow. Its zeros spoil the fit if columns nearly depend
        on others, but not exactly, as a kernel matrix's do. The plain x then stands, and has converged only if the
        light rows are damping that is clear of the cut.
        """
        entry_terms = self.system.terms
        if entry_terms is None:
            return self._rounds(x, cut, active, None, _MOST_ROUNDS)
        damped = self.system.damping > _CLEAR * cut
        # Without such damping the plain x cannot count as converged, so one round will do as a start.
        plain = self._rounds(x, cut, active, None, _MOST_ROUNDS if damped.any() else 1)
        careful = self._rounds(plain.outcome.x, cut, active, entry_terms, _MOST_ROUNDS)
        spoilt = careful.outcome.objective > plain.outcome.objective + SPOILT / 2 * plain.terms
        plain = plain._replace(outcome=plain.outcome._replace(converged=plain.outcome.converged & damped))
        return self._either(spoilt, plain, careful)

    def _rounds(self, x: Array, cut: float, active: Host, entry_terms: Array | None, most: int) -> Found:
        """Repeat the active-set method from x until the `active` solutions have converged, at most `most` times.

        The rounds are careful if `entry_terms` gives the size that each entry's rounding error is in proportion to.
        """
        run, space, box, b_norm = self.run, self.run.space, self.box, self.run.rhs.b_norm
        M, D, data_rows = self.system.M, self.system.norms, self.system.data_rows
        plain = entry_terms is None
        scale = ratio(1.0, D)
        residual = self._residual(x)
        error = np.full(active.shape, np.inf)
        forgone = np.zeros(active.shape)
        converged = np.zeros(active.shape, bool)
        floor = exact_fit(EPS, 0.0, b_norm) / 2  # a residual norm that is as good as zero
        for number in range(most):
            # A careful round has a floor of zero, for the sake of the light rows. Infinity skips a solution.
            floor = space.put(np.where(active, floor * plain, np.inf))
            free = box.inside(x) & (x != 0)  # the columns to free at once; a start from zero has none
            problems = BoxProblems(M, scale, entry_terms, cut, x, *box, free, residual, floor)
            found = run.matrix.group.from_first(space.minimise(problems, run.monitor.late))
            x, before = found.x, residual
            residual = self._residual(x)
            figures = space.fetch(norm(residual), norm(residual - before), norm(x * D[:, None, :]), *found[1:])
            objective, moved, size, finished, amplification, now_forgone = run.matrix.group.from_first(figures)

            # The residual always bounds the error. A repeated round that hardly moves the fit gives a better bound.
            floor = exact_fit(EPS, size, b_norm)
            terms = size + b_norm
            bound = objective * (1 + HIDDEN_IN_NORM) + self._rounding * terms
            done = (objective <= floor) & plain
            if number > 0:
                noise = self._rounding_in_fit(objective, terms, amplification)
                still = (finished > 0) & (moved <= noise)
                bound = np.fmin(bound, np.where(still, noise + moved, np.inf))
                done = done | still

            error = np.where(active, bound, error)
            forgone = np.where(active, now_forgone, forgone)
            converged = converged | (active & done)
            active = active & ~converged & ((finished > 0) | plain)
            run.monitor.iterations += 1
            run.monitor.report(x, error)
            if run.monitor.halted or not active.any():
                break
        residual_norm = objective if data_rows is None else space.get(norm(residual * data_rows))
        return Found(Outcome(x, residual_norm, objective, error, converged, D), forgone, terms)

    def _residual(self, x: Array) -> Array:
        """Return c − M x."""
        return self.system.c if x is self.run.zero else self.system.c - times(self.system.M, x)

    def _rounding_in_fit(self, objective: Host, terms: Host, amplification: Host) -> Host:
        """Return how far rounding errors in A can move the fit.

        `amplification` is about the condition number of the free columns. The part that goes with the residual is the
        lesser of a first-order bound and a bound through the objective.
        """
        by_residual = np.fmin(amplification * objective, np.sqrt(objective * terms / self._rounding))
        return self._rounding * (terms + by_residual)

    def _either(self, chosen: Host, first: Found, second: Found) -> Found:
        """Return `first` for the (B, k) chosen solutions, and `second` for the others."""
        one, other = first.outcome, second.outcome
        outcome = Outcome(
            x=self.run.where(chosen, one.x, other.x),
            residual=np.where(chosen, one.residual, other.residual),
            objective=np.where(chosen, one.objective, other.objective),
            error=np.where(chosen, one.error, other.error),
            converged=np.where(chosen, one.converged, other.converged),
            norms=self.system.norms,
        )
        forgone = np.where(chosen, first.forgone, second.forgone)
        return Found(outcome, forgone, np.where(chosen, first.terms, second.terms))
