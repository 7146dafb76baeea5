"""CUDA's driver API: modules of PTX, and launches of their kernels."""

import ctypes
from functools import cache, cached_property, lru_cache

from . import native
from .abi import entry, store, store_int
from .machine import GRID_TOO_LARGE, INVALID_VALUE, LAUNCH_FAILED, CudaError, Launch, machine
from .ptx.parser import parse
from .ptx.translator import translate

_Extent = ctypes.c_uint32 * 3
_MAX_THREADS_ATTRIBUTE = 0
#: Floating point as PTX has it: no fused operation that was not asked for.
_FLAGS = ("-O1", "-w", "-march=native", "-fwrapv", "-fno-strict-aliasing", "-ffp-contract=off", "-fno-math-errno")


class _Launch(ctypes.Structure):
    _fields_ = (
        ("kernel", ctypes.c_void_p),
        ("arguments", ctypes.c_void_p),
        ("grid", _Extent),
        ("block", _Extent),
        *((name, ctypes.c_uint32) for name in ("shared_bytes", "cooperative", "interacts", "sanitized", "seed")),
        ("strict", ctypes.c_uint32),
        *((name, ctypes.c_uint64) for name in ("loaded", "most_loaded", "doubles", "most_doubles")),
        ("fault", ctypes.c_char * 160),
    )


@cache
def _scheduler():
    defines = [f"-D{native.SANITIZER.upper()}_SANITIZER"] * bool(native.SANITIZER)
    code = (native.HEADERS / "scheduler.cpp").read_text()
    return native.load(
        code, "-O2", "-std=c++17", "-U_FORTIFY_SOURCE", *defines, language="c++", mode=ctypes.RTLD_GLOBAL
    )


class Kernel:
    def __init__(self, module, name):
        self.name, self.function, self.program = name, module.functions[name], translate(module, name)
        self.ours = name.startswith("rka_")

    @cached_property
    def address(self):
        _scheduler()
        checks = [f"-fsanitize={native.SANITIZER}"] * (bool(native.SANITIZER) and self.ours)
        return ctypes.cast(native.load(self.program.code, *_FLAGS, *checks, "-lm").run, ctypes.c_void_p)

    def resident_blocks(self, threads, shared_bytes):
        """PTX has no register count, so this trusts __launch_bounds__ for no more blocks than it promises."""
        by_registers = self.function.least_blocks * self.function.most_threads // threads
        return min(machine.card.resident_blocks(threads, self.program.shared_bytes + shared_bytes), by_registers)


_module = lru_cache(32)(parse)


@cache
def _kernel(text, name):
    return Kernel(_module(text), name)


@entry()
def cuModuleLoadData(module, image):
    store(module, machine.register(ctypes.string_at(image).decode()))


@entry()
def cuModuleUnload(module):
    del machine.objects[module]


@entry()
def cuModuleGetFunction(function, module, name):
    store(function, machine.register(_kernel(machine.objects[module], ctypes.string_at(name).decode())))


@entry()
def cuFuncGetAttribute(value, attribute: int, function):
    store_int(value, machine.objects[function].function.most_threads if attribute == _MAX_THREADS_ATTRIBUTE else 0)


@entry()
def cuOccupancyMaxActiveBlocksPerMultiprocessor(blocks, function, threads: int, shared_bytes):
    store_int(blocks, machine.objects[function].resident_blocks(threads, shared_bytes))


def _launch(kernel, grid, block, shared_bytes, stream, arguments, cooperative):
    card, blocks, threads = machine.card, grid[0] * grid[1] * grid[2], block[0] * block[1] * block[2]
    shared = kernel.program.shared_bytes + shared_bytes
    for allowed, what in (
        (min(grid) > 0 and max(grid[1:]) < 2**16, "grid size"),
        (0 < threads <= kernel.function.most_threads, "block size"),
        (0 <= shared <= card.shared_per_block, "shared memory"),
    ):
        if not allowed:
            raise CudaError(INVALID_VALUE, f"{kernel.name}: the {what} is beyond the device's limits")
    if cooperative and blocks > card.cooperative * card.processors * kernel.resident_blocks(threads, shared_bytes):
        raise CudaError(GRID_TOO_LARGE, f"{kernel.name}: the cooperative grid is beyond the device's limits")

    # The arguments are copied now, and the memory that they point to is read when the kernel runs.
    parameters = kernel.function.parameters
    given = (ctypes.c_void_p * len(parameters)).from_address(arguments)
    values = [
        ctypes.create_string_buffer(ctypes.string_at(at, p.size), 64 + p.size)
        for at, p in zip(given, parameters, strict=True)
    ]
    record = Launch(kernel.name, machine.current, blocks, threads, shared, cooperative)
    machine.counts.launches.append(record)
    flags = cooperative, kernel.program.interacts, bool(native.SANITIZER)

    def run():
        pointers = (ctypes.c_void_p * len(values))(*map(ctypes.addressof, values))
        seed = machine.streams.order.getrandbits(30)
        launch = _Launch(kernel.address, ctypes.addressof(pointers), grid, block, shared, *flags, seed, kernel.ours)
        _scheduler().execute(ctypes.byref(launch))
        record.loaded, record.most_loaded = launch.loaded, launch.most_loaded
        record.doubles, record.most_doubles = launch.doubles, launch.most_doubles
        if launch.fault:
            raise CudaError(LAUNCH_FAILED, f"{kernel.name}: {launch.fault.decode()}")

    machine.enqueue(stream, run)


for _name, _cooperative in (("cuLaunchKernel", False), ("cuLaunchCooperativeKernel", True)):

    @entry(_name)
    def launch(
        function, gx: int, gy: int, gz: int, bx: int, by: int, bz: int, shared_bytes: int, stream, arguments,
        *, cooperative=_cooperative,
    ):  # fmt: skip
        _launch(machine.objects[function], (gx, gy, gz), (bx, by, bz), shared_bytes, stream, arguments, cooperative)
