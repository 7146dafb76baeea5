"""The back ends, and the choice among them. Nothing in this package is public.

A back end is a place where arrays live, with the few *primitives* that the algorithms are written in. Numba and CuPy
are imported only when their back end is chosen. In reading order:

- `base.py`, `interface.py`: the shapes and values, and the primitives that take and give them.
- `reference.py`: the `numpy` back end, which the kernels of `cpu/` and `cuda/` are tested against.
- `philox.py`, `small.py`, `conjugate.py`, `active_set.py`, `packed.py`, `pairs.py`: what single kernels compute.
- `rays.py`, `tracer.py`, `variation.py`: the same for tomography.
- `streamed.py`, `row_source.py`, `linear_operator.py`, `bordered.py`: matrices that are not one array in memory.
- `linalg.py`, `products.py`, `csr_product.py`, `blas_threads.py`: helpers for linear algebra.
"""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Callable
from typing import Any

from numpy import memmap

from .._result import BackendUnavailableError
from . import base
from .interface import Backend, Operator
from .linear_operator import ProductOperator, Products
from .reference import NumpyBackend
from .row_source import RowSource
from .streamed import StreamedOperator

CHOICES = ("numpy", "cpu", "cuda", "auto")
#: The environment variable that names the back end which "auto" stands for.
AUTO_VARIABLE = "RKA_GPU_BACKEND"
#: The causes of an unusable GPU that have been warned of.
_reported: set[str] = set()


def caller_stacklevel() -> int:
    """Return the stack level of the first caller outside this package, for a warning's location."""
    frame, level = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("rka_gpu."):
        frame, level = frame.f_back, level + 1
    return level


def place(backend: Backend, A: Any, reserve: int, access: base.Access) -> Operator:
    """Return the operator for a caller's A, whole or streamed, leaving `reserve` bytes for the call's other arrays."""
    if isinstance(A, Products):
        return ProductOperator(backend, A)
    if backend.name != "cuda" and isinstance(A, memmap | RowSource):
        return StreamedOperator(backend, A, base.MAPPED_PIECE_BYTES)
    return backend.operator(A, access, reserve)


def select(
    choice: str | Backend, arrays: dict[str, Any] | None = None, local_rank: Callable[[], int] | None = None
) -> Backend:
    """Return the back end named by `choice`, or `choice` itself if it is a back end.

    The GPU is the one that holds `arrays`, or else the local MPI rank's. If a GPU is present but unusable, "auto" warns
    once and takes the CPU.
    """
    if isinstance(choice, Backend):
        return choice
    name = _meaning_of_auto() if choice == "auto" else choice
    if name in ("cuda", "auto"):
        from .cuda import device

        try:
            if name == "cuda" or device.present():
                return device.open_backend(arrays or {}, local_rank)
        except BackendUnavailableError as error:
            if name == "cuda":
                raise
            if str(error) not in _reported:
                _reported.add(str(error))
                warnings.warn(
                    f"using the CPU, because the GPU is unusable: {error}",
                    RuntimeWarning,
                    stacklevel=caller_stacklevel(),
                )
    return _on_host(name)


def auto_on_host() -> Backend:
    """Return the back end that "auto" stands for in work that has to stay off the GPU."""
    return _on_host(_meaning_of_auto())


def _meaning_of_auto() -> str:
    """Return the back end's name that the environment gives for "auto", or "auto" if it gives none."""
    name = os.environ.get(AUTO_VARIABLE) or "auto"
    if name not in CHOICES:
        raise ValueError(f"the environment variable {AUTO_VARIABLE} must be one of {', '.join(CHOICES)}, not {name!r}")
    return name


def _on_host(name: str) -> Backend:
    """Return the host back end of that name. Any but "numpy" and "cpu" gets the one that compiles only when it pays."""
    if name == "numpy":
        return NumpyBackend()
    try:
        from .cpu import CpuBackend
        from .cpu.tiered import TieredBackend
    except ImportError as error:
        raise BackendUnavailableError(
            f"Numba does not load ({error}); reinstall it with `pip install -U numba`, or use backend='numpy'"
        ) from error
    return CpuBackend() if name == "cpu" else TieredBackend()
