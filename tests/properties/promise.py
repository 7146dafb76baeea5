"""On a random system, a converged `solve` is as accurate as QR or meets `tol`, and its error estimate holds.

`python -m tests.properties.promise FIRST LAST [BACKEND]` runs many trials.
"""

import sys
import traceback
import warnings
from collections import Counter
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np
import scipy.sparse

from rka_gpu import ConvergenceWarning, solve
from tests.support.problems import DTYPES, conditioned, distance, exact_solve, extended, normal, qr_solve, with_noise


class Case(NamedTuple):
    """A = base @ mix, exactly, where base has full rank and mix repeats, doubles or zeroes columns."""

    A: object
    b: np.ndarray
    base: np.ndarray
    mix: np.ndarray
    options: dict


class Outcome(NamedTuple):
    status: str
    over_qr: float  # the error of x over a QR solve's, for a default call that converged; else 0
    used: tuple


def make_case(rng):
    dtype = np.dtype(rng.choice(DTYPES, p=[0.15, 0.65, 0.05, 0.15]))
    n = int(rng.choice([1, 2, 3, 7, 16, 31, 33, 40, 64, 90]))
    m = min(
        int(n * rng.choice([1, 1.5, 3, 10, 40, 150, 400, 1000])) + int(rng.integers(3)), 12_000, max(2200, 150_000 // n)
    )
    if rng.random() < 0.25:  # tall enough to sample
        m = max(m, 2200)
    if rng.random() < 0.003:  # large enough for the planner to sample of its own accord
        m, n = 40_000, 120
    condition = 1.0 if rng.random() < 0.3 else 10 ** rng.uniform(0, 12 if dtype.char in "dD" else 5)
    base = conditioned(rng, m, n, condition, dtype)
    if rng.random() < 0.2:
        base *= abs(rng.standard_cauchy((m, 1))).astype(base.real.dtype)
    if rng.random() < 0.2 and m > 3 * n:
        for column, row in zip(range(min(3, n)), rng.choice(m, 3, replace=False), strict=False):
            base[:, column] = 0
            base[row, column] = 1
    elif rng.random() < 0.15:  # a constant column rounds the same way in every row
        base[:, 0] = 0.1
    if rng.random() < 0.25:
        base *= 2.0 ** rng.integers(-13, 14, n).astype(base.real.dtype)
    mix = np.eye(n)
    if rng.random() < 0.2:
        extra = np.eye(n)[:, rng.integers(n, size=rng.integers(1, 4))]
        mix = np.hstack([mix, extra * rng.choice([0, 1, -2], extra.shape[1])])
        mix = mix[:, rng.permutation(mix.shape[1])]
    A = (base @ mix).astype(dtype, order=rng.choice(["C", "F"]))
    b = with_noise(rng, base @ normal(rng, n, dtype), rng.choice([0, 0, 1e-8, 1e-3, 0.1, 10]))
    options = {}
    if rng.random() < 0.5:
        options["tol"] = 10 ** rng.uniform(-14 if dtype.char in "dD" else -7, -1)
    if rng.random() < 0.15:
        options["max_passes"] = int(rng.integers(1, 15))
    if rng.random() < 0.15:
        options["x0"] = normal(rng, A.shape[1], dtype)
    if rng.random() < 0.15:
        options["sample_weight"] = 4.0 ** rng.integers(-3, 4, m)
    if rng.random() < 0.15 and mix.shape[1] == n:
        options["damp"] = 2.0 ** np.round(np.log2(np.linalg.norm(base) * 10 ** rng.uniform(-8, 0)))
    return Case(scipy.sparse.csr_array(A) if rng.random() < 0.1 else A, b, base, mix, options)


def solve_case(rng, case, backend, seed, way):
    """The case's x, error estimate and status, whatever else shares its call, and the stages that ran."""
    A, b, shape = case.A, case.b, rng.random()
    if shape < 0.1:
        b = np.column_stack([b, *(b[rng.permutation(len(b))] for _ in range(rng.choice([1, 11])))])
    elif shape < 0.2 and not scipy.sparse.issparse(A) and A.size < 100_000:
        A, b = np.stack([A, *normal(rng, (4, *A.shape), A.dtype)]), np.stack([b] * 5)

    with way, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = solve(A, b, backend=backend, seed=seed, **case.options)
    assert [w.category for w in caught] == ([] if np.all(result.converged) else [ConvergenceWarning])
    assert np.isfinite(result.x).all()
    assert result.passes <= case.options.get("max_passes", np.inf)
    x = result.x[0] if A.ndim == 3 else result.x[:, 0] if b.ndim == 2 else result.x
    figures = (np.ravel(figure)[0] for figure in (result.error_estimate, result.residual_norm, result.status))
    return x, *figures, tuple(result.method.split(" + "))


def trial(seed, backend, way=None):
    """Assert the promise for one case. `way` is a context for the call."""
    rng = np.random.default_rng(seed)
    _, b, base, mix, options = case = make_case(rng)
    x, estimate, residual_norm, status, used = solve_case(rng, case, backend, seed, way or nullcontext())
    converged, (m, n), double = status.name == "CONVERGED", base.shape, base.dtype.char in "dD"

    roots = np.sqrt(options.get("sample_weight", np.ones(m))).astype(base.real.dtype)
    base, b = base * roots[:, None], b * roots
    if "damp" in options:
        base, b = np.vstack([base, np.eye(n, dtype=base.dtype) * float(options["damp"])]), np.pad(b, (0, n))
    lengths = np.linalg.norm(extended(base), axis=0)
    condition = np.linalg.cond(np.linalg.qr(base / lengths.astype(float), "r"))
    if "tol" not in options and "max_passes" not in options and condition <= (2e10 if double else 1e5):
        assert converged, "a default call must converge"
    if condition > 2e13:  # singular to working precision, so that there is no x* to compare with
        return Outcome(status.name, 0.0, used)

    z, rows, ours = exact_solve(base, b), extended(base[:m]), mix @ extended(x)
    fit_error, b_norm = np.linalg.norm(rows @ (ours - z)), np.linalg.norm(extended(b))
    residual, terms = np.linalg.norm(b[:m] - rows @ ours), b_norm + np.linalg.norm(lengths * ours)
    assert abs(residual_norm - residual) <= 1e-6 * residual + 1e-14 * terms
    if not converged or "tol" in options or double:
        assert fit_error <= estimate * b_norm
    if converged and "tol" in options:
        assert fit_error <= options["tol"] * b_norm
    if not converged or "tol" in options:
        return Outcome(status.name, 0.0, used)
    least_norm = mix.T / (mix**2).sum(axis=1)
    weigh = abs(least_norm > 0) @ lengths + abs(least_norm < 0) @ lengths + ~mix.any(axis=0)
    errors = [distance(found * weigh, least_norm @ z * weigh) for found in (x, least_norm @ qr_solve(base, b))]
    return Outcome(status.name, errors[0] / max(errors[1], np.finfo(base.dtype).eps), used)


def run_many(trial, yardstick):
    """The command line: FIRST LAST [BACKEND]."""
    counts, reached, ratios = Counter(), Counter(), {}
    for number in range(int(sys.argv[1]), int(sys.argv[2])):
        try:
            outcome = trial(number, sys.argv[3] if len(sys.argv) > 3 else "cpu")
        except Exception as error:
            outcome = Outcome("BROKEN", 0.0, ())
            print(f"seed {number}: {traceback.extract_tb(error.__traceback__)[-1].line}: {error!r}", flush=True)
        counts[outcome.status] += 1
        reached.update(set(outcome.used))
        ratios[number] = outcome.over_qr
    measured = [ratio for ratio in ratios.values() if ratio]
    print(dict(counts), "\nreached:", dict(reached))
    print(
        f"error of x over {yardstick}: median, 90%, 99%:", np.percentile(measured, [50, 90, 99]).astype(float).round(2)
    )
    print("worst:", [(seed, round(float(ratios[seed]), 1)) for seed in sorted(ratios, key=ratios.get)[-8:]])
    sys.exit(bool(counts["BROKEN"]))


if __name__ == "__main__":
    run_many(trial, "QR's")
