"""With random bounds, a converged `solve` fits as well as SciPy does.

`python -m tests.properties.promise_bounded FIRST LAST [BACKEND]` runs many trials.
"""

import warnings
from contextlib import contextmanager, nullcontext
from typing import NamedTuple
from unittest import mock

import numpy as np
import scipy.sparse
from scipy.optimize import lsq_linear, nnls

from rka_gpu import ConvergenceWarning, solve
from rka_gpu._solve import precise
from rka_gpu._solve.box import plan
from tests.properties.promise import Outcome, run_many
from tests.support.problems import conditioned, exact_solve, extended, normal, with_noise


def as_if_large():
    """A small system would skip the Gram matrix."""
    return mock.patch.object(plan, "_SMALL_WORK", 0)


@contextmanager
def without_factors():
    """As for a system that is too large for the active-set method."""
    no_room = mock.patch.object(plan, "has_room_for_tableau", lambda *_: False)
    with as_if_large(), no_room, mock.patch.object(precise, "SMALL_ENTRIES", 0):
        yield


class Case(NamedTuple):
    A: np.ndarray
    b: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    condition: float
    options: dict


def make_case(rng):
    n, dtype = int(np.exp(rng.uniform(0, 4.2))), rng.choice(["d", "f"], p=[0.85, 0.15])
    m, condition = (
        max(int(n * rng.choice([0.6, 1, 2, 10, 40])), 1),
        rng.choice([1, 30, 1e3, 1e6] if dtype == "d" else [1, 30]),
    )
    A = conditioned(rng, m, n, condition)
    if rng.random() < 0.15:  # positive and alike, as spectra are
        A, condition = abs(normal(rng, (m, n))), 30
    if rng.random() < 0.25:  # copies, opposites and zeros
        A[:, rng.integers(n, size=3)] = A[:, rng.integers(n, size=3)] * rng.choice([1, -2, 0], 3)
    scales = 2.0 ** rng.integers(-12, 13, n) if rng.random() < 0.3 else np.ones(n)
    lower, upper = np.zeros(n), np.full(n, np.inf)
    if rng.random() < 0.6:
        lower = np.where(rng.random(n) < 0.2, -np.inf, rng.uniform(-1, 0.3, n))
        upper = np.where(rng.random(n) < 0.3, np.inf, np.maximum(lower, -1) + rng.uniform(0.01, 1.5, n))
    x = normal(rng, n)
    x = np.clip(x, lower, upper) if rng.random() < 0.4 else x  # with no noise, degenerate: bounds that exert no force
    b = with_noise(rng, A @ x + 1e-3 * (not (A @ x).any()), rng.choice([0, 0, 1e-6, 0.1, 3]))
    drawn = {
        "tol": (0.3, 10 ** rng.uniform(-9 if dtype == "d" else -4, -2)),
        "max_passes": (0.08, int(rng.integers(1, 9))),
        "x0": (0.15, normal(rng, n) / scales),
        "sample_weight": (0.2, 4.0 ** rng.integers(-3, 4, m)),
        "damp": (0.15, 10 ** rng.uniform(-5, 0)),
    }
    options = {name: value for name, (share, value) in drawn.items() if rng.random() < share}
    return Case((A * scales).astype(dtype), b.astype(dtype), lower / scales, upper / scales, condition, options)


def references(A, b, lower, upper):
    """SciPy's answers, and each of them made exact on its free variables."""
    norms = np.linalg.norm(A, axis=0)
    norms[norms == 0] = 1
    found = [lsq_linear(A / norms, b, (lower * norms, upper * norms), "bvls", tol=1e-16, max_iter=50 * len(norms)).x]
    found += [nnls(A / norms, b, maxiter=100 * len(norms))[0]] if not lower.any() and np.isinf(upper).all() else []
    for x in found:
        x = np.clip(x / norms, lower, upper)
        yield x
        free, x = (x > lower + 1e-13 / norms) & (x < upper - 1e-13 / norms), extended(x)
        if 0 < free.sum() == np.linalg.matrix_rank(A[:, free] / norms[free]):
            x[free] += exact_solve(A[:, free], (b - extended(A) @ x).astype(float))
            yield np.clip(x, lower, upper)


def trial(seed, backend):
    """Assert the promise for one case, whatever else shares its call."""
    rng = np.random.default_rng([3, seed])
    A, b, lower, upper, condition, options = make_case(rng)
    shape, given = rng.random(), (A, b, (lower, upper))
    iterating = bool(shape > 0.8 and condition <= 30 and len(A) >= 2 * A.shape[1])
    if shape < 0.15:
        given = A, np.column_stack([b, -b, normal(rng, (len(b), 9), b.dtype)]), (lower, upper)
    elif shape < 0.3:
        given = np.stack([A, *normal(rng, (2, *A.shape), A.dtype)]), np.stack([b] * 3), (np.stack([lower] * 3), upper)
    elif shape > 0.7:
        given = scipy.sparse.csr_array(A), *given[1:]
    with (
        without_factors() if iterating else as_if_large() if seed % 2 else nullcontext(),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always")
        result = solve(*given[:2], bounds=given[2], seed=seed, backend=backend, **options)
    assert [w.category for w in caught] == ([] if np.all(result.converged) else [ConvergenceWarning])
    assert result.passes <= options.get("max_passes", np.inf) and result.x.dtype == A.dtype
    x = result.x[:, 0] if shape < 0.15 else result.x[0] if shape < 0.3 else result.x
    estimate, residual_norm, status = (
        np.ravel(v)[0] for v in (result.error_estimate, result.residual_norm, result.status)
    )
    converged, eps = status.name == "CONVERGED", np.finfo(A.dtype).eps
    assert (lower <= x).all() and (x <= upper).all()
    assert converged or "max_passes" in options or "tol" in options, "a default call must converge"

    roots, (m, n) = np.sqrt(options.get("sample_weight", np.ones(len(b)))), A.shape
    A, b = np.vstack([A * roots[:, None], options.get("damp", 0) * np.eye(n)]), np.pad(b * roots, (0, n))
    rows, b_norm, size = extended(A), np.linalg.norm(b), np.linalg.norm(x * np.linalg.norm(A, axis=0))
    assert abs(residual_norm - np.linalg.norm((b - rows @ x)[:m])) <= 1e-13 * (b_norm + size)
    best = min(references(A, b, lower, upper), key=lambda z: np.linalg.norm(b - rows @ z))
    error = np.linalg.norm((rows @ (extended(x) - best))[:m])
    # SciPy's error is at least its distance from x, less ours. If x is the one that fits better, that proves nothing.
    gap = rows @ (extended(x) - best)
    worse = gap @ (gap - 2 * (b - rows @ best)) > 0
    doubt = 1e-15 * condition * (b_norm + size) * n + 1e-7 * (b_norm + size) * (not worse)
    assert error <= estimate * b_norm + doubt
    if converged:
        assert error <= options.get("tol", 0) * b_norm + 30 * eps * (b_norm + size) + doubt
    used = (*result.method.split(" + "), *["no factor"] * iterating)
    return Outcome(status.name, float(error / (eps * (b_norm + size))) * (converged and "tol" not in options), used)


if __name__ == "__main__":
    run_many(trial, "eps times the terms, in the fit and from SciPy's,")
