"""Flexible conjugate gradients on the normal equations H d = g, where H = AᴴA + damp², with one read of A a step.

Each step has the length that fits best, so a poor direction cannot make the fit worse. `descend` is the reference
for the kernels that take many steps in one call. Vectors are (B, k, n), for B systems with k right-hand sides each.
"""

from __future__ import annotations

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .linalg import Array, Host, inner, ratio

#: A function that takes a direction p, and returns −H p and the curvature pᴴH p.
Product = Callable[[Array], tuple[Array, Array]]


class Descent(NamedTuple):
    """The state of conjugate gradients between two steps."""

    correction: Array  # (B, k, n): d so far
    gradient: Array  # (B, k, n): g − H d
    direction: Array  # (B, k, n): that of the last step
    gradient_change: Array  # (B, k, n): −H direction
    curvature: Array  # (B, k): directionᴴ H direction

    @classmethod
    def start(cls, xp: Any, gradient: Array) -> Descent:
        """Return the state before the first step, in which all but the gradient are zero."""
        zero = xp.zeros_like(gradient)
        return cls(zero, gradient, zero, zero, xp.zeros(gradient.shape[:2]))


class Sum(enum.IntEnum):
    """The inner products that a kernel adds up for each step and vector. With the preconditioner M, z = M g."""

    TURN = 0  # gradient_changeᴴ z, before the step
    MEASURE = 1  # gᴴ z, before the step
    SLOPE = 2  # directionᴴ g
    CURVATURE = 3  # directionᴴ H direction


class Trace(NamedTuple):
    """The coefficients of the steps that were taken, as real (steps, B, k) arrays."""

    share: Array  # β: the multiple of the last direction in this one
    length: Array  # α: the slope over the curvature
    slope: Array  # directionᴴ g, or its magnitude

    @classmethod
    def of(cls, sums: Host) -> Trace:
        """Return the trace of one system from a kernel's (steps + 2, 4, k) array of `Sum`s.

        Row i belongs to step i, counted from 1. Row 0 has only the curvature of the step before those.
        """
        turn, _, slope, curvature = sums.swapaxes(0, 1)[:, :, None]
        steps = int((curvature[1:] != 0).any(axis=(1, 2)).sum())  # a step that was not taken has no curvature
        taken = slice(1, steps + 1)
        return cls(ratio(turn[taken], curvature[:steps]), ratio(slope[taken], curvature[taken]), slope[taken])


def product(sweep: Product, damp: Host, put: Callable[[Host], Array]) -> Product:
    """Return the product with H = AᴴA + damp², given `sweep` for AᴴA and a damping that broadcasts to (B, k, n)."""
    if not damp.any():
        return sweep
    placed_damp = put(damp)

    def damped(direction: Array) -> tuple[Array, Array]:
        gradient_change, curvature = sweep(direction)
        scaled = placed_damp * direction
        return gradient_change - placed_damp * scaled, curvature + inner(scaled, scaled).real

    return damped


def step(state: Descent, suggested: Array, active: Array | None, product: Product) -> tuple[Descent, Trace]:
    """Take one step along the part of `suggested` that is conjugate to the last direction.

    `suggested` is the preconditioned gradient. Only the vectors that the (B, k) mask `active` marks move, or all if
    that is None.
    """
    share = ratio(inner(state.gradient_change, suggested), state.curvature)
    direction = suggested + share[:, :, None] * state.direction
    if active is not None:
        direction = np.where(active[:, :, None], direction, 0)
    gradient_change, curvature = product(direction)
    slope = inner(direction, state.gradient)
    length = ratio(slope, curvature)[:, :, None]
    state = Descent(
        state.correction + length * direction,
        state.gradient + length * gradient_change,
        direction,
        gradient_change,
        curvature,
    )
    return state, Trace(share.real[None], ratio(abs(slope), curvature)[None], abs(slope)[None])


def descend(state: Descent, diagonal: Array, cuts: Array, steps: int, product: Product) -> tuple[Descent, Trace]:
    """Take up to `steps` steps with the preconditioner M = diag(`diagonal`).

    A vector stops once its (gᴴM g)^½ has fallen to its entry of `cuts` times the value on entry.
    """
    no_steps = state.curvature[None][:0]
    traces = [Trace(no_steps, no_steps, no_steps)]
    aims = None
    for _ in range(steps):
        suggested = diagonal * state.gradient
        measure = abs(inner(state.gradient, suggested))
        if aims is None:
            aims = cuts * cuts * measure
        active = measure > aims
        if not active.any():
            break
        state, trace = step(state, suggested, active, product)
        traces.append(trace)
    return state, Trace(*map(np.concatenate, zip(*traces, strict=True)))
