"""`solve` with each option, and with each shape of A. The peers come first, and then a function for each feature."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg
import scipy.optimize
from scipy.sparse.linalg import aslinearoperator, lsmr

from rka_gpu import solve

from ..common import batch, planted, sparse_system
from ..targets import made_up, normal_equations
from .match import Feature, Match


def _refined(A: Any, b: Any) -> Any:
    """Return Cholesky's solution of the normal equations, with one correction."""
    adjoint = A.conj().T
    factor = scipy.linalg.cho_factor(adjoint @ A, check_finite=False)
    x = scipy.linalg.cho_solve(factor, adjoint @ b)
    return x + scipy.linalg.cho_solve(factor, adjoint @ (b - A @ x))


def _least_norm(A: Any, b: Any) -> Any:
    """Return the x of least norm for one wide A or a batch, from AAᵀ and with one correction."""
    gram = A @ A.mT
    x, residual = np.zeros(1), b[..., None]
    for last in (False, True):
        x = x + A.mT @ np.linalg.solve(gram, residual)
        residual = residual if last else residual - A @ x
    return x[..., 0]


def _summing_to_one(A: Any, b: Any) -> Any:
    """Solve one system or a batch with Σx = 1, by the normal equations with a Lagrange multiplier."""
    n = A.shape[-1]
    system = np.ones((*A.shape[:-2], n + 1, n + 1))
    system[..., :n, :n] = A.mT @ A
    system[..., n, n] = 0
    right = np.ones((*A.shape[:-2], n + 1, 1))
    right[..., :n, :] = A.mT @ b[..., None]
    return np.linalg.solve(system, right)[..., :n, 0]


def _reweighted(A: Any, b: Any) -> Any:
    """Return Huber's fit for one A or a batch, by reweighted least squares until x stands still."""
    column = b[..., None]
    weighted = A.mT  # AᵀW
    x = np.zeros(1)
    while True:
        before = x
        x = np.linalg.solve(weighted @ A, weighted @ column)
        if abs(x - before).max() <= 1e-6 * abs(x).max():
            return x[..., 0]
        weighted = A.mT / np.maximum(abs(column - A @ x), 1).mT


def _with_outliers(b: Any) -> Any:
    """Return b plus heavy-tailed noise."""
    return b + np.random.default_rng(1).standard_t(2, b.shape)


def wide(size: int) -> Match:
    A = planted(100 * size, 80, condition=30)[0].T.copy()
    b = np.linspace(-1, 1, len(A))
    return Match(A.shape, lambda: solve(A, b).x, lambda: _least_norm(A, b))


def complex_numbers(size: int) -> Match:
    parts, b = planted(1000 * size, 120, condition=30, noise=0.1)
    A = parts.view(complex)
    b = b + 1j * b[::-1]
    return Match(A.shape, lambda: solve(A, b).x, lambda: _refined(A, b))


def damp_for_each_target(size: int) -> Match:
    A, b = planted(2000, 150, condition=30, noise=0.1, k=10 * size)
    damp = np.geomspace(0.01, 100, b.shape[1])[None]

    def by_eigenvalues() -> Any:
        squares, vectors = scipy.linalg.eigh(A.T @ A)
        return vectors @ (vectors.T @ (A.T @ b) / np.add.outer(squares, damp[0] ** 2))

    return Match((*A.shape, b.shape[1]), lambda: solve(A, b, damp=damp).x, by_eigenvalues)


def weights_for_each_target(size: int) -> Match:
    A, b, weights = made_up(1500, 60, 20 * size)
    return Match(
        (*A.shape, b.shape[1]),
        lambda: solve(A, b, sample_weight=weights, nan_policy="omit").x,
        lambda: normal_equations(A, b, weights, chunk=16),
    )


def _with_an_equality(A: Any, b: Any) -> Match:
    total = scipy.optimize.LinearConstraint(np.ones(A.shape[-1]), 1, 1)
    return Match(A.shape, lambda: solve(A, b, constraints=total).x, lambda: _summing_to_one(A, b))


def equality(size: int) -> Match:
    return _with_an_equality(*planted(2000 * size, 80, condition=30, noise=0.1))


def _by_hubers_loss(A: Any, b: Any) -> Match:
    b = _with_outliers(b)
    return Match(A.shape, lambda: solve(A, b, loss="huber").x, lambda: _reweighted(A, b), 1e-4)


def huber(size: int) -> Match:
    return _by_hubers_loss(*planted(1000 * size, 30, condition=30))


def quantile_loss(size: int) -> Match:
    """Fit the 0.8 quantile. The peer solves the dual linear programme with HiGHS."""
    A, b = planted(300 * size, 10, condition=30)
    b = _with_outliers(b)
    level = 0.8

    def by_linprog() -> Any:
        dual = scipy.optimize.linprog(-b, A_eq=A.T, b_eq=np.zeros(10), bounds=(level - 1, level), method="highs-ipm")
        return -dual.eqlin.marginals

    return Match(A.shape, lambda: solve(A, b, loss="quantile", quantile=level).x, by_linprog, 1e-3)


def wide_batch(size: int) -> Match:
    A = batch(200 * size, 8, 30)[0]
    b = A[:, :, 0] + 1
    return Match(A.shape, lambda: solve(A, b).x, lambda: _least_norm(A, b))


def batch_with_an_equality(size: int) -> Match:
    return _with_an_equality(*batch(200 * size, 50, 6))


def batch_with_huber(size: int) -> Match:
    return _by_hubers_loss(*batch(50 * size, 50, 6))


def operator(size: int) -> Match:
    matrix, b = sparse_system(3000 * size, 200 * size, 8, 0.1)
    A = aslinearoperator(matrix)
    return Match(A.shape, lambda: solve(A, b).x, lambda: lsmr(A, b, atol=1e-13, btol=1e-13)[0])


FEATURES: tuple[Feature, ...] = (
    wide,
    complex_numbers,
    damp_for_each_target,
    weights_for_each_target,
    equality,
    huber,
    quantile_loss,
    wide_batch,
    batch_with_an_equality,
    batch_with_huber,
    operator,
)
