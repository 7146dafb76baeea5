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

#: The packages whose versions are shown, if they are installed.
_PACKAGES = ("numpy", "scipy", "numba", "cupy", "cupy-cuda12x", "cupy-cuda13x", "nvidia-ml-py", "mpi4py")


def describe(parser: argparse.ArgumentParser) -> None:
    """Add the exit codes to the help of `rka-gpu check`, which has no options of its own."""
    parser.epilog = "Exits with 1 on a mismatch, and with 3 if the back end that was asked for is unusable."


def _print_machine() -> None:
    """Print the versions of Python and the packages, and what NVML reports of the driver and each GPU."""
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


def _public_mismatches(backend: Backend) -> list[str]:
    """Run `rka` and `solve` on the back end. Return the name of each whose x differs from the reference's."""
    rng = np.random.default_rng(1)
    A = normal(rng, (4200, 33)) @ np.triu(np.ones((33, 33)))
    b = normal(rng, 4200)
    calls = {"rka": partial(rka, A, b, q=140, iterations=10, seed=0), "solve": partial(solve, A, b, seed=0)}
    return [
        name for name, call in calls.items() if not agrees(call(backend=backend.name).x, call(backend="numpy").x, 1e-10)
    ]


def cases(backend: Backend) -> Iterator[tuple[str, Callable[[], list[str]]]]:
    """Yield a label and a comparison for each case. Calling the comparison returns the names of what mismatches.

    The matrices are small, but between them they reach every instantiation and launch shape of the kernels.
    """
    rng = np.random.default_rng(0)
    compare = partial(mismatches, backend)  # it then takes A, the number of systems, the number of targets, and q
    for dtype in (np.float64, np.float32, np.complex128, np.complex64):
        yield f"dense {dtype.__name__}", partial(compare, normal(rng, (1, 597, 24), dtype), 1, 2, 300)
        yield f"sparse {dtype.__name__}", partial(compare, ragged_sparse(rng, 90, 70, dtype, np.int32), 1, 2, 500)
    yield "64-bit indices", partial(compare, ragged_sparse(rng, 30, 3000, np.float64, np.int64), 1, 1, 70)
    for n in (1, 33, 256, 2000, 7001):
        yield f"{n} columns", partial(compare, normal(rng, (1, 20, n)), 1, 5 if n == 33 else 1, 33)
    yield "batch", partial(compare, normal(rng, (9, 50, 10)), 9, 1, 7)
    in_small_pieces = partial(StreamedOperator, piece_bytes=4000)
    yield "streamed", partial(compare, normal(rng, (1, 200, 12)), 1, 1, 7, in_small_pieces)
    for k, (name, rays) in enumerate(small_scans().items(), 1):
        yield f"rays, {name}", partial(compare, rays, 1, k, 400)
    yield "rka and solve", partial(_public_mismatches, backend)


def _run_cases(backend: Backend) -> bool:
    """Run each case and print its verdict. Return whether all agree with the reference."""
    good = True
    for label, case in cases(backend):
        started = time.perf_counter()
        wrong = case()
        verdict = f"MISMATCH in {', '.join(wrong)}" if wrong else "ok"
        print(f"  {label:20} {verdict} ({time.perf_counter() - started:.1f} s)", flush=True)
        good &= not wrong
    return good


def run(arguments: argparse.Namespace) -> int:
    """Check the named back end, or each usable one. Return 1 on a mismatch, and else 0."""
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
            good &= _run_cases(backend)
    print("No mismatch." if good else "A back end DISAGREES with the reference: do not use it.")
    return 0 if good else 1
