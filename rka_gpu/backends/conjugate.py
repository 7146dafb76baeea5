"""Flexible conjugate gradients on the normal equations H d = g, with one sweep a step.

Each step has the length that fits best, so a poor direction cannot make the fit worse. `descend` is the reference
for the kernels that take many steps in one call.
"""

from __future__ import annotations

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .linalg import Array, Host, inner, ratio

#: From a direction p: −H p, and pᴴH p.
Product = Callable[[Array], tuple[Array, Array]]


class Descent(NamedTuple):
    """(B, k, n) arrays, and one (B, k). At the start, all but the gradient are zero."""

    correction: Array
    gradient: Array
    direction: Array
    gradient_change: Array  # −H direction
    curvature: Array

    @classmethod
    def start(cls, xp: Any, gradient: Array) -> Descent:
        zero = xp.zeros_like(gradient)
        return cls(zero, gradient, zero, zero, xp.zeros(gradient.shape[:2]))


class Sum(enum.IntEnum):
    """What a kernel adds up for each step and vector. With the preconditioner M, z = M g."""

    TURN = 0  # pushbackᴴ z, before the step
    MEASURE = 1  # gᴴ z, before the step
    SLOPE = 2  # directionᴴ g
    CURVATURE = 3


class Trace(NamedTuple):
    """Real (steps, B, k) figures of the steps that were taken."""

    share: Array  # of the last direction in this one
    length: Array
    slope: Array

    @classmethod
    def of(cls, sums: Host) -> Trace:
        """From a kernel's (steps + 2, 4, k) sums. The first row holds only the curvature from before the call."""
        turn, _, slope, curvature = sums.swapaxes(0, 1)[:, :, None]
        steps = int((curvature[1:] != 0).any(axis=(1, 2)).sum())
        taken = slice(1, steps + 1)
        return cls(ratio(turn[taken], curvature[:steps]), ratio(slope[taken], curvature[taken]), slope[taken])


def product(sweep: Product, damp: Host, put: Callable[[Host], Array]) -> Product:
    """The product with H = AᴴA + damp², from the product with AᴴA and a damping that broadcasts to (B, k, n)."""
    if not damp.any():
        return sweep
    each = put(damp)

    def damped(direction: Array) -> tuple[Array, Array]:
        (gradient_change, curvature), small = sweep(direction), each * direction
        return gradient_change - each * small, curvature + inner(small, small).real

    return damped


def step(state: Descent, suggested: Array, active: Array | None, product: Product) -> tuple[Descent, Trace]:
    """Along the part of the suggested direction that is conjugate to the last one."""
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
    """Up to that many steps with a diagonal M. A vector stops once its (gᴴM g)^½ has fallen to its share of `cuts`."""
    traces, aims = [Trace(*[state.curvature[None][:0]] * 3)], None
    for _ in range(steps):
        suggested = diagonal * state.gradient
        measure = abs(inner(state.gradient, suggested))
        aims = cuts * cuts * measure if aims is None else aims
        if not (active := measure > aims).any():
            break
        state, trace = step(state, suggested, active, product)
        traces.append(trace)
    return state, Trace(*map(np.concatenate, zip(*traces, strict=True)))
