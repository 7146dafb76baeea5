"""Products with a tomographic scan's rays on the CPU. This sizes the work and the buffers of the kernels in `slabs`.

A ray's *main axis* is the one that it runs most nearly along, and a *slab* is a layer of voxels across that axis. The
kernel copies a few slabs at a time into a *box* that stays in cache. A *line* is the numbers that describe one ray.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..base import Host, spans
from ..tracer import Tracer
from . import slabs, team
from .buffers import frozen, given, private, threads_for
from .quads import WIDTH

#: A box of about this size stays in a core's cache.
_BOX_BYTES = 512 << 10
#: A box holds at least this many slabs, to repay each ray's start in it.
_SHALLOWEST = 8
#: A box holds at most this many slabs, so that adjacent rays find their voxels in the nearest cache. The
#: fixed-point positions of `slabs` would overflow at 2,048.
_DEEPEST = 128
#: A call of the kernel may take this many rays, however small the volume is.
_FEWEST_RAYS = 1 << 15
#: A call takes at most this many rays, which bounds the memory of their lines.
_MOST_RAYS = 1 << 18
#: Between those limits, a call's rays have this many entries for each voxel that it copies.
_ENTRIES_A_VOXEL = 32


class Traced(NamedTuple):
    """Some rays, ready for the kernel."""

    lines: Host  # (rays, LINE), sorted by main axis
    places: Host  # each ray's index in `lines`
    ends: Host  # the end of each main axis's lines


class CpuTracer(Tracer):
    """The products of `Tracer`, by compiled kernels that store no rows."""

    def trace(self, rows: Host) -> Traced:
        """Return the lines of the listed rays, sorted by main axis."""
        rays = self.rays
        count = len(rows)
        traced = Traced(np.empty((count, slabs.LINE)), np.empty(count, np.int64), np.zeros(3, np.int64))
        views = given(rays.views, float, 3)
        numbers = given(rows, np.int64, 1)
        slabs.trace(views, rays.volume, *rays.detector, float(rays.divergent), numbers, *traced)
        return traced

    def bundles(self, rows: Host | None) -> Iterator[tuple[slice, Host | slice, Traced]]:
        """Yield pieces of the list of rays: each one's place in the list, its rays' numbers, and their lines."""
        wanted = _ENTRIES_A_VOXEL * self.n * self.m // self.rays.nnz
        size = max(_FEWEST_RAYS, min(wanted, _MOST_RAYS))
        for span in spans(self.count(rows), size):
            listed = np.arange(span.start, span.stop) if rows is None else rows[span]
            yield span, span if rows is None else listed, self.trace(listed)

    def project(self, traced: Traced, x: Host, squared: bool = False) -> Host:
        """Return the (k, rays) products of the rays with k images x. With `squared`, A's entries are squared."""
        threads = self._threads(traced, len(x))
        count = len(traced.lines)
        width = _width(len(x))
        sums = np.zeros((threads, -(-len(x) // width), count, width), x.dtype)
        self._cross(traced, given(x, x.dtype, 2), sums, threads, False, squared)
        by_line = sums.sum(axis=0).swapaxes(1, 2).reshape(-1, count)[: len(x)]
        return by_line.take(traced.places, axis=1)

    def back_project(self, traced: Traced, values: Host, total: Host, squared: bool = False) -> None:
        """Apply the adjoint of `project` to (k, rays) values, and add the result to the (k, n) images `total`."""
        width = _width(len(total))
        grouped = np.zeros((1, -(-len(total) // width), len(traced.lines), width), total.dtype)
        for group, first in enumerate(range(0, len(total), width)):
            some = values[first : first + width]
            grouped[0, group, traced.places, : len(some)] = some.T
        self._cross(traced, total, grouped, self._threads(traced, len(total)), True, squared)

    def _threads(self, traced: Traced, k: int) -> int:
        return threads_for(k * (len(traced.lines) * self.rays.nnz / self.m + self.n))

    def _cross(self, traced: Traced, images: Host, values: Host, threads: int, adjoint: bool, squared: bool) -> None:
        """Add the images' projections to `values`, or for the adjoint add the back-projected values to the images.

        `values` is (threads or 1, groups, rays, width), where a group is `width` interleaved images.
        """
        rays = self.rays
        width = values.shape[3]
        box_shapes = _box_shapes(rays.volume, rays.flat, images.itemsize * width, threads)
        axes_with_rays = np.flatnonzero(np.diff(traced.ends, prepend=0))
        largest = max(math.prod(box_shapes[main]) for main in axes_with_rays)
        boxes = private(threads, (width * largest,), images.dtype)
        # None has a type of its own, so Numba compiles each combination without its tests.
        flags = (flag or None for flag in (adjoint, rays.flat, width > 1, squared))
        team.run(
            slabs.project, threads, images, rays.volume, box_shapes, frozen(traced.lines), traced.ends,
            values.reshape(*values.shape[:2], -1), boxes, *flags,
        )  # fmt: skip

    def forward(self, x: Host, rows: Host | None = None) -> Host:
        values = np.empty((len(x), self.count(rows)), x.dtype)
        for span, _, traced in self.bundles(rows):
            values[:, span] = self.project(traced, x)
        return values

    def backward(self, values: Host, rows: Host | None = None) -> Host:
        x = np.zeros((len(values), self.n), values.dtype)
        for span, _, traced in self.bundles(rows):
            self.back_project(traced, values[:, span], x)
        return x

    def add_projections(self, x: Host, b: Host, weights: Host, rows: Host, total: Host) -> None:
        for _, listed, traced in self.bundles(rows):
            self.back_project(traced, weights[:, listed] * (b[:, listed] - self.project(traced, x)), total)


def _width(k: int) -> int:
    """Return how many of k images are interleaved in the kernel."""
    return WIDTH if k > 1 else 1


@lru_cache
def _box_shapes(
    volume: tuple[int, int, int], flat: bool, voxel_bytes: int, threads: int
) -> tuple[tuple[int, ...], ...]:
    """Return the shape of a box for each main axis: some slabs, with a border along the other two axes."""
    box_shapes = []
    for main in range(3):
        shape = [1 if flat and axis == 0 else size + 2 * slabs.BORDER for axis, size in enumerate(volume)]
        fitting = _BOX_BYTES * shape[main] // (voxel_bytes * math.prod(shape))
        shape[main] = min(max(fitting, _SHALLOWEST), _DEEPEST, -(-volume[main] // threads))
        box_shapes.append(tuple(shape))
    return tuple(box_shapes)
