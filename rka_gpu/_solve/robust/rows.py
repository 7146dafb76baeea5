"""A as the robust methods use it, with its columns scaled: products for each lane, and the inverse of a Hessian.

A *lane* is one right-hand side of one system. The Hessian is AᵀWA + ridge, for the rows' weights W. The rows of any
equalities C x = d lie below A. They only keep the Hessian regular, and the methods never see them.
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..._inputs.group import Group
from ..._inputs.matrix import Matrix, Tally
from ...backends.base import Array, Host
from ...backends.interface import Backend
from ...backends.linalg import power_of_two
from ..design import Design
from .inverses import Hessian, Inversion

#: A pivot of a Hessian's Cholesky factor is at least this share of its diagonal entry.
_PIVOT_FLOOR = 1e-15

#: The inverse of a Hessian: a function from (count, n, t) gradients to Newton's steps.
Inverse = Callable[[Array], Array]


class Rows(ABC):
    """The operations on A for t lanes. Arrays are (m, t) for the rows on this rank, and (n, t) for the columns."""

    #: Whether some lane's A may be singular or ill-conditioned.
    may_be_singular: bool
    #: The count of the passes, or reads of A.
    tally: Tally
    #: How `MatrixRows` inverts a Hessian. `Lanes.inverted_by` sets it for each attempt.
    inversion: Inversion

    def __init__(self, space: Backend, group: Group, shape: tuple[int, int], equalities: int, scale: Host) -> None:
        """`shape` includes the rows of the equalities. The columns have been multiplied by the (n, t or 1) `scale`."""
        self.space, self.group, self.scale = space, group, scale
        self._equalities = equalities
        self._below = 0 if group.rank else equalities  # the first MPI rank holds those rows
        #: The rows of A on this rank, without those of the equalities, and the columns.
        self.shape = shape[0] - self._below, shape[1]
        self.entries = shape[0] * shape[1]

    def _padded(self, values: Array, fill: Array | float = 0.0) -> Array:
        """Return (m, t) values with `fill` below them, in the rows of the equalities that this rank holds."""
        if not self._below:
            return values
        return np.concatenate([values, self.space.xp.zeros((self._below, values.shape[1])) + fill])

    def _with_equalities(self, weights: Array) -> Array:
        """Return the weights with their mean below them, in the rows of the equalities."""
        if not self._equalities:
            return weights
        total, count = self.group.sum(weights.sum(axis=0), np.array([len(weights)]))
        return self._padded(weights, total / float(count[0]))

    @abstractmethod
    def times(self, x: Array) -> Array:
        """Return Ax."""

    @abstractmethod
    def adjoint(self, u: Array) -> Array:
        """Return Aᵀu."""

    @abstractmethod
    def row_sizes(self, x: Array) -> Array:
        """Return the size of the terms that cancel in each row of Ax."""

    @abstractmethod
    def column_sizes(self, u: Array) -> Array:
        """Return the size of the terms that cancel in each entry of Aᵀu."""

    @abstractmethod
    def inverse(self, weights: Array, ridge: Array | None, accuracy: float) -> Inverse:
        """Return the inverse of AᵀWA + ridge. One that iterates leaves at most a share `accuracy` of a gradient."""

    @abstractmethod
    def part(self, chosen: Host) -> Rows:
        """Return the rows for the lanes with the `chosen` indices."""


class SharedRows(Rows):
    """The rows of one small A, in which every lane is well conditioned. One matrix product serves all lanes."""

    may_be_singular = False

    def __init__(self, design: Design, equalities: int) -> None:
        super().__init__(design.space, Group(), design.rows.shape, equalities, design.scale)
        self._design = design
        self._rows = design.rows[: self.shape[0]]
        self.tally = Tally()

    def times(self, x: Array) -> Array:
        self.tally.passes += 1
        return self._rows @ x

    def adjoint(self, u: Array) -> Array:
        self.tally.passes += 1
        return self._rows.T @ u

    @cached_property
    def _magnitudes(self) -> Array:
        return abs(self._rows)

    def row_sizes(self, x: Array) -> Array:
        self.tally.passes += 1
        return self._magnitudes @ abs(x)

    def column_sizes(self, u: Array) -> Array:
        self.tally.passes += 1
        return self._magnitudes.T @ abs(u)

    def inverse(self, weights: Array, ridge: Array | None, accuracy: float) -> Inverse:
        self.tally.passes += 1
        factors = self.space.factor_packed(self._design.grams(self._with_equalities(weights), ridge), _PIVOT_FLOOR)
        return lambda gradients: self._design.step(factors, gradients)[0]

    def part(self, chosen: Host) -> Rows:
        return self


class MatrixRows(Rows):
    """The rows of any A, through the primitives of its back end. Each lane is a system of a batch."""

    may_be_singular = True

    def __init__(self, matrix: Matrix, equalities: int) -> None:
        """`matrix` has a weight of 1 in each row that counts, and its last `equalities` rows are those of C."""
        norms = matrix.column_norms()
        scale = 1 / power_of_two(np.where(norms > 0, norms, norms.max(axis=1, keepdims=True))).T
        super().__init__(matrix.space, matrix.group, (matrix.op.m, matrix.n), equalities, scale)
        self._matrix, self.tally = matrix, matrix.tally
        self._scale = self.space.put(scale)

    def _per_row(self, values: Array) -> Array:
        """Turn (m, t) values into a (t, m) array of the matrix's back end."""
        return self._matrix.backend.put(values.T)

    def times(self, x: Array) -> Array:
        fits = self._matrix.times(self.space.put((x * self._scale).T)[:, :, None])
        return self.space.put(fits[:, : self.shape[0], 0].T)

    def adjoint(self, u: Array) -> Array:
        # At x = 0, the gradient for the right-hand side u is Aᵀu.
        zero = self.space.xp.zeros((u.shape[1], 1, self.shape[1]))
        gradient = self._matrix.sweep(zero, self._per_row(self._padded(u))[:, :, None], None).gradient
        return gradient[:, 0].T * self._scale

    def row_sizes(self, x: Array) -> Array:
        squares = self._matrix.scaled_row_squares(self._matrix.backend.put((abs(x) * self._scale).T))
        return np.sqrt(self.space.put(squares[:, : self.shape[0]].T))

    def column_sizes(self, u: Array) -> Array:
        # A scan sums the magnitudes of √weights · A, so weights of u² give |A|ᵀ|u|.
        scan = self._matrix.reweighted(self._per_row(self._padded(u * u))).scan(self.scale.T.copy())
        return self.space.put(scan.column_magnitudes.T * self.scale)

    def inverse(self, weights: Array, ridge: Array | None, accuracy: float) -> Inverse:
        weighted = self._matrix.reweighted(self._per_row(self._with_equalities(weights)))
        assert ridge is not None
        apply = self.inversion(Hessian(weighted, self.scale.T.copy(), self.space.put(ridge.T), accuracy))
        return lambda gradients: apply(self.space.put(gradients.transpose(2, 0, 1))).transpose(1, 2, 0)

    def part(self, chosen: Host) -> Rows:
        part = copy.copy(self)
        part._matrix = self._matrix.part(chosen)
        part.scale = self.scale[:, chosen]
        part._scale = self.space.put(part.scale)
        return part
