"""The choice of q, α, β and the number of iterations for a call of `rka`, as far as the caller leaves them open."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from .._inputs import checks
from ..backends.base import Host
from . import iteration
from .choice_of_q import best_q, overhead_in_rows, useful_q
from .iteration import Method
from .momentum import Accelerated
from .quantile import quantile_index
from .scheme import EXACT_ALPHAS, Scheme
from .spectrum import Spectrum

#: The default q without momentum, unless A has over eight times as many columns.
_USUAL_Q = 256
#: The least default q with a quantile. With fewer rows, a draw would too often have corrupted rows within it.
_QUANTILE_Q = 1024
#: The spectrum that has shown the best q serves for α too, unless its sample is too small for this share of that q.
#: A full sample would take as long as 80 iterations, and a run at the best q may need fewer.
_SAMPLED_SHARE = 1 / 4
#: A `tol` multiplies the default iterations by this much, by whether there is momentum, which solves harder systems.
_WITH_TOL = {False: 10, True: 40}
#: An open-ended run may draw this many times 1 / s_max rows, which settles x up to a condition number of about 100.
_OPEN_ENDED_ROWS = 400_000
#: Momentum needs about this many iterations to find its β, however many rows each has.
_FEWEST_USUAL_ITERATIONS = 128


def check_momentum(momentum: Any, alpha: str | float) -> bool | float:
    """Return the caller's `momentum` as False, True or a β above zero. Raise ValueError if `alpha` rules it out."""
    if isinstance(momentum, bool | np.bool_):
        momentum = bool(momentum)
    else:
        momentum = checks.number("momentum", momentum, zero=True, below=1, otherwise="True, False or ") or False
    if momentum and alpha in EXACT_ALPHAS:
        raise ValueError(f"alpha={alpha!r} is for RKA without momentum; with momentum, give 'auto' or a number")
    return momentum


def check_q(q: Any) -> int | str | None:
    """Return the caller's q as None, "auto" or a positive integer. Raise an error if it is none of them."""
    if isinstance(q, str):
        return checks.choice("q", q, ("auto",), "a positive integer")
    return None if q is None else checks.integer("q", q, 1)


class Tuning:
    """The parameters of one run on an x of the (B, k, n) `shape`. The spectrum is estimated only if it is needed."""

    def __init__(
        self, scheme: Scheme, shape: tuple[int, ...], q: int | str | None, alpha: str | float, momentum: bool | float,
        quantile: float | None, seed: int,
    ) -> None:  # fmt: skip
        matrix = scheme.matrix
        systems, k, n = shape
        self._m, self._n = matrix.m, n
        self._momentum, self._quantile = bool(momentum), quantile

        self._automatic = q == "auto" or (self._momentum and q is None)
        self.q = q if isinstance(q, int) else max(_QUANTILE_Q if quantile else _USUAL_Q, matrix.n // 8)
        if self._automatic:  # a first guess, which sizes the sample
            self.q = max(_USUAL_Q, int(overhead_in_rows(matrix, systems, k, False)))
        spectrum: Callable[[], Spectrum] = cache(partial(scheme.spectrum, self._counted(), seed))
        if self._automatic:
            sampled = scheme.sample_size(self._counted())
            least_q = _QUANTILE_Q if quantile else 1
            self.q = max(best_q(matrix, spectrum(), systems, k, self._momentum), least_q)
            q_to_sample_for = int(_SAMPLED_SHARE * self._counted())
            if scheme.sample_size(q_to_sample_for) > sampled:
                spectrum = partial(scheme.spectrum, q_to_sample_for, seed)

        #: The function that runs a chunk of iterations.
        self.method: Method = partial(iteration.run, matrix)
        self._accelerated = None
        if momentum:
            given_alpha = None if isinstance(alpha, str) else alpha
            given_beta = None if momentum is True else momentum
            self._accelerated = Accelerated(
                matrix, spectrum(), self._counted(), scheme.distribution, seed, given_alpha, given_beta
            )
            self.method = self._accelerated.run
        self._alpha = self._accelerated.alpha if self._accelerated else scheme.alpha(alpha, self._counted(), spectrum)

    def _counted(self) -> int:
        """Return the number of rows that an iteration averages: q, or the part of q that lies within the quantile."""
        return int(quantile_index(self._quantile, self.q)) + 1 if self._quantile else self.q

    @property
    def alpha(self) -> Host:
        """The present α: one for each system, and with a tuned β also for each right-hand side."""
        return self._accelerated.alpha * self._accelerated.alpha_share if self._accelerated else self._alpha

    def lower_alpha(self, divisors: Host) -> None:
        """Divide α by the (B, k) `divisors` for the rest of the run, which has to have momentum."""
        assert self._accelerated
        self._accelerated.alpha_share = self._accelerated.alpha_share / divisors

    def slowest(self, systems: int) -> tuple[Host, Host]:
        """Return α and β, as (systems, 1), of the right-hand side that moves least along a small singular value.

        α is as it was before `lower_alpha`.
        """
        alpha, beta = (self._accelerated.alpha, self._accelerated.beta) if self._accelerated else (self._alpha, 0.0)
        alpha, beta, _ = np.broadcast_arrays(alpha, beta, np.zeros((systems, 1)))
        slowest = np.argmin(alpha / (1 - beta), axis=1, keepdims=True)
        return np.take_along_axis(alpha, slowest, axis=1), np.take_along_axis(beta, slowest, axis=1)

    def _usual_rows(self) -> int:
        """Return the number of draws that settle a well-conditioned system.

        A small automatic q gets as many as 1000 iterations of the usual q would.
        """
        rows_a_column = 1000 if self._quantile else 200
        return max(rows_a_column * self._n, 1000 * _USUAL_Q * self._automatic)

    def iterations(self, has_tol: bool) -> int:
        """Return the default number of iterations for a run of a fixed length."""
        return max(1000, self._usual_rows() // self.q) * (_WITH_TOL[self._momentum] if has_tol else 1)

    def usual_iterations(self) -> int:
        """Return the fewest iterations that an open-ended run takes, unless only rounding is left of its error."""
        return max(_FEWEST_USUAL_ITERATIONS, self._usual_rows() // self.q)

    def open_ended_iterations(self) -> int:
        """Return the most iterations that an open-ended run takes."""
        assert self._accelerated
        useful = useful_q(self._accelerated.spectrum, self._m).max()
        return max(self.iterations(has_tol=True), int(_OPEN_ENDED_ROWS * useful) // self.q)
