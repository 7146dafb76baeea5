"""The rank and null space of a factor R whose columns were scaled to unit length.

The rank is judged with the columns scaled, but the norm of x is least without that scaling. So the inverse
of R is projected onto the row space of the unscaled A, and every step of the solver stays within it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._inputs.matrix import Matrix
from ..backends.base import Array, Host
from ..backends.linalg import EPS, adjoint, adjoint_times, interruptibly, norm, ratio, times
from ..backends.primitives import Backend

#: Kept and dropped singular values closer than this factor leave the rank in doubt.
_GAP = 30.0
#: Up to this many null vectors are separated from each other, at a cost that grows with their square.
_MOST_SEPARATED = 64
#: Projecting Q may change A Qᴴ by this much, which the slack of a QR factor allows for.
_MOST_DISTURBANCE = 0.25
#: Column norms further apart than this make the row space of a wide A sensitive to rounding.
GRADED = 100.0
#: A column takes part in a null vector if it has this share of it, however close the next singular value is.
_SURELY_INVOLVED = 1e-3


def qr_rounding(n: int) -> float:
    """The singular values, as a share of the largest, that the arithmetic of a QR factorisation alone can cause."""
    return EPS * (16 + 2 * n**0.5)


def quantum(matrix: Matrix) -> float:
    """Those that rounding the entries to A's dtype can cause."""
    return 4 * float(np.finfo(matrix.op.dtype).eps)


def project(x: Array, basis: Array, onto: bool) -> Array:
    """Project x onto, or away from, the span of the conjugates of orthonormal rows."""
    part = adjoint_times(basis, times(basis, x))
    return part if onto else x - part


class NullSpace(NamedTuple):
    nonzero: Array  # (L, 1, n): 0 for a zero column, else 1
    #: Orthonormal rows whose conjugates span the rest of the null space or, if `spans_rows`, its complement.
    basis: Array | None
    spans_rows: bool

    @classmethod
    def of(cls, space: Backend, norms: Host, basis: Array | None, spans_rows: bool = False) -> NullSpace | None:
        return (
            None if basis is None and norms.all() else cls(space.put(1.0 * (norms > 0)[:, None, :]), basis, spans_rows)
        )

    def remove(self, x: Array) -> Array:
        x = x * self.nonzero
        return x if self.basis is None else project(x, self.basis, self.spans_rows)


def invert_at_rank(R: Host, norms: Host, rounding: float, quantum: float) -> tuple[Host, Host, Host, Host]:
    """Q D, a basis, and whether the rank is proved and whether it is plausible.

    The basis spans the null space of a square R, and the row space of a wide one. Singular values are zero
    below `rounding` times the largest, which arithmetic alone can cause, or below `quantum`, A's resolution.
    """
    wide, scale = R.shape[1] < R.shape[2], ratio(1.0, norms)
    sigma, vectors = _svd(R)
    noise = rounding * sigma[:, :1]
    cut = np.maximum(noise, quantum)
    kept = sigma > cut
    half = ratio(vectors, (sigma * kept)[:, :, None]) * (norms > 0)[:, None, :]
    least_kept, dropped = np.where(kept, sigma, np.inf).min(axis=1), (sigma * ~kept).max(axis=1)

    if wide:
        rows = vectors * kept[:, :, None]
        for system in np.flatnonzero(norms.max(axis=1) * scale.max(axis=1) > GRADED):
            rows[system] = _clean_rows(R[system], norms[system], cut[system, 0], kept[system].sum())
        basis = orthonormal(rows, norms, kept.sum(axis=1))
    else:
        null = _clean_null_vectors(R, vectors, ~kept, cut, least_kept)
        basis = orthonormal(null, scale * null.any(axis=1), (~kept).sum(axis=1))
    projected = project((half * scale[:, None, :]).conj(), basis, wide).conj() * norms[:, None, :]

    # Projection must leave the fit alone, which extreme scales can prevent.
    intact = norm((R @ adjoint(projected - half)).reshape(len(R), -1)) < _MOST_DISTURBANCE
    plausible = intact & (least_kept > _GAP * dropped)
    return projected, basis, plausible & (dropped <= noise[:, 0]), plausible


def _svd(M: Host) -> tuple[Host, Host]:
    return interruptibly(20.0 * M.size * M.shape[1], lambda: np.linalg.svd(M, full_matrices=False))[1:]


def _clean_null_vectors(R: Host, vectors: Host, null: Host, cut: Host, least_kept: Host) -> Host:
    """Null vectors with exact zeros for the columns that take no part in them.

    Rounding leaves a trace of every column in a computed null vector, and undoing the scaling could make
    that trace the main part.
    """
    count = max(null.sum(axis=1).max(), 1)

    def last(rows: Host) -> Host:
        return (rows * null[:, :, None])[:, ::-1][:, :count]

    found = last(vectors)
    involved = norm(found.swapaxes(1, 2)) > np.clip(cut / least_kept[:, None], cut, _SURELY_INVOLVED)
    # Look again among the involved columns alone, with unit columns in place of the others.
    sigma, vectors = _svd(np.concatenate([R * involved[:, None, :], ~involved[:, :, None] * np.eye(R.shape[2])], 1))
    same_rank = ((sigma <= cut) == null).all(axis=1)
    found = np.where(same_rank[:, None, None], last(vectors) * involved[:, None, :], found)
    return separate(found, cut)


def separate(found: Host, cut: Host) -> Host:
    """Gauss-Jordan elimination, in place, separates dependencies that share no column. What is below `cut` is noise."""
    if found.shape[1] <= _MOST_SEPARATED:
        systems = np.arange(len(found))
        for row in range(found.shape[1]):
            pivot = abs(found[:, row]).argmax(axis=1)
            unit = ratio(found[:, row], found[systems, row, pivot][:, None])
            found -= found[systems, :, pivot][:, :, None] * unit[:, None, :]
            found[:, row] = unit
    return found * (abs(found) > cut[:, :, None] / 4)


def _clean_rows(R: Host, norms: Host, cut: float, rank: int) -> Host:
    """Rows that span those of one wide R, in which a column that depends on longer ones has exact zeros below them.

    Rounding leaves a trace of such a column in the later rows, which undoing the scaling could make their main part.
    """
    from scipy.linalg import qr

    weights = norms / norms.max()
    T, order = interruptibly(
        4.0 * R.size * len(R), lambda: qr(R * weights, mode="r", pivoting=True, check_finite=False)
    )
    T = ratio(T, weights[order])
    T *= np.sqrt(np.cumsum(abs(T[::-1]) ** 2, axis=0))[::-1] > cut
    T = T[np.argsort(~T.any(axis=1), kind="stable")]
    T[rank:] = 0
    return T[:, np.argsort(order)]


def orthonormal(rows: Host, weights: Host, count: Host) -> Host:
    """Orthonormal rows that span the first `count` of rows · diag(weights), followed by zero rows."""
    # With its largest entries first, a Householder QR keeps the small ones accurate too.
    order = np.argsort(-weights, axis=1, kind="stable")[:, None, :]
    graded = np.take_along_axis(rows * ratio(weights, weights.max(axis=1, keepdims=True))[:, None, :], order, axis=2)
    largest_first = np.argsort(-abs(graded).max(axis=2), axis=1, kind="stable")[:, :, None]
    graded = np.take_along_axis(graded, largest_first, axis=1)
    Q = interruptibly(4.0 * rows.size * rows.shape[1], lambda: np.linalg.qr(adjoint(graded))[0])
    basis = np.empty_like(rows)
    np.put_along_axis(basis, order, adjoint(Q), axis=2)
    return basis * (np.arange(rows.shape[1]) < count[:, None])[:, :, None]
