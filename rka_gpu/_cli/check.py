"""Show versions and devices, and compare each usable back end with the NumPy reference."""

from __future__ import annotations

import argparse
import platform
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from importlib import metadata

import numpy as np

from .. import BackendUnavailableError, __version__, _nvml, backends, rka, solve
from .._verify import agrees, mismatches, normal, ragged_sparse, small_scans
from ..backends.interface import Backend
from ..backends.streamed import StreamedOperator

_PACKAGES = ("numpy", "scipy", "numba", "cupy", "cupy-cuda12x", "cupy-cuda13x", "nvidia-ml-py", "mpi4py")


def describe(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Exits with 1 on a mismatch, and with 3 if the back end that was asked for is unusable."


def _print_machine() -> None:
    print(f"rka-gpu {__version__}, Python {platform.python_version()}, {platform.platform()}")
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            print(f"  {package} {metadata.version(package)}")
    with _nvml.opened() as nvml:
        print(f"NVML: {nvml.problem or 'driver ' + str(nvml.read('nvmlSystemGetDriverVersion'))}")
        for index, handle in enumerate(nvml.handles()):
            readings = ", ".join(
                f"{name} {value}" for name, value in nvml.describe(handle).items() if value is not None
            )
            print(f"  device {index}: {readings}")


def _public_calls(backend: Backend) -> list[str]:
    rng = np.random.default_rng(1)
    A, b = normal(rng, (4200, 33)) @ np.triu(np.ones((33, 33))), normal(rng, 4200)
    calls = {"rka": partial(rka, A, b, q=140, iterations=10, seed=0), "solve": partial(solve, A, b, seed=0)}
    return [
        name for name, call in calls.items() if not agrees(call(backend=backend.name).x, call(backend="numpy").x, 1e-10)
    ]


def cases(backend: Backend) -> Iterator[tuple[str, Callable[[], list[str]]]]:
    """Every instantiation and launch shape, in matrices of a few rows."""
    rng = np.random.default_rng(0)
    compare = partial(mismatches, backend)
    for dtype in (np.float64, np.float32, np.complex128, np.complex64):
        yield f"dense {dtype.__name__}", partial(compare, normal(rng, (1, 597, 24), dtype), 1, 2, 300)
        yield (
            f"sparse {dtype.__name__}",
            partial(compare, ragged_sparse(rng, 90, 70, dtype, np.int32), 1, 2, 500),
        )
    yield "64-bit indices", partial(compare, ragged_sparse(rng, 30, 3000, np.float64, np.int64), 1, 1, 70)
    for n in (1, 33, 256, 2000, 7001):
        yield f"{n} columns", partial(compare, normal(rng, (1, 20, n)), 1, 5 if n == 33 else 1, 33)
    yield "batch", partial(compare, normal(rng, (9, 50, 10)), 9, 1, 7)
    yield (
        "streamed",
        partial(compare, normal(rng, (1, 200, 12)), 1, 1, 7, partial(StreamedOperator, piece_bytes=4000)),
    )
    for k, (name, rays) in enumerate(small_scans().items(), 1):
        yield f"rays, {name}", partial(compare, rays, 1, k, 400)
    yield "rka and solve", partial(_public_calls, backend)


def _passes(backend: Backend) -> bool:
    good = True
    for label, case in cases(backend):
        started = time.perf_counter()
        wrong = case()
        verdict = f"MISMATCH in {', '.join(wrong)}" if wrong else "ok"
        print(f"  {label:20} {verdict} ({time.perf_counter() - started:.1f} s)", flush=True)
        good &= not wrong
    return good


def run(arguments: argparse.Namespace) -> int:
    _print_machine()
    print("numpy: usable; it is the reference")
    good = True
    for name in ("cpu", "cuda") if arguments.backend == "auto" else (arguments.backend,):
        try:
            backend = backends.select(name)
        except BackendUnavailableError as error:
            if arguments.backend == name:
                raise
            print(f"{name}: not usable: {error}")
            continue
        if name != "numpy":
            print(f"{name}: usable; the first comparison also compiles its kernels", flush=True)
            good &= _passes(backend)
    print("No mismatch." if good else "A back end DISAGREES with the reference: do not use it.")
    return 0 if good else 1
