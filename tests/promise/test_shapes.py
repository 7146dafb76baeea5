"""Batches and several right-hand sides each get their own answer, in the right shape, and share their work."""

import tracemalloc

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

from rka_gpu import ConvergenceWarning, Status, rka, solve
from tests.support.problems import assert_close, conditioned, normal, slow, system


def test_each_system_of_a_batch_gets_its_own_answer(backend):
    rng = np.random.default_rng(0)
    A, b, s = normal(rng, (6, 30, 4)), normal(rng, (6, 30)), rng.random((6, 30))
    A[1], A[2, :, 3], A[3, :, 0], b[4] = 0, A[2, :, 1], 0, 0
    A[5] *= 1e150
    result = solve(A, b, sample_weight=s, x0=np.ones(4), backend=backend)
    assert result.converged.tolist() == [True] * 6 and result.status.shape == result.alpha.shape == (6,)
    for x, Ai, bi, root in zip(result.x, A, b, np.sqrt(s), strict=True):
        assert_close(x, np.linalg.lstsq(Ai * root[:, None], bi * root)[0], 1e-13)
    assert "6 CONVERGED" in repr(result)


@pytest.mark.parametrize("shape", [(3, 20_000, 40), (4, 100, 40), (3, 5, 9), (2, 20, 50), (2, 600, 260)])
def test_batches_of_every_build(native, shape):
    rng = np.random.default_rng(1)
    A, b = normal(rng, shape), normal(rng, (*shape[:2], 2))
    result = solve(A, b, seed=0, backend=native)
    assert result.converged.shape == (shape[0], 2) and result.converged.all()
    assert_close(result.x, np.linalg.pinv(A) @ b, 1e-12)


def test_one_failure_does_not_spoil_the_batch(backend):
    rng = np.random.default_rng(2)
    A = normal(rng, (3, 60, 8))
    A[1] = 1 + 0.01 * A[1]  # nearly parallel rows, for which this α is far too large
    b = A.sum(axis=2)
    with pytest.warns(ConvergenceWarning, match="1 of 3"):
        result = rka(A, b, q=16, alpha=4, tol=1e-9, seed=0, backend=backend)
    assert list(result.status) == [Status.CONVERGED, Status.DIVERGED, Status.CONVERGED]
    assert_close(result.x[::2], np.ones((2, 8)), 1e-8)
    A[1], b[1] = conditioned(rng, 60, 8, 1e13), normal(rng, 60)
    with pytest.warns(ConvergenceWarning, match="1 of 3"):
        assert solve(A, b, tol=1e-12, backend=backend).converged.tolist() == [True, False, True]
    A[2, 5, 6] = np.nan
    with pytest.raises(ValueError, match=r"A\[2, 5, 6\] is nan"):
        solve(A, b, backend=backend)


@pytest.mark.parametrize("call", [solve, lambda *a, **k: rka(*a, q=4, iterations=50, **k)])
def test_a_broadcast_matrix_is_not_copied(call):
    A, b = system(500, 100, noise=0.1)
    trials = np.broadcast_to(A, (200, 500, 100)), np.broadcast_to(b, (200, 500))
    call(*trials, backend="cpu")
    tracemalloc.start()
    x = call(*trials, backend="cpu").x
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < trials[0].nbytes / 8
    assert len(np.unique(x[:, 0])) == (1 if call is solve else 200)


def test_one_launch_serves_a_whole_batch(gpu):
    counts = []
    for systems in (1, 2, 20):
        A = np.tile(normal(np.random.default_rng(0), (30, 4)), (systems, 1, 1))
        launches = gpu.recount().launches
        solve(A, A[:, :, 0] + 1, backend="cuda")
        rka(A, A[:, :, 0] + 1, q=3, iterations=20, backend="cuda")
        counts.append(len(launches))
    assert counts[1] == counts[2]


@pytest.mark.parametrize("condition", [1, 1e5])
def test_right_hand_sides_share_their_passes(native, condition):
    A, b = system(20_000, 40, condition=condition, noise=0.1)
    B = np.column_stack([b, 0 * b, 1e-100 * A[:, 3], 1e100 * b[::-1], b + 1])
    result = solve(A, B, seed=0, backend=native)
    assert result.converged.all() and result.passes < 1.8 * solve(A, b, seed=0, backend=native).passes
    for x, column in zip(result.x.T, B.T, strict=True):
        assert_close(x, np.linalg.lstsq(A, column)[0], 1e-8)


def test_columns_of_b_see_the_same_rows(backend):
    A, b = system(30, 4, noise=0.1)
    options = {"q": 3, "iterations": 20, "seed": 0, "backend": backend}
    both = rka(A, np.column_stack([b, 2 * b]), record_every=10, **options)
    assert both.history.shape == (3, 4, 2)
    assert_close(both.x, np.outer(rka(A, b, **options).x, [1, 2]), 1e-13)


@pytest.mark.parametrize(
    ("a", "b", "x"),
    [("f", "f", "f"), ("f", "d", "d"), ("e", "e", "f"), ("f", "F", "F"), ("F", "d", "D"), ("h", "f", "d")],
)
def test_the_dtype_of_x(a, b, x):
    result = solve(np.array([[1, 0], [0, 2], [1, 1]], a), np.array([1, 4, 3], b), backend="numpy")
    assert result.x.dtype == x and result.x == pytest.approx([1, 2])


def test_a_batch_of_targets_has_a_repr_and_bounds_for_each_system():
    rng = np.random.default_rng(0)
    A, b, lower = normal(rng, (3, 9, 2)), normal(rng, (3, 9, 4)), normal(rng, (3, 2))
    assert "12 CONVERGED" in repr(solve(A, b))
    assert_close(
        *(solve(A, b[..., 0], bounds=(lower, None), nan_policy=policy).x for policy in ("omit", "raise")), 1e-13
    )
    assert (solve(A, b, bounds=(lower, None), nan_policy="omit").x >= lower[..., None]).all()


@pytest.mark.parametrize("options", [{}, {"nan_policy": "omit"}, {"loss": "l1"}, {"damp": [[1, 2, 3]]}])
def test_an_error_names_the_callers_own_entry(options):
    A, b = np.eye(5, 2), np.ones((2, 5, 3))
    b[1, 4, 2] = np.inf
    with pytest.raises(ValueError, match=r"b\[1, 4, 2\] is inf"):
        solve(A, b, **options)
    A = np.ones((2, 3, 5, 2))
    A[1, 2, 3, 1] = np.inf
    with pytest.raises(ValueError, match=r"A\[1, 2, 3, 1\] is inf"):
        solve(A, np.ones((5, 3)), **options)


@pytest.mark.parametrize(
    "options",
    [
        {"nan_policy": "omit"},
        {"constraints": LinearConstraint(np.ones(3), 1, 1)},
        {"loss": "huber"},
        slow({"loss": "l1"}),
    ],
)
def test_a_batch_stays_on_the_device_and_its_launches_do_not_grow(gpu, options):
    import cupy

    rng, launches = np.random.default_rng(0), []
    A, b = normal(rng, (2, 64, 3)), rng.standard_t(2, (2, 64, 2))
    b[:, :5, 0] = np.nan if "nan_policy" in options else 0
    expected = solve(A, b, backend="numpy", **options).x
    for copies in (1, 1, 4):
        given = cupy.asarray(np.tile(A, (copies, 1, 1))), cupy.asarray(np.tile(b, (copies, 1, 1)))
        counts = gpu.recount()
        x = solve(*given, **options).x
        launches.append(len(counts.launches) + len(counts.library_calls))
        assert max(counts.uploads + counts.downloads) < given[0].nbytes / 4
        assert_close(x.get()[-2:], expected, 1e-9)
    assert launches[2] == launches[1]
