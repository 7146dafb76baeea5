"""Small systems, and batches of them: one kernel reads each once, and solves it in cache."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..backends.base import FEW_VECTORS, Host
from ..backends.linalg import EPS, norm
from . import precise
from .bounds import Conditioning
from .graded import LIGHT
from .preconditioners.base import WORST_OVER_LIKELY
from .preconditioners.factors import ILL_CONDITIONED, LARGEST_DEFECT, defect
from .rank import hides_rank, least_proved
from .run import Evaluation, Run
from .situation import Setup
from .stopping import Criterion, Reading

#: The systems that the kernel could not settle are copied and solved apart, unless they are more than this share.
_MOST_COPIED = 0.25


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


def solve(run: Run, setup: Setup, otherwise: Callable[[Run, Setup], None]) -> None:
    """`otherwise` gets the systems that are too ill-conditioned, or too badly scaled, for their Gram matrices."""
    matrix, problem, (_, _, n) = run.matrix, run.problem, run.problem.shape
    run.monitor.enter("fused")
    fits = matrix.solve_small(problem.b, single=problem.eps > EPS)
    damp, as_it_is = matrix.damp[:, None], problem.eps == EPS and (problem.unit == 1).all()
    lengths = run.space.later(lambda: (norm(fits.x),)) if damp.any() or not as_it_is else None
    shortest = run.space.later(lambda: (fits.norms.min(axis=1, keepdims=True),)) if damp.any() else None
    residual, measure, size, step_size, amplification = run.space.fetch(*fits[2:])
    objective = np.hypot(residual, damp * lengths()[0]) if lengths and damp.any() else residual

    error = EPS * (matrix.m / 4 + n + 8) / WORST_OVER_LIKELY  # none of the kernel's sums is compensated
    limit = min(np.sqrt(LARGEST_DEFECT / defect(error, 1.0)), 1 / least_proved(matrix))
    if precise.suits(problem):
        limit = min(limit, ILL_CONDITIONED * np.sqrt(n))
    sound, rank = amplification < min(limit, 1 / LIGHT), np.full(len(residual), n)
    if shortest:  # see `Factor.rank`
        rank = np.where((amplification * damp < 0.7 * shortest()[0])[:, 0], n, -1)
        sound &= ~hides_rank(matrix, rank, amplification[:, 0])[:, None]
    if np.isnan(amplification).any() and not np.isfinite(run.space.get(fits.norms.max())) and run.affords(1):
        matrix.require_finite()
    conditioning = Conditioning(matrix.m, n, amplification, 1 / np.sqrt(1 - LARGEST_DEFECT))
    reading = Reading(objective, residual, measure, size, np.full(1, np.inf))
    verdict = Criterion(conditioning, problem.b_norm, run.tol, problem.eps).judge(
        reading, error * amplification * step_size
    )
    settled: Any = (sound & verdict.converged).all(axis=1)
    run.monitor.iterations += 1

    if settled.mean() < 1 - _MOST_COPIED:
        return otherwise(run, setup)
    run.move(fits.x)
    run.rank = rank
    run.accept(Evaluation(None, objective, residual, residual), verdict.error, settled[:, None])
    if settled.all():
        run.in_range = as_it_is or bool(lengths and problem.surely_in_range(*lengths()))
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
