"""Measure throughput against q and the number of threads."""

from __future__ import annotations

import argparse
import warnings
from pathlib import Path

from .. import bench
from .._formats import figures
from .._formats.files import check_destination


def describe(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--rows", type=int, default=100_000, help="of the made-up system; default: 100000")
    parser.add_argument("--columns", type=int, default=500, help="default: 500")
    parser.add_argument(
        "--dtype", choices=["float32", "float64", "complex64", "complex128"], default="float64", help="default: float64"
    )
    parser.add_argument("--q", type=int, nargs="+", help="default: 1, 2, 4, ... 65536")
    parser.add_argument("--threads", type=int, nargs="+", help="for the cpu back end; default: one, half and all")
    parser.add_argument("--error", type=float, default=1e-6, help="relative error of x for the time to solution")
    parser.add_argument("--repeats", type=int, default=5, help="timings of each point; default: 5")
    parser.add_argument("-o", "--output", type=Path, default=Path("rka-bench.json"), help="default: rka-bench.json")
    parser.add_argument("--plot", type=Path, help="default: the output's name with .png")


def run(arguments: argparse.Namespace) -> int:
    check_destination(arguments.output, [".json"])
    picture = arguments.plot or arguments.output.with_suffix(".png")
    if arguments.plot or figures.available():
        figures.require()
        check_destination(picture, figures.SUFFIXES)
    else:
        warnings.warn(f"no plot will be drawn; for one, {figures.ADVICE}", stacklevel=1)
    report = bench.run(
        arguments.rows, arguments.columns, dtype=arguments.dtype, backend=arguments.backend, qs=arguments.q,
        threads=arguments.threads, error=arguments.error, repeats=arguments.repeats,
    )  # fmt: skip
    bench.save(report, arguments.output)
    if figures.available():
        bench.plot(report, picture)
    print(bench.table(report))
    print(f"Wrote {arguments.output}" + f" and {picture}" * figures.available())
    return 0
