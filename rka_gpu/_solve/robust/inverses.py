"""Ways to invert the Hessian of a robust step, and the choice among them.

These prove nothing and decide no rank, so they are far cheaper than a `Factorization`. The duality gap proves x.
L is the number of systems in a batch.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._inputs.matrix import Matrix
from ..._monitor import Monitor
from ..._sparse import cholesky, ordering
from ...backends import conjugate
from ...backends.base import Array, Host
from ...backends.conjugate import Descent
from ...backends.interface import Backend
from ...backends.linalg import EPS, adjoint, adjoint_times, inner, ratio, times
from ...backends.pairs import MOST_COLUMNS
from .. import host_costs

#: A dense Gram matrix is shifted by this many eps of its diagonal, and by one more for each four columns. A sparse one
#: starts at `_GROWTH` times this many.
_SHIFT = 4
#: If the Cholesky factor fails even so, the shift grows by this factor.
_GROWTH = 32
#: The factors that are tried before the diagonal is taken in their place.
_MOST_TRIES = 8
#: A dense factor of a sparse A is taken at once if n³ is within this many times A's entries. So is a banded one,
#: if its flops are within this many times the Gram matrix's entries.
_CHEAP_CUBE = 3000
#: A sparse factor is preferred to a dense one once its flops are this many times fewer than n³.
_SPARSE_SLOWNESS = 100
#: With at most this many columns, any A gets a dense factor at once, if there is room for one.
_FEW_COLUMNS = 200
#: Neither an ordering nor a sparse factor may be priced above this, since neither can be broken off.
_MOST_SECONDS = 20
#: No dense factor of a sparse A may take more flops than this in each step.
_MOST_FLOPS = 5e10
#: The rows of a sparse A are made dense for a QR factor only if that takes at most this many flops.
_MOST_QR_FLOPS = 5e9
#: The most steps of conjugate gradients for one inverse.
_MOST_STEPS = 2000
#: The passes that conjugate gradients leave for the rest of a robust step, and for the proof.
_SPARE_PASSES = 16


class Hessian(NamedTuple):
    """H = S AᵀWA S + diag(ridge) for each system, where S scales the columns."""

    matrix: Matrix  # with the weights W
    scale: Host  # (L, n)
    ridge: Array  # (L, n)
    accuracy: float  # the share of a gradient that an iteration may leave


#: The inverse of a Hessian: a function from (L, count, n) gradients to Newton's steps.
Apply = Callable[[Array], Array]
#: A way to invert a Hessian.
Inversion = Callable[[Hessian], Apply]


def choose(matrix: Matrix, monitor: Monitor, stiff: bool) -> list[Inversion]:
    """Return the ways to invert the Hessian, in the order in which to try them.

    A wide A with many columns is inverted in the space of its rows, if they can be copied. Any other gets a dense
    Cholesky factor if that is cheap, and otherwise conjugate gradients. But the weights of a `stiff` method spread over
    too many orders of magnitude for those to do well. So it gets a dear factor too, dense or sparse, if one fits, and a
    QR factor after a dense Cholesky factor.
    """
    m, n = matrix.m, matrix.n
    rows_at_hand = matrix.has_room_for_copy and not matrix.group.distributed
    if m < n and n > _FEW_COLUMNS and rows_at_hand and (not matrix.sparse or m * m * n <= _MOST_QR_FLOPS):
        return [_by_rows]
    dense: list[Inversion] = []
    if matrix.has_room_for_factor and (not matrix.sparse or n**3 / 3 <= _MOST_FLOPS):
        dense.append(_by_gram)
        if not matrix.sparse or m * n * n <= _MOST_QR_FLOPS:
            dense.append(_by_qr)
    if dense and (not matrix.sparse or n <= _FEW_COLUMNS or n**3 <= _CHEAP_CUBE * matrix.entries):
        return dense if stiff else dense[:1]
    order = _elimination_order(matrix, monitor) if stiff and monitor.affords(_SPARE_PASSES) else None
    if order is not None and (not dense or order.flops < n**3 / _SPARSE_SLOWNESS):
        return [partial(_by_sparse_gram, order)]
    return dense if dense and stiff else [partial(_by_conjugate_gradients, monitor)]


def _shift(n: int) -> float:
    """Return the share of its diagonal that is added to an n × n Gram matrix, so that rounding leaves it definite."""
    return EPS * (_SHIFT + n / 4)


def _from_half(half: Array) -> Apply:
    """Return the function that applies halfᵀ half, for the inverse `half` of a lower triangular factor."""
    return lambda gradients: adjoint_times(half, times(half, gradients))


def _by_gram(hessian: Hessian) -> Apply:
    """Invert the Hessian by a dense Cholesky factor, which squares the condition number.

    If that fails even with a growing shift, only the diagonal is inverted.
    """
    matrix, space, n = hessian.matrix, hessian.matrix.space, hessian.matrix.n
    G = matrix.gram(hessian.scale)[0]
    inverse_root = ratio(1.0, np.sqrt(G.diagonal(0, 1, 2) + hessian.ridge))
    G = G * inverse_root[:, :, None] * inverse_root[:, None, :]
    G = np.where(np.isfinite(G).all(axis=(1, 2), keepdims=True), G, 0)  # one failed system must not stop the rest
    for tries in range(_MOST_TRIES):
        # With the ridge, the scaled diagonal is 1.
        G.reshape(len(G), -1)[:, :: n + 1] = 1 + _shift(n) * _GROWTH**tries
        half = matrix.group.from_first(space.inverse_cholesky(G))
        if half is not None and bool(np.isfinite(half).all()):
            return _from_half(half * inverse_root[:, None, :])
    return lambda gradients: gradients * inverse_root[:, None, :] ** 2


def _inverse_of_stack(space: Backend, rows: Array, diagonal: Array) -> Apply:
    """Return the function that applies the inverse of rowsᵀ rows + diagonal², by a QR factor."""
    below = diagonal[:, :, None] * space.xp.eye(diagonal.shape[1])
    R = space.triangle(iter([np.concatenate([rows, below], axis=1)]))
    return _from_half(adjoint(space.invert_triangle(R)))


def _by_qr(hessian: Hessian) -> Apply:
    """Invert the Hessian by a QR factor of the weighted rows, for an ill-conditioned A."""
    matrix = hessian.matrix
    R = matrix.group.from_first(matrix.triangle(hessian.scale))
    return _inverse_of_stack(matrix.space, R, np.sqrt(hessian.ridge))


def _by_rows(hessian: Hessian) -> Apply:
    """Invert the Hessian of a wide A in the space of its rows, in memory that goes with m n.

    With x scaled by the ridge's root, H is the identity outside that space. Within it, H is I + TᵀT, where T holds the
    rows' coordinates in an orthonormal basis.
    """
    matrix, space = hessian.matrix, hessian.matrix.space
    rows = matrix.gather(space.xp.arange(matrix.m)) * space.put(hessian.scale[:, None, :])
    unit = ratio(1.0, np.sqrt(hessian.ridge + _shift(matrix.m) * (rows * rows).sum(axis=1)))[:, None, :]
    rows = np.nan_to_num(rows * unit)
    basis = adjoint(space.basis(space.put(adjoint(rows))))
    within = _inverse_of_stack(space, rows @ adjoint(basis), space.xp.ones(rows.shape[:2]))

    def apply(gradients: Array) -> Array:
        scaled = gradients * unit
        inside = times(basis, scaled)
        outside = scaled - adjoint_times(basis, inside)
        # Rounding leaves a little of `outside` in the space of the rows, and that is taken out again.
        return (outside + adjoint_times(basis, within(inside) - times(basis, outside))) * unit

    return apply


def _elimination_order(matrix: Matrix, monitor: Monitor) -> ordering.Order | None:
    """Return an order of elimination for the Gram matrix of a sparse A, or None if its factor would be too dear."""
    from scipy.sparse import eye_array

    most_fill = ordering.most_fill(matrix.entries)
    G = matrix.sparse_gram(np.ones((1, matrix.n)), most_fill) if matrix.n <= MOST_COLUMNS else None
    if G is None:
        return None
    G = (abs(G) + eye_array(matrix.n)).tocsr()
    band, width, _ = ordering.by_band(G)
    most_seconds = min(_MOST_SECONDS, host_costs.OVERPRICED * monitor.time_limit)
    orders: list[ordering.Order | None] = [band]
    if band.flops > _CHEAP_CUBE * G.nnz:
        quick = host_costs.ordering(G.nnz, width) <= most_seconds
        orders.append(ordering.by_degree(G, most_fill, _MOST_FLOPS) if quick else ordering.sparsest_first(G, most_fill))
    fitting = (order for order in orders if order and order.fill <= most_fill)
    affordable = (order for order in fitting if host_costs.sparse_factor(order, matrix.n) <= most_seconds)
    return matrix.group.from_first(min(affordable, key=lambda order: order.flops, default=None))


def _by_sparse_gram(order: ordering.Order, hessian: Hessian) -> Apply:
    """Invert the Hessian by a sparse Cholesky factor on the host, in the given order of elimination.

    If that fails even with a growing shift, only the diagonal is inverted.
    """
    from scipy.sparse import diags_array

    matrix, space = hessian.matrix, hessian.matrix.space
    G = matrix.sparse_gram(hessian.scale, np.inf)
    ridge = space.get(hessian.ridge)[0]
    diagonal: Any = G.diagonal() + ridge
    for tries in range(_MOST_TRIES):
        shift = _SHIFT * EPS * _GROWTH ** (tries + 1)
        shifted = (G + diags_array(ridge + shift * diagonal)).tocsr()
        factor = cholesky.factor(shifted, order)
        if not any(matrix.group.share(factor is None)) and factor is not None:  # all MPI ranks have to succeed
            solve = factor
            return lambda gradients: space.put(matrix.group.from_first(solve(space.get(gradients)[0]))[None])
    return lambda gradients: gradients * space.put(ratio(1.0, diagonal))


def _by_conjugate_gradients(monitor: Monitor, hessian: Hessian) -> Apply:
    """Invert the Hessian by conjugate gradients, preconditioned by its diagonal and within the call's limits."""
    matrix, space, ridge = hessian.matrix, hessian.matrix.space, hessian.ridge[:, None, :]
    scale = space.put(hessian.scale[:, None, :])
    squares = matrix.scan(hessian.scale).column_squares
    inverse_diagonal = ratio(1.0, space.put(squares[:, None, :]) + ridge)
    undamped = matrix.product(np.zeros((1, 1)))

    def product(direction: Array) -> tuple[Array, Array]:
        """Return −H d and dᵀH d for the direction d."""
        change, curvature = undamped(direction * scale)
        return change * scale - ridge * direction, curvature + inner(ridge * direction, direction)

    def apply(gradients: Array) -> Array:
        state, aim = Descent.start(space.xp, gradients), None
        for _ in range(_MOST_STEPS):
            suggested = inverse_diagonal * state.gradient
            measure = space.get(inner(state.gradient, suggested))
            if aim is None:
                aim = hessian.accuracy**2 * measure
            monitor.check()
            active = measure > aim
            if not active.any() or not monitor.affords(_SPARE_PASSES):
                break
            state = conjugate.step(state, suggested, space.put(active), product)[0]
        return state.correction

    return apply
