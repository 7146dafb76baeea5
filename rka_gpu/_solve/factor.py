"""The preconditioner: a QR factorisation of a sketch of A, or of A itself, with its rank found."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._inputs.matrix import Matrix
from .._kaczmarz.sampling import Stream, key
from .._kaczmarz.spectrum import LARGEST_SPARSE_FACTOR
from ..backends.base import BANDS, NARROW, Host
from ..backends.linalg import EPS, adjoint, invert_triangle, norm, ratio, stack_triangle
from .gauge import Gauge
from .rank import invert_at_rank, project

#: No vector is stretched more than this by the sketch; about 1 + √(n / height) is usual.
_SKETCH_SLACK = 2.0


def sketch_height(matrix: Matrix) -> int:
    """The rows of the sketch; m where sketching saves nothing, and A itself is factored."""
    n = matrix.n
    height = max((4 if matrix.sparse else 8) * n, min(2**17 // n, 2048)) // BANDS * BANDS
    return matrix.m if (n <= NARROW and not matrix.sparse) or matrix.m <= 2 * height else height


def factor_flops(matrix: Matrix) -> float:
    """The work of the factorisation; infinite where the factor would be far larger than A."""
    m, n = matrix.m, matrix.n
    if n > LARGEST_SPARSE_FACTOR and (matrix.sparse or (matrix.damp.any() and n > 2 * m)):
        return np.inf
    return 2.0 * sketch_height(matrix) * n * min(m, n) + (n**3 if matrix.damp.any() else 0)


@dataclass(frozen=True)
class Factor:
    gauge: Gauge
    #: √(n / height) for a sketch, the usual spread of singular values that it leaves; 0 for A itself.
    distortion: float
    #: Orthonormal rows that span the null space or, if `spans_rows`, its complement. None at full rank.
    basis: Host | None
    spans_rows: bool

    def least_norm(self, x: Host) -> Host:
        """x without its part in the null space."""
        x = x * (self.gauge.norms > 0)[:, None, :]
        return x if self.basis is None else project(x, self.basis, self.spans_rows)


def factorize(matrix: Matrix, seed: int) -> Factor:
    n, height = matrix.n, sketch_height(matrix)
    sketched = height < matrix.m
    source = matrix.sketch(key(seed, Stream.SKETCH), height) if sketched else matrix
    scan = source.norms(by_column=True, source=matrix)
    norms = np.hypot(np.sqrt(scan.column_squares) / scan.scale, matrix.damp[:, None])
    scale = ratio(1.0, norms)
    R = source.triangle(scale)
    if not np.isfinite(R).all():
        raise ValueError("A has a column whose norm is outside the range of float64; rescale it")

    if R.shape[1] < n <= 2 * R.shape[1]:  # a small null space is found more accurately than a large row space
        R = np.pad(R, ((0, 0), (0, n - R.shape[1]), (0, 0)))

    # Damping adds a diagonal. So does a zero column, which has no part in the fit or in the rank.
    diagonal = np.where(norms > 0, matrix.damp[:, None] * scale, R.shape[1] == n)
    if diagonal.any():
        R = stack_triangle(R, (diagonal[:, :, None] * np.eye(n)).astype(R.dtype))

    rounding = EPS * (16 + 2 * np.sqrt(n) + np.sqrt(BANDS * matrix.m / height) * sketched)
    quantum = 4 * float(np.finfo(matrix.op.dtype).eps)
    half = np.zeros_like(R)  # Q D, with the columns still scaled
    unclear = np.ones(len(R), bool)
    if R.shape[1] == n:
        half = np.ascontiguousarray(adjoint(invert_triangle(R)))
        unclear = ~(norm(half.reshape(len(R), -1)) * max(rounding * np.sqrt(n), quantum) < 1)
    proved, plausible, basis = np.ones((len(R), 1), bool), np.ones((len(R), 1), bool), None
    if unclear.any():
        found = invert_at_rank(R[unclear], norms[unclear], rounding, quantum)
        basis = np.zeros((len(R), *found[1].shape[1:]), R.dtype)
        half[unclear], basis[unclear], proved[unclear, 0], plausible[unclear, 0] = found

    spread, one = norm(half.reshape(len(R), 1, -1)), np.ones((1, 1))
    graded = matrix.group.from_first(spread.max() > 100 * np.sqrt(n))
    grade = _grade(matrix, scale) if graded else 1.0
    slack = one * (_SKETCH_SLACK if sketched else 1.5)
    gauge = Gauge(norms, half * scale[:, None, :], slack, one, spread, proved, plausible, grade)
    return matrix.group.from_first(Factor(gauge, np.sqrt(n / height) * sketched, basis, R.shape[1] < n))


def _grade(matrix: Matrix, scale: Host) -> Host:
    """The norm of a typical scaled row, against the root mean square of all of them."""
    rows = matrix.local_sample(np.unique(np.linspace(0, matrix.m - 1, 9).astype(np.int64)))
    lengths = norm(rows * scale[:, None, :]) * np.sqrt(matrix.m / matrix.n)
    (logs, count) = matrix.group.sum(np.log(np.where(lengths > 0, lengths, 1)).sum(axis=1), (lengths > 0).sum(axis=1))
    return np.clip(np.exp(ratio(logs, count)), 1e-12, 1)[:, None]
