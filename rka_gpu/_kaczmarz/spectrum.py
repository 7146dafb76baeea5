"""The extreme eigenvalues that decide α: exactly, or cheaply, and the choices of α that follow from them."""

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


class Spectrum(NamedTuple):
    """Estimates for the mean step H = Σ p_i w_i A_iᴴA_i / (α ‖A_i‖²), as (L, 1) arrays.

    With row-norm sampling and coupled weights, its eigenvalues run from s_min to s_max, and `heaviest` is 1.
    """

    low: Host  # Ritz values, of a sample if A is large
    high: Host
    ceiling: Host  # an overestimate of the largest eigenvalue
    heaviest: Host  # the largest w_i / α
    least: Host  # `low`, corrected for the sampling. It is an estimate from above
    spread: Host  # the largest eigenvalue over their mean, corrected likewise

    @classmethod
    def of(cls, low: Host, high: Host, ceiling: Host, heaviest: Host, trace: Host, n: int, sampled: float) -> Spectrum:
        """From (L,) arrays. By the law of Marchenko and Pastur, a finite number of `sampled` rows widens a spectrum."""
        least = np.fmin(low / max(1 - np.sqrt(n / sampled), 0) ** 2, np.maximum(low, trace / n))
        top = np.maximum(np.sqrt(high) - np.sqrt(trace / sampled), 0) ** 2
        figures = np.broadcast_arrays(low, high, ceiling, heaviest, least, np.maximum(ratio(n * top, trace), 1))
        return cls._make(figure[:, None] for figure in figures)

    @property
    def condition(self) -> Host:
        """A guess at σ_max / σ_min, which a few Lanczos steps understate.

        It is at most spread^1.5, as for singular values that fall geometrically by a factor of up to 30.
        """
        return np.fmin(2 * np.sqrt(self.high / self.least), self.spread**1.5)


def exact_spectrum(matrix: Matrix, scale: Host) -> tuple[Host, Host]:
    """s_min and s_max of each system, from a QR factorisation in blocks. Both are 0 for a zero matrix."""
    if matrix.sparse and matrix.n > _MOST_SPARSE_COLUMNS:
        raise ValueError(
            f"A is sparse with more than {_MOST_SPARSE_COLUMNS} columns, too many for its exact spectrum; "
            "alpha='auto' estimates it"
        )
    R = matrix.space.get(matrix.triangle(scale.repeat(matrix.n, axis=1)))
    sigma = interruptibly(4.0 * R.size * R.shape[1], lambda: np.linalg.svd(R, compute_uv=False))
    noise = max(EPS * (16 + 2 * matrix.n**0.5), np.finfo(matrix.op.dtype).eps)
    smallest = np.where(sigma > noise * sigma[:, :1], sigma, sigma[:, :1]).min(axis=1)
    total = (sigma**2).sum(axis=1)
    return ratio(smallest**2, total), ratio(sigma[:, 0] ** 2, total)


def ritz_values(
    space: Backend, apply: Callable[[Array], Array], start: Host, steps: int
) -> Callable[[], tuple[Host, Host]]:
    """What gives the least and greatest eigenvalue of a positive semidefinite map, as Lanczos sees them from inside.

    `start` is (L, 1, n). Values that are not finite come back as 0.
    """
    steps = min(steps, start.shape[2])

    def lanczos() -> tuple[Array]:
        T, v = space.xp.zeros((len(start), steps, steps)), space.put(start / norm(start)[:, :, None])
        back = space.xp.zeros_like(v)
        for j in range(steps):
            w = apply(v) - back
            T[:, j, j : j + 1] = diagonal = inner(v, w).real
            w -= diagonal[:, :, None] * v
            beta = norm(w)[:, :, None]
            T[:, j + 1 : j + 2, j : j + 1] = beta
            v, back = ratio(w, beta), beta * v
        return (T,)

    def extremes(tridiagonal: Later) -> tuple[Host, Host]:
        (T,) = tridiagonal()
        values = np.linalg.eigvalsh(np.where(np.isfinite(T), T, 0))
        return np.maximum(values[:, 0], 0), values[:, -1]

    return partial(extremes, space.later(lanczos))


def optimal_alpha(q: Any, s_min: Host, s_max: Host) -> Host:
    """Theorem 2."""
    few_rows = (q - 1) * (s_max - s_min) <= 1
    return np.where(few_rows, q / (1 + (q - 1) * s_min), 2 * q / (1 + (q - 1) * (s_min + s_max)))


def richtarik_takac_alpha(q: Any, s_max: Host) -> Host:
    return q / (1 + (q - 1) * s_max)


def stable_alpha(q: int, spectrum: Spectrum, beta: Host | float = 0.0) -> Host:
    """Theorem 2's α for any sampling and weights, kept a tenth below the edge of stability; 0 if no row moves x.

    One row's step has norm at most α · heaviest. By Lemma 1 the mean squared error then contracts in every direction if
    α (heaviest + (q − 1) ceiling) < 2q. Theorem 2's value tends to that very edge as low → 0.

    Momentum scales both terms, differently at the two ends of the spectrum; docs/tuning.md has the conditions. That at
    the top is quadratic in α.
    """
    low, high, ceiling, heaviest, *_ = spectrum
    stiffness, damping = (1 + 2 * LOOK_AHEAD * beta) / (1 + beta), LOOK_AHEAD * beta * ceiling

    def largest(top: Host, limit: float) -> Host:
        mean = (q - 1) * stiffness * top
        square, linear = damping * (heaviest * stiffness + mean), heaviest + mean * (1 - beta) - limit * damping
        return ratio(2 * limit * (1 - beta), linear + np.hypot(linear, 2 * np.sqrt(square * limit * (1 - beta))))

    alpha = np.minimum(largest(low + high, 2 * q), largest(ceiling, 0.9 * 2 * q))
    slow_noise = heaviest / (1 - beta) / (1 + _OVER_RELAXED * beta)
    return np.minimum(alpha, ratio(q, slow_noise + (q - 1) * low / (1 + beta)))
