"""Dense matrices that the kernels see in pieces, though the device has room for them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from ..base import Array, Gram, Host, Scan, Sweep, pick, spans
from ..streamed import StreamedOperator
from .gpu import Gpu
from .operator import CudaOperator
from .transfer import Upload

#: Until A has arrived, up to this share of its rows are picked on the host.
_PICKED_SHARE = 1 / 16


class ColumnOperator(StreamedOperator):
    """A device matrix in column order."""

    streamed = False

    def _listed(self, rows: Array) -> Array:
        return rows

    def _samples(self, chunks: list[Array], *per_row: Array | None) -> Iterator[Any]:
        backend, xp = self.backend, self.backend.xp
        for rows in chunks:
            places = backend.put(xp.broadcast_to(xp.arange(rows.shape[1]), rows.shape))
            picked = (None if array is None else backend.put(pick(array, rows, xp)) for array in per_row)
            yield backend.operator(pick(self.A, rows, xp)), places, *picked


class _OnItsWay(StreamedOperator):
    """Each piece is read as soon as it is on the device, while the next one is copied."""

    def __init__(self, backend: Gpu, upload: Upload) -> None:
        super().__init__(backend, upload.source, upload.height * upload.target[0, 0].nbytes)
        self._upload = upload

    def _pieces(self, k: int, *per_row: Array | None) -> Iterator[Any]:
        for span in spans(self.m, self._upload.height):
            self._upload.through(span.stop)
            parts = (None if array is None else self.backend.put(array[:, span]) for array in per_row)
            yield span, self.backend.operator(self._upload.target[:, span]), *parts


class ArrivingOperator(CudaOperator):
    """One host matrix, which is uploaded during the first pass over it."""

    def __init__(self, backend: Gpu, upload: Upload) -> None:
        super().__init__(backend, upload.target)
        self._upload, self._early = upload, _OnItsWay(backend, upload)

    def _await_upload(self) -> None:
        self._upload.through()

    def _reader(self, listed: int = 0) -> Any:
        return super() if self._upload.done or listed > _PICKED_SHARE * self.m else self._early

    def scan(self, weights: Array | None, scale: Host) -> Scan:
        return self._reader().scan(weights, scale)

    def sweep(self, x: Array, b: Array | None, weights: Array | None, rows: Array | None = None) -> Sweep:
        return self._reader(0 if rows is None else rows.size).sweep(x, b, weights, rows)

    def gram(
        self, weights: Array | None, scale: Array, rows: Array | None, single: bool, x: Array | None, b: Array | None
    ) -> Gram:
        return self._reader(0 if rows is None else rows.size).gram(weights, scale, rows, single, x, b)

    def gather(self, rows: Array, weights: Array | None) -> Array:
        return self._reader(rows.size).gather(rows, weights)
