"""One factor for targets (right-hand sides) that each have a damping of their own.

Let QᴴQ = (G + d₀² P²)⁻¹ for a Gram matrix G, the least damping d₀, and the diagonal P of the columns' shares of it.
With the eigenvalues S and the eigenvectors U of Q P² Qᴴ, any larger damping d has

    (G + d² P²)⁻¹ = Qᴴ U diag(1 / (1 + (d² − d₀²) S)) Uᴴ Q.

Those *filters* lie between 0 and 1, and each column of Q keeps its own relative accuracy. The eigenvectors of G itself
would lose all columns that are far smaller than the largest.

So one factor and one eigendecomposition precondition all targets, which then share each pass over A. G is AᴴA, or AAᴴ
for a wide A.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ..._inputs.matrix import Matrix
from ...backends.base import Array, Host
from ...backends.blas_threads import threads_for
from ...backends.linalg import EPS, adjoint, adjoint_times, interruptibly, norm, times
from ..error_bound import ErrorBound

#: A factor serves a target while (d² − d₀²) ΣS is at most this. Its filters are then right to this many eps.
MOST_FILTERED = 1e8
#: An eigendecomposition takes about the flops of this many matrix products.
_EIGH_PRODUCTS = 5


@dataclass(frozen=True)
class FilteredBound(ErrorBound):
    """An error bound in which target t has Q = diag(roots[t]) · factor, and column norms with its own damping."""

    roots: Array = field(kw_only=True)  # (L, k, r), for L systems, k targets and r rows of Q: the filters' square roots
    target_norms: Array = field(kw_only=True)  # (L, k, n)
    #: (L, k): the likely relative error of each target's inverse, beyond that of the factor.
    doubt: Host = field(kw_only=True)

    def _applied(self, gradient: Array) -> tuple[Array, Array]:
        half = times(self.factor, gradient) * self.roots
        return adjoint_times(self.factor, half * self.roots), half

    def size(self, x: Array) -> Array:
        return norm(x * self.target_norms)


def penalised_part(matrix: Matrix, factor: Array) -> Array:
    """Return Q P for the (L, r, n) factor Q."""
    return factor if matrix.damp_shares is None else factor * matrix.space.put(matrix.damp_shares[:, None, :])


def filtered(matrix: Matrix, bound: ErrorBound) -> FilteredBound:
    """Return the bound for each of the matrix's `target_damp`, from a dense bound for its least damping."""
    assert matrix.target_damp is not None and bound.factor is not None
    space = matrix.space
    part = penalised_part(matrix, bound.factor)
    flops = 2.0 * part.size * part.shape[1]
    with threads_for(flops):
        square = space.get(part @ adjoint(part))
    values, vectors = interruptibly(_EIGH_PRODUCTS * flops, lambda: np.linalg.eigh(square))
    with threads_for(flops):
        factor = space.put(adjoint(vectors)) @ bound.factor

    least = matrix.damp[:, None]
    excess = np.sqrt(matrix.target_damp - least) * np.sqrt(matrix.target_damp + least)  # √(d² − d₀²)
    filters = space.put(1 / (1 + excess[:, :, None] ** 2 * np.maximum(values[:, None, :], 0)))
    shares = 1.0 if matrix.damp_shares is None else matrix.damp_shares[:, None, :]
    norms = np.hypot(bound.norms[:, None, :], space.put(excess[:, :, None] * shares))

    # With the filters f and the column norms D₀ for d₀, ‖Q D‖_F² = Σ f_i ‖Q_i D₀‖² + Σ (1 − f_i).
    row_squares = norm(factor * bound.norms[:, None, :]) ** 2
    amplification = np.sqrt(space.get((filters * (row_squares[:, None, :] - 1) + 1).sum(axis=2)))
    known = replace(bound.conditioning, amplification=amplification)
    doubt = EPS * (np.sqrt(values.shape[1]) + excess**2 * values.sum(axis=1, keepdims=True))
    return FilteredBound(bound.norms, factor, known, roots=np.sqrt(filters), target_norms=norms, doubt=doubt)
