"""A stand-in CUDA driver, on which the real CuPy runs without a GPU.

`install` puts it in place of NVIDIA's libraries, before CuPy is imported. It then shows no device, except within
`posing`. Kernels are compiled by NVRTC as for users, and their PTX runs on the CPU.
"""

import ctypes
import gc
import importlib.metadata
import importlib.util
import os
import platform
import re
import sys
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from unittest import mock

from . import abi, kernels, libraries, native, runtime, signatures
from .cards import H100, RTX_4090, SMALL, T4
from .machine import DEVICES, NO_DEVICE, machine

__all__ = ["H100", "RTX_4090", "SMALL", "T4", "install", "kernels", "obstacle", "posing", "replace_gpu", "runtime"]

#: Set in the environment by `replace_gpu`.
AS_GPU = "STANDIN_AS_GPU"
#: For each version of CUDA, the version in the name of each library that CuPy loads.
_SONAMES = {
    12: {"cublas": 12, "cusolver": 11, "cusparse": 12, "cublasLt": 12, "nvJitLink": 12},
    13: {"cublas": 13, "cusolver": 12, "cusparse": 12, "cublasLt": 13, "nvJitLink": 13},
}
#: The libraries that CuPy calls, and the code of each for an internal error. It loads the others for their sake.
_FAILURES = {"cublas": 14, "cusolver": 7, "cusparse": 7}
#: How the names of the CUDA functions in each module of bindings begin.
_BINDINGS = {
    "cuda.bindings.cyruntime": "cuda",
    "cuda.bindings.cydriver": "cu",
    "nvmath.bindings.cycublas": "cublas",
    "nvmath.bindings.cycusolver": "cusolver",
    "nvmath.bindings.cycusolverDn": "cusolver",
    "nvmath.bindings.cycusparse": "cusparse",
}


@cache
def _cuda_version():
    """The major version that the installed CuPy was built for, or None."""
    return next((major for major in _SONAMES if any(importlib.metadata.distributions(name=f"cupy-cuda{major}x"))), None)


@cache
def obstacle():
    """Why the stand-in cannot run here, or None."""
    if (sys.platform, platform.machine()) != ("linux", "x86_64"):
        return "the stand-in driver needs Linux on x86-64"
    real = any(map(os.path.exists, ("/dev/nvidiactl", "/dev/dxg"))) and os.environ.get("CUDA_VISIBLE_DEVICES") != ""
    if real or AS_GPU in os.environ:
        return "it needs the stand-in driver's counts or cards; set CUDA_VISIBLE_DEVICES= to test on that"
    if not _cuda_version():
        return "the stand-in driver needs CuPy, which the test extra installs"
    return None


def _extension(name):
    (folder,) = importlib.util.find_spec("cupy_backends").submodule_search_locations
    (path,) = Path(folder, "cuda").glob(f"{name}.*.so")
    return path


def _replace_bindings():
    """From 14.3 on, CuPy takes CUDA's functions from the tables that NVIDIA's Cython bindings export."""
    for module, prefix in _BINDINGS.items():
        table = importlib.import_module(module).__pyx_capi__
        callbacks = {name: abi.callback(name, _FAILURES.get(prefix)) for name in table if name.startswith(prefix)}
        for name, target in native.library(f"lib{module}.so", callbacks).items():
            native.repoint(table[name], target)


def _replace_runtime():
    """Up to 14.2, CuPy links CUDA's runtime statically, so its functions are redirected in this process's memory."""
    path = _extension("api/runtime")
    offsets = {words[2]: int(words[0], 16) for words in native.symbols(path) if len(words) == 3 and words[1] in "tT"}
    base = ctypes.cast(ctypes.CDLL(str(path)).PyInit_runtime, ctypes.c_void_p).value - offsets["PyInit_runtime"]
    names = filter(re.compile(r"cuda[A-Z]\w+").fullmatch, offsets)
    for name, target in native.library("libstandin.so", {name: abi.callback(name) for name in names}).items():
        native.redirect(base + offsets[name], target)


@cache
def install():
    assert "cupy" not in sys.modules, "the stand-in has to be installed before CuPy is imported"
    # CUB's device-wide routines come as machine code. Its block reductions do run here, but each takes NVRTC several
    # seconds, so only one test turns them on. Without CUB, CuPy compiles reductions of its own.
    settings = {"CUPY_COMPILE_WITH_PTX": "1", "CUPY_ACCELERATORS": "", "CUPY_CACHE_DIR": str(native.CACHE / "cupy")}
    os.environ.update(settings)
    native.library("libcuda.so.1", {name: abi.callback(name) for name in abi.registered("cu[A-Z]")})
    machine.cuda_version = _cuda_version()
    for library, version in _SONAMES[machine.cuda_version].items():
        needed = native.symbols(_extension(f"libs/{library}"), "-Du") if library in _FAILURES else []
        names = [words[-1].partition("@")[0] for words in needed if words[-1].startswith(library)]
        native.library(f"lib{library}.so.{version}", {name: abi.callback(name, _FAILURES[library]) for name in names})
    if "cuda-bindings" in " ".join(importlib.metadata.requires(f"cupy-cuda{machine.cuda_version}x")):
        _replace_bindings()
    else:
        _replace_runtime()

    import cupy

    cupy.RawKernel = signatures.checking(cupy)
    cupy.cuda.thrust.lexsort, cupy.cuda.thrust.argsort = libraries.sparse.lexsort, libraries.sparse.argsort
    machine.status = 0
    cupy.get_default_memory_pool().used_bytes()  # sizes its table of devices
    machine.status = NO_DEVICE


def replace_gpu():
    """Be this process's one GPU for good. The tests that it starts then take it for a real one, and count nothing."""
    if (sys.platform, platform.machine()) != ("linux", "x86_64"):
        raise RuntimeError(obstacle())
    os.environ[AS_GPU] = "1"
    install()
    machine.status, machine.visible = 0, 1


@contextmanager
def posing(card=SMALL, *, seed=0, **changes):
    """Within this, `card` with those changes is CuPy's current device. Yields the machine.

    CuPy remembers what it learns of a device, so each card has an index of its own. 0 and 1 are both `SMALL`.
    """
    install()
    import cupy

    memory = changes.pop("memory", card.memory)
    card = card._replace(**changes)
    if card not in machine.cards:
        machine.cards.append(card)
        assert len(machine.cards) <= DEVICES
    pool = cupy.get_default_memory_pool()
    state = {"current": machine.cards.index(card), "memory": memory, "status": 0}
    state |= {"visible": machine.visible, "driver_version": machine.driver_version}
    with mock.patch.multiple(machine, **state), mock.patch.object(cupy.cuda, "_available", None):
        if pool.used_bytes():
            gc.collect()
        pool.free_all_blocks()
        machine.streams.order.seed(seed)
        machine.recount()
        try:
            yield machine
        finally:
            pool.set_limit(0)
            machine.drain(range(len(machine.cards)))
