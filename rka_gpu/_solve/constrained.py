"""Least squares with C x = d: a loop around the core, which is the least-squares solver without equalities.

C joins A as rows, with right-hand sides of their own. Whatever those are, the x that the core finds is the best among
all with its own C x. So it remains to find the right-hand sides for which C x = d. There are two ways:

- *Projection*. Without bounds, x is linear in those right-hand sides, and one run of the core shows how.
- The *method of multipliers*, which repeats the fit with heavy rows for C. It serves with bounds, with weights or
  damping for each target (a column of b), and where a sparse A has many equalities for each target.

In the shapes, there are B systems with k targets each, and p independent equalities. L is B, or 1 if they share an A.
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
from .block import Block
from .equalities import Equalities, schur_solver
from .kept import Kept
from .weights import with_weights

#: In the method of multipliers, C's rows have this length beside A's unit columns. A round divides d − C x by about
#: its square.
_PENALTY_LENGTH = 256.0
#: The method of multipliers takes about this many rounds. For a sparse A, projection pays only if it adds no more
#: right-hand sides than that for each target.
_USUAL_ROUNDS = 5
#: In `_by_projection`, a pivot of C M Cᵀ is raised to at least this share of its diagonal entry.
_PIVOT_FLOOR = 1e-15
#: The method of multipliers gives up after this many rounds, with `PRECISION_LIMIT`.
_MAX_ROUNDS = 40
#: A round reads A at least once to fit and once to check.
_PASSES_PER_ROUND = 2
#: The rounds end once the equalities hold to this share of their *terms*: the size of what cancels in d − C x.
_TOLERANCE = 8 * EPS
#: Below this share of the terms, the rounds also end once one fails to halve d − C x, which is then rounding.
_STALL_TOLERANCE = 1e-13
#: If a round changes d − C x by less than this share, bounds are holding x, and the next round adds twice as much.
_MIN_CHANGE = 1e-3
#: The fewest reads of A for a constrained fit: for the column norms, the fit and its check, and `closing.close`.
FEWEST_PASSES = 4


class Stacked(NamedTuple):
    """A block with rows for the equalities below A."""

    block: Block
    rows: Array  # (L, p, n): the new rows, which stand for C
    values: Array  # (L, p, 1): their right-hand sides, which stand for d
    #: (L, n): the norms of A's damped columns, for weights with a mean of 1.
    norms: Host
    #: (B, 1, k): each target's mean weight, which the rows of the equalities get too.
    weight: Host

    @property
    def norms_as_weighted(self) -> Host:
        """The norms of A's damped columns with the caller's weights."""
        return self.norms * np.sqrt(self.weight.mean())


def stack(block: Block, equalities: Equalities, length: float = 1.0) -> Stacked:
    """Put the equalities below A as further rows.

    Once A's columns are scaled to unit norm, the new rows have about the given length, and are far from dependent.
    """
    matrix, backend, group = block.matrix, block.matrix.backend, block.matrix.group
    # All targets of an A share the new rows, so its column norms are taken with their mean weights and largest damping.
    weighted, weight = matrix, np.ones((1, 1, 1))
    if block.weights is not None:
        weight = group.sum(backend.get((block.weights / matrix.m).sum(axis=1, keepdims=True)))[0]
        typical = (block.weights / backend.put(weight)).mean(axis=2)
        typical = typical if len(typical) <= matrix.op.systems else typical.mean(axis=0, keepdims=True)
        weighted = with_weights(matrix, backend.put(typical), block.refuse)
    damp = (block.damp / np.sqrt(weight)).max(axis=2)
    damp = damp if len(damp) <= matrix.op.systems else damp.max(axis=0, keepdims=True)
    norms = np.hypot(weighted.column_norms() * weighted.weight_unit[:, None], damp)
    for_zero_columns = np.where(norms.any(axis=1), norms.max(axis=1), 1)
    norms = np.where(norms > 0, norms, for_zero_columns[:, None])

    rows, values = equalities.balanced(norms)
    rows, values = length * rows, length * values
    rows_here = 0 if group.rank else rows.shape[1]  # under MPI, the first rank holds them all

    def extended(array: Array, more: Host) -> Array:
        more = np.broadcast_to(backend.put(more), (len(array), rows.shape[1], array.shape[2]))
        return np.concatenate([array, more[:, :rows_here]], axis=1)

    stacked = replace(
        block,
        matrix=derived.with_rows(matrix, rows),
        b=extended(backend.put(block.b), values),
        weights=None if block.weights is None else extended(block.weights, weight),
        kept=Kept(block.kept.seed, reused=True),
    )
    return Stacked(stacked, matrix.space.put(rows), matrix.space.put(values), norms, weight)


def fit(equalities: Equalities, block: Block, monitor: Monitor) -> Solution:
    """Return the least-squares solution of a block, among the x that meet the equalities."""
    if not monitor.affords(FEWEST_PASSES):
        return closing.close(block, closing.not_begun(block, monitor), equalities, None).solution
    with monitor.reserving(1):  # one read of A is for `closing.close`
        few_equalities = not block.matrix.sparse or len(equalities.independent) <= _USUAL_ROUNDS * block.shape[2]
        projects = block.box is None and block.targets_are_alike and few_equalities
        stacked = stack(closing.in_double_precision(block), equalities, 1.0 if projects else _PENALTY_LENGTH)
        method = _by_projection if projects else _by_multipliers
        found, stacked_norm = method(stacked, monitor)
    closed = closing.close(block, found, equalities, stacked.norms_as_weighted)

    # The estimates are relative to the stacked right-hand sides. Refer them to b, and add the last correction.
    error = closed.solution.figures().error_estimate
    error[...] = ratio(error * stacked_norm + closed.moved, np.where(closed.b_norm > 0, closed.b_norm, stacked_norm))
    closed.solution.demote(~(error <= (block.tol or np.inf)), Status.PRECISION_LIMIT)
    return closed.solution


def _by_projection(stacked: Stacked, monitor: Monitor) -> tuple[Solution, Host]:
    """Return the solution by projection, and the (B, k) norms to which its error estimates refer.

    With M for the inverse that the core applies, x is corrected by M Cᵀ (C M Cᵀ)⁻¹ (d − C x). The columns of M Cᵀ are
    the *responses*: the solutions for a unit right-hand side in each of C's rows. They share the run with b.
    """
    block, p = stacked.block, stacked.rows.shape[1]
    systems, _, count = block.shape
    matrix, space = block.matrix, block.matrix.space
    units = matrix.xp.zeros((systems, matrix.op.m, p))
    if not matrix.group.rank:
        units[:, -p:] = matrix.xp.eye(p)
    both = core.solve(replace(block, x0=None, kept=Kept(block.kept.seed)).with_more_targets(units), monitor)
    monitor.enter("projection")

    x, responses = both.x[:, :, :count], both.x[:, :, count:]
    infeasibility = space.put((stacked.values - stacked.rows @ x).transpose(2, 1, 0))
    multipliers = schur_solver(space, stacked.rows @ responses, _PIVOT_FLOOR)(infeasibility).transpose(2, 1, 0)

    # The error of x is its own, plus each response's times its multiplier.
    errors = both.figures().error_estimate
    b_norm = closing.weighted_norms(block, space.put(block.b))
    of_responses = (errors[:, None, count:] @ abs(space.get(multipliers)))[:, 0] * np.sqrt(stacked.weight[:, 0])
    worst_response = both.codes[:, count:].max(axis=1, keepdims=True)  # x converges only if all responses have
    codes = np.where(both.converged[:, :count], worst_response, both.codes[:, :count])
    error = errors[:, :count] + ratio(of_responses, b_norm)
    found = Solution.of(x + responses @ multipliers, codes, np.full(codes.shape, np.nan), error)
    found.advice = both.advice
    return found, b_norm


def _as_index(chosen: Host) -> Index:
    """Return the indices where a mask is true, or `ALL` if that is everywhere."""
    return ALL if chosen.all() else np.flatnonzero(chosen)


def _by_multipliers(stacked: Stacked, monitor: Monitor) -> tuple[Solution, Host]:
    """Return the solution by the method of multipliers, and the (B, k) norms to which its error estimates refer.

    Each round adds d − C x to the right-hand sides of C's rows, and repeats the fit.
    """
    block, space = stacked.block, stacked.block.matrix.space
    first_constraint_row = block.b.shape[1] - (0 if block.matrix.group.rank else stacked.rows.shape[1])
    found = block.blank(Status.PASS_LIMIT)
    found.put(space, ALL, ALL, targets.least_squares(block, monitor))
    monitor.enter("multipliers")

    previous_worst = np.full(1, np.inf)
    stride = np.ones(found.codes.shape)  # the multiple of d − C x that a round adds
    b_size = closing.weighted_norms(block, space.put(block.b)) / np.sqrt(stacked.weight[:, 0]) / _PENALTY_LENGTH
    for rounds in range(_MAX_ROUNDS + 1):
        infeasibility = stacked.values - stacked.rows @ found.x
        scaled_x = abs(found.x) * space.put(stacked.norms[:, :, None])
        worst, largest = space.fetch(abs(infeasibility).max(axis=1), scaled_x.max(axis=1))
        terms = _PENALTY_LENGTH * np.maximum(largest, b_size)
        can_improve = (worst < previous_worst / 2) | (worst > _STALL_TOLERANCE * terms)
        active = found.converged & (worst > _TOLERANCE * terms) & can_improve
        if not active.any():
            break
        if rounds == _MAX_ROUNDS or not monitor.affords(_PASSES_PER_ROUND):
            found.demote(active, Status.PRECISION_LIMIT if rounds == _MAX_ROUNDS else monitor.shortfall)
            found.figures().error_estimate[active] = np.inf
            break

        stride = np.where(abs(worst - previous_worst) < _MIN_CHANGE * worst, 2 * stride, 1)
        if first_constraint_row < block.b.shape[1]:  # under MPI, only the first rank holds those rows
            more = np.where(space.put(active[:, None, :]), infeasibility * space.put(stride[:, None, :]), 0)
            # `stack` has made this b, so it is not the caller's.
            block.b[:, first_constraint_row:] += block.matrix.backend.put(more)
        previous_worst = worst
        part = _as_index(active.any(axis=1)), _as_index(active.any(axis=0))
        again = replace(block, x0=np.where(np.isfinite(found.x), found.x, 0)).part(*part)
        found.put(space, *part, targets.least_squares(again, monitor))
    return found, closing.weighted_norms(block, space.put(block.b))
