"""Cholesky factors of many small matrices that lie side by side. This is the reference.

A symmetric matrix is packed as the rows of its lower triangle, and t of them are an (n (n + 1) / 2, t) array.
"""

from __future__ import annotations

import math

import numpy as np

from .base import Host
from .linalg import ratio


def order(packed_length: int) -> int:
    """Return the order n of a matrix that is packed into `packed_length` = n (n + 1) / 2 numbers."""
    return (math.isqrt(8 * packed_length + 1) - 1) // 2


def factor(packed: Host, floor: float) -> Host:
    """Return the Cholesky factors L as (t, n, n), with the reciprocal in place of each diagonal entry.

    A pivot is raised to at least `floor` times the matrix's own diagonal entry.
    """
    n = order(len(packed))
    L = np.zeros((packed.shape[1], n, n))
    L[:, *np.tril_indices(n)] = packed.T
    for j in range(n):
        column = L[:, j:, j] - (L[:, j:, :j] @ L[:, j, :j, None])[:, :, 0]
        inverse = ratio(1.0, np.sqrt(np.maximum(column[:, 0], floor * L[:, j, j])))
        L[:, j:, j] = column * inverse[:, None]
        L[:, j, j] = inverse
    return L


def substitute(L: Host, vectors: Host) -> tuple[Host, Host]:
    """Return (L Lᵀ)⁻¹ v for (count, n, t) vectors v, and the (count, t) squared norms of L⁻¹ v. L is from `factor`."""
    z = vectors.transpose(2, 1, 0).copy()
    for j in range(L.shape[1]):
        z[:, j] = (z[:, j] - (L[:, j, None, :j] @ z[:, :j])[:, 0]) * L[:, j, j, None]
    squares = (z * z).sum(axis=1).T
    for j in reversed(range(L.shape[1])):
        z[:, j] = (z[:, j] - (L[:, None, j + 1 :, j] @ z[:, j + 1 :])[:, 0]) * L[:, j, j, None]
    return z.transpose(2, 1, 0), squares
