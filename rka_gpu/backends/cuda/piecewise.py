"""Dense matrices that the kernels see in pieces, though the device has room for them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from ..base import Array, Gram, Host, Scan, Sweep, pick, spans
from ..streamed import StreamedOperator
from .gpu import Gpu
from .operator import CudaOperator
from .transfer import Upload

#: Until A has arrived, a list of up to this share of its rows is picked on the host. A longer one waits for the upload.
_PICKED_SHARE = 1 / 16


class ColumnOperator(StreamedOperator):
    """A device matrix in column order, which is put in row order a piece at a time."""

    streamed = False

    def _listed(self, rows: Array) -> Array:
        """Leave the row numbers on the device, where A is."""
        return rows

    def _samples(self, chunks: list[Array], *per_row: Array | None) -> Iterator[Any]:
        """Yield what `StreamedOperator._samples` does, but pick the rows on the device, where they need no sorting."""
        backend, xp = self.backend, self.backend.xp
        for rows in chunks:
            places = backend.put(xp.broadcast_to(xp.arange(rows.shape[1]), rows.shape))
            picked = (None if array is None else backend.put(pick(array, rows, xp)) for array in per_row)
            yield backend.operator(pick(self.A, rows, xp)), places, *picked


class _Uploading(StreamedOperator):
    """A matrix during its upload. Each piece is read as soon as it is on the device, while the next is copied."""

    def __init__(self, backend: Gpu, upload: Upload) -> None:
        super().__init__(backend, upload.source, upload.height * upload.target[0, 0].nbytes)
        self._upload = upload

    def _pieces(self, k: int, *per_row: Array | None) -> Iterator[Any]:
        for span in spans(self.m, self._upload.height):
            self._upload.through(span.stop)
            parts = (None if array is None else self.backend.put(array[:, span]) for array in per_row)
            yield span, self.backend.operator(self._upload.target[:, span]), *parts


class ArrivingOperator(CudaOperator):
    """A single host matrix, which is uploaded during the first pass over it."""

    def __init__(self, backend: Gpu, upload: Upload) -> None:
        super().__init__(backend, upload.target)
        self._upload = upload
        self._uploading = _Uploading(backend, upload)

    def _await_upload(self) -> None:
        self._upload.through()

    def _reader(self, listed: int = 0) -> Any:
        """Return the operator that is to read `listed` rows, or all if that is 0.

        That is either the base class, whose kernels wait for all of A, or the operator that reads A as it arrives.
        """
        return super() if self._upload.done or listed > _PICKED_SHARE * self.m else self._uploading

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
