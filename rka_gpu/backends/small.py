"""Small systems, each solved whole by its own Cholesky factor. These are the references for the kernels.

There are B systems with k right-hand sides each. A is (L, m, n), where L is B, or 1 if they share it.
"""

from __future__ import annotations

import numpy as np

from .base import DEPENDENT, SAFE, Augmented, Fits, Host, narrow_dtype
from .linalg import adjoint, adjoint_times, norm, times


def _independent_inverse(G: Host) -> Host:
    """Return L⁻¹ for the Cholesky factor L of each G, with zeros for the columns that are `DEPENDENT`."""
    Q, identity = np.zeros_like(G), np.eye(G.shape[1])
    for j in range(G.shape[1]):
        row = times(Q, G[:, None, :, j]).conj()  # row j of L, before the diagonal
        pivot = G[:, j, j, None].real - norm(row) ** 2
        independent = pivot > DEPENDENT * G[:, j, j, None].real
        Q[:, j] = (identity[j] - (row @ Q)[:, 0]) * independent / np.sqrt(np.where(independent, pivot, 1))
    return Q


def _factor(A: Host, damp: Host) -> tuple[Host, Host, Host, Host]:
    """Return Q, D, ‖Q D‖_F and the rank, for an (L, 1, n) damp.

    QᴴQ inverts AᴴA + damp² on the columns that are not `DEPENDENT`, and D holds the norms of the damped columns.
    ‖Q D‖_F is NaN unless each norm is zero or within the factor `SAFE` of 1.
    """
    G = adjoint(A) @ A + damp**2 * np.eye(A.shape[2])
    Q = _independent_inverse(G)
    norms = np.sqrt(np.einsum("sii->si", G).real)[:, None, :]
    safe = (((norms > 1 / SAFE) | (norms == 0)) & (norms < SAFE)).all(axis=2)
    amplification = np.where(safe, norm((Q * norms).reshape(len(Q), 1, -1)), np.nan)
    rank = 1.0 * Q.any(axis=2).sum(axis=1, keepdims=True)
    return Q, norms, amplification, rank


def _rounded(values: Host, single: bool) -> Host:
    """Return the values in their own dtype, rounded to single precision if `single`."""
    return values.astype(narrow_dtype(values.dtype)).astype(values.dtype) if single else values


def solve(A: Host, b: Host, damp: Host, single: bool) -> Fits:
    """Solve the normal equations and refine once, as `Operator.solve_small`. A and the (B, k, m) b are weighted."""
    damp = damp[:, None, :]
    Q, norms, amplification, rank = _factor(A, damp)

    def whitened_gradient(x: Host) -> Host:
        """Return Q g for the gradient g at x. Multiplying by Qᴴ completes the step."""
        return times(Q, adjoint_times(A, b - times(A, x)) - damp**2 * x)

    x = adjoint_times(Q, times(Q, adjoint_times(A, b)))
    step = adjoint_times(Q, whitened_gradient(x))
    x = _rounded(x + step, single)
    shortest = np.where(np.isfinite(norms).all(axis=2), norms.min(axis=2), np.nan)
    fits = Fits(
        x,
        residual=norm(b - times(A, x)),
        measure=norm(whitened_gradient(x)),
        size=norm(x * norms),
        step_size=norm(step * norms),
        amplification=amplification,
        b_norm=norm(b),
        length=norm(x),
        shortest=shortest,
        rank=rank,
        penalty=norm(damp * x),
    )
    return Fits._make([x, *np.broadcast_arrays(*fits[1:])])


def solve_augmented(A: Host, b: Host | None, g: Host, damp: Host, single: bool) -> Augmented:
    """Solve r + Ax = b and damp² x − Aᴴr = g for dense rows A, as `Operator.solve_augmented` describes."""
    systems, k, n = g.shape
    damp = damp[:, None, :]
    Q, norms, amplification, rank = _factor(A, damp)
    x = np.zeros_like(g)
    r = np.zeros((systems, k, A.shape[1]), g.dtype) if b is None else b.swapaxes(1, 2)

    def defect() -> Host:
        return adjoint_times(A, r) - damp**2 * x + g

    for _ in range(2):
        step = adjoint_times(Q, times(Q, defect()))
        x = x + step
        r = r - times(A, step)
    r = _rounded(r, single)
    nonzero_columns = (norms > 0).sum(axis=2)
    amplification = np.where(rank == nonzero_columns, amplification, np.inf)
    return Augmented(
        x, r, defect(), np.broadcast_to(norms[:, 0], (systems, n)), np.broadcast_to(amplification, (systems, 1))
    )
