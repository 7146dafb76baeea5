"""The public function `rka`: from the caller's arguments to a run of Algorithm 1, and from there to a `Result`."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._inputs import arrays, box, containers
from .._inputs.budget import working_bytes
from .._inputs.cube import Cube, Frame
from .._inputs.group import group_of
from .._inputs.layout import Layout
from .._inputs.loading import load_matrix
from .._inputs.right_sides import RightSides
from .._monitor import CODE, Callback, Monitor, collective_call, warn_if_short
from .._result import ConvergenceWarning, Result, Status
from .._solution import Solution, site_of_x
from ..backends.base import Array, Host, Sieve
from ..backends.interface import Step
from ..backends.linalg import power_of_two
from ..backends.reference import HOST
from .arguments import Options, check_options, require_same_on_all_ranks, require_tail, with_rows
from .chunks import ChunkedRun
from .correction import Correction, LastSweep
from .iteration import stage
from .probe import Probe
from .quantile import UNDETERMINED, UNSETTLED_WITHIN, WithinQuantile, quantile_index
from .sampling import Stream, key
from .scheme import EXACT_ALPHAS, Scheme
from .settling import SHORT_OF_TOL, OpenEnded, Settling
from .tuning import Tuning

#: If ‖A x0‖ may be above this, in the units of b, the problem is rescaled so that no square of a residual overflows.
_LARGEST_START = 2.0**60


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
    started = time.perf_counter()
    group = group_of(comm)
    with collective_call(group):
        options = check_options(
            group, q=q, momentum=momentum, iterations=iterations, alpha=alpha, rows=rows, average_from=average_from,
            quantile=quantile, tol=tol, record_every=record_every, seed=seed,
        )  # fmt: skip

        # Place A on a back end, and finish the checks.
        if containers.only_multiplies(A):
            raise TypeError("A is a linear operator, and rka needs rows; use solve, or pass a dense or sparse matrix")
        cube = Cube.of(Frame.of(A), b)
        if cube:  # b has labelled dimensions, which the result gets back at the end
            A, b, x0, bounds = cube.matrix(A), cube.like_b("b", b), cube.like_x("x0", x0), cube.bounds(bounds)
        b_array = arrays.adopt("b", b)
        bytes_needed = partial(working_bytes, b_array, factored=options.alpha in EXACT_ALPHAS)
        matrix = load_matrix(A, backend, group, {"b": b_array}, bytes_needed)
        if rows is not None:
            options = with_rows(options, matrix, rows)
        require_tail(options.average_from, options.iterations)
        require_same_on_all_ranks(group, options, sampling, weights)
        layout = Layout.of(matrix, matrix.source.shape, b, b_array, broadcast=False)
        monitor = Monitor(layout, matrix, started, callback)

        with matrix.active():
            # Read b, the start and the bounds.
            rhs = RightSides.of_call(matrix, layout, b_array, x0)
            x, peaks = rhs.start()
            limits = _read_bounds(rhs, layout, bounds)

            # Choose the probabilities and the weights, then q, α and β, and then the length of the run.
            scheme = Scheme(matrix, sampling, weights, shuffled=bool(options.momentum))
            coupled = scheme.is_coupled()
            tuning = Tuning(scheme, x.shape, options.q, options.alpha, options.momentum, options.quantile, options.seed)
            iterations = _most_iterations(options, tuning)

            # Put the step together, and the run that repeats it.
            sieve = _sieve(scheme, options.quantile, tuning.q)
            x, limits, start_residual = _in_units(rhs, scheme, x, peaks, limits)
            gain = tuning.alpha / tuning.q
            step = Step(rhs.b, scheme.factors, gain, scheme.scale, damp=np.zeros(1), bounds=limits, sieve=sieve)
            run = _make_run(monitor, rhs, options, scheme, tuning, step, iterations, x, start_residual)

            # Iterate, and judge the x that comes out.
            monitor.enter(stage(bool(options.momentum)))
            bar_length = None if options.open_ended else iterations
            with (
                monitor.progress_bar(progress, bar_length, options.tol or rhs.eps) as bar,
                monitor.watching(rhs, monitor.all_places()),
            ):
                x, codes, residual, error, history = run.iterate(x)
                if bar and options.open_ended and monitor.halted is None:
                    bar.finish("ended")
                doubt = run.doubt(x, completed=codes == CODE[Status.COMPLETED])
                monitor.q = tuning.q
                monitor.alpha = tuning.alpha.mean(axis=1)
                solution = Solution.of_run(rhs, site_of_x(matrix, layout), x, codes, residual, error)
                result = _as_result(monitor, solution, len(x), history, options.seed)

    _warn(result, options, coupled, doubt, error)
    return cube.labelled(result) if cube else result


def _read_bounds(rhs: RightSides, layout: Layout, bounds: Any) -> Host | None:
    """Return the caller's bounds as a (2, B, k, n or 1) array, or None if there are none."""
    limits = box.read(rhs.matrix, layout, bounds)
    if limits is None or not limits.size:
        return None
    return box.for_run(limits, rhs.shape, compact=True)


def _most_iterations(options: Options, tuning: Tuning) -> int:
    """Return the caller's number of iterations, or else the default. Raise ValueError if `average_from` is later."""
    if options.iterations is not None:
        iterations = options.iterations
    elif options.open_ended:
        iterations = tuning.open_ended_iterations()
    else:
        iterations = tuning.iterations(has_tol=options.tol is not None)
    require_tail(options.average_from, iterations)
    return iterations


def _sieve(scheme: Scheme, quantile: float | None, q: int) -> Sieve | None:
    """Return the rule that keeps the nearest `quantile` of the q drawn rows, or None if all of them count."""
    return Sieve(int(quantile_index(quantile, q)), scheme.inverse_squares) if quantile else None


def _in_units(
    rhs: RightSides, scheme: Scheme, x: Array, peaks: Host, limits: Host | None
) -> tuple[Array, Array | None, Host]:
    """Return x and its bounds in the units of `rhs`, and a (B, k) bound on the residual norm at that x.

    `peaks` has the largest entry of each x. If the start dwarfs b, `rhs` is first given a larger unit.
    """
    if limits is not None:  # clipping moves an entry no further out than the point of the box that is nearest to zero
        peaks = np.maximum(peaks, abs(np.clip(0, *limits)).max(axis=2))
    frobenius = np.sqrt(scheme.frobenius_squared) / scheme.scale[:, 0]
    fit = peaks / rhs.unit * frobenius[:, None] * np.sqrt(x.shape[2])  # a bound on ‖Ax‖
    if (fit > _LARGEST_START).any():
        factor = power_of_two(np.maximum(fit, 1))
        rhs.rescale(factor)
        fit = fit / factor
    unit, put = rhs.unit[:, :, None], rhs.matrix.space.put
    return x / put(unit), None if limits is None else put(limits / unit), rhs.b_norm + fit


def _make_run(
    monitor: Monitor, rhs: RightSides, options: Options, scheme: Scheme, tuning: Tuning, step: Step, iterations: int,
    start: Array, start_residual: Host,
) -> ChunkedRun:  # fmt: skip
    """Return the run that repeats `step`, with its source of rows and its checks on x."""
    if options.rows is None:
        draw = _random_draws(scheme, len(start), tuning.q, options.seed)
    else:
        draw = _given_draws(scheme, options.rows)
    sweep = LastSweep(rhs)
    within = WithinQuantile(rhs, options.quantile, scheme.inverse_squares) if options.quantile else None

    # A run of a fixed length is checked for settling only if the caller gave neither that length nor a tol.
    settling: Settling | None = None
    has_tol = options.tol is not None
    if options.open_ended or (options.iterations is None and not has_tol):
        probe = Probe(rhs.matrix, step, tuning, draw, len(start), options.seed)
        correction = Correction(rhs, scheme, step, probe, start, sweep, within)
        if options.open_ended:
            settling = OpenEnded(probe, correction, tuning, options.average_from, has_tol)
        else:
            settling = Settling(probe, correction)
    return ChunkedRun(monitor, options, step, tuning, draw, iterations, start_residual, sweep, within, settling)


def _random_draws(scheme: Scheme, systems: int, q: int, seed: int) -> Callable[[slice], Array]:
    """Return a function that draws the (systems, iterations, q) rows for a span of iterations."""
    stream = key(seed, Stream.ROWS)

    def draw(span: slice) -> Array:
        count = (span.stop - span.start) * q
        return scheme.distribution.draw(scheme.matrix, stream, systems, span.start * q, count).reshape(systems, -1, q)

    return draw


def _given_draws(scheme: Scheme, rows: Host) -> Callable[[slice], Array]:
    """Return a function that looks up the caller's `rows` for a span of iterations."""
    return lambda span: scheme.matrix.place(rows[:, span].astype(np.int64))


def _as_result(monitor: Monitor, solution: Solution, systems: int, history: Host | None, seed: int) -> Result:
    """Return the solution and the recorded iterates as a `Result`, in the caller's shapes."""
    layout, matrix = monitor.layout, monitor.matrix
    k = layout.grid[1]
    if not k:  # b has no columns, and the column of zeros that stood in for them is left out
        solution = Solution.blank(HOST, (systems, matrix.n, k), layout.dtype, Status.COMPLETED)
    if history is not None:
        history = history[..., :k].reshape(len(history), *layout.x_shape)
    return solution.result(monitor, matrix, seed, history)


def _warn(result: Result, options: Options, coupled: bool, doubt: str, error: Host) -> None:
    """Warn the caller of `rka` about uncoupled weights, a doubtful x, divergence, or a missed `tol`."""
    if not coupled:
        warnings.warn(
            "sampling and weights are not coupled (p_i w_i / ‖A_i‖² varies), so on a noisy system the iterates "
            "tend to a weighted least-squares solution; use weights=None and a p_i > 0 for every nonzero row",
            stacklevel=3,
        )
    if doubt:
        warnings.warn(doubt, ConvergenceWarning, stacklevel=3)
    if options.quantile:
        missed_tol = UNDETERMINED if np.isinf(error).any() else UNSETTLED_WITHIN
    else:
        missed_tol = SHORT_OF_TOL if options.open_ended else Status.ITERATION_LIMIT.message
    expected = Status.CONVERGED, Status.COMPLETED, Status.STOPPED
    warn_if_short(result, expected, messages={Status.ITERATION_LIMIT: missed_tol}, stacklevel=4)
