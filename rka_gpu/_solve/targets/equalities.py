"""Constraints C x = d, by the method of multipliers.

C joins A as heavy rows. What is left of d − C x is then added to their right-hand side, and the fit is repeated. Any
such x is the best among those with its own C x, so it is the answer once the constraints hold.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._inputs import arrays
from ..._monitor import CODE
from ..._result import Status
from ...backends.base import Array, Host, is_sparse
from ...backends.interface import Backend
from ...backends.linalg import EPS, ratio
from .base import Block, Fit, Solve, sums
from .design import Design
from .squares import Goal

#: Beside A's scaled columns, the rows have this weight. A round gains about its square.
HEAVY = 256.0
_MOST_ROUNDS = 40
#: A constraint holds if it does to this many eps of its terms. Constraints that miss by the second share contradict.
_HOLDS, _CONTRADICTION = 8, 1e-11


class Equalities(NamedTuple):
    C: Host  # (p, n)
    d: Host  # (p, 1)

    @classmethod
    def read(cls, given: Any, n: int) -> Equalities | None:
        """From SciPy's `LinearConstraint`, or a list of them."""
        rows, values = [np.empty((0, n))], [np.empty(0)]
        for each in given if isinstance(given, list | tuple) else [given]:
            if not all(hasattr(each, name) for name in ("A", "lb", "ub")):
                raise TypeError(
                    f"constraints must be scipy.optimize.LinearConstraint(C, d, d), not {type(each).__name__}"
                )
            C, lower, upper = (arrays.to_host(arrays.adopt("constraints", part)) for part in (each.A, each.lb, each.ub))
            for part in (C, lower):
                arrays.require_real("constraints", part)
            if (C := np.atleast_2d(C)).shape[1:] != (n,):
                raise ValueError(f"constraints must have a C of shape (p, {n}) to match A, not {C.shape}")
            if ((lower < upper) | (lower > upper)).any():
                raise ValueError("constraints must be equalities, with lb = ub; only bounds can be inequalities")
            rows, values = [*rows, C], [*values, np.broadcast_to(lower, len(C))]
        found = cls(np.vstack(rows), np.concatenate(values)[:, None])
        arrays.require_finite("constraints.A", found.C)
        arrays.require_finite("constraints.lb", found.d[:, 0])
        return found if len(found.C) else None

    def require_feasible(self, bounds: Host | None, solve: Solve) -> None:
        """For (2, n, t) bounds, or none."""
        sizes = abs(self.C).max(axis=1, keepdims=True)
        C, d = (part / np.where(sizes > 0, sizes, 1) for part in self)
        x = solve(C, d if bounds is None else d.repeat(bounds.shape[2], axis=1), None, bounds).x
        if (abs(d - C @ x).max(axis=0) > _CONTRADICTION * (abs(C) @ abs(x) + abs(d)).max(axis=0)).any():
            where = "" if bounds is None else " within the bounds"
            raise ValueError(f"constraints are inconsistent: no x{where} has C x = d")

    def balanced(self, norms: Host) -> Equalities:
        """The same constraints as independent rows, which are orthonormal once the columns have those norms."""
        sizes = abs(self.C / norms).max(axis=1, keepdims=True)
        C, d = (ratio(part, sizes) for part in self)
        U, sigma, _ = np.linalg.svd(C / norms, full_matrices=False)
        kept = sigma > EPS * max(C.shape) * sigma[0]
        mix = U.T[kept] / sigma[kept, None]
        return Equalities(mix @ C, mix @ d)

    def hold(self, space: Backend, x: Array) -> Array:
        C, d = map(space.put, self)
        return (abs(d - C @ x) <= _HOLDS * EPS * (abs(C) @ abs(x) + abs(d))).all(axis=0)

    def nearest(self, space: Backend, x: Array, bounds: Array | None) -> Array:
        """A last, tiny correction. Each entry moves in proportion to its size, or to its room within the bounds."""
        design = Design(space, space.put(self.C.T), np.eye(len(self.C)), 0.0)
        for _ in range(2):
            room = abs(x) if bounds is None else np.minimum(abs(x), np.minimum(x - bounds[0], bounds[1] - x))
            weights = ratio(room, room.max(axis=0)) ** 2
            forces = design.step(
                space.factor_packed(design.grams(weights), 1e-13), space.put(self.d) - design.rows.T @ x
            )[0]
            x = x + weights * (design.rows @ forces)
            x = x if bounds is None else np.clip(x, *bounds)
        return x


def _times(space: Backend, A: Any, x: Array) -> Array:
    """A sparse A is on the host."""
    return space.put(A @ space.get(x)) if is_sparse(A) else A @ x


def stacked(block: Block, values: Array) -> Block:
    """With rows for the constraints, whose weight is each target's mean."""
    mean = np.broadcast_to(block.weights.mean(axis=0), (len(values), block.weights.shape[1]))
    values = np.broadcast_to(values, (len(values), block.b.shape[1]))
    return Block(np.concatenate([block.b, values]), np.concatenate([block.weights, mean]), block.bounds)


def fit(
    space: Backend,
    A: Any,
    heavy: Equalities,
    block: Block,
    squares: Callable[[Block, Array | None], Fit],
    goal: Goal,
) -> Fit:
    """`squares` fits on A with the `heavy` rows below it."""
    (C, d), m = map(space.put, heavy), len(block.b)
    whole = stacked(block, d)
    found, left, before = squares(whole, None), np.arange(block.b.shape[1]), np.full(1, np.inf)
    for rounds in range(_MOST_ROUNDS + 1):
        x = found.x[:, (at := space.put(left))]
        missed = d - C @ x
        worst, terms = space.fetch(abs(missed).max(axis=0), (abs(C) @ abs(x) + abs(d)).max(axis=0))
        # The heavy rows' own rounding errors end the progress.
        going = (worst > _HOLDS * EPS * terms) & ((worst < before / 2) | (worst > _CONTRADICTION / 100 * terms))
        going &= found.codes[left] == CODE[Status.CONVERGED]
        if not going.any() or rounds == _MOST_ROUNDS:
            found.codes[left[going]] = CODE[Status.PRECISION_LIMIT]
            break
        whole.b[m:, at] += missed
        left, before = left[going], worst[going]
        found.take(space, left, squares(whole.of(space.put(left)), found.x[:, space.put(left)]))
    x = space.cast(space.cast(found.x, np.float32), float) if goal.eps > EPS else found.x
    vectors = block.b - _times(space, A, x), _times(space, A, x - found.x), block.b
    figures = *(sums(block.weights * v, v) for v in vectors), sums(whole.weights * whole.b, whole.b)
    residual, moved, b_norm, whole_norm = map(np.sqrt, space.fetch(*figures))
    error = ratio(found.error * whole_norm + moved, np.where(b_norm > 0, b_norm, whole_norm))
    found.codes[(found.codes == CODE[Status.CONVERGED]) & (error > (goal.tol or np.inf))] = CODE[Status.PRECISION_LIMIT]
    return found._replace(residual=residual, error=error)
