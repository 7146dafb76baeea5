"""An array of `damp` gives the x of one reference solve for each target and system.

`python -m tests.properties.promise_penalties FIRST LAST [BACKEND]` runs many trials.
"""

import warnings

import numpy as np
import scipy.optimize
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

from rka_gpu import ConvergenceWarning, Solver, solve
from tests.properties.promise import Outcome, run_many
from tests.support.problems import conditioned, normal


def reference(A, b, weights, damp, lower=None):
    """The rows, and the x of least norm."""
    rows = np.vstack([A * np.sqrt(weights)[:, None], np.diag(damp)])
    target = np.pad(b * np.sqrt(weights), (0, len(damp)))
    if lower is not None:
        return rows, scipy.optimize.nnls(rows, target, maxiter=10_000)[0]
    return rows, np.linalg.lstsq(rows, target, rcond=1e-13)[0]


def trial(seed, backend):
    rng = np.random.default_rng([11, seed])
    m, n = [(12, 1), (30, 5), (200, 12), (8, 14), (600, 40)][rng.integers(5)]
    lead, columns = [(), (), (), (3,), (2, 2)][rng.integers(5)], [(), (3,), (12,)][rng.integers(3)]
    dtype = [float, float, np.float32, complex][rng.integers(4)]
    A = np.stack([conditioned(rng, m, n, 10.0 ** rng.integers(3), dtype) for _ in np.ndindex(lead)]).reshape(
        *lead, m, n
    )
    if n > 3 and rng.random() < 0.4:
        A[..., 0], A[..., 2] = A[..., 1], 0
    b, x_shape = normal(rng, (*lead, m, *columns), dtype), (*lead, n, *columns)
    shape = (n,) if rng.random() < 0.3 else tuple(size if rng.random() < 0.6 else 1 for size in x_shape)
    values = 10 ** rng.uniform(-3, 2, rng.choice([2, 50]))
    damp = rng.choice(values, shape) * (rng.random(shape) < 0.7)
    whole = np.broadcast_to(damp[:, None] if shape == (n,) and columns else damp, x_shape)
    weights = [None, rng.random(m), rng.random(b.shape) * (rng.random(b.shape) < 0.9)][rng.integers(3)]
    boxed, omit = dtype is not complex and rng.random() < 0.25, rng.random() < 0.2
    counted = np.ones(m) if weights is None else weights
    counted = np.broadcast_to(counted[:, None] if counted.ndim == 1 and columns else counted, b.shape)
    gaps = omit & (rng.random(b.shape) < 0.1)
    form = np.asarray if lead else [np.asarray, scipy.sparse.csr_array, aslinearoperator][rng.integers(3)]
    options = {"bounds": (0, None) if boxed else None, "nan_policy": "omit" if omit else "raise"}
    given = np.where(gaps, np.nan, b).astype(b.dtype)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        if len(lead) < 2 and rng.random() < 0.3:
            solver = Solver(form(A), damp=damp, seed=seed, backend=backend)
            solver.solve(2 * b)
            result = solver.solve(given, sample_weight=weights, **options)
        else:
            result = solve(form(A), given, damp=damp, sample_weight=weights, seed=seed, backend=backend, **options)
    assert result.x.shape == x_shape and result.x.dtype == b.dtype and np.shape(result.converged) == (*lead, *columns)

    limit, worst = 1e-4 if dtype is np.float32 else 1e-9, 0.0
    for system in np.ndindex(lead):
        for column in np.ndindex(columns):
            at, each = (*system, *column), (*system, slice(None), *column)
            if not np.asarray(result.converged)[at]:
                continue
            w, found = counted[each] * ~gaps[each], result.x[each]
            rows, x = reference(
                A[system].astype(np.result_type(dtype, float)), b[each], w, whole[each], 0 if boxed else None
            )
            size = np.linalg.norm(b[each] * np.sqrt(w))
            worst = max(worst, np.linalg.norm(rows @ (found - x)) / size / limit)
            assert boxed or np.linalg.norm(found - x) <= 1000 * limit * np.linalg.norm(x)
            residual = np.linalg.norm((b[each] - A[system] @ found.astype(x.dtype)) * np.sqrt(w))
            assert abs(np.asarray(result.residual_norm)[at] - residual) <= 100 * limit * size
    assert worst <= 1, worst
    return Outcome("CONVERGED" if np.all(result.converged) else "SHORT", worst, result.method.split(" + "))


if __name__ == "__main__":
    run_many(trial, "its limit, in the fit,")
