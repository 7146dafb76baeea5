"""Kernel speed, growth with m, start-up, memory maps and ranks: python -m bench.scaling [PART ...]"""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from rka_gpu import rka, solve
from rka_gpu.backends.base import spans
from rka_gpu.backends.cpu import team
from rka_gpu.bench._subject import Subject, Trial
from rka_gpu.bench._systems import made_up

from .common import SHAPES, duration, peak_bytes, planted, timed, traced_bytes

#: The shape of the memory map, which takes 4 GB.
MAPPED_SHAPE = (2_500_000, 200)
#: The shape of the HDF5 dataset, which takes 4 GB.
HDF5_SHAPE = (10_000_000, 50)
#: The environment that holds an MPI rank to one thread.
ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "NUMBA_NUM_THREADS": "1"}


def kernels() -> None:
    """Print the speed of a sweep and of RKA, against NumPy's A @ x, the `numpy` back end and one thread.

    RKA's times are for m rows, and include drawing them. The contestants take turns, and ratios are taken within a
    round, so that a busy moment hits all.
    """
    for m, n in SHAPES:
        system = made_up(m, n, "float64", 1, 0)
        ours, reference = (Subject(system, backend, 0) for backend in ("cpu", "numpy"))
        trials = [Trial(subject, q, False) for subject, q in ((ours, 256), (ours, 4096), (reference, 256))]
        rounds = []
        for _ in range(15):
            product = ours.seconds(partial(np.dot, ours.A, ours.solution))
            time.sleep(0.2)
            sweep = ours.seconds(partial(ours.matrix.sweep, ours.zero, ours.b, None))
            at_256, at_4096, by_numpy = (np.median(trial.iteration_times(3)) * m / trial.q for trial in trials)
            with team.limited_to(1):
                one_thread = np.median(trials[0].iteration_times(3)) * m / 256
            rounds.append(
                [
                    ours.A.nbytes / product / 1e9,
                    sweep / product,
                    product / at_256,
                    product / at_4096,
                    by_numpy / at_256,
                    one_thread / at_256,
                ]
            )
        print(
            "{:,} x {}: A @ x {:.1f} GB/s; sweep {:.2f} of its time; RKA {:.0%} of its bandwidth at q = 256 and "
            "{:.0%} at 4096; at 256, {:.1f} times NumPy and {:.2f} times one thread".format(
                m, n, *np.median(rounds, axis=0)
            ),
            flush=True,
        )


def quarter() -> None:
    """Time a whole call of `rka` that draws a quarter of the rows, with its row norms, α and last residual."""
    for m, n in SHAPES:
        A, b = planted(m, n)
        rounds = []
        call = partial(rka, A, b, q=256, iterations=m // 1024, seed=0, backend="cpu")
        for _ in range(7):
            rounds.append(timed(call, 2)[0] / timed(partial(np.dot, A, A[0]), 2)[0])
        print(f"{m:,} x {n}: a quarter-pass call takes {np.median(rounds):.1f} times as long as A @ x", flush=True)


def growth() -> None:
    """Print how the time and the memory of `solve` grow with ten times the rows, for A in row and column order."""
    for name, options in (
        ("consistent", {}),
        ("condition 1e3, noise", {"noise": 0.1, "condition": 1e3}),
        ("condition 1e8, noise", {"noise": 0.1, "condition": 1e8}),
    ):
        tall, b = planted(1_000_000, 100, **options)  # type: ignore[arg-type]
        for order in "CF":
            seconds, peaks = [], []
            for m in (100_000, 1_000_000):
                A = np.asarray(tall[:m], order=order)  # type: ignore[call-overload]
                call = partial(solve, A, b[:m], seed=0, backend="cpu")
                seconds.append(timed(call, 3)[0])
                peaks.append(traced_bytes(call))
            print(
                f"{name}, order {order}, m = 100,000 to 1,000,000: {seconds[1] / seconds[0]:.1f} times the time; "
                f"{peaks[0] / 1e6:.0f} and {peaks[1] / 1e6:.0f} MB beside A's 80 and 800",
                flush=True,
            )


def startup() -> None:
    """Time a new process that solves one system, with an empty cache of kernels and then again."""
    for shape in ((100, 10), (20_000, 100)):
        script = f"import numpy as np, rka_gpu; A = np.random.randn{shape}; rka_gpu.solve(A, A[:, 0] ** 2)"
        with tempfile.TemporaryDirectory() as cache:
            call = partial(
                subprocess.run,
                [sys.executable, "-c", script],
                env=os.environ | {"NUMBA_CACHE_DIR": cache},
                check=True,
            )
            first = timed(call, repeats=0)[0]
            print(
                f"a new process, {shape}: {duration(first)} the first time, then {duration(timed(call, budget=9)[0])}",
                flush=True,
            )


def _private_bytes() -> int:
    """Return the resident memory of this process, less the pages of mapped files. It needs Linux."""
    return 1024 * int(Path("/proc/self/status").read_text().partition("RssAnon:")[2].split()[0])


def _solve_my_rows(folder: str, distributed: bool) -> None:
    """Solve the mapped system in `folder`, with this rank's share of the rows if `distributed`, and print a line."""
    comm: Any = None
    A, b = (np.load(f"{folder}/{name}.npy", mmap_mode="r") for name in "Ab")
    if distributed:
        from mpi4py import MPI

        comm = MPI.COMM_WORLD
        A, b = (array[len(b) * comm.rank // comm.size : len(b) * (comm.rank + 1) // comm.size] for array in (A, b))
    peak = [0]

    def watch() -> None:
        while True:
            peak[0] = max(peak[0], _private_bytes())
            time.sleep(0.02)

    threading.Thread(target=watch, daemon=True).start()
    # The first solve is left out, and the median of the other three is printed.
    results = [solve(A, b, tol=1e-8, seed=0, backend="cpu", comm=comm) for _ in range(4)][1:]
    if comm is None or comm.rank == 0:
        result = sorted(results, key=lambda result: result.elapsed)[1]
        print(
            f"{result.elapsed:.2f} s, {peak[0] / 1e6:.0f} MB private, {result.status.name}, {result.method}, "
            f"{result.passes:.1f} passes"
        )


def mapped() -> None:
    """Time `solve` on a memory map: in one process, and on one and two MPI ranks of a single thread each."""
    m, n = MAPPED_SHAPE
    rng = np.random.default_rng(0)
    mix = np.geomspace(1, 1e-6, n)[:, None] * np.linalg.qr(rng.standard_normal((n, n)))[0]
    launcher = shutil.which("mpiexec", path=os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]))
    with tempfile.TemporaryDirectory() as folder:
        A = np.lib.format.open_memmap(f"{folder}/A.npy", "w+", np.float64, (m, n))
        for span in spans(m, 50_000):
            A[span] = rng.standard_normal(A[span].shape) @ mix
        fit = A @ rng.standard_normal(n)
        np.save(f"{folder}/b.npy", fit + 0.1 * fit.std() * rng.standard_normal(m))
        A.flush()
        times = []
        for ranks in (0, 1, 2):  # 0 is a process without MPI
            script = f"from bench.scaling import _solve_my_rows; _solve_my_rows({folder!r}, {ranks > 0})"
            command = [str(launcher), "-n", str(ranks)] * (ranks > 0) + [sys.executable, "-c", script]
            line = subprocess.check_output(command, env=os.environ | (ONE_THREAD if ranks else {}), text=True)
            print(
                f"4 GB map, {f'{ranks} single-threaded rank(s)' if ranks else 'one process'}: {line}",
                end="",
                flush=True,
            )
            times.append(float(line.split()[0]))
        print(f"two ranks are {times[1] / times[2]:.2f} times as fast as one")


def _solve_stored(path: str) -> None:
    """Solve the system in an HDF5 file twice, and print the second solve's time and the peak memory."""
    import h5py

    with h5py.File(path) as file:
        results = [solve(file["A"], file["b"], seed=0, backend="cpu") for _ in range(2)]
    peak = peak_bytes()
    result = results[-1]
    print(
        f"{result.elapsed:.1f} s, {peak / 1e6:.0f} MB at most, {result.status.name}, "
        f"{result.method}, {result.passes:.1f} passes"
    )


def hdf5() -> None:
    """Write a large HDF5 dataset, and solve it in a new process so that the peak memory is its own."""
    import h5py

    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/system.h5"
        with h5py.File(path, "w") as file:
            A = file.create_dataset("A", HDF5_SHAPE, float, chunks=(2000, HDF5_SHAPE[1]))
            b = file.create_dataset("b", HDF5_SHAPE[:1], float)
            for span in spans(len(A), 100_000):
                A[span] = rows = rng.random((100_000, HDF5_SHAPE[1]))
                b[span] = rows.sum(axis=1) + rng.standard_normal(len(rows))
        solve(rows[:50_000], b=rows[:50_000, 0] ** 2, backend="cpu")  # compile
        print("4 GB in HDF5: ", end="", flush=True)
        subprocess.run(
            [sys.executable, "-c", f"from bench.scaling import _solve_stored; _solve_stored({path!r})"], check=True
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (kernels, quarter, growth, startup, mapped, hdf5)}
    for chosen in [parts[name] for name in sys.argv[1:] or parts]:
        chosen()
