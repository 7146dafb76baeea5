"""Margins around the caller's image, for an object that goes on beyond it.

Rays count all that they cross. If the grid has no place for some of that, it piles up in the outermost voxels as a
bright rim. A grid may grow sideways, for an object that is wider than the detector or the image, and along the axis of
rotation, for one that is longer than the volume. It should grow no more than it has to, since the data say little about
the margins, and some of the object seeps into them.

The *field of view* is the cylinder about the axis of rotation that the rays cover.

No scan shows how far an object goes on beyond the detector. So the cropped image may be shaded, by up to about 20% at
its rim for an object that is twice as wide, and by more beyond that.

`sideways`, `far_sideways` and `lengthways` only propose grids, given the (k, n) images x so far. `_model` tries them.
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
#: A grid grows to one of these times its own width, or that of the field of view if larger. Having only a few choices
#: lets slices share their grids.
_GROWTHS = np.array([1.02, 1.1, 1.25, 1.5, 2])
#: If a disc is wider than the field of view, margins need only this share of the excess. The corners hold the rest.
_NEEDED_SHARE = 0.6
#: If every ray runs along one axis with at least this cosine, as in a tilt series, the data cannot place mass along it.
_ALONG_THE_DEPTH = 0.25
#: With its margins a grid has at most this many times the caller's voxels, which bounds the memory.
_MAX_VOXEL_RATIO = 8
#: A grid of up to this many voxels takes so little memory that it may always be used.
_SMALL_GRID = 1 << 22
#: Margins that are too large shrink by this factor until they fit.
_SHRINK = 0.9
#: This many rays show how far all of them reach, to a fraction of a percent.
_SAMPLED_RAYS = 4000


class Proposal(NamedTuple):
    """A larger grid that some slices may need."""

    slices: Host  # the numbers of the slices
    margins: Host  # the voxels to add at both ends of each axis (z, y, x)
    #: A mask of the rays to fit, if the others would leave even this grid. None keeps all.
    kept_rays: Array | None = None
    is_certain: bool = False  # whether to take it even if it predicts the rays no better


class _Sample:
    """Some of a scan's rays, with their points measured from the grid's middle."""

    def __init__(self, scan: Scan) -> None:
        pixels = math.prod(scan.rays.detector)
        view, pixel = np.divmod((golden_spread(_SAMPLED_RAYS) * len(scan.views) * pixels).astype(int), pixels)
        #: The numbers of the sampled rays.
        self.numbers = scan.views[view] * pixels + pixel
        #: Half the grid's size along (z, y, x).
        self.half = np.array(scan.rays.volume) / 2
        points, directions = scan.rays.lines(self.numbers)
        #: A point on each ray, as (rays, 3).
        self.points = points - (self.half - 0.5)
        #: Each ray's unit direction, as (rays, 3).
        self.directions = directions / np.hypot.reduce(directions, 1)[:, None]
        cosines = abs(self.directions).min(axis=0)  # for each axis, the least that any ray has with it
        #: The axis that all rays run along, or None if there is none. The grid never grows along it.
        self.depth = int(cosines.argmax()) if cosines.max() > _ALONG_THE_DEPTH else None
        #: The axis of rotation, if `depth` is None: the one that the rays run along the least.
        self.axis = 0 if scan.rays.flat else int((self.directions**2).sum(axis=0).argmin())

    @property
    def radius(self) -> float:
        """The radius of the field of view: how far from the axis of rotation the outermost ray passes."""
        y, x = np.delete(self.points, self.axis, axis=1).T
        dy, dx = np.delete(self.directions, self.axis, axis=1).T
        return float(ratio(abs(y * dx - x * dy), np.hypot(dy, dx)).max())

    def side_margins(self, growth: float) -> Host:
        """Return the margins that make the grid `growth` times as wide as itself or the field of view, if wider."""
        return (growth * np.maximum(self.radius, self.half) - self.half) * (np.arange(3) != self.axis)

    def plate_margins(self, depth: int) -> Host:
        """Return the margins with which all rays enter and leave through the two faces normal to the axis `depth`."""
        slopes = self.directions / self.directions[:, depth, None]
        at_midplane = self.points - slopes * self.points[:, depth, None]
        reach = abs(at_midplane) + abs(slopes) * self.half[depth]
        return np.maximum(reach.max(axis=0) - self.half, 0) * (np.arange(3) != depth)


def _bright_faces(scan: Scan, x: Array, margins: Host) -> Host:
    """Return a mask of the (k, n) images that are bright on a face of an axis whose entry of `margins` is not zero."""
    volumes = x.reshape(-1, *scan.rays.volume)
    mean_square = scan.sums(x * x) / scan.n
    bright = np.zeros(len(x), bool)
    for axis in np.flatnonzero(margins).tolist():
        for face in (volumes.swapaxes(1, 1 + axis)[:, end] for end in (0, -1)):
            bright |= scan.sums(face * face) / face[0].size > _BRIGHT_FACE**2 * mean_square
    return bright


def _growth(scan: Scan, slices: Slices) -> Host:
    """Return the entry of `_GROWTHS` that each slice needs, on the guess that its object is a uniform disc.

    The rays through such a disc of radius R are shorter at the distance r than in the middle, by √(1 − r² / R²).
    """
    profiles = scan.profiles(abs(slices.b), slices.weights)  # the mean of each column of the detector
    edge_over_peak = np.array([ratio(max(profile[0], profile[-1]), profile.max()) for profile in profiles])
    disc_over_view = 1 / np.sqrt(1 - edge_over_peak**2)  # R / r, where r is the radius of the field of view
    needed = 1 + _NEEDED_SHARE * (disc_over_view - 1)
    return _GROWTHS[np.searchsorted(_GROWTHS[:-1], needed)]


def _proposed(scan: Scan, chosen: Host, margins: Host) -> Iterator[Proposal]:
    """Yield one proposal for the mask of `chosen` slices, shrunk to fit the limit on voxels.

    Yield none if no slice is chosen, or no margin is left.
    """
    max_voxels = max(_MAX_VOXEL_RATIO * scan.voxels_asked_for, _SMALL_GRID)
    margins = np.ceil(margins).astype(int)
    while math.prod(scan.rays.volume + 2 * margins) > max_voxels:
        margins = (_SHRINK * margins).astype(int)
    if chosen.any() and margins.any():
        yield Proposal(np.flatnonzero(chosen), margins)


def sideways(scan: Scan, slices: Slices, x: Array) -> Iterator[Proposal]:
    """Propose margins for the images that are bright at their sides."""
    sample = _Sample(scan)
    if sample.depth is not None:
        margins = sample.plate_margins(sample.depth)
        yield from _proposed(scan, _bright_faces(scan, x, margins), margins)
        return
    bright = _bright_faces(scan, x, sample.side_margins(_GROWTHS[0]))
    if bright.any():
        growths = _growth(scan, slices)
        for growth in np.unique(growths):
            yield from _proposed(scan, bright & (growths == growth), sample.side_margins(growth))


def far_sideways(scan: Scan, slices: Slices, x: Array) -> Iterator[Proposal]:
    """Propose the widest margins where the first ones were too narrow, as for a dense core in a light body."""
    sample = _Sample(scan)
    has_margins = scan.n > scan.voxels_asked_for
    if sample.depth is None and has_margins:
        margins = np.maximum(_GROWTHS[-1] * sample.radius - sample.half, 0) * (np.arange(3) != sample.axis)
        yield from _proposed(scan, _bright_faces(scan, x, margins > 1), margins)


def lengthways(scan: Scan, slices: Slices, x: Array) -> Iterator[Proposal]:
    """Propose margins for the volumes that are bright at their ends.

    The margins hold the rays that cross the volume's height within the field of view. Rays that pass above or below are
    left out, since they would need the whole length of the object.
    """
    sample = _Sample(scan)
    if scan.rays.flat or sample.depth is not None:
        return
    is_axis = np.arange(3) == sample.axis
    bright = _bright_faces(scan, x, is_axis)
    if not bright.any():
        return
    kept_rays = scan.with_margins(np.ceil(sample.side_margins(1)).astype(int)).lengths > 0
    sines = abs(sample.directions[scan.backend.get(kept_rays[sample.numbers]), sample.axis])
    width = 2 * max(*sample.half[~is_axis], sample.radius)
    # The steepest ray rises by its sine times the width. One that only grazes an end layer of voxels is also
    # interpolated from the next, so there is one layer more.
    margin = sines.max(initial=0) * width + 1
    for proposal in _proposed(scan, bright, is_axis * margin):
        # A single layer can explain rays that half miss it by being twice as dense, so the data cannot tell.
        yield proposal._replace(kept_rays=kept_rays, is_certain=scan.rays.volume[sample.axis] == 1)
