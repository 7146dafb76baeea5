"""`rka` with a `quantile` recovers x from a b with gross errors, or says that it has not."""

from contextlib import nullcontext

import numpy as np
import pytest
import scipy.sparse

from rka_gpu import ConvergenceWarning, rka
from tests.properties import promise_quantile
from tests.support.problems import assert_close, distance, normal


def corrupted(m, n, share, size=100.0, dtype=float):
    rng = np.random.default_rng(0)
    A, x = normal(rng, (m, n), dtype) * rng.uniform(0.5, 2, (m, 1)), normal(rng, n, dtype)
    return A, A @ x + size * normal(rng, m) * (rng.random(m) < share), x


@pytest.mark.parametrize("size", [1, 1e12])
@pytest.mark.parametrize("share", [0, 0.3])
def test_the_defaults_recover_x(share, size):
    A, b, x = corrupted(20_000, 50, share, size)
    assert distance(rka(A, b, quantile=0.6, seed=0, backend="cpu").x, x) < 1e-8


def test_each_step_averages_the_rows_within_the_quantile(backend):
    A, b, _ = corrupted(30, 4, 0.3)
    rows, x = np.random.default_rng(1).integers(30, size=(6, 41)), np.zeros(4)  # with many ties
    for drawn in rows:
        lengths, residuals = np.linalg.norm(A[drawn], axis=1), (b - A @ x)[drawn]
        near = abs(residuals) / lengths <= np.quantile(abs(residuals) / lengths, 0.63)
        x = x + 1.5 * (residuals / lengths**2)[near] @ A[drawn][near] / near.sum()
    assert_close(rka(A, b, rows=rows, alpha=1.5, quantile=0.63, backend=backend).x, x, 1e-13)


@pytest.mark.parametrize("kind", ["columns", "batch", "sparse"])
def test_all_back_ends_agree(compiled, kind):
    A, b, _ = corrupted(200, 20, 0.2)
    A, b = {
        "columns": (A, np.column_stack([b, b[::-1]])),
        "batch": (np.stack([A, A[::-1]]), np.stack([b, b])),
        "sparse": (scipy.sparse.csr_array(A * (abs(A) > 1.5)), b),
    }[kind]
    options = {"q": 300, "iterations": 4, "quantile": 0.6, "bounds": (-1, 1), "record_every": 2, "seed": 0}
    ours, reference = (rka(A, b, backend=name, **options) for name in (compiled, "numpy"))
    assert_close(ours.history, reference.history, 1e-12)
    assert_close(ours.error_estimate, reference.error_estimate, 1e-12)


@pytest.mark.parametrize("dtype", [float, complex])
def test_tol_refers_to_the_rows_within_the_quantile(dtype):
    A, b, x = corrupted(5000, 20, 0.2, 1e9, dtype)
    A[:3000], b[:3000] = 0, 7  # zero rows count for nothing
    result = rka(A, b, quantile=0.6, tol=1e-10, seed=0, backend="numpy")
    residuals = abs(b - A @ result.x)[3000:]
    distances = residuals / np.linalg.norm(A[3000:], axis=1)
    near = distances <= np.quantile(distances, 0.6)
    assert result.converged and result.iterations < 1000 and distance(result.x, x) < 1e-8
    assert result.error_estimate == pytest.approx(
        np.linalg.norm(residuals[near]) / np.linalg.norm(b[3000:][near]), 1e-2
    )
    assert result.residual_norm == pytest.approx(np.linalg.norm(b - A @ result.x))


@pytest.mark.parametrize(("share", "size"), [(0.6, 100), (0.1, 1e250)])
def test_what_it_cannot_recover_is_not_called_converged(share, size):
    A, b, _ = corrupted(3000, 10, share, size)
    with pytest.warns(ConvergenceWarning):
        assert not rka(A, b, quantile=0.6, tol=1e-8, iterations=60, seed=0, backend="numpy").converged


@pytest.mark.parametrize("x", [[0, 0, 0, 5], [1, 1, 1, 1e6]])
def test_a_column_that_the_quantile_leaves_out_is_fitted_again(backend, x):
    A = np.eye(4).repeat(50, axis=0)
    result = rka(A, A @ x, quantile=0.6, tol=1e-8, q=256, iterations=40, seed=0, backend=backend)
    assert result.converged and result.x == pytest.approx(x, 1e-8)


def common_dummy(m=5000):
    rng = np.random.default_rng(0)
    A = np.column_stack([np.ones(m), rng.random(m) < 0.85, normal(rng, m)])
    return A, A @ [1, 2, 3]


@pytest.mark.parametrize("share", [0, 0.2])
def test_the_rows_of_a_small_category_are_not_taken_for_errors(share):
    A, b = common_dummy()
    b[: int(share * len(b))] = 0
    result = rka(A, np.column_stack([b, 2 * b]), quantile=0.6, tol=1e-8, seed=0, backend="cpu")
    assert result.converged.all() and result.x == pytest.approx(np.outer([1, 2, 3], [1, 2]), 1e-7)


@pytest.mark.parametrize("errors", [[7], [0, 7], [0, 5, 7]])
def test_a_category_whose_rows_do_not_agree_proves_nothing(errors):
    A, b, _ = corrupted(2000, 3, 0.1)
    A = np.column_stack([A, np.arange(2000) < len(errors)])
    b[: len(errors)] += 3 + np.array(errors)
    with pytest.warns(ConvergenceWarning, match="do not determine x"):
        result = rka(A, b, quantile=0.6, tol=1e-8, iterations=200, seed=0, backend="cpu")
    assert not result.converged and result.error_estimate == np.inf


def test_without_tol_a_lost_category_gets_a_warning():
    with pytest.warns(ConvergenceWarning, match="do not determine x"):
        rka(*common_dummy(), quantile=0.6, seed=0, backend="cpu")


@pytest.mark.slow
@pytest.mark.parametrize("lost", [False, True])
def test_a_wide_system_is_checked_with_no_factor(lost):
    groups = np.arange(2100).repeat(12)
    A = scipy.sparse.csr_array((np.ones(len(groups)), (np.arange(len(groups)), groups)))
    A = scipy.sparse.hstack([A[:, 1:], A[:, [0]] + A[:, [1]]], format="csr")  # every column has rows that fit
    x = np.ones(2100)
    start, b = x + lost * (np.eye(2100)[-1] - np.eye(2100)[0]), A @ x
    with pytest.warns(ConvergenceWarning) if lost else nullcontext():
        result = rka(A, b, x0=start, quantile=0.6, tol=1e-8, iterations=1, seed=0, backend="cpu")
    assert result.converged != lost


@pytest.mark.parametrize("tol", [None, 1e-8])
def test_unscaled_columns_get_a_warning_with_a_robust_remedy(tol):
    rng, t = np.random.default_rng(0), np.linspace(0, 100, 1000)
    b, options = 3 + 2 * t + 50 * normal(rng, 1000) * (rng.random(1000) < 0.1), {"quantile": 0.78, "seed": 0}
    with pytest.warns(ConvergenceWarning, match="Centre the columns") as caught:
        rka(np.column_stack([t**0, t]), b, tol=tol, momentum=False, iterations=tol and 500, backend="cpu", **options)
    assert "solve(loss='l1')" in str(caught[0].message) and "solve()" not in str(caught[0].message)
    assert_close(rka(np.column_stack([t**0, t]), b, backend="cpu", **options).x, [3, 2], 1e-3)  # momentum gets there
    x = rka(np.column_stack([t**0, (t - 50) / 30]), b, tol=tol, backend="cpu", **options).x
    assert x == pytest.approx([103, 60], 1e-7)


def test_noise_alone_gets_no_warning():
    A, b, x = corrupted(20_000, 50, 0.2)
    b += 0.01 * normal(np.random.default_rng(1), len(b))
    assert distance(rka(A, b, quantile=0.6, seed=0, backend="cpu").x, x) < 0.01


@pytest.mark.parametrize("seed", range(60))
def test_converged_means_recovered(seed):
    assert promise_quantile.trial(seed, "cpu").status in ("CONVERGED", "ITERATION_LIMIT", "CONSISTENT")


def test_a_broadcast_batch_meets_tol_and_zero_can_be_the_answer():
    A, b, x = corrupted(2000, 5, 0.2)
    sides = np.stack([b, b - A @ x])
    result = rka(np.broadcast_to(A, (2, *A.shape)), sides, quantile=0.6, tol=1e-10, seed=0, backend="cpu")
    assert result.converged.all() and distance(result.x[0], x) < 1e-8 and not result.x[1].any()


@pytest.mark.parametrize("quantile", [0, 1.5, -1, np.nan, "half"])
def test_a_bad_quantile(quantile):
    with pytest.raises((ValueError, TypeError), match="quantile"):
        rka(np.eye(2), np.ones(2), quantile=quantile)


def test_passes_include_the_rows_that_were_drawn():
    A = normal(np.random.default_rng(0), (400, 6))
    b = A.sum(axis=1) + 100 * (np.arange(400) % 10 == 0)
    result = rka(A, b, quantile=0.8, tol=1e-9, seed=0, backend="numpy")
    assert result.converged and result.passes >= result.iterations * result.q / 400
