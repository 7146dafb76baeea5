"""Least squares for targets that share their weights, and whose dampings differ only by a factor.

The core factors A with the least damping, and one eigendecomposition turns that into the inverse for each target; see
`factors/filtered.py`. The core's loop, or the steps of `dual.py`, then solve and prove all targets together. No rank is
decided here: any doubt leaves the targets to the caller's other way.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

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
_FEWEST_DAMPINGS = 3
#: The factor and the usual steps take at most this many passes.
_PASSES = 12
#: If A is too close to singular with the least damping, the next try has one that is at least this many times larger.
_NEXT_TRY = 30
#: The factor is exact but for rounding, so the loop takes a few steps, and never as many as this.
_MOST_STEPS = 50


def strengths_of(damp: Host) -> Host | None:
    """The largest damping of each target of one system. None unless the columns get the same shares of each."""
    strengths = damp[0].max(axis=0)
    shares = damp[0, :, strengths.argmax(), None] / strengths.max()
    return strengths if (abs(damp[0] - shares * strengths) <= 2 * EPS * damp[0]).all() else None


def suits(block: Block, monitor: Monitor) -> bool:
    """Whether the targets of a block, which share their weights, had better share a factor too."""
    matrix = block.matrix
    plain = block.box is None and block.q is None and matrix.rcond is None and block.shape[0] == 1
    if not plain or not monitor.affords(_PASSES) or (strengths := strengths_of(block.damp)) is None:
        return False
    if (dampings := len(np.unique(strengths))) < _FEWEST_DAMPINGS:
        return False
    first = _least_damped(block)
    rhs = RightSides(first.weighted(), first.b, first.dtype, None, first.refuse)
    costs = Costs(rhs)
    iterating = dampings * costs.iterating()
    if matrix.m < matrix.n:
        return dual.suits(rhs, monitor) and (not matrix.sparse or dual.price(rhs) <= iterating)
    pays = not matrix.sparse or costs.cholesky(0, False) + costs.singular_values() <= iterating
    return pays and matrix.has_room_for_factor


def _least_damped(block: Block) -> Block:
    """The block of the one target with the least damping."""
    weakest = int(block.damp[0].max(axis=0).argmin())
    return block.part(ALL, slice(weakest, weakest + 1))


def least_squares(block: Block, monitor: Monitor, otherwise: Fit) -> Solution:
    """Fit a block that `suits`, in bands of dampings from the least on. What is not settled goes to `otherwise`."""
    strengths = strengths_of(block.damp)
    assert strengths is not None
    found, left = block.blank(monitor.shortfall), np.arange(len(strengths))
    for number in monitor.slowest_of(range(len(strengths))):
        if len(np.unique(strengths[left])) < _FEWEST_DAMPINGS or not monitor.affords(_PASSES):
            break
        band, solution = _lowest_band(block if number == 0 else block.part(ALL, left), strengths[left], monitor)
        if solution is not None:
            if band.all() and number == 0 and solution.converged.all():
                return solution
            found.put(block.matrix.space, ALL, left[band], solution)
        left = left[~band]
    rest = np.flatnonzero(~found.converged[0])
    if monitor.halted is None and len(rest):
        return in_parts(block, monitor, [(ALL, rest)], otherwise, found)
    found.mark(ALL, rest, monitor.shortfall)
    return found


def _lowest_band(block: Block, strengths: Host, monitor: Monitor) -> tuple[Host, Solution | None]:
    """The targets that the factor for the least damping serves, and their solution; None if there is no such factor."""
    first, least, wide = _least_damped(block), strengths.min(), block.matrix.m < block.matrix.n
    # The undamped factor does not know the columns' shares of the damping, and a wide A's is of another system.
    if least == 0 and (wide or block.damp.shape[1] > 1):
        return strengths == 0, None
    matrix, factorization = first.weighted(), None
    if wide:
        rows = row_factor(matrix, first.kept.setup)
        part = None if rows is None else rows.bound.factor
    else:
        factorization = _clear_factorization(first, monitor)
        part = None if factorization is None else penalised_part(matrix, factorization.bound.factor)
    if part is None:
        return strengths <= _NEXT_TRY * least, None

    target_damp = strengths / matrix.weight_unit[0]
    gain = matrix.space.get(frobenius(part))[0, 0] * np.sqrt(target_damp**2 - matrix.damp[0] ** 2)
    band = (strengths == least) | ((gain**2 <= MOST_FILTERED) & (target_damp < SAFE))
    served = block if band.all() else block.part(ALL, np.flatnonzero(band))
    steps = partial(_wide_steps, first.kept.setup) if factorization is None else partial(_tall_steps, factorization)
    return band, _solve(served, matrix, target_damp[band], steps, monitor)


def _clear_factorization(block: Block, monitor: Monitor) -> Factorization | None:
    """The core's factor of a block with one target, if that shows the damped A to be far from singular."""
    found = core.factorization(block, monitor)
    known, null_space = found.bound.conditioning, found.null_space
    has_full_rank = found.dropped is None and (null_space is None or null_space.basis is None)
    clear = has_full_rank and np.all(known.proved & known.plausible) and np.max(known.amplification) * LIGHT < 1
    return found if clear and found.exact else None


def _solve(
    block: Block, matrix: Matrix, target_damp: Host, steps: Callable[[Run], bool], monitor: Monitor
) -> Solution | None:
    """Take those steps for all targets in one run. None if they report that they have found no x."""
    is_split = block.dtype.kind == "c" and matrix.op.work.kind != "c"  # a real A sees two targets for each
    matrix = matrix.with_target_damp(target_damp.repeat(1 + is_split)[None])
    with monitor.watching(RightSides(matrix, block.b, block.dtype, block.x0, block.refuse), block.places):
        run = Run(monitor, None, block.tol, None)
        if not steps(run):
            return None
        monitor.enter("filters")
        return core.solution_of(run, block, *run.outcome())


def _wide_steps(setup: Setup, run: Run) -> bool:
    """The steps of `dual.py`, with the factor that the set-up holds for the least damping."""
    if (solutions := dual.solve(run, setup)) is None:
        return False
    handover.accept(run, solutions)
    run.monitor.report(run.x, run.error)
    return True


def _tall_steps(factorization: Factorization, run: Run) -> bool:
    """The core's loop, with the factorization for the least damping filtered for each target."""
    bound = filtered(run.matrix, factorization.bound)
    doubt = float(bound.doubt.max())
    slack = bound.conditioning.slack / np.sqrt(1 - WORST_OVER_LIKELY * doubt)
    bound = replace(bound, conditioning=replace(bound.conditioning, slack=slack))
    run.monitor.enter(factorization.stage)
    run.size_of = bound.size
    refine(run, replace(factorization, bound=bound, omitted=doubt), _MOST_STEPS)
    return True
