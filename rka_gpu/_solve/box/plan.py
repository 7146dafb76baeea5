"""The choice of a method within a box. One that falls short hands its x to the next."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ..._inputs import box as boxes
from ..._inputs.budget import has_room_for_tableau
from ...backends.base import Array, Host
from ...backends.linalg import EPS
from .. import plan as free
from ..costs import Costs
from ..error_bound import HIDDEN_IN_RESIDUAL
from ..rank.dropped import LARGE_SHARE
from ..run import Run
from ..situation import Setup, Situation
from . import factored, projected
from .base import Box, Outcome
from .direct import Direct
from .loop import usable_start, iterate
from .reduction import reduce

#: A QR factor of up to this many multiply-adds, with b beside it, is ready before the loop has been set up. A row
#: costs the second number, apart from its entries.
_SMALL_WORK, _ROW_WORK = 4e6, 150
#: A factor pays for its calls once the tableaux would have this many rows in all, and it halves them.
_FEWEST_ROWS = 500
#: An ill-conditioned fit frees few columns. Its steps take as long as a QR factor of this many columns would.
_COLUMNS_A_RUN = 250
#: For each column that it may free, the active-set method takes as long as reading this many bytes for each entry.
_BYTES_AN_ENTRY = 20
#: By chance, a column explains up to this many times a row's share of the residual's square.
_BY_CHANCE = 25
#: Conjugate gradients first get the time that the active-set method would take, if that is beyond the first number
#: of seconds. Beyond the second, a sparse A has no other method.
_QUICK_SECONDS, _LONGEST_SECONDS = 0.1, 120


def _direct(run: Run, setup: Setup, box: Box, start: Array | None) -> Iterator[Outcome]:
    matrix, (systems, k, n) = run.matrix, run.rhs.shape
    worth = k * systems * matrix.m >= _FEWEST_ROWS * matrix.systems and n <= _COLUMNS_A_RUN * k
    copied = has_room_for_tableau(matrix.systems * (matrix.m + n) * n, matrix.space.spare_bytes)
    factor = matrix.group.from_first(matrix.m >= 2 * n and (worth or matrix.sparse or matrix.streamed or not copied))
    if not run.affords(1 + (run.rhs.eps > EPS)):
        return
    with suppress(TimeoutError):
        system = reduce(run, factor)
        for stage in ["qr"] * factor + ["active set"]:
            run.monitor.enter(stage)
        outcome, forgone, _ = Direct(run, system, box).solve(start)
        share = min(_BY_CHANCE / max(matrix.m - n, 1), LARGE_SHARE)
        needed = (forgone**2 > share * outcome.objective**2) & (forgone > outcome.error) & (matrix.m > n)
        if needed.any() and _rank_in_doubt(run, setup):
            run.rank_in_doubt, error = True, run.residual_bound(outcome.objective)
            outcome = outcome._replace(
                error=np.where(needed, error, outcome.error), converged=outcome.converged & ~needed
            )
        yield outcome
    run.monitor.check()


def _rank_in_doubt(run: Run, setup: Setup) -> bool:
    """A column that was taken for dependent would explain the residual. The free solve can tell that from chance."""
    quiet = copy.copy(run.monitor)
    quiet.callback, quiet.stages = None, []
    free.solve(other := Run(quiet, None, None, None), setup)
    return other.rank_in_doubt


def _outcomes(run: Run, setup: Setup, box: Box, x: Array | None) -> Iterator[Outcome]:
    """The caller stops asking once one has converged."""
    matrix, (systems, k, n) = run.matrix, run.rhs.shape
    damping_rows = n * bool(matrix.damp.any())
    rows = min(matrix.m, 2 * n) + damping_rows
    if systems * (matrix.m + damping_rows) * (n * (min(rows, n) + k) + _ROW_WORK) <= _SMALL_WORK:
        yield from _direct(run, setup, box, x)
        return
    situation, tall = Situation(run, setup, Costs(run.rhs)), matrix.m >= n
    dense = matrix.batch is not None or (tall and not matrix.sparse and matrix.has_room_for_factor)
    roomy = dense or matrix.group.from_first(has_room_for_tableau(rows * n, matrix.space.spare_bytes))
    steps = k * min(rows, n) * rows * n * _BYTES_AN_ENTRY / matrix.speeds.bytes
    seconds = situation.costs.qr(matrix.m) * tall + steps if matrix.sparse else 0.0
    roomy = roomy and seconds <= _LONGEST_SECONDS * k
    if not (tall or dense) and steps > _QUICK_SECONDS and projected.strongly_damped(situation):
        seconds = steps  # most columns will be free
    if not roomy or seconds > _QUICK_SECONDS:
        passes = min(seconds / situation.costs.fused_step(1), run.monitor.max_passes / 2) if roomy else np.inf
        if outcome := projected.solve(situation, box, box.clip(run.zero) if x is None else x, passes):
            x = outcome.x
            yield outcome
    if roomy and tall and (model := factored.model(situation)):
        run.monitor.enter("gram")
        stepper = factored.Factored(situation, model, box)
        yield (outcome := iterate(run, stepper, box.clip(run.zero) if x is None else usable_start(run, stepper, x)))
        x, roomy = outcome.x, run.tol is None  # a tol that rounding hides would be hidden there too
    if roomy:
        yield from _direct(run, setup, box, x)


def _rounded(run: Run, outcome: Outcome, box: Box) -> Outcome:
    """The steps are in double precision, and rounding x moves the fit."""
    rhs, x = run.rhs, box.clip(run.rhs.rounded(outcome.x))
    assert outcome.norms is not None
    moved = run.space.get((abs(x - outcome.x) * outcome.norms[:, None, :]).sum(axis=2))
    error, harmless = outcome.error + moved, moved <= rhs.eps**0.5 * (rhs.b_norm + outcome.objective)
    now = run.inspect(x)
    return Outcome(
        x, now.residual, now.objective, error, outcome.converged & (harmless if run.tol is None else error <= run.goal)
    )


def solve(run: Run, setup: Setup, limits: Host) -> tuple[Array, Host, Host]:
    """x, its residual norm and its error bound, for (2, B, k, n) limits in the caller's units."""
    rhs, put = run.rhs, run.space.put

    def in_units(sides: Host) -> Box:
        return Box(*put(sides / rhs.unit[:, :, None] if rhs.rescaled else sides))

    box, outcome = in_units(limits), None
    start = None if run.x is run.zero else box.clip(run.x)
    run.move(run.zero)  # where a Gram matrix's sweep costs least
    run.monitor.check()
    for outcome in _outcomes(run, setup, box, start):
        if outcome.converged.all():
            break
    if outcome is None:
        x = in_units(boxes.inside(limits, rhs.dtype)).clip(rhs.rounded(run.zero if start is None else start))
        now = run.inspect(x)
        return x, now.residual, run.residual_bound(now.objective) * (1 + HIDDEN_IN_RESIDUAL * rhs.eps)
    if rhs.eps > EPS:
        outcome = _rounded(run, outcome, in_units(boxes.inside(limits, rhs.dtype)))
    run.converged = outcome.converged
    return outcome.x, outcome.residual, outcome.error
