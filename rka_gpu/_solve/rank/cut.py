"""The one decision on the rank, and the null space that follows from it.

The rank is judged on the undamped A with its columns scaled to unit length. But the norm of x is least without that
scaling. So the factor's inverse is projected onto the row space of the unscaled A, and every step stays within it.
Where the columns have dampings of their own, it is the penalty that is least, and the projection is in that `metric`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._inputs.matrix import Matrix
from ...backends.base import Array, Host, spans
from ...backends.blas_threads import threads_for
from ...backends.interface import Backend
from ...backends.linalg import EPS, adjoint, adjoint_times, interruptibly, norm, ratio, times

#: Kept and dropped singular values closer than this factor leave the rank in doubt. That does not matter to x if
#: the damping is the second factor above the noise.
GAP, _HELD = 30.0, 1e6
#: The default rcond is eps times the longer side of A, as in NumPy; but no more than eps times this.
_LONGEST_SIDE = 1024
#: Rounding the entries to their dtype moves a singular value by up to this many of its eps.
_ENTRY_ROUNDING = 4
#: Beyond this amplification, rounding errors in a null space that only the damping holds down would show in x.
DAMPED_AMPLIFICATION = 1e4
#: No more than this is taken for a trace of rounding in a null vector, whatever rcond is.
_LARGEST_TRACE = 1e-6
#: This many null vectors are separated from each other at a time, and then from the rest by a matrix product.
_PANEL = 32
#: Projecting Q may change A Qᴴ by this much, which the slack of a QR factor allows for. Beyond it the loop may not even
#: find a good fit. Q is then left as it is, and x is not the one of least norm.
_MOST_DISTURBANCE = 0.25
#: The same with the caller's rcond, where the projected Q is made an inverse again.
_MOST_REPAIRED = 1e3
#: Column norms further apart than this make the row space of a wide A sensitive to rounding.
GRADED = 100.0
#: A column takes part in a null vector if it has this share of it, however close the next singular value is.
SURELY_INVOLVED = 1e-3
#: Each step towards the null vectors of fewer columns cuts their error by about eps times the condition number.
_CLEANING_STEPS = 3
#: In the metric, a free column weighs this share of the least that a damped one does. Its square is far below eps.
_FREE = 2.0**-40
#: No column's share of the metric is less than this, so that the norms stay in range.
_LEAST_SHARE = 2.0**-400


def qr_rounding(n: int) -> float:
    """The singular values, as a share of the largest, that the arithmetic of a QR factorisation alone can cause."""
    return EPS * (16 + 2 * n**0.5)


def default_rcond(m: int, n: int) -> float:
    return EPS * min(max(m, n), _LONGEST_SIDE)


def rcond_of(matrix: Matrix) -> float:
    return default_rcond(matrix.m, matrix.n) if matrix.rcond is None else matrix.rcond


def truncates(matrix: Matrix) -> bool:
    """Whether the caller's rcond drops more than the arithmetic does. Then it alone decides the rank."""
    return matrix.rcond is not None and matrix.rcond > qr_rounding(matrix.n)


def held_down(matrix: Matrix, norms: Host) -> Host:
    """For each system, whether the damping is so strong that singular values at the noise do not matter to x."""
    return matrix.least_damping(norms)[:, 0] > _HELD * qr_rounding(matrix.n)


def metric_of(matrix: Matrix, norms: Host) -> Host | None:
    """The (L, n) weights μ such that, of all x with the same fit, x* has the least ‖μ ∘ x‖. None stands for ones.

    The penalty comes first. The norm of the free entries only settles what that leaves open.
    """
    if (shares := matrix.profile) is None:
        return None
    weakest = np.where((shares > 0) & (norms > 0), ratio(shares, norms), np.inf).min(axis=1, keepdims=True)
    shortest_free = np.where((shares == 0) & (norms > 0), norms, np.inf).min(axis=1, keepdims=True)
    return np.clip(np.where(shares > 0, shares, np.fmin(_FREE * weakest * shortest_free, 1)), _LEAST_SHARE, 1)


def resolution(matrix: Matrix) -> float:
    return _ENTRY_ROUNDING * matrix.entry_eps * (matrix.rcond is None)


def least_proved(matrix: Matrix, rounding: float = 0.0) -> float:
    """If no singular value is below this, none is below the cut: the largest is at most √n."""
    return max(max(rounding, qr_rounding(matrix.n), rcond_of(matrix)) * matrix.n**0.5, resolution(matrix))


def needs_rank(matrix: Matrix, amplification: Host) -> Host:
    """Whether the rank has to be found, even if the damping leaves it open."""
    return (amplification > DAMPED_AMPLIFICATION) | (matrix.rcond is not None)


def hides_rank(matrix: Matrix, rank: Host, amplification: Host | float) -> Host:
    """Whether a rank that the damping left open has to be found."""
    return (rank < 0) & needs_rank(matrix, np.ravel(amplification))


class Cut(NamedTuple):
    """Singular values count as zero below `rounding` times the largest, which arithmetic alone can cause. So they do
    below `rcond` times the largest, and below `resolution`, that of A's dtype, unless the damping is stronger.
    """

    rounding: float
    rcond: float
    resolution: float
    damping: Host  # (L, 1), with the columns scaled
    chosen: bool  # by the caller

    @classmethod
    def of(cls, matrix: Matrix, rounding: float, norms: Host) -> Cut:
        damping = matrix.least_damping(norms) * (matrix.rcond is None)
        return cls(rounding, rcond_of(matrix), resolution(matrix), damping, matrix.rcond is not None)

    def part(self, systems: Host) -> Cut:
        return self._replace(damping=self.damping[systems])

    def levels(self, largest: Host) -> tuple[Host, Host]:
        """That of the arithmetic's noise, and the cut itself."""
        noise, wanted = self.rounding * largest, np.maximum(self.rcond * largest, self.resolution)
        return noise, np.maximum(noise, wanted * (self.damping < wanted))


def squared_up(R: Array, xp: Any) -> Array:
    """With zero rows, if it is nearly square: a small null space is found more accurately than a large row space."""
    systems, rows, n = R.shape
    return np.concatenate([R, xp.zeros((systems, n - rows, n), R.dtype)], axis=1) if rows < n <= 2 * rows else R


def unit_rows(rows: Array) -> Array:
    rows = ratio(rows, abs(rows).max(axis=2, keepdims=True))  # so that no square underflows
    return ratio(rows, norm(rows)[:, :, None])


def project(x: Array, basis: Array, onto: bool) -> Array:
    """Project x onto, or away from, the span of the conjugates of orthonormal rows."""
    part = adjoint_times(basis, times(basis, x))
    return part if onto else x - part


class NullSpace(NamedTuple):
    nonzero: Array  # (L, 1, n): false for a zero column
    #: Orthonormal rows whose conjugates span the rest of the null space or, if `spans_rows`, its complement.
    basis: Array | None
    spans_rows: bool
    #: (L, 1, n): see `metric_of`. The basis is then one for μ ∘ x.
    metric: Array | None = None

    @classmethod
    def of(
        cls, space: Backend, norms: Host, basis: Array | None, spans_rows: bool = False, metric: Host | None = None
    ) -> NullSpace | None:
        if basis is None and norms.all():
            return None
        placed = None if metric is None else space.put(metric[:, None, :])
        return cls(space.put((norms > 0)[:, None, :]), basis, spans_rows, placed)

    def _projected(self, x: Array, onto_basis: bool) -> Array:
        if self.metric is None:
            return project(x, self.basis, onto_basis)
        return project(x * self.metric, self.basis, onto_basis) / self.metric

    def remove(self, x: Array) -> Array:
        x = x * self.nonzero
        return x if self.basis is None else self._projected(x, self.spans_rows)

    def null_part(self, x: Array) -> Array:
        """What `remove` takes away, but for zero columns."""
        return self._projected(x * self.nonzero, not self.spans_rows)


class Dropped(NamedTuple):
    """Singular values below the cut, but above the arithmetic's noise. Figures are (L, 1)."""

    inverse: Array  # Q, with their directions too
    amplification: Host
    directions: Host
    cut: Host
    by_rounding: Host  # whether rounding A's entries could have made them all


class Trust(NamedTuple):
    proved: Host  # the rank holds for the stored numbers, or is the caller's choice
    plausible: Host  # it holds for their dtype
    least_norm: Host  # the inverse keeps x out of the null space


class Decision(NamedTuple):
    sigma: Host
    vectors: Array
    kept: Host
    half: Array  # Q D. It inverts the unit columns too, so that its rows stay independent
    basis: Array  # of the null space of a square R, and of the row space of a wide one
    rank: Host
    trust: Callable[[], Trust]
    cut: Cut

    def dropped(self, space: Backend, half: Array, D: Array, systems: Host) -> Dropped | None:
        """For all systems, where this is the decision on some, and `half` is Q D for the others."""
        noise, cut = self.cut.levels(self.sigma[:, :1])
        sigma, figures = self.sigma * (self.sigma > noise), np.zeros((4, len(half), 1))
        lost = sigma * ~self.kept
        if not lost.any():
            return None
        inverse, reciprocals = half.copy(), ratio(1.0, sigma)
        inverse[space.put(systems)] = self.vectors * space.put(reciprocals[:, :, None])
        by_rounding = lost.max(axis=1) <= self.cut.resolution
        figures[:, systems, 0] = norm(reciprocals), np.count_nonzero(lost, axis=1), cut[:, 0], by_rounding
        return Dropped(space.put(inverse * ratio(1.0, D)[:, None, :]), *figures)


def decide(space: Backend, R: Array, norms: Host, rule: Cut) -> Decision:
    """For a factor with unit columns, also in place of A's zero columns if it is square.

    `norms` are those of the columns, each over its weight in the metric.
    """
    D = space.put(norms)
    wide, scale, put = R.shape[1] < R.shape[2], ratio(1.0, D), space.put
    values, vectors = space.right_singular(R)
    if np.isnan(sigma := space.get(values)).any():
        raise np.linalg.LinAlgError("SVD did not converge")
    noise, cut = rule.levels(sigma[:, :1])
    kept = sigma > np.minimum(cut, (1 - EPS) * sigma[:, :1])
    keep = put(kept)
    whole = ratio(vectors, (values * keep)[:, :, None])
    half = whole * (D > 0)[:, None, :]
    least_kept, dropped = np.where(kept, sigma, np.inf).min(axis=1), (sigma * ~kept).max(axis=1)
    graded, trace = norms.max(axis=1) * ratio(1.0, norms).max(axis=1) > GRADED, cut
    if rule.chosen:
        trace = np.maximum(noise, np.minimum(4 * dropped * graded, _LARGEST_TRACE)[:, None])

    if wide:
        rows = vectors * keep[:, :, None]
        for system in np.flatnonzero(graded).tolist():
            rows[system] = put(_clean_rows(space.get(R[system]), norms[system], trace[system, 0], kept[system].sum()))
        basis = orthonormal(space, rows, D, kept.sum(axis=1))
    else:
        null = _clean_null_vectors(space, R, vectors, ~kept, cut, trace, least_kept)
        if null.shape[1] > 1 and graded.any():
            null = separate(null, put(trace), scale)
        basis = orthonormal(space, null, scale * null.any(axis=1), (~kept).sum(axis=1))
    projected = project((half * scale[:, None, :]).conj(), basis, wide).conj() * D[:, None, :]

    # Projection must leave the fit alone, which extreme scales can prevent.
    with threads_for(2.0 * R.size * R.shape[1]):
        moved = norm((R @ adjoint(projected - half)).reshape(len(R), -1))
    disturbance, exact = space.later(lambda: (moved,)), dropped <= noise[:, 0]
    bearable = _MOST_REPAIRED if rule.chosen else _MOST_DISTURBANCE
    half = np.where(moved[:, None, None] < bearable, projected + (whole - half), whole)
    if (lossy := graded & ~exact & rule.chosen).any():
        spanning = _kept_directions(space, vectors * keep[:, :, None], kept.sum(axis=1), D, basis, wide)
        half = np.where(put(lossy[:, None, None]), spanning, half)
    clear, held = (least_kept > GAP * dropped) | rule.chosen, rule.damping[:, 0] > _HELD * noise[:, 0]

    def trust() -> Trust:
        intact, least_norm = disturbance()[0] < _MOST_DISTURBANCE, lossy | (disturbance()[0] < bearable)
        plausible = (intact | (~exact & least_norm)) if rule.chosen else intact & (clear | held)
        return Trust(plausible & (exact | rule.chosen), plausible, least_norm)

    rank = np.where(clear | ~held, kept.sum(axis=1) - (norms == 0).sum(axis=1) * (not wide), -1)
    return Decision(sigma, vectors, kept, half, basis, rank, trust, rule)


def _kept_directions(space: Backend, rows: Array, count: Host, D: Array, basis: Array, wide: bool) -> Array:
    """Scaled unit rows that span what is left of x, for `factors.restricted` to make an inverse of.

    Projecting the inverse itself would cancel all its digits if the columns are far apart in size.
    """
    weights = D if wide else np.where(D > 0, D, D.max(axis=1, keepdims=True))
    rows = basis if wide else project(orthonormal(space, rows, weights, count).conj(), basis, onto=False).conj()
    return unit_rows(rows * weights[:, None, :])


def _clean_null_vectors(
    space: Backend, R: Array, vectors: Array, null: Host, cut: Host, trace: Host, least_kept: Host
) -> Array:
    """Null vectors with exact zeros for the columns that take no part in them.

    Rounding leaves a trace of every column in a computed null vector, and undoing the scaling could make
    that trace the main part.
    """
    count, put = max(int(null.sum(axis=1).max()), 1), space.put
    found = (vectors * put(null)[:, :, None])[:, ::-1][:, :count]
    involved = norm(found.swapaxes(1, 2)) > put(np.clip(trace / least_kept[:, None], trace, SURELY_INVOLVED))
    cleaned = _among(space, R, found, involved)
    still_null = (norm(times(R, cleaned.conj())) <= put(cut) * norm(cleaned)).all(axis=1)
    return separate(np.where(still_null[:, None, None], cleaned, found), put(trace))


def _among(space: Backend, R: Array, found: Array, involved: Array) -> Array:
    """Null vectors of the involved columns alone, from those of all. As there, the rows are their conjugates.

    Each is cut down to a z on those columns, and gets the c that minimises ‖R (z + c)‖² + ‖Zᴴc‖², where Z holds them
    all. That problem has full rank, so a QR factor solves it, at a fraction of the price of more singular vectors.
    """
    R, found = R * involved[:, None, :], found * involved[:, None, :]
    others = ~involved[:, :, None] * space.xp.eye(R.shape[2], dtype=R.dtype)
    inverse = space.invert_triangle(space.triangle(iter([np.concatenate([R, others, found], axis=1)])))
    z = found.conj()
    for _ in range(_CLEANING_STEPS):
        z = z - times(inverse, adjoint_times(inverse, adjoint_times(R, times(R, z))))
    return z.conj() * involved[:, None, :]


def separate(found: Array, cut: Array, weights: Array | None = None) -> Array:
    """Gauss-Jordan elimination, in place, separates dependencies that share no column.

    `cut` is the share of a row's largest entry that is noise: one for each system, or one for each of its columns.

    With the columns' weights, each pivot is the entry that they will make largest. A dependency among long columns then
    has exact zeros in the short ones, and does not hide in the difference of two rows that those dominate. Such pivots
    can be small and magnify the noise, so the rows must be separate already.
    """
    systems = np.arange(len(found), like=found)
    for span in spans(found.shape[1], _PANEL):
        panel, pivots = found[:, span].copy(), []
        for row in range(panel.shape[1]):
            sizes = abs(panel[:, row])
            if weights is not None:
                sizes = sizes * weights * (sizes >= SURELY_INVOLVED * sizes.max(axis=1, keepdims=True))
            pivots.append(pivot := sizes.argmax(axis=1))
            unit = ratio(panel[:, row], panel[systems, row, pivot][:, None])
            panel -= panel[systems, :, pivot][:, :, None] * unit[:, None, :]
            panel[:, row] = unit
        if found.shape[1] > _PANEL:
            found -= times(panel.swapaxes(1, 2), np.take_along_axis(found, np.stack(pivots, axis=1)[:, None], axis=2))
        found[:, span] = panel
    sizes = abs(found)
    return found * (sizes > cut[:, None, :] / 4 * sizes.max(axis=2, keepdims=True))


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


def orthonormal(space: Backend, rows: Array, weights: Array, count: Host) -> Array:
    """Orthonormal rows that span the first `count` of rows · diag(weights), followed by zero rows."""
    # With its largest entries first, a Householder QR keeps the small ones accurate too. The columns in which the rows
    # peak lead the rest, since a reflection leaves rounding errors in its leading column, even where a row had a zero.
    graded = rows * ratio(weights, weights.max(axis=1, keepdims=True))[:, None, :]
    sizes, columns = abs(graded), np.arange(rows.shape[2], like=rows)
    peaks = sizes * (columns == sizes.argmax(axis=2)[:, :, None])
    by_weight = np.argsort(-weights, axis=1, kind="stable")
    by_peak = np.argsort(-np.take_along_axis(peaks.max(axis=1), by_weight, axis=1), axis=1, kind="stable")
    order = np.take_along_axis(by_weight, by_peak, axis=1)[:, None, :]
    largest_first = np.argsort(-sizes.max(axis=2), axis=1, kind="stable")[:, :, None]
    Q = space.basis(adjoint(np.take_along_axis(np.take_along_axis(graded, order, axis=2), largest_first, axis=1)))
    basis = np.take_along_axis(adjoint(Q), np.argsort(order, axis=2), axis=2)
    return space.put(basis * space.put(np.arange(rows.shape[1]) < count[:, None])[:, :, None])
