"""The choice of a model for each slice: how large a grid its object needs, and whether that object can be negative.

The first model is the caller's grid and bounds. Each *remedy* relaxes it in one way, and is tried for a round from the
best image so far. The slices whose rays it then predicts clearly better start again with the relaxed model.

A *round* is a run of iterations at one *strength* of total variation. The *held-out* rays are a few that the fit does
not see until the end. *Margins* are the voxels that a larger grid adds at both ends of each axis.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ..backends.base import Array, Host
from ..backends.linalg import ratio
from . import _margins
from ._iteration import Budget, Iteration, round_length, step_sizes
from ._misfit import unexplained
from ._scan import Scan, Slices, put_slices, take_slices
from ._strength import Fit, refit_with_all_rays, search

#: A larger grid is taken if it multiplies the prediction error by less than this. A needless one gives about 1.
_GAIN_OF_MARGINS = 0.95
#: The widest margins have to multiply the prediction error by less than this, since the object seeps into them.
_GAIN_OF_WIDEST = 0.7
#: Negative values are let in if they multiply the prediction error by less than this. Noise alone leaves over 0.9.
_GAIN_OF_SIGNS = 0.7
#: Negative values also have to make up this share of the image's norm, which the ripples beside an edge do not.
_MIN_NEGATIVE = 0.02


class Found(NamedTuple):
    """The images of k slices, and the facts about each."""

    x: Array  # (k, n)
    strength: Host
    held_out_residual: Host  # relative to the held-out rays themselves
    unexplained: Host  # see `_misfit.unexplained`
    passes: Host
    shortened: Host  # whether the limit on the passes has shortened the run
    unsettled: Host  # whether the image was still changing when the run gave up
    relaxed: Host  # whether a remedy was taken


class Relaxed(NamedTuple):
    """A model that suits some slices better."""

    chosen: Host  # the numbers of the slices
    scan: Scan
    slices: Slices


#: A function that tries a relaxed model from the fit so far, and yields it with the slices that it helps.
Remedy = Callable[[Scan, Slices, Fit, Budget], Iterator[Relaxed]]


def _prediction_error(scan: Scan, slices: Slices, x: Array) -> Host:
    """Return each image's mean squared residual on the held-out rays, or on a subset of views if that is larger.

    A small object may miss all held-out rays, so the error on one subset serves as a floor.
    """
    samples = scan.held, scan.rays_of(scan.subsets[0])
    return np.maximum(*(scan.sums(scan.residuals(slices, x, rows) ** 2) / len(rows) for rows in samples))


def _trial(scan: Scan, slices: Slices, fit: Fit, iterations: int, budget: Budget) -> tuple[Array, Host]:
    """Continue the fit under another model. Return the images, and their prediction errors divided by the fit's."""
    x = Iteration(scan, slices, budget, start=fit.x, hold_out=True).run(fit.strength, iterations)
    before = _prediction_error(scan, slices, fit.x)
    return x, np.where(before > 0, ratio(_prediction_error(scan, slices, x), before), 1)


def _padded(scan: Scan, values: Array, margins: Host, mode: str) -> Array:
    """Return (…, n) values on the scan's grid with margins added, which are filled as by the `mode` of `np.pad`."""
    volumes = values.reshape(-1, *scan.rays.volume)
    widths = [(0, 0), *((margin, margin) for margin in margins.tolist())]
    return scan.xp.pad(volumes, widths, mode).reshape(*values.shape[:-1], -1)


def _cropped(larger: Scan, x: Array, scan: Scan) -> Array:
    """Return the (k, n) images x, which are on the grid of `larger`, cropped to the grid of `scan`."""
    sizes = zip(larger.rays.volume, scan.rays.volume, strict=True)
    inside = (slice((outer - inner) // 2, (outer + inner) // 2) for outer, inner in sizes)
    return x.reshape(-1, *larger.rays.volume)[(..., *inside)].reshape(len(x), -1)


def _enlarge(
    propose: Callable[[Scan, Slices, Array], Iterator[_margins.Proposal]], gain: float, scan: Scan, slices: Slices,
    fit: Fit, budget: Budget,
) -> Iterator[Relaxed]:  # fmt: skip
    """Try each larger grid from `propose`, and yield it with the slices whose error it multiplies by less than `gain`.

    A grid that is proposed as certain is yielded with all its slices. The bounds on each face are extended outwards, so
    a mask still confines the object.
    """
    for candidates, margins, kept_rays, is_certain in propose(scan, slices, fit.x):
        larger = scan.with_margins(margins)
        own = take_slices(slices, candidates)
        start = take_slices(fit, candidates)
        bounds = own.bounds if own.bounds.shape[2] == 1 else _padded(scan, own.bounds, margins, "edge")
        weights = own.weights if kept_rays is None else own.weights * kept_rays
        own = own._replace(weights=weights, bounds=bounds, steps=step_sizes(larger, weights, budget))
        start = start._replace(x=_padded(scan, start.x, margins, "constant"))
        error_ratio = _trial(larger, own, start, round_length(scan), budget)[1]
        helps = is_certain | (error_ratio < gain)
        del start  # the run on the larger grid needs the memory
        yield Relaxed(candidates[helps], larger, take_slices(own, np.flatnonzero(helps)))


def _allow_negative(scan: Scan, slices: Slices, fit: Fit, budget: Budget) -> Iterator[Relaxed]:
    """Try the model without a lower bound, and yield it with the slices that need negative values."""
    bounds = slices.bounds.copy()
    bounds[:, 0] = -np.inf
    free = slices._replace(bounds=bounds)
    x, error_ratio = _trial(scan, free, fit, round_length(scan) // 2, budget)
    is_negative = scan.sums(np.minimum(x, 0) ** 2) > _MIN_NEGATIVE**2 * scan.sums(x * x)
    chosen = np.flatnonzero(is_negative & (error_ratio < _GAIN_OF_SIGNS))
    del x  # the next run needs the memory
    yield Relaxed(chosen, scan, take_slices(free, chosen))


def remedies(may_be_negative: bool) -> list[Remedy]:
    """Return the remedies in the order to try them. Negative values could hide a lack of room, so they come last."""
    larger: list[Remedy] = [
        partial(_enlarge, _margins.lengthways, _GAIN_OF_MARGINS),
        partial(_enlarge, _margins.sideways, _GAIN_OF_MARGINS),
        partial(_enlarge, _margins.far_sideways, _GAIN_OF_WIDEST),
    ]
    return [*larger, _allow_negative] if may_be_negative else larger


def _finish(scan: Scan, slices: Slices, fit: Fit, regularization: float | None, budget: Budget) -> Found:
    """Refit the slices with all their rays under the model as it is, and return the results."""
    b_squares = scan.sums((slices.weights[:, scan.held] * scan.meets_image[scan.held]) * slices.b[:, scan.held] ** 2)
    held_out_residual = np.sqrt(ratio(scan.sums(fit.residuals**2), b_squares))
    x, unsettled = refit_with_all_rays(scan, slices, fit, regularization, budget)
    return Found(
        x=x,
        strength=fit.strength,
        held_out_residual=held_out_residual,
        unexplained=unexplained(scan, slices, x),
        passes=np.full(len(x), budget.passes),
        shortened=np.full(len(x), budget.shortened),
        unsettled=unsettled,
        relaxed=np.full(len(x), False),
    )


def fit_best_model(
    scan: Scan, slices: Slices, regularization: float | None, untried: list[Remedy], budget: Budget
) -> Found:
    """Reconstruct each slice under the given model, relaxed by whichever of the `untried` remedies help it.

    The images are returned on the grid of `scan`. A `regularization` of None is chosen from the data.
    """
    fit = search(scan, slices, regularization, budget)
    left = np.arange(len(slices.b))  # the numbers of the slices that no remedy has taken
    # The results overwrite the fit's images, but only those of slices that no remedy will look at again.
    found = Found(fit.x, *np.zeros((len(Found._fields) - 1, len(left))))
    for remedy in untried:
        if budget.is_spent(len(scan.subsets)):
            break
        is_done = np.zeros(len(left), bool)
        others = [other for other in untried if other is not remedy]
        for chosen, its_scan, its_slices in remedy(scan, slices, fit, budget):
            if chosen.size:
                # These slices go on with a budget of their own, so their passes do not count against the others.
                better = fit_best_model(its_scan, its_slices, regularization, others, copy.copy(budget))
                put_slices(found, left[chosen], better._replace(x=_cropped(its_scan, better.x, scan)))
                is_done[chosen] = found.relaxed[left[chosen]] = True
        if is_done.all():
            return found
        kept = np.flatnonzero(~is_done)
        slices = take_slices(slices, kept)
        fit = take_slices(fit, kept)
        left = left[kept]
    put_slices(found, left, _finish(scan, slices, fit, regularization, budget))
    return found
