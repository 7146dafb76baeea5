"""backend="auto" picks the right back end, and never waits for a compiler that the call does not repay."""

import os
import pickle
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize

from rka_gpu import Solver, rka, solve
from tests.support.problems import assert_close, normal, system

ROOT = Path(__file__).parents[2]
A, B = system(400, 40, noise=0.1)
#: Gives `compiled`, the names of the functions that Numba has compiled so far.
PROLOGUE = """
import numpy as np
from numba.core import event
from rka_gpu import Solver, backends, rka, solve, tomography
from rka_gpu.backends.cpu import tiers
from tests.support.problems import *

compiled = []

class Spy(event.Listener):
    on_start = lambda self, started: compiled.append(started.data["dispatcher"].__name__)
    on_end = lambda self, ended: None

event.register("numba:compile", Spy())
"""


@pytest.fixture
def fresh(tmp_path):
    """Runs a script in a process with no GPU. The cache of kernels is empty at first, and kept between scripts."""

    def run(script):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "CUDA_VISIBLE_DEVICES": ""}
        command = [sys.executable, "-W", "error::UserWarning", "-c", PROLOGUE + textwrap.dedent(script)]
        done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr[-3000:]

    return run


def test_first_calls_compile_nothing_and_are_right(fresh):
    fresh("""
        import scipy.optimize
        tiers.COMPILE_SECONDS = 1e9  # however busy this machine is
        rng = np.random.default_rng(0)
        A, b = system(3000, 140, condition=100, noise=0.1)
        few, sparse = A[:200, :5].copy(), random_sparse(rng, 3000, 600, 3)
        weights, scan = rng.random((200, 9)), tomography.parallel_beam(8, np.linspace(0, 3, 20), 12)
        calls = [
            (A, b, {}), (np.asfortranarray(A), b, {}), (A + 1j * A[::-1], b, {"damp": 0.1}), (A, b, {"q": 300}),
            (A, b, {"bounds": (0, None)}), (A.reshape(-1, 30, 4)[:99], A[:99, :30], {}), (sparse, b, {}),
            (few, A[:200, 5:14], {"sample_weight": weights}), (few, b[:200], {"loss": "huber"}),
            (scan, b[:240], {"damp": 0.1}),
        ]
        for M, v, options in calls:
            ours, reference = solve(M, v, **options), solve(M, v, backend="numpy", **options)
            assert ours.backend == "numpy" and np.all(ours.converged), options
            assert_close(ours.x, reference.x, 1e-9)
        result = rka(A[:, :3] * 30, A[:, 0] * 30, seed=0)
        assert result.backend == "numpy" and distance(result.x, np.eye(3)[0]) < 1e-9
        assert set(compiled) <= {"_count_fill"}  # which the reference's sparse factor may ask for
    """)


def test_every_primitive_agrees_with_the_reference_before_it_is_compiled(fresh):
    fresh("""
        from rka_gpu._cli.check import cases
        tiers.COMPILE_SECONDS = 1e9
        assert {label: case() for label, case in cases(backends.select("auto")) if "rka" not in label and case()} == {}
        assert compiled == []
    """)


@pytest.mark.slow
def test_a_loop_ends_up_on_the_kernels_and_the_next_process_starts_on_them(fresh):
    start = """
        A, b = system(3000, 50, noise=0.1)
        expected, solver = solve(A, b, backend="numpy").x, Solver(A)
    """
    fresh(start + """
        tiers.COMPILE_SECONDS = 1
        for call in (lambda: solve(A, b), lambda: solver.solve(b)):
            used = []
            while used[-3:] != ["cpu"] * 3:
                result = call()
                assert_close(result.x, expected, 1e-13)
                used.append(result.backend)
            assert compiled
        tiers.COMPILE_SECONDS, before = 1e9, len(compiled)
        assert solve(A.astype("f"), b).backend == "numpy" and len(compiled) == before  # other kernels earn their own
    """)  # fmt: skip
    fresh(start + """
        assert solve(A, b).backend == solver.solve(b).backend == "cpu" and compiled == []
    """)  # fmt: skip


@pytest.mark.slow
def test_a_long_call_goes_over_to_the_kernels_with_the_same_draws(fresh):
    fresh("""
        A, b = system(500, 20, noise=0.1)
        first = rka(A, b, momentum=True, iterations=50, seed=0)
        assert first.backend == "numpy" and compiled == []
        tiers.COMPILE_SECONDS = 0.5
        long = rka(A, b, momentum=True, iterations=300_000, seed=0)
        assert long.backend == "cpu" and "iterate" in compiled
        for result in (first, long):
            named = rka(A, b, momentum=True, iterations=result.iterations, seed=0, backend="cpu")
            assert named.q == result.q
            assert_close(result.x, named.x, 1e-9)
    """)


@pytest.mark.slow
def test_a_named_back_end_is_obeyed_and_a_large_problem_compiles_at_once(fresh):
    fresh("""
        A, b = system(60, 6)
        assert solve(A, b, backend="cpu").backend == "cpu" and compiled
        assert solve(A, b, backend="numpy").backend == "numpy" and solve(A, b).backend == "cpu"
        huge = np.lib.stride_tricks.as_strided(np.ones(20, "f"), (1, 10**8, 20), (0, 0, 4))
        with (backend := backends.select("auto")).active():
            backend.operator(huge).sweep(np.ones((1, 1, 20)), None, None, np.zeros((1, 5), np.int64))
        assert "sweep" in compiled
    """)


@pytest.mark.parametrize(("name", "expected"), [("numpy", "numpy"), ("cpu", "cpu"), ("cuda", "cuda"), ("", "cuda")])
def test_the_environment_says_what_auto_means(cuda, monkeypatch, name, expected):
    monkeypatch.setenv("RKA_GPU_BACKEND", name)
    stored = pickle.loads(pickle.dumps(Solver(A)))
    results = solve(A, B), stored.solve(B), solve(A, B, nan_policy="omit"), rka(A, B, iterations=1)
    assert {result.backend for result in results} == {expected}
    assert solve(A, B, backend="numpy").backend == "numpy"


@pytest.mark.parametrize("on_device", [False, True])
def test_the_environment_keeps_the_estimators_off_a_gpu(gpu, cupy, monkeypatch, on_device):
    estimators = pytest.importorskip("rka_gpu.estimators")
    monkeypatch.setenv("RKA_GPU_BACKEND", "cpu")
    X, y = (cupy.asarray(A), cupy.asarray(B)) if on_device else (A, B)
    counts = gpu.recount()
    for model in (estimators.LinearRegression(), estimators.Ridge(1e-9), estimators.RidgeCV([1e-9, 1e6])):
        assert_close(
            cupy.asnumpy(model.set_params(fit_intercept=False).fit(X, y).coef_), np.linalg.lstsq(A, B)[0], 1e-9
        )
    assert counts.launches == counts.library_calls == []


def test_a_wrong_name_in_the_environment_is_named(monkeypatch):
    monkeypatch.setenv("RKA_GPU_BACKEND", "gpu")
    with pytest.raises(ValueError, match="RKA_GPU_BACKEND must be one of numpy, cpu, cuda, auto, not 'gpu'"):
        solve(A, B)
    assert solve(A, B, backend="numpy").converged


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"bounds": (0, None)},
        {"nan_policy": "omit"},
        {"loss": "huber"},
        {"sample_weight": np.random.default_rng(0).random((60, 9))},
        {"constraints": scipy.optimize.LinearConstraint(np.ones((1, 4)), 1, 1)},
        "beyond the device's memory",
        "Ridge",
    ],
    ids=lambda options: options if isinstance(options, str) else " ".join(options),
)
def test_a_dense_call_on_a_gpu_uses_no_cpu_kernel_and_no_cub_reduction(gpu, cupy, monkeypatch, options):
    monkeypatch.setattr("rka_gpu.backends.cpu.team.run", lambda *arguments: pytest.fail("a CPU kernel was called"))
    rng = np.random.default_rng(0)
    X, y = cupy.asarray(normal(rng, (60, 4))), cupy.asarray(normal(rng, (60, 9)))
    cupy._core.set_reduction_accelerators(["cub"])  # as by default on a GPU
    try:
        if options == "Ridge":
            pytest.importorskip("rka_gpu.estimators").Ridge().fit(X, y).predict(X)
        elif isinstance(options, str):
            tall, b = system(20_000, 40, noise=0.1)
            cupy.get_default_memory_pool().set_limit(tall.nbytes // 2)
            assert solve(tall, b).method.endswith("(streamed)") and rka(tall, b, iterations=3).backend == "cuda"
        else:
            assert solve(X, y, **options).converged.all()
        assert cupy._core.get_reduction_accelerators()  # the caller's own reductions keep theirs
    finally:
        cupy._core.set_reduction_accelerators([])
    assert [launch.name for launch in gpu.counts.launches if "cub" in launch.name] == []
