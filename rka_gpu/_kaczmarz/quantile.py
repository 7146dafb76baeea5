"""The residual on the rows within a quantile, which is what `tol` refers to where some of b is corrupted."""

from __future__ import annotations

import numpy as np

from .._inputs.problem import Problem
from ..backends.base import TIED, Array, Host
from ..backends.linalg import norm, ratio
from ..backends.numpy import pick

#: Beside the largest entry of a rescaled b, smaller ones have residuals whose squares underflow.
_LEAST_SHARE = 1e-130


def rank(quantile: float, count: Host | int) -> Host:
    """The place, from 0, of the last of that many sorted numbers that does not exceed NumPy's quantile."""
    return np.floor(quantile * (np.maximum(count, 1) - 1) + 1e-9).astype(int)


class Within:
    """For all rows, or some listed ones. Zero rows are at no distance from any x, and do not count."""

    def __init__(self, problem: Problem, quantile: float, inverse_squares: Array, rows: Array | None = None) -> None:
        self.problem, self.inverse_squares, self.rows, matrix = problem, inverse_squares, rows, problem.matrix

        def listed(array: Array) -> Host:
            return matrix.whole(array if rows is None else pick(array, matrix.mine(rows), matrix.xp), rows)

        self._squares = ratio(1.0, listed(inverse_squares))
        self._b = [abs(listed(problem.b[:, :, c])) for c in range(problem.shape[1])]
        count = np.count_nonzero(self._squares, axis=1)
        self._places = (self._squares.shape[1] - np.maximum(count, 1) + rank(quantile, count))[:, None]

    def __call__(self, x: Array) -> Host:
        """The (B, k) residual norms there, as shares of the norm of b there."""
        problem, matrix, shares = self.problem, self.problem.matrix, []
        for c, b in enumerate(self._b):
            column = matrix.backend.put(problem.b[:, :, c : c + 1])
            distances = matrix.distances(x[:, c : c + 1], column, self.inverse_squares, self.rows)
            cut = np.take_along_axis(np.partition(distances, np.unique(self._places), axis=1), self._places, axis=1)
            near = ~(distances > TIED * cut) & (self._squares > 0)
            residual, peak = np.sqrt(np.where(near, distances * self._squares, 0).sum(axis=1)), (b * near).max(axis=1)
            share = np.where(residual == 0, 0, residual / norm(b * near))
            shares.append(np.where((peak > 0) & (peak < _LEAST_SHARE), np.inf, share))
        return np.stack(shares, axis=1)
