"""The null space of a large sparse matrix, and what the ways of finding it share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._inputs.matrix import Matrix
from ...backends.base import Array, Host
from ...backends.blas_threads import threads_for
from ...backends.interface import Backend
from .bases import placed, within, without

#: A part this small counts as absent. A Gaussian vector's part in a given direction is smaller only about this often.
LEAST_PART = 1e-7


@dataclass(frozen=True)
class SparseNullSpace:
    """The null space of one large matrix, with two bases in the forms of `bases.py`. Vectors are (1, k, n)."""

    space: Backend
    nonzero: Array  # (n,): false for a zero column
    basis: Any  # for A as it is
    scaled_basis: Any  # for A with unit columns; None if the method `clear` will not be called
    dimension: Host  # (1,), counting the zero columns

    @classmethod
    def of(cls, space: Backend, nonzero: Host, *bases: Any) -> SparseNullSpace:
        """Return the null space in `space`, from its unscaled and its scaled basis on the host."""
        basis, scaled = (placed(space, basis) for basis in bases)
        dimension = np.array([basis.shape[0] + (~nonzero).sum()])
        return cls(space, space.put(nonzero), basis, scaled, dimension)

    def _applied(self, projection: Callable[[Any, Array], Array], basis: Any, x: Array) -> Array:
        """Return x after `within` or `without` the basis. Its entries for the zero columns are zeroed first."""
        columns = (x[0] * self.nonzero).T
        with threads_for(10.0 * columns.size * basis.shape[0], threaded=False):
            return self.space.put(projection(basis, columns).T[None])

    def remove(self, x: Array) -> Array:
        """Return x without its part in the null space."""
        return self._applied(without, self.basis, x)

    def null_part(self, x: Array) -> Array:
        """Return the part of x in the null space, with zeros for the zero columns."""
        return self._applied(within, self.basis, x)

    def clear(self, scaled: Array) -> Array:
        """Return vectors without their part in the null space of the A with unit columns."""
        return self._applied(without, self.scaled_basis, scaled)


class Source(NamedTuple):
    """A matrix, and a supply of random vectors in the null space that it has with unit columns."""

    matrix: Matrix
    scale: Host  # (n,): the reciprocals of the column norms
    #: Returns at least the given number of new null vectors, and a bound on their errors; or None if it fails.
    more: Callable[[int], tuple[Host, float] | None]
    #: Whether the vectors' lengths show the dimension. A damped factor projects them obliquely, which stretches them.
    orthogonal: bool
