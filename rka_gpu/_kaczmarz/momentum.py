"""RKA with momentum, and the choice of its β and α.

With g(y) for Algorithm 1's averaged step at y, d for the last move of x, and θ = `LOOK_AHEAD` β, an iteration is

    x ← x + β d + α g(x + θ d)

On average g(y) is H (x* − y), for a matrix H that is called the *mean step*. Its eigenvalues run from s_min to s_max.

In a direction with the eigenvalue s, the error is a damped oscillation. It dies soonest at β = (1 − √(α s))², and then
loses a share √(α s) in each iteration, where Algorithm 1's loses α s. So β should fit s_min, which is not known. But
soon x moves only in the directions that are still slow, and the Rayleigh quotient of its movement shows their s, from
above. A wrong β only costs time: `stable_alpha` gives a safe α for any.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._inputs.matrix import Matrix
from ..backends.base import Array, Host, Iterates, Keep, Momentum
from ..backends.interface import Step
from ..backends.linalg import norm
from . import iteration
from .sampling import Distribution, Stream, key
from .spectrum import Spectrum, stable_alpha

#: The number of rows on which the Rayleigh quotient is taken.
_MEASURED_ROWS = 256
#: β is chosen again after this many iterations, and whenever their number has doubled.
_FIRST_WINDOW = 8
#: β is chosen for this share of the estimate of s_min, since too much momentum costs less than too little.
_BELOW_ESTIMATE = 0.8
#: β and α depend on each other, and agree after this many rounds of fixed-point iteration.
_ROUNDS = 4
#: After t iterations, β is at most t / (t + this).
_RAMP = 5


def alpha_and_beta(
    q: int, spectrum: Spectrum, s_min: Host, done: float = np.inf, alpha: float | None = None
) -> tuple[Host, Host]:
    """Return the α and β that suit `s_min` after `done` iterations. An `alpha` that is given stays as it is.

    β has three caps:

    - Momentum only helps with the rows beyond the first 1 / s_max, so β ≤ 1 − 1 / (q s_max).
    - With a given α, the q rows must not move x further in the end than q projections would, so β ≤ 1 − α / q.
    - β rises slowly at first, as in Nesterov's method: while the residual is large, the noise of the draws would settle
      in the slow directions.
    """
    spectrum = spectrum._replace(low=s_min)

    def relaxation(beta: Host) -> Host:
        return stable_alpha(q, spectrum, beta) if alpha is None else np.full(beta.shape, alpha)

    cap_for_q = np.fmax(1 - spectrum.heaviest / q * np.maximum(1 / spectrum.high, alpha or 0), 0)
    cap = np.minimum(cap_for_q, 1 - _RAMP / (done + _RAMP))
    beta = np.zeros(np.broadcast_shapes(cap.shape, s_min.shape))
    for _ in range(_ROUNDS):
        critically_damped = np.maximum(1 - np.sqrt(_BELOW_ESTIMATE * s_min * relaxation(beta)), 0) ** 2
        beta = np.minimum(cap, critically_damped)
    return relaxation(beta), beta


def contraction(alpha: Host, beta: Host | float, s: Host) -> Host:
    """Return the factor by which an iteration shrinks the expected error, in a slow direction with the eigenvalue s."""
    # The errors follow e′ = (1 + β − α s) e − β e_before. The factor is the largest modulus of that recurrence's roots.
    half_trace = (1 + beta - alpha * s) / 2
    return np.maximum(abs(half_trace) + np.sqrt(np.maximum(half_trace**2 - beta, 0)), np.sqrt(beta))


def squared_contraction(alpha: Host, beta: Host | float, q: int, s: Host) -> Host:
    """Return the factor by which an iteration shrinks the mean squared error, in a direction with the eigenvalue s.

    It assumes that the noise of the draws stays in that direction. At β = 0 it is the paper's Corollary 1.
    """
    of_mean = contraction(alpha, beta, s) ** 2
    fed_back = alpha * (1 - s) / (q * (1 - beta) * (2 - alpha * s / (1 + beta)))
    return of_mean + (1 - of_mean) * fed_back


class Accelerated:
    """The state of a run with momentum, which may go on in chunks of any length.

    Each right-hand side has its own β and α, unless they are given. They stay constant within a *window* of iterations,
    so the kernel needs no further barrier. `q` is the number of rows that count in an iteration, and `distribution` is
    the one that the run draws from.
    """

    def __init__(
        self, matrix: Matrix, spectrum: Spectrum, q: int, distribution: Distribution, seed: int,
        alpha: float | None = None, beta: float | None = None,
    ) -> None:  # fmt: skip
        self.matrix, self.spectrum, self.q = matrix, spectrum, q
        self._distribution = distribution
        self._key = key(seed, Stream.MOMENTUM)
        self._given_alpha = alpha
        self._adapts = beta is None
        if beta is None:
            mid_window = _FIRST_WINDOW / 2
            self.alpha, self.beta = alpha_and_beta(q, spectrum, spectrum.least, mid_window, alpha)
        else:
            self.alpha = stable_alpha(q, spectrum, beta) if alpha is None else np.full((1, 1), alpha)
            self.beta = np.full((1, 1), beta)
        self._s_min = spectrum.least
        #: The share of α that is used, for all right-hand sides or for each.
        self.alpha_share = np.ones((1, 1))
        self._lead: Array = 0.0  # y − x, which carries the momentum from one chunk to the next
        self._done = 0
        #: The iterations for which the present β holds, the sum of their iterates, and the last window's mean iterate.
        self._window = range(_FIRST_WINDOW)
        self._window_sum: Array = 0.0
        self._last_mean: Array | None = None

    def run(self, x: Array, draws: Array, step: Step, keep: Keep) -> Iterates:
        """Do what `iteration.run` does, with this run's α and β, and choose them again at the end of each window."""
        if not self._adapts:
            return self._run_with_fixed_beta(x, draws, step, keep)
        if self._last_mean is None:  # the first call
            self._last_mean = x
            self._measured = self._distribution.draw(self.matrix, self._key, len(x), 0, _MEASURED_ROWS)
        tail_sum = self.matrix.space.xp.zeros_like(x)
        first, history = 0, []
        while first < draws.shape[1]:
            if self._done == self._window.stop:
                self._retune(step, draws.shape[2])
            # A part ends with the window, or where the caller's tail begins, so that one sum serves both.
            stop = min(draws.shape[1], first + self._window.stop - self._done)
            span = slice(first, keep.tail_from if first < keep.tail_from < stop else stop)
            part = self._run_with_fixed_beta(
                x, self.matrix.space.put(draws[:, span]), step, keep.within(span)._replace(tail_from=0)
            )
            self._window_sum += part.tail_sum
            if first >= keep.tail_from:
                tail_sum += part.tail_sum
            history.append(part.history)
            x, first = part.x, span.stop
        return Iterates(x, tail_sum, np.concatenate(history), part.y)

    def _run_with_fixed_beta(self, x: Array, draws: Array, step: Step, keep: Keep) -> Iterates:
        """Call `iteration.run` once, with the present α and β and the momentum that the last call left."""
        momentum = Momentum(np.broadcast_to(self.beta, x.shape[:2]), x + self._lead)
        step = replace(step, gain=self.alpha * self.alpha_share / draws.shape[2], momentum=momentum)
        iterates = iteration.run(self.matrix, x, draws, step, keep)
        self._lead = iterates.y - iterates.x
        self._done += draws.shape[1]
        return iterates

    def _retune(self, step: Step, drawn: int) -> None:
        """Lower the estimate of s_min to the Rayleigh quotient of x's movement, and choose α and β for a new window.

        The movement is that between the means of the last two windows, in which noise and quick directions cancel.
        `drawn` is the number of rows that an iteration draws, which with a quantile is more than `q`.
        """
        mean = self._window_sum / len(self._window)
        before = self._s_min
        self._s_min = np.fmin(before, self._rayleigh_quotient(mean - self._last_mean, step, drawn))
        self._last_mean = mean
        self._window = range(self._done, 2 * self._done)
        self._window_sum = 0.0
        # An estimate that has just fallen will probably fall again.
        expected = np.fmax(self._s_min * (self._s_min / before), 0)
        mid_window = 1.5 * self._done
        self.alpha, self.beta = alpha_and_beta(self.q, self.spectrum, expected, mid_window, self._given_alpha)

    def _rayleigh_quotient(self, movement: Array, step: Step, drawn: int) -> Host:
        """Return the mean step's (B, k) Rayleigh quotients on a sample of rows, or NaN where the movement is zero."""
        matrix, scale = self.matrix, step.scale
        movement = movement / abs(movement).max(axis=2, keepdims=True)  # keeps the squares in range
        sweep = matrix.sweep(movement * matrix.space.put(scale[:, :, None]), None, step.weights, self._measured)
        squares, length = matrix.space.fetch(sweep.squares, norm(movement))
        of_damping = (scale * step.damp[:, None]) ** 2 / drawn  # the step's damping is that of a sum over its rows
        return squares / _MEASURED_ROWS / length**2 + of_damping
