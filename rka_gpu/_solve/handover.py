"""How a run ends after `fused.py` or `dual.py`.

Those two *settle* the well-conditioned systems of a batch: they solve them and prove the result. The planner of
`plan.py` takes the others. A *run* holds the iterate for B systems with k right-hand sides each.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..backends.base import Array, Host
from .run import Evaluation, Run
from .situation import Setup

#: Unsettled systems are copied and solved apart, up to this share of the batch. Beyond it, all are solved again.
MOST_COPIED = 0.25

Planner = Callable[[Run, Setup], None]


class Solutions(NamedTuple):
    """The results of `fused.py` or `dual.py`, in a run's units. All solutions of a system are settled, or none is."""

    x: Array  # (B, k, n)
    residual: Host  # (B, k): ‖b − Ax‖
    error: Host  # (B, k): a bound on ‖A(x − x*)‖
    settled: Host  # (B, k), or (B, 1)
    rank: Host  # (B,), or (1,)
    in_range: Host  # whether x surely survives its conversion to the caller's dtype


def accept(run: Run, found: Solutions) -> None:
    """Make the solutions those of the run. The settled ones have converged."""
    run.move(found.x)
    # No step follows, so the gradient is left out, and the residual norm stands for the other norms too.
    run.accept(Evaluation(None, found.residual, found.residual, found.residual), found.error, found.settled)
    run.rank = found.rank
    run.in_range = run.done and bool(found.in_range.all())


def finish(run: Run, setup: Setup, found: Solutions | None, planner: Planner) -> None:
    """End the run with the settled solutions, and have the planner solve the other systems."""
    if found is None or not (found.settled.all() or found.settled.mean() >= 1 - MOST_COPIED):
        return planner(run, setup)
    accept(run, found)
    if not run.done:
        _solve_apart(run, np.flatnonzero(~found.settled), Setup(setup.seed, reused=False), planner)
    run.monitor.report(run.x, run.error)


def _solve_apart(run: Run, systems: Host, setup: Setup, planner: Planner) -> None:
    """Have the planner solve a copy of some systems, and write their results into `run`'s arrays, in place."""
    now = run.evaluate()  # this is what `accept` has recorded, so it takes no read of A
    with run.monitor.watching(run.rhs.part(systems), None):
        part = Run(run.monitor, None, run.tol, run.q)
        planner(part, setup)
        x, now.residual[systems], run.error[systems] = part.outcome()
    run.x[run.space.put(systems)] = x
    run.converged[systems], run.rank[systems] = part.converged, part.rank
    run.out_of_passes = part.out_of_passes
    run.rank_in_doubt = part.rank_in_doubt
