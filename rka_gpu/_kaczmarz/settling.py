"""Whether x has settled: it has forgotten its start, and it has stopped moving.

`probe` shows the first. Once that holds, the distance between x now and x well before estimates the error of x, whether
that comes from the start or from the noise in b.
"""

from __future__ import annotations

import sys
from collections.abc import Callable

import numpy as np

from .._inputs.problem import Problem
from ..backends.base import Array, Host
from ..backends.linalg import norm, power_of_two
from .probe import Probe
from .tuning import Tuning

#: x has settled if its estimated error is within this share of its length.
_SETTLED = 1e-2
#: An open-ended run aims for this smaller error, so that its x is safely within that share.
_AIM_WITH_NOISE = 5e-3
#: With little noise it goes on until x moves by this share of ‖r‖ / ‖b‖, so the error stays in step with the noise.
_SHARE_OF_RESIDUAL = 0.05
#: Without noise it ends at this movement. The error is then far less, since it falls geometrically.
_AIM_WITHOUT_NOISE = 1e-7
#: It ends before the usual number of iterations only if x moves by no more than rounding would explain.
_ROUNDING = 1e-13
#: An open-ended run first looks at x after this many iterations.
_FIRST_LOOK = 16
#: Each further look comes after this many times the iterations of the last.
_LOOK_GROWTH = 1.5
#: A bias in the mean falls only as 1 / t, so the mean may be this many times as far off as it has moved.
_LAG = 1 / (_LOOK_GROWTH - 1)
#: Movement that falls by less than this factor between two looks is the noise of the draws.
_NOISY_FALL = 3
#: Averaging the noise away may take this many times the usual number of iterations.
_USUAL_RUNS = 40
#: It may also take this many times the iterations that it took to forget the start.
_PROBE_RUNS = 10
#: At the end, the probe may run this many times as long as x has, since a null space takes that much longer to show.
_PROBE_PATIENCE = 3

UNSETTLED = (
    "x has not settled, and may be far from the least-squares solution: A is ill-conditioned or badly scaled, or the"
    " noise in b keeps x moving. Use solve(), which has neither trouble, or pass iterations to take x as it is."
)


class Settling:
    """Judges a run of a fixed length, by one look halfway through its iterations or through its averaged tail."""

    def __init__(self, problem: Problem, probe: Probe, start: Array, next_look: int) -> None:
        self._problem, self._probe = problem, probe
        self._start = self._before = start
        #: The iteration at which `look` is due, or soon after.
        self.next_look = next_look

    def look(self, x: Array, iterations: int, residual: Callable[[], Host]) -> Host:
        """Take note of x, and return the (B, k) solutions that need no more iterations. `residual` costs a pass."""
        self._before, self.next_look = x, sys.maxsize
        return np.zeros(x.shape[:2], bool)

    def unsettled(self, x: Array, iterations: int) -> Host:
        """The (B, k) solutions that have not settled by the end of the run."""
        return self._verdict(self._movement(x), iterations)

    def _verdict(self, movement: Host, iterations: int) -> Host:
        still = movement <= _SETTLED
        if still.any():
            self._probe.advance(_PROBE_PATIENCE * iterations, _PROBE_PATIENCE * iterations)
        return ~(still & self._probe.forgotten)

    def _movement(self, x: Array) -> Host:
        """The distance of x from the last look, as a share of its length. Where b = 0, the start gives that length."""
        problem = self._problem
        moved, length = self._lengths(x - self._before), self._lengths(x)
        if not problem.b_norm.all():
            length = np.where(problem.b_norm == 0, np.maximum(length, self._lengths(self._start)), length)
        if problem.split:  # the real and the imaginary part are one solution
            moved, length = (_joined(part * problem.unit) for part in (moved, length))
        return np.where(moved == 0, 0, moved / length)

    def _lengths(self, vectors: Array) -> Host:
        """Their 2-norms, even where their squares would be out of range."""
        space = self._problem.matrix.space
        unit = power_of_two(space.get(abs(vectors).max(axis=2)))
        return space.get(norm(vectors / space.put(unit[:, :, None]))) * unit


class OpenEnded(Settling):
    """Decides when a run ends, by looks at ever longer intervals.

    Noise, and the bias that clipping it to bounds leaves, shrink with the step. So once x has forgotten its start and
    moves only by noise, α falls as the intervals grow, and x can go as far in each as in the one before.

    With a `tol`, the run ends here only if the noise keeps it from meeting that.
    """

    def __init__(
        self, problem: Problem, probe: Probe, start: Array, tuning: Tuning, average_from: int | None, has_tol: bool
    ) -> None:
        super().__init__(problem, probe, start, (average_from or 0) + _FIRST_LOOK)
        self._tuning, self._has_tol, self._long_tail = tuning, has_tol, average_from is not None
        self._usual, self._limit = tuning.usual_iterations(), tuning.open_ended_iterations()
        self._movements = self._errors = np.full(start.shape[:2], np.inf)
        self._ended = np.zeros(start.shape[:2], bool)

    def look(self, x: Array, iterations: int, residual: Callable[[], Host]) -> Host:
        probe, earlier = self._probe, self._movements
        self._movements = movement = self._movement(x)
        # Noise in few directions often moves x little by chance, but seldom twice running.
        cautious = np.where(movement <= _AIM_WITHOUT_NOISE, movement, np.maximum(movement, earlier / _LOOK_GROWTH))
        self._errors = np.where(self._ended, self._errors, _LAG * cautious)
        self._before, self.next_look = x, int(_LOOK_GROWTH * iterations)
        if not self._has_tol or (movement <= _SETTLED).any():
            probe.advance(iterations, self._limit)

        settled = probe.forgotten & self._has_stopped(movement, iterations, residual)
        patience = max(_USUAL_RUNS * self._usual, _PROBE_RUNS * probe.iterations)
        in_vain = (probe.hopeless & (iterations >= self._usual)) | (probe.forgotten & (iterations >= patience))
        self._ended |= settled | (in_vain & (not self._has_tol))
        self._tuning.lower_alpha(np.where(probe.forgotten & (_NOISY_FALL * movement > earlier), _LOOK_GROWTH, 1))
        return self._ended

    def _has_stopped(self, movement: Host, iterations: int, residual: Callable[[], Host]) -> Host:
        early, eps = iterations < self._usual, self._problem.eps
        negligible = 0 if self._has_tol else max(_ROUNDING if early else _AIM_WITHOUT_NOISE, eps)
        stopped = movement <= negligible
        near = self._probe.forgotten & ~stopped & (self._errors <= _AIM_WITH_NOISE)
        if early or not near.any():
            return stopped
        if self._long_tail and not self._has_tol:  # a mean that reaches back to the start never moves much less
            return stopped | near
        return stopped | (near & (movement * self._problem.b_norm <= _SHARE_OF_RESIDUAL * residual()))

    def unsettled(self, x: Array, iterations: int) -> Host:
        return self._verdict(self._errors, iterations)


def _joined(parts: Host) -> Host:
    """The length of each complex solution, in the places of both its real and its imaginary part."""
    return np.hypot(parts[:, ::2], parts[:, 1::2]).repeat(2, axis=1)
