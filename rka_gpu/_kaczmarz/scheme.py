"""The sampling distribution, weights and α of Algorithm 1, from the arguments of `rka`."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._inputs import checks
from .._inputs.matrix import Matrix
from ..backends.base import Array, Host
from ..backends.linalg import ratio
from .sampling import Distribution, Stream, generator, key
from .spectrum import exact_spectrum, optimal_alpha, richtarik_takac_alpha, ritz_values, stable_alpha

_LANCZOS_STEPS = 10
#: The choices of α that need a QR factorisation of A.
EXACT = ("optimal", "richtarik-takac")


def check_alpha(alpha: Any) -> str | float:
    if isinstance(alpha, str):
        return checks.choice("alpha", alpha, ("auto", *EXACT), "a positive number")
    return checks.number("alpha", alpha)


class Scheme:
    """p, and `factors` = w_i / (α ‖A_i‖²), which multiplies a row's residual. Zero rows get the factor 0."""

    def __init__(self, matrix: Matrix, sampling: Any, weights: Any) -> None:
        self.matrix = matrix
        xp = matrix.xp
        p = u = None
        if isinstance(sampling, str):
            checks.choice("sampling", sampling, ("row-norm", "uniform"), "an array of m probabilities")
        else:
            p = self._probabilities(sampling)
        if isinstance(weights, str):
            checks.choice("weights", weights, ("uniform",), "None, or an array of m weights")
        elif weights is not None:
            u = matrix.per_row("weights", weights)

        self.norms = matrix.norms(by_column=False)
        self.squares = squares = self.norms.row_squares
        self.frobenius_squared = matrix.total(squares)
        total = self._column(self.frobenius_squared)
        if p is not None:
            self.distribution = Distribution(matrix, p)
        elif sampling == "uniform":
            self.distribution, p = Distribution(matrix), xp.full((1, matrix.op.m), 1 / matrix.m)
        else:
            masses = squares + (total == 0)  # the rows of a zero matrix are as good as each other
            self.distribution, p = Distribution(matrix, masses), squares * self._inverse(total)
        self.p = p

        if weights is None:
            self.factors = self._inverse(p * total) * (squares > 0)
        else:
            self.factors = self._inverse(squares) if u is None else u * self._inverse(squares)

    def _column(self, values: Host) -> Array:
        return self.matrix.backend.put(values[:, None])

    def _inverse(self, values: Array) -> Array:
        return 1 / self.matrix.xp.where(values > 1e-300, values, np.inf)

    def _probabilities(self, sampling: Any) -> Array:
        p = self.matrix.per_row("sampling", sampling)
        total = self.matrix.total(p)
        if (abs(total - 1) > 1e-5).any():
            raise ValueError(f"sampling must sum to 1, not {total[abs(total - 1).argmax()]:.9g}; divide it by its sum")
        return p / self._column(total)

    def is_coupled(self) -> bool:
        """Assumption 1: p_i w_i / ‖A_i‖² is the same for all nonzero rows."""
        pull = self.p * self.factors
        strongest = self._column(self.matrix.largest(pull))
        weaker = (pull < strongest * (1 - 1e-5)) & (self.squares > 1e-290)
        return not self.matrix.total(weaker.astype(float)).any()

    def alpha(self, choice: str | float, q: int, seed: int) -> Host:
        """α for each system."""
        if not isinstance(choice, str):
            return np.array([choice])
        if choice == "auto":
            alpha = self._estimated_alpha(q, seed)
            return np.where(alpha > 0, alpha, 1.0)  # 0: no row moves x
        s_min, s_max = exact_spectrum(self.matrix, self.norms)
        return optimal_alpha(q, s_min, s_max) if choice == "optimal" else richtarik_takac_alpha(q, s_max)

    def _estimated_alpha(self, q: int, seed: int) -> Host:
        """A stable α from a few Lanczos steps on the mean step, H = Σ p_i factors_i A_iᴴA_i.

        A large A is represented by rows drawn in proportion to their share of H's trace. No row that
        matters is then rare, and the sampling error of the largest eigenvalue is binomial at worst.
        """
        matrix, scale = self.matrix, self.norms.scale[:, None, :]
        weights, rows = self.p * self.factors, None
        systems = max(len(weights), matrix.systems)
        heaviest = matrix.largest(self.factors * self.squares * (self.p > 0))
        count, variance = max(2048, min(8 * q, 32 * matrix.n)), np.zeros(1)
        if count < matrix.m:
            shares = weights * self.squares
            trace = matrix.total(shares)
            by_share = Distribution(matrix, shares + self._column(trace == 0))
            rows = by_share.draw(matrix, key(seed, Stream.SPECTRUM), systems, 0, count)
            variance = trace / count
            weights = self._inverse(self.squares) * self._column(variance)
        start = generator(seed, Stream.SPECTRUM).standard_normal((systems, 1, matrix.n)).astype(matrix.op.work)
        scale = matrix.space.put_scale(scale)
        low, high = ritz_values(
            matrix.space,
            lambda v: -scale * matrix.sweep(scale * v, None, weights, rows).gradient,
            start,
            _LANCZOS_STEPS,
        )()
        ceiling = 1.05 * high + 3 * np.sqrt(high * variance * np.maximum(1 - ratio(high, variance * count), 0))
        return stable_alpha(q, low, high, heaviest, ceiling)
