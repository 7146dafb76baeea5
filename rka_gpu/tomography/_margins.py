"""Margins around the caller's image, for an object that goes on beyond it.

Rays count all that they cross. If the grid has no place for some of that, it piles up in the outermost voxels as a
bright rim. A grid may grow sideways, for an object that is wider than the detector or the image, and along the axis of
rotation, for one that is longer than the volume.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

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

#: The numbers of some slices, and the voxels to add at both ends of each axis (z, y, x).
Proposal = tuple[Host, Host]


def _sampled_lines(scan: Scan) -> tuple[Host, Host, Host]:
    """For a sample of rays: their points nearest to the grid's middle, their directions, and which meet the image."""
    pixels = scan.m // len(scan.views)
    view, pixel = np.divmod((np.arange(_SAMPLED_RAYS) * (5**0.5 - 1) / 2 % 1 * scan.m).astype(int), pixels)
    numbers = scan.views[view] * pixels + pixel
    points, directions = scan.rays.lines(numbers)
    points = points - (np.array(scan.rays.volume) - 1) / 2
    directions = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    nearest = points - directions * (points * directions).sum(axis=1, keepdims=True)
    return nearest, directions, scan.backend.get(scan.meets_image[numbers])


def _axis_of_rotation(scan: Scan, directions: Host) -> int:
    """The axis that the rays run along the least."""
    return 0 if scan.rays.flat else int((directions**2).sum(axis=0).argmin())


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


def sideways(scan: Scan, slices: Slices, x: Array) -> Iterator[Proposal]:
    """Propose margins for the images that are bright at their sides. The grid then holds all the field of view."""
    nearest, directions, _ = _sampled_lines(scan)
    is_side, half = np.arange(3) != _axis_of_rotation(scan, directions), np.array(scan.rays.volume) / 2
    if not (bright := _reaches_faces(scan, x, np.flatnonzero(is_side).tolist())).any():
        return
    radius, growths = np.linalg.norm(nearest[:, is_side], axis=1).max(), _growth(scan, slices)
    for growth in np.unique(growths[bright]):
        margins = is_side * np.maximum(growth * radius - half, (_GROWTHS[0] - 1) * half)
        yield np.flatnonzero(bright & (growths == growth)), _affordable(scan, margins)


def lengthways(scan: Scan, slices: Slices, x: Array) -> Iterator[Proposal]:
    """Propose margins for the volumes that are bright at their ends. They hold the rays that leave through an end."""
    _, directions, meets_image = _sampled_lines(scan)
    axis = _axis_of_rotation(scan, directions)
    sines, width = abs(directions[meets_image, axis]), np.delete(scan.rays.volume, axis).max()
    if sines.any() and (bright := _reaches_faces(scan, x, [axis])).any():
        steepest = min(np.tan(np.arcsin(sines.max())), 1)
        yield np.flatnonzero(bright), _affordable(scan, (np.arange(3) == axis) * steepest * width)
