"""The X, y and weights of one fit, placed on a back end once, and the calls of `solve` on them.

X is m × n, and y has k columns, or *targets*. `alpha` is the ridge penalty, which is the square of `solve`'s damp.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import sklearn.exceptions

from .._inputs import arrays
from .._monitor import warn_if_short
from .._result import ConvergenceWarning, Result, Status
from .._solve import driver, normal, problem
from .._solve.intercept import FAR_FROM_ZERO
from .._solve.system import System
from ..backends import bordered, caller_stacklevel
from ..backends.base import Array, Host, spans
from ..backends.interface import Operator, block_bytes
from ._rows import Rows

#: A block has at least this many rows, from which its matrix products run at full speed.
_SHORTEST_BLOCK = 384
#: The results of this many blocks are held at once, which bounds their memory.
_BLOCKS_AT_A_TIME = 64
#: This many rows show whether a target is far from zero.
_SAMPLED_ROWS = 64
#: The statuses' messages, with the estimators' names for the arguments.
_MESSAGES = {status: status.message.replace("max_passes", "max_iter").replace("damp", "alpha") for status in Status}


class Fit(NamedTuple):
    """A fitted model for k targets, on the host. `rank`, `method` and `passes` are as in a `Result`."""

    coefficients: Host  # (n, k)
    intercepts: Host  # (k,)
    rank: int | None
    method: str
    passes: float

    @classmethod
    def of(cls, result: Result, has_intercept: bool) -> Fit:
        """Return the fit in a result whose x has the intercept first, if there is one."""
        x = arrays.to_host(result.x)
        coefficients = x[1:] if has_intercept else x
        intercepts = x[0] if has_intercept else np.zeros(x.shape[1])
        return cls(coefficients, intercepts, result.rank, result.method, result.passes)


class NotConvergedWarning(ConvergenceWarning, sklearn.exceptions.ConvergenceWarning):
    """A convergence warning of both rka_gpu and scikit-learn, so that a filter for either catches it."""


def solve_and_warn(system: System, y: Array, alpha: Host | float, **options: Any) -> Result:
    """Return the result of `solve` with one ridge penalty, or one for each target. Warn if it has not converged."""
    started = time.perf_counter()
    damp = np.sqrt(alpha)[None] if np.ndim(alpha) else np.sqrt(alpha)
    with np.errstate(all="ignore"):
        result, advice = driver.solve(problem.read(system, y, damp=damp, **options), started)
    warn_if_short(result, (Status.CONVERGED,), advice, _MESSAGES, caller_stacklevel() + 1, NotConvergedWarning)
    return result


class Data:
    """The checked `Rows` of one fit, placed on a back end. No solve on them may have a larger penalty than `penalty`.

    `space` is the back end. `weights` are the caller's divided by `weight_unit`, with shape (1, m), or None. y has
    shape (m, k), in double precision.
    """

    def __init__(self, rows: Rows, penalty: float = 0.0, seed: int = 0) -> None:
        A, y = rows.X, rows.y
        self.X, self.sample_weight = A, rows.sample_weight
        self.m, self.n, self.k = rows.m, rows.n, rows.k
        self.has_intercept, self.one_dimensional, self.export = rows.has_intercept, rows.one_dimensional, rows.export
        self._system = System(A, seed=seed)
        with np.errstate(all="ignore"):
            self.matrix = matrix = self._system.weighted(self.sample_weight, y)
        self.space = space = matrix.space
        with matrix.active(), np.errstate(all="ignore"):
            self.y = arrays.widened(space, arrays.usable_on(space, "y", y), np.float64).reshape(self.m, self.k)
            if not np.isfinite(self.y.sum()):
                arrays.require_finite("y", space.get(y))
            self.weights = matrix.weights
            self.weight_unit = float(matrix.weight_unit[0]) ** 2
            self.total_weight = self.m if self.weights is None else float(self.weights.sum())
            if not self.total_weight:
                raise ValueError("sample_weight must have at least one weight that is not zero")
            sums = bordered.column_sums(matrix.op, self.weights)
            if not np.isfinite(sums).all():
                rows.raise_not_finite()
            self.intercept = self._system.add_intercept(matrix, np.sqrt(penalty), sums) if self.has_intercept else None
        #: The matrix that is fitted. With an intercept it is [constant, X − shifts], where the shifts centre the
        #: columns that are far from zero; without one it is X.
        self.op: Operator = matrix.op if self.intercept is None else self.intercept.matrix.op

    @cached_property
    def target_shifts(self) -> Host:
        """The value subtracted from each target that is far from zero, to keep its digits; zero for the others."""
        if not self.has_intercept:
            return np.zeros(self.k)
        with self.matrix.active():
            # Only rows with at least half the mean weight are sampled.
            y = self.y if self.weights is None else self.y[self.weights[0] >= self.total_weight / (2 * self.m)]
            stride = math.ceil(len(y) / _SAMPLED_ROWS)
            sample = self.space.get(y[::stride])
        is_far = abs(sample[0]) > FAR_FROM_ZERO * np.ptp(sample, axis=0)
        return np.where(is_far, sample[0], 0)

    def solve(self, alpha: Host | float, positive: bool = False, weights: Array | None = None, **limits: Any) -> Fit:
        """Return the ridge fit for one penalty, or one for each target. `weights` take the place of the caller's.

        With `positive`, no coefficient is negative. `limits` go to `solve`.
        """
        bounds = None
        if positive:
            lower = np.append([-np.inf] if self.has_intercept else [], np.zeros(self.n))
            bounds = (lower, None)
        weights = self.sample_weight if weights is None else weights
        y = self.y - self.space.put(self.target_shifts) if self.target_shifts.any() else self.y
        result = solve_and_warn(self._system, y, alpha, sample_weight=weights, bounds=bounds, **limits)
        fit = Fit.of(result, self.has_intercept)
        return fit._replace(intercepts=fit.intercepts + self.target_shifts)

    def factorization(self, alpha: float, weights: Array | None, accuracy: float) -> normal.DenseInverse:
        """Return the inverse of the penalised Gram matrix of `op` with (1, m) `weights`, in the factored form QᵀQ.

        Q comes from a QR factorisation if the Gram matrix is not likely to give the relative `accuracy`.
        """
        return normal.dense_inverse(self._system, self._damp(alpha), None if weights is None else weights[0], accuracy)

    def row_factorization(self, alpha: float, weights: Host, accuracy: float) -> Host | None:
        """Return Q such that QᵀQ inverts the penalised Gram matrix of the rows of `op`, with m `weights`.

        Return None unless `op` is wide and Q has the relative `accuracy`.
        """
        return normal.row_inverse(self._system, self._damp(alpha), weights, accuracy) if self.m < self.op.n else None

    def _damp(self, alpha: float) -> Host:
        """Return the damping of each column of `op`: √alpha, and zero for the intercept."""
        return np.append([0.0] if self.has_intercept else [], np.full(self.n, np.sqrt(alpha)))

    def rows_times(self, rows: slice | Array, vectors: Array) -> Array:
        """Return the product of a slice or list of the rows of `op` with `vectors`, of shape (columns, count)."""
        if self.intercept is None:
            return self.op.dense_rows(rows)[0] @ vectors
        block = self.matrix.op.dense_rows(rows)[0]
        shifts = self.intercept.shifts[0]
        product = (block - self.space.put(shifts) if shifts.any() else block) @ vectors[1:]
        product += self.intercept.constant * vectors[0]
        return product

    def spread_of_y(self) -> float:
        """Return the least ratio, over the targets, of the weighted norm of the centred y to that of y itself."""
        y = self.y
        weights = self.space.xp.ones((1, self.m)) if self.weights is None else self.weights
        squares = weights @ y**2
        means = weights @ y / self.total_weight
        whole, centred = self.space.fetch(squares, weights @ (y - means) ** 2)
        return float(np.sqrt(np.where(whole > 0, centred / whole, 1)).min())

    def block_length(self, width: int) -> int:
        """Return the number of rows to take at a time, for rows of `width` doubles."""
        return max(block_bytes(self.space, width) // (8 * width), _SHORTEST_BLOCK)

    def sum_over_rows(self, part: Callable[[slice], Array], count: int, width: int) -> Host:
        """Return the sum of `part(block)` over slices that cover `count` rows of `width` doubles, on the host.

        So that threads get equal shares, the blocks are about equally long, and even in number if there are several.
        """
        block_count = math.ceil(count / self.block_length(width))
        if block_count > 1:
            block_count += block_count % 2
        length = (count + block_count - 1) // block_count
        blocks = list(spans(count, length))
        subtotals = (sum(self.space.each(part, blocks[some])) for some in spans(block_count, _BLOCKS_AT_A_TIME))
        return self.space.get(sum(subtotals))
