"""The residual on the rows within a quantile, which is what `tol` refers to where some of b is corrupted."""

from __future__ import annotations

import numpy as np

from .._inputs.problem import Problem
from ..backends.base import TIED, Array, Host, pick
from ..backends.linalg import EPS, norm, ratio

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

    def _touched(self, chosen: Host, vector: Host) -> Host:
        """The (B, n) columns in which those of all rows have an entry, as their products with a random vector show."""
        matrix = self.problem.matrix
        mine = matrix.backend.put(1.0 * chosen[:, matrix.first_row : matrix.first_row + matrix.op.m])
        gradient = matrix.sweep(matrix.space.put(vector), None, mine * self.inverse_squares).gradient
        return matrix.space.get(gradient)[:, 0] != 0

    def __call__(self, x: Array, tol: float | None = None, vector: Host | None = None) -> Host:
        """The (B, k) residual norms there, as shares of the norm of b there.

        With a random (B, 1, n) `vector`, one that meets `tol` is infinite if the rows that fit leave out some column
        of A. They then say nothing of that entry of x: where most of b is zero, they all fit x = 0.
        """
        problem, matrix, shares = self.problem, self.problem.matrix, []
        for c, b in enumerate(self._b):
            column = matrix.backend.put(problem.b[:, :, c : c + 1])
            distances = matrix.distances(x[:, c : c + 1], column, self.inverse_squares, self.rows)
            cut = np.take_along_axis(np.partition(distances, np.unique(self._places), axis=1), self._places, axis=1)
            near = ~(distances > TIED * cut) & (self._squares > 0)
            residual, peak = np.sqrt(np.where(near, distances * self._squares, 0).sum(axis=1)), (b * near).max(axis=1)
            share = np.where(residual == 0, 0, residual / norm(b * near))
            share = np.where((peak > 0) & (peak < _LEAST_SHARE), np.inf, share)
            if tol is not None and vector is not None and (share <= tol).any():
                usual = ratio(norm(b * near) ** 2, (self._squares * near).sum(axis=1))[:, None]
                fitting = near | (distances <= max(tol, EPS) * usual)
                lost = self._touched(np.ones_like(fitting), vector) & ~self._touched(fitting, vector)
                share = np.where(lost.any(axis=1) & (share <= tol), np.inf, share)
            shares.append(share)
        return np.stack(shares, axis=1)
