"""The entry point `reconstruct`, which checks the arguments, works through a stack in blocks, and gives the warnings.

The results of all back ends agree to rounding, unless the rounding tips the choice of the regularization.
"""

from __future__ import annotations

import warnings
from contextlib import closing, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np

from .._inputs import arrays, box, checks
from .._inputs.group import Group
from .._inputs.layout import Layout
from .._inputs.loading import load_matrix
from .._monitor import collective_call
from .._progress import Bar
from .._result import ConvergenceWarning
from .._solution import ALL, site_of_x
from .._solve.block import block_entries, pick
from ..backends.base import Host, spans
from . import _misfit
from ._block import Facts, Settings, reconstruct_block, scaled
from ._projector import Projector
from ._scan import Scan, put_slices
from ._stack import Stack


@dataclass(frozen=True)
class Stop:
    """How `reconstruct` ended. For a stack, the last two fields have an entry for each slice.

    Attributes
    ----------
    reason : why it stopped
    passes : how often the slowest slice's rays were traced there and back
    held_out_residual : the relative error in predicting the held-out rays, before they rejoined the fit
    regularization : the strength of total variation that the image has, whether it was chosen or given
    """

    reason: str
    passes: float
    held_out_residual: Any
    regularization: Any


def reconstruct(
    A: Projector, sinogram: Any, *, regularization: float | Literal["auto"] = "auto", sample_weight: Any = None,
    bounds: tuple[Any, Any] | Literal["auto"] | None = "auto", max_passes: float = np.inf, progress: bool = False,
    full_output: bool = False, seed: int | np.random.Generator | None = 0, backend: str = "auto", out: Any = None,
) -> Any:  # fmt: skip
    """Return the image, or the volume, that fits the sinogram with little total variation.

    It warns with `ConvergenceWarning` if the image does not explain the data, and names the likely causes.

    Parameters
    ----------
    A : from `parallel_beam`, `fan_beam`, `cone_beam` or `from_vectors`
    sinogram : array of ``A.sinogram_shape``, or raveled
        Line integrals: for X-rays, −log of the transmitted share. A stack may be (slices, views, detectors),
        (views, slices, detectors) or (m, slices), and gives (slices, rows, columns). It may be a memory map or an
        HDF5 dataset. A ray that is NaN, infinite or masked is left out. float32 is traced in single precision.
    regularization : "auto" or float
        The strength of total variation. By default it is the one that best predicts a few rays that are held out.
        Usual values are 0.1 to 10, at any size and scale. With 0 there is none, and the iteration stops early.
    sample_weight : array, optional
        The weight of each ray's squared residual. It broadcasts to one slice's sinogram, or to the whole stack.
    bounds : "auto", (lower, upper) or None
        As for `rka`, and a side may have the shape of the image. By default no voxel is negative, unless the data
        contradict that.
    max_passes : float
        A limit on how often all rays are traced there and back. If it shortens the run, that is warned of.
    progress : bool
        Show a progress bar, which ends with the reason for stopping.
    full_output : bool
        Return ``(image, stop)``, with a `Stop` that has the strength and says why the run ended.
    seed, backend
        As for `rka`, except that the default seed is fixed, so that a call is repeatable.
    out : array, memory map or HDF5 dataset, optional
        Takes the images, and is returned. Memory then does not grow with the number of slices.
    """
    if not isinstance(A, Projector):
        makers = "parallel_beam, fan_beam, cone_beam or from_vectors"
        raise TypeError(f"A must come from {makers}, not be a {type(A).__name__}")
    given = None if _is_auto(regularization) else _given_strength(regularization)
    max_passes = checks.number("max_passes", max_passes, infinite=True)
    seed = checks.seed(seed)
    stack = Stack(A, sinogram, sample_weight)
    group = Group()  # a single process
    with collective_call(group):
        matrix = load_matrix(A, backend, group, {"sinogram": stack.array, "out": out})
        with matrix.active(), closing(Bar(stack.count, 1)) if progress else nullcontext() as bar:
            # To the code that reads bounds, the slices are the right-hand sides of one system.
            layout = Layout((), (), (stack.count,), matrix.n, np.dtype(float), stack.export)
            limits = box.read(matrix, layout, _bounds_as_pair(A, bounds))
            assert limits is not None
            settings = Settings(may_be_negative=_is_auto(bounds), regularization=given, max_passes=max_passes)
            images = stack.output_array(site_of_x(matrix, layout), out)
            scan = Scan(matrix.backend, A.rays, stack.dtype, seed)
            facts = _reconstruct_stack(images, stack, scan, box.inside(limits, stack.dtype), settings, bar)
            reason, complaints = _verdict(facts, settings)
            if bar:
                bar.finish(reason)
    for complaint in complaints:
        warnings.warn(complaint, ConvergenceWarning, stacklevel=2)
    if stack.export and out is None:
        images = stack.export(images)
    if not full_output:
        return images
    passes = float(facts.passes.max())
    if stack.is_single:
        return images, Stop(reason, passes, float(facts.held_out_residual[0]), float(facts.regularization[0]))
    return images, Stop(reason, passes, facts.held_out_residual, facts.regularization)


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def _given_strength(regularization: Any) -> float:
    return checks.number("regularization", regularization, zero=True, otherwise="'auto' or ")


def _bounds_as_pair(A: Projector, bounds: Any) -> Any:
    """Return the bounds as `rka` takes them. A side that has the shape of an image becomes a vector."""
    if bounds is None:
        return None, None
    if _is_auto(bounds):
        return 0, None
    if not isinstance(bounds, tuple | list):
        return bounds  # for `box.read` to check

    def raveled(side: Any) -> Any:
        return np.ravel(side if isinstance(side, list | tuple) else arrays.adopt("bounds", side))

    for shape in map(arrays.shape_of, bounds):
        # A side may also be (voxels or 1, slices or 1), which `box.read` checks.
        if len(shape) > 1 and shape != A.image_shape and shape[0] not in (1, A.shape[1]):
            raise ValueError(f"bounds must be numbers, or have the image's shape {A.image_shape}, not {shape}")
    return [raveled(side) if arrays.shape_of(side) == A.image_shape else side for side in bounds]


def _verdict(facts: Facts, settings: Settings) -> tuple[str, list[str]]:
    """Return the reason for stopping, and the warnings that are due."""
    reason = "the image settled" if settings.regularization else "the held-out residual stopped falling"
    complaints = []
    if facts.shortened.any():
        reason = "max_passes was reached"
        complaints.append("max_passes has shortened the run, so the image may lack detail, margins or negative values")
    elif facts.unsettled.any():
        reason = "the image did not settle"
        remedy = "try more even weights, or a regularization nearer to the one that 'auto' finds"
        complaints.append(f"{reason}{_misfit.name_slices(facts.unsettled)}; {remedy}")
    elif misfit := _misfit.complaint(facts.unexplained, facts.norm, facts.relaxed, facts.like_counts):
        reason = "the data are not explained"
        complaints.append(misfit)
    if not facts.has_rays.all():
        complaints.append(f"the image is NaN for lack of rays{_misfit.name_slices(~facts.has_rays)}")
    return reason, complaints


def _reconstruct_stack(
    images: Any, stack: Stack, scan: Scan, limits: Host, settings: Settings, bar: Bar | None
) -> Facts:
    """Reconstruct the stack into `images`, a block of slices at a time, and return how each one's run went.

    `limits` are the lower and the upper bounds, as (2, 1, voxels or 1, slices or 1).
    """
    backend = scan.backend
    facts = Facts.blank(stack.count)

    def report(slices_done: int, passes: float) -> None:
        if bar:
            bar.stage("rka")
            bar.advance(slices_done, passes, np.nan)  # there is no error estimate to show

    def fill(span: slice) -> Facts:
        """Write the images of one block, and return its facts in the caller's units."""
        (b, units), (weights, weight_units) = (scaled(scan, values) for values in stack.read(backend, span))
        by_slice = pick(limits, ALL, span, backend)[:, 0].transpose(2, 0, 1)  # (slices or 1, 2, voxels or 1)
        bounds = backend.put((by_slice / units[:, None, None]).astype(scan.dtype))
        x, found = reconstruct_block(scan, b, weights, bounds, settings, partial(report, span.start))
        stack.write(backend, images, span, backend.cast(x * backend.put(units[:, None]), scan.dtype))
        norm_units = units * np.sqrt(weight_units)
        return found._replace(unexplained=found.unexplained * norm_units, norm=found.norm * norm_units)

    slices_per_block = max(block_entries(backend) // (scan.m + scan.n), 1)
    for span in spans(stack.count, slices_per_block):
        put_slices(facts, np.arange(span.start, span.stop), fill(span))
    if not facts.has_rays.any():
        raise ValueError("sinogram has no ray that is finite, has weight and meets the image")
    return facts
