"""Momentum never diverges, on uneven rows, rare rows, dependent columns and heavy noise.

`python -m tests.properties.promise_momentum FIRST LAST [BACKEND]` runs many trials.
"""

import warnings

import numpy as np
import scipy.sparse

from rka_gpu import Status, rka
from tests.properties.promise import Outcome, run_many
from tests.support.problems import conditioned, normal, with_noise


def _matrix(rng):
    m, n = int(rng.choice([3, 40, 600, 6000])), int(rng.choice([1, 2, 7, 30, 80]))
    A = conditioned(rng, m, n, 10 ** rng.uniform(0, 5), complex if rng.random() < 0.1 else float)
    if rng.random() < 0.2:  # dummies, whose rows are parallel or orthogonal
        A = np.eye(n)[rng.choice(n, m, p=rng.dirichlet(np.full(n, 0.3)))]
    A += rng.choice([0, 0, 5])
    if rng.random() < 0.4:  # columns that only a few rows have, and large ones
        for column in rng.integers(n, size=3):
            A[:, column] = 0
            A[rng.integers(m, size=rng.integers(1, 3)), column] = 10 ** rng.uniform(-1, 2)
    if rng.random() < 0.3:
        A[:, : n // 2] = A[:, n // 2 :] @ rng.integers(-1, 2, (n - n // 2, n // 2))
    A *= abs(rng.standard_cauchy((m, 1))) ** rng.choice([0, 0, 1, 2]) * (rng.random((m, 1)) < rng.choice([1, 1, 0.5]))
    return A


def trial(seed, backend):
    rng = np.random.default_rng([6, seed])
    A = _matrix(rng)
    m, n = A.shape
    x, noise = normal(rng, n, A.dtype), rng.choice([0, 0, 0.1, 1, 100])
    b = with_noise(rng, A @ x, noise)
    masses, iterations = rng.random(m) + 0.01, int(rng.choice([40, 300, 1500]))
    options = {
        "q": ["auto", 1, 8, 64, 1024][rng.integers(5)],
        "momentum": [True, True, True, 0.5, 0.9, 0.99][rng.integers(6)],
        "sampling": ["row-norm", "row-norm", "uniform", "shuffled", masses / masses.sum()][rng.integers(5)],
        "bounds": (-abs(x), abs(x) + 1) if A.dtype == float and rng.random() < 0.25 else None,
    }
    given = scipy.sparse.csr_array(A) if rng.random() < 0.15 else A
    with warnings.catch_warnings(action="error"):
        result = rka(given, b, iterations=iterations, record_every=1, seed=seed, backend=backend, **options)
    assert result.status is Status.COMPLETED, result.status

    # Noise leaves a horizon, and a single iterate may stray further. Growth would show in the last quarter's median.
    fits = np.linalg.norm(result.history[-iterations // 4 :: max(iterations // 100, 1)] @ A.T - b, axis=1)
    growth = np.median(fits) / (np.linalg.norm(b) or 1)
    assert growth <= (4 if noise else 1.5), growth
    return Outcome("noisy" if noise else "consistent", growth, ())


if __name__ == "__main__":
    run_many(trial, "‖b‖, in the residual,")
