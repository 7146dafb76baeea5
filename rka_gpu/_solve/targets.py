"""Targets that each have their own weights, gaps or damping, and so their own factorization.

They reach the core as the systems of a batch. Before that, `shared_damping` settles those that differ only in the
strength of their damping, and `shared_rows` those that share a small A and are well conditioned.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._inputs.matrix import Matrix
from .._monitor import Monitor
from .._solution import ALL, Solution
from ..backends.base import spans
from ..backends.interface import is_small
from . import core, shared_damping, shared_rows
from .block import Block, Fit, block_entries, in_parts

#: Targets with the same damping get a run of their own if that makes no more runs than this.
_FEW_RUNS = 8
#: They also do if a run has this many targets, on average.
_MANY_TARGETS = 64
#: A batch goes a system at a time, and not a target at a time, if it has this many targets for each system.
_TARGETS_A_SYSTEM = 16
#: The fused kernel forms Gram matrices with this many terms in about the time that a shared factor takes to set up.
_QUICK_PRODUCTS = 2e6
#: With fewer passes left than this, the x of a quick attempt stands.
_FEWEST_PASSES = 4

#: A quick way for the targets of one system. It gives None where it does not suit, and need not settle all.
Attempt = Callable[[Block, Monitor], Solution | None]


def least_squares(block: Block, monitor: Monitor) -> Solution:
    """Weighted ridge regression for any block."""
    if block.targets_are_alike:
        return core.solve(block, monitor)
    if _is_quick_as_a_batch(block):
        return core.solve(block.as_batch(), monitor).transposed()
    if not block.targets_share_weights:
        return each_apart(block, monitor, shared_rows.least_squares, core.solve)
    if shared_damping.suits(block, monitor):
        return shared_damping.least_squares(block, monitor, _by_damping)
    return _by_damping(block, monitor)


def _is_quick_as_a_batch(block: Block) -> bool:
    """Whether the fused kernel would factor A for each target sooner than anything could be shared."""
    matrix, (systems, n, count) = block.matrix, block.shape
    fits = systems == 1 and block.box is None and matrix.m >= n and is_small(matrix.op) and _at_once(matrix) >= count
    return fits and count * matrix.m * n * n <= _QUICK_PRODUCTS


def _by_damping(block: Block, monitor: Monitor) -> Solution:
    """For targets that share their weights: a run for each damping if there are few, and else a factor for each."""
    count = block.shape[2]
    kinds = np.unique(block.damp.reshape(-1, count), axis=1, return_inverse=True)[1].ravel()
    if kinds.max() < max(_FEW_RUNS, count / _MANY_TARGETS) or _at_once(block.matrix) == 1:
        groups = ((ALL, np.flatnonzero(kinds == kind)) for kind in range(kinds.max() + 1))
        return in_parts(block, monitor, groups, lambda part, _: core.solve(part.with_first_damp(), monitor))
    return each_apart(block, monitor, shared_rows.least_squares, core.solve)


def each_apart(block: Block, monitor: Monitor, attempt: Attempt, fit: Fit) -> Solution:
    """Fit each target on its own. What the `attempt` leaves goes to `fit`, as blocks with one target a system."""
    systems, _, count = block.shape
    if count == 1:
        return fit(block, monitor)
    if systems > 1 and count < _TARGETS_A_SYSTEM * systems:
        return in_parts(block, monitor, ((ALL, span) for span in spans(count, 1)), fit)
    if systems > 1:
        parts = ((span, ALL) for span in spans(systems, 1))
        return in_parts(block, monitor, parts, lambda part, _: each_apart(part, monitor, attempt, fit))

    def as_batch(part: Block, monitor: Monitor) -> Solution:
        return fit(part, monitor) if part.shape[2] == 1 else fit(part.as_batch(), monitor).transposed()

    monitor.check()
    found = attempt(block, monitor)
    rest = np.arange(count) if found is None else np.flatnonzero(~found.converged[0])
    if found is not None and not monitor.affords(_FEWEST_PASSES):
        found.mark(ALL, rest, monitor.shortfall)
        return found
    groups = ((ALL, rest[span]) for span in spans(len(rest), _at_once(block.matrix)))
    return in_parts(block, monitor, groups, as_batch, found)


def _at_once(matrix: Matrix) -> int:
    """The targets of one system that go into a batch. Only a stored, dense A on one process can be a batch's."""
    if matrix.sparse or not matrix.op.stored or matrix.group.distributed:
        return 1
    return max(block_entries(matrix.space) // (matrix.m * matrix.n), 1)
