"""A benchmark report as text, as JSON and as a picture."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from .._formats import figures
from .._formats.files import replacing

#: The measurements for one q (the rows in an iteration) and one limit on the threads.
Point = dict[str, Any]

#: Timings whose range is beyond this share of their median cannot be trusted.
_NOISY_SPREAD = 0.5


def quickest(points: list[Point]) -> Point | None:
    """Return the point that reached the error soonest, or None if none reached it."""
    reached = (point for point in points if point["seconds_to_error"] is not None)
    return min(reached, key=lambda point: point["seconds_to_error"], default=None)


def too_noisy(points: list[Point]) -> bool:
    """Return whether some point's timings spread widely, and that point is the quickest or could have been."""
    best = quickest(points)
    if best is None:
        return False
    noisy = (point for point in points if point["spread"] > _NOISY_SPREAD and point["seconds_to_error"] is not None)
    return any(point["seconds_to_error"] / (1 + point["spread"]) < best["seconds_to_error"] for point in noisy)


def _methods(report: dict[str, Any]) -> dict[str, list[Point]]:
    """Return the points of each method that ran, under a label to put after "RKA": "" or " with momentum".

    A stored report may lack the field for momentum.
    """
    found = {"": report["points"], " with momentum": report.get("points_with_momentum", [])}
    return {label: points for label, points in found.items() if points}


def _cell(value: float | None, layout: str, unit: float = 1) -> str:
    """Format value × unit for the table, or return a dash for None."""
    return "-" if value is None else format(value * unit, layout)


def _cells(point: Point, error: float) -> dict[str, str]:
    """Return a point's row of the table, with each cell under its heading."""
    cells = {
        "q": str(point["q"]),
        "threads": _cell(point["threads"], "d"),
        "iterations/s": f"{point['iterations_per_s']:,.0f}",
        "rows/s": f"{point['rows_per_s']:,.0f}",
        "GB/s": f"{point['gb_per_s']:.2f}",
        "of A @ x": f"{point['bandwidth_share']:.0%}",
        "spread": f"{point['spread']:.0%}",
        "iterations": _cell(point["iterations_to_error"], ",d"),
        f"ms to {error:g}": _cell(point["seconds_to_error"], ".2f", 1e3),
    }
    if gpu := point.get("gpu"):
        cells["SM MHz"] = _cell(gpu["sm_mhz"], "d")
        cells["W"] = _cell(gpu["watts"], ".0f")
        cells["nJ/row"] = _cell(gpu["joules_per_row"], ".0f", 1e9)
    return cells


def _rows(points: list[Point], error: float) -> list[str]:
    """Return the lines of one method's table: the headings, and then a line for each point."""
    cells = [_cells(point, error) for point in points]
    rows = [list(cells[0]), *(list(row.values()) for row in cells)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.rjust, row, widths)) for row in rows]


def _verdict(label: str, points: list[Point]) -> str:
    """Return a line that names a method's best q, or says why none can be named."""
    best = quickest(points)
    if best is None:
        return f"No q reached the error{label} in time; raise the error, or take a better conditioned A."
    if too_noisy(points):
        return (
            f"The machine is too noisy to tell which q is quickest{label}: see the spreads, and repeat when it is idle."
        )
    return f"Best q{label}: {best['q']}"


def table(report: dict[str, Any]) -> str:
    """Return the report as text."""
    lines = [
        f"{report['m']:,} x {report['n']:,} {report['dtype']}, back end {report['backend']}, {report['hardware']}",
        f"A @ x: {report['bandwidth_gb_per_s']:.1f} GB/s. Not in the timings: compilation "
        f"{report['compile_seconds']:.2f} s, transfer {report['transfer_seconds']:.2f} s.",
    ]
    for label, points in _methods(report).items():
        if label:
            lines += ["", "With momentum:"]
        lines += _rows(points, report["error"])
        lines.append(_verdict(label, points))
    return "\n".join(lines)


def save(report: dict[str, Any], path: str | os.PathLike[str]) -> None:
    """Write the report as JSON."""
    with replacing(Path(path)) as file:
        file.write(json.dumps(report, indent=1).encode() + b"\n")


def _plot_method(panels: Any, points: list[Point], label: str, colour: str) -> None:
    """Draw one method's curves in the three panels. The curves for fewer threads are paler."""
    iterations, duration, speed = panels
    limits = list(dict.fromkeys(point["threads"] for point in points))
    for number, limit in enumerate(limits, 1):
        own = [point for point in points if point["threads"] == limit]
        fields = "q", "iterations_to_error", "iterations_in_theory", "seconds_to_error", "gb_per_s", "spread"
        qs, needed, theory, seconds, rates, spreads = np.array([[p.get(name) for p in own] for name in fields], float)
        style = {"color": colour, "marker": "o", "markersize": 4, "alpha": (number / len(limits)) ** 1.5}
        name = label if limit is None else f"{label}, {limit} {'threads' if limit > 1 else 'thread'}"
        duration.plot(qs, 1e3 * seconds, label=name, **style)
        speed.errorbar(qs, rates, rates * np.minimum(spreads / 2, 1), **style)
    # The iterations do not depend on the threads, so those of the last limit serve.
    iterations.plot(qs, needed, label=label, **style)
    if np.isfinite(theory).any():
        iterations.plot(qs, theory, color=colour, linestyle=":", label="in theory")


def plot(report: dict[str, Any], path: str | os.PathLike[str]) -> None:
    """Draw iterations, time to solution and throughput against q. Needs Matplotlib."""
    methods = _methods(report)
    with figures.figure(Path(path), 3) as panels:
        iterations, duration, speed = panels
        for number, (label, points) in enumerate(methods.items()):
            _plot_method(panels, points, f"RKA{label}", f"C{number}")
        scale = "log" if any(map(quickest, methods.values())) else "linear"
        iterations.set(yscale=scale, ylabel=f"iterations to an error of {report['error']:g}")
        duration.set(yscale=scale, ylabel=f"ms to an error of {report['error']:g}")
        speed.axhline(report["bandwidth_gb_per_s"], color="grey", linestyle="--", label="A @ x")
        speed.set(ylabel="GB/s of A", ylim=(0, None))
        qs = [point["q"] for point in report["points"]]
        for panel in panels:
            panel.set(xlim=(min(qs) / 1.5, max(qs) * 1.5), xlabel="q, the rows in an iteration")
            panel.set_xscale("log")
            panel.legend()
        condition = f", condition {report['condition']:g}," if (report.get("condition") or 1) > 1 else ""
        title = f"{report['m']:,} × {report['n']:,} {report['dtype']}{condition} on {report['hardware']}"
        if any(map(too_noisy, methods.values())):
            title += " (too noisy to tell the best q)"
        speed.figure.suptitle(title)
