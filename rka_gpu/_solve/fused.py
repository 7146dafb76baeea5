"""Small systems, and batches of them: one kernel reads each once, and solves it in cache."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from ..backends.base import FEW_VECTORS, Array, Fits, Host, spans
from ..backends.interface import is_small
from ..backends.linalg import EPS
from . import precise
from .error_bound import Conditioning
from .factorization import WORST_OVER_LIKELY
from .factors.inverse import ILL_CONDITIONED, LARGEST_DEFECT, defect, shows_rank
from .handover import Solutions
from .rank import singular
from .rank.cut import least_proved, needs_rank
from .rank.graded import LIGHT
from .run import Run
from .stopping import Criterion, Reading

#: A number times this is no smaller in single precision.
_ROUNDED_UP = 1 + 2.0**-23


def suits(run: Run) -> bool:
    """The kernel factors each system's matrix anew, and takes one right-hand side at a time."""
    matrix, (systems, k, n) = run.matrix, run.rhs.shape
    alone = not matrix.group.distributed and matrix.systems == systems and run.q is None
    return (
        alone and matrix.m >= n and k <= max(FEW_VECTORS, n * (systems > 1)) and is_small(matrix.op) and run.affords(1)
    )


def _judge(run: Run, m: int, *evidence: Array) -> tuple[Any, ...]:
    """For each solution of m rows: its error bound, and whether it is settled, has full rank, and is surely in range.

    This is a `pointwise` formula. The bound is rounded up to single precision, which is less to fetch.
    """
    matrix, rhs, n, fits = run.matrix, run.rhs, run.matrix.n, Fits(None, *evidence)
    amplification, damp = fits.amplification, matrix.damp[:, None]
    rounding = EPS * (m / 4 + n + 8) / WORST_OVER_LIKELY  # none of the kernel's sums is compensated
    limit = min(np.sqrt(LARGEST_DEFECT / defect(rounding, 1.0)), 1 / least_proved(matrix))
    if precise.suits(rhs):
        limit = min(limit, ILL_CONDITIONED * np.sqrt(n))
    sound, objective, ranked = (amplification < min(limit, 1 / LIGHT)) & (fits.rank == n), fits.residual, np.True_
    if damp.any():
        objective, ranked = np.hypot(objective, fits.penalty), shows_rank(amplification, damp, fits.shortest)
        sound = sound & (ranked | ~needs_rank(matrix, amplification))

    conditioning = Conditioning(matrix.m, n, amplification, 1 / np.sqrt(1 - LARGEST_DEFECT))
    criterion = Criterion(conditioning, fits.b_norm, run.tol, rhs.eps)
    reading = Reading(objective, fits.residual, fits.measure, fits.size, np.full(1, np.inf))
    verdict = criterion.judge(reading, rounding * amplification * fits.step_size)
    error = (verdict.error * _ROUNDED_UP).astype(np.float32)
    settled = sound & (verdict.converged if run.tol is None else error <= criterion.goal)
    as_it_is = rhs.eps == EPS and not rhs.rescaled
    return error, settled, ranked, np.True_ if as_it_is else rhs.surely_in_range(fits.length)


def solve(run: Run) -> Solutions:
    """Systems that are too ill-conditioned, or too badly scaled, for their Gram matrices are not settled."""
    matrix, rhs, space = run.matrix, run.rhs, run.space
    run.monitor.enter("fused")
    run.monitor.iterations += 1
    fits = matrix.solve_small(rhs.b, single=rhs.eps > EPS)
    judged = space.pointwise(partial(_judge, run, matrix.m), *fits[1:])
    residual, error, settled, ranked, in_range = space.fetch(fits.residual, *judged)
    rank = np.full(1, matrix.n) if ranked.all() else np.where(np.broadcast_to(ranked, error.shape)[:, 0], matrix.n, -1)
    found = Solutions(fits.x, residual, error, settled, rank, in_range)
    return found if settled.all() else _with_singular(run, found, *space.fetch(fits.shortest, fits.rank))


def _with_singular(run: Run, first: Solutions, shortest: Host, rank: Host) -> Solutions:
    """Settle the singular systems where that is clear. All solutions of a system are then settled, or none is."""
    matrix, space = run.matrix, run.space
    if np.isnan(shortest).any() and run.affords(1):
        matrix.require_finite()
    found = first._replace(
        error=first.error.astype(float),
        settled=np.asarray(first.settled.all(axis=1, keepdims=True)),
        rank=np.broadcast_to(first.rank, len(rank)).copy(),
        in_range=np.broadcast_to(first.in_range, rank.shape).copy(),
    )
    candidates, passes = np.flatnonzero(rank[:, 0] < matrix.n), matrix.passes
    if not len(candidates) or not singular.suits(run):
        return found
    for span in spans(len(candidates), singular.systems_at_once(run)):
        chosen, matrix.passes = candidates[span], passes  # together they read A once
        with run.monitor.watching(run.rhs.part(chosen), None):
            part = Run(run.monitor, None, run.tol, run.q)
            fits, evidence = singular.complete(part)
        judged = space.pointwise(partial(_judge, part, matrix.m + matrix.n), *fits[1:])
        found.x[space.put(chosen)] = fits.x
        error, proved, _, in_range, size, amplification, *seen = space.fetch(
            *judged, fits.size, fits.amplification, *evidence
        )
        evidence = singular.Evidence(*seen)
        found.error[chosen], clear = singular.judge(part, error.astype(float), size, amplification, evidence)
        found.settled[chosen, 0], found.in_range[chosen] = (proved & clear).all(axis=1), in_range
        found.residual[chosen], found.rank[chosen] = evidence.residual, rank[chosen, 0]
    return found
