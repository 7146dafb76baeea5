"""`solve` is right on kernel matrices, whose singular values fall without a gap and whose rows may decay to zero."""

import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from numpy.linalg import norm

from rka_gpu import ConvergenceWarning, solve
from rka_gpu.backends import select
from tests.support.problems import distance, normal, slow

KERNELS = {
    "decays": lambda t, s, far: np.exp(-t * 10 ** (1 + far) * 30 ** (s - 0.3)),
    "bumps, with data beyond them": lambda t, s, far: np.exp(-((20 * (t * (1 + far) - s)) ** 2)),
    "bumps beyond the data": lambda t, s, far: np.exp(-((15 * (t - s * (1 + far / 2))) ** 2)),
    "poles": lambda t, s, far: 1 / (t * 100**far + s + 0.01),
    "a low pass": lambda t, s, far: np.sinc((t - s) * 2 * 3**far),
    "damped waves": lambda t, s, far: np.exp(t * (20j * s - 10**far)),
}


def kernel(name, m, n, far, noise=1e-2):
    s = np.linspace(0, 1, n)
    A = KERNELS[name](np.linspace(0, 1, m)[:, None], s, far)
    b = A @ (1 + np.sin(5 * s))
    return A, b + noise * b.std() * normal(np.random.default_rng(0), m)


def drawn(seed, names=tuple(KERNELS)):
    rng = np.random.default_rng(seed)
    shape = rng.choice([40, 200, 3000]), rng.choice([8, 20, 70, 150])
    return rng, *kernel(names[seed % len(names)], *shape, rng.integers(3), rng.choice([0, 1e-6, 1e-2]))


def check_ridge(A, b, share, backend):
    damp, n = share * norm(A, 2), A.shape[1]
    result = solve(A, b, damp=damp, seed=0, backend=backend)
    exact = scipy.linalg.lstsq(np.vstack([A, damp * np.eye(n)]), np.pad(b, (0, n)), 1e-16)[0]
    objectives = [np.hypot(norm(A @ x - b), damp * norm(x)) for x in (result.x, exact)]
    assert result.converged and objectives[0] <= objectives[1] * (1 + 1e-6)
    assert distance(result.x, exact) < 1e-11 + 1e-14 / share**2


@pytest.mark.parametrize("seed", range(60))
def test_ridge_fits(seed):
    rng, A, b = drawn(seed)
    check_ridge(A, b, 10 ** rng.uniform(-9, -1), "numpy")


@pytest.mark.parametrize(
    ("name", "n", "far", "share"),
    [("decays", 8, 1.5, 1e-7), ("bumps, with data beyond them", 20, 2, 1e-7), slow("damped waves", 20, 2, 1e-4)],
)
def test_rows_that_decay_to_nothing(backend, name, n, far, share):
    check_ridge(*kernel(name, 200, n, far), share, backend)


def test_damping_at_the_resolution_of_single_precision():
    A, b = (array.astype(np.float32) for array in kernel("bumps beyond the data", 3000, 150, 2))
    damp, n = 2e-7 * float(norm(A, 2)), 150
    result = solve(A, b, damp=damp, seed=0, backend="numpy")
    exact = scipy.linalg.lstsq(np.vstack([A, damp * np.eye(n)]), np.pad(b, (0, n)).astype(float), 1e-16)[0]
    assert result.converged and distance(result.x, exact) < 1e-3


def test_a_solution_that_rounding_would_ruin_is_not_taken():
    A, b = kernel("decays", 200, 8, 1.5)
    result = solve(A, b, backend="numpy")
    assert norm(A @ result.x - b) <= 1.001 * norm(A @ scipy.linalg.lstsq(A, b)[0] - b)


@pytest.mark.parametrize("options", [{}, {"tol": 1e-1}])
@pytest.mark.parametrize(("first", "last", "degree"), [(1990, 2020, 25), (0, 1000, 40)])
def test_a_polynomial_in_raw_units_fits_well_where_its_least_norm_is_out_of_reach(
    backend, first, last, degree, options
):
    A = np.vander(np.linspace(first, last, 100), degree + 1)
    b = np.sin(np.linspace(0, 4, 100)) + 0.01 * normal(np.random.default_rng(0), 100)
    with pytest.warns(ConvergenceWarning, match="rank is in doubt"):
        result = solve(A, b, seed=0, backend=backend, **options)
    assert norm(A @ result.x - b) < (0.02 + options.get("tol", 0)) * norm(b)


@pytest.mark.filterwarnings("ignore::rka_gpu.ConvergenceWarning")
@pytest.mark.parametrize(("first", "last"), [(1990, 2020), (0, 1000), (1, 50), (100, 200), (0, 10)])
def test_a_polynomial_in_raw_units_fits_well_at_every_degree(first, last):
    b = np.sin(np.linspace(0, 4, 100)) + 0.01 * normal(np.random.default_rng(0), 100)
    for degree in range(8, 45):
        A = np.vander(np.linspace(first, last, 100), degree + 1)
        assert norm(A @ solve(A, b, seed=0, backend="numpy").x - b) < 0.02 * norm(b), degree


@pytest.mark.parametrize("seed", range(60))
def test_truncated_fits(seed):
    rng, A, b = drawn(seed)
    rcond, damp = 10 ** rng.uniform(-10, -3), 1e-6 * norm(A, 2) * rng.integers(2)
    sigma = scipy.linalg.svdvals(A / norm(A, axis=0))
    result = solve(A, b, rcond=rcond, damp=damp, seed=0, backend="numpy")
    assert result.rank == (sigma > rcond * sigma[0]).sum()
    assert result.converged and norm(A @ result.x - b) < 0.05 * norm(b)


def test_rcond_with_columns_that_are_nearly_zero(backend):
    A, b = kernel("bumps beyond the data", 200, 60, 2)
    result = solve(A, b, rcond=1e-6, damp=0.3, seed=0, backend=backend)
    assert result.converged and distance(result.x, np.linalg.solve(A.T @ A + 0.09 * np.eye(60), A.T @ b)) < 1e-4


@pytest.mark.parametrize("seed", range(30))
def test_without_either_no_worse_fit_is_called_converged(seed):
    _, A, b = drawn(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        result = solve(A, b, seed=0, backend="numpy")
    ours, theirs = (norm(A @ x - b) / norm(b) for x in (result.x, scipy.linalg.lstsq(A, b, 1e-10)[0]))
    assert ours <= theirs * (1 + 1e-6) + 1e-11 + (0 if result.converged else result.error_estimate)


@pytest.mark.parametrize("seed", range(40))
def test_non_negative_fits_do_not_crawl(seed):
    _, A, b = drawn(seed, tuple(KERNELS)[:-1])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        result = solve(A, b, bounds=(0, None), max_passes=100, backend="numpy")
    assert result.status.name != "PASS_LIMIT"
    assert norm(A @ result.x - b) <= scipy.optimize.nnls(A, b, maxiter=10**5)[1] * (1 + 1e-6) + 1e-13 * norm(b)


@pytest.mark.parametrize("n", [40, 150, slow(300)])
def test_the_inverse_of_a_triangle_makes_its_columns_orthonormal(backend, n):
    A, space = kernel("damped waves", 400, n, 0)[0], select(backend)
    R = np.linalg.qr(np.vstack([A, 1e-8 * np.eye(n)]), "r")
    assert norm(R @ space.get(space.invert_triangle(space.put(R[None])))[0] - np.eye(n), 2) < 1e-4


@pytest.mark.parametrize(("n", "dtype"), [(300, float), (300, complex), (600, float), (600, complex)])
def test_the_inverse_of_a_cholesky_factor_loses_no_more_than_the_gram_matrix_did(n, dtype):
    A = np.vstack([kernel("bumps, with data beyond them", 2 * n, n, 0)[0], 2e-5 * np.eye(n)])
    A = A * normal(np.random.default_rng(0), n, dtype)
    A /= norm(A, axis=0)
    host, G = select("numpy"), (A.conj().T @ A)[None]
    half = host.inverse_cholesky(G)[0]
    Q = A @ half.conj().T
    assert norm(Q.conj().T @ Q - np.eye(n), 2) < np.finfo(float).eps * norm(half) ** 2 < 0.1
    assert host.inverse_cholesky(G - 1e-6 * np.eye(n)) is None
