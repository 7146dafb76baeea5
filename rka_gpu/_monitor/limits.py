"""The limits of one call on its time and its passes, where a pass is a read of m rows of A."""

from __future__ import annotations

import time
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import TypeVar

import numpy as np

from .._inputs.matrix import Matrix
from .._result import Status

T = TypeVar("T")


class Limits:
    """The work and the time that a call has spent, and whether it may go on.

    The passes are those of `matrix`, and of all matrices that are made from it. `started` is a `time.perf_counter`.
    """

    def __init__(self, matrix: Matrix, started: float, max_passes: float, time_limit: float) -> None:
        self.group, self.tally = matrix.group, matrix.tally
        self.started = started
        self.max_passes, self.time_limit = max_passes, time_limit
        self.iterations = 0
        #: Why the whole call has to end: `STOPPED` or `TIME_LIMIT`. None while it may go on.
        self.halted: Status | None = None

    @property
    def passes(self) -> float:
        return self.tally.passes

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self.started

    @property
    def shortfall(self) -> Status:
        """The status to give an unfinished solution: why the call was halted, or else `PASS_LIMIT`."""
        return self.halted or Status.PASS_LIMIT

    def affords(self, passes: float) -> bool:
        """Return whether the call may go on for that many more passes."""
        return self.halted is None and self.passes + passes <= self.max_passes

    def late(self) -> bool:
        """Return whether to break off a long piece of work for lack of time.

        With several MPI ranks the answer is always no, since their clocks differ.
        """
        return not self.group.distributed and self.elapsed > self.time_limit

    def check(self, stopped: bool = False) -> None:
        """Halt the call if its time is up on any rank, or if any rank's callback has `stopped` it."""
        late = self.elapsed > self.time_limit
        if self.group.distributed:
            stopped, late = self.group.sum(np.array([stopped, late], float))[0]
        if self.halted is None and (stopped or late):
            self.halted = Status.STOPPED if stopped else Status.TIME_LIMIT

    def reserving(self, passes: float) -> AbstractContextManager[None]:
        """Return a scope whose work has to leave that many passes for what follows it."""
        return self._limited_to(self.max_passes - passes)

    def within(self, passes: float) -> AbstractContextManager[None]:
        """Return a scope whose work may take at most that many further passes."""
        return self._limited_to(min(self.max_passes, self.passes + passes))

    @contextmanager
    def _limited_to(self, max_passes: float) -> Iterator[None]:
        outer_limit = self.max_passes
        self.max_passes = max_passes
        try:
            yield
        finally:
            self.max_passes = outer_limit

    def slowest_of(self, parts: Iterable[T]) -> Iterator[T]:
        """Yield parts of the problem to be solved in turn, each from the present counts of passes and iterations.

        So each part may take all the passes that are left. Afterwards the counts are the highest that any part reached.
        A loop that breaks off early skips that, and keeps the counts of its last part.
        """
        start = most = self.passes, self.iterations
        for part in parts:
            self.tally.passes, self.iterations = start
            yield part
            most = max(most[0], self.passes), max(most[1], self.iterations)
        self.tally.passes, self.iterations = most
