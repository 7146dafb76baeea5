"""The sampling distribution, weights and α of Algorithm 1, from the arguments of `rka`.

The *mean step* is the matrix H for which an iteration takes the error e to (I − α H) e, on average. The weights are
*coupled* to the sampling if H is a multiple of AᴴA. L is the number of different matrices in a batch.
"""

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

#: The Lanczos steps that estimate the extreme eigenvalues of the mean step.
_LANCZOS_STEPS = 10
#: The largest Ritz value is raised by this factor, since it approaches the eigenvalue from below.
_LANCZOS_MARGIN = 1.05
#: The largest eigenvalue is also allowed this many standard errors of the sampling.
_STANDARD_ERRORS = 3
#: The spectrum is estimated from at least this many rows.
_FEWEST_SAMPLED = 2048
#: A larger sample has the rows of this many iterations.
_SAMPLED_ITERATIONS = 8
#: But it needs no more than this many rows for each column.
_SAMPLED_A_COLUMN = 32
#: The caller's probabilities and weights are taken to be right to this share.
_TOLERANCE = 1e-5
#: A number up to this counts as zero, since its inverse could overflow.
_TINY = 1e-300
#: A row whose squared norm is no larger than this may have lost its weight to `_TINY`, and is not tested for coupling.
_NEARLY_TINY = 1e-290
#: The choices of α that need a QR factorisation of A.
EXACT_ALPHAS = ("optimal", "richtarik-takac")


def check_alpha(alpha: Any) -> str | float:
    """Return the caller's `alpha` as a positive number or as the name of a rule. Raise an error if it is neither."""
    if isinstance(alpha, str):
        return checks.choice("alpha", alpha, ("auto", *EXACT_ALPHAS), "a positive number")
    return checks.number("alpha", alpha)


class Scheme:
    """The probability p_i with which each row is drawn, and the weight w_i that its step gets.

    The weights are held as `factors`, w_i / (α ‖A_i‖²), which multiply the rows' residuals. Zero rows get the factor 0.
    All norms here are those of `scale` · A, whose squares are in range.
    """

    def __init__(self, matrix: Matrix, sampling: Any, weights: Any, shuffled: bool = False) -> None:
        self.matrix = matrix
        xp = matrix.xp
        p = u = None  # u is the caller's array of weights: w_i = α u_i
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
        #: The probabilities. None for the paper's usual choice, row norms with coupled weights, which needs no array.
        self.p = p

        if weights is None and p is not None:  # coupled: w_i = α ‖A_i‖² / (p_i ‖A‖_F²)
            self.factors = self._inverse(p * total) * (squares > 0)
        else:
            self.factors = self._inverse(squares) if u is None else u * self._inverse(squares)

    @property
    def inverse_squares(self) -> Array:
        """The numbers 1 / ‖A_i‖², with 0 for a zero row."""
        return self.factors if self.p is None else self._inverse(self.squares)

    def _column(self, values: Host) -> Array:
        """Put one number for each system on the back end, as an (L, 1) array."""
        return self.matrix.backend.put(values[:, None])

    def _inverse(self, values: Array) -> Array:
        """Return 1 / values, with 0 where a value is zero or so small that its inverse could overflow."""
        inverse = 1 / values
        self.matrix.xp.copyto(inverse, 0.0, where=values <= _TINY)
        return inverse

    def _probabilities(self, sampling: Any) -> Array:
        """Return the caller's probabilities, normalised. Raise ValueError unless their sum is close to 1."""
        p = self.matrix.per_row("sampling", sampling)
        total = self.matrix.total(p)
        if (abs(total - 1) > _TOLERANCE).any():
            raise ValueError(f"sampling must sum to 1, not {total[abs(total - 1).argmax()]:.9g}; divide it by its sum")
        return p / self._column(total)

    def mean_step_weights(self) -> Array:
        """Return p_i `factors`_i, which is the weight of row i in the mean step."""
        if self.p is None:
            return self._inverse(self._column(self.frobenius_squared)) * (self.squares > 0)
        return self.p * self.factors

    def is_coupled(self) -> bool:
        """Return whether the paper's Assumption 1 holds: p_i w_i / ‖A_i‖² is the same for all nonzero rows."""
        if self.p is None:
            return True
        weights = self.mean_step_weights()
        largest = self._column(self.matrix.largest(weights))
        lighter = (weights < largest * (1 - _TOLERANCE)) & (self.squares > _NEARLY_TINY)
        return not self.matrix.total(lighter.astype(float)).any()

    def alpha(self, choice: str | float, q: int, spectrum: Callable[[], Spectrum]) -> Host:
        """Return the (L, 1) α for a run without momentum. Only the choice "auto" calls `spectrum`."""
        if not isinstance(choice, str):
            return np.full((1, 1), choice)
        if choice == "auto":
            alpha = stable_alpha(q, spectrum())
            return np.where(alpha > 0, alpha, 1.0)  # 0 means that no row moves x, so any α will do
        s_min, s_max = exact_spectrum(self.matrix, self.scale)
        alpha = optimal_alpha(q, s_min, s_max) if choice == "optimal" else richtarik_takac_alpha(q, s_max)
        return alpha[:, None]

    def sample_size(self, q: int) -> int:
        """Return the number of rows that show the spectrum closely enough for iterations of q rows."""
        wanted = min(_SAMPLED_ITERATIONS * q, _SAMPLED_A_COLUMN * self.matrix.n)
        return min(max(_FEWEST_SAMPLED, wanted), self.matrix.m)

    def spectrum(self, q: int, seed: int) -> Spectrum:
        """Estimate the spectrum of the mean step, H = Σ p_i factors_i A_iᴴA_i, by a few Lanczos steps.

        A large A is represented by rows drawn in proportion to their share of H's trace. No row that matters is then
        rare, and the sampling error of the largest eigenvalue is binomial at worst.
        """
        matrix = self.matrix
        count = self.sample_size(q)
        stream = key(seed, Stream.SPECTRUM)
        # Find H's trace, the rows' weights in H, and the `heaviest` w_i / α of any row that can be drawn.
        if self.p is None:
            heaviest = trace = np.where(self.frobenius_squared > _TINY, 1.0, 0.0)
            weights = self._inverse(self._column(self.frobenius_squared))
            systems = matrix.systems
        else:
            heaviest = matrix.largest(self.factors * self.squares * (self.p > 0))
            weights = self.p * self.factors
            systems = max(len(weights), matrix.systems)
            shares = weights * self.squares  # what each row adds to the trace
            trace = matrix.total(shares)

        # Choose the rows that stand for H. Each drawn row is scaled to unit length, and carries a `part` of the trace.
        if count >= matrix.m:
            rows, part = None, np.zeros(1)
            weights = weights * (self.squares > 0)
        elif self.p is None:
            rows = self.distribution.draw(matrix, stream, systems, 0, count)
            part = trace / count
            weights = self.factors
        else:
            rows = Distribution(matrix, shares + self._column(trace == 0)).draw(matrix, stream, systems, 0, count)
            part = trace / count
            weights = self._inverse(self.squares)

        start = generator(seed, Stream.SPECTRUM).standard_normal((systems, 1, matrix.n)).astype(matrix.op.work)
        scale = self.scale[:, None, :]
        # A sweep with no b gives −AᴴWA v. The scale is applied in two halves, so that nothing overflows in between.
        after = put_scale(matrix.space, -scale * (1 if rows is None else part[:, None, None]))
        before = put_scale(matrix.space, scale)

        def mean_step(v: Array) -> Array:
            return after * matrix.sweep(before * v, None, weights, rows).gradient

        low, high = ritz_values(matrix.space, mean_step, start, _LANCZOS_STEPS)()
        standard_error = np.sqrt(high * part * np.maximum(1 - ratio(high, part * count), 0))
        ceiling = _LANCZOS_MARGIN * high + _STANDARD_ERRORS * standard_error
        return Spectrum.of(low, high, ceiling, heaviest, trace, matrix.n, np.inf if rows is None else count)
