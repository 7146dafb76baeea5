"""The arguments of a projection onto rows, whatever the storage of A. An empty array stands for an absent argument.

A *position* is an index into the list of rows, if there is one. A row's *energy* is its weighted squared residual,
summed over the k right-hand sides. A *sieve* leaves out the rows of high energy, and scales up the others.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .jit import U, inlined
from .simd import TILE_ROWS


class Task(NamedTuple):
    """The rows to project onto, with their b and weights.

    A kernel gets each array with a leading axis of systems, which `of_system` removes.
    """

    rows: Any  # (count,): the listed rows
    b: Any  # (m, k)
    weights: Any  # (m,)
    energies: Any  # (count,) or (m,): receives each row's energy, and then no gradient is formed
    gap: int  # the positions between the last of these listed rows and the next that this thread will get
    #: With a sieve, `energies` is an input, and rows whose energy is above this cut are left out.
    cut: float
    #: The factor for the rows that pass the sieve; 0 if there is none.
    rescale: float
    #: The first of the dense rows that `row_at` interleaves.
    origin: int
    #: The length of each interleaved stretch; 0 takes the rows in order.
    stretch: int


class Scratch(NamedTuple):
    """Working space for one block of rows.

    A kernel gets each array with a leading axis of threads, which `of_worker` removes.
    """

    offsets: Any  # where this block's rows (or columns) start, and then the next block's
    scalars: Any  # (k, lines): a number for each of this block's rows (or columns)
    residuals: Any  # (k, rows), for a matrix in column order


@inlined
def of_system(tasks: Task, s: int, origin: int, stretch: int) -> Task:
    """Return the task of system s, with no gap or sieve. An array with a leading axis of 1 is shared by all systems."""
    rows, b, weights, energies = tasks.rows, tasks.b, tasks.weights, tasks.energies
    return Task(
        rows[s % len(rows)], b[s % len(b)], weights[s % len(weights)], energies[s % len(energies)], 0, 0.0, 0.0,
        origin, stretch,
    )  # fmt: skip


@inlined
def of_worker(scratches: Scratch, worker: int) -> Scratch:
    """Return one thread's working space."""
    offsets, scalars, residuals = scratches
    return Scratch(offsets[worker], scalars[worker], residuals[worker])


@inlined
def row_at(task: Task, position: int) -> Any:
    """Return the number of the row at a position.

    Rows that are not listed are taken in turn from `TILE_ROWS` stretches, since several streams from memory keep more
    loads in flight than one.
    """
    if len(task.rows):
        return task.rows[U(position)]
    step = U(position - task.origin)
    stream = np.int64(step % U(TILE_ROWS))
    along = np.int64(step // U(TILE_ROWS))
    return task.origin + stream * task.stretch + along if along < task.stretch else position


@inlined
def wants_energies(task: Task) -> bool:
    """Return whether the task asks for the rows' energies in place of the gradient."""
    return len(task.energies) > 0 and task.rescale == 0


@inlined
def weigh(product: Any, i: int, position: int, c: int, task: Task) -> tuple[Any, float]:
    """Return the weighted residual and the weighted squared residual of row i and right-hand side c.

    `product` is A_i x. If the task asks for energies, add to the row's. A sieve changes only the first result.
    """
    b, weights, energies = task.b, task.weights, task.energies
    residual = b[U(i), U(c)] - product if len(b) else -product
    weighted = weights[U(i)] * residual if len(weights) else residual
    square = (weighted * residual.conjugate()).real
    if len(energies):
        if task.rescale:
            weighted = weighted * task.rescale if energies[U(position)] <= task.cut else 0.0
        else:
            energies[U(position)] = square + energies[U(position)] if c else square
    return weighted, square


@inlined
def upcoming(position: int, stop: int, gap: int, limit: int) -> int:
    """Return a position to prefetch. Beyond `stop`, skip the `gap` of other threads' rows; and stay below `limit`."""
    return min(position + gap * (position >= stop), limit - 1)
