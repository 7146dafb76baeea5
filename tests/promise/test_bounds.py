"""`solve` with bounds gives the minimiser within the box, or says that it has not."""

import itertools
import pickle
from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, nnls

from rka_gpu import ConvergenceWarning, Solver, Status, solve
from tests.properties import promise_bounded, promise_stiff
from tests.support.problems import assert_close, normal, random_sparse, system, tiny_system
from tests.support.structures import dummies

T, T_B = tiny_system()


@pytest.mark.parametrize("seed", range(120))
def test_the_promise_holds_within_a_box(seed):
    assert promise_bounded.trial(seed, "numpy").status in ("CONVERGED", "PASS_LIMIT", "PRECISION_LIMIT")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(120, 150))
def test_it_holds_on_the_compiled_back_ends(compiled, seed):
    assert promise_bounded.trial(seed, compiled).status in ("CONVERGED", "PASS_LIMIT", "PRECISION_LIMIT")


@pytest.mark.parametrize("seed", range(150))
def test_it_holds_with_dependent_columns_slight_damping_and_heavy_rows(seed):
    assert promise_stiff.trial(seed, "numpy").status in ("CONVERGED", "PRECISION_LIMIT")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(150, 190))
def test_that_holds_on_the_compiled_back_ends_too(compiled, seed):
    assert promise_stiff.trial(seed, compiled).status in ("CONVERGED", "PRECISION_LIMIT")


@pytest.mark.parametrize(("damp", "bounds"), [(1e-10, (-1e6, 1e6)), (1e-8, (0, None)), (1e-200, (0, None))])
def test_slight_damping_gives_the_ridge_solution(backend, damp, bounds):
    rng = np.random.default_rng(0)
    A = rng.integers(-9, 10, (1000, 4)).astype(float)
    A[:, 0] = A[:, 3] + 2 * A[:, 1]
    b = A @ [3, 2, 1, 2] + normal(rng, 1000)
    result = solve(A, b, damp=damp, bounds=bounds, backend=backend)
    assert result.converged
    assert_close(result.x, np.linalg.lstsq(A, b)[0], 1e-12)


def test_a_heavy_row_hides_no_light_ones(backend):
    result = solve(T, T_B, sample_weight=[1, 1, 1e30], bounds=(0, None), backend=backend)
    assert result.converged and result.x == pytest.approx([1.5, 2.5], 1e-14)


def bumps(m, n):
    return np.exp(-(((np.linspace(0, 1, m)[:, None] - np.linspace(0, 1, n)) / 0.05) ** 2))


def views():
    """A 40 x 40 image from 15 directions."""
    y, x = np.mgrid[:40, :40].reshape(2, -1) - 19.5
    bins = [np.round(x * np.cos(a) + y * np.sin(a)).astype(int) + 29 for a in np.linspace(0, 3, 15)]
    return sp.vstack([sp.csr_array((np.ones(1600), (row, np.arange(1600))), (59, 1600)) for row in bins], format="csr")


ILL_POSED = {
    "random": lambda: np.random.default_rng(1).random((200, 500)),
    "bumps": lambda: bumps(30, 700),
    "more bumps": lambda: bumps(150, 1200),
    "decays": lambda: np.exp(-np.linspace(0.01, 3, 48)[:, None] / np.geomspace(0.01, 3, 60)),
    "views": views,
}


def mixed(A, k=1):
    rng = np.random.default_rng(0)
    b = A @ (rng.random((A.shape[1], k)) * (rng.random((A.shape[1], k)) < 0.1))
    return b + 0.05 * b.mean() * normal(rng, b.shape)


@pytest.mark.parametrize("kind", [*list(ILL_POSED)[:-1], pytest.param("views", marks=pytest.mark.slow)])
def test_wide_and_ill_conditioned_fits_are_those_of_nnls(kind):
    A = ILL_POSED[kind]()
    b, dense = mixed(A, 500 if kind == "decays" else 1), A.toarray() if sp.issparse(A) else A
    result = solve(A, b, bounds=(0, None), backend="cpu")
    assert result.converged.all() and ((result.x > 0).sum(axis=0) <= len(b)).all()
    assert_close(A @ result.x, dense @ np.column_stack([nnls(dense, c, maxiter=10**5)[0] for c in b.T]), 1e-9)


@pytest.mark.parametrize("kind", ["more bumps", "views", "tall"])
def test_a_run_that_the_time_cuts_short_returns_its_best_point(kind):
    A = abs(system(2000, 300)[0]) if kind == "tall" else ILL_POSED[kind]()
    b, clock = mixed(A)[:, 0], itertools.chain([0.0], itertools.repeat(0.5, 8), itertools.repeat(2.0))
    with mock.patch("time.perf_counter", clock.__next__), pytest.warns(ConvergenceWarning):
        result = solve(A, b, bounds=(0, None), time_limit=1, backend="numpy")
    assert result.status is Status.TIME_LIMIT and result.x.min() >= 0
    assert result.residual_norm == pytest.approx(
        np.linalg.norm(b - A @ result.x)
    ) and result.residual_norm < 0.9 * np.linalg.norm(b)


@pytest.mark.parametrize("shape", [(2, 30_000), (100, 3000)])
def test_a_wide_ridge_fit_needs_no_square_matrix(shape):
    rng = np.random.default_rng(0)
    A, b = normal(rng, shape), normal(rng, shape[0])
    result = solve(A, b, damp=1, bounds=(0, None), backend="numpy")
    assert result.converged
    assert_close(result.x, np.maximum(A.T @ (b - A @ result.x), 0), 1e-8)


def test_shares_that_add_up_to_one_in_single_precision_leave_x_small():
    rng = np.random.default_rng(0)
    p, z = rng.random(500, np.float32), normal(rng, 500, np.float32)
    A, b = np.column_stack([p**0, p, 1 - p * np.float32(1), z]), 1 + p + z + normal(rng, 500, np.float32)
    A[:, 1:3] /= np.float32(0.7)
    result = solve(A, b, bounds=([None, 0, 0, 0], None), backend="numpy")
    assert result.converged and abs(result.x).max() < 10
    assert result.residual_norm == pytest.approx(solve(A[:, 1:], b, backend="numpy").residual_norm, 1e-5)


@pytest.mark.parametrize("bounds", [Bounds([0, -np.inf], [np.inf, 2]), Bounds(ub=2), ([0, None], [None, 2])])
def test_bounds_as_scipy_takes_them(bounds):
    assert solve(T, T_B, bounds=bounds, backend="numpy").x == pytest.approx([1.5, 2])


def test_it_is_the_minimiser_and_not_a_clipped_one(backend):
    result = solve(T, T_B, bounds=(None, 2), backend=backend)
    assert result.converged and result.x[1] == 2 and result.x[0] == pytest.approx(1.5, rel=1e-15)
    assert result.residual_norm == pytest.approx(0.5**0.5) and result.rank is None


def test_many_right_hand_sides(backend):
    rng = np.random.default_rng(0)
    A, b = normal(rng, (40, 6)) + 1, normal(rng, (40, 70))
    result = solve(A, b, bounds=(0, None), backend=backend)
    assert result.converged.all()
    assert_close(result.x, np.column_stack([nnls(A, column)[0] for column in b.T]), 1e-13)


@pytest.mark.parametrize("n", [7, 8, 16, pytest.param(150, marks=pytest.mark.slow)])
def test_any_number_of_columns_fills_the_vector_registers(n):
    rng = np.random.default_rng(n)
    A, b = normal(rng, (3 * n, n)), normal(rng, (3 * n, 3))
    result = solve(A, b, bounds=(0, None), backend="cpu")
    assert result.converged.all()
    assert_close(result.x, np.column_stack([nnls(A, column)[0] for column in b.T]), 1e-13)


def test_bounds_may_differ_between_right_hand_sides_and_fix_a_variable():
    lower, upper = np.array([[3, -np.inf], [0, 0]]), np.array([[3, np.inf], [9, 0]])
    assert_close(solve(T, np.column_stack([T_B, T_B]), bounds=(lower, upper)).x, np.array([[3, 2.5], [1.5, 0]]), 1e-15)


@pytest.mark.slow
def test_single_precision_stays_inside_a_bound_that_it_cannot_hold():
    result = solve(T.astype("f"), T_B.astype("f"), bounds=([1.9, -1], [5, 0.1]))
    assert result.converged and result.x.dtype == "f" and 0.1 - 1e-8 < float(result.x[1]) <= 0.1
    assert 1.9 <= float(solve(T.astype("f"), -T_B.astype("f"), bounds=(1.9, None)).x.min()) < 1.9 + 1e-6


@pytest.mark.parametrize("size", [0, 1e-200, 1e200])
def test_b_at_any_scale(size):
    result = solve(T, size * T_B, bounds=(None, 2 * size))
    assert result.converged and result.x == pytest.approx([1.5 * size, 2 * size], rel=1e-15, abs=0)


def test_a_wild_start_does_no_harm():
    result = solve(T, T_B, bounds=(None, 2), x0=[-1e300, -1e300])
    assert result.converged and result.x == pytest.approx([1.5, 2], rel=1e-15)


def test_a_solver_keeps_its_factor_and_serves_both_kinds_of_call():
    A, b = system(3000, 40, noise=0.5)
    solver = Solver(A, backend="numpy")
    first, free = solver.solve(b, bounds=(0, None)), solver.solve(b)
    again = pickle.loads(pickle.dumps(solver)).solve(b, bounds=(0, None))
    assert again.passes < first.passes and np.array_equal(first.x, again.x)
    assert_close(first.x, nnls(A, b)[0], 1e-13)
    assert_close(free.x, np.linalg.lstsq(A, b)[0], 1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["scattered", "effects", "few effects"])
def test_a_large_sparse_system_meets_the_optimality_conditions(native, kind):
    rng = np.random.default_rng(0)
    A = dummies(*rng.integers(480 if kind == "few effects" else 2500, size=(2, 40_000)))
    A = random_sparse(rng, 40_000, 5000, 5) if kind == "scattered" else A
    b = A @ normal(rng, A.shape[1]) + normal(rng, 40_000)
    result = solve(sp.csr_array(A), b, bounds=(-0.5, 1), seed=0, backend=native)
    x, gradient = result.x, A.T @ (b - A @ result.x)
    assert result.converged and result.error_estimate < 1e-11 and 0.1 < np.mean(x == -0.5) < 0.9
    assert abs(np.clip(x + gradient, -0.5, 1) - x).max() < 1e-11


def test_a_run_that_is_stopped_stays_within_the_box():
    A, b = system(300, 20, noise=0.5)
    for options, status in (({"max_passes": 1}, Status.PASS_LIMIT), ({"callback": bool}, Status.STOPPED)):
        with pytest.warns(ConvergenceWarning):
            result = solve(A, b, bounds=(0.1, 0.2), **options)
        assert result.status is status and 0.1 <= result.x.min() <= result.x.max() <= 0.2


@pytest.mark.parametrize(
    ("b", "options", "error", "cause"),
    [
        (T_B, {"bounds": ([0, 2], 1)}, ValueError, "lower ≤ upper .* column 1 of A they are 2.0 and 1.0"),
        (T_B, {"bounds": (np.nan, 1)}, ValueError, "no NaN"),
        (T_B, {"bounds": ([np.nan, None], 1)}, ValueError, "no NaN"),
        (T_B, {"bounds": ([0, 0, 0], 1)}, ValueError, r"bounds must have shape \(2,\)"),
        (T_B, {"bounds": 0}, TypeError, "must be a pair"),
        (T_B, {"bounds": (0, 1), "rcond": 0.1}, ValueError, "rcond .* only one"),
    ],
)
def test_bad_bounds(b, options, error, cause):
    with pytest.raises(error, match=cause):
        solve(T, b, **options)
