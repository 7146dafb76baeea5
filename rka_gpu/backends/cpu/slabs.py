"""The CPU kernel that projects volumes along rays, and its adjoint. `backends/rays.py` defines the rays' weights.

A ray's *main axis* is the one that it runs most nearly along, and the other two are its *outer* and *inner* axes. A
*slab* is a layer of voxels across the main axis, and the ray's value in it is interpolated linearly.

A ray that is followed alone misses the cache at every step. So a few slabs are copied into a *box* that stays in cache,
and all rays cross those before the next. Threads own slabs, so the adjoint needs no atomics and no partial sums.

The kernel is compiled for each use: `adjoint`, `flat` (a 2-D image), `wide` (four volumes are interleaved) and
`squared` (A's entries are squared) are each True, or None for false. Positions are in double precision, and the sums in
that of the volumes. Threads take *tickets*, which are numbered pieces of the work.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from ..base import TIED
from .jit import FINISHED, OPTIONS, TAKEN, U, fetch_add, helper, inlined, kernel, wait_for
from .quads import WIDTH, load_some, store

#: A box has this many zeros on either side of the voxels, along the axes that are not the main one.
BORDER = 2
#: A ray's *line* is this many numbers:
#: 0, 1: where it crosses slab 0 along the outer axis, counting the border, and its slope along that axis;
#: 2, 3: the same along the inner axis;
#: 4: its length within one slab;
#: 5, 6: the start and the stop of the slabs in which it is within a voxel of the volume.
LINE = 7
#: Within a box, positions are fixed-point numbers with this many bits after the point. They are quicker to step and to
#: split than floating-point ones, and as precise.
_BITS = 52


@inlined
def _ray(views: Any, rows: int, columns: int, divergent: float, number: int) -> Any:
    """Return a point on the ray with this number, the ray's direction, and its main axis.

    The detector is `rows` × `columns`. Each view has its first pixel, the steps to the next row and column, and the
    source. `divergent` is 1, or 0 for parallel rays, whose source is a direction.
    """
    view, pixel = divmod(U(number), U(rows * columns))
    row, column = divmod(pixel, U(columns))
    V = views[view]
    z = V[0, 0] + row * V[1, 0] + column * V[2, 0]
    y = V[0, 1] + row * V[1, 1] + column * V[2, 1]
    x = V[0, 2] + row * V[1, 2] + column * V[2, 2]
    dz, dy, dx = divergent * z - V[3, 0], divergent * y - V[3, 1], divergent * x - V[3, 2]
    # A tie between x and y goes to y, and z loses all ties, whatever the rounding.
    main = 0 if abs(dz) > TIED * max(abs(dy), abs(dx)) else 1 + (abs(dx) > TIED * abs(dy))
    return (z, y, x), (dz, dy, dx), main


@kernel
def trace(
    views: Any, shape: Any, rows: int, columns: int, divergent: float, numbers: Any, lines: Any, places: Any, ends: Any
) -> None:
    """Fill `lines` for the rays with these numbers, sorted by main axis.

    `places` receives each ray's index in `lines`. `ends` starts as zeros, and receives the end of each axis's lines.
    """
    # This is a counting sort, in which `ends` first holds where each axis's lines start.
    for i in range(len(numbers)):
        places[i] = _ray(views, rows, columns, divergent, numbers[i])[2]
        for later in range(1, 3):
            ends[later] += places[i] < later
    for i in range(len(numbers)):
        point, direction, main = _ray(views, rows, columns, divergent, numbers[i])
        places[i] = ends[main]
        line = lines[ends[main]]
        ends[main] += 1
        first = 0.0
        last = float(shape[main])
        for at, axis in ((0, int(main == 0)), (2, 2 - (main == 2))):  # the outer axis, then the inner one
            slope = direction[axis] / direction[main]
            start = point[axis] - point[main] * slope
            if slope:
                one, other = (-1 - start) / slope, (shape[axis] - start) / slope
                first = max(first, np.ceil(min(one, other)))
                last = min(last, np.floor(max(one, other)) + 1)
            elif not -1 < start < shape[axis]:
                last = 0.0
            line[at], line[at + 1] = start + BORDER, slope
        line[4] = np.sqrt(1 + line[1] ** 2 + line[3] ** 2)
        line[5] = first * (first < last)  # a ray that misses the volume gets 0 for both
        line[6] = last * (first < last)


def _get(array: Any, at: Any, wide: Any) -> Any:
    """Return array[at], or the four interleaved numbers at that place if `wide`."""


@overload(_get, jit_options={**OPTIONS, "forceinline": True}, strict=False)
def _choose_get(array: Any, at: Any, wide: Any) -> Any:
    if isinstance(wide, types.NoneType):
        return lambda array, at, wide: array[U(at)]
    return lambda array, at, wide: load_some(array, np.intp(at) * WIDTH, WIDTH)


@inlined
def _width(wide: Any) -> int:
    """Return how many volumes are interleaved."""
    return 1 + (WIDTH - 1) * (wide is not None)


@inlined
def _fixed_crossing(start: float, slope: float, slab: int) -> tuple[int, int, int]:
    """Return where a line crosses a slab, as an integer and a fixed-point remainder, and its fixed-point slope."""
    position = start + slab * slope
    whole = int(position)
    remainder = int((position - whole) * 2.0**_BITS)
    return whole, remainder, int(slope * 2.0**_BITS)


@inlined
def _fractional_part(position: int, box: Any) -> float:
    """Return the fractional part of a fixed-point number, in the precision of the box."""
    return box.dtype.type(position & (1 << _BITS) - 1) * box.dtype.type(2.0**-_BITS)


@inlined
def _interpolate(near: Any, far: Any, fraction: float, squared: Any) -> Any:
    """Interpolate at `fraction` of the way from near to far. With `squared`, the two weights are squared."""
    if squared is None:
        return near + fraction * (far - near)
    return (1 - fraction) ** 2 * near + fraction * fraction * far


@inlined
def _split(value: Any, fraction: float, squared: Any) -> tuple[Any, Any]:
    """Return the shares of a value for the near and the far voxel. This is the adjoint of `_interpolate`."""
    if squared is None:
        far = fraction * value
        return value - far, far
    return (1 - fraction) ** 2 * value, fraction * fraction * value


@inlined
def _read(box: Any, at: int, step: int, fraction: float, wide: Any, squared: Any) -> Any:
    """Interpolate between the voxels `at` and `at + step` of the box."""
    return _interpolate(_get(box, at, wide), _get(box, at + step, wide), fraction, squared)


@inlined
def _spread(box: Any, at: int, step: int, fraction: float, value: Any, wide: Any, squared: Any) -> None:
    """Add a value to the voxels `at` and `at + step` of the box. This is the adjoint of `_read`."""
    near, far = _split(value, fraction, squared)
    store(box, at, _get(box, at, wide) + near)
    store(box, at + step, _get(box, at + step, wide) + far)


@helper
def _cross(
    box: Any, steps: Any, first: int, last: int, lines: Any, values: Any, adjoint: Any, flat: Any, wide: Any,
    squared: Any,
) -> None:  # fmt: skip
    """Follow all rays through the slabs first … last − 1 in the box, and add what they meet to their `values`.

    The adjoint adds the values to the box instead. `steps` are its strides along the main, the outer and the inner
    axis.
    """
    ahead, down, across = steps
    for r in range(len(lines)):
        enters = max(first, int(lines[r, 5]))
        leaves = min(last, int(lines[r, 6]))
        if enters >= leaves:
            continue
        i, outer, outer_slope = _fixed_crossing(lines[r, 0], lines[r, 1], enters)
        j, inner, inner_slope = _fixed_crossing(lines[r, 2], lines[r, 3], enters)
        at = (enters - first) * ahead + j * across + i * down * (flat is None)
        length = box.dtype.type(lines[r, 4])
        if squared is not None:
            length *= length
        # The forward sum starts at zero, and the adjoint spreads the ray's value times its length.
        value = _get(values, r, wide) * box.dtype.type(length * (adjoint is not None))
        for _ in range(leaves - enters):
            corner = at + (inner >> _BITS) * across
            fraction = _fractional_part(inner, box)
            if flat is None:
                corner += (outer >> _BITS) * down
                if adjoint is None:
                    top = _read(box, corner, across, fraction, wide, squared)
                    bottom = _read(box, corner + down, across, fraction, wide, squared)
                    value = value + _interpolate(top, bottom, _fractional_part(outer, box), squared)
                else:
                    top, bottom = _split(value, _fractional_part(outer, box), squared)
                    _spread(box, corner, across, fraction, top, wide, squared)
                    _spread(box, corner + down, across, fraction, bottom, wide, squared)
            elif adjoint is None:
                value = value + _read(box, corner, across, fraction, wide, squared)
            else:
                _spread(box, corner, across, fraction, value, wide, squared)
            at += ahead
            outer += outer_slope
            inner += inner_slope
        if adjoint is None:
            store(values, r, _get(values, r, wide) + length * value)


@inlined
def _copy_run(volumes: Any, start: int, count: int, box: Any, at: int, adjoint: Any, wide: Any) -> None:
    """Copy a run of voxels of up to four volumes into the box. The adjoint adds the run to them, and zeroes it."""
    last = len(volumes) - 1
    width = _width(wide)
    if adjoint is None:
        for j in range(count):
            for c in range(width):
                box[U((at + j) * width + c)] = volumes[U(min(c, last)), U(start + j)]
        return
    for c in range(min(width, len(volumes))):
        for j in range(count):
            volumes[U(c), U(start + j)] += box[U((at + j) * width + c)]
    for j in range(count * width):
        box[U(at * width + j)] = 0


@helper
def _copy_slabs(
    volumes: Any, shape: Any, box: Any, box_shape: Any, main: int, first: int, last: int, adjoint: Any, wide: Any
) -> None:
    """Copy slabs first … last − 1 of the volumes into the box. The adjoint moves them from the box onto the volumes."""
    low = first * (main == 0), first * (main == 1), first * (main == 2)
    high = last if main == 0 else shape[0], last if main == 1 else shape[1], last if main == 2 else shape[2]
    # In the box, z and y are shifted by the first two of these, and each run along x starts at the third.
    shift = BORDER * (main != 0 and box_shape[0] > 1) - low[0], BORDER * (main != 1) - low[1], BORDER * (main != 2)
    for z in range(low[0], high[0]):
        for y in range(low[1], high[1]):
            at = ((z + shift[0]) * box_shape[1] + y + shift[1]) * box_shape[2] + shift[2]
            _copy_run(volumes, (z * shape[1] + y) * shape[2] + low[2], high[2] - low[2], box, at, adjoint, wide)


@helper
def _project_part(
    volumes: Any, shape: Any, box_shape: Any, main: int, part: int, parts: int, lines: Any, values: Any, box: Any,
    adjoint: Any, flat: Any, wide: Any, squared: Any,
) -> None:  # fmt: skip
    """Follow the rays of one main axis through one part of the slabs, for one group of volumes.

    The slabs are cut into boxes, which are dealt out to the parts in turn.
    """
    strides = (box_shape[1] * box_shape[2], box_shape[2], 1)
    depth = box_shape[main]
    steps = strides[main], strides[int(main == 0)], strides[2 - (main == 2)]
    for j in range(box_shape[0] * strides[0] * _width(wide)):
        box[j] = 0
    for first in range(part * depth, shape[main], parts * depth):
        last = min(first + depth, shape[main])
        if adjoint is None:
            _copy_slabs(volumes, shape, box, box_shape, main, first, last, adjoint, wide)
        _cross(box, steps, first, last, lines, values, adjoint, flat, wide, squared)
        if adjoint is not None:
            _copy_slabs(volumes, shape, box, box_shape, main, first, last, adjoint, wide)


@kernel
def project(
    worker: int, counters: Any, volumes: Any, shape: Any, box_shapes: Any, lines: Any, ends: Any, values: Any,
    boxes: Any, adjoint: Any, flat: Any, wide: Any, squared: Any,
) -> None:  # fmt: skip
    """Project the (k, n) volumes along all rays onto `values`; or for the adjoint, add the values to the volumes.

    `values` is (parts or 1, groups, rays · width), and `box_shapes` has a shape for each main axis. A ticket is one
    part of one main axis. It adds to that part's own values, or for the adjoint to its slabs of the volumes. Slabs of
    different axes overlap, so the adjoint waits until the axis before is finished.
    """
    parts = len(boxes)
    width = _width(wide)
    while True:
        main, part = divmod(fetch_add(counters, TAKEN), parts)
        if main >= len(ends):
            return
        if adjoint is not None:
            wait_for(counters, main * parts)
        start = ends[main - 1] if main else 0
        for group in range(values.shape[1] if start < ends[main] else 0):
            group_volumes = volumes[group * width : (group + 1) * width]
            own_values = values[part % len(values), group, start * width :]
            _project_part(
                group_volumes, shape, box_shapes[main], main, part, parts, lines[start : ends[main]], own_values,
                boxes[worker], adjoint, flat, wide, squared,
            )  # fmt: skip
        fetch_add(counters, FINISHED)
