"""Machine code: compiling C, and leading calls of CUDA's C functions to Python."""

import atexit
import ctypes
import hashlib
import os
import subprocess
import sys
from pathlib import Path

HEADERS = Path(__file__).parent / "ptx"
CACHE = Path(os.environ.get("STANDIN_CACHE") or Path(__file__).parents[2] / "build" / "standin")
#: "thread" or "address". The process must then be started with that runtime preloaded; see `sanitized`.
SANITIZER = os.environ.get("STANDIN_SANITIZER", "")

_HEADER_TEXT = "".join(path.read_text() for path in sorted(HEADERS.glob("*.h")))
_PAGE = 4096


def _tool(*command, text=None):
    plain = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
    done = subprocess.run(command, input=text, text=True, capture_output=True, env=plain)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


def cached(key, suffix, make):
    """The file that make(path) writes for this key. Processes may race for it."""
    path = CACHE / (hashlib.sha256(repr(key).encode()).hexdigest()[:24] + suffix)
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}")
        make(partial)
        partial.replace(path)
    return path


def load(code, *flags, language="c", mode=ctypes.RTLD_LOCAL):
    def build(path):
        compiler = "g++" if language == "c++" else "gcc"
        _tool(compiler, "-shared", "-fPIC", f"-I{HEADERS}", "-x", language, "-", "-o", path, *flags, text=code)

    return ctypes.CDLL(str(cached((code, flags, _HEADER_TEXT), ".so", build)), mode)


def sanitized(sanitizer):
    """The environment for a subprocess whose kernels run under that sanitizer."""
    nvrtc = [str(folder) for entry in sys.path for folder in Path(entry).glob("nvidia/cu13/lib")]
    return os.environ | {
        "LD_LIBRARY_PATH": os.pathsep.join(nvrtc),  # the sanitizers' dlopen ignores NVRTC's own search path
        "STANDIN_SANITIZER": sanitizer,
        "LD_PRELOAD": _tool("gcc", f"-print-file-name=lib{sanitizer[0]}san.so").strip(),
        "TSAN_OPTIONS": "halt_on_error=1 history_size=0",
        "ASAN_OPTIONS": "detect_leaks=0 detect_stack_use_after_return=0",
        "OPENBLAS_NUM_THREADS": "1",
    }


def symbols(path, *flags):
    """The lines of `nm`, split into words."""
    listing = cached(
        (str(path), flags, os.stat(path).st_mtime), ".txt", lambda to: to.write_text(_tool("nm", *flags, path))
    )
    return [line.split() for line in listing.read_text().splitlines()]


_callbacks = []


def library(soname, functions):
    """Load a library of that name whose functions jump to ctypes callbacks. Returns each one's address.

    Destructors still call CUDA when Python can no longer run a callback, so at exit they all just succeed.
    """
    code = "int closed;\n" + "".join(
        f'void* target_{name};\n__asm__(".pushsection .text; .globl {name}; .type {name}, @function; {name}: '
        f"mov closed@GOTPCREL(%rip), %r11; cmpl $0, (%r11); jne 1f; mov target_{name}@GOTPCREL(%rip), %r11; "
        'jmp *(%r11); 1: xor %eax, %eax; ret; .popsection");\n'
        for name in functions
    )
    loaded = load(code, f"-Wl,-soname,{soname}", "-Wl,--default-symver")
    for name, callback in functions.items():
        _callbacks.append(callback)
        ctypes.c_void_p.in_dll(loaded, f"target_{name}").value = ctypes.cast(callback, ctypes.c_void_p).value
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(_callbacks))
    atexit.register(setattr, ctypes.c_int.in_dll(loaded, "closed"), "value", 1)
    return {name: ctypes.cast(loaded[name], ctypes.c_void_p).value for name in functions}


def redirect(address, target):
    """Overwrite the start of a loaded function with `movabs $target, %r11; jmp *%r11`."""
    readable_writable_executable = 7
    page = ctypes.c_void_p(address - address % _PAGE)
    assert ctypes.CDLL(None).mprotect(page, ctypes.c_size_t(2 * _PAGE), readable_writable_executable) == 0
    ctypes.memmove(address, b"\x49\xbb" + target.to_bytes(8, "little") + b"\x41\xff\xe3", 13)


def repoint(capsule, target):
    """Make a capsule hold another address."""
    assert ctypes.pythonapi.PyCapsule_SetPointer(ctypes.py_object(capsule), ctypes.c_void_p(target)) == 0
