"""From a `Problem` to its `Result`: read the targets (the columns of b) a block at a time, and fit each block."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from .._inputs.matrix import Tally
from .._monitor import Callback, Monitor
from .._result import Result, Status
from .._solution import Solution, site_of_x
from . import constrained, reading, real_x, targets
from .block import Block, Fit
from .problem import Problem
from .robust import plan as robust


def solve(
    problem: Problem, started: float, callback: Callback | None = None, progress: bool = False
) -> tuple[Result, str]:
    """Solve the problem. Return the result, and the advice that a warning should add to its status."""
    problem, monitor = begin(problem, started, callback)
    layout, matrix = problem.layout, problem.matrix
    fit = _choose_fit(problem)
    with matrix.active():
        parts = list(reading.parts(problem))
        # The progress bar counts targets if there are several blocks, and otherwise follows the error to its goal.
        target_count = None if len(parts) == 1 else math.prod(layout.grid)
        goal = problem.tol or float(np.finfo(layout.dtype).eps)
        with monitor.progress_bar(progress and bool(parts), target_count, goal) as bar:
            if len(parts) == 1:
                solution = fit(reading.read_block(problem, monitor), monitor)
            else:
                solution = _fit_block_by_block(problem, monitor, parts, fit)
            if bar and solution.converged.all():
                monitor.show(float(solution.figures().error_estimate.max()))
                bar.finish()
        # Only some methods find the rank of each damped target, so none is reported: −1 stands for unknown.
        if problem.targets_differ and problem.damp.any():
            solution.rank = np.full((1, 1), -1)
        result = solution.result(monitor, matrix, problem.system.seed, each_has_a_rank=problem.targets_differ)
        return result, solution.advice


def begin(problem: Problem, started: float, callback: Callback | None = None) -> tuple[Problem, Monitor]:
    """Return the problem with a new count of passes (reads of A), and the monitor that watches it."""
    matrix = problem.matrix.counting(Tally())
    monitor = Monitor(problem.layout, matrix, started, callback, problem.max_passes, problem.time_limit)
    return replace(problem, matrix=matrix), monitor


def _choose_fit(problem: Problem) -> Fit:
    """Return the function that fits a block: least squares, or the loops around it that the problem needs."""
    fit: Fit = targets.least_squares
    if problem.loss is not None:
        fit = partial(robust.fit, problem.loss, problem.equalities)
    elif problem.equalities is not None:
        fit = partial(constrained.fit, problem.equalities)
    if problem.makes_x_real:
        fit = partial(real_x.fit, fit)
    if problem.may_lack_data:
        fit = partial(_fit_targets_with_data, fit)
    intercept = problem.system.intercept
    if intercept is None:
        return fit
    assert problem.loss is None and problem.equalities is None, "an intercept is for least squares alone"
    return partial(intercept.fit, fit)


def _fit_block_by_block(problem: Problem, monitor: Monitor, parts: list[tuple[slice, slice]], fit: Fit) -> Solution:
    """Read and fit the blocks in turn, and join their solutions. Once the call has halted, the later blocks get NaN.

    Unlike `block.in_parts`, this never holds more than one block of b, and it advances the progress bar.
    """
    layout, matrix = problem.layout, problem.matrix
    shape = (layout.grid[0], layout.n, layout.grid[1])
    found = Solution.blank(site_of_x(matrix, layout), shape, layout.dtype, Status.TIME_LIMIT)
    if not problem.kept.reused:  # the blocks share what is built for A
        problem = replace(problem, kept=problem.kept.afresh(reused=True))
    monitor.targets_done = 0
    for number, (systems, columns) in enumerate(monitor.slowest_of(parts)):
        if number and monitor.halted:
            found.mark(systems, columns, monitor.halted)
            continue
        part = fit(reading.read_block(problem, monitor, systems, columns), monitor)
        found.put(matrix.space, systems, columns, part)
        monitor.targets_done += part.codes.size
        monitor.show(np.inf)  # the bar shows the count of targets, and needs no error
        monitor.check()
    return found


def _fit_targets_with_data(fit: Fit, block: Block, monitor: Monitor) -> Solution:
    """Fit the targets that have data. A target in which no row has a weight gets NaN and the status `NO_DATA`."""
    if block.weights is None:
        return fit(block, monitor)
    matrix = block.matrix
    systems, _, count = block.shape
    has_data = matrix.group.max(1.0 * matrix.backend.get(block.weights.any(axis=1))) > 0  # on any MPI rank
    if has_data.all():
        return fit(block, monitor)
    found = block.blank(Status.NO_DATA)
    empty = ~np.broadcast_to(has_data, (systems, count))
    if empty.all():
        return found

    # A block is a grid, so a target without data stays in it if its system and its column of b both have others.
    # It is then fitted to b = 0, on the rows that any target of its system has, and its result is discarded.
    with_data = np.flatnonzero(~empty.all(axis=1)), np.flatnonzero(~empty.all(axis=0))
    if systems > 1:
        lacking = matrix.backend.put(~has_data[:, None, :])
        b = np.where(lacking, 0, block.b)
        weights = block.weights + lacking * block.weights.any(axis=2, keepdims=True)
        block = replace(block, b=b, weights=weights, kept=block.kept.afresh())
    found.put(matrix.space, *with_data, fit(block.part(*with_data), monitor))
    found.clear(block.site, empty, Status.NO_DATA)
    return found
