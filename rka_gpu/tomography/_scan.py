"""A scan on a back end, with its views split into subsets; and the slices that were measured with it."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._kaczmarz.sampling import Stream, key
from ..backends.base import Array, Host
from ..backends.interface import Backend
from ..backends.rays import Rays

#: A subset has at least this many views, since fewer leave streaks.
_FEWEST_VIEWS = 6
#: A subset has this many times the root of the number of views. Momentum repeats a view's step until the view comes
#: again, so it would overshoot if there were more subsets than a subset has views.
_VIEWS_PER_ROOT = 1.25
#: This share of the rays is held out. It tells two images apart even at a low dose, and costs few views little.
_HELD_OUT_SHARE = 0.05
#: This share of a tight limit on the passes is kept for the round in which those rays rejoin.
_KEPT_SHARE = 0.25
_GOLDEN = (5**0.5 - 1) / 2


@dataclass
class Budget:
    """The passes that some slices have taken, and their limit. Tracing all rays there and back is one pass."""

    limit: float
    report: Callable[[float], None]  # it is told the passes after each round
    passes: float = 0.0
    ran_out: bool = False  # whether the limit has shortened a round

    def allow(self, iterations: int, subsets: int, share: float) -> int:
        """Return how many of those iterations fit in that share of the passes that are left; one at least."""
        allowed = max(int(min(iterations, share * (self.limit - self.passes) * subsets)), 1)
        self.ran_out |= allowed < iterations
        self.passes += allowed / subsets
        return allowed

    def is_spent(self, subsets: int) -> bool:
        """Whether what is left has to be kept for the last round."""
        return self.ran_out and self.passes + max(1 / subsets, _KEPT_SHARE * self.limit) >= self.limit


def _by_angle(rays: Rays) -> Host:
    """The numbers of the views in the order of their central rays' angles about z, whatever order they came in."""
    first, down, across, source = rays.views.swapaxes(0, 1)
    middle = first + (rays.detector[0] - 1) / 2 * down + (rays.detector[1] - 1) / 2 * across
    _, y, x = (rays.divergent * middle - source).T
    angles = np.arctan2(y, x) % np.pi  # opposite views see nearly the same
    return np.lexsort([*rays.views.reshape(len(angles), -1).T, angles])


class Scan:
    """What all slices of a call share. Nothing in it depends on the order in which the views were given."""

    def __init__(self, backend: Backend, rays: Rays, dtype: np.dtype, seed: int) -> None:
        self.backend, self.xp, self.dtype = backend, backend.xp, dtype
        self._set_grid(rays)
        #: Which rays meet the caller's image, and its voxels. Margins change neither.
        self.meets_image, self.voxels_asked_for = self.lengths > 0, self.n
        if not self.meets_image.any():
            raise ValueError("A has no ray that meets the image; check center and spacing")
        self._seed, self._pixels = seed, self.xp.arange(math.prod(rays.detector))
        self._set_views(_by_angle(rays))

    def _set_views(self, views: Host) -> None:
        #: The numbers of the views that are used, sorted by angle.
        self.views, backend, pixels = views, self.backend, len(self._pixels)

        # A subset's views are spread evenly over all angles, and the next subset's lie far from them.
        size = max(_FEWEST_VIEWS, _VIEWS_PER_ROOT * len(views) ** 0.5)
        count = max(round(len(views) / size), 1)
        offsets = (np.arange(count) * _GOLDEN % 1).argsort().argsort()
        self.subsets = [backend.put(views[offset::count]) for offset in offsets]

        rays = len(views) * pixels
        drawn = backend.subset(key(self._seed, Stream.WATCHED_ROWS), rays, math.ceil(_HELD_OUT_SHARE * rays))
        #: The numbers of the rays that are held out.
        self.held = backend.put(views)[drawn // pixels] * pixels + drawn % pixels

    def _set_grid(self, rays: Rays) -> None:
        self.rays, self.tracer, self.shape = rays, self.backend.tracer(rays), rays.image_shape
        self.m, self.n = rays.shape
        #: Each ray's length within the grid, as (m,).
        self.lengths = self.tracer.forward(self.xp.ones((1, self.n), self.dtype))[0]

    def with_margins(self, margins: Host) -> Scan:
        """The same scan of a grid that has that many more voxels at both ends of each axis (z, y, x)."""
        larger = copy.copy(self)
        larger._set_grid(self.rays.with_margins(margins))
        return larger

    def without_empty_views(self, weights: Array) -> Scan:
        """The same scan with only the views to which some slice gives weight, so that no subset is left empty."""
        used = self.backend.get(self.as_sinograms(weights).any(axis=(0, 2, 3)))
        fewer = copy.copy(self)
        fewer._set_views(self.views[used[self.views]])
        return fewer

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

    def sums(self, values: Array) -> Host:
        """The sum of each slice's values, in double precision and on the host."""
        return self.backend.get(values.reshape(len(values), -1).sum(axis=1, dtype=float))

    def per_slice(self, numbers: Host) -> Array:
        """A number for each slice, as a column of the back end and in the scan's precision."""
        return self.backend.put(numbers.astype(self.dtype)[:, None])


class Slices(NamedTuple):
    """The data of k slices, each scaled so that its largest ray and its largest weight are about 1."""

    b: Array  # (k, m)
    weights: Array  # (k, m); 0 for a ray that is left out
    bounds: Array  # (k, 2, n), or (k, 2, 1) if all voxels share them
    steps: Array  # (k, n): each voxel's step size
    unit_of_strength: Host  # (k,): the strength of total variation for a `regularization` of 1
    first_strength: Host  # (k,): the strength with which a run starts


def some(record: Any, chosen: Host) -> Any:
    """A named tuple of arrays by slice, with only the slices whose numbers are listed, in rising order."""
    return record if len(chosen) == len(record[0]) else record._make(array[chosen] for array in record)


def replace_some(record: Any, places: Host, other: Any) -> None:
    """Overwrite the listed slices of a named tuple of arrays with all those of another."""
    for array, values in zip(record, other, strict=True):
        array[places] = values
