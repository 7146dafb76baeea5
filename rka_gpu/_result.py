"""What a call hands back: its result, its status, and what it may warn of or raise."""

from __future__ import annotations

import enum
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np


class ConvergenceWarning(UserWarning):
    """The returned ``x`` is not known to be the answer that was asked for."""


class BackendUnavailableError(RuntimeError):
    """The requested back end cannot run here. The message gives the cause and the remedy."""


class Status(enum.Enum):
    """Why a run ended. ``message`` says what to do about it."""

    CONVERGED = "The requested accuracy was reached and verified; use x."
    COMPLETED = "All iterations ran and no tolerance was set; check residual_norm, or pass tol."
    ITERATION_LIMIT = (
        "The iterations ran out before tol was met; raise iterations, or use solve() if the "
        "system is noisy or ill-conditioned."
    )
    PASS_LIMIT = "The passes ran out before the answer was verified; raise max_passes or loosen tol."
    TIME_LIMIT = "The time ran out before the answer was verified; raise time_limit or loosen tol."
    STOPPED = "The callback stopped the run; pass x as x0 to carry on."
    DIVERGED = "The iterates diverged; lower alpha, or use alpha='auto'."
    PRECISION_LIMIT = (
        "Rounding errors hide whether the requested accuracy was reached; loosen tol, use float64, or add damp."
    )
    OUT_OF_RANGE = "The solution does not fit in its dtype; rescale A or b, or use float64."
    NO_DATA = "No row has both a value and a weight for this target, so its x is NaN; leave it out."

    @property
    def message(self) -> str:
        """One sentence on what happened and what to do."""
        return self.value

    def __repr__(self) -> str:
        return f"Status.{self.name}"


@dataclass(frozen=True)
class Deferred:
    """A stand-in for a field of a `Result`. `compute` gives the field's value when it is first read."""

    compute: Callable[[], Any]


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The outcome of `rka` or `solve`.

    With a batch or several right-hand sides, ``converged``, ``status``, ``residual_norm`` and
    ``error_estimate`` are NumPy arrays with one entry for each; so is ``alpha`` in a batch.

    Attributes
    ----------
    x : array
        The solution, as the kind of array that went in.
    converged : bool
        Whether the requested accuracy was verified on all rows.
    status : Status
        Why the run ended.
    residual_norm : float
        ``‖b − Ax‖``, with the sample weights and without the damping term.
    error_estimate : float
        A bound on ``‖A(x − x*)‖ / ‖b‖``, the quantity that ``tol`` limits.
    iterations : int
        RKA iterations and conjugate-gradient steps, added up.
    passes : float
        Rows read, divided by m.
    q, alpha : int, float
        Rows per iteration and relaxation of the last RKA run; 0 where none was needed.
    method : str
        The stages that ran, joined by ``" + "``.
    backend : str
        ``"numpy"``, ``"cpu"`` or ``"cuda"``.
    seed : int
        Pass it back to repeat the run.
    history : numpy.ndarray or None
        With ``record_every=k``, ``history[j]`` is the iterate after ``j * k`` iterations.
    elapsed : float
        Seconds for the whole call.
    rank : int, numpy.ndarray or None
        The rank of A that x is based on; an array in a batch. None where it was not found.
    """

    x: Any
    converged: Any
    status: Any
    residual_norm: Any
    error_estimate: Any
    iterations: int
    passes: float
    q: int
    alpha: Any
    method: str
    backend: str
    seed: int
    history: Any
    elapsed: float
    rank: Any = None  # the default also serves a result that was pickled without this field

    def __getattribute__(self, name: str) -> Any:
        """Compute and store a `Deferred` field when it is read. Reading `__dict__`, as pickle does, computes all."""
        value = object.__getattribute__(self, name)
        if isinstance(value, Deferred):
            with np.errstate(all="ignore"):
                value = value.compute()
            object.__setattr__(self, name, value)
        elif name == "__dict__":
            for field in list(value):
                getattr(self, field)
        return value

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)

    def __repr__(self) -> str:
        if isinstance(self.status, Status):
            status, worst = self.status.name, ""
        else:
            counts = Counter(status.name for status in np.ravel(self.status))
            status = ", ".join(f"{count} {name}" for name, count in counts.items())
            worst = "largest "
        residual_norm = np.fmax.reduce(np.ravel(self.residual_norm), initial=0)
        error_estimate = np.fmax.reduce(np.ravel(self.error_estimate), initial=0)
        return (
            f"Result({status}: x of shape {tuple(self.x.shape)}, "
            f"{worst}residual_norm={residual_norm:.6g}, "
            f"{worst}error_estimate={error_estimate:.2g},\n"
            f"       method={self.method!r}, backend={self.backend!r}, iterations={self.iterations}, "
            f"passes={self.passes:.3g}, elapsed={self.elapsed:.3g} s)"
        )


@dataclass(frozen=True, eq=False)
class Progress:
    """What a callback receives. It stops the run by returning a true value.

    Attributes
    ----------
    x : numpy.ndarray
        A copy of the current iterate.
    error_estimate : float or numpy.ndarray
        A running estimate of ``‖A(x − x*)‖ / ‖b‖``. Unlike the one in `Result`, it is unverified.
    iterations, passes, elapsed : int, float, float
        As in `Result`, so far.
    """

    x: Any
    error_estimate: Any
    iterations: int
    passes: float
    elapsed: float
