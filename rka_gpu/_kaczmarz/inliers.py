"""Whether the rows that fit determine x, and what to do where they do not.

A quantile leaves out the rows of a small category as it leaves out corrupted ones, and the rest then fit whatever that
category's coefficient is. So each direction of x has a *support*: the share of Σ |A_i v|², for rows of unit length,
that the fitting rows hold. Directions that lack a majority are fitted again by least absolute deviations.
"""

from __future__ import annotations

import copy
from functools import cached_property

import numpy as np

from .._inputs.matrix import Matrix
from .._inputs.right_sides import RightSides
from ..backends.base import Array, Host
from ..backends.conjugate import Descent
from ..backends.linalg import adjoint, norm, ratio

#: A direction is lost below the first support, and has a majority above the second.
_LOST, _MAJORITY = 0.05, 0.5 + 1e-6
#: Eigenvalues of a Gram matrix below this share of the largest are rounding.
_NULL = 1e-13
#: A row with this leverage among the fitting ones would fit whatever it held.
_ALONE = 1 - 1e-6
#: With more columns than this, a probe stands in for the Gram matrix, and nothing is fitted again.
_WIDEST = 2048
#: It takes at most this many rounds of this many steps, and has vanished at this share of its square for each column.
_PROBE_ROUNDS, _PROBE_STEPS, _VANISHED = 64, 32, 1e-8
#: Least absolute deviations take at most this many reweighted steps, and resolve this share of a usual residual.
_MOST_STEPS, _RESOLUTION = 60, 1e-3
#: Then this many steps let go of the rows that do not fit, each with this share of the last one's width.
_POLISHING_STEPS, _NARROWER = 8, 0.05


def _median(distances: Host, chosen: Host) -> Host:
    """Of the chosen ones that are not zero, as (B, 1). It is infinite where there is none."""
    chosen = chosen & (distances > 0)
    ordered = np.sort(np.where(chosen, distances, np.inf), axis=1)
    return np.take_along_axis(ordered, chosen.sum(axis=1, keepdims=True) // 2, axis=1)


class Inliers:
    """For the (B, 1, n) x of one right-hand side. Figures for rows are (B, m), over all ranks and on the host."""

    def __init__(self, rhs: RightSides, scale: Host) -> None:
        self.rhs, self.matrix = rhs, rhs.matrix
        self.exact = self.matrix.n <= _WIDEST
        columns = np.sqrt(self.matrix.scan(scale.repeat(self.matrix.n, axis=1)).column_squares)
        self._scale = scale * ratio(1.0, columns)
        #: They give the rows unit length, once the columns have it.
        self._unit = ratio(1.0, self.matrix.whole(self.matrix.row_terms(self._scale)))

    def _weighted(self, weights: Host) -> Matrix:
        matrix, view = self.matrix, copy.copy(self.matrix)
        view.weights = matrix.backend.put((weights * self._unit)[:, matrix.first_row : matrix.first_row + matrix.op.m])
        view.passes = 0
        return view

    @cached_property
    def _all_rows(self) -> Array:
        """`_unit` for this rank's rows, on the back end."""
        return self._weighted(np.ones(1)).weights

    def _normal(self, weights: Host, at: tuple[Array, Array] | None = None) -> tuple[Host, Host, Host]:
        """In the coordinates of `_basis`: the Gram matrix, and at an (x, b) the gradient and the residual's square."""
        view, get, W = self._weighted(weights), self.matrix.space.get, self._basis
        gram, sweep = view.gram(self._scale, at=at)
        self.matrix.passes += view.passes
        gradient, squares = (np.zeros((1, 1, self.matrix.n)), np.zeros(1)) if sweep is None else map(get, sweep[:2])
        return adjoint(W) @ get(gram) @ W, adjoint(W) @ (gradient * self._scale[:, None]).swapaxes(1, 2), squares

    @cached_property
    def _spectrum(self) -> tuple[Host, Host]:
        view = self._weighted(np.ones(1))
        values, vectors = np.linalg.eigh(self.matrix.space.get(view.gram(self._scale)[0]))
        self.matrix.passes += view.passes
        return self.matrix.group.from_first((values * (values > _NULL * values[:, -1:]), vectors))

    @cached_property
    def _basis(self) -> Host:
        """Columns that all rows map to orthonormal ones, and zeros for the null space."""
        values, vectors = self._spectrum
        return ratio(vectors, np.sqrt(values)[:, None])

    def _support(self, gram: Host) -> tuple[Host, Host]:
        """Each direction's, and those directions. The null space of A needs none."""
        null = (self._spectrum[0] == 0)[:, None] * np.eye(self.matrix.n)
        return self.matrix.group.from_first(np.linalg.eigh(gram + null))

    def _in_x(self, coordinates: Host) -> Array:
        """(B, n, k) coordinates as (B, k, n) vectors of `space`."""
        return self.matrix.space.put((self._basis @ coordinates).swapaxes(1, 2) * self._scale[:, None])

    def _distances(self, x: Array, b: Array) -> Host:
        return np.sqrt(self.matrix.distances(x, b, self._all_rows))

    def _survives(self, fitting: Host, start: Host) -> Host:
        """Whether some of a random vector outlasts conjugate gradients on the fitting rows, though A sees it."""
        matrix, space, view = self.matrix, self.matrix.space, self._weighted(fitting)
        everywhere, scale = self._all_rows, space.put(self._scale[:, None])
        z, none = space.put(start) * scale, np.zeros((len(start), 1))
        state = Descent.start(space.xp, view.sweep(z, None, view.weights).gradient)
        first = space.get(matrix.sweep(z, None, everywhere).squares)
        for _ in range(_PROBE_ROUNDS):
            state, trace = view.descend(state, scale * scale, none, none, _PROBE_STEPS)
            trace()
            seen, fitted = (
                space.get(matrix.sweep(z + state.correction, None, w).squares) for w in (everywhere, view.weights)
            )
            left = ~(seen <= _VANISHED / matrix.n * first)
            if not (left & (fitted > _VANISHED * seen)).any():
                break
        matrix.passes += view.passes
        return left[:, 0]

    def judge(self, fitting: Host, start: Host) -> tuple[Host, Host]:
        """For each system: whether the fitting rows determine x, and whether they do so by a majority."""
        whole = (fitting | (self._unit == 0)).all(axis=1)
        if not self.exact:
            determined = whole | ~self._survives(fitting, start)
            return determined, determined
        support, directions = self._support(self._normal(fitting)[0])
        view = self._weighted(fitting)
        leverage = view.largest(view.row_energies(self._in_x(directions / np.sqrt(support.clip(_LOST))[:, None])))
        self.matrix.passes += view.passes
        determined = whole | ((support[:, 0] > _LOST) & (leverage < _ALONE))
        return determined, determined & (support[:, 0] > _MAJORITY)

    def _stepped(self, x: Array, b: Array, weights: Host, directions: Host) -> tuple[Array, Host]:
        """The weighted least-squares fit along those directions, and how far it moves the rows."""
        gram, gradient, _ = self._normal(weights, (x, b))
        inverse = np.linalg.pinv(np.nan_to_num(adjoint(directions) @ gram @ directions), _NULL, hermitian=True)
        step = self.matrix.group.from_first(directions @ (inverse @ (adjoint(directions) @ gradient)))
        return x + self._in_x(step), norm(step[:, :, 0])

    def refit(self, x: Array, b: Array, fitting: Host) -> Array:
        """x with a new part along the directions that lack a majority. It has no new part in the null space of A."""
        support, directions = self._support(self._normal(fitting)[0])
        start, distances = x, self._distances(x, b)
        width = _RESOLUTION * np.minimum(_median(self._distances(0 * x, b), fitting), _median(distances, ~fitting))
        width[np.isinf(width)] = 1
        for _ in range(_MOST_STEPS):
            x, moved = self._stepped(
                x, b, width / np.maximum(distances, width), directions * (support < _MAJORITY)[:, None]
            )
            distances = self._distances(x, b)
            if (moved <= _RESOLUTION * width[:, 0]).all():
                break
        for _ in range(_POLISHING_STEPS):
            x, _ = self._stepped(x, b, (width / np.maximum(distances, width)) ** 2, directions)
            distances = self._distances(x, b)
            width = np.maximum(_NARROWER * width, np.nan_to_num(_median(distances, fitting), posinf=0) / _NARROWER)
        values, vectors = self._spectrum
        null = vectors * (values == 0)[:, None] * self._scale[:, :, None]
        step = self.matrix.space.get(x - start).swapaxes(1, 2)
        return start + self.matrix.space.put((step - null @ (np.linalg.pinv(null) @ step)).swapaxes(1, 2))

    def shortfall(self, x: Array, b: Array, near: Host) -> tuple[Host, Host]:
        """For each system: whether those rows lose a direction, and the share of their residual's square that a step
        could remove, less what chance explains.
        """
        gram, gradient, squares = self._normal(near, (x, b))
        support, directions = self._support(gram)
        owed = (abs(adjoint(directions) @ gradient)[:, :, 0] ** 2 / support.clip(_NULL)).sum(axis=1)
        return support[:, 0] < _LOST**2, ratio(owed, squares[:, 0]) - ratio(2.0 * self.matrix.n, near.sum(axis=1))
