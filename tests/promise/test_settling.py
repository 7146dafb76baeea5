"""`rka` with nothing set is right or warns, and so is any run whose length is left to it."""

import warnings

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

from rka_gpu import ConvergenceWarning, Status, rka
from tests.support.problems import assert_close, distance, normal, slow, system, with_noise

UNSETTLED = r"has not settled.*solve\(\)"
SPECTRA = {
    "geometric": lambda n, condition: np.geomspace(1, 1 / condition, n),
    "one small": lambda n, condition: np.append(np.ones(n - 1), 1 / condition),
    "one large": lambda n, condition: np.append(1, np.ones(n - 1) / condition),
    "singular": lambda n, condition: np.append(np.geomspace(1, 1 / condition, n - 1), 0),
}


def made_up(rng, m, n, spectrum, condition, noise, rotated=True, dtype=float):
    """A, b and the least-squares x of least norm. If A is not `rotated`, its columns differ in size."""
    A = normal(rng, (m, n), dtype) * SPECTRA[spectrum](n, condition)
    A = A @ np.linalg.qr(normal(rng, (n, n)))[0] if rotated else A
    b = with_noise(rng, A @ normal(rng, n, dtype), noise)
    return A, b, np.linalg.lstsq(A, b, rcond=1e-13)[0]


def warned(call):
    """The result, and whether it came with the warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call()
    assert all(each.category is ConvergenceWarning and "solve(" in str(each.message) for each in caught)
    return result, bool(caught)


@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize(("condition", "noise", "error"), [(60, 0, 1e-5), (20, 0.05, 1e-2), (20, 1e-4, 2e-5)])
def test_with_nothing_set_it_is_right(spectrum, condition, noise, error):
    A, b, x = made_up(np.random.default_rng(0), 3000, 20, spectrum, condition, noise)
    result = rka(A, b, seed=0, backend="cpu")
    assert distance(result.x, x) <= error
    assert (result.method, result.status, result.converged) == ("rka with momentum", Status.COMPLETED, False)


@pytest.mark.parametrize("noise", [0, slow(0.05)])
def test_on_every_back_end(backend, noise):
    A, b, x = made_up(np.random.default_rng(1), 300, 4, "geometric", 3, noise)
    assert distance(rka(A, b, seed=0, backend=backend).x, x) <= (1e-2 if noise else 1e-12)


@pytest.mark.parametrize("options", [{}, {"q": 64}, {"momentum": True}, {"alpha": 1}], ids=str)
@pytest.mark.parametrize("noise", [0, 0.05])
@pytest.mark.parametrize(("spectrum", "rotated"), [("geometric", True), ("one small", True), ("one small", False)])
def test_a_direction_in_which_x_hardly_moves_is_noticed(spectrum, rotated, noise, options):
    A, b, _ = made_up(np.random.default_rng(2), 2000, 10, spectrum, 1e5, noise, rotated)
    with pytest.warns(ConvergenceWarning, match=UNSETTLED):
        rka(A, b, seed=0, backend="cpu", **options)


@pytest.mark.parametrize("seed", range(60))
def test_it_is_right_or_warns(seed):
    rng = np.random.default_rng(seed)
    n, spectrum = int(rng.integers(2, 25)), rng.choice(list(SPECTRA))
    condition, noise = 10 ** rng.choice([0, 0.5, 1, 2, 4, 7, 10]), rng.choice([0, 1e-3, 0.1, 1])
    A, b, x = made_up(
        rng, int(rng.choice([1, 3, 100]) * n), n, spectrum, condition, noise, seed % 2, "dD"[seed % 5 == 0]
    )
    options = [{}, {}, {"q": 32}, {"momentum": True}, {"average_from": 500}, {"sampling": "uniform"}][seed % 6]
    scale = 10.0 ** rng.choice([-150, 0, 150])
    result, warning = warned(lambda: rka(A * scale, b, seed=seed, backend="cpu", **options))
    assert warning or distance(result.x * scale, x) < 0.02


@pytest.mark.parametrize("seed", range(12))
def test_two_columns_that_are_nearly_equal_are_noticed(seed):
    A = system(500, 4)[0]
    A[:, 1] = A[:, 0] + 1e-6 * A[:, 1]
    with pytest.warns(ConvergenceWarning, match=UNSETTLED):
        rka(A, A @ [1, -1, 1, 1], seed=seed, backend="cpu")


@pytest.mark.parametrize("options", [{}, {"q": 64}], ids=str)
@pytest.mark.parametrize("kind", ["one bad row", "a rare event", "a rare level"])
@pytest.mark.parametrize("seed", range(3))
def test_rows_that_are_seldom_drawn_count(kind, options, seed):
    A = system(20_000, 4)[0]
    b = A.sum(axis=1)
    if kind == "one bad row":
        b[0] = -9999
    elif kind == "a rare event":
        A[:, 0], b = 1, 1.0 * (np.arange(len(b)) < 10)
    else:  # the level that has no dummy occurs once
        A = np.eye(4)[1 + np.arange(len(b)) % 3]
        A[0], A[:, 0] = 0, 1
        b = A @ [10, 1, 2, 3]
    result, warning = warned(lambda: rka(A, b, seed=seed, backend="cpu", **options))
    assert warning or distance(result.x, np.linalg.lstsq(A, b)[0]) < 0.02


@pytest.mark.parametrize("seed", range(10))
def test_a_rare_row_of_a_consistent_system_is_not_taken_for_noise(seed):
    A = system(20_000, 10)[0]
    A[:, 0] = A[:, 1]
    A[0, 0] += 5
    assert distance(rka(A, A[:, 0], seed=seed, backend="cpu").x, np.eye(10)[0]) < 1e-5


def test_a_category_that_occurs_once_is_not_taken_for_a_null_space():
    A, b = system(200_000, 4)
    A[:, 3] = 0
    A[123, 3], b = 1e-2, A.sum(axis=1)
    b[123] += 1e-2
    with pytest.warns(ConvergenceWarning, match=UNSETTLED):
        rka(A, b, seed=0, backend="cpu")


@pytest.mark.parametrize("dtype", [float, slow(np.float32)])
@pytest.mark.parametrize("options", [{}, {"q": 256}], ids=str)
def test_dependent_and_empty_columns_do_not_warn(dtype, options):
    A = system(500, 6)[0]
    A[:, 4], A[:, 5] = A[:, 0] + A[:, 1], 0
    b = A.sum(axis=1)
    result = rka(A.astype(dtype), b.astype(dtype), seed=0, backend="cpu", **options)
    assert distance(result.x, np.linalg.lstsq(A, b)[0]) < 1e-6


def test_a_wide_or_sparse_system_and_one_with_nothing_to_fit():
    A, b = system(10, 40)
    assert distance(rka(A, b, seed=0, backend="cpu").x, np.linalg.lstsq(A, b)[0]) < 1e-9
    A, b = system(300, 8, noise=0.05)
    assert distance(rka(scipy.sparse.csr_array(A), b, seed=0, backend="cpu").x, np.linalg.lstsq(A, b)[0]) < 1e-2
    assert not rka(A, 0 * b, backend="cpu").x.any() and not rka(0 * A, b, backend="cpu").x.any()
    assert abs(rka(A, 0 * b, x0=np.ones(8), backend="cpu").x).max() < 1e-12
    assert rka(A, np.empty((300, 0)), backend="cpu").x.shape == (8, 0)


def test_bounds_leave_no_bias():
    A, b = system(2000, 12, condition=5, noise=0.05)
    x = rka(A, b, bounds=(0, None), seed=0, backend="cpu").x
    assert x.min() >= 0 and distance(x, scipy.optimize.nnls(A, b)[0]) < 1e-2


def test_each_solution_settles_for_itself():
    rng = np.random.default_rng(3)
    systems = [
        made_up(rng, 500, 6, "geometric", condition, noise) for condition, noise in ((1, 0), (1e5, 0), (5, 0.05))
    ]
    A, b, x = map(np.stack, zip(*systems, strict=True))
    with pytest.warns(ConvergenceWarning, match="In 2 of 6 solutions, x has not settled"):
        found = rka(A, np.stack([b, -2 * b], axis=2), seed=0, backend="cpu").x
    assert distance(found[0, :, 0], x[0]) < 1e-12 and distance(found[2, :, 1], -2 * x[2]) < 1e-2


def test_the_small_imaginary_part_of_a_solution_need_not_settle_by_itself():
    A, b = system(500, 6)
    noise = 0.01 * np.linalg.svd(A)[0][:, -1]
    assert distance(rka(A, b + 1j * noise, seed=0, backend="cpu").x, np.linalg.lstsq(A, b)[0]) < 1e-3


def test_a_last_iterate_that_noise_keeps_moving_warns_unless_its_length_is_given():
    A, b = system(2000, 20, noise=0.3)
    with pytest.warns(ConvergenceWarning, match=UNSETTLED):
        left_to_us = rka(A, b, q=16, seed=0, backend="cpu")
    given = rka(A, b, q=16, iterations=1000, seed=0, backend="cpu")
    assert np.array_equal(left_to_us.x, given.x) and left_to_us.status is Status.COMPLETED
    assert (left_to_us.iterations, left_to_us.passes) == (given.iterations, given.passes)


@pytest.mark.parametrize("setting", [{"q": 256}, {"alpha": "auto"}, {"momentum": False}, {"iterations": 1000}], ids=str)
def test_any_one_setting_gives_the_papers_update(setting):
    A, b = system(300, 5, noise=1e-3)
    result = rka(A, b, seed=0, backend="cpu", **setting)
    spelt_out = rka(A, b, q=256, alpha="auto", momentum=False, iterations=1000, seed=0, backend="cpu")
    assert result.method == "rka" and np.array_equal(result.x, spelt_out.x)


def test_with_tol_it_stops_at_that_or_once_noise_rules_it_out():
    A, b = system(2000, 20, condition=30)
    result = rka(A, b, tol=1e-12, seed=0, backend="cpu")
    assert result.converged and np.linalg.norm(b - A @ result.x) <= 1e-12 * np.linalg.norm(b)
    b = with_noise(np.random.default_rng(0), b, 0.05)
    with pytest.warns(ConvergenceWarning, match=r"before tol was met.*solve\(\)"):
        result = rka(A, b, tol=1e-6, seed=0, backend="cpu")
    assert result.iterations < 40_000 and distance(result.x, np.linalg.lstsq(A, b)[0]) < 1e-2


def test_history_callback_and_bar_follow_an_open_ended_run(capsys):
    A, b = system(300, 5, noise=0.05)
    plain, seen = rka(A, b, seed=0, backend="cpu"), []
    followed = rka(A, b, record_every=1, callback=seen.append, progress=True, seed=0, backend="cpu")
    assert_close(followed.x, plain.x, 1e-9)
    assert len(followed.history) == 1 + plain.iterations and np.array_equal(seen[-1].x, followed.x)
    assert_close(followed.history[-(plain.iterations // 3) :].mean(axis=0), plain.x, 1e-4)
    assert "100%" in capsys.readouterr().err
    assert rka(A, b, callback=lambda progress: True, backend="cpu").status is Status.STOPPED
