"""Small systems, and batches of them: one kernel reads each once, and solves it in cache.

The kernel factors the Gram matrix, solves, refines, and returns the figures that the stopping test needs. A solution is
*settled* if those prove it. `handover.py` gives the other systems to the planner.

The *amplification* is the Frobenius norm of the inverse Cholesky factor for A with unit columns. It estimates the
condition number. There are B systems with k right-hand sides each.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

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
from .rank.cut import needs_rank, safe_singular_value
from .rank.graded import LIGHT
from .run import Run
from .stopping import Criterion, Reading

#: A number that is multiplied by this and then rounded to single precision is no smaller than it was.
_ROUND_UP = 1 + 2.0**-23


def suits(run: Run) -> bool:
    """Return whether the fused kernel should take this run.

    The kernel factors each system's matrix anew, and takes one right-hand side at a time. So it does not suit systems
    that share one A, or that have many right-hand sides.
    """
    matrix = run.matrix
    systems, k, n = run.rhs.shape
    plain = not matrix.group.distributed and matrix.systems == systems and run.q is None
    max_targets = max(FEW_VECTORS, n) if systems > 1 else FEW_VECTORS
    return plain and matrix.m >= n and k <= max_targets and is_small(matrix.op) and run.affords(1)


class _Judged(NamedTuple):
    """What the kernel's figures show of each solution. The arrays broadcast to (B, k)."""

    error: Array  # a bound on ‖A(x − x*)‖
    settled: Array
    has_full_rank: Array  # false where the damping could hide a null vector
    in_range: Array  # whether x surely survives its conversion to the caller's dtype


def _judge(run: Run, m: int, *figures: Array) -> _Judged:
    """Bound each solution's error, and decide whether it is settled.

    `figures` holds the fields of `Fits` after x, and the kernel has summed over m rows. This is a formula for
    `Backend.pointwise`. The bound is rounded up to single precision, which is less to fetch.
    """
    matrix, rhs, n = run.matrix, run.rhs, run.matrix.n
    fits = Fits(None, *figures)
    amplification, damp = fits.amplification, matrix.damp[:, None]
    # The likely relative error of the Gram matrix and its factor. None of the kernel's sums is compensated.
    rounding = EPS * (m / 4 + n + 8) / WORST_OVER_LIKELY

    # The amplification has to be small enough for the Gram matrix to be trusted, and for the rank to be clear. The
    # *defect* is the share of itself by which rounding can have moved an eigenvalue of that matrix.
    limit = min(np.sqrt(LARGEST_DEFECT / defect(rounding, 1.0)), 1 / safe_singular_value(matrix))
    if precise.suits(rhs):  # the planner does better on such a system if it is ill-conditioned
        limit = min(limit, ILL_CONDITIONED * np.sqrt(n))
    sound = (amplification < min(limit, 1 / LIGHT)) & (fits.rank == n)
    objective, has_full_rank = fits.residual, np.True_
    if damp.any():
        objective = np.hypot(objective, fits.penalty)
        has_full_rank = shows_rank(amplification, damp, fits.shortest)
        sound = sound & (has_full_rank | ~needs_rank(matrix, amplification))

    conditioning = Conditioning(matrix.m, n, amplification, slack=1 / np.sqrt(1 - LARGEST_DEFECT))
    criterion = Criterion(conditioning, fits.b_norm, run.tol, rhs.eps)
    reading = Reading(objective, fits.residual, fits.measure, fits.size, step_size=np.full(1, np.inf))
    verdict = criterion.judge(reading, uncertainty=rounding * amplification * fits.step_size)
    error = (verdict.error * _ROUND_UP).astype(np.float32)
    settled = sound & (verdict.converged if run.tol is None else error <= criterion.goal)
    needs_no_conversion = rhs.eps == EPS and not rhs.rescaled
    in_range = np.True_ if needs_no_conversion else rhs.surely_in_range(fits.length)
    return _Judged(error, settled, has_full_rank, in_range)


def solve(run: Run) -> Solutions:
    """Solve all systems by the kernel. It does not settle those too ill-conditioned or badly scaled for AᴴA."""
    matrix, rhs, space = run.matrix, run.rhs, run.space
    run.monitor.enter("fused")
    run.monitor.iterations += 1
    fits = matrix.solve_small(rhs.b, single=rhs.eps > EPS)
    judged = space.pointwise(partial(_judge, run, matrix.m), *fits[1:])  # all fields but x
    residual, error, settled, has_full_rank, in_range = space.fetch(fits.residual, *judged)
    rank = np.full(1, matrix.n)
    if not has_full_rank.all():
        rank = np.where(np.broadcast_to(has_full_rank, error.shape)[:, 0], matrix.n, -1)
    found = Solutions(fits.x, residual, error, settled, rank, in_range)
    return found if settled.all() else _settle_singular(run, found, *space.fetch(fits.shortest, fits.rank))


def _settle_singular(run: Run, first: Solutions, shortest: Host, rank: Host) -> Solutions:
    """Settle the singular systems whose rank is clear. All solutions of a system are then settled, or none is.

    `shortest` and `rank` are the kernel's (B, k) least column norms and counts of independent columns.
    """
    matrix, space = run.matrix, run.space
    if np.isnan(shortest).any() and run.affords(1):  # a column norm has overflowed, or A has a bad entry
        matrix.require_finite()
    found = first._replace(  # with arrays of full shape, which can be written to
        error=first.error.astype(float),
        settled=np.asarray(first.settled.all(axis=1, keepdims=True)),
        rank=np.broadcast_to(first.rank, len(rank)).copy(),
        in_range=np.broadcast_to(first.in_range, rank.shape).copy(),
    )
    candidates = np.flatnonzero(rank[:, 0] < matrix.n)
    if not len(candidates) or not singular.suits(run):
        return found

    passes = matrix.passes
    for span in spans(len(candidates), singular.systems_at_once(run)):
        chosen = candidates[span]
        matrix.passes = passes  # all the spans together read A once
        with run.monitor.watching(run.rhs.part(chosen), None):
            part = Run(run.monitor, None, run.tol, run.q)
            fits, evidence = singular.complete(part)  # it solves with n more rows, which rule the null space out
        judged = space.pointwise(partial(_judge, part, matrix.m + matrix.n), *fits[1:])
        found.x[space.put(chosen)] = fits.x
        error, proved, _, in_range, size, amplification, *on_host = space.fetch(
            *judged, fits.size, fits.amplification, *evidence
        )
        evidence = singular.Evidence(*on_host)
        found.error[chosen], clear = singular.judge(part, error.astype(float), size, amplification, evidence)
        found.settled[chosen, 0] = (proved & clear).all(axis=1)
        found.in_range[chosen] = in_range
        found.residual[chosen] = evidence.residual
        found.rank[chosen] = rank[chosen, 0]
    return found
