"""Margins around the caller's image, for an object that goes on beyond it.

Rays count all that they cross. If the grid has no place for some of that, it piles up in the outermost voxels as a
bright rim. A grid may grow sideways, for an object that is wider than the detector or the image, and along the axis of
rotation, for one that is longer than the volume.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..backends.base import Array, Host
from ..backends.linalg import ratio
from ._scan import Scan, Slices

#: An object may go on beyond a face of the image whose root mean square is over this share of the whole image's.
_BRIGHT_FACE = 0.3
#: A wider grid is one of these times as wide as the field of view. A few choices let slices share their rays.
_GROWTHS = np.array([1.25, 1.5, 2])
#: With its margins a grid has at most this many times the voxels, which bounds the memory.
_MOST_GROWTH = 8
#: A grid of up to this many voxels takes so little memory that it may always be used.
_SMALL_GRID = 1 << 22
#: Margins that are too large shrink by this factor until they fit.
_SHRINK = 0.9
#: About this many rays show how far all of them reach.
_SAMPLED_RAYS = 4099


class Proposal(NamedTuple):
    """A larger grid that some slices may need."""

    slices: Host  # their numbers
    margins: Host  # the voxels to add at both ends of each axis (z, y, x)
    kept_rays: Array | None = None  # a mask, if the others would leave even that grid


class _Reach(NamedTuple):
    """How far a scan's rays go, as a sample of them shows."""

    numbers: Host  # of those rays
    axis: int  # of rotation: the one that the rays run along the least
    slopes: Host  # each ray's rise along that axis for a voxel sideways
    radius: float  # of the field of view


def _reach(scan: Scan) -> _Reach:
    pixels = math.prod(scan.rays.detector)
    spread = np.arange(_SAMPLED_RAYS) * (5**0.5 - 1) / 2 % 1
    view, pixel = np.divmod((spread * len(scan.views) * pixels).astype(int), pixels)
    numbers = scan.views[view] * pixels + pixel
    points, directions = scan.rays.lines(numbers)
    axis = 0 if scan.rays.flat else int((directions**2).sum(axis=0).argmin())
    from_middle = np.delete(points - (np.array(scan.rays.volume) - 1) / 2, axis, 1)
    flat = np.delete(directions, axis, 1)
    runs = np.hypot(*flat.T)
    distances = ratio(abs(from_middle[:, 0] * flat[:, 1] - from_middle[:, 1] * flat[:, 0]), runs)
    return _Reach(numbers, axis, ratio(abs(directions[:, axis]), runs), distances.max())


def _reaches_faces(scan: Scan, x: Array, axes: list[int]) -> Host:
    """Which of the (k, n) images are bright on a face at either end of one of those axes."""
    volumes, mean_square = x.reshape(-1, *scan.rays.volume), scan.sums(x * x) / scan.n
    faces = [volumes.swapaxes(1, 1 + axis)[:, end] for axis in axes for end in (0, -1)]
    return np.max([scan.sums(face * face) / face[0].size for face in faces], axis=0) > _BRIGHT_FACE**2 * mean_square


def _growth(scan: Scan, slices: Slices) -> Host:
    """Each slice's width over the field of view's, if it were a uniform disc, as the next larger of `_GROWTHS`.

    The rays through such a disc of radius R are shorter at the distance r than in the middle, by √(1 − r² / R²).
    """
    b, present = scan.as_sinograms(abs(slices.b)), scan.as_sinograms(slices.weights > 0)
    profiles = ratio(*scan.backend.fetch(*(values.sum(axis=(1, 2), dtype=float) for values in (b, present))))
    edges = np.array([profile[profile.nonzero()[0][[0, -1]]].max() if profile.any() else 0 for profile in profiles])
    needed = 1 / np.sqrt(1 - ratio(edges, profiles.max(axis=1)) ** 2)
    return _GROWTHS[np.searchsorted(_GROWTHS[:-1], needed)]


def _affordable(scan: Scan, margins: Host) -> Host:
    most = max(_MOST_GROWTH * scan.voxels_asked_for, _SMALL_GRID)
    margins = np.ceil(margins).astype(int)
    while math.prod(scan.rays.volume + 2 * margins) > most:
        margins = (_SHRINK * margins).astype(int)
    return margins


def _side_margins(scan: Scan, reach: _Reach, growth: float) -> Host:
    """The margins with which the grid is that many times as wide as the field of view, and wider than it was."""
    half = np.array(scan.rays.volume) / 2
    margins = np.maximum(growth * reach.radius - half, (_GROWTHS[0] - 1) * half)
    return _affordable(scan, margins * (np.arange(3) != reach.axis))


def sideways(scan: Scan, slices: Slices, x: Array) -> Iterator[Proposal]:
    """Propose margins for the images that are bright at their sides."""
    reach = _reach(scan)
    if (bright := _reaches_faces(scan, x, [axis for axis in range(3) if axis != reach.axis])).any():
        growths = _growth(scan, slices)
        for growth in np.unique(growths[bright]):
            yield Proposal(np.flatnonzero(bright & (growths == growth)), _side_margins(scan, reach, growth))


def lengthways(scan: Scan, slices: Slices, x: Array) -> Iterator[Proposal]:
    """Propose margins for the volumes that are bright at their ends.

    They hold the rays that cross the volume's height within the field of view. Rays that pass above or below are left
    out, since those would need the whole length of the object.
    """
    reach = _reach(scan)
    if reach.slopes.any() and (bright := _reaches_faces(scan, x, [reach.axis])).any():
        kept_rays = scan.with_margins(_side_margins(scan, reach, 1)).lengths > 0
        steepest = reach.slopes[scan.backend.get(kept_rays[reach.numbers])].max(initial=0)
        width = max(*np.delete(scan.rays.volume, reach.axis), 2 * reach.radius)
        margins = (np.arange(3) == reach.axis) * min(steepest, 1) * width
        yield Proposal(np.flatnonzero(bright), _affordable(scan, margins), kept_rays)
