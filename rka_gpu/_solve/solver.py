"""`solve` and `Solver`: the public calls. Each reads its arguments into a `Problem`, and hands that to the driver."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._inputs.containers import MissingError, masked_as_nan
from .._inputs.cube import Cube, Frame
from .._inputs.group import Group, group_of
from .._monitor import Callback, collective_call, warn_if_short
from .._result import Result, Status
from . import driver, problem, state
from .system import System


@contextmanager
def _public_call(group: Group, nan_policy: Any) -> Iterator[None]:
    """Enter the scope of a call. An error about a missing entry of A or b names the option that would omit it."""
    with collective_call(group):
        try:
            yield
        except MissingError as error:
            if nan_policy != "raise" or error.argument not in ("A", "b"):
                raise
            raise MissingError(error.argument, error.fault, ", unless nan_policy='omit' leaves it out") from None


class Solver:
    """`solve` for many right-hand sides that arrive one after another.

    What a call learns about A (its copy on the GPU, its preconditioner) is kept for the next. A is not
    copied on the host, so do not change it while the solver is in use. The arguments are those of `solve`.

    It can be pickled, copied and sent to workers, with A and what it has learnt, unless it has a `comm`.
    """

    def __init__(
        self,
        A: Any,
        *,
        damp: Any = 0.0,
        sample_weight: Any = None,
        rcond: float | None = None,
        seed: int | np.random.Generator | None = None,
        backend: str = "auto",
        comm: Any = None,
    ) -> None:
        group = group_of(comm)
        with collective_call(group):
            self._frame = frame = Frame.of(A)  # None unless A is an xarray DataArray with named dimensions
            if frame:
                damp = frame.aligned("damp", damp, -1)
                sample_weight = frame.aligned("sample_weight", sample_weight, -2)
            A = masked_as_nan(A, omit=True)  # each call says whether rows with a gap are left out
            self._system = System(
                A, damp=damp, sample_weight=sample_weight, rcond=rcond, seed=seed, backend=backend, group=group,
                reused=True,
            )  # fmt: skip
            self._system.keep_own_weights()

    def __getstate__(self) -> dict[str, Any]:
        # These are the attributes of a subclass.
        others = {name: value for name, value in vars(self).items() if name not in ("_system", "_frame")}
        frame = self._frame and tuple(self._frame)
        return {**state.dump(self._system), "frame": frame, "attributes": others}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        with np.errstate(all="ignore"):
            self._system = state.load(stored)
        self._frame = Frame(*stored["frame"]) if stored.get("frame") else None
        vars(self).update(stored["attributes"])

    def solve(
        self,
        b: Any,
        *,
        tol: float | None = None,
        x0: Any = None,
        bounds: tuple[Any, Any] | None = None,
        sample_weight: Any = None,
        nan_policy: str = "raise",
        loss: str = "linear",
        f_scale: float = 1.0,
        quantile: float | None = None,
        constraints: Any = None,
        q: int | None = None,
        max_passes: float | None = None,
        time_limit: float | None = None,
        callback: Callback | None = None,
        progress: bool = False,
    ) -> Result:
        """Solve for one more `b`. See `solve`. `sample_weight` takes the place of the solver's own, for this call."""
        started = time.perf_counter()
        with _public_call(self._system.group, nan_policy):
            if cube := Cube.of(self._frame, b, in_order=True):  # xarray arguments are aligned by name
                b = cube.like_b("b", b)
                sample_weight = cube.like_b("sample_weight", sample_weight)
                x0 = cube.like_x("x0", x0)
                bounds = cube.bounds(bounds)
            posed = problem.read(
                self._system, b, tol=tol, x0=x0, bounds=bounds, sample_weight=sample_weight, nan_policy=nan_policy,
                loss=loss, f_scale=f_scale, quantile=quantile, constraints=constraints, q=q, max_passes=max_passes,
                time_limit=time_limit,
            )  # fmt: skip
            result, advice = driver.solve(posed, started, callback, progress)
        warn_if_short(result, (Status.CONVERGED,), advice)
        return cube.labelled(result) if cube else result


def solve(
    A: Any,
    b: Any,
    *,
    tol: float | None = None,
    damp: Any = 0.0,
    sample_weight: Any = None,
    rcond: float | None = None,
    x0: Any = None,
    bounds: tuple[Any, Any] | None = None,
    nan_policy: str = "raise",
    loss: str = "linear",
    f_scale: float = 1.0,
    quantile: float | None = None,
    constraints: Any = None,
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
    A : array (m, n) or (B, m, n), sparse matrix, or linear operator
    b : array (m,) or (m, k); (B, m) or (B, m, k) for a batch
        Other leading dimensions broadcast, as in `numpy.linalg.solve`. Each column of b is a target. If both are
        xarray DataArrays, the rows are the dimension that they share by name, and x comes back labelled.
    tol : float, optional
        `converged` promises ``‖A(x − x*)‖ ≤ tol ‖b‖``, in norms weighted by s. By default x is as accurate
        as a QR solve in the result's dtype.
    damp : float or array
        The ridge parameter: one number, n of them, or an array that broadcasts to x's shape, for a penalty on each
        column or each target. A zero leaves that entry of x free.
    sample_weight : m non-negative numbers s, or an array of b's shape, optional
    rcond : float, optional
        With the columns scaled to unit length, singular values below this share of the largest count as zero.
        By default those that rounding could have made do, and a doubtful rank is not called converged.
    x0 : array, optional
        A starting guess. It does not change the answer.
    bounds : (lower, upper), optional
        Scalars, arrays or None. x* is then the minimiser over that box; of several, any one. It is real, even if A or b
        is complex.
    nan_policy : "raise" or "omit"
        "omit" leaves out each NaN or masked entry of b for its own target, and each row of A that has one.
    loss : "linear", "huber", "l1" or "quantile"
        In place of the square of a residual r: its square up to `f_scale` and ``2 f_scale |r| − f_scale²``
        beyond; ``|r|``; or ``quantile · r`` for r > 0 and ``(quantile − 1) r`` otherwise, with r = b − Ax.
        `tol` and `error_estimate` are then the duality gap over the objective.
    quantile : float, optional
        For ``loss="quantile"``: the share of b that should lie below the fit. Default: 0.5.
    constraints : scipy.optimize.LinearConstraint(C, d, d) or a list of them, optional
        Equalities C x = d, which hold to rounding.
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
    group = group_of(comm)
    with _public_call(group, nan_policy):
        if cube := Cube.of(Frame.of(A), b):  # xarray arguments are aligned by name
            A = cube.matrix(A)
            b = cube.like_b("b", b)
            sample_weight = cube.like_b("sample_weight", sample_weight)
            damp = cube.like_x("damp", damp)
            x0 = cube.like_x("x0", x0)
            bounds = cube.bounds(bounds)
        # `nan_policy` has not been checked yet, and may be anything.
        A = masked_as_nan(A, omit=isinstance(nan_policy, str) and nan_policy == "omit")
        system = System(A, damp=damp, sample_weight=sample_weight, rcond=rcond, seed=seed, backend=backend, group=group)
        posed = problem.read(
            system, b, tol=tol, x0=x0, bounds=bounds, nan_policy=nan_policy, loss=loss, f_scale=f_scale,
            quantile=quantile, constraints=constraints, q=q, max_passes=max_passes, time_limit=time_limit,
        )  # fmt: skip
        result, advice = driver.solve(posed, started, callback, progress)
    warn_if_short(result, (Status.CONVERGED,), advice)
    return cube.labelled(result) if cube else result
