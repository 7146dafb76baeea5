"""Run `pytest -m gpu` on the device: the quick tests first, and as many as there is time for.

A test skips if it needs the stand-in driver's counts or cards, or if it lacks a second GPU, 32 GB, PyTorch or JAX.
This module is also a plugin of pytest, which each of its workers loads.
"""

from __future__ import annotations

import importlib.util
import os
import time
from collections import Counter
from typing import Any

import pytest

from ..stage import NO_TIME, Stage, verdict

#: A rehearsal collects every test, and runs the quick ones with these words.
_REHEARSED = "stream or dlpack or offloaded or views or failed or pytorch or jax or diamonds"
#: A test that takes this share of the stage's time has hung.
_TEST_SHARE = 0.6
#: However little time is left, a timeout is reckoned from this many seconds, since one of zero would mean none.
_SHORTEST_TIMEOUT = 10
#: No test is begun within this last share of the time, so that those under way can end.
_RESERVED_SHARE = 0.35
#: The environment variable that tells the workers the last time at which a test may begin, in seconds since the epoch.
_LAST_START = "RKA_GPU_LAST_TEST_START"


def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    """Put the slow tests last."""
    items.sort(key=lambda item: item.get_closest_marker("slow") is not None)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup() -> None:
    """Skip a test that would begin too late."""
    if time.time() > float(os.environ[_LAST_START]):
        pytest.skip(NO_TIME["cause"])


class _Tally:
    """A pytest plugin that records each failure, and the totals so far."""

    def __init__(self, stage: Stage) -> None:
        self.stage = stage
        self.outcomes = Counter[str]()
        self.reasons = Counter[str]()  # why tests were skipped

    def pytest_collectreport(self, report: Any) -> None:
        if not report.passed:
            self._count(report)

    def pytest_runtest_logreport(self, report: Any) -> None:
        if report.when == "call" or not report.passed:
            self._count(report)

    def _count(self, report: Any) -> None:
        self.outcomes[report.outcome] += 1
        if report.skipped:
            self.reasons[report.longrepr[2].removeprefix("Skipped: ")] += 1
        if report.failed:
            print(f"\n{report.nodeid}\n{report.longreprtext}")  # at once, since the stage may not get to its end
            crash = getattr(report.longrepr, "reprcrash", None)
            cause = crash.message if crash else report.longreprtext.strip().splitlines()[-1]
            self.stage.record(report.nodeid, {"outcome": "failed", "cause": cause[:300]})
        self.record_totals(not self.outcomes["failed"])

    def record_totals(self, passed: bool) -> None:
        totals = {"counts": dict(self.outcomes), "reasons_to_skip": dict(self.reasons)}
        self.stage.record("totals", {"outcome": verdict(passed and self.outcomes["passed"]), **totals})


def run(stage: Stage) -> None:
    os.environ[_LAST_START] = str(time.time() + stage.seconds_left * (1 - _RESERVED_SHARE))
    os.environ["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"  # a machine's other plugins only slow each worker's start
    arguments = ["-q", "--tb=short", "--no-summary", "-p", "no:cacheprovider", "--continue-on-collection-errors"]
    arguments += ["-p", __name__]
    arguments += ["-m", "gpu and not slow", "-k", _REHEARSED] if stage.rehearsal else ["-m", "gpu"]
    if importlib.util.find_spec("xdist"):
        arguments += ["-p", "xdist.plugin", "-n", str(stage.workers), "--dist", "load", "--maxschedchunk", "2"]
    if importlib.util.find_spec("pytest_timeout"):  # no signal reaches a process that waits for a kernel
        timeout = _TEST_SHARE * max(stage.seconds_left, _SHORTEST_TIMEOUT)
        arguments += ["-p", "pytest_timeout", "--timeout-method=thread", f"--timeout={timeout}"]
    tally = _Tally(stage)
    tally.record_totals(pytest.main(arguments, [tally]) == 0)
