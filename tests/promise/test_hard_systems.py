"""`solve` is right on inputs that break least-squares solvers, and names what is wrong with a bad one."""

import functools
import multiprocessing
import warnings
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

from rka_gpu import ConvergenceWarning, rka, solve
from tests.support.problems import (
    assert_close,
    data_matrix,
    distance,
    exact_solve,
    normal,
    qr_solve,
    system,
    tiny_system,
)

T, T_B = tiny_system()
T_X = np.array([4 / 3, 7 / 3])


@pytest.mark.parametrize(
    ("A", "b", "options", "x"),
    [
        ([[1], [10]], [1, 0], {}, [1 / 101]),
        ([[1, 0, 0], [0, 0, 0], [0, 1, 0], [1, 1, 0]], [1, 5, 2, 4], {"x0": [1, 1, 1]}, [4 / 3, 7 / 3, 0]),
        ([[1, 1], [2, 2]], [1, 2], {"x0": [1, 0]}, [0.5, 0.5]),
        ([[1, 2, 2]], [9], {"x0": [9, 0, 0]}, [1, 2, 2]),
        (np.zeros((3, 2)), T_B, {"x0": [1, 1]}, [0, 0]),
        (np.zeros((2, 3)), [1, 2], {}, [0, 0, 0]),
        (T, [0, 0, 0], {"x0": [1, 1]}, [0, 0]),
        (T, [1, 1, -1], {}, [0, 0]),
        (T, T_B, {"x0": T_X}, T_X),
        (T, T_B, {"x0": [1e300, -1e300]}, T_X),
        (T, T_B, {"damp": 1, "x0": [10, 10]}, [1.125, 1.625]),
        (T, T_B, {"sample_weight": [1, 1, 4]}, [13 / 9, 22 / 9]),
        (T, T_B, {"sample_weight": [1e300, 1e300, 4e300]}, [13 / 9, 22 / 9]),
        (T, [1, 2, 1e300], {"sample_weight": [1, 1, 0]}, [1, 2]),
        (T, T_B, {"sample_weight": [0, 0, 0]}, [0, 0]),
        (T * 1e200, T_B * 1e200, {"damp": 1e200}, [1.125, 1.625]),
        (T, T_B * 1j + 3 * T_B, {"x0": [1j, 0]}, T_X * (3 + 1j)),
        (T * 1j, T_B, {}, T_X / 1j),
    ],
)
def test_known_answers(backend, A, b, options, x):
    result = solve(A, b, backend=backend, **options)
    assert result.converged is True and result.x.shape == np.shape(x)
    assert result.x == pytest.approx(np.array(x), abs=1e-14)
    if "sample_weight" not in options and np.max(A) < 1e100:
        assert result.residual_norm == pytest.approx(np.linalg.norm(b - np.dot(A, x)), abs=1e-14)


@pytest.mark.parametrize("name", ["rel4.mat", "Maragal_1.mat"])
@pytest.mark.parametrize("form", ["tall", "wide", "sparse"])
def test_rank_deficient_data(backend, name, form):
    sparse = data_matrix(name)
    A = sparse.toarray().T if form == "wide" else sparse.toarray()
    b = normal(np.random.default_rng(0), len(A))
    result = solve(sparse if form == "sparse" else A, b, x0=np.ones(A.shape[1]), backend=backend)
    assert result.converged and distance(result.x, np.linalg.pinv(A, rcond=1e-10) @ b) < 1e-12


@pytest.mark.parametrize(("m", "n", "rank"), [(20_000, 60, 35), (40, 3000, 40), (50, 300, 20)])
@pytest.mark.parametrize("noise", [0, 1])
def test_low_rank_and_wide_systems(native, m, n, rank, noise):
    rng = np.random.default_rng(0)
    A = normal(rng, (m, rank)) @ normal(rng, (rank, n))
    b = A @ normal(rng, n) + noise * normal(rng, m)
    for options in ({}, {"tol": 1e-11, "x0": np.ones(n)}):
        result = solve(A, b, seed=0, backend=native, **options)
        assert result.converged and distance(result.x, np.linalg.pinv(A, rcond=1e-10) @ b) < 1e-9


def test_repeated_columns_at_very_different_scales(native):
    base, b = system(500, 4, noise=0.1)
    scales = np.array([1e8, 1e-8, 1, 1e-4])
    x = qr_solve(base, b) / scales
    result = solve((base * scales)[:, [0, 0, 1, 2, 3, 3]], b, backend=native)
    assert result.converged and result.x == pytest.approx(x[[0, 0, 1, 2, 3, 3]] / [2, 2, 1, 1, 2, 2], rel=1e-7, abs=0)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("n", [14, 40])
def test_a_wide_system_with_repeated_columns_at_very_different_scales(n, seed):
    """Three long columns, each twice, cannot span eight rows. The short ones have to carry the rest."""
    rng = np.random.default_rng(seed)
    scales = np.where(np.arange(n - 3) < 3, 1e4, 1e-4)
    base, b, copies = normal(rng, (8, n - 3)) * scales, normal(rng, 8), np.where(np.arange(n - 3) < 3, 2, 1)
    columns = rng.permutation(np.repeat(np.arange(n - 3), copies))
    exact = np.vectorize(Fraction)(base)
    gram, y = (exact * copies) @ exact.T, np.vectorize(Fraction)(b)
    system_ = np.column_stack([gram, y])
    for i in range(8):  # Gauss-Jordan elimination in rational arithmetic
        system_[i] /= system_[i, i]
        system_ -= np.outer(system_[:, i] * (np.arange(8) != i), system_[i])
    x = (exact.T @ system_[:, 8]).astype(float)[columns]
    result = solve(base[:, columns], b, backend="numpy")
    assert result.converged and distance(result.x * scales[columns], x * scales[columns]) < 1e-6


def test_a_wide_damped_system_needs_no_square_factor(native):
    A, b = system(20, 5000)
    result = solve(A, b, damp=2, x0=np.ones(5000), backend=native)
    assert result.converged and distance(result.x, A.T @ np.linalg.solve(A @ A.T + 4 * np.eye(20), b)) < 1e-11


def scaled_cases(m, n):
    A, b = system(m, n, noise=0.1)
    for row in (0, m // 2):
        heavy = np.where(np.arange(m) == row, 1e8, 1)
        yield A * heavy[:, None], b * heavy, 1, 1
    for columns in (np.geomspace(1e-8, 1e8, n), np.geomspace(1e-200, 1e200, n)):
        yield A, b, columns, 1
    for size in (1e-200, 1e200):
        yield A, b, size, size


@pytest.mark.parametrize("case", range(6))
@pytest.mark.parametrize("shape", [(60, 5), (8000, 40)])
def test_rows_and_columns_of_very_different_size(native, shape, case):
    A, b, columns, size = list(scaled_cases(*shape))[case]
    order = np.argsort(-abs(A).max(axis=1))  # the order in which QR is at its best
    exact = exact_solve(A[order], b[order])
    result = solve(A * columns, b * size, seed=0, backend=native)
    assert result.converged and distance(result.x * (columns / size), exact) < max(
        1e-12, 10 * distance(qr_solve(A, b), exact)
    )


def read_only(array):
    array.flags.writeable = False
    return array


FORMS = {
    "Fortran": np.asfortranarray,
    "strided": lambda a: np.repeat(a, 2, axis=-1)[..., ::2],
    "reversed": lambda a: np.flip(np.flip(a).copy()),
    "rows reversed": lambda a: a[::-1].copy()[::-1],
    "read-only": read_only,
    "big-endian": lambda a: a.astype(">f8"),
    "unaligned": lambda a: np.frombuffer(b"\0" + a.tobytes(), offset=1).reshape(a.shape),
    "lists": lambda a: a.tolist(),
    "matrix": lambda a: a.view(np.matrix) if a.ndim == 2 else a,
    "pandas": lambda a: pd.DataFrame(a) if a.ndim == 2 else pd.Series(a),
    "nullable": lambda a: (pd.DataFrame(a) if a.ndim == 2 else pd.Series(a)).astype("Int64"),
    "large integers": lambda a: a.astype(np.int64) * 2**60,
    "Python integers": lambda a: (a.astype(int).astype(object) * 10**30).tolist(),
    "booleans": lambda a: a.astype(bool) if a.ndim == 2 else a.astype(np.uint8),
    "unmasked": np.ma.masked_invalid,
}


@pytest.mark.parametrize("form", FORMS)
def test_layouts_and_types(backend, form):
    x = solve(FORMS[form](T.copy()), FORMS[form](T_B.copy()), backend=backend).x
    assert type(x) is np.ndarray and x.dtype == np.float64
    assert_close(x, T_X, 1e-14)


def test_inputs_are_unchanged(backend):
    A, b, x0, weights = inputs = [T.copy(), T_B.copy(), np.array([5.0, 6]), np.array([1.0, 2, 3])]
    before = [array.tobytes() for array in inputs]
    first, second = (solve(A, b, x0=x0, sample_weight=weights, backend=backend).x for _ in range(2))
    x = rka(A, b, x0=x0, iterations=0, backend=backend).x
    rka(A, b, x0=x0, sampling=weights / 6, iterations=3, backend=backend)
    assert [array.tobytes() for array in inputs] == before
    assert np.array_equal(first, second) and not np.shares_memory(x, x0)


@pytest.mark.parametrize("value", [np.nan, np.inf, np.ma.masked])
@pytest.mark.parametrize(("name", "index"), [("A", (4321, 7)), ("b", (4321,)), ("x0", (7,))])
@pytest.mark.parametrize(
    "call",
    [
        rka,
        solve,
        lambda **k: solve(tol=1e-6, **k),
        lambda **k: solve(sample_weight=np.arange(5000) != 4321, **k),
    ],
)
def test_one_bad_value_is_found_and_named(native, call, name, index, value):
    A, b = system(5000, 40)
    arguments = {"A": A, "b": b, "x0": np.zeros(40)}
    arguments[name] = np.ma.array(arguments[name])
    arguments[name][index] = value
    with pytest.raises(ValueError, match=rf"^{name}\[{', '.join(map(str, index))}\] is (nan|inf|masked)"):
        call(**arguments, backend=native)


@pytest.mark.slow
def test_twenty_million_float32_rows():
    rng = np.random.default_rng(0)
    A = rng.random((20_000_000, 2), np.float32)
    b = A @ np.float32([2, -3]) + rng.random(len(A), np.float32)
    wide = A.astype(float)
    expected = np.linalg.solve(wide.T @ wide, wide.T @ b)
    result = solve(A, b, seed=0, backend="cpu")
    assert result.converged and result.x.dtype == np.float32 and distance(result.x, expected) < 3e-7
    assert distance(rka(A, b, q=4096, iterations=300, average_from=50, seed=0, backend="cpu").x, expected) < 2e-3


def test_no_quiet_early_stop(native):
    A, b = data_matrix("illc1033.mtx.gz"), data_matrix("illc1033_rhs1.mtx.gz")[:, 0]
    with pytest.warns(ConvergenceWarning):
        assert not solve(A, b, max_passes=1, backend=native).converged


@functools.cache
def shared_system():
    """Made once, since a product's rounding depends on BLAS's threads, which another thread's `solve` limits."""
    return system(30_000, 100, condition=1e4, noise=0.1)


def answers(_=None):
    A, b = shared_system()
    return solve(A, b, seed=1, backend="cpu").x.tobytes(), rka(
        A, b, q=512, iterations=200, seed=1, backend="cpu"
    ).x.tobytes()


def test_threads_and_forks_share_no_state():
    expected = answers()
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(answers, range(4))) == [expected] * 4
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # forking with threads alive is the point
        with multiprocessing.get_context("fork").Pool(1) as pool:
            assert pool.apply_async(answers).get(timeout=120) == expected


BAD_FOR_BOTH = [
    {"A": [1, 2, 3]},
    {"A": np.empty((3, 0))},
    {"A": [[1, 2], [3]]},
    {"A": [["a", "b"]] * 3},
    {"A": None},
    {"A": T.astype(np.longdouble)},
    {"b": [1, 2]},
    {"b": 1.0},
    {"x0": [1, 2, 3]},
    {"x0": [1j, 2]},
    {"q": 0},
    {"q": 1.5},
    {"q": True},
    {"tol": -1},
    {"tol": np.nan},
    {"tol": "1e-3"},
    {"seed": -1},
    {"backend": "gpu"},
    {"callback": 3},
    {"comm": 3},
]
BAD_FOR_RKA = [
    {"iterations": -1},
    {"alpha": 0},
    {"alpha": "best"},
    {"sampling": "norm"},
    {"sampling": [0.5, 0.5]},
    {"sampling": [0.5, 0.5, 0.5]},
    {"sampling": [1.5, -0.5, 0]},
    {"weights": "row-norm"},
    {"weights": [1, np.nan, 1]},
    {"rows": [[0, 3]]},
    {"rows": [[-1]]},
    {"rows": [[0.0]]},
    {"rows": [0, 1]},
    {"q": 3, "rows": [[0, 1]]},
    {"average_from": 11, "iterations": 10},
    {"bounds": (1, 0)},
    {"bounds": 1},
    {"bounds": ([0, 0, 0], None)},
    {"bounds": (np.nan, 1)},
    {"record_every": 0},
]
BAD_FOR_SOLVE = [
    {"damp": -1},
    {"damp": np.inf},
    {"sample_weight": [1, -1, 1]},
    {"sample_weight": [1, 1]},
    {"max_passes": 0},
    {"time_limit": -1},
]


@pytest.mark.parametrize(
    ("call", "bad"),
    [(rka, bad) for bad in BAD_FOR_BOTH + BAD_FOR_RKA] + [(solve, bad) for bad in BAD_FOR_BOTH + BAD_FOR_SOLVE],
)
def test_a_bad_argument_is_named(call, bad):
    with pytest.raises((ValueError, TypeError), match=rf"^{next(iter(bad))}\b"):
        call(**{"A": T, "b": T_B, "backend": "numpy"} | bad)
