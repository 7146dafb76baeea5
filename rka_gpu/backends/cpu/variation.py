"""The CPU kernel for the proximal step of total variation. `backends/variation.py` defines the step.

With each voxel's step size in `steps`, the momentum β, and a dual vector p for each voxel, the step has three stages:

1. v = y + steps · projections, and trial = clip(v + steps · div p) − β x.
2. p ascends along ∇ trial, and each of its vectors is cut back to a length of at most `strength`.
3. x = clip(v + steps · div p) for the new p, and y = x + β (x − x_before).

In between, y holds v and `projections` holds the trial image. Each stage goes through the images a *line* at a time,
which is a row of voxels along the last axis, and its loops vectorise. `sizes` and `strides` are those of an image's
axes. Threads take *tickets*, which are numbered pieces of the work.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..base import Host
from ..variation import NORM_AN_AXIS, Images
from . import team
from .buffers import private, threads_for
from .jit import FINISHED, TAKEN, fetch_add, helper, kernel, share, wait_for

# The stages of a step, in order.
_TRIAL = 0  # find a trial image
_ASCEND = 1  # update the dual variable
_MOVE = 2  # move x

#: A voxel's step takes about as long as this many entries of A do in a sweep.
_WORK_A_VOXEL = 8


@helper
def _primal(images: Images, image: int, start: int, sizes: Any, strides: Any, out: Any) -> None:
    """Set `out` to clip(v + steps · div p), along the line that begins at `start`."""
    width = len(out)
    p = images.dual[image]
    bounds = images.bounds[image]
    # div p is the sum of p's backward differences: along the line, and then on the other axes.
    along = p[-1, start:]
    later, rest = along[1:], out[1:]
    out[0] = along[0]
    for j in range(width - 1):
        rest[j] = later[j] - along[j]
    for axis in range(len(p) - 1):
        here = p[axis, start:]
        for j in range(width):
            out[j] += here[j]
        if start // strides[axis] % sizes[axis]:  # the line is not the first on that axis
            before = p[axis, start - strides[axis] :]
            for j in range(width):
                out[j] -= before[j]

    v = images.y[image, start:]
    steps = images.steps[image, start:]
    if bounds.shape[1] == 1:
        least, most = bounds[0, 0], bounds[1, 0]
        for j in range(width):
            out[j] = min(max(v[j] + steps[j] * out[j], least), most)
    else:
        lower, upper = bounds[0, start:], bounds[1, start:]
        for j in range(width):
            out[j] = min(max(v[j] + steps[j] * out[j], lower[j]), upper[j])


@helper
def _ascend(images: Images, image: int, start: int, sizes: Any, strides: Any, strength: Any, scratch: Any) -> None:
    """Take a step of projected ascent on p, along the line that begins at `start`."""
    factors = scratch[0]
    squares = scratch[1]
    p = images.dual[image]
    trial = images.projections[image]
    width = len(factors)
    real = factors.dtype.type
    steps = images.steps[image, start:]
    here = trial[start:]
    share_of_step = 1 / (NORM_AN_AXIS * len(p))
    for j in range(width):  # `factors` holds the step sizes of the ascent, and later the factors that shorten p
        factors[j] = real(share_of_step) / steps[j]
        squares[j] = 0
    for axis in range(len(p)):
        # This many voxels of the line have a next one on that axis.
        if axis == len(p) - 1:
            count = width - 1
        else:
            count = width if start // strides[axis] % sizes[axis] + 1 < sizes[axis] else 0
        following = trial[start + strides[axis] :]
        component = p[axis, start:]
        for j in range(count):
            component[j] += factors[j] * (following[j] - here[j])
            squares[j] += component[j] * component[j]
    for j in range(width):
        length = np.sqrt(squares[j])
        factors[j] = strength / length if length > strength else real(1)
    for axis in range(len(p)):
        component = p[axis, start:]
        for j in range(width):
            component[j] *= factors[j]


@kernel
def _step(
    worker: int, counters: Any, images: Images, sizes: Any, strides: Any, strength: Any, beta: Any, in_tail: bool,
    scratches: Any,
) -> None:  # fmt: skip
    """Run the three stages. A ticket is one part of the lines in one stage, and waits for the stage before it."""
    parts = len(scratches)
    width = sizes[-1]
    scratch = scratches[worker]
    lines = images.x.shape[1] // width
    while True:
        stage, part = divmod(fetch_add(counters, TAKEN), parts)
        if stage > _MOVE:
            return
        wait_for(counters, stage * parts)
        first, last = share(len(images.x) * lines, part, parts)
        for line in range(first, last):
            image, start = line // lines, line % lines * width
            if stage == _ASCEND:
                _ascend(images, image, start, sizes, strides, strength[image], scratch)
                continue
            y = images.y[image, start:]
            new = images.projections[image, start : start + width]
            if stage == _TRIAL:
                steps = images.steps[image, start:]
                for j in range(width):
                    y[j] += steps[j] * new[j]
            _primal(images, image, start, sizes, strides, new)
            x = images.x[image, start:]
            tail_sum = images.tail_sum[image, start:]
            if stage == _TRIAL:
                for j in range(width):
                    new[j] -= beta * x[j]
            else:
                for j in range(width if in_tail else 0):
                    tail_sum[j] += new[j]
                for j in range(width):
                    value = new[j]
                    y[j] = value + beta * (value - x[j])
                    x[j] = value
                    new[j] = 0
        fetch_add(counters, FINISHED)


def proximal_step(images: Images, shape: tuple[int, ...], strength: Host, beta: float, in_tail: bool) -> None:
    """Advance images of this shape in place, each with its own strength, and with the momentum β."""
    threads = threads_for(_WORK_A_VOXEL * images.x.size)
    dtype = images.x.dtype
    sizes = np.array(shape)
    strides = images.x.shape[1] // sizes.cumprod()
    scratches = private(threads, (2, shape[-1]), dtype)
    team.run(_step, threads, images, sizes, strides, strength, dtype.type(beta), in_tail, scratches)
