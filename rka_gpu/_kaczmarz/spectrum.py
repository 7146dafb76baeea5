"""The extreme eigenvalues that decide α: exactly, or cheaply, and the choices of α that follow from them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._inputs.matrix import Matrix
from ..backends.base import Array, Host
from ..backends.interface import Backend, Later
from ..backends.linalg import EPS, inner, interruptibly, norm, ratio

#: The exact spectrum needs dense n × n arrays, and beyond this takes many minutes.
_MOST_SPARSE_COLUMNS = 4096


def exact_spectrum(matrix: Matrix, scale: Host) -> tuple[Host, Host]:
    """s_min and s_max of each system, from a QR factorisation in blocks. Both are 0 for a zero matrix."""
    if matrix.sparse and matrix.n > _MOST_SPARSE_COLUMNS:
        raise ValueError(
            f"A is sparse with more than {_MOST_SPARSE_COLUMNS} columns, too many for its exact spectrum; "
            "alpha='auto' estimates it"
        )
    R = matrix.space.get(matrix.triangle(scale))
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


def stable_alpha(q: int, low: Host, high: Host, heaviest: Host, ceiling: Host) -> Host:
    """Theorem 2's α for any sampling and weights, kept a tenth below the edge of stability.

    One row's step has norm at most α · heaviest, and the mean step has eigenvalues α · [low, high], of which
    `ceiling` is an overestimate. By Lemma 1 the mean squared error then contracts in every direction if
    α < 2q / (heaviest + (q − 1) ceiling). Theorem 2's value tends to that very edge as low → 0.
    """
    best = np.minimum(ratio(q, heaviest + (q - 1) * low), ratio(2 * q, heaviest + (q - 1) * (low + high)))
    return np.minimum(best, ratio(0.9 * 2 * q, heaviest + (q - 1) * ceiling))
