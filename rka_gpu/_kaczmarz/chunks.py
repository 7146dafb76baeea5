"""Algorithm 1 in chunks of iterations, with a look at the residual after each."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from .._monitor import CODE, Monitor
from .._result import Status
from ..backends.base import Array, Host, Keep
from ..backends.interface import Step
from ..backends.linalg import ratio
from .correction import LastSweep
from .inliers import Inliers
from .iteration import Method
from .quantile import UNSETTLED_WITHIN, Within
from .sampling import Stream, generator, key, longest_chunk, watcher
from .settling import UNSETTLED, Settling

#: A residual this many times the start's means divergence: at once, and at the end of the run.
_RUNAWAY, _GROWN = 1e12, 10.0
_WATCHED_ROWS = 256
#: A chunk has this many times the iterations so far: few if someone may stop the run, or follows its course.
_WATCHED_GROWTH, _GROWTH = 0.25, 3
#: After an x that meets tol has been refused, the next look waits this many times as long.
_LONGER_PAUSE = 4
#: The code of a solution that is still iterated.
_RUNNING = -1
#: The code of a solution that needs no more iterations, and gets its status at the end.
_RESTING = -2


@dataclass
class ChunkedRun:
    """A system that has converged, settled or diverged keeps its x while the others go on.

    An open-ended run with no `average_from` returns the mean of the iterates between its last two looks at x.
    """

    monitor: Monitor
    step: Step
    method: Method
    draw: Callable[[slice], Array]
    q: int
    iterations: int
    average_from: int | None
    record_every: int | None
    tol: float | None
    reach: Host
    seed: int
    quantile: float | None
    sweep: LastSweep
    #: With a quantile, what measures the residual on all rows within it.
    within: Within | None
    settling: Settling | None

    def from_start(self, x: Array) -> tuple[Array, Host, Host, Host, Host | None]:
        """The answer, status codes, residual norms, error bounds and history."""
        monitor, rhs, matrix = self.monitor, self.monitor.rhs, self.monitor.matrix
        settling, every = self.settling, self.record_every
        first_averaged = self._first_averaged()
        keep = Keep(first_averaged - 1, range(every - 1, self.iterations, every) if every else range(0))
        space = matrix.space
        history = [rhs.unpack(space.get(x)[None])] if every else []
        tail_sum = x * (first_averaged == 0)
        answer = rhs.rounded(x)
        codes = np.full(x.shape[:2], _RUNNING)
        goal = -np.inf if self.tol is None else self.tol * rhs.b_norm
        watch, longest = watcher(rhs, _WATCHED_ROWS, self.seed), longest_chunk(matrix, x.shape, self.q)
        watch_within, swept, confirmed_at, pause = self._watched_within(), None, 0, 0.0
        growth = _WATCHED_GROWTH if self.tol is not None or every or monitor.watched else _GROWTH

        while monitor.iterations < self.iterations and monitor.halted is None and (codes == _RUNNING).any():
            done = monitor.iterations
            last = min(self.iterations, settling.next_look) if settling else self.iterations
            span = slice(done, min(done + min(max(8, int(done * growth)), longest), last))
            chunk = self.method(x, self.draw(span), self.step, keep.within(span))
            monitor.iterations, swept = span.stop, None
            tail_sum += chunk.tail_sum
            averaged = span.stop - first_averaged + 1
            latest = rhs.rounded(tail_sum / averaged if averaged > 0 else chunk.x)
            recorded = space.later(partial(tuple, (chunk.history, x) if every else ()))
            estimate = space.get(watch(latest))

            running = codes == _RUNNING
            if every:
                history.append(rhs.unpack(np.where(running[:, :, None], *recorded())))
            codes[running & ~(estimate <= _RUNAWAY * self.reach)] = CODE[Status.DIVERGED]
            usable = (running & (estimate < np.inf))[:, :, None]
            if usable.all():
                x, answer = chunk.x, latest
            else:
                x, answer = np.where(space.put(usable), chunk.x, x), np.where(space.put(usable), latest, answer)

            if watch_within and (self.tol is not None or monitor.watched or (settling and settling.restarts_tail)):
                estimate = watch_within(answer) * rhs.b_norm

            # A few rows cannot prove tol. Sweep when they suggest it, but not more than once a pass.
            since = (span.stop - confirmed_at) * self.q / matrix.m
            hopeful = ((estimate <= goal) & (codes == _RUNNING)).any() and since >= pause
            if self.tol is not None and (hopeful or since >= max(16, pause)):
                (answer, swept), confirmed_at = self._error(answer), span.stop
                pause = max(_LONGER_PAUSE * since * np.isinf(swept).any(), 1)
                codes[(codes == _RUNNING) & (swept <= goal)] = CODE[Status.CONVERGED]
            if settling and span.stop >= settling.next_look:
                resting = settling.look(answer, span.stop, ratio(estimate, rhs.b_norm))
                codes[resting & (codes == _RUNNING)] = _RESTING
                if settling.restarts_tail:
                    tail_sum, first_averaged = space.xp.zeros_like(x), span.stop + 1
                    keep = keep._replace(tail_from=span.stop)
            monitor.report(answer, estimate)

        answer, error = self._error(answer) if swept is None else (answer, swept)
        residual = self._residual(answer) if self.quantile else error
        unfinished = monitor.halted or (Status.COMPLETED if self.tol is None else Status.ITERATION_LIMIT)
        endings = [codes >= 0, error <= goal, ~(residual <= _GROWN * self.reach)]
        codes = np.select(endings, [codes, CODE[Status.CONVERGED], CODE[Status.DIVERGED]], CODE[unfinished])
        return answer, codes, residual, error, np.concatenate(history) if every else None

    def _first_averaged(self) -> int:
        """The first iterate of the mean that is returned; one beyond the last if none is averaged."""
        if self.settling and self.settling.restarts_tail:
            return 1
        return self.iterations + 1 if self.average_from is None else self.average_from

    def _watched_within(self) -> Within | None:
        matrix, sieve = self.monitor.matrix, self.step.sieve
        if not (sieve and self.quantile):
            return None
        rows = matrix.place(matrix.subset(key(self.seed, Stream.WATCHED_ROWS), _WATCHED_ROWS)[None])
        return Within(self.monitor.rhs, self.quantile, sieve.inverse_squares, rows)

    @cached_property
    def _inliers(self) -> Inliers:
        return Inliers(self.monitor.rhs, self.step.scale)

    def _error(self, x: Array) -> tuple[Array, Host]:
        """x, which a quantile may have had to mend, and what `tol` limits, times ‖b‖."""
        within, rhs = self.within, self.monitor.rhs
        if within is None or self.tol is None:
            return x, self._residual(x) if within is None else within(x) * rhs.b_norm
        probe = generator(self.seed, Stream.PROBE).standard_normal((len(x), 1, x.shape[2])).astype(x.dtype)
        x, shares = within.confirm(x, self.tol, lambda: self._inliers, probe, self.step.bounds)
        return x, shares * rhs.b_norm

    def doubt(self, x: Array, completed: Host) -> str:
        """Why the `completed` solutions, which no `tol` vouches for, may be wrong; nothing if no sign of that shows."""
        if self.settling is None or not completed.any():
            return ""
        within, bounded = self.within, self.step.bounds is not None
        if within and completed.all() and (doubt := within.doubt(x, lambda: self._inliers, bounded)):
            return doubt
        unsettled = self.settling.unsettled(x, self.monitor.iterations) & completed
        if not unsettled.any():
            return ""
        unsettled = unsettled[:, ::2] | unsettled[:, 1::2] if self.monitor.rhs.split else unsettled
        which = f"In {unsettled.sum()} of {unsettled.size} solutions, " if unsettled.size > 1 else ""
        return which + (UNSETTLED_WITHIN if within else UNSETTLED)

    def _residual(self, x: Array) -> Host:
        return np.sqrt(self.monitor.matrix.space.get(self.sweep(x).squares))
