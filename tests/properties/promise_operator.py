"""`solve` on linear operators: what is called converged is the least-squares solution of least norm.

`python -m tests.properties.promise_operator FIRST LAST [BACKEND]` runs many trials.
"""

import warnings

import numpy as np
import scipy.optimize
from scipy.sparse.linalg import LinearOperator

from rka_gpu import ConvergenceWarning, solve
from rka_gpu.backends import linear_operator
from tests.properties.promise import Outcome, run_many
from tests.support.problems import conditioned, normal, with_noise


def operator(M):
    return LinearOperator(M.shape, lambda x: M @ x, lambda y: M.conj().T @ y, dtype=M.dtype)


def trial(seed, backend):
    rng = np.random.default_rng([7, seed])
    m, n = [(30, 1), (40, 9), (400, 70), (900, 150), (90, 300), (120, 120)][rng.integers(6)]
    M = conditioned(rng, m, n, 10 ** rng.choice([0, 1, 2, 5]), complex if rng.random() < 0.2 else float)
    if rng.random() < 0.3 and n > 4:
        M[:, :2], M[:, 2], M[:3] = M[:, -2:], 0, 0
    scaled = m > n and np.linalg.matrix_rank(M) == n and rng.random() < 0.4
    units = 10 ** rng.uniform(-6, 6, n) if scaled else np.ones(n)
    b, weights = with_noise(rng, M @ normal(rng, n, M.dtype), rng.choice([0, 0.1])), rng.random(m) ** rng.integers(2)
    damp, tol = rng.choice([0, 0, 1e-2, 1]) * (not scaled), rng.choice([None, 1e-8])
    boxed = M.dtype == float and m > n and rng.random() < 0.2
    rows = np.vstack([M * np.sqrt(weights)[:, None], damp * np.eye(n)])
    target = np.pad(b * np.sqrt(weights), (0, n))
    x = scipy.optimize.nnls(rows, target, maxiter=99 * n)[0] if boxed else np.linalg.lstsq(rows, target, rcond=1e-12)[0]

    room = linear_operator._MOST_BYTES
    linear_operator._MOST_BYTES = room * (copied := rng.random() < 0.5)  # as if A were too large for a copy
    options = {"damp": damp, "tol": tol, "sample_weight": weights, "bounds": (0, None) if boxed else None}
    try:
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            result = solve(operator(M * units), b, max_passes=3000, seed=seed, backend=backend, **options)
    finally:
        linear_operator._MOST_BYTES = room
    if not result.converged:
        assert not copied, result
        return Outcome(result.status.name, 0.0, ())
    error = np.linalg.norm(rows @ (result.x * units - x)) / np.linalg.norm(target)
    assert error <= (tol or 1e-10), error
    assert boxed or tol or np.linalg.norm(result.x * units - x) <= 1e-5 * np.linalg.norm(x)
    return Outcome(result.status.name, error / (tol or 1e-10), result.method.split(" + "))


if __name__ == "__main__":
    run_many(trial, "its limit, in the fit,")
