"""A tomographic scan as a matrix: row i holds the weights with which ray i sums the voxels.

The weights are those of Joseph's method (IEEE Trans. Med. Imaging 1(3), 1982). A ray's *main axis* is the one that it
runs most nearly along, and the volume is cut across that axis into *slabs*, one voxel thick. In each, the value where
the ray crosses is interpolated linearly, with zeros around the volume, and is weighted by the ray's length in a slab.
A *view* is one position of the source and the detector, with a ray for each pixel.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .base import TIED, Computed, Host

#: For each main axis, the other two: the outer and the inner one.
OTHER_AXES = np.array([[1, 2], [0, 2], [0, 1]])
#: The number of rays whose entries are counted, to estimate those of all.
_SAMPLED = 101


def golden_spread(count: int) -> Host:
    """Return `count` points in [0, 1) at steps of the golden ratio. Any run of them is evenly spread."""
    return np.arange(count) * (math.sqrt(5) - 1) / 2 % 1


@dataclass(eq=False)
class Rays(Computed):
    """The matrix of a scan, whose rows are computed on demand. Points are (z, y, x), in the volume's indices."""

    volume: tuple[int, int, int]
    detector: tuple[int, int]  # rows and columns
    #: (views, 4, 3): the first pixel of the detector, the steps to the next row and the next column, and the source.
    views: Host
    #: Whether a view's rays spread from its source. Otherwise they are parallel, and its "source" is a vector that
    #: points back along them. Either way, the ray to a point has the direction `divergent * point - source`.
    divergent: bool
    #: Whether the volume is one 2-D image, with z = 0 throughout.
    flat: bool

    def __post_init__(self) -> None:
        self.shape = (len(self.views) * math.prod(self.detector), math.prod(self.volume))
        self.dtype = np.dtype(float)

    @property
    def image_shape(self) -> tuple[int, ...]:
        return self.volume[1:] if self.flat else self.volume

    @cached_property
    def nnz(self) -> int:
        """The number of entries, as estimated from a sample of the rays."""
        spread = (golden_spread(_SAMPLED) * self.shape[0]).astype(np.int64)
        return max(self[spread].nnz * self.shape[0] // _SAMPLED, 1)

    def with_margins(self, margins: Host) -> Rays:
        """Return the same rays through a larger volume, with `margins` voxels more at both ends of (z, y, x)."""
        views = self.views.copy()
        views[:, 0] += margins
        views[:, 3] += self.divergent * margins  # a source moves, but a direction does not
        return replace(self, volume=tuple((self.volume + 2 * margins).tolist()), views=views)

    def central_lines(self) -> tuple[Host, Host]:
        """Return the middle of each view's detector and the direction of the ray through it, both as (views, 3)."""
        first, down, across, source = self.views.swapaxes(0, 1)
        middle = first + (self.detector[0] - 1) / 2 * down + (self.detector[1] - 1) / 2 * across
        return middle, self.divergent * middle - source

    def lines(self, numbers: Host) -> tuple[Host, Host]:
        """Return the point on the detector and the direction of each listed ray, both as (rays, 3)."""
        view, row, column = np.unravel_index(numbers, (len(self.views), *self.detector))
        first, down, across, source = self.views[view].swapaxes(0, 1)
        point = first + row[:, None] * down + column[:, None] * across
        return point, self.divergent * point - source

    def __getitem__(self, rows: slice | Host) -> Any:
        """Return a span of rows or the listed ones as a CSR array. This is the reference for the kernels."""
        from scipy.sparse import csr_array

        numbers = np.arange(*rows.indices(self.shape[0])) if isinstance(rows, slice) else rows
        point, direction = self.lines(numbers)
        # In a near tie the main axis is y, or else x, so that rounding errors do not choose it.
        z, y, x = abs(direction).T
        main_in_plane = np.where(x > TIED * y, 2, 1)
        main = np.where(z > TIED * np.maximum(y, x), 0, main_in_plane)

        each = np.arange(len(numbers))
        sizes = np.array(self.volume)
        strides = np.array([sizes[1] * sizes[2], sizes[2], 1])
        slabs = np.arange(sizes[main].max(initial=0))
        slopes = direction / direction[each, main, None]

        # These two are (rays, slabs, voxels around a crossing). Each axis of interpolation doubles the voxels.
        weights = (np.linalg.norm(slopes, axis=1)[:, None] * (slabs < sizes[main, None]))[:, :, None]
        columns = (slabs * strides[main, None])[:, :, None]
        others = OTHER_AXES[main].T
        for axis in others[1:] if self.flat else others:  # an image is not interpolated along z
            slope = slopes[each, axis, None]
            crossing = point[each, axis, None] - point[each, main, None] * slope + slabs * slope
            below, share = np.divmod(crossing.clip(-1, sizes[axis, None]), 1)
            neighbours = np.stack([below, below + 1], axis=2).astype(np.int64)
            shares = np.stack([1 - share, share], axis=2) * ((neighbours >= 0) & (neighbours < sizes[axis, None, None]))
            weights = (weights[..., None] * shares[:, :, None]).reshape(*share.shape, -1)
            columns = (columns[..., None] + (neighbours * strides[axis, None, None])[:, :, None]).reshape(weights.shape)
        kept = weights > 0
        starts = np.append(0, kept.sum(axis=(1, 2)).cumsum())
        return csr_array((weights[kept], columns[kept], starts), (len(numbers), self.shape[1])).sorted_indices()
