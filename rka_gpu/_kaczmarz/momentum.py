"""RKA with momentum, and the choice of its β and α.

In a direction where the mean step has the eigenvalue s, the error is a damped oscillation. It dies soonest at
β = (1 − √(α s))², and then shrinks by √(α s) an iteration, where Algorithm 1's shrinks by α s. So β should fit s_min,
which is not known. But soon x moves only in the directions that are still slow, and the Rayleigh quotient of its
movement shows their s, from above. A wrong β only costs time: `stable_alpha` gives a safe α for any.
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

#: The rows on which the Rayleigh quotient is taken.
_MEASURED_ROWS = 256
#: β is chosen again after this many iterations, and whenever their number has doubled.
_FIRST_WINDOW = 8
#: β is chosen for this share of the estimate of s_min, since too much momentum costs less than too little.
_BELOW_ESTIMATE = 0.8
#: β and α depend on each other, and agree after this many rounds.
_ROUNDS = 4
#: After t iterations, β is at most t / (t + this).
_RAMP = 5


def tuned(
    q: int, spectrum: Spectrum, s_min: Host, done: float = np.inf, alpha: float | None = None
) -> tuple[Host, Host]:
    """α, unless it is given, and the β that suits that s_min after that many iterations.

    Momentum only helps with the lanes beyond 1 / s_max, which caps β. A given α caps it where the q rows move x as far
    as q projections would. And it rises slowly at first, as in Nesterov's method: while the residual is large, the
    noise of the draws would settle in the slow directions.
    """
    spectrum = spectrum._replace(low=s_min)

    def relaxation(beta: Host) -> Host:
        return stable_alpha(q, spectrum, beta) if alpha is None else np.full(beta.shape, alpha)

    most = np.fmax(1 - spectrum.heaviest / q * np.maximum(1 / spectrum.high, alpha or 0), 0)
    most = np.minimum(most, 1 - _RAMP / (done + _RAMP))
    beta = np.zeros(np.broadcast_shapes(most.shape, s_min.shape))
    for _ in range(_ROUNDS):
        beta = np.minimum(most, np.maximum(1 - np.sqrt(_BELOW_ESTIMATE * s_min * relaxation(beta)), 0) ** 2)
    return relaxation(beta), beta


def contraction(alpha: Host, beta: Host | float, s: Host) -> Host:
    """The factor on the expected error in an iteration, in a slow direction with the eigenvalue s."""
    half_trace = (1 + beta - alpha * s) / 2
    return np.maximum(abs(half_trace) + np.sqrt(np.maximum(half_trace**2 - beta, 0)), np.sqrt(beta))


def squared_contraction(alpha: Host, beta: Host | float, q: int, s: Host) -> Host:
    """That on the squared error, if the draws' noise stays in that direction. At β = 0 it is Corollary 1's."""
    mean, fed_back = contraction(alpha, beta, s) ** 2, alpha * (1 - s) / (q * (1 - beta) * (2 - alpha * s / (1 + beta)))
    return mean + (1 - mean) * fed_back


class Accelerated:
    """A run with momentum, in any chunks. Each right-hand side has its own β and α, unless they are given.

    `q` is the number of rows that count in an iteration. The `distribution` is the one that the run draws from.
    """

    def __init__(
        self, matrix: Matrix, spectrum: Spectrum, q: int, distribution: Distribution, seed: int,
        alpha: float | None = None, beta: float | None = None,
    ) -> None:  # fmt: skip
        self.matrix, self.spectrum, self.q = matrix, spectrum, q
        self._distribution, self._key = distribution, key(seed, Stream.MOMENTUM)
        self._given_alpha, self._adapts = alpha, beta is None
        if beta is None:
            self.alpha, self.beta = tuned(q, spectrum, spectrum.least, _FIRST_WINDOW / 2, alpha)
        else:
            self.alpha = stable_alpha(q, spectrum, beta) if alpha is None else np.full((1, 1), alpha)
            self.beta = np.full((1, 1), beta)
        self._s_min = spectrum.least
        #: The share of α that is used, for all right-hand sides or for each.
        self.share = np.ones((1, 1))
        self._lead: Array = 0.0  # y − x
        self._done, self._window = 0, range(_FIRST_WINDOW)
        self._window_sum: Array = 0.0
        self._last_mean: Array | None = None

    def run(self, x: Array, draws: Array, step: Step, keep: Keep) -> Iterates:
        """As `iteration.run`, with the step's gain replaced. It is one call of that for each β."""
        if not self._adapts:
            return self._coast(x, draws, step, keep)
        if self._last_mean is None:
            self._last_mean = x
            self._measured = self._distribution.draw(self.matrix, self._key, len(x), 0, _MEASURED_ROWS)
        first, tail_sum, history = 0, self.matrix.space.xp.zeros_like(x), []
        while first < draws.shape[1]:
            if self._done == self._window.stop:
                self._retune(step, draws.shape[2])
            stop = min(draws.shape[1], first + self._window.stop - self._done)
            span = slice(first, keep.tail_from if first < keep.tail_from < stop else stop)
            part = self._coast(x, self.matrix.space.put(draws[:, span]), step, keep.within(span)._replace(tail_from=0))
            self._window_sum += part.tail_sum
            if first >= keep.tail_from:
                tail_sum += part.tail_sum
            history.append(part.history)
            x, first = part.x, span.stop
        return Iterates(x, tail_sum, np.concatenate(history), part.y)

    def _coast(self, x: Array, draws: Array, step: Step, keep: Keep) -> Iterates:
        momentum = Momentum(np.broadcast_to(self.beta, x.shape[:2]), x + self._lead)
        step = replace(step, gain=self.alpha * self.share / draws.shape[2], momentum=momentum)
        iterates = iteration.run(self.matrix, x, draws, step, keep)
        self._lead, self._done = iterates.y - iterates.x, self._done + draws.shape[1]
        return iterates

    def _retune(self, step: Step, q: int) -> None:
        """The movement is that between the means of two windows, in which noise and quick directions cancel."""
        mean, before = self._window_sum / len(self._window), self._s_min
        self._s_min, self._last_mean = np.fmin(before, self._quotient(mean - self._last_mean, step, q)), mean
        self._window, self._window_sum = range(self._done, 2 * self._done), 0.0
        # An estimate that has just fallen will probably fall again.
        expected = np.fmax(self._s_min * (self._s_min / before), 0)
        self.alpha, self.beta = tuned(self.q, self.spectrum, expected, 1.5 * self._done, self._given_alpha)

    def _quotient(self, movement: Array, step: Step, q: int) -> Host:
        """NaN where x has not moved."""
        matrix, scale = self.matrix, step.scale
        movement = movement / abs(movement).max(axis=2, keepdims=True)
        fit = matrix.sweep(movement * matrix.space.put(scale[:, :, None]), None, step.weights, self._measured).squares
        fit, length = matrix.space.fetch(fit, norm(movement))
        return fit / _MEASURED_ROWS / length**2 + (scale * step.damp[:, None]) ** 2 / q
