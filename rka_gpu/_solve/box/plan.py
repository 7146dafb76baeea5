"""The choice of a method for least squares within a box. One that falls short hands its x to the next.

1. `projected.py`, conjugate gradients, suits a large sparse A, or a wide one with strong damping. Where the other two
   would take too much time or memory it goes on alone, and may then run out of passes.
2. `factored.py`, with a Cholesky factor, suits a tall and well-conditioned A.
3. `direct.py`, the active-set method, suits any A that is small, wide, singular or ill-conditioned, or has heavy rows.
   Its *tableau* is a dense copy of the rows that it runs on, and there is one for each right-hand side.

A *pass* is one read of A. There are B systems, with k right-hand sides each.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ..._inputs import box as boxes
from ..._inputs.budget import has_room_for_tableau
from ...backends.base import Array, Host
from ...backends.linalg import EPS
from .. import plan as unbounded
from ..costs import Costs
from ..error_bound import HIDDEN_IN_RESIDUAL
from ..rank.dropped import LARGE_SHARE
from ..run import Run
from ..situation import Setup, Situation
from . import factored, projected
from .base import Box, Outcome
from .direct import Direct
from .loop import iterate, usable_start
from .reduction import reduce_to_dense

#: If a QR factor of [A, b] takes at most this many multiply-adds, it is ready before another method has been set up,
#: so the active-set method is taken at once.
_SMALL_WORK = 4e6
#: In that count, a row costs this many multiply-adds apart from its entries.
_ROW_WORK = 150
#: A QR factor pays for its calls once the tableaux would have this many rows in all, provided that it halves them.
_FEWEST_ROWS = 500
#: A QR factor pays only up to this many columns for each right-hand side. An ill-conditioned fit frees few columns, and
#: its steps on all the rows take no longer than factoring this many would.
_COLUMNS_A_RUN = 250
#: For each column that it may free, the active-set method takes as long as reading this many bytes for each entry.
_BYTES_AN_ENTRY = 20
#: By chance, a column explains up to this many times a row's share of the residual's square.
_BY_CHANCE = 25
#: If the active-set method would take longer than this, conjugate gradients are first given as much time.
_QUICK_SECONDS = 0.1
#: If it would take longer than this for each right-hand side, a sparse A is left to conjugate gradients alone.
_LONGEST_SECONDS = 120


def _factor_pays(run: Run) -> bool:
    """Return whether to run the active-set method on a QR factor of A, and not on a copy of its rows."""
    matrix, (systems, k, n) = run.matrix, run.rhs.shape
    quicker = k * systems * matrix.m >= _FEWEST_ROWS * matrix.systems and n <= _COLUMNS_A_RUN * k
    copy_fits = has_room_for_tableau(matrix.systems * (matrix.m + n) * n, matrix.space.spare_bytes)
    preferred = quicker or matrix.sparse or matrix.streamed or not copy_fits
    return matrix.group.from_first(matrix.m >= 2 * n and preferred)


def _direct(run: Run, setup: Setup, box: Box, start: Array | None) -> Iterator[Outcome]:
    """Yield the outcome of the active-set method, or nothing if the passes or the time do not suffice."""
    m, n = run.matrix.m, run.matrix.n
    use_qr = _factor_pays(run)
    # The dense system takes two passes, and checking an x that is rounded to single precision a third. `affords` adds
    # one of them itself.
    if not run.affords(2 if run.rhs.eps > EPS else 1):
        return
    with suppress(TimeoutError):
        system = reduce_to_dense(run, use_qr)
        if use_qr:
            run.monitor.enter("qr")
        run.monitor.enter("active set")
        outcome, forgone, _ = Direct(run, system, box).solve(start)

        # Would a column that was taken for dependent explain more of the residual than chance does? `forgone` is
        # the most that it would have moved the fit.
        chance_share = min(_BY_CHANCE / max(m - n, 1), LARGE_SHARE)
        needed = (forgone**2 > chance_share * outcome.objective**2) & (forgone > outcome.error) & (m > n)
        if needed.any() and _rank_in_doubt(run, setup):
            run.rank_in_doubt = True
            error = np.where(needed, run.residual_bound(outcome.objective), outcome.error)
            outcome = outcome._replace(error=error, converged=outcome.converged & ~needed)
        yield outcome
    run.monitor.check()


def _rank_in_doubt(run: Run, setup: Setup) -> bool:
    """Return whether a solve without bounds, which has a full test of the rank, finds the rank in doubt."""
    quiet = copy.copy(run.monitor)
    quiet.callback, quiet.stages = None, []
    other = Run(quiet, None, None, None)
    unbounded.solve(other, setup)
    return other.rank_in_doubt


def _outcomes(run: Run, setup: Setup, box: Box, x: Array | None) -> Iterator[Outcome]:
    """Yield the outcome of each method that suits, in turn. The caller stops asking once one has converged."""
    matrix, (systems, k, n) = run.matrix, run.rhs.shape
    damping_rows = n if matrix.damp.any() else 0
    rows = min(matrix.m, 2 * n) + damping_rows  # about those of the tableau
    qr_work = systems * (matrix.m + damping_rows) * (n * (min(rows, n) + k) + _ROW_WORK)
    if qr_work <= _SMALL_WORK:
        yield from _direct(run, setup, box, x)
        return

    # Price the active-set method, and see whether the dense methods are feasible at all.
    situation = Situation(run, setup, Costs(run.rhs))
    tall = matrix.m >= n
    always_fits = matrix.batch is not None or (tall and not matrix.sparse and matrix.has_room_for_factor)
    has_room = always_fits or matrix.group.from_first(has_room_for_tableau(rows * n, matrix.space.spare_bytes))
    step_seconds = k * min(rows, n) * rows * n * _BYTES_AN_ENTRY / matrix.speeds.bytes
    seconds = 0.0  # a dense A goes straight to the dense methods, unless it is wide and strongly damped
    if matrix.sparse:
        seconds = situation.costs.qr(matrix.m) + step_seconds if tall else step_seconds
    feasible = has_room and seconds <= _LONGEST_SECONDS * k
    if not (tall or always_fits) and step_seconds > _QUICK_SECONDS and projected.strongly_damped(situation):
        seconds = step_seconds  # most columns will be free

    # Conjugate gradients get the time that the active-set method would take, but at most half of the passes.
    if not feasible or seconds > _QUICK_SECONDS:
        passes = min(seconds / situation.costs.fused_step(1), run.monitor.max_passes / 2) if feasible else np.inf
        outcome = projected.solve(situation, box, box.clip(run.zero) if x is None else x, passes)
        if outcome:
            x = outcome.x
            yield outcome
    if not feasible:
        return

    model = factored.model(situation) if tall else None
    if model:
        run.monitor.enter("gram")
        stepper = factored.Factored(situation, model, box)
        outcome = iterate(run, stepper, box.clip(run.zero) if x is None else usable_start(run, stepper, x))
        yield outcome
        if run.tol is not None:  # rounding that hides tol here would hide it from the active-set method too
            return
        x = outcome.x
    yield from _direct(run, setup, box, x)


def _rounded(run: Run, outcome: Outcome, box: Box) -> Outcome:
    """Round x into the box in single precision, and add what that may do to the fit to the error bound."""
    rhs = run.rhs
    x = box.clip(rhs.rounded(outcome.x))
    assert outcome.norms is not None
    # Σ |δx_j| ‖column j‖ bounds how far the rounding has moved Ax.
    moved = run.space.get((abs(x - outcome.x) * outcome.norms[:, None, :]).sum(axis=2))
    error = outcome.error + moved
    harmless = moved <= rhs.eps**0.5 * (rhs.b_norm + outcome.objective)
    now = run.inspect(x)
    converged = outcome.converged & (harmless if run.tol is None else error <= run.goal)
    return Outcome(x, now.residual, now.objective, error, converged)


def solve(run: Run, setup: Setup, limits: Host) -> tuple[Array, Host, Host]:
    """Return x, its residual norm and its error bound, for (2, B, k, n) limits in the caller's units."""
    rhs, put = run.rhs, run.space.put

    def in_units(sides: Host) -> Box:
        return Box(*put(sides / rhs.unit[:, :, None] if rhs.rescaled else sides))

    box = in_units(limits)
    start = None if run.x is run.zero else box.clip(run.x)
    run.move(run.zero)  # where a Gram matrix's sweep costs least
    run.monitor.check()
    outcome = None
    for outcome in _outcomes(run, setup, box, start):
        if outcome.converged.all():
            break
    if outcome is None:  # the call's limits left room for no method, so the start is the answer
        x = in_units(boxes.inside(limits, rhs.dtype)).clip(rhs.rounded(run.zero if start is None else start))
        now = run.inspect(x)
        return x, now.residual, run.residual_bound(now.objective) * (1 + HIDDEN_IN_RESIDUAL * rhs.eps)
    if rhs.eps > EPS:
        outcome = _rounded(run, outcome, in_units(boxes.inside(limits, rhs.dtype)))
    run.converged = outcome.converged
    return outcome.x, outcome.residual, outcome.error
