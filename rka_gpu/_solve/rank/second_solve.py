"""Choosing between the ordinary x and that of `staircase`, where heavy rows hide light ones."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...backends.base import Array, Host
from ...backends.linalg import EPS, norm
from ..error_bound import HIDDEN_IN_NORM, HIDDEN_IN_RESIDUAL
from ..factorization import Factorization
from ..run import Evaluation, Run
from . import staircase
from .cut import held_down, truncates

#: The new x has to minimise the residual to within this many times what rounding can hide.
_LEEWAY = 16
#: It may have this share in a null space that is not in question.
_MOST_ASTRAY = 1e-3


class _Candidates(NamedTuple):
    """Figures are (B, 1). Systems for which nothing was found have the ordinary x."""

    x: Array
    found: Host
    rank: Host
    proved: Host
    plausible: Host


def _candidates(run: Run, chosen: Host) -> _Candidates:
    rhs, matrix, x = run.rhs, run.matrix, run.space.get(run.x).copy()
    rank, passes = np.broadcast_to(run.rank[:, None], (len(x), 1)).copy(), matrix.passes
    found, proved, plausible = np.zeros((3, len(x), 1), bool)
    # What rounding x may add to the residual.
    harmless = np.maximum(run.evaluate().objective, rhs.eps**0.5 * rhs.b_norm)
    for system in np.flatnonzero(np.broadcast_to(chosen, len(x))):
        part = rhs if matrix.batch is None else rhs.part(np.array([system]))
        new = matrix.group.from_first(staircase.solve(part, run.monitor.late))
        useful = new is not None and (
            staircase.bands_damping(matrix) or (rhs.eps * new.terms <= harmless[system]).all()
        )
        if new and useful and (new.rank == rank[system, 0] or not truncates(matrix)):
            x[system], rank[system], proved[system], plausible[system] = new.x, new.rank, new.proved, new.plausible
            found[system] = True
    matrix.passes = passes + 2
    return _Candidates(rhs.rounded(run.space.put(x)), found, rank, proved, plausible)


def replace(run: Run, chosen: Host, in_null: Host, ordinary: Factorization) -> Host:
    """In the chosen systems, where A confirms the new x. Returns those whose rank stays in doubt.

    The ordinary x stands, and yields only to a converged one, unless light rows feel one of its null vectors
    (`in_null`) and no damping holds that down.
    """
    bound = ordinary.bound
    only_noise = ordinary.dropped is None or ordinary.dropped.directions[:, 0] == 0
    stands = ~in_null | (held_down(run.matrix, run.space.get(bound.norms)) & only_noise)
    if staircase.bands_damping(run.matrix) and ordinary.null_space is not None:
        stands = np.zeros_like(stands)  # its bound cannot see an error in the null space, where such damping decides x
    run.monitor.enter("staircase", on_host=True)
    before, (old, old_error, old_converged) = run.evaluate(), (run.x, run.error, run.converged)
    new, known, b_norm = _candidates(run, chosen), bound.conditioning, run.rhs.b_norm
    if not new.found.any():
        return chosen & ~stands
    now = run.inspect(new.x)
    size, old_size, measure = run.space.fetch(bound.size(new.x), bound.size(old), bound.read(now.gradient)[1])
    in_residual, in_measure = known.hidden(size, b_norm, now.residual if run.matrix.sparse else now.peak)
    error = run.residual_bound(now.objective) + in_residual
    error = np.where(new.proved & known.proved, np.fmin(known.slack * measure + in_measure, error), error)
    converged = np.isfinite(error) & (new.plausible if run.tol is None else error <= run.goal)

    blur = _LEEWAY * (run.rhs.eps * known.n**0.5 * size + in_residual + HIDDEN_IN_RESIDUAL * EPS * old_size)
    fits = now.objective <= before.objective * (1 + HIDDEN_IN_NORM) + blur
    sound = new.found & fits & np.isfinite(blur) & ~(measure > _LEEWAY * in_measure + blur)
    if ordinary.null_space is not None and ordinary.null_space.basis is not None:
        astray, length = run.space.fetch(norm(ordinary.null_space.null_part(new.x)), norm(new.x))
        sound &= in_null[:, None] | (astray <= _MOST_ASTRAY * length)
    preferred = ~(stands[:, None] & old_converged) & (new.plausible | (now.objective <= before.objective))
    taken = (sound & (converged | preferred)).all(axis=1, keepdims=True)

    figures = (np.where(taken, ours, theirs) for ours, theirs in zip(now[1:], before[1:], strict=True))
    run.insist_on(run.where(taken, new.x, old), Evaluation(run.where(taken, now.gradient, before.gradient), *figures))
    run.error, run.converged = np.where(taken, error, old_error), np.where(taken, converged, old_converged)
    run.rank = np.where(taken, np.where(new.plausible, new.rank, -1), run.rank[:, None])[:, 0]
    run.rank_in_doubt = bool(np.where(taken, ~new.plausible, run.rank_in_doubt).any())
    return chosen & ~stands & ~taken[:, 0]
