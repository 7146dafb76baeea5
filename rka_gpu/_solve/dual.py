"""A wide A, by a Cholesky factor of the Gram matrix of its rows.

For the weighted A, the x of least norm is a combination of rows:

    x = Aᴴ y,    (AAᴴ + damp²) y = b.

The factor only preconditions. Each step corrects y and x together, from the true residual b − Ax − damp² y, which is
called the *defect*. Two steps usually leave x as accurate as a QR factor of Aᴴ would. If the penalty is ‖damp P x‖² for
a diagonal P, then A P⁻¹ takes A's place. The *free* columns F, which have no damping, are left out of it: y has to be
at right angles to them, and they fit what is left of the residual.

This route *settles* (solves and proves) only systems whose rows are clearly independent, or held apart by the damping.
It drops no direction: the rank is the number of nonzero rows, or unknown if the damping hides it.

`tall` is Aᴴ, whose columns are A's rows. The *amplification* estimates its condition number with unit columns. In the
shapes there are B systems with k right-hand sides each, and L is B, or 1 if they share an A.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._inputs import derived
from .._inputs.budget import has_room_for_factor
from .._inputs.pattern import column_counts
from .._inputs.right_sides import RightSides
from .._monitor import Monitor
from ..backends.base import FEW_VECTORS, Array, Host
from ..backends.interface import is_small
from ..backends.linalg import EPS, norm, ratio, times
from .costs import Costs
from .error_bound import HIDDEN_IN_NORM, HIDDEN_IN_RESIDUAL
from .factors.filtered import filtered
from .factors.inverse import shows_rank
from .factors.of_rows import RowFactor, root_weights, row_factor, rows_in_range, weighted
from .handover import MOST_COPIED, Solutions
from .rank.cut import safe_singular_value
from .run import Run
from .situation import Setup

#: A factor that `row_factor` accepts takes any system to the level of rounding within this many steps.
_MAX_STEPS = 10
#: A step reads A for the change of x, and again for the residual.
_PASSES_PER_STEP = 2
#: The reads of A for the Gram matrix and two steps, which is what most systems take.
_USUAL_PASSES = 1 + 2 * _PASSES_PER_STEP
#: The fused kernel, which solves a small system in one call, takes two steps. They reach the level of rounding up to
#: this amplification.
MOST_FUSED_AMPLIFICATION = 1e4


class _Outcome(NamedTuple):
    """x, y and the residuals after the last step. All vectors but x are (B, k, m), and are weighted."""

    x: Array  # (B, k, n)
    y: Array
    b: Array
    residual: Array  # b − Ax
    defect: Array  # b − Ax − damp² y
    norms: Array  # (L, m): those of the damped rows
    damped_x: Array  # P x, which bounds the terms of Ax from the columns that have a damping
    free_terms: Array | None  # |F| |x|, the terms of Ax from the free columns


def suits(rhs: RightSides, monitor: Monitor) -> bool:
    """Return whether A is wide, on one process and without `rcond`, and memory and limits have room for its factor."""
    matrix, op = rhs.matrix, rhs.matrix.op
    if matrix.m >= matrix.n or matrix.rcond is not None or matrix.group.distributed:
        return False
    if op.sparse and op.stored:
        has_room = has_room_for_factor(matrix.m, op.work.itemsize, matrix.entries, matrix.space.spare_bytes)
    else:  # the rows may have to be written out
        has_room = matrix.has_room_for_factor
    return has_room and monitor.affords(_USUAL_PASSES + 1)


def price(rhs: RightSides) -> float:
    """Return the predicted seconds of the factor, for a sparse A or an operator. A dense A is never priced."""
    matrix = rhs.matrix
    # AAᴴ takes a product for each pair of entries in a column.
    terms = (column_counts(matrix) ** 2).sum() / 2 if matrix.op.stored else np.inf
    return Costs(rhs).row_factor(terms)


class _Iterate:
    """x, y and their residuals during the steps, with the rows on the last axis. b and the residuals are weighted."""

    def __init__(self, run: Run, factor: RowFactor) -> None:
        matrix, space = run.matrix, run.space
        self._run, self._factor = run, factor
        self._roots = root_weights(matrix)
        self._tall, self._bound = factor.tall, factor.bound
        self._damp = None
        if matrix.target_damp is not None:
            self._tall = self._tall.with_target_damp(matrix.target_damp)
            self._bound = filtered(self._tall, factor.bound)
        if self._tall.entry_damp.any():
            self._damp = space.put(self._tall.entry_damp)
        self.b = self.residual = self.defect = weighted(self._roots, space.put(run.rhs.b).swapaxes(1, 2))
        self.x = run.zero
        self.y = space.xp.zeros(self.b.shape, self.b.dtype)

    def advance(self) -> Array:
        """Correct y and x. Return the norm of the change of y, with each entry scaled by its row's norm."""
        free, tall = self._factor.free, self._tall
        step = self._bound.step(self.defect)
        step = step if free is None else free.removed_from(step)
        change = tall.times(self._run.space.put(weighted(self._roots, step).swapaxes(1, 2)))
        if tall.weights is not None:
            change *= self._run.space.put(tall.weights)[:, :, None]
        self.y += step
        self.x = change.swapaxes(1, 2) if self.x is self._run.zero else self.x + change.swapaxes(1, 2)
        return self._bound.size(step)

    def evaluate(self, rounded: bool) -> None:
        """Find the residuals, and fit the free entries of x. x may first be `rounded` to the caller's digits."""
        run, tall, free = self._run, self._tall, self._factor.free
        self.x = run.rhs.rounded(self.x) if rounded else self.x
        # At y = 0, and with x as its right-hand side, the gradient of Aᴴ is Ax.
        at_zero = run.space.xp.zeros(self.y.shape, self.y.dtype)
        fit = tall.sweep(at_zero, tall.backend.put(self.x.swapaxes(1, 2)), None).gradient
        self.residual = self.b - weighted(self._roots, fit)
        penalty = 0 if self._damp is None else self._damp * (self._damp * self.y)
        if free is not None:  # the free entries take up the least-squares fit of the defect by their columns
            before = self.x[:, :, free.numbers]
            after = before + times(free.inverse, times(free.basis, self.residual - penalty))
            after = run.rhs.rounded(after) if rounded else after
            self.x[:, :, free.numbers] = after
            self.residual -= times(free.columns.swapaxes(1, 2), after - before)
        self.defect = self.residual - penalty

    def outcome(self) -> _Outcome:
        """Return the present x, y and residuals, with the terms that bound their rounding errors."""
        matrix, free = self._run.matrix, self._factor.free
        damped_x = self.x if matrix.damp_shares is None else self.x * matrix.space.put(matrix.damp_shares[:, None, :])
        free_terms = None
        if free is not None:
            free_terms = times(abs(free.columns).swapaxes(1, 2), abs(self.x[:, :, free.numbers]))
        return _Outcome(self.x, self.y, self.b, self.residual, self.defect, self._bound.norms, damped_x, free_terms)


def solve(run: Run, setup: Setup) -> Solutions | None:
    """Solve a run that `suits`. Return None if no factor serves, or the call's limits end the steps."""
    run.monitor.announce("row gram")
    found = _solve_by_kernel(run) if _suits_kernel(run) else None
    if found is None or found.settled.mean() < 1 - MOST_COPIED:  # too many are left to be solved apart
        factor = row_factor(run.matrix, setup)
        found = None if factor is None else _solve_by_steps(run, factor)
    if found is not None and found.settled.any():
        run.monitor.enter("row gram")
    return found


def _suits_kernel(run: Run) -> bool:
    """Return whether the fused kernel takes Aᴴ. It has one damping for a system, and factors each system anew."""
    matrix = run.matrix
    systems, k, _ = run.rhs.shape
    plain = matrix.damp_shares is None and matrix.target_damp is None and matrix.systems == systems
    max_targets = max(FEW_VECTORS, matrix.m) if systems > 1 else FEW_VECTORS
    return plain and k <= max_targets and is_small(matrix.op, transposed=True)


def _solve_by_kernel(run: Run) -> Solutions:
    """Take both steps in one kernel. It solves r + Aᴴy = 0 and damp² y − A r = b, so that x = −r."""
    matrix, space, damp = run.matrix, run.space, run.matrix.damp[:, None]
    roots = root_weights(matrix)
    b = weighted(roots, run.rhs.b.swapaxes(1, 2))
    tall = derived.adjoint_of(matrix, roots)
    matrix.passes += 1
    run.monitor.iterations += 1
    y, r, defect, norms, amplification = tall.op.solve_augmented(None, b, damp, single=run.rhs.eps > EPS)
    x = np.negative(r, out=r)
    residual = defect + space.put(damp[:, :, None] ** 2) * y if damp.any() else defect
    outcome = _Outcome(x, y, b, residual, defect, norms, x, None)

    amplification, norms = space.fetch(amplification, norms)
    sound = amplification[:, 0] < min(MOST_FUSED_AMPLIFICATION, 1 / safe_singular_value(tall))
    rank = (norms > 0).sum(axis=1)
    if damp.any():
        rank = np.where(shows_rank(amplification, damp, norms).all(axis=1), rank, -1)
    return _judge(run, outcome, sound & rows_in_range(matrix, tall, norms), rank)


def _solve_by_steps(run: Run, factor: RowFactor) -> Solutions | None:
    """Refine with the factor until the steps are down to rounding or stall. Return None if a limit comes first."""
    space, monitor = run.space, run.monitor
    iterate = _Iterate(run, factor)
    # This norm, with each entry of b divided by its row's norm, arrives with the size of the first step.
    scaled_b = space.later(lambda: (norm(iterate.b * ratio(1.0, factor.bound.norms)[:, None, :]),))
    aim_eps = run.rhs.eps if run.tol is None else EPS  # a tol may ask for more than x's dtype usually gives
    finished = ~factor.sound[:, None]
    previous_size = np.full(1, np.inf)
    for _ in range(_MAX_STEPS):
        monitor.check()
        if not monitor.affords(_PASSES_PER_STEP + 1):  # the planner needs a pass to end the call
            return None
        monitor.iterations += 1
        step_size = space.get(iterate.advance())
        leaves_only_rounding = factor.error * step_size <= aim_eps * scaled_b()[0]
        has_stalled = ~(step_size < previous_size / 2)
        finished = finished | leaves_only_rounding | has_stalled
        iterate.evaluate(rounded=bool(finished.all()))
        if finished.all():
            return _judge(run, iterate.outcome(), factor.sound, factor.rank)
        previous_size = step_size
    return None


class _Norms(NamedTuple):
    """The (B, k) norms by which an `_Outcome` is judged. A `scaled` one has each row divided by that row's norm."""

    residual: Host
    defect: Host  # without the rows of zeros, whose residual no x can change
    scaled_defect: Host
    y_terms: Host  # of the terms that cancel in Aᴴy
    x: Host  # of P x
    x_terms: Host  # of the terms that cancel in Ax
    scaled_terms: Host  # of b and the terms that cancel in Ax


def _norms(run: Run, outcome: _Outcome) -> _Norms:
    """Compute the norms of an outcome, and fetch them in one wait."""
    row_norms = outcome.norms[:, None, :]
    row_scale = ratio(1.0, row_norms)
    x = norm(outcome.damped_x)
    x_terms = norm(row_norms) * x
    scaled_terms = np.sqrt(run.matrix.m) * x + norm(outcome.b * row_scale)
    if outcome.free_terms is not None:
        x_terms = x_terms + norm(outcome.free_terms)
        scaled_terms = scaled_terms + norm(outcome.free_terms * row_scale)
    defect = norm(outcome.defect * (row_norms > 0))
    scaled_defect = norm(outcome.defect * row_scale)
    residual = norm(outcome.residual)
    y_terms = norm(outcome.y * row_norms)
    return _Norms(*run.space.fetch(residual, defect, scaled_defect, y_terms, x, x_terms, scaled_terms))


def _error_bound(run: Run, norms: _Norms) -> Host:
    """Bound the error of the fit by the defect, plus damp times the part of x that rounding has moved off Aᴴy."""
    matrix, rhs = run.matrix, run.rhs
    damp = matrix.damp[:, None] if matrix.target_damp is None else matrix.target_damp
    # Rounding can hide a few eps of the terms that cancel in a product.
    hidden_defect = HIDDEN_IN_RESIDUAL * EPS * (norms.x_terms + rhs.b_norm)
    off_row_space = HIDDEN_IN_RESIDUAL * EPS * norms.y_terms + rhs.eps * norms.x
    return norms.defect * (1 + HIDDEN_IN_NORM) + hidden_defect + damp * off_row_space


def _judge(run: Run, outcome: _Outcome, sound: Host, rank: Host) -> Solutions:
    """Return the solutions with their error bounds, and which systems are settled.

    A system is settled if its factor is `sound`, and x meets `tol` or, without one, is at the level of rounding.
    """
    rhs = run.rhs
    norms = _norms(run, outcome)
    error = _error_bound(run, norms)
    if run.tol is None:
        accurate = norms.scaled_defect <= HIDDEN_IN_RESIDUAL * rhs.eps * norms.scaled_terms
    else:
        accurate = error <= run.goal
    settled = (accurate & (error < np.inf)).all(axis=1) & sound
    in_range = rhs.surely_in_range(norms.x) if run.matrix.damp_shares is None else np.zeros(1, bool)
    ranks = np.broadcast_to(rank, len(settled)).copy()
    return Solutions(outcome.x, norms.residual, error, settled[:, None], ranks, in_range)
