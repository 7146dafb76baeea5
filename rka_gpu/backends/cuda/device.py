"""Finding a GPU that works, and saying exactly why if there is none."""

from __future__ import annotations

import ctypes
import os
import sys
from collections.abc import Callable
from functools import cache
from importlib import metadata
from typing import Any

from numpy.lib import NumpyVersion

from ..._result import BackendUnavailableError
from ..base import gpu_index, on_gpu
from .backend import CudaBackend

#: The oldest CuPy that is supported.
_OLDEST_CUPY = "14.0.1"
#: The names under which CuPy is distributed. No two of them can share an environment.
CUPY_PACKAGES = ("cupy-cuda13x", "cupy-cuda12x", "cupy-cuda11x", "cupy")
#: The extra of rka_gpu that goes with each package that has one.
_EXTRAS = {"cupy-cuda13x": "cuda13", "cupy-cuda12x": "cuda12"}
#: CUDA's error code for a driver library that is only a stub to link against.
_STUB_DRIVER = 34
#: CUDA's error code for a driver that is missing, or older than the runtime.
_OLD_DRIVER = 35
#: CUDA's error code for a driver that sees no GPU.
_NO_DEVICE = 100


@cache
def _driver_sees_gpu() -> bool:
    """Return whether NVIDIA's driver is installed and has a device, asking it directly."""
    try:
        driver = ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    return driver.cuInit(0) not in (_STUB_DRIVER, _NO_DEVICE)


def present() -> bool:
    """Return whether there is a GPU, usable or not. This does not import CuPy, which takes a second."""
    cupy = sys.modules.get("cupy")
    return _driver_sees_gpu() or (cupy is not None and bool(cupy.is_available()))


def _installed_cupys() -> list[str]:
    return [name for name in CUPY_PACKAGES if any(metadata.distributions(name=name))]


def _install_advice() -> str:
    """Return advice on getting a CuPy that works, with its CUDA libraries, and never a second beside the first."""
    installed = _installed_cupys()
    fresh = "run `pip install '.[cuda13]'` in a clone of rka_gpu (or `[cuda12]`, for a driver older than 580)"
    if not installed:
        return fresh
    if len(installed) > 1 or installed == ["cupy-cuda11x"]:
        return f"remove what is there with `pip uninstall {' '.join(installed)}`, and then {fresh}"
    if installed[0] in _EXTRAS:
        extra = _EXTRAS[installed[0]]
        return f"keep {installed[0]}, and run `pip install '.[{extra}]'` in a clone of rka_gpu to complete it"
    return "update this CuPy and its CUDA toolkit in the way that they were installed, as with conda"


def import_cupy() -> Any:
    """Return the CuPy module. Raise BackendUnavailableError, with advice, if it is missing, broken or too old."""
    try:
        import cupy
    except ImportError as error:
        missing = isinstance(error, ModuleNotFoundError) and error.name == "cupy"
        cause = "CuPy is not installed" if missing else f"CuPy does not load ({_brief(error)})"
        raise BackendUnavailableError(f"{cause}; {_install_advice()}, or use backend='cpu'") from error
    if NumpyVersion(cupy.__version__) < _OLDEST_CUPY:
        raise BackendUnavailableError(f"CuPy {cupy.__version__} is older than {_OLDEST_CUPY}; {_install_advice()}")
    return cupy


def _brief(error: Exception) -> str:
    """Return the start of an error's message, on one line."""
    return " ".join(str(error).split())[:300]


def _version(number: int) -> str:
    """Return a CUDA version number such as 12040 as "12.4"."""
    return f"{number // 1000}.{number % 1000 // 10}"


def device_count(cupy: Any) -> int:
    """Return the number of GPUs. Raise BackendUnavailableError, with the cause, if CUDA does not start."""
    runtime = cupy.cuda.runtime
    try:
        return int(runtime.getDeviceCount())
    except runtime.CUDARuntimeError as error:
        if error.status == _NO_DEVICE:
            cause = "no GPU is visible; check `nvidia-smi` and CUDA_VISIBLE_DEVICES"
        elif error.status not in (_OLD_DRIVER, _STUB_DRIVER):
            cause = f"CUDA does not start ({_brief(error)}); if this is a forked process, spawn it instead"
        elif driver := runtime.driverGetVersion():
            cause = (
                f"the NVIDIA driver supports CUDA {_version(driver)}, which is too old for this CuPy; "
                "update the driver, or uninstall this CuPy and then install the one that matches it"
            )
        else:
            cause = "no NVIDIA driver was found; install one"
        raise BackendUnavailableError(f"{cause}, or use backend='cpu'") from error


@cache
def _opened(cupy: Any, index: int) -> CudaBackend | str:
    """Return the back end for a GPU after trying all that it relies on, or a message that says why it fails."""
    try:
        backend = CudaBackend(cupy, index)
        capability = int(backend.device.compute_capability)
        if capability < 70:
            return f"GPU {index} has compute capability {capability / 10}, and 7.0 is needed; use backend='cpu'"
        backend.try_libraries()
    except MemoryError as error:  # this may be temporary, so it is raised and not cached
        raise BackendUnavailableError(str(error)) from error
    except Exception as error:
        return (
            f"GPU {index} cannot run the kernels ({type(error).__name__}: {_brief(error)}); if a CUDA library "
            f"or header is missing, {_install_advice()}"
        )
    return backend


if hasattr(os, "register_at_fork"):  # pragma: no branch (Windows has no fork)
    os.register_at_fork(after_in_child=_opened.cache_clear)


def open_backend(arrays: dict[str, Any], local_rank: Callable[[], int] | None) -> CudaBackend:
    """Return the back end on the GPU that holds `arrays`; or else the local MPI rank's, or CuPy's current one.

    Raise BackendUnavailableError if that GPU is unusable, and ValueError if the arrays are on several.
    """
    cupy = import_cupy()
    count = device_count(cupy)
    homes = {name: gpu_index(a) for name, a in arrays.items() if on_gpu(a)}
    if len(set(homes.values())) > 1:
        places = " and ".join(f"{name} is on GPU {index}" for name, index in homes.items())
        raise ValueError(f"{places}; move them to one device")
    index = next(iter(homes.values()), None)
    if index is None:
        index = local_rank() % count if local_rank else cupy.cuda.Device().id
    opened = _opened(cupy, index)
    if isinstance(opened, str):
        raise BackendUnavailableError(opened)
    return opened
