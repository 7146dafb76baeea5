"""A wide A, by a Cholesky factor of the Gram matrix of its rows.

For the weighted A, the x of least norm is a combination of rows:

    x = Aᴴ y,    (AAᴴ + damp²) y = b.

The factor only preconditions. Each step corrects y and x together, from the true residual b − Ax − damp² y. That leaves
x as accurate as a QR factor of Aᴴ would. If the columns have shares P of the damping, A P⁻¹ takes A's place. Columns
with no damping, F, are left out of it: y has to be at right angles to them, and they fit what is left of the residual.

This settles only systems whose rows are clearly independent, or held apart by the damping. It decides no rank.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._inputs import derived
from .._inputs.budget import has_room_for_factor
from .._inputs.matrix import Matrix
from .._inputs.pattern import column_counts
from ..backends.base import SAFE, Array, Host
from ..backends.linalg import EPS, adjoint, adjoint_times, norm, ratio, times
from .costs import Costs
from .direct import Solutions
from .error_bound import HIDDEN_IN_NORM, HIDDEN_IN_RESIDUAL, Conditioning, ErrorBound
from .factorization import WORST_OVER_LIKELY
from .factors.filtered import filtered
from .factors.inverse import appraise, frobenius, gram_error, unit_diagonal
from .rank.cut import hides_rank, least_proved
from .run import Run
from .situation import CHEAP_FACTOR, Setup

#: A factor serves if a step surely leaves no more than this share of the error.
_MOST_CONTRACTION = 0.02
#: That many steps take any such system to the level of rounding.
_MOST_STEPS = 10
#: A step reads A for the change of x, and again for the residual.
_PASSES_A_STEP = 2
#: The Gram matrix and two steps, which is what most systems take.
_USUAL_PASSES = 1 + 2 * _PASSES_A_STEP
#: The free columns are fitted without refinement of their factor, so it may amplify errors by no more than this.
_MOST_FREE_AMPLIFICATION = 1e3


class _FreeColumns(NamedTuple):
    """The weighted columns that have no damping, as the rows of (L, f, m) arrays."""

    numbers: Array  # (f,)
    columns: Array
    basis: Array  # orthonormal, and conjugated, so that `times` gives a vector's coordinates
    inverse: Array  # (L, f, f): from those coordinates to entries of x

    def removed_from(self, vectors: Array) -> Array:
        return vectors - adjoint_times(self.basis, times(self.basis, vectors))


class RowFactor(NamedTuple):
    """(AAᴴ + damp²)⁻¹ for the weighted A, in the directions that y may have."""

    #: Aᴴ without A's weights. Its own weights are P⁻², and zero for the free columns.
    tall: Matrix
    bound: ErrorBound
    #: The relative error of the Gram matrix that it inverts exactly.
    error: float
    free: _FreeColumns | None
    norms: Host  # (L, m): those of the damped rows
    rank: Host  # (L,)
    sound: Host  # (L,): whether the factor serves that system


@dataclass
class _Kept:
    tried: bool = False
    factor: RowFactor | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _Kept, ()  # a stored `Solver` holds no second matrix, so it factors again


def suits(run: Run) -> bool:
    """Whether A is wide, has room for the factor, and would not be solved sooner by conjugate gradients."""
    matrix, op = run.matrix, run.matrix.op
    if matrix.m >= matrix.n or matrix.rcond is not None or matrix.group.distributed or run.q is not None:
        return False
    if not run.monitor.affords(_USUAL_PASSES + 1):
        return False
    if not (op.sparse and op.stored):  # the rows may have to be written out
        return matrix.has_room_for_factor and (not op.sparse or _pays(run, matrix.m**2 * matrix.n / 2))
    has_room = has_room_for_factor(matrix.m, op.work.itemsize, matrix.entries, matrix.space.spare_bytes)
    return has_room and _pays(run, 0) and _pays(run, (column_counts(matrix) ** 2).sum() / 2)


def _pays(run: Run, pairs: float) -> bool:
    """For an A that is not dense, whose Gram matrix has that many terms. A cheap QR factor would be the next choice."""
    costs = Costs(run.rhs)
    return costs.qr(run.matrix.m) <= CHEAP_FACTOR or costs.row_factor(pairs) <= costs.iterating()


def _roots(matrix: Matrix) -> Array | None:
    """The roots of the weights, as (L, 1, m)."""
    return None if matrix.weights is None else np.sqrt(matrix.space.put(matrix.weights))[:, None, :]


def _weighted(roots: Array | None, vectors: Array) -> Array:
    return vectors if roots is None else vectors * roots


def _tall(matrix: Matrix) -> Matrix:
    tall = derived.adjoint_of(matrix)
    tall.damp = matrix.damp
    if matrix.profile is not None:
        tall.weights = tall.backend.put(ratio(1.0, matrix.profile) ** 2)
    return tall


def _free_columns(matrix: Matrix, tall: Matrix, numbers: Host) -> tuple[_FreeColumns, Host]:
    """Those columns with their factor, and for each system whether they are clearly independent."""
    space, placed = matrix.space, matrix.space.put(numbers)
    columns = _weighted(_roots(matrix), tall.reweighted(None).gather(placed).conj())
    scale = ratio(1.0, norm(columns))
    scaled = space.put((columns * scale[:, :, None]).swapaxes(1, 2))
    basis = adjoint(space.basis(scaled))
    inverse = space.invert_triangle(np.triu(basis @ scaled))
    independent = space.get(frobenius(inverse))[:, 0] < _MOST_FREE_AMPLIFICATION
    return _FreeColumns(placed, columns, basis, inverse * scale[:, :, None]), independent


def _build(matrix: Matrix) -> RowFactor | None:
    is_free = np.zeros((1, 1), bool) if matrix.profile is None else matrix.profile == 0
    if (is_free != is_free[0]).any() or is_free[0].sum() >= matrix.m:
        return None
    space, tall, roots, ones = matrix.space, _tall(matrix), _roots(matrix), np.ones((1, matrix.m))
    gram = tall.gram(ones)[0]
    G, D = unit_diagonal(tall, gram if roots is None else gram * roots * roots.swapaxes(1, 2), ones)
    shift = WORST_OVER_LIKELY * gram_error(tall, False)  # so that a singular system does not stop the rest of its batch
    G.reshape(len(G), -1)[:, :: matrix.m + 1] += shift
    if (half := space.inverse_cholesky(G)) is None:
        return None
    found = appraise(tall, half, D)
    amplification, factor = found.amplification[:, 0], half * ratio(1.0, D)[:, None, :]
    sound = (2 * shift * amplification**2 <= _MOST_CONTRACTION) & (amplification * least_proved(tall) < 1)
    sound &= ~hides_rank(tall, found.rank, amplification) & _in_range(matrix, tall, found.norms)

    free = None
    if is_free.any():
        free, independent = _free_columns(matrix, tall, np.flatnonzero(is_free[0]))
        excluded = space.basis(space.put(factor @ free.columns.swapaxes(1, 2)))
        factor, sound = factor - excluded @ (adjoint(excluded) @ factor), sound & independent
    bound = ErrorBound(D, factor, Conditioning(tall.m, tall.n, found.amplification, 1.0))
    return RowFactor(tall, bound, 2 * shift, free, found.norms, found.rank, sound) if sound.any() else None


def _in_range(matrix: Matrix, tall: Matrix, norms: Host) -> Host:
    """For each system, whether the squares of its rows' entries have neither overflowed nor underflowed."""
    if (safe := (norms > 1 / SAFE) & (norms < SAFE)).all():
        return safe[:, 0]
    is_zero = tall.reweighted(None).scan(np.ones((1, matrix.m))).column_magnitudes == 0
    if matrix.weights is not None:
        is_zero = is_zero | matrix.backend.get(matrix.weights == 0)
    return (safe | (is_zero & (norms == 0))).all(axis=1)


def row_factor(matrix: Matrix, setup: Setup) -> RowFactor | None:
    """The factor for the least damping of a wide matrix. None if it would serve no system."""
    kept = setup.kept(_Kept)
    if not kept.tried:
        kept.factor, kept.tried = _build(matrix), True
    return kept.factor and kept.factor._replace(tall=kept.factor.tall.counting(matrix.tally))


class _Iterate:
    """x, y and their residuals, with the rows last. b and the residuals are weighted."""

    def __init__(self, run: Run, factor: RowFactor) -> None:
        matrix, space = run.matrix, run.space
        self._run, self._factor, self._roots = run, factor, _roots(matrix)
        self._tall, self._bound = factor.tall, factor.bound
        self._damp = None
        if matrix.target_damp is not None:
            self._tall = self._tall.with_target_damp(matrix.target_damp)
            self._bound = filtered(self._tall, factor.bound)
        if self._tall.penalties.any():
            self._damp = space.put(self._tall.penalties)
        self.b = self.residual = self.defect = _weighted(self._roots, space.put(run.rhs.b).swapaxes(1, 2))
        self.x, self.y = run.zero, space.xp.zeros(self.b.shape, self.b.dtype)

    def advance(self) -> Array:
        """Correct y and x. Returns the size of the change of y, by the norms of the rows."""
        free, tall = self._factor.free, self._tall
        step = self._bound.step(self.defect)
        step = step if free is None else free.removed_from(step)
        change = tall.times(self._run.space.put(_weighted(self._roots, step).swapaxes(1, 2)))
        if tall.weights is not None:
            change *= self._run.space.put(tall.weights)[:, :, None]
        self.y += step
        self.x = change.swapaxes(1, 2) if self.x is self._run.zero else self.x + change.swapaxes(1, 2)
        return self._bound.size(step)

    def evaluate(self, rounded: bool) -> None:
        """Find the residuals, and fit the free entries of x. x may first be `rounded` to the caller's digits."""
        run, tall, free = self._run, self._tall, self._factor.free
        self.x = run.rhs.rounded(self.x) if rounded else self.x
        at_zero = run.space.xp.zeros(self.y.shape, self.y.dtype)
        fit = tall.sweep(at_zero, tall.backend.put(self.x.swapaxes(1, 2)), None).gradient
        self.residual = self.b - _weighted(self._roots, fit)
        penalty = 0 if self._damp is None else self._damp * (self._damp * self.y)
        if free is not None:
            before = self.x[:, :, free.numbers]
            after = before + times(free.inverse, times(free.basis, self.residual - penalty))
            self.x[:, :, free.numbers] = after = run.rhs.rounded(after) if rounded else after
            self.residual -= times(free.columns.swapaxes(1, 2), after - before)
        self.defect = self.residual - penalty

    def terms(self) -> tuple[Array, Array]:
        """Bounds on the terms that cancel in each row of Ax, over that row's norm; and on their norm over all rows."""
        matrix, space, free = self._run.matrix, self._run.space, self._factor.free
        scaled = self.x if matrix.profile is None else self.x * space.put(matrix.profile[:, None, :])
        row_norms = self._bound.norms
        of_each, of_all = norm(scaled), abs(scaled).max(axis=2) * norm(row_norms)[:, None]
        if free is not None:
            by_free = times(abs(free.columns).swapaxes(1, 2), abs(self.x[:, :, free.numbers]))
            of_each, of_all = of_each + (by_free / row_norms[:, None, :]).max(axis=2), of_all + norm(by_free)
        return of_each, of_all

    def blur(self) -> Array:
        """damp times the size of the terms that cancel in Aᴴy. Rounding those moves x where no step sees it."""
        size = norm(self.y * self._bound.norms[:, None, :])
        return size * (0 if self._damp is None else self._damp[:, :, 0])


def solve(run: Run, setup: Setup) -> Solutions | None:
    """The solutions of a run that `suits`. None if the factor serves no system, or the call's limits end the steps."""
    matrix, space, monitor, eps = run.matrix, run.space, run.monitor, run.rhs.eps
    monitor.announce("row gram")
    if (factor := row_factor(matrix, setup)) is None:
        return None
    at, scale = _Iterate(run, factor), ratio(1.0, factor.bound.norms)[:, None, :]
    scaled_b, before = space.later(lambda: (norm(at.b * scale),)), np.full(1, np.inf)
    finished, aim_eps = ~factor.sound[:, None], eps if run.tol is None else EPS
    for _ in range(_MOST_STEPS):
        monitor.check()
        if not monitor.affords(_PASSES_A_STEP + 1):  # the planner needs a pass to end the call
            return None
        monitor.iterations += 1
        step = space.get(at.advance())
        # A step is the last if the factor's error has left less of it than the rounding of b, or if it is only noise.
        finished = finished | (factor.error * step <= aim_eps * scaled_b()[0]) | ~(step < before / 2)
        at.evaluate(rounded=bool(finished.all()))
        if finished.all():
            monitor.enter("row gram")
            return _judged(run, factor, at, scaled_b()[0])
        before = step
    return None


def _judged(run: Run, factor: RowFactor, at: _Iterate, scaled_b: Host) -> Solutions:
    """The error of the fit is at most the norm of the defect, and damp times the part of x that is not Aᴴy.

    x is settled if each row's defect is what rounding leaves. A row of zeros has a residual that no x can change.
    """
    rhs, D = run.rhs, factor.bound.norms[:, None, :]
    figures = norm(at.residual), norm(at.defect * (D > 0)), norm(at.defect * ratio(1.0, D)), at.blur(), *at.terms()
    residual, defect, scaled_defect, blur, row_terms, terms = run.space.fetch(*figures)
    damp = run.matrix.damp[:, None] if run.matrix.target_damp is None else run.matrix.target_damp
    error = defect * (1 + HIDDEN_IN_NORM) + HIDDEN_IN_RESIDUAL * EPS * (terms + blur + rhs.b_norm)
    error += (rhs.eps > EPS) * rhs.eps * damp * row_terms
    attainable = HIDDEN_IN_RESIDUAL * rhs.eps * (np.sqrt(run.matrix.m) * row_terms + scaled_b)
    accurate = scaled_defect <= attainable if run.tol is None else error <= run.goal
    settled = (accurate & (error < np.inf)).all(axis=1) & factor.sound
    rank = np.broadcast_to(factor.rank, len(settled)).copy()
    return Solutions(at.x, residual, error, settled[:, None], rank, in_range=np.False_)
