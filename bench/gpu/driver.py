"""Runs each stage in a process of its own, and keeps the report up to date. This process never touches the GPU."""

from __future__ import annotations

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from rka_gpu._formats import figures
from rka_gpu.backends import AUTO_VARIABLE
from rka_gpu.bench import save

from . import summary
from .stage import NO_TIME

#: The format version of report.json.
VERSION = 1
#: The root of the checkout, in which the stages run.
ROOT = Path(__file__).parents[2]
#: Each stage's share of the time on a machine with `PLANNED_CORES`, in their order: what is worth most comes first.
#: A stage also gets what the earlier ones have left over, and never any of a later one's share.
#: The shares are a plan, and have not been measured.
PLANNED_SECONDS = {
    "machine": 15,
    "check": 80,
    "rates": 20,
    "throughput": 45,
    "race": 120,
    "tables": 30,
    "momentum": 15,
    "tomography": 40,
    "targets": 15,
    "options": 15,
    "models": 20,
    "tests": 65,
}
#: The cores that `PLANNED_SECONDS` assumes. With fewer, the default time is longer in proportion.
PLANNED_CORES = 16
#: A stage that is told to end has this long to write its stack into the log.
_GRACE_SECONDS = 1


def _end(process: subprocess.Popen[bytes]) -> None:
    """End a stage, and all that it has started. One that is stuck in the GPU's driver is not waited for."""
    for how in (signal.SIGTERM, signal.SIGKILL):
        with suppress(ProcessLookupError):
            os.killpg(process.pid, how)
        with suppress(subprocess.TimeoutExpired):
            process.wait(_GRACE_SECONDS)


def _rows(path: Path) -> list[dict[str, Any]]:
    """Return the rows in the complete lines of a stage's file. A row replaces an earlier one of the same name."""
    rows = map(json.loads, path.read_text(encoding="utf-8").split("\n")[:-1])
    return list({row["name"]: row for row in rows}.values())


class Driver:
    """One run of some stages, with its report, log and plot in the folder `out`."""

    def __init__(self, out: Path, stages: list[str], rehearsal: bool) -> None:
        self.out = out
        self.log = out / "log.txt"
        self.plot = out / "throughput.png"
        self.report: dict[str, Any] = {
            "version": VERSION,
            "rehearsal": rehearsal,
            "started": datetime.now(UTC).isoformat(timespec="seconds"),
            "passed": False,
            "card": None,
            "software": None,
            "stages": {name: {"status": "not run", "rows": []} for name in ("machine", *stages)},
        }
        out.mkdir(parents=True, exist_ok=True)
        self.log.write_bytes(b"")
        self.plot.unlink(missing_ok=True)  # it would pass for this run's
        self._save()

    def _save(self) -> None:
        save(self.report, self.out / "report.json")

    def run(self, seconds: float, limits: dict[str, float]) -> bool:
        """Run the stages within `seconds`, apart from any that have `limits`. Return whether the GPU is usable."""
        stages = self.report["stages"]
        scale = seconds / sum(PLANNED_SECONDS.values())
        deadline = time.monotonic() + seconds
        later = sum(PLANNED_SECONDS[name] for name in stages)  # the planned seconds of the stages still to come
        for name, stage in stages.items():
            later -= PLANNED_SECONDS[name]
            due = deadline - scale * later
            self._run_stage(name, limits.get(name, due - time.monotonic()))
            deadline += max(time.monotonic() - due, 0)  # neither its own limit nor ending it costs the later stages
            print(f"{name}: {stage['status']} after {stage['seconds']:.0f} s", flush=True)
            if name == "machine":
                found = {row["name"]: row for row in stage["rows"]}
                self.report |= {part: found.get(part, {}).get("facts") for part in ("card", "software")}
                if stage["status"] == "failed" and not self.report["card"]:
                    self._save()
                    return False
            if name == "throughput" and stage["rows"] and figures.available():
                summary.plot(self.report, self.plot)
        self.report["passed"] = all(stage["status"] == "passed" for stage in stages.values())
        self._save()
        return True

    def _run_stage(self, name: str, limit: float) -> None:
        """Run one stage for at most `limit` seconds, and save its rows in the report every second."""
        stage = self.report["stages"][name]
        started = time.monotonic()
        stage |= {"status": "running", "limit": round(limit, 1)}
        with tempfile.NamedTemporaryFile(suffix=".jsonl") as lines, self.log.open("ab", buffering=0) as log:
            log.write(f"\n===== {name} =====\n".encode())
            arguments = [name, lines.name, str(limit), *["rehearsal"] * self.report["rehearsal"]]
            process = subprocess.Popen(
                [sys.executable, "-u", "-m", "bench.gpu.stage", *arguments],
                cwd=ROOT, env=os.environ | {AUTO_VARIABLE: "auto"},
                stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True,
            )  # fmt: skip
            try:
                while process.poll() is None and time.monotonic() - started < limit:
                    stage["rows"] = _rows(Path(lines.name))
                    self._save()
                    with suppress(subprocess.TimeoutExpired):
                        process.wait(1)
                stage |= self._outcome(process.poll(), _rows(Path(lines.name)))
            finally:
                _end(process)
                stage["status"] = "interrupted" if stage["status"] == "running" else stage["status"]
                stage |= {"rows": _rows(Path(lines.name)), "seconds": round(time.monotonic() - started, 1)}
                self._save()

    def _outcome(self, code: int | None, rows: list[dict[str, Any]]) -> dict[str, str]:
        """Return a stage's status, and the cause of a crash, from its exit code. A code of None is a time-out."""
        if code is None:
            return {"status": "timed out"}
        if code < 0:
            return {"status": "crashed", "cause": signal.strsignal(-code) or f"signal {-code}"}
        if code > 0:
            return {"status": "crashed", "cause": self.log.read_text(errors="replace").splitlines()[-1]}
        outcomes = {row["outcome"] for row in rows}
        if rows and all(row.get("cause") == NO_TIME["cause"] for row in rows):
            return {"status": "timed out"}
        return {"status": "passed" if "passed" in outcomes and "failed" not in outcomes else "failed"}
