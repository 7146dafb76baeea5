"""`solve` is right on linear operators, which can only multiply, and names what is wrong with a faulty one."""

import pickle
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from rka_gpu import Solver, rka, solve
from tests.properties import promise_operator
from tests.properties.promise_operator import operator
from tests.support.problems import assert_close, distance, normal, system


@pytest.mark.parametrize("seed", range(40))
def test_the_promise(seed):
    assert promise_operator.trial(seed, "numpy").over_qr <= 1


@pytest.mark.slow
def test_each_back_end_takes_a_host_operator(backend):
    A, b = system(200, 6, condition=1e4, noise=0.1)
    result = solve(operator(A), np.column_stack([b, 1j * b]), backend=backend)
    assert result.converged.all() and result.rank == 6
    assert_close(result.x, np.linalg.lstsq(A, b)[0][:, None] * [1, 1j], 1e-10)


def test_a_large_operator_is_only_multiplied():
    """A blur by FFT, which is seen on three quarters of its length. The rest's columns hold only rounding errors."""
    n, calls = 40_000, []
    seen, kernel = 3 * n // 4, np.fft.rfft(np.pad([1, 0.5, 0.2], (0, n - 3)))

    def blur(x):
        calls.append(1)
        x[:], blurred = np.nan, np.fft.irfft(np.fft.rfft(x) * kernel)[2:seen]  # it may spoil its argument
        return blurred

    def adjoint(y):
        return np.fft.irfft(np.fft.rfft(np.pad(y, (2, n - seen))) * kernel.conj())

    b = np.random.default_rng(0).standard_normal(seen - 2)
    stored = scipy.sparse.diags_array([0.2, 0.5, 1], offsets=[0, 1, 2], shape=(seen - 2, n))
    for damp in (0, 0.1):
        result = solve(SimpleNamespace(shape=stored.shape, matvec=blur, rmatvec=adjoint), b, damp=damp, seed=0)
        assert result.converged and not result.x[seen:].any()
        assert distance(result.x, solve(stored, b, damp=damp).x) < 1e-12
    assert len(calls) < 1500


def test_an_operator_on_the_device_gets_its_arrays_there(cupy):
    from cupyx.scipy.sparse.linalg import LinearOperator as OnDevice

    A, b = system(60, 4, noise=0.1)
    M, sums = cupy.asarray(A), {"matvec": lambda x: (M * x).sum(axis=1), "rmatvec": lambda y: (M.T * y).sum(axis=1)}
    for given in (OnDevice(A.shape, dtype=float, **sums), SimpleNamespace(shape=A.shape, **sums)):
        assert_close(solve(given, cupy.asarray(b)).x.get(), np.linalg.lstsq(A, b)[0], 1e-13)


def test_a_solver_keeps_an_operator():
    A, b = system(100, 5, noise=0.1)
    solver = Solver(aslinearoperator(A), damp=0.5, backend="numpy")
    assert_close(solver.solve(b).x, solve(A, b, damp=0.5).x, 1e-13)
    assert_close(pickle.loads(pickle.dumps(solver)).solve(b).x, solver.solve(b).x, 1e-13)


A = system(50, 8)[0]


@pytest.mark.parametrize(
    ("given", "kind", "words"),
    [
        (LinearOperator(A.shape, A.dot, dtype=float), TypeError, "without rmatvec"),
        (LinearOperator(A.shape, A.dot, (A + 1e-7).T.dot, dtype=float), ValueError, "not the adjoint"),
        (LinearOperator(A.shape, lambda x: A @ x + 1, A.T.dot, dtype=float), ValueError, "matvec is not linear"),
        (LinearOperator(A.shape, (1j * A).dot, A.T.dot, dtype=float), TypeError, "gives complex numbers"),
        (operator(np.where(A > 2, np.nan, A)), ValueError, "NaN or infinity"),
        (SimpleNamespace(shape=A.shape, matvec=A[1:].dot, rmatvec=A.T.dot), ValueError, "must give 50 numbers"),
        (SimpleNamespace(matvec=A.dot), TypeError, "must have a shape"),
    ],
)
def test_refusals(given, kind, words):
    with pytest.raises(kind, match=words):
        solve(given, np.ones(50), backend="numpy")


def test_rka_needs_rows():
    with pytest.raises(TypeError, match="rka needs rows; use solve"):
        rka(operator(A), np.ones(50))


def test_an_operator_with_only_matvec_never_gets_a_matrix():
    """SciPy's default `matmat` would hand it columns of shape (n, 1)."""
    A, dimensions = np.random.default_rng(0).standard_normal((300, 80)), set()

    def times(M):
        return lambda vector: dimensions.add(vector.ndim) or M @ vector

    operator = LinearOperator(A.shape, times(A), times(A.T), dtype=float)
    assert solve(2 * operator, A.sum(axis=1), backend="numpy").converged and dimensions == {1}


def test_a_wrong_adjoint_is_named_in_single_precision_too():
    A = normal(np.random.default_rng(0), (30_000, 20), np.float32)
    off = A * (1 + 0.1 * normal(np.random.default_rng(1), A.shape, np.float32))

    def operator(other):
        return LinearOperator(A.shape, lambda x: A @ x.astype("f"), lambda y: other.T @ y.astype("f"), dtype="f")

    with pytest.raises(ValueError, match="rmatvec is not the adjoint"):
        solve(operator(off), A[:, 0])
    assert_close(solve(operator(A), A[:, 0], tol=1e-4).x, np.eye(20)[0], 1e-4)


def test_an_operator_that_is_linear_only_over_the_reals_is_named():
    transform = pytest.importorskip("pylops").signalprocessing.FFT(100, real=True)
    with pytest.raises(ValueError, match="only over the real numbers"):
        solve(transform, transform @ np.arange(100.0))
