"""The choice of a model for each slice: how large a grid its object needs, and whether that object can be negative.

The first model is the caller's grid and bounds. Each remedy relaxes it in one way, and is tried for a round from the
best image so far. The slices whose rays it then predicts clearly better start again with the relaxed model.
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
from ._strength import Fit, search, with_all_rays

#: A larger grid is taken if it brings the prediction error below this share. One that is not needed leaves it as it is.
_GAIN_OF_MARGINS = 0.95
#: The widest margins have to bring it below this share, since the object seeps into them.
_GAIN_OF_WIDEST = 0.7
#: Negative values are let in if they bring the prediction error below this share. Noise alone leaves over 0.9.
_GAIN_OF_SIGNS = 0.7
#: Negative values also have to make up this share of the image's norm, which the ripples beside an edge do not.
_LEAST_NEGATIVE = 0.02


class Found(NamedTuple):
    """The images of k slices, and the facts about each."""

    x: Array  # (k, n)
    strength: Host
    held_out_residual: Host  # relative to the held-out rays themselves
    unexplained: Host  # see `_misfit.unexplained`
    passes: Host
    shortened: Host  # by the limit on the passes
    unsettled: Host
    relaxed: Host  # whether a remedy was taken


class Relaxed(NamedTuple):
    """A model that suits some slices better."""

    chosen: Host  # their numbers
    scan: Scan
    slices: Slices


Remedy = Callable[[Scan, Slices, Fit, Budget], Iterator[Relaxed]]


def _prediction_error(scan: Scan, slices: Slices, x: Array) -> Host:
    """Return each image's mean squared residual on the held-out rays, or on a subset of views if that is larger.

    A small object may miss all held-out rays, so the error on one subset serves as a floor.
    """
    samples = scan.held, scan.rays_of(scan.subsets[0])
    return np.maximum(*(scan.sums(scan.residuals(slices, x, rows) ** 2) / len(rows) for rows in samples))


def _trial(scan: Scan, slices: Slices, fit: Fit, iterations: int, budget: Budget) -> tuple[Array, Host]:
    """Go on from the fit under another model. Return the images, and their prediction errors over the fit's."""
    x = Iteration(scan, slices, budget, start=fit.x, hold_out=True).run(fit.strength, iterations)
    before = _prediction_error(scan, slices, fit.x)
    return x, np.where(before > 0, ratio(_prediction_error(scan, slices, x), before), 1)


def _padded(scan: Scan, values: Array, margins: Host, mode: str) -> Array:
    """(…, n) values on the scan's grid, with those margins around them."""
    volumes = values.reshape(-1, *scan.rays.volume)
    widths = [(0, 0), *((margin, margin) for margin in margins.tolist())]
    return scan.xp.pad(volumes, widths, mode).reshape(*values.shape[:-1], -1)


def _cropped(larger: Scan, x: Array, scan: Scan) -> Array:
    """(k, n) images on the larger grid, cut down to the other one."""
    sizes = zip(larger.rays.volume, scan.rays.volume, strict=True)
    inside = (slice((outer - inner) // 2, (outer + inner) // 2) for outer, inner in sizes)
    return x.reshape(-1, *larger.rays.volume)[(..., *inside)].reshape(len(x), -1)


def _enlarge(
    propose: Callable[[Scan, Slices, Array], Iterator[_margins.Proposal]], gain: float, scan: Scan, slices: Slices,
    fit: Fit, budget: Budget,
) -> Iterator[Relaxed]:  # fmt: skip
    """The remedy of a larger grid. The bounds on each face go on outwards, so a mask still confines the object."""
    for candidates, margins, kept_rays, is_certain in propose(scan, slices, fit.x):
        larger, own, start = scan.with_margins(margins), take_slices(slices, candidates), take_slices(fit, candidates)
        bounds = own.bounds if own.bounds.shape[2] == 1 else _padded(scan, own.bounds, margins, "edge")
        weights = own.weights if kept_rays is None else own.weights * kept_rays
        own = own._replace(weights=weights, bounds=bounds, steps=step_sizes(larger, weights, budget))
        start = start._replace(x=_padded(scan, start.x, margins, "constant"))
        helps = is_certain | (_trial(larger, own, start, round_length(scan), budget)[1] < gain)
        del start  # the run on the larger grid needs the memory
        yield Relaxed(candidates[helps], larger, take_slices(own, np.flatnonzero(helps)))


def _allow_negative(scan: Scan, slices: Slices, fit: Fit, budget: Budget) -> Iterator[Relaxed]:
    """The remedy of no lower bound."""
    bounds = slices.bounds.copy()
    bounds[:, 0] = -np.inf
    free = slices._replace(bounds=bounds)
    x, share = _trial(scan, free, fit, round_length(scan) // 2, budget)
    is_negative = scan.sums(np.minimum(x, 0) ** 2) > _LEAST_NEGATIVE**2 * scan.sums(x * x)
    chosen = np.flatnonzero(is_negative & (share < _GAIN_OF_SIGNS))
    del x  # the next run needs the memory
    yield Relaxed(chosen, scan, take_slices(free, chosen))


def remedies(may_be_negative: bool) -> list[Remedy]:
    """The remedies in the order in which to try them. Negative values could hide a lack of room, so they come last."""
    larger: list[Remedy] = [
        partial(_enlarge, _margins.lengthways, _GAIN_OF_MARGINS),
        partial(_enlarge, _margins.sideways, _GAIN_OF_MARGINS),
        partial(_enlarge, _margins.far_sideways, _GAIN_OF_WIDEST),
    ]
    return [*larger, _allow_negative] if may_be_negative else larger


def _finished(scan: Scan, slices: Slices, fit: Fit, regularization: float | None, budget: Budget) -> Found:
    whole = scan.sums((slices.weights[:, scan.held] * scan.meets_image[scan.held]) * slices.b[:, scan.held] ** 2)
    held_out = np.sqrt(ratio(scan.sums(fit.residuals**2), whole))
    x, unsettled = with_all_rays(scan, slices, fit, regularization, budget)
    passes, shortened, relaxed = (np.full(len(x), fact) for fact in (budget.passes, budget.shortened, False))
    return Found(x, fit.strength, held_out, unexplained(scan, slices, x), passes, shortened, unsettled, relaxed)


def with_best_model(
    scan: Scan, slices: Slices, regularization: float | None, untried: list[Remedy], budget: Budget
) -> Found:
    """Reconstruct the slices, each with this model or with those of the `untried` remedies that it needs."""
    fit, left = search(scan, slices, regularization, budget), np.arange(len(slices.b))
    # The results overwrite the fit's images, but only those of slices that no remedy will look at again.
    found = Found(fit.x, *np.zeros((len(Found._fields) - 1, len(left))))
    for remedy in untried:
        if budget.is_spent(len(scan.subsets)):
            break
        is_done, others = np.zeros(len(left), bool), [other for other in untried if other is not remedy]
        for chosen, its_scan, its_slices in remedy(scan, slices, fit, budget):
            if chosen.size:
                better = with_best_model(its_scan, its_slices, regularization, others, copy.copy(budget))
                put_slices(found, left[chosen], better._replace(x=_cropped(its_scan, better.x, scan)))
                is_done[chosen] = found.relaxed[left[chosen]] = True
        if is_done.all():
            return found
        kept = np.flatnonzero(~is_done)
        slices, fit, left = take_slices(slices, kept), take_slices(fit, kept), left[kept]
    put_slices(found, left, _finished(scan, slices, fit, regularization, budget))
    return found
