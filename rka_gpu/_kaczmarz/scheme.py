"""The sampling distribution, weights and α of Algorithm 1, from the arguments of `rka`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._inputs import checks
from .._inputs.matrix import Matrix
from ..backends.base import Array, Host
from ..backends.interface import put_scale
from ..backends.linalg import ratio
from .sampling import Distribution, Stream, generator, key
from .spectrum import Spectrum, exact_spectrum, optimal_alpha, richtarik_takac_alpha, ritz_values, stable_alpha

_LANCZOS_STEPS = 10
#: The choices of α that need a QR factorisation of A.
EXACT = ("optimal", "richtarik-takac")


def check_alpha(alpha: Any) -> str | float:
    if isinstance(alpha, str):
        return checks.choice("alpha", alpha, ("auto", *EXACT), "a positive number")
    return checks.number("alpha", alpha)


class Scheme:
    """p, and `factors` = w_i / (α ‖A_i‖²), which multiplies a row's residual. Zero rows get the factor 0."""

    def __init__(self, matrix: Matrix, sampling: Any, weights: Any, shuffled: bool = False) -> None:
        self.matrix = matrix
        xp = matrix.xp
        p = u = None
        if isinstance(sampling, str):
            checks.choice("sampling", sampling, ("row-norm", "uniform", "shuffled"), "an array of m probabilities")
        else:
            p = self._probabilities(sampling)
        if isinstance(weights, str):
            checks.choice("weights", weights, ("uniform",), "None, or an array of m weights")
        elif weights is not None:
            u = matrix.per_row("weights", weights)

        self.scale, self.squares, self.frobenius_squared = matrix.row_norms()
        squares, total = self.squares, self._column(self.frobenius_squared)
        if p is not None:
            self.distribution = Distribution(matrix, p, shuffled)
        elif sampling != "row-norm":
            self.distribution = Distribution(matrix, None, shuffled or sampling == "shuffled")
            p = xp.full((1, matrix.op.m), 1 / matrix.m)
        else:  # the rows of a zero matrix are as good as each other
            masses = squares if self.frobenius_squared.all() else squares + (total == 0)
            self.distribution = Distribution(matrix, masses, shuffled)
            p = None if weights is None else squares * self._inverse(total)
        #: None for the paper's usual choice, row norms with coupled weights, of which much is known beforehand.
        self.p = p

        if weights is None and p is not None:
            self.factors = self._inverse(p * total) * (squares > 0)
        else:
            self.factors = self._inverse(squares) if u is None else u * self._inverse(squares)

    @property
    def inverse_squares(self) -> Array:
        return self.factors if self.p is None else self._inverse(self.squares)

    def _column(self, values: Host) -> Array:
        return self.matrix.backend.put(values[:, None])

    def _inverse(self, values: Array) -> Array:
        inverse = 1 / values
        self.matrix.xp.copyto(inverse, 0.0, where=values <= 1e-300)
        return inverse

    def _probabilities(self, sampling: Any) -> Array:
        p = self.matrix.per_row("sampling", sampling)
        total = self.matrix.total(p)
        if (abs(total - 1) > 1e-5).any():
            raise ValueError(f"sampling must sum to 1, not {total[abs(total - 1).argmax()]:.9g}; divide it by its sum")
        return p / self._column(total)

    def pull(self) -> Array:
        """p_i `factors`_i, which is the weight of row i in the mean step."""
        if self.p is None:
            return self._inverse(self._column(self.frobenius_squared)) * (self.squares > 0)
        return self.p * self.factors

    def is_coupled(self) -> bool:
        """Assumption 1: p_i w_i / ‖A_i‖² is the same for all nonzero rows."""
        if self.p is None:
            return True
        pull = self.pull()
        strongest = self._column(self.matrix.largest(pull))
        weaker = (pull < strongest * (1 - 1e-5)) & (self.squares > 1e-290)
        return not self.matrix.total(weaker.astype(float)).any()

    def alpha(self, choice: str | float, q: int, spectrum: Callable[[], Spectrum]) -> Host:
        """α for each system, without momentum, as an (L, 1) array."""
        if not isinstance(choice, str):
            return np.full((1, 1), choice)
        if choice == "auto":
            alpha = stable_alpha(q, spectrum())
            return np.where(alpha > 0, alpha, 1.0)
        s_min, s_max = exact_spectrum(self.matrix, self.scale)
        return (optimal_alpha(q, s_min, s_max) if choice == "optimal" else richtarik_takac_alpha(q, s_max))[:, None]

    def sample_size(self, q: int) -> int:
        """The rows that show the spectrum closely enough for that q."""
        return min(max(2048, min(8 * q, 32 * self.matrix.n)), self.matrix.m)

    def spectrum(self, q: int, seed: int) -> Spectrum:
        """From a few Lanczos steps on the mean step, H = Σ p_i factors_i A_iᴴA_i.

        A large A is represented by rows drawn in proportion to their share of H's trace. No row that
        matters is then rare, and the sampling error of the largest eigenvalue is binomial at worst.
        """
        matrix, scale, rows = self.matrix, self.scale[:, None, :], None
        count, variance, stream = self.sample_size(q), np.zeros(1), key(seed, Stream.SPECTRUM)
        if self.p is None:
            heaviest = trace = 1.0 * (self.frobenius_squared > 1e-300)
            systems, weights = matrix.systems, self._inverse(self._column(self.frobenius_squared))
        else:
            heaviest, weights = matrix.largest(self.factors * self.squares * (self.p > 0)), self.p * self.factors
            systems, trace = max(len(weights), matrix.systems), matrix.total(shares := weights * self.squares)
        if count >= matrix.m:
            weights = weights * (self.squares > 0)
        elif self.p is None:
            rows, variance, weights = (
                self.distribution.draw(matrix, stream, systems, 0, count),
                trace / count,
                self.factors,
            )
        else:
            rows = Distribution(matrix, shares + self._column(trace == 0)).draw(matrix, stream, systems, 0, count)
            variance, weights = trace / count, self._inverse(self.squares)
        start = generator(seed, Stream.SPECTRUM).standard_normal((systems, 1, matrix.n)).astype(matrix.op.work)
        back = put_scale(matrix.space, -scale * (1 if rows is None else variance[:, None, None]))
        scale = put_scale(matrix.space, scale)
        low, high = ritz_values(
            matrix.space, lambda v: back * matrix.sweep(scale * v, None, weights, rows).gradient, start, _LANCZOS_STEPS
        )()
        ceiling = 1.05 * high + 3 * np.sqrt(high * variance * np.maximum(1 - ratio(high, variance * count), 0))
        return Spectrum.of(low, high, ceiling, heaviest, trace, matrix.n, np.inf if rows is None else count)
