"""Where rounding is at its worst, a converged `solve` agrees with exact arithmetic.

`python -m tests.properties.promise_exact FIRST LAST [BACKEND]` runs many trials.
"""

import warnings
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.linalg import svdvals

from rka_gpu import ConvergenceWarning, solve
from tests.properties.promise import Outcome, run_many
from tests.support.exact import Exact, rational, real_form, stacked
from tests.support.problems import conditioned, normal, with_noise

#: Singular values below this are those of double rounding, which `tol` takes for zero.
ROUNDING = 2e-14


class Case(NamedTuple):
    """A is base @ mix, in which mix repeats columns exactly; but the last column may then be off by `gap`."""

    A: np.ndarray
    b: np.ndarray
    base: np.ndarray
    mix: np.ndarray
    gap: float
    options: dict


def _row_sizes(rng, m):
    """Powers of two whose squares span up to 30 orders of magnitude."""
    span, kind = rng.integers(8, 51), rng.integers(3)
    if kind == 0:
        return 2.0 ** rng.integers(0, span, m)
    return 2.0 ** (span * (rng.random(m) < (2 / m if kind == 1 else 0.7)))


def make_case(rng):
    dtype = np.dtype(rng.choice(["f", "d", "F", "D"], p=[0.25, 0.63, 0.04, 0.08]))
    n = int(rng.integers(1, 4 if dtype.kind == "c" else 6))
    m = int(rng.choice([n, n + 1, 2 * n + 3, 30]))
    if rng.random() < 0.015:  # tall enough to sample and to sketch
        m, n = 4200, min(n, 2)
    base = conditioned(rng, m, n, 10 ** rng.uniform(0, 2), dtype)
    if rng.random() < 0.25:  # rows that repeat each other or lack columns, as constraints do
        base = (np.vstack([np.eye(n), rng.integers(-1, 2, (m - n, n))]) + 0 * base).astype(dtype)
    base *= 2.0 ** rng.integers(-20, 21, n).astype(base.real.dtype) if rng.random() < 0.25 else 1
    b = with_noise(rng, base @ (normal(rng, n, dtype) / abs(base).max(axis=0)), rng.choice([0, 1e-6, 0.1, 0.1, 3]))
    b = b.astype(dtype) if rng.random() < 0.7 else b.astype(rng.choice(["f", "d"]) if dtype.kind == "f" else "D")

    options, heavy = {}, rng.random()
    if heavy < 0.3:
        options["sample_weight"] = _row_sizes(rng, m) ** 2 * rng.uniform(0.5, 1, m)
    elif heavy < 0.45:
        sizes = _row_sizes(rng, m).astype(base.real.dtype)
        base, b = base * sizes[:, None], (b * sizes).astype(b.dtype)
    mix, gap = np.eye(n), 0.0
    if rng.random() < 0.55:
        mix = np.hstack([mix, np.eye(n)[:, rng.integers(n, size=rng.integers(1, 3))] * rng.choice([1, -2])])
    A = (base @ mix).astype(dtype)
    if len(mix.T) > n and rng.random() < 0.5:
        A[:, -1] *= 1 + (gap := 10 ** rng.uniform(np.log10(np.finfo(dtype).eps), -4)) * rng.standard_normal(m)
    if rng.random() < 0.3:
        options["damp"] = 10 ** rng.uniform(-16, 3)
    if rng.random() < 0.3:
        options["tol"] = 10 ** rng.uniform(-13, -2)
    return Case(A, b, base, mix, gap, options)


def _exactly(A, b, options, mix=None):
    weights, mix = options.get("sample_weight", np.ones(len(b))), np.eye(A.shape[1]) if mix is None else mix
    if np.iscomplexobj(A) or np.iscomplexobj(b):
        A, mix, b, weights = real_form(A), real_form(mix), stacked(b), np.tile(weights, 2)
    return Exact(A, mix, b, weights, options.get("damp", 0.0))


def _nearest_mix(base, column, mix, options):
    """That in which the last column is its own fit by the others, and not the copy that it was made from."""
    fit = _exactly(base, column, {**options, "damp": 0.0}).x.astype(float)
    return np.column_stack([mix[:, :-1], fit[: len(mix)] + 1j * fit[len(mix) :] if len(fit) > len(mix) else fit])


def trial(seed, backend):
    """Assert the promise for one case: the estimate, tol, the rank, and x itself."""
    rng = np.random.default_rng([2, seed])
    A, b, base, mix, gap, options = make_case(rng)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = solve(scipy.sparse.csr_array(A) if rng.random() < 0.1 else A, b, seed=seed, backend=backend, **options)
    assert [w.category for w in caught] == ([] if result.converged else [ConvergenceWarning])
    assert result.x.dtype == np.result_type(A, b)

    parts, eps, tol = 1 + np.iscomplexobj(result.x), float(np.finfo(result.x.dtype).eps), options.get("tol")
    x, exact = stacked(result.x) if parts == 2 else result.x, _exactly(A, b, options)
    if not exact.b_squares:
        assert result.converged and not x.any()
        return Outcome(result.status.name, 0.0, ())
    dropped = result.rank is not None and result.rank * parts < exact.rank
    wide = np.result_type(A, float)
    weighted = A.astype(wide) * np.sqrt(options.get("sample_weight", np.ones(len(A))))[:, None]
    lost = svdvals(weighted / np.linalg.norm(weighted, axis=0))[result.rank] if dropped else 0
    assert result.rank is None or len(mix) <= result.rank <= exact.rank / parts
    assert result.converged or gap or tol, "a default call must converge if the rank is clear"
    if not (dropped and tol and result.converged and lost < ROUNDING):
        assert exact.fit_error(x) <= result.error_estimate
        assert not result.converged or exact.fit_error(x) <= (tol or np.inf)
    used = (*result.method.split(" + "), *["a dropped direction"] * dropped)
    if not result.converged or tol:
        return Outcome(result.status.name, 0.0, used)

    # x may be off by what changes of eps in the entries would cause; or by those of the gap, if that was dropped.
    assert lost < max(1e-12, 8 * np.finfo(A.dtype).eps), "only what rounding blurs may be dropped"
    rows, mix = (base.astype(wide), mix) if dropped or not gap else (A.astype(wide), np.eye(A.shape[1]))
    reference, change = _exactly(rows, b, options, mix).x, max(eps, gap * dropped)
    sizes = abs(base / abs(base).max(axis=0)).max(axis=1, keepdims=True)
    unit = np.tile(abs(A / np.where(sizes > 0, sizes, 1)).max(axis=0), parts)  # of the columns, with the rows made even

    def error(found):
        return np.linalg.norm((found - reference).astype(float) * unit)

    def nudged(values):
        return values * (1 + 2 * change * rng.standard_normal(values.shape))

    moved = [
        error(_exactly(nudged(rows), nudged(b.astype(np.result_type(b, float))), options, mix).x) for _ in range(2)
    ]
    if dropped:
        moved.append(error(_exactly(rows, b, options, _nearest_mix(rows, A[:, -1], mix, options)).x))
    over = error(rational(x)) / max(*moved, change * error(0 * reference), 1e-300)
    assert over < 1000
    return Outcome(result.status.name, over, used)


if __name__ == "__main__":
    run_many(trial, "what rounding the entries causes")
