"""Random probes: the smallest nonzero singular value, and the null space, of a matrix that has no dense factor.

Conjugate gradients on Az = 0 take a Gaussian z₀ to p(M H) z₀, for a polynomial p with p(0) = 1 and positive roots. So
p(λ) ≥ 1 − sλ near zero, where s = −p′(0). Except with probability `_RISK` each, the probes start with a component above
`_RISK` along the lowest eigenvector. Once all ‖z‖ ≤ _RISK / 4 we thus have p(λ) ≤ 1/4, or λ ≥ 3 / 4s. Unlike the
iteration on b, this cannot overlook a direction because b barely excites it.

If A is singular, what is left of a probe is a random null vector. The same bound then holds for the nonzero
eigenvalues, once Az is at the level of rounding.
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
#: The true gradient replaces the recursion's once that has fallen by the first factor, and before it has by the second.
_REBASE, _DEEPEST_CUT = 1e-6, 1e-12
#: Rounding gives the gradient of x a part in the null space, which no step removes. x stops this many times above it.
_ABOVE_STRAY = 8
#: x aims at this share of what the loop will accept.
_BELOW = 0.5
#: Steps before a forecast is believed, and the share of the budget that is spent before one is acted on.
_TRIAL_STEPS, _TRIAL_SHARE = 12, 1 / 4
#: Conjugate gradients speed up, and take about this share of the steps that their progress so far suggests.
_SPEEDING_UP = 0.6
#: x may take this many times the steps of the probes.
_X_LAGS = 3
#: With a factor, up to this many steps go without a line search, as long as each cuts the gradient by this much.
_PLAIN_STEPS, _PLAIN_CUT = 4, 1e-3
#: Many vectors go in groups of four up to this many. A group takes no more room than A, or than these entries.
_WIDEST_GROUP, _FEW_ENTRIES = 32, 1 << 20


def group_width(matrix: Matrix) -> int:
    return 4 * int(np.clip(max(matrix.entries / 4, _FEW_ENTRIES) / (4 * matrix.n), 1, _WIDEST_GROUP / 4))


class Probed(NamedTuple):
    slack: float  # 1 / σ, for the smallest nonzero singular value of A M^½
    null: Host | None  # (probes, n): random null vectors, times the column norms. None if A has full rank
    gradient: Array  # what is left of it at each of those
    fit: float  # and the largest ‖Az‖


class Probe:
    """Conjugate gradients on some probes, and in the same sweeps on a copy of x. It can be left and taken up again.

    `x_damp` is the damping for x, or None to leave x out; `damp` is that for the probes.
    `precondition` is M, or None for `scale`², and `scale` is the reciprocal of the column norms.
    """

    def __init__(
        self, run: Run, costs: Costs, scale: Array, start: Host, *, x_damp: float | None, damp: float,
        precondition: Callable[[Array], Array] | None = None,
    ) -> None:  # fmt: skip
        self.run, self.costs, self.scale, self.precondition = run, costs, scale, precondition
        self.k, self._norms = run.x.shape[1] * (x_damp is not None), ratio(1.0, scale)
        self.found: Probed | None = None
        #: Where x has got to.
        self.reached: Start | None = None
        #: The steps so far, and those that are foreseen.
        self.steps, self.forecast = 0, 0.0
        self._z, self._x = run.space.put(start[None].astype(run.matrix.op.work)) * scale, run.x
        self._damp = np.array([[x_damp] * self.k + [damp] * len(start)])
        self._omitted = 0.0 if x_damp is None else run.matrix.damp[0] - x_damp
        self._solver: ConjugateGradients | None = None
        self._history: list[tuple[int, float]] = []
        self._plain, self._base = 0, np.zeros(self._damp.shape)
        self._cut, self._stray = max(_DEEPEST_CUT, deepest_cut(run.matrix.m)), np.zeros((1, self.k))

    def _rebase(self, with_x: bool, arrived: bool = False) -> ConjugateGradients:
        """Add the correction, and sweep for the true gradients: the probes', and perhaps that of x.

        Probes that seem to have `arrived` in the null space are fetched in the same wait.
        """
        run, k, solver = self.run, self.k, self._solver
        if solver is not None and self.steps > self._plain:
            self._z, self._x = self._z + solver.state.correction[:, k:], self._moved(solver)
        of_probes, squares = run.matrix.product(self._damp[:, k:])(self._z)
        vectors = run.space.later(lambda: [self._z * self._norms]) if arrived else None

        def figures(of_x: Array) -> list[Array]:
            nonlocal solver
            gradient = np.concatenate([of_x, of_probes], axis=1) if k else of_probes
            if solver is None or self.steps == self._plain:
                solver = self._solver = ConjugateGradients(run.monitor, gradient, self._damp)
            else:
                solver.rebase(gradient, self.scale)
            sizes = norm(self._z * self._norms), norm(self._x * self._norms)
            return [norm(gradient * self.scale), *sizes, squares, *self._along(gradient, self._z)]

        if with_x := bool(k) and (with_x or solver is None):
            fetched = self._swept(figures)
        else:
            fetched = run.space.fetch(*figures(solver and solver.state.gradient[:, :k]))
        self._measure, self._sizes, self._size, fits, *along = fetched
        self._note(along)
        self._fit, self._true = np.sqrt(fits), True
        self._base = np.concatenate([(self._measure if with_x else self._base)[:, :k], self._measure[:, k:]], axis=1)
        assert solver is not None
        self._look(solver, vectors)
        return solver

    def _swept(self, figures: Callable[[Array], list[Array]]) -> list[Host]:
        """Sweep at x, and fetch figures of its gradient, without the omitted damping, in the same wait."""
        run, matrix = self.run, self.run.matrix

        def of_steps(gradient: Array) -> list[Array]:
            return figures(gradient + self._omitted * (self._omitted * self._x) if self._omitted else gradient)

        while self._x is run.x:  # the run's own sweep will do, though it replaces an x that fits worse than zero
            gradient = run.gradient(exact=True)
            fetched = run.space.fetch(*of_steps(gradient))
            now, self._x = run.evaluate(exact=True), run.x
            if now.gradient is gradient:
                self._objective = now.objective
                return fetched
        sweep, damp = run.sweep_at(self._x), put_scale(run.space, matrix.column_damp[:, None, :])
        squares, penalty, *fetched = run.space.fetch(
            sweep.squares, norm(damp * self._x), *of_steps(matrix.damped(self._x, sweep.gradient))
        )
        self._objective = np.hypot(np.sqrt(squares), penalty)
        return fetched

    def _along(self, gradient: Array, z: Array) -> list[Array]:
        """The part of x's gradient along each probe, as (1, k, probes)."""
        return [abs(inner(gradient[:, : self.k, None], z[:, None]))] if self.k else []

    def _note(self, along: list[Host]) -> None:
        """Once the probes are nearly null vectors, that shows its null part, if rounding can have made it."""
        if along and (self._measure[:, self.k :] <= _REBASE * self.run.matrix.n**0.5).all():
            stray = _ABOVE_STRAY * along[0].max(axis=2)
            self._stray = stray * (stray <= deepest_cut(self.run.matrix.m) * self._objective)

    def _moved(self, solver: ConjugateGradients) -> Array:
        return self._x + solver.state.correction[:, : self.k] if self.k else self._x

    def _slack(self, solver: ConjugateGradients) -> float:
        reach = self._plain + solver.reach[:, self.k :].max(initial=0)
        return self.found.slack if self.found else max(np.sqrt(reach / 0.75), 1.0)

    def _aims(self, solver: ConjugateGradients) -> Host:
        """The measures at which x is done, and at which a probe should be a null vector."""
        run, k, slack = self.run, self.k, self._slack(solver)
        aims = [] if self.found else [NULL / 4 * self._sizes * ratio(self._base[:, k:], self._fit)]
        if k:
            known, eps = of_scaling(run.matrix.m, run.matrix.n, slack), EPS if run.tol else run.rhs.eps
            wanted = run.goal / slack * bool(self.found)
            aim = _BELOW * np.maximum(wanted, known.attainable(eps, self._size, self._objective))
            aims.insert(0, np.maximum(aim, self._stray))
        return np.concatenate(aims, axis=1)

    def _look(self, solver: ConjugateGradients, vectors: Later | None = None) -> None:
        vanished = bool((self._sizes <= _RISK / 4).all())
        if vanished or (self._true and (self._fit <= NULL * self._sizes).all()):
            null = None if vanished else (vectors() if vectors else self.run.space.fetch(self._z * self._norms))[0][0]
            self.found = Probed(self._slack(solver), null, solver.state.gradient[:, self.k :], self._fit.max())

    def _advance(self, solver: ConjugateGradients, aims: Host, step_budget: float = np.inf) -> bool:
        """Returns whether it moved. Giving up takes two forecasts, which should fit in the trial."""
        run, k, before = self.run, self.k, solver.steps
        if self.precondition is None:
            cuts = np.maximum(aims, self._cut * self._base) / self._measure
            cuts = np.where(cuts < np.inf, cuts, 1.0)
            solver.descend(self.scale * self.scale, cuts, self.costs, _TRIAL_SHARE * step_budget / 2)
        else:
            solver.step(self.precondition(solver.state.gradient), self._measure > aims)
        self._true = False
        if self.found:
            (self._measure,) = solver.fetch(norm(solver.state.gradient * self.scale))
        else:
            z, gradient = self._z + solver.state.correction[:, k:], solver.state.gradient
            figures = norm(gradient * self.scale), norm(z * self._norms), *self._along(gradient, z)
            self._measure, self._sizes, *along = solver.fetch(*figures)
            self._note(along)
            self._look(solver)
        self.steps += solver.steps - before
        if k:
            run.estimate = np.fmin(run.estimate, self._measure[:, :k])
        run.monitor.report(self._moved(solver) if run.monitor.watched else run.x, run.estimate if k else run.error)
        return solver.steps > before

    def _foresee(self) -> None:
        """From the progress over the second half of the steps. The longer it has taken, the longer it may yet."""
        left, steps = float(np.log(max(self._measure[:, self.k :].max() / NULL, 1))), self.steps
        self._history.append((steps, min([left] + [point[1] for point in self._history[-1:]])))  # it falls unsteadily
        then, more = next((point for point in self._history[::-1] if 2 * point[0] <= steps), self._history[0])
        left = self._history[-1][1]
        needed = left * (steps - then) / (more - left) if more > left else 4.0 * steps
        self.forecast = max(_SPEEDING_UP * min(needed, 30.0 * steps), steps / 2) * (steps >= _TRIAL_STEPS)

    @property
    def worth(self) -> float:
        """The steps to price it at. A forecast counts only once a share of it has been spent."""
        return min(self.forecast, self.steps / _TRIAL_SHARE)

    def pursue(self, step_budget: float, most_steps: float = np.inf) -> Probed | None:
        """None if the call's limits or those steps run out, or once more than `step_budget` steps are foreseen."""
        run, k, idle = self.run, self.k, 0
        run.monitor.enter("probe")
        if not run.affords(3):
            return None
        solver, before = self._rebase(True), np.full(1, np.inf)
        while self.precondition and not self.found and self._plain < _PLAIN_STEPS and run.affords(3):
            if (self._measure > _PLAIN_CUT * before).all():
                break
            self._z, before = self._z + self.precondition(solver.state.gradient), self._measure
            self.steps = self._plain = self._plain + 1
            solver = self._rebase(False)
        while not self.found and self.steps < most_steps and idle < 2 and run.affords(3):
            earlier = self.forecast or np.inf  # a lone plateau is usual, while a few small eigenvalues are found
            self._foresee()
            if min(self.forecast, earlier) > step_budget and self.steps >= _TRIAL_SHARE * step_budget:
                break
            idle = 0 if self._advance(solver, self._aims(solver), step_budget) else idle + 1
            if not self.found:
                aims = self._aims(solver)
                spent = (self._measure <= _REBASE * self._base) & (self._cut * self._base > aims)
                arrived = bool((self._measure <= aims)[:, k:].all())
                if (spent.any() or arrived or idle) and run.affords(2):
                    solver = self._rebase(bool(spent[:, :k].any()), arrived)
        if k and self.found:
            self._stray = self._stray * (self.found.null is not None)
            self._finish(solver)
        elif k:
            self.reached = Start(self._moved(solver))
        if self.found:
            self._solver = self._z = None
        return self.found

    def _finish(self, solver: ConjugateGradients) -> None:
        """x alone goes on along the same directions, which a restart would lose.

        It is left to the loop if it is far slower than the probes, as damping that they do not feel can make it.
        """
        run, k, most_steps = self.run, self.k, _X_LAGS * (self.steps + _TRIAL_STEPS)
        solver.keep(slice(k))
        self._measure, self._base = self._measure[:, :k], self._base[:, :k]

        def figures(gradient: Array) -> list[Array]:
            solver.rebase(gradient, self.scale)
            along = self._along(gradient, self._z) if self.found and self.found.null is not None else []
            return [norm(gradient * self.scale), norm(self._x * self._norms), *along]

        while (self._measure > (aims := self._aims(solver))).any() and self.steps < most_steps and run.affords(3):
            if ((self._measure <= _REBASE * self._base) & (self._cut * self._base > aims)).any():
                self._x = self._moved(solver)
                self._base, self._size, *along = self._swept(figures)
                self._measure = self._base
                self._note(along)
            if not self._advance(solver, aims):
                break
        uncertainty = None if self._omitted else np.maximum(self._measure, self._cut * self._base)
        self.reached = Start(self._moved(solver), uncertainty)


def amplification(run: Run, precondition: Callable[[Array], Array], scale: Array, start: Host) -> float:
    """An estimate of ‖M^½ D‖_F, from random vectors."""
    vectors = ratio(run.space.put(start[None].astype(run.matrix.op.work)), scale)
    return float(np.sqrt(run.space.get(abs(inner(vectors, precondition(vectors)))).mean()))
