"""Runs every kernel on the stand-in driver, in a process that can be started under a sanitizer.

    python -m tests.support.sanitized CASE ...

A case is a launch shape's name, "sparse", "complex", or the name of a small scan. It prints the kernels that ran.
"""

import sys

import numpy as np

from rka_gpu import backends
from rka_gpu._verify import normal, ragged_sparse, small_scans
from tests import standin
from tests.support.primitives import LAUNCH_SHAPES, compare


def run(case):
    rng = np.random.default_rng(0)
    card, shape, systems, k, q = LAUNCH_SHAPES.get(case, ({}, (300, 30), 1, 3, 300))
    if case in small_scans():
        A, k = small_scans()[case], 1 + (case == "cone")
    elif case == "sparse":
        A = ragged_sparse(rng, *shape, float, np.int32)
    else:
        A = normal(rng, (systems, *shape), np.complex64 if case == "complex" else float)
    with standin.posing(**card) as gpu:
        import cupy

        backends.select("cuda").threads = 64  # ThreadSanitizer is slow with many lanes
        with cupy.cuda.using_allocator(lambda size: cupy.cuda.MemoryPointer(cupy.cuda.Memory(size), 0)):
            compare("cuda", A, systems, k, q)  # without the pool, each array has guarded ends
    return {launch.name for launch in gpu.counts.launches if launch.name.startswith("rka_")}


if __name__ == "__main__":
    print(*sorted(set().union(*map(run, sys.argv[1:]))))
