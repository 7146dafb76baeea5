"""The process of one stage: python -m bench.gpu.stage NAME LINES SECONDS [rehearsal]

A stage is a module with `run(stage)`. It records each result as a row, which goes at once into the file of JSON lines.
It does what is worth most first. Work that it has no time left for is recorded as skipped, so that it ends by itself.
"""

from __future__ import annotations

import faulthandler
import importlib
import json
import multiprocessing
import os
import signal
import sys
import time
import traceback
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

#: One result of a stage; see `Stage.record`.
Row = dict[str, Any]

#: The device memory for each process that works beside others: its context, the libraries' handles, and its arrays.
_WORKER_BYTES = 3 << 30
#: The seconds that a stage keeps for its own start, which its deadline does not count, and for its end.
_MARGIN_SECONDS = 3
#: No work is begun with less time left than this, unless it says what it needs.
_USUAL_SECONDS = 2

#: The row of work that was skipped for lack of time.
NO_TIME: Row = {"outcome": "skipped", "cause": "no time was left"}


def cause(error: BaseException) -> str:
    """Return an error as one short line of text."""
    return f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"


def verdict(passed: Any) -> str:
    return "passed" if passed else "failed"


def attempt(work: Callable[[], Row]) -> Row:
    """Do the work, and return its row. An error gives a failed row, or a skipped one if a package is missing."""
    try:
        return work()
    except ModuleNotFoundError as error:
        return {"outcome": "skipped", "cause": str(error)}
    except Exception as error:
        traceback.print_exc()
        return {"outcome": "failed", "cause": cause(error)}


def _for_json(value: Any, blank: bool) -> Any:
    """Return plain Python values, with None for any that is not finite, and with `blank` for all under "measured"."""
    if isinstance(value, dict):
        return {
            key: dict.fromkeys(item) if blank and key == "measured" else _for_json(item, blank)
            for key, item in value.items()
        }
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not np.isfinite(value) else value


def _begin(rehearsal: bool) -> None:
    """Make this process log its stack if it crashes or is ended. In a rehearsal, load the stand-in driver."""
    faulthandler.enable()
    log = os.dup(sys.stderr.fileno())  # which pytest's capture leaves alone
    faulthandler.register(signal.SIGTERM, log, chain=True)  # the log then shows where a stage hung
    if rehearsal:
        importlib.import_module("tests.standin").replace_gpu()


def _begin_worker(rehearsal: bool) -> None:
    _begin(rehearsal)
    threadpool_limits(1)


@dataclass(frozen=True)
class Stage:
    """What a stage's `run` gets: the means to record its rows, and the time that it has."""

    lines: Path  # the file of JSON lines that takes the rows
    deadline: float  # by `time.monotonic`
    rehearsal: bool

    def record(self, name: str, row: Row) -> None:
        """Append a row to the file.

        The row has an "outcome": passed, failed or skipped. Whatever rests on a clock has to be under "measured".
        """
        line = json.dumps(_for_json({"name": name, **row}, self.rehearsal))
        with self.lines.open("a", encoding="utf-8") as file:
            file.write(line + "\n")

    def do(self, name: str, work: Callable[[], Row], needs: float = _USUAL_SECONDS) -> None:
        """Do the work and record its row; or skip it, if fewer seconds are left than it `needs`."""
        print(name)
        self.record(name, attempt(work) if self.has_time(needs) else NO_TIME)

    def has_time(self, seconds: float = _USUAL_SECONDS) -> bool:
        return self.seconds_left >= seconds

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.monotonic()

    @property
    def workers(self) -> int:
        """The number of processes that may work side by side, as the cores and the free device memory allow."""
        import cupy

        return max(1, min(os.cpu_count() or 1, cupy.cuda.Device().mem_info[0] // _WORKER_BYTES))

    def do_together(self, *rounds: Mapping[str, Callable[[], Row]]) -> None:
        """Do named pieces of work on all cores, one mapping after another, and record their rows.

        The pieces have to be picklable, and must time nothing. They are checks, so none is skipped for lack of time.
        """
        spawn = multiprocessing.get_context("spawn")  # CUDA does not survive a fork
        with ProcessPoolExecutor(self.workers, spawn, partial(_begin_worker, self.rehearsal)) as pool:
            for works in rounds:
                names = {pool.submit(attempt, work): name for name, work in works.items()}
                for future in as_completed(names):
                    print(names[future], future.result()["outcome"])
                    self.record(names[future], future.result())


if __name__ == "__main__":
    name, lines, seconds, *rehearsal = sys.argv[1:]
    stage = Stage(Path(lines), time.monotonic() + float(seconds) - _MARGIN_SECONDS, bool(rehearsal))
    _begin(stage.rehearsal)
    importlib.import_module(f"bench.gpu.stages.{name}").run(stage)
