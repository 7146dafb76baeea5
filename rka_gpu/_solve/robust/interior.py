"""Any robust fit, by a primal-dual interior-point method with Mehrotra's predictor and corrector.

`lanes.py` states the problem: each row has a dual variable u that lies between two *caps*. A *lane* is one
right-hand side of one system, and arrays have the t lanes on their last axis.

Each inequality is a *pair* of a slack and a multiplier, whose product the steps drive to zero. A row has a pair for
each side: the slack is the room between u and its cap, and the multiplier is the part of the residual that lies beyond
the quadratic range of the loss. A column has a pair for each bound. A step is a weighted least-squares problem, under
the equalities C x = d. The *gap* is the sum of the products, and the *merit* adds what the iterate's other residuals
could cost.

Only Huber's loss has a quadratic range, up to `f_scale`. There a residual r is u times the *softness*, 1 / weight.

The two sides are the first axis of an array, and `sign` is +1 for the first and −1 for the second.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...backends.base import Array, Host
from ...backends.linalg import EPS, column_inner, column_norms, ratio
from .lanes import Lanes
from .method import Method, Point

#: The share of the objective that the steps aim to bring the gap within.
_AIM = 1e-13
#: A step that gains little counts as a stall once the gap is within this factor of the aim.
_STALL_RANGE = 1e4
#: A lane finishes after this many stalls without halving its merit.
_MOST_STALLS = 3
#: A lane gives up after this many steps, and `_STEPS_PER_ROOT` times the root of its rows more.
_MOST_STEPS = 120
#: An extreme quantile of data with many ties takes about one step for each √m, as the method's theory allows.
_STEPS_PER_ROOT = 2
#: No product of a pair starts below this.
_TINY = 1e-150
#: A gap below this is that of the starting products of an exact fit, so no step is taken.
_LEAST_GAP = 1e-135
#: A step goes this share of the way to the boundary.
_TO_BOUNDARY = 0.9995
#: Steps that long can cycle, so later steps go only this share of the way.
_TO_BOUNDARY_LATER = 0.8
#: The number of steps before that change.
_EARLY_STEPS = 25
#: A bound beyond this, in the units of a lane, takes no part in the steps.
_FARTHEST = 1e100
#: An entry of x that is within this share of the residuals of a bound is put on it. The steps only come near.
_AT_A_BOUND = 1e-12
#: The share of the gradient that an iterative inverse may leave.
_ACCURACY = 1e-6


class _Pairs(NamedTuple):
    """The slacks and multipliers of the rows or of the bounds, as (2, count, t) arrays; or a change of those."""

    slack: Array
    multiplier: Array

    def moved(self, change: _Pairs, length: Array) -> _Pairs:
        return _Pairs(self.slack + length * change.slack, self.multiplier + length * change.multiplier)


class _Iterate(NamedTuple):
    """The variables of the method, or a step in them."""

    x: Array
    u: Array
    rows: _Pairs
    bounds: _Pairs  # with a count of 0 if there is no box


class _Limits(NamedTuple):
    """The caps and the bounds, from which the slacks are measured."""

    caps: Array  # (2, m, t). A row without a weight is a row of zeros with the mean caps, so that no slack is zero
    box: Array  # (2, n, t), with zeros for the bounds that are not `near`; (2, 0, t) if there is no box
    near: Array  # like `box`: 1 for each bound within `_FARTHEST`, which alone take part


class _Residuals(NamedTuple):
    """How far an iterate is from the conditions for a minimum."""

    of_rows: Array  # b − Ax
    of_bounds: Array  # the distance from each bound, less its slack
    of_equalities: Array | None  # d − C x
    gradient: Array  # without the bounds' multipliers
    ridge: Array | None  # the one that the gradient was taken with
    gap: Array  # the sum of the pairs' products


def _inner(u: Array, v: Array) -> Array:
    """Return Σ u v for each lane, over all other axes."""
    return column_inner(u.reshape(-1, u.shape[-1]), v.reshape(-1, u.shape[-1]))


def _start(lanes: Lanes, x: Array, sign: Array) -> tuple[_Iterate, _Limits]:
    """Return the first iterate, at an x within the box, and the limits. The pairs' products are about even."""
    # Find the `sizes` that the residuals are likely to have, allowing for rounding and for meeting the equalities.
    residuals = lanes.b - lanes.times(x)
    infeasibility = lanes.infeasibility(x)
    expected_move = EPS * column_norms(x) + (0 if infeasibility is None else column_norms(infeasibility))
    sizes = (abs(residuals) + EPS * abs(lanes.b) + expected_move / np.sqrt(lanes.count)) * lanes.present
    caps = np.where(lanes.weights > 0, lanes.caps, lanes.inner(lanes.caps, lanes.present) / lanes.count)
    caps = caps * lanes.rows.space.xp.asarray(lanes.slopes)[:, None, None]

    # u starts well inside its caps, and each pair at a usual product of a dual variable and a residual.
    soft_part = 0 * residuals
    likely_u = lanes.cap_towards(residuals)
    if lanes.f_scale is not None:  # the caps may be far beyond what any residual calls for
        soft_part = np.clip(residuals, -lanes.f_scale / 2, lanes.f_scale / 2)
        likely_u = np.minimum(likely_u, lanes.weights * lanes.largest(sizes))
    u = lanes.weights * soft_part
    product = (lanes.inner(likely_u, sizes) + lanes.penalty(x)) / lanes.count + _TINY
    room = caps - sign * u
    rows = _Pairs(room, np.maximum(sign * (residuals - soft_part), 0) + product / room)

    # Without a box, the bounds' arrays are empty, and so is `x[: box.shape[1]]`.
    box = lanes.rows.space.xp.zeros((2, 0, x.shape[1])) if lanes.box is None else lanes.box
    near = 1.0 * (abs(box) < _FARTHEST)
    box = np.where(near > 0, box, 0)
    slack = np.maximum(sign * (x[: box.shape[1]] - box) * near, lanes.norms(sizes) + _TINY**0.5)
    return _Iterate(x, u, rows, _Pairs(slack, product / slack * near)), _Limits(caps, box, near)


class _Newton:
    """The conditions for a minimum, linearised at one iterate and factored. Eliminating the pairs leaves only x."""

    def __init__(self, lanes: Lanes, at: _Iterate, near: Array, residuals: _Residuals, sign: Array) -> None:
        self._lanes, self._at, self._near, self._residuals, self._sign = lanes, at, near, residuals, sign
        self._row_ratios = at.rows.multiplier / at.rows.slack
        self._bound_ratios = at.bounds.multiplier / at.bounds.slack
        self._excess = residuals.of_rows  # r − softness u, which the rows' multipliers have to make up
        self._ridge = residuals.ridge
        softness = 0.0
        if lanes.f_scale is not None:
            softness = ratio(1.0, lanes.weights)
            self._excess = self._excess - softness * at.u
        if lanes.box is not None:
            self._ridge = self._bound_ratios.sum(axis=0) + (0 if self._ridge is None else self._ridge)
        self._weights = lanes.present / (self._row_ratios[0] + self._row_ratios[1] + softness)
        self._solve = lanes.newton(self._weights, self._ridge, _ACCURACY)

    def step(self, row_products: Array | float, bound_products: Array | float, refined: bool) -> _Iterate:
        """Return Newton's step towards the given products of the pairs. If `refined`, it is refined once."""
        lanes, at, sign, weights = self._lanes, self._at, self._sign, self._weights
        infeasibility = self._residuals.of_equalities
        row_aims = row_products / at.rows.slack
        bound_aims = bound_products / at.bounds.slack * self._near
        row_rhs = self._excess - row_aims[0] + row_aims[1]
        gradient = self._residuals.gradient
        if lanes.box is not None:
            gradient = gradient + (sign * (bound_aims - self._bound_ratios * self._residuals.of_bounds)).sum(axis=0)
        dx = self._solve(gradient + lanes.rows.adjoint(weights * row_rhs), infeasibility)
        du = weights * (row_rhs - lanes.rows.times(dx))
        if refined:  # the heaviest weights magnify the rounding errors of A dx
            more = self._solve(gradient + lanes.gradient(du, dx, self._ridge), lanes.infeasibility(dx, infeasibility))
            dx = dx + more
            du = du - weights * lanes.rows.times(more)

        # Recover the changes of the pairs that were eliminated.
        room = -sign * du
        distance = (sign * dx[: self._near.shape[1]] + self._residuals.of_bounds) * self._near
        rows = _Pairs(room, row_aims - at.rows.multiplier - self._row_ratios * room)
        bounds = _Pairs(distance, bound_aims - at.bounds.multiplier - self._bound_ratios * distance)
        return _Iterate(dx, du, rows, bounds)


class InteriorPoint(Method):
    """Mehrotra's method, for any loss, with or without bounds and equalities."""

    stage = "interior point"
    passes_a_step = 9
    stiff = True

    def __init__(self, lanes: Lanes, x: Array) -> None:
        x = x if lanes.box is None else np.clip(x, *lanes.box)
        super().__init__(lanes, x)
        self._sign = self.space.xp.asarray([1.0, -1.0])[:, None, None]
        self._at, self._limits = _start(lanes, x, self._sign)
        self._merits = np.full(x.shape[1], np.inf)  # the least so far
        self._stalls = np.zeros(x.shape[1], int)

    def step(self) -> None:
        """Judge the present iterate, and then step on in the lanes that have not finished."""
        residuals, going = self._kkt_residuals()
        state = residuals, self._at, self._limits, self._merits, self._stalls
        residuals, self._at, self._limits, self._merits, self._stalls = self.continue_with(going, state)
        if len(self.unfinished):
            self._advance(residuals)

    def _kkt_residuals(self) -> tuple[_Residuals, Host]:
        """Record the present iterate if it is the best. Return its residuals, and a mask of the lanes that go on."""
        lanes, sign = self.lanes, self._sign
        x, u, rows, bounds = self._at
        caps, box, near = self._limits
        fit = lanes.times(x)
        infeasibility = lanes.infeasibility(x)
        residuals = lanes.b - fit
        bound_residuals = (sign * (x[: box.shape[1]] - box) - bounds.slack) * near
        gap = lanes.rows.group.sum(_inner(*rows))[0] + _inner(*bounds)
        u_norm = lanes.norms(u)
        x_norm = column_norms(x)
        penalty = lanes.penalty(x)
        size = x_norm + lanes.norms(residuals)
        ridge = lanes.regularised(u_norm + ratio(gap, size), size)
        gradient = lanes.gradient(u, x, ridge)

        # The merit is the gap, with all that is out of balance or not feasible at about what it could cost.
        winsorised = lanes.winsorised(residuals, fit)
        losses = lanes.losses(winsorised)
        misfit = lanes.norms(winsorised)
        slope = u_norm + ratio(losses, misfit) + ratio(penalty, x_norm)  # about what a unit move of x costs
        bound_multipliers = 0 * x if lanes.box is None else (sign * bounds.multiplier).sum(axis=0)
        merit = gap + column_inner(abs(lanes.in_null_space(gradient + bound_multipliers)), abs(x) + misfit)
        merit = np.fmin(merit, lanes.losses(residuals) + penalty)  # which is the gap for u = 0
        if lanes.box is not None:
            merit += _inner(np.maximum(abs(bound_residuals) - EPS * abs(box), 0), bounds.multiplier + slope)
        if infeasibility is not None:
            merit += abs(infeasibility).sum(axis=0) * (slope + abs(bound_multipliers).max(axis=0))
        exact = (misfit <= EPS * (lanes.norms(fit) + _TINY**0.5)) & (penalty <= EPS * losses)
        rounding = EPS * np.where(exact, _STALL_RANGE * slope * x_norm, lanes.inner(abs(u), abs(fit)))

        # The steps only come near the caps and the bounds. The point that is proved lies on them.
        at_cap = rows.slack < EPS * caps
        point = Point(x, np.where(at_cap[0], caps[0], np.where(at_cap[1], -caps[1], u)), bound_multipliers)
        if lanes.box is not None:
            for side in lanes.box:
                point = point._replace(x=np.where(abs(x - side) <= _AT_A_BOUND * misfit, side, point.x))
        aim = _AIM * (losses + penalty) + rounding
        going = self._judge(point, gap, merit, aim, losses + penalty)
        return _Residuals(residuals, bound_residuals, infeasibility, gradient, ridge, gap), going

    def _judge(self, point: Point, gap: Array, merit: Array, aim: Array, objective: Array) -> Host:
        """Record the point in the lanes whose merit is their best so far. Return a mask of the lanes that go on.

        In the end, rounding adds more to the merit than a step gains, so a lane also finishes when it stalls.
        """
        gap, merit, aim, objective, row_count = self.space.fetch(gap, merit, aim, objective, self.lanes.count)
        self.record(merit < self._merits, point, ratio(merit, objective))
        in_the_noise = (gap < _STALL_RANGE * aim) | (gap < np.minimum(merit / _STALL_RANGE, _STALL_RANGE**2 * aim))
        self._stalls = np.where(merit < self._merits / 2, 0, self._stalls + in_the_noise)
        self._merits = np.fmin(self._merits, merit)
        unfinished = (merit > aim) & (gap > np.maximum(aim / _STALL_RANGE, _LEAST_GAP))
        most_steps = _MOST_STEPS + _STEPS_PER_ROOT * np.sqrt(row_count)
        return unfinished & (self._stalls < _MOST_STALLS) & (self.steps < most_steps)

    def _advance(self, residuals: _Residuals) -> None:
        """Take one step. The predictor aims at a gap of zero, and how far it gets sets the corrector's products."""
        lanes, at, near, gap = self.lanes, self._at, self._limits.near, residuals.gap
        newton = _Newton(lanes, at, near, residuals, self._sign)
        predictor = newton.step(0.0, 0.0, refined=False)
        length = self._step_length(predictor, 1.0)

        # The second-order terms of the products give the gap after the predictor, and Mehrotra's centring from that.
        row_terms = predictor.rows.slack * predictor.rows.multiplier
        bound_terms = predictor.bounds.slack * predictor.bounds.multiplier
        row_sum, row_count = lanes.rows.group.sum(row_terms.sum(axis=(0, 1)), np.array([row_terms.shape[1]]))
        gap_left = (1 - length) * gap + length**2 * (row_sum + bound_terms.sum(axis=(0, 1)))
        mean_product = gap / (2 * float(row_count[0]) + near.sum(axis=(0, 1)))
        product = mean_product * np.clip(gap_left / gap, 0, 1) ** 3

        step = newton.step(product - row_terms, product - bound_terms, refined=lanes.rows.may_be_singular)
        length = self._step_length(step, _TO_BOUNDARY if self.steps < _EARLY_STEPS else _TO_BOUNDARY_LATER)
        x = at.x + length * step.x
        u = at.u + length * step.u
        self._at = _Iterate(x, u, at.rows.moved(step.rows, length), at.bounds.moved(step.bounds, length))
        self.steps += 1

    def _step_length(self, step: _Iterate, share: float) -> Array:
        """Return the length, up to 1, that goes `share` of the way to where a slack or a multiplier would be zero."""
        lanes, rows, bounds = self.lanes, self._at.rows, self._at.bounds
        fall = lanes.largest(-np.minimum(step.rows.slack / rows.slack, step.rows.multiplier / rows.multiplier))
        if lanes.box is not None:
            changes = np.minimum(step.bounds.slack / bounds.slack, ratio(step.bounds.multiplier, bounds.multiplier))
            fall = np.maximum(fall, lanes.largest(-changes))
        return 1 / np.maximum(fall / share, 1)
