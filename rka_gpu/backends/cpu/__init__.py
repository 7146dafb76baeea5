"""The CPU back end, whose kernels Numba compiles.

A *sweep* is one read of A that gives the residual's norms and the gradient. A *system* is one problem of a batch. A
*part* is a range of rows or columns, and a *ticket* is the number of a piece of work that one thread takes. The files
are best read in this order.

- From a primitive to its kernel: `operator` (dense A), `sparse` and `rays` (a tomographic scan) hold the operators.
  `launch` and `tracer` divide the work and make the buffers, with the help of `buffers`. `team` runs the threads.
- What kernels share: `jit` compiles them, `storage` hides the layout of A, and `task` holds their arguments.
- The heart of the method: `project` and `csr` project onto rows, and `iterate` runs RKA on that.
- Other kernels that read A: `products` and `pairs` (Gram matrices), `survey` (norms and QR), `random` (the sketch),
  `descend` (conjugate gradients), `batch` (small systems) and `slabs` (rays).
- Other kernels: `draws` (sampling rows), `active_set` with `tableau` (bounds), `packed` (many small Cholesky factors)
  and `variation` (total variation).
- Explicit vector code: `vector` emits it for `simd`, `panels`, `quads` and `register`.
- Avoiding the wait for the compiler: `disk_cache`, `tiers` and `tiered`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .. import blas_threads
from ..active_set import BoxProblems, Minimisers
from ..base import Access, Host, Reduction, Speeds, in_column_order, is_sparse, join_parts, stored_dtype
from ..interface import Backend, Operator
from ..philox import column_bits
from ..rays import Rays
from ..tracer import Tracer
from ..variation import Images
from . import active_set, draws, packed, survey, team, variation
from .buffers import given, threads_for
from .operator import ColumnOperator, CpuOperator
from .rays import RayOperator
from .sparse import SparseOperator
from .tracer import CpuTracer
from .vector import LANES

# The planner's speeds are those of one core of a 2 GHz server. Only their ratios matter.
#: Bytes that one core reads from memory in a second.
_CORE_BYTES = 6e9
#: Flops a second in our matrix products, for each lane of a vector register.
_CORE_FLOPS_A_LANE = 3e9
#: Flops a second in LAPACK's factorisations, for each lane of a vector register.
_LAPACK_FLOPS_A_LANE = 1.2e9
#: This many cores saturate the memory bandwidth of a socket.
_CORES_TO_SATURATE_MEMORY = 12

# Work decides the number of threads. Its unit is the time that one entry of A takes in a sweep.
#: The work of a uniform draw of a row.
_DRAW_WORK = 4
#: The extra work of a draw that searches a table of cumulative weights.
_SEARCH_WORK = 36
#: The extra work of a shuffled draw.
_SHUFFLE_WORK = 12


class CpuBackend(Backend):
    """The back end that runs compiled kernels on the host's cores. `Backend` describes its methods."""

    name = "cpu"
    chunk_rows = 1 << 17

    def speeds(self) -> Speeds:
        threads = team.size()
        flops = threads * LANES * _CORE_FLOPS_A_LANE
        memory = _CORE_BYTES * min(threads, _CORES_TO_SATURATE_MEMORY)
        lapack = LANES * _LAPACK_FLOPS_A_LANE * threads**0.5
        return Speeds(memory, flops, 2 * flops, lapack, row=1.5e-8 / threads, call=1e-4, iteration=5e-7 * threads)

    def operator(self, A: Any, access: Access = Access.DRAWS, reserve: int | None = None) -> Operator:
        """Wrap A in the operator for its layout. Column order is kept only if no rows will be drawn."""
        if isinstance(A, Rays):
            return RayOperator(self, A)
        if access is not Access.DRAWS and in_column_order(A) and A.dtype == stored_dtype(A.dtype) and A.flags.aligned:
            return ColumnOperator(self, A)
        return (SparseOperator if is_sparse(A) else CpuOperator)(self, A)

    def tracer(self, rays: Rays) -> Tracer:
        return CpuTracer(rays)

    def proximal_step(self, images: Images, shape: tuple[int, ...], strength: Host, beta: float, in_tail: bool) -> None:
        variation.proximal_step(images, shape, strength, beta, in_tail)

    def factor_packed(self, matrices: Host, floor: float) -> Host:
        return packed.factor(matrices, floor)

    def substitute(self, factors: Host, vectors: Host) -> tuple[Host, Host]:
        return packed.substitute(factors, vectors)

    def each(self, work: Callable[[Any], Any], items: list[Any]) -> list[Any]:
        if min(len(items), team.size()) < 2:
            return super().each(work, items)
        with blas_threads.threads_for(np.inf, threaded=False):  # one BLAS thread, since ours fill the cores
            return team.each(work, items)

    def minimise(self, programmes: BoxProblems, late: Callable[[], bool]) -> Minimisers:
        return active_set.minimise(programmes, late)

    def draw(self, key: int, systems: int, start: int, count: int, m: int, table: Host | None, shuffled: bool) -> Host:
        rows = np.empty((systems, count), np.int64)
        work_per_draw = _DRAW_WORK + (0 if table is None else _SEARCH_WORK) + (_SHUFFLE_WORK if shuffled else 0)
        threads = threads_for(rows.size * work_per_draw)
        draws_per_table = 0 if table is None else rows.size // len(table)
        search = draws.plan_search(threads, draws_per_table, m)
        tables = given(table, np.float64, 2)
        team.run(draws.draw, threads, np.uint64(key), start, m, shuffled, column_bits(m), tables, rows, *search)
        return rows

    def reduce(self, values: Host, how: Reduction, weights: Host | None = None) -> Host:
        """Sum the squares of one large system with several columns on threads, and leave all else to NumPy."""
        threads = threads_for(values.size / 4)
        if how != Reduction.SQUARES or threads == 1 or len(values) > 1 or values.shape[2] == 1:
            return super().reduce(values, how, weights)
        reals = given(values[0], values.dtype, 2).view(np.float64)
        sums = np.zeros((threads, reals.shape[1] + 16))  # the padding keeps threads off each other's cache lines
        team.run(survey.squares, threads, reals, given(weights, np.float64, 2)[0], sums)
        totals = sums.sum(axis=0, keepdims=True)[:, : reals.shape[1]]
        return join_parts(totals, how, values.dtype)
