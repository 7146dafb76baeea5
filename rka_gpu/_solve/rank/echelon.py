"""The null space from one vector for each dependent column: that column less its fit by the independent ones.

With nested factors there are hundreds, but each involves few columns. So many of them are held as a sparse matrix.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._sparse.pivoted import above
from ...backends.base import Host, Sweep
from ...backends.blas_threads import threads_for
from ...backends.linalg import EPS, norm
from ..run import Run
from .bases import placed
from .null_space import SparseNullSpace
from .probe import NULL, group_width
from .spanning import of_rows

#: Up to this many vectors stay dense, and are checked as they are. As many random combinations stand for more.
_FEW = 4
#: More are refined in at most this many teams.
_MOST_TEAMS = 128
#: With column norms within this factor, small entries do no harm, and are kept if they turn out to be real.
_MILD_SPREAD = 1e3


class Dependence(NamedTuple):
    """What a factor of the scaled Gram matrix shows."""

    #: The null vectors as dense or CSR (n, dimension) columns, perhaps without their entries up to the given size.
    #: None if they take too much room.
    vectors: Callable[[float], Any]
    solve: Callable[[Host], Host]
    #: The error of an entry, as a share of its vector: a generous guess; and a bound, once the vector fits to rounding.
    likely: float
    noise: float


def _trimmed(Z: Any, cut: float) -> Any:
    """The vectors at unit length, without their entries up to that size: dense if they are few, and else as CSR."""
    from scipy.sparse import csr_array

    if not isinstance(Z, np.ndarray):
        Z.data /= np.sqrt(np.bincount(Z.indices, Z.data**2))[Z.indices]
        return above(Z.toarray() if Z.shape[1] <= _FEW else Z, cut)
    Z = above(Z / norm(Z.T), cut)
    if Z.shape[1] <= _FEW:
        return Z
    places = np.flatnonzero(Z != 0)  # which is quicker than SciPy's conversion
    starts = np.searchsorted(places, Z.shape[1] * np.arange(len(Z) + 1)).astype(np.int32)
    return csr_array((Z.take(places), (places % Z.shape[1]).astype(np.int32), starts), Z.shape)


def _teams(Z: Any) -> Host | None:
    """A number for each vector of a CSC array. Those of a team share no column, so their sum shows them all."""
    taken, teams = np.zeros((Z.shape[0], _MOST_TEAMS), bool), []
    for columns in np.split(Z.indices, Z.indptr[1:-1]):
        if (clashes := taken[columns].any(axis=0)).all():
            return None
        teams.append(int(clashes.argmin()))
        taken[columns, teams[-1]] = True
    return np.array(teams)


class _Checker(NamedTuple):
    run: Run
    scale: Host
    random: np.random.Generator

    def sweep(self, columns: Host) -> Sweep:
        matrix, space = self.run.matrix, self.run.space
        return Sweep(*space.fetch(*matrix.sweep(space.put((columns.T * self.scale)[None]), None, matrix.weights)))

    def check(self, N: Any) -> tuple[bool, Sweep]:
        columns = N if isinstance(N, np.ndarray) else N @ self.random.standard_normal((N.shape[1], _FEW))
        sweep = self.sweep(columns)
        return bool((np.sqrt(sweep.squares[0]) < NULL * norm(columns.T)).all()), sweep

    def correction(self, found: Dependence, sweep: Sweep) -> Host:
        return found.solve((sweep.gradient[0] * self.scale).T)

    def refined(self, found: Dependence, Z: Any) -> Any:
        """Many vectors after a step of refinement, with no new entries. None if that would take too many passes."""
        teams, width = _teams(Z.tocsc()), group_width(self.run.matrix)
        if teams is None or not self.run.affords((count := teams.max() + 1) / width + 2):
            return None
        places = np.arange(Z.shape[0]).repeat(np.diff(Z.indptr)), teams[Z.indices]
        sums = np.zeros((Z.shape[0], count))
        sums[places] = Z.data
        parts = np.split(sums, range(width, count, width), axis=1)
        Z.data += np.hstack([self.correction(found, self.sweep(part)) for part in parts])[places]
        return Z

    def confirmed(self, found: Dependence) -> Any:
        """The vectors, if A takes them to zero, if need be after a step of refinement. Else None.

        Rounding leaves a trace of every column in them, and undoing the scaling could make that the main part.
        """
        if (Z := found.vectors(found.noise)) is None:
            return None
        null, sweep = self.check(Z := _trimmed(Z, max(found.likely, found.noise)))
        if null:
            return Z
        if self.scale.max() <= _MILD_SPREAD * self.scale[self.scale > 0].min() and self.run.affords(3):
            with_tails = found.vectors(EPS)  # which splines have
            if with_tails is not None and self.check(with_tails := _trimmed(with_tails, EPS))[0]:
                return with_tails
        Z = Z + self.correction(found, sweep) if isinstance(Z, np.ndarray) else self.refined(found, Z)
        return Z if Z is not None and self.check(Z := above(Z, found.noise))[0] else None


def null_space(
    run: Run, found: Dependence, scale: Host, random: np.random.Generator
) -> tuple[SparseNullSpace, float] | None:
    """It, and the share of a step's size by which removing it can disturb the fit. None unless A confirms it.

    The Gram matrix cannot tell a small singular value from zero, and its vectors are less accurate than A allows.
    """
    with threads_for(np.inf, threaded=False):
        if (N := _Checker(run, scale, random).confirmed(found)) is None:
            return None
        involved = scale[N.any(axis=1) if isinstance(N, np.ndarray) else np.diff(N.indptr) > 0]
        if (made := of_rows(run.matrix, N.T if isinstance(N, np.ndarray) else N.T.tocsr(), scale)) is None:
            return None
    dimension = np.array([N.shape[1] + (scale == 0).sum()])
    space = SparseNullSpace(run.space, run.space.put(scale > 0), placed(run.space, made.basis), None, dimension)
    return space, NULL * made.magnified * involved.max() / involved.min()
