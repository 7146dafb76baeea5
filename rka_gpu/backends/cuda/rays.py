"""A scan on the GPU. The sweep, the scan and RKA make each row on their lanes; all else goes by stored pieces."""

from __future__ import annotations

from typing import Any

from ..base import MAPPED_PIECE_BYTES, Array, Gram, Host
from ..rays import Rays
from ..streamed import StreamedOperator
from . import effort
from .gpu import Gpu
from .layout import WARP
from .operator import CudaOperator, i32, i64
from .source import Variant


class RayOperator(CudaOperator):
    def __init__(self, backend: Gpu, A: Rays) -> None:
        super().__init__(backend, A)
        self._pieces = StreamedOperator(backend, A, MAPPED_PIECE_BYTES // 8)

    def _kernel(self, name: str, variant: Variant = None) -> Any:
        return super()._kernel(name, "sieve on rays" if variant == "sieve" else "rays")

    def _product(self, x: Array, values: Array, adjoint: bool) -> None:
        for span, piece in self._launches(effort.projection(self._shape, WARP, 1).times(len(x))):
            args = piece._tiling().layout, i64(len(x)), i32(adjoint), x, values[span]
            self.backend.launch_flat(self._kernel("rka_rays"), WARP * values[span].size, *piece._arrays, *args)

    def forward(self, x: Array) -> Array:
        """A times (k, n) vectors, as (m, k)."""
        self._product(self.backend.put(x), values := self.xp.empty((self.m, len(x))), False)
        return values

    def backward(self, values: Array) -> Array:
        """Aᵀ times (m, k) values, as (k, n)."""
        self._product(x := self.xp.zeros((values.shape[1], self.n)), self.backend.put(values), True)
        return x

    def gather(self, rows: Array, weights: Array | None) -> Array:
        return self._pieces.gather(rows, weights)

    def sketch(self, out: Array, key: int, first_row: int, weights: Array | None) -> None:
        self._pieces.sketch(out, key, first_row, weights)

    def gram(
        self, weights: Array | None, scale: Array, rows: Array | None, single: bool, x: Array | None, b: Array | None
    ) -> Gram:
        return self._pieces.gram(weights, scale, rows, single, x, b)

    def sparse_gram(self, weights: Array | None, scale: Host, most: float) -> Any:
        return self._pieces.sparse_gram(weights, scale, most)
