"""The CPU kernels of `backends/packed.py`. Four matrices share each vector register."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..base import Host
from ..packed import order
from .buffers import given, private
from .jit import U, inlined, kernel
from .quads import WIDTH, load_some, store


@inlined
def _at(array: Any, entry: int) -> Any:
    return load_some(array, entry * WIDTH, WIDTH)


@inlined
def _row(i: int) -> int:
    return i * (i + 1) // 2


@kernel
def _factor(matrices: Any, n: int, floor: float, factors: Any) -> None:
    """Four rows go together, to share the loads of the pivot's row."""
    count = matrices.shape[1]
    for group in range(len(factors)):
        L = factors[group]
        for entry in range(len(matrices)):
            store(L, entry, load_some(matrices, entry * count + group * WIDTH, count - group * WIDTH))
        for j in range(n):
            top = _row(j)
            for i in range(j, n, 4):
                r0, r1, r2, r3 = _row(i), _row(min(i + 1, n - 1)), _row(min(i + 2, n - 1)), _row(min(i + 3, n - 1))
                s0, s1, s2, s3 = _at(L, r0 + j), _at(L, r1 + j), _at(L, r2 + j), _at(L, r3 + j)
                for p in range(j):
                    u = _at(L, top + p)
                    s0, s1 = s0 - u * _at(L, r0 + p), s1 - u * _at(L, r1 + p)
                    s2, s3 = s2 - u * _at(L, r2 + p), s3 - u * _at(L, r3 + p)
                store(L, r0 + j, s0)
                store(L, r1 + j, s1)
                store(L, r2 + j, s2)
                store(L, r3 + j, s3)
            for lane in range(min(WIDTH, count - group * WIDTH)):
                at = U((top + j) * WIDTH + lane)
                pivot = np.maximum(L[at], floor * matrices[top + j, group * WIDTH + lane])
                L[at] = 1 / np.sqrt(pivot) if pivot != 0 else 0.0
            for i in range(j + 1, n):
                store(L, _row(i) + j, _at(L, _row(i) + j) * _at(L, top + j))


@kernel
def _substitute(factors: Any, vectors: Any, z: Any, out: Any, squares: Any) -> None:
    """`out` and `squares` have whole groups."""
    _, n, count = vectors.shape
    groups = len(factors)
    for group in range(groups):
        L = factors[group]
        for c in range(len(vectors)):
            total = load_some(z, 0, 0)
            for i in range(n):
                entry = load_some(vectors, (c * n + i) * count + group * WIDTH, count - group * WIDTH)
                for p in range(i):
                    entry = entry - _at(L, _row(i) + p) * _at(z, p)
                entry = entry * _at(L, _row(i) + i)
                store(z, i, entry)
                total = total + entry * entry
            store(squares, c * groups + group, total)
            for i in range(n - 1, -1, -1):
                entry = _at(z, i) * _at(L, _row(i) + i)
                store(out, (c * n + i) * groups + group, entry)
                for p in range(i):
                    store(z, p, _at(z, p) - _at(L, _row(i) + p) * entry)


def factor(matrices: Host, floor: float) -> Host:
    factors = private(-(-matrices.shape[1] // WIDTH), (len(matrices) * WIDTH,), float)
    _factor(given(matrices, float, 2), order(len(matrices)), floor, factors)
    return factors


def substitute(factors: Host, vectors: Host) -> tuple[Host, Host]:
    count, n, t = vectors.shape
    padded = len(factors) * WIDTH
    out = np.empty((count, n, padded))
    squares = np.empty((count, padded))
    _substitute(factors, given(vectors, float, 3), np.empty(n * WIDTH), out, squares)
    return out[:, :, :t], squares[:, :t]
