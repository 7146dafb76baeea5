"""The normal equations H z = g for any g, by a system's own factorization.

A gradient through `solve` is one such solve. The estimators' leverages and standard errors take the whole inverse.
"""

from __future__ import annotations

import time
from typing import NamedTuple

import numpy as np

from .._inputs.matrix import Matrix
from .._monitor import Monitor
from ..backends import conjugate
from ..backends.base import Array, Host
from ..backends.conjugate import Descent
from ..backends.interface import put_scale
from ..backends.linalg import EPS, inner, power_of_two
from . import core, driver, problem, reading
from .factorization import Factorization
from .factors.of_rows import row_factor
from .system import System

_MOST_STEPS = 10_000
#: A factor whose relative error is below this is applied just once, since the caller refines z anyway.
_CLOSE = 1e-8


class Inverse(NamedTuple):
    """Arrays have x's shape. H = AᴴSA + damp² is inverted within the space of A's rows."""

    z: Array
    rest: Array | None  # the part of g in A's null space; None if there is none, or H was inverted there too


class DenseInverse(NamedTuple):
    """H⁺ = QᵀQ for one real system, on the host and in the caller's units."""

    factor: Host  # Q, with a row for each direction that counts
    error: float  # the likely relative error of H⁺ where that comes from a Gram matrix, and else 0
    factorization: Factorization


def _posed(system: System, damp: Host, weights: Array | None) -> tuple[problem.Problem, Monitor]:
    any_b = system.place().matrix.xp.zeros(system.shape[0])
    return driver.begin(problem.read(system, any_b, damp=damp, sample_weight=weights), time.perf_counter())


def dense_inverse(system: System, damp: Host, weights: Array | None, accuracy: float) -> DenseInverse:
    """For that damping of each column and those m weights. `plan.conclusive` explains the accuracy."""
    posed, monitor = _posed(system, damp, weights)
    with posed.matrix.active():
        block = reading.read_block(posed, monitor)
        found = core.factorization(block, monitor, accuracy)
        factor = posed.matrix.space.get(found.bound.factor)[0] / block.weighted().weight_unit[0]
    return DenseInverse(factor[factor.any(axis=1)], found.contraction, found)


def row_inverse(system: System, damp: Host, weights: Array | None, accuracy: float) -> Host | None:
    """For a wide system: Q with QᵀQ = (AAᵀ + damp²)⁻¹, as in `dual.py`. None unless it has that accuracy."""
    posed, monitor = _posed(system, damp, weights)
    with posed.matrix.active():
        block = reading.read_block(posed, monitor)
        found = row_factor(block.weighted(), block.kept.setup)
        if found is None or not EPS * np.max(found.bound.conditioning.amplification) ** 2 < accuracy:
            return None
        return posed.matrix.space.get(found.bound.factor)[0] / block.weighted().weight_unit[0]


def _descend(matrix: Matrix, factorization: Factorization, g: Array, eps: float) -> Array:
    space, state = matrix.space, Descent.start(matrix.space.xp, g)
    product, first = matrix.product(np.broadcast_to(matrix.damp[:, None], g.shape[:2])), None
    for _ in range(_MOST_STEPS):
        step = factorization.confined(factorization.apply(state.gradient))
        measure = np.sqrt(space.get(abs(inner(state.gradient, step))))
        first = measure if first is None else first
        if not (active := measure > eps * first).any():
            return state.correction + 0 * step  # which keeps a NaN of g
        state = conjugate.step(state, step, space.put(active), product)[0]
    raise np.linalg.LinAlgError("A is too close to singular for a gradient; add damp")


def solve(system: System, g: Array) -> Inverse:
    """For a reused system, and a g of x's shape."""
    any_b = system.place().matrix.xp.zeros((*system.shape[:-1], 1))
    posed, monitor = driver.begin(problem.read(system, any_b), time.perf_counter())
    space = posed.matrix.space
    with posed.matrix.active(), np.errstate(all="ignore"):
        block = reading.read_block(posed, monitor)
        matrix, factorization, eps = block.weighted(), core.factorization(block, monitor), float(np.finfo(g.dtype).eps)
        if not np.all(factorization.bound.conditioning.plausible & factorization.least_norm):
            raise np.linalg.LinAlgError("the rank of A is in doubt, so x has no gradient; add damp")
        whole = space.put(space.cast(g, matrix.op.work).reshape(matrix.batch or 1, matrix.n, -1).swapaxes(1, 2))
        null_space, unit = factorization.null_space, power_of_two(abs(whole).max(axis=2, keepdims=True))
        within = whole if null_space is None else null_space.remove(null_space.remove(whole))
        scale = put_scale(space, 1 / matrix.weight_unit[:, None, None])
        if factorization.exact and 0 < factorization.contraction < _CLOSE:
            z = factorization.confined(factorization.apply(within / unit))
        else:
            z = _descend(matrix, factorization, within / unit, eps)
        z = z * scale * unit * scale

        def shaped(vectors: Array) -> Array:
            return space.cast(space.put(vectors.swapaxes(1, 2)).reshape(g.shape), g.dtype)

        return Inverse(shaped(z), None if null_space is None else shaped(whole - within))
