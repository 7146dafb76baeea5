"""Telling the caller how a call is going, through its callback and its progress bar.

A call has B × k solutions, for B systems with k right-hand sides each. It may find them a few at a time, each time in
a *run* of a solver. A solution's *place* is its number among all of them, from 0 to B k − 1. A run reports under its
places, so the callback always sees the whole x. A *pass* is a read of m rows of A, and a *rank* is an MPI process.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from .._inputs.layout import Layout
from .._inputs.matrix import Matrix
from .._inputs.right_sides import RightSides
from .._progress import Bar
from .._result import Progress
from ..backends.base import Array, Host
from .limits import Limits

Callback = Callable[[Progress], Any]


class Monitor(Limits):
    """The limits of a whole call, with its callback and its progress bar. It follows one run at a time."""

    #: The right-hand sides of the current run, which `watching` sets.
    rhs: RightSides
    #: The matrix of that run.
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
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be callable, not {callback!r}")
        super().__init__(matrix, started, max_passes, time_limit)
        self.layout, self.callback = layout, callback
        self.q, self.alpha = 0, np.zeros(1)  # of the last RKA run
        self.stages: list[str] = []
        #: What the bar counts in place of the iterations, if b is read in blocks.
        self.targets_done: int | None = None
        self._on_cuda = matrix.on_cuda
        self._reported = 0, 0.0  # the iterations and passes that the caller was last told of
        self._bar: Bar | None = None
        self._places: Host | None = None  # of the current run

    # The bar and the stages

    @contextmanager
    def progress_bar(self, shown: bool, count: int | None, goal: float = 1.0) -> Iterator[Bar | None]:
        """Show a `Bar` within this scope, and yield it. Yield None unless it is `shown` and this is the first rank."""
        if not shown or self.group.rank:
            yield None
            return
        with closing(Bar(count, goal)) as self._bar:
            yield self._bar

    def show(self, error: float) -> None:
        """Move the bar, if there is one."""
        if self._bar is not None:
            iterations, passes = self._counts_to_report()
            self._bar.advance(iterations if self.targets_done is None else self.targets_done, passes, error)

    def announce(self, work: str) -> None:
        """Name the current work on the bar, if there is one."""
        if work and self._bar is not None:
            self._bar.stage(work)

    def enter(self, stage: str, on_host: bool = False) -> None:
        """Add a stage to `Result.method`. With the cuda back end, a stage that runs `on_host` is marked as such."""
        self.announce(stage)
        if on_host and self._on_cuda:
            stage += " (host)"
        if stage not in self.stages:
            self.stages.append(stage)

    # Reports from a run

    @cached_property
    def watched(self) -> bool:
        """Whether some rank has a callback, which has to hear of every pass."""
        return any(self.group.share(self.callback is not None))

    def all_places(self) -> Host | None:
        """Return the (B, k) places of all the call's solutions, or None if there is neither a callback nor a bar."""
        return self._all_places if self.callback is not None or self._bar is not None else None

    @cached_property
    def _all_places(self) -> Host:
        return np.arange(math.prod(self.layout.grid)).reshape(self.layout.grid)

    @contextmanager
    def watching(self, rhs: RightSides, places: Host | None) -> Iterator[None]:
        """Open the scope of a run on the solutions at `places`. If those are None, the caller hears nothing of it."""
        before = {name: vars(self).get(name) for name in ("rhs", "matrix", "_places")}
        self.rhs, self.matrix, self._places = rhs, rhs.matrix, places
        try:
            yield
        finally:
            vars(self).update(before)

    def report(self, x: Array, error: Host) -> None:
        """Tell the caller of the current run's (B, k, n) x and (B, k) error bounds, both in the run's own units."""
        rhs = self.rhs
        self.tell(self._places, lambda: rhs.unpack(rhs.matrix.space.get(x)), lambda: rhs.units.relative(error))

    def tell(self, places: Host | None, x: Callable[[], Host], errors: Callable[[], Host]) -> None:
        """Tell the caller how far the solutions at `places` are, and halt the call if any rank has to stop.

        The two functions give their (B, n, k) x and their (B, k) error estimates, and are called only if need be.
        """
        if places is not None and self._bar is not None:
            self.show(float(np.max(errors(), initial=0)))
        if self.halted is not None:
            return
        stopped = False
        if places is not None and places.size and self.callback is not None:
            all_x, all_errors = self._latest
            own = places >= 0  # a right-hand side that the run has added for itself has a negative place
            all_x[places[own]] = x().swapaxes(1, 2)[own]
            all_errors[places[own]] = errors()[own]

            layout = self.layout
            systems, k = layout.grid
            shown_x = layout.unfolded(all_x.reshape(systems, k, layout.n).swapaxes(1, 2).copy())
            shown_errors = layout.figures(all_errors.reshape(systems, k).copy())
            progress = Progress(shown_x, shown_errors, *self._counts_to_report(), self.elapsed)
            stopped = bool(self.callback(progress))
        self.check(stopped)

    @cached_property
    def _latest(self) -> tuple[Host, Host]:
        """The last x and error estimate at each place. They are zero and infinity until a run has reported there."""
        count = math.prod(self.layout.grid)
        return np.zeros((count, self.layout.n), self.layout.dtype), np.full(count, np.inf)

    def _counts_to_report(self) -> tuple[int, float]:
        """Return the most iterations and passes so far, which never fall, although `slowest_of` resets the counts."""
        iterations, passes = self._reported
        self._reported = max(iterations, self.iterations), max(passes, self.passes)
        return self._reported
