"""The formulas of Moorman, Tu, Molitor and Needell, "Randomized Kaczmarz with Averaging".

``s_min`` and ``s_max`` are σ²/‖A‖_F² for the smallest nonzero and the largest singular value σ of A. α is
scaled as in Theorem 1, p_i w_i / ‖A_i‖² = α / ‖A‖_F², which is also how `rka` scales it. Each bound is on
the expected squared error ‖x − x*‖². Numbers may be NumPy arrays, which broadcast.

An iteration averages q rows. Row i is drawn with probability p_i, and its step has the weight w_i. Sampling and
weights are *coupled* if they satisfy the equation above. r* is the residual of the least-squares solution x*.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ._inputs import arrays
from ._inputs.group import Group
from ._inputs.loading import load_matrix
from ._kaczmarz import spectrum as _spectrum

__all__ = [
    "corollary1_bound",
    "corollary2_bound",
    "corollary3_bound",
    "horizon",
    "optimal_alpha",
    "rate",
    "richtarik_takac_alpha",
    "spectrum",
    "theorem1_bound",
]

#: s_min ≤ s_max ≤ 1 has to hold only to within this factor, since computed values have rounding errors.
_SLACK = 1 + 1e-9
#: The least and the largest value of each argument that has to be more than just non-negative.
_RANGES = {"q": (1.0, np.inf), "s_min": (0.0, _SLACK), "s_max": (0.0, _SLACK)}


def _checked(**arguments: Any) -> list[Any]:
    """Return the arguments as float arrays, in order. Raise ValueError if one is not finite, or is out of range."""
    values = {}
    for name, given in arguments.items():
        value = arrays.adopt(name, given)
        arrays.require_real(name, value)
        low, high = _RANGES.get(name, (0.0, np.inf))
        if not (np.isfinite(value) & (value >= low) & (value <= high)).all():
            wanted = f"finite and at least {low:g}" if high == np.inf else f"between {low:g} and {high:g}"
            raise ValueError(f"{name} must be {wanted}, not {given}")
        values[name] = value.astype(float)
    if np.any(values.get("s_min", 0) > values.get("s_max", np.inf) * _SLACK):
        raise ValueError("s_min must not exceed s_max")
    if not np.all(values.get("frobenius_norm", 1)):
        raise ValueError("frobenius_norm must be positive, not 0")
    return list(values.values())


def _plain(value: Any) -> Any:
    """Return a scalar as a Python float, and an array as it is."""
    return value if np.ndim(value) else float(value)


def spectrum(A: Any) -> tuple[Any, Any]:
    """Return ``(s_min, s_max)`` of a dense or sparse matrix, or of each in a batch. It costs a QR factorisation."""
    with np.errstate(all="ignore"):
        matrix = load_matrix(A, "numpy", Group(), {})
        low, high = _spectrum.exact_spectrum(matrix, matrix.row_norms()[0])
    if not high.all():
        raise ValueError("A is zero, so it has no nonzero singular value")
    if matrix.batch is None:
        return float(low[0]), float(high[0])
    return np.resize(low, matrix.batch), np.resize(high, matrix.batch)


def optimal_alpha(q: Any, s_min: Any, s_max: Any) -> Any:
    """Return the α that minimises `rate` (Theorem 2). For ill-conditioned A it lies on the edge of divergence."""
    return _plain(_spectrum.optimal_alpha(*_checked(q=q, s_min=s_min, s_max=s_max)))


def richtarik_takac_alpha(q: Any, s_max: Any) -> Any:
    """Return the α of Richtárik and Takáč, which is more cautious than `optimal_alpha` and does not need s_min."""
    return _plain(_spectrum.richtarik_takac_alpha(*_checked(q=q, s_max=s_max)))


def rate(alpha: Any, q: Any, s_min: Any, s_max: Any) -> Any:
    """Return the factor on the squared error per iteration in Corollary 1 (row-norm sampling, w_i = α)."""
    alpha, q, s_min, s_max = _checked(alpha=alpha, q=q, s_min=s_min, s_max=s_max)
    at_ends = [(1 - alpha * s) ** 2 + alpha**2 / q * (1 - s) * s for s in (s_min, s_max)]  # it is convex in s
    return _plain(np.maximum(*at_ends))


def _noise(alpha: Any, q: Any, residual_norm: Any, frobenius_norm: Any) -> Any:
    """Return the term that each iteration adds to the bound of Corollary 1: (α² / q) ‖r*‖² / ‖A‖_F²."""
    alpha, q, residual, size = _checked(alpha=alpha, q=q, residual_norm=residual_norm, frobenius_norm=frobenius_norm)
    return alpha**2 / q * (residual / size) ** 2


def horizon(alpha: Any, q: Any, s_min: Any, s_max: Any, residual_norm: Any, frobenius_norm: Any) -> Any:
    """Return the limit of `corollary1_bound`, for a least-squares residual ‖r*‖. It is infinite if `rate` ≥ 1."""
    gap = 1 - rate(alpha, q, s_min, s_max)
    noise = _noise(alpha, q, residual_norm, frobenius_norm)
    return _plain(np.where(gap > 0, noise / np.where(gap > 0, gap, 1), np.inf))


def theorem1_bound(
    alpha: Any,
    q: Any,
    s_min: Any,
    s_max: Any,
    error_norm: Any,
    weighted_residual_norm: Any,
    frobenius_norm: Any,
) -> Any:
    """Return the bound after one more iteration, for any coupled sampling and weights.

    `error_norm` is the current ‖x − x*‖, and `weighted_residual_norm` is (Σ w_i |b_i − A_i x|²)^½.
    """
    alpha, q, s_min, s_max, error, residual, size = _checked(
        alpha=alpha,
        q=q,
        s_min=s_min,
        s_max=s_max,
        error_norm=error_norm,
        weighted_residual_norm=weighted_residual_norm,
        frobenius_norm=frobenius_norm,
    )
    # The factor is the modulus of a quadratic in s, so it is largest at an end of the spectrum or at the vertex.
    vertex = np.clip(q / np.maximum(alpha * (q - 1), 1e-300), s_min, s_max)  # the floor avoids a division by zero
    low, middle, high = (abs((1 - alpha * s) ** 2 - (alpha * s) ** 2 / q) for s in (s_min, vertex, s_max))
    factor = np.maximum(np.maximum(low, high), middle)
    return _plain(factor * error**2 + alpha / q * (residual / size) ** 2)


def corollary1_bound(
    alpha: Any,
    q: Any,
    s_min: Any,
    s_max: Any,
    error_norm: Any,
    residual_norm: Any,
    frobenius_norm: Any,
    iterations: Any = 1,
) -> Any:
    """Return the bound after some iterations from an error `error_norm`, for row-norm sampling and w_i = α.

    `residual_norm` is that of the least-squares solution, ‖r*‖.
    """
    error, k = _checked(error_norm=error_norm, iterations=iterations)
    factor = np.asarray(rate(alpha, q, s_min, s_max))
    noise = _noise(alpha, q, residual_norm, frobenius_norm)
    with np.errstate(all="ignore"):
        series = np.where(factor == 1, k, (1 - factor**k) / (1 - factor))  # Σ factor^j for j < k
        return _plain(factor**k * error**2 + np.where(noise > 0, noise * series, 0))


def corollary2_bound(s_min: Any, error_norm: Any, residual_norm: Any, frobenius_norm: Any, iterations: Any = 1) -> Any:
    """Return `corollary1_bound` for plain randomized Kaczmarz: q = 1 and α = 1."""
    # The rate is then 1 − s, which is largest at s_min, so s_max plays no part.
    return corollary1_bound(1, 1, s_min, s_min, error_norm, residual_norm, frobenius_norm, iterations)


def corollary3_bound(A: Any, weights: Any, alpha: float, q: int, error_norm: Any, iterations: Any = 1) -> Any:
    """Return the bound after some iterations on a consistent system, for any coupled sampling and weights.

    `A` is a dense matrix, and `weights` are the w_i of Algorithm 1, α included.
    """
    w, alpha, q, error, k = _checked(weights=weights, alpha=alpha, q=q, error_norm=error_norm, iterations=iterations)
    A = arrays.to_host(arrays.adopt("A", A))
    arrays.require_finite("A", A)
    if A.ndim != 2 or not A.any() or w.shape not in ((), A.shape[:1]):
        raise ValueError(f"A must be a nonzero matrix with one weight a row, not {A.shape} with weights {w.shape}")
    U, sigma, _ = np.linalg.svd(A / abs(A).max(), full_matrices=False)
    rank = int((sigma > sigma[0] * max(A.shape) * np.finfo(sigma.dtype).eps).sum())
    s = sigma[:rank] ** 2 / (sigma**2).sum()
    rows = U[:, :rank] * np.sqrt(s)  # A / ‖A‖_F in the basis of its right singular vectors
    diagonal_term = np.diag((1 - alpha * s) ** 2 - (alpha * s) ** 2 / q)
    weighted_term = alpha / q * (rows.conj().T * w) @ rows
    step = diagonal_term + weighted_term  # an iteration takes ‖e‖² to eᴴ step e, on average
    return _plain(np.linalg.norm(step, 2) ** k * error**2)
