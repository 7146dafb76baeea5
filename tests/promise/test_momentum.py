"""`rka` with momentum follows its formula, saves iterations and never diverges, and the automatic q suits A."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

from rka_gpu import ConvergenceWarning, Status, backends, rka, solve
from tests.properties import promise_momentum
from tests.standin import H100
from tests.support.problems import assert_close, distance, normal, random_sparse, slow, system


def iterations_to(error, A, b, **options):
    history = rka(A, b, record_every=1, seed=0, backend="cpu", **options).history
    x = np.linalg.lstsq(A, b)[0]
    return np.flatnonzero(np.linalg.norm(history - x, axis=1) <= error * np.linalg.norm(x))[0]


def test_a_given_beta_follows_the_formula(backend):
    A, b = system(30, 4, noise=0.3)
    rows, iterates = np.random.default_rng(1).integers(30, size=(25, 3)), [np.full(4, 0.1)] * 2
    for tau in rows:
        coast = 0.6 * (iterates[-1] - iterates[-2])
        residuals = (b - A @ (iterates[-1] + coast / 4))[tau] / (A[tau] ** 2).sum(axis=1)
        iterates.append(np.clip(iterates[-1] + coast + 0.8 * residuals @ A[tau] / 3, -0.2, 0.9))
    options = {"x0": iterates[0], "bounds": (-0.2, 0.9), "record_every": 1, "average_from": 11, "backend": backend}
    result = rka(A, b, rows=rows, alpha=0.8, momentum=0.6, **options)
    assert_close(result.history, np.array(iterates[1:]), 1e-13)
    assert_close(result.x, np.mean(iterates[12:], axis=0), 1e-13)
    assert result.method == "rka with momentum"


def test_no_momentum_is_algorithm_1():
    A, b = system(300, 4, noise=0.3)
    plain, none = (rka(A, b, iterations=9, seed=0, backend="numpy", **options) for options in ({}, {"momentum": 0}))
    assert np.array_equal(plain.x, none.x) and (none.q, none.method) == (256, "rka")


@pytest.mark.parametrize(("n", "condition", "seed"), [(40, 30, 1), (150, 30, 2), (60, 50, 3)])
def test_it_takes_far_fewer_iterations(n, condition, seed):
    A, b = system(20_000, n, condition=condition, seed=seed)
    quick = iterations_to(1e-6, A, b, q=1024, momentum=True, iterations=1000)
    plain = rka(A, b, q=1024, iterations=15 * quick, seed=0, backend="cpu")
    assert distance(plain.x, np.linalg.lstsq(A, b)[0]) > 1e-6


@pytest.mark.parametrize("n", [10, 100, 400])
def test_it_costs_little_where_it_is_not_needed(n):
    A, b = system(20_000, n)
    plain, ours = (iterations_to(1e-6, A, b, q=1024, momentum=momentum, iterations=99) for momentum in (False, True))
    assert ours <= 1.5 * plain


def test_the_tail_average_removes_noise():
    A, b = system(30_000, 50, condition=40, noise=0.1)
    x, options = np.linalg.lstsq(A, b)[0], {"q": 1024, "iterations": 1000, "average_from": 500, "seed": 0}
    plain, ours = (distance(rka(A, b, momentum=momentum, backend="cpu", **options).x, x) for momentum in (False, True))
    assert ours < plain / 10


@pytest.mark.parametrize("sampling", ["row-norm", "uniform", "shuffled", np.arange(1000, 4000) / 7_498_500])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, slow(lambda A: A * np.exp(1j * np.arange(30)))])
def test_it_converges_with_nothing_else_set(form, sampling):
    A, b = system(3000, 30, condition=100)
    result = rka(form(A), b, momentum=True, tol=1e-8, sampling=sampling, seed=0, backend="cpu")
    assert result.converged and np.linalg.norm(form(A) @ result.x - b) <= 1e-8 * np.linalg.norm(b)


def test_it_reaches_the_least_norm_x_and_the_minimiser_in_a_box():
    A, b = system(2000, 12, condition=30, noise=0.3)
    twice, options = np.hstack([A, A[:, :4]]), {"momentum": True, "seed": 0, "backend": "cpu"}
    assert distance(rka(twice, A.sum(axis=1), tol=1e-12, **options).x, np.linalg.lstsq(twice, A.sum(axis=1))[0]) < 1e-9
    found = rka(A, b, bounds=(0, None), q=2000, iterations=3000, average_from=1000, **options)
    assert found.x.min() >= 0 and found.residual_norm < 1.001 * scipy.optimize.nnls(A, b)[1]


def test_it_helps_with_corrupted_rows_too():
    A, b = system(5000, 20, condition=20)
    corrupted = np.where(np.arange(5000) % 10, b, 1e3)
    options = {"quantile": 0.8, "tol": 1e-8, "seed": 0, "backend": "cpu"}
    ours, plain = rka(A, corrupted, momentum=True, **options), rka(A, corrupted, iterations=10**5, **options)
    assert ours.converged and distance(A @ ours.x, b) < 1e-7 and ours.iterations < plain.iterations / 4


@pytest.mark.parametrize("kind", ["one", "many", "batch", "sparse", "quantile", "shuffled", slow("complex")])
def test_the_back_ends_agree(compiled, kind):
    A, b = system(150, 6, condition=20, noise=0.01, dtype=complex if kind == "complex" else float)
    A, b = {
        "many": (A, np.column_stack([b, A[:, 0], 0 * b])),
        "batch": (np.stack([A, A**2]), np.stack([b, b])),
        "sparse": (scipy.sparse.csr_array(A), b),
    }.get(kind, (A, b))
    options = {"q": 40, "iterations": 40, "momentum": True, "record_every": 3, "average_from": 19, "seed": 1}
    options |= {"quantile": {"quantile": 0.8}, "shuffled": {"sampling": kind, "bounds": (-1, 1)}}.get(kind, {})
    ours, reference = (rka(A, b, backend=backend, **options) for backend in (compiled, "numpy"))
    assert_close(ours.history, reference.history, 1e-10)
    assert_close(ours.x, reference.x, 1e-10)


def test_neither_chunks_nor_other_right_hand_sides_change_the_run(tmp_path):
    A, b = system(500, 8, condition=50, noise=0.01)
    options = {"q": 64, "iterations": 300, "average_from": 77, "momentum": True, "seed": 0, "backend": "cpu"}
    x = rka(A, b, **options).x
    np.save(tmp_path / "A.npy", A)
    assert_close(rka(A, b, callback=lambda progress: None, **options).x, x, 1e-10)
    assert_close(rka(A, np.column_stack([A[:, 0], b]), **options).x[:, 1], x, 1e-10)
    assert_close(rka(np.load(tmp_path / "A.npy", mmap_mode="r"), b, **options).x, x, 1e-10)
    for scale in (1e-200, 1e200):
        assert_close(rka(A * scale, b, **options).x * scale, x, 1e-10)


def test_a_given_alpha_is_kept_and_a_wild_one_is_reported():
    A, b = system(3000, 20, condition=30)
    options = {"q": 512, "momentum": True, "tol": 1e-8, "seed": 0, "backend": "cpu"}
    result = rka(A, b, alpha=3, **options)
    assert result.converged and result.alpha == 3 and result.iterations < 1000
    with pytest.warns(ConvergenceWarning, match="lower alpha"):
        assert rka(A, b, alpha=300, **options).status is Status.DIVERGED


def test_launches_grow_with_the_logarithm_of_the_iterations(gpu):
    A, b = system(100, 4, condition=30)
    backends.select("cuda")
    counts = gpu.recount()
    rka(A, b, q=32, iterations=128, momentum=True, backend="cuda")
    assert sum(launch.name == "rka_iterate" for launch in counts.launches) == 5


@pytest.mark.parametrize("seed", [*range(4, 40), *map(slow, range(40, 200))])
def test_it_never_diverges(seed):
    assert promise_momentum.trial(seed, "cpu").over_qr <= 4


def test_the_automatic_q_follows_the_spectrum_and_the_size():
    def q(A, **options):
        return rka(A, np.ones(A.shape[0]), q="auto", iterations=0, seed=0, backend="cpu", **options).q

    even, uneven = system(20_000, 200)[0], system(20_000, 200, condition=100)[0]
    assert q(uneven) < q(even) and q(uneven, momentum=True) > 4 * q(uneven) and q(even, quantile=0.5) == 1024
    assert 10_000 < q(random_sparse(np.random.default_rng(0), 800_000, 400_000, 3), momentum=True) < 800_000
    assert q(np.zeros((5, 2)), momentum=True) == 16


def test_a_large_card_gets_a_larger_q(pose):
    A, b = system(3000, 8, condition=10)
    with pose(H100):
        on_card = rka(A, b, momentum=True, iterations=0, seed=0, backend="cuda").q
    assert on_card > 4 * rka(A, b, momentum=True, iterations=0, seed=0, backend="cpu").q


def test_a_shuffled_pass_visits_each_row_once(backend):
    b = np.arange(1.0, 38)
    result = rka(np.eye(37), b, sampling="shuffled", q=1, alpha=0.5, iterations=74, record_every=37, backend=backend)
    assert_close(result.history, np.array([0 * b, b / 2, 3 * b / 4]), 1e-14)


def test_solve_takes_momentum_where_it_is_cheaper():
    rng = np.random.default_rng(0)
    A = abs(random_sparse(rng, 600_000, 6000, 20))
    b = A @ normal(rng, 6000)
    result = solve(A, b, tol=1e-8, seed=0, backend="cpu")
    assert result.converged and result.method == "rka with momentum" and result.passes < 3
    assert np.linalg.norm(A @ result.x - b) <= 1e-8 * np.linalg.norm(b)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("factor", [0, 1])
def test_solve_tries_rka_on_a_singular_matrix(backend, factor, seed):
    """The trial's estimate of s_min is then zero, which promises no progress with momentum or without."""
    A = normal(np.random.default_rng(seed), (2000, 1)) * [1, factor]
    result = solve(A, A @ [1, 1], q=64, seed=seed, backend=backend)
    assert result.converged and result.method.startswith("rka")
    assert_close(result.x, [1, factor], 1e-12)


@pytest.mark.parametrize(
    ("options", "kind", "words"),
    [
        ({"momentum": 1}, ValueError, "momentum must be below 1"),
        ({"momentum": -0.1}, ValueError, "momentum must be zero or positive"),
        ({"momentum": np.nan}, ValueError, "momentum must be"),
        ({"momentum": "yes"}, TypeError, "momentum must be True, False or a real number"),
        ({"momentum": True, "alpha": "optimal"}, ValueError, "without momentum"),
        ({"q": "best"}, ValueError, "q must be one of 'auto' or a positive integer"),
        ({"momentum": True, "average_from": 10**7}, ValueError, "average_from"),
    ],
)
def test_refusals(options, kind, words):
    with pytest.raises(kind, match=words):
        rka(np.eye(3), np.ones(3), backend="numpy", **options)
