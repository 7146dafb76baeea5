"""A scan on a back end, with its views split into subsets; and the data of the slices that were measured with it.

There are k slices, m rays and n voxels. Each iteration takes one subset, of about √views whole views. The *held-out*
rays are a random few that are left out of the fit at first, to judge how well an image predicts data it has not seen.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._kaczmarz.sampling import Stream, key
from ..backends.base import Array, Host
from ..backends.interface import Backend
from ..backends.rays import Rays, golden_spread

#: A subset has about this many views or more, since fewer leave streaks.
_MIN_VIEWS = 6
#: A subset has this many times the root of the number of views. Momentum repeats a view's step until the view comes
#: again, so it would overshoot if there were more subsets than a subset has views.
_VIEWS_PER_ROOT = 1.25
#: This share of the rays is held out. It tells two images apart even at a low dose, and costs little with few views.
HELD_OUT_SHARE = 0.05


class Slices(NamedTuple):
    """The data of k slices, each scaled so that its largest ray and its largest weight are about 1."""

    b: Array  # (k, m)
    weights: Array  # (k, m); 0 for a ray that is left out
    bounds: Array  # (k, 2, n), or (k, 2, 1) if all voxels share them
    steps: Array  # (k, n): each voxel's step size
    unit_of_strength: Host  # (k,): the strength of total variation for a `regularization` of 1
    first_strength: Host  # (k,): the strength with which a run starts


def take_slices(record: Any, numbers: Host) -> Any:
    """Return a named tuple of arrays with only the listed slices, or the tuple itself if all are listed.

    Each array has the slices on its first axis, and `numbers` must be increasing.
    """
    return record if len(numbers) == len(record[0]) else record._make(array[numbers] for array in record)


def put_slices(record: Any, numbers: Host, other: Any) -> None:
    """Overwrite the listed slices of a named tuple of arrays with all those of another."""
    for array, values in zip(record, other, strict=True):
        array[numbers] = values


def _views_by_angle(rays: Rays) -> Host:
    """Return the numbers of the views in the order of their central rays' angles, whatever order they came in."""
    _, directions = rays.central_lines()
    # The axis of rotation is the one along which the directions vary the least.
    axis = 0 if rays.flat else np.ptp(directions, axis=0).argmin()
    plane = np.delete(directions, axis, axis=1)
    angles = np.arctan2(*plane.T) % np.pi  # opposite views see nearly the same
    return np.lexsort([*rays.views.reshape(len(angles), -1).T, angles])  # the geometry breaks ties


def _count_subsets(views: float) -> int:
    """Return the number of subsets for a number of views."""
    views_per_subset = max(_MIN_VIEWS, _VIEWS_PER_ROOT * views**0.5)
    return max(round(views / views_per_subset), 1)


class Scan:
    """The geometry that slices share, and the means to trace it. Nothing in it depends on the order of the views.

    Only a scan that comes from `group_slices` has `subsets`, `held` and `stretch`.
    """

    #: The numbers of the views of each subset, in the order in which the subsets are taken.
    subsets: list[Array]
    #: The numbers of the rays that are held out.
    held: Array
    #: The factor by which uneven weights slow convergence, and so should lengthen the run. It is a power of two.
    stretch: int

    def __init__(self, backend: Backend, rays: Rays, dtype: np.dtype, seed: int) -> None:
        self.backend, self.xp, self.dtype, self._seed = backend, backend.xp, dtype, seed
        self._set_grid(rays)
        #: An (m,) mask of the rays that meet the caller's image. Margins do not change it.
        self.meets_image = self.lengths > 0
        #: The number of voxels in the caller's image, without margins.
        self.voxels_asked_for = self.n
        if not self.meets_image.any():
            raise ValueError("A has no ray that meets the image; check center and spacing")
        #: The numbers of the views that are used, sorted by angle.
        self.views = _views_by_angle(rays)
        #: The numbers of the rays within one view.
        self._pixels = self.xp.arange(math.prod(rays.detector))

    def _set_grid(self, rays: Rays) -> None:
        self.rays = rays
        self.tracer = self.backend.tracer(rays)
        self.shape = rays.image_shape
        self.m, self.n = rays.shape
        #: Each ray's length within the grid, as (m,).
        self.lengths = self.tracer.forward(self.xp.ones((1, self.n), self.dtype))[0]

    def with_margins(self, margins: Host) -> Scan:
        """Return this scan on a larger grid. `margins` are the voxels added at both ends of each axis (z, y, x)."""
        larger = copy.copy(self)
        larger._set_grid(self.rays.with_margins(margins))
        return larger

    def group_slices(self, weights: Array) -> Iterator[tuple[Host, Scan]]:
        """Group the slices whose (k, m) weights need the same subsets. Yield each group's numbers, and a scan for it.

        A slice in which no ray with weight meets the image is in no group.
        """
        counted = self.as_sinograms(weights * self.meets_image)
        # For each slice and view: the sum of its rays' weights, and the number of rays that have weight.
        totals, counts = self.backend.fetch(*(each.sum(axis=(2, 3), dtype=float) for each in (counted, counted > 0)))
        logarithms = self.sums(np.log(np.where(counted > 0, counted, 1)))
        groups: dict[tuple[bytes, int, int], list[int]] = {}
        for number in np.flatnonzero(counts.any(axis=1)):
            used = counts[number] > 0  # the views that have a ray with weight
            rays = counts[number].sum()
            # Where a few views outweigh the others, each subset needs some of those, so there are fewer subsets.
            view_weights = totals[number, used] / counts[number, used]
            subsets = _count_subsets(view_weights.sum() / view_weights.max())
            # The step sizes suit the mean weight, so they are too short for a typical ray, of the geometric mean.
            mean_weight = totals[number].sum() / rays
            typical_weight = np.exp(logarithms[number] / rays)
            slowdown = max(mean_weight / typical_weight, 1)
            stretch = 2 ** round(math.log2(slowdown) / 2)  # the square root, rounded to a power of two
            groups.setdefault((used.tobytes(), subsets, stretch), []).append(int(number))
        for (mask, subsets, stretch), numbers in groups.items():
            used_views = self.views[np.frombuffer(mask, bool)[self.views]]
            yield np.array(numbers), self._in_subsets(used_views, subsets, stretch)

    def _in_subsets(self, views: Host, count: int, stretch: int) -> Scan:
        """Return a copy of this scan with `views` split into `count` subsets, and with its held-out rays drawn.

        A subset's views are spread evenly over all angles, and the next subset's lie far from them.
        """
        backend = self.backend
        pixels = len(self._pixels)
        scan = copy.copy(self)
        scan.views, scan.stretch = views, stretch
        offsets = golden_spread(count).argsort().argsort()  # the ranks of the points, so a permutation
        scan.subsets = [backend.put(views[offset::count]) for offset in offsets]
        rays = len(views) * pixels
        drawn = backend.subset(key(self._seed, Stream.WATCHED_ROWS), rays, math.ceil(HELD_OUT_SHARE * rays))
        scan.held = backend.put(views)[drawn // pixels] * pixels + drawn % pixels
        return scan

    def rays_of(self, views: Array) -> Array:
        """Return the numbers of all rays of the listed views."""
        return (views[:, None] * len(self._pixels) + self._pixels).ravel()

    def residuals(self, slices: Slices, x: Array, rows: Array | None = None) -> Array:
        """Return √weights (b − A x) for all rays or the listed ones. It is 0 for those that miss the caller's image."""
        listed = slice(None) if rows is None else rows
        roots = np.sqrt(slices.weights[:, listed]) * self.meets_image[listed]
        return roots * (slices.b[:, listed] - self.tracer.forward(x, rows))

    def as_sinograms(self, values: Array) -> Array:
        """Return (k, m) values reshaped to (k, views, rows, columns)."""
        return values.reshape(len(values), -1, *self.rays.detector)

    def profiles(self, values: Array, weights: Array) -> list[Host]:
        """Return each slice's mean value in each column of the detector that has a ray with weight.

        `values` is (k, m), and should be 0 for the rays of no weight.
        """
        sums = (self.as_sinograms(each).sum(axis=(1, 2), dtype=float) for each in (values, weights > 0))
        return [total[count > 0] / count[count > 0] for total, count in zip(*self.backend.fetch(*sums), strict=True)]

    def sums(self, values: Array) -> Host:
        """Return the sum of each slice's values, in double precision and on the host."""
        return self.backend.get(values.reshape(len(values), -1).sum(axis=1, dtype=float))

    def per_slice(self, numbers: Host) -> Array:
        """Return one number for each slice as a (k, 1) array of the back end, in the scan's precision."""
        return self.backend.put(numbers.astype(self.dtype)[:, None])
