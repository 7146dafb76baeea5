"""The duality gap of a robust fit, which proves x for data that are within rounding of the caller's.

`lanes.py` states the problem: each row has a dual variable u that lies between two *caps*. A *lane* is one
right-hand side of one system, and arrays have the t lanes on their last axis. A lane's `noise` is the share of A's
entries that is rounding. Huber's loss, which has an `f_scale`, has a *softness* of 1 / weight, and other losses none.
*Winsorised* residuals have their gross values cut down.

Any u within the caps gives a lower bound on the objective, if it balances: Aᵀu − ridge ∘ x has to be a sum of the
bounds' and the equalities' normals. The *imbalance*, or dual residual, counts in one of two ways. Either it is no more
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
#: The passes over A that a proof may take, apart from those of conjugate gradients.
PASSES = 7
#: The rounding error of a residual, as a share of the terms that cancel in it.
_ROUNDING = 16 * EPS
#: In what rounding may add to the gap, no row counts as more than this many typical ones.
_MOST_UNEVEN = 1e7
#: An imbalance is put down to rounding in A up to this many times a lane's `noise`.
_NOISES = 10
#: An entry of x is at a bound if it is this near to it, in the units of a lane.
_AT_A_BOUND = 1e-8
#: A ridge of this many times the mean weight keeps a column that is at a bound out of the rebalancing solve.
_HELD_FIRMLY = 1e8
#: The equalities have to hold to this share of x, which leaves the last correction next to nothing to do.
_FEASIBLE = 1e-11
#: The share of the imbalance that an iterative inverse may leave.
_ACCURACY = 1e-6


class Proof(NamedTuple):
    """An x, whether it is proved to be a minimiser, and how nearly."""

    x: Array  # (n, t), within the bounds
    proved: Host  # (t,)
    error: Host  # (t,): the gap over the objective


def _typical(lanes: Lanes, values: Array) -> Array:
    """Return each lane's geometric mean of the (m, t) values that are not zero. A few huge ones hardly move it."""
    nonzero = 1.0 * (values > 0)
    count = lanes.inner(nonzero, nonzero)
    mean_log = ratio(lanes.inner(np.log(values + (1 - nonzero)), nonzero), count)  # a zero becomes log 1
    return np.exp(mean_log) * (count > 0)


def _gap_of_rows(lanes: Lanes, residuals: Array, errors: Array, u: Array) -> Array:
    """Return the rows' part of the gap, Σ loss(r) − u r + softness u² / 2, as a sum of terms that do not cancel.

    Each r is the number that suits u best, among those within the rounding `errors` of the computed residual.
    """
    soft = 0 * u if lanes.f_scale is None else ratio(u, lanes.weights)  # softness · u
    residuals = np.clip(soft, residuals - errors, residuals + errors)
    short_of_cap = lanes.cap_towards(residuals) - np.sign(residuals) * u
    if lanes.f_scale is None:
        return lanes.inner(short_of_cap, abs(residuals))
    clipped = np.clip(residuals, -lanes.f_scale, lanes.f_scale)
    off = clipped - soft
    return lanes.inner(lanes.weights * off, off) / 2 + lanes.inner(short_of_cap, abs(residuals - clipped))


def _gap_of_columns(lanes: Lanes, x: Array, gradient: Array, allowance: Array) -> Array:
    """Return what x could gain by following the gradient to its bounds, which is infinite where there are none.

    Only what exceeds the `allowance` counts.
    """
    excess = np.maximum(abs(gradient) - allowance, 0)
    room = np.inf if lanes.box is None else np.where(gradient > 0, lanes.box[1] - x, x - lanes.box[0])
    return np.where(excess == 0, 0, excess * room).sum(axis=0)


def _allowance(lanes: Lanes, point: Point, unevenness: Array) -> Array:
    """Return the (n, t) imbalance that changing A's entries by their noise could cause.

    Each row counts with its own dual variable and with a usual one. `unevenness` is the size of a row's terms in Ax
    over that of a typical row's. It divides the usual one, so that a heavy row cannot excuse what the light rows show.
    """
    x, u, bound_multipliers = point
    usual = np.minimum(np.sqrt(lanes.inner(u, u) / lanes.count), lanes.caps) / np.maximum(unevenness, 1)
    terms = lanes.rows.column_sizes(abs(u) + usual)
    if lanes.ridge is not None:
        terms += lanes.ridge * abs(x) + ratio(lanes.penalty(x), column_norms(x))
    # Where least squares has dropped directions in single precision, it went by the columns' norms, and so does this.
    terms += lanes.norms(u) * (lanes.noise > EPS**0.5)
    if lanes.normals is not None:  # their multipliers carry one column's rounding errors to the others
        magnitudes = abs(lanes.normals)
        terms += (magnitudes * (magnitudes * (terms + abs(bound_multipliers))).sum(axis=1, keepdims=True)).sum(axis=0)
    return _NOISES * lanes.noise * terms


def _gap_by_rebalancing(lanes: Lanes, point: Point, imbalance: Array, allowance: Array, winsorised: Array) -> Array:
    """Return what the imbalance adds to the gap, once a least-squares solve has turned it into a change of u.

    The columns that are at a bound take no part in that solve, since their multipliers can take up what is left.
    """
    x, weights, ridge = point.x, lanes.weights, lanes.ridge
    mean_weight = lanes.inner(weights, lanes.present) / lanes.count
    stiffer = lanes.regularised(mean_weight, 1 + 0 * mean_weight)  # the solve's ridge, taken for ‖x‖ = 1
    extra = 0 * x
    if lanes.box is not None:
        at_a_bound = abs(x - lanes.box).min(axis=0) <= _AT_A_BOUND * (1 + abs(x))
        extra = _HELD_FIRMLY * mean_weight * at_a_bound
        stiffer = extra if stiffer is None else stiffer + extra
    y = lanes.newton(weights, stiffer, _ACCURACY)(imbalance, None)
    change = lanes.rows.times(y)
    # What stays out of balance. A column at a bound keeps the part that only its `extra` ridge has balanced.
    left_over = lanes.in_null_space(imbalance + lanes.gradient(-weights * change, y, ridge) - extra * y) + extra * y

    # The change of u is weights ∘ Ay. It acts on A(x* − x), which the residuals limit.
    change_norm = np.sqrt(lanes.inner(weights * change, change) + 2 * lanes.penalty(y))
    distance = 2 * np.sqrt(lanes.inner(weights * winsorised, winsorised) + 2 * lanes.penalty(x)) + change_norm
    return change_norm * distance + _gap_of_columns(lanes, x, left_over - point.bound_multipliers, allowance)


def _rounding(lanes: Lanes, point: Point, losses: Array, errors: Array, typical_error: Array) -> tuple[Array, Array]:
    """Return what rounding adds to any gap, and whether the `losses` and x's penalty are those of an exact fit.

    `errors` are the residuals' rounding errors. Both results go by a typical row, so that no heavy one can widen them.
    """
    # `least_losses` are those of residuals that are only rounding errors, which are scaled down in the heavy rows.
    lightness = np.minimum(ratio(_typical(lanes, lanes.weights), lanes.weights), 1)
    least_residuals = typical_error * (lightness if lanes.f_scale is None else 2 * np.sqrt(lightness))
    least_losses = lanes.losses(least_residuals if lanes.slopes[0] >= lanes.slopes[1] else -least_residuals)
    x_error = np.minimum(_ROUNDING * column_norms(point.x), typical_error * np.sqrt(lanes.count))
    least_penalty = lanes.penalty(np.broadcast_to(x_error, point.x.shape))
    fits_exactly = (losses <= least_losses) & (lanes.penalty(point.x) <= least_losses + least_penalty)
    limited_u = np.minimum(abs(point.u), _MOST_UNEVEN * _typical(lanes, lanes.caps))
    rounding = least_losses + lanes.inner(limited_u, np.minimum(errors, _MOST_UNEVEN * typical_error))
    return rounding + np.where(fits_exactly, least_losses + least_penalty, 0), fits_exactly


def prove(lanes: Lanes, point: Point, tol: float | None) -> Proof:
    """Bound the duality gap at the point. It is proved if, for an A and a b within rounding of the given ones,

        objective(x) − objective(x*) ≤ gap ≤ tol · objective + rounding

    On the right, the objective has its gross residuals cut down, so that an outlier cannot loosen the test.
    """
    space, tol = lanes.rows.space, tol or DEFAULT_TOL
    x = point.x if lanes.box is None else np.clip(point.x, *lanes.box)
    u = np.clip(point.u, -lanes.slopes[1] * lanes.caps, lanes.slopes[0] * lanes.caps)
    fit = lanes.times(x)
    point = Point(x, u, point.bound_multipliers)

    # A residual has the rounding error of its own terms and, through x, that of a typical row's.
    terms = lanes.rows.row_sizes(x) * lanes.present
    typical_terms = _typical(lanes, terms)
    errors = _ROUNDING * (terms + typical_terms) * lanes.present
    residuals = lanes.b - fit
    beyond_rounding = np.sign(residuals) * np.maximum(abs(residuals) - errors, 0)
    winsorised = lanes.winsorised(beyond_rounding, fit)
    losses = lanes.losses(beyond_rounding)
    objective = losses + lanes.penalty(x)
    rounding, fits_exactly = _rounding(lanes, point, losses, errors, _ROUNDING * typical_terms)
    largest_gap = tol * (lanes.losses(winsorised) + lanes.penalty(x)) + rounding

    # The gap has a part from the rows, and one from what is out of balance in the columns.
    imbalance = lanes.in_null_space(lanes.gradient(u, x, lanes.ridge) + point.bound_multipliers)
    allowance = _allowance(lanes, point, ratio(terms, typical_terms))
    of_rows = _gap_of_rows(lanes, residuals, errors, u)
    gap = of_rows + _gap_of_columns(lanes, x, imbalance - point.bound_multipliers, allowance)
    gap = np.where(fits_exactly, objective, gap)
    if not space.get((gap <= largest_gap).all()):
        gap = np.fmin(gap, of_rows + _gap_by_rebalancing(lanes, point, imbalance, allowance, winsorised))

    proved = (gap <= largest_gap) & np.isfinite(objective)
    infeasibility = lanes.infeasibility(x)
    if infeasibility is not None:
        proved &= abs(infeasibility).max(axis=0) <= _FEASIBLE * (1 + column_norms(x))
    # The reported error also counts the imbalance that was put down to rounding in A.
    by_noise = column_inner(np.minimum(abs(imbalance), allowance), abs(x))
    error = ratio(np.fmin(gap + by_noise, objective), np.maximum(objective, rounding / tol))
    return Proof(x, *space.fetch(proved, error))
