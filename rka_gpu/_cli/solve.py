"""Solve a least-squares problem from files, or fit one column of a table on the others."""

from __future__ import annotations

import argparse
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .. import ConvergenceWarning, Progress, Result, Status
from .._formats import figures, solutions
from .._formats.files import check_destination
from .._formats.system import Files, FromFiles, read_per_column, read_system
from .._inputs.containers import MissingError
from .._monitor import Callback, warn_if_short
from .._solve import driver, problem
from .._solve.system import System
from . import reading, summary

#: The options that are passed to `System` under their own names.
_SYSTEM_OPTIONS = ("damp", "rcond", "seed", "backend")
#: The options that are passed to `problem.read` under their own names.
_CALL_OPTIONS = ("tol", "q", "max_passes", "time_limit")


def _number_or_file(word: str) -> float | Path:
    try:
        return float(word)
    except ValueError:
        return Path(word)


@contextmanager
def _suggesting_drop_missing() -> Iterator[None]:
    """Make an error about a missing value in A or b suggest --drop-missing."""
    try:
        yield
    except MissingError as error:
        if error.argument not in ("A", "b"):
            raise
        raise MissingError(error.argument, error.fault, ", unless --drop-missing leaves out its row") from None


def describe(parser: argparse.ArgumentParser) -> None:
    """Add the arguments and options of `rka-gpu solve` to its parser."""
    parser.epilog = "Exit codes: 0 converged, 1 not converged, 2 bad input, 3 could not run, 130 interrupted."
    add = parser.add_argument
    add("A", type=Path, help="a text, Parquet or Feather table, or .npy, .npz, .mtx, .mat or HDF5")
    add("b", type=Path, nargs="?", help="the right-hand side, unless --target names it or A's file has a variable b")
    add("-o", "--output", type=Path, help="write x to this .npy, .mtx or .csv file")
    add("--json", action="store_true", help="print the summary as JSON")
    add("--plot", type=Path, nargs="?", const=Path("convergence.png"), help="draw the convergence curve to this file")

    add = parser.add_argument_group("the regression", "A COLUMN is a name, or a number from 1.").add_argument
    add("--target", metavar="COLUMN", help="the table's column to fit")
    add("--intercept", action="store_true", help="fit a constant too, as x's first entry; it is never damped")
    reading.describe_columns(add)

    add = parser.add_argument_group("options of solve()").add_argument
    add("--tol", type=float, help="the error of the fit to prove, over the norm of b; default: as accurate as QR")
    add("--damp", type=float, default=0.0, help="the ridge parameter: adds DAMP^2 |x|^2 to the sum of squares")
    add("--rcond", type=float, help="with unit columns, singular values below this share of the largest count as 0")
    for side in ("lower", "upper"):
        add(f"--{side}", type=_number_or_file, metavar="BOUND", help=f"x's {side} bound: a number, or a file of n")
    add("--sample-weight", type=Path, metavar="FILE", help="a weight for each row's squared residual")
    add("--x0", type=Path, metavar="FILE", help="a start, such as an earlier output")
    add("--q", type=int, help="rows averaged in an RKA iteration; default: the plan's choice")
    add("--max-passes", type=float, help="stop after reading A this many times; default: 10000")
    add("--time-limit", type=float, metavar="SECONDS", help="stop after this long, not counting the reading")
    add("--seed", type=int, help="repeats a run")

    reading.describe_text(parser)


def _solve(
    arguments: argparse.Namespace, loaded: FromFiles, x0: Any, bounds: tuple[Any, Any], callback: Callback | None
) -> Result:
    """Do what `rka_gpu.solve` does, but also fit an intercept if one was asked for.

    The intercept is never damped. Columns that are far from zero are centred, unless a bound acts on the intercept.
    """
    started = time.perf_counter()
    A, weights = loaded.A, loaded.sample_weight
    system_options = {name: getattr(arguments, name) for name in _SYSTEM_OPTIONS}
    call_options = {name: getattr(arguments, name) for name in _CALL_OPTIONS}
    only_intercept = loaded.intercept and A.shape[-1] == 0
    if only_intercept:
        A = np.ones(loaded.shape)
        system_options["damp"] = 0.0
    with np.errstate(all="ignore"):
        system = System(A, sample_weight=weights, **system_options)
        if loaded.intercept and not only_intercept:
            # The columns' means are weighted only if all targets share the weights.
            row_weights = weights if np.shape(weights) in (A.shape[:-1], A.shape[-2:-1]) else None
            centred = not any(_bounds_the_intercept(side, len(A.shape) - 2) for side in bounds)
            system.add_intercept(system.weighted(row_weights, loaded.b), system.damp, centred=centred, may_copy=True)
        box = None if all(side is None for side in bounds) else bounds
        posed = problem.read(system, loaded.b, x0=x0, bounds=box, **call_options)
        result, advice = driver.solve(posed, started, callback, progress=sys.stderr.isatty())
    warn_if_short(result, (Status.CONVERGED,), advice)
    return result


def _bounds_the_intercept(side: Any, axis: int) -> bool:
    """Return whether a lower or upper bound is finite for the first entry of some x.

    `side` is None, a number, or an array that has the entries of x along `axis`.
    """
    first = side if np.ndim(side) == 0 else np.take(side, 0, min(axis, np.ndim(side) - 1))
    return side is not None and bool(np.isfinite(first).any())


def _read_if_file(given: float | Path | None, role: str, loaded: FromFiles) -> Any:
    """Return the value of --x0, --lower or --upper: the array in the `given` file, or else `given` itself."""
    return read_per_column(given, role, loaded) if isinstance(given, Path) else given


def run(arguments: argparse.Namespace) -> int:
    """Check the destinations, read the files, solve and report. Return 0 if every solution converged, and else 1."""
    files = Files(arguments.A, arguments.b, arguments.sample_weight)
    inputs = [path for path in (*files, arguments.lower, arguments.upper) if isinstance(path, Path)]
    if arguments.output:
        check_destination(arguments.output, solutions.SUFFIXES, inputs)
    if arguments.plot:
        figures.require()
        check_destination(arguments.plot, figures.SUFFIXES, inputs)
    dialect, selection = reading.choices(arguments, arguments.target, arguments.columns)
    loaded = read_system(files, dialect, selection, arguments.intercept, arguments.drop_missing)
    if arguments.drop_missing:
        reading.report_dropped(loaded.dropped_rows, loaded.A)
    if arguments.output and loaded.b.ndim > 2 and arguments.output.suffix.lower() != ".npy":
        raise ValueError(f"{arguments.output}: x will have three dimensions, which only .npy can hold")
    x0 = _read_if_file(arguments.x0, "x0", loaded)
    lower = _read_if_file(arguments.lower, "lower", loaded)
    upper = _read_if_file(arguments.upper, "upper", loaded)

    curve: list[tuple[float, float]] = []

    def record(progress: Progress) -> None:
        curve.append((progress.passes, float(np.max(progress.error_estimate))))

    with warnings.catch_warnings(), _suggesting_drop_missing():
        warnings.simplefilter("always", ConvergenceWarning)  # it adds the cause and the remedy to the summary
        result = _solve(arguments, loaded, x0, (lower, upper), record if arguments.plot else None)
    if arguments.output:
        solutions.write(arguments.output, result.x, loaded.names if len(loaded.A.shape) == 2 else None)
    if arguments.plot:
        summary.draw(arguments.plot, curve, result)
    report = summary.as_json if arguments.json else summary.as_text
    print(report(result, loaded, arguments.output))
    return 0 if np.all(result.converged) else 1
