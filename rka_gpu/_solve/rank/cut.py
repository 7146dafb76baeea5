"""The one decision on the rank, and the null space that follows from it.

The rank is judged on the weighted, undamped A with its columns scaled to unit length, so that no column is dropped for
its units. Singular values up to the *cut* count as zero; `Cut` says where that lies.

But the norm of x is least without that scaling. So the factor's inverse is projected onto the row space of the unscaled
A, and every step stays within it. Where the columns have dampings of their own, it is the penalty that is least, and
the projection is in the *metric* of `metric_of`.

D holds the column norms, and the *inverse* Q is such that QᴴQ inverts AᴴA. The *amplification* ‖Q D‖_F estimates the
scaled condition number. Arrays have the L systems of a batch on their first axis.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._inputs.matrix import Matrix
from ...backends.base import Array, Host
from ...backends.blas_threads import threads_for
from ...backends.interface import Backend
from ...backends.linalg import EPS, adjoint, adjoint_times, norm, ratio, times
from .cleaning import GRADED, clean_null_vectors, clean_rows, orthonormal, separate, unit_rows

#: Kept and dropped singular values closer than this factor leave the rank in doubt.
GAP = 30.0
#: With damping this many times above the arithmetic's noise, doubt about the rank does not matter to x.
_DAMPING_OVER_NOISE = 1e6
#: The default rcond is eps times the longer side of A, as in NumPy; but no more than eps times this.
_LONGEST_SIDE = 1024
#: Rounding the entries to their dtype moves a singular value by up to this many of its eps.
_ENTRY_ROUNDING = 4
#: Beyond this amplification, rounding errors in a null space that only the damping holds down would show in x.
DAMPED_AMPLIFICATION = 1e4
#: No larger entry of a null vector is taken for a rounding error on account of the caller's rcond.
_LARGEST_ENTRY_NOISE = 1e-6
#: Projecting Q may change A Qᴴ by this much, which the error bound of a QR factor allows for. Beyond it the iteration
#: may not even find a good fit. Q is then left as it is, and x is not the one of least norm. A polynomial of high
#: degree in raw units is such a case.
_MOST_DISTURBANCE = 0.25
#: With the caller's rcond, projecting Q may change A Qᴴ by this much, since Q is then made an inverse again.
_MOST_REPAIRED_DISTURBANCE = 1e3
#: In the metric, a free column weighs this share of the least that a damped one does. Its square is far below eps.
_FREE_WEIGHT = 2.0**-40
#: No column weighs less than this in the metric, so that the norms stay in range.
_LEAST_WEIGHT = 2.0**-400


def qr_rounding(n: int) -> float:
    """Return the largest singular value, as a share of σ_max, that the arithmetic of a QR factorisation can cause."""
    return EPS * (16 + 2 * n**0.5)


def default_rcond(m: int, n: int) -> float:
    return EPS * min(max(m, n), _LONGEST_SIDE)


def rcond_of(matrix: Matrix) -> float:
    """Return the caller's rcond, or else the default."""
    return default_rcond(matrix.m, matrix.n) if matrix.rcond is None else matrix.rcond


def truncates(matrix: Matrix) -> bool:
    """Return whether the caller's rcond drops more than the arithmetic does. Then it alone decides the rank."""
    return matrix.rcond is not None and matrix.rcond > qr_rounding(matrix.n)


def damping_outweighs_noise(matrix: Matrix, norms: Host) -> Host:
    """Return, for each system, whether the damping is so strong that singular values at the noise do not affect x."""
    return matrix.least_damping(norms)[:, 0] > _DAMPING_OVER_NOISE * qr_rounding(matrix.n)


def metric_of(matrix: Matrix, norms: Host) -> Host | None:
    """Return the (L, n) weights μ such that, of all x with the same fit, x* has the least ‖μ ∘ x‖. None means ones.

    The penalty comes first. The norm of the free entries, which have no damping, only settles what that leaves open.
    """
    shares = matrix.damp_shares
    if shares is None:
        return None
    weakest = np.where((shares > 0) & (norms > 0), ratio(shares, norms), np.inf).min(axis=1, keepdims=True)
    shortest_free = np.where((shares == 0) & (norms > 0), norms, np.inf).min(axis=1, keepdims=True)
    free_weight = np.fmin(_FREE_WEIGHT * weakest * shortest_free, 1)
    return np.clip(np.where(shares > 0, shares, free_weight), _LEAST_WEIGHT, 1)


def resolution(matrix: Matrix) -> float:
    """Return the largest singular value that rounding A's entries can have made, or 0 if the caller gave an rcond.

    A column in Celsius beside one in Kelvin has such a singular value.
    """
    return _ENTRY_ROUNDING * matrix.entry_eps if matrix.rcond is None else 0.0


def safe_singular_value(matrix: Matrix, rounding: float = 0.0) -> float:
    """Return a level above which a singular value of the scaled A surely clears the cut, since σ_max ≤ √n.

    `rounding` is the relative error of the factor, where that exceeds `qr_rounding`.
    """
    relative_cut = max(rounding, qr_rounding(matrix.n), rcond_of(matrix))
    return max(relative_cut * matrix.n**0.5, resolution(matrix))


def needs_rank(matrix: Matrix, amplification: Host) -> Host:
    """Return whether x depends on the rank despite the damping: the damping is slight, or the caller gave an rcond."""
    return (amplification > DAMPED_AMPLIFICATION) | (matrix.rcond is not None)


def hides_rank(matrix: Matrix, rank: Host, amplification: Host | float) -> Host:
    """Return, for each system, whether a damped factor has left the rank open (−1) although x depends on it."""
    return (rank < 0) & needs_rank(matrix, np.ravel(amplification))


class Cut(NamedTuple):
    """The rule for which singular values count as zero.

    Those below `rounding` times the largest always do, since arithmetic alone can cause them. So do those below `rcond`
    times the largest, and those below `resolution`, unless the damping is stronger than these two levels.
    """

    rounding: float
    rcond: float
    resolution: float  # of A's dtype
    damping: Host  # (L, 1): the least of any column, over its norm; 0 if the caller gave the rcond
    explicit: bool  # whether the caller gave the rcond

    @classmethod
    def of(cls, matrix: Matrix, rounding: float, norms: Host) -> Cut:
        """Return the rule for a factor of the matrix with this relative error and these column norms."""
        damping = matrix.least_damping(norms) * (matrix.rcond is None)
        return cls(rounding, rcond_of(matrix), resolution(matrix), damping, matrix.rcond is not None)

    def part(self, systems: Host) -> Cut:
        """Return the rule for some systems of a batch."""
        return self._replace(damping=self.damping[systems])

    def levels(self, largest: Host) -> tuple[Host, Host]:
        """Return the level of the arithmetic's noise and that of the cut, for the (L, 1) largest singular values."""
        noise = self.rounding * largest
        wanted = np.maximum(self.rcond * largest, self.resolution)
        return noise, np.maximum(noise, wanted * (self.damping < wanted))


def pad_to_square(R: Array, xp: Any) -> Array:
    """Return R with zero rows that make it square, if it has at least n / 2 rows for its n columns; else R.

    A small null space is found more accurately than a large row space.
    """
    systems, rows, n = R.shape
    return np.concatenate([R, xp.zeros((systems, n - rows, n), R.dtype)], axis=1) if rows < n <= 2 * rows else R


def project(x: Array, basis: Array, onto: bool) -> Array:
    """Project x onto, or away from, the span of the conjugates of orthonormal rows."""
    part = adjoint_times(basis, times(basis, x))
    return part if onto else x - part


class NullSpace(NamedTuple):
    """The null space of each system, as its zero columns and a dense basis."""

    nonzero: Array  # (L, 1, n): false for a zero column
    #: Orthonormal rows whose conjugates span the rest of the null space or, if `spans_rows`, its complement.
    basis: Array | None
    spans_rows: bool
    #: (L, 1, n): the weights μ of `metric_of`. The basis is then one for μ ∘ x.
    metric: Array | None = None

    @classmethod
    def of(
        cls, space: Backend, norms: Host, basis: Array | None, spans_rows: bool = False, metric: Host | None = None
    ) -> NullSpace | None:
        """Return the null space, or None if there is neither a basis nor a zero among the column norms."""
        if basis is None and norms.all():
            return None
        placed = None if metric is None else space.put(metric[:, None, :])
        return cls(space.put((norms > 0)[:, None, :]), basis, spans_rows, placed)

    def _projected(self, x: Array, onto_basis: bool) -> Array:
        if self.metric is None:
            return project(x, self.basis, onto_basis)
        return project(x * self.metric, self.basis, onto_basis) / self.metric

    def remove(self, x: Array) -> Array:
        """Return x without its part in the null space."""
        x = x * self.nonzero
        return x if self.basis is None else self._projected(x, self.spans_rows)

    def null_part(self, x: Array) -> Array:
        """Return the part of x in the null space, with zeros for the zero columns."""
        return self._projected(x * self.nonzero, not self.spans_rows)


class Dropped(NamedTuple):
    """The singular values that are below the cut, but above the arithmetic's noise. Figures are (L, 1)."""

    inverse: Array  # Q as it would be if their directions were kept
    amplification: Host  # of that Q
    directions: Host  # how many there are
    cut: Host  # the level of the cut
    by_rounding: Host  # whether rounding A's entries could have made them all


class Trust(NamedTuple):
    """How far the decision on the rank can be relied on, for each system."""

    proved: Host  # the rank holds for the stored numbers, or is the caller's choice
    plausible: Host  # it holds to the precision of their dtype
    least_norm: Host  # the inverse keeps x out of the null space


class Decision(NamedTuple):
    """The SVD of a factor R with unit columns, and the rank, the inverse and the null space that follow from it."""

    sigma: Host
    vectors: Array  # Vᴴ
    kept: Host  # a mask of the singular values above the cut
    half: Array  # Q D. It also inverts the unit columns that stand for zero ones, so that its rows stay independent
    basis: Array  # of the null space of a square R, and of the row space of a wide one
    rank: Host  # −1 where it is in doubt, and the damping makes it needless
    trust: Callable[[], Trust]  # a function, since it waits for the device
    cut: Cut

    def dropped(self, space: Backend, half: Array, D: Array, systems: Host) -> Dropped | None:
        """Return what was dropped above the noise, for a whole batch, or None if nothing was.

        This decision covers the given `systems` of the batch. `half` supplies Q D for the others.
        """
        noise, cut = self.cut.levels(self.sigma[:, :1])
        sigma = self.sigma * (self.sigma > noise)
        lost = sigma * ~self.kept
        if not lost.any():
            return None
        reciprocals = ratio(1.0, sigma)
        inverse = half.copy()
        inverse[space.put(systems)] = self.vectors * space.put(reciprocals[:, :, None])
        by_rounding = lost.max(axis=1) <= self.cut.resolution
        figures = np.zeros((4, len(half), 1))
        figures[:, systems, 0] = norm(reciprocals), np.count_nonzero(lost, axis=1), cut[:, 0], by_rounding
        return Dropped(space.put(inverse * ratio(1.0, D)[:, None, :]), *figures)


def decide(space: Backend, R: Array, norms: Host, rule: Cut) -> Decision:
    """Decide the rank by the singular values of R, and make an inverse that keeps x out of the null space.

    R is a factor of A with unit columns. If it is square, it has unit columns in place of A's zero columns too.
    `norms` are those of A's columns, each over its weight in the metric.
    """
    D = space.put(norms)
    scale = ratio(1.0, D)
    wide = R.shape[1] < R.shape[2]

    # The pseudo-inverse of the scaled A. No cut drops the largest singular value.
    values, vectors = space.right_singular(R)
    sigma = space.get(values)
    if np.isnan(sigma).any():
        raise np.linalg.LinAlgError("SVD did not converge")
    noise, cut = rule.levels(sigma[:, :1])
    kept = sigma > np.minimum(cut, (1 - EPS) * sigma[:, :1])
    keep = space.put(kept)
    unprojected = ratio(vectors, (values * keep)[:, :, None])
    half = unprojected * (D > 0)[:, None, :]
    least_kept = np.where(kept, sigma, np.inf).min(axis=1)
    largest_dropped = (sigma * ~kept).max(axis=1)

    # A basis of the row space, or of the null space, of the unscaled A.
    graded = norms.max(axis=1) * ratio(1.0, norms).max(axis=1) > GRADED
    entry_noise = cut  # entries of the basis up to about this size are taken for rounding errors
    if rule.explicit:  # the caller's cut may lie far above those, so go by what it has dropped
        entry_noise = np.maximum(noise, np.minimum(4 * largest_dropped * graded, _LARGEST_ENTRY_NOISE)[:, None])
    if wide:
        rows = vectors * keep[:, :, None]
        for s in np.flatnonzero(graded).tolist():
            rows[s] = space.put(clean_rows(space.get(R[s]), norms[s], entry_noise[s, 0], kept[s].sum()))
        basis = orthonormal(space, rows, D, kept.sum(axis=1))
    else:
        null = clean_null_vectors(space, R, vectors, ~kept, cut, entry_noise, least_kept)
        if null.shape[1] > 1 and graded.any():
            null = separate(null, space.put(entry_noise), scale)
        basis = orthonormal(space, null, scale * null.any(axis=1), (~kept).sum(axis=1))

    # Project the inverse onto the row space. That must leave the fit alone, which extreme scales can prevent.
    projected = project((half * scale[:, None, :]).conj(), basis, wide).conj() * D[:, None, :]
    with threads_for(2.0 * R.size * R.shape[1]):
        moved = norm((R @ adjoint(projected - half)).reshape(len(R), -1))
    disturbance = space.later(lambda: (moved,))  # only `trust` needs it on the host
    allowed = _MOST_REPAIRED_DISTURBANCE if rule.explicit else _MOST_DISTURBANCE
    # `unprojected - half` restores the entries for the unit columns that stand for zero ones.
    half = np.where(moved[:, None, None] < allowed, projected + (unprojected - half), unprojected)
    only_noise = largest_dropped <= noise[:, 0]
    rebuilt = graded & ~only_noise & rule.explicit
    if rebuilt.any():
        spanning = _kept_directions(space, vectors * keep[:, :, None], kept.sum(axis=1), D, basis, wide)
        half = np.where(space.put(rebuilt[:, None, None]), spanning, half)

    clear_gap = (least_kept > GAP * largest_dropped) | rule.explicit
    well_damped = rule.damping[:, 0] > _DAMPING_OVER_NOISE * noise[:, 0]

    def trust() -> Trust:
        intact = disturbance()[0] < _MOST_DISTURBANCE
        least_norm = rebuilt | (disturbance()[0] < allowed)
        plausible = (intact | (~only_noise & least_norm)) if rule.explicit else intact & (clear_gap | well_damped)
        return Trust(plausible & (only_noise | rule.explicit), plausible, least_norm)

    stand_ins = 0 if wide else (norms == 0).sum(axis=1)  # the unit columns in place of zero ones
    rank = np.where(clear_gap | ~well_damped, kept.sum(axis=1) - stand_ins, -1)
    return Decision(sigma, vectors, kept, half, basis, rank, trust, rule)


def _kept_directions(space: Backend, rows: Array, count: Host, D: Array, basis: Array, wide: bool) -> Array:
    """Return unit rows that span the directions left to x, with the columns scaled, from the `count` kept `rows` of Vᴴ.

    They stand for Q D until `factors.inverse.restricted` makes an inverse of them. Projecting the inverse itself would
    cancel all its digits if the columns are far apart in size.
    """
    weights = D if wide else np.where(D > 0, D, D.max(axis=1, keepdims=True))
    rows = basis if wide else project(orthonormal(space, rows, weights, count).conj(), basis, onto=False).conj()
    return unit_rows(rows * weights[:, None, :])
