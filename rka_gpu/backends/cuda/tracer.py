"""The products with a tomographic scan on the GPU, with a thread for each ray of each image."""

from __future__ import annotations

import math

import numpy as np

from ..base import Array, Host, spans
from ..rays import Rays
from ..tracer import Tracer
from . import effort
from .gpu import Gpu

#: A few views of one slice have only thousands of rays, so small blocks are needed to reach every multiprocessor.
_BLOCK_THREADS = 64
#: The kernels hold the step between two neighbouring voxels in 32 bits.
_LONGEST_STRIDE = 2**32 - 1
#: The kernels count a ray's slabs of voxels in floating point, which in single precision is exact up to here.
_MOST_SLABS = 2**24
#: `Batch` in kernels/tracer.cu.
_BATCH = np.dtype([(field, np.int64) for field in ("m", "n", "count", "first", "last")])


def scanner(backend: Gpu, rays: Rays, first_ray: int = 0) -> Array:
    """Return the scan's sizes on the device, as the `Scanner` of kernels/rays.cuh."""
    return backend.put(np.array([*rays.volume, *rays.detector, rays.divergent, rays.flat, first_ray], np.int64))


def _with_detectors_at_volume(rays: Rays) -> Host:
    """Return the views, with each detector moved along its rays until it is level with the middle of the volume.

    The rays are the same. But single precision would lose their places if it had to start from a far detector.
    """
    first, down, across, source = rays.views.swapaxes(0, 1)
    middle, central_ray = rays.central_lines()
    to_volume = (np.array(rays.volume) - 1) / 2 - middle
    # The shift is a multiple of the central ray. Only a detector of divergent rays changes its size as it moves.
    shift = ((to_volume * central_ray).sum(axis=1) / (central_ray**2).sum(axis=1))[:, None]
    zoom = 1 + rays.divergent * shift
    moved = np.stack([first + shift * (rays.divergent * first - source), zoom * down, zoom * across, source], axis=1)
    return np.where(zoom[:, None] > 0, moved, rays.views)  # a detector cannot move behind its source


class CudaTracer(Tracer):
    """The products of `Tracer`, by the kernels of kernels/tracer.cu."""

    def __init__(self, backend: Gpu, rays: Rays) -> None:
        super().__init__(rays)
        if math.prod(rays.image_shape[1:]) > _LONGEST_STRIDE or max(rays.volume) > _MOST_SLABS:
            raise ValueError(f"an image of shape {rays.image_shape} is too large for a GPU; use backend='cpu'")
        self._backend = backend
        self._scanner = scanner(backend, rays)
        views = _with_detectors_at_volume(rays)
        self._views = {np.dtype(real): backend.put(views.astype(real)) for real in (np.float32, np.float64)}
        self._rays_a_launch = backend.per_launch(effort.traced_ray(rays.nnz / self.m))

    def _launch(self, name: str, rows: Array | None, *arrays: Array) -> None:
        """Run a kernel on the listed rays of each image. The first array gives the dtype and the number of images."""
        dtype, count = arrays[0].dtype, self.count(rows)
        kernel = self._backend.kernel(name, dtype, variant="tomography")
        for span in spans(len(arrays[0]) * count, self._rays_a_launch):
            batch = np.array([self.m, self.n, count, span.start, span.stop], np.int64).view(_BATCH)
            blocks = -(-(span.stop - span.start) // _BLOCK_THREADS)
            kernel((blocks,), (_BLOCK_THREADS,), (self._views[dtype], self._scanner, batch, rows, *arrays))

    def forward(self, x: Array, rows: Array | None = None) -> Array:
        values = self._backend.xp.empty((len(x), self.count(rows)), x.dtype)
        self._launch("rka_project", rows, self._backend.put(x), values)
        return values

    def backward(self, values: Array, rows: Array | None = None) -> Array:
        x = self._backend.xp.zeros((len(values), self.n), values.dtype)
        self._launch("rka_back_project", rows, self._backend.put(values), x)
        return x

    def add_projections(self, x: Array, b: Array, weights: Array, rows: Array, total: Array) -> None:
        self._launch("rka_add_projections", rows, x, b, weights, total)
