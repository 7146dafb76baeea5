"""`rka` is Algorithm 1, with each of its options."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse

from rka_gpu import ConvergenceWarning, Status, rka, theory
from rka_gpu._kaczmarz.algorithm1 import algorithm1
from tests.support.problems import assert_close, data_matrix, distance, normal, system


def by_the_paper(A, b, rows, w, x, clip=lambda x: x):
    """Every iterate of Algorithm 1. Zero rows become rows of ones with a weight of 0, to avoid 0 / 0."""
    nonzero = A.any(axis=1)
    A, w = np.where(nonzero[:, None], A, 1), w * nonzero
    iterates = [x]
    for tau in rows:
        iterates.append(clip(algorithm1(A, b, iterates[-1], w, tau[None])))
    return np.array(iterates)


def test_algorithm_1_averages_the_weighted_projections():
    """Alone, the two rows would take the origin to (2, 0) and to (3, 3)."""
    A, b, origin = np.array([[2.0, 0], [1, 1]]), np.array([4.0, 6]), np.zeros(2)
    assert_close(algorithm1(A, b, origin, np.ones(2), np.array([[0], [1]])), [4, 2], 1e-15)
    assert_close(algorithm1(A, b, origin, np.array([1, 2]), np.array([[0, 1]])), [4, 3], 1e-15)


@pytest.mark.parametrize("q", [1, 7, 130])
@pytest.mark.parametrize("form", ["dense", "sparse", "batch", "three targets"])
def test_the_loop_and_the_kernels_are_algorithm_1(backend, form, q):
    """The `numpy` back end runs the general loop, and the others run their kernels."""
    rng = np.random.default_rng(q)
    A = normal(rng, (2, 597, 43), float) * np.geomspace(0.1, 10, 597)[:, None]
    b, x0, draws = normal(rng, (2, 597, 3), float), normal(rng, 43, float), rng.integers(597, size=(6, q))

    def expected(system, target):
        return algorithm1(A[system], b[system, :, target], x0, np.full(597, 1.3), draws)

    *arguments, x = {
        "dense": (A[0], b[0, :, 0], expected(0, 0)),
        "sparse": (scipy.sparse.csr_array(A[0]), b[0, :, 0], expected(0, 0)),
        "batch": (A, b[:, :, 0], np.stack([expected(system, 0) for system in range(2)])),
        "three targets": (A[0], b[0], np.stack([expected(0, target) for target in range(3)], axis=1)),
    }[form]
    assert_close(rka(*arguments, rows=draws, alpha=1.3, x0=x0, backend=backend).x, x, 1e-13)


@pytest.fixture
def small():
    A, b = system(30, 4, noise=0.3)
    A *= np.geomspace(0.5, 2, 30)[:, None]
    A[7] = 0
    return A, b, np.random.default_rng(1).integers(30, size=(25, 3))


@pytest.mark.filterwarnings("ignore:sampling and weights")
@pytest.mark.parametrize("weights", [None, "uniform", "array"])
@pytest.mark.parametrize("sampling", ["row-norm", "uniform", "array"])
def test_each_scheme_follows_the_formula(backend, small, sampling, weights):
    A, b, rows = small
    squares, u = (A**2).sum(axis=1), np.linspace(0.5, 1.5, 30)
    p = {"row-norm": squares / squares.sum(), "uniform": np.full(30, 1 / 30), "array": u / u.sum()}[sampling]
    w = {None: squares / np.maximum(p, 1e-300) / squares.sum(), "uniform": np.ones(30), "array": u}[weights]
    result = rka(
        A, b, rows=rows, alpha=0.8, x0=np.ones(4), record_every=1, backend=backend,
        sampling=p if sampling == "array" else sampling, weights=u if weights == "array" else weights,
    )  # fmt: skip
    assert_close(result.history, by_the_paper(A, b, rows, 0.8 * w, np.ones(4)), 1e-13)
    assert (result.q, result.iterations, result.alpha, result.status) == (3, 25, 0.8, Status.COMPLETED)
    assert result.residual_norm == pytest.approx(np.linalg.norm(b - A @ result.x))


@pytest.mark.slow
def test_complex_rows_are_conjugated(backend):
    A, b = system(20, 3, dtype=complex)
    rows = np.arange(20).reshape(10, 2)
    expected = by_the_paper(A, b, rows, np.ones(20), np.zeros(3))[-1]
    assert_close(rka(A, b, rows=rows, alpha=1, backend=backend).x, expected, 1e-13)


@pytest.mark.parametrize("first", [0, 9, 25])
def test_bounds_tail_average_and_history(backend, small, first):
    A, b, rows = small
    upper = np.array([0.1, 0.2, np.inf, 0.3])
    result = rka(A, b, rows=rows, alpha=1, bounds=(-0.2, upper), average_from=first, record_every=7, backend=backend)
    iterates = by_the_paper(A, b, rows, np.ones(30), np.zeros(4), lambda x: np.clip(x, -0.2, upper))
    assert_close(result.x, iterates[first:].mean(axis=0), 1e-13)
    assert_close(result.history, iterates[::7], 1e-13)


def test_only_an_uncoupled_scheme_warns(small):
    A, b, _ = small
    squares = (A**2).sum(axis=1)
    with pytest.warns(UserWarning, match="weighted least-squares"):
        rka(A, b, sampling="uniform", weights="uniform", iterations=1, backend="numpy")
    with pytest.warns(UserWarning, match="not coupled"):
        rka(A, b, sampling=np.arange(30) / 435, iterations=1, backend="numpy")
    with np.testing.assert_no_warnings():
        rka(A, b, sampling="uniform", weights=squares, iterations=1, backend="numpy")


def test_tol_is_confirmed_on_all_rows(native):
    A, b = system(5000, 10)
    result = rka(A, b, tol=1e-9, q=16, backend=native, seed=0)
    assert result.converged and result.iterations < 200
    assert np.linalg.norm(b - A @ result.x) <= 1e-9 * np.linalg.norm(b)
    A[1234], b[1234] = 0, 1  # never drawn, and hardly ever watched
    with pytest.warns(ConvergenceWarning, match="raise iterations"):
        assert rka(A, b, tol=1e-9, iterations=300, backend=native, seed=0).status is Status.ITERATION_LIMIT


def test_divergence_is_reported(backend):
    A, b = system(50, 5)
    with pytest.warns(ConvergenceWarning, match="lower alpha"):
        result = rka(A, b, q=4, alpha=100, iterations=10**6, backend=backend, seed=0)
    assert result.status is Status.DIVERGED and not result.converged
    assert result.iterations < 100 and np.isfinite(result.x).all()


@pytest.mark.parametrize("seed", range(40))
def test_auto_alpha_is_stable(seed):
    """The exact second moment of a step must contract, for heavy-tailed rows and any sampling."""
    rng = np.random.default_rng(seed)
    m, n, q = rng.choice([30, 6000]), rng.choice([1, 3, 25]), rng.choice([1, 2, 16, 256, 50_000])
    A, b = system(m, n, condition=rng.choice([1, 1e8]), seed=seed)
    A = (A + rng.choice([0, 5])) * abs(rng.standard_cauchy((m, 1))) ** rng.choice([0, 1])
    squares = (A**2).sum(axis=1)
    p = [squares, np.ones(m), rng.random(m)][seed % 3]
    p = p / p.sum()
    alpha = rka(A, b, q=q, iterations=0, sampling=p, seed=seed, backend="numpy").alpha
    w, H = squares / p / squares.sum(), A.T @ A / squares.sum()
    gain = 2 * H - alpha * (A.T * w @ A / squares.sum() / q + (1 - 1 / q) * H @ H)
    assert np.linalg.eigvalsh(gain - 0.1 * H).min() > -1e-14


@pytest.mark.parametrize("shape", [(100, 10), (20_000, 50)])
@pytest.mark.parametrize("q", [1, 10, 100, 5000])
def test_named_alphas(shape, q):
    A, b = system(*shape)
    s_min, s_max = theory.spectrum(A)
    alpha = {
        name: rka(A, b, q=q, iterations=0, alpha=name, seed=0).alpha for name in ("auto", "optimal", "richtarik-takac")
    }
    assert alpha["optimal"] == pytest.approx(theory.optimal_alpha(q, s_min, s_max))
    assert alpha["richtarik-takac"] == pytest.approx(theory.richtarik_takac_alpha(q, s_max))
    assert alpha["auto"] == pytest.approx(alpha["optimal"], rel=0.2)


def test_callback_stops_and_the_bar_shows(capsys):
    A, b = system(100, 5)
    seen = []
    result = rka(A, b, iterations=999, progress=True, seed=0, callback=lambda p: seen.append(p) or len(seen) == 2)
    assert result.status is Status.STOPPED and result.iterations == seen[1].iterations < 999
    assert np.array_equal(seen[1].x, result.x) and seen[1].error_estimate < seen[0].error_estimate
    assert "/999" in capsys.readouterr().err


def test_memory_does_not_grow_with_iterations():
    A, b = system(100, 5, noise=0.1)
    peaks = []
    for iterations in (10, 20_000, 100_000):
        tracemalloc.start()
        rka(A, b, q=64, iterations=iterations, backend="cpu")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.1 * peaks[1] < 2e6


def test_a_reported_seed_repeats_the_run(small):
    A, b, _ = small
    first = rka(A, b, q=2, iterations=30)
    assert np.array_equal(rka(A, b, q=2, iterations=30, seed=first.seed).x, first.x)
    assert not np.array_equal(rka(A, b, q=2, iterations=30, seed=first.seed + 1).x, first.x)
    assert "COMPLETED" in repr(first)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_extreme_scales_and_a_zero_matrix(backend, small, scale):
    A, b, _ = small
    options = {"q": 3, "iterations": 20, "seed": 0, "backend": backend}
    assert_close(rka(A * scale, b * scale, **options).x, rka(A, b, **options).x, 1e-12)
    assert_close(rka(A, b * 1e-200, x0=np.ones(4), **options).x, rka(A, 0 * b, x0=np.ones(4), **options).x, 1e-12)
    assert np.array_equal(rka(0 * A, b, x0=np.ones(4), **options).x, np.ones(4))


@pytest.mark.parametrize("name", ["ash219.mtx", "ash958.mat"])
def test_survey_networks(compiled, name):
    A = data_matrix(name).toarray()
    x = normal(np.random.default_rng(0), A.shape[1])
    result = rka(A, A @ x, tol=1e-11, seed=0, backend=compiled)
    assert result.converged and distance(result.x, x) <= 1e-10
