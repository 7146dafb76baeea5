"""The state of one least-squares solve: the iterate, what a sweep showed about it, and what is proved.

A *sweep* is one read of A, or *pass*, that yields the residual norms and the gradient. Sweeps are lazy: one is started
when the gradient is first wanted, and its norms are fetched from the back end only when they are read.

A *solution* is the part of x for one right-hand side. `space` is the back end that holds x.
"""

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
    objective: Host  # √(‖b − Ax‖² + ‖damp ∘ x‖²)
    residual: Host  # ‖b − Ax‖
    peak: Host  # the residual's 4-norm


class _Best(NamedTuple):
    """The iterate with the smallest objective so far, for each solution."""

    x: Array
    objective: Host
    residual: Host


class Run:
    """The iterate x for B systems with k right-hand sides each, and what is known about its error.

    x is a (B, k, n) array of `space`, which a step replaces and does not change in place. Its figures are on the host.
    """

    def __init__(self, monitor: Monitor, x0: Array | None, tol: float | None, q: int | None) -> None:
        self.monitor, self.rhs, self.matrix = monitor, monitor.rhs, monitor.matrix
        rhs, matrix = self.rhs, self.matrix
        self.space, self.tol, self.q = matrix.space, tol, q
        #: Whether some work has been refused because of `max_passes`.
        self.out_of_passes = False
        #: The rank of each system, or −1 where it is unknown.
        self.rank = np.full(1, -1)
        #: Whether the result falls short because some columns nearly depend on others.
        self.rank_in_doubt = False
        #: Whether the result falls short because some rows are too light to count beside the heaviest.
        self.rows_in_doubt = False
        #: The least error that the iteration itself has seen, with no proof.
        self.estimate = self._infinite = constant(np.inf, rhs.shape[:2])
        #: The sweep at an x. The planner may replace it with one in extra precision.
        self.sweep_at: Callable[[Array], Sweep] = lambda x: matrix.sweep(x, rhs.b, matrix.weights)
        #: The function ‖Dx‖, for the column norms D. It gives zero until those are known.
        self.size_of: Callable[[Array], Array] = lambda x: np.zeros(x.shape[:2])
        systems, k, n = rhs.shape
        #: `x is self.zero` tells that x is zero without reading it. It is laid out as a sweep with a large k wants x.
        self.zero = self.space.xp.zeros((systems, n, k), matrix.op.work).swapaxes(1, 2)
        self.restart(self.zero if x0 is None else x0)

    @cached_property
    def goal(self) -> Host:
        """The (B, k) errors ‖A(x − x*)‖ that `tol` allows. They are zero if there is no `tol`."""
        return (self.tol or 0.0) * self.rhs.b_norm

    @cached_property
    def _best(self) -> _Best:
        """The best iterate so far. It is zero until another has been evaluated."""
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
        """Make x the iterate, and forget the last one's sweep and error bound."""
        self.x = x
        #: A (B, k) bound on ‖A(x − x*)‖.
        self.error = self._infinite
        self._evaluation: Evaluation | None = None
        self._pending: tuple[Array, Later] | None = None
        #: Whether x is known to survive its conversion to the caller's dtype.
        self.in_range = False
        #: How far the correction that led here may have been from the true one, as ‖Q g‖ of `error_bound.py` sees it.
        self.uncertainty = self._infinite

    def where(self, chosen: Array, x: Array, otherwise: Array) -> Array:
        """Return `x` for the chosen (B, k) solutions, and `otherwise` for the rest."""
        if isinstance(chosen, np.ndarray) and (chosen.all() or not chosen.any()):
            return x if chosen.all() else otherwise
        return np.where(self.space.put(chosen[:, :, None]), x, otherwise)

    def accept(self, evaluation: Evaluation, error: Host, converged: Host | bool = True) -> None:
        """Record an evaluation and an error bound for x that were worked out without another sweep."""
        self._evaluation, self.error = evaluation, error
        self.converged = self.converged | converged

    @property
    def done(self) -> bool:
        return bool(self.converged.all())

    @property
    def evaluated(self) -> bool:
        """Whether a sweep at x has been started."""
        return self._evaluation is not None or self._pending is not None

    def affords(self, passes: float) -> bool:
        """Return whether the limits allow `passes` more, beside the sweep that has to close the call.

        A refusal for lack of passes is recorded in `out_of_passes`.
        """
        enough = self.monitor.affords(passes + 1)
        self.out_of_passes |= not enough and self.monitor.halted is None
        return enough

    def gradient(self, exact: bool = False) -> Array:
        """Return the gradient at x, and start a sweep if there has been none. `evaluate` may yet replace x.

        It does not wait for the back end. x is first rounded to the caller's dtype, unless the `exact` x is wanted
        because it will move again.
        """
        if self._evaluation is not None:
            return self._evaluation.gradient
        if self._pending is None:
            if not exact:
                self.round()
            self._pending = self._request_figures(self.sweep_at(self.x))
        return self._pending[0]

    def sweep_with_gram(self, scale: Host, single: bool) -> Array:
        """Return the Gram matrix of A · diag(scale), and start the sweep at x in the same read of A."""
        self.round()
        gram, sweep = self.matrix.gram(scale, single=single, at=(self.x, self.rhs.b))
        assert sweep is not None
        self._pending = self._request_figures(sweep)
        return gram

    def evaluate(self, exact: bool = False) -> Evaluation:
        """Return what a sweep shows about x. A solution that fits worse than zero is replaced by zero.

        With `exact`, x is not first rounded to the caller's dtype.
        """
        if self._evaluation is None:
            self.gradient(exact=exact)
            found = self._checked_evaluation()
            b_norm = self.rhs.b_norm
            worse = ~(found.objective <= b_norm * (1 + _BEYOND_ROUNDING))
            if worse.any():
                self.x = self.where(worse, self.zero, self.x)
                if self.affords(0):  # there is room for one more sweep
                    found = self._evaluation_from(*self._request_figures(self.sweep_at(self.x)))
                else:  # the call is about to end, and needs no gradient
                    gradient = self.where(worse, self.zero + np.nan, found.gradient)
                    found = Evaluation(gradient, *(np.where(worse, b_norm, norms) for norms in found[1:]))
            self._evaluation = found
            self.error = self.residual_bound(found.objective)
            unrounded = exact and self.rhs.eps > EPS  # the caller could not be given such an x
            if self.x is not self.zero and not unrounded:
                self._best = self._best_with_current(found.objective < self._best.objective)
        return self._evaluation

    def _checked_evaluation(self) -> Evaluation:
        """Wait for the pending sweep. If its figures are not finite, raise for any entry of A that is to blame."""
        assert self._pending is not None
        gradient, figures = self._pending
        # The first figure is skipped: fourth powers can overflow with no entry to blame.
        if not all(np.isfinite(figure).all() for figure in figures()[1:]):
            self.matrix.require_finite()
        return self._evaluation_from(gradient, figures)

    def inspect(self, x: Array) -> Evaluation:
        """Move to x and evaluate it as it is. It is neither rounded, nor compared with zero or the best x so far."""
        if self.x is self.zero and self._evaluation is not None and not x.any():
            return self._evaluation
        self.move(x)
        self.gradient(exact=True)
        return self._checked_evaluation()

    def insist_on(self, x: Array, now: Evaluation) -> None:
        """Move to x, with the evaluation `now`, and call it the best so far however it fits.

        The right x can seem to fit badly, since rounding it can spoil the fit of a very heavy row.
        """
        self.move(x)
        self._evaluation = now
        self._best = _Best(x, now.objective, now.residual)

    def round(self) -> None:
        """Round x to the digits that the caller will get."""
        self.x = self.x if self.x is self.zero else self.rhs.rounded(self.x)

    def residual_bound(self, objective: Host) -> Host:
        """Return a bound on the error of the fit, which never exceeds the residual. A margin covers its rounding."""
        return objective * (1 + HIDDEN_IN_NORM) + 8 * EPS * self.rhs.b_norm

    def _request_figures(self, sweep: Sweep) -> tuple[Array, Later]:
        """Return the damped gradient of a sweep at x, and a function that fetches its sums to the host."""
        x, damp, space = self.x, self.matrix.entry_damp, self.space

        def figures() -> Iterator[Array]:
            yield from (sweep.fourth_powers, sweep.squares)
            if damp.any():
                yield norm(space.put(damp) * x)
            if skips_product:
                yield sweep.gradient[:, 0].sum(axis=1)

        # At x = 0, a sweep with many right-hand sides forms no Ax, and only its gradient shows a bad entry.
        skips_product = x is self.zero and x.shape[1] > FEW_VECTORS
        return self.matrix.damped(x, sweep.gradient), space.later(figures)

    def _evaluation_from(self, gradient: Array, figures: Later) -> Evaluation:
        """Fetch the sums that `_request_figures` asked for, and turn them into norms."""
        fourth_powers, squares, *more = figures()  # with damping, ‖damp ∘ x‖ comes next
        residual = np.sqrt(squares)
        objective = np.hypot(residual, more[0]) if self.matrix.entry_damp.any() else residual
        return Evaluation(gradient, objective, residual, np.sqrt(np.sqrt(fourth_powers)))

    def _best_with_current(self, current: Host) -> _Best:
        """Return the current iterate where `current` is true, and elsewhere the best so far."""
        now = self.evaluate()
        best = self._best
        objective = np.where(current, now.objective, best.objective)
        residual = np.where(current, now.residual, best.residual)
        return _Best(self.where(current, self.x, best.x), objective, residual)

    def outcome(self) -> tuple[Array, Host, Host]:
        """Return the best x, its residual norms and its error bounds."""
        now = self.evaluate()
        if self.done:
            return self.x, now.residual, self.error
        self.in_range = False
        # Near the solution, rounding can make the worse of two iterates look the better. So the bounds decide.
        by_residual = self.residual_bound(self._best.objective)
        current = self.converged | (self.error <= by_residual * (1 + HIDDEN_IN_NORM))
        x, _, residual = self._best_with_current(current)
        # The bound of a solution that has not converged also allows for what rounding can hide in its residual.
        hidden = HIDDEN_IN_RESIDUAL * EPS * self.space.get(self.size_of(x)) * ~self.converged
        return x, residual, np.where(current, self.error, by_residual) + hidden
