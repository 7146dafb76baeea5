"""The bookkeeping of one call: its limits, callback and progress bar, and the `Result` at its end."""

from __future__ import annotations

import copy
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from ._inputs.group import Group
from ._inputs.problem import Problem
from ._progress import Bar
from ._result import ConvergenceWarning, Deferred, Progress, Result, Status
from .backends.base import Array, Host

Callback = Callable[[Progress], Any]

STATUSES = np.array(list(Status), object)
#: Statuses are held as integers while a call runs, so that a batch needs no loop. `CONVERGED` is 0.
CODE = {status: np.int8(code) for code, status in enumerate(Status)}


@contextmanager
def collective_call(group: Group) -> Iterator[None]:
    """The scope of a public call. Overflow is detected and reported there, so NumPy need not warn of it."""
    with group.together(), np.errstate(all="ignore"):
        yield


class Monitor:
    def __init__(
        self,
        problem: Problem,
        started: float,
        callback: Callback | None,
        *,
        max_passes: float = np.inf,
        time_limit: float = np.inf,
    ) -> None:
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be callable, not {callback!r}")
        self.problem, self.matrix = problem, problem.matrix
        self.started, self.callback = started, callback
        self.max_passes, self.time_limit = max_passes, time_limit
        self.halted: Status | None = None
        self.iterations = 0
        self.q, self.alpha = 0, np.zeros(1)  # of the last RKA run
        self.stages: list[str] = []
        self._bar: Bar | None = None

    @contextmanager
    def progress_bar(self, shown: bool, iterations: int | None, goal: float = 1.0) -> Iterator[Bar | None]:
        """Show a `Bar` on the first rank."""
        if not shown or self.matrix.group.rank:
            yield None
            return
        with closing(Bar(iterations, goal)) as self._bar:
            yield self._bar

    @contextmanager
    def part(self, systems: Host) -> Iterator[Monitor]:
        """The monitor for some systems of a batch, with the same limits. Their passes count as whole ones."""
        part = copy.copy(self)
        part.problem, part.callback, part._bar = self.problem.part(systems), None, None
        part.matrix = part.problem.matrix
        yield part
        self.halted, self.iterations, self.matrix.passes = part.halted, part.iterations, part.matrix.passes

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self.started

    def late(self) -> bool:
        """Whether to break off a long piece of work. Ranks never do, since their clocks differ."""
        return not self.matrix.group.distributed and self.elapsed > self.time_limit

    @cached_property
    def watched(self) -> bool:
        """Whether some rank has a callback, which has to hear of every pass."""
        return any(self.matrix.group.share(self.callback is not None))

    def announce(self, work: str) -> None:
        if work and self._bar is not None:
            self._bar.stage(work)

    def enter(self, stage: str, on_host: bool = False) -> None:
        """Add a stage to `Result.method`. With the cuda back end, one that the host works on says so."""
        self.announce(stage)
        stage += " (host)" * (on_host and self.matrix.backend_name == "cuda")
        if stage not in self.stages:
            self.stages.append(stage)

    def affords(self, passes: float) -> bool:
        """Whether the run may go on for that many passes."""
        return self.halted is None and self.matrix.passes + passes <= self.max_passes

    def report(self, x: Array, error: Host) -> None:
        """Tell the caller how far the run is, and learn whether any rank wants to stop it."""
        stopped = False
        if self._bar is not None:
            self._bar.advance(
                self.iterations, self.matrix.passes, float(np.max(self.problem.units.relative(error), initial=0))
            )
        if self.halted is not None:
            return
        if self.callback is not None:
            unpacked, estimate = self.problem.unpack(self.matrix.space.get(x)), self.problem.units.relative(error)
            stopped = bool(
                self.callback(Progress(unpacked, estimate, self.iterations, self.matrix.passes, self.elapsed))
            )
        self.check(stopped)

    def check(self, stopped: bool = False) -> None:
        late = self.elapsed > self.time_limit
        if self.matrix.group.distributed:
            stopped, late = self.matrix.group.sum(np.array([stopped, late], float))[0]
        if self.halted is None and (stopped or late):
            self.halted = Status.STOPPED if stopped else Status.TIME_LIMIT

    def result(
        self, x: Array, codes: Host, residual: Host, error: Host, in_range: bool = False, rank: Host | None = None,
        **fields: Any,
    ) -> Result:  # fmt: skip
        """The `Result` for (B, k) status codes, residual norms and error bounds. x may be known to be `in_range`.

        A large batch's figures would take longer than its kernel, so they are left until they are read.
        """
        problem, matrix, x = self.problem, self.matrix, self.problem.for_caller(x)
        if not in_range:
            lost = ~problem.representable(x) & (codes != CODE[Status.DIVERGED])
            codes, error = np.where(lost, CODE[Status.OUT_OF_RANGE], codes), np.where(lost, np.inf, error)
        if problem.split:  # converged only if both the real and the imaginary part are
            codes = np.maximum(codes[:, ::2], codes[:, 1::2])
        units, solution = problem.units, problem.unpack(x)

        def figure(compute: Callable[[], Any]) -> Any:
            return compute() if matrix.batch is None else Deferred(compute)

        def of_each_system(values: Host) -> Any:
            return values[0].item() if matrix.batch is None else Deferred(np.broadcast_to(values, matrix.batch).copy)

        return Result(
            x=problem.export(solution) if problem.export else solution,
            converged=units.per_system(codes == CODE[Status.CONVERGED]),
            status=figure(lambda: units.per_system(STATUSES[codes])),
            residual_norm=figure(lambda: units.norms(residual)),
            error_estimate=figure(lambda: units.relative(error)),
            rank=None if rank is None or rank.min() < 0 else of_each_system(rank),
            iterations=self.iterations,
            passes=matrix.passes,
            q=self.q,
            alpha=of_each_system(np.asarray(self.alpha, float)),
            method=" + ".join(self.stages or ["sweep"]) + (" (streamed)" if matrix.streamed else ""),
            backend=matrix.ran_on(),
            elapsed=self.elapsed,
            **fields,
        )


def warn_if_short(
    result: Result, expected: tuple[Status, ...], advice: str = "", messages: dict[Status, str] | None = None,
    stacklevel: int = 3,
) -> None:  # fmt: skip
    """Warn the caller of a public function about any status but the `expected` ones. `messages` replace their own."""
    if result.converged is True or np.all(result.converged):
        return
    statuses = np.ravel(np.array(result.status, object))
    short = ~np.isin(statuses, np.array(expected, object))
    if short.any():
        which = f"{short.sum()} of {short.size} solutions did not converge. " if short.size > 1 else ""
        causes = " ".join(
            (messages or {}).get(status, status.message) for status in Status if status in set(statuses[short])
        )
        worst = np.fmax.reduce(np.ravel(result.error_estimate)[short])
        estimate = "" if np.isnan(worst) else f" (error estimate {worst:.1e})"
        warnings.warn(f"{which}{causes}{estimate}{advice}", ConvergenceWarning, stacklevel=stacklevel)
