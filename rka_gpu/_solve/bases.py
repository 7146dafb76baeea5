"""Bases of a large null space: their forms, each with what a projection needs of an array, and how they are made."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._inputs.matrix import Matrix
from ..backends import cholesky
from ..backends.base import Array, Host
from ..backends.linalg import inverse_cholesky, norm
from ..backends.numpy import HOST
from ..backends.primitives import Backend
from .preconditioners import fill
from .rank import GRADED, orthonormal, separate

#: Rows are made orthonormal through their Gram matrix, which may magnify their errors this many times.
_MOST_MAGNIFIED = 1e3
#: That of more rows than this stays sparse. No better order is sought for a factor with this many times its entries.
_MOST_DENSE, _SLIGHT_FILL = 400, 4
#: The random vectors that estimate the magnification then.
_PROBES = 4
#: With this shift a Gram matrix of dependent rows has a factor too, and they are those with a pivot below the second.
_SHIFT, _LEAST_PIVOT = 1e-13, 1e-6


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
    """Real rows that are not orthonormal. `dot` also solves with their Gram matrix, on the host."""

    rows: Any
    solve: Callable[[Host], Host]
    space: Backend | None = None  # None until it is placed

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.shape

    @property
    def T(self) -> Any:
        return self.rows.T

    def dot(self, columns: Array) -> Array:
        space, parts = self.space or HOST, self.rows.dot(columns)
        if parts.dtype.kind == "c":
            parts = space.get(parts).T
            return space.put((self.solve(parts.real) + 1j * self.solve(parts.imag)).T)
        return space.put(self.solve(space.get(parts).T).T)


class Stacked(NamedTuple):
    """Two bases at right angles to each other, one above the other; or if `transposed`, side by side."""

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
            return self.first.dot(columns[: self.first.shape[1]]) + self.second.dot(columns[self.first.shape[1] :])
        return np.concatenate([self.first.dot(columns), self.second.dot(columns)])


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
    return basis.T.dot(basis.dot(columns.conj()).conj())


def without(basis: Any, columns: Array) -> Array:
    return columns - within(basis, columns)


def with_rest(basis: Any, vectors: Host, weights: Host, noise: float) -> Any:
    """It, and orthonormal rows for what the vectors, with those errors and times the weights, add to it."""
    if not len(vectors):
        return basis
    vectors, least = vectors * (weights > 0), weights[weights > 0].min()
    weights = np.maximum(weights, least)[None]
    if weights.max() > GRADED * least:
        vectors = separate(vectors[None], np.full((1, 1), noise))[0]
    rest = without(basis, without(basis, (vectors * weights).T)).T / weights
    return Stacked(basis, orthonormal(HOST, rest[None], weights, np.array([len(vectors)]))[0] * rest.any(axis=0))


class Made(NamedTuple):
    basis: Any
    magnified: float  # the errors of the rows that it was made from


def _unit_rows(rows: Any, weights: Host | None = None) -> Any:
    """A copy of dense or CSR rows, none of them zero, with the columns times the weights."""
    if isinstance(rows, np.ndarray):
        rows = rows if weights is None else rows * weights
        return rows / norm(rows)[:, None]
    values = rows.data if weights is None else rows.data * weights.take(rows.indices)
    lengths = np.sqrt(np.add.reduceat(values * values, rows.indptr[:-1]))
    return type(rows)((values / lengths.repeat(np.diff(rows.indptr)), rows.indices.copy(), rows.indptr), rows.shape)


def _factor(matrix: Matrix, G: Any) -> cholesky.Factor | None:
    count = matrix.space.compiled(cholesky.count_fill)
    order = cholesky.sparsest_first(G, _SLIGHT_FILL * G.nnz, count)
    order = order or cholesky.by_degree(G, fill.most(matrix.entries), count, 1e3 * G.nnz)
    return order and cholesky.factor(G, order)


def independent(matrix: Matrix, rows: Any) -> Any:
    """Those of some real CSR rows that are clearly no combination of earlier ones, in an order that suits a factor."""
    from scipy.sparse import eye_array

    unit = _unit_rows(rows)
    factor = _factor(matrix, (unit @ unit.T + _SHIFT * eye_array(rows.shape[0], format="csr")).tocsr())
    return factor and rows[np.flatnonzero(factor.pivots() > _LEAST_PIVOT)]


def of_rows(matrix: Matrix, rows: Any, weights: Host | None = None) -> Made | None:
    """From real rows, dense or CSR, with the columns times the weights. None if they are too close to dependent."""
    rows = _unit_rows(rows, weights)
    G, dense = rows @ rows.T, isinstance(rows, np.ndarray)
    if dense or G.shape[0] <= _MOST_DENSE:
        half = inverse_cholesky((G if dense else G.toarray())[None]) if G.shape[0] > 1 else np.ones((1, 1, 1))
        if half is None:
            return None
        made = Made(half[0] @ rows if dense else Product(half[0], rows), float(norm(half).max()))
    elif factor := _factor(matrix, G):
        solved = factor(probes := np.random.default_rng(0).standard_normal((_PROBES, G.shape[0])))
        made = Made(Spanning(rows, factor), float(np.sqrt((solved**2).sum() / abs((solved * probes).sum()))))
    else:
        return None
    return made if made.magnified <= _MOST_MAGNIFIED else None
