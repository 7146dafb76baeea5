"""On sparse structures such as fixed effects and grids, a converged `solve` gives the least-norm solution.

`python -m tests.properties.promise_sparse FIRST LAST [BACKEND]` runs many trials.
"""

from contextlib import nullcontext

import numpy as np
import scipy.sparse as sp

from tests.properties.promise import Case, Outcome, run_many, solve_case
from tests.support import structures
from tests.support.problems import distance, extended, normal, with_noise

#: The precision of a null vector.
NULL = 64 * np.finfo(float).eps
#: The structures whose factors fill in, which makes the reference slow; and those that do so most.
MOST_FILLING = (structures.scattered, structures.nested, structures.interactions, structures.gravity)
FILLING = (*MOST_FILLING, structures.factors, structures.components)


def make_case(rng):
    kind = structures.KINDS[rng.integers(len(structures.KINDS))]
    largest = 1200 if kind in FILLING else 3000
    n = int(np.exp(rng.uniform(np.log(12), np.log(largest))))
    if rng.random() < 0.05 and kind not in MOST_FILLING:  # too large for a dense factor to pay, or to fit
        n = int(rng.integers(3000, 5000) if largest < 3000 else rng.integers(4000, 12_000))
    A = sp.csr_array(kind(rng, n))
    if rng.random() < 0.25:
        A = A @ sp.diags_array(2.0 ** rng.integers(-3, 4, A.shape[1]))
    if rng.random() < 0.35 and A.shape[0] > 2 * A.shape[1]:
        covariates = normal(rng, (A.shape[0], rng.integers(1, 4))) + rng.choice([0, 5])
        A = sp.hstack([A, covariates * 10.0 ** rng.integers(-9, 13, covariates.shape[1])])
    A = sp.csr_array(A, dtype=rng.choice([np.float32, np.float64, np.complex128], p=[0.1, 0.82, 0.08]))
    if A.dtype.kind == "c":
        A = sp.csr_array(A @ sp.diags_array(1j ** rng.integers(4, size=A.shape[1])))
    (m, n), scale = A.shape, np.maximum(sp.linalg.norm(A, axis=0), 1e-30)
    b = with_noise(rng, (A @ (normal(rng, n, A.dtype) / scale)).astype(A.dtype), rng.choice([0, 1e-6, 0.1, 0.1, 10]))
    drawn = {
        "tol": (0.35, 10 ** rng.uniform(-5 if A.dtype.char == "f" else -12, -2)),
        "max_passes": (0.1, int(10 ** rng.uniform(0, 2.5))),
        "x0": (0.15, (normal(rng, n, A.dtype) / np.maximum(scale, 1)).astype(A.dtype)),
        "sample_weight": (0.15, 4.0 ** rng.integers(-2, 3, m) * (rng.random(m) >= rng.choice([0, 0.3]))),
        "damp": (0.12, 10 ** rng.uniform(-3, 1)),
    }
    options = {name: value for name, (share, value) in drawn.items() if rng.random() < share}
    if (own := rng.spawn(1)[0]).random() < 0.25:
        A = A[:, order := own.permutation(n)].sorted_indices()
        options |= {"x0": options["x0"][order]} if "x0" in options else {}
    return Case(A, b, None, None, options)


def trial(seed, backend, way=None):
    """Assert the promise for one case, and that x is the one of least norm."""
    rng = np.random.default_rng([1, seed])
    A, b, _, _, options = case = make_case(rng)
    x, estimate, _, status, used = solve_case(rng, case, backend, seed, way or nullcontext())
    converged, eps, wide = status.name == "CONVERGED", np.finfo(A.dtype).eps, np.result_type(A.dtype, float)

    roots = np.sqrt(options.get("sample_weight", np.ones(len(b))))
    A, b = sp.csr_array(sp.diags_array(roots) @ A.astype(wide)), roots * b
    exact, nullity, least = structures.least_norm(A, b, options.get("damp", 0.0))
    if "max_passes" not in options and "tol" not in options and least > 1e4 * eps:
        assert converged, "a default call must converge"
    lengths = np.hypot(sp.linalg.norm(A, axis=0), options.get("damp", 0.0))
    fit_error = np.linalg.norm(A.astype(exact.dtype) @ (extended(x) - exact)) / np.linalg.norm(b)
    assert fit_error <= estimate + 1e-16  # the reference's own error
    if not converged:
        return Outcome(status.name, 0.0, used)
    assert fit_error <= options.get("tol", np.inf)
    assert not x[lengths == 0].any()

    # What a backward stable solver allows, or tol. A part in the null space would be far larger.
    size, residual = np.linalg.norm(exact * lengths), np.linalg.norm(b - A @ exact)
    allowed = max(eps * (1 + residual / size / least), options.get("tol", 0) * np.linalg.norm(b) / size) / least
    allowed += NULL * bool(nullity) / least  # the precision of the null vectors
    over = distance(x * lengths, exact * lengths) / allowed
    assert over < 100
    return Outcome(status.name, float(over) * ("tol" not in options), used)


if __name__ == "__main__":
    run_many(trial, "a backward stable solver's bound")
