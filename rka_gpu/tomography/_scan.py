"""A scan on a back end, with its views split into subsets; and the slices that were measured with it."""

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
_FEWEST_VIEWS = 6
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
    """Return a named tuple of arrays by slice with only the listed slices, whose numbers rise."""
    return record if len(numbers) == len(record[0]) else record._make(array[numbers] for array in record)


def put_slices(record: Any, numbers: Host, other: Any) -> None:
    """Overwrite the listed slices of a named tuple of arrays with all those of another."""
    for array, values in zip(record, other, strict=True):
        array[numbers] = values


def _by_angle(rays: Rays) -> Host:
    """The numbers of the views in the order of their central rays' angles, whatever order they came in."""
    _, directions = rays.central_lines()
    # The axis of rotation is the one along which the directions vary the least.
    plane = np.delete(directions, 0 if rays.flat else np.ptp(directions, axis=0).argmin(), axis=1)
    angles = np.arctan2(*plane.T) % np.pi  # opposite views see nearly the same
    return np.lexsort([*rays.views.reshape(len(angles), -1).T, angles])


def _count_subsets(views: float) -> int:
    return max(round(views / max(_FEWEST_VIEWS, _VIEWS_PER_ROOT * views**0.5)), 1)


class Scan:
    """What slices share. Nothing in it depends on the order in which the views were given.

    Only a scan that `suited_to` has given has `subsets`, `held` and `stretch`.
    """

    #: The numbers of the views of each subset, in the order in which the subsets are taken.
    subsets: list[Array]
    #: The numbers of the rays that are held out.
    held: Array
    #: How many times as long a round should be, for the rays of little weight to have their say.
    stretch: int

    def __init__(self, backend: Backend, rays: Rays, dtype: np.dtype, seed: int) -> None:
        self.backend, self.xp, self.dtype, self._seed = backend, backend.xp, dtype, seed
        self._set_grid(rays)
        #: Which rays meet the caller's image, and how many voxels it has. Margins change neither.
        self.meets_image, self.voxels_asked_for = self.lengths > 0, self.n
        if not self.meets_image.any():
            raise ValueError("A has no ray that meets the image; check center and spacing")
        #: The numbers of the views that are used, sorted by angle.
        self.views = _by_angle(rays)
        self._pixels = self.xp.arange(math.prod(rays.detector))

    def _set_grid(self, rays: Rays) -> None:
        self.rays, self.tracer, self.shape = rays, self.backend.tracer(rays), rays.image_shape
        self.m, self.n = rays.shape
        #: Each ray's length within the grid, as (m,).
        self.lengths = self.tracer.forward(self.xp.ones((1, self.n), self.dtype))[0]

    def with_margins(self, margins: Host) -> Scan:
        """This scan of a larger grid. `margins` are the voxels added at both ends of each axis (z, y, x)."""
        larger = copy.copy(self)
        larger._set_grid(self.rays.with_margins(margins))
        return larger

    def suited_to(self, weights: Array) -> Iterator[tuple[Host, Scan]]:
        """Yield the numbers of slices whose (k, m) weights need the same subsets, and a scan with those subsets.

        A slice in which no ray with weight meets the image is in no group.
        """
        counted = self.as_sinograms(weights * self.meets_image)
        totals, counts = self.backend.fetch(*(each.sum(axis=(2, 3), dtype=float) for each in (counted, counted > 0)))
        logarithms = self.sums(np.log(np.where(counted > 0, counted, 1)))
        groups: dict[tuple[bytes, int, int], list[int]] = {}
        for number in np.flatnonzero(counts.any(axis=1)):
            used, rays = counts[number] > 0, counts[number].sum()
            # Where a few views outweigh the others, each subset needs some of those, so there are fewer subsets.
            by_view = totals[number, used] / counts[number, used]
            subsets = _count_subsets(by_view.sum() / by_view.max())
            # The steps suit the mean weight, and a typical ray has the geometric mean.
            slowdown = totals[number].sum() / rays / np.exp(logarithms[number] / rays)
            stretch = 2 ** round(math.log2(max(slowdown, 1)) / 2)
            groups.setdefault((used.tobytes(), subsets, stretch), []).append(int(number))
        for (mask, subsets, stretch), numbers in groups.items():
            used_views = self.views[np.frombuffer(mask, bool)[self.views]]
            yield np.array(numbers), self._in_subsets(used_views, subsets, stretch)

    def _in_subsets(self, views: Host, count: int, stretch: int) -> Scan:
        """A subset's views are spread evenly over all angles, and the next subset's lie far from them."""
        scan, backend, pixels = copy.copy(self), self.backend, len(self._pixels)
        scan.views, scan.stretch = views, stretch
        scan.subsets = [backend.put(views[offset::count]) for offset in golden_spread(count).argsort().argsort()]
        rays = len(views) * pixels
        drawn = backend.subset(key(self._seed, Stream.WATCHED_ROWS), rays, math.ceil(HELD_OUT_SHARE * rays))
        scan.held = backend.put(views)[drawn // pixels] * pixels + drawn % pixels
        return scan

    def rays_of(self, views: Array) -> Array:
        """The numbers of the rays of those views."""
        return (views[:, None] * len(self._pixels) + self._pixels).ravel()

    def residuals(self, slices: Slices, x: Array, rows: Array | None = None) -> Array:
        """Return √weights (b − A x) for all rays or the listed ones. It is 0 for those that miss the caller's image."""
        listed = slice(None) if rows is None else rows
        roots = np.sqrt(slices.weights[:, listed]) * self.meets_image[listed]
        return roots * (slices.b[:, listed] - self.tracer.forward(x, rows))

    def as_sinograms(self, values: Array) -> Array:
        """(k, m) values as (k, views, rows, columns)."""
        return values.reshape(len(values), -1, *self.rays.detector)

    def profiles(self, values: Array, weights: Array) -> list[Host]:
        """For each slice, the mean of its (k, m) values in each column of the detector that has a ray with weight."""
        sums = (self.as_sinograms(each).sum(axis=(1, 2), dtype=float) for each in (values, weights > 0))
        return [total[count > 0] / count[count > 0] for total, count in zip(*self.backend.fetch(*sums), strict=True)]

    def sums(self, values: Array) -> Host:
        """The sum of each slice's values, in double precision and on the host."""
        return self.backend.get(values.reshape(len(values), -1).sum(axis=1, dtype=float))

    def per_slice(self, numbers: Host) -> Array:
        """A number for each slice, as a column of the back end and in the scan's precision."""
        return self.backend.put(numbers.astype(self.dtype)[:, None])
