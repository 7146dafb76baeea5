"""The Numba back end. `operator` and `launch` size each kernel's work and buffers; the kernels are beside them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .. import blas_threads
from ..active_set import Minimisers, Programmes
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

#: One core's figures, as the kernels run on a 2 GHz server. Only their ratios matter.
_CORE_BYTES, _CORE_FLOPS_A_LANE, _LAPACK_FLOPS_A_LANE = 6e9, 3e9, 1.2e9
#: Cores that saturate a socket's memory.
_CORES_ON_THE_BUS = 12


class CpuBackend(Backend):
    name = "cpu"
    chunk_rows = 1 << 17

    def speeds(self) -> Speeds:
        threads = team.size()
        flops = threads * LANES * _CORE_FLOPS_A_LANE
        memory = _CORE_BYTES * min(threads, _CORES_ON_THE_BUS)
        lapack = LANES * _LAPACK_FLOPS_A_LANE * threads**0.5
        return Speeds(memory, flops, 2 * flops, lapack, row=1.5e-8 / threads, call=1e-4, iteration=5e-7 * threads)

    def operator(self, A: Any, access: Access = Access.DRAWS, reserve: int | None = None) -> Operator:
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
        with blas_threads.threads_for(np.inf, threaded=False):
            return team.each(work, items)

    def minimise(self, programmes: Programmes, late: Callable[[], bool]) -> Minimisers:
        return active_set.minimise(programmes, late)

    def draw(self, key: int, systems: int, start: int, count: int, m: int, table: Host | None, shuffled: bool) -> Host:
        rows = np.empty((systems, count), np.int64)
        threads = threads_for(rows.size * (4 + 36 * (table is not None) + 12 * shuffled))
        rooms = draws.rooms(threads, 0 if table is None else rows.size // len(table), m)
        tables = given(table, np.float64, 2)
        team.run(draws.draw, threads, np.uint64(key), start, m, shuffled, column_bits(m), tables, rows, *rooms)
        return rows

    def reduce(self, values: Host, how: Reduction, weights: Host | None = None) -> Host:
        threads = threads_for(values.size / 4)
        if how != Reduction.SQUARES or threads == 1 or len(values) > 1 or values.shape[2] == 1:
            return super().reduce(values, how, weights)
        reals = given(values[0], values.dtype, 2).view(np.float64)
        sums = np.zeros((threads, reals.shape[1] + 16))
        team.run(survey.squares, threads, reals, given(weights, np.float64, 2)[0], sums)
        return join_parts(sums.sum(axis=0, keepdims=True)[:, : reals.shape[1]], how, values.dtype)
