"""Solve a least-squares problem from files, or fit one column of a table on the others."""

from __future__ import annotations

import argparse
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import ConvergenceWarning, Progress, solve
from .._formats import figures, solutions
from .._formats.design import with_free_intercept
from .._formats.files import check_destination
from .._formats.system import Files, read_per_column, read_system
from .._solve.routes import OMIT
from . import reading, summary

_PASSED_ON = ("tol", "damp", "rcond", "q", "max_passes", "time_limit", "seed", "backend")


def _number_or_file(word: str) -> float | Path:
    try:
        return float(word)
    except ValueError:
        return Path(word)


def _per_column(values: Any, unit: Any, dimensions: int) -> Any:
    """A number, or an array with A's columns on the axis that x has them on, divided by their units."""
    trailing = max(np.ndim(values) - (dimensions - 1), 0)
    return values / unit.reshape(-1, *[1] * trailing)


@contextmanager
def _in_our_words() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(str(error).replace(OMIT, ", unless --drop-missing leaves out its row")) from None


def describe(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Exit codes: 0 converged, 1 not converged, 2 bad input, 3 could not run, 130 interrupted."
    add = parser.add_argument
    add("A", type=Path, help="a text, Parquet or Feather table, or .npy, .npz, .mtx, .mat or HDF5")
    add("b", type=Path, nargs="?", help="the right-hand side, unless --target names it or A's file has a variable b")
    add("-o", "--output", type=Path, help="write x to this .npy, .mtx or .csv file")
    add("--json", action="store_true", help="print the summary as JSON")
    add("--plot", type=Path, nargs="?", const=Path("convergence.png"), help="draw the convergence curve to this file")

    add = parser.add_argument_group("the regression", "A COLUMN is a name, or a number from 1.").add_argument
    add("--target", metavar="COLUMN", help="the table's column to fit")
    add("--intercept", action="store_true", help="add a first column of ones")
    add("--free-intercept", action="store_true", help="add that column, and leave its coefficient out of --damp")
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


def run(arguments: argparse.Namespace) -> int:
    files = Files(arguments.A, arguments.b, arguments.sample_weight)
    inputs = [path for path in (*files, arguments.lower, arguments.upper) if isinstance(path, Path)]
    if arguments.output:
        check_destination(arguments.output, solutions.SUFFIXES, inputs)
    if arguments.plot:
        figures.require()
        check_destination(arguments.plot, figures.SUFFIXES, inputs)
    dialect, selection = reading.choices(arguments, arguments.target, arguments.columns)
    intercept = arguments.intercept or arguments.free_intercept
    system = read_system(files, dialect, selection, intercept, arguments.drop_missing)
    if arguments.damp > 0 and intercept and not arguments.free_intercept:
        warnings.warn("--damp shrinks the intercept too; to leave it free, pass --free-intercept", stacklevel=1)
    if arguments.drop_missing:
        reading.report_dropped(system.dropped_rows, system.A)
    if arguments.output and system.b.ndim > 2 and arguments.output.suffix.lower() != ".npy":
        raise ValueError(f"{arguments.output}: x will have three dimensions, which only .npy can hold")
    x0, lower, upper = (
        read_per_column(given, role, system) if isinstance(given := getattr(arguments, role), Path) else given
        for role in ("x0", "lower", "upper")
    )

    A, unit = system.A, None
    if arguments.free_intercept and 0 < arguments.damp < np.inf:
        A, unit = with_free_intercept(A, arguments.damp, system.sample_weight)
        x0, lower, upper = (None if given is None else _per_column(given, unit, A.ndim) for given in (x0, lower, upper))
    curve: list[tuple[float, float]] = []

    def record(progress: Progress) -> None:
        curve.append((progress.passes, float(np.max(progress.error_estimate))))

    with warnings.catch_warnings(), _in_our_words():
        warnings.simplefilter("always", ConvergenceWarning)  # it adds the cause and the remedy to the summary
        result = solve(
            A, system.b, sample_weight=system.sample_weight, x0=x0,
            bounds=None if lower is None and upper is None else (lower, upper),
            callback=record if arguments.plot else None, progress=sys.stderr.isatty(),
            **{name: getattr(arguments, name) for name in _PASSED_ON},
        )  # fmt: skip
    if unit is not None:
        result = replace(result, x=_per_column(result.x, 1 / unit, A.ndim).astype(result.x.dtype))
    if arguments.output:
        solutions.write(arguments.output, result.x, system.names if len(system.A.shape) == 2 else None)
    if arguments.plot:
        summary.draw(arguments.plot, curve, result)
    print((summary.as_json if arguments.json else summary.as_text)(result, system, arguments.output))
    return 0 if np.all(result.converged) else 1
