"""The forms in which the basis of a large null space is held.

A basis is a (dimension, n) matrix N with orthonormal rows, or an object for which `N.T.dot(N.dot(x))` is the same
projection. Each form has only what that needs of an array: `shape`, `T` and `dot`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...backends.base import Array, Host
from ...backends.interface import Backend
from ...backends.reference import HOST
from .cleaning import GRADED, orthonormal, separate


class Product(NamedTuple):
    """The matrix left · right, which is never multiplied out."""

    left: Any
    right: Any

    @property
    def shape(self) -> tuple[int, int]:
        return self.left.shape[0], self.right.shape[1]

    @property
    def T(self) -> Product:
        return Product(self.right.T, self.left.T)

    def dot(self, columns: Array) -> Array:
        return self.left.dot(self.right.dot(columns))


class Spanning(NamedTuple):
    """Real rows N that are not orthonormal. `dot` applies (N Nᵀ)⁻¹ N, with the solve on the host, and `T` is Nᵀ."""

    rows: Any
    solve: Callable[[Host], Host]  # with N Nᵀ, for (k, dimension) vectors
    space: Backend | None = None  # None until it is placed

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.shape

    @property
    def T(self) -> Any:
        return self.rows.T

    def dot(self, columns: Array) -> Array:
        space = self.space or HOST
        parts = self.rows.dot(columns)
        if parts.dtype.kind == "c":
            parts = space.get(parts).T
            return space.put((self.solve(parts.real) + 1j * self.solve(parts.imag)).T)
        return space.put(self.solve(space.get(parts).T).T)


class Stacked(NamedTuple):
    """Two mutually orthogonal bases, one above the other; or if `transposed`, side by side."""

    first: Any
    second: Any
    transposed: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        (rows, columns), (more_rows, more_columns) = self.first.shape, self.second.shape
        return (rows, columns + more_columns) if self.transposed else (rows + more_rows, columns)

    @property
    def T(self) -> Stacked:
        return Stacked(self.first.T, self.second.T, not self.transposed)

    def dot(self, columns: Array) -> Array:
        if self.transposed:
            split = self.first.shape[1]
            return self.first.dot(columns[:split]) + self.second.dot(columns[split:])
        return np.concatenate([self.first.dot(columns), self.second.dot(columns)])


class Entries(NamedTuple):
    """A sparse matrix on a GPU, in COO form. Each entry gets a thread, since one row may hold nearly all of them."""

    values: Array
    rows: Array
    columns: Array
    shape: tuple[int, int]

    @property
    def T(self) -> Entries:
        return Entries(self.values, self.columns, self.rows, self.shape[::-1])

    def dot(self, vectors: Array) -> Array:
        terms = self.values[:, None] * vectors.take(self.columns, axis=0)
        sums = np.zeros_like(terms, shape=(self.shape[0], terms.shape[1]), order="C")
        np.add.at(sums.view(np.float64), self.rows, terms.view(np.float64))  # CuPy scatters no complex numbers
        return sums


def placed(space: Backend, basis: Any) -> Any:
    """Return the basis with its arrays moved to `space`. It may be a host array, a SciPy array or a form above."""
    if isinstance(basis, Spanning):
        return Spanning(placed(space, basis.rows), basis.solve, space)
    if isinstance(basis, Stacked):
        return Stacked(placed(space, basis.first), placed(space, basis.second))
    if isinstance(basis, Product):
        return Product(placed(space, basis.left), placed(space, basis.right))
    if isinstance(basis, np.ndarray):
        return space.put(basis)
    if space.xp is np:
        return basis
    entries = basis.tocoo()
    return Entries(space.put(entries.data), space.put(entries.row), space.put(entries.col), entries.shape)


def within(basis: Any, columns: Array) -> Array:
    """Project the (n, k) columns onto the span of the basis."""
    return basis.T.dot(basis.dot(columns.conj()).conj())


def without(basis: Any, columns: Array) -> Array:
    """Project the (n, k) columns away from the span of the basis."""
    return columns - within(basis, columns)


def extended(basis: Any, vectors: Host, weights: Host, noise: float) -> Any:
    """Return the basis, extended by orthonormal rows so that it also spans the rows of vectors · diag(weights).

    `noise` bounds the error of an entry of the vectors.
    """
    if not len(vectors):
        return basis
    vectors = vectors * (weights > 0)
    least = weights[weights > 0].min()
    weights = np.maximum(weights, least)[None]
    if weights.max() > GRADED * least:  # separate the vectors: first as they are, then with pivots to suit the weights
        cut = np.full((1, 1), noise)
        vectors = separate(separate(vectors[None], cut), cut, weights)[0]
    rest = without(basis, without(basis, (vectors * weights).T)).T / weights  # twice is enough to be orthogonal
    new_rows = orthonormal(HOST, rest[None], weights, np.array([len(vectors)]))[0]
    return Stacked(basis, new_rows * rest.any(axis=0))  # a column that no vector involves stays exactly zero
