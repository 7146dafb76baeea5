"""The host's own time for a batch on the `cuda` back end: `python -m tests.tools.host_work`.

It is the time of a call on the stand-in driver, less what the stand-in itself spends. So it is that of Python, NumPy
and CuPy, without the driver. Running the kernels would take a minute, and leave the host's caches cold as no GPU does.
So they run once, on a few systems. The timed calls have many copies of those, and get copies of the same downloads.
"""

import ctypes
import time
from contextlib import contextmanager
from unittest import mock

import numpy as np

from rka_gpu import backends, solve
from tests import standin
from tests.support.problems import normal

#: The kernels really run on this many systems.
DISTINCT = 100
#: Each batch is timed this many times.
ROUNDS = 200


@contextmanager
def _copies_only(gpu, replace):
    """Queue `replace(action, target, size)` for each copy, and `replace(action)` for other work."""
    enqueue = gpu.enqueue

    def instead(stream, action=None, after=None):
        copies = getattr(action, "func", None) is ctypes.memmove
        return enqueue(stream, action and (replace(action, *action.args[::2]) if copies else replace(action)), after)

    with mock.patch.object(gpu, "enqueue", instead):
        yield


def replayed(gpu, systems):
    """A function that solves that many systems of 64 x 8 on the device, and the result for the first few."""
    import cupy

    backends.select("cuda")
    rng, downloads = np.random.default_rng(0), []
    A, b = cupy.asarray(normal(rng, (DISTINCT, 64, 8))), cupy.asarray(normal(rng, (DISTINCT, 64)))

    def record(action, target=None, size=0):
        def copy():
            action()
            downloads.append(ctypes.string_at(target, size) * (systems // DISTINCT))

        return copy if size else action

    with _copies_only(gpu, record):
        first = solve(A, b)
    A, b = cupy.empty((systems, 64, 8)), cupy.empty((systems, 64))

    def call():
        recorded = iter(downloads)
        with _copies_only(gpu, lambda _, to=None, size=0: lambda: size and ctypes.memmove(to, next(recorded), size)):
            counts, started = gpu.recount(), time.perf_counter()
            return solve(A, b), time.perf_counter() - started - counts.seconds

    return call, first


if __name__ == "__main__":
    with standin.posing(standin.H100) as gpu:
        batches = {systems: (*replayed(gpu, systems), []) for systems in (DISTINCT, 100_000)}
        for _ in range(ROUNDS):  # in turn, so that both meet the same load
            for call, first, times in batches.values():
                call()
                (result, seconds), returned = call(), time.perf_counter()
                figures = result.residual_norm, result.error_estimate, result.status, result.rank
                times.append((seconds, time.perf_counter() - returned))
                assert result.converged.all() and np.array_equal(figures[0][-DISTINCT:], first.residual_norm)
        for systems, (_, _, times) in batches.items():
            inside, reading = 1e3 * np.median(times, axis=0)
            print(f"{systems:,} systems of 64 x 8: {inside:.2f} ms in the call, {reading:.2f} ms to read every figure")
