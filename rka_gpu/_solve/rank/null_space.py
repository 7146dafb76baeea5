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

#: A random vector has a part this small in one direction of the null space about this rarely.
LEAST_PART = 1e-7


@dataclass(frozen=True)
class SparseNullSpace:
    """Two bases of it, in `space`: as it is, and with the columns scaled."""

    space: Backend
    nonzero: Array  # (n,)
    basis: Any
    scaled_basis: Any
    dimension: Host

    @classmethod
    def of(cls, space: Backend, nonzero: Host, *bases: Any) -> SparseNullSpace:
        basis, scaled = (placed(space, basis) for basis in bases)
        return cls(space, space.put(nonzero), basis, scaled, np.array([basis.shape[0] + (~nonzero).sum()]))

    def _applied(self, projection: Callable[[Any, Array], Array], basis: Any, x: Array) -> Array:
        columns = (x[0] * self.nonzero).T
        with threads_for(10.0 * columns.size * basis.shape[0], threaded=False):
            return self.space.put(projection(basis, columns).T[None])

    def remove(self, x: Array) -> Array:
        return self._applied(without, self.basis, x)

    def null_part(self, x: Array) -> Array:
        """What `remove` takes away, but for zero columns."""
        return self._applied(within, self.basis, x)

    def clear(self, scaled: Array) -> Array:
        """The same for a vector in the scaled coordinates."""
        return self._applied(without, self.scaled_basis, scaled)


class Source(NamedTuple):
    """A matrix, the reciprocals of its column norms, and what its probes can do."""

    matrix: Matrix
    scale: Host
    more: Callable[[int], tuple[Host, float] | None]  # that many scaled null vectors, and a bound on their errors
    #: Whether the vectors' lengths show the dimension. A damped factor projects them obliquely, which stretches them.
    orthogonal: bool
