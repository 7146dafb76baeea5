"""The duality gap of a robust fit, which proves x for data that are within rounding of the caller's.

Dual variables u within their caps give a lower bound on the objective, if they balance: Aᵀu − ridge ∘ x has to be a
sum of the bounds' and the equalities' normals. What is out of balance counts in one of two ways. Either it is no more
than rounding errors in A would cause, or a least-squares solve turns it into a small change of u.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...backends.base import Array, Host
from ...backends.linalg import EPS, column_inner, column_norms, ratio
from .lanes import Lanes
from .method import Point

#: The share of the objective that the gap has to be within, unless the caller sets a tol.
DEFAULT_TOL = 1e-9
#: The passes that a proof may take, apart from those of conjugate gradients.
PASSES = 7
#: The error of a residual, as a share of its terms.
_ROUNDING = 16 * EPS
#: In what rounding may add to the gap, no row counts as more than this many typical ones.
_MOST_UNEVEN = 1e7
#: An imbalance is put down to rounding in A up to this many times a lane's `noise`.
_NOISES = 10
#: An entry of x is at a bound if it is this near to it, in the units of a lane.
_AT_A_BOUND = 1e-8
#: A ridge of this many times the mean weight keeps such a column out of a solve.
_HELD_FIRMLY = 1e8
#: The equalities have to hold to this share of x, which leaves the last correction next to nothing to do.
_FEASIBLE = 1e-11
#: The share of the imbalance that an iterative inverse may leave.
_ACCURACY = 1e-6


class Proof(NamedTuple):
    x: Array  # (n, t), within the bounds
    proved: Host
    error: Host  # the gap over the objective


def _typical(lanes: Lanes, values: Array) -> Array:
    """The geometric mean of the rows' values that are not zero. A few huge ones hardly move it."""
    nonzero = 1.0 * (values > 0)
    count = lanes.total(nonzero, nonzero)
    return np.exp(ratio(lanes.total(np.log(values + (1 - nonzero)), nonzero), count)) * (count > 0)


def _gap_of_rows(lanes: Lanes, residuals: Array, blur: Array, u: Array) -> Array:
    """Σ loss(r) − u r + softness u² / 2, as a sum of terms that do not cancel.

    Each r is the one within the blur of its residual that suits u best.
    """
    soft = 0 * u if lanes.f_scale is None else ratio(u, lanes.weights)
    residuals = np.clip(soft, residuals - blur, residuals + blur)
    short_of_cap = lanes.cap_towards(residuals) - np.sign(residuals) * u
    if lanes.f_scale is None:
        return lanes.total(short_of_cap, abs(residuals))
    clipped = np.clip(residuals, -lanes.f_scale, lanes.f_scale)
    off = clipped - soft
    return lanes.total(lanes.weights * off, off) / 2 + lanes.total(short_of_cap, abs(residuals - clipped))


def _gap_of_columns(lanes: Lanes, x: Array, push: Array, allowance: Array) -> Array:
    """What x could gain by following that push as far as its bounds allow, apart from a push within the allowance."""
    excess = np.maximum(abs(push) - allowance, 0)
    room = np.inf if lanes.box is None else np.where(push > 0, lanes.box[1] - x, x - lanes.box[0])
    return np.where(excess == 0, 0, excess * room).sum(axis=0)


def _allowance(lanes: Lanes, point: Point, unevenness: Array) -> Array:
    """(n, t): the imbalance that changing A's entries by their noise could cause.

    Each row counts with its own dual variable and with a usual one. A row whose terms are `unevenness` times the
    typical ones has less of the usual one, so that it cannot excuse what the light rows show.
    """
    x, u, bound_multipliers = point
    usual = np.minimum(np.sqrt(lanes.total(u, u) / lanes.count), lanes.caps) / np.maximum(unevenness, 1)
    terms = lanes.rows.column_sizes(abs(u) + usual)
    if lanes.ridge is not None:
        terms += lanes.ridge * abs(x) + ratio(lanes.penalty(x), column_norms(x))
    # Where the core has dropped directions in single precision, it has gone by the columns' norms, and so does this.
    terms += lanes.norms(u) * (lanes.noise > EPS**0.5)
    if lanes.normals is not None:  # their multipliers carry one column's rounding errors to the others
        magnitudes = abs(lanes.normals)
        terms += (magnitudes * (magnitudes * (terms + abs(bound_multipliers))).sum(axis=1, keepdims=True)).sum(axis=0)
    return _NOISES * lanes.noise * terms


def _gap_by_rebalancing(lanes: Lanes, point: Point, imbalance: Array, allowance: Array, tempered: Array) -> Array:
    """What the imbalance adds to the gap, once a least-squares solve has turned it into a change of u.

    The columns that are at a bound take no part in that solve, since their multipliers can take up what is left.
    """
    x, weights, ridge = point.x, lanes.weights, lanes.ridge
    weight = lanes.total(weights, lanes.present) / lanes.count
    stiffer, extra = lanes.regularised(weight, 1 + 0 * weight), 0 * x
    if lanes.box is not None:
        extra = _HELD_FIRMLY * weight * (abs(x - lanes.box).min(axis=0) <= _AT_A_BOUND * (1 + abs(x)))
        stiffer = extra if stiffer is None else stiffer + extra
    y = lanes.newton(weights, stiffer, _ACCURACY)(imbalance, None)
    change = lanes.rows.times(y)
    unseen = lanes.in_null_space(imbalance + lanes.gradient(-weights * change, y, ridge) - extra * y) + extra * y

    # The change of u is weights ∘ Ay. It acts on A(x* − x), which the residuals limit.
    seen = np.sqrt(lanes.total(weights * change, change) + 2 * lanes.penalty(y))
    distance = 2 * np.sqrt(lanes.total(weights * tempered, tempered) + 2 * lanes.penalty(x)) + seen
    return seen * distance + _gap_of_columns(lanes, x, unseen - point.bounds, allowance)


def _rounding(lanes: Lanes, point: Point, losses: Array, blur: Array, typical_blur: Array) -> tuple[Array, Array]:
    """What rounding adds to any gap, and whether those losses and x's penalty are what it leaves of an exact fit.

    Both go by a typical row, so that no heavy one can widen them.
    """
    lightness = np.minimum(ratio(_typical(lanes, lanes.weights), lanes.weights), 1)
    least_residuals = typical_blur * (lightness if lanes.f_scale is None else 2 * np.sqrt(lightness))
    least_losses = lanes.losses(least_residuals if lanes.slopes[0] >= lanes.slopes[1] else -least_residuals)
    blur_of_x = np.minimum(_ROUNDING * column_norms(point.x), typical_blur * np.sqrt(lanes.count))
    least_penalty = lanes.penalty(np.broadcast_to(blur_of_x, point.x.shape))
    fits_exactly = (losses <= least_losses) & (lanes.penalty(point.x) <= least_losses + least_penalty)
    limited_u = np.minimum(abs(point.u), _MOST_UNEVEN * _typical(lanes, lanes.caps))
    rounding = least_losses + lanes.total(limited_u, np.minimum(blur, _MOST_UNEVEN * typical_blur))
    return rounding + np.where(fits_exactly, least_losses + least_penalty, 0), fits_exactly


def prove(lanes: Lanes, point: Point, tol: float | None) -> Proof:
    """Whether objective(x) − objective(x*) ≤ gap ≤ tol · objective + rounding, for an A and a b within rounding.

    On the right, the objective has its gross residuals cut down, so that an outlier cannot loosen the test.
    """
    space, tol = lanes.rows.space, tol or DEFAULT_TOL
    x = point.x if lanes.box is None else np.clip(point.x, *lanes.box)
    u, fit = np.clip(point.u, -lanes.slopes[1] * lanes.caps, lanes.slopes[0] * lanes.caps), lanes.times(x)
    point = Point(x, u, point.bounds)

    # A residual's blur is its rounding error: that of its own terms, and that of a typical row's, through x.
    terms = lanes.rows.row_sizes(x) * lanes.present
    typical_terms = _typical(lanes, terms)
    blur, residuals = _ROUNDING * (terms + typical_terms) * lanes.present, lanes.b - fit
    beyond_blur = np.sign(residuals) * np.maximum(abs(residuals) - blur, 0)
    tempered = lanes.tempered(beyond_blur, fit)
    losses = lanes.losses(beyond_blur)
    objective = losses + lanes.penalty(x)
    rounding, fits_exactly = _rounding(lanes, point, losses, blur, _ROUNDING * typical_terms)
    largest_gap = tol * (lanes.losses(tempered) + lanes.penalty(x)) + rounding

    # The gap has a part from the rows, and one from what is out of balance in the columns.
    imbalance = lanes.in_null_space(lanes.gradient(u, x, lanes.ridge) + point.bounds)
    allowance, of_rows = _allowance(lanes, point, ratio(terms, typical_terms)), _gap_of_rows(lanes, residuals, blur, u)
    gap = of_rows + _gap_of_columns(lanes, x, imbalance - point.bounds, allowance)
    gap = np.where(fits_exactly, objective, gap)
    if not space.get((gap <= largest_gap).all()):
        gap = np.fmin(gap, of_rows + _gap_by_rebalancing(lanes, point, imbalance, allowance, tempered))

    proved, infeasibility = (gap <= largest_gap) & np.isfinite(objective), lanes.infeasibility(x)
    if infeasibility is not None:
        proved &= abs(infeasibility).max(axis=0) <= _FEASIBLE * (1 + column_norms(x))
    by_noise = column_inner(np.minimum(abs(imbalance), allowance), abs(x))
    error = ratio(np.fmin(gap + by_noise, objective), np.maximum(objective, rounding / tol))
    return Proof(x, *space.fetch(proved, error))
