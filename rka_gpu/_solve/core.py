"""The core: weighted ridge regression, within a box or not, for targets that share their weights and damping.

A *target* is a column of b, and a *block* is some targets with their A. A *run* holds the iterate for a block, in units
that keep its squares in range.
"""

from __future__ import annotations

import numpy as np

from .._inputs import box
from .._inputs.right_sides import RightSides
from .._monitor import CODE, Monitor
from .._result import Status
from .._solution import Solution
from ..backends.base import Array, Host
from ..backends.interface import put_scale
from ..backends.linalg import ratio
from . import plan
from .block import Block
from .box import plan as bounded
from .factorization import Factorization
from .run import Run

#: A warning mentions the iteration's own estimate of the error if that is below this share of the proved bound.
_FAR_BELOW_BOUND = 1e-3


def solve(block: Block, monitor: Monitor) -> Solution:
    """Solve a block whose targets share their weights and damping."""
    rhs = RightSides(block.weighted(), block.b, block.dtype, block.x0, block.refuse)
    setup = block.kept.setup
    with monitor.watching(rhs, block.places):
        run = Run(monitor, None if block.x0 is None else _start(rhs), block.tol, block.q)
        if block.box is None:
            plan.solve(run, setup)
            x, residual, error = run.outcome()
        else:
            x, residual, error = bounded.solve(run, setup, box.for_run(block.box, rhs.shape))
        return solution_of(run, block, x, residual, error)


def solution_of(run: Run, block: Block, x: Array, residual: Host, error: Host) -> Solution:
    """Return the block's solution, from the x, the residual norms and the error bounds of a run on it."""
    monitor, rhs = run.monitor, run.rhs
    shortfall = monitor.shortfall if monitor.halted or run.out_of_passes else Status.PRECISION_LIMIT
    codes = ~run.converged * CODE[shortfall]  # `CONVERGED` is 0, and `np.where` would be slow on a large batch
    solution = Solution.of_run(rhs, block.site, x, codes, residual, error, run.in_range)
    solution.rank = run.rank[:, None]
    solution.advice = _advice(run, error)
    return solution


def factorization(block: Block, monitor: Monitor, accuracy: float = np.inf) -> Factorization:
    """Return a factorisation that has decided the rank, for targets that share their weights and damping.

    If the block's cache holds one from an earlier run or call, that is returned, whatever its accuracy. Otherwise a
    dense factor is built, whose inverse has a likely relative error of at most `accuracy`. b does not matter.
    """
    setup = block.kept.setup
    if setup.last is None or setup.last.rank is None:
        matrix = block.weighted()
        ones = matrix.xp.ones((len(block.b), matrix.op.m, 1), matrix.op.work)  # a run needs some b
        with monitor.watching(RightSides(matrix, ones, matrix.op.work, None, block.refuse), None):
            setup.last = plan.conclusive_factorization(Run(monitor, None, None, None), setup, accuracy)
    return setup.last


def _start(rhs: RightSides) -> Array | None:
    """Return x0 in the run's units, or None if it is zero. A start that would overflow counts as zero."""
    x, peaks = rhs.start()
    scale = (peaks / rhs.unit < np.inf) / rhs.unit
    if not (peaks * scale).any():
        return None
    return x * put_scale(rhs.matrix.space, scale[:, :, None])


def _advice(run: Run, error: Host) -> str:
    """Return the text that a warning should add to the status. It is empty if there is nothing to add."""
    if run.rows_in_doubt:
        return " Some rows are too light to count beside the heaviest; narrow the range of their weights, or set tol."
    if run.rank_in_doubt:
        return (
            " The rank is in doubt: some columns nearly depend on others. If they are powers of a number far from zero,"
            " such as a time, centre it first. Or pass a larger rcond to drop what tells them apart, or a smaller one"
            " to keep it."
        )
    if run.done:
        return ""
    unproved = ~run.converged & (run.estimate < _FAR_BELOW_BOUND * error)
    if not unproved.any():
        return ""
    reached = ratio(run.estimate, run.rhs.b_norm)[unproved].max()
    return (
        f" The iteration itself got to about {reached:.0e}, so x may be that good, but A is too close to singular for"
        " a proof within these limits. Add damp, or drop columns that nearly depend on others."
    )
