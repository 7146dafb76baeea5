"""The null space from one vector for each dependent column: that column less its fit by the independent ones.

With nested factors there are hundreds, but each involves few columns. So many of them are held as a sparse matrix.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..backends.base import Host, Sweep
from ..backends.blas_threads import threads_for
from ..backends.linalg import EPS, norm
from .bases import of_rows, placed
from .null_space import SparseNullSpace
from .probe import NULL
from .run import Run

#: Up to this many vectors stay dense, and are checked as they are. As many random combinations stand for more.
_FEW = 4
#: More are refined in at most this many teams.
_MOST_TEAMS = 128
#: With column norms within this factor, small entries do no harm, and are kept if they turn out to be real.
_MILD_SPREAD = 1e3


class Dependence(NamedTuple):
    """The scaled null vectors are about E Z."""

    E: Any  # sparse (n, others)
    Z: Host  # (others, dimension)
    solve: Callable[[Host], Host]  # with what the elimination left of the Gram matrix
    #: The error of an entry, as a share of its vector: a generous guess; and a bound, once the vector fits to rounding.
    likely: float
    noise: float
    explained: Any  # further vectors, as a sparse matrix, or None


def _extended(E: Any, Z: Host, noise: float) -> Any:
    """Rounding leaves a trace of every column, and undoing the scaling could make that the main part."""
    from scipy.sparse import csr_array

    if Z.shape[1] <= _FEW:
        N = E @ Z
        return N * (abs(N) > noise)
    places = np.flatnonzero(Z != 0)
    starts = np.searchsorted(places, Z.shape[1] * np.arange(len(Z) + 1)).astype(np.int32)
    N = E @ csr_array((Z.take(places), (places % Z.shape[1]).astype(np.int32), starts), Z.shape)
    N.data *= abs(N.data) > noise
    N.eliminate_zeros()
    return N


def _teams(support: Host) -> Host | None:
    """A (vectors, teams) matrix with a 1 in each row. Those of a team share no column, so their sum shows them all."""
    taken, teams = np.zeros((len(support), _MOST_TEAMS), bool), []
    for columns in map(np.flatnonzero, np.ascontiguousarray(support.T)):
        if (clashes := taken[columns].any(axis=0)).all():
            return None
        teams.append(int(clashes.argmin()))
        taken[columns, teams[-1]] = True
    return np.eye(max(teams) + 1)[teams]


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
        return found.solve(found.E.T @ (sweep.gradient[0] * self.scale).T)

    def confirmed(self, found: Dependence) -> Any:
        """The vectors, if A takes them to zero, if need be after a step of refinement. Else None."""
        E, Z = found.E, found.Z / norm(found.Z.T)
        Z *= abs(Z) > max(found.likely, found.noise)
        null, sweep = self.check(N := _extended(E, Z, found.noise))
        if null:
            return N
        mild = self.scale.max() <= _MILD_SPREAD * self.scale[self.scale > 0].min()
        if mild and self.run.affords(3) and self.check(N := _extended(E, Z, EPS))[0]:  # as with the tails of splines
            return N
        if Z.shape[1] <= _FEW:
            Z += self.correction(found, sweep)
        else:
            teams = _teams(Z != 0)
            if teams is None or not self.run.affords(teams.shape[1] / _FEW + 2):
                return None
            sums = np.split(Z @ teams, range(_FEW, teams.shape[1], _FEW), axis=1)
            Z += (np.hstack([self.correction(found, self.sweep(E @ part)) for part in sums]) @ teams.T) * (Z != 0)
        Z *= abs(Z) > found.noise
        return N if self.check(N := _extended(E, Z, found.noise))[0] else None

    def all_confirmed(self, found: Dependence) -> Any:
        from scipy.sparse import csr_array, hstack

        if found.explained is None:
            return self.confirmed(found)
        parts = [found.explained, *([self.confirmed(found)] if found.Z.size else [])]
        if parts[-1] is None or not self.check(parts[0])[0]:
            return None
        return hstack([csr_array(part) for part in parts], format="csr")


def null_space(
    run: Run, found: Dependence, scale: Host, random: np.random.Generator
) -> tuple[SparseNullSpace, float] | None:
    """It, and the share of a step's size by which removing it can disturb the fit. None unless A confirms it.

    The Gram matrix cannot tell a small singular value from zero, and its vectors are less accurate than A allows.
    """
    with threads_for(10.0 * len(scale) * found.Z.shape[1], threaded=False):
        if (N := _Checker(run, scale, random).all_confirmed(found)) is None:
            return None
        involved = scale[N.any(axis=1) if isinstance(N, np.ndarray) else np.diff(N.indptr) > 0]
        if (made := of_rows(run.matrix, N.T if isinstance(N, np.ndarray) else N.T.tocsr(), scale)) is None:
            return None
    dimension = np.array([N.shape[1] + (scale == 0).sum()])
    space = SparseNullSpace(run.space, run.space.put(scale > 0), placed(run.space, made.basis), None, dimension)
    return space, NULL * made.magnified * involved.max() / involved.min()
