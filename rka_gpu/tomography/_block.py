"""Reconstruct a block of slices that are in memory together, and record how each one's run went.

There are k slices, each a sinogram of m rays with an image of n voxels. A *pass* traces all rays forward and back once.
A few rays are *held out* of the fit at first, to judge it by. The *strength* is the factor on total variation.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..backends.base import Array, Host
from ..backends.linalg import power_of_two, ratio
from . import _misfit, _model, _strength
from ._iteration import MAX_STRETCH, Budget, step_sizes
from ._scan import Scan, Slices, put_slices


class Settings(NamedTuple):
    """The caller's options, which are the same for all slices."""

    may_be_negative: bool  # whether to drop the lower bound if the data contradict it
    regularization: float | None  # None if it is to be chosen
    max_passes: float


class Facts(NamedTuple):
    """How the runs went. Each field has one entry for each slice."""

    regularization: Host
    held_out_residual: Host  # the relative error in predicting the held-out rays
    passes: Host
    unexplained: Host  # the norm of the part of the data that the image does not explain
    norm: Host  # the weighted norm of the data
    like_counts: Host  # whether the data look like photon counts, and not line integrals
    shortened: Host  # whether `max_passes` has shortened the run
    unsettled: Host  # whether the image was still changing when the run gave up, or the weights were too uneven
    relaxed: Host  # whether the image has needed a larger grid or negative values
    has_rays: Host  # if not, the image is NaN

    @classmethod
    def blank(cls, count: int) -> Facts:
        """Return the facts of `count` slices that have no rays."""
        return cls(
            regularization=np.full(count, np.nan),
            held_out_residual=np.full(count, np.nan),
            passes=np.zeros(count),
            unexplained=np.zeros(count),
            norm=np.zeros(count),
            like_counts=np.zeros(count, bool),
            shortened=np.zeros(count, bool),
            unsettled=np.zeros(count, bool),
            relaxed=np.zeros(count, bool),
            has_rays=np.zeros(count, bool),
        )


def scaled(scan: Scan, values: Array) -> tuple[Array, Host]:
    """Return (k, m) values in the scan's precision and below 1 in size, and each slice's divisor, a power of two."""
    units = power_of_two(scan.backend.get(abs(values).max(axis=1)))
    return scan.backend.cast(values / scan.backend.put(units[:, None]), scan.dtype), units


def reconstruct_block(
    scan: Scan, b: Array, weights: Array, bounds: Array, settings: Settings, report: Callable[[float], None]
) -> tuple[Array, Facts]:
    """Return the (k, n) images and the facts about them. A slice with no rays gets an image of NaN.

    b and the weights are (k, m), and come from `scaled`. The bounds and the results are in the same scaled units.
    """
    images = scan.xp.empty((len(b), scan.n), scan.dtype)
    images.fill(np.nan)
    facts = Facts.blank(len(b))
    for numbers, own_scan in scan.group_slices(weights):
        own = slice(None) if len(numbers) == len(b) else numbers  # basic indexing makes no copies
        budget = Budget(settings.max_passes, report)
        images[own], own_facts = _reconstruct_group(own_scan, b[own], weights[own], bounds[own], settings, budget)
        put_slices(facts, numbers, own_facts)
    return images, facts


def _reconstruct_group(
    scan: Scan, b: Array, weights: Array, bounds: Array, settings: Settings, budget: Budget
) -> tuple[Array, Facts]:
    """Return the images and the facts for slices that share their subsets of views."""
    counted = weights * scan.meets_image  # rays that miss the image get no weight
    unit = _strength.unit_of_strength(scan, b, counted)
    first = _strength.first_strength(scan, b, counted)
    norms = np.sqrt(scan.sums(counted * b * b))
    like_counts = _misfit.look_like_counts(scan, b, weights)
    del counted  # the run needs the memory

    slices = Slices(b, weights, bounds, step_sizes(scan, weights, budget), unit, first)
    remedies = _model.remedies(settings.may_be_negative)
    found = _model.fit_best_model(scan, slices, settings.regularization, remedies, budget)
    given = settings.regularization
    # Uneven weights slow convergence by the factor `stretch`, but lengthen the run by at most `MAX_STRETCH`.
    rounds_too_short = scan.stretch > 2 * MAX_STRETCH
    facts = Facts(
        regularization=ratio(found.strength, unit) if given is None else np.full(len(b), given),
        held_out_residual=found.held_out_residual,
        passes=found.passes,
        unexplained=found.unexplained,
        norm=norms,
        like_counts=like_counts,
        shortened=found.shortened,
        unsettled=np.logical_or(found.unsettled, rounds_too_short),
        relaxed=found.relaxed,
        has_rays=np.ones(len(b), bool),
    )
    # A mean of iterates can lie outside the bounds by a rounding error.
    return found.x if settings.may_be_negative else np.clip(found.x, bounds[:, 0], bounds[:, 1]), facts
