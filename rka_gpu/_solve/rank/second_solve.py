"""Choosing between the ordinary x and that of `staircase.py`, where heavy rows hide light ones.

The *ordinary* x is the one that the iteration has found. A row *feels* a vector if its terms do not cancel on it.

One pass over A checks the new x. That fails where the columns decay at very different rates, as in a sum of
exponentials, or where x is so large that rounding it would spoil the fit. The ordinary x is then kept.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...backends.base import Array, Host
from ...backends.linalg import EPS, norm
from ..error_bound import HIDDEN_IN_NORM, HIDDEN_IN_RESIDUAL
from ..factorization import Factorization
from ..run import Evaluation, Run
from . import staircase
from .cut import damping_outweighs_noise, truncates

#: The new x has to minimise the residual to within this many times what rounding can hide.
_LEEWAY = 16
#: The new x may have this share of its norm in a null space that no light row feels.
_MOST_NULL_SHARE = 1e-3


class _Candidates(NamedTuple):
    """The staircase's solutions. Figures are (systems, 1). Where nothing was `found`, x is the ordinary one."""

    x: Array
    found: Host
    rank: Host
    proved: Host  # whether the rank holds for the stored numbers
    plausible: Host  # whether it holds to the precision of their dtype


def _candidates(run: Run, chosen: Host) -> _Candidates:
    """Solve the `chosen` systems by the staircase. Together that counts as two passes."""
    rhs, matrix = run.rhs, run.matrix
    passes = matrix.passes
    x = run.space.get(run.x).copy()
    rank = np.broadcast_to(run.rank[:, None], (len(x), 1)).copy()
    found, proved, plausible = np.zeros((3, len(x), 1), bool)
    harmless = np.maximum(run.evaluate().objective, rhs.eps**0.5 * rhs.b_norm)  # what rounding x may add to ‖b − Ax‖
    for system in np.flatnonzero(np.broadcast_to(chosen, len(x))):
        part = rhs if matrix.batch is None else rhs.part(np.array([system]))
        new = matrix.group.from_first(staircase.solve(part, run.monitor.late))
        if new is None:
            continue
        useful = staircase.damping_joins_bands(matrix) or (rhs.eps * new.terms <= harmless[system]).all()
        if useful and (new.rank == rank[system, 0] or not truncates(matrix)):  # a rank from the caller's rcond stays
            x[system], rank[system], proved[system], plausible[system] = new.x, new.rank, new.proved, new.plausible
            found[system] = True
    matrix.passes = passes + 2
    return _Candidates(rhs.rounded(run.space.put(x)), found, rank, proved, plausible)


def solve_again(run: Run, chosen: Host, in_null: Host, ordinary: Factorization) -> Host:
    """Replace x in the `chosen` systems, where A confirms the new x. Return a mask of those whose rank stays in doubt.

    The ordinary x *stands* unless light rows feel one of its null vectors (`in_null`) and no damping holds that down.
    A converged x that stands gives way only to another converged one.
    """
    bound = ordinary.bound
    only_noise = ordinary.dropped is None or ordinary.dropped.directions[:, 0] == 0
    stands = ~in_null | (damping_outweighs_noise(run.matrix, run.space.get(bound.norms)) & only_noise)
    if staircase.damping_joins_bands(run.matrix) and ordinary.null_space is not None:
        stands = np.zeros_like(stands)  # its bound cannot see an error in the null space, where such damping decides x

    run.monitor.enter("staircase", on_host=True)
    before = run.evaluate()
    old_x, old_error, old_converged = run.x, run.error, run.converged
    new = _candidates(run, chosen)
    if not new.found.any():
        return chosen & ~stands

    # Bound the error of the new x. A *size* is a norm with the columns scaled, and the *measure* is the norm of the
    # preconditioned gradient. `in_residual` and `in_measure` are what rounding can hide in the residual and measure.
    known = bound.conditioning
    now = run.inspect(new.x)
    size, old_size, measure = run.space.fetch(bound.size(new.x), bound.size(old_x), bound.read(now.gradient)[1])
    in_residual, in_measure = known.hidden(size, run.rhs.b_norm, now.residual if run.matrix.sparse else now.peak)
    error = run.residual_bound(now.objective) + in_residual
    error = np.where(new.proved & known.proved, np.fmin(known.slack * measure + in_measure, error), error)
    converged = np.isfinite(error) & (new.plausible if run.tol is None else error <= run.goal)

    # It is sound if, but for rounding, it fits as well as the old x, has no gradient, and avoids a true null space.
    rounding = _LEEWAY * (run.rhs.eps * known.n**0.5 * size + in_residual + HIDDEN_IN_RESIDUAL * EPS * old_size)
    fits = now.objective <= before.objective * (1 + HIDDEN_IN_NORM) + rounding
    sound = new.found & fits & np.isfinite(rounding) & ~(measure > _LEEWAY * in_measure + rounding)
    if ordinary.null_space is not None and ordinary.null_space.basis is not None:
        null_length, length = run.space.fetch(norm(ordinary.null_space.null_part(new.x)), norm(new.x))
        sound &= in_null[:, None] | (null_length <= _MOST_NULL_SHARE * length)

    # Take a sound x if it has converged. Else it needs a plausible rank or as good a fit, and an old x that gives way.
    preferred = ~(stands[:, None] & old_converged) & (new.plausible | (now.objective <= before.objective))
    taken = (sound & (converged | preferred)).all(axis=1, keepdims=True)

    x = run.where(taken, new.x, old_x)
    gradient = run.where(taken, now.gradient, before.gradient)
    norms = (np.where(taken, of_new, of_old) for of_new, of_old in zip(now[1:], before[1:], strict=True))
    run.insist_on(x, Evaluation(gradient, *norms))
    run.error = np.where(taken, error, old_error)
    run.converged = np.where(taken, converged, old_converged)
    run.rank = np.where(taken, np.where(new.plausible, new.rank, -1), run.rank[:, None])[:, 0]
    run.rank_in_doubt = bool(np.where(taken, ~new.plausible, run.rank_in_doubt).any())
    return chosen & ~stands & ~taken[:, 0]
