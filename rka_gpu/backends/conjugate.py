"""Flexible conjugate gradients on the normal equations H d = g, with one sweep a step.

Each step has the length that fits best, so a poor direction cannot make the fit worse. `descend` is the reference
for the kernels that take many steps in one call.
"""

from __future__ import annotations

import enum
from abc import ABC, abstractmethod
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
    pushback: Array  # −H direction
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


class Extension(NamedTuple):
    """With the columns scaled, the Gram matrix has the inverse diag(inside) + E S⁻¹ Eᵀ, where S is what is left.

    S has coordinates of its own: each column of R is scaled by a power of two, to a length between ½ and 1.
    """

    E: Any  # CSR (n, columns of R): it extends values for R to the whole x that fits best
    inside: Host  # (n,): 0 outside the block, and about 1 in it
    scale: Host  # those powers of two; 0 for a zero column
    kept: Host | None = None  # the columns of R that all this covers, if not every one


class Reduced(ABC):
    """A weighted matrix, split into a block of columns no two of which share a row, and the others, R.

    U is the block with each column scaled to unit length, counting its damping. Its Gram matrix is the identity, so
    its unknowns follow from the others, for which Rᵀ (I − U Uᵀ) R + damp² is left. Vectors are (1, k, columns).
    """

    block: Host  # its columns, in ascending order
    others: Host  # and those of R
    longest_row: int  # of R
    sizes: Host  # the entries of R in the rows of each column of U

    @abstractmethod
    def inward(self, others: Array) -> Array:
        """Uᵀ R others"""

    @abstractmethod
    def outward(self, block: Array) -> Array:
        """Rᵀ U block"""

    @abstractmethod
    def descend(self, state: Descent, diagonal: Array, damp: Host, cuts: Host, steps: int) -> tuple[Descent, Trace]:
        """`descend` on what is left."""

    @abstractmethod
    def rest(self, kept: Host | None = None) -> Any:
        """Those columns of R as a SciPy CSR array, with the rows in some order. Zeros in a row may be out of order."""

    @property
    @abstractmethod
    def nests(self) -> bool:
        """Whether many columns of R seem to be sums of columns of U, as main effects are of their interaction."""

    @abstractmethod
    def extension(self, scale: Host) -> Extension:
        """For the (n,) reciprocals of the damped column norms. It reads the copy of A once, as does `complement`."""

    @abstractmethod
    def complement(self, extension: Extension) -> Host:
        """The upper triangle of S without R's damping. Beside a few eps, each term adds an error of eps / 1024."""


def product(sweep: Product, damp: Host, put: Callable[[Host], Array]) -> Product:
    """That of H = AᴴA + damp², from that of AᴴA and a (B, k) damping."""
    if not damp.any():
        return sweep
    each = put(damp[:, :, None])

    def damped(direction: Array) -> tuple[Array, Array]:
        (pushback, curvature), small = sweep(direction), each * direction
        return pushback - each * small, curvature + inner(small, small).real

    return damped


def step(state: Descent, suggested: Array, active: Array | None, product: Product) -> tuple[Descent, Trace]:
    """Along the part of the suggested direction that is conjugate to the last one."""
    share = ratio(inner(state.pushback, suggested), state.curvature)
    direction = suggested + share[:, :, None] * state.direction
    if active is not None:
        direction = np.where(active[:, :, None], direction, 0)
    pushback, curvature = product(direction)
    slope = inner(direction, state.gradient)
    length = ratio(slope, curvature)[:, :, None]
    state = Descent(
        state.correction + length * direction, state.gradient + length * pushback, direction, pushback, curvature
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
