"""Launching kernels/active_set.cu, where a block takes a programme."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..active_set import Minimisers, Programmes
from .effort import TABLEAU_ENTRY
from .gpu import Gpu
from .layout import WARP

#: A launch returns to Python after a block's steps have covered this many entries, so that limits are heard.
_LAUNCH_ENTRIES = 100_000_000
#: The share of the spare memory that the tableaux may take.
_MEMORY_SHARE = 0.5
#: For each warp's part of a reduction.
_SHARED_BYTES = 16


def minimise(gpu: Gpu, P: Programmes, late: Callable[[], bool]) -> Minimisers:
    (systems, r, n), count, xp, put = P.M.shape, P.floor.size, gpu.xp, gpu.put
    kernel, warps = gpu.kernel("rka_active_set", variant="active set"), min(n // WARP + 1, gpu.threads // WARP)
    room = r * (n + 1) * (1 + (P.terms is not None)) + 3 * r + 2 * n
    resident = gpu.resident_blocks(kernel, 0) * (gpu.threads // (warps * WARP))
    blocks = max(min(count, resident, int(_MEMORY_SHARE * gpu.spare_bytes() / (8 * room))), 1)
    x, figures, integers = put(P.start).copy(), xp.zeros((*P.floor.shape, 3)), xp.zeros((blocks, 6 + n), np.int32)
    arrays = map(put, (P.start, P.lower, P.upper, P.free.astype(np.int32), P.residual, P.floor))
    entries = room + WARP * gpu.threads
    steps = min(_LAUNCH_ENTRIES // entries + 1, gpu.per_launch(TABLEAU_ENTRY.times(entries * blocks), blocks))
    sizes = np.int32(r), np.int32(n), *map(np.int64, (count, count // systems, steps))
    matrices = put(P.M), put(P.scale), None if P.terms is None else put(P.terms)
    args = *matrices, np.float64(P.cut), *arrays, *sizes, x, figures, xp.empty((blocks, room)), integers
    while True:
        kernel((blocks,), (warps * WARP,), args, shared_mem=warps * _SHARED_BYTES)
        if gpu.fetch(integers[:, 0].sum())[0] == count or late():
            return Minimisers(x, figures[..., 0], np.sqrt(figures[..., 1]), figures[..., 2])
