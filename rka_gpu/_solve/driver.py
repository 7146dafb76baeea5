"""From a `Problem` to its `Result`: read the targets a block at a time, and hand each block to the right loop."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._inputs import arrays
from .._inputs.matrix import Tally
from .._monitor import Callback, Monitor
from .._result import Result, Status
from .._solution import ALL, Solution, site_of_x
from ..backends.base import Array, spans, work_dtype
from . import equalities, targets
from .block import Block, Fit, block_entries
from .problem import Problem
from .robust import plan as robust

#: A target's factor counts towards a block's size as if A had at most this many columns.
_WIDEST_FACTOR = 256


def solve(
    problem: Problem, started: float, callback: Callback | None = None, progress: bool = False
) -> tuple[Result, str]:
    """The result, and what a warning should add to its status."""
    layout, matrix = problem.layout, problem.matrix.counting(Tally())
    problem, (systems, count) = replace(problem, matrix=matrix), layout.grid
    monitor = Monitor(layout, matrix, started, callback, problem.max_passes, problem.time_limit)
    with matrix.active():
        parts, fit = list(_parts(problem)), _method(problem)
        monitor.targets_done = None if len(parts) == 1 else 0
        counted, goal = None if len(parts) == 1 else systems * count, problem.tol or float(np.finfo(layout.dtype).eps)
        with monitor.progress_bar(progress and bool(parts), counted, goal) as bar:
            solution = (
                fit(read_block(problem, monitor), monitor) if len(parts) == 1 else _joined(problem, monitor, parts, fit)
            )
            if bar and solution.converged.all():
                monitor.show(float(solution.figures().error_estimate.max()))
                bar.finish()
        each_has_a_rank = problem.each_has_weights or problem.damp.shape[2] > 1
        return solution.result(monitor, matrix, problem.system.seed, each_has_a_rank=each_has_a_rank), solution.advice


def _method(problem: Problem) -> Fit:
    """The loop that fits a block: least squares, or one around it."""
    fit: Fit = targets.least_squares
    if problem.loss is not None:
        fit = partial(robust.fit, problem.loss.f_scale, problem.equalities)
    elif problem.equalities is not None:
        fit = partial(equalities.fit, problem.equalities)
    if problem.may_lack_data:
        fit = partial(_where_there_is_data, fit)
    intercept = problem.system.intercept
    return fit if intercept is None else partial(intercept.fit, fit)


def _parts(problem: Problem) -> Iterator[tuple[slice, slice]]:
    """The systems and the targets of each block."""
    (systems, count), matrix = problem.layout.grid, problem.matrix
    width = matrix.m + matrix.n * (2 if matrix.space.xp is np else min(matrix.n, _WIDEST_FACTOR) // 8 + 2)
    width += matrix.m * matrix.n // max(count, 1) * (systems > 1)  # a batch may be copied
    most = max(block_entries(matrix.space) // width, 1) if problem.in_blocks else systems * count
    if 0 < systems * count <= most:
        yield ALL, ALL
    elif count:
        for some in [ALL] if systems == 1 or problem.system.intercept else spans(systems, most // count):
            yield from ((some, span) for span in spans(count, most))


def _joined(problem: Problem, monitor: Monitor, parts: list[tuple[slice, slice]], fit: Fit) -> Solution:
    """The solutions for several blocks, or for none. Those that come after the call was halted get NaN."""
    layout, matrix = problem.layout, problem.matrix
    shape, site = (layout.grid[0], layout.n, layout.grid[1]), site_of_x(matrix, layout)
    found = Solution.blank(site, shape, layout.dtype, Status.TIME_LIMIT)
    if not problem.kept.reused:
        problem = replace(problem, kept=problem.kept.for_other_weights(reused=True))
    for number, (systems, some) in enumerate(monitor.side_by_side(parts)):
        if number and monitor.halted:
            found.mark(systems, some, monitor.halted)
            continue
        part = fit(read_block(problem, monitor, systems, some), monitor)
        found.put(matrix.space, systems, some, part)
        monitor.targets_done = (monitor.targets_done or 0) + part.codes.size
        monitor.show(np.inf)
        monitor.check()
    return found


def read_block(problem: Problem, monitor: Monitor, systems: slice = ALL, some: slice = ALL) -> Block:
    """Some targets of those systems, with a weight of zero in each gap."""
    matrix, layout = problem.matrix, problem.layout
    backend, (all_systems, count), m = matrix.backend, layout.grid, matrix.op.m
    shape = len(range(all_systems)[systems]), m, len(range(count)[some])
    b, weights = backend.xp.zeros(shape) if problem.system.is_empty else problem.b.read(backend, systems, some), None
    if problem.weights is not None and not problem.system.is_empty:
        weights = arrays.widened(backend, problem.weights.read(backend, systems, some), float)
        weights = np.broadcast_to(weights, (len(weights), m, weights.shape[2]))
    elif problem.has_weights:
        weights = backend.xp.ones((1, m, 1))

    # An array of no rows has the shape of the whole b, so `of` can pick the other arrays' parts before b joins them.
    x0 = None if problem.x0 is None else layout.like_x("x0", problem.x0)
    kept = problem.kept.for_other_weights() if problem.each_has_weights else problem.kept
    block = Block(
        matrix, np.empty((all_systems, 0, count)), None, problem.damp, problem.box, x0, monitor.all_places(),
        layout.dtype, site_of_x(matrix, layout), problem.tol, problem.q, kept, problem.refuse,
    ).of(systems, some)  # fmt: skip
    if problem.may_lack_data:
        missing = problem.missing_rows
        missing = missing if missing is None or len(missing) == 1 else missing[systems]
        b, weights = _with_gaps_closed(problem, arrays.widened(backend, b, work_dtype(layout.dtype)), weights, missing)
    return replace(block, b=b if b.shape == shape else np.broadcast_to(b, shape), weights=weights)


def _with_gaps_closed(problem: Problem, b: Array, weights: Array | None, missing: Array | None) -> tuple[Array, Any]:
    """b and its weights, checked, and with zeros in the gaps."""
    backend, group = problem.matrix.backend, problem.matrix.group
    present = None if missing is None else ~backend.put(missing)[:, :, None]
    if problem.omit and any(group.share(not (known := b == b).all())):
        present = known if present is None else known & present
    if present is not None:
        b, weights = _where(present, b), 1.0 * present if weights is None else _where(present, weights)
    if weights is not None and any(group.share(weights.shape[2] > 1)):
        weights = np.broadcast_to(weights, (*weights.shape[:2], b.shape[2]))
    if b.size:
        total, *extremes = backend.fetch(b.sum(), *(() if weights is None else (weights.min(), weights.max())))
        overflowed = not np.isfinite(total) and bool(np.isfinite(b).all())
        if not (np.isfinite(total) or overflowed) or (extremes and not 0 <= extremes[0] <= extremes[1] < np.inf):
            problem.refuse()
    group.share(None)  # where the fault lies on another rank, its error arrives here
    return b, weights


def _where(present: Array, values: Array) -> Array:
    """Zero elsewhere. Multiplying the bits takes no branch, and so a third of the time of `np.where`."""
    if values.dtype.kind == "c" or not isinstance(values, np.ndarray):
        return np.where(present, values, 0)
    return (values.view(np.int64) * present).view(float)


def _where_there_is_data(fit: Fit, block: Block, monitor: Monitor) -> Solution:
    """A target in which no row has a weight gets `NO_DATA`."""
    if block.weights is None:
        return fit(block, monitor)
    matrix, (systems, _, count) = block.matrix, block.shape
    has_data = matrix.group.max(1.0 * matrix.backend.get(block.weights.any(axis=1))) > 0
    if has_data.all():
        return fit(block, monitor)
    found, empty = block.blank(Status.NO_DATA), ~np.broadcast_to(has_data, (systems, count))
    if empty.all():
        return found
    # A block is a grid, so a target without data stays in it if its system and its column of b both have others.
    with_data = np.flatnonzero(~empty.all(axis=1)), np.flatnonzero(~empty.all(axis=0))
    if systems > 1:
        lacking = matrix.backend.put(~has_data[:, None, :])
        b, weights = np.where(lacking, 0, block.b), block.weights + lacking * block.weights.any(axis=2, keepdims=True)
        block = replace(block, b=b, weights=weights, kept=block.kept.for_other_weights())
    found.put(matrix.space, *with_data, fit(block.of(*with_data), monitor))
    found.clear(block.site, empty, Status.NO_DATA)
    return found
