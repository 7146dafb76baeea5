"""The CUDA back end: a GPU, and the choice of where a matrix lives while it works on it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..active_set import BoxProblems, Minimisers
from ..base import Access, Array, in_column_order, is_sparse, on_gpu, stored_dtype
from ..interface import Operator, block_bytes
from ..rays import Rays
from ..row_source import RowSource
from ..tracer import Tracer
from ..variation import Images
from . import active_set, packed, transfer, variation
from .gpu import Gpu
from .offload import OffloadedOperator
from .operator import CudaOperator
from .piecewise import ArrivingOperator, ColumnOperator
from .rays import RayOperator
from .sparse import SparseOperator
from .tracer import CudaTracer

#: A device matrix in column order is put in row order in pieces of at most this size.
_COLUMN_PIECE_BYTES = 256 << 20


class CudaBackend(Gpu):
    """The `cuda` back end: a `Gpu` with its operators, and with the kernels that are compiled only when needed."""

    def minimise(self, programmes: BoxProblems, late: Callable[[], bool]) -> Minimisers:
        return active_set.minimise(self, programmes, late)

    def factor_packed(self, matrices: Array, floor: float) -> Array:
        return packed.factor(self, matrices, floor)

    def substitute(self, factors: Array, vectors: Array) -> tuple[Array, Array]:
        return packed.substitute(self, factors, vectors)

    def tracer(self, rays: Rays) -> Tracer:
        return CudaTracer(self, rays)

    def proximal_step(
        self, images: Images, shape: tuple[int, ...], strength: Array, beta: float, in_tail: bool
    ) -> None:
        variation.proximal_step(self, images, shape, strength, beta, in_tail)

    def _lacks_room(self, A: Any, reserve: int) -> bool:
        """Return whether A has to be streamed: it is a row source, or a host matrix that would not leave `reserve`."""
        if isinstance(A, RowSource):
            return True
        on_host = isinstance(A.data if is_sparse(A) else A, np.ndarray)
        return on_host and transfer.size(A) + reserve > self.spare_bytes()

    def operator(self, A: Any, access: Access = Access.DRAWS, reserve: int | None = None) -> Operator:
        """Return the operator that suits where A is, how it is stored, and how it will be read."""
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
