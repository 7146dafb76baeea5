"""What `rka-gpu solve` shows of a result: text, JSON and a plot."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np

from .. import Result
from .._formats import figures
from .._formats.system import FromFiles

_JSON_VERSION = 1
_MOST_PRINTED = 50
#: A logarithmic axis has no zero.
_LEAST_DRAWN = 1e-20


def draw(path: Path, curve: list[tuple[float, float]], result: Result) -> None:
    """`curve` has the passes and the running estimate of each report."""
    passes, errors = np.array([point for point in curve if np.isfinite(point[1])]).reshape(-1, 2).T
    errors, bound = np.maximum(errors, _LEAST_DRAWN), max(float(np.max(result.error_estimate)), _LEAST_DRAWN)
    with figures.figure(path) as (axes,):
        axes.semilogy(0, 1, "o", color="0.4", clip_on=False, label="x = 0, at most")
        if len(errors):
            axes.semilogy(passes, errors, marker=".", markersize=9, label="running estimate (unverified)")
        if np.isfinite(bound):
            axes.axhline(bound, color="C1", linestyle=":")
            axes.semilogy(result.passes, bound, "s", color="C1", fillstyle="none", label=f"verified bound, {bound:.1e}")
        drawn = [1.0, *errors, *[bound] * bool(np.isfinite(bound))]
        axes.set(xlabel="passes over A", ylabel="‖A(x − x*)‖ / ‖b‖", title=result.method)
        axes.set(xlim=(0, 1.1 * max(result.passes, 1)), ylim=(min(drawn) / 100, 100 * max(drawn)))
        axes.legend()


def _plain(values: Any) -> Any:
    """Lists and numbers that are valid JSON: null for what is not finite, [re, im] for complex numbers."""
    array = np.asarray(values)
    if array.dtype.kind == "c":
        array = np.stack([array.real, array.imag], axis=-1)
    return np.where(np.isfinite(array), array.astype(object), None).tolist()  # type: ignore[call-overload]


def as_json(result: Result, system: FromFiles, output: Path | None) -> str:
    shape, names = system.shape, system.names
    report = {"version": _JSON_VERSION, "shape": shape, "converged": bool(np.all(result.converged))}
    report["status"] = np.vectorize(lambda status: status.name)(result.status).tolist()
    report |= {name: _plain(getattr(result, name)) for name in ("residual_norm", "error_estimate")}
    report |= {name: getattr(result, name) for name in ("iterations", "passes", "method", "backend", "seed", "elapsed")}
    report |= {"rank": None if result.rank is None else _plain(result.rank), "dropped_rows": system.dropped_rows}
    return json.dumps(report | {"output": output and str(output), "names": names, "x": _plain(result.x)})


def as_text(result: Result, system: FromFiles, output: Path | None) -> str:
    shape, names = system.shape, system.names
    statuses = dict.fromkeys(np.ravel(np.array(result.status, object)))
    largest = "largest " * (np.size(result.converged) > 1)
    lines = [f"{status.name}: {status.message}" for status in statuses]
    lines += [
        f"A: {' x '.join(map(str, shape))}   {largest}residual norm: {np.max(result.residual_norm):.10g}   "
        f"{largest}error estimate: {np.max(result.error_estimate):.1e}",
        f"{result.method} on {result.backend}: {result.passes:.1f} passes in {result.elapsed:.3g} s",
    ]
    if result.rank is not None and np.min(result.rank) < shape[-1]:
        lowest = "lowest " * (np.size(result.rank) > 1)
        lines.append(
            f"{lowest}rank {np.min(result.rank)} of {shape[-1]} columns: some depend on others, so x is not unique"
        )
    if result.x.ndim == 1 and len(result.x) <= _MOST_PRINTED and (names or not output):
        labels = ["".join(c if c.isprintable() else " " for c in name) for name in names or []]
        labels = labels or [f"x[{j}]" for j in range(len(result.x))]
        lines += [
            f"  {label:{max(map(len, labels))}}  {value: .12g}" for label, value in zip(labels, result.x, strict=True)
        ]
    elif not output:
        lines.append("x is too large to print; pass -o x.npy to keep it")
    return "\n".join(lines + [f"Wrote {output}"] * bool(output))
