"""A benchmark report as text, as JSON and as a picture."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from .._formats import figures
from .._formats.files import replacing


def table(report: dict[str, Any]) -> str:
    """The report as text."""

    def cell(value: float | None, layout: str, unit: float = 1) -> str:
        return "-" if value is None else format(value * unit, layout)

    rows = [["q", "threads", "iterations/s", "rows/s", "GB/s", "of A @ x", "spread", f"ms to {report['error']:g}"]]
    rows[0] += ["SM MHz", "W", "nJ/row"] * ("gpu" in report["points"][0])
    for p in report["points"]:
        rows.append([str(p["q"]), cell(p["threads"], "d"), f"{p['iterations_per_s']:,.0f}", f"{p['rows_per_s']:,.0f}"])
        rows[-1] += [f"{p['gb_per_s']:.2f}", f"{p['bandwidth_share']:.0%}", f"{p['spread']:.0%}"]
        rows[-1].append(cell(p["seconds_to_error"], ".2f", 1e3))
        if gpu := p.get("gpu"):
            rows[-1] += [
                cell(gpu["sm_mhz"], "d"),
                cell(gpu["watts"], ".0f"),
                cell(gpu["joules_per_row"], ".0f", 1e9),
            ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    best = report["best_q"]
    return "\n".join([
        f"{report['m']:,} x {report['n']:,} {report['dtype']}, back end {report['backend']}, {report['hardware']}",
        f"A @ x: {report['bandwidth_gb_per_s']:.1f} GB/s. Not in the timings: compilation "
        f"{report['compile_seconds']:.2f} s, transfer {report['transfer_seconds']:.2f} s.",
        *("  ".join(map(str.rjust, row, widths)) for row in rows),
        f"Best q: {best}" if best else "No q reached the error; raise it, or make m larger.",
    ])  # fmt: skip


def save(report: dict[str, Any], path: str | os.PathLike[str]) -> None:
    """Write the report as JSON."""
    with replacing(Path(path)) as file:
        file.write(json.dumps(report, indent=1).encode() + b"\n")


def plot(report: dict[str, Any], path: str | os.PathLike[str]) -> None:
    """Draw throughput and time to solution against q. Needs Matplotlib."""
    with figures.figure(Path(path), 2) as (speed, duration):
        for limit in dict.fromkeys(point["threads"] for point in report["points"]):
            points = [point for point in report["points"] if point["threads"] == limit]
            qs, rates = [p["q"] for p in points], np.array([p["gb_per_s"] for p in points])
            label = report["backend"] if limit is None else f"{limit} thread{'s' * (limit > 1)}"
            speed.errorbar(qs, rates, rates * [p["spread"] / 2 for p in points], marker="o", label=label)
            duration.plot(qs, [1e3 * (p["seconds_to_error"] or np.nan) for p in points], marker="o")
        speed.axhline(report["bandwidth_gb_per_s"], color="grey", linestyle="--", label="A @ x")
        speed.set(xscale="log", xlabel="q", ylabel="GB/s of A", ylim=(0, None))
        duration.set(xscale="log", xlabel="q", ylabel=f"ms to an error of {report['error']:g}")
        duration.set_yscale("log" if report["best_q"] else "linear")
        speed.legend()
        speed.figure.suptitle(f"{report['m']:,} × {report['n']:,} {report['dtype']} on {report['hardware']}")
