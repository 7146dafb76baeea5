"""`solve` is as accurate as QR, reads A no more than it must, and says when it falls short."""

import signal
import subprocess
import sys
import time
import tracemalloc

import numpy as np
import pytest

from bench import tables
from bench.planner import taking
from rka_gpu import ConvergenceWarning, Solver, Status, solve
from tests.properties import promise
from tests.support.problems import NIST, assert_close, distance, exact_solve, nist, normal, qr_solve, slow, system

KINDS = [(1, 0), (1, 0.1), (1e6, 0.1), (1e10, 0), (1e10, 0.1)]


def assert_like_qr(A, b, backends):
    exact = exact_solve(A, b)
    for backend in backends:
        result = solve(A, b, seed=0, backend=backend)
        assert result.converged
        assert distance(result.x, exact) <= 10 * distance(qr_solve(A, b), exact)
        assert result.residual_norm == pytest.approx(
            np.linalg.norm(b - A @ result.x), abs=1e-13 * np.linalg.norm(b), rel=1e-6
        )
    return result


@pytest.mark.slow
@pytest.mark.parametrize(("condition", "noise"), KINDS)
def test_as_accurate_as_qr(condition, noise):
    assert_like_qr(*system(100_000, 100, condition=condition, noise=noise), ["numpy", "cpu"])


@pytest.mark.parametrize(("condition", "noise"), KINDS)
def test_as_accurate_as_qr_on_the_device(cuda, condition, noise):
    assert_like_qr(*system(4200, 34, condition=condition, noise=noise), ["cuda"])


def public(table):
    try:
        return table()
    except ModuleNotFoundError as error:
        pytest.skip(str(error))


def test_diamonds(cuda):
    A, b = public(tables.diamonds)
    assert_like_qr(A, b, ["numpy", "cpu"])
    assert_like_qr(A[::100].copy(), b[::100].copy(), ["cuda"])


@pytest.mark.slow
def test_flights_gives_the_least_norm_solution(cuda):
    A, b = public(tables.flights)
    assert A.shape == (327_346, 127)
    for rows, backends in ((slice(None), ["numpy", "cpu"]), (slice(None, None, 400), ["cuda"])):
        expected = np.linalg.lstsq(A[rows], b[rows], rcond=1e-12)[0]
        for backend in backends:
            result = solve(A[rows], b[rows], seed=0, backend=backend)
            assert result.converged and distance(result.x, expected) < 1e-8


@pytest.mark.parametrize(("name", "qr_digits"), list(zip(NIST, [12.5, 12.2, 10.9, 9.4, 8.0], strict=True)))
def test_nist(backend, name, qr_digits):
    A, b, certified = nist(name)
    result = solve(A, b, backend=backend)
    assert result.converged and abs(result.x / certified - 1).max() <= 10 ** (1 - qr_digits)


@pytest.mark.parametrize(
    ("condition", "noise", "most"),
    [(1, 0, 2.3), slow(1e2, 0, 2.5), slow(1e5, 0, 2.5), (1e9, 0, 2.5), (1, 0.1, 9), slow(1e6, 0.1, 17)],
)
def test_passes(condition, noise, most):
    A, b = system(200_000, 500, condition=condition, noise=noise)
    result = solve(A, b, tol=1e-8, seed=0, backend="cpu")
    assert result.converged and result.passes <= most
    assert noise or result.method == ("rka" if condition == 1 else "sample")


@pytest.mark.parametrize("backend", ["numpy", slow("cpu")])  # which compiles much
@pytest.mark.parametrize("seed", range(150))
def test_the_promise_holds(seed, backend):
    assert promise.trial(seed, backend).over_qr < 100


@pytest.mark.parametrize("tol", [1e-3, 1e-8])
def test_a_direction_that_the_gradient_barely_shows(native, tol):
    rng = np.random.default_rng(0)
    A, hidden = normal(rng, (20_000, 40)), normal(rng, 20_000)
    A[:, 1] = A[:, 0] + 1e-7 * hidden
    b = A @ normal(rng, 40) + hidden + 0.1 * normal(rng, 20_000)
    result = solve(A, b, tol=tol, seed=0, backend=native)
    assert result.converged and np.linalg.norm(A @ (result.x - exact_solve(A, b))) <= tol * np.linalg.norm(b)


@pytest.mark.parametrize("condition", [1, 3, 1e4])
def test_weights_damping_and_a_start_in_every_stage(native, condition):
    A, b = system(30_000, 40, condition=condition, noise=0.1)
    s = np.random.default_rng(1).random(30_000) * (np.arange(30_000) % 5 > 0) * 1e6
    expected = qr_solve(np.vstack([A * np.sqrt(s)[:, None], 50 * np.eye(40)]), np.append(b * np.sqrt(s), np.zeros(40)))
    result = solve(A, b, sample_weight=s, damp=50, x0=np.full(40, 3.0), q=300, seed=0, backend=native)
    assert result.converged and result.q == 300 and distance(result.x, expected) < 1e-10
    assert result.residual_norm == pytest.approx(np.sqrt(s @ (b - A @ result.x) ** 2))


def test_epochs_save_passes_and_find_rare_rows(native):
    A, b = system(150_000, 40, condition=1e5, noise=0.1)
    A[:, :3] = 0
    A[[5, 70_000, 149_999], [0, 1, 2]] = 1
    with taking("sketch"):
        result = solve(A, b, tol=1e-10, seed=0, backend=native)
    assert result.converged and "sketch" in result.method and result.q and result.passes < 14
    assert np.linalg.norm(A @ (result.x - qr_solve(A, b))) <= 1e-10 * np.linalg.norm(b)


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({"max_passes": 1}, Status.PASS_LIMIT),
        ({"max_passes": 8}, Status.PASS_LIMIT),
        ({"time_limit": 0}, Status.TIME_LIMIT),
        ({"callback": lambda progress: progress.passes > 5}, Status.STOPPED),
        ({"tol": 1e-18}, Status.PRECISION_LIMIT),
    ],
)
def test_stopping_short_warns_and_bounds_the_error(options, status):
    A, b = system(20_000, 50, condition=1e6, noise=0.1)
    with pytest.warns(ConvergenceWarning, match=status.message[:20]), taking("sketch"):
        result = solve(A, b, seed=0, **options)
    assert result.status is status and not result.converged and result.passes <= options.get("max_passes", 99)
    error = np.linalg.norm(A @ (result.x - exact_solve(A, b))) / np.linalg.norm(b)
    assert error <= result.error_estimate < 1.001
    assert result.residual_norm == pytest.approx(np.linalg.norm(b - A @ result.x))


@pytest.mark.parametrize(("dtype", "size"), [(np.float32, 1e30), (np.float64, 1e200), (np.float64, 1e-200)])
def test_a_solution_beyond_the_dtype_is_not_called_converged(dtype, size):
    A, b = system(20, 3, dtype=dtype)
    with pytest.warns(ConvergenceWarning, match="rescale"):
        assert solve(A / dtype(size), b * dtype(size), backend="numpy").status is Status.OUT_OF_RANGE


def test_solver_keeps_its_setup(capsys):
    A, b = system(20_000, 50, condition=1e6, noise=0.1)
    solver = Solver(A, seed=0, backend="cpu")
    first, again = solver.solve(b), solver.solve(b, progress=True)
    assert np.array_equal(first.x, again.x) and again.passes <= first.passes - 1
    assert "passes" in capsys.readouterr().err
    assert_close(solver.solve(A[:, 0]).x, np.eye(50)[0], 1e-9)


@pytest.mark.parametrize("backend", [slow("numpy"), "cpu"])
@pytest.mark.parametrize(
    ("dtype", "order", "condition"), [("f", "C", 1e3), ("d", "C", 1e3), ("d", "F", 1e3), ("d", "F", 1e9)]
)
def test_no_temporary_is_the_size_of_a(backend, dtype, order, condition):
    A, b = system(200_000, 100, condition=condition, noise=0.1, dtype=dtype)
    A = np.asarray(A, order=order)
    options = {"sample_weight": np.linspace(1, 2, len(b)), "damp": 100 / condition, "tol": 1e-4, "backend": backend}
    solve(A, b, **options)
    tracemalloc.start()
    solve(A, b, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 12 * 8 * len(b) + 6e6 < A.nbytes / 3


def test_an_interrupt_ends_the_call_and_leaves_the_threads_usable():
    script = """
import signal, numpy as np, rka_gpu
signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background starts with it ignored
A = np.random.default_rng(0).standard_normal((5000, 200))
try:
    started = lambda progress: print(flush=True) if progress.iterations == 8 else None
    rka_gpu.rka(A, A[:, 0] + 1, iterations=10**12, backend="cpu", callback=started)
except KeyboardInterrupt:
    print(rka_gpu.solve(A, A[:, 0], backend="cpu").converged)
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, text=True) as child:
        child.stdout.readline()
        time.sleep(0.3)
        child.send_signal(signal.SIGINT)
        assert child.communicate(timeout=120)[0] == "True\n"
