"""The launches of kernels/packed.cu: Cholesky factors of many small matrices, with a group of lanes for each."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..base import Array
from ..packed import order
from .gpu import Gpu
from .layout import power_above


def factor(gpu: Gpu, matrices: Array, floor: float) -> Array:
    factors = gpu.xp.empty(matrices.shape[::-1])
    _launch(gpu, "rka_factor_packed", factors.shape, gpu.put(matrices), np.float64(floor), factors)
    return factors


def substitute(gpu: Gpu, factors: Array, vectors: Array) -> tuple[Array, Array]:
    count, n, t = vectors.shape
    solutions, squares = gpu.xp.empty((count, t, n)), gpu.xp.empty((count, t))
    _launch(gpu, "rka_substitute", factors.shape, factors, np.int32(count), gpu.put(vectors), solutions, squares)
    return solutions.swapaxes(1, 2), squares


def _launch(gpu: Gpu, name: str, shape: tuple[int, int], *args: Any) -> None:
    """Launch a kernel on factors of that shape. A block takes as many as it has lanes and shared memory for."""
    t, entries = shape
    n = order(entries)
    lanes, room = min(power_above(n), gpu.threads), 8 * (entries + n)
    staged = room <= gpu.shared_limit
    groups = min(gpu.threads // lanes, gpu.shared_limit // room) if staged else 1
    sizes = np.int32(n), np.int64(t), np.int32(lanes), np.int32(staged)
    kernel = gpu.kernel(name, variant="packed")
    kernel((-(-t // groups),), (groups * lanes,), (*sizes, *args), shared_mem=staged * groups * room)
