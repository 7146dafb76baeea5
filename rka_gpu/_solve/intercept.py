"""An intercept: a constant before A's columns, which neither the damping nor the choice of the least norm acts on.

A column that is far from zero, such as a time, nearly equals a multiple of that constant. So its mean is taken from it
before the solver sees it and judges the rank. That is a change of basis, which only the intercept's own value shows.

A *target* is a column of b. There are B systems with k targets each, and L is B, or 1 if they share an A.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._inputs import arrays, derived, loading
from .._inputs.matrix import Matrix
from .._monitor import Monitor
from .._result import Status
from .._solution import ALL, Solution
from ..backends import bordered
from ..backends.base import Array, Host
from ..backends.interface import is_small
from ..backends.linalg import EPS, power_of_two, ratio
from .block import Block, Fit
from .closing import weighted_norms

#: A column is centred if its mean is this many times its standard deviation. Any other costs no digit that matters.
FAR_FROM_ZERO = 256.0
#: The fit of b, and that of the constant column in `_unpenalise`, each get this share of the caller's tol.
_SHARE_OF_TOL = 0.25
#: The fit of the constant column reads A once to solve and once to check, and the new residual takes a third read.
_PASSES_TO_UNPENALISE = 3
#: The computed mean of a constant column is off by less than this share.
_MEAN_ROUNDING = 1e-10


@dataclass(frozen=True)
class Intercept:
    """A with a constant column before its own, and the change of basis that centres some of those."""

    matrix: Matrix  # [constant, A − shifts], without weights
    constant: float  # the value of each entry of the first column
    shifts: Host  # (L, n): the mean of each column that is centred, and zero for the others

    @classmethod
    def of(cls, weighted: Matrix, damp: float, sums: Array | None, centred: bool, may_copy: bool) -> Intercept:
        """Put a constant column before a matrix on one process. `System.add_intercept` explains the arguments."""
        op, backend = weighted.op, weighted.backend
        sums = bordered.column_sums(op, weighted.weights) if sums is None else sums
        if weighted.weights is None:
            total = np.full((1, 1), op.m)
        else:
            total = backend.get(weighted.weights.sum(axis=1))[:, None]
        sizes = ratio(weighted.column_norms(), np.sqrt(total))  # the root mean squares
        means = ratio(backend.get(sums), total)
        # This says that a column's standard deviation is below 1 / FAR_FROM_ZERO of its root mean square.
        shifts = np.where(centred & (abs(means) > np.sqrt(1 - FAR_FROM_ZERO**-2) * sizes), means, 0)
        if shifts.any():
            shifts = _exact_for_constants(weighted, shifts)

        # With a constant of this size, what the damping or the least norm would do to the intercept is easy to undo.
        relative_damp = ratio(damp / weighted.weight_unit[:, None], np.sqrt(total)).max()
        norm_of_means = np.hypot.reduce(abs(means - shifts), axis=1).max()
        largest_uncentred = (sizes * (shifts == 0)).max()
        constant = float(power_of_two(max(norm_of_means, largest_uncentred, relative_damp)))

        plain = weighted.reweighted(None)
        # The kernels for a sparse or a small A need the constant among its entries, so the first two cases copy A. The
        # sparse ones are needed where a dense factor would be larger than A. The other cases supply it as A is read.
        if op.sparse and (may_copy or op.n**2 > op.entries or shifts.any() or op.work.kind == "c"):
            matrix = derived.placed_like(plain, _sparse_rows(arrays.to_host(weighted.source), constant, shifts[0]))
        elif is_small(op, more_columns=1) and weighted.batch is None:
            rows = bordered.Centred(op, constant, backend.put(shifts)).dense_rows(slice(0, op.m))
            matrix = derived.placed_like(plain, rows[0])
        elif shifts.any() or op.work.kind == "c" or weighted.batch is not None:
            shifts = np.broadcast_to(shifts[: op.systems], (op.systems, op.n))
            matrix = loading.of_operator(bordered.Centred(op, constant, backend.put(shifts)), plain.group)
        else:
            matrix = loading.of_operator(bordered.Bordered(op, constant, weighted.weights, sums), plain.group)
        return cls(derived.in_place_of(plain, matrix), constant, shifts)

    def uncentred(self, inner: Host) -> Host:
        """Return the intercept and the coefficients for A itself, from the (B, n + 1, k) x for `matrix`."""
        first = self.constant * inner[:, :1] - self.shifts[:, None, :] @ inner[:, 1:]
        return np.concatenate([first, inner[:, 1:]], axis=1)

    def fit(self, fit: Fit, block: Block, monitor: Monitor) -> Solution:
        """Solve with `fit` on `matrix`, for a block whose x, bounds and start have the intercept first."""
        matrix, get, n = block.matrix, block.matrix.space.get, block.matrix.n
        inner = self._inner_block(block)
        penalised = inner.damp[:, 0] > 0
        column_fit = None
        if penalised.all() and inner.targets_are_alike:  # `_unpenalise` needs the column's fit, which shares the steps
            with monitor.reserving(1):
                both = fit(inner.with_more_targets(self._constant_column(inner)), monitor)
            found = both.of_targets(slice(-1))
            column_fit = both.of_targets(slice(-1, None))
        else:
            found = fit(inner, monitor).of_targets(ALL)
        found.x = get(found.x)

        intercept_error = np.zeros(found.codes.shape)
        not_unique = (found.rank != n) & ~inner.damp.any(axis=1)
        if block.box is None and (found.converged & (penalised | not_unique)).any():
            intercept_error = self._unpenalise(fit, inner, found, column_fit, monitor)
        if self.shifts.any():  # `uncentred` will round
            intercept_error = intercept_error + EPS * (abs(self.shifts[:, None, :]) @ abs(found.x[:, 1:]))[:, 0]
        if intercept_error.any():  # it moves the fit of every row
            b = matrix.space.put(block.b)
            norm_of_ones = weighted_norms(block, matrix.space.xp.ones((*b.shape[:2], 1)))
            b_norm = weighted_norms(block, abs(b))
            found.figures().error_estimate[...] += ratio(intercept_error * norm_of_ones, b_norm)
        found.demote(found.figures().error_estimate > (block.tol or np.inf), Status.PRECISION_LIMIT)
        found.x = block.site.put(self.uncentred(found.x))
        return found

    def _inner_block(self, block: Block) -> Block:
        """Return the block with its damping, bounds and start in the basis of `matrix`.

        The intercept gets a damping of zero, except in a real, sparse problem without bounds. The proofs for a sparse
        A, and its kernels, are quickest with one damping for all columns, and `_unpenalise` undoes that afterwards.
        """
        matrix = block.matrix
        systems, n, count = block.shape
        damp, box, x0 = block.damp, block.box, block.x0
        if damp.any() and (not matrix.sparse or box is not None or block.dtype.kind == "c"):
            damp = damp * (np.arange(n) > 0)[:, None]
        if box is not None:
            box = box / np.where(np.arange(n) > 0, 1, self.constant)[:, None]
        if x0 is not None:
            x0 = np.broadcast_to(arrays.to_host(x0), (systems, n, count))
            first = (x0[:, :1] + self.shifts[:, None, :] @ x0[:, 1:]) / self.constant
            x0 = np.concatenate([first, x0[:, 1:]], axis=1)
        tol = None if block.tol is None else _SHARE_OF_TOL * block.tol
        return replace(block, damp=damp, box=box, x0=x0, tol=tol, kept=block.kept.afresh())

    def _constant_column(self, block: Block) -> Array:
        """Return the constant column as a b, once for each system, or for each target if those differ."""
        systems, _, count = block.shape
        copies = 1 if block.targets_are_alike else count
        return block.matrix.xp.full((systems, block.b.shape[1], copies), self.constant)

    def _unpenalise(
        self, fit: Fit, block: Block, found: Solution, column_fit: Solution | None, monitor: Monitor
    ) -> Host:
        """Take the intercept out of the penalty and the norm, in `found`. Return the error that this may add to it.

        x is linear in b. For the constant column c, there is one `level` for which b − level · c gets an intercept of
        zero, and so has none to penalise. The x for that right-hand side, with `level` as its first entry, is the
        answer. `column_fit` is the fit of c, if that is at hand.
        """
        if not monitor.affords(1 if column_fit else _PASSES_TO_UNPENALISE):
            found.demote(True, monitor.shortfall)
            return np.zeros(found.codes.shape)
        matrix, space = block.matrix, block.matrix.space
        with monitor.reserving(1):
            other = column_fit or fit(replace(block, b=self._constant_column(block), x0=None, places=None), monitor)
        response = space.get(other.x)
        level = found.x[:, :1] / response[:, :1]
        found.x = found.x - level * response
        found.x[:, :1] = level
        found.codes = np.where(found.converged, other.codes, found.codes)
        if block.damp[:, 0].any():
            residuals = space.put(block.b) - matrix.times(space.put(found.x))
            found.figures().residual_norm[...] = weighted_norms(block, residuals)
        return abs(level[:, 0]) * self.constant * other.figures().error_estimate


def _exact_for_constants(weighted: Matrix, shifts: Host) -> Host:
    """Move each shift to the column's entry in one weighted row, if very near, so that a constant column vanishes."""
    backend = weighted.backend
    row = 0 if weighted.weights is None else int(weighted.weights[0].argmax())
    entries = backend.get(weighted.op.gather(backend.put(np.array([row])), None))[:, 0]
    return np.where(abs(entries - shifts) < _MEAN_ROUNDING * abs(shifts), entries, shifts)


def shifted(A: Array, shifts: Host) -> Array:
    """Return a sparse A less a shift for each column. A column far from zero has few zeros, so it hardly fills in."""
    from scipy.sparse import csr_array

    if not shifts.any():
        return A
    return A - csr_array(np.ones((A.shape[0], 1), A.dtype)) @ csr_array(shifts[None])


def _sparse_rows(A: Array, constant: float, shifts: Host) -> Array:
    """Return [constant, A − shifts] as a CSR array, for a sparse A."""
    from scipy.sparse import csr_array

    m, n = A.shape
    A = shifted(A, shifts)
    A = A if A.has_sorted_indices else A.sorted_indices()
    index = np.int32 if max(A.nnz + m, n + 1) < 2**31 else np.int64
    starts = A.indptr[:-1]
    data = np.insert(A.data[: A.nnz].astype(np.result_type(A.dtype, float), copy=False), starts, constant)
    indices = np.insert(A.indices[: A.nnz].astype(index, copy=False), starts, -1)
    indices += 1  # the inserted −1 becomes column 0, and A's own columns move up
    return csr_array((data, indices, (A.indptr + np.arange(m + 1)).astype(index)), (m, n + 1))
