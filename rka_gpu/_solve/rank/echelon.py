"""The null space from one vector for each dependent column: that column less its fit by the independent ones.

With nested categories there are hundreds, but each involves few columns. So they are held as a sparse matrix, unless
they are few. One *sweep*, a pass that gives ‖Az‖ and AᴴAz, checks them against A, and if need be more sweeps refine
them. *Scaled* means for A with unit columns, and `scale` holds the reciprocals of its column norms.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._sparse.pivoted import drop_small
from ...backends.base import Host, Sweep
from ...backends.blas_threads import threads_for
from ...backends.linalg import EPS, norm
from ..run import Run
from .bases import placed
from .null_space import SparseNullSpace
from .probe import NULL, group_width
from .spanning import of_rows

#: Up to this many vectors stay dense, and are checked as they are. More are checked by as many random combinations.
_FEW = 4
#: Sparse vectors are refined only if they have a colouring with at most this many colours. Each costs a dense vector.
_MOST_COLOURS = 128
#: With column norms within this factor, small entries do no harm, and are kept if they turn out to be real.
_MILD_SPREAD = 1e3


class Dependence(NamedTuple):
    """What a rank-revealing factor of the scaled Gram matrix says about the null space."""

    #: Returns the null vectors as dense or CSR (n, dimension) columns, or None if they take too much room. It may drop
    #: the entries that are no larger than its argument.
    vectors: Callable[[float], Any]
    #: Solves with the Gram matrix, on the independent columns.
    solve: Callable[[Host], Host]
    #: A generous guess at the error of an entry, as a share of its vector.
    likely: float
    #: A bound on that error, once A takes the vector to zero but for rounding.
    noise: float


def _trimmed(Z: Any, cut: float) -> Any:
    """Return Z with unit columns, and without its entries up to `cut`: dense if it has few columns, and else CSR."""
    from scipy.sparse import csr_array

    if not isinstance(Z, np.ndarray):
        Z.data /= np.sqrt(np.bincount(Z.indices, Z.data**2))[Z.indices]
        return drop_small(Z.toarray() if Z.shape[1] <= _FEW else Z, cut)
    Z = drop_small(Z / norm(Z.T), cut)
    if Z.shape[1] <= _FEW:
        return Z
    places = np.flatnonzero(Z != 0)  # this is quicker than SciPy's conversion
    starts = np.searchsorted(places, Z.shape[1] * np.arange(len(Z) + 1)).astype(np.int32)
    return csr_array((Z.take(places), (places % Z.shape[1]).astype(np.int32), starts), Z.shape)


def _colouring(Z: Any) -> Host | None:
    """Return a greedy colouring of the columns of a CSC array, or None if it takes too many colours.

    Vectors of one colour have disjoint supports, so their sum shows them all.
    """
    taken = np.zeros((Z.shape[0], _MOST_COLOURS), bool)
    colours = []
    for support in np.split(Z.indices, Z.indptr[1:-1]):
        clashes = taken[support].any(axis=0)
        if clashes.all():
            return None
        colours.append(int(clashes.argmin()))
        taken[support, colours[-1]] = True
    return np.array(colours)


class _Checker(NamedTuple):
    """Checks and refines scaled null vectors, which are the columns of (n, count) arrays, by sweeps over A."""

    run: Run
    scale: Host  # (n,): the reciprocals of the column norms
    random: np.random.Generator

    def sweep(self, columns: Host) -> Sweep:
        """Return the sweep at the given vectors with b = 0, on the host."""
        matrix, space = self.run.matrix, self.run.space
        return Sweep(*space.fetch(*matrix.sweep(space.put((columns.T * self.scale)[None]), None, matrix.weights)))

    def check(self, N: Any) -> tuple[bool, Sweep]:
        """Return whether A takes the columns of N to zero but for rounding, and the sweep that shows it."""
        columns = N if isinstance(N, np.ndarray) else N @ self.random.standard_normal((N.shape[1], _FEW))
        sweep = self.sweep(columns)
        return bool((np.sqrt(sweep.squares[0]) < NULL * norm(columns.T)).all()), sweep

    def correction(self, found: Dependence, sweep: Sweep) -> Host:
        """Return the step of iterative refinement for the vectors of a sweep."""
        return found.solve((sweep.gradient[0] * self.scale).T)

    def refined(self, found: Dependence, Z: Any) -> Any:
        """Refine CSR vectors by one step, in place and with no new entries, by sweeps at the sum of each colour.

        Return None if that takes too many colours or passes.
        """
        colours = _colouring(Z.tocsc())
        if colours is None:
            return None
        count = colours.max() + 1
        width = group_width(self.run.matrix)
        if not self.run.affords(count / width + 2):
            return None
        places = np.arange(Z.shape[0]).repeat(np.diff(Z.indptr)), colours[Z.indices]
        sums = np.zeros((Z.shape[0], count))
        sums[places] = Z.data
        parts = np.split(sums, range(width, count, width), axis=1)
        Z.data += np.hstack([self.correction(found, self.sweep(part)) for part in parts])[places]
        return Z

    def confirmed(self, found: Dependence) -> Any:
        """Return the null vectors if A takes them to zero, if need be after a step of refinement; and else None.

        Rounding leaves a trace of every column in them, and undoing the scaling could make that the main part. So their
        small entries are dropped first.
        """
        Z = found.vectors(found.noise)
        if Z is None:
            return None
        Z = _trimmed(Z, max(found.likely, found.noise))
        is_null, sweep = self.check(Z)
        if is_null:
            return Z

        if self.scale.max() <= _MILD_SPREAD * self.scale[self.scale > 0].min() and self.run.affords(3):
            with_tails = found.vectors(EPS)  # the small entries may be real, as they are for splines
            if with_tails is not None:
                with_tails = _trimmed(with_tails, EPS)
                if self.check(with_tails)[0]:
                    return with_tails

        Z = Z + self.correction(found, sweep) if isinstance(Z, np.ndarray) else self.refined(found, Z)
        if Z is None:
            return None
        Z = drop_small(Z, found.noise)
        return Z if self.check(Z)[0] else None


def null_space(
    run: Run, found: Dependence, scale: Host, random: np.random.Generator
) -> tuple[SparseNullSpace, float] | None:
    """Return the null space, and the share of a step's size by which removing its null part can disturb the fit.

    Return None if the vectors are nearly dependent, or if A does not confirm them. The Gram matrix cannot tell a small
    singular value from zero, and its vectors are less accurate than A allows.
    """
    with threads_for(np.inf, threaded=False):  # many small calls, for which one BLAS thread is best
        N = _Checker(run, scale, random).confirmed(found)
        if N is None:
            return None
        involved_scales = scale[N.any(axis=1) if isinstance(N, np.ndarray) else np.diff(N.indptr) > 0]
        spanned = of_rows(run.matrix, N.T if isinstance(N, np.ndarray) else N.T.tocsr(), scale)
        if spanned is None:
            return None
    dimension = np.array([N.shape[1] + (scale == 0).sum()])
    null = SparseNullSpace(run.space, run.space.put(scale > 0), placed(run.space, spanned.basis), None, dimension)
    return null, NULL * spanned.magnification * involved_scales.max() / involved_scales.min()
