"""`reconstruct`: its arguments, its way through a stack of slices, and what it reports."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from contextlib import closing, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple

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
from ..backends.base import Array, Host, spans
from ..backends.linalg import power_of_two, ratio
from . import _misfit, _model, _strength
from ._iteration import step_sizes
from ._projector import Projector
from ._scan import Budget, Scan, Slices, replace_some
from ._stack import Stack


@dataclass(frozen=True)
class Stop:
    """How `reconstruct` ended. For a stack, the last two fields have an entry for each slice.

    Attributes
    ----------
    reason : why it stopped
    passes : how often the slowest slice's rays were traced there and back
    held_out_residual : the relative error with which the image predicted the rays that were held out
    regularization : the strength of total variation that the image has, whether it was chosen or given
    """

    reason: str
    passes: float
    held_out_residual: Any
    regularization: Any


class _Settings(NamedTuple):
    limits: Host  # the bounds, as (2, 1, n or 1, slices or 1)
    may_be_negative: bool  # if the data contradict the lower bound
    regularization: float | None  # None if it is to be chosen
    max_passes: float


class _Facts(NamedTuple):
    """A figure for each slice, in the caller's units."""

    regularization: Host
    held_out_residual: Host
    passes: Host
    ran_out: Host
    unexplained: Host
    norm: Host
    like_counts: Host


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
        As for `rka`, but that a call repeats by default.
    out : array, memory map or HDF5 dataset, optional
        Takes the images, and is returned. Memory then does not grow with the number of slices.
    """
    if not isinstance(A, Projector):
        makers = "parallel_beam, fan_beam, cone_beam or from_vectors"
        raise TypeError(f"A must come from {makers}, not be a {type(A).__name__}")
    given = None if _is_auto(regularization) else _given_strength(regularization)
    max_passes, seed = checks.number("max_passes", max_passes, infinite=True), checks.seed(seed)
    stack, group = Stack(A, sinogram, sample_weight), Group()
    with collective_call(group):
        matrix = load_matrix(A, backend, group, {"sinogram": stack.array, "out": out})
        with matrix.active(), closing(Bar(stack.count, 1)) if progress else nullcontext() as bar:
            layout = Layout((), (), (stack.count,), matrix.n, np.dtype(float), stack.export)
            limits = box.read(matrix, layout, _as_pair(A, bounds))
            assert limits is not None
            settings = _Settings(box.inside(limits, stack.dtype), _is_auto(bounds), given, max_passes)
            images = stack.images(site_of_x(matrix, layout), out)
            facts = _fill(images, stack, Scan(matrix.backend, A.rays, stack.dtype, seed), settings, bar)
            reason, warning = _verdict(facts, settings)
            if bar:
                bar.finish(reason)
    if warning:
        warnings.warn(warning, ConvergenceWarning, stacklevel=2)
    images = stack.export(images) if stack.export and out is None else images
    figures = (float(each[0]) if stack.is_single else each for each in (facts.held_out_residual, facts.regularization))
    return (images, Stop(reason, float(facts.passes.max()), *figures)) if full_output else images


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def _given_strength(regularization: Any) -> float:
    return checks.number("regularization", regularization, zero=True, otherwise="'auto' or ")


def _as_pair(A: Projector, bounds: Any) -> Any:
    """The bounds as `rka` takes them. A side that has the shape of an image becomes a vector."""
    if bounds is None or _is_auto(bounds):
        return None if bounds is None else 0, None
    if not isinstance(bounds, tuple | list):
        return bounds

    def raveled(side: Any) -> Any:
        return np.ravel(side if isinstance(side, list | tuple) else arrays.adopt("bounds", side))

    return [raveled(side) if arrays.shape_of(side) == A.image_shape else side for side in bounds]


def _verdict(facts: _Facts, settings: _Settings) -> tuple[str, str | None]:
    """Return the reason for stopping, and the warning that is due, if any."""
    if facts.ran_out.any():
        return "max_passes was reached", "max_passes was reached before the image had settled"
    if warning := _misfit.complaint(facts.unexplained, facts.norm, facts.like_counts > 0):
        return "the data are not explained", warning
    return "the image settled" if settings.regularization else "the held-out residual stopped falling", None


def _fill(images: Any, stack: Stack, scan: Scan, settings: _Settings, bar: Bar | None) -> _Facts:
    """Reconstruct the stack into `images`, a block of slices at a time."""
    facts = _Facts(*np.empty((len(_Facts._fields), stack.count)))

    def report(slices_done: int, passes: float) -> None:
        if bar:
            bar.stage("rka")
            bar.advance(slices_done, passes, np.nan)

    for span in spans(stack.count, max(block_entries(scan.backend) // (scan.m + scan.n), 1)):
        x, of_block = _of_block(stack, span, scan, settings, partial(report, span.start))
        stack.write(scan.backend, images, span, x)
        replace_some(facts, np.arange(span.start, span.stop), of_block)
        del x  # the next block needs the memory
    return facts


def _scaled(scan: Scan, values: Array) -> tuple[Array, Host]:
    """Return (k, m) values in the scan's precision and below 1 in size, and each slice's divisor, a power of two."""
    units = power_of_two(scan.backend.get(abs(values).max(axis=1)))
    return scan.backend.cast(values / scan.backend.put(units[:, None]), scan.dtype), units


def _of_block(
    stack: Stack, span: slice, scan: Scan, settings: _Settings, report: Callable[[float], None]
) -> tuple[Array, _Facts]:
    """Return the (k, n) images of those slices, and the facts about them."""
    backend, budget = scan.backend, Budget(settings.max_passes, report)
    (b, units), (weights, weight_units) = (_scaled(scan, values) for values in stack.read(backend, span))
    if not (seen := scan.sums(weights * scan.meets_image) > 0).all():
        raise ValueError(
            f"sinogram has no ray that is finite, has weight and meets the image, in slice {span.start + seen.argmin()}"
        )
    scan = scan.without_empty_views(weights)
    limits = pick(settings.limits, ALL, span, backend)[:, 0].transpose(2, 0, 1)
    bounds = backend.put((limits / units[:, None, None]).astype(scan.dtype))
    strengths = _strength.unit_of_strength(scan, b, weights), _strength.first_strength(scan, b, weights)
    slices = Slices(b, weights, bounds, step_sizes(scan, weights, budget), *strengths)

    remedies = _model.remedies(settings.may_be_negative)
    found = _model.with_best_model(scan, slices, settings.regularization, remedies, budget)

    # A mean of iterates can lie outside the bounds by a rounding error.
    x = found.x if settings.may_be_negative else np.clip(found.x, bounds[:, 0], bounds[:, 1])
    norms, norm_units = np.sqrt(scan.sums(weights * scan.meets_image * b * b)), units * np.sqrt(weight_units)
    chosen = ratio(found.strength, slices.unit_of_strength)
    facts = _Facts(
        regularization=chosen if settings.regularization is None else np.full(len(b), settings.regularization),
        held_out_residual=found.held_out_residual,
        passes=found.passes,
        ran_out=found.ran_out,
        unexplained=found.unexplained * norm_units,
        norm=norms * norm_units,
        like_counts=_misfit.look_like_counts(scan, b, weights),
    )
    return backend.cast(x * backend.put(units[:, None]), scan.dtype), facts
