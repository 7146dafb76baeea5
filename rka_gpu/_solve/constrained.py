"""Least squares with C x = d: a loop around the core.

C joins A as rows, with right-hand sides of their own. Whatever those are, the x that the core finds is the best among
all with its own C x. So it remains to find the right-hand sides for which C x = d. Without bounds x is linear in them,
and one run shows how. With bounds they are found by the method of multipliers.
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
from . import closing, core, targets
from .block import Block, Kept, with_weights
from .equalities import Equalities, schur_solver

#: For the method of multipliers, the rows have this length beside A's scaled columns. A round gains about its square.
_HEAVY = 256.0
#: The method of multipliers takes about this many rounds. For a sparse A, projection pays only if it adds fewer
#: right-hand sides than that for each target.
_USUAL_ROUNDS = 5
#: A pivot of C M Cᵀ is at least this share of its diagonal entry.
_FLOOR = 1e-15
_MOST_ROUNDS = 40
#: A round takes at least a pass to fit and one to check.
_PASSES_A_ROUND = 2
#: The rounds end once the equalities hold to this share of their terms.
_MET = 8 * EPS
#: Below this share they also end once a round fails to halve what is left, which is then rounding.
_STALLED = 1e-13
#: If a round changes what is left by less than this share, bounds are holding x, and the next round adds twice as much.
_UNMOVED = 1e-3
#: The norms of A's columns take a pass, a fit at least one, and the closing pass is the last.
FEWEST_PASSES = 4


class Stacked(NamedTuple):
    """A block with rows for the equalities below A."""

    block: Block
    rows: Array  # (L, p, n)
    values: Array  # (L, p, 1)
    #: (L, n): those of A's damped columns, for weights with a mean of 1.
    norms: Host
    #: (B, 1, k): each target's mean weight, which is that of those rows.
    weight: Host

    @property
    def norms_as_weighted(self) -> Host:
        """`norms` for the caller's weights."""
        return self.norms * np.sqrt(self.weight.mean())


def stack(block: Block, equalities: Equalities, length: float = 1.0) -> Stacked:
    """Put the equalities below A, as rows of about that length, and far from dependent, once A's columns are scaled."""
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

    rows, values = equalities.balanced(norms)
    rows, values = length * rows, length * values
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
    """Least squares for that block, among the x that meet the equalities."""
    if not monitor.affords(FEWEST_PASSES):
        return closing.close(block, closing.not_begun(block, monitor), equalities, None).solution
    with monitor.reserving(1):
        few = not block.matrix.sparse or len(equalities.independent) <= _USUAL_ROUNDS * block.shape[2]
        linear = block.box is None and block.targets_are_alike and few
        stacked = stack(closing.in_double_precision(block), equalities, 1.0 if linear else _HEAVY)
        found, stacked_norm = (_by_projection if linear else _by_multipliers)(stacked, monitor)
    closed = closing.close(block, found, equalities, stacked.norms_as_weighted)
    error = closed.solution.figures().error_estimate
    error[...] = ratio(error * stacked_norm + closed.moved, np.where(closed.b_norm > 0, closed.b_norm, stacked_norm))
    closed.solution.demote(~(error <= (block.tol or np.inf)), Status.PRECISION_LIMIT)
    return closed.solution


def _by_projection(stacked: Stacked, monitor: Monitor) -> tuple[Solution, Host]:
    """With M for the inverse that the core applies, x is corrected by M Cᵀ (C M Cᵀ)⁻¹ (d − C x).

    The columns of M Cᵀ are the solutions for a unit in each of C's rows, and share the run with b. Also returns the
    (B, k) norms to which the error estimates refer.
    """
    block, (systems, _, count), p = stacked.block, stacked.block.shape, stacked.rows.shape[1]
    matrix, space = block.matrix, block.matrix.space
    units = matrix.xp.zeros((systems, matrix.op.m, p))
    if not matrix.group.rank:
        units[:, -p:] = matrix.xp.eye(p)
    both = core.solve(replace(block, x0=None, kept=Kept(block.kept.seed)).with_more_targets(units), monitor)
    monitor.enter("projection")

    x, responses = both.x[:, :, :count], both.x[:, :, count:]
    infeasibility = space.put((stacked.values - stacked.rows @ x).transpose(2, 1, 0))
    multipliers = schur_solver(space, stacked.rows @ responses, _FLOOR)(infeasibility).transpose(2, 1, 0)

    errors, b_norm = both.figures().error_estimate, closing.weighted_norms(block, space.put(block.b))
    of_responses = (errors[:, None, count:] @ abs(space.get(multipliers)))[:, 0] * np.sqrt(stacked.weight[:, 0])
    codes = np.where(both.converged[:, :count], both.codes[:, count:].max(axis=1, keepdims=True), both.codes[:, :count])
    error = errors[:, :count] + ratio(of_responses, b_norm)
    found = Solution.of(x + responses @ multipliers, codes, np.full(codes.shape, np.nan), error)
    found.advice = both.advice
    return found, b_norm


def _listed(chosen: Host) -> Index:
    return ALL if chosen.all() else np.flatnonzero(chosen)


def _by_multipliers(stacked: Stacked, monitor: Monitor) -> tuple[Solution, Host]:
    """What is left of d − C x is added to the right-hand sides of C's rows, and the fit is repeated.

    Also returns the (B, k) norms of the last right-hand sides, to which the error estimates refer.
    """
    block, space = stacked.block, stacked.block.matrix.space
    first_heavy = block.b.shape[1] - (0 if block.matrix.group.rank else stacked.rows.shape[1])
    found, before = block.blank(Status.PASS_LIMIT), np.full(1, np.inf)
    found.put(space, ALL, ALL, targets.least_squares(block, monitor))
    monitor.enter("multipliers")
    stride = np.ones(found.codes.shape)
    b_size = closing.weighted_norms(block, space.put(block.b)) / np.sqrt(stacked.weight[:, 0]) / _HEAVY
    for rounds in range(_MOST_ROUNDS + 1):
        infeasibility = stacked.values - stacked.rows @ found.x
        parts = abs(found.x) * space.put(stacked.norms[:, :, None])
        worst, largest = space.fetch(abs(infeasibility).max(axis=1), parts.max(axis=1))
        terms = _HEAVY * np.maximum(largest, b_size)
        going = found.converged & (worst > _MET * terms) & ((worst < before / 2) | (worst > _STALLED * terms))
        if not going.any():
            break
        if rounds == _MOST_ROUNDS or not monitor.affords(_PASSES_A_ROUND):
            found.demote(going, Status.PRECISION_LIMIT if rounds == _MOST_ROUNDS else monitor.shortfall)
            found.figures().error_estimate[going] = np.inf
            break
        stride = np.where(abs(worst - before) < _UNMOVED * worst, 2 * stride, 1)
        if first_heavy < block.b.shape[1]:
            more = np.where(space.put(going[:, None, :]), infeasibility * space.put(stride[:, None, :]), 0)
            # `stack` has made this b, so it is not the caller's.
            block.b[:, first_heavy:] += block.matrix.backend.put(more)
        part, before = (_listed(going.any(axis=1)), _listed(going.any(axis=0))), worst
        again = replace(block, x0=np.where(np.isfinite(found.x), found.x, 0)).part(*part)
        found.put(space, *part, targets.least_squares(again, monitor))
    return found, closing.weighted_norms(block, space.put(block.b))
