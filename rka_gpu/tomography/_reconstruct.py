"""An image from a sinogram, with nothing to set.

The least-squares image is mostly noise, so the iteration has to stop early. A few rays are kept out of it, and the
image that predicts them best is returned. That is cross-validation.
"""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._inputs import arrays, box, checks
from .._inputs.group import Group
from .._inputs.layout import Layout
from .._inputs.loading import load_matrix
from .._inputs.matrix import Matrix
from .._inputs.right_sides import RightSides
from .._kaczmarz.sampling import Stream, key
from .._monitor import Monitor, collective_call
from .._result import ConvergenceWarning
from .._solution import ALL, site_of_x
from .._solve.block import already_checked, block_entries, pick
from ..backends.base import Array, Host, spans
from ..backends.linalg import ratio
from ._iteration import by_angle, images_of
from ._projector import Projector
from ._stack import Stack, by_gaps

#: This many times the root of the rays' number are held out.
_HELD = 2
#: But no more than this share of them is.
_MOST_HELD = 0.03
#: A slice stops once its held-out residual has fallen by less than this share over the last `_FEW` images.
_LEAST_GAIN = 0.015
_FEW = 3
_AT_THE_LIMIT = "max_passes was reached"


@dataclass(frozen=True)
class Stop:
    """Why `reconstruct` stopped, after how many passes over the rays, and its image's relative held-out residual.

    For a stack, the passes are those of the slowest slice, and the residual has an entry for each.
    """

    reason: str
    passes: float
    held_out_residual: Any


def _held_out(matrix: Matrix, views: Host, seed: int) -> Array:
    """The numbers of some random rays. They are drawn among the sorted views, so the caller's order has no say."""
    count, pixels = int(min(_HELD * matrix.m**0.5, _MOST_HELD * matrix.m)) + 1, matrix.m // len(views)
    drawn = matrix.subset(key(seed, Stream.WATCHED_ROWS), count)
    return matrix.backend.put(views)[drawn // pixels] * pixels + drawn % pixels


def _raveled(A: Projector, bounds: Any) -> Any:
    """The bounds, with a side that has the shape of an image as a vector."""
    if not isinstance(bounds, tuple | list):
        return bounds

    def raveled(side: Any) -> Any:
        return np.ravel(side if isinstance(side, list | tuple) else arrays.adopt("bounds", side))

    return [raveled(side) if arrays.shape_of(side) == A.image_shape else side for side in bounds]


def reconstruct(
    A: Projector, sinogram: Any, *, bounds: tuple[Any, Any] | None = (0, None), max_passes: float = 200,
    progress: bool = False, full_output: bool = False, seed: int | np.random.Generator | None = 0,
    backend: str = "auto", out: Any = None,
) -> Any:  # fmt: skip
    """The image, or the volume, that best predicts a few rays that were held out.

    Parameters
    ----------
    A : from `parallel_beam`, `fan_beam`, `cone_beam` or `from_vectors`
    sinogram : array of ``A.sinogram_shape``, or raveled
        Line integrals: for X-rays, −log of the transmitted share. A stack may be (slices, views, detectors),
        (views, slices, detectors) or (m, slices), and gives (slices, rows, columns). It may be a memory map or an
        HDF5 dataset. A ray that is NaN, infinite or masked is left out.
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
    out : array, memory map or HDF5 dataset, optional
        Takes the images, and is returned. Memory then does not grow with the number of slices.
    """
    started, group = time.perf_counter(), Group()
    if not isinstance(A, Projector):
        makers = "parallel_beam, fan_beam, cone_beam or from_vectors"
        raise TypeError(f"A must come from {makers}, not be a {type(A).__name__}")
    max_passes, seed = checks.number("max_passes", max_passes, infinite=True), checks.seed(seed)
    stack = Stack(A, sinogram)
    with collective_call(group):
        matrix = load_matrix(A, backend, group, {"sinogram": stack.array, "out": out})
        with matrix.active():
            layout = Layout((), (), (stack.count,), matrix.n, np.dtype(float), stack.export)
            monitor, views = Monitor(layout, matrix, started), by_angle(A.rays)
            limits = box.read(matrix, layout, _raveled(A, bounds))
            scan = _Scan(matrix, views, _held_out(matrix, views, seed), limits, max_passes)
            images = stack.images(site_of_x(matrix, layout), out)
            stop = _fill(images, stack, scan, monitor, progress)
    if stop.reason == _AT_THE_LIMIT:
        warnings.warn(f"{stop.reason} while the held-out residual was still falling", ConvergenceWarning, stacklevel=2)
    images = stack.export(images) if stack.export and out is None else images
    return (images, stop) if full_output else images


class _Scan(NamedTuple):
    """What all slices of a call share."""

    matrix: Matrix
    views: Host  # their numbers, sorted by angle
    held: Array  # the numbers of the rays that are held out
    limits: Host | None  # the bounds, as (2, 1, n or 1, slices or 1)
    max_passes: float


def _fill(images: Any, stack: Stack, scan: _Scan, monitor: Monitor, progress: bool) -> Stop:
    """Reconstruct the stack into `images`, a block of slices at a time."""
    matrix, space = scan.matrix, scan.matrix.space
    blocks = list(spans(stack.count, max(block_entries(space) // (matrix.m + matrix.n), 1)))
    residuals, settled = np.empty(stack.count), np.empty(stack.count, bool)
    monitor.targets_done = 0
    with monitor.progress_bar(progress, stack.count if len(blocks) > 1 else None, _LEAST_GAIN) as bar:
        for span in monitor.slowest_of(blocks):
            b = stack.read(matrix.backend, span)
            found = space.xp.empty((b.shape[1], matrix.n))
            for columns, present in monitor.slowest_of(by_gaps(matrix.backend, b, span.start)):
                slices, at = span.start + columns, space.put(columns)
                own = b if present is None else np.where(present.T > 0, b[:, at], 0)
                found[at], residuals[slices], settled[slices] = _of_slices(scan, own, present, slices, monitor)
                monitor.targets_done += len(slices)
            stack.write(space, images, span, found)
        reason = "the held-out residual stopped falling" if settled.all() else _AT_THE_LIMIT
        if bar:
            bar.finish(reason)
    return Stop(reason, matrix.passes, float(residuals[0]) if stack.is_single else residuals)


def _of_slices(
    scan: _Scan, b: Array, present: Array | None, slices: Host, monitor: Monitor
) -> tuple[Array, Host, Host]:
    """For the (m, k) rays of those slices: the (k, n) images, their held-out residuals, and which have settled."""
    matrix, limits, places = scan.matrix, scan.limits, monitor.all_places()
    rhs = RightSides(matrix, b[None], np.dtype(float), None, already_checked)
    if limits is not None:
        limits = box.for_run(pick(limits, ALL, slices, matrix.backend), rhs.shape, compact=True)
        limits = matrix.space.put(limits / rhs.unit[:, :, None])
    with monitor.watching(rhs, None if places is None else places[:, slices]):
        images = images_of(rhs, scan.views, limits, scan.held, present, scan.max_passes)
        x, residuals, settled = _best(monitor, images, scan, present)
    return rhs.unpack(x)[0].T, residuals, settled


def _best(monitor: Monitor, images: Iterator[Array], scan: _Scan, present: Array | None) -> tuple[Array, Host, Host]:
    """For each slice: the best image until it stopped improving, its relative held-out residual, and whether it has."""
    matrix, b, space = monitor.matrix, monitor.rhs.b, monitor.matrix.space
    whole, best = space.get((b[:, scan.held] ** 2).sum(axis=1)), None
    least, settled = [np.full(whole.shape, np.inf)] * _FEW, np.zeros(whole.shape, bool)
    monitor.announce("rka")
    for image in images:
        residuals = np.sqrt(ratio(space.get(matrix.sweep(image, b, present, scan.held[None]).squares), whole))
        better = (residuals <= least[-1]) & ~settled
        best = image if best is None or better.all() else np.where(space.put(better[:, :, None]), image, best)
        least.append(np.where(better, residuals, least[-1]))
        monitor.report(best, residuals * monitor.rhs.b_norm)
        settled |= least[-1] >= (1 - _LEAST_GAIN) * least[-1 - _FEW]
        if settled.all() or matrix.passes >= scan.max_passes:
            break
    return best, least[-1][0], settled[0]
