"""`solve` and `Solver`: their arguments, checked and handed to the planner."""

from __future__ import annotations

import time
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._inputs import arrays, checks
from .._inputs.budget import working_bytes
from .._inputs.group import group_of
from .._inputs.loading import load_matrix
from .._inputs.matrix import Matrix
from .._inputs.problem import Problem
from .._monitor import CODE, Callback, Monitor, collective_call, warn_if_short
from .._result import Result, Status
from ..backends.base import Host
from ..backends.linalg import ratio
from . import plan
from .run import Run
from .situation import Setup

_DEFAULT_MAX_PASSES = 10_000
#: An estimate below this share of the bound is worth telling.
_FAR_AHEAD = 1e-3


class _Limits(NamedTuple):
    tol: float | None
    q: int | None
    max_passes: float
    time_limit: float


def _limits(tol: Any, q: Any, max_passes: Any, time_limit: Any) -> _Limits:
    return _Limits(
        None if tol is None else checks.number("tol", tol),
        None if q is None else checks.integer("q", q, 1),
        _DEFAULT_MAX_PASSES if max_passes is None else checks.number("max_passes", max_passes, infinite=True),
        np.inf if time_limit is None else checks.number("time_limit", time_limit, zero=True, infinite=True),
    )


def _advice(run: Run, error: Host) -> str:
    """For a call whose iteration has got much further than its proof."""
    ahead = ~run.converged & (run.estimate < _FAR_AHEAD * error)
    if not ahead.any():
        return ""
    reached = ratio(run.estimate, run.problem.b_norm)[ahead].max()
    return (
        f" The iteration itself got to about {reached:.0e}, so x may be that good, but A is too close to singular for"
        " a proof within these limits. Add damp, or drop columns that nearly depend on others."
    )


class _System:
    """A with its weights and damping, where the back end works on it, and what has been built for it."""

    def __init__(self, A: Any, damp: Any, sample_weight: Any, seed: Any, backend: str, comm: Any, reused: bool) -> None:
        self.group = group_of(comm)
        self._given, self._seed, self._reused = (A, damp, sample_weight, backend), seed, reused
        self._matrix: Matrix | None = None

    def load(self, b: Any) -> Matrix:
        """Place A so that there is room for b, which may also choose the GPU. b is None if it is not known yet."""
        reserve = partial(working_bytes, b, factored=True)
        if self._matrix is None or self._matrix.crowds_out(reserve(self._matrix.source)):
            A, damp, sample_weight, backend = self._given
            damp, self._seed = checks.number("damp", damp, zero=True), self.group.from_first(checks.seed(self._seed))
            self.group.require_same(damp=damp)
            self._matrix, self._setup = None, Setup(self._seed, self._reused)
            matrix = load_matrix(A, backend, self.group, {"b": b}, reserve, in_place=True)
            with matrix.active():
                matrix.weigh(sample_weight, damp)
            self._matrix = matrix
        return self._matrix

    def solve(
        self, b: Any, x0: Any, limits: _Limits, callback: Callback | None, progress: bool, started: float
    ) -> tuple[Result, str]:
        """The result, and what a warning should add."""
        rhs = arrays.adopt("b", b)
        self.group.require_same(tol=limits.tol, q=limits.q, max_passes=limits.max_passes)
        matrix = self.load(rhs).fresh()
        with matrix.active():
            problem = Problem(matrix, b, rhs)
            monitor = Monitor(problem, started, callback, max_passes=limits.max_passes, time_limit=limits.time_limit)
            start = problem.start(x0)
            if x0 is not None:
                start = np.nan_to_num(start / problem.unit[:, :, None], posinf=0, neginf=0)
            run = Run(monitor, None if x0 is None else start, limits.tol, limits.q)
            with monitor.progress_bar(progress, None):
                plan.solve(run, self._setup)
                x, residual, error = run.outcome()
            if not self._reused:
                self._setup.built.clear()  # a sketch refers back to it, and would wait for the garbage collector
            short = monitor.halted or (Status.PASS_LIMIT if run.out_of_passes else Status.PRECISION_LIMIT)
            codes = np.where(run.converged, CODE[Status.CONVERGED], CODE[short])
            return monitor.result(x, codes, residual, error, seed=self._seed, history=None), _advice(run, error)


class Solver:
    """`solve` for many right-hand sides that arrive one after another.

    What a call learns about A (its copy on the GPU, its preconditioner) is kept for the next. A is not
    copied on the host, so do not change it while the solver is in use. The arguments are those of `solve`.
    """

    def __init__(
        self,
        A: Any,
        *,
        damp: float = 0.0,
        sample_weight: Any = None,
        seed: int | np.random.Generator | None = None,
        backend: str = "auto",
        comm: Any = None,
    ) -> None:
        self._system = _System(A, damp, sample_weight, seed, backend, comm, reused=True)
        with collective_call(self._system.group):
            self._system.load(None)

    def solve(
        self,
        b: Any,
        *,
        tol: float | None = None,
        x0: Any = None,
        q: int | None = None,
        max_passes: float | None = None,
        time_limit: float | None = None,
        callback: Callback | None = None,
        progress: bool = False,
    ) -> Result:
        """Solve for one more `b`. See `solve`."""
        started = time.perf_counter()
        with collective_call(self._system.group):
            result, advice = self._system.solve(
                b, x0, _limits(tol, q, max_passes, time_limit), callback, progress, started
            )
        warn_if_short(result, (Status.CONVERGED,), advice)
        return result


def solve(
    A: Any,
    b: Any,
    *,
    tol: float | None = None,
    damp: float = 0.0,
    sample_weight: Any = None,
    x0: Any = None,
    q: int | None = None,
    max_passes: float | None = None,
    time_limit: float | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    seed: int | np.random.Generator | None = None,
    backend: str = "auto",
    comm: Any = None,
) -> Result:
    """Find the x* that minimises ``Σ s_i |A_i x − b_i|² + damp² ‖x‖²``; of several, the one of least norm.

    It prices each preconditioner for this problem and back end, takes RKA or gradient steps with the cheapest,
    and stops when a bound on the error allows.

    Parameters
    ----------
    A : array (m, n) or (B, m, n), or sparse matrix
    b : array (m,) or (m, k); (B, m) or (B, m, k) for a batch
    tol : float, optional
        `converged` promises ``‖A(x − x*)‖ ≤ tol ‖b‖``, in norms weighted by s. By default x is as accurate
        as a QR solve in the result's dtype.
    damp : float
        The ridge parameter.
    sample_weight : m non-negative numbers s, optional
    x0 : array, optional
        A starting guess. It does not change the answer.
    q : int, optional
        Rows per RKA iteration, in place of the plan's choice.
    max_passes : float, optional
        A limit on rows read / m; 10,000 by default. One pass is always made, to check x.
    time_limit : float, optional
        Seconds, checked between passes.
    callback : callable, optional
        Gets a `Progress` about once a pass, and stops the run by returning a true value.
    progress : bool
        Show a progress bar.
    seed : int or numpy.random.Generator, optional
    backend : "auto", "numpy", "cpu" or "cuda"
    comm : mpi4py communicator, optional
        Each rank passes its own rows of A, b and `sample_weight`, and all get the same result.

    Returns
    -------
    Result
        A run that stops short warns with `ConvergenceWarning` and returns its best iterate.
    """
    started = time.perf_counter()
    system = _System(A, damp, sample_weight, seed, backend, comm, reused=False)
    with collective_call(system.group):
        result, advice = system.solve(b, x0, _limits(tol, q, max_passes, time_limit), callback, progress, started)
    warn_if_short(result, (Status.CONVERGED,), advice)
    return result
