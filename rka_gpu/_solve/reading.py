"""Reading a `Problem`'s targets (the columns of b) onto the back end, a `Block` at a time.

A *system* is one matrix of a batch. A *gap* is a missing entry of b, or a row of A with one. It gets a weight of zero.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._inputs import arrays
from .._monitor import Monitor
from .._solution import ALL, site_of_x
from ..backends.base import Array, spans
from .block import Block, block_entries, pick
from .kept import Kept
from .problem import Problem

#: A target's factor counts towards a block's size as if A had at most this many columns.
_MAX_FACTOR_COLUMNS = 256
#: A block has about this many arrays of b's size at once, so a factor's n² entries weigh that much less than b's.
_ARRAYS_LIKE_B = 8


def _entries_per_target(problem: Problem) -> int:
    """Return the entries that one target adds to the largest arrays of a block."""
    systems, count = problem.layout.grid
    matrix = problem.matrix
    entries = matrix.m + 2 * matrix.n  # b, x and a step
    if matrix.space.xp is not np:  # a device holds the factors of all targets at once
        entries += matrix.n * (min(matrix.n, _MAX_FACTOR_COLUMNS) // _ARRAYS_LIKE_B)
    if systems > 1:  # a batch may be copied
        entries += matrix.m * matrix.n // max(count, 1)
    return entries


def parts(problem: Problem) -> Iterator[tuple[slice, slice]]:
    """Yield the systems and the targets of each block. A problem with no target has no block."""
    systems, count = problem.layout.grid
    max_targets = systems * count
    if problem.in_blocks:
        max_targets = max(block_entries(problem.matrix.space) // _entries_per_target(problem), 1)
    if 0 < systems * count <= max_targets:
        yield ALL, ALL
    elif count:
        # An intercept's shifts are for the whole batch, so its systems stay together.
        groups = [ALL] if systems == 1 or problem.system.intercept else spans(systems, max_targets // count)
        for some_systems in groups:
            for some_targets in spans(count, max_targets):
                yield some_systems, some_targets


def read_block(problem: Problem, monitor: Monitor, systems: slice = ALL, targets: slice = ALL) -> Block:
    """Return the block of the given systems and targets, with a weight of zero in each gap."""
    matrix, layout, kept = problem.matrix, problem.layout, problem.kept
    backend = matrix.backend
    all_systems, all_targets = layout.grid
    if systems is not ALL:
        matrix = matrix.part(np.arange(systems.start, systems.stop))
        kept = Kept(kept.seed)
    elif problem.targets_differ:
        kept = kept.afresh()
    shape = len(range(all_systems)[systems]), matrix.op.m, len(range(all_targets)[targets])  # of this block's b

    def part(array: Array | None) -> Array:
        return pick(array, systems, targets, backend)

    b = np.zeros(shape) if problem.system.is_empty else problem.b.read(backend, systems, targets)
    b = arrays.widened(backend, b, problem.b_dtype)
    weights = None
    if problem.weights is not None and not problem.system.is_empty:
        weights = arrays.widened(backend, problem.weights.read(backend, systems, targets), float)
        weights = np.broadcast_to(weights, (len(weights), shape[1], weights.shape[2]))
    elif problem.has_weights:  # another MPI rank has weights, or A is empty
        weights = backend.xp.ones((1, shape[1], 1))
    if problem.may_lack_data:
        missing = None if problem.missing_rows is None else part(problem.missing_rows[:, :, None])
        b, weights = _mask_gaps(problem, b, weights, missing)
        _validate(problem, b, weights)
    places = monitor.all_places()
    return Block(
        matrix=matrix,
        b=b if b.shape == shape else np.broadcast_to(b, shape),
        weights=weights,
        damp=part(problem.damp),
        box=part(problem.box),
        x0=None if problem.x0 is None else part(layout.like_x("x0", problem.x0)),
        places=None if places is None else places[systems, targets],
        dtype=layout.dtype,
        site=site_of_x(matrix, layout),
        tol=problem.tol,
        q=problem.q,
        kept=kept,
        refuse=problem.refuse,
    )


def _mask_gaps(problem: Problem, b: Array, weights: Array | None, missing: Array | None) -> tuple[Array, Array | None]:
    """Return b and its weights, with zeros in the gaps of b and in the (B, m, 1) `missing` rows of A."""
    backend, group = problem.matrix.backend, problem.matrix.group
    present = None if missing is None else ~backend.put(missing)
    if problem.omit:
        known = ~np.isnan(b)
        if any(group.share(not known.all())):  # on any MPI rank, since all have to take the same route
            present = known if present is None else known & present
    if present is not None:
        b = _zero_where_absent(present, b)
        weights = 1.0 * present if weights is None else _zero_where_absent(present, weights)
    if weights is not None and any(group.share(weights.shape[2] > 1)):  # likewise for weights that differ by target
        weights = np.broadcast_to(weights, (*weights.shape[:2], b.shape[2]))
    return b, weights


def _validate(problem: Problem, b: Array, weights: Array | None) -> None:
    """Raise on all ranks unless b is finite, and the weights are finite and not negative."""
    if b.size:
        weights = problem.matrix.xp.zeros(1) if weights is None else weights
        total, least, largest = problem.matrix.backend.fetch(b.sum(), weights.min(), weights.max())
        finite = np.isfinite(total) or bool(np.isfinite(b).all())  # the sum may have overflowed
        if not (finite and 0 <= least <= largest < np.inf):
            problem.refuse()
    problem.matrix.group.share(None)  # where the fault lies on another rank, its error arrives here


def _zero_where_absent(present: Array, values: Array) -> Array:
    """Return the values where `present` is true, and zero elsewhere, even in place of a NaN."""
    if values.dtype.kind == "c" or not isinstance(values, np.ndarray):
        return np.where(present, values, 0)
    # Multiplying the bits takes no branch, and so a third of the time of `np.where`.
    return (values.view(np.int64) * present).view(float)
