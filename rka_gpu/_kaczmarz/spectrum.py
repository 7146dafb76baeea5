"""The extreme eigenvalues of the mean step, exact or estimated, and the choices of α that follow from them.

The *mean step* is the matrix H for which an iteration takes the error e to (I − α H) e, on average. s_min and s_max are
the least nonzero and the largest σ² / ‖A‖_F², for the singular values σ of A. L is the number of different matrices in
a batch.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._inputs.matrix import Matrix
from ..backends.base import LOOK_AHEAD, Array, Host
from ..backends.interface import Backend, Later
from ..backends.linalg import EPS, inner, interruptibly, norm, ratio

#: The exact spectrum needs dense n × n arrays, and beyond this takes many minutes.
_MOST_SPARSE_COLUMNS = 4096
#: With β near 1, a row may move x by up to 1 + this much of its projection in the end. At 2 that would diverge.
_OVER_RELAXED = 0.4
#: α goes at most this share of the way to the edge of stability.
_STABILITY_MARGIN = 0.9


class Spectrum(NamedTuple):
    """Estimates for the mean step H = Σ p_i w_i A_iᴴA_i / (α ‖A_i‖²), as (L, 1) arrays.

    With row-norm sampling and coupled weights, its eigenvalues run from s_min to s_max, and `heaviest` is 1.
    """

    low: Host  # the least Ritz value, of a sample if A is large
    high: Host  # the largest Ritz value
    ceiling: Host  # an overestimate of the largest eigenvalue
    heaviest: Host  # the largest w_i / α
    least: Host  # `low`, corrected for the sampling. It estimates s_min from above
    spread: Host  # the largest eigenvalue over the mean one, corrected for the sampling

    @classmethod
    def of(cls, low: Host, high: Host, ceiling: Host, heaviest: Host, trace: Host, n: int, sampled: float) -> Spectrum:
        """Make the estimates from (L,) arrays, for a sample of `sampled` rows; that is infinite if all rows were used.

        By the law of Marchenko and Pastur a sample widens the spectrum, which `least` and `spread` undo.
        """
        shrinkage = max(1 - np.sqrt(n / sampled), 0) ** 2
        least = np.fmin(low / shrinkage, np.maximum(low, trace / n))  # the correction stops at the mean eigenvalue
        top = np.maximum(np.sqrt(high) - np.sqrt(trace / sampled), 0) ** 2
        spread = np.maximum(ratio(n * top, trace), 1)
        figures = np.broadcast_arrays(low, high, ceiling, heaviest, least, spread)
        return cls._make(figure[:, None] for figure in figures)

    @property
    def condition(self) -> Host:
        """A guess at σ_max / σ_min: twice what the Ritz values show, since a few Lanczos steps understate it.

        It is at most spread^1.5, as for singular values that fall geometrically by a factor of up to 30.
        """
        return np.fmin(2 * np.sqrt(self.high / self.least), self.spread**1.5)


def exact_spectrum(matrix: Matrix, scale: Host) -> tuple[Host, Host]:
    """Return s_min and s_max of each system, from a QR factorisation in blocks. Both are 0 for a zero matrix."""
    if matrix.sparse and matrix.n > _MOST_SPARSE_COLUMNS:
        raise ValueError(
            f"A is sparse with more than {_MOST_SPARSE_COLUMNS} columns, too many for its exact spectrum; "
            "alpha='auto' estimates it"
        )
    R = matrix.space.get(matrix.triangle(scale.repeat(matrix.n, axis=1)))
    flops = 4.0 * R.size * R.shape[1]
    sigma = interruptibly(flops, lambda: np.linalg.svd(R, compute_uv=False))
    # A singular value counts as zero below the rounding errors of the factorisation, or those of A's entries.
    noise = max(EPS * (16 + 2 * matrix.n**0.5), np.finfo(matrix.op.dtype).eps)
    smallest = np.where(sigma > noise * sigma[:, :1], sigma, sigma[:, :1]).min(axis=1)
    total = (sigma**2).sum(axis=1)
    return ratio(smallest**2, total), ratio(sigma[:, 0] ** 2, total)


def ritz_values(
    space: Backend, apply: Callable[[Array], Array], start: Host, steps: int
) -> Callable[[], tuple[Host, Host]]:
    """Start Lanczos steps on the positive semidefinite map `apply`, from the (L, 1, n) vectors `start`.

    Return a function that waits for them, and gives the least and the largest Ritz value of each system. Entries of the
    tridiagonal matrix that are not finite count as 0.
    """
    steps = min(steps, start.shape[2])

    def lanczos() -> tuple[Array]:
        """Return the lower triangle of the tridiagonal matrix."""
        T = space.xp.zeros((len(start), steps, steps))
        v = space.put(start / norm(start)[:, :, None])
        previous = space.xp.zeros_like(v)  # the last v, times the off-diagonal entry
        for j in range(steps):
            w = apply(v) - previous
            diagonal = inner(v, w).real
            T[:, j, j : j + 1] = diagonal
            w -= diagonal[:, :, None] * v
            off_diagonal = norm(w)[:, :, None]
            T[:, j + 1 : j + 2, j : j + 1] = off_diagonal
            v, previous = ratio(w, off_diagonal), off_diagonal * v
        return (T,)

    def extremes(tridiagonal: Later) -> tuple[Host, Host]:
        (T,) = tridiagonal()
        values = np.linalg.eigvalsh(np.where(np.isfinite(T), T, 0))
        return np.maximum(values[:, 0], 0), values[:, -1]

    return partial(extremes, space.later(lanczos))


def optimal_alpha(q: Any, s_min: Host, s_max: Host) -> Host:
    """Return the α of the paper's Theorem 2, which is the best for row-norm sampling."""
    few_rows = (q - 1) * (s_max - s_min) <= 1
    return np.where(few_rows, q / (1 + (q - 1) * s_min), 2 * q / (1 + (q - 1) * (s_min + s_max)))


def richtarik_takac_alpha(q: Any, s_max: Host) -> Host:
    """Return Richtárik and Takáč's α, which is safe for row-norm sampling and needs only s_max."""
    return q / (1 + (q - 1) * s_max)


def stable_alpha(q: int, spectrum: Spectrum, beta: Host | float = 0.0) -> Host:
    """Return Theorem 2's α for any sampling, weights and β, lowered to keep it stable. It is 0 if no row moves x.

    Let h be `heaviest`, θ = `LOOK_AHEAD` β and c = (1 + 2θ) / (1 + β). With independent draws, the mean squared error
    falls if at each eigenvalue s of the mean step

        α [ h (1 + c θ α s) / (1 − β + θ α s) + (q − 1) c s ] < 2q

    It suffices to check the two ends of the spectrum. At β = 0 this is the paper's Lemma 1, and Theorem 2's α tends to
    its very edge as s_min → 0. So the left side is kept below `_STABILITY_MARGIN` · 2q at the top of the spectrum, and
    below (1 + `_OVER_RELAXED` β) q at zero.
    """
    low, high, ceiling, heaviest, *_ = spectrum
    c = (1 + 2 * LOOK_AHEAD * beta) / (1 + beta)
    theta_s = LOOK_AHEAD * beta * ceiling

    def alpha_at(s: Host, limit: float) -> Host:
        """Return the α at which the left side equals `limit`, with θ s taken at the `ceiling` whatever s is.

        It is the positive root of `square` α² + `linear` α − `limit` (1 − β).
        """
        mean = (q - 1) * c * s
        square = theta_s * (heaviest * c + mean)
        linear = heaviest + mean * (1 - beta) - limit * theta_s
        root_of_discriminant = np.hypot(linear, 2 * np.sqrt(square * limit * (1 - beta)))
        return ratio(2 * limit * (1 - beta), linear + root_of_discriminant)

    optimal = alpha_at(low + high, 2 * q)  # at β = 0, Theorem 2's α for many rows
    safe_at_top = alpha_at(ceiling, _STABILITY_MARGIN * 2 * q)
    slow_noise = heaviest / (1 - beta) / (1 + _OVER_RELAXED * beta)
    safe_at_bottom = ratio(q, slow_noise + (q - 1) * low / (1 + beta))  # at β = 0, Theorem 2's α for few rows
    return np.minimum(np.minimum(optimal, safe_at_top), safe_at_bottom)
