"""Targets (columns of b) that each have their own weights, gaps or damping, and so need their own factorisation.

Two modules save most of that work. `shared_damping.py` fits targets that differ only in the strength of their damping,
and `shared_rows.py` those that share a small A and are well conditioned. The rest, such as singular targets and those
with bounds or complex numbers, go to `core.py`: as the systems of a batch if A is dense, and otherwise one by one.

A *system* is one matrix of a batch. A *run* is one call of `core.solve`, whose targets share a factorisation.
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
_MAX_SEPARATE_RUNS = 8
#: Targets with the same damping also get a run of their own if the runs have this many targets, on average.
_MIN_TARGETS_PER_RUN = 64
#: A batch goes a system at a time, and not a target at a time, if b has this many times as many columns as there
#: are systems.
_MIN_TARGETS_PER_SYSTEM = 16
#: The kernel of `fused.py` sums this many products for Gram matrices in about the time that a shared factor takes.
_MAX_QUICK_PRODUCTS = 2e6
#: With fewer passes left than this, the x of a quick attempt stands.
_MIN_PASSES_TO_RETRY = 4

#: A quick way to fit the targets of one system. It returns None where it does not suit, and need not converge for all.
Attempt = Callable[[Block, Monitor], Solution | None]


def least_squares(block: Block, monitor: Monitor) -> Solution:
    """Solve the weighted ridge regression of any block, by the route that shares the most work among its targets."""
    if block.targets_are_alike:
        return core.solve(block, monitor)
    if _is_quick_as_a_batch(block):
        return core.solve(block.as_batch(), monitor).transposed()
    if not block.targets_share_weights:
        return each_apart(block, monitor, shared_rows.least_squares, core.solve)
    if shared_damping.suits(block, monitor):
        return shared_damping.least_squares(block, monitor, _group_by_damping)
    return _group_by_damping(block, monitor)


def _is_quick_as_a_batch(block: Block) -> bool:
    """Return whether the fused kernel would factor A for each target sooner than anything could be shared."""
    matrix = block.matrix
    systems, n, count = block.shape
    suits_kernel = systems == 1 and block.box is None and matrix.m >= n and is_small(matrix.op)
    return suits_kernel and _targets_per_batch(matrix) >= count and count * matrix.m * n * n <= _MAX_QUICK_PRODUCTS


def _group_by_damping(block: Block, monitor: Monitor) -> Solution:
    """Fit targets that share their weights: in one run for each damping, or else each apart.

    They go apart only if there are many dampings with few targets each, and A suits a batch.
    """
    count = block.shape[2]
    _, group_of_target = np.unique(block.damp.reshape(-1, count), axis=1, return_inverse=True)
    last_group = group_of_target.max()
    if last_group < max(_MAX_SEPARATE_RUNS, count / _MIN_TARGETS_PER_RUN) or _targets_per_batch(block.matrix) == 1:
        groups = ((ALL, np.flatnonzero(group_of_target == group)) for group in range(last_group + 1))
        return in_parts(block, monitor, groups, lambda part, _: core.solve(part.with_first_damp(), monitor))
    return each_apart(block, monitor, shared_rows.least_squares, core.solve)


def each_apart(block: Block, monitor: Monitor, attempt: Attempt, fit: Fit) -> Solution:
    """Fit each target with its own factorisation. `fit` gets only blocks with one target for each system.

    Where the targets of one system are taken together, `attempt` goes first, and `fit` gets those that it leaves.
    """
    systems, _, count = block.shape
    if count == 1:
        return fit(block, monitor)
    if systems > 1 and count < _MIN_TARGETS_PER_SYSTEM * systems:
        return in_parts(block, monitor, ((ALL, span) for span in spans(count, 1)), fit)
    if systems > 1:
        parts = ((span, ALL) for span in spans(systems, 1))
        return in_parts(block, monitor, parts, lambda part, _: each_apart(part, monitor, attempt, fit))

    def fit_as_batch(part: Block, monitor: Monitor) -> Solution:
        return fit(part, monitor) if part.shape[2] == 1 else fit(part.as_batch(), monitor).transposed()

    monitor.check()
    found = attempt(block, monitor)
    unsettled = np.arange(count) if found is None else np.flatnonzero(~found.converged[0])
    if found is not None and not monitor.affords(_MIN_PASSES_TO_RETRY):
        found.mark(ALL, unsettled, monitor.shortfall)
        return found
    groups = ((ALL, unsettled[span]) for span in spans(len(unsettled), _targets_per_batch(block.matrix)))
    return in_parts(block, monitor, groups, fit_as_batch, found)


def _targets_per_batch(matrix: Matrix) -> int:
    """Return how many targets of one system go into a batch. It is 1 unless A is stored, dense and on one process."""
    if matrix.sparse or not matrix.op.stored or matrix.group.distributed:
        return 1
    return max(block_entries(matrix.space) // (matrix.m * matrix.n), 1)
