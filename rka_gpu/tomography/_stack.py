"""The caller's sinogram as a stack of slices, which are read a few at a time, and the array that takes their images."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._inputs import arrays, containers
from .._inputs.memory import require_memory
from ..backends.base import Array, Host, on_gpu, stored_dtype
from ..backends.interface import Backend
from ._projector import Projector

#: The iteration holds at least this many images: x, its momentum, their mean and the best so far.
_IMAGES = 4
#: A stack of cone-beam scans has this many axes.
_MOST_AXES = 4


def _axis_of_slices(A: Projector, shape: tuple[int, ...]) -> int | None:
    """For a sinogram of that shape. None if it is not a stack."""
    m, own = A.shape[0], A.sinogram_shape
    if shape in (own, (m,)):
        return None
    if all(shape) and shape[:-1] == (m,):
        return 1
    first, second = all(shape) and shape[1:] == own, all(shape) and shape[:1] + shape[2:] == own and len(own) == 2
    if first and second and shape[0] > 1:
        raise ValueError(
            f"sinogram has shape {shape}, so its slices could come before its views or after; pass it as ({m}, slices)"
        )
    if first or second:
        return 0 if first else 1
    meaning = "(views, detectors)" if len(own) == 2 else "(views, rows, columns)"
    remedy = "; its axes are in another order" if sorted(shape) == sorted(own) else ", or be a stack of those"
    raise ValueError(f"sinogram has shape {shape}, and must have {own} for this scan, which is {meaning}{remedy}")


class Stack:
    """A single sinogram is a stack of one. One that is in a file stays there."""

    def __init__(self, A: Projector, sinogram: Any) -> None:
        read_later = np.ma.isMaskedArray(sinogram) or containers.gives_slices(sinogram, _MOST_AXES)
        self.array = sinogram if read_later else arrays.adopt("sinogram", sinogram)
        arrays.require_real("sinogram", self.array)
        self._A, self._axis = A, _axis_of_slices(A, tuple(self.array.shape))
        self.is_single = self._axis is None
        self.count = 1 if self._axis is None else self.array.shape[self._axis]
        self.dtype, self.export = stored_dtype(np.dtype(self.array.dtype)), arrays.exporter(sinogram, self.array)
        if not on_gpu(self.array):
            require_memory(8 * _IMAGES * A.shape[1], f"reconstructing an image of shape {A.image_shape}")

    def read(self, backend: Backend, span: slice) -> Array:
        """The slices of the span as (m, slices), in double precision. A masked ray is NaN."""
        part = self.array[(slice(None),) * (self._axis or 0) + (slice(None) if self.is_single else span,)]
        part = arrays.usable_on(backend, "sinogram", arrays.adopt("sinogram", containers.uncovered(part, omit=True)))
        part = part if self._axis is None else np.moveaxis(part, self._axis, -1)
        return arrays.widened(backend, part, float).reshape(self._A.shape[0], -1)

    def images(self, site: Backend, out: Any) -> Any:
        """The array for all images: the caller's `out`, or else a new one at that site."""
        shape = self._A.image_shape if self.is_single else (self.count, *self._A.image_shape)
        if out is None:
            if site.xp is np:
                require_memory(self.dtype.itemsize * self.count * self._A.shape[1], "without out, the stack of images")
            return site.xp.empty(shape, self.dtype)
        if not hasattr(out, "__setitem__") or not isinstance(getattr(out, "dtype", None), np.dtype):
            raise TypeError(f"out must be an array or a dataset that can be written to, not a {type(out).__name__}")
        if tuple(out.shape) != shape or out.dtype.kind != "f":
            raise ValueError(f"out must hold floats and have shape {shape}, not {out.dtype} and {tuple(out.shape)}")
        if isinstance(out, np.ndarray) and not out.flags.writeable:
            raise ValueError("out is read-only")
        return out

    def write(self, space: Backend, images: Any, span: slice, found: Array) -> None:
        """Put the (slices, n) images of those slices into the array for all."""
        found = np.asarray(found, like=images) if on_gpu(images) else space.get(found)
        found = found.reshape(-1, *self._A.image_shape)
        images[... if self.is_single else span] = found[0] if self.is_single else found


def by_gaps(backend: Backend, b: Array, first: int) -> Iterator[tuple[Host, Array | None]]:
    """Groups of the (m, slices) columns that lack the same rays, each with 1 for a ray that it has, or None for all.

    `first` is the number of the first slice in the caller's stack.
    """
    finite = np.isfinite(b)
    if finite.all():
        yield np.arange(b.shape[1]), None
        return
    groups: dict[bytes, list[int]] = {}
    for column, present in enumerate(backend.get(finite).T):
        if not present.any():
            raise ValueError(f"sinogram has no ray that is finite and not masked, in slice {first + column}")
        groups.setdefault(present.tobytes(), []).append(column)
    for columns in groups.values():
        yield np.array(columns), backend.put(1.0 * finite[None, :, columns[0]])
