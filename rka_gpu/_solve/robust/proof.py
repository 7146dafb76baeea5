"""The duality gap of a robust fit, which proves x.

Dual variables u within their caps give a lower bound on the objective, if they balance: Aᵀu − ridge ∘ x has to be a
sum of the bounds' and the equalities' normals. What is out of balance counts in one of two ways. Either it is no more
than rounding errors in A would cause, or a least-squares solve turns it into a small change of u.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...backends.base import Array, Host
from ...backends.linalg import EPS, column_inner, ratio
from .lanes import Lanes
from .method import Point

#: The share of the objective that the gap has to be within, unless the caller sets a tol.
DEFAULT_TOL = 1e-9
#: The passes that a proof may take, apart from those of conjugate gradients.
PASSES = 8
#: The error of a residual, as a share of its terms.
_ROUNDING = 16 * EPS
#: An imbalance is put down to rounding in A up to this many times a lane's `noise`.
_NOISES = 10
#: In that test, a column's terms count as at least this share of the largest column's.
_LEAST_TERMS = 1e-3
#: The equalities have to hold to this share of x, which leaves the last correction next to nothing to do.
_FEASIBLE = 1e-11
#: The share of the imbalance that an iterative inverse may leave.
_ACCURACY = 1e-6


class Proof(NamedTuple):
    x: Array  # (n, t), within the bounds
    proved: Host
    error: Host  # the gap over the objective


def _blur(lanes: Lanes, x: Array) -> Array:
    """What rounding can hide in each residual. Besides its own terms, a row feels those of a typical row through x."""
    terms = lanes.rows.row_sizes(x) * lanes.present
    nonzero = 1.0 * (terms > 0)
    logarithm = ratio(lanes.total(np.log(terms + (1 - nonzero)), nonzero), lanes.total(nonzero, nonzero))
    return _ROUNDING * (terms + np.exp(logarithm) * (lanes.largest(nonzero) > 0)) * lanes.present


def _gap_of_rows(lanes: Lanes, residuals: Array, u: Array) -> Array:
    """Σ loss(r) − u r + softness u² / 2, as a sum of terms that do not cancel."""
    short_of_cap = lanes.caps - np.sign(residuals) * u
    if lanes.f_scale is None:
        return lanes.total(short_of_cap, abs(residuals))
    clipped = np.clip(residuals, -lanes.f_scale, lanes.f_scale)
    off = lanes.weights * clipped - u
    return lanes.total(ratio(off, lanes.weights), off) / 2 + lanes.total(short_of_cap, abs(residuals - clipped))


def _gap_of_columns(lanes: Lanes, x: Array, push: Array, allowance: Array) -> Array:
    """What x could gain by following that push as far as its bounds allow, apart from a push within the allowance."""
    excess = np.maximum(abs(push) - allowance, 0)
    room = np.inf if lanes.box is None else np.where(push > 0, lanes.box[1] - x, x - lanes.box[0])
    return np.where(excess == 0, 0, excess * room).sum(axis=0)


def prove(lanes: Lanes, point: Point, tol: float | None) -> Proof:
    space, ridge = lanes.rows.space, lanes.ridge
    x = point.x if lanes.box is None else np.clip(point.x, *lanes.box)
    u, fit, blur = np.clip(point.u, -lanes.caps, lanes.caps), lanes.fit(x), _blur(lanes, x)
    residuals = lanes.b - fit
    residuals = np.sign(residuals) * np.maximum(abs(residuals) - blur, 0)  # which is a rounding error in b
    tempered, of_rows = lanes.tempered(residuals, fit), _gap_of_rows(lanes, residuals, u)
    objective, usual = (lanes.losses(sizes) + lanes.penalty(x) for sizes in (abs(residuals), tempered))
    rounding = lanes.total(abs(u), blur) + (0 if lanes.f_scale is None else lanes.losses(2 * blur))
    allowed = (tol or DEFAULT_TOL) * usual + rounding

    terms = lanes.rows.column_sizes(u) + (0 if ridge is None else ridge * abs(x))
    if lanes.normals is not None:  # their multipliers carry one column's rounding errors to the others
        magnitudes = abs(lanes.normals)
        terms += (magnitudes * (magnitudes * (terms + abs(point.bounds))).sum(axis=1, keepdims=True)).sum(axis=0)
    allowance = _NOISES * lanes.noise * (terms + _LEAST_TERMS * terms.max(axis=0))
    imbalance = lanes.tangent(lanes.gradient(u, x, ridge) + point.bounds)
    gap = of_rows + _gap_of_columns(lanes, x, imbalance - point.bounds, allowance)
    length, misfit = np.sqrt(column_inner(x, x)), np.sqrt(lanes.total(tempered, tempered))

    if not space.get((np.fmin(gap, objective) <= allowed).all()):
        regularised = lanes.regularised(
            np.sqrt(lanes.total(lanes.weights, lanes.weights) / lanes.count), 1 + 0 * length
        )
        y = lanes.newton(lanes.weights, regularised, _ACCURACY)(imbalance, None)
        change = lanes.rows.times(y)
        unseen = lanes.tangent(imbalance + lanes.gradient(-lanes.weights * change, y, ridge))
        # The change of u is weights ∘ Ay. It acts on A(x* − x), which the residuals limit.
        seen = np.sqrt(lanes.total(lanes.weights * change, change) + 2 * lanes.penalty(y))
        distance = 2 * np.sqrt(lanes.total(lanes.weights * tempered, tempered) + 2 * lanes.penalty(x)) + seen
        gap = np.fmin(gap, of_rows + seen * distance + _gap_of_columns(lanes, x, unseen - point.bounds, allowance))

    missed, gap = lanes.missed(x), np.fmin(gap, objective)
    proved = gap <= allowed
    if missed is not None:
        proved &= abs(missed).max(axis=0) <= _FEASIBLE * (length + misfit + 1)
    by_noise = column_inner(np.minimum(abs(imbalance), allowance), abs(x))
    error = ratio(np.fmin(gap + by_noise, objective), np.maximum(objective, rounding / (tol or DEFAULT_TOL)))
    proved, error = space.fetch(proved & np.isfinite(objective), error)
    return Proof(x, proved, error)
