"""The bookkeeping of one call: its limits, its callback and its progress bar."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from ._inputs.group import Group
from ._inputs.layout import Layout
from ._inputs.matrix import Matrix
from ._inputs.right_sides import RightSides
from ._progress import Bar
from ._result import ConvergenceWarning, Progress, Result, Status
from .backends.base import Array, Host

T = TypeVar("T")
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
    """One serves a whole call, whichever way it goes. It watches one run of the core, or of `rka`, at a time."""

    #: Those of the run that is being watched.
    rhs: RightSides
    matrix: Matrix

    def __init__(
        self,
        layout: Layout,
        matrix: Matrix,
        started: float,
        callback: Callback | None = None,
        max_passes: float = np.inf,
        time_limit: float = np.inf,
    ) -> None:
        """It counts the passes of that matrix, and of all that are made from it."""
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be callable, not {callback!r}")
        self.layout, self.group, self.tally, self._on_cuda = layout, matrix.group, matrix.tally, matrix.on_cuda
        self.started, self.callback = started, callback
        self.max_passes, self.time_limit = max_passes, time_limit
        self.halted: Status | None = None
        self.iterations = 0
        self.q, self.alpha = 0, np.zeros(1)  # of the last RKA run
        self.stages: list[str] = []
        #: What the bar counts in place of the iterations, if b is read in blocks.
        self.targets_done: int | None = None
        self._reported = 0, 0.0
        self._bar: Bar | None = None
        self._places: Host | None = None

    @contextmanager
    def progress_bar(self, shown: bool, count: int | None, goal: float = 1.0) -> Iterator[Bar | None]:
        """Show a `Bar` on the first rank."""
        if not shown or self.group.rank:
            yield None
            return
        with closing(Bar(count, goal)) as self._bar:
            yield self._bar

    def all_places(self) -> Host | None:
        """The (B, k) numbers of the call's solutions, by which a part of them reports. None if nobody listens."""
        return self._all_places if self.callback is not None or self._bar is not None else None

    @cached_property
    def _all_places(self) -> Host:
        return np.arange(math.prod(self.layout.grid)).reshape(self.layout.grid)

    @contextmanager
    def watching(self, rhs: RightSides, places: Host | None) -> Iterator[None]:
        """The scope of a run on the solutions at those places. Without places, the caller hears nothing of it."""
        before = {name: vars(self).get(name) for name in ("rhs", "matrix", "_places")}
        self.rhs, self.matrix, self._places = rhs, rhs.matrix, places
        try:
            yield
        finally:
            vars(self).update(before)

    def reserving(self, passes: float) -> AbstractContextManager[None]:
        """A scope whose work leaves that many passes for what follows it."""
        return self._limited_to(self.max_passes - passes)

    def within(self, passes: float) -> AbstractContextManager[None]:
        """A scope whose work takes at most that many further passes."""
        return self._limited_to(min(self.max_passes, self.passes + passes))

    @contextmanager
    def _limited_to(self, max_passes: float) -> Iterator[None]:
        whole, self.max_passes = self.max_passes, max_passes
        try:
            yield
        finally:
            self.max_passes = whole

    def slowest_of(self, parts: Iterable[T]) -> Iterator[T]:
        """Yield parts of the targets, to be solved in turn. The passes and iterations that count are the slowest's."""
        start = most = self.passes, self.iterations
        for part in parts:
            self.tally.passes, self.iterations = start
            yield part
            most = max(most[0], self.passes), max(most[1], self.iterations)
        self.tally.passes, self.iterations = most

    @property
    def passes(self) -> float:
        return self.tally.passes

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self.started

    @property
    def shortfall(self) -> Status:
        """The status of a solution whose run has met one of the call's limits."""
        return self.halted or Status.PASS_LIMIT

    def late(self) -> bool:
        """Whether to break off a long piece of work. Ranks never do, since their clocks differ."""
        return not self.group.distributed and self.elapsed > self.time_limit

    @cached_property
    def watched(self) -> bool:
        """Whether some rank has a callback, which has to hear of every pass."""
        return any(self.group.share(self.callback is not None))

    def announce(self, work: str) -> None:
        if work and self._bar is not None:
            self._bar.stage(work)

    def enter(self, stage: str, on_host: bool = False) -> None:
        """Add a stage to `Result.method`. With the cuda back end, one that the host works on says so."""
        self.announce(stage)
        if on_host and self._on_cuda:
            stage += " (host)"
        if stage not in self.stages:
            self.stages.append(stage)

    def affords(self, passes: float) -> bool:
        """Whether the call may go on for that many passes."""
        return self.halted is None and self.passes + passes <= self.max_passes

    def report(self, x: Array, error: Host) -> None:
        """`tell` for the run that is being watched, from its own x and error bounds."""
        rhs = self.rhs
        self.tell(self._places, lambda: rhs.unpack(rhs.matrix.space.get(x)), lambda: rhs.units.relative(error))

    def tell(self, places: Host | None, x: Callable[[], Host], errors: Callable[[], Host]) -> None:
        """Tell the caller how far the solutions at those places are, and learn whether any rank wants to stop.

        The two functions give their (B, n, k) x and their (B, k) error estimates, and are called only if need be.
        """
        if places is not None and self._bar is not None:
            self.show(float(np.max(errors(), initial=0)))
        if self.halted is not None:
            return
        stopped = False
        if places is not None and places.size and self.callback is not None:
            all_x, all_errors = self._iterates
            own = places >= 0  # a run may have right-hand sides besides the caller's
            all_x[places[own]], all_errors[places[own]] = x().swapaxes(1, 2)[own], errors()[own]
            (systems, k), layout = self.layout.grid, self.layout
            shown = layout.unfolded(all_x.reshape(systems, k, layout.n).swapaxes(1, 2).copy())
            estimate = layout.figures(all_errors.reshape(systems, k).copy())
            stopped = bool(self.callback(Progress(shown, estimate, *self._counts(), self.elapsed)))
        self.check(stopped)

    def _counts(self) -> tuple[int, float]:
        """The iterations and passes to report. They never fall, although each of the `slowest_of` starts over."""
        self._reported = max(self._reported[0], self.iterations), max(self._reported[1], self.passes)
        return self._reported

    def show(self, error: float) -> None:
        """Move the bar, if there is one."""
        if self._bar is not None:
            iterations, passes = self._counts()
            self._bar.advance(iterations if self.targets_done is None else self.targets_done, passes, error)

    @cached_property
    def _iterates(self) -> tuple[Host, Host]:
        """The last x and error estimate at each place. They are zero and infinity until a target has had its turn."""
        count = math.prod(self.layout.grid)
        return np.zeros((count, self.layout.n), self.layout.dtype), np.full(count, np.inf)

    def check(self, stopped: bool = False) -> None:
        """Halt the call if its time is up on any rank, or if any rank's callback has `stopped` it."""
        late = self.elapsed > self.time_limit
        if self.group.distributed:
            stopped, late = self.group.sum(np.array([stopped, late], float))[0]
        if self.halted is None and (stopped or late):
            self.halted = Status.STOPPED if stopped else Status.TIME_LIMIT


def warn_if_short(
    result: Result, expected: tuple[Status, ...], advice: str = "", messages: dict[Status, str] | None = None,
    stacklevel: int = 3, category: type[Warning] = ConvergenceWarning,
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
        warnings.warn(f"{which}{causes}{estimate}{advice}", category, stacklevel=stacklevel)
