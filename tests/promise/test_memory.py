"""With losses, bounds, damping or equalities, memory stays in proportion to the input, or the call is refused."""

import tracemalloc

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

from rka_gpu import solve
from tests.support.problems import assert_close, line_with_outliers, normal, random_sparse, slow


def peak_bytes(call):
    """Return the answer of a call, and its peak memory as `tracemalloc` sees it."""
    tracemalloc.start()
    try:
        return call(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("loss", [slow("huber"), slow("l1")])
def test_a_loss_leaves_a_large_sparse_matrix_sparse(loss):
    rng = np.random.default_rng(0)
    A, x = random_sparse(rng, 200_000, 1000, 5), normal(rng, 1000)
    b = A @ x + np.where(rng.random(200_000) < 0.05, 100, 0)
    result, peak = peak_bytes(lambda: solve(A, b, loss=loss, f_scale=0.01, backend="cpu"))
    assert peak < 200e6
    assert_close(result.x, x, 1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"damp": np.linspace(0.1, 2, 40_000)},
        {"damp": 1.0 * (np.arange(40_000) > 2)},
        {"loss": "l1", "bounds": (0, 1e-4)},
        {"loss": "huber", "bounds": (0, 1e-4)},
        {"loss": "l1", "bounds": (0, None)},
    ],
)
def test_a_wide_matrix_takes_memory_in_proportion(options):
    rng = np.random.default_rng(0)
    A, b = normal(rng, (10, 40_000)), 3 * normal(rng, 10)
    result, peak = peak_bytes(lambda: solve(A, b, backend="numpy", **options))
    assert peak < 40 * A.nbytes
    if "damp" in options:
        pull = A.T @ (b - A @ result.x)
        assert_close(options["damp"] ** 2 * result.x, pull, 1e-8)


def test_many_equalities_with_many_targets_take_memory_in_proportion():
    rng = np.random.default_rng(0)
    A, b, C = normal(rng, (400, 250)), normal(rng, (400, 3000)), normal(rng, (200, 250))
    result, peak = peak_bytes(lambda: solve(A, b, constraints=LinearConstraint(C, 1, 1), backend="numpy"))
    assert peak < 15 * b.nbytes
    x = np.linalg.solve(np.block([[A.T @ A, C.T], [C, np.zeros((200, 200))]]), np.r_[A.T @ b[:, 7], np.ones(200)])
    assert_close(result.x[:, 7], x[:250], 1e-11)


@pytest.mark.parametrize("options", [{}, {"loss": "huber"}])
def test_a_batch_that_cannot_fit_is_refused_at_once(options):
    with pytest.raises(ValueError, match=r"x of shape \(1000000000, 2\).*GB"):
        solve(
            np.broadcast_to(line_with_outliers()[0], (10**9, 40, 2)),
            np.broadcast_to(line_with_outliers()[1], (10**9, 40)),
            **options,
        )
