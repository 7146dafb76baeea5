"""`solve` and `Solver`: the least-squares solution, verified. The work is done in `_stages`."""

from __future__ import annotations

import time
from functools import partial
from typing import Any

import numpy as np

from .._inputs import arrays, checks
from .._inputs.budget import working_bytes
from .._inputs.group import group_of
from .._inputs.matrix import Matrix
from .._inputs.problem import Problem
from .._monitor import CODE, Callback, Monitor, collective_call, warn_if_short
from .._result import Result, Status
from . import plan
from .attempt import Attempt
from .setup import Setup

_DEFAULT_MAX_PASSES = 10_000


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
        self._group = group_of(comm)
        with collective_call(self._group):
            self._load(A, damp, sample_weight, seed, backend, None)

    def _load(self, A: Any, damp: Any, sample_weight: Any, seed: Any, backend: str, b: Any) -> None:
        damp = checks.number("damp", damp, zero=True)
        self._group.require_same(damp=damp)
        self._setup = Setup(self._group.from_first(checks.seed(seed)))
        self._given = A, damp, sample_weight, self._setup.seed, backend
        self._matrix = Matrix.load(A, backend, self._group, {"b": b}, partial(working_bytes, b, factored=True))
        with self._matrix.active():
            self._matrix.weigh(sample_weight, damp)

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
        with collective_call(self._group):
            limits, rhs = _limits(tol, q, max_passes, time_limit), arrays.adopt("b", b)
            if self._matrix.crowds_out(working_bytes(rhs, self._matrix.source, factored=True)):
                del self._matrix
                self._load(*self._given, rhs)
            result = self._solve(b, rhs, x0, limits, callback, progress, started)
        warn_if_short(result, (Status.CONVERGED,))
        return result

    def _solve(
        self,
        given: Any,
        b: Any,
        x0: Any,
        limits: _Limits,
        callback: Callback | None,
        progress: bool,
        started: float,
    ) -> Result:
        tol, q, max_passes, time_limit = limits
        self._group.require_same(tol=tol, q=q, max_passes=max_passes)
        matrix = self._matrix.fresh()
        with matrix.active():
            problem = Problem(matrix, given, b)
            monitor = Monitor(problem, started, callback, max_passes=max_passes, time_limit=time_limit)
            start = problem.start(x0) / problem.unit[:, :, None]
            attempt = Attempt(monitor, np.where(np.isfinite(start), start, 0), tol, q)
            with monitor.progress_bar(progress, None):
                plan.run(attempt, self._setup)
                x, residual, error = attempt.outcome()
            short = monitor.halted or (Status.PASS_LIMIT if attempt.out_of_passes else Status.PRECISION_LIMIT)
            codes = np.where(attempt.converged, CODE[Status.CONVERGED], CODE[short])
            return monitor.result(
                x,
                codes,
                residual,
                error,
                q=attempt.q,
                alpha=attempt.alpha,
                seed=self._setup.seed,
                history=None,
            )


_Limits = tuple[float | None, int | None, float, float]


def _limits(tol: Any, q: Any, max_passes: Any, time_limit: Any) -> _Limits:
    return (
        None if tol is None else checks.number("tol", tol),
        None if q is None else checks.integer("q", q, 1),
        _DEFAULT_MAX_PASSES if max_passes is None else checks.number("max_passes", max_passes, infinite=True),
        np.inf if time_limit is None else checks.number("time_limit", time_limit, zero=True, infinite=True),
    )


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

    The plan is automatic: plain RKA, then refinement, then a sketched preconditioner, each only if needed.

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
    solver = Solver.__new__(Solver)  # so that b, too, can choose the GPU
    solver._group = group_of(comm)
    with collective_call(solver._group):
        limits, rhs = _limits(tol, q, max_passes, time_limit), arrays.adopt("b", b)
        solver._load(A, damp, sample_weight, seed, backend, rhs)
        result = solver._solve(b, rhs, x0, limits, callback, progress, started)
    warn_if_short(result, (Status.CONVERGED,))
    return result
