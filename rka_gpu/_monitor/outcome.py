"""How a call ends: with a status for each solution, with a warning, or with an exception on every rank."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from .._inputs.group import Group
from .._result import ConvergenceWarning, Result, Status

#: The code of each status. A call holds statuses as integers, so that a batch needs no loop. `CONVERGED` is 0.
CODE = {status: np.int8(code) for code, status in enumerate(Status)}
#: The status of each code, as an array that an array of codes can index.
STATUSES = np.array(list(Status), object)


@contextmanager
def collective_call(group: Group) -> Iterator[None]:
    """Open the scope of a public call, in which an exception on one rank is raised on all.

    NumPy's floating-point warnings are off, since the call detects and reports overflow itself.
    """
    with group.together(), np.errstate(all="ignore"):
        yield


def warn_if_short(
    result: Result,
    expected: tuple[Status, ...],
    advice: str = "",
    messages: dict[Status, str] | None = None,
    stacklevel: int = 3,
    category: type[Warning] = ConvergenceWarning,
) -> None:
    """Warn the caller of a public function if some solution's status is not among the `expected` ones.

    `messages` replace the messages of some statuses, and `advice` ends the warning.
    """
    if result.converged is True or np.all(result.converged):
        return
    statuses = np.ravel(np.array(result.status, object))
    short = ~np.isin(statuses, np.array(expected, object))
    if not short.any():
        return
    how_many = f"{short.sum()} of {short.size} solutions did not converge. " if short.size > 1 else ""
    met = set(statuses[short])
    causes = " ".join((messages or {}).get(status, status.message) for status in Status if status in met)
    worst = np.fmax.reduce(np.ravel(result.error_estimate)[short])
    estimate = "" if np.isnan(worst) else f" (error estimate {worst:.1e})"
    warnings.warn(f"{how_many}{causes}{estimate}{advice}", category, stacklevel=stacklevel)
