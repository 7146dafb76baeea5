"""Margins around the caller's image, for an object that goes on beyond it.

Rays count all that they cross. If the grid has no place for some of that, it piles up in the outermost voxels as a
bright rim. A grid may grow sideways, for an object that is wider than the detector or the image, and along the axis of
rotation, for one that is longer than the volume. It should grow no more than it has to, since the data say little about
the margins, and some of the object seeps into them.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..backends.base import Array, Host
from ..backends.linalg import ratio
from ..backends.rays import golden_spread
from ._scan import Scan, Slices

#: An object may go on beyond a face of the image whose root mean square is over this share of the whole image's.
_BRIGHT_FACE = 0.3
#: A wider grid is one of these times as wide as the field of view. A few choices let slices share their rays.
_GROWTHS = np.array([1.02, 1.1, 1.25, 1.5, 2])
#: The margins need only this share of a disc's excess width, since the grid's corners hold the rest.
_NEEDED_SHARE = 0.6
#: If every ray runs along one axis with at least this cosine, as in a tilt series, the data cannot place mass along it.
_ALONG_THE_DEPTH = 0.25
#: With its margins a grid has at most this many times the voxels, which bounds the memory.
_MOST_GROWTH = 8
#: A grid of up to this many voxels takes so little memory that it may always be used.
_SMALL_GRID = 1 << 22
#: Margins that are too large shrink by this factor until they fit.
_SHRINK = 0.9
#: This many rays show how far all of them reach, to a fraction of a percent.
_SAMPLED_RAYS = 4000


class Proposal(NamedTuple):
    """A larger grid that some slices may need."""

    slices: Host  # their numbers
    margins: Host  # the voxels to add at both ends of each axis (z, y, x)
    kept_rays: Array | None = None  # a mask, if the others would leave even that grid
    is_certain: bool = False  # whether to take it even if it predicts the rays no better


class _Sample:
    """Some of a scan's rays, with their points measured from the grid's middle."""

    def __init__(self, scan: Scan) -> None:
        pixels = math.prod(scan.rays.detector)
        view, pixel = np.divmod((golden_spread(_SAMPLED_RAYS) * len(scan.views) * pixels).astype(int), pixels)
        self.numbers, self.half = scan.views[view] * pixels + pixel, np.array(scan.rays.volume) / 2
        points, directions = scan.rays.lines(self.numbers)
        self.points, self.directions = points - (self.half - 0.5), directions / np.hypot.reduce(directions, 1)[:, None]
        cosines = abs(self.directions).min(axis=0)
        #: The axis that all rays run along, if there is one. The caller's thickness then stands.
        self.depth = int(cosines.argmax()) if cosines.max() > _ALONG_THE_DEPTH else None
        #: Otherwise the object turns about the axis that they run along the least.
        self.axis = 0 if scan.rays.flat else int((self.directions**2).sum(axis=0).argmin())

    @property
    def radius(self) -> float:
        """The radius of the field of view: how far from the axis of rotation the outermost ray passes."""
        (y, x), (dy, dx) = (np.delete(each, self.axis, axis=1).T for each in (self.points, self.directions))
        return float(ratio(abs(y * dx - x * dy), np.hypot(dy, dx)).max())

    def side_margins(self, growth: float) -> Host:
        """The margins with which the grid is that many times as wide as the field of view, and as it was."""
        return (growth * np.maximum(self.radius, self.half) - self.half) * (np.arange(3) != self.axis)

    def plate_margins(self, depth: int) -> Host:
        """The margins with which all rays enter and leave through the two faces across that axis."""
        slopes = self.directions / self.directions[:, depth, None]
        reach = abs(self.points - slopes * self.points[:, depth, None]) + abs(slopes) * self.half[depth]
        return np.maximum(reach.max(axis=0) - self.half, 0) * (np.arange(3) != depth)


def _bright_faces(scan: Scan, x: Array, margins: Host) -> Host:
    """Which of the (k, n) images are bright on a face to which those margins would be added."""
    volumes, mean_square = x.reshape(-1, *scan.rays.volume), scan.sums(x * x) / scan.n
    bright = np.zeros(len(x), bool)
    for axis in np.flatnonzero(margins).tolist():
        for face in (volumes.swapaxes(1, 1 + axis)[:, end] for end in (0, -1)):
            bright |= scan.sums(face * face) / face[0].size > _BRIGHT_FACE**2 * mean_square
    return bright


def _growth(scan: Scan, slices: Slices) -> Host:
    """Each slice's width over the field of view's, as one of `_GROWTHS`, on the guess that it is a uniform disc.

    The rays through such a disc of radius R are shorter at the distance r than in the middle, by √(1 − r² / R²).
    """
    profiles = scan.profiles(abs(slices.b), slices.weights)
    shares = np.array([ratio(max(profile[0], profile[-1]), profile.max()) for profile in profiles])
    return _GROWTHS[np.searchsorted(_GROWTHS[:-1], 1 + _NEEDED_SHARE * (1 / np.sqrt(1 - shares**2) - 1))]


def _proposed(scan: Scan, chosen: Host, margins: Host) -> Iterator[Proposal]:
    """Propose those margins for the slices of the mask, or as much of them as memory allows."""
    most = max(_MOST_GROWTH * scan.voxels_asked_for, _SMALL_GRID)
    margins = np.ceil(margins).astype(int)
    while math.prod(scan.rays.volume + 2 * margins) > most:
        margins = (_SHRINK * margins).astype(int)
    if chosen.any() and margins.any():
        yield Proposal(np.flatnonzero(chosen), margins)


def sideways(scan: Scan, slices: Slices, x: Array) -> Iterator[Proposal]:
    """Propose margins for the images that are bright at their sides."""
    sample = _Sample(scan)
    if sample.depth is not None:
        margins = sample.plate_margins(sample.depth)
        yield from _proposed(scan, _bright_faces(scan, x, margins), margins)
    elif (bright := _bright_faces(scan, x, sample.side_margins(_GROWTHS[0]))).any():
        growths = _growth(scan, slices)
        for growth in np.unique(growths):
            yield from _proposed(scan, bright & (growths == growth), sample.side_margins(growth))


def far_sideways(scan: Scan, slices: Slices, x: Array) -> Iterator[Proposal]:
    """Propose the widest margins where the first ones were too narrow, as for a dense core in a light body."""
    sample = _Sample(scan)
    if sample.depth is None and scan.n > scan.voxels_asked_for:
        margins = np.maximum(_GROWTHS[-1] * sample.radius - sample.half, 0) * (np.arange(3) != sample.axis)
        yield from _proposed(scan, _bright_faces(scan, x, margins > 1), margins)


def lengthways(scan: Scan, slices: Slices, x: Array) -> Iterator[Proposal]:
    """Propose margins for the volumes that are bright at their ends.

    They hold the rays that cross the volume's height within the field of view. Rays that pass above or below are left
    out, since those would need the whole length of the object.
    """
    sample = _Sample(scan)
    is_axis = np.arange(3) == sample.axis
    if scan.rays.flat or sample.depth is not None or not (bright := _bright_faces(scan, x, is_axis)).any():
        return
    kept_rays = scan.with_margins(np.ceil(sample.side_margins(1)).astype(int)).lengths > 0
    sines = abs(sample.directions[scan.backend.get(kept_rays[sample.numbers]), sample.axis])
    width = 2 * max(*sample.half[~is_axis], sample.radius)
    # A ray that only grazes an end slice is also interpolated from the next, so there is one slice more.
    for proposal in _proposed(scan, bright, is_axis * (sines.max(initial=0) * width + 1)):
        # A single slice can explain rays that half miss it by being twice as dense, so the data cannot tell.
        yield proposal._replace(kept_rays=kept_rays, is_certain=scan.rays.volume[sample.axis] == 1)
