"""`rka` on a b with gross errors."""

import numpy as np
import pytest
import scipy.sparse

from rka_gpu import ConvergenceWarning, rka

from .problems import assert_close, distance, normal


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
def test_rows_that_leave_a_column_out_prove_nothing(backend, x):
    A = np.eye(4).repeat(50, axis=0)
    with pytest.warns(ConvergenceWarning):
        result = rka(A, A @ x, quantile=0.6, tol=1e-8, q=256, iterations=40, seed=0, backend=backend)
    assert not result.converged and result.error_estimate == np.inf and result.x[3] == 0


def test_a_broadcast_batch_meets_tol_and_zero_can_be_the_answer():
    A, b, x = corrupted(2000, 5, 0.2)
    sides = np.stack([b, b - A @ x])
    result = rka(np.broadcast_to(A, (2, *A.shape)), sides, quantile=0.6, tol=1e-10, seed=0, backend="cpu")
    assert result.converged.all() and distance(result.x[0], x) < 1e-8 and not result.x[1].any()


@pytest.mark.parametrize("quantile", [0, 1.5, -1, np.nan, "half"])
def test_a_bad_quantile(quantile):
    with pytest.raises((ValueError, TypeError), match="quantile"):
        rka(np.eye(2), np.ones(2), quantile=quantile)
