"""Which way a call goes: as one system or batch, target by target, or first through a change of its shapes."""

from __future__ import annotations

import dataclasses
import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._inputs import arrays, box, damping
from .._inputs.arrays import shape_of
from .._inputs.containers import MissingError
from .._monitor import Callback
from .._result import Result, Status
from . import penalties, shapes
from .shapes import Arguments
from .system import Limits, System
from .targets.call import BLOCK_ENTRIES, Call, Options
from .targets.data import is_lazy, uncovered, without_missing_rows

OMIT = ", unless nan_policy='omit' leaves it out"
#: A b that is not in memory is read in blocks if it is large, and a block has this many columns to share A's factor.
_MANY_TARGETS = 256


class Request(NamedTuple):
    """The arguments of a call that belong to neither A nor b."""

    options: Options
    limits: Limits
    callback: Callback | None
    progress: bool
    started: float


def solve(system: System, b: Any, sample_weight: Any, x0: Any, bounds: Any, request: Request) -> tuple[Result, str]:
    """The result, and what a warning should add. `sample_weight` takes the place of the system's own."""
    try:
        return _routed(system, Arguments(system.given.A, b, sample_weight, x0, bounds, system.given.damp), request)
    except MissingError as error:
        if request.options.omit or system.group.distributed or not str(error).startswith(("A[", "b[")):
            raise
        raise ValueError(f"{error}{OMIT}") from None


def _routed(system: System, given: Arguments, request: Request) -> tuple[Result, str]:
    options, A, b = request.options, shape_of(given.A), shape_of(given.b)
    weights = system.given.sample_weight if given.sample_weight is None else given.sample_weight
    each = options.omit or not options.plain or len(shape_of(weights)) == len(b) == len(A)
    if system.group.distributed:
        if each or given.sample_weight is not None:
            raise ValueError(
                "comm cannot be combined with nan_policy, loss, constraints or weights for each call or target"
            )
    elif shapes.broadcasts(given.A, given.b):
        if request.callback is not None:
            raise ValueError("callback cannot be combined with leading dimensions that broadcast")
        given = given._replace(sample_weight=system.weights() if given.sample_weight is None else weights)
        return shapes.solve_flat(given, options.omit, lambda flat: _afresh(system, flat, request)), ""
    if penalties.apply(given, options):
        return penalties.solve(system, given, options, request.callback is not None, partial(_routed, request=request))
    streams = _is_stream(given.b, b) and request.callback is None and not system.group.distributed
    if each or given.sample_weight is not None or streams:
        if request.callback is not None:
            raise ValueError(
                "callback cannot be combined with nan_policy, loss, constraints or weights for each target"
            )
        given = given._replace(sample_weight=system.weights() if given.sample_weight is None else weights)
        if len(A) == 3:
            return _batch(system, given, request), ""
        if given.x0 is not None and shape_of(given.x0) not in (A[1:], A[1:] + b[1:]):
            raise ValueError(f"x0 must have shape {A[1:] + b[1:]}, not {shape_of(given.x0)}")
        own = system.given._replace(sample_weight=given.sample_weight)
        call = Call(own, options, request.limits, request.started, system.kept_for_targets)
        return call.run(given.b, given.bounds, request.progress), ""
    return system.solve(given.b, given.x0, given.bounds, *request[1:])


def _is_stream(b: Any, shape: tuple[int, ...]) -> bool:
    return len(shape) == 2 and _MANY_TARGETS * shape[0] <= BLOCK_ENTRIES < math.prod(shape) and is_lazy(b)


def _afresh(system: System, given: Arguments, request: Request) -> Result:
    """With the system's other arguments, but none of its set-up."""
    other = system.derived(system.given._replace(A=given.A, damp=given.damp, sample_weight=given.sample_weight))
    return _routed(other, given._replace(sample_weight=None), request)[0]


def _batch(system: System, given: Arguments, request: Request) -> Result:
    """A batch goes through the ordinary route a column of b at a time if it can, and else a system at a time."""
    options = request.options
    A, b = (arrays.adopt(name, uncovered(value, options.omit)) for name, value in (("A", given.A), ("b", given.b)))
    if b.shape[:2] != A.shape[:2] or b.ndim > 3:
        raise ValueError(f"b must have shape {A.shape[:2]} or ({len(A)}, {A.shape[1]}, k) to match A, not {b.shape}")
    export = arrays.exporter(given.A, A) or arrays.exporter(given.b, b)
    A, b = arrays.to_host(A), arrays.to_host(b)
    weights = arrays.to_host(
        arrays.adopt("sample_weight", np.ones(A.shape[1]) if given.sample_weight is None else given.sample_weight)
    )
    if weights.shape not in (b.shape, b.shape[:2], b.shape[1:2]):
        raise ValueError(f"sample_weight must have shape {b.shape[1:2]}, {b.shape[:2]} or b's, not {weights.shape}")
    columns, B = b.shape[2:], b.reshape(*b.shape[:2], -1)
    weights = np.broadcast_to(weights if weights.ndim == 3 else weights[..., None], B.shape)
    sides = None if given.bounds is None else box.pair(given.bounds)

    def bounds(*index: Any) -> Any:
        return sides and tuple(side if side.ndim < 2 else side.reshape(*side.shape[:2], -1)[index] for side in sides)

    def damp(s: int) -> Any:
        if not shape_of(given.damp):
            return given.damp
        return damping.spread(given.damp, A.shape[:1], A.shape[2], columns)[s].reshape(A.shape[2], -1)

    if options.plain:
        if options.omit:
            A, missing = without_missing_rows(A)
            absent = np.isnan(B) | (False if missing is None else missing[:, :, None])
            B, weights = np.where(absent, 0, B), np.where(absent, 0, weights)
        request, axis = request._replace(options=options._replace(omit=False)), -1
        calls = [Arguments(A, B[..., c], weights[..., c], None, bounds(..., c), given.damp) for c in range(B.shape[2])]
    else:
        axis, calls = 0, [Arguments(A[s], B[s], weights[s], None, bounds(s), damp(s)) for s in range(len(A))]
    results = [_afresh(system, call, request) for call in calls]
    x, converged, status, residual, error = (
        np.stack([getattr(result, name) for result in results], axis=axis)
        for name in ("x", "converged", "status", "residual_norm", "error_estimate")
    )
    empty, shape = np.asarray(~weights.any(axis=1)), (len(A), *columns)
    x, converged[empty], status[empty] = (
        np.where(empty[:, None], np.nan, x).reshape(len(A), -1, *columns),
        False,
        Status.NO_DATA,
    )
    residual[empty] = error[empty] = np.nan
    known = all(result.rank is not None for result in results) and options.plain
    return dataclasses.replace(
        results[-1], x=export(x) if export else x, converged=converged.reshape(shape), status=status.reshape(shape),
        residual_norm=residual.reshape(shape), error_estimate=error.reshape(shape), alpha=np.zeros(len(A)),
        rank=np.stack([result.rank for result in results], axis=-1).reshape(shape) if known else None,
    )  # fmt: skip
