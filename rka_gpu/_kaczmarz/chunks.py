"""The loop of `rka`: Algorithm 1 in chunks of iterations, with a look at the residual after each.

A *chunk* is the iterations between two estimates of the residual. Those come from a fixed sample, the *watched* rows.
Only a *sweep*, which reads all rows, can confirm `tol`. A *pass* is as much work as reading A once.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from .._monitor import CODE, Monitor
from .._result import Status
from ..backends.base import Array, Host, Keep
from ..backends.interface import Step
from ..backends.linalg import ratio
from .arguments import Options
from .correction import LastSweep
from .inliers import Inliers
from .quantile import UNSETTLED_WITHIN, WithinQuantile
from .sampling import Stream, generator, key, longest_chunk, sampled_residual
from .settling import UNSETTLED, Settling
from .tuning import Tuning

#: A residual of this many times that at the start ends a run at once, as diverged.
_RUNAWAY = 1e12
#: A residual of this many times that at the start counts as divergence at the end of a run.
_GROWN = 10.0
#: The number of rows from which the residual is estimated after each chunk.
_WATCHED_ROWS = 256
#: A chunk has this many times the iterations so far, so that a run takes few calls to the back end.
_GROWTH = 3
#: The growth of the chunks if a `tol` or a callback may end the run, or if its iterates are recorded.
_FINE_GROWTH = 0.25
#: The iterations in the first chunks.
_SHORTEST_CHUNK = 8
#: With a `tol`, all rows are checked after this many passes of iterations, whatever the watched rows suggest.
_PASSES_BETWEEN_CHECKS = 16
#: If an x that meets `tol` is refused, because the rows that fit do not determine it, the wait grows by this factor.
_LONGER_PAUSE = 4
#: The status code of a solution that is still iterated.
_RUNNING = -1
#: The status code of a solution that needs no more iterations, and gets its true status at the end.
_RESTING = -2


class Answer(NamedTuple):
    """The end of a run. All but x are on the host."""

    x: Array  # (B, k, n)
    codes: Host  # (B, k): the statuses
    residual: Host  # (B, k): ‖b − Ax‖
    error: Host  # (B, k): the figure that `tol` limits; see `ChunkedRun._error`
    history: Host | None  # None unless iterates are recorded


@dataclass
class ChunkedRun:
    """One run of `rka`. A solution that has converged, settled or diverged keeps its x while the others go on.

    An open-ended run with no `average_from` returns the mean of the iterates between its last two looks at x.
    """

    monitor: Monitor
    options: Options
    step: Step
    tuning: Tuning
    #: Gives the (B, iterations, q) rows for a span of iterations.
    draw: Callable[[slice], Array]
    #: The most iterations that the run may take.
    iterations: int
    #: (B, k): a bound on the residual norm at the start, against which divergence is judged.
    start_residual: Host
    sweep: LastSweep
    #: Measures the residual on all rows within the quantile. None without a quantile.
    within: WithinQuantile | None
    #: Judges whether x has settled. None if the run is not checked for that.
    settling: Settling | None

    def iterate(self, x: Array) -> Answer:
        """Iterate from x until no solution is still running, the iterations are used up, or the callback says stop."""
        monitor, rhs, matrix = self.monitor, self.monitor.rhs, self.monitor.matrix
        space, settling, q = matrix.space, self.settling, self.tuning.q
        tol, every = self.options.tol, self.options.record_every

        first_averaged = self._first_averaged()
        keep = Keep(first_averaged - 1, range(every - 1, self.iterations, every) if every else range(0))
        history = [rhs.unpack(space.get(x)[None])] if every else []
        tail_sum = x * (first_averaged == 0)  # the start counts only if the averaging begins with it
        answer = rhs.rounded(x)  # the last iterate, or the mean of the tail
        codes = np.full(x.shape[:2], _RUNNING)
        goal = -np.inf if tol is None else tol * rhs.b_norm

        watch = sampled_residual(rhs, _WATCHED_ROWS, self.options.seed)
        longest = longest_chunk(matrix, x.shape, q)
        watch_within = self._residual_within_quantile()
        growth = _FINE_GROWTH if tol is not None or every or monitor.watched else _GROWTH
        error = None  # that of the present answer, once all rows have been checked
        checked_at = 0  # the iteration of the last such check
        pause = 0.0  # the passes to wait before the next

        while monitor.iterations < self.iterations and monitor.halted is None and (codes == _RUNNING).any():
            # Run a chunk, and estimate the residual of its answer.
            done = monitor.iterations
            length = min(max(_SHORTEST_CHUNK, int(done * growth)), longest)
            last = min(self.iterations, settling.next_look) if settling else self.iterations
            span = slice(done, min(done + length, last))
            chunk = self.tuning.method(x, self.draw(span), self.step, keep.within(span))
            monitor.iterations = span.stop
            error = None
            tail_sum += chunk.tail_sum
            averaged = span.stop - first_averaged + 1
            latest = rhs.rounded(tail_sum / averaged if averaged > 0 else chunk.x)
            # The history is fetched together with the estimate, which saves a wait for the GPU.
            recorded = space.later(partial(tuple, (chunk.history, x) if every else ()))
            estimate = space.get(watch(latest))

            # Take the new iterates for the solutions that are still running, unless they have overflowed.
            running = codes == _RUNNING
            if every:
                new, old = recorded()
                history.append(rhs.unpack(np.where(running[:, :, None], new, old)))  # a stopped solution repeats its x
            codes[running & ~(estimate <= _RUNAWAY * self.start_residual)] = CODE[Status.DIVERGED]
            usable = (running & (estimate < np.inf))[:, :, None]
            if usable.all():
                x, answer = chunk.x, latest
            else:
                x = np.where(space.put(usable), chunk.x, x)
                answer = np.where(space.put(usable), latest, answer)

            if watch_within and (tol is not None or monitor.watched or (settling and settling.restarts_tail)):
                estimate = watch_within(answer) * rhs.b_norm

            # A few rows cannot prove tol. Check all rows when the few suggest it, but not more than once a pass.
            passes_since = (span.stop - checked_at) * q / matrix.m
            hopeful = ((estimate <= goal) & (codes == _RUNNING)).any() and passes_since >= pause
            if tol is not None and (hopeful or passes_since >= max(_PASSES_BETWEEN_CHECKS, pause)):
                answer, error = self._error(answer)
                checked_at = span.stop
                refused = np.isinf(error).any()  # the rows within the quantile do not determine x
                pause = max(_LONGER_PAUSE * passes_since, 1) if refused else 1
                codes[(codes == _RUNNING) & (error <= goal)] = CODE[Status.CONVERGED]

            # An open-ended run asks from time to time whether x has settled.
            if settling and span.stop >= settling.next_look:
                resting = settling.look(answer, span.stop, ratio(estimate, rhs.b_norm))
                codes[resting & (codes == _RUNNING)] = _RESTING
                if settling.restarts_tail:
                    tail_sum = space.xp.zeros_like(x)
                    first_averaged = span.stop + 1
                    keep = keep._replace(tail_from=span.stop)
            monitor.report(answer, estimate)

        if error is None:
            answer, error = self._error(answer)
        residual = self._residual(answer) if self.options.quantile else error
        codes = self._final_codes(codes, error <= goal, residual)
        return Answer(answer, codes, residual, error, np.concatenate(history) if every else None)

    def doubt(self, x: Array, completed: Host) -> str:
        """Return a warning if the `completed` solutions, which no `tol` vouches for, may be wrong. Else it is empty."""
        if self.settling is None or not completed.any():
            return ""
        if self.within and completed.all():
            doubt = self.within.doubt(x, lambda: self._inliers, bounded=self.step.bounds is not None)
            if doubt:
                return doubt
        unsettled = self.settling.unsettled(x, self.monitor.iterations) & completed
        if not unsettled.any():
            return ""
        if self.monitor.rhs.split:  # the real and the imaginary part are one solution
            unsettled = unsettled[:, ::2] | unsettled[:, 1::2]
        which = f"In {unsettled.sum()} of {unsettled.size} solutions, " if unsettled.size > 1 else ""
        return which + (UNSETTLED_WITHIN if self.within else UNSETTLED)

    def _first_averaged(self) -> int:
        """Return the number of the first iterate in the tail mean. It is one beyond the last if none is averaged."""
        if self.settling and self.settling.restarts_tail:
            return 1
        return self.iterations + 1 if self.options.average_from is None else self.options.average_from

    def _residual_within_quantile(self) -> WithinQuantile | None:
        """Return a function of x: the relative residual of the watched rows within the quantile. None without one."""
        matrix, sieve, quantile = self.monitor.matrix, self.step.sieve, self.options.quantile
        if not (sieve and quantile):
            return None
        rows = matrix.place(matrix.subset(key(self.options.seed, Stream.WATCHED_ROWS), _WATCHED_ROWS)[None])
        return WithinQuantile(self.monitor.rhs, quantile, sieve.inverse_squares, rows)

    @cached_property
    def _inliers(self) -> Inliers:
        return Inliers(self.monitor.rhs, self.step.scale)

    def _error(self, x: Array) -> tuple[Array, Host]:
        """Return x, and the (B, k) errors that have to be within tol ‖b‖, from all rows.

        The error is the residual norm. With a quantile it is ‖b‖ times the relative residual on the rows within it,
        and if there is also a `tol`, x may have been fitted again; see `WithinQuantile.confirm`.
        """
        within, rhs, tol = self.within, self.monitor.rhs, self.options.tol
        if within is None:
            return x, self._residual(x)
        if tol is None:
            return x, within(x) * rhs.b_norm
        probe = generator(self.options.seed, Stream.PROBE).standard_normal((len(x), 1, x.shape[2])).astype(x.dtype)
        x, relative_residuals = within.confirm(x, tol, lambda: self._inliers, probe, self.step.bounds)
        return x, relative_residuals * rhs.b_norm

    def _residual(self, x: Array) -> Host:
        """Return the (B, k) norms ‖b − Ax‖."""
        return np.sqrt(self.monitor.matrix.space.get(self.sweep(x).squares))

    def _final_codes(self, codes: Host, meets_tol: Host, residual: Host) -> Host:
        """Return the codes, with a true status for each solution that was still running or resting."""
        ran_out = Status.COMPLETED if self.options.tol is None else Status.ITERATION_LIMIT
        diverged = ~(residual <= _GROWN * self.start_residual)
        already_final = codes >= 0
        return np.select(
            [already_final, meets_tol, diverged],
            [codes, CODE[Status.CONVERGED], CODE[Status.DIVERGED]],
            default=CODE[self.monitor.halted or ran_out],
        )
