"""Scanner geometries: parallel, fan and cone beams, and scans that are given view by view.

Each function checks its arguments and returns a `Projector`. Orientation and units are those of the ASTRA toolbox, in
which a voxel has side 1. Inside, points are (z, y, x) in the indices of the volume, and an image is a *flat* volume,
one voxel thick.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .._inputs import arrays, checks
from ..backends.base import Host
from ..backends.rays import Rays
from ._projector import Projector

#: Angles that span more than two turns are refused, since they are probably in degrees.
_MAX_SPAN = 4 * np.pi * (1 + 1e-6)
#: Rays that meet a detector at a smaller sine than this lie in its plane, but for rounding.
_MIN_SINE = 1e-12
#: A cosine or a sine up to this size is the rounding error of a right angle, and is set to zero.
_TRIG_ROUNDING = 1e-14


def _several(name: str, given: Any, count: int, meaning: str) -> list[Any]:
    """Return an argument as a list of `count` values, repeating a scalar. `meaning` names the values in an error."""
    values = list(given) if np.ndim(given) == 1 else [given] * count
    if len(values) != count or np.ndim(given) > 1:
        raise ValueError(f"{name} must be one number or ({meaning}), not {given!r}")
    return values


def _sizes(name: str, given: Any, count: int, meaning: str) -> Any:
    """Return an argument as a tuple of `count` positive integers, repeating a scalar."""
    return tuple(checks.integer(name, size, 1) for size in _several(name, given, count, meaning))


def _reals(name: str, given: Any) -> Host:
    """Return an argument as a float64 NumPy array. Raise an error unless it is real and finite."""
    values = arrays.to_host(arrays.adopt(name, given))
    arrays.require_real(name, values)
    arrays.require_finite(name, values)
    return values.astype(float)


def _cos_and_sin(angles: Any) -> Host:
    """Check the angles, and return their cosines and sines as (2, views). Right angles get exact zeros."""
    values = _reals("angles", angles)
    if values.ndim != 1 or not values.size:
        raise ValueError(f"angles must have shape (views,), with one view at least, not {values.shape}")
    if np.ptp(values) > _MAX_SPAN:
        raise ValueError(
            f"angles span {np.ptp(values):g}, so they look like degrees; pass np.deg2rad(angles), or"
            " angles % (2 * np.pi) if they are radians"
        )
    cos_and_sin = np.stack([np.cos(values), np.sin(values)])
    return cos_and_sin * (abs(cos_and_sin) > _TRIG_ROUNDING)


def _circular_scan(
    shape: tuple[int, ...], angles: Any, detector: tuple[int, int], spacing: list[Any], center: list[Any],
    distances: tuple[Any, Any] | None,
) -> Projector:  # fmt: skip
    """Return the projector of a scan that turns about the z axis.

    `detector`, `spacing` and `center` are (row, column) pairs, and a centre of None is the middle. `distances` are from
    the axis to the source and to the detector, or None for a parallel beam.
    """
    cos, sin = _cos_and_sin(angles)
    flat = len(shape) == 2
    volume = (1, shape[0], shape[1]) if flat else (shape[0], shape[1], shape[2])
    height, width = (checks.number("spacing", value) for value in spacing)
    center_row, center_column = (
        (size - 1) / 2 if value is None else _coordinate(value) for size, value in zip(detector, center, strict=True)
    )
    # As in ASTRA, y rises towards the first row of an image, but towards the last row of a volume.
    up = -1.0 if flat else 1.0
    zero = np.zeros_like(cos)
    to_source = np.stack([zero, -up * cos, sin], axis=1)
    across = width * np.stack([zero, up * sin, cos], axis=1)  # the step to the detector's next column
    down = np.stack([zero + height, zero, zero], axis=1)  # the step to its next row
    middle = (np.array(volume) - 1) / 2
    first_pixel = middle - center_row * down - center_column * across
    source = to_source  # a parallel beam has a direction in place of a source
    if distances:
        source_distance = checks.number("source_distance", distances[0])
        if source_distance <= max(volume[1:]) / 2:
            raise ValueError(
                f"source_distance is {source_distance:g} voxels from the axis, which is inside the object of {shape}"
            )
        first_pixel = first_pixel - checks.number("detector_distance", distances[1], zero=True) * to_source
        source = middle + source_distance * to_source
    views = np.stack([first_pixel, down, across, source], axis=1)
    return Projector(Rays(volume, detector, views, divergent=bool(distances), flat=flat))


def _coordinate(value: Any) -> float:
    """Return one coordinate of `center` as a float."""
    array = _reals("center", value)
    if array.ndim:
        raise ValueError(f"center must be one number, not an array of shape {array.shape}")
    return float(array)


def parallel_beam(
    shape: Any, angles: Any, detectors: int, *, center: float | None = None, spacing: float = 1.0
) -> Projector:
    """Parallel rays through an image. At angle θ, a point (x, y) is seen at x cos θ + y sin θ.

    x runs along a row, and y towards the first row, both from the middle of the image and in pixels.

    Parameters
    ----------
    shape : (rows, columns) of the image, or one number for a square
    angles : (views,) numbers, in radians
    detectors : int
    center : float, optional
        Where the axis of rotation is seen, as a detector's index. Default: ``(detectors - 1) / 2``.
    spacing : float
        From one detector to the next, in pixels.
    """
    detector = 1, checks.integer("detectors", detectors, 1)
    image = _sizes("shape", shape, 2, "rows, columns")
    return _circular_scan(image, angles, detector, [1, spacing], [0, center], None)


def fan_beam(
    shape: Any, angles: Any, detectors: int, source_distance: float, detector_distance: float, *,
    center: float | None = None, spacing: float = 1.0,
) -> Projector:  # fmt: skip
    """Rays from a point to a flat detector. At angle θ the source is at `source_distance` times (sin θ, −cos θ).

    Both distances are from the axis, in pixels. All else is as for `parallel_beam`.
    """
    detector = 1, checks.integer("detectors", detectors, 1)
    image = _sizes("shape", shape, 2, "rows, columns")
    return _circular_scan(image, angles, detector, [1, spacing], [0, center], (source_distance, detector_distance))


def cone_beam(
    shape: Any, angles: Any, detectors: Any, source_distance: float, detector_distance: float, *, center: Any = None,
    spacing: Any = 1.0,
) -> Projector:  # fmt: skip
    """`fan_beam` for a volume of shape (z, y, x), which turns about z. Each of the three rises with its index.

    `detectors` and `spacing` are for the detector's (rows, columns), or one number for both; its rows rise with z.
    `center` is the column of the axis, or the (row, column) that the central ray meets.
    """
    volume = _sizes("shape", shape, 3, "slices, rows, columns")
    centers = _several("center", center, 2, "row, column") if np.ndim(center) else [None, center]
    detector = _sizes("detectors", detectors, 2, "rows, columns")
    spacings = _several("spacing", spacing, 2, "rows, columns")
    return _circular_scan(volume, angles, detector, spacings, centers, (source_distance, detector_distance))


def from_vectors(shape: Any, vectors: Any, detectors: Any, *, parallel: bool = False) -> Projector:
    """A scan in which each view has a source and a flat detector of its own, as in ASTRA's vector geometries.

    Coordinates are in voxels from the middle of the object, and run as for `parallel_beam` and `cone_beam`.

    Parameters
    ----------
    shape : (rows, columns) of an image or (z, y, x) of a volume, or one number for all
    vectors : (views, 6) or (views, 12) numbers
        For an image, a row has the (x, y) of the source, of the detector's middle, and of the step to the next
        detector. For a volume it has the (x, y, z) of those three, and then of the step to the detector's next row.
    detectors : int, or (rows, columns) for a volume
    parallel : bool
        Whether a row begins with the direction of the view's rays, in place of a source.
    """
    table = _reals("vectors", vectors)
    if table.ndim != 2 or table.shape[1] not in (6, 12) or not len(table):
        raise ValueError(f"vectors must have shape (views, 6) or (views, 12), with a view at least, not {table.shape}")
    flat = table.shape[1] == 6
    if flat:
        height, width = _sizes("shape", shape, 2, "rows, columns")
        volume = 1, height, width
        detector = 1, checks.integer("detectors", detectors, 1)
        # The image becomes one slice, whose rows run against y. Points are then (z, y, x), as in `Rays`.
        x, y = table[:, ::2].T, table[:, 1::2].T
        source, middle, across = np.stack([0 * x, -y, x], axis=2)
        down = np.broadcast_to([1.0, 0, 0], across.shape)
    else:
        volume = _sizes("shape", shape, 3, "slices, rows, columns")
        detector = _sizes("detectors", detectors, 2, "rows, columns")
        source, middle, across, down = table.reshape(-1, 4, 3).swapaxes(0, 1)[..., ::-1]  # each as (z, y, x)

    _require_facing(source if parallel else middle - source, across, down)
    origin = (np.array(volume) - 1) / 2
    if not parallel:
        _require_outside(source, volume)
        source = origin + source
    first_pixel = origin + middle - (detector[0] - 1) / 2 * down - (detector[1] - 1) / 2 * across
    views = np.stack([first_pixel, down, across, source], axis=1)
    return Projector(Rays(volume, detector, views, divergent=not parallel, flat=flat))


def _require_facing(central_rays: Host, across: Host, down: Host) -> None:
    """Raise ValueError unless each view's central ray crosses the plane of its detector."""
    axes = np.stack([central_rays, across, down], axis=1)
    edge_on = abs(np.linalg.det(axes)) <= _MIN_SINE * np.linalg.norm(axes, axis=2).prod(axis=1)
    if edge_on.any():
        raise ValueError(
            f"vectors[{edge_on.argmax()}] has a step of zero, or rays that run along the detector; check the order of"
            " its columns"
        )


def _require_outside(sources: Host, volume: tuple[int, int, int]) -> None:
    """Raise ValueError if a source lies in the cylinder inscribed in the volume.

    A ray counts along its whole line, so it would also sum the part of the object behind such a source.
    """
    z, y, x = (2 * sources / volume).T  # from the volume's middle, with its faces at ±1
    inside = (abs(z) < 1) & (np.hypot(y, x) < 1)
    if inside.any():
        raise ValueError(
            f"vectors[{inside.argmax()}] has its source inside the object; give lengths in voxels, or pass"
            " parallel=True if the rows begin with the direction of the rays"
        )
