"""The usual scanners, and any other one, as `Rays`. Orientation and units are ASTRA's: a voxel has side 1."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._inputs import arrays, checks
from ..backends.base import Host
from ..backends.rays import Rays
from ._projector import Projector

#: Two turns. Degrees would span more than this.
_LARGEST_SPAN = 4 * np.pi * (1 + 1e-6)
#: Rays that meet a detector at a smaller sine than this lie in its plane, but for rounding.
_LEAST_SINE = 1e-12


def _several(name: str, given: Any, count: int, meaning: str) -> list[Any]:
    """One value stands for all."""
    values = list(given) if np.ndim(given) == 1 else [given] * count
    if len(values) != count or np.ndim(given) > 1:
        raise ValueError(f"{name} must be one number or ({meaning}), not {given!r}")
    return values


def _sizes(name: str, given: Any, count: int, meaning: str) -> Any:
    return tuple(checks.integer(name, size, 1) for size in _several(name, given, count, meaning))


def _reals(name: str, given: Any) -> Host:
    values = arrays.to_host(arrays.adopt(name, given))
    arrays.require_real(name, values)
    arrays.require_finite(name, values)
    return values.astype(float)


def _turns(angles: Any) -> Host:
    """The cosines and sines. Those of right angles are exact."""
    values = _reals("angles", angles)
    if values.ndim != 1 or not values.size:
        raise ValueError(f"angles must have shape (views,), with one view at least, not {values.shape}")
    if np.ptp(values) > _LARGEST_SPAN:
        raise ValueError(
            f"angles span {np.ptp(values):g}, so they look like degrees; pass np.deg2rad(angles), or"
            " angles % (2 * np.pi) if they are radians"
        )
    turns = np.stack([np.cos(values), np.sin(values)])
    return turns * (abs(turns) > 1e-14)


def _scan(
    shape: tuple[int, ...], angles: Any, detector: tuple[int, int], spacing: list[Any], center: list[Any],
    distances: tuple[Any, Any] | None,
) -> Projector:  # fmt: skip
    """`spacing` and `center` are for the detector's rows and columns. Parallel beams have no `distances`."""
    (cos, sin), flat = _turns(angles), len(shape) == 2
    volume = (1, shape[0], shape[1]) if flat else (shape[0], shape[1], shape[2])
    height, width = (checks.number("spacing", value) for value in spacing)
    row, column = (
        (size - 1) / 2 if value is None else _coordinate(value) for size, value in zip(detector, center, strict=True)
    )
    # As in ASTRA, y rises towards the first row of an image, but towards the last row of a volume.
    up, zero = -1.0 if flat else 1.0, np.zeros_like(cos)
    to_source, across = np.stack([zero, -up * cos, sin], axis=1), width * np.stack([zero, up * sin, cos], axis=1)
    down, middle = np.stack([zero + height, zero, zero], axis=1), (np.array(volume) - 1) / 2
    first, source = middle - row * down - column * across, to_source
    if distances:
        before = checks.number("source_distance", distances[0])
        if before <= max(volume[1:]) / 2:
            raise ValueError(
                f"source_distance is {before:g} voxels from the axis, which is inside the object of {shape}"
            )
        first = first - checks.number("detector_distance", distances[1], zero=True) * to_source
        source = middle + before * to_source
    return Projector(Rays(volume, detector, np.stack([first, down, across, source], axis=1), bool(distances), flat))


def _coordinate(value: Any) -> float:
    if (array := _reals("center", value)).ndim:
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
    return _scan(_sizes("shape", shape, 2, "rows, columns"), angles, detector, [1, spacing], [0, center], None)


def fan_beam(
    shape: Any, angles: Any, detectors: int, source_distance: float, detector_distance: float, *,
    center: float | None = None, spacing: float = 1.0,
) -> Projector:  # fmt: skip
    """Rays from a point to a flat detector. At angle θ the source is at `source_distance` times (sin θ, −cos θ).

    Both distances are from the axis, in pixels. All else is as for `parallel_beam`.
    """
    detector, distances = (1, checks.integer("detectors", detectors, 1)), (source_distance, detector_distance)
    return _scan(_sizes("shape", shape, 2, "rows, columns"), angles, detector, [1, spacing], [0, center], distances)


def cone_beam(
    shape: Any, angles: Any, detectors: Any, source_distance: float, detector_distance: float, *, center: Any = None,
    spacing: Any = 1.0,
) -> Projector:  # fmt: skip
    """`fan_beam` for a volume of shape (z, y, x), which turns about z. Each of the three rises with its index.

    `detectors` and `spacing` are for the detector's (rows, columns), or one number for both; its rows rise with z.
    `center` is the column of the axis, or the (row, column) that the central ray meets.
    """
    volume, pair = _sizes("shape", shape, 3, "slices, rows, columns"), "rows, columns"
    centers = _several("center", center, 2, "row, column") if np.ndim(center) else [None, center]
    detector, distances = _sizes("detectors", detectors, 2, pair), (source_distance, detector_distance)
    return _scan(volume, angles, detector, _several("spacing", spacing, 2, pair), centers, distances)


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
    rows = _reals("vectors", vectors)
    if rows.ndim != 2 or rows.shape[1] not in (6, 12) or not len(rows):
        raise ValueError(f"vectors must have shape (views, 6) or (views, 12), with a view at least, not {rows.shape}")
    if flat := rows.shape[1] == 6:
        height, width = _sizes("shape", shape, 2, "rows, columns")
        volume = 1, height, width
        detector = 1, checks.integer("detectors", detectors, 1)
        # The image becomes one slice, whose rows run against y. Points are then (z, y, x), as in `Rays`.
        x, y = rows[:, ::2].T, rows[:, 1::2].T
        source, middle, across = np.stack([0 * x, -y, x], axis=2)
        down = np.broadcast_to([1.0, 0, 0], across.shape)
    else:
        volume = _sizes("shape", shape, 3, "slices, rows, columns")
        detector = _sizes("detectors", detectors, 2, "rows, columns")
        source, middle, across, down = rows.reshape(-1, 4, 3).swapaxes(0, 1)[..., ::-1]

    _require_facing(source if parallel else middle - source, across, down)
    origin = (np.array(volume) - 1) / 2
    if not parallel:
        _require_outside(source, volume)
        source = origin + source
    first = origin + middle - (detector[0] - 1) / 2 * down - (detector[1] - 1) / 2 * across
    return Projector(Rays(volume, detector, np.stack([first, down, across, source], axis=1), not parallel, flat))


def _require_facing(central_rays: Host, across: Host, down: Host) -> None:
    """Each view's central ray has to cross the plane of its detector."""
    axes = np.stack([central_rays, across, down], axis=1)
    edge_on = abs(np.linalg.det(axes)) <= _LEAST_SINE * np.linalg.norm(axes, axis=2).prod(axis=1)
    if edge_on.any():
        raise ValueError(
            f"vectors[{edge_on.argmax()}] has a step of zero, or rays that run along the detector; check the order of"
            " its columns"
        )


def _require_outside(sources: Host, volume: tuple[int, int, int]) -> None:
    """A ray counts along its whole line, so no source may lie in the cylinder that the volume holds."""
    z, y, x = (2 * sources / volume).T
    if (inside := (abs(z) < 1) & (np.hypot(y, x) < 1)).any():
        raise ValueError(
            f"vectors[{inside.argmax()}] has its source inside the object; give lengths in voxels, or pass"
            " parallel=True if the rows begin with the direction of the rays"
        )
