"""Python functions as C entry points. A parameter is an address or a size, unless it is annotated as `int`."""

import ctypes
import gc
import inspect
import re
import threading
import time
import traceback

from .machine import CudaError, machine

_UNKNOWN_ERROR = 999
_entries = {}
_one_at_a_time = threading.RLock()


def entry(*names):
    """Register a function under these C names, or under its own."""

    def register(function):
        _entries.update(dict.fromkeys(names or [function.__name__], function))
        return function

    return register


def registered(prefix):
    return [name for name in _entries if re.match(prefix, name)]


def store(address, value, kind=ctypes.c_size_t):
    kind.from_address(address).value = value


def store_int(address, value):
    store(address, value, ctypes.c_int)


def callback(name, failure=None):
    """The C function of that name. It returns 0 or an error code: `failure` where a library has its own codes."""

    def missing():
        raise NotImplementedError(f"the stand-in has no {name}")

    function = _entries.get(re.sub(r"(_v\d|_ptsz|_ptds)+$", "", name), missing)
    parameters = inspect.signature(function).parameters.values()
    kinds = [ctypes.c_int if p.annotation is int else ctypes.c_size_t for p in parameters if p.kind != p.KEYWORD_ONLY]

    def guarded(*arguments):
        with _one_at_a_time:
            collecting, started = gc.isenabled(), time.perf_counter()
            gc.disable()  # a destructor would call back in, in the middle of this call
            try:
                return function(*arguments) or 0
            except CudaError as error:
                machine.last_error.value = str(error).encode()[:1999]
                return failure or error.code
            except BaseException:
                traceback.print_exc()
                machine.last_error.value = traceback.format_exc().encode()[-1999:]
                return failure or _UNKNOWN_ERROR
            finally:
                machine.counts.seconds += time.perf_counter() - started
                if collecting:
                    gc.enable()

    return ctypes.CFUNCTYPE(ctypes.c_size_t, *kinds)(guarded)
