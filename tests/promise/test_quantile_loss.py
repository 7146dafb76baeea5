"""`loss="quantile"` reaches the objective of its linear programme, as HiGHS solves it."""

import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import LinearConstraint, linprog
from scipy.sparse.linalg import aslinearoperator

from rka_gpu import Solver, solve
from tests.support.problems import assert_close


def pinball(residuals, quantile, weights=1):
    return (weights * np.maximum(quantile * residuals, (quantile - 1) * residuals)).sum(axis=0)


def least_objective(A, b, quantile, weights, bounds=(None, None), sums_to=None):
    (m, n), identity = A.shape, scipy.sparse.eye_array(len(A))
    rows, costs = (
        scipy.sparse.hstack([A, identity, -identity]),
        np.r_[np.zeros(n), quantile * weights, (1 - quantile) * weights],
    )
    if sums_to is not None:
        rows, b = scipy.sparse.vstack([rows, np.arange(n + 2 * m)[None] < n]), np.append(b, sums_to)
    x = linprog(costs / costs.max(), A_eq=rows, b_eq=b, bounds=[bounds] * n + [(0, None)] * 2 * m).x[:n]
    return pinball(b[:m] - A @ x, quantile, weights)


def skewed(rng, m, n, k=1):
    A = np.c_[np.ones(m), rng.standard_normal((m, n - 1)) * 10 ** rng.uniform(-2, 2, n - 1)]
    return A, A @ (rng.standard_normal((n, k)) / abs(A).mean(axis=0)[:, None]) + rng.exponential(size=(m, k)) ** 2


@pytest.mark.parametrize("seed", range(40))
def test_the_objective_is_that_of_the_linear_programme(seed):
    rng = np.random.default_rng([49, seed])
    (m, n), quantile = [(30, 2), (200, 6), (40, 25), (600, 3)][seed % 4], rng.choice([0.002, 0.1, 0.37, 0.9, 0.995])
    (A, b), weights = skewed(rng, m, n, rng.choice([1, 9])), rng.uniform(0, 2, m) if rng.random() < 0.5 else np.ones(m)
    bounds, sums_to = (-0.5, 2) if rng.random() < 0.3 else (None, None), 1 if rng.random() < 0.3 else None
    given = [np.asarray, scipy.sparse.csr_array, aslinearoperator][rng.integers(3)](A)
    options = {
        "sample_weight": weights,
        "bounds": bounds,
        "constraints": sums_to and LinearConstraint(np.ones(n), 1, 1),
    }
    result = solve(given, b, loss="quantile", quantile=quantile, **options)
    found = pinball(b[:, -1] - A @ result.x[:, -1], quantile, weights)
    assert found == pytest.approx(least_objective(A, b[:, -1], quantile, weights, bounds, sums_to), rel=1e-9)


@pytest.mark.parametrize("case", ["plain", "weights", "rare column", "long tails", "ties", "constrained", "float32"])
def test_a_tall_fit_on_screened_rows_is_that_on_all(case):
    rng, options = np.random.default_rng(0), {"loss": "quantile", "quantile": 0.9}
    A, b = skewed(rng, 24_000, 4, 2)
    if case == "weights":
        b[::3, 0] = np.nan
        options |= {"sample_weight": rng.exponential(size=len(b)), "nan_policy": "omit"}
    elif case == "rare column":
        A[:, 3], b[[5, 70, 900]] = np.isin(np.arange(len(b)), [5, 70, 900]), [[1e3], [2e3], [-1e9]]
    elif case == "long tails":
        A[:, 1] = rng.standard_cauchy(len(b))
    elif case == "ties":
        A[:, 1:], b = A[:, 1:] > 0, rng.poisson(1, b.shape).astype(float)
    elif case == "constrained":
        options |= {"bounds": (-3, 3), "constraints": LinearConstraint(np.ones(4), 1, 1)}
    elif case == "float32":
        A, b = A.astype(np.float32), b.astype(np.float32)
    screened, whole = solve(A, b, **options), solve(A, b, callback=lambda progress: False, **options)
    weights = options.get("sample_weight", np.ones(len(b)))[:, None]
    found, least = (pinball(np.nan_to_num(b - A @ each.x.astype(float)), 0.9, weights) for each in (screened, whole))
    assert found == pytest.approx(least, rel=1e-9) and screened.residual_norm.shape == (2,)
    assert screened.passes < whole.passes / 5 or case == "ties"


@pytest.mark.slow
@pytest.mark.parametrize("m", [60, 20_000])
def test_on_the_device(cupy, m):
    A, b = skewed(np.random.default_rng(0), m, 2)
    x = solve(cupy.asarray(A), cupy.asarray(b), loss="quantile", quantile=0.8).x
    assert_close(x.get(), solve(A, b, loss="quantile", quantile=0.8, backend="numpy").x, 1e-8)


@pytest.mark.slow
def test_a_high_quantile_of_data_that_are_mostly_zero_converges():
    rng = np.random.default_rng(1)
    A = np.c_[np.ones(19_000), rng.standard_normal((19_000, 4))]
    b = rng.exponential(size=len(A)) * (rng.random(len(A)) < 0.1)
    result = solve(A, b, loss="quantile", quantile=0.9)
    assert result.converged and pinball(b - A @ result.x, 0.9) <= pinball(b, 0.9) * (1 + 1e-9)


def test_a_constant_gets_the_quantile_of_each_target(backend):
    b = np.random.default_rng(0).permuted(np.arange(21.0)[:, None] * [1, -2], axis=0)
    b[0, 0], A = np.nan, np.ones((21, 1))
    result = Solver(A, backend=backend).solve(b, loss="quantile", quantile=0.88, nan_policy="omit")
    assert_close(result.x[0], np.nanquantile(b, 0.88, axis=0, method="inverted_cdf"), 1e-9)


def test_the_penalty_is_beside_the_pinball_loss_and_the_median_is_the_default():
    """Below all of b, the loss of a constant x falls by m times the quantile, and the penalty rises by 2 damp² x."""
    A, b = np.ones((10, 1)), np.arange(100.0, 110)
    assert solve(A, b, loss="quantile", quantile=0.8, damp=0.5).x == pytest.approx([10 * 0.8 / (2 * 0.25)])
    assert solve(A[:9], b[:9], loss="quantile").x == pytest.approx([104])


@pytest.mark.parametrize(
    ("options", "message"),
    [({"loss": "quantile", "quantile": value}, "quantile must be") for value in (0, 1, 90, np.nan)]
    + [({"quantile": 0.9}, "quantile needs loss='quantile'"), ({"loss": "l1", "quantile": 0.9}, "quantile needs")],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        solve(np.ones((3, 1)), np.ones(3), **options)
