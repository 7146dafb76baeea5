"""The normal equations H z = g for any g, by a system's own factorisation. H = AᴴSA + damp², for the weights S.

Differentiating a least-squares solution takes one such solve. The estimators' leverages and standard errors take the
whole inverse.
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

#: Conjugate gradients give up after this many steps, and A is then reported as too close to singular.
_MAX_STEPS = 10_000
#: An inverse whose relative error is below this is applied with no iteration, since the caller refines z anyway.
_MAX_DIRECT_ERROR = 1e-8


class Inverse(NamedTuple):
    """The solution z = H⁺g, within the space of A's rows, and the rest of g. Both have x's shape."""

    z: Array
    rest: Array | None  # the part of g in A's null space; None if there is none, or H was inverted there too


class DenseInverse(NamedTuple):
    """H⁺ = QᵀQ for one real system, on the host and in the caller's units."""

    factor: Host  # Q, with a row for each direction that counts
    error: float  # the likely relative error of H⁺ where that comes from a Gram matrix, and else 0
    factorization: Factorization


def _begin_without_b(system: System, damp: Host, weights: Array | None) -> tuple[problem.Problem, Monitor]:
    """Return a problem and its monitor for a b of zeros, for a caller that wants only the factorisation."""
    dummy_b = system.place().matrix.xp.zeros(system.shape[0])
    return driver.begin(problem.read(system, dummy_b, damp=damp, sample_weight=weights), time.perf_counter())


def dense_inverse(system: System, damp: Host, weights: Array | None, accuracy: float) -> DenseInverse:
    """Return a factor of H⁺, for the given damping of each column and m weights.

    It comes from the Gram matrix if the likely relative error is then at most `accuracy`, and otherwise from QR.
    """
    posed, monitor = _begin_without_b(system, damp, weights)
    with posed.matrix.active():
        block = reading.read_block(posed, monitor)
        found = core.factorization(block, monitor, accuracy)
        factor = posed.matrix.space.get(found.bound.factor)[0] / block.weighted().weight_unit[0]
    return DenseInverse(factor[factor.any(axis=1)], found.contraction, found)


def row_inverse(system: System, damp: Host, weights: Array | None, accuracy: float) -> Host | None:
    """Return Q with QᵀQ = (AAᵀ + damp²)⁻¹ for a wide system, as in `dual.py`.

    Return None if there is no such factor, or if eps times its squared condition estimate is not below `accuracy`.
    """
    posed, monitor = _begin_without_b(system, damp, weights)
    with posed.matrix.active():
        block = reading.read_block(posed, monitor)
        found = row_factor(block.weighted(), block.kept.setup)
        if found is None or not EPS * np.max(found.bound.conditioning.amplification) ** 2 < accuracy:
            return None
        return posed.matrix.space.get(found.bound.factor)[0] / block.weighted().weight_unit[0]


def _conjugate_gradients(matrix: Matrix, factorization: Factorization, g: Array, eps: float) -> Array:
    """Solve H z = g by conjugate gradients with the preconditioner M, until √(gᴴM g) has fallen by the factor `eps`."""
    space = matrix.space
    state = Descent.start(space.xp, g)
    product = matrix.product(np.broadcast_to(matrix.damp[:, None], g.shape[:2]))
    first = None
    for _ in range(_MAX_STEPS):
        step = factorization.confined(factorization.apply(state.gradient))
        measure = np.sqrt(space.get(abs(inner(state.gradient, step))))
        first = measure if first is None else first
        active = measure > eps * first
        if not active.any():
            return state.correction + 0 * step  # which keeps a NaN of g
        state = conjugate.step(state, step, space.put(active), product)[0]
    raise np.linalg.LinAlgError("A is too close to singular for a gradient; add damp")


def solve(system: System, g: Array) -> Inverse:
    """Solve H z = g for a reused system and a g of x's shape. Raise LinAlgError if A is too close to singular."""
    dummy_b = system.place().matrix.xp.zeros((*system.shape[:-1], 1))
    posed, monitor = driver.begin(problem.read(system, dummy_b), time.perf_counter())
    space = posed.matrix.space
    with posed.matrix.active(), np.errstate(all="ignore"):
        block = reading.read_block(posed, monitor)
        matrix = block.weighted()
        factorization = core.factorization(block, monitor)
        if not np.all(factorization.bound.conditioning.plausible & factorization.least_norm):
            raise np.linalg.LinAlgError("the rank of A is in doubt, so x has no gradient; add damp")

        whole = space.put(space.cast(g, matrix.op.work).reshape(matrix.batch or 1, matrix.n, -1).swapaxes(1, 2))
        unit = power_of_two(abs(whole).max(axis=2, keepdims=True))
        null_space = factorization.null_space
        # The second projection removes the rounding errors of the first.
        within = whole if null_space is None else null_space.remove(null_space.remove(whole))
        scale = put_scale(space, 1 / matrix.weight_unit[:, None, None])
        if factorization.exact and 0 < factorization.contraction < _MAX_DIRECT_ERROR:
            z = factorization.confined(factorization.apply(within / unit))
        else:
            z = _conjugate_gradients(matrix, factorization, within / unit, float(np.finfo(g.dtype).eps))
        z = z * scale * unit * scale  # back to the caller's units; scale² by itself could leave the range

        def shaped(vectors: Array) -> Array:
            """Return (B, k, n) vectors in the shape and the dtype of g."""
            return space.cast(space.put(vectors.swapaxes(1, 2)).reshape(g.shape), g.dtype)

        return Inverse(shaped(z), None if null_space is None else shaped(whole - within))
