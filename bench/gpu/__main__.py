"""Prove and time the GPU path: python -m bench.gpu OUT

It needs no installed rka_gpu and no network, and writes report.json, log.txt and throughput.png into the folder OUT.
It exits with 0 if every stage passed, with 1 if one did not, and with 3 if there is no usable GPU.
"""

from __future__ import annotations

import argparse
import math
import os
import signal
import sys
from pathlib import Path

from .. import tables
from . import summary
from .driver import PLANNED_CORES, PLANNED_SECONDS, Driver

#: The stages that `--only` can name. "machine" always runs.
_STAGES = [name for name in PLANNED_SECONDS if name != "machine"]


def _positive(text: str) -> float:
    value = float(text)
    if not 0 < value < math.inf:
        raise argparse.ArgumentTypeError(f"{text} is not a positive number")
    return value


def _limit(text: str) -> tuple[str, float]:
    """Parse STAGE=SECONDS."""
    stage, _, seconds = text.partition("=")
    if stage not in PLANNED_SECONDS or not seconds:
        raise argparse.ArgumentTypeError(f"{text} is not STAGE=SECONDS, with a stage of {', '.join(PLANNED_SECONDS)}")
    return stage, _positive(seconds)


def _parser() -> argparse.ArgumentParser:
    slowdown = max(PLANNED_CORES / (os.cpu_count() or 1), 1)
    minutes = sum(PLANNED_SECONDS.values()) / 60 * slowdown
    parser = argparse.ArgumentParser("python -m bench.gpu", description=__doc__.partition("\n\n")[2])
    add = parser.add_argument
    add("out", metavar="OUT", type=Path, help="the folder for the results")
    add("--only", nargs="+", metavar="STAGE", choices=_STAGES, default=_STAGES, help=f"some of {', '.join(_STAGES)}")
    add("--minutes", type=_positive, default=minutes, help="for all stages together; here %(default).0f by default")
    add("--limit", type=_limit, action="append", default=[], metavar="STAGE=SECONDS", help="one stage's own limit")
    add("--tables", type=Path, metavar="FOLDER", help="where `python -m bench.tables` saved them; default build/tables")
    add("--rehearse", action="store_true", help="tiny sizes on the stand-in driver, with no GPU and no timings")
    return parser


def main() -> int:
    parser = _parser()
    given = parser.parse_args()
    if given.tables:
        if not any(given.tables.glob("*.parquet")):
            parser.error(
                f"--tables: {given.tables} has no tables; save them with `python -m bench.tables {given.tables}`"
            )
        os.environ[tables.FOLDER_VARIABLE] = str(given.tables.resolve())
    try:
        driver = Driver(given.out, [name for name in _STAGES if name in given.only], given.rehearse)
    except OSError as error:
        parser.error(f"OUT: cannot write to {given.out} ({error.strerror})")

    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the running stage is ended too
    try:
        usable = driver.run(60 * given.minutes, dict(given.limit))
    except KeyboardInterrupt:
        print(summary.table(driver.report))
        return 130
    print(summary.table(driver.report))
    if driver.report["passed"]:
        return 0
    return 1 if usable else 3


if __name__ == "__main__":
    sys.exit(main())
