"""A block of the caller's slices, from their rays to their images, and the facts about each."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..backends.base import Array, Host
from ..backends.linalg import power_of_two, ratio
from . import _misfit, _model, _strength
from ._iteration import MOST_STRETCH, Budget, step_sizes
from ._scan import Scan, Slices, put_slices


class Settings(NamedTuple):
    may_be_negative: bool  # if the data contradict the lower bound
    regularization: float | None  # None if it is to be chosen
    max_passes: float


class Facts(NamedTuple):
    """A figure for each slice, in the caller's units."""

    regularization: Host
    held_out_residual: Host
    passes: Host
    unexplained: Host  # the norm of the part of the data that the image does not explain
    norm: Host  # of the data
    like_counts: Host  # whether the data look like counts
    shortened: Host  # whether `max_passes` has shortened the run
    unsettled: Host  # whether the image was still changing when the run gave up
    relaxed: Host  # whether it has needed margins or negative values
    has_rays: Host  # if not, the image is NaN

    @classmethod
    def blank(cls, count: int) -> Facts:
        """The facts of slices that have no rays."""
        return cls(*np.full((2, count), np.nan), *np.zeros((3, count)), *np.zeros((5, count), bool))


def scaled(scan: Scan, values: Array) -> tuple[Array, Host]:
    """Return (k, m) values in the scan's precision and below 1 in size, and each slice's divisor, a power of two."""
    units = power_of_two(scan.backend.get(abs(values).max(axis=1)))
    return scan.backend.cast(values / scan.backend.put(units[:, None]), scan.dtype), units


def reconstruct_block(
    scan: Scan, b: Array, weights: Array, bounds: Array, settings: Settings, report: Callable[[float], None]
) -> tuple[Array, Facts]:
    """Return the (k, n) images for `scaled` rays and weights, and the facts about them in those units."""
    images, facts = scan.xp.empty((len(b), scan.n), scan.dtype), Facts.blank(len(b))
    images.fill(np.nan)
    for numbers, own_scan in scan.suited_to(weights):
        own, budget = slice(None) if len(numbers) == len(b) else numbers, Budget(settings.max_passes, report)
        images[own], own_facts = _reconstruct_alike(own_scan, b[own], weights[own], bounds[own], settings, budget)
        put_slices(facts, numbers, own_facts)
    return images, facts


def _reconstruct_alike(
    scan: Scan, b: Array, weights: Array, bounds: Array, settings: Settings, budget: Budget
) -> tuple[Array, Facts]:
    """Return the images and the facts for slices that share their subsets of views."""
    counted = weights * scan.meets_image
    unit, first = _strength.unit_of_strength(scan, b, counted), _strength.first_strength(scan, b, counted)
    norms, like_counts = np.sqrt(scan.sums(counted * b * b)), _misfit.look_like_counts(scan, b, weights)
    del counted  # the run needs the memory

    slices = Slices(b, weights, bounds, step_sizes(scan, weights, budget), unit, first)
    remedies = _model.remedies(settings.may_be_negative)
    found = _model.with_best_model(scan, slices, settings.regularization, remedies, budget)
    given = settings.regularization
    facts = Facts(
        regularization=ratio(found.strength, unit) if given is None else np.full(len(b), given),
        held_out_residual=found.held_out_residual,
        passes=found.passes,
        unexplained=found.unexplained,
        norm=norms,
        like_counts=like_counts,
        shortened=found.shortened,
        unsettled=np.logical_or(found.unsettled, scan.stretch > 2 * MOST_STRETCH),
        relaxed=found.relaxed,
        has_rays=np.ones(len(b), bool),
    )
    # A mean of iterates can lie outside the bounds by a rounding error.
    return found.x if settings.may_be_negative else np.clip(found.x, bounds[:, 0], bounds[:, 1]), facts
