"""The CPU kernels for the Cholesky factors of many small matrices. `backends/packed.py` is their reference.

A matrix is *packed* as the rows of its lower triangle. A *group* is four matrices, whose entries are interleaved so
that they share each vector register.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..base import Host
from ..packed import order
from .buffers import given, private
from .jit import U, inlined, kernel
from .quads import WIDTH, load_some, store


@inlined
def _load(array: Any, entry: int) -> Any:
    """Return one entry of all four members of a group."""
    return load_some(array, entry * WIDTH, WIDTH)


@inlined
def _row(i: int) -> int:
    """Return the position at which row i starts in a packed lower triangle."""
    return i * (i + 1) // 2


@kernel
def _factor(matrices: Any, n: int, floor: float, factors: Any) -> None:
    """Fill `factors` with the factor of each group. Four rows go together, to share the loads of the pivot's row."""
    count = matrices.shape[1]
    for group in range(len(factors)):
        L = factors[group]
        for entry in range(len(matrices)):
            store(L, entry, load_some(matrices, entry * count + group * WIDTH, count - group * WIDTH))
        for j in range(n):
            top = _row(j)
            for i in range(j, n, 4):
                r0, r1, r2, r3 = _row(i), _row(min(i + 1, n - 1)), _row(min(i + 2, n - 1)), _row(min(i + 3, n - 1))
                s0, s1, s2, s3 = _load(L, r0 + j), _load(L, r1 + j), _load(L, r2 + j), _load(L, r3 + j)
                for p in range(j):
                    u = _load(L, top + p)
                    s0, s1 = s0 - u * _load(L, r0 + p), s1 - u * _load(L, r1 + p)
                    s2, s3 = s2 - u * _load(L, r2 + p), s3 - u * _load(L, r3 + p)
                store(L, r0 + j, s0)
                store(L, r1 + j, s1)
                store(L, r2 + j, s2)
                store(L, r3 + j, s3)
            for lane in range(min(WIDTH, count - group * WIDTH)):
                at = U((top + j) * WIDTH + lane)
                pivot = np.maximum(L[at], floor * matrices[top + j, group * WIDTH + lane])
                L[at] = 1 / np.sqrt(pivot) if pivot != 0 else 0.0
            for i in range(j + 1, n):
                store(L, _row(i) + j, _load(L, _row(i) + j) * _load(L, top + j))


@kernel
def _substitute(factors: Any, vectors: Any, z: Any, out: Any, squares: Any) -> None:
    """Solve with each factor by forward substitution into the scratch z, and then by back substitution into `out`.

    `out` and `squares` are padded to whole groups.
    """
    _, n, count = vectors.shape
    groups = len(factors)
    for group in range(groups):
        L = factors[group]
        for c in range(len(vectors)):
            total = load_some(z, 0, 0)  # four zeros
            for i in range(n):
                entry = load_some(vectors, (c * n + i) * count + group * WIDTH, count - group * WIDTH)
                for p in range(i):
                    entry = entry - _load(L, _row(i) + p) * _load(z, p)
                entry = entry * _load(L, _row(i) + i)
                store(z, i, entry)
                total = total + entry * entry
            store(squares, c * groups + group, total)
            for i in range(n - 1, -1, -1):
                entry = _load(z, i) * _load(L, _row(i) + i)
                store(out, (c * n + i) * groups + group, entry)
                for p in range(i):
                    store(z, p, _load(z, p) - _load(L, _row(i) + p) * entry)


def factor(matrices: Host, floor: float) -> Host:
    """Return the factors L of (n (n + 1) / 2, count) packed matrices, in groups, with reciprocals on their diagonals.

    A pivot is raised to at least `floor` times its diagonal entry. One that is still zero gets a reciprocal of zero.
    """
    factors = private(-(-matrices.shape[1] // WIDTH), (len(matrices) * WIDTH,), float)
    _factor(given(matrices, float, 2), order(len(matrices)), floor, factors)
    return factors


def substitute(factors: Host, vectors: Host) -> tuple[Host, Host]:
    """Return (L Lᵀ)⁻¹ v for (k, n, count) vectors v, k for each matrix, and the (k, count) squared norms of L⁻¹ v."""
    k, n, count = vectors.shape
    padded = len(factors) * WIDTH
    out = np.empty((k, n, padded))
    squares = np.empty((k, padded))
    _substitute(factors, given(vectors, float, 3), np.empty(n * WIDTH), out, squares)
    return out[:, :, :count], squares[:, :count]
