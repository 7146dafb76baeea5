"""The caller's sinogram as a stack of slices, which are read a few at a time, and the array that takes their images.

A *slice* is the m rays of one sinogram, from which comes one image of n voxels. That image may be a volume.
"""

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
#: A stack of cone-beam scans has this many axes, and no sinogram has more.
_MAX_AXES = 4


def _axis_of_slices(A: Projector, shape: tuple[int, ...]) -> int | None:
    """Return the axis of the slices in a sinogram of the given shape, or None if it is a single slice.

    Raise ValueError if the shape does not fit the scan, or is ambiguous.
    """
    m = A.shape[0]
    own = A.sinogram_shape  # the shape of one slice
    if shape in (own, (m,)):
        return None
    if all(shape) and shape[:-1] == (m,):
        return 1
    slices_first = all(shape) and shape[1:] == own
    views_first = all(shape) and shape[:1] + shape[2:] == own and len(own) == 2
    if slices_first and views_first and shape[0] > 1:
        raise ValueError(
            f"sinogram has shape {shape}, so its slices could come before its views or after; pass it as ({m}, slices)"
        )
    if slices_first:
        return 0
    if views_first:
        return 1
    meaning = "(views, detectors)" if len(own) == 2 else "(views, rows, columns)"
    remedy = "; its axes are in another order" if sorted(shape) == sorted(own) else ", or be a stack of those"
    raise ValueError(f"sinogram has shape {shape}, and must have {own} for this scan, which is {meaning}{remedy}")


def _real_array(name: str, given: Any) -> Any:
    """Return an argument as a real array. One that is masked, or in a file, stays so until its slices are read."""
    read_later = np.ma.isMaskedArray(given) or containers.gives_slices(given, _MAX_AXES)
    array = given if read_later else arrays.adopt(name, given)
    arrays.require_real(name, array)
    return array


def _read(backend: Backend, name: str, array: Any, axis: int | None, span: slice) -> Array:
    """Read a span of the array's slices as (slices, m), in double precision. A masked entry is NaN.

    With no `axis` of slices, the array is read whole, as one.
    """
    part = array[:] if axis is None else array[(slice(None),) * axis + (span,)]
    part = arrays.usable_on(backend, name, arrays.adopt(name, containers.masked_as_nan(part, omit=True)))
    part = part[None] if axis is None else np.moveaxis(part, axis, 0)
    return arrays.widened(backend, part, float).reshape(len(part), -1)


class Stack:
    """The caller's sinogram and weights, read by slices. A single sinogram is a stack of one."""

    def __init__(self, A: Projector, sinogram: Any, sample_weight: Any) -> None:
        self.array = _real_array("sinogram", sinogram)
        self._A = A
        self._axis = _axis_of_slices(A, tuple(self.array.shape))
        self.is_single = self._axis is None
        self.count = 1 if self._axis is None else self.array.shape[self._axis]
        self.dtype = stored_dtype(np.dtype(self.array.dtype))
        #: The function that turns the images into the caller's kind of array, or None if they need no conversion.
        self.export = arrays.exporter(sinogram, self.array)
        #: The weights and their axis of slices, or None if there are no weights.
        self._weights = None if sample_weight is None else self._as_stack(_real_array("sample_weight", sample_weight))
        if not on_gpu(self.array):
            size = self.dtype.itemsize * _IMAGES * A.shape[1]
            require_memory(size, f"reconstructing an image of shape {A.image_shape}")

    def _as_stack(self, weights: Any) -> tuple[Any, int | None]:
        """Return the weights in a shape that `_read` takes, and their axis of slices, or None if all share them."""
        shape = tuple(weights.shape)
        whole = tuple(self.array.shape)
        one_slice = self._A.sinogram_shape
        if shape == whole:
            return weights, self._axis
        weights = arrays.adopt("sample_weight", containers.masked_as_nan(weights, omit=True))
        if shape == self._A.shape[:1]:
            return weights, None
        for target, axis in ((one_slice, None), (whole, self._axis)):
            if arrays.broadcasts_to(shape, target):
                return np.broadcast_to(weights, target), axis
        targets = one_slice if self.is_single else f"{one_slice} or to {whole}"
        raise ValueError(f"sample_weight has shape {shape}, and must broadcast to {targets}")

    def read(self, backend: Backend, span: slice) -> tuple[Array, Array]:
        """Return the rays and the weights of a span of slices, as (slices, m). Both are 0 for a ray left out."""
        b = _read(backend, "sinogram", self.array, self._axis, span)
        weights = 1.0 if self._weights is None else _read(backend, "sample_weight", *self._weights, span)
        weights = np.where(np.isfinite(b), weights, 0.0)
        valid = (weights >= 0) & (weights < np.inf)
        if not valid.all():
            number, ray = containers.first_true(~valid)
            place = tuple(map(int, np.unravel_index(ray, self._A.sinogram_shape)))
            raise ValueError(
                f"sample_weight must be finite and not negative, but is {float(weights[number, ray])} for the ray"
                f" {place}" + ("" if self.is_single else f" of slice {span.start + number}")
            )
        return np.where(weights > 0, b, 0.0), weights

    def output_array(self, backend: Backend, out: Any) -> Any:
        """Return the array that takes all images: the caller's `out`, checked, or else a new one on `backend`."""
        shape = self._A.image_shape if self.is_single else (self.count, *self._A.image_shape)
        if out is None:
            if backend.xp is np:
                require_memory(self.dtype.itemsize * self.count * self._A.shape[1], "without out, the stack of images")
            return backend.xp.empty(shape, self.dtype)
        if not hasattr(out, "__setitem__") or not isinstance(getattr(out, "dtype", None), np.dtype):
            raise TypeError(f"out must be an array or a dataset that can be written to, not a {type(out).__name__}")
        if tuple(out.shape) != shape or out.dtype.kind != "f":
            raise ValueError(f"out must hold floats and have shape {shape}, not {out.dtype} and {tuple(out.shape)}")
        if isinstance(out, np.ndarray) and not out.flags.writeable:
            raise ValueError("out is read-only")
        return out

    def write(self, backend: Backend, images: Any, span: slice, found: Array) -> None:
        """Write `found`, the (slices, n) images of a span of slices, into the output array `images`."""
        found = np.asarray(found, like=images) if on_gpu(images) else backend.get(found)
        found = found.reshape(-1, *self._A.image_shape)
        if self.is_single:
            images[...] = found[0]
        else:
            images[span] = found
