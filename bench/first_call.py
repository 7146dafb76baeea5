"""Whole scripts that make one call, beside the same script with SciPy's `lstsq`: python -m bench.first_call

Each is timed with nothing compiled, then while the `cpu` back end compiles, and then with all compiled.
"""

from __future__ import annotations

import os
import statistics
import subprocess
import sys
import tempfile
import time

from rka_gpu.backends import AUTO_VARIABLE

from .common import duration

#: The start of every script, which makes a noisy system.
_DATA = """
import numpy as np
rng = np.random.default_rng(0)
A = rng.standard_normal((100_000, 50))
b = A @ rng.standard_normal(50) + rng.standard_normal(100_000)
"""
#: The rest of the peer's script.
_PEER = "import scipy.linalg; scipy.linalg.lstsq(A, b)"
#: Our calls, each of which gets a script.
_CALLS = ("solve(A, b)", "solve(A, b, bounds=(0, None))", "rka(A, b)")
#: A time is the median of this many runs.
_REPEATS = 5


def _seconds(script: str, cache: str, backend: str = "auto") -> float:
    """Return the time of the script in a new process that sees no GPU, and keeps its kernels in the folder `cache`."""
    environment = os.environ | {"NUMBA_CACHE_DIR": cache, AUTO_VARIABLE: backend, "CUDA_VISIBLE_DEVICES": ""}
    started = time.perf_counter()
    subprocess.run([sys.executable, "-c", _DATA + script], env=environment, check=True)
    return time.perf_counter() - started


def _against_the_peer(script: str, cache: str) -> str:
    """Run the script and the peer's in turn, and return our median time and its ratio to the peer's, as text."""
    pairs = [(_seconds(script, cache), _seconds(_PEER, cache)) for _ in range(_REPEATS)]
    ours, theirs = map(statistics.median, zip(*pairs, strict=True))
    return f"{duration(ours)}, {ours / theirs:.1f} times SciPy's"


def main() -> None:
    for call in _CALLS:
        script = f"import rka_gpu; rka_gpu.{call}"
        with tempfile.TemporaryDirectory() as cache:
            empty = _against_the_peer(script, cache)
            compiling = duration(_seconds(script, cache, "cpu"))
            print(f"{call}: empty cache {empty}; compiling {compiling}; then {_against_the_peer(script, cache)}")


if __name__ == "__main__":
    main()
