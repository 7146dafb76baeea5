"""Measure throughput and time to solution against q and the number of threads."""

from __future__ import annotations

import argparse
import warnings
from pathlib import Path

from .. import bench
from .._formats import figures
from .._formats.files import check_destination
from .._formats.system import read_matrix
from . import reading

#: The options that describe a made-up A, and the argument of `bench.run` that each becomes.
_MADE_UP = {"rows": "m", "columns": "n", "dtype": "dtype", "condition": "condition"}


def describe(parser: argparse.ArgumentParser) -> None:
    """Add the options of `rka-gpu bench` to its parser."""
    add = parser.add_argument_group("a made-up A").add_argument
    add("--rows", type=int, help="default: 100000")
    add("--columns", type=int, help="default: 500")
    add("--dtype", choices=["float32", "float64", "complex64", "complex128"], help="default: float64")
    add("--condition", type=float, help="the factor by which its singular values fall; default: 1")
    add = parser.add_argument_group("your own A", "A COLUMN is a name, or a number from 1.").add_argument
    add("--matrix", type=Path, metavar="FILE", help="any file that `rka-gpu solve` takes as A")
    reading.describe_columns(add, with_columns_option=False)
    reading.describe_text(parser)
    parser.add_argument(
        "--momentum", type=float, nargs="?", const=True, default=False, metavar="BETA",
        help="also run with momentum: tuned, or with this beta",
    )  # fmt: skip
    parser.add_argument("--q", type=int, nargs="+", help="default: 1, 2, 4, ... 65536")
    parser.add_argument("--threads", type=int, nargs="+", help="for the cpu back end; default: one, half and all")
    parser.add_argument("--error", type=float, default=1e-6, help="relative error of x for the time to solution")
    parser.add_argument("--repeats", type=int, default=5, help="timings of each point; default: 5")
    parser.add_argument("-o", "--output", type=Path, default=Path("rka-bench.json"), help="default: rka-bench.json")
    parser.add_argument("--plot", type=Path, help="default: the output's name with .png")


def run(arguments: argparse.Namespace) -> int:
    """Run the benchmark, save its report and plot, and print its table. The destinations are checked first."""
    given = {name: getattr(arguments, option) for option, name in _MADE_UP.items()}
    made_up = {name: value for name, value in given.items() if value is not None}
    if arguments.matrix and made_up:
        raise ValueError("--rows, --columns, --dtype and --condition describe a made-up A, so --matrix excludes them")
    check_destination(arguments.output, [".json"], [arguments.matrix] if arguments.matrix else [])
    picture = arguments.plot or arguments.output.with_suffix(".png")
    if arguments.plot or figures.available():
        figures.require()
        check_destination(picture, figures.SUFFIXES)
    else:
        warnings.warn(f"no plot will be drawn; for one, {figures.ADVICE}", stacklevel=1)
    matrix = None
    if arguments.matrix:
        dialect, selection = reading.choices(arguments, None, [])
        matrix, dropped = read_matrix(arguments.matrix, dialect, selection, arguments.drop_missing)
        if arguments.drop_missing:
            reading.report_dropped(dropped, matrix)
    report = bench.run(
        **made_up, matrix=matrix, momentum=arguments.momentum, backend=arguments.backend, qs=arguments.q,
        threads=arguments.threads, error=arguments.error, repeats=arguments.repeats,
    )  # fmt: skip
    bench.save(report, arguments.output)
    if figures.available():
        bench.plot(report, picture)
    print(bench.table(report))
    print(f"Wrote {arguments.output}" + (f" and {picture}" if figures.available() else ""))
    return 0
