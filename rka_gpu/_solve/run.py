"""The state of one `solve` call: the iterate, what a sweep showed about it, and what is proved."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._monitor import Monitor
from ..backends.base import FEW_VECTORS, Array, Host, Sweep
from ..backends.interface import Later
from ..backends.linalg import EPS, constant, norm
from .error_bound import HIDDEN_IN_NORM, HIDDEN_IN_RESIDUAL

#: A relative difference between residual norms that rounding alone never causes.
_BEYOND_ROUNDING = 1e-6


class Evaluation(NamedTuple):
    """What one sweep shows about x. Norms are (B, k), and on the host."""

    gradient: Array  # Aᴴ(b − Ax) − damp² x
    objective: Host  # the residual norm with the damping term
    residual: Host  # and without it
    peak: Host  # the residual's 4-norm


class _Best(NamedTuple):
    x: Array
    objective: Host
    residual: Host


class Run:
    """x is an array of `space`, and is never changed in place. All that is known about it is on the host."""

    def __init__(self, monitor: Monitor, x0: Array | None, tol: float | None, q: int | None) -> None:
        self.monitor, self.rhs, self.matrix = monitor, monitor.rhs, monitor.matrix
        rhs, matrix = self.rhs, self.matrix
        self.space, self.tol, self.q = matrix.space, tol, q
        self.out_of_passes = False
        #: That of each system, or −1; and why a result may fall short.
        self.rank, self.rank_in_doubt, self.rows_in_doubt = np.full(1, -1), False, False
        #: The least error that the iteration itself has seen, with no proof.
        self.estimate = self._unknown = constant(np.inf, rhs.shape[:2])
        self.sweep_at: Callable[[Array], Sweep] = lambda x: matrix.sweep(x, rhs.b, matrix.weights)
        #: ‖Dx‖, once the column norms D are known.
        self.size_of: Callable[[Array], Array] = lambda x: np.zeros(x.shape[:2])
        systems, k, n = rhs.shape
        self.zero = self.space.xp.zeros((systems, n, k), matrix.op.work).swapaxes(1, 2)  # as a wide sweep lays x out
        self.restart(self.zero if x0 is None else x0)

    @cached_property
    def goal(self) -> Host:
        return (self.tol or 0.0) * self.rhs.b_norm

    @cached_property
    def _best(self) -> _Best:
        return _Best(self.zero, self.rhs.b_norm, self.rhs.b_norm)

    def restart(self, x: Array) -> None:
        """Forget what was proved, and go on from x."""
        self.converged = np.zeros(x.shape[:2], bool)
        #: Whether x is a combination of rows. Then it needs no knowledge of the rank to be the least-norm x.
        self.in_row_space = x is self.zero
        #: Whether x comes from the caller, and so may have any part in the null space.
        self.guessed = x is not self.zero
        self.move(x)

    def move(self, x: Array) -> None:
        self.x, self.error = x, self._unknown
        self._evaluation: Evaluation | None = None
        self._pending: tuple[Array, Later] | None = None
        #: Whether x is known to survive its conversion to the caller's dtype.
        self.in_range = False
        #: How far, in the measure, the correction that led here may have been from the true one.
        self.uncertainty = self._unknown

    def where(self, chosen: Array, x: Array, otherwise: Array) -> Array:
        """x for the chosen (B, k) solutions."""
        if isinstance(chosen, np.ndarray) and (chosen.all() or not chosen.any()):
            return x if chosen.all() else otherwise
        return np.where(self.space.put(chosen[:, :, None]), x, otherwise)

    def accept(self, evaluation: Evaluation, error: Host, converged: Host | bool = True) -> None:
        """Take figures for x that were worked out without another sweep."""
        self._evaluation, self.error, self.converged = evaluation, error, self.converged | converged

    @property
    def done(self) -> bool:
        return bool(self.converged.all())

    @property
    def evaluated(self) -> bool:
        return self._evaluation is not None or self._pending is not None

    def affords(self, passes: float) -> bool:
        """Whether that many passes fit in the limits, beside the sweep that has to close the call."""
        enough = self.monitor.affords(passes + 1)
        self.out_of_passes |= not enough and self.monitor.halted is None
        return enough

    def gradient(self, exact: bool = False) -> Array:
        """Sweep at x, unless that was done. It does not wait, so `evaluate` may yet replace x.

        Unless the caller wants the `exact` x, and will move it again, x is first rounded.
        """
        if self._evaluation is not None:
            return self._evaluation.gradient
        if self._pending is None:
            if not exact:
                self.round()
            self._pending = self._begin(self.sweep_at(self.x))
        return self._pending[0]

    def sweep_with_gram(self, scale: Host, single: bool) -> Array:
        """`gradient`, in the same read of A as a Gram matrix, which it returns."""
        self.round()
        gram, sweep = self.matrix.gram(scale, single=single, at=(self.x, self.rhs.b))
        assert sweep is not None
        self._pending = self._begin(sweep)
        return gram

    def evaluate(self, exact: bool = False) -> Evaluation:
        """All that this sweep shows. An x that fits worse than zero is replaced by zero."""
        if self._evaluation is None:
            self.gradient(exact=exact)
            found, b_norm = self._checked(), self.rhs.b_norm
            worse = ~(found.objective <= b_norm * (1 + _BEYOND_ROUNDING))
            if worse.any():
                self.x = self.where(worse, self.zero, self.x)
                if self.affords(0):
                    found = self._read(*self._begin(self.sweep_at(self.x)))
                else:  # the call is about to end, and needs no gradient
                    unknown = self.where(worse, self.zero + np.nan, found.gradient)
                    found = Evaluation(unknown, *(np.where(worse, b_norm, norms) for norms in found[1:]))
            self._evaluation, self.error = found, self.residual_bound(found.objective)
            if self.x is not self.zero and not (exact and self.rhs.eps > EPS):
                self._best = self._better(found.objective < self._best.objective)
        return self._evaluation

    def _checked(self) -> Evaluation:
        assert self._pending is not None
        if not all(np.isfinite(figure).all() for figure in self._pending[1]()[1:]):
            self.matrix.require_finite()
        return self._read(*self._pending)

    def inspect(self, x: Array) -> Evaluation:
        """Move to x and sweep, with no thought of zero or of the best x so far."""
        if self.x is self.zero and self._evaluation is not None and not x.any():
            return self._evaluation
        self.move(x)
        self.gradient(exact=True)
        return self._checked()

    def insist_on(self, x: Array, now: Evaluation) -> None:
        """Move to x, however it fits: rounding x can spoil the fit of a very heavy row."""
        self.move(x)
        self._evaluation, self._best = now, _Best(x, now.objective, now.residual)

    def round(self) -> None:
        """Give x the digits that the caller will get."""
        self.x = self.x if self.x is self.zero else self.rhs.rounded(self.x)

    def residual_bound(self, objective: Host) -> Host:
        """The error of the fit never exceeds the residual. The margin covers the residual's own rounding."""
        return objective * (1 + HIDDEN_IN_NORM) + 8 * EPS * self.rhs.b_norm

    def _begin(self, sweep: Sweep) -> tuple[Array, Later]:
        x, damp, space = self.x, self.matrix.entry_damp, self.space

        def figures() -> Iterator[Array]:
            yield from (sweep.fourths, sweep.squares)
            if damp.any():
                yield norm(space.put(damp) * x)
            if skipped:
                yield sweep.gradient[:, 0].sum(axis=1)

        # At x = 0, a sweep with many right-hand sides forms no Ax, and only its gradient shows a bad entry.
        skipped = x is self.zero and x.shape[1] > FEW_VECTORS
        return self.matrix.damped(x, sweep.gradient), space.later(figures)

    def _read(self, gradient: Array, figures: Later) -> Evaluation:
        fourths, squares, *more = figures()
        residual = np.sqrt(squares)
        objective = np.hypot(residual, more[0]) if self.matrix.entry_damp.any() else residual
        return Evaluation(gradient, objective, residual, np.sqrt(np.sqrt(fourths)))

    def _better(self, current: Host) -> _Best:
        """The current iterate where `current` is true, and elsewhere the best so far."""
        now, (x, objective, residual) = self.evaluate(), self._best
        objective, residual = np.where(current, now.objective, objective), np.where(current, now.residual, residual)
        return _Best(self.where(current, self.x, x), objective, residual)

    def outcome(self) -> tuple[Array, Host, Host]:
        """The best x, its residual norm and its error bound."""
        now = self.evaluate()
        if self.done:
            return self.x, now.residual, self.error
        self.in_range = False
        # Near the solution, rounding can make the worse of two iterates look the better. So the bounds decide.
        by_residual = self.residual_bound(self._best.objective)
        current = self.converged | (self.error <= by_residual * (1 + HIDDEN_IN_NORM))
        x, _, residual = self._better(current)
        hidden = HIDDEN_IN_RESIDUAL * EPS * self.space.get(self.size_of(x)) * ~self.converged
        return x, residual, np.where(current, self.error, by_residual) + hidden
