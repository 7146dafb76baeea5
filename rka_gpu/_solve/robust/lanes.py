"""Robust problems in their dual form, and in units that keep all squares in range.

A *lane* is one right-hand side, or *target*, of one system, and arrays have the t lanes on their last axis. The
objective of a lane is the sum of its rows' losses, plus the penalty Σ ridge x² / 2. x may have bounds, and p equalities
C x = d. The loss of a row with the residual r and the weight w is a maximum over a dual variable u, which lies between
the row's two *caps*:

    loss(r) = max of u r − softness u² / 2

- w |r| has caps of w, and no softness.
- A quantile's loss has caps of w times its two slopes, and no softness.
- Half of w times Huber's loss, with the threshold f_scale, has caps of w f_scale, and a softness of 1 / w.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...backends.base import Array, Host
from ...backends.linalg import column_inner, power_of_two, ratio
from ..block import Block
from ..equalities import Equalities, schur_solver
from ..loss import Loss, row_losses
from ..rank.cut import resolution
from .inverses import Inversion
from .rows import Rows

#: In the units of a lane, `f_scale` is cut down to this, which no residual comes near.
_LARGEST_F_SCALE = 1e60
#: A ridge is cut down to this, at which it holds x at zero.
_LARGEST_RIDGE = 1e200
#: In double precision, this share of A's entries counts as rounding.
_NOISE = 1e-14
#: Where the rank is full, regularisation is only there to keep the Hessian regular, and is this share of the noise.
_FULL_RANK_SHARE = 1e-10
#: `winsorised` cuts residuals down to this many times the mean fit, so that outliers cannot loosen a test.
_GROSS = 1e3
#: A pivot of the equalities' Schur complement is at least this share of its diagonal entry.
_PIVOT_FLOOR = 1e-15


@dataclass(frozen=True)
class Lanes:
    """The data of t lanes. A's column norms, and the largest entries of b and of the weights, are about 1."""

    rows: Rows
    slopes: tuple[float, float]  # of a linear loss, for positive and for negative residuals
    b: Array  # (m, t): zero where the weight is zero
    weights: Array  # (m, t)
    f_scale: Array | None  # (t,); None for a loss that is linear on both sides
    ridge: Array | None  # (n, t); None without damping
    box: Array | None  # (2, n, t): the lower and the upper bounds
    #: The equalities: C as (p, n, t) orthonormal rows, and d as (p, t). None if there are none.
    normals: Array | None
    values: Array | None
    #: (t,): the share of A's entries that is rounding. No direction that A sees less than this is followed.
    noise: Array
    #: (t,): the strength of what `regularised` adds to the ridge, as a share of A's entries.
    regularisation: Array
    units: Array  # (n, t): the caller's x is this much larger

    @classmethod
    def of(cls, rows: Rows, block: Block, loss: Loss, equalities: Equalities | None, ranks: Host) -> Lanes:
        """Make lanes of the targets of a block's one system, or of its systems with one target each.

        `ranks` has the rank that least squares found for each lane, or −1 if it is unknown.
        """
        space, group, f_scale = rows.space, rows.group, loss.f_scale
        count = len(ranks)

        def as_lanes(array: Any, length: int) -> Any:
            """Turn a (…, B, length, k) array of the block into a (…, length, t) one."""
            lanes = array[..., 0, :, :] if block.shape[0] == 1 else array[..., 0].swapaxes(-1, -2)
            return np.broadcast_to(lanes, (*lanes.shape[:-2], length, count))

        def largest(values: Array) -> Host:
            """Return the largest of (m, t) values over the rows of all processes."""
            return group.max(space.get(values.max(axis=0)) if len(values) else np.zeros(count))

        m, n = rows.shape
        weights = space.xp.ones((m, count)) if block.weights is None else space.put(as_lanes(block.weights[:, :m], m))
        b = np.where(weights > 0, space.cast(space.put(as_lanes(block.b[:, :m], m)), float), 0)
        box = None if block.box is None else as_lanes(block.box, n)
        normals, values = (None, None) if equalities is None else equalities.orthonormal(1 / rows.scale.T)

        # The bounds or the equalities may force a fit that is larger than b.
        size = largest(abs(b))
        if box is not None:
            size = np.maximum(size, (abs(np.clip(0, *box)) / rows.scale).max(axis=0))
        if values is not None:
            size = np.maximum(size, abs(values).max(axis=(1, 2)))
        unit = power_of_two(size)
        weight_unit = power_of_two(largest(weights))
        units = unit * np.broadcast_to(rows.scale, (n, count))

        ridge = None
        if block.damp.any():
            ridge = (as_lanes(block.damp, n) * rows.scale / np.sqrt(weight_unit)) ** 2
            # Huber's objective is divided by 2 unit². Any other is divided only by unit.
            ridge = space.put(np.minimum(ridge if f_scale else 2 * unit * ridge, _LARGEST_RIDGE))
        if normals is not None and values is not None:
            normals = space.put(np.broadcast_to(normals.transpose(1, 2, 0), (normals.shape[1], n, count)))
            values = space.put(values[:, :, 0].T / unit)
        singular = (ranks >= 0) & (ranks < n)
        noise = np.where(singular, max(resolution(block.matrix), _NOISE), _NOISE)
        return cls(
            rows=rows,
            slopes=loss.slopes,
            b=b / space.put(unit),
            weights=weights / space.put(weight_unit),
            f_scale=None if f_scale is None else space.put(np.minimum(f_scale / unit, _LARGEST_F_SCALE)),
            ridge=ridge,
            box=None if box is None else space.put(box / units),
            normals=normals,
            values=values,
            noise=space.put(noise),
            regularisation=space.put(np.where(ranks == n, _FULL_RANK_SHARE * noise, noise)),
            units=space.put(units),
        )

    def part(self, chosen: Host) -> Lanes:
        """Return a copy of the lanes with the `chosen` indices."""
        placed = self.rows.space.put(chosen)
        names = [field.name for field in fields(self) if field.name not in ("rows", "slopes")]
        arrays = {name: getattr(self, name) for name in names}
        taken = {name: array.take(placed, axis=-1) for name, array in arrays.items() if array is not None}
        return replace(self, rows=self.rows.part(chosen), **taken)

    def inverted_by(self, inversion: Inversion) -> Lanes:
        """Return these lanes with another way to invert Newton's Hessian."""
        rows = copy.copy(self.rows)
        rows.inversion = inversion
        return replace(self, rows=rows)

    def inner(self, u: Array, v: Array) -> Array:
        """Return Σ u v over the rows of all processes, for each lane."""
        return self.rows.group.sum(column_inner(u, v))[0]

    def norms(self, values: Array) -> Array:
        """Return the 2-norms of (m, t) values over the rows of all processes."""
        return np.sqrt(self.inner(values, values))

    def largest(self, values: Array) -> Array:
        """Return each lane's largest of the (…, t) values on any process. One with no values contributes 0."""
        flat = values.reshape(-1, values.shape[-1])
        return self.rows.group.max(flat.max(axis=0) if len(flat) else np.zeros(flat.shape[1]))

    @cached_property
    def present(self) -> Array:
        """An (m, t) array of 1 for the rows that have a weight, and 0 for the others."""
        return 1.0 * (self.weights > 0)

    @cached_property
    def count(self) -> Array:
        """The number of rows that have a weight, for each lane."""
        return self.inner(self.present, self.present)

    @cached_property
    def caps(self) -> Array:
        """The size that u may reach on either side, before the `slopes` apply."""
        return self.weights if self.f_scale is None else self.weights * self.f_scale

    def cap_towards(self, direction: Array) -> Array:
        """Return the size that u may reach on the side that has the sign of `direction`."""
        above, below = self.slopes
        return self.caps * (above if above == below else np.where(direction > 0, above, below))

    @cached_property
    def _least_b(self) -> Array:
        """The least |b_i| that is not zero, for each lane; or 0 if there is none."""
        return ratio(1.0, self.largest(ratio(1.0, abs(self.b))))

    def times(self, x: Array) -> Array:
        """Return Ax, with zeros in the rows that have no weight."""
        return self.rows.times(x) * self.present

    def losses(self, residuals: Array) -> Array:
        """Return the weighted sum of the residuals' losses, for each lane."""
        return self.inner(self.weights, row_losses(residuals, self.f_scale, self.slopes))

    def penalty(self, x: Array) -> Array:
        """Return Σ ridge x² / 2 for each lane."""
        return 0.0 if self.ridge is None else column_inner(self.ridge * x, x) / 2

    def start(self, x: Array) -> Array:
        """Return the caller's x in the lanes' units, or zero where its penalty alone exceeds the objective at zero."""
        x = x / self.units
        return x if self.ridge is None else x * (self.penalty(x) <= self.losses(self.b))

    def winsorised(self, residuals: Array, fit: Array) -> Array:
        """Return the residuals, cut down to `_GROSS` times the mean of |Ax|, plus the least nonzero |b_i|."""
        largest = _GROSS * self.inner(abs(fit), self.present) / self.count + self._least_b
        return np.maximum(np.minimum(residuals, largest), -largest)

    def gradient(self, u: Array, x: Array, ridge: Array | None) -> Array:
        """Return Aᵀu − ridge ∘ x, the downhill gradient in x for the dual variables u."""
        of_rows = self.rows.adjoint(u)
        return of_rows if ridge is None else of_rows - ridge * x

    def regularised(self, u_norm: Array, x_norm: Array) -> Array | None:
        """Return the ridge, with a little more if need be to keep x out of A's null space. None is no ridge at all.

        The addition is `regularisation` · ‖u‖ / ‖x‖, so it changes the gradient by no more than changing A's entries by
        their `noise` would.
        """
        if not self.rows.may_be_singular:
            return self.ridge
        more = self.regularisation * ratio(u_norm, x_norm) + self.rows.space.xp.zeros(self.units.shape)
        return more if self.ridge is None else self.ridge + more

    def in_null_space(self, vectors: Array) -> Array:
        """Project (n, t) vectors onto the null space of C, along which the equalities C x = d keep holding."""
        if self.normals is None:
            return vectors
        return vectors - (self.normals * (self.normals * vectors).sum(axis=1, keepdims=True)).sum(axis=0)

    def infeasibility(self, x: Array, values: Array | None = None) -> Array | None:
        """Return the (p, t) residuals d − C x, with `values` for d if they are given; or None without equalities."""
        if self.normals is None:
            return None
        return (self.values if values is None else values) - (self.normals * x).sum(axis=1)

    def newton(self, weights: Array, ridge: Array | None, accuracy: float) -> Callable[[Array, Array | None], Array]:
        """Factor the Hessian AᵀWA + ridge. Return a function from a gradient and an `infeasibility` to Newton's step.

        With M for the Hessian's inverse and C for the equalities, it applies M − M Cᵀ (C M Cᵀ)⁻¹ C M to the gradient,
        and adds a step that removes the infeasibility. An iterative M may leave a share `accuracy` of a gradient.
        """
        space, normals = self.rows.space, self.normals
        inverse = self.rows.inverse(weights, ridge, accuracy)
        if normals is None:
            return lambda gradient, infeasibility: inverse(gradient[None])[0]
        responses = inverse(normals)  # M Cᵀ
        schur_complements = normals.transpose(2, 0, 1) @ responses.transpose(2, 1, 0)
        multipliers = schur_solver(space, schur_complements, _PIVOT_FLOOR)

        def step(gradient: Array, infeasibility: Array | None) -> Array:
            free = inverse(self.in_null_space(gradient)[None])[0]
            left_over = (0 if infeasibility is None else infeasibility) - (normals * free).sum(axis=1)
            return free + (responses * multipliers(left_over[None])[0][:, None]).sum(axis=0)

        return step
