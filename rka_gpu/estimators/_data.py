"""The X, y and weights of one fit, placed on a back end once, and the calls of `solve` on them."""

from __future__ import annotations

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
from .._solve.intercept import FAR
from .._solve.system import System
from ..backends import bordered, outside
from ..backends.base import Array, Host, spans
from ..backends.interface import Operator, block_bytes
from ._rows import Rows

#: A block's products run at full speed from this length on.
_SHORTEST_BLOCK = 384
#: The results of this many blocks are held at once, which bounds their memory.
_AT_A_TIME = 64
#: This many rows show whether a target is far from zero.
_SAMPLED_ROWS = 64
#: The statuses' messages, with the estimators' names for the arguments.
_MESSAGES = {status: status.message.replace("max_passes", "max_iter").replace("damp", "alpha") for status in Status}


class Fit(NamedTuple):
    coefficients: Host  # (n, k)
    intercepts: Host  # (k,)
    #: These are as in a `Result`.
    rank: int | None
    method: str
    passes: float

    @classmethod
    def of(cls, result: Result, has_intercept: bool) -> Fit:
        """From a result whose x has the intercept first, if there is one."""
        x = arrays.to_host(result.x)
        parts = (x[1:], x[0]) if has_intercept else (x, np.zeros(x.shape[1]))
        return cls(parts[0], parts[1], result.rank, result.method, result.passes)


class NotConvergedWarning(ConvergenceWarning, sklearn.exceptions.ConvergenceWarning):
    """A filter for the warning of either library catches it."""


def solved(system: System, y: Array, alpha: Host | float, **options: Any) -> Result:
    """The result of `solve` with one penalty, or one for each target. It warns if that has not converged."""
    started, damp = time.perf_counter(), np.sqrt(alpha)[None] if np.ndim(alpha) else np.sqrt(alpha)
    with np.errstate(all="ignore"):
        result, advice = driver.solve(problem.read(system, y, damp=damp, **options), started)
    warn_if_short(result, (Status.CONVERGED,), advice, _MESSAGES, outside() + 1, NotConvergedWarning)
    return result


class Data:
    """Some `Rows` on a back end. No fit may have a larger penalty than `penalty`.

    `weights` are the caller's over `weight_unit`, as (1, m), or None. y is (m, k), in double precision.
    """

    def __init__(self, rows: Rows, penalty: float = 0.0, seed: int = 0) -> None:
        A, y = rows.X, rows.y
        self.X, self.m, self.n, self.k, self.sample_weight = A, rows.m, rows.n, rows.k, rows.sample_weight
        self.has_intercept, self.one_dimensional, self.export = rows.has_intercept, rows.one_dimensional, rows.export
        self._system = System(A, seed=seed)
        with np.errstate(all="ignore"):
            self.matrix = matrix = self._system.weighted(self.sample_weight, y)
        self.space = space = matrix.space
        with matrix.active(), np.errstate(all="ignore"):
            self.y = arrays.widened(space, arrays.usable_on(space, "y", y), np.float64).reshape(self.m, self.k)
            if not np.isfinite(self.y.sum()):
                arrays.require_finite("y", space.get(y))
            self.weights, self.weight_unit = matrix.weights, float(matrix.weight_unit[0]) ** 2
            self.total = self.m if self.weights is None else float(self.weights.sum())
            if not self.total:
                raise ValueError("sample_weight must have at least one weight that is not zero")
            sums = bordered.column_sums(matrix.op, self.weights)
            if not np.isfinite(sums).all():
                rows.refuse()
            self.intercept = self._system.add_intercept(matrix, np.sqrt(penalty), sums) if self.has_intercept else None
        #: X, centred and behind the intercept's column if there is one.
        self.op: Operator = matrix.op if self.intercept is None else self.intercept.matrix.op

    @cached_property
    def levels(self) -> Host:
        """What is taken from each target that is far from zero, so that it keeps its digits. Zero for the others."""
        if not self.has_intercept:
            return np.zeros(self.k)
        with self.matrix.active():
            y = self.y if self.weights is None else self.y[self.weights[0] >= self.total / (2 * self.m)]
            sample = self.space.get(y[:: -(-len(y) // _SAMPLED_ROWS)])
        return np.where(abs(sample[0]) > FAR * np.ptp(sample, axis=0), sample[0], 0)

    def solve(self, alpha: Host | float, positive: bool = False, weights: Array | None = None, **limits: Any) -> Fit:
        """With one penalty, or one for each target. `weights` take the place of the caller's."""
        bounds = (np.append([-np.inf] * self.has_intercept, np.zeros(self.n)), None) if positive else None
        weights = self.sample_weight if weights is None else weights
        y = self.y - self.space.put(self.levels) if self.levels.any() else self.y
        fit = Fit.of(solved(self._system, y, alpha, sample_weight=weights, bounds=bounds, **limits), self.has_intercept)
        return fit._replace(intercepts=fit.intercepts + self.levels)

    def factorization(self, alpha: float, weights: Array | None, accuracy: float) -> normal.DenseInverse:
        """The core's inverse of the Gram matrix of `op`, with that penalty and those (1, m) weights."""
        return normal.dense_inverse(self._system, self._damp(alpha), None if weights is None else weights[0], accuracy)

    def row_factorization(self, alpha: float, weights: Host, accuracy: float) -> Host | None:
        """The core's inverse factor of the Gram matrix of the rows of a wide `op`, with that penalty and m weights."""
        return normal.row_inverse(self._system, self._damp(alpha), weights, accuracy) if self.m < self.op.n else None

    def _damp(self, alpha: float) -> Host:
        return np.append([0.0] * self.has_intercept, np.full(self.n, np.sqrt(alpha)))

    def rows_times(self, rows: slice | Array, vectors: Array) -> Array:
        """A span of the rows of `op`, or the listed ones, times (columns, count) vectors."""
        if self.intercept is None:
            return self.op.dense_rows(rows)[0] @ vectors
        block, shifts = self.matrix.op.dense_rows(rows)[0], self.intercept.shifts[0]
        product = (block - self.space.put(shifts) if shifts.any() else block) @ vectors[1:]
        product += self.intercept.constant * vectors[0]
        return product

    def spread_of_y(self) -> float:
        """The least ratio, over the targets, of the centred norm to the whole norm."""
        y, weights = self.y, self.space.xp.ones((1, self.m)) if self.weights is None else self.weights
        whole, centred = self.space.fetch(weights @ y**2, weights @ (y - weights @ y / self.total) ** 2)
        return float(np.sqrt(np.where(whole > 0, centred / whole, 1)).min())

    def block_length(self, width: int) -> int:
        """The number of rows in a block of that width."""
        return max(block_bytes(self.space, width) // (8 * width), _SHORTEST_BLOCK)

    def sum_over_rows(self, part: Callable[[slice], Array], count: int, width: int) -> Host:
        """The sum of `part` over blocks of that many rows. Threads share blocks of equal length, some at a time."""
        number = -(-count // self.block_length(width))
        number += number % 2 * (number > 1)
        blocks = list(spans(count, -(-count // number)))
        return self.space.get(sum(sum(self.space.each(part, blocks[some])) for some in spans(number, _AT_A_TIME)))
