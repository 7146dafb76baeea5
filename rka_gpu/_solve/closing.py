"""What constrained and robust fits share: the block for their inner solves, and the check of their final x.

The *inner solves* are the least-squares problems that such a fit repeats. They work in double precision. One last read
of A checks the x that the caller will get. There are B systems with k right-hand sides each.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._inputs import box as boxes
from .._monitor import Monitor
from .._result import Status
from .._solution import Solution
from ..backends.base import SAFE, Array, Host, Reduction
from ..backends.linalg import power_of_two, ratio
from .block import Block
from .equalities import Equalities


def in_double_precision(block: Block) -> Block:
    """Return the block for the inner solves. Its x is in double precision, and stays on the back end.

    Its bounds are rounded inwards to the caller's dtype, so that rounding x at the end cannot cross them.
    """
    box = None if block.box is None else boxes.inside(block.box, block.dtype)
    return replace(block, box=box, dtype=np.dtype(float), site=block.matrix.space, tol=None)


def not_begun(block: Block, monitor: Monitor) -> Solution:
    """Return x0 or zero as an unconverged inner solution, for a call whose limits leave no room to solve."""
    found = in_double_precision(block).blank(monitor.shortfall)
    found.x[...] = 0
    found.figures().error_estimate[...] = np.inf
    if block.x0 is not None:
        found.x[...] = block.matrix.space.put(block.x0)
        if not np.isfinite(found.x).all():
            block.refuse()
    return found


def weighted_norms(block: Block, values: Array) -> Host:
    """Return the (B, k) weighted norms over all MPI ranks, from the (B, m, k) values on this rank's rows."""
    space, group = block.matrix.space, block.matrix.group
    values = space.cast(values, float)
    if block.weights is not None:
        weights = space.put(block.weights)
        values = np.where(weights > 0, values * np.sqrt(weights), 0)
    squares = group.sum(space.get(space.reduce(space.put(values), Reduction.SQUARES)))[0]
    if ((squares > SAFE**-4) & (squares < SAFE**4)).all():
        return np.sqrt(squares)

    # The squares may have overflowed or underflowed, so scale the values first.
    peaks = space.get(abs(values).max(axis=1)) if values.size else np.zeros(squares.shape)
    unit = power_of_two(group.max(peaks))
    local_squares = space.get(((values / space.put(unit[:, None, :])) ** 2).sum(axis=1))
    return unit * np.sqrt(group.sum(local_squares)[0])


class Closed(NamedTuple):
    """The caller's solution, and what the last read of A showed about it."""

    solution: Solution
    b_norm: Host  # (B, k)
    residuals: Array  # (B, m, k): b − Ax for the caller's x
    shifts: Array | None  # (B, m, k): what meeting the equalities and rounding x have added to Ax; None for nothing
    moved: Host  # (B, k): the weighted norms of the shifts


def close(block: Block, found: Solution, equalities: Equalities | None, norms: Host | None) -> Closed:
    """Turn the inner solution into the caller's: clip x, impose C x = d, round x, and compute its residual.

    An x has not converged if the equalities fail, if its dtype cannot hold it, or if rounding it spoils the fit.
    `norms` are those of A's columns, if they are known.
    """
    matrix, space, limits = block.matrix, block.matrix.space, np.finfo(block.dtype)
    b = space.cast(space.put(block.b), float)
    inner = found.x
    box = None if block.box is None else space.put(boxes.inside(block.box, block.dtype))
    x = inner if box is None else np.clip(inner, *box)
    b_norm = weighted_norms(block, b)
    if equalities is not None:
        norms = np.ones((1, matrix.n)) if norms is None else norms
        x = equalities.nearest(space, x, box, norms, b_norm)
        found.demote(~space.get(equalities.hold(space, x)), Status.PRECISION_LIMIT)
    peaks = space.get(abs(x).max(axis=1))
    found.demote(~(peaks <= limits.max), Status.OUT_OF_RANGE)

    rounded = space.cast(space.put(x), block.dtype)
    x = space.cast(rounded, float)
    count = x.shape[2]
    changed = equalities is not None or block.dtype != float
    products = matrix.times(np.concatenate([x, x - inner], axis=2) if changed else x)  # both in one read of A
    residuals = b - products[:, :, :count]
    shifts = products[:, :, count:] if changed else None
    residual = weighted_norms(block, residuals)
    moved = np.zeros(residual.shape) if shifts is None else weighted_norms(block, shifts)

    harm = ratio(moved, b_norm + residual)  # the relative change of the fit
    subnormal = (peaks < limits.tiny) & (peaks > 0)
    # In double precision, a subnormal x has lost its digits before it came here, so `harm` cannot show the loss.
    found.demote(subnormal & ((harm > limits.eps) | (block.dtype == float)), Status.OUT_OF_RANGE)
    found.demote(~(harm <= limits.eps**0.5), Status.PRECISION_LIMIT)
    x = rounded if block.site is space else space.get(rounded)
    solution = Solution.of(x, found.codes, residual, found.figures().error_estimate)
    solution.advice = found.advice
    return Closed(solution, b_norm, residuals, shifts, moved)
