"""The way through a robust fit. A *lane* is one right-hand side, or *target*, of one system.

1. Any equalities C x = d go below A as rows, which keeps the Hessian regular.
2. Least squares gives x its start, and decides the rank.
3. The methods that suit run in turn, from the quickest on, each on the lanes that are not proved yet.
4. A closing pass over A checks the x that the caller will get.

A *block* is the part of the call's problem that is being fitted.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._inputs.matrix import Matrix
from ..._monitor import CODE, Monitor
from ..._result import Status
from ..._solution import ALL, Solution
from ...backends.base import Host, spans
from ...backends.linalg import ratio
from .. import closing, constrained, core, shared_rows, targets
from ..block import Block, in_parts
from ..design import Design, design_of
from ..equalities import Equalities
from ..loss import Loss, row_losses
from ..weights import with_weights
from . import inverses, proof, screening
from .attempt import Outcome, Tile, attempt
from .huber import Newton
from .interior import InteriorPoint
from .lanes import Lanes
from .method import Method
from .rows import MatrixRows, SharedRows

#: A residual norm within this many eps of ‖b‖ is that of an exact fit.
_EXACT_FIT = 16
#: An entry of x is at a bound if the two differ by at most this share of the entry.
_AT_A_BOUND = 1e-9


def fit(loss: Loss, constraints: Equalities | None, block: Block, monitor: Monitor) -> Solution:
    """Return the block's fit by that loss. A tall L1 or quantile fit has its rows screened first."""
    if loss.f_scale is not None or not screening.pays(block, monitor):
        return _on_all_rows(loss, constraints, block, monitor)
    with monitor.reserving(1):  # for the closing pass
        inner = replace(closing.in_double_precision(block), tol=block.tol)
        found = screening.fit(partial(_on_all_rows, loss, constraints), inner, monitor)
    return _closed(loss, block, found, None, None)


def _on_all_rows(loss: Loss, constraints: Equalities | None, block: Block, monitor: Monitor) -> Solution:
    """Return the block's fit by that loss, without screening."""
    if not monitor.affords(constrained.FEWEST_PASSES):
        return closing.close(block, closing.not_begun(block, monitor), constraints, None).solution
    with monitor.reserving(1):  # for the closing pass
        inner, norms = closing.in_double_precision(block), None
        if constraints is not None:
            # What a damping does to a robust fit depends on the residuals, so it has no say in the rows' scale.
            stacked = constrained.stack(replace(inner, damp=np.zeros((1, 1, 1))), constraints)
            inner = replace(stacked.block, damp=inner.damp)
            norms = stacked.norms_as_weighted
        robust = _Robust(loss, constraints, block.tol)
        found = targets.each_apart(inner, monitor, robust.of_shared_rows, robust.of_systems)
    return _closed(loss, block, found, constraints, norms)


def _closed(loss: Loss, block: Block, found: Solution, constraints: Equalities | None, norms: Host | None) -> Solution:
    """Make the closing pass, and add to the duality gap what rounding x to single precision costs."""
    closed = closing.close(block, found, constraints, norms)
    if block.dtype != float:
        error = closed.solution.figures().error_estimate
        # An exact fit has no objective but what rounding leaves.
        inexact = closed.solution.figures().residual_norm > _EXACT_FIT * np.finfo(block.dtype).eps * closed.b_norm
        has_gap = inexact | ~closed.solution.converged
        error[...] = np.where(has_gap, error + _share_lost_by_rounding(block, loss, closed), 0)
        closed.solution.demote(error > (block.tol or np.inf), Status.PRECISION_LIMIT)
    return closed.solution


def _share_lost_by_rounding(block: Block, loss: Loss, closed: closing.Closed) -> Host:
    """Return the rise in the sum of the losses that rounding x has caused, as a share of that sum."""
    assert closed.shifts is not None
    both = closed.residuals, closed.residuals + closed.shifts  # after the rounding, and before it
    root_after, root_before = [
        closing.weighted_norms(block, np.sqrt(row_losses(residuals, loss.f_scale, loss.slopes))) for residuals in both
    ]
    return np.maximum(1 - ratio(root_before, root_after) ** 2, 0) * (root_after > 0)


def _methods(loss: Loss, block: Block) -> list[type[Method]]:
    """Return the methods to try, in order. Newton's method is only for Huber's loss without bounds."""
    return [Newton, InteriorPoint] if loss.f_scale is not None and block.box is None else [InteriorPoint]


@dataclass(frozen=True)
class _Robust:
    """The fits for blocks that have the rows of the `constraints` below A."""

    loss: Loss
    constraints: Equalities | None
    tol: float | None

    @property
    def _equality_rows(self) -> int:
        """The number of rows that lie below A."""
        return 0 if self.constraints is None else len(self.constraints.independent)

    def of_shared_rows(self, block: Block, monitor: Monitor) -> Solution | None:
        """Fit those targets of one small system whose weights leave it well conditioned.

        The other targets come back unconverged. Return None if the block does not suit this route at all.
        """
        # Start from least squares without bounds. The `design` is the scaled A, with a basis of its row space.
        free = replace(block, box=None, places=None)
        design = design_of(free, monitor)
        if design is None or (block.box is not None and design.basis.shape[1] < block.matrix.n):
            return None
        found = shared_rows.fit(design, free, monitor)
        if block.box is not None:
            design = design.unwhitened()

        # Fit the targets that least squares has settled, a wave of tiles at a time. Its error bounds do not carry over.
        settled = np.flatnonzero(found.converged[0])
        found.figures().error_estimate[...] = np.inf
        waves = ((ALL, settled[wave]) for wave in design.waves(len(settled)))
        return in_parts(replace(block, x0=found.x.copy()), monitor, waves, partial(self._in_tiles, design), found)

    def _in_tiles(self, design: Design, block: Block, monitor: Monitor) -> Solution:
        """Fit the targets of one system, a tile of them to a thread, starting from the block's x0."""
        assert block.x0 is not None
        start, tiles = block.x0[0], []
        for span in spans(block.shape[2], design.tile):
            rows = SharedRows(design, self._equality_rows)
            numbers = np.arange(span.start, span.stop)
            unknown_ranks = np.full(len(numbers), -1)
            lanes = Lanes.of(rows, block.part(ALL, span), self.loss, self.constraints, unknown_ranks)
            tiles.append(Tile(lanes, start[:, span], numbers))
        outcome = Outcome(block, start)
        for method in _methods(self.loss, block):
            tiles = attempt(method, tiles, self.tol, outcome, monitor)
        return outcome.solution()

    def of_systems(self, block: Block, monitor: Monitor) -> Solution:
        """Fit systems with one target each, in any form and of any rank."""
        count = block.shape[0]
        least_squares = core.solve(replace(block, box=None, places=None), monitor)
        start = least_squares.x[:, :, 0].T
        start = np.where(np.isfinite(start), start, 0)
        outcome = Outcome(block, start)
        if not monitor.affords(proof.PASSES):
            outcome.codes[:] = CODE[monitor.shortfall]
            return outcome.solution()

        matrix = _counted_rows(block)
        rank = np.broadcast_to(least_squares.rank[:, 0], count)
        rows = MatrixRows(matrix, self._equality_rows)
        tiles = [Tile(Lanes.of(rows, block, self.loss, self.constraints, rank), start, np.arange(count))]
        for method in _methods(self.loss, block):
            if not tiles:
                break
            for inversion in inverses.choose(matrix, monitor, method.stiff):
                tiles = [tile._replace(lanes=tile.lanes.inverted_by(inversion)) for tile in tiles]
                tiles = attempt(method, tiles, self.tol, outcome, monitor)

        # If least squares depends on a direction that rounding hides, so may this fit, unless a bound holds x.
        found = outcome.solution()
        doubtful = least_squares.codes == CODE[Status.PRECISION_LIMIT]
        if doubtful.any():
            found.demote(doubtful & ~_meets_a_bound(block, matrix.space.get(found.x)), Status.PRECISION_LIMIT)
            found.advice = least_squares.advice
        return found


def _counted_rows(block: Block) -> Matrix:
    """Return A with a weight of 1 in each row that has any weight, and of 0 in the others, for each system."""
    matrix = block.matrix
    counted = matrix.xp.ones((block.shape[0], matrix.op.m))
    if block.weights is None:
        return matrix.reweighted(counted)
    counted *= block.weights[:, :, 0] > 0
    # `with_weights` clears any huge rows of weight zero. `reweighted` then puts the weights back, unscaled.
    return with_weights(matrix, counted, block.refuse).reweighted(counted)


def _meets_a_bound(block: Block, x: Host) -> Host:
    """Return, for each of the (B, n, k) solutions, whether some entry is at a bound."""
    if block.box is None:
        return np.zeros((1, 1), bool)
    return np.any(abs(x - block.box) <= _AT_A_BOUND * abs(x), axis=0).sum(axis=1) > 0
