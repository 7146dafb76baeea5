"""An image from a sinogram, with nothing to set.

The least-squares image is mostly noise, so the iteration has to stop early. A few rays are kept out of it, and the
image that predicts them best is returned. That is cross-validation.
"""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._inputs import arrays, box, checks
from .._inputs.group import Group
from .._inputs.layout import Layout
from .._inputs.loading import load_matrix
from .._inputs.matrix import Matrix
from .._inputs.memory import require_memory
from .._inputs.right_sides import RightSides
from .._kaczmarz.sampling import Stream, key
from .._monitor import Monitor, collective_call
from .._result import ConvergenceWarning
from .._solution import site_of_x
from ..backends.base import Array, Host, on_gpu, stored_dtype
from ..backends.linalg import ratio
from ._iteration import by_angle, images_of
from ._projector import Projector

#: This many times the root of the rays' number are held out, but no more than the second share.
_HELD, _MOST_HELD = 2, 0.03
#: It stops once the held-out residual has fallen by less than this share over the last few images.
_LEAST_GAIN, _FEW = 0.015, 3
#: The iteration holds at least this many images: x, its momentum, their mean and the best so far.
_IMAGES = 4


@dataclass(frozen=True)
class Stop:
    """Why `reconstruct` stopped, after how many passes over the rays, and its image's relative held-out residual.

    For a stack, the residual is an array with an entry for each slice.
    """

    reason: str
    passes: float
    held_out_residual: Any


def _columns(A: Projector, sinogram: Any) -> tuple[Any, bool]:
    """The sinogram as (m, slices), and whether it is a stack."""
    m, own, shape = A.shape[0], A.sinogram_shape, sinogram.shape
    if shape in (own, (m,)):
        return sinogram.reshape(m, 1), False
    if sinogram.size and shape[:-1] == (m,):
        return sinogram, True
    first, second = sinogram.size and shape[1:] == own, sinogram.size and shape[:1] + shape[2:] == own and len(own) == 2
    if first and second and shape[0] > 1:
        raise ValueError(
            f"sinogram has shape {shape}, so its slices could come before its views or after; pass it as ({m}, slices)"
        )
    if first or second:
        return np.moveaxis(sinogram, 0 if first else 1, -1).reshape(m, -1), True
    meaning = "(views, detectors)" if len(own) == 2 else "(views, rows, columns)"
    remedy = "; its axes are in another order" if sorted(shape) == sorted(own) else ", or be a stack of those"
    raise ValueError(f"sinogram has shape {shape}, and must have {own} for this scan, which is {meaning}{remedy}")


def _held_out(matrix: Matrix, views: Host, seed: int) -> Array:
    """The numbers of some random rays. They are drawn among the sorted views, so the caller's order has no say."""
    count, pixels = int(min(_HELD * matrix.m**0.5, _MOST_HELD * matrix.m)) + 1, matrix.m // len(views)
    drawn = matrix.subset(key(seed, Stream.WATCHED_ROWS), count)
    return matrix.backend.put(views)[drawn // pixels] * pixels + drawn % pixels


def _raveled(A: Projector, bounds: Any) -> Any:
    """The bounds, with a side that has the shape of an image as a vector."""
    if not isinstance(bounds, tuple | list):
        return bounds
    return [arrays.adopt("bounds", side).ravel() if arrays.shape_of(side) == A.image_shape else side for side in bounds]


def reconstruct(
    A: Projector, sinogram: Any, *, bounds: tuple[Any, Any] | None = (0, None), max_passes: float = 200,
    progress: bool = False, full_output: bool = False, seed: int | np.random.Generator | None = 0,
    backend: str = "auto",
) -> Any:  # fmt: skip
    """The image, or the volume, that best predicts a few rays that were held out.

    Parameters
    ----------
    A : from `parallel_beam`, `fan_beam`, `cone_beam` or `from_vectors`
    sinogram : array of ``A.sinogram_shape``, or raveled
        Line integrals: for X-rays, −log of the transmitted share. A stack may be (slices, views, detectors),
        (views, slices, detectors) or (m, slices), and gives (slices, rows, columns).
    bounds : (lower, upper) or None
        As for `rka`, and a side may have the shape of the image. By default no voxel is negative.
    max_passes : float
        A limit on the rays traced / m, of which the set-up takes one. Reaching it warns with `ConvergenceWarning`.
    progress : bool
        Show a progress bar, which ends with the reason for stopping.
    full_output : bool
        Return ``(image, stop)``, with a `Stop` that says why it stopped.
    seed, backend
        As for `rka`, but that a call repeats by default.
    """
    started, group = time.perf_counter(), Group()
    if not isinstance(A, Projector):
        makers = "parallel_beam, fan_beam, cone_beam or from_vectors"
        raise TypeError(f"A must come from {makers}, not be a {type(A).__name__}")
    max_passes, seed = checks.number("max_passes", max_passes, infinite=True), checks.seed(seed)
    data = arrays.adopt("sinogram", sinogram)
    arrays.require_real("sinogram", data)
    b, stacked = _columns(A, data)
    if not on_gpu(data):
        require_memory(8 * _IMAGES * A.shape[1] * b.shape[1], f"reconstructing an image of shape {A.image_shape}")
    if not np.isfinite(data).all():
        arrays.require_finite("sinogram", arrays.to_host(data))
    with collective_call(group):
        matrix = load_matrix(A, backend, group, {"sinogram": data})
        with matrix.active():
            layout = Layout.of(matrix, A.shape, sinogram, b)
            rhs, monitor = RightSides.of_call(matrix, layout, b), Monitor(layout, matrix, started)
            if (limits := box.read(matrix, layout, _raveled(A, bounds))) is not None:
                limits = matrix.space.put(box.for_run(limits, rhs.shape, compact=True) / rhs.unit[:, :, None])
            views = by_angle(A.rays)
            held = _held_out(matrix, views, seed)
            with monitor.progress_bar(progress, None, _LEAST_GAIN) as bar, monitor.watching(rhs, monitor.all_places()):
                x, residuals, settled = _best(
                    monitor, images_of(rhs, views, limits, held, max_passes), held, max_passes
                )
                reason = "the held-out residual stopped falling" if settled else "max_passes was reached"
                if bar:
                    bar.finish(reason)
            x = x if site_of_x(matrix, layout) is matrix.space else matrix.space.get(x)
            images = rhs.unpack(x)[0].T.reshape(-1, *A.image_shape)
            images = images if stacked else images[0]
            images = images.astype(stored_dtype(data.dtype), order="C", copy=False)
    if not settled:
        warnings.warn(f"{reason} while the held-out residual was still falling", ConvergenceWarning, stacklevel=2)
    image = layout.export(images) if layout.export else images
    return (image, Stop(reason, matrix.passes, residuals if stacked else float(residuals[0]))) if full_output else image


def _best(monitor: Monitor, images: Iterator[Array], held: Array, max_passes: float) -> tuple[Array, Host, bool]:
    """For each slice, the best image and its relative held-out residual; and whether all have stopped improving."""
    matrix, b, space = monitor.matrix, monitor.rhs.b, monitor.matrix.space
    whole, best, least = space.get((b[:, held] ** 2).sum(axis=1)), None, [np.full(1, np.inf)] * _FEW
    monitor.announce("rka")
    for image in images:
        residuals = np.sqrt(ratio(space.get(matrix.sweep(image, b, None, held[None]).squares), whole))
        better = residuals <= least[-1]
        best = image if best is None or better.all() else np.where(space.put(better[:, :, None]), image, best)
        least.append(np.minimum(residuals, least[-1]))
        monitor.report(best, residuals * monitor.rhs.b_norm)
        settled = bool((least[-1] >= (1 - _LEAST_GAIN) * least[-1 - _FEW]).all())
        if settled or matrix.passes >= max_passes:
            break
    return best, least[-1][0], settled
