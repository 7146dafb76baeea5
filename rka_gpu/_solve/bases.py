"""Forms for the basis of a large null space. Each has as much of an array's interface as a projection needs."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..backends.base import Array, Host
from ..backends.primitives import Backend


class Product(NamedTuple):
    """A matrix as two factors."""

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
    """Rows that are not orthonormal. `dot` also solves with their Gram matrix, on the host."""

    rows: Any
    solve: Callable[[Host], Host]
    space: Backend

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.shape

    @property
    def T(self) -> Any:
        return self.rows.T

    def dot(self, columns: Array) -> Array:
        return self.space.put(self.solve(self.space.get(self.rows.dot(columns)).T).T)


class Entries(NamedTuple):
    """A sparse matrix on a GPU. Each entry gets a thread, since one row may hold nearly all of them."""

    values: Array
    rows: Array
    columns: Array
    shape: tuple[int, int]

    @property
    def T(self) -> Entries:
        return Entries(self.values, self.columns, self.rows, self.shape[::-1])

    def dot(self, columns: Array) -> Array:
        terms = self.values[:, None] * columns.take(self.columns, axis=0)
        sums = np.zeros_like(terms, shape=(self.shape[0], terms.shape[1]), order="C")
        np.add.at(sums.view(np.float64), self.rows, terms.view(np.float64))  # CuPy scatters no complex numbers
        return sums


def placed(space: Backend, basis: Any) -> Any:
    """A host array, a SciPy sparse array or one of the forms above, in `space`."""
    if isinstance(basis, Spanning):
        return basis._replace(rows=placed(space, basis.rows))
    if isinstance(basis, Product):
        return Product(placed(space, basis.left), placed(space, basis.right))
    if isinstance(basis, np.ndarray):
        return space.put(basis)
    if space.xp is np:
        return basis
    entries = basis.tocoo()
    return Entries(space.put(entries.data), space.put(entries.row), space.put(entries.col), entries.shape)
