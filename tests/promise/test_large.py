"""Systems are solved from memory maps without a copy and over MPI ranks, and Ctrl-C stops a long factorisation."""

import os
import shutil
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

from rka_gpu import rka, solve
from rka_gpu.backends import base
from tests.support.problems import assert_close, system


@pytest.mark.slow
@pytest.mark.parametrize(("ranks", "backend"), [(1, "cpu"), (2, "cpu"), (3, "cpu"), (3, "cuda")])
def test_under_mpiexec(request, ranks, backend):
    if backend == "cuda":
        request.getfixturevalue("pose")
    pytest.importorskip("mpi4py")
    launcher = shutil.which("mpiexec", path=os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]))
    if launcher is None:
        pytest.skip("mpiexec is not installed")
    done = subprocess.run(
        [launcher, "-n", str(ranks), sys.executable, "-m", "mpi4py", "-m", "tests.support.ranks", backend],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "NUMBA_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
        timeout=400,
    )
    assert done.returncode == 0 and done.stdout.count("finished") == ranks, done.stderr[-4000:]


@pytest.mark.parametrize(("dtype", "order"), [("<f8", "C"), (">f4", "C"), ("i2", "C"), ("f2", "C"), ("f8", "F")])
def test_a_memory_map_is_never_copied_whole(tmp_path, monkeypatch, dtype, order):
    monkeypatch.setattr(base, "MAPPED_PIECE_BYTES", 1 << 20)
    A, b = system(100_000, 100, condition=100, noise=0.1)
    A = (1000 * A).astype(dtype, order=order)
    np.save(tmp_path / "A.npy", A)
    mapped = np.load(tmp_path / "A.npy", mmap_mode="r")
    for call, options in ((rka, {"iterations": 50}), (solve, {"tol": 1e-9})):
        expected = call(A, b, seed=0, backend="cpu", **options)
        tracemalloc.start()
        result = call(mapped, b, seed=0, backend="cpu", **options)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert result.method.endswith(" (streamed)") and peak < A.size * 1.5
        assert_close(result.x, expected.x, 1e-8)


def test_ctrl_c_reaches_the_caller_during_a_factorisation_and_the_process_ends_as_usual():
    program = """
import atexit, signal, sys, threading, numpy as np
from rka_gpu.backends.linalg import interruptibly
A, heard = np.random.default_rng(0).standard_normal((600, 600)), threading.Event()
def factor():
    signal.setitimer(signal.ITIMER_REAL, 0.1)
    while not heard.is_set():
        np.linalg.qr(A)
    np.linalg.qr(A)
    print("finished")
signal.signal(signal.SIGALRM, signal.default_int_handler)
atexit.register(print, "cleaned up")
try:
    interruptibly(np.inf, factor)
except KeyboardInterrupt:
    heard.set()
    sys.exit(7)
"""
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "2"}
    ended = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, text=True, timeout=60)
    assert (ended.returncode, ended.stdout) == (7, "finished\ncleaned up\n")
