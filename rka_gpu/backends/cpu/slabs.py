"""The CPU kernel for rays. `backends/rays.py` defines their rows.

A ray that is followed alone misses the cache at every step. So a few slabs are copied into a box that stays in cache,
and all rays cross those before the next. Threads own slabs, so the adjoint needs no atomics and no partial sums.

The kernel is compiled for each use: `adjoint`, `flat`, `wide` (four vectors lie side by side) and `squared` (of A's
entries) are each either None or True. Positions are in double precision, and the sums in that of the volumes.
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
#: A ray's line: where it crosses slab 0, and its slope, along the outer and the inner axis; its length in a slab; and
#: the range of slabs in which it is within a voxel of the volume.
LINE = 7
#: Within a box, positions are fixed-point numbers with this many bits after the point. They are quicker to step and to
#: split than floating-point ones, and as precise.
_BITS = 52


@inlined
def _ray(views: Any, rows: int, columns: int, divergent: float, number: int) -> Any:
    """A point of it, its direction and its main axis."""
    view, pixel = divmod(U(number), U(rows * columns))
    row, column = divmod(pixel, U(columns))
    V = views[view]
    z = V[0, 0] + row * V[1, 0] + column * V[2, 0]
    y = V[0, 1] + row * V[1, 1] + column * V[2, 1]
    x = V[0, 2] + row * V[1, 2] + column * V[2, 2]
    dz, dy, dx = divergent * z - V[3, 0], divergent * y - V[3, 1], divergent * x - V[3, 2]
    return (z, y, x), (dz, dy, dx), 0 if abs(dz) > TIED * max(abs(dy), abs(dx)) else 1 + (abs(dx) > TIED * abs(dy))


@kernel
def trace(
    views: Any, shape: Any, rows: int, columns: int, divergent: float, numbers: Any, lines: Any, places: Any, ends: Any
) -> None:
    """The `lines` of those rays, sorted by main axis; the place of each among them; and where each axis's end."""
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
        for at, axis in ((0, int(main == 0)), (2, 2 - (main == 2))):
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
        line[5] = first * (first < last)
        line[6] = last * (first < last)


def _get(array: Any, at: Any, wide: Any) -> Any:
    """A number, or four."""


@overload(_get, jit_options={**OPTIONS, "forceinline": True}, strict=False)
def _choose_get(array: Any, at: Any, wide: Any) -> Any:
    if isinstance(wide, types.NoneType):
        return lambda array, at, wide: array[U(at)]
    return lambda array, at, wide: load_some(array, np.intp(at) * WIDTH, WIDTH)


@inlined
def _width(wide: Any) -> int:
    return 1 + (WIDTH - 1) * (wide is not None)


@inlined
def _fixed(start: float, slope: float, slab: int) -> tuple[int, int, int]:
    """A whole place near the crossing of that slab, the way from there, and the slope."""
    position = start + slab * slope
    return int(position), int((position - int(position)) * 2.0**_BITS), int(slope * 2.0**_BITS)


@inlined
def _share(way: int, box: Any) -> float:
    """The part of a fixed-point number after the point, in the precision of the box."""
    return box.dtype.type(way & (1 << _BITS) - 1) * box.dtype.type(2.0**-_BITS)


@inlined
def _mixed(near: Any, far: Any, share: float, squared: Any) -> Any:
    if squared is None:
        return near + share * (far - near)
    return (1 - share) ** 2 * near + share * share * far


@inlined
def _split(value: Any, share: float, squared: Any) -> tuple[Any, Any]:
    """The adjoint of `_mixed`."""
    if squared is None:
        far = share * value
        return value - far, far
    return (1 - share) ** 2 * value, share * share * value


@inlined
def _read(box: Any, at: int, step: int, share: float, wide: Any, squared: Any) -> Any:
    return _mixed(_get(box, at, wide), _get(box, at + step, wide), share, squared)


@inlined
def _spread(box: Any, at: int, step: int, share: float, value: Any, wide: Any, squared: Any) -> None:
    near, far = _split(value, share, squared)
    store(box, at, _get(box, at, wide) + near)
    store(box, at + step, _get(box, at + step, wide) + far)


@helper
def _cross(
    box: Any, steps: Any, first: int, last: int, lines: Any, values: Any, adjoint: Any, flat: Any, wide: Any,
    squared: Any,
) -> None:  # fmt: skip
    """All rays through the slabs in the box. `steps` are its strides along the main, the outer and the inner axis."""
    ahead, down, across = steps
    for r in range(len(lines)):
        enters = max(first, int(lines[r, 5]))
        leaves = min(last, int(lines[r, 6]))
        if enters >= leaves:
            continue
        i, outer, outer_slope = _fixed(lines[r, 0], lines[r, 1], enters)
        j, inner, inner_slope = _fixed(lines[r, 2], lines[r, 3], enters)
        at = (enters - first) * ahead + j * across + i * down * (flat is None)
        length = box.dtype.type(lines[r, 4])
        if squared is not None:
            length *= length
        value = _get(values, r, wide) * box.dtype.type(length * (adjoint is not None))
        for _ in range(leaves - enters):
            corner = at + (inner >> _BITS) * across
            share = _share(inner, box)
            if flat is None:
                corner += (outer >> _BITS) * down
                if adjoint is None:
                    top = _read(box, corner, across, share, wide, squared)
                    bottom = _read(box, corner + down, across, share, wide, squared)
                    value = value + _mixed(top, bottom, _share(outer, box), squared)
                else:
                    top, bottom = _split(value, _share(outer, box), squared)
                    _spread(box, corner, across, share, top, wide, squared)
                    _spread(box, corner + down, across, share, bottom, wide, squared)
            elif adjoint is None:
                value = value + _read(box, corner, across, share, wide, squared)
            else:
                _spread(box, corner, across, share, value, wide, squared)
            at = at + ahead
            outer = outer + outer_slope
            inner = inner + inner_slope
        if adjoint is None:
            store(values, r, _get(values, r, wide) + length * value)


@inlined
def _copy(volumes: Any, start: int, count: int, box: Any, at: int, adjoint: Any, wide: Any) -> None:
    """A run of voxels of up to four volumes into the box; or, for the adjoint, out of it and onto them."""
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
def _exchange(
    volumes: Any, shape: Any, box: Any, room: Any, main: int, first: int, last: int, adjoint: Any, wide: Any
) -> None:
    """Between the volumes and a box of that `room`, for those slabs."""
    low = first * (main == 0), first * (main == 1), first * (main == 2)
    high = last if main == 0 else shape[0], last if main == 1 else shape[1], last if main == 2 else shape[2]
    shift = BORDER * (main != 0 and room[0] > 1) - low[0], BORDER * (main != 1) - low[1], BORDER * (main != 2)
    for z in range(low[0], high[0]):
        for y in range(low[1], high[1]):
            at = ((z + shift[0]) * room[1] + y + shift[1]) * room[2] + shift[2]
            _copy(volumes, (z * shape[1] + y) * shape[2] + low[2], high[2] - low[2], box, at, adjoint, wide)


@helper
def _part(
    volumes: Any, shape: Any, room: Any, main: int, part: int, parts: int, lines: Any, values: Any, box: Any,
    adjoint: Any, flat: Any, wide: Any, squared: Any,
) -> None:  # fmt: skip
    """The rays of one main axis through one part of its slabs, for one group of volumes. Parts take boxes in turns."""
    strides = (room[1] * room[2], room[2], 1)
    depth = room[main]
    steps = strides[main], strides[int(main == 0)], strides[2 - (main == 2)]
    for j in range(room[0] * strides[0] * _width(wide)):
        box[j] = 0
    for first in range(part * depth, shape[main], parts * depth):
        last = min(first + depth, shape[main])
        if adjoint is None:
            _exchange(volumes, shape, box, room, main, first, last, adjoint, wide)
        _cross(box, steps, first, last, lines, values, adjoint, flat, wide, squared)
        if adjoint is not None:
            _exchange(volumes, shape, box, room, main, first, last, adjoint, wide)


@kernel
def project(
    worker: int, counters: Any, volumes: Any, shape: Any, rooms: Any, lines: Any, ends: Any, values: Any, boxes: Any,
    adjoint: Any, flat: Any, wide: Any, squared: Any,
) -> None:  # fmt: skip
    """All rays, with (parts or 1, groups, rays · width) values and the room of a box for each main axis.

    A ticket is one part of one main axis. It adds to that part's own values, or for the adjoint to its slabs of the
    (k, n) volumes. Slabs of different axes overlap, so the adjoint waits until the axis before is finished.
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
            some = volumes[group * width : (group + 1) * width]
            own = values[part % len(values), group, start * width :]
            _part(
                some, shape, rooms[main], main, part, parts, lines[start : ends[main]], own, boxes[worker], adjoint,
                flat, wide, squared,
            )  # fmt: skip
        fetch_add(counters, FINISHED)
