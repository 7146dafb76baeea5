"""`rka`: the arguments of Algorithm 1, checked and turned into a run."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np

from .._inputs import arrays, box, checks, containers
from .._inputs.budget import working_bytes
from .._inputs.cube import Cube, Frame
from .._inputs.group import group_of
from .._inputs.layout import Layout
from .._inputs.loading import load_matrix
from .._inputs.matrix import Matrix
from .._inputs.right_sides import RightSides
from .._monitor import CODE, Callback, Monitor, collective_call, warn_if_short
from .._result import ConvergenceWarning, Result, Status
from .._solution import Solution, site_of_x
from ..backends.base import Array, Host, Sieve
from ..backends.interface import Step
from ..backends.linalg import power_of_two
from ..backends.reference import HOST
from .chunks import ChunkedRun
from .correction import Correction, LastSweep
from .iteration import stage
from .probe import Probe
from .quantile import UNDETERMINED, UNSETTLED_WITHIN, Within, rank
from .sampling import Stream, key
from .scheme import EXACT, Scheme, check_alpha
from .settling import SHORT_OF_TOL, OpenEnded, Settling
from .tuning import Tuning, check_momentum, check_q


def rka(
    A: Any,
    b: Any,
    *,
    q: int | str | None = None,
    momentum: bool | float | None = None,
    iterations: int | None = None,
    alpha: float | str | None = None,
    sampling: Any = "row-norm",
    weights: Any = None,
    x0: Any = None,
    rows: Any = None,
    average_from: int | None = None,
    bounds: tuple[Any, Any] | None = None,
    quantile: float | None = None,
    tol: float | None = None,
    record_every: int | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    seed: int | np.random.Generator | None = None,
    backend: str = "auto",
    comm: Any = None,
) -> Result:
    """Run Randomized Kaczmarz with Averaging (Moorman, Tu, Molitor and Needell, Algorithm 1).

    Each iteration draws q rows independently, with replacement, and steps to::

        x − (1/q) Σ w_i (A_i x − b_i) A_iᴴ / ‖A_i‖²

    If none of `q`, `momentum`, `iterations`, `alpha` and `rows` is given, the run is open-ended: it has momentum,
    returns the mean of its last iterates, and goes on until x has settled. Otherwise it is that update as it stands,
    and on a noisy system it only comes within a horizon of the least-squares solution. `solve` gives that solution to
    full accuracy.

    Parameters
    ----------
    A : array (m, n) or (B, m, n), sparse matrix, or a scan from `rka_gpu.tomography`
    b : array (m,) or (m, k); (B, m) or (B, m, k) for a batch
    q : int or "auto", optional
        Rows averaged per iteration. "auto" picks the quickest for this A and back end, and is the default with
        momentum. Otherwise the default is ``max(256, n // 8)``. Both are at least 1024 with `quantile`.
    momentum : bool, or a float from 0 to below 1
        Let x coast on by β times its last move, which takes far fewer iterations on an ill-conditioned A if q is
        large. True tunes β and α as the run goes; a number is β. The draws are then stratified: each pass of m
        has every row about as often as `sampling` says. Default: True in an open-ended run, and else False.
    iterations : int, optional
        Default, unless the run is open-ended: ``max(1000, 200 n / q)``, with 1000 n / q for `quantile`, and 256,000
        rows or more for an automatic q. With `tol` it is ten times that, or 40 times with momentum.
    alpha : float, "auto", "optimal" or "richtarik-takac", optional
        The relaxation. "auto", the default, is near Theorem 2's value, with a margin that keeps it stable. The other
        two names compute the exact spectrum, at the cost of a QR factorisation, and are not for momentum.
    sampling : "row-norm", "uniform", "shuffled" or m probabilities
        "shuffled" visits each row once in each pass of m draws, with the weights of "uniform".
    weights : None, "uniform" or m numbers u
        None couples them to the sampling: w_i = α ‖A_i‖² / (p_i ‖A‖_F²). Otherwise w_i = α or w_i = α u_i,
        with a warning if that is uncoupled.
    x0 : array, optional
        The start. Default: zero.
    rows : integer array (iterations, q), optional
        Replaces the random draw. A batch also takes (B, iterations, q).
    average_from : int, optional
        Return the mean of the iterates from this one to the last. Iterate 0 is `x0`.
    bounds : (lower, upper), optional
        Scalars, arrays or None. x is clipped to them after each iteration.
    quantile : float, optional
        Average only over those of the q rows whose distance ``|A_i x − b_i| / ‖A_i‖`` is within this quantile of
        theirs. That recovers x if well under a share of 1 − `quantile` of b is corrupted, however grossly.
    tol : float, optional
        Stop once ``‖b − Ax‖ ≤ tol ‖b‖`` is confirmed on all rows, or on all those within `quantile`.
    record_every : int, optional
        Keep iterates 0, k, 2k, … in ``Result.history``.
    callback : callable, optional
        Gets a `Progress` after each chunk of iterations, and stops the run by returning a true value.
    progress : bool
        Show a progress bar.
    seed : int or numpy.random.Generator, optional
        One seed draws the same rows on every back end.
    backend : "auto", "numpy", "cpu" or "cuda"
    comm : mpi4py communicator, optional
        Each rank passes its own rows of A, b, `sampling` and `weights`.

    Returns
    -------
    Result
        `converged` is true only if `tol` was given and met. Divergence, or a missed `tol`, warns with
        `ConvergenceWarning`. So does an x that has not settled, unless `iterations` or `rows` was given.
    """
    started, group = time.perf_counter(), group_of(comm)
    with collective_call(group):
        open_ended = all(setting is None for setting in (q, momentum, iterations, alpha, rows))
        momentum, alpha = open_ended if momentum is None else momentum, "auto" if alpha is None else alpha
        alpha, seed = check_alpha(alpha), group.from_first(checks.seed(seed))
        q, momentum = check_q(q), check_momentum(momentum, alpha)
        tol = None if tol is None else checks.number("tol", tol, zero=True)
        quantile = None if quantile is None else checks.number("quantile", quantile)
        if quantile is not None and quantile > 1:
            raise ValueError(f"quantile must be above 0 and at most 1, not {quantile}")
        iterations, average_from, record_every = (
            None if value is None else checks.integer(name, value, least)
            for name, value, least in (
                ("iterations", iterations, 0),
                ("average_from", average_from, 0),
                ("record_every", record_every, 1),
            )
        )
        if containers.only_multiplies(A):
            raise TypeError("A is a linear operator, and rka needs rows; use solve, or pass a dense or sparse matrix")
        if cube := Cube.of(Frame.of(A), b):
            A, b, x0, bounds = cube.matrix(A), cube.like_b("b", b), cube.like_x("x0", x0), cube.bounds(bounds)
        adopted = arrays.adopt("b", b)
        matrix = load_matrix(
            A, backend, group, {"b": adopted}, partial(working_bytes, adopted, factored=alpha in EXACT)
        )
        if rows is not None:
            rows = _given_rows(matrix, rows, q if isinstance(q, int) else None, iterations)
            iterations, q = rows.shape[1:]
        _require_tail(average_from, iterations)
        group.require_same(
            q=q, momentum=momentum, iterations=iterations, alpha=alpha, tol=tol, rows=rows, average_from=average_from,
            record_every=record_every, quantile=quantile, sampling=_kind(sampling), weights=_kind(weights),
            **{"whether q, momentum and alpha are all left unset": open_ended},
        )  # fmt: skip

        layout = Layout.of(matrix, matrix.source.shape, b, adopted, broadcast=False)
        monitor = Monitor(layout, matrix, started, callback)
        with matrix.active(), ExitStack() as scopes:
            rhs = RightSides.of_call(matrix, layout, adopted, x0)
            (x, peaks), limits = rhs.start(), box.read(matrix, layout, bounds)
            limits = None if limits is None or not limits.size else box.for_run(limits, rhs.shape, compact=True)
            scheme = Scheme(matrix, sampling, weights, shuffled=bool(momentum))
            coupled, tuning = scheme.is_coupled(), Tuning(scheme, x.shape, q, alpha, momentum, quantile, seed)
            q, has_tol, left_to_us = tuning.q, tol is not None, iterations is None
            if iterations is None:
                iterations = tuning.open_ended_iterations() if open_ended else tuning.iterations(has_tol)
            _require_tail(average_from, iterations)
            sieve = Sieve(int(rank(quantile, q)), scheme.inverse_squares) if quantile else None
            x, limits, reach = _in_units(rhs, scheme, x, peaks, limits)
            gain = tuning.alpha / q
            step = Step(rhs.b, scheme.factors, gain, scheme.scale, np.zeros(1), bounds=limits, sieve=sieve)
            draw = _drawer(scheme, len(x), q, seed) if rows is None else _replayer(scheme, rows)
            sweep, within = LastSweep(rhs), Within(rhs, quantile, scheme.inverse_squares) if quantile else None
            settling: Settling | None = None
            if open_ended or (left_to_us and not has_tol):
                probe = Probe(matrix, step, tuning, draw, len(x), seed)
                checks_of_x = probe, Correction(rhs, scheme, step, probe, x, sweep, within)
                settling = (
                    OpenEnded(*checks_of_x, tuning, average_from, has_tol) if open_ended else Settling(*checks_of_x)
                )
            run = ChunkedRun(
                monitor, step, tuning.method, draw, q, iterations, average_from, record_every, tol, reach, seed,
                quantile, sweep, within, settling,
            )  # fmt: skip
            monitor.enter(stage(bool(momentum)))
            bar = scopes.enter_context(
                monitor.progress_bar(progress, None if open_ended else iterations, tol or rhs.eps)
            )
            scopes.enter_context(monitor.watching(rhs, monitor.all_places()))
            x, codes, residual, error, history = run.from_start(x)
            if bar and open_ended and monitor.halted is None:
                bar.finish("ended")
            doubt = run.doubt(x, completed=codes == CODE[Status.COMPLETED])
            monitor.q, monitor.alpha = q, tuning.alpha.mean(axis=1)
            solution = Solution.of_run(rhs, site_of_x(matrix, layout), x, codes, residual, error)
            if not (k := layout.grid[1]):  # the b of zeros that stood in is left out
                solution = Solution.blank(HOST, (len(x), matrix.n, k), layout.dtype, Status.COMPLETED)
            history = None if history is None else history[..., :k].reshape(len(history), *layout.x_shape)
            result = solution.result(monitor, matrix, seed, history)
    if not coupled:
        warnings.warn(
            "sampling and weights are not coupled (p_i w_i / ‖A_i‖² varies), so on a noisy system the iterates "
            "tend to a weighted least-squares solution; use weights=None and a p_i > 0 for every nonzero row",
            stacklevel=2,
        )
    if doubt:
        warnings.warn(doubt, ConvergenceWarning, stacklevel=2)
    short = SHORT_OF_TOL if open_ended else Status.ITERATION_LIMIT.message
    if quantile:
        short = UNDETERMINED if np.isinf(error).any() else UNSETTLED_WITHIN
    warn_if_short(
        result, (Status.CONVERGED, Status.COMPLETED, Status.STOPPED), messages={Status.ITERATION_LIMIT: short}
    )
    return cube.labelled(result) if cube else result


def _require_tail(average_from: int | None, iterations: int | None) -> None:
    if average_from is not None and iterations is not None and average_from > iterations:
        raise ValueError(f"average_from is {average_from}, beyond the last of {iterations} iterations")


def _kind(argument: Any) -> str | None:
    return argument if argument is None or isinstance(argument, str) else "array"


def _given_rows(matrix: Matrix, given: Any, q: int | None, iterations: int | None) -> Host:
    rows = arrays.to_host(arrays.adopt("rows", given))
    if rows.dtype.kind not in "iu":
        raise TypeError(f"rows must hold integers, not {rows.dtype}")
    if rows.ndim < 2 or rows.shape[:-2] not in ((), (matrix.batch,)) or rows.shape[-1] == 0:
        raise ValueError(f"rows must have shape (iterations, q), not {rows.shape}")
    for name, value, found in (("iterations", iterations, rows.shape[-2]), ("q", q, rows.shape[-1])):
        if value not in (None, found):
            raise ValueError(f"{name} is {value}, but rows has shape {rows.shape}")
    if rows.size and (rows.min() < 0 or rows.max() >= matrix.m):
        index = containers.first_true((rows < 0) | (rows >= matrix.m))
        raise ValueError(f"rows{containers.position(index)} is {rows[index]}, outside 0 … {matrix.m - 1}")
    return rows if rows.ndim == 3 else rows[None]


def _in_units(
    rhs: RightSides, scheme: Scheme, x: Array, peaks: Host, limits: Host | None
) -> tuple[Array, Array | None, Host]:
    """x and its bounds in the problem's units, and a bound on the residual at the start."""
    if limits is not None:  # clipping moves an entry no further out than the point of the box that is nearest to zero
        peaks = np.maximum(peaks, abs(np.clip(0, *limits)).max(axis=2))
    frobenius = np.sqrt(scheme.frobenius_squared) / scheme.scale[:, 0]
    fit = peaks / rhs.unit * frobenius[:, None] * np.sqrt(x.shape[2])
    if (fit > 2.0**60).any():  # the start dwarfs b, and its residual's square could overflow
        factor = power_of_two(np.maximum(fit, 1))
        rhs.rescale(factor)
        fit = fit / factor
    unit, put = rhs.unit[:, :, None], rhs.matrix.space.put
    return x / put(unit), None if limits is None else put(limits / unit), rhs.b_norm + fit


def _drawer(scheme: Scheme, systems: int, q: int, seed: int) -> Callable[[slice], Array]:
    stream = key(seed, Stream.ROWS)

    def draw(span: slice) -> Array:
        count = (span.stop - span.start) * q
        return scheme.distribution.draw(scheme.matrix, stream, systems, span.start * q, count).reshape(systems, -1, q)

    return draw


def _replayer(scheme: Scheme, rows: Host) -> Callable[[slice], Array]:
    return lambda span: scheme.matrix.place(rows[:, span].astype(np.int64))
