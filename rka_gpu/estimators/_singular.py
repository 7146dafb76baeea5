"""The singular values of the centred, weighted X, which scikit-learn's `LinearRegression` reports."""

from __future__ import annotations

import numpy as np

from ..backends.base import Host
from ..backends.linalg import EPS, power_of_two, ratio
from ._data import Data

#: The Gram matrix serves while it gives the least value that counts to this share.
_ACCURACY = 1e-6


def singular_values(data: Data, rank: int | None) -> Host:
    """For an X of that rank, if it is known. With an intercept, the Gram matrix is the one that the solve has made."""
    op, first, ones = data.op, int(data.has_intercept), np.ones((1, data.op.n))
    values = np.zeros(min(data.m, data.n))
    if data.m > op.n and rank is not None:
        G = data.space.get(op.gram(data.weights, ones, None, False, None, None).matrix)[0]
        centred = G[1:, 1:] - np.outer(G[0, 1:] / G[0, 0], G[0, 1:]) if first else G
        norms = np.sqrt(G.diagonal()[first:])
        if np.isfinite(scaled := ratio(ratio(centred, norms), norms[:, None])).all():
            squares, vectors = (part[..., data.n - rank :] for part in np.linalg.eigh(scaled))
            if (_ACCURACY * squares > EPS).all():
                root = norms[:, None] * vectors * np.sqrt(squares * data.weight_unit)
                values[:rank] = np.linalg.svd(root, compute_uv=False)
                return values
    scale = 1 / power_of_two(data.space.get(op.scan(data.weights, ones).column_magnitudes))  # to keep squares in range
    R = (data.space.get(op.triangle(data.weights, scale))[0] / scale)[first:, first:]
    found = np.linalg.svd(R, compute_uv=False)[: len(values)]
    values[: len(found)] = found * np.sqrt(data.weight_unit)
    return values
