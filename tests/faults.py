"""Runs kernels in the emulator, in a process that can be started under a sanitizer.

    python -m tests.faults KERNEL_FOLDER CASE ...

A case is a launch shape's name, "sparse", or "complex".
"""

import sys
from pathlib import Path

import numpy as np

from rka_gpu._verify import normal, ragged_sparse
from rka_gpu.backends.cuda import source

from . import emulator
from .primitives import LAUNCH_SHAPES, compare


def run(case):
    rng = np.random.default_rng(0)
    device, shape, systems, k, q = LAUNCH_SHAPES.get(case, ({}, (300, 30), 1, 3, 300))
    if case == "sparse":
        A = ragged_sparse(rng, *shape, float, np.int32)
    else:
        A = normal(rng, (systems, *shape), np.complex64 if case == "complex" else float)
    with emulator.installed(**device) as gpu:
        compare("cuda", A, systems, k, q)
    return {launch.name for launch in gpu.launches}


if __name__ == "__main__":
    source.directory = lambda: Path(sys.argv[1])
    print(*sorted(set().union(*map(run, sys.argv[2:]))))
