"""What `rka-gpu solve` shows of a result: text, JSON and a plot."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np

from .. import Result
from .._formats import figures
from .._formats.system import FromFiles

#: The format version of the JSON report. `solutions.read` knows a report by it, so it has to be the first field.
_JSON_VERSION = 1
#: The text shows x only if it has at most this many entries.
_MOST_PRINTED = 50
#: Smaller errors are drawn at this height, since a logarithmic axis has no zero.
_LEAST_DRAWN = 1e-20


def draw(path: Path, curve: list[tuple[float, float]], result: Result) -> None:
    """Save a plot of the error against the passes over A. `curve` has a pair (passes, estimate) for each report."""
    passes, errors = np.array([point for point in curve if np.isfinite(point[1])]).reshape(-1, 2).T
    errors = np.maximum(errors, _LEAST_DRAWN)
    bound = max(float(np.max(result.error_estimate)), _LEAST_DRAWN)
    with figures.figure(path) as (axes,):
        # At x = 0 the error ‖A x*‖ / ‖b‖ is at most 1.
        axes.semilogy(0, 1, "o", color="0.4", clip_on=False, label="x = 0, at most")
        if len(errors):
            axes.semilogy(passes, errors, marker=".", markersize=9, label="running estimate (unverified)")
        drawn = [1.0, *errors]
        if np.isfinite(bound):
            axes.axhline(bound, color="C1", linestyle=":")
            axes.semilogy(result.passes, bound, "s", color="C1", fillstyle="none", label=f"verified bound, {bound:.1e}")
            drawn.append(bound)
        axes.set(xlabel="passes over A", ylabel="‖A(x − x*)‖ / ‖b‖", title=result.method)
        axes.set(xlim=(0, 1.1 * max(result.passes, 1)), ylim=(min(drawn) / 100, 100 * max(drawn)))
        axes.legend()


def _for_json(values: Any) -> Any:
    """Return an array or number in JSON's types: None for what is not finite, and [re, im] for a complex number."""
    array = np.asarray(values)
    if array.dtype.kind == "c":
        array = np.stack([array.real, array.imag], axis=-1)
    return np.where(np.isfinite(array), array.astype(object), None).tolist()  # type: ignore[call-overload]


def as_json(result: Result, system: FromFiles, output: Path | None) -> str:
    """Return the report that --json prints. `output` is the file that x was written to, if any."""
    report = {
        "version": _JSON_VERSION,
        "shape": system.shape,
        "converged": bool(np.all(result.converged)),
        "status": np.vectorize(lambda status: status.name)(result.status).tolist(),
        "residual_norm": _for_json(result.residual_norm),
        "error_estimate": _for_json(result.error_estimate),
        "iterations": result.iterations,
        "passes": result.passes,
        "method": result.method,
        "backend": result.backend,
        "seed": result.seed,
        "elapsed": result.elapsed,
        "rank": None if result.rank is None else _for_json(result.rank),
        "dropped_rows": system.dropped_rows,
        "output": output and str(output),
        "names": system.names,
        "x": _for_json(result.x),
    }
    return json.dumps(report)


def as_text(result: Result, system: FromFiles, output: Path | None) -> str:
    """Return the summary for a terminal. It lists a short x, unless x has no names and was written to `output`."""
    shape, names = system.shape, system.names
    statuses = dict.fromkeys(np.ravel(np.array(result.status, object)))
    largest = "largest " if np.size(result.converged) > 1 else ""
    lines = [f"{status.name}: {status.message}" for status in statuses]
    lines += [
        f"A: {' x '.join(map(str, shape))}   {largest}residual norm: {np.max(result.residual_norm):.10g}   "
        f"{largest}error estimate: {np.max(result.error_estimate):.1e}",
        f"{result.method} on {result.backend}: {result.passes:.1f} passes in {result.elapsed:.3g} s",
    ]
    if result.rank is not None and np.min(result.rank) < shape[-1]:
        lowest = "lowest " if np.size(result.rank) > 1 else ""
        lines.append(
            f"{lowest}rank {np.min(result.rank)} of {shape[-1]} columns: some depend on others, so x is not unique"
        )
    if result.x.ndim == 1 and len(result.x) <= _MOST_PRINTED and (names or not output):
        labels = ["".join(c if c.isprintable() else " " for c in name) for name in names or []]
        labels = labels or [f"x[{j}]" for j in range(len(result.x))]
        width = max(map(len, labels), default=0)
        lines += [f"  {label:{width}}  {value: .12g}" for label, value in zip(labels, result.x, strict=True)]
    elif not output:
        lines.append("x is too large to print; pass -o x.npy to keep it")
    if output:
        lines.append(f"Wrote {output}")
    return "\n".join(lines)
