"""The launches of kernels/active_set.cu, in which a block solves one bounded least-squares problem after another.

A problem's *tableau* is its r × n matrix beside its residual, both rotated as the active-set method goes.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..active_set import BoxProblems, Minimisers
from .effort import TABLEAU_ENTRY
from .gpu import Gpu
from .layout import WARP

#: A launch returns to Python after a block's steps have covered this many entries, so that it can look at the clock.
_LAUNCH_ENTRIES = 100_000_000
#: The share of the spare memory that the tableaux may take.
_MEMORY_SHARE = 0.5
#: The shared memory for each warp's part of a reduction.
_SHARED_BYTES = 16
#: The integers that a block keeps between launches, apart from its list of free columns.
_STATE_INTEGERS = 6


def minimise(gpu: Gpu, given: BoxProblems, late: Callable[[], bool]) -> Minimisers:
    """Launch the kernel until all problems are done, or `late()` is true. Each launch resumes the last one."""
    xp, put = gpu.xp, gpu.put
    systems, r, n = given.M.shape
    count = given.floor.size

    kernel = gpu.kernel("rka_active_set", variant="active set")
    warps = min(n // WARP + 1, gpu.threads // WARP)  # a thread for each column of the tableau, if there are enough
    tableaux = 1 if given.terms is None else 2  # the second has the variances of the first one's rounding errors
    room = r * (n + 1) * tableaux + 3 * r + 2 * n  # the doubles that a block works in: those, and some vectors
    resident = gpu.resident_blocks(kernel, 0) * (gpu.threads // (warps * WARP))
    affordable = int(_MEMORY_SHARE * gpu.spare_bytes() / (8 * room))
    blocks = max(min(count, resident, affordable), 1)
    step_entries = room + WARP * gpu.threads  # even a tiny problem's step has a cost
    steps = min(_LAUNCH_ENTRIES // step_entries + 1, gpu.per_launch(TABLEAU_ENTRY.times(step_entries * blocks), blocks))

    x = put(given.start).copy()
    figures = xp.zeros((*given.floor.shape, 3))  # the other fields of `Minimisers`, with the amplification squared
    states = xp.zeros((blocks, _STATE_INTEGERS + n), np.int32)  # the first counts the problems that a block has done
    vectors = given.start, given.lower, given.upper, given.free.astype(np.int32), given.residual, given.floor
    matrices = put(given.M), put(given.scale), None if given.terms is None else put(given.terms)
    sizes = np.int32(r), np.int32(n), *map(np.int64, (count, count // systems, steps))
    args = *matrices, np.float64(given.cut), *map(put, vectors), *sizes, x, figures, xp.empty((blocks, room)), states
    while True:
        kernel((blocks,), (warps * WARP,), args, shared_mem=warps * _SHARED_BYTES)
        if gpu.fetch(states[:, 0].sum())[0] == count or late():
            return Minimisers(x, figures[..., 0], np.sqrt(figures[..., 1]), figures[..., 2])
