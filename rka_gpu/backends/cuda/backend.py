"""The CUDA back end: a GPU, and the choice of where a matrix lives while it works on it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..active_set import Minimisers, Programmes
from ..base import Access, Array, in_column_order, is_sparse, on_gpu, stored_dtype
from ..interface import Operator, block_bytes
from ..packed import order
from ..rays import Rays
from ..row_source import RowSource
from ..tracer import Tracer
from ..variation import Images
from . import active_set, transfer, variation
from .gpu import Gpu
from .offload import OffloadedOperator
from .operator import CudaOperator
from .rays import RayOperator
from .sources import ArrivingOperator, ColumnOperator
from .sparse import SparseOperator
from .tracer import CudaTracer

#: A device matrix in column order is put in row order in pieces of at most this size.
_COLUMN_PIECE_BYTES = 256 << 20


class CudaBackend(Gpu):
    def minimise(self, programmes: Programmes, late: Callable[[], bool]) -> Minimisers:
        return active_set.minimise(self, programmes, late)

    def factor_packed(self, matrices: Array, floor: float) -> Array:
        factors, sizes = self.put(matrices), (np.int64(order(len(matrices))), np.int64(matrices.shape[1]))
        self.launch_flat(
            self.kernel("rka_factor_packed", variant="packed"), matrices.shape[1], factors, *sizes, np.float64(floor)
        )
        return factors

    def substitute(self, factors: Array, vectors: Array) -> tuple[Array, Array]:
        out, squares = self.xp.array(vectors, order="C"), self.xp.empty(vectors.shape[::2])
        args = factors, *map(np.int64, vectors.shape), out, squares
        self.launch_flat(self.kernel("rka_substitute", variant="packed"), squares.size, *args)
        return out, squares

    def tracer(self, rays: Rays) -> Tracer:
        return CudaTracer(self, rays)

    def proximal_step(
        self, images: Images, shape: tuple[int, ...], strength: Array, beta: float, in_tail: bool
    ) -> None:
        variation.proximal_step(self, images, shape, strength, beta, in_tail)

    def _lacks_room(self, A: Any, reserve: int) -> bool:
        if isinstance(A, RowSource):
            return True
        on_host = isinstance(A.data if is_sparse(A) else A, np.ndarray)
        return on_host and transfer.size(A) + reserve > self.spare_bytes()

    def operator(self, A: Any, access: Access = Access.DRAWS, reserve: int | None = None) -> Operator:
        if isinstance(A, Rays):
            return RayOperator(self, A)
        if reserve is not None and self._lacks_room(A, reserve):
            return OffloadedOperator(self, A)
        if access is not Access.DRAWS and on_gpu(A) and in_column_order(A):
            return ColumnOperator(self, A, min(block_bytes(self), _COLUMN_PIECE_BYTES))
        one_host_matrix = isinstance(A, np.ndarray) and len(A) == 1
        if access is Access.ONE_CALL and one_host_matrix and transfer.size(A) > transfer.UPLOAD_BYTES:
            return ArrivingOperator(self, transfer.Upload(self.xp, A, stored_dtype(A.dtype)))
        return (SparseOperator if is_sparse(A) else CudaOperator)(self, transfer.resident(self.xp, A))
