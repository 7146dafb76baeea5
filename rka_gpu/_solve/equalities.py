"""Least squares with C x = e, by the method of multipliers: a loop around the core.

C joins A as heavy rows. What is left of e − C x is then added to their right-hand side, and the fit is repeated with
the same factorization. Any such x is the best among those with its own C x, so it is the answer once C x = e holds.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._inputs import derived
from .._monitor import Monitor
from .._result import Status
from .._solution import ALL, Index, Solution
from ..backends.base import Array, Host
from ..backends.linalg import EPS, ratio
from . import closing, targets
from .block import Block, Kept, with_weights
from .constraints import Equalities

#: Beside A's scaled columns, the rows have this length. A round gains about its square.
HEAVY = 256.0
_MOST_ROUNDS = 40
#: The rounds end once the equalities hold to this share of their terms.
_HELD = 8 * EPS
#: Below this share they also end once a round fails to halve what is left, which is then rounding.
_STALLED = 1e-13
#: If a round changes what is left by less than this share, bounds are holding x, and the next round adds twice as much.
_UNMOVED = 1e-3
#: The norms of A's columns take a pass, a fit at least one, and the closing pass is the last.
FEWEST_PASSES = 4


class Stacked(NamedTuple):
    """A block with heavy rows for the equalities below A."""

    block: Block
    rows: Array  # (L, p, n)
    values: Array  # (L, p, 1)
    #: (L, n): those of A's damped columns, for weights with a mean of 1.
    norms: Host
    #: (B, 1, k): each target's mean weight, which is that of its heavy rows.
    weight: Host


def stack(block: Block, equalities: Equalities) -> Stacked:
    matrix, backend, group = block.matrix, block.matrix.backend, block.matrix.group
    weighted, weight = matrix, np.ones((1, 1, 1))
    if block.weights is not None:
        weight = group.sum(backend.get((block.weights / matrix.m).sum(axis=1, keepdims=True)))[0]
        typical = (block.weights / backend.put(weight)).mean(axis=2)
        typical = typical if len(typical) <= matrix.op.systems else typical.mean(axis=0, keepdims=True)
        weighted = with_weights(matrix, backend.put(typical), block.refuse)
    damp = (block.damp / np.sqrt(weight)).max(axis=2)
    damp = damp if len(damp) <= matrix.op.systems else damp.max(axis=0, keepdims=True)
    norms = np.hypot(weighted.column_norms() * weighted.weight_unit[:, None], damp)
    norms = np.where(norms > 0, norms, np.where(norms.any(axis=1), norms.max(axis=1), 1)[:, None])

    rows, values = equalities.orthonormal(norms)
    rows, values = HEAVY * rows * norms[:, None, :], HEAVY * values
    below = 0 if group.rank else rows.shape[1]

    def extended(array: Array, more: Host) -> Array:
        more = np.broadcast_to(backend.put(more), (len(array), rows.shape[1], array.shape[2]))
        return np.concatenate([array, more[:, :below]], axis=1)

    stacked = replace(
        block,
        matrix=derived.with_rows(matrix, rows),
        b=extended(backend.put(block.b), values),
        weights=None if block.weights is None else extended(block.weights, weight),
        kept=Kept(block.kept.seed, reused=True),
    )
    return Stacked(stacked, matrix.space.put(rows), matrix.space.put(values), norms, weight)


def fit(equalities: Equalities, block: Block, monitor: Monitor) -> Solution:
    if not monitor.affords(FEWEST_PASSES):
        return closing.close(block, closing.not_begun(block, monitor), equalities, None).solution
    with monitor.reserving(1):
        stacked = stack(closing.in_double_precision(block), equalities)
        found, stacked_norm = _by_multipliers(stacked, monitor)
    closed = closing.close(block, found, equalities, stacked.norms * np.sqrt(stacked.weight.mean()))
    error = closed.solution.figures().error_estimate
    error[...] = ratio(error * stacked_norm + closed.moved, np.where(closed.b_norm > 0, closed.b_norm, stacked_norm))
    closed.solution.demote(~(error <= (block.tol or np.inf)), Status.PRECISION_LIMIT)
    return closed.solution


def _listed(chosen: Host) -> Index:
    return ALL if chosen.all() else np.flatnonzero(chosen)


def _by_multipliers(stacked: Stacked, monitor: Monitor) -> tuple[Solution, Host]:
    """And the (B, k) norms of the last right-hand sides, to which the error estimates refer."""
    block, space = stacked.block, stacked.block.matrix.space
    first_heavy = block.b.shape[1] - (0 if block.matrix.group.rank else stacked.rows.shape[1])
    found, before = block.blank(Status.PASS_LIMIT), np.full(1, np.inf)
    found.put(space, ALL, ALL, targets.least_squares(block, monitor))
    monitor.enter("multipliers")
    stride = np.ones(found.codes.shape)
    b_size = closing.weighted_norms(block, space.put(block.b)) / np.sqrt(stacked.weight[:, 0]) / HEAVY
    for rounds in range(_MOST_ROUNDS + 1):
        missed = stacked.values - stacked.rows @ found.x
        parts = abs(found.x) * space.put(stacked.norms[:, :, None])
        worst, largest = space.fetch(abs(missed).max(axis=1), parts.max(axis=1))
        terms = HEAVY * np.maximum(largest, b_size)
        going = found.converged & (worst > _HELD * terms) & ((worst < before / 2) | (worst > _STALLED * terms))
        if not going.any():
            break
        if rounds == _MOST_ROUNDS or not monitor.affords(2):
            found.demote(going, Status.PRECISION_LIMIT if rounds == _MOST_ROUNDS else monitor.shortfall)
            found.figures().error_estimate[going] = np.inf
            break
        stride = np.where(abs(worst - before) < _UNMOVED * worst, 2 * stride, 1)
        if first_heavy < block.b.shape[1]:
            more = np.where(space.put(going[:, None, :]), missed * space.put(stride[:, None, :]), 0)
            block.b[:, first_heavy:] += block.matrix.backend.put(more)
        part, before = (_listed(going.any(axis=1)), _listed(going.any(axis=0))), worst
        again = replace(block, x0=np.where(np.isfinite(found.x), found.x, 0)).of(*part)
        found.put(space, *part, targets.least_squares(again, monitor))
    return found, closing.weighted_norms(block, space.put(block.b))
