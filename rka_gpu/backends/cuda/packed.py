"""The launches of kernels/packed.cu: Cholesky factors of many small matrices, with a group of threads for each.

The threads of a group are its *lanes*. Each of the t matrices is *packed* as the rows of its lower triangle.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..base import Array
from ..packed import order
from .gpu import Gpu
from .layout import power_above


def factor(gpu: Gpu, matrices: Array, floor: float) -> Array:
    """Return the Cholesky factors of (n (n + 1) / 2, t) packed matrices, with each factor packed in one row."""
    factors = gpu.xp.empty(matrices.shape[::-1])
    _launch(gpu, "rka_factor_packed", factors.shape, gpu.put(matrices), np.float64(floor), factors)
    return factors


def substitute(gpu: Gpu, factors: Array, vectors: Array) -> tuple[Array, Array]:
    """Return (L Lᵀ)⁻¹ v for (count, n, t) vectors v, and the (count, t) squared norms of L⁻¹ v."""
    count, n, t = vectors.shape
    solutions = gpu.xp.empty((count, t, n))
    squares = gpu.xp.empty((count, t))
    _launch(gpu, "rka_substitute", factors.shape, factors, np.int32(count), gpu.put(vectors), solutions, squares)
    return solutions.swapaxes(1, 2), squares


def _launch(gpu: Gpu, name: str, shape: tuple[int, int], *args: Any) -> None:
    """Launch a kernel on factors of that shape. A block takes as many as it has lanes and shared memory for."""
    t, entries = shape
    n = order(entries)
    lanes = min(power_above(n), gpu.threads)
    room = 8 * (entries + n)  # the bytes of a factor and a vector
    staged = room <= gpu.shared_limit  # whether they are worked on in shared memory
    groups = min(gpu.threads // lanes, gpu.shared_limit // room) if staged else 1
    sizes = np.int32(n), np.int64(t), np.int32(lanes), np.int32(staged)
    kernel = gpu.kernel(name, variant="packed")
    kernel((-(-t // groups),), (groups * lanes,), (*sizes, *args), shared_mem=groups * room if staged else 0)
