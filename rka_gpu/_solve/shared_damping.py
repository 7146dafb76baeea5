"""Least squares for targets (columns of b) that share their weights, and whose dampings are multiples of each other.

A target's *strength* is its largest damping of any column. A is factored with the least strength. One
eigendecomposition turns that into the inverse for each target, by *filters* that scale its eigenvectors; see
`factors/filtered.py`. The steps of `loop.py`, or for a wide A of `dual.py`, then solve and prove all targets together,
so that they share each read of A. One factor serves a limited range of strengths, called a *band*, and a new factor
serves the next. A `Solver` keeps none of them. No rank is decided here: any doubt leaves a target to the caller.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import takewhile

import numpy as np

from .._inputs.matrix import Matrix
from .._inputs.right_sides import RightSides
from .._monitor import Monitor
from .._solution import ALL, Solution
from ..backends.base import SAFE, Host
from ..backends.linalg import EPS
from . import core, dual, handover
from .block import Block, Fit, in_parts
from .costs import Costs
from .factorization import WORST_OVER_LIKELY, Factorization
from .factors.filtered import MOST_FILTERED, filtered, penalised_part
from .factors.inverse import frobenius
from .factors.of_rows import row_factor
from .loop import refine
from .rank.graded import LIGHT
from .run import Run
from .situation import Setup

#: The decomposition repays its cost from this many different dampings on.
_MIN_DAMPINGS = 3
#: The factor and the usual steps take at most this many reads of A.
_PASSES = 12
#: If A is too close to singular with the least damping, the next try has one that is at least this many times larger.
_RETRY_RATIO = 30
#: The factor is exact but for rounding, so the loop takes a few steps, and never as many as this.
_MAX_STEPS = 50


def strengths_of(damp: Host) -> Host | None:
    """Return each target's largest damping, or None unless the targets' dampings are multiples of one vector."""
    strengths = damp[0].max(axis=0)
    shares = damp[0, :, strengths.argmax(), None] / strengths.max()
    return strengths if (abs(damp[0] - shares * strengths) <= 2 * EPS * damp[0]).all() else None


def suits(block: Block, monitor: Monitor) -> bool:
    """Return whether one factor can serve all the targets' dampings, and should be quicker. They must share weights."""
    matrix = block.matrix
    plain = block.box is None and block.q is None and matrix.rcond is None and block.shape[0] == 1
    if not plain or not monitor.affords(_PASSES):
        return False
    strengths = strengths_of(block.damp)
    dampings = 0 if strengths is None else len(np.unique(strengths))
    if dampings < _MIN_DAMPINGS:
        return False

    weakest = _least_damped(block)
    rhs = RightSides(weakest.weighted(), weakest.b, weakest.dtype, None, weakest.refuse)
    costs = Costs(rhs)
    iterating = dampings * costs.iterating()  # the seconds of a sparse A's other way: an iteration for each damping
    if matrix.m < matrix.n:
        return dual.suits(rhs, monitor) and (not matrix.sparse or dual.price(rhs) <= iterating)
    pays = not matrix.sparse or costs.cholesky(0, single=False) + costs.singular_values() <= iterating
    return pays and matrix.has_room_for_factor


def _least_damped(block: Block) -> Block:
    """Return the block of the one target with the least damping."""
    weakest = int(block.damp[0].max(axis=0).argmin())
    return block.part(ALL, slice(weakest, weakest + 1))


def least_squares(block: Block, monitor: Monitor, otherwise: Fit) -> Solution:
    """Fit a block that `suits`, band by band from the least damping on. Unconverged targets go to `otherwise`."""
    strengths = strengths_of(block.damp)
    assert strengths is not None
    found = block.blank(monitor.shortfall)
    remaining = np.arange(len(strengths))

    def worth_a_band(_: int) -> bool:
        return len(np.unique(strengths[remaining])) >= _MIN_DAMPINGS and monitor.halted is None

    for number in monitor.slowest_of(takewhile(worth_a_band, range(len(strengths)))):
        band, solution = _fit_lowest_band(
            block if number == 0 else block.part(ALL, remaining), strengths[remaining], monitor
        )
        if solution is not None:
            if band.all() and number == 0 and solution.converged.all():
                return solution
            found.put(block.matrix.space, ALL, remaining[band], solution)
        remaining = remaining[~band]

    unsettled = np.flatnonzero(~found.converged[0])
    if monitor.halted is None and len(unsettled):
        return in_parts(block, monitor, [(ALL, unsettled)], otherwise, found)
    found.mark(ALL, unsettled, monitor.shortfall)
    return found


def _fit_lowest_band(block: Block, strengths: Host, monitor: Monitor) -> tuple[Host, Solution | None]:
    """Return a mask of the targets that the factor for the least damping serves, and their solution.

    If there is no such factor, the solution is None, and the mask holds the targets to pass over.
    """
    weakest = _least_damped(block)
    least = strengths.min()
    wide = block.matrix.m < block.matrix.n
    # An undamped factor serves no damped target if A is wide or each column has its own damping. So skip that band.
    if least == 0 and (wide or block.damp.shape[1] > 1):
        return strengths == 0, None
    matrix = weakest.weighted()
    factorization = None
    if wide:
        rows = row_factor(matrix, weakest.kept.setup)
        penalised = None if rows is None else rows.bound.factor
    else:
        factorization = _well_conditioned_factorization(weakest, monitor)
        penalised = None if factorization is None else penalised_part(matrix, factorization.bound.factor)
    if penalised is None:
        return strengths <= _RETRY_RATIO * least, None

    target_damp = strengths / matrix.weight_unit[0]
    # gain² magnifies the rounding errors of the filters. It is the squared damping that a target adds to the least,
    # times the squared Frobenius norm of the inverse factor, with each column scaled by its share of the damping.
    gain = matrix.space.get(frobenius(penalised))[0, 0] * np.sqrt(target_damp**2 - matrix.damp[0] ** 2)
    band = (strengths == least) | ((gain**2 <= MOST_FILTERED) & (target_damp < SAFE))
    served = block if band.all() else block.part(ALL, np.flatnonzero(band))
    steps = partial(_wide_steps, weakest.kept.setup) if factorization is None else partial(_tall_steps, factorization)
    return band, _solve_together(served, matrix, target_damp[band], steps, monitor)


def _well_conditioned_factorization(block: Block, monitor: Monitor) -> Factorization | None:
    """Return a one-target block's factorisation if it is exact and shows the damped A to be well conditioned."""
    found = core.factorization(block, monitor)
    conditioning, null_space = found.bound.conditioning, found.null_space
    has_full_rank = found.dropped is None and (null_space is None or null_space.basis is None)
    clear = has_full_rank and np.all(conditioning.proved & conditioning.plausible)
    well_conditioned = np.max(conditioning.amplification) * LIGHT < 1  # that estimates the condition number
    return found if clear and well_conditioned and found.exact else None


def _solve_together(
    block: Block, matrix: Matrix, target_damp: Host, steps: Callable[[Run], bool], monitor: Monitor
) -> Solution | None:
    """Run `steps` on all targets at once, each with its own damping. Return None if the steps find no x."""
    is_split = block.dtype.kind == "c" and matrix.op.work.kind != "c"  # a real A sees two targets for each
    matrix = matrix.with_target_damp(target_damp.repeat(2 if is_split else 1)[None])
    with monitor.watching(RightSides(matrix, block.b, block.dtype, block.x0, block.refuse), block.places):
        run = Run(monitor, None, block.tol, None)
        if not steps(run):
            return None
        monitor.enter("filters")
        return core.solution_of(run, block, *run.outcome())


def _wide_steps(setup: Setup, run: Run) -> bool:
    """Take the steps of `dual.py`, with the set-up's factor for the least damping. Return whether they found an x."""
    solutions = dual.solve(run, setup)
    if solutions is None:
        return False
    handover.accept(run, solutions)
    run.monitor.report(run.x, run.error)
    return True


def _tall_steps(factorization: Factorization, run: Run) -> bool:
    """Refine all targets together, adapting the least-damped factor to each. Return True: this always finds an x."""
    bound = filtered(run.matrix, factorization.bound)
    # The filters add a relative error to the inverse. It loosens the bound, and each step leaves that much.
    doubt = float(bound.doubt.max())
    slack = bound.conditioning.slack / np.sqrt(1 - WORST_OVER_LIKELY * doubt)
    bound = replace(bound, conditioning=replace(bound.conditioning, slack=slack))
    run.monitor.enter(factorization.stage)
    run.size_of = bound.size
    refine(run, replace(factorization, bound=bound, omitted=doubt), _MAX_STEPS)
    return True
