"""A with its weights and damping, where a back end works on it, and what has been built for it."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._inputs import arrays, box, checks, damping
from .._inputs.budget import working_bytes
from .._inputs.group import group_of
from .._inputs.loading import load_matrix
from .._inputs.matrix import Matrix
from .._inputs.problem import Problem
from .._inputs.weightless import without_huge_weightless_rows
from .._monitor import CODE, Callback, Monitor
from .._result import Result, Status
from ..backends.base import Access, Array, Host
from ..backends.interface import Backend, put_scale
from ..backends.linalg import ratio
from . import plan
from .box import plan as bounded
from .run import Run
from .situation import Setup

#: An estimate below this share of the bound is worth telling.
_FAR_AHEAD = 1e-3


class Given(NamedTuple):
    """The caller's arguments that belong to A."""

    A: Any
    damp: Any
    sample_weight: Any
    rcond: Any
    seed: Any
    backend: str | Backend


class Limits(NamedTuple):
    tol: float | None
    q: int | None
    max_passes: float
    time_limit: float


def _advice(run: Run, error: Host) -> str:
    """What a warning should add to the status."""
    if run.rows_in_doubt:
        return " Some rows are too light to count beside the heaviest; narrow the range of their weights, or set tol."
    if run.rank_in_doubt:
        return (
            " The rank is in doubt: some columns nearly depend on others. If they are powers of a number far from zero,"
            " such as a time, centre it first. Or pass a larger rcond to drop what tells them apart, or a smaller one"
            " to keep it."
        )
    if run.done or not (ahead := ~run.converged & (run.estimate < _FAR_AHEAD * error)).any():
        return ""
    reached = ratio(run.estimate, run.problem.b_norm)[ahead].max()
    return (
        f" The iteration itself got to about {reached:.0e}, so x may be that good, but A is too close to singular for"
        " a proof within these limits. Add damp, or drop columns that nearly depend on others."
    )


def _start(problem: Problem) -> Array | None:
    """x0 in the problem's units. None stands for zero."""
    x, peaks = problem.start()
    scale = (peaks / problem.unit < np.inf) / problem.unit
    return x * put_scale(problem.matrix.space, scale[:, :, None]) if (peaks * scale).any() else None


def _sides(problem: Problem, bounds: Any) -> Host | None:
    """None unless some bound is finite."""
    sides = box.read(problem, bounds)
    if sides is None or np.isinf(sides).all():
        return None
    if problem.matrix.rcond is not None:
        raise ValueError("rcond confines x to some directions, and bounds to a box; pass only one of them, or use damp")
    return sides


class System:
    def __init__(self, given: Given, comm: Any, reused: bool) -> None:
        self.group, self.given, self._reused = group_of(comm), given, reused
        self.matrix: Matrix | None = None
        #: What calls that go target by target have built.
        self.kept_for_targets: dict[Any, Any] = {}
        #: The system with rows below A for a penalty on each column, once a call has made it.
        self.penalised: System | None = None

    def derived(self, given: Given, reused: bool = False) -> System:
        """Another on the same ranks."""
        other = System(given, None, reused)
        other.group = self.group
        return other

    def weights(self) -> Any:
        """The caller's. Once A is loaded, they are a copy that the caller cannot have changed."""
        if (matrix := self.matrix) is None or matrix.weights is None:
            return self.given.sample_weight
        with matrix.active():
            weights = matrix.backend.get(matrix.weights) * matrix.weight_unit[:, None] * matrix.weight_unit[:, None]
        return weights if len(weights) > 1 else weights[0]

    def load(self, b: Any) -> Matrix:
        """Place A so that there is room for b, which may also choose the GPU. b is None if it is not known yet."""
        reserve, before = partial(working_bytes, b, factored=True), self.matrix
        if before is not None and not before.crowds_out(reserve(before.source)):
            return before
        kept, before, self.matrix = before and (before.export, before.labels), None, None
        A, damp, sample_weight, rcond, seed, backend = self.given
        damp, seed = damping.read(damp), self.group.from_first(checks.seed(seed))
        rcond = None if rcond is None else checks.number("rcond", rcond, zero=True, below=1)
        self.group.require_same(damp=damp, rcond=rcond)
        self.given, self.setup = Given(A, damp, sample_weight, rcond, seed, backend), Setup(seed, self._reused)
        access = Access.MANY_CALLS if self._reused else Access.ONE_CALL
        while True:
            matrix = load_matrix(A, backend, self.group, {"b": b}, reserve, access)
            matrix.export, matrix.labels = kept = kept or (matrix.export, matrix.labels)
            with matrix.active():
                matrix.weigh(sample_weight, damp if isinstance(damp, float) else 0.0)  # `penalties` sees to an array
                if (A := without_huge_weightless_rows(matrix)) is None:
                    break
        matrix.rcond, self.matrix = rcond, matrix
        return matrix

    def solve(
        self, b: Any, x0: Any, bounds: Any, limits: Limits, callback: Callback | None, progress: bool, started: float
    ) -> tuple[Result, str]:
        """The result, and what a warning should add."""
        rhs = arrays.adopt("b", b)
        self.group.require_same(tol=limits.tol, q=limits.q, max_passes=limits.max_passes)
        matrix = self.load(rhs).fresh() if self._reused else self.load(rhs)
        with matrix.active():
            problem = Problem(matrix, b, rhs, x0)
            monitor = Monitor(problem, started, callback, max_passes=limits.max_passes, time_limit=limits.time_limit)
            run = Run(monitor, None if x0 is None else _start(problem), limits.tol, limits.q)
            with monitor.progress_bar(progress, None, limits.tol or problem.eps) as bar:
                if (sides := _sides(problem, bounds)) is None:
                    plan.solve(run, self.setup)
                x, residual, error = run.outcome() if sides is None else bounded.solve(run, self.setup, sides)
                if bar and run.done:
                    bar.advance(
                        monitor.iterations, matrix.passes, float(np.max(problem.units.relative(error), initial=0))
                    )
                    bar.finish()
            if not self._reused:
                self.setup.states.clear()
            short = monitor.halted or (Status.PASS_LIMIT if run.out_of_passes else Status.PRECISION_LIMIT)
            codes, fields = ~run.converged * CODE[short], {"seed": self.given.seed, "history": None}
            return monitor.result(x, codes, residual, error, run.in_range, run.rank, **fields), _advice(run, error)
