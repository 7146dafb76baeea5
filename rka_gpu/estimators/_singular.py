"""The singular values of the centred, weighted X, which scikit-learn's `LinearRegression` reports."""

from __future__ import annotations

import numpy as np

from ..backends.base import Host
from ..backends.linalg import EPS, power_of_two, ratio
from ._data import Data

#: The Gram matrix is used if it gives the least non-zero singular value to this relative accuracy.
_ACCURACY = 1e-6


def _from_gram(data: Data, rank: int) -> Host | None:
    """Return the `rank` largest singular values from the Gram matrix, or None if that is not accurate enough.

    With an intercept, `data.op` keeps its Gram matrix, so one that the solve has made is not formed again.
    """
    first = int(data.has_intercept)  # the first column of X within `data.op`
    G = data.space.get(data.op.gram(data.weights, np.ones((1, data.op.n)), None, False, None, None).matrix)[0]
    # Eliminating the intercept's column centres the others.
    centred = G[1:, 1:] - np.outer(G[0, 1:] / G[0, 0], G[0, 1:]) if data.has_intercept else G
    norms = np.sqrt(G.diagonal()[first:])
    scaled = ratio(ratio(centred, norms), norms[:, None])
    if not np.isfinite(scaled).all():
        return None
    squares, vectors = np.linalg.eigh(scaled)
    nullity = data.n - rank
    squares, vectors = squares[nullity:], vectors[:, nullity:]
    if not (_ACCURACY * squares > EPS).all():
        return None
    # root @ root.T is the Gram matrix of the centred X, so the two have the same singular values.
    root = norms[:, None] * vectors * np.sqrt(squares * data.weight_unit)
    return np.linalg.svd(root, compute_uv=False)


def _from_qr(data: Data) -> Host:
    """Return the singular values from a QR factor. Leaving out the intercept's row and column of R centres X."""
    op, first = data.op, int(data.has_intercept)
    magnitudes = data.space.get(op.scan(data.weights, np.ones((1, op.n))).column_magnitudes)
    scale = 1 / power_of_two(magnitudes)  # to keep squares in range
    R = data.space.get(op.triangle(data.weights, scale))[0] / scale
    return np.linalg.svd(R[first:, first:], compute_uv=False) * np.sqrt(data.weight_unit)


def singular_values(data: Data, rank: int | None) -> Host:
    """Return the min(m, n) singular values, from the largest down. `rank` is that of the centred X, if it is known."""
    found = _from_gram(data, rank) if data.m > data.op.n and rank is not None else None
    if found is None:
        found = _from_qr(data)
    values = np.zeros(min(data.m, data.n))
    values[: len(found)] = found[: len(values)]
    return values
