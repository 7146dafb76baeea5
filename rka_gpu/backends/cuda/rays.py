"""The matrix of a tomographic scan on the GPU."""

from __future__ import annotations

from typing import Any

from ..base import MAPPED_PIECE_BYTES, Array, Gram, Host
from ..rays import Rays
from ..streamed import StreamedOperator
from .gpu import Gpu
from .operator import CudaOperator
from .source import Variant

#: The size of a piece of rows that is made on the host.
_PIECE_BYTES = MAPPED_PIECE_BYTES // 8


class RayOperator(CudaOperator):
    """An operator whose rows are rays.

    `sweep`, `scan` and `iterate` work out each row in their kernels. The primitives below go by pieces that are made on
    the host and stored as sparse matrices.
    """

    def __init__(self, backend: Gpu, A: Rays) -> None:
        super().__init__(backend, A)
        self._pieces = StreamedOperator(backend, A, _PIECE_BYTES)

    def _kernel(self, name: str, variant: Variant = None) -> Any:
        """Return the kernel as it is compiled for rays, in place of the one for a stored matrix."""
        return super()._kernel(name, "sieve on rays" if variant == "sieve" else "rays")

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
