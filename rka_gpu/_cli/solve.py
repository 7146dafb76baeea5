"""Solve a least-squares problem from files, or fit one column of a table on the others."""

from __future__ import annotations

import argparse
import json
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from .. import ConvergenceWarning, Progress, Result, solve
from .._formats import figures, readers, writers
from .._formats.dialect import Dialect
from .._formats.files import check_destination
from .._formats.tables import Table, read_table

_JSON_VERSION = 1
_MOST_PRINTED = 50


def describe(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Exit codes: 0 converged, 1 not converged, 2 bad input, 3 could not run, 130 interrupted."
    parser.add_argument("A", type=Path, help=".npy, .npz, .mtx, .mat or a text table")
    parser.add_argument("b", type=Path, nargs="?", help="the right-hand side, unless --target names it")
    parser.add_argument("-o", "--output", type=Path, help="write x to this .npy, .mtx or .csv file")
    parser.add_argument("--target", metavar="COLUMN", help="the table's column to fit: its name, or its number from 1")
    parser.add_argument("--intercept", action="store_true", help="with --target, add a first column of ones")
    parser.add_argument("--json", action="store_true", help="print the summary as JSON")
    parser.add_argument(
        "--plot", type=Path, nargs="?", const=Path("convergence.png"), help="draw the convergence curve"
    )
    solver = parser.add_argument_group("options of solve()")
    solver.add_argument("--tol", type=float, help="default: as accurate as a QR solve")
    solver.add_argument("--damp", type=float, default=0.0)
    solver.add_argument("--sample-weight", type=Path, metavar="FILE")
    solver.add_argument("--x0", type=Path, metavar="FILE")
    solver.add_argument("--q", type=int)
    solver.add_argument("--max-passes", type=float)
    solver.add_argument("--time-limit", type=float, metavar="SECONDS")
    solver.add_argument("--seed", type=int)
    text = parser.add_argument_group("text tables, where a file is ambiguous")
    text.add_argument("--delimiter", help="one character, 'tab' or 'space'")
    text.add_argument("--decimal", choices=["point", "comma"])
    text.add_argument("--header", choices=["yes", "no"], help="whether the first full row holds names")
    text.add_argument("--encoding", help="default: by its byte-order mark, else UTF-8, else cp1252")


def _regression(table: Table, target: str, intercept: bool, path: Path) -> tuple[Any, Any, list[str]]:
    names = table.names or [f"column {j + 1}" for j in range(table.values.shape[1])]
    matches = [j for j, name in enumerate(names) if name == target]
    matches = matches or [j for j, name in enumerate(names) if name.casefold() == target.strip().casefold()]
    if not matches and target.isdecimal() and int(target) in table.positions:
        matches = [table.positions.index(int(target))]
    if len(matches) != 1:
        found = "several columns are" if matches else "no column is"
        raise ValueError(f"{path}: {found} called {target!r}; give --target a name or number among: {', '.join(names)}")
    b, A = table.values[:, matches[0]], np.delete(table.values, matches[0], axis=1)
    names = ["intercept"] * intercept + [name for j, name in enumerate(names) if j != matches[0]]
    if not names:
        raise ValueError(f"{path}: there is no column besides the target; check --delimiter, or add --intercept")
    return np.column_stack([np.ones(len(A)), A]) if intercept else A, b, names


def _load(arguments: argparse.Namespace) -> tuple[Any, Any, list[str] | None, dict[str, Any]]:
    header = arguments.header and arguments.header == "yes"
    dialect = Dialect(arguments.encoding, arguments.delimiter, arguments.decimal, header)
    names: list[str] | None
    if arguments.target is not None:
        if readers.kind_of(arguments.A) != "table":
            raise ValueError(f"{arguments.A}: --target needs a text table; for other files, give b as a second file")
        table = read_table(arguments.A, dialect._replace(likely_decimal="point"), target=arguments.target)
        A, b, names = _regression(table, arguments.target, arguments.intercept, arguments.A)
    else:
        A, names, decimal_comma = readers.read_matrix(arguments.A, dialect)
        dialect = dialect._replace(likely_decimal="comma" if decimal_comma else None)
        b = readers.read_vectors(arguments.b, "b", A.shape[-2], dialect)
    extras = {
        role: readers.read_vectors(path, role, length, dialect)
        for role, path, length in (
            ("sample_weight", arguments.sample_weight, A.shape[-2]),
            ("x0", arguments.x0, A.shape[-1]),
        )
        if path
    }
    return A, b, names, extras


def run(arguments: argparse.Namespace) -> int:
    if (arguments.b is None) == (arguments.target is None):
        raise ValueError("give either a file for b, or --target COLUMN")
    if arguments.intercept and arguments.target is None:
        raise ValueError("--intercept needs --target")
    inputs = [path for path in (arguments.A, arguments.b, arguments.sample_weight) if path]
    if arguments.output:
        check_destination(arguments.output, writers.SUFFIXES, inputs)
    if arguments.plot:
        figures.require()
        check_destination(arguments.plot, figures.SUFFIXES, inputs)
    A, b, names, extras = _load(arguments)
    if arguments.output and b.ndim > 2 and arguments.output.suffix.lower() != ".npy":
        raise ValueError(f"{arguments.output}: x will have three dimensions, which only .npy can hold")

    curve: list[tuple[float, float]] = []

    def record(progress: Progress) -> None:
        curve.append((progress.passes, float(np.max(progress.error_estimate))))

    options = {
        name: getattr(arguments, name) for name in ("tol", "damp", "q", "max_passes", "time_limit", "seed", "backend")
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # the summary says it
        result = solve(
            A,
            b,
            callback=record if arguments.plot else None,
            progress=sys.stderr.isatty(),
            **options,
            **extras,
        )
    if arguments.output:
        writers.write(arguments.output, result.x, names if A.ndim == 2 else None)
    if arguments.plot:
        _draw(arguments.plot, curve, result)
    print((_as_json if arguments.json else _as_text)(result, A.shape, names, arguments.output))
    return 0 if np.all(result.converged) else 1


def _draw(path: Path, curve: list[tuple[float, float]], result: Result) -> None:
    passes, errors = np.array([*curve, (result.passes, np.max(result.error_estimate))]).T
    with figures.figure(path) as (axes,):
        axes.semilogy(passes, np.maximum(errors, 1e-20), marker=".", label="running estimate")
        axes.semilogy(passes[-1], max(errors[-1], 1e-20), "s", label="verified bound")
        axes.set(xlabel="passes over A", ylabel="‖A(x − x*)‖ / ‖b‖", title=result.method, xlim=(0, None))
        axes.legend()


def _plain(values: Any) -> Any:
    """Lists and numbers that are valid JSON: null for what is not finite, [re, im] for complex numbers."""
    array = np.asarray(values)
    if array.dtype.kind == "c":
        array = np.stack([array.real, array.imag], axis=-1)
    return np.where(np.isfinite(array), array.astype(object), None).tolist()  # type: ignore[call-overload]


def _as_json(result: Result, shape: tuple[int, ...], names: list[str] | None, output: Path | None) -> str:
    report = {"version": _JSON_VERSION, "shape": shape, "converged": bool(np.all(result.converged))}
    report["status"] = np.vectorize(lambda status: status.name)(result.status).tolist()
    report |= {name: _plain(getattr(result, name)) for name in ("residual_norm", "error_estimate")}
    report |= {name: getattr(result, name) for name in ("iterations", "passes", "method", "backend", "seed", "elapsed")}
    return json.dumps(report | {"output": output and str(output), "names": names, "x": _plain(result.x)})


def _as_text(result: Result, shape: tuple[int, ...], names: list[str] | None, output: Path | None) -> str:
    statuses = dict.fromkeys(np.ravel(np.array(result.status, object)))
    largest = "largest " * (np.size(result.converged) > 1)
    lines = [f"{status.name}: {status.message}" for status in statuses]
    lines += [
        f"A: {' x '.join(map(str, shape))}   {largest}residual norm: {np.max(result.residual_norm):.10g}   "
        f"{largest}error estimate: {np.max(result.error_estimate):.1e}",
        f"{result.method} on {result.backend}: {result.passes:.1f} passes in {result.elapsed:.3g} s",
    ]
    if result.x.ndim == 1 and len(result.x) <= _MOST_PRINTED and (names or not output):
        labels = ["".join(c if c.isprintable() else " " for c in name) for name in names or []]
        labels = labels or [f"x[{j}]" for j in range(len(result.x))]
        lines += [
            f"  {label:{max(map(len, labels))}}  {value: .12g}" for label, value in zip(labels, result.x, strict=True)
        ]
    elif not output:
        lines.append("x is too large to print; pass -o x.npy to keep it")
    return "\n".join(lines + [f"Wrote {output}"] * bool(output))
