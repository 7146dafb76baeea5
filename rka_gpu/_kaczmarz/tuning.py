"""The choice of q, α, β and the number of iterations for a call of `rka`, as far as the caller leaves them open.

A run is *open-ended* if the caller leaves all four open, and it then goes on until x has settled. α is the relaxation,
β the momentum, and s_max is σ_max² / ‖A‖_F². x is (B, k, n), for B systems with k right-hand sides each.
"""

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
#: An automatic q is chosen from a sampled spectrum, and α from the same one if its sample suits at least this share of
#: q. If not, a sample for that share is drawn. One for all of q would take as long as 80 iterations, and the run may
#: need fewer.
_SAMPLED_SHARE = 1 / 4
#: The fewest iterations that a run of a fixed length takes by default.
_FEWEST_ITERATIONS = 1000
#: The draws for each column that settle a well-conditioned system.
_ROWS_A_COLUMN = 200
#: The draws for each column that do so with a quantile.
_QUANTILE_ROWS_A_COLUMN = 1000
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
    else:  # a β of 0 becomes False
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

        self._automatic_q = q == "auto" or (self._momentum and q is None)
        self.q = q if isinstance(q, int) else max(_QUANTILE_Q if quantile else _USUAL_Q, matrix.n // 8)
        if self._automatic_q:  # a first guess, which sizes the sample
            self.q = max(_USUAL_Q, int(overhead_in_rows(matrix, systems, k, momentum=False)))
        spectrum: Callable[[], Spectrum] = cache(partial(scheme.spectrum, self._averaged_rows(), seed))
        if self._automatic_q:
            sampled = scheme.sample_size(self._averaged_rows())
            least_q = _QUANTILE_Q if quantile else 1
            self.q = max(best_q(matrix, spectrum(), systems, k, self._momentum), least_q)
            q_to_sample_for = int(_SAMPLED_SHARE * self._averaged_rows())
            if scheme.sample_size(q_to_sample_for) > sampled:
                spectrum = partial(scheme.spectrum, q_to_sample_for, seed)

        #: The function that runs a chunk of iterations.
        self.method: Method = partial(iteration.run, matrix)
        self._accelerated = None
        if momentum:
            given_alpha = None if isinstance(alpha, str) else alpha
            given_beta = None if momentum is True else momentum
            self._accelerated = Accelerated(
                matrix, spectrum(), self._averaged_rows(), scheme.distribution, seed, given_alpha, given_beta
            )
            self.method = self._accelerated.run
            self._alpha = self._accelerated.alpha
        else:
            self._alpha = scheme.alpha(alpha, self._averaged_rows(), spectrum)

    def _averaged_rows(self) -> int:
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

        An automatic q may be small, so it gets at least as many as a run with the usual q would.
        """
        rows = (_QUANTILE_ROWS_A_COLUMN if self._quantile else _ROWS_A_COLUMN) * self._n
        return max(rows, _FEWEST_ITERATIONS * _USUAL_Q) if self._automatic_q else rows

    def iterations(self, has_tol: bool) -> int:
        """Return the default number of iterations for a run of a fixed length."""
        iterations = max(_FEWEST_ITERATIONS, self._usual_rows() // self.q)
        return iterations * _WITH_TOL[self._momentum] if has_tol else iterations

    def usual_iterations(self) -> int:
        """Return the fewest iterations that an open-ended run takes, unless only rounding is left of its error."""
        return max(_FEWEST_USUAL_ITERATIONS, self._usual_rows() // self.q)

    def open_ended_iterations(self) -> int:
        """Return the most iterations that an open-ended run takes."""
        assert self._accelerated
        useful = useful_q(self._accelerated.spectrum, self._m).max()
        return max(self.iterations(has_tol=True), int(_OPEN_ENDED_ROWS * useful) // self.q)
