"""The test of whether the rows that fit determine x, and a new fit where they do not.

Quantile RKA ignores the rows whose hyperplanes lie far from x, and the others are the *fitting* rows. It may ignore all
the rows of a small category as if they were corrupted, and the rest then fit whatever that category's coefficient is.

So each direction v of x has a *support*: the share of Σ |A_i v|², for rows of unit length, that the fitting rows hold.
The supports are the generalised eigenvalues of two Gram matrices, that of the fitting rows and that of all rows.
Directions that lack a majority are fitted again by least absolute deviations, on all rows.

Shapes are for B systems. L is B, or 1 if they share A.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from .._inputs.matrix import Matrix, Tally
from .._inputs.right_sides import RightSides
from ..backends.base import Array, Host
from ..backends.conjugate import Descent
from ..backends.linalg import adjoint, norm, ratio

#: A direction whose support is below this is lost: the fitting rows do not determine x along it.
_LOST = 0.05
#: A direction has a majority if its support is above this. The margin keeps an exact tie from passing by rounding.
_MAJORITY = 0.5 + 1e-6
#: Eigenvalues of a Gram matrix below this share of the largest are rounding.
_NULL = 1e-13
#: A row with this leverage among the fitting ones would fit whatever its b held, so its fit proves nothing.
_FULL_LEVERAGE = 1 - 1e-6
#: With more columns than this, a random vector, the *probe*, stands in for the Gram matrices, and nothing is
#: fitted again.
_WIDEST = 2048
#: The most rounds of conjugate gradients on that probe. Its size is measured after each.
_PROBE_ROUNDS = 64
#: The steps of conjugate gradients in each round.
_PROBE_STEPS = 32
#: The probe z has vanished once ‖Az‖² has fallen to this share, over n, of its first value.
_VANISHED = 1e-8
#: The most steps of reweighted least squares in a fit by least absolute deviations.
_MOST_STEPS = 60
#: That fit rounds off the corner of |r| over a *width*, which is this share of a usual distance.
_RESOLUTION = 1e-3
#: After that fit, this many steps with steeper weights let go of the rows that do not fit.
_POLISHING_STEPS = 8
#: Each polishing step multiplies the width by this, but keeps a usual fitting row within this share of the width.
_NARROWER = 0.05


def _nonzero_median(distances: Host, chosen: Host) -> Host:
    """Return the (B, 1) medians of the chosen distances that are not zero, or infinity where there is none."""
    chosen = chosen & (distances > 0)
    ordered = np.sort(np.where(chosen, distances, np.inf), axis=1)
    return np.take_along_axis(ordered, chosen.sum(axis=1, keepdims=True) // 2, axis=1)


class Inliers:
    """The tests on the fitting rows of A, for the (B, 1, n) x of one right-hand side at a time.

    Figures for rows, such as the mask `fitting`, are (B, m) host arrays that cover all MPI ranks.
    """

    def __init__(self, rhs: RightSides, scale: Host) -> None:
        self.rhs, self.matrix = rhs, rhs.matrix
        #: Whether A is narrow enough for Gram matrices, which `refit` and `shortfall` need.
        self.has_grams = self.matrix.n <= _WIDEST
        column_norms = np.sqrt(self.matrix.scan(scale.repeat(self.matrix.n, axis=1)).column_squares)
        #: (L, n): the factors that give the columns unit length.
        self._scale = scale * ratio(1.0, column_norms)
        #: (L, m): the weights that then give the rows unit length. A zero row has 0.
        self._row_weights = ratio(1.0, self.matrix.whole(self.matrix.scaled_row_squares(self._scale)))

    def _weighted(self, weights: Host) -> Matrix:
        """Return a view of A with rows of unit length, times √weights. It counts its own passes, from zero."""
        matrix = self.matrix
        view = matrix.counting(Tally())
        local_rows = slice(matrix.first_row, matrix.first_row + matrix.op.m)
        view.weights = matrix.backend.put((weights * self._row_weights)[:, local_rows])
        return view

    @cached_property
    def _local_row_weights(self) -> Array:
        """This rank's part of `_row_weights`, on the back end."""
        return self._weighted(np.ones(1)).weights

    def _normal_equations(self, weights: Host, at: tuple[Array, Array] | None = None) -> tuple[Host, Host, Host]:
        """Return the weighted Gram matrix, gradient and squared residual norm, in the coordinates of `_basis`.

        The gradient and the residual are taken `at` an (x, b), and are zero without one.
        """
        view = self._weighted(weights)
        get, W = self.matrix.space.get, self._basis
        gram, sweep = view.gram(self._scale, at=at)
        self.matrix.passes += view.passes
        if sweep is None:
            gradient, squares = np.zeros((1, 1, self.matrix.n)), np.zeros(1)
        else:
            gradient, squares = get(sweep.gradient), get(sweep.squares)
        scaled_gradient = (gradient * self._scale[:, None]).swapaxes(1, 2)
        return adjoint(W) @ get(gram) @ W, adjoint(W) @ scaled_gradient, squares

    @cached_property
    def _spectrum(self) -> tuple[Host, Host]:
        """The eigenvalues and eigenvectors of the scaled Gram matrix of all rows. Tiny eigenvalues are set to zero."""
        view = self._weighted(np.ones(1))
        values, vectors = np.linalg.eigh(self.matrix.space.get(view.gram(self._scale)[0]))
        self.matrix.passes += view.passes
        values = values * (values > _NULL * values[:, -1:])
        return self.matrix.group.from_first((values, vectors))

    @cached_property
    def _basis(self) -> Host:
        """A basis in which the Gram matrix of all rows is the identity, with zero columns for the null space."""
        values, vectors = self._spectrum
        return ratio(vectors, np.sqrt(values)[:, None])

    def _support(self, gram: Host) -> tuple[Host, Host]:
        """Return the supports in rising order, and their directions, from the Gram matrix of the fitting rows.

        The null space of A needs no support, so it is given 1.
        """
        null = (self._spectrum[0] == 0)[:, None] * np.eye(self.matrix.n)
        return self.matrix.group.from_first(np.linalg.eigh(gram + null))

    def _as_vectors(self, coordinates: Host) -> Array:
        """Turn (B, n, k) coordinates in `_basis` into (B, k, n) vectors like x."""
        return self.matrix.space.put((self._basis @ coordinates).swapaxes(1, 2) * self._scale[:, None])

    def _distances(self, x: Array, b: Array) -> Host:
        """Return the (B, m) distances of x from the rows' hyperplanes, with the columns scaled."""
        return np.sqrt(self.matrix.distances(x, b, self._local_row_weights))

    def _probe_survives(self, fitting: Host, start: Host) -> Host:
        """Return, for each system, whether A sees a direction that the fitting rows do not.

        Conjugate gradients on the fitting rows drive the random vector `start` towards zero. What A still sees of it
        afterwards is such a direction.
        """
        matrix, space = self.matrix, self.matrix.space
        view = self._weighted(fitting)
        all_rows = self._local_row_weights
        scale = space.put(self._scale[:, None])
        z = space.put(start) * scale
        zeros = np.zeros((len(start), 1))
        state = Descent.start(space.xp, view.sweep(z, None, view.weights).gradient)
        first = space.get(matrix.sweep(z, None, all_rows).squares)
        for _ in range(_PROBE_ROUNDS):
            state, trace = view.descend(state, scale * scale, zeros, zeros, _PROBE_STEPS)
            trace()  # reading it counts the passes
            on_all = space.get(matrix.sweep(z + state.correction, None, all_rows).squares)
            on_fitting = space.get(matrix.sweep(z + state.correction, None, view.weights).squares)
            survives = ~(on_all <= _VANISHED / matrix.n * first)
            # Go on only while the fitting rows still see some of a z that survives.
            if not (survives & (on_fitting > _VANISHED * on_all)).any():
                break
        matrix.passes += view.passes
        return survives[:, 0]

    def judge(self, fitting: Host, start: Host) -> tuple[Host, Host]:
        """Return two (B,) masks: whether the fitting rows determine x, and whether they do so by a majority.

        Without `has_grams`, the random (B, 1, n) vector `start` serves as a probe. That shows only the rank, so the two
        masks are then the same.
        """
        all_fit = (fitting | (self._row_weights == 0)).all(axis=1)
        if not self.has_grams:
            determined = all_fit | ~self._probe_survives(fitting, start)
            return determined, determined
        support, directions = self._support(self._normal_equations(fitting)[0])
        # Divided by their lengths, the directions' images are orthonormal, so a row's sum of squares is its leverage.
        view = self._weighted(fitting)
        lengths = np.sqrt(support.clip(_LOST))[:, None]  # those of the directions' images in the fitting rows
        leverage = view.largest(view.row_energies(self._as_vectors(directions / lengths)))
        self.matrix.passes += view.passes
        determined = all_fit | ((support[:, 0] > _LOST) & (leverage < _FULL_LEVERAGE))
        return determined, determined & (support[:, 0] > _MAJORITY)

    def _weighted_step(self, x: Array, b: Array, weights: Host, directions: Host) -> tuple[Array, Host]:
        """Return the weighted least-squares fit from x along the `directions`, and the norm of the change in Ax."""
        gram, gradient, _ = self._normal_equations(weights, (x, b))
        inverse = np.linalg.pinv(np.nan_to_num(adjoint(directions) @ gram @ directions), _NULL, hermitian=True)
        step = self.matrix.group.from_first(directions @ (inverse @ (adjoint(directions) @ gradient)))
        return x + self._as_vectors(step), norm(step[:, :, 0])

    def refit(self, x: Array, b: Array, fitting: Host) -> Array:
        """Return x fitted again along the directions that lack a majority. Its part in the null space of A stays."""
        support, directions = self._support(self._normal_equations(fitting)[0])
        weak = (support < _MAJORITY)[:, None]
        start = x
        distances = self._distances(x, b)
        usual_b = _nonzero_median(self._distances(0 * x, b), fitting)  # a usual distance at x = 0
        usual_miss = _nonzero_median(distances, ~fitting)
        width = _RESOLUTION * np.minimum(usual_b, usual_miss)
        width[np.isinf(width)] = 1

        # Least absolute deviations along the weak directions: each row is weighted by 1 / its distance.
        for _ in range(_MOST_STEPS):
            x, moved = self._weighted_step(x, b, width / np.maximum(distances, width), directions * weak)
            distances = self._distances(x, b)
            if (moved <= _RESOLUTION * width[:, 0]).all():
                break

        # Polish along all directions, with weights of 1 / distance², so that the rows that fit do so exactly.
        for _ in range(_POLISHING_STEPS):
            x, _ = self._weighted_step(x, b, (width / np.maximum(distances, width)) ** 2, directions)
            distances = self._distances(x, b)
            usual_distance = np.nan_to_num(_nonzero_median(distances, fitting), posinf=0)
            width = np.maximum(_NARROWER * width, usual_distance / _NARROWER)

        # Project the null space of the unscaled A out of the whole change.
        values, vectors = self._spectrum
        null = vectors * (values == 0)[:, None] * self._scale[:, :, None]
        step = self.matrix.space.get(x - start).swapaxes(1, 2)
        step = step - null @ (np.linalg.pinv(null) @ step)
        return start + self.matrix.space.put(step.swapaxes(1, 2))

    def shortfall(self, x: Array, b: Array, fitting: Host) -> tuple[Host, Host]:
        """Return two (B,) signs that x is wrong, from the `fitting` rows.

        The first is whether those rows leave a direction with next to no support. The second is the share of their
        squared residual that a least-squares step would remove, less what chance explains.
        """
        gram, gradient, squares = self._normal_equations(fitting, (x, b))
        support, directions = self._support(gram)
        gain = (abs(adjoint(directions) @ gradient)[:, :, 0] ** 2 / support.clip(_NULL)).sum(axis=1)
        by_chance = ratio(2.0 * self.matrix.n, fitting.sum(axis=1))  # twice what n columns remove of pure noise
        return support[:, 0] < _LOST**2, ratio(gain, squares[:, 0]) - by_chance
