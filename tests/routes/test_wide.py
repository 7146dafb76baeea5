"""Wide systems, and targets that each have a damping, are solved rightly in a few passes with one shared factor."""

import numpy as np
import pytest
import scipy.sparse

from rka_gpu import solve
from tests.properties import promise_dual
from tests.support.exact import rational
from tests.support.problems import assert_close, normal, slow


@pytest.mark.parametrize("backend", ["numpy", slow("cpu")])  # which compiles much
@pytest.mark.parametrize("seed", range(60))
def test_the_promise(seed, backend):
    assert promise_dual.trial(seed, backend).over_qr < 100


def ridge(A, b, damp):
    U, values, Vt = np.linalg.svd(A, full_matrices=False)
    return (b @ U * values / (values**2 + damp**2)) @ Vt


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("damp", [0, 0.5])
def test_a_wide_matrix_takes_a_few_passes(backend, form, damp):
    rng = np.random.default_rng(0)
    A, b = normal(rng, (40, 300)), normal(rng, 40)
    result = solve(form(A), b, damp=damp, backend=backend)
    assert result.converged and result.method == "row gram" and result.passes <= 10
    assert_close(result.x, ridge(A, b, damp), 1e-13)


def test_a_wide_batch_with_one_system_whose_rows_depend_on_each_other(backend):
    rng = np.random.default_rng(0)
    A, b = normal(rng, (9, 4, 20)), normal(rng, (9, 4))
    A[3, 2] = 2 * A[3, 0]
    result = solve(A, b, backend=backend)
    assert result.converged.all() and result.rank.tolist() == [4, 4, 4, 3, 4, 4, 4, 4, 4]
    assert_close(result.x, (np.linalg.pinv(A, 1e-12) @ b[:, :, None])[:, :, 0], 1e-13)


@pytest.mark.parametrize("shape", [(400, 40), (40, 400)])
def test_the_passes_do_not_grow_with_the_dampings(backend, shape):
    rng = np.random.default_rng(0)
    A, b, damp = normal(rng, shape), normal(rng, (shape[0], 30)), np.geomspace(0.01, 100, 30)
    result = solve(A, b, damp=damp[None], backend=backend)
    assert result.converged.all() and "filters" in result.method and result.passes <= 16
    for target in (0, 11, 29):
        assert_close(result.x[:, target], ridge(A, b[:, target], damp[target]), 1e-13)


def test_uneven_rows_that_stall_an_iteration_get_the_factor():
    rng, m = np.random.default_rng(0), 1500
    rows = scipy.sparse.random_array((m, 20_000), density=0.002, random_state=rng) + scipy.sparse.eye_array(m, 20_000)
    A, b = (scipy.sparse.diags_array(np.geomspace(0.01, 100, m)) @ rows).tocsr(), normal(rng, m)
    result = solve(A, b, seed=0, backend="cpu")
    assert result.converged and result.passes < 3000
    assert_close(result.x, A.T @ np.linalg.solve((A @ A.T).toarray(), b), 1e-9)


def fit_error(A, b, damp, x):
    """‖A(x − x*)‖ / ‖b‖, by rational arithmetic."""
    error = (rational(x) - promise_dual.exact(A, b, damp)).astype(float)
    return np.linalg.norm(A.astype(np.longdouble) @ error) / np.linalg.norm(b)


def test_uneven_rows_beside_uneven_damping():
    rng = np.random.default_rng(266)
    A = rng.standard_normal((5, 6)) * 10.0 ** rng.integers(-4, 5, (5, 1)) * 10.0 ** rng.integers(-3, 4, 6)
    b, damp = rng.standard_normal(5), np.array([1e8, 0, 1e-5, 0, 1e-7, 1e6])
    result = solve(A, b, damp=damp, backend="numpy")
    assert result.converged and fit_error(A, b, damp, result.x) <= result.error_estimate < 1e-7


@pytest.mark.filterwarnings("ignore::rka_gpu.ConvergenceWarning")
@pytest.mark.parametrize("seed", [19, 30, 133])
def test_a_tol_that_single_precision_may_not_meet_beside_a_light_row(seed):
    rng = np.random.default_rng(seed)
    A = (rng.standard_normal((3, 8)) * [[1], [1e-6], [1]] * 10.0 ** rng.integers(-3, 4, 8)).astype("f")
    b, damp = rng.standard_normal(3).astype("f"), 1e-3 * 10.0 ** rng.integers(-2, 3, 8)
    result = solve(A, b, damp=damp, tol=1e-5, seed=0, backend="numpy")
    assert fit_error(A, b, damp, result.x) <= result.error_estimate
    assert result.converged == (result.error_estimate <= 1e-5)


def test_the_passes_of_several_bands_of_damping_are_counted():
    rng = np.random.default_rng(0)
    A, b, damp = normal(rng, (3000, 60)), normal(rng, (3000, 30)), np.geomspace(1e-3, 1e12, 30)
    result = solve(A, b, damp=damp[None], backend="numpy", seed=0)
    assert result.converged.all() and "filters" in result.method and 2 <= result.passes <= 16
