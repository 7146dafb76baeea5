"""Small systems, and batches of them: one kernel reads each once, and solves it in cache."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..backends.base import FEW_VECTORS, Array, Fits, Host
from ..backends.linalg import EPS
from . import precise
from .bounds import Conditioning
from .graded import LIGHT
from .preconditioners.base import WORST_OVER_LIKELY
from .preconditioners.factors import ILL_CONDITIONED, LARGEST_DEFECT, defect
from .rank import least_proved, needs_rank
from .run import Evaluation, Run
from .situation import Setup
from .stopping import Criterion, Reading

#: The systems that the kernel could not settle are copied and solved apart, unless they are more than this share.
_MOST_COPIED = 0.25
#: A number times this is no smaller in single precision.
_ROUNDED_UP = 1 + 2.0**-23


def suits(run: Run) -> bool:
    """The kernel factors each system's matrix anew, and takes one right-hand side at a time."""
    matrix, (systems, k, n) = run.matrix, run.problem.shape
    alone = not matrix.group.distributed and matrix.systems == systems and run.q is None
    return (
        alone
        and matrix.m >= n
        and k <= max(FEW_VECTORS, n * (systems > 1))
        and matrix.op.solves_small()
        and run.affords(1)
    )


def _judge(run: Run, *evidence: Array) -> tuple[Any, ...]:
    """For each solution: its error bound, and whether it is settled, has full rank, and is surely in range.

    This is a `pointwise` formula. The bound is rounded up to single precision, which is less to fetch.
    """
    matrix, problem, n, fits = run.matrix, run.problem, run.matrix.n, Fits(None, *evidence)
    amplification, damp = fits.amplification, matrix.damp[:, None]
    rounding = EPS * (matrix.m / 4 + n + 8) / WORST_OVER_LIKELY  # none of the kernel's sums is compensated
    limit = min(np.sqrt(LARGEST_DEFECT / defect(rounding, 1.0)), 1 / least_proved(matrix))
    if precise.suits(problem):
        limit = min(limit, ILL_CONDITIONED * np.sqrt(n))
    sound, objective, ranked = amplification < min(limit, 1 / LIGHT), fits.residual, np.True_
    if damp.any():  # see `Factor.rank`
        objective, ranked = np.hypot(objective, damp * fits.length), amplification * damp < 0.7 * fits.shortest
        sound = sound & (ranked | ~needs_rank(matrix, amplification))

    conditioning = Conditioning(matrix.m, n, amplification, 1 / np.sqrt(1 - LARGEST_DEFECT))
    criterion = Criterion(conditioning, fits.b_norm, run.tol, problem.eps)
    reading = Reading(objective, fits.residual, fits.measure, fits.size, np.full(1, np.inf))
    verdict = criterion.judge(reading, rounding * amplification * fits.step_size)
    error = (verdict.error * _ROUNDED_UP).astype(np.float32)
    settled = sound & (verdict.converged if run.tol is None else error <= criterion.goal)
    as_it_is = problem.eps == EPS and (problem.unit == 1).all()
    return error, settled, ranked, np.True_ if as_it_is else problem.surely_in_range(fits.length)


def solve(run: Run, setup: Setup, otherwise: Callable[[Run, Setup], None]) -> None:
    """`otherwise` gets the systems that are too ill-conditioned, or too badly scaled, for their Gram matrices."""
    matrix, problem, space = run.matrix, run.problem, run.space
    run.monitor.enter("fused")
    run.monitor.iterations += 1
    fits = matrix.solve_small(problem.b, single=problem.eps > EPS)
    judged = space.pointwise(partial(_judge, run), *fits[1:])
    residual, error, settled, ranked, in_range = space.fetch(fits.residual, *judged)
    settled = np.asarray(settled.all(axis=1))

    if not settled.all() and np.isnan(space.get(fits.shortest.max())) and run.affords(1):
        matrix.require_finite()
    if settled.mean() < 1 - _MOST_COPIED:
        return otherwise(run, setup)
    run.move(fits.x)
    run.rank = np.where(np.broadcast_to(ranked, residual.shape)[:, 0], matrix.n, -1)
    run.accept(Evaluation(None, residual, residual, residual), error.astype(float), settled[:, None])
    if settled.all():
        run.in_range = bool(in_range.all())
    else:
        _solve_apart(run, np.flatnonzero(~settled), Setup(setup.seed, reused=False), otherwise)
    run.monitor.report(run.x, run.error)


def _solve_apart(run: Run, systems: Host, setup: Setup, solve: Callable[[Run, Setup], None]) -> None:
    """Replace those systems' results in `run`."""
    now = run.evaluate()
    with run.monitor.part(systems) as monitor:
        part = Run(monitor, None, run.tol, run.q)
        solve(part, setup)
        x, now.residual[systems], run.error[systems] = part.outcome()
    run.x[run.space.put(systems)] = x
    run.converged[systems], run.rank[systems] = part.converged, part.rank
    run.out_of_passes, run.rank_in_doubt = part.out_of_passes, part.rank_in_doubt
