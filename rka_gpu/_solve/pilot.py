"""A gauge for a well-conditioned A from a few of its rows, with no pass over the rest.

AᴴA is at least the Gram matrix of any subset of its rows. That bound is loose by m / rows, which costs about
one more step, but it is a proof: rows that the subset misses can only help.
"""

from __future__ import annotations

import numpy as np

from .._inputs.matrix import Matrix
from .._kaczmarz.sampling import Stream, generator, subset
from ..backends.linalg import adjoint, interruptibly, invert_benign_triangle, norm, power_of_two
from .gauge import Gauge

#: The mean inverse eigenvalue of the scaled Gram matrix beyond which a preconditioner pays.
_WORST_INFLATION = 3.0


def pilot_rows(matrix: Matrix) -> int:
    return min(matrix.m, max(4 * matrix.n, 1024))


def pilot_gauge(matrix: Matrix, seed: int) -> Gauge | None:
    """None if the sample does not look well conditioned once its columns are scaled."""
    n, count = matrix.n, pilot_rows(matrix)
    rows = matrix.local_sample(subset(matrix.m, count, generator(seed, Stream.PILOT)))[0]
    damp = matrix.damp[0] * np.sqrt(count / matrix.m)
    unit = power_of_two(matrix.group.max(np.maximum(abs(rows).max(axis=0, initial=0), damp)))
    rows /= unit
    (gram,) = matrix.group.sum(interruptibly(rows.size * n, lambda: adjoint(rows) @ rows), once=True)
    gram[np.diag_indices(n)] += (damp / unit) ** 2
    lengths = np.sqrt(gram.diagonal().real)
    if not (np.isfinite(gram).all() and lengths.all()):
        return None
    try:
        R = interruptibly(n**3 / 3, lambda: np.linalg.cholesky(gram / lengths / lengths[:, None], upper=True))
    except np.linalg.LinAlgError:
        return None
    if R.diagonal().real.min() ** -2 > 10 * _WORST_INFLATION * n:  # the inverse would only confirm it
        return None
    inverse = interruptibly(n**3, lambda: invert_benign_triangle(R))[None]
    spread = norm(inverse.reshape(1, 1, -1))
    sampling_effect = 1 - n / count + n / matrix.m  # a sample alone spreads the eigenvalues
    if not spread[0, 0] ** 2 / n * sampling_effect < _WORST_INFLATION:
        return None
    stretch = np.sqrt(matrix.m / count)
    norms, one = (stretch * lengths * unit)[None], np.ones((1, 1))
    factor = np.ascontiguousarray(adjoint(inverse) / norms[:, None, :])
    return Gauge(norms, factor, 1.01 * stretch * one, one, spread, one > 0, one > 0)
