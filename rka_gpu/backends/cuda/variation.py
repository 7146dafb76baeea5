"""The launches of kernels/variation.cu, for a step with total variation."""

from __future__ import annotations

import numpy as np

from ..base import Array
from ..variation import Images
from .gpu import Gpu

#: `Grid` in kernels/variation.cu.
_GRID = np.dtype([(field, np.int64) for field in ("images", "columns", "rows", "slices", "axes", "bounds")])


def proximal_step(
    backend: Gpu, images: Images, shape: tuple[int, ...], strength: Array, beta: float, in_tail: bool
) -> None:
    """Advance the images in place by three launches, as `backends.variation.proximal_step` does."""
    x, y, projections, _, dual, steps, bounds = images
    slices = shape[0] if len(shape) == 3 else 1
    grid = np.array([len(x), shape[-1], shape[-2], slices, len(shape), bounds.shape[2]], np.int64).view(_GRID)

    def launch(name: str, *arguments: Array) -> None:
        backend.launch_flat(backend.kernel(name, x.dtype, variant="tomography"), x.size, grid, *arguments)

    # Between the launches, y and `projections` are scratch: they hold the moved image and the trial image.
    launch("rka_trial_image", x, y, projections, dual, steps, bounds, x.dtype.type(beta))
    launch("rka_ascend", projections, dual, steps, strength)
    launch("rka_move_image", *images, x.dtype.type(beta), np.int32(in_tail))
