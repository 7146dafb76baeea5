"""Test problems, reference solutions that owe nothing to the solver, and helpers that many tests share."""

import os
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse

from rka_gpu import ConvergenceWarning, solve
from rka_gpu._verify import normal

DTYPES = [np.float32, np.float64, np.complex64, np.complex128]
ROBUST_LOSSES = ["huber", "l1"]


def slow(*values):
    """A test's parameters, left to `make test-slow`."""
    return pytest.param(*values, marks=pytest.mark.slow)


def solve_quietly(*arguments, **options):
    """Call `solve`, and ignore its `ConvergenceWarning`."""
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return solve(*arguments, **options)


def conditioned(rng, m, n, condition, dtype=np.float64):
    """A Gaussian matrix with geometric singular values and no help to be had from column scaling."""
    wide = np.result_type(dtype, np.float64)
    mix = np.geomspace(1, 1 / condition, n)[:, None] * np.linalg.qr(normal(rng, (n, n), wide))[0]
    return (normal(rng, (m, n), wide) @ mix).astype(dtype)


def with_noise(rng, fit, noise):
    error = normal(rng, fit.shape, fit.dtype)
    return (fit + noise * np.linalg.norm(fit) / np.linalg.norm(error) * error).astype(fit.dtype)


def system(m, n, *, condition=1, noise=0.0, dtype=np.float64, seed=0):
    rng = np.random.default_rng(seed)
    A = normal(rng, (m, n), dtype) if condition == 1 else conditioned(rng, m, n, condition, dtype)
    return A, with_noise(rng, A @ normal(rng, n, dtype), noise)


def tiny_system():
    """Return a 3 x 2 system whose least-squares solution is (4/3, 7/3)."""
    return np.array([[1.0, 0], [0, 1], [1, 1]]), np.array([1.0, 2, 4])


def line_with_outliers():
    """Return A and b for the line 2 + t / 2 at 40 points, with a little noise and two outliers."""
    t = np.arange(40.0)
    b = 2 + t / 2 + 0.01 * np.random.default_rng(0).standard_normal(40)
    b[[3, 30]] += 100
    return np.column_stack([np.ones(40), t]), b


def random_sparse(rng, m, n, per_row, dtype=np.float64):
    columns = rng.integers(n, size=m * per_row, dtype=np.int32)
    starts = np.arange(m + 1, dtype=np.int32) * per_row
    A = scipy.sparse.csr_array((normal(rng, m * per_row, dtype), columns, starts), shape=(m, n))
    A.sum_duplicates()
    return A


def qr_solve(A, b):
    """Householder QR in the precision of A."""
    return _factor_and_solve(A, b)[1]


def _factor_and_solve(A, b):
    projected, R = scipy.linalg.qr_multiply(A, b, "right", conjugate=True)
    return R, scipy.linalg.solve_triangular(R, projected)


def extended(array):
    return array.astype(np.result_type(array, np.longdouble))


def exact_solve(A, b):
    """The least-squares solution for a full-rank A, refined in extended precision."""
    wide = np.result_type(A, b, np.float64)
    R, x = _factor_and_solve(A.astype(wide), b.astype(wide))
    x, A, b = extended(x), extended(A), extended(b)
    for _ in range(4):
        gradient = np.einsum("ij,i->j", A, (b - np.einsum("ij,j->i", A, x)).conj()).conj().astype(wide)
        x += scipy.linalg.solve_triangular(R, scipy.linalg.solve_triangular(R, gradient, trans="C"))
    return x


def distance(x, reference):
    """‖x − reference‖ / ‖reference‖. NaN stays NaN, and so fails any comparison."""
    return float(np.linalg.norm(extended(np.asarray(x)) - reference) / np.linalg.norm(extended(reference)))


def assert_close(x, reference, tolerance):
    x, reference = np.asarray(x), np.asarray(reference)
    assert x.shape == reference.shape
    assert np.isfinite(x).all()
    assert abs(x - reference).max(initial=0) <= tolerance * abs(reference).max(initial=0)


def data_file(name):
    folder = os.environ.get("RKA_GPU_DATA")
    if not folder:
        pytest.skip("RKA_GPU_DATA is unset, so the public test data is not at hand")
    return Path(folder) / name


def data_matrix(name):
    path = data_file(f"lsq/{name}")
    A = scipy.io.loadmat(path)["Problem"]["A"][0, 0] if path.suffix == ".mat" else scipy.io.mmread(path)
    return A.astype(float)


NIST = {"Norris": 1, "Pontius": 2, "Longley": None, "Wampler1": 5, "Filip": 10}


def nist(name):
    """The design matrix, the response and the certified coefficients."""
    path = data_file(f"nist/{name}.dat")
    table = np.loadtxt(path, skiprows=60)
    words = [line.split() for line in path.read_text().splitlines()[:60]]
    certified = np.array([float(w[1]) for w in words if w and w[0][0] == "B" and w[0][1:].isdigit()])
    if NIST[name] is None:
        return np.column_stack([np.ones(len(table)), table[:, 1:]]), table[:, 0], certified
    return table[:, 1:] ** np.arange(NIST[name] + 1), table[:, 0], certified
