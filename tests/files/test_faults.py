"""Interruptions, damaged caches, full disks and files that expand without end are survived or clearly reported."""

import gzip
import os
import subprocess
import sys
import textwrap
import threading
import tracemalloc

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from rka_gpu import ConvergenceWarning, solve
from rka_gpu.backends.blas_threads import threads_for

posix = pytest.mark.skipif(os.name != "posix", reason="it needs resource limits")


def python(code, **environment):
    command = [sys.executable, "-c", textwrap.dedent(code)]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, env=os.environ | environment)


def test_ctrl_c_while_a_thread_starts_lets_the_process_end():
    done = python("""
        import threading
        from rka_gpu.backends.cpu import team

        def start(thread, start=threading.Thread.start):
            start(thread)
            raise KeyboardInterrupt

        threading.Thread.start = start
        team.run(lambda worker, counters: None, 2)
    """)
    assert "KeyboardInterrupt" in done.stderr


_DRAW = """
    from rka_gpu.backends.cpu import CpuBackend
    print(CpuBackend().draw(1, 1, 0, 4, 100, None, False))
"""


@pytest.mark.slow
@pytest.mark.parametrize(("suffix", "share"), [("nbi", 0), ("nbi", 0.5), ("nbc", 0), ("nbc", 0.5)])
def test_a_damaged_cache_is_compiled_again(tmp_path, suffix, share):
    first = python(_DRAW, NUMBA_CACHE_DIR=str(tmp_path))
    (file,) = tmp_path.rglob(f"*.{suffix}")
    whole = file.read_bytes()
    file.write_bytes(whole[: int(share * len(whole))])
    again = python(_DRAW, NUMBA_CACHE_DIR=str(tmp_path))
    assert again.stdout == first.stdout != "" and file.stat().st_size > 0.9 * len(whole)


_FULL_DISK = """
    import resource, signal
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (600, 600))
"""


@posix
@pytest.mark.slow
def test_kernels_run_uncached_on_a_full_disk(tmp_path):
    done = python(_FULL_DISK + _DRAW, NUMBA_CACHE_DIR=str(tmp_path))
    assert done.returncode == 0 and done.stdout.startswith("[["), done.stderr


@posix
def test_an_output_on_a_full_disk_names_the_file_and_the_cause(tmp_path):
    np.savez(tmp_path / "system.npz", A=np.eye(200), b=np.ones(200))
    done = python(f"""{_FULL_DISK}
    from rka_gpu._cli import main
    raise SystemExit(main(["solve", r"{tmp_path}/system.npz", "-o", r"{tmp_path}/x.npy", "--backend", "numpy"]))
    """)
    assert done.returncode == 2 and "x.npy: it cannot be written (File too large)" in done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["system.npz"]


def test_our_limit_on_blas_and_the_users_both_hold_across_threads():
    def threads():
        return {info["num_threads"] for info in threadpool_info() if info["user_api"] == "blas"}

    def limited():
        with threads_for(1e6):
            seen.append(threads())

    def worker():
        limited()
        done.set()
        leave.wait()

    seen, done, leave, before = [], threading.Event(), threading.Event(), threads()
    limited()
    (thread := threading.Thread(target=worker)).start()
    done.wait()
    with threadpool_limits(3, "blas"):  # while the worker lives on
        seen.append(threads())
    leave.set()
    thread.join()
    assert seen == [{1}, {1}, {3}] and threads() == before


@pytest.mark.slow
def test_a_large_square_row_source_gets_no_factor():
    class Rows:
        shape, dtype = (20_000, 20_000), np.dtype(np.float32)

        def __getitem__(self, rows):
            return np.eye(rows.stop - rows.start, 20_000, rows.start, np.float32)

    tracemalloc.start()
    try:
        with pytest.warns(ConvergenceWarning):
            solve(Rows(), np.ones(20_000), callback=lambda progress: True, backend="cpu")
        assert tracemalloc.get_traced_memory()[1] < 300e6
    finally:
        tracemalloc.stop()


_BANNER = b"%%MatrixMarket matrix coordinate real general\n2 1 1\n"


@pytest.mark.parametrize(
    ("name", "start", "line", "cause"),
    [
        ("A.mtx.gz", _BANNER, b"1 1 1.000000000000000000000000\n", "far longer than the 1 entries"),
        ("A.mtx.gz", _BANNER, b"\n", "far longer than the 1 entries"),
        ("A.csv.gz", b"", b"\n", "no row of numbers"),
        ("A.csv.gz", b"a,c\n1,2\n3,5\n", b"\n", "nearly all lines up to here are empty"),
        ("A.csv.gz", b"a,c\n1,2\n3,5\n", b" " * 4000 + b"\n", "nearly all lines up to here are empty"),
    ],
    ids=["entries", "empty market", "empty table", "empty lines", "spaces"],
)
@pytest.mark.slow
def test_a_file_that_expands_to_20_gb_is_refused(run, name, start, line, cause):
    member = gzip.compress(line * (20_000_000 // len(line)))
    assert cause in run(name, "b.txt", files={name: gzip.compress(start) + member * 1000, "b.txt": "1\n2\n"}, code=2)
