"""`solve` agrees with rational arithmetic on wide systems, and on targets that each have a damping.

`python -m tests.properties.promise_dual FIRST LAST [BACKEND]` runs many trials.
"""

import warnings

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

from rka_gpu import ConvergenceWarning, Solver, solve
from tests.properties.promise import Outcome, run_many
from tests.support.exact import gram, rational, real_form, stacked
from tests.support.problems import DTYPES, conditioned, normal


def _solved(H, g):
    """By Gauss-Jordan elimination, for a regular matrix of fractions."""
    table = np.column_stack([H, g])
    for j in range(len(H)):
        pivot = j + np.flatnonzero(table[j:, j])[0]
        table[[j, pivot]] = table[[pivot, j]]
        table[j] /= table[j, j]
        others = np.arange(len(H)) != j
        table[others] -= np.outer(table[others, j], table[j])
    return table[:, -1]


def exact(A, b, damp):
    """The minimiser of least norm, for a real A of full rank whose rows are already weighted."""
    (m, n), free, squares = A.shape, damp == 0, rational(damp) ** 2
    if m >= n:
        sums = gram(np.column_stack([A, b]), np.ones(m))
        return _solved(sums[:-1, :-1] + np.diag(squares), sums[:-1, -1])
    A, b = rational(A), rational(b)
    if free.all():
        return _solved(A @ A.T, b) @ A
    scaled, F = A[:, ~free] / squares[~free], A[:, free]
    H = np.block([[scaled @ A[:, ~free].T + np.eye(m, dtype=int), F], [F.T, np.zeros((free.sum(),) * 2, int)]])
    y, x = _solved(H, np.append(b, [0] * free.sum())), np.empty(n, object)
    x[~free], x[free] = y[:m] @ scaled, y[m:]
    return x


def by_qr(A, b, damp):
    """What LAPACK finds in A's precision."""
    if damp.any() or len(A) >= A.shape[1]:
        Q, R = scipy.linalg.qr(np.vstack([A, np.diag(damp).astype(A.dtype)]), mode="economic")
        return scipy.linalg.solve_triangular(R, b @ Q[: len(b)])
    Q, R = scipy.linalg.qr(A.T, mode="economic")
    return Q @ scipy.linalg.solve_triangular(R, b, trans="T")


def draw_matrix(rng, m, n, dtype):
    condition = 10 ** rng.uniform(0, 7 if dtype.char in "dD" else 3) ** rng.integers(2)
    A = conditioned(rng, max(m, n), min(m, n), condition, dtype)
    A = A.T.copy(order=rng.choice(["C", "F"])) if m < n else A
    if rng.random() < 0.3:
        A *= 2.0 ** rng.integers(-8, 9, n).astype(A.real.dtype)
    if rng.random() < 0.3:
        A *= 2.0 ** rng.integers(-4, 5, (m, 1)).astype(A.real.dtype)
    return A


def draw_damp(rng, m, n, k):
    """As (n, k): none, one number, one for each column, or those times one for each target."""
    shares = np.ones(n) if rng.random() < 0.6 else 2.0 ** rng.integers(-3, 4, n)
    if m > 2 and rng.random() < 0.3:
        shares[: rng.integers(1, 3)] = 0
    strengths = 2.0 ** rng.integers(-14, 14, k if m >= n or rng.random() < 0.5 else 1) * (rng.random() < 0.75)
    return np.broadcast_to(shares[:, None] * strengths * (rng.random(len(strengths)) < 0.9), (n, k))


def trial(seed, backend):
    rng = np.random.default_rng([12, seed])
    (m, n), dtype = (
        [(1, 5), (3, 4), (5, 40), (7, 9), (6, 300), (9000, 5)][rng.integers(6)],
        np.dtype(rng.choice(DTYPES)),
    )
    lead, k = (5,) * (m < n and rng.random() < 0.25), rng.choice([1, 3, 12]) if m < n else 12
    A = np.stack([draw_matrix(rng, m, n, dtype) for _ in np.ndindex(lead)]).reshape(*lead, m, n)
    b, damp = normal(rng, (*lead, m, k), dtype), draw_damp(rng, m, n, k)
    weights = 4.0 ** rng.integers(-3, 4, m) if rng.random() < 0.3 else np.ones(m)
    weights[0] *= m < 5 or rng.random() < 0.8
    tol = 10 ** rng.uniform(-12 if dtype.char in "dD" else -4, -1) if rng.random() < 0.25 else None
    unit = 2.0 ** rng.choice([0, 0, 0, -20, 20])
    forms = [np.asarray] * 3 + [scipy.sparse.csr_array, aslinearoperator] * (not lead)
    arguments = {"damp": damp * unit, "sample_weight": None if (weights == 1).all() else weights}
    given = forms[rng.integers(len(forms))](A * A.real.dtype.type(unit))
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        if rng.random() < 0.2:
            solver = Solver(given, seed=seed, backend=backend, **arguments)
            solver.solve(2 * b)
            result = solver.solve(b, tol=tol)
        else:
            result = solve(given, b, tol=tol, seed=seed, backend=backend, **arguments)

    at, roots = (0,) * len(lead), np.sqrt(weights[weights > 0]).astype(A.real.dtype)
    column = rng.integers(k)
    rows, target = A[at][weights > 0] * roots[:, None], b[at][weights > 0, column] * roots
    x, own = result.x[at][:, column] * unit, damp[:, column]
    if dtype.kind == "c":
        rows, target, x, own = real_form(rows), stacked(target), stacked(x), np.tile(own, 2)
    best = exact(rows, target, own)
    wide_rows, error = rows.astype(np.longdouble), (rational(x) - best).astype(float)
    b_norm, fit_error = np.linalg.norm(target.astype(float)), np.linalg.norm(wide_rows @ error)
    figures = result.status, result.error_estimate, result.residual_norm
    status, estimate, residual_norm = (field[(*at, column)] for field in figures)
    lengths = np.hypot(np.linalg.norm(wide_rows, axis=0), own)
    residual, terms = np.linalg.norm(target - wide_rows @ x), b_norm + np.linalg.norm(lengths * x)
    assert abs(residual_norm - residual) <= 1e-6 * residual + (1e-14 if dtype.char in "dD" else 1e-7) * terms
    if dtype.char in "dD" or tol:
        assert fit_error <= estimate * b_norm
    if status.name != "CONVERGED" or tol:
        assert status.name != "CONVERGED" or fit_error <= tol * b_norm
        return Outcome(status.name if not tol else "WITH TOL", 0.0, result.method.split(" + "))
    of_qr = np.linalg.norm((rational(by_qr(rows, target, own)) - best).astype(float))
    floor = np.finfo(dtype).eps * np.linalg.norm(best.astype(float))
    return Outcome(status.name, np.linalg.norm(error) / max(of_qr, floor), result.method.split(" + "))


if __name__ == "__main__":
    run_many(trial, "QR's")
