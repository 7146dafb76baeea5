"""Any robust fit, by a primal-dual interior-point method with Mehrotra's predictor and corrector.

Each inequality is a pair of a slack and a multiplier, whose product the steps drive to zero. A row has two: the room
that its dual variable u has below and above its cap, and the parts of its residual that lie beyond the soft range on
those sides. A column has one for each bound. A step is a weighted least-squares problem, under the equalities.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...backends.base import Array
from ...backends.linalg import EPS, column_inner, ratio
from .lanes import Lanes
from .method import Method, Point

#: The share of the objective that the steps aim to bring the gap within.
_AIM = 1e-13
#: A step that gains little counts as a stall once the gap is within this factor of the aim.
_NEAR = 1e4
_MOST_STALLS = 3
_MOST_STEPS = 120
#: No product of a pair starts below this.
_TINY = 1e-150
#: A step goes this share of the way to the boundary.
_TO_BOUNDARY = 0.9995
#: That can cycle, so after `_BOLD_STEPS` it goes only this share.
_CAUTIOUSLY = 0.8
_BOLD_STEPS = 25
#: A bound beyond this, in the units of a lane, takes no part in the steps.
_FARTHEST = 1e100
#: An entry of x that is within this share of the residuals of a bound is put on it. The steps only come near.
_AT_A_BOUND = 1e-12
#: The share of the gradient that an iterative inverse may leave.
_ACCURACY = 1e-6


class _Pairs(NamedTuple):
    """(2, count, t) arrays, for the two sides of each row or column. They also stand for a change of those."""

    slack: Array
    multiplier: Array

    def moved(self, change: _Pairs, length: Array) -> _Pairs:
        return _Pairs(self.slack + length * change.slack, self.multiplier + length * change.multiplier)


class _Step(NamedTuple):
    x: Array
    rows: _Pairs
    bounds: _Pairs


def _sum(u: Array, v: Array) -> Array:
    """Σ u v for each lane."""
    return column_inner(u.reshape(-1, u.shape[-1]), v.reshape(-1, u.shape[-1]))


class InteriorPoint(Method):
    stage, passes_a_step, stiff = "interior point", 9, True

    def __init__(self, lanes: Lanes, x: Array) -> None:
        """It starts at u = 0, with products that are as even as the residuals at x allow."""
        x = x if lanes.box is None else np.clip(x, *lanes.box)
        super().__init__(lanes, x)
        xp, count = self.space.xp, x.shape[1]
        self._sign = xp.asarray([1.0, -1.0])[:, None, None]
        residuals, missed = lanes.b - lanes.fit(x), lanes.missed(x)
        spread = EPS * np.sqrt(column_inner(x, x)) + (0 if missed is None else np.sqrt(column_inner(missed, missed)))
        total_cap = lanes.total(lanes.caps, lanes.present)
        # A row without a weight is a row of zeros with a usual cap, so that no slack is zero.
        caps = np.where(lanes.weights > 0, lanes.caps, total_cap / lanes.count)
        sizes = (abs(residuals) + EPS * abs(lanes.b) + spread / np.sqrt(lanes.count)) * lanes.present
        soft, reach = 0 * residuals, lanes.caps
        if lanes.f_scale is not None:  # the caps may be far beyond what any residual calls for
            soft = np.clip(residuals, -lanes.f_scale / 2, lanes.f_scale / 2)
            reach = np.minimum(reach, lanes.weights * lanes.largest(sizes))
        u, product = lanes.weights * soft, (lanes.total(reach, sizes) + lanes.penalty(x)) / lanes.count + _TINY
        room = caps - self._sign * u
        rows = _Pairs(room, np.maximum(self._sign * (residuals - soft), 0) + product / room)

        box = xp.zeros((2, 0, count)) if lanes.box is None else lanes.box
        near, margin = 1.0 * (abs(box) < _FARTHEST), np.sqrt(lanes.total(sizes, sizes) + _TINY)
        box = np.where(near > 0, box, 0)
        slack = np.maximum(self._sign * (x[: box.shape[1]] - box) * near, margin)
        self._state = x, u, caps, box, near, *rows, slack, product / slack * near
        self._merits, self._stalls = np.full(count, np.inf), np.zeros(count, int)

    def step(self) -> None:
        """Judge the present point, let the lanes that are done go, and move the others."""
        lanes, sign = self.lanes, self._sign
        x, u, caps, box, near, *pairs = self._state
        rows, bounds = _Pairs(*pairs[:2]), _Pairs(*pairs[2:])
        fit = lanes.fit(x)
        held = (sign * bounds.multiplier).sum(axis=0) if lanes.box is not None else 0 * x
        residuals, missed = lanes.b - fit, lanes.missed(x)
        outside = (sign * (x[: box.shape[1]] - box) - bounds.slack) * near
        gap = lanes.rows.group.sum(_sum(*rows))[0] + _sum(*bounds)

        tempered = lanes.tempered(residuals, fit)
        usual, misfit = lanes.losses(tempered) + lanes.penalty(x), np.sqrt(lanes.total(tempered, tempered))
        force, length = np.sqrt(lanes.total(u, u)), np.sqrt(column_inner(x, x))
        pull = force + ratio(lanes.losses(tempered), misfit) + ratio(lanes.penalty(x), length)
        size = length + np.sqrt(lanes.total(residuals, residuals))
        ridge = lanes.regularised(force + ratio(gap, size), size)
        gradient = lanes.gradient(u, x, ridge)
        merit = gap + column_inner(abs(lanes.tangent(gradient + held)), abs(x) + misfit)
        merit = np.fmin(merit, lanes.losses(abs(residuals)) + lanes.penalty(x))  # which is the gap for u = 0
        merit += _sum(abs(outside) - np.minimum(abs(outside), EPS * abs(box)), bounds.multiplier + pull)
        if missed is not None:
            merit += abs(missed).sum(axis=0) * (pull + abs(held).max(axis=0))
        fits_exactly = (misfit <= EPS * np.sqrt(lanes.total(fit, fit) + _TINY)) & (lanes.penalty(x) <= EPS * usual)
        aim = _AIM * usual + EPS * np.where(fits_exactly, _NEAR * pull * length, lanes.total(abs(u), abs(fit)))
        at_caps = np.where(
            rows.slack.min(axis=0) < EPS * caps, np.sign(u) * caps, u
        )  # which the sums of steps only come near
        at_bounds = x
        for side in lanes.box if lanes.box is not None else ():
            at_bounds = np.where(abs(x - side) <= _AT_A_BOUND * misfit, side, at_bounds)
        going = self._judge(Point(at_bounds, at_caps, held), gap, merit, aim, usual)

        self._merits, self._stalls, x, u, caps, box, near, residuals, outside, gradient, gap, ridge, missed, *pairs = (
            self.go_on(
                going,
                self._merits,
                self._stalls,
                x,
                u,
                caps,
                box,
                near,
                residuals,
                outside,
                gradient,
                gap,
                ridge,
                missed,
                *pairs,
            )
        )
        if not len(self.going):
            return
        rows, bounds = _Pairs(*pairs[:2]), _Pairs(*pairs[2:])
        direction = self._linearised(rows, bounds, near, u, residuals, outside, gradient, ridge, missed)
        step, length = self._predicted_and_corrected(direction, rows, bounds, near, gap)
        self.steps += 1
        moved = *rows.moved(step.rows, length), *bounds.moved(step.bounds, length)
        self._state = x + length * step.x, u + length * step.rows.slack[1], caps, box, near, *moved

    def _judge(self, point: Point, *figures: Array) -> Array:
        """Record the lanes whose merit is their best so far. Returns those that should go on.

        The merit is the gap with all that is out of balance. In the end, rounding adds more to it than a step gains.
        """
        gap, merit, aim, usual = self.space.fetch(*figures)
        self.record(merit < self._merits, point, ratio(merit, usual))
        in_the_noise = (gap < _NEAR * aim) | (gap < np.minimum(merit / _NEAR, _NEAR**2 * aim))
        self._stalls = np.where(merit < self._merits / 2, 0, self._stalls + in_the_noise)
        self._merits = np.fmin(self._merits, merit)
        unfinished = (merit > aim) & (gap > np.maximum(aim / _NEAR, _TINY**0.9))
        return unfinished & (self._stalls < _MOST_STALLS) & (self.steps < _MOST_STEPS)

    def _linearised(
        self, rows: _Pairs, bounds: _Pairs, near: Array, u: Array, residuals: Array, outside: Array, gradient: Array,
        ridge: Array | None, missed: Array | None,
    ) -> Callable[[Array, Array, bool], _Step]:  # fmt: skip
        """What gives Newton's step towards some products of the rows' pairs and of the bounds' pairs."""
        lanes, sign = self.lanes, self._sign
        steep_rows, steep_bounds = rows.multiplier / rows.slack, bounds.multiplier / bounds.slack
        softness = 0.0 if lanes.f_scale is None else ratio(1.0, lanes.weights)
        weights = lanes.present / (steep_rows[0] + steep_rows[1] + softness)
        excess = residuals if lanes.f_scale is None else residuals - softness * u
        if lanes.box is not None:
            ridge = steep_bounds.sum(axis=0) + (0 if ridge is None else ridge)
        newton = lanes.newton(weights, ridge, _ACCURACY)

        def direction(row_aims: Array, bound_aims: Array, refined: bool) -> _Step:
            of_rows, of_bounds = row_aims / rows.slack, bound_aims / bounds.slack * near
            wanted = excess - of_rows[0] + of_rows[1]
            pull = (
                gradient if lanes.box is None else gradient + (sign * (of_bounds - steep_bounds * outside)).sum(axis=0)
            )
            dx = newton(pull + lanes.rows.adjoint(weights * wanted), missed)
            du = weights * (wanted - lanes.rows.times(dx))
            if refined:  # the heaviest weights magnify the rounding errors of A dx
                more = newton(pull + lanes.gradient(du, dx, ridge), lanes.missed(dx, missed))
                dx, du = dx + more, du - weights * lanes.rows.times(more)
            room, distance = -sign * du, (sign * dx[: near.shape[1]] + outside) * near
            return _Step(
                dx,
                _Pairs(room, of_rows - rows.multiplier - steep_rows * room),
                _Pairs(distance, of_bounds - bounds.multiplier - steep_bounds * distance),
            )

        return direction

    def _predicted_and_corrected(
        self, direction: Callable[[Array, Array, bool], _Step], rows: _Pairs, bounds: _Pairs, near: Array, gap: Array
    ) -> tuple[_Step, Array]:
        """The step, and its length. The predictor aims at a gap of zero, and how far it gets sets the corrector's aim."""
        lanes, total = self.lanes, self.lanes.rows.group.sum

        def length_of(step: _Step, share: float) -> Array:
            reach = lanes.largest(-np.minimum(step.rows.slack / rows.slack, step.rows.multiplier / rows.multiplier))
            if lanes.box is not None:
                falls = np.minimum(step.bounds.slack / bounds.slack, ratio(step.bounds.multiplier, bounds.multiplier))
                reach = np.maximum(reach, lanes.largest(-falls))
            return 1 / np.maximum(reach / share, 1)

        predictor = direction(0.0, 0.0, False)
        length = length_of(predictor, 1.0)
        of_rows, of_bounds = (change.slack * change.multiplier for change in predictor[1:])
        second_order = total(of_rows.sum(axis=(0, 1)))[0] + of_bounds.sum(axis=(0, 1))
        left = (1 - length) * gap + length**2 * second_order
        pairs = 2 * total(np.array([rows.slack.shape[1]]))[0][0] + near.sum(axis=(0, 1))
        aim = gap / pairs * np.clip(left / gap, 0, 1) ** 3
        corrector = direction(aim - of_rows, aim - of_bounds, lanes.rows.may_be_singular)
        return corrector, length_of(corrector, _TO_BOUNDARY if self.steps < _BOLD_STEPS else _CAUTIOUSLY)
