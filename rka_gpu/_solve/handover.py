"""How a run ends after `fused` or `dual`, which settle the clear systems and leave the others to the planner."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..backends.base import Array, Host
from .run import Evaluation, Run
from .situation import Setup

#: The systems that are not settled are copied and solved apart, unless they are more than this share.
MOST_COPIED = 0.25

Planner = Callable[[Run, Setup], None]


class Solutions(NamedTuple):
    """In the units of a run. All solutions of a system are settled, or none is."""

    x: Array  # (B, k, n)
    residual: Host  # (B, k)
    error: Host  # (B, k)
    settled: Host  # (B, k), or (B, 1)
    rank: Host  # (B,), or (1,)
    in_range: Host


def accept(run: Run, found: Solutions) -> None:
    """Make those solutions the run's. The settled ones have converged."""
    run.move(found.x)
    run.accept(Evaluation(None, found.residual, found.residual, found.residual), found.error, found.settled)
    run.rank, run.in_range = found.rank, run.done and bool(found.in_range.all())


def finish(run: Run, setup: Setup, found: Solutions | None, planner: Planner) -> None:
    """End the run with the settled solutions, and have the planner solve the other systems."""
    if found is None or not (found.settled.all() or found.settled.mean() >= 1 - MOST_COPIED):
        return planner(run, setup)
    accept(run, found)
    if not run.done:
        _solve_apart(run, np.flatnonzero(~found.settled), Setup(setup.seed, reused=False), planner)
    run.monitor.report(run.x, run.error)


def _solve_apart(run: Run, systems: Host, setup: Setup, planner: Planner) -> None:
    """Replace those systems' results in `run`."""
    now = run.evaluate()
    with run.monitor.watching(run.rhs.part(systems), None):
        part = Run(run.monitor, None, run.tol, run.q)
        planner(part, setup)
        x, now.residual[systems], run.error[systems] = part.outcome()
    run.x[run.space.put(systems)] = x
    run.converged[systems], run.rank[systems] = part.converged, part.rank
    run.out_of_passes, run.rank_in_doubt = part.out_of_passes, part.rank_in_doubt
