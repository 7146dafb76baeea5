"""Small singular systems: the clear cases take the fused kernel alone, and the doubtful ones lose nothing by that."""

import warnings

import numpy as np
import pytest

from rka_gpu import ConvergenceWarning, solve
from tests.support.problems import assert_close, normal, slow

KINDS = {
    "twins": lambda A: A[:, :, [0, 1, 2, 3, 4, 0]],
    "a sum": lambda A: np.dstack([A[:, :, :2].sum(axis=2), A[:, :, :5]]),
    "a sum, in other units": lambda A: np.dstack([A[:, :, :5], A[:, :, :2].sum(axis=2)]) * [1, 3, 1e4, 1e-4, 1, 2],
    "a zero column": lambda A: A * [1, 1, 0, 1, 1, 1],
    "every level of a factor": lambda A: np.dstack([A[:, :, :2] ** [0, 1], np.eye(4)[A[:, :, :4].argmax(axis=2)]]),
    "two dependencies": lambda A: A[:, :, [0, 1, 0, 2, 1, 3]],
}


def batch(kind, systems=5, dtype=float, k=2):
    rng = np.random.default_rng(0)
    return KINDS[kind](normal(rng, (systems, 48, 6))).astype(dtype), normal(rng, (systems, 48, k), dtype)


def least_norm(A, b):
    return np.linalg.pinv(A.astype(np.result_type(A, float)), 1e-6 if A.dtype.char in "fF" else 1e-13) @ b


@pytest.mark.parametrize("kind", KINDS)
def test_the_least_norm_solution_in_two_passes(compiled, kind):
    A, b = batch(kind)
    A[3] = normal(np.random.default_rng(1), (48, 6))
    result = solve(A, b, backend=compiled)
    assert result.converged.all() and result.passes == 2
    assert np.array_equal(result.rank, np.linalg.matrix_rank(A))
    assert_close(result.x, least_norm(A, b), 1e-11)
    assert_close(result.residual_norm, np.linalg.norm(b - A @ result.x, axis=1), 1e-14)


@pytest.mark.parametrize("dtype", [np.float32, slow(np.complex128), slow(np.complex64)])
def test_a_sum_that_was_rounded(compiled, dtype):
    A, b = batch("twins", dtype=dtype)
    A[:, :, 5] += A[:, :, 1] * (1j if A.dtype.kind == "c" else 1)
    result = solve(A, b, backend=compiled)
    assert result.converged.all() and result.passes == 2 and (result.rank == 5).all()
    assert_close(result.x, least_norm(A, b), 50 * np.finfo(dtype).eps)


def test_weights_on_a_shared_matrix_leave_a_level_without_rows(compiled):
    A, b = batch("every level of a factor")
    A, weights = np.broadcast_to(A[0], A.shape), np.random.default_rng(1).random((5, 48))
    weights[2] *= 1 - A[0, :, 3]
    result, roots = solve(A, b, sample_weight=weights, backend=compiled), np.sqrt(weights)[:, :, None]
    assert result.converged.all() and result.rank.tolist() == [5, 5, 4, 5, 5]
    assert_close(result.x, least_norm(A * roots, b * roots), 1e-13)


def test_a_batch_beyond_one_block():
    A, b = batch("a sum", systems=1500)
    result = solve(A, b, tol=1e-12, backend="cpu")
    assert result.converged.all() and result.passes == 2 and (result.error_estimate <= 1e-12).all()
    assert_close(result.x, least_norm(A, b), 1e-13)


def test_the_estimate_tells_an_exact_dependence_from_a_rounded_one(compiled):
    exact, rounded = (solve(*batch(kind), backend=compiled) for kind in ("twins", "a sum"))
    reference = solve(*batch("a sum"), backend="numpy")
    assert exact.error_estimate.max() < 1e-13
    np.testing.assert_allclose(rounded.error_estimate, reference.error_estimate, atol=0.02)


@pytest.mark.parametrize("doubt", ["light row", "tiny column", "near twins", "b is the rounding error"])
def test_a_doubtful_system_ends_as_on_the_reference(compiled, doubt):
    A, b = batch("twins", k=1)
    if doubt == "light row":
        A[0, 0], b[0, 0] = 1e-20 * np.arange(6), 1e-20
    elif doubt == "tiny column":
        A[0, :, 5] = 1e-170 * A[1, :, 0]
    elif doubt == "near twins":
        A[0, :, 5] += 1e-7 * A[1, :, 0]
    else:
        A[0, :, 5] *= 1 + 4e-16 * np.sign(b[0, :, 0])
        b[0, :, 0] = 1e16 * (A[0, :, 5] - A[0, :, 0])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        ours, reference = (solve(A, b, seed=0, backend=name) for name in (compiled, "numpy"))
    assert np.array_equal(ours.converged, reference.converged) and np.array_equal(ours.rank, reference.rank)
    assert ours.converged[0, 0] == (doubt != "b is the rounding error")
    for system in range(5):
        assert_close(ours.x[system], reference.x[system], 1e-7)
