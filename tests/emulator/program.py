"""Compiles CUDA source with g++, and checks each launch against the kernel's own signature."""

import ctypes
import hashlib
import itertools
import os
import re
import subprocess
from functools import cache
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
CACHE = HERE.parents[1] / "build" / "emulator"
#: "thread" or "address". The process must then be started with that runtime preloaded; see `sanitized`.
SANITIZER = os.environ.get("EMULATOR_SANITIZER", "")


class KernelFault(Exception):
    """A kernel did something that a GPU does not allow."""


def _built(name, text, command):
    sources = "".join(path.read_text() for path in sorted(HERE.glob("*.[hc]*")))
    path = CACHE / f"{hashlib.sha256(repr((text, command, sources)).encode()).hexdigest()[:24]}-{name}"
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}")
        plain = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
        done = subprocess.run(["g++", *command, "-o", partial], input=text, text=True, capture_output=True, env=plain)
        assert done.returncode == 0, done.stderr
        partial.replace(path)
    return str(path)


@cache
def library(code, options):
    common = ["-std=c++17", "-fPIC", f"-I{HERE}", "-fno-extern-tls-init", "-c"]
    defines = [f"-D{SANITIZER.upper()}_SANITIZER"] if SANITIZER else []
    scheduler = _built("scheduler.o", "", [*common, "-O2", *defines, str(HERE / "scheduler.cpp")])
    names = re.findall(r"__global__ void\s+(?:__launch_bounds__\(.*?\)\s+)?(\w+)", code)
    exports = "".join(f"EXPORT_KERNEL({name})\n" for name in names)
    checks = ["-fsanitize=alignment,null", *([f"-fsanitize={SANITIZER}", "-g1"] if SANITIZER else [])]
    flags = [*common, "-O1", "-fno-strict-aliasing", *checks, *(o for o in options if o.startswith("-D"))]
    kernels = _built("kernels.o", f"{code}\n{exports}", [*flags, "-include", "device.h", "-x", "c++", "-"])
    return ctypes.CDLL(_built("kernels.so", "", ["-shared", "-pthread", "-Wl,-Bsymbolic", kernels, scheduler]))


def sanitized(sanitizer):
    """The environment for a subprocess whose kernels run under that sanitizer."""
    runtime = subprocess.check_output(["g++", f"-print-file-name=lib{sanitizer[0]}san.so"], text=True).strip()
    return os.environ | {
        "EMULATOR_SANITIZER": sanitizer,
        "LD_PRELOAD": runtime,
        "TSAN_OPTIONS": "halt_on_error=1 history_size=0",
        "ASAN_OPTIONS": "detect_leaks=0 detect_stack_use_after_return=0",
        "OPENBLAS_NUM_THREADS": "1",
    }


def _code(dtype):
    return f"{'V' if dtype.kind == 'c' else dtype.kind}{dtype.itemsize}"


def _argument_bytes(position, wanted, value, device_type):
    """What CuPy would pass for `value`. CuPy checks none of this, and a mismatch would be silent."""
    if value is None:
        found, data = wanted if wanted[0] == "*" else "None", np.zeros(1, np.intp)
    elif isinstance(value, device_type):
        if not value.flags.c_contiguous:
            raise TypeError(f"argument {position} is not contiguous")
        untyped = wanted == "*V0" and value.dtype.kind == "i"
        found, data = wanted if untyped else "*" + _code(value.dtype), np.array([value.data.ptr], np.intp)
    elif isinstance(value, np.ndarray) and value.size != 1:
        raise TypeError(f"argument {position} is a host array")
    else:
        data = np.array(value).reshape(1)  # a Python int becomes int64, as in CuPy
        found = _code(data.dtype)
    if found != wanted:
        raise TypeError(f"argument {position} is {found}, but the kernel takes {wanted}")
    return data


def launch(code, options, name, arguments, device_type, *shape):
    """`shape` is blocks, lanes, shared bytes, whether the launch is cooperative, and the seed of lane order."""
    compiled = library(code, options)
    describe = getattr(compiled, f"signature_{name}")
    describe.restype = ctypes.POINTER(ctypes.c_int * 3)
    parameters = itertools.takewhile(any, map(describe().__getitem__, itertools.count()))
    signature = [f"{'*' * pointer}{chr(kind)}{size}" for pointer, kind, size in parameters]
    if len(arguments) != len(signature):
        raise TypeError(f"{name} takes {len(signature)} arguments, not {len(arguments)}")
    values = [_argument_bytes(i, *pair, device_type) for i, pair in enumerate(zip(signature, arguments, strict=True))]
    pointers = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
    message = ctypes.create_string_buffer(256)
    if compiled.launch_kernel(getattr(compiled, f"call_{name}"), pointers, *map(int, shape), message):
        raise KernelFault(f"{name}: {message.value.decode()}")
