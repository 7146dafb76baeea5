"""The equalities C x = d: the caller's own, an orthonormal form of them, and a last correction that meets them.

There are p equalities. The *terms* of one are |C_i| |x| + |d_i|, which sets the size of its rounding error. There are B
systems with k solutions each, and L is B, or 1 if they share an A. A *box* is the lower and the upper bounds on x.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._inputs import arrays
from .._inputs.group import Group
from .._inputs.layout import Layout
from .._inputs.loading import load_matrix
from .._inputs.matrix import Matrix
from .._monitor import Monitor
from ..backends.base import Array, Host, spans
from ..backends.interface import Backend
from ..backends.linalg import EPS, invert_triangle, power_of_two, ratio
from ..backends.reference import HOST
from . import core
from .block import Block, block_entries
from .kept import Kept
from .weights import already_checked

#: An equality holds if it does to this many eps of its terms.
_TOLERANCE_EPS = 8
#: Equalities contradict each other if the best x misses them by this share of their terms.
_CONTRADICTION = 1e-11
#: Rows of about unit length are far enough from dependent if their least singular value is above this.
_MIN_SINGULAR_VALUE = 0.05
#: An entry of x is rounding if its part in the fit is within this many eps of the largest part.
_NEGLIGIBLE_EPS = 64
#: In the last correction, a pivot is at least this share of its diagonal entry, as bounds can make the rows dependent.
_PIVOT_FLOOR = 1e-13


@dataclass(frozen=True)
class Equalities:
    """The constraints C x = d. Each row is scaled by a power of two to a largest entry of about 1."""

    C: Host  # (p, n)
    d: Host  # (p, 1)
    #: The indices of some rows that are independent, and imply the others.
    independent: Host

    @classmethod
    def read(cls, given: Any, matrix: Matrix, box: Host | None) -> Equalities | None:
        """Read SciPy's `LinearConstraint`, or a list of them. Return None if they constrain nothing.

        Raise ValueError if no x meets them, within the box if there is one.
        """
        if given is None and not matrix.group.distributed:  # MPI ranks have to compare even empty constraints
            return None
        if not isinstance(given, list | tuple):
            given = [] if given is None else [given]
        rows, values = [np.empty((0, matrix.n))], [np.empty(0)]
        for constraint in given:
            C, d = _arrays_of(constraint, matrix.n)
            rows.append(C)
            values.append(d)
        C, d = np.vstack(rows), np.concatenate(values)[:, None]
        arrays.require_finite("constraints.A", C)
        arrays.require_finite("constraints.lb", d[:, 0])
        matrix.group.require_same(constraints=np.hstack([C, d]))
        if not len(C):
            return None

        _, exponents = np.frexp(abs(C).max(axis=1, keepdims=True))
        sizes = np.ldexp(1.0, exponents)
        C, d = C / sizes, d / sizes
        found = cls(C, d, _independent_rows(C))
        found._require_feasible(matrix, None)  # first without the box, so that the message names the true cause
        if box is not None and box.size:
            found._require_feasible(matrix, box)
        return found if len(found.independent) else None

    def _require_feasible(self, matrix: Matrix, box: Host | None) -> None:
        """Raise ValueError if C x = d has no solution in one of the boxes, as a least-squares fit of d by C shows."""
        n = self.C.shape[1]
        if box is None and len(self.independent) == len(self.C):
            return
        box = None if box is None else _distinct_boxes(box, n)
        count = 1 if box is None else box.shape[3]
        rows = load_matrix(self.C, matrix.backend if matrix.xp is np else HOST, Group(), {})
        layout = Layout(lead=(), lead_of_matrix=(), columns=(count,), n=n, dtype=np.dtype(float), export=None)
        block = Block(
            matrix=rows, b=self.d.repeat(count, axis=1)[None], weights=None, damp=np.zeros((1, 1, 1)), box=box, x0=None,
            places=None, dtype=layout.dtype, site=HOST, tol=None, q=None, kept=Kept(seed=0), refuse=already_checked,
        )  # fmt: skip
        found = core.solve(block, Monitor(layout, rows, time.perf_counter()))
        x = found.x[0]
        missed = abs(self.d - self.C @ x).max(axis=0)
        terms = (abs(self.C) @ abs(x) + abs(self.d)).max(axis=0)
        if (found.converged[0] & (missed > _CONTRADICTION * terms)).any():
            where = "" if box is None else " within the bounds"
            raise ValueError(f"constraints are inconsistent: no x{where} has C x = d")

    def balanced(self, norms: Host) -> tuple[Host, Host]:
        """Return equivalent (L, p, n) rows and (L, p, 1) values for x, which are about orthonormal for z = norms ∘ x.

        Only the independent equalities are kept, and `norms` are the (L, n) column norms of A.
        If scaling by powers of two is enough, the rows stay exact, so a null vector that they share with A stays one.
        """
        C, d = self.C[self.independent], self.d[self.independent]
        scaled = C / norms[:, None, :]
        sizes = power_of_two(np.hypot.reduce(scaled, axis=2, keepdims=True))
        scaled = scaled / sizes
        if np.linalg.eigvalsh(scaled @ scaled.swapaxes(1, 2)).min() > _MIN_SINGULAR_VALUE**2:
            return C / sizes, d / sizes
        rows, values = self.orthonormal(norms)
        return rows * norms[:, None, :], values

    def orthonormal(self, norms: Host) -> tuple[Host, Host]:
        """Return the equalities for z = norms ∘ x, as (L, p, n) orthonormal rows and their (L, p, 1) values."""
        C = self.C[self.independent] / norms[:, None, :]
        d = self.d[self.independent]
        sizes = abs(C).max(axis=2, keepdims=True)
        C, d = C / sizes, d / sizes
        # With its largest entries first, a Householder QR keeps the small ones accurate too.
        order = np.argsort(-abs(C).max(axis=1), axis=1, kind="stable")[:, :, None]
        Q, R = np.linalg.qr(np.take_along_axis(C.swapaxes(1, 2), order, axis=1))
        Q = np.take_along_axis(Q, np.argsort(order, axis=1), axis=1)
        return Q.swapaxes(1, 2), invert_triangle(R).swapaxes(1, 2) @ d

    def hold(self, space: Backend, x: Array, within: float = _TOLERANCE_EPS) -> Array:
        """Return, for each of the (B, n, k) solutions, whether all equalities hold to `within` eps of their terms."""
        C, d = space.put(self.C), space.put(self.d)
        return (abs(d - C @ x) <= within * EPS * (abs(C) @ abs(x) + abs(d))).all(axis=1)

    def nearest(self, space: Backend, x: Array, box: Array | None, norms: Host, b_norm: Host) -> Array:
        """Return the (B, n, k) solutions after a last, tiny correction towards C x = d, which stays within the box.

        `norms` are the (L, n) column norms of A, and `b_norm` the (B, k) norms of b.
        """
        C, d = space.put(self.C), space.put(self.d)
        if box is None:  # take the correction of least ‖norms ∘ Δx‖, whose matrix serves all solutions of a system
            rows = self.orthonormal(norms)[0] / norms[:, None, :]
            independent_C = space.put(self.C[self.independent])
            independent_d = space.put(self.d[self.independent])
            inverse = np.linalg.solve(rows @ self.C[self.independent].T, rows).swapaxes(1, 2)
            x = x + space.put(inverse) @ (independent_d - independent_C @ x)

        # If an equality has d = 0 and involves only negligible entries of x, it holds only once those are set to zero.
        parts = abs(x) * space.put(norms[:, :, None])
        negligible = parts <= _NEGLIGIBLE_EPS * EPS * np.maximum(parts.max(axis=1), space.put(b_norm))[:, None, :]
        vanishing = (d == 0) & (abs(C) @ (1.0 * ~negligible) == 0)
        x = np.where(abs(C).T @ (1.0 * vanishing) > 0, 0, x)
        x = x if box is None else np.clip(x, *box)

        # The margin lets x pass the caller's own `hold`, whose sums may round another way.
        broken = np.flatnonzero(~space.get(self.hold(space, x, _TOLERANCE_EPS / 2)))
        if not len(broken):
            return x
        solutions = space.put(x.swapaxes(1, 2)).reshape(-1, x.shape[1])
        if box is not None:  # one for each solution
            box = np.broadcast_to(box, (2, *x.shape)).swapaxes(2, 3).reshape(2, *solutions.shape)
        for span in spans(len(broken), block_entries(space) // (len(C) * (len(C) + x.shape[1]))):
            chosen = space.put(broken[span])
            solutions[chosen] = self._correct_in_proportion(
                space, solutions[chosen], None if box is None else box[:, chosen]
            )
        return solutions.reshape(len(x), -1, x.shape[1]).swapaxes(1, 2)

    def _correct_in_proportion(self, space: Backend, x: Array, box: Array | None) -> Array:
        """Correct (t, n) solutions, moving each entry according to its size and its room within the bounds."""
        C, d = space.put(self.C), space.put(self.d)
        for _ in range(2):  # the second round mends what rounding and clipping have left
            room = abs(x) if box is None else np.minimum(abs(x), np.minimum(x - box[0], box[1] - x))
            weights = ratio(room, room.max(axis=1, keepdims=True)) ** 2
            # The least correction in the norm of 1 / weights is W Cᵀ (C W Cᵀ)⁻¹ (d − C x).
            multipliers = schur_solver(space, (C * weights[:, None, :]) @ C.T, _PIVOT_FLOOR)((d - C @ x.T)[None])[0]
            x = x + weights * (multipliers.T @ C)
            x = x if box is None else np.clip(x, *box)
        return x


def schur_solver(space: Backend, complements: Array, floor: float) -> Callable[[Array], Array]:
    """Factor t Schur complements C M Cᵀ, given as (t, p, p), and return the function that solves with them.

    It takes (count, p, t) residuals of C x = d to their multipliers. No pivot is taken below the share `floor` of its
    diagonal entry.
    """
    left, right = map(space.put, np.tril_indices(complements.shape[1]))
    factors = space.factor_packed(space.put(complements[:, left, right].T), floor)
    return lambda residuals: space.substitute(factors, residuals)[0]


def _distinct_boxes(box: Host, n: int) -> Host:
    """Return the distinct boxes among the (2, B, n, k) bounds, as (2, 1, n, count)."""
    side_by_side = np.broadcast_to(box, (*box.shape[:2], n, box.shape[3])).swapaxes(1, 2).reshape(2 * n, -1)
    return np.unique(side_by_side, axis=1).reshape(2, 1, n, -1)


def _arrays_of(constraint: Any, n: int) -> tuple[Host, Host]:
    """Return C and d from one `LinearConstraint`. Raise unless it is a real equality on n unknowns."""
    if not all(hasattr(constraint, name) for name in ("A", "lb", "ub")):
        raise TypeError(
            f"constraints must be scipy.optimize.LinearConstraint(C, d, d), not {type(constraint).__name__}"
        )
    parts = constraint.A, constraint.lb, constraint.ub
    C, lower, upper = (arrays.to_host(arrays.adopt("constraints", part)) for part in parts)
    for part in (C, lower):
        arrays.require_real("constraints", part)
    C = np.atleast_2d(C)
    if C.shape[1:] != (n,):
        raise ValueError(f"constraints must have a C of shape (p, {n}) to match A, not {C.shape}")
    if ((lower != upper) & ~np.isnan(lower)).any():
        raise ValueError("constraints must be equalities, with lb = ub; only bounds can be inequalities")
    return C, np.broadcast_to(lower, len(C))


def _independent_rows(C: Host) -> Host:
    """Return the indices of a largest independent set of rows, by a pivoted QR that x's units do not affect."""
    if len(C) == 1:
        return np.flatnonzero(C.any(axis=1))
    from scipy.linalg import qr

    scaled = ratio(C, abs(C).max(axis=0))
    scaled = ratio(scaled, np.linalg.norm(scaled, axis=1, keepdims=True))
    R, order = qr(scaled.T, mode="r", pivoting=True, check_finite=False)
    rank = np.count_nonzero(abs(R.diagonal()) > 4 * EPS * max(C.shape))
    return np.sort(order[:rank])
