"""A report as a short table, and its throughput as a plot. A rehearsal has None for every measured figure."""

from __future__ import annotations

import statistics
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from rka_gpu._formats import figures

from ..common import duration

#: The contents of report.json.
Report = dict[str, Any]

#: The table lists at most this many of a stage's failures.
_SHOWN_FAILURES = 5


def _cell(value: float | None, layout: str) -> str:
    """Return a formatted figure, or a dash for None."""
    return "-" if value is None else format(value, layout)


def _rows(report: Report, stage: str) -> list[Any]:
    """Return the rows of a stage that have measured figures. A stage that was not run has none."""
    return [row for row in report["stages"].get(stage, {"rows": []})["rows"] if "measured" in row]


def _rates(report: Report) -> Iterator[str]:
    """Yield a line for each rate, beside the planner's figure."""
    for row in _rows(report, "rates"):
        measured, assumed = _cell(row["measured"]["value"], ".3g"), _cell(row["assumed"], ".3g")
        yield f"  {row['name']:22}{measured:>9} {row['unit']:7} the planner assumes {assumed}"


def _curves(report: Report) -> dict[str, list[Any]]:
    """Return the rows of the throughput stage, by dtype."""
    rows = _rows(report, "throughput")
    return {dtype: [row for row in rows if row["dtype"] == dtype] for dtype in dict.fromkeys(r["dtype"] for r in rows)}


def _throughput(report: Report) -> Iterator[str]:
    """Yield a line for each dtype, with the q that has the best throughput."""
    for dtype, rows in _curves(report).items():
        best = max(rows, key=lambda row: row["measured"]["share_of_copy"] or 0)
        share = best["measured"]["share_of_copy"]
        if share is not None:
            joules = _cell(best["measured"]["joules_per_row"], ".2g")
            yield f"  rka, {dtype}: {share:.0%} of the copy's bandwidth at q = {best['q']:,}; {joules} J a row"


def _momentum(report: Report) -> Iterator[str]:
    """Yield lines for `rka` with nothing set, and at its best and its automatic q, without and with momentum."""
    timed = [row for row in _rows(report, "momentum") if row["measured"]["seconds"]]
    for row in (row for row in timed if "momentum" not in row):
        yield f"  rka {row['name']}: {duration(row['measured']['seconds'])} at q = {row['q']:,}"
    for momentum in (False, True):
        rows = [row for row in timed if row.get("momentum") == momentum]
        best = min(rows, key=lambda row: row["measured"]["seconds"], default=None)
        for row in (row for row in rows if row is best or row["automatic"]):
            labels = ["the best"] * (row is best) + ["automatic"] * row["automatic"]
            kind = f"rka {'with' if momentum else 'without'} momentum"
            yield f"  {kind}: {duration(row['measured']['seconds'])} at q = {row['q']:,}, {' and '.join(labels)}"


def _times(report: Report, stage: str) -> Iterator[str]:
    """Yield a line for each row of a stage whose measured figures are all seconds."""
    for row in _rows(report, stage):
        times = [f"{name} {duration(seconds)}" for name, seconds in row["measured"].items() if seconds]
        if times:
            yield f"  {row['name']}: {', '.join(times)}"


def _targets(report: Report) -> Iterator[str]:
    """Yield a line for each race of weighted targets, with the peers' times over ours."""
    for row in (row for row in _rows(report, "targets") if row["measured"]["seconds"]):
        peers = (f"{name} {_peer_cell(peer)} times that" for name, peer in row["peers"].items() if "measured" in peer)
        yield "; ".join([f"  {row['name']}: {duration(row['measured']['seconds'])}", *peers])


def _options(report: Report) -> Iterator[str]:
    """Yield a line with the time of each option."""
    for row in (row for row in _rows(report, "options") if row["measured"]["seconds"]):
        yield f"  {row['name']}: {duration(row['measured']['seconds'])}"


def _against_the_best(row: Any) -> float | None:
    """Return the time of the quickest GPU peer that agrees with us, over ours; or None if there is none."""
    on_gpu = (peer for name, peer in row["peers"].items() if name != "nnls")
    ratios = [peer["measured"]["over_ours"] for peer in on_gpu if peer["outcome"] == "agrees"]
    return min(filter(None, ratios), default=None)


def _peer_cell(peer: Any) -> str:
    """Return a peer's time over ours as text, with † if it was inaccurate. A peer of None did not take part."""
    if peer is None:
        return ""
    if peer["outcome"] == "failed":
        return "fails"
    return _cell(peer["measured"]["over_ours"], ".2f") + "†" * (peer["outcome"] == "inaccurate")


def _race(report: Report) -> Iterator[str]:
    """Yield the table of the race with A on the device, and a summary against the best peer for each place of A."""
    rows = _rows(report, "race")
    names = list(dict.fromkeys(name for row in rows for name in row["peers"]))
    if rows:
        yield f"  {'A on the device':22}{'ours':>9}  " + "  ".join(names) + "  (their time over ours; † inaccurate)"
    for row in (row for row in rows if row["A_on"] == "device"):
        seconds = row["measured"]["seconds"]
        cells = (_peer_cell(row["peers"].get(name)).rjust(len(name)) for name in names)
        yield f"  {row['name']:22}{duration(seconds) if seconds else '-':>9}  " + "  ".join(cells).rstrip()
    for place in ("device", "host"):
        ratios = list(filter(None, (_against_the_best(row) for row in rows if row["A_on"] == place)))
        if ratios:
            mean = statistics.geometric_mean(ratios)
            yield f"  A on the {place}, the best accurate peer: geometric mean {mean:.2f}, worst {min(ratios):.2f}"


def _status(name: str, stage: Any) -> Iterator[str]:
    """Yield a stage's status line, and its first failures."""
    totals = [row["counts"] for row in stage["rows"] if "counts" in row]
    counts = totals[0] if totals else Counter(row["outcome"] for row in stage["rows"])
    details = [f"{count} {outcome}" for outcome, count in counts.items()] + [stage.get("cause")]
    yield f"{name:11}{stage['status']:12}{_cell(stage.get('seconds'), '.0f'):>4} s  {', '.join(filter(None, details))}"
    failures = [row for row in stage["rows"] if row["outcome"] == "failed" and "cause" in row]
    for row in failures[:_SHOWN_FAILURES]:
        yield f"  {row['name']}: {row['cause'].partition(chr(10))[0][:200]}"


def _title(report: Report) -> str:
    if report["rehearsal"]:
        return "A rehearsal on the stand-in driver: nothing ran on a GPU, and nothing was measured"
    return report["card"]["name"] if report["card"] else "No GPU was found"


def table(report: Report) -> str:
    """Return the report as text. The verdicts come last, where the end of a long output still shows them."""
    statuses = (line for item in report["stages"].items() for line in _status(*item))
    return "\n".join(
        [
            "",
            _title(report),
            *_rates(report),
            *_throughput(report),
            *_momentum(report),
            *_times(report, "tomography"),
            *_targets(report),
            *_options(report),
            *_times(report, "models"),
            *_race(report),
            "",
            *statuses,
        ]
    )


def plot(report: Report, path: Path) -> None:
    """Plot the throughput stage against q, and save the figure at `path`."""
    panels = {
        "share_of_copy": "share of a copy's bandwidth",
        "seconds_to_error": "seconds to the solution",
        "joules_per_row": "joules a row",
    }
    with figures.figure(path, len(panels)) as axes:
        for panel, (field, label) in zip(axes, panels.items(), strict=True):
            for dtype, rows in _curves(report).items():
                values = np.array([row["measured"][field] for row in rows], float)
                panel.plot([row["q"] for row in rows], values, marker="o", label=dtype)
                if field != "share_of_copy" and (values > 0).any():
                    panel.set_yscale("log")
            panel.set(xlim=(1, max(row["q"] for row in _rows(report, "throughput"))), xlabel="q", ylabel=label)
            panel.set_xscale("log")
        axes[0].set_ylim(bottom=0)
        axes[0].legend()
        axes[0].figure.suptitle(_title(report))
