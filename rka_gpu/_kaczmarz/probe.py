"""The test of whether RKA has run long enough to forget its start, in every direction.

An x that no longer moves may still be far off: along a small singular value it moves too slowly to be seen. So the same
iteration is run on A z = 0 from a random z, the *probe*, whose error has a part in every direction and is known
exactly. The start is *forgotten* once z has vanished, or has nothing left but its part in the null space of A.

Shapes are for B systems with k right-hand sides each. L is B, or 1 if the systems share A.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._inputs.matrix import Matrix, Tally
from ..backends.base import Array, Host, Iterates, Keep, Momentum, spans
from ..backends.interface import Step
from ..backends.linalg import norm
from . import iteration
from .sampling import Stream, generator, longest_chunk
from .tuning import Tuning

#: z starts with normal entries, and has vanished at this length. That is also about the chance of missing a direction.
_VANISHED = 1e-4
#: z is in the null space if ‖Az‖ / ‖z‖ is below this share of the shortest column's norm, or within A's rounding.
_NULL = 1e-11
#: z is first looked at after this many iterations, and then whenever their number has doubled.
_FIRST_LOOK = 16
#: ‖Az‖ costs a pass, a read of all of A, so it is not computed until the iterations have read this share of one.
_PASSES_BEFORE_SWEEP = 0.25
#: Before z is given up, it is granted this many times its present rate, since β may yet come to suit it better.
_SPEED_UP = 4
#: With momentum ‖Az‖ swings up and down, so its fall means nothing before this many times 1 / (1 − β) iterations.
_SWINGS = 20


class Probe:
    """One z for each system, iterated with the run's own draws and with the α and β that the run has reached."""

    def __init__(
        self, matrix: Matrix, step: Step, tuning: Tuning, draw: Callable[[slice], Array], systems: int, seed: int
    ) -> None:
        self._matrix = matrix.counting(Tally())  # the probe's passes are counted apart from the run's
        self._tuning, self._draw = tuning, draw
        self._step = replace(step, b=None, bounds=None, sieve=None)
        start = generator(seed, Stream.SETTLING).standard_normal((systems, 1, matrix.n))
        #: z is held in units in which A z is about 1, as x is.
        self._unit = matrix.space.put(step.scale[:, :, None])
        #: z, and the point ahead of it at which momentum takes the residuals.
        self._z = self._ahead = matrix.space.put(start.astype(matrix.op.work)) * self._unit
        self._length = norm(start)
        self._residual = np.full((systems, 1), np.inf)  # so that the first one shows an infinite rate
        self._measured_at = 0
        self._alpha, self._beta = tuning.slowest(systems)
        self.iterations = 0
        #: For each system, as (B, 1): whether its start has been forgotten.
        self.forgotten = np.zeros((systems, 1), bool)
        #: For each system, as (B, 1): whether z falls too slowly to vanish within the limit on iterations.
        self.hopeless = np.zeros((systems, 1), bool)

    def advance(self, iterations: int, limit: int) -> None:
        """Run on to a total of `iterations`, unless every system is found forgotten or hopeless sooner.

        `limit` is the most iterations that the probe will ever get. A system that seemed hopeless gets another look,
        since the run may have found a better β for it.
        """
        decided = self.forgotten
        while self.iterations < iterations and not decided.all():
            self._iterate(min(max(2 * self.iterations, _FIRST_LOOK), iterations))
            self._look(limit)
            decided = self.forgotten | self.hopeless

    def solve_for_correction(self, step: Step, gradient: Array) -> Array:
        """Solve AᴴWA d = `gradient` roughly for the (B, k, n) d, where W weighs the rows as `step` does on average.

        d is the mean of the later iterates of a run that is half as long as the probe's has been.
        """
        step = replace(step, b=None, sieve=None, forcing=self._tuning.q * gradient)
        start = self._matrix.space.xp.zeros_like(gradient)
        iterations = max(self.iterations // 2, _FIRST_LOOK)
        iterates = self._run(step, start, start, slice(0, iterations), tail_from=iterations // 2)
        return iterates.tail_sum / (iterations - iterations // 2)

    def _iterate(self, stop: int) -> None:
        """Iterate z up to iteration `stop`, with the run's latest α and β."""
        self._alpha, self._beta = self._tuning.slowest(len(self._z))
        iterates = self._run(self._step, self._z, self._ahead, slice(self.iterations, stop), tail_from=stop)
        self._z, self._ahead, self.iterations = iterates.x, iterates.y, stop

    def _run(self, step: Step, x: Array, y: Array, iterations: slice, tail_from: int) -> Iterates:
        """Run a span of RKA's iterations from x and its look-ahead y, with the probe's latest α and β."""
        matrix, q = self._matrix, self._tuning.q
        tail_sum = 0
        beta = np.broadcast_to(self._beta, x.shape[:2])
        for chunk in spans(iterations.stop - iterations.start, longest_chunk(matrix, x.shape, q)):
            span = slice(iterations.start + chunk.start, iterations.start + chunk.stop)
            step = replace(step, gain=self._alpha / q, momentum=Momentum(beta, y) if beta.any() else None)
            x, tail, history, y = iteration.run(matrix, x, self._draw(span), step, Keep(tail_from).within(span))
            tail_sum = tail_sum + tail
        return Iterates(x, tail_sum, history, y)

    def _look(self, limit: int) -> None:
        """Update `forgotten` and `hopeless` from the length of z, and from ‖Az‖ where that length has not halved."""
        matrix, before = self._matrix, self._length
        self._length = matrix.space.get(norm(self._z / self._unit))
        self.forgotten = self.forgotten | (self._length <= _VANISHED)
        self.hopeless = np.zeros_like(self.hopeless)
        stalled = ~self.forgotten & (self._length >= before / 2)
        if stalled.any() and (matrix.passes >= _PASSES_BEFORE_SWEEP or self.iterations >= limit):
            self._judge_by_residual(stalled, limit)

    def _judge_by_residual(self, stalled: Host, limit: int) -> None:
        """Decide by ‖Az‖ whether each `stalled` z is a null vector, or falls too slowly to vanish within `limit`.

        Near the null space ‖Az‖ goes on falling, while along a small singular value it stalls along with z.
        """
        matrix, scale = self._matrix, self._step.scale
        residual = np.sqrt(matrix.space.get(matrix.sweep(self._z, None, None).squares))
        null_share = max(_NULL, 2 * float(np.finfo(matrix.op.dtype).eps))
        self.forgotten |= residual <= null_share * self._length * self._shortest_column * scale

        # Compare the fall of log ‖z‖ that is still needed with what the present rate of log ‖Az‖ promises.
        rate = np.log(self._residual / residual) / (self.iterations - self._measured_at)
        fall_needed = np.log(self._length / _VANISHED)
        fall_to_come = _SPEED_UP * rate * (limit - self.iterations)
        has_swung = self.iterations * (1 - self._beta) >= _SWINGS
        self.hopeless = stalled & ~self.forgotten & (fall_to_come < fall_needed) & has_swung
        self._residual, self._measured_at = residual, self.iterations

    @cached_property
    def _shortest_column(self) -> Host:
        """The least norm of a nonzero column of A, as (L, 1)."""
        norms = self._matrix.column_norms()
        return norms.min(axis=1, keepdims=True, where=norms > 0, initial=np.inf)
