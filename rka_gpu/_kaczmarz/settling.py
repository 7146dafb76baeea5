"""The test of whether x has settled, and the decision to end an open-ended run.

x has settled if the iteration has had time to forget its start, which `probe.py` shows, and if its error is small,
which `correction.py` estimates. Watching x move would show neither: it hardly moves along a small singular value, and
not at all for a row that has not been drawn yet.

A run is *open-ended* if the caller has left its length, and all of its tuning, to the library. Its *usual*
iterations are those that settle a well-conditioned system. Masks are for B systems with k right-hand sides each.
"""

from __future__ import annotations

import sys

import numpy as np

from ..backends.base import Array, Host
from .correction import Correction, Estimate
from .probe import Probe
from .tuning import Tuning

#: x has settled if its estimated relative error is at most this.
_SETTLED = 1e-2
#: At the end, the probe may run this many times as long as x has, since a null space takes that much longer to show.
_PROBE_LENGTH = 3

#: With noise in b, an open-ended run aims for this error, which leaves a margin below `_SETTLED`.
_ERROR_WITH_NOISE = 4e-3
#: A run also aims for an error of this share of ‖r‖ / ‖b‖, so that less noise gives a smaller error.
_SHARE_OF_RESIDUAL = 0.08
#: Without noise, a run aims for this error.
_ERROR_WITHOUT_NOISE = 1e-8
#: Before its usual iterations, a run stops only at an error and a residual this small, which rounding leaves.
_ROUNDING = 1e-13
#: An open-ended run first looks at x after this many iterations.
_FIRST_LOOK = 16
#: Each further look comes after this many times the iterations of the last.
_LOOK_GROWTH = 1.5
#: The residual is mostly noise once the error of x makes up less than this share of its square.
_MOSTLY_NOISE = 0.25
#: Averaging the noise away may take this many times the usual number of iterations.
_USUAL_RUNS = 40
#: Averaging the noise away may also take this many times the iterations that the probe took.
_PROBE_RUNS = 10

UNSETTLED = (
    "x has not settled, and may be far from the least-squares solution: A is ill-conditioned or badly scaled, or the"
    " noise in b keeps x moving. Use solve(), which has neither trouble."
)
SHORT_OF_TOL = (
    "The run ended before tol was met: b has more noise than tol allows, or A is ill-conditioned. Loosen tol, or use"
    " solve(), whose tol does not count the noise."
)


class Settling:
    """The judge of a run of a fixed length, which looks at x only at the end."""

    #: The iteration after which `look` is due.
    next_look = sys.maxsize
    #: Whether the run returns the mean of its iterates since the last look.
    restarts_tail = False

    def __init__(self, probe: Probe, correction: Correction) -> None:
        self._probe, self._correction = probe, correction

    def look(self, x: Array, iterations: int, residual: Host) -> Host:
        """Return a (B, k) mask of the solutions that need no more iterations.

        `residual` is ‖r‖ / ‖b‖, as estimated from a few rows.
        """
        return np.zeros(x.shape[:2], bool)

    def unsettled(self, x: Array, iterations: int) -> Host:
        """Return a (B, k) mask of the solutions that have not settled by the end of the run."""
        self._probe.advance(_PROBE_LENGTH * iterations, _PROBE_LENGTH * iterations)
        forgotten = np.broadcast_to(self._probe.forgotten, x.shape[:2])
        if not forgotten.any():
            return ~forgotten
        return ~(forgotten & (self._correction.estimate(x).error <= _SETTLED))


class OpenEnded(Settling):
    """The judge of an open-ended run, which looks at x at ever longer intervals and decides when to stop.

    A solution whose start is forgotten stops once its estimated error is at most

        max(`_ERROR_WITHOUT_NOISE`, min(`_ERROR_WITH_NOISE`, `_SHARE_OF_RESIDUAL` ‖r‖ / ‖b‖)).

    With a `tol`, only the second term counts: x then lies at the noise, and more iterations would not meet `tol`.
    With `average_from` and no `tol`, the term in ‖r‖ is left out.
    """

    def __init__(
        self, probe: Probe, correction: Correction, tuning: Tuning, average_from: int | None, has_tol: bool
    ) -> None:
        super().__init__(probe, correction)
        self._usual = tuning.usual_iterations()
        self._limit = tuning.open_ended_iterations()
        self._tuning, self._has_tol = tuning, has_tol
        self.restarts_tail = average_from is None
        self._stopped = np.zeros((1, 1), bool)
        self._plan_look((average_from or 0) + _FIRST_LOOK)

    def look(self, x: Array, iterations: int, residual: Host) -> Host:
        """Advance the probe, estimate the error, and return a (B, k) mask of the solutions that may stop."""
        probe, eps = self._probe, self._correction.eps
        early = iterations < self._usual
        self._plan_look(int(_LOOK_GROWTH * iterations))
        if not (early and self._has_tol):
            probe.advance(iterations, self._limit)
        # An estimate costs a pass over A, so an early one has to promise that the run is over.
        rounding = max(_ROUNDING, eps)
        worth_a_pass = probe.forgotten & ~self._stopped & ((residual <= rounding) | (not early))
        if worth_a_pass.any():
            estimate = self._correction.estimate(x)
            aim = rounding if early else self._aim(estimate, eps)
            self._stopped = self._stopped | (worth_a_pass & (estimate.error <= aim))
            self._decay_alpha(worth_a_pass & (estimate.removable < _MOSTLY_NOISE) & (not early))
        return np.broadcast_to(self._stopped | self._gives_up(iterations), x.shape[:2])

    def _plan_look(self, iteration: int) -> None:
        """Set the next look for `iteration`, or for the end of the run if that would follow soon after."""
        self.next_look = self._limit if iteration * _LOOK_GROWTH**0.5 >= self._limit else iteration

    def _aim(self, estimate: Estimate, eps: float) -> Host:
        """Return the relative error at which each solution stops, by the formula in the class's docstring."""
        # A mean from a fixed iterate on keeps that iterate's error in it, so it cannot follow the residual down.
        follows_residual = self.restarts_tail or self._has_tol
        with_noise = np.minimum(_ERROR_WITH_NOISE, _SHARE_OF_RESIDUAL * estimate.residual if follows_residual else 1)
        return with_noise if self._has_tol else np.maximum(with_noise, max(_ERROR_WITHOUT_NOISE, eps))

    def _gives_up(self, iterations: int) -> Host:
        """Return a mask of the systems that will not forget their start in time, or have averaged noise long enough.

        A run with a `tol` never gives up, since it may still meet that.
        """
        probe = self._probe
        too_slow = probe.hopeless & (iterations >= self._usual)
        too_noisy = probe.forgotten & (iterations >= max(_USUAL_RUNS * self._usual, _PROBE_RUNS * probe.iterations))
        return (too_slow | too_noisy) & (not self._has_tol)

    def _decay_alpha(self, noisy: Host) -> None:
        """Lower α as 1 / t for the `noisy` solutions, so that x can go as far in each interval as in the last.

        The noise in x shrinks with the step, and so does the bias that clipping it to bounds leaves.
        """
        self._tuning.lower_alpha(np.where(noisy, _LOOK_GROWTH, 1))
