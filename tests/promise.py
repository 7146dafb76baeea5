"""One random trial of `solve`'s promise. `python -m tests.promise FIRST LAST [BACKEND]` runs many."""

import sys
import warnings
from collections import Counter

import numpy as np
import scipy.sparse

from rka_gpu import ConvergenceWarning, solve

from .problems import DTYPES, conditioned, distance, exact_solve, extended, normal, qr_solve, with_noise


def make_case(seed):
    """A = base @ mix, exactly, where base has full rank and mix repeats, doubles or zeroes columns."""
    rng = np.random.default_rng(seed)
    dtype = np.dtype(rng.choice(DTYPES, p=[0.15, 0.65, 0.05, 0.15]))
    n = int(rng.choice([1, 2, 3, 7, 16, 31, 33, 40, 64, 90]))
    m = int(n * rng.choice([1, 1.5, 3, 10, 40, 150, 400])) + int(rng.integers(3))
    m = min(m, 20_000)
    condition = 1.0 if rng.random() < 0.3 else 10 ** rng.uniform(0, 12 if dtype.char in "dD" else 5)
    base = conditioned(rng, m, n, condition, dtype)
    if rng.random() < 0.25:
        base *= abs(rng.standard_cauchy((m, 1))).astype(base.real.dtype)
    if rng.random() < 0.25 and m > 3 * n:
        for column, row in zip(range(min(3, n)), rng.choice(m, 3, replace=False), strict=False):
            base[:, column] = 0
            base[row, column] = 1
    if rng.random() < 0.25:
        base *= 2.0 ** rng.integers(-13, 14, n).astype(base.real.dtype)
    mix = np.eye(n)
    if rng.random() < 0.25:
        extra = np.eye(n)[:, rng.integers(n, size=rng.integers(1, 4))]
        mix = np.hstack([mix, extra * rng.choice([0, 1, -2], extra.shape[1])])
        mix = mix[:, rng.permutation(mix.shape[1])]
    A = (base @ mix).astype(dtype)
    b = with_noise(rng, base @ normal(rng, n, dtype), rng.choice([0, 0, 1e-8, 1e-3, 0.1, 10]))
    options = {"seed": seed}
    if rng.random() < 0.5:
        options["tol"] = 10 ** rng.uniform(-14 if dtype.char in "dD" else -7, -1)
    if rng.random() < 0.2:
        options["max_passes"] = int(rng.integers(1, 15))
    if rng.random() < 0.15:
        options["x0"] = normal(rng, A.shape[1], dtype)
    return scipy.sparse.csr_array(A) if rng.random() < 0.1 else A, b, base, mix, options


def trial(seed, backend):
    """Assert the promise for one case. Returns the status, and the error of x against a QR solve's."""
    A, b, base, mix, options = make_case(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = solve(A, b, backend=backend, **options)
    assert [w.category for w in caught] == ([] if result.converged else [ConvergenceWarning])
    assert np.isfinite(result.x).all()
    assert result.passes <= options.get("max_passes", np.inf)

    scaled = extended(base) / np.linalg.norm(extended(base), axis=0)
    condition = np.linalg.cond(scaled.astype(np.result_type(base, np.float64)))
    double = base.dtype.char in "dD"
    if "tol" not in options and "max_passes" not in options and condition <= (2e10 if double else 1e5):
        assert result.converged, "a default call must converge"
    if condition > 2e13:  # singular to working precision, so that there is no x* to compare with
        return result.status.name, 0.0
    z = exact_solve(base, b)
    fit_error = np.linalg.norm(extended(base) @ (mix @ extended(result.x) - z)) / np.linalg.norm(extended(b))
    if not result.converged or "tol" in options or double:
        assert fit_error <= result.error_estimate
    if not result.converged:
        return result.status.name, 0.0
    if "tol" in options:
        assert fit_error <= options["tol"]
        return "CONVERGED", 0.0
    lengths = np.linalg.norm(extended(base), axis=0)
    least_norm = mix.T / (mix**2).sum(axis=1)
    weigh = abs(least_norm > 0) @ lengths + abs(least_norm < 0) @ lengths + ~mix.any(axis=0)
    ours, theirs = (distance(x * weigh, least_norm @ z * weigh) for x in (result.x, least_norm @ qr_solve(base, b)))
    return "CONVERGED", ours / max(theirs, np.finfo(base.dtype).eps)


if __name__ == "__main__":
    counts, ratios = Counter(), {}
    for number in range(int(sys.argv[1]), int(sys.argv[2])):
        try:
            status, ratios[number] = trial(number, sys.argv[3] if len(sys.argv) > 3 else "cpu")
        except AssertionError as error:
            status = "BROKEN"
            print(f"seed {number}: line {error.__traceback__.tb_next.tb_lineno} {error}")
        counts[status] += 1
    measured = [ratio for ratio in ratios.values() if ratio]
    print(dict(counts), "error of x / QR's: median, 90%, 99%:", np.percentile(measured, [50, 90, 99]).round(2))
    print("worst:", [(seed, round(ratios[seed], 1)) for seed in sorted(ratios, key=ratios.get)[-8:]])
    sys.exit(bool(counts["BROKEN"]))
