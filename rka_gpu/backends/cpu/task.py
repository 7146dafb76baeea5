"""What a projection kernel is asked to do, whatever the storage. An empty array stands for an absent argument."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .jit import U, inlined
from .simd import TILE_ROWS


class Task(NamedTuple):
    """What to project onto. A kernel gets each array with a leading axis of systems; see `of_system`."""

    rows: Any  # (count,): the listed rows
    b: Any  # (m, k)
    weights: Any  # (m,)
    energies: Any  # (count,) or (m,): gets each row's squared residuals, in place of the gradient
    gap: int  # between the last of these listed rows and the next that this thread will get
    #: If `share` is not 0, `energies` is given. Rows beyond the cut are then left out, and the others scaled by it.
    cut: float
    share: float
    #: Dense rows from `origin` on are taken in turn from `TILE_ROWS` stretches of this length, if they are not listed.
    origin: int
    stretch: int


class Scratch(NamedTuple):
    """Room for one block. A kernel gets each array with a leading axis of threads; see `of_worker`."""

    offsets: Any  # where this block's rows (or columns) start, and then the next block's
    scalars: Any  # (k, lines): a number for each of those
    residuals: Any  # (k, rows), for a matrix in column order


@inlined
def of_system(tasks: Task, s: int, origin: int, stretch: int) -> Task:
    rows, b, weights, energies = tasks.rows, tasks.b, tasks.weights, tasks.energies
    return Task(
        rows[s % len(rows)], b[s % len(b)], weights[s % len(weights)], energies[s % len(energies)], 0, 0.0, 0.0,
        origin, stretch,
    )  # fmt: skip


@inlined
def of_worker(scratches: Scratch, worker: int) -> Scratch:
    offsets, scalars, residuals = scratches
    return Scratch(offsets[worker], scalars[worker], residuals[worker])


@inlined
def row_at(task: Task, position: int) -> Any:
    """Several streams from memory keep more loads in flight than one."""
    if len(task.rows):
        return task.rows[U(position)]
    step = U(position - task.origin)
    turn = np.int64(step % U(TILE_ROWS))
    along = np.int64(step // U(TILE_ROWS))
    return task.origin + turn * task.stretch + along if along < task.stretch else position


@inlined
def measures(task: Task) -> bool:
    return len(task.energies) > 0 and task.share == 0


@inlined
def weigh(product: Any, i: int, position: int, c: int, task: Task) -> tuple[Any, float]:
    """From A_i x: the weighted residual, and its weighted square."""
    b, weights, energies = task.b, task.weights, task.energies
    residual = b[U(i), U(c)] - product if len(b) else -product
    weighted = weights[U(i)] * residual if len(weights) else residual
    square = (weighted * residual.conjugate()).real
    if len(energies):
        if task.share:
            weighted = weighted * task.share if energies[U(position)] <= task.cut else 0.0
        else:
            energies[U(position)] = square + energies[U(position)] if c else square
    return weighted, square


@inlined
def upcoming(position: int, stop: int, gap: int, limit: int) -> int:
    return min(position + gap * (position >= stop), limit - 1)
