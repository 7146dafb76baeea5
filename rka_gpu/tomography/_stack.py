"""The caller's sinogram as a stack of slices, which are read a few at a time, and the array that takes their images."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._inputs import arrays, containers
from .._inputs.memory import require_memory
from ..backends.base import Array, on_gpu, stored_dtype
from ..backends.interface import Backend
from ._projector import Projector

#: The iteration holds at least this many arrays of the image's size: those of `Images`, and the best so far.
_IMAGES = 8
#: A stack of cone-beam scans has this many axes.
_MOST_AXES = 4


def _axis_of_slices(A: Projector, shape: tuple[int, ...]) -> int | None:
    """Return the axis of the slices in a sinogram of that shape, or None for a single one."""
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


def _adopted(name: str, given: Any) -> Any:
    """A real array. One that is masked, or in a file, stays as it is until its slices are read."""
    read_later = np.ma.isMaskedArray(given) or containers.gives_slices(given, _MOST_AXES)
    array = given if read_later else arrays.adopt(name, given)
    arrays.require_real(name, array)
    return array


def _read(backend: Backend, name: str, array: Any, axis: int | None, span: slice) -> Array:
    """Read a span of the array's slices as (slices, m), in double precision. A masked entry is NaN.

    With no `axis` of slices, the array is read whole, as one.
    """
    part = array[:] if axis is None else array[(slice(None),) * axis + (span,)]
    part = arrays.usable_on(backend, name, arrays.adopt(name, containers.uncovered(part, omit=True)))
    part = part[None] if axis is None else np.moveaxis(part, axis, 0)
    return arrays.widened(backend, part, float).reshape(len(part), -1)


class Stack:
    """The caller's sinogram and weights, read by slices. A single sinogram is a stack of one."""

    def __init__(self, A: Projector, sinogram: Any, sample_weight: Any) -> None:
        self.array = _adopted("sinogram", sinogram)
        self._A, self._axis = A, _axis_of_slices(A, tuple(self.array.shape))
        self.is_single = self._axis is None
        self.count = 1 if self._axis is None else self.array.shape[self._axis]
        self.dtype, self.export = stored_dtype(np.dtype(self.array.dtype)), arrays.exporter(sinogram, self.array)
        self._weights = None if sample_weight is None else self._as_stack(_adopted("sample_weight", sample_weight))
        if not on_gpu(self.array):
            size = self.dtype.itemsize * _IMAGES * A.shape[1]
            require_memory(size, f"reconstructing an image of shape {A.image_shape}")

    def _as_stack(self, weights: Any) -> tuple[Any, int | None]:
        """The weights in a shape that `_read` takes, and their axis of slices, which is None if all share them."""
        shape, whole, of_one = tuple(weights.shape), tuple(self.array.shape), self._A.sinogram_shape
        if shape == whole:
            return weights, self._axis
        weights = arrays.adopt("sample_weight", containers.uncovered(weights, omit=True))
        if shape == self._A.shape[:1]:
            return weights, None
        for target, axis in ((of_one, None), (whole, self._axis)):
            if arrays.broadcasts_to(shape, target):
                return np.broadcast_to(weights, target), axis
        targets = of_one if self.is_single else f"{of_one} or to {whole}"
        raise ValueError(f"sample_weight has shape {shape}, and must broadcast to {targets}")

    def read(self, backend: Backend, span: slice) -> tuple[Array, Array]:
        """Return the rays and the weights of those slices, as (slices, m). Both are 0 for a ray that is left out."""
        b = _read(backend, "sinogram", self.array, self._axis, span)
        weights = 1.0 if self._weights is None else _read(backend, "sample_weight", *self._weights, span)
        weights = np.where(np.isfinite(b), weights, 0.0)
        if not (valid := (weights >= 0) & (weights < np.inf)).all():
            number, ray = containers.first_true(~valid)
            place = tuple(map(int, np.unravel_index(ray, self._A.sinogram_shape)))
            raise ValueError(
                f"sample_weight must be finite and not negative, but is {float(weights[number, ray])} for the ray"
                f" {place}" + ("" if self.is_single else f" of slice {span.start + number}")
            )
        return np.where(weights > 0, b, 0.0), weights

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
