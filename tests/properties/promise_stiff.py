"""Bounded fits agree with rational arithmetic on wide or singular A, with slight damping, heavy rows or float32.

`python -m tests.properties.promise_stiff FIRST LAST [BACKEND]` runs many trials.
"""

import warnings
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np
import scipy.sparse

from rka_gpu import ConvergenceWarning, solve
from tests.properties.promise import Outcome, run_many
from tests.properties.promise_bounded import as_if_large
from tests.support.exact import Exact, rational
from tests.support.problems import extended


class Case(NamedTuple):
    base: np.ndarray
    mix: np.ndarray  # A is base @ mix, rounded
    b: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    options: dict


def _bounds(rng, n):
    kind = rng.integers(4)
    if kind < 2:
        return np.zeros(n), np.full(n, np.inf)
    if kind == 2:
        return np.full(n, -(size := rng.choice([0.5, 1, 1e6]))), np.full(n, size)
    return rng.choice([-np.inf, -1, 0, 0, 0.5], n), rng.choice([np.inf, np.inf, 0.5, 1, 2], n)


def make_case(rng):
    rank, dtype = int(rng.integers(1, 7)), np.dtype(rng.choice(["d", "f"], p=[0.8, 0.2]))
    m = int(rng.choice([max(rank - 2, 1), rank, rank + 2, 30, 600]))
    kind = rng.choice(["integers", "dummies", "normal"])
    base = rng.standard_normal((m, rank)) if kind == "normal" else rng.integers(-4, 5, (m, rank)).astype(float)
    base = 1.0 * (base > 0) if kind == "dummies" else base
    more = rng.integers(-2, 3, (rank, rng.integers(1, 5) * (rng.random() < 0.6)))
    mix = rng.permutation(np.hstack([np.eye(rank), more * (rng.random(more.shape) < 0.6)]), axis=1)
    n, options = mix.shape[1], {}
    lower, upper = _bounds(rng, n)
    b = base @ mix @ rng.integers(-1, 3, n) + rng.choice([0, 0.1, 1]) * rng.integers(-3, 4, m)
    b = b + rng.choice([0, 1]) * rng.standard_normal(m) + (not b.any())

    if rng.random() < 0.5:
        heavy, weights = rng.integers(m, size=rng.integers(1, 4)), np.ones(m)
        if rng.random() < 0.3:  # constraints that repeat, and may disagree
            base[heavy] = base[heavy[0]]
        weights[heavy] = 4.0 ** rng.integers(5, 25 if dtype == "f" else 70, rng.choice([1, len(heavy)]))
        if rng.random() < 0.7:
            options["sample_weight"] = weights
        else:
            base, b = base * np.sqrt(weights)[:, None], b * np.sqrt(weights)
    if rng.random() < 0.5:
        options["damp"] = 10 ** rng.uniform(-14, -1)
    if rng.random() < 0.2:
        scales = 2.0 ** rng.integers(-6, 7, n)
        mix, lower, upper = mix * scales, lower / scales, upper / scales
    if rng.random() < 0.1:
        options["tol"] = 10 ** rng.uniform(-9 if dtype == "d" else -4, -2)
    if rng.random() < 0.1:
        options["x0"] = rng.standard_normal(n)
    return Case(base.astype(dtype), mix, b.astype(dtype), lower, upper, options)


def _call(rng, A, case, backend):
    """The status, the estimate and x for that case, whatever else shares its call."""
    shape, given = rng.random(), (A, case.b)
    if shape < 0.15:
        given = A, np.column_stack([case.b, rng.standard_normal((len(A), 12)).astype(A.dtype)])
    elif shape < 0.3:
        given = np.stack([A, rng.standard_normal(A.shape).astype(A.dtype)]), np.stack([case.b] * 2)
    elif shape < 0.4:
        given = scipy.sparse.csr_array(A), case.b
    with as_if_large() if rng.random() < 0.3 else nullcontext(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = solve(*given, bounds=(case.lower, case.upper), seed=0, backend=backend, **case.options)
    assert [w.category for w in caught] == ([] if np.all(result.converged) else [ConvergenceWarning])
    x = result.x[:, 0] if shape < 0.15 else result.x[0] if shape < 0.3 else result.x
    return np.ravel(result.status)[0].name, np.ravel(result.error_estimate)[0], x, result.method


def _minimiser(base, mix, case):
    exact = Exact(base, mix, case.b, case.options.get("sample_weight", np.ones(len(base))), case.options.get("damp", 0))
    exact.confine(case.lower, case.upper)
    return exact


def _row_error(x, exact, base, mix, damped):
    """Every row's fit is unique, however light the row is. With damping, so is x."""
    best, gap, lengths = exact.astype(float), (rational(x) - exact).astype(float), abs(mix).max(axis=0)
    rows = base / np.maximum(abs(base).max(axis=1, keepdims=True), 1e-30)
    size = max(abs(best * lengths).max() * damped, abs(mix @ best).max(), 1)
    return abs(gap * lengths if damped else rows @ (mix @ gap)).max() / size


def trial(seed, backend):
    rng = np.random.default_rng([4, seed])
    base, mix, b, lower, upper, options = case = make_case(rng)
    A = (base @ mix).astype(b.dtype)
    status, estimate, x, method = _call(rng, A, case, backend)
    assert (lower <= x).all() and (x <= upper).all() and x.dtype == A.dtype

    exact = _minimiser(base, mix, case)
    as_stored, eps = np.array_equal(extended(base) @ mix, A), np.finfo(A.dtype).eps
    if as_stored and (status != "CONVERGED" or "tol" in options or A.dtype == "d"):
        assert exact.fit_error(x) <= estimate
    if status != "CONVERGED":
        return Outcome(status, 0.0, method.split(" + "))
    if "tol" in options:
        assert estimate <= options["tol"]
        return Outcome(status, 0.0, method.split(" + "))

    error = _row_error(x, exact.x, base, mix, "damp" in options)
    if not as_stored and A.dtype == "f":  # damping that is stronger than the rounding of A sees the stored numbers
        stored = _minimiser(A, np.eye(len(x)), case)
        error = min(error, _row_error(x, stored.x, A, np.eye(len(x)), "damp" in options))
    assert error <= (1e-7 if A.dtype == "d" else 1e-3), (error, method)
    return Outcome(status, float(error / eps), method.split(" + "))


if __name__ == "__main__":
    run_many(trial, "eps, in each row's fit or in x,")
