"""If `rka` with a `quantile` converges, it has recovered x, even with dummies and rare or unscaled columns.

`python -m tests.properties.promise_quantile FIRST LAST [BACKEND]` runs many trials.
"""

import warnings

import numpy as np
import scipy.sparse

from rka_gpu import ConvergenceWarning, rka
from tests.properties.promise import Outcome, run_many


def _table(rng):
    """A, and the rows of each category."""
    m = int(rng.choice([60, 400, 2000]))
    columns, groups = [np.ones(m)] * (rng.random() < 0.8), []
    for _ in range(rng.integers(1, 4)):
        plain = rng.standard_normal(m)
        columns.append(plain if rng.random() < 0.75 else 10 ** rng.uniform(-1, 2) * (plain + rng.choice([0, 3])))
    for _ in range(rng.integers(3)):
        dummy = rng.random(m) < rng.choice([0.003, 0.02, 0.15, 0.5, 0.85, 0.97])
        kind, groups = rng.random(), [*groups, dummy, ~dummy]
        columns += [1.0 * dummy] if kind < 0.6 else [dummy * columns[-1]] if kind < 0.8 else [1.0 * dummy, 1.0 * ~dummy]
    return np.column_stack(columns), groups


def trial(seed, backend):
    rng = np.random.default_rng([5, seed])
    A, groups = _table(rng)
    clean, share = A @ (rng.standard_normal(A.shape[1]) * rng.choice([1, 10], A.shape[1])), rng.choice([0, 0.05, 0.25])
    bad, b = rng.random(len(A)) < share, clean.copy()
    if rng.random() < 0.3:  # errors that agree with each other cannot be told from a category that they dominate
        for rows in groups:
            bad &= ~rows | (4 * bad[rows].sum() < rows.sum())
        b[bad] = rng.choice([0, -9999])
    else:
        b[bad] += 10 ** rng.uniform(-1, 9) * (rng.standard_normal(bad.sum()) + rng.choice([0, 3]))
    tol, given = 10 ** rng.uniform(-10, -6), scipy.sparse.csr_array(A) if rng.random() < 0.15 else A
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        quantile = rng.uniform(0.5, 0.92 - share)
        result = rka(given, b, quantile=quantile, tol=tol, q=256, iterations=400, seed=seed, backend=backend)
    assert [w.category for w in caught] == ([] if result.converged else [ConvergenceWarning])
    if not result.converged:
        return Outcome(result.status.name, 0.0, ["undetermined"] * bool(np.isinf(result.error_estimate)))
    if not (bad & (abs(A @ result.x - b) > 1e-3 * abs(b - clean))).any() and bad.any():
        return Outcome("CONSISTENT", 0.0, ())  # the only errors are in rows that alone determine a coefficient
    error = np.linalg.norm(A @ result.x - clean) / np.linalg.norm(clean)
    assert error <= 100 * tol, error
    return Outcome(result.status.name, error / tol, ())


if __name__ == "__main__":
    run_many(trial, "tol, in the fit of all rows,")
