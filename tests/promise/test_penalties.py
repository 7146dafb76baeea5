"""An array of `damp` gives each column, target or system its own penalty."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.optimize

from rka_gpu import ConvergenceWarning, Solver, Status, solve
from rka_gpu._solve import normal as normal_equations
from rka_gpu._solve.system import System
from tests.properties import promise_penalties
from tests.support.problems import assert_close, normal, system

DAMP = np.array([0, 0.5, 3, 0.1])


def ridge(A, b, damp):
    return np.linalg.solve(A.T @ A + np.diag(np.square(damp)), A.T @ b)


@pytest.mark.parametrize("seed", range(50))
def test_the_promise(seed):
    assert promise_penalties.trial(seed, "numpy").status == "CONVERGED"


def test_each_column_has_its_own_penalty(backend):
    A, b = system(60, 4, noise=0.3)
    result = solve(A, b, damp=DAMP, backend=backend)
    assert result.converged is True and result.rank in (4, None)
    assert_close(result.x, ridge(A, b, DAMP), 1e-13)
    assert result.residual_norm == pytest.approx(np.linalg.norm(b - A @ result.x), rel=1e-12)


@pytest.mark.parametrize("k", [3, 12])
def test_each_target_has_its_own_penalty_and_stays_on_the_device(cupy, k):
    rng = np.random.default_rng(0)
    A, b, damp = normal(rng, (30, 4)), normal(rng, (30, k)), rng.random((4, k))
    x = solve(cupy.asarray(A), cupy.asarray(b), damp=cupy.asarray(damp)).x
    assert_close(x.get(), np.column_stack([ridge(A, c, d) for c, d in zip(b.T, damp.T, strict=True)]), 1e-13)


def test_the_normal_equations_behind_a_gradient_are_solved_on_the_device(cupy):
    """PyTorch has no stand-in, so this is as much of `lstsq`'s backward pass as can run on one."""
    A, b = system(60, 4, noise=0.3)
    placed = System(cupy.asarray(A), damp=0.5, sample_weight=cupy.full(60, 9.0), reused=True)
    z = normal_equations.solve(placed, cupy.asarray(b[:4])).z
    assert_close(z.get(), np.linalg.solve(9 * A.T @ A + np.eye(4) / 4, b[:4]), 1e-13)


def test_n_numbers_are_for_the_columns_even_with_n_targets():
    rng = np.random.default_rng(0)
    A, b = normal(rng, (30, 4)), normal(rng, (30, 4))
    assert_close(solve(A, b, damp=DAMP).x, ridge(A, b, DAMP), 1e-13)
    by_target = np.column_stack([ridge(A, c, np.full(4, d)) for c, d in zip(b.T, DAMP, strict=True)])
    assert_close(solve(A, b, damp=DAMP[None]).x, by_target, 1e-13)


@pytest.mark.parametrize("loss", ["huber", "l1"])
@pytest.mark.parametrize("bounds", [None, (-0.1, None)])
def test_a_robust_loss_leaves_the_penalties_quadratic(loss, bounds):
    """Scaling the columns turns penalties that are not zero into one."""
    rng = np.random.default_rng(0)
    A, b, damp = normal(rng, (2, 40, 4)), 3 * rng.standard_cauchy((2, 40, 2)), 0.5 + 3 * rng.random((2, 4, 2))
    A[..., 3] = A[..., 0]
    result = solve(A, b, damp=damp, loss=loss, bounds=bounds, backend="numpy")
    for s, c in np.ndindex(2, 2):
        d = damp[s, :, c]
        z = solve(A[s] / d, b[s, :, c], damp=1, loss=loss, bounds=bounds and (-0.1 * d, None), backend="numpy").x
        assert_close(result.x[s, :, c], z / d, 1e-5)


def test_with_constraints():
    A, b = system(60, 4, noise=0.3)
    total = scipy.optimize.LinearConstraint(np.ones(4), 1, 1)
    expected = solve(np.vstack([A, np.diag(DAMP)]), np.pad(b, (0, 4)), constraints=total).x
    assert_close(solve(A, b, damp=DAMP, constraints=total).x, expected, 1e-12)


def test_a_target_without_data_says_so():
    A, b = system(60, 4, noise=0.3)
    with pytest.warns(ConvergenceWarning, match="1 of 2"):
        result = solve(A, np.column_stack([b, b * np.nan]), damp=DAMP, nan_policy="omit")
    assert list(result.status) == [Status.CONVERGED, Status.NO_DATA] and np.isnan(result.x[:, 1]).all()
    assert_close(result.x[:, 0], ridge(A, b, DAMP), 1e-13)


def test_a_memory_map_stays_streamed(tmp_path):
    A, b = system(200_000, 50, noise=0.1)
    np.save(tmp_path / "A.npy", A)
    mapped, damp = np.load(tmp_path / "A.npy", mmap_mode="r"), np.arange(50.0)
    solve(mapped[:5000], b[:5000], damp=damp, backend="numpy")
    tracemalloc.start()
    result = solve(mapped, b, damp=damp, backend="numpy")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert "streamed" in result.method and peak < A.nbytes * 0.7
    assert_close(result.x, ridge(A, b, damp), 1e-12)


def test_a_solver_keeps_its_penalties_and_its_set_up():
    (A, b), damp = system(5000, 40, noise=0.3), np.arange(40.0)
    solver, expected = Solver(A, damp=damp, backend="numpy"), ridge(A, b, damp)
    damp[:] = 1
    first, second = solver.solve(b), solver.solve(b)
    assert second.passes < first.passes
    for result in (first, second, pickle.loads(pickle.dumps(solver)).solve(b)):
        assert_close(result.x, expected, 1e-13)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"damp": [1, 2, -1, 0]}, r"damp\[2\] is negative"),
        ({"damp": [1, np.nan, 1, 0]}, r"damp\[1\] is nan"),
        ({"damp": [1, 2, 3]}, r"damp must be a number, 4 numbers, or broadcast to x's shape \(4, 2\)"),
        ({"damp": [1j, 0, 0, 0]}, "damp must be real"),
        ({"damp": [1e200, 0, 0, 0]}, "damp as an array must have entries"),
        ({"damp": DAMP, "sample_weight": np.ones(5)}, r"sample_weight must have shape \(6,\)"),
        ({"damp": [1, 2], "x0": np.ones((4, 3))}, r"x0 must have shape \(4, 2\)"),
        ({"damp": [1, 2], "b": np.where(np.arange(12).reshape(6, 2) == 7, np.nan, 1)}, r"b\[3, 1\] is nan"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        solve(**{"A": np.eye(6, 4), "b": np.ones((6, 2)), **options})


def test_a_solver_reads_a_batchs_damp_anew_for_each_b():
    rng = np.random.default_rng(0)
    A, b, damp = normal(rng, (3, 40, 3)), normal(rng, (3, 40, 2)), [[0.0], [5.0], [50.0]]
    solver = Solver(A, damp=damp)
    for each in (b[:, :, 0], b, b[:, :, 1]):
        assert_close(solver.solve(each).x, solve(A, each, damp=damp).x, 1e-12)
        solver = pickle.loads(pickle.dumps(solver)) if each is b else solver
