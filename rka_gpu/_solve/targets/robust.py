"""Huber's loss and least absolute deviations, by a primal-dual interior-point method with Mehrotra's corrector.

Each row's loss is a maximum over a force u that is at most its cap in size:

    loss(r) = max of u r − softness u² / 2

That is s |r| for a cap of s and no softness, and half of s times Huber's for a cap of s f_scale and a softness of
1 / s. A bound is one more row, whose force has one sign and a cap that is too large to be reached. Each step is a
weighted least-squares problem, under the equalities. The forces solve the dual problem, so the duality gap proves x.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._monitor import CODE
from ..._result import Status
from ...backends.base import DEPENDENT, SAFE, Array, Host, spans
from ...backends.interface import Backend
from ...backends.linalg import EPS, ratio
from . import huber
from .base import Block, Fit, Proof, Solve, sums
from .design import Design, column_norms, row_space
from .equalities import Equalities

#: The share of the objective that the gap has to be within by default; and the one that the steps aim for.
_GAP, _AIM = 1e-9, 1e-13
#: The error of a residual, as a share of its terms.
_ROUNDING = 16 * EPS
#: A step that gains little counts as a stall once the gap is within this factor of the aim. No gap starts below the
#: second number.
_NEAR, _TINY = 1e4, 1e-150
_MOST_STEPS, _MOST_STALLS = 120, 3
#: A step goes the first share of the way to the boundary. That can cycle, so after this many it goes the second.
_TO_BOUNDARY, _BOLD_STEPS = (0.9995, 0.8), 25
#: A pivot is at least this share of its diagonal entry.
_FLOOR = 1e-15
#: A bound's cap is this many times the force that all other rows together could exert. Equalities can
#: call for more, so they multiply it by the second number.
_BEYOND, _BEYOND_WITH_EQUALITIES = 2, 1e4
#: In the aim, a residual counts as no more than this many times the mean fit, so that gross errors cannot loosen it.
_GROSS = 1e3


class _Rows(NamedTuple):
    """(rows, t) arrays. A row that is not `present` is a zero row. So are the equalities, whose forces have no cap."""

    b: Array
    present: Array
    caps: Array
    softness: Array  # or (1, t) zeros


class _Point(NamedTuple):
    x: Array
    force: Array
    above: Array  # how far the force is from each end of its range
    below: Array
    over: Array  # the parts of the residual that lie beyond the soft range, on each side
    under: Array


class Robust:
    """For a dense A. `f_scale` is Huber's; None is for absolute deviations."""

    def __init__(
        self, space: Backend, A: Host, f_scale: float | None, damp: Host | float, equalities: Equalities | None,
        sides: tuple[bool, ...], single: bool, setup: Solve,
    ) -> None:  # fmt: skip
        """`sides` tells whether there are lower bounds, and whether upper ones. With `single`, x will be rounded."""
        self.space, self.f_scale, self.equalities, (self.m, n) = space, f_scale, equalities, A.shape
        norms = column_norms(A.astype(float))
        norms[norms == 0] = norms.max() or 1
        self._balanced = equalities.balanced(norms) if equalities else Equalities(np.empty((0, n)), np.empty((0, 1)))
        self._sides, self._norms = [side for side in (0, 1) if sides[side]], space.put(norms[:, None])
        rows = np.vstack([A, self._balanced.C, *[np.diag(norms)] * len(self._sides)])
        spanning = rows if equalities else A
        if np.ndim(damp):  # x then leaves the space of the rows, along the columns that are damped
            spanning = np.vstack([spanning, np.diag(norms * (damp > 0)).astype(spanning.dtype)])
        # A bound's weight grows without limit, which does no harm to a factor only if it is on the diagonal.
        basis = None if self._sides else row_space(spanning, 0.0, setup)
        damping = damp**2 * (2 if f_scale is None else 1)
        self.design = Design(space, space.put(rows), np.diag(1 / norms) if basis is None else basis, damping)
        self._single = single
        self.stages: list[str] = []
        self._equal = slice(self.m, self.m + len(self._balanced.C))
        self._normals = space.put((self._balanced.C @ space.get(self.design.basis))[:, :, None])
        self._reach = np.max(damping) * np.linalg.norm(self._balanced.d) / norms.min() ** 2
        self._sizes = space.put(abs(A / norms).max(axis=1, keepdims=True))

    def _rows(self, block: Block) -> tuple[_Rows, Array]:
        """And the forces at the middle of their ranges."""
        xp, (m, t), soft = self.space.xp, block.b.shape, self.f_scale is not None
        weights = np.broadcast_to(block.weights, (m, t))
        present, filled = weights > 0, np.where(weights > 0, weights, weights.mean(axis=0))
        caps = filled * (self.f_scale or 1)
        parts = [(block.b, 1.0 * present, caps, 1 / filled if soft else 0 * caps, 0 * caps)]
        extra = [(np.broadcast_to(self.space.put(self._balanced.d), (len(self._balanced.d), t)), 0)]
        extra += [(block.bounds[side] * self._norms, 1 - 2 * side) for side in self._sides if block.bounds is not None]
        strongest = sums(caps * present, self._sizes) + EPS * caps.max(axis=0)
        if block.bounds is not None:  # the damping pulls x towards zero
            nearest = np.minimum(np.maximum(block.bounds[0], 0), block.bounds[1])
            strongest = strongest + abs(self.design.damping * nearest / self._norms).max(axis=0)
        if self.equalities:
            strongest = _BEYOND_WITH_EQUALITIES * (strongest + self._reach)
        for b, sign in extra:
            finite, hard = np.isfinite(b), xp.ones(b.shape) * _BEYOND * strongest
            parts.append((np.where(finite, b, 0), 1.0 * finite, hard, 0 * hard, sign * hard * finite))
        b, present, caps, softness, middle = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        present[self._equal] = 0
        return _Rows(b, present, caps, softness if soft else softness[:1]), middle

    def _residuals(self, rows: _Rows, x: Array) -> Array:
        return (rows.b - self.design.rows @ x) * rows.present

    def _metric(self, rows: _Rows) -> tuple[Array, Array]:
        """The weights of a least-squares fit, and their factors. A bound only settles what the data leave open."""
        weights = rows.caps * rows.present
        usual = weights[: self.m].mean(axis=0)
        weights[self.m :] = DEPENDENT * usual * rows.present[self.m :]
        weights[self._equal] = usual
        return weights, self.space.factor_packed(self.design.grams(weights), DEPENDENT)

    def _start(self, rows: _Rows, middle: Array, bounds: Array | None) -> _Point:
        (weights, factors), m = self._metric(rows), self.m
        forces = weights * rows.b
        forces[self._equal.stop :] = 0
        x = self.design.step(factors, self.design.gradient(forces, None))[0]
        x = x if bounds is None else np.clip(x, *bounds)
        r = self._residuals(rows, x)
        margin = (sums(rows.caps[:m], abs(r[:m]) + EPS * abs(rows.b[:m])) / m + _TINY) / rows.caps
        return _Point(x, middle, rows.caps, rows.caps, np.maximum(r, 0) + margin, np.maximum(-r, 0) + margin)

    def _newton(self, rows: _Rows, point: _Point, yielding: Array) -> Callable[[Array], tuple[Array, Array, Array]]:
        """What gives the changes of x, of the capped forces and of the equalities' forces, for a pull on each row.

        The equalities are met through their Schur complement. With a usual weight, they also keep the factor regular.
        """
        design, space, equal, normals = self.design, self.space, self._equal, self._normals
        weights, forces, missed = yielding, point.force, rows.b[equal] - design.rows[equal] @ point.x
        if self.equalities:
            weights, forces = weights.copy(), forces.copy()
            weights[equal] = yielding[: self.m].mean(axis=0)
            forces[equal] += weights[equal] * missed
        factors = space.factor_packed(design.grams(weights), _FLOOR)
        if self.equalities:
            responses = space.substitute(factors, np.broadcast_to(normals, (*normals.shape[:2], rows.b.shape[1])))[0]
            left, right = map(space.put, np.tril_indices(len(normals)))
            complement = space.factor_packed((normals[left] * responses[right]).sum(axis=1), _FLOOR)

        def direction(pull: Array) -> tuple[Array, Array, Array]:
            move, held = design.step(factors, design.gradient(yielding * pull + forces, point.x))[0], missed
            if self.equalities:
                held = space.substitute(complement, (missed - design.rows[equal] @ move)[None])[0][0]
                move = move + design.basis @ (responses * held[:, None]).sum(axis=0)
            return move, yielding * (pull - design.rows @ move), held

        return direction

    def _advance(self, rows: _Rows, point: _Point, r: Array, gap: Array, boldness: float) -> _Point:
        x, force, above, below, over, under = point
        up, down = 1 / above, 1 / below
        steep_up, steep_down = over * up, under * down
        yielding = rows.present / (steep_up + steep_down + rows.softness)
        direction, excess = self._newton(rows, point, yielding), r - rows.softness * force

        # The predictor aims at a gap of zero. How far it gets sets the corrector's aim.
        change = direction(excess)[1]
        rise, fall = change * up, change * down
        to_over, to_under = steep_up * change - over, -(steep_down * change + under)
        reach = np.maximum(rise.max(axis=0), 1 - rise.min(axis=0))
        length = 1 / np.maximum(np.maximum(reach, np.maximum(-fall.min(axis=0), 1 + fall.max(axis=0))), 1)
        to_over *= change
        to_under *= change
        left = (1 - length) * gap + length**2 * (to_under.sum(axis=0) - to_over.sum(axis=0))
        aim = gap / (2 * len(r)) * np.clip(left / gap, 0, 1) ** 3

        push_up, push_down = (aim + to_over) * up, (aim - to_under) * down
        move, change, held = direction(excess - push_up + push_down)
        to_over, to_under = push_up + steep_up * change - over, push_down - steep_down * change - under
        ends = [(change * up).max(axis=0), -(change * down).min(axis=0)]
        ends += -(to_over / over).min(axis=0), -(to_under / under).min(axis=0)
        length = 1 / np.maximum(np.stack(ends).max(axis=0) / boldness, 1)
        change *= length
        parts = force + change, above - change, below + change, over + length * to_over, under + length * to_under
        parts[0][self._equal] += length * held
        return _Point(x + length * move, *parts)

    def _losses(self, rows: _Rows, r: Array) -> Array:
        """Those of the data's rows."""
        size, caps = abs(r[: self.m]), rows.caps[: self.m]
        if self.f_scale is None:
            return caps * size
        within = np.minimum(size, self.f_scale)
        return caps * (within / self.f_scale) * (size - within / 2)

    def _minimise(self, rows: _Rows, point: _Point) -> tuple[Array, Array]:
        """x and the forces. Targets that are done leave the arrays."""
        space, m, t = self.space, self.m, rows.b.shape[1]
        x, force, places = point.x.copy(), point.force.copy(), np.arange(t)
        least, stalls = np.full(t, np.inf), np.zeros(t, int)
        for steps in range(_MOST_STEPS):
            r, gap = self._residuals(rows, point.x), sums(point.over, point.above) + sums(point.under, point.below)
            fit = abs(rows.b[:m] - r[:m])
            usual = self._losses(rows, np.minimum(abs(r[:m]), _GROSS * fit.mean(axis=0))).sum(axis=0)
            unbalanced = sums(abs(self.design.rows.T @ point.force - self.design.damping * point.x), abs(point.x))
            found, merit, aim = space.fetch(gap, gap + unbalanced, _AIM * usual + EPS * sums(abs(point.force[:m]), fit))

            # In the end, rounding errors upset the balance of the forces by more than a step gains.
            near, better = found < _NEAR * aim, np.flatnonzero(merit < least)
            stalls = np.where(
                merit < least / 2, 0, stalls + (near | (found < np.minimum(merit / _NEAR, _NEAR**2 * aim)))
            )
            at, kept, least = space.put(places[better]), space.put(better), np.fmin(least, merit)
            x[:, at], force[:, at] = point.x[:, kept], point.force[:, kept]
            if not (
                going := (merit > aim) & (found > np.maximum(aim / _NEAR, _TINY**0.9)) & (stalls < _MOST_STALLS)
            ).any():
                break
            if not going.all():
                kept = space.put(np.flatnonzero(going))
                rows = _Rows._make(part.take(kept, axis=1) for part in rows)
                point = _Point._make(part.take(kept, axis=1) for part in point)
                r, gap, places, least, stalls = (
                    r.take(kept, axis=1),
                    gap[kept],
                    places[going],
                    least[going],
                    stalls[going],
                )
            self.design.steps.add(steps + 1)
            point = self._advance(rows, point, r, gap, _TO_BOUNDARY[steps >= _BOLD_STEPS])
        return x, force

    def _tile(self, block: Block) -> Proof:
        (rows, middle), design, m = self._rows(block), self.design, self.m
        x, force = self._minimise(rows, self._start(rows, middle, block.bounds))
        x = x if block.bounds is None else np.clip(x, *block.bounds)
        x = self.equalities.nearest(self.space, x, block.bounds) if self.equalities else x
        r, (weights, factors) = self._residuals(rows, x), self._metric(rows)
        held, force = force[self._equal], np.clip(force, middle - rows.caps, middle + rows.caps)
        force[self._equal] = held
        objective = self._losses(rows, r).sum(axis=0)
        gap = objective - sums(force, r - rows.softness * force / 2)
        # The forces do not quite balance. What that could hide goes with the distance to x*, which the residuals limit.
        unbalanced = np.sqrt(design.step(factors, design.gradient(force, x))[1])
        gap = abs(gap) + 2 * unbalanced * np.sqrt(sums(weights[:m] * r[:m], r[:m]) + design.penalty(x))
        sizes = abs(rows.b) + abs(design.rows) @ abs(x)
        exact = self._losses(rows, _ROUNDING * sizes * rows.present)
        objective += design.penalty(x) / 2
        rounding = _ROUNDING * sums(abs(force), sizes) + exact.sum(axis=0)
        return Proof(x, sums(block.weights * r[:m], r[:m]), np.fmin(gap, objective), objective, rounding)

    def _by(self, method: Callable[[Block], Proof], block: Block, tol: float | None) -> Fit:
        space, t = self.space, block.b.shape[1]
        tiles = space.each(method, [block.of(span) for span in spans(t, self.design.tile)])
        x, *figures = (np.concatenate(parts, axis=-1) for parts in zip(*tiles, strict=True))
        squares, gap, objective, rounding = space.fetch(*figures)
        allowed, moved = (tol or _GAP) * objective + rounding, np.zeros(t)
        if self._single:
            shift = abs(self.design.rows[: self.m] @ (x - space.cast(space.cast(x, np.float32), float)))
            moved = space.get(sums(block.weights, shift)) * (self.f_scale or 1)
        proved, gap = (gap + moved * (tol is not None) <= allowed) & (gap < np.inf), gap + moved
        codes = np.where(proved, CODE[Status.CONVERGED], CODE[Status.PRECISION_LIMIT])
        peak, weight = space.fetch(abs(block.b).max(axis=0), block.weights.max(axis=0))
        for size in (peak + (peak == 0), weight, self.f_scale or 1):  # beyond that, the gap could underflow
            codes = np.where((size > 1 / SAFE) & (size < SAFE), codes, CODE[Status.OUT_OF_RANGE])
        error = ratio(gap, np.maximum(objective, rounding / (tol or _GAP)))
        return Fit(x, codes, np.sqrt(squares), error, np.full(t, -1, np.int32))

    def fit(self, block: Block, tol: float | None) -> Fit:
        """Newton's method is quicker where it applies."""
        if self.f_scale is None or self.equalities or self._sides:
            self.stages.append("interior point")
            return self._by(self._tile, block, tol)
        self.stages.append("newton")
        found = self._by(partial(huber.minimise, self.design, self.f_scale), block, tol)
        if len(rest := np.flatnonzero(found.codes != CODE[Status.CONVERGED])):
            self.stages.append("interior point")
            found.take(self.space, rest, self._by(self._tile, block.of(self.space.put(rest)), tol))
        return found
