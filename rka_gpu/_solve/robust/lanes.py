"""The robust problems of some lanes, in units that keep all squares in range. A lane is one target of one system.

Each row's loss is a maximum over a dual variable u, which lies between the row's two caps:

    loss(r) = max of u r − softness u² / 2

With no softness, that is w |r| for caps of w, and a quantile's loss for caps of w times its two slopes. It is half of w
times Huber's for caps of w f_scale and a softness of 1 / w.

The objective is the sum of those losses, and Σ ridge x² / 2.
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
#: Where the rank is full, the pull on x is only there to keep the Hessian regular, and has this share of the noise.
_FULL_RANK_PULL = 1e-10
#: A residual counts as no more than this many times the mean fit, so that gross errors cannot loosen a relative test.
_GROSS = 1e3
#: A pivot of the equalities' Schur complement is at least this share of its diagonal entry.
_FLOOR = 1e-15


@dataclass(frozen=True)
class Lanes:
    """A's columns have a length of about 1, and the largest entries of b and of the weights are about 1."""

    rows: Rows
    slopes: tuple[float, float]  # those of the `Loss`
    b: Array  # (m, t): zero where the weight is
    weights: Array  # (m, t)
    f_scale: Array | None  # (t,); None for a loss that is linear on both sides
    ridge: Array | None  # (n, t)
    box: Array | None  # (2, n, t)
    #: The equalities: (p, n, t) orthonormal rows, and their (p, t) values.
    normals: Array | None
    values: Array | None
    #: (t,): the share of A's entries that is rounding. No direction that A sees less than this is followed.
    noise: Array
    #: (t,): the share of A's entries with which `regularised` pulls x towards zero.
    pull: Array
    units: Array  # (n, t): the caller's x is this much larger

    @classmethod
    def of(cls, rows: Rows, block: Block, loss: Loss, equalities: Equalities | None, ranks: Host) -> Lanes:
        """For the targets of a block's one system, or for its systems with one target each.

        `ranks` are those that the core has found for the lanes, or −1.
        """
        space, group, count, f_scale = rows.space, rows.group, len(ranks), loss.f_scale

        def as_lanes(array: Any, length: int) -> Any:
            lanes = array[..., 0, :, :] if block.shape[0] == 1 else array[..., 0].swapaxes(-1, -2)
            return np.broadcast_to(lanes, (*lanes.shape[:-2], length, count))

        def largest(values: Array) -> Host:
            return group.max(space.get(values.max(axis=0)) if len(values) else np.zeros(count))

        m, n = rows.shape
        weights = space.xp.ones((m, count)) if block.weights is None else space.put(as_lanes(block.weights[:, :m], m))
        b = np.where(weights > 0, space.cast(space.put(as_lanes(block.b[:, :m], m)), float), 0)
        box = None if block.box is None else as_lanes(block.box, n)
        normals, values = (None, None) if equalities is None else equalities.orthonormal(1 / rows.scale.T)

        # The bounds or the equalities may force a fit that is larger than b.
        size = largest(abs(b))
        size = size if box is None else np.maximum(size, (abs(np.clip(0, *box)) / rows.scale).max(axis=0))
        size = size if values is None else np.maximum(size, abs(values).max(axis=(1, 2)))
        unit, weight_unit = power_of_two(size), power_of_two(largest(weights))
        units, ridge = unit * np.broadcast_to(rows.scale, (n, count)), None
        if block.damp.any():
            ridge = (as_lanes(block.damp, n) * rows.scale / np.sqrt(weight_unit)) ** 2
            # Huber's objective is divided by 2 unit². Any other is divided only by unit.
            ridge = space.put(np.minimum(ridge if f_scale else 2 * unit * ridge, _LARGEST_RIDGE))
        if normals is not None and values is not None:
            normals = space.put(np.broadcast_to(normals.transpose(1, 2, 0), (normals.shape[1], n, count)))
            values = space.put(values[:, :, 0].T / unit)
        noise = np.where((ranks >= 0) & (ranks < n), max(resolution(block.matrix), _NOISE), _NOISE)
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
            pull=space.put(np.where(ranks == n, _FULL_RANK_PULL * noise, noise)),
            units=space.put(units),
        )

    def part(self, chosen: Host) -> Lanes:
        """A copy of the listed lanes."""
        placed = self.rows.space.put(chosen)
        arrays = {
            field.name: getattr(self, field.name) for field in fields(self) if field.name not in ("rows", "slopes")
        }
        taken = {name: array.take(placed, axis=-1) for name, array in arrays.items() if array is not None}
        return replace(self, rows=self.rows.part(chosen), **taken)

    def inverted_by(self, inversion: Inversion) -> Lanes:
        rows = copy.copy(self.rows)
        rows.inversion = inversion
        return replace(self, rows=rows)

    def total(self, u: Array, v: Array) -> Array:
        """Σ u v over the rows of all ranks."""
        return self.rows.group.sum(column_inner(u, v))[0]

    def norms(self, values: Array) -> Array:
        """The 2-norms over the rows of all ranks."""
        return np.sqrt(self.total(values, values))

    def largest(self, values: Array) -> Array:
        """The largest of (…, t) values on any rank, or 0 if a rank has none."""
        flat = values.reshape(-1, values.shape[-1])
        return self.rows.group.max(flat.max(axis=0) if len(flat) else np.zeros(flat.shape[1]))

    @cached_property
    def present(self) -> Array:
        return 1.0 * (self.weights > 0)

    @cached_property
    def count(self) -> Array:
        """The rows that have a weight."""
        return self.total(self.present, self.present)

    @cached_property
    def caps(self) -> Array:
        """The size that u may reach on either side, before the `slopes` apply."""
        return self.weights if self.f_scale is None else self.weights * self.f_scale

    def cap_towards(self, direction: Array) -> Array:
        """The size that u may reach on the side of that sign."""
        above, below = self.slopes
        return self.caps * (above if above == below else np.where(direction > 0, above, below))

    @cached_property
    def _least_b(self) -> Array:
        return ratio(1.0, self.largest(ratio(1.0, abs(self.b))))

    def times(self, x: Array) -> Array:
        """Ax, and zero in the rows that have no weight."""
        return self.rows.times(x) * self.present

    def losses(self, residuals: Array) -> Array:
        """The weighted sum of the losses of those residuals."""
        return self.total(self.weights, row_losses(residuals, self.f_scale, self.slopes))

    def penalty(self, x: Array) -> Array:
        return 0.0 if self.ridge is None else column_inner(self.ridge * x, x) / 2

    def start(self, x: Array) -> Array:
        """The starting x in the lanes' units. It is zero where x's penalty alone exceeds the objective at zero."""
        x = x / self.units
        return x if self.ridge is None else x * (self.penalty(x) <= self.losses(self.b))

    def tempered(self, residuals: Array, fit: Array) -> Array:
        """The residuals, with the gross ones cut down."""
        largest = _GROSS * self.total(abs(fit), self.present) / self.count + self._least_b
        return np.maximum(np.minimum(residuals, largest), -largest)

    def gradient(self, u: Array, x: Array, ridge: Array | None) -> Array:
        """Aᵀu − ridge ∘ x: the direction in which those dual variables pull x."""
        pull = self.rows.adjoint(u)
        return pull if ridge is None else pull - ridge * x

    def regularised(self, u_norm: Array, x_norm: Array) -> Array | None:
        """The ridge, with a little more that keeps x out of A's null space, for dual variables and an x of those norms.

        That is pull ‖u‖ / ‖x‖, so it adds no more to the gradient than changing A's entries by their `noise` would.
        """
        if not self.rows.may_be_singular:
            return self.ridge
        more = self.pull * ratio(u_norm, x_norm) + self.rows.space.xp.zeros(self.units.shape)
        return more if self.ridge is None else self.ridge + more

    def in_null_space(self, vectors: Array) -> Array:
        """The part of (n, t) vectors in the null space of C, along which the equalities keep holding."""
        if self.normals is None:
            return vectors
        return vectors - (self.normals * (self.normals * vectors).sum(axis=1, keepdims=True)).sum(axis=0)

    def infeasibility(self, x: Array, values: Array | None = None) -> Array | None:
        """(p, t): what x leaves of the equalities' values, or of other ones."""
        if self.normals is None:
            return None
        return (self.values if values is None else values) - (self.normals * x).sum(axis=1)

    def newton(self, weights: Array, ridge: Array | None, accuracy: float) -> Callable[[Array, Array | None], Array]:
        """The function from a gradient and an `infeasibility` to Newton's step, for the Hessian AᵀWA + ridge.

        With M for the Hessian's inverse and C for the equalities, it applies M − M Cᵀ (C M Cᵀ)⁻¹ C M.
        """
        space, inverse, normals = self.rows.space, self.rows.inverse(weights, ridge, accuracy), self.normals
        if normals is None:
            return lambda gradient, infeasibility: inverse(gradient[None])[0]
        responses = inverse(normals)
        multipliers = schur_solver(space, normals.transpose(2, 0, 1) @ responses.transpose(2, 1, 0), _FLOOR)

        def step(gradient: Array, infeasibility: Array | None) -> Array:
            free = inverse(self.in_null_space(gradient)[None])[0]
            left_over = (0 if infeasibility is None else infeasibility) - (normals * free).sum(axis=1)
            return free + (responses * multipliers(left_over[None])[0][:, None]).sum(axis=0)

        return step
