"""Random probes: the smallest nonzero singular value, and the null space, of a matrix that has no dense factor.

A *probe* is a random vector that is driven towards Az = 0. Let H = AᴴA + damp², let M be the preconditioner, and let D
hold the column norms.

Conjugate gradients on Az = 0 take a Gaussian z₀ to p(M H) z₀, for a polynomial p with p(0) = 1 and positive roots. So
p(λ) ≥ 1 − sλ near zero, where s = −p′(0). Except with probability `_RISK` each, the probes start with a component above
`_RISK` along the lowest eigenvector. Once all ‖z‖ ≤ _RISK / 4 we thus have p(λ) ≤ 1/4, or λ ≥ 3 / 4s. Unlike the
iteration on b, this cannot overlook a direction because b barely excites it.

If A is singular, what is left of a probe is a random null vector. The same bound then holds for the nonzero
eigenvalues, once Az is at the level of rounding.

A *sweep* is one pass over A, for the true gradients g of all vectors together. Between sweeps a recursion updates them,
and drifts; to *rebase* is to replace its gradients by true ones. The *measure* of a vector z is ‖D⁻¹g‖, its *aim* is
the measure at which it is done, and its *size* is ‖Dz‖. The *loop* is the iteration of `loop.py`, which finishes x.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._inputs.matrix import Matrix
from ...backends.base import Array, Host
from ...backends.interface import Later, put_scale
from ...backends.linalg import EPS, inner, norm, ratio
from ..conjugate import ConjugateGradients, deepest_cut
from ..costs import Costs
from ..error_bound import of_scaling
from ..run import Run
from ..situation import Start

#: The chance that one probe is misled. All three are with probability 10⁻⁶.
_RISK = 1e-2
#: A vector whose product with A is within this share of its size is a null vector.
NULL = 64 * EPS
#: Once the recursion's gradient has fallen by this factor, the true one replaces it, if the aim is otherwise too deep.
_REBASE = 1e-6
#: The recursion is not trusted to cut the gradient by more than this factor without such a replacement.
_DEEPEST_CUT = 1e-12
#: Rounding gives the gradient of x a part in the null space, which no step removes. x stops this many times above it.
_ABOVE_NULL_PART = 8
#: x aims at this share of the error that the loop will accept.
_AIM_SHARE = 0.5
#: A forecast of the steps that are left is believed only after this many steps.
_TRIAL_STEPS = 12
#: This share of the step budget is spent before a forecast may end the probes.
_TRIAL_SHARE = 1 / 4
#: Conjugate gradients speed up, and take about this share of the steps that their progress so far suggests.
_SPEEDING_UP = 0.6
#: Probes that have made no progress lately are taken to need this many times their steps so far.
_STALLED = 4.0
#: No probes are taken to need more than this many times their steps so far.
_LONGEST_FORECAST = 30.0
#: x may take this many times the steps of the probes.
_X_LAGS = 3
#: With a factor as M, up to this many first steps are plain ones, z ← z + M g, with no line search.
_PLAIN_STEPS = 4
#: Plain steps go on only as long as each cuts the gradient by this factor.
_PLAIN_CUT = 1e-3
#: At most this many vectors share a sweep.
_WIDEST_GROUP = 32
#: A group of vectors may have this many entries, however small A is.
_FEW_ENTRIES = 1 << 20


def group_width(matrix: Matrix) -> int:
    """Return how many vectors may share a sweep: a multiple of four, small enough to take little room beside A."""
    entries = max(matrix.entries / 4, _FEW_ENTRIES)
    return 4 * int(np.clip(entries / (4 * matrix.n), 1, _WIDEST_GROUP / 4))


class Probed(NamedTuple):
    """The outcome of probes that have all vanished, or have all become null vectors."""

    slack: float  # a bound on 1 / σ, for the smallest nonzero singular value σ of A M^½
    null: Host | None  # (probes, n): random null vectors, times the column norms. None if A has full rank
    gradient: Array  # what is left of the gradient at each probe
    fit: float  # the largest ‖Az‖


class Probe:
    """Conjugate gradients on some probes, and in the same sweeps on a copy of x. The iteration can be resumed.

    `start` holds the (probes, n) Gaussian vectors, and `scale` is D⁻¹. `x_damp` is the damping for x, or None to leave
    x out; `damp` is that for the probes. `precondition` applies M, and None stands for M = D⁻².

    In each array over the vectors, the first k are those of x, one for each right-hand side, and the probes follow.
    """

    def __init__(
        self, run: Run, costs: Costs, scale: Array, start: Host, *, x_damp: float | None, damp: float,
        precondition: Callable[[Array], Array] | None = None,
    ) -> None:  # fmt: skip
        self.run, self.costs, self.scale, self.precondition = run, costs, scale, precondition
        self.k = 0 if x_damp is None else run.x.shape[1]
        self.found: Probed | None = None
        #: Where x has got to.
        self.reached: Start | None = None
        self.steps = 0
        #: How many more steps the probes are expected to take; 0 while it is too early to tell.
        self.forecast = 0.0

        self._norms = ratio(1.0, scale)
        self._z = run.space.put(start[None].astype(run.matrix.op.work)) * scale
        self._x = run.x
        self._damp = np.array([[x_damp] * self.k + [damp] * len(start)])
        #: The part of the problem's damping that the steps on x leave out.
        self._omitted = 0.0 if x_damp is None else run.matrix.damp[0] - x_damp
        self._solver: ConjugateGradients | None = None
        #: Pairs of a step count and the least log(measure / NULL) of the probes up to then.
        self._history: list[tuple[int, float]] = []
        self._plain_steps = 0
        #: Each vector's measure when its true gradient was last taken.
        self._true_measure = np.zeros(self._damp.shape)
        self._deepest_cut = max(_DEEPEST_CUT, deepest_cut(run.matrix.m))
        #: The measure below which x cannot get, for the null part of its gradient.
        self._x_floor = np.zeros((1, self.k))

    def _rebase(self, with_x: bool, arrived: bool = False) -> ConjugateGradients:
        """Add the correction, and sweep for the true gradients of the probes and, if `with_x`, of x. Return the solver.

        Probes that seem to have `arrived` in the null space are fetched in the same wait for the device.
        """
        run, k, solver = self.run, self.k, self._solver
        if solver is not None and self.steps > self._plain_steps:  # plain steps move z itself, and leave no correction
            self._z = self._z + solver.state.correction[:, k:]
            self._x = self._current_x(solver)
        of_probes, squares = run.matrix.product(self._damp[:, k:])(self._z)
        vectors = run.space.later(lambda: [self._z * self._norms]) if arrived else None

        def figures(of_x: Array) -> list[Array]:
            """Start or rebase the solver, given the gradient of x, and return the figures to fetch."""
            nonlocal solver
            gradient = np.concatenate([of_x, of_probes], axis=1) if k else of_probes
            if solver is None or self.steps == self._plain_steps:
                solver = self._solver = ConjugateGradients(run.monitor, gradient, self._damp)
            else:
                solver.rebase(gradient, self.scale)
            sizes = norm(self._z * self._norms), norm(self._x * self._norms)
            return [norm(gradient * self.scale), *sizes, squares, *self._along_probes(gradient, self._z)]

        with_x = bool(k) and (with_x or solver is None)
        if with_x:
            fetched = self._sweep_at_x(figures)
        else:
            fetched = run.space.fetch(*figures(solver and solver.state.gradient[:, :k]))
        self._measure, self._z_sizes, self._x_size, fit_squares, *along = fetched
        self._update_x_floor(along)
        self._fit = np.sqrt(fit_squares)  # ‖Az‖
        self._fit_is_current = True
        x_measure = (self._measure if with_x else self._true_measure)[:, :k]
        self._true_measure = np.concatenate([x_measure, self._measure[:, k:]], axis=1)
        assert solver is not None
        self._check_probes(solver, vectors)
        return solver

    def _sweep_at_x(self, figures: Callable[[Array], list[Array]]) -> list[Host]:
        """Sweep at x, note its residual, and return `figures` of its gradient without the omitted damping."""
        run, matrix = self.run, self.run.matrix

        def of_steps(gradient: Array) -> list[Array]:
            return figures(gradient + self._omitted * (self._omitted * self._x) if self._omitted else gradient)

        # At the run's own x, its sweep will do. Repeat if `evaluate` replaces that x for fitting worse than zero.
        while self._x is run.x:
            gradient = run.gradient(exact=True)
            fetched = run.space.fetch(*of_steps(gradient))
            now = run.evaluate(exact=True)
            self._x = run.x
            if now.gradient is gradient:
                self._objective = now.objective
                return fetched
        sweep = run.sweep_at(self._x)
        damp = put_scale(run.space, matrix.column_damp[:, None, :])
        squares, penalty, *fetched = run.space.fetch(
            sweep.squares, norm(damp * self._x), *of_steps(matrix.damped(self._x, sweep.gradient))
        )
        self._objective = np.hypot(np.sqrt(squares), penalty)
        return fetched

    def _along_probes(self, gradient: Array, z: Array) -> list[Array]:
        """Return a list with the (1, k, probes) parts of x's gradient along the probes z. It is empty without x."""
        return [abs(inner(gradient[:, : self.k, None], z[:, None]))] if self.k else []

    def _update_x_floor(self, along: list[Host]) -> None:
        """Estimate the null part of x's gradient from its parts `along` the probes, once those are nearly null vectors.

        The estimate sets `_x_floor`, unless it is larger than rounding can have made it.
        """
        if along and (self._measure[:, self.k :] <= _REBASE * self.run.matrix.n**0.5).all():
            floor = _ABOVE_NULL_PART * along[0].max(axis=2)
            self._x_floor = floor * (floor <= deepest_cut(self.run.matrix.m) * self._objective)

    def _current_x(self, solver: ConjugateGradients) -> Array:
        """Return x with the solver's correction so far."""
        return self._x + solver.state.correction[:, : self.k] if self.k else self._x

    def _slack(self, solver: ConjugateGradients) -> float:
        """Return √(4s / 3) for s = −p′(0), and at least 1. Once the probes are done, that bounds 1 / σ."""
        slope = self._plain_steps + solver.reach[:, self.k :].max(initial=0)
        return self.found.slack if self.found else max(np.sqrt(slope / 0.75), 1.0)

    def _aims(self, solver: ConjugateGradients) -> Host:
        """Return the measures at which x is done and, while the probes run, at which each should be a null vector."""
        run, k = self.run, self.k
        slack = self._slack(solver)
        aims = [] if self.found else [NULL / 4 * self._z_sizes * ratio(self._true_measure[:, k:], self._fit)]
        if k:
            known = of_scaling(run.matrix.m, run.matrix.n, slack)
            eps = EPS if run.tol else run.rhs.eps
            wanted = run.goal / slack if self.found else 0.0  # until then, the slack is too low to go by
            aim = _AIM_SHARE * np.maximum(wanted, known.attainable(eps, self._x_size, self._objective))
            aims.insert(0, np.maximum(aim, self._x_floor))
        return np.concatenate(aims, axis=1)

    def _needs_rebase(self, aims: Host) -> Host:
        """Return a mask of the vectors whose recursion has come far, and cannot be trusted all the way to the aim."""
        return (self._measure <= _REBASE * self._true_measure) & (self._deepest_cut * self._true_measure > aims)

    def _check_probes(self, solver: ConjugateGradients, vectors: Later | None = None) -> None:
        """Set `found` if all probes have vanished or are null vectors. `vectors` gives Dz, if that is on its way."""
        if (self._z_sizes <= _RISK / 4).all():
            null = None
        elif self._fit_is_current and (self._fit <= NULL * self._z_sizes).all():
            fetched = vectors() if vectors else self.run.space.fetch(self._z * self._norms)
            null = fetched[0][0]
        else:
            return
        self.found = Probed(self._slack(solver), null, solver.state.gradient[:, self.k :], self._fit.max())

    def _advance(self, solver: ConjugateGradients, aims: Host, step_budget: float = np.inf) -> bool:
        """Take one step with `precondition`, or many if M = D⁻². Return whether any was taken."""
        run, k, before = self.run, self.k, solver.steps
        if self.precondition is None:
            cuts = np.maximum(aims, self._deepest_cut * self._true_measure) / self._measure
            cuts = np.where(cuts < np.inf, cuts, 1.0)
            # Giving up takes two forecasts, and both should fall within the trial.
            solver.descend(self.scale * self.scale, cuts, self.costs, _TRIAL_SHARE * step_budget / 2)
        else:
            solver.step(self.precondition(solver.state.gradient), self._measure > aims)
        self._fit_is_current = False

        if self.found:
            (self._measure,) = solver.fetch(norm(solver.state.gradient * self.scale))
        else:
            z = self._z + solver.state.correction[:, k:]
            gradient = solver.state.gradient
            figures = norm(gradient * self.scale), norm(z * self._norms), *self._along_probes(gradient, z)
            self._measure, self._z_sizes, *along = solver.fetch(*figures)
            self._update_x_floor(along)
            self._check_probes(solver)
        self.steps += solver.steps - before
        if k:
            run.estimate = np.fmin(run.estimate, self._measure[:, :k])
        run.monitor.report(self._current_x(solver) if run.monitor.watched else run.x, run.estimate if k else run.error)
        return solver.steps > before

    def _update_forecast(self) -> None:
        """Forecast the steps that are left, from the progress over the second half of the steps so far.

        The forecast is at least half of the steps so far, and it is 0 during the first `_TRIAL_STEPS`.
        """
        steps = self.steps
        left = float(np.log(max(self._measure[:, self.k :].max() / NULL, 1)))  # how far the worst probe has to fall
        left = min([left] + [point[1] for point in self._history[-1:]])  # the measure falls unsteadily
        self._history.append((steps, left))
        then, left_then = next((point for point in self._history[::-1] if 2 * point[0] <= steps), self._history[0])
        needed = left * (steps - then) / (left_then - left) if left_then > left else _STALLED * steps
        forecast = max(_SPEEDING_UP * min(needed, _LONGEST_FORECAST * steps), steps / 2)
        self.forecast = forecast if steps >= _TRIAL_STEPS else 0.0

    @property
    def priced_steps(self) -> float:
        """The further steps that the planner should expect: the forecast, up to a multiple of the steps so far."""
        return min(self.forecast, self.steps / _TRIAL_SHARE)

    def pursue(self, step_budget: float, most_steps: float = np.inf) -> Probed | None:
        """Iterate until the probes are done, and return their outcome. Leave the x that came along in `reached`.

        Return None if the call's limits or `most_steps` run out, or once more than `step_budget` steps are forecast.
        """
        run, k = self.run, self.k
        run.monitor.enter("probe")
        if not run.affords(3):
            return None
        solver = self._rebase(with_x=True)

        # A good factor needs only a few plain steps, and no conjugate gradients.
        before = np.full(1, np.inf)
        while self.precondition and not self.found and self._plain_steps < _PLAIN_STEPS and run.affords(3):
            if (self._measure > _PLAIN_CUT * before).all():
                break
            before = self._measure
            self._z = self._z + self.precondition(solver.state.gradient)
            self.steps = self._plain_steps = self._plain_steps + 1
            solver = self._rebase(with_x=False)

        idle = 0  # calls in a row that took no step
        while not self.found and self.steps < most_steps and idle < 2 and run.affords(3):
            # Two forecasts have to agree, since a lone plateau is usual while a few small eigenvalues are found.
            earlier = self.forecast or np.inf
            self._update_forecast()
            if min(self.forecast, earlier) > step_budget and self.steps >= _TRIAL_SHARE * step_budget:
                break
            moved = self._advance(solver, self._aims(solver), step_budget)
            idle = 0 if moved else idle + 1
            if not self.found:
                aims = self._aims(solver)
                stale = self._needs_rebase(aims)
                arrived = bool((self._measure <= aims)[:, k:].all())
                if (stale.any() or arrived or idle) and run.affords(2):
                    solver = self._rebase(bool(stale[:, :k].any()), arrived)

        if k and self.found:
            self._x_floor = self._x_floor * (self.found.null is not None)  # at full rank there is no floor
            self._finish_x(solver)
        elif k:
            self.reached = Start(self._current_x(solver))
        if self.found:
            self._solver = self._z = None
        return self.found

    def _finish_x(self, solver: ConjugateGradients) -> None:
        """Go on with x alone, along the same conjugate directions, which a restart would lose.

        x is left to the loop if it is far slower than the probes, as damping that they do not feel can make it.
        """
        run, k = self.run, self.k
        most_steps = _X_LAGS * (self.steps + _TRIAL_STEPS)
        solver.keep(slice(k))
        self._measure, self._true_measure = self._measure[:, :k], self._true_measure[:, :k]

        def figures(gradient: Array) -> list[Array]:
            """Rebase the solver on the gradient of x, and return the figures to fetch."""
            solver.rebase(gradient, self.scale)
            along = self._along_probes(gradient, self._z) if self.found and self.found.null is not None else []
            return [norm(gradient * self.scale), norm(self._x * self._norms), *along]

        while True:
            aims = self._aims(solver)
            if not ((self._measure > aims).any() and self.steps < most_steps and run.affords(3)):
                break
            if self._needs_rebase(aims).any():
                self._x = self._current_x(solver)
                self._true_measure, self._x_size, *along = self._sweep_at_x(figures)
                self._measure = self._true_measure
                self._update_x_floor(along)
            if not self._advance(solver, aims):
                break
        uncertainty = None if self._omitted else np.maximum(self._measure, self._deepest_cut * self._true_measure)
        self.reached = Start(self._current_x(solver), uncertainty)


def amplification(run: Run, precondition: Callable[[Array], Array], scale: Array, start: Host) -> float:
    """Estimate ‖M^½ D‖_F from the (count, n) Gaussian vectors in `start`. `scale` is D⁻¹."""
    vectors = ratio(run.space.put(start[None].astype(run.matrix.op.work)), scale)
    squares = abs(inner(vectors, precondition(vectors)))
    return float(np.sqrt(run.space.get(squares).mean()))
