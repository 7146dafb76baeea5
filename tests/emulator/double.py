"""A strict stand-in for CuPy, whose kernels run in the emulator. It has only the names that the package uses."""

import itertools
import sys
from collections import namedtuple
from contextlib import contextmanager
from types import ModuleType, SimpleNamespace

import numpy as np

from . import program
from .array import ndarray

Launch = namedtuple("Launch", "name blocks cooperative device arguments")


class CUDARuntimeError(RuntimeError):
    def __init__(self, status):
        super().__init__(f"CUDA error {status}")
        self.status = status


class OutOfMemoryError(MemoryError):
    def __init__(self, size, total, limit=0):
        super().__init__(size, total, limit)
        self._size = size


class StreamEvent:
    def __init__(self, gpu, stream):
        self._gpu, self._stream, self._position = gpu, stream, len(stream._pending)

    def _happen(self):
        pending = self._stream._pending
        for position in range(self._position):
            copy, pending[position] = pending[position], None
            if copy:
                copy()

    def synchronize(self):
        self._gpu.synchronisations += 1
        self._happen()


class Gpu:
    """A machine with `count` small GPUs, and a record of what was asked of them."""

    def __init__(self, *, threads=64, processors=2, shared=48 << 10, cooperative=True, memory=1 << 33, count=1):
        self.attributes = {
            "MaxThreadsPerBlock": threads,
            "MultiProcessorCount": processors,
            "MaxSharedMemoryPerBlock": shared,
            "CooperativeLaunch": int(cooperative),
        }
        self.memory, self.count, self.current = memory, count, 0
        self.status, self.driver, self.capability, self.pool_limit = 0, 13000, "86", 0
        self.used = self.peak = self.synchronisations = 0
        self.launches, self.downloads, self.pinned, self.linalg_errors = [], [], [], "ignore"
        self.cupy, self.cupyx = ModuleType("cupy"), ModuleType("cupyx")
        vars(self.cupy).update(self._arrays(), cuda=self._cuda(), RawKernel=self._raw_kernel(), __version__="14.2.0")
        vars(self.cupyx).update(self._extras())

    def allocate(self, size):
        if self.used + size > self.memory and size > 0:
            raise OutOfMemoryError(size, self.used)
        self.used += size
        self.peak = max(self.peak, self.used)

    def operand(self, value):
        """The memory behind a device array. Scalars pass; host arrays and other devices' arrays do not."""
        if isinstance(value, np.ndarray | list):
            raise TypeError(f"Unsupported type {type(value)}")
        if isinstance(value, ndarray) and value._index != self.current:
            raise ValueError("The device where the array resides is different from the current device")
        return value._values if isinstance(value, ndarray) else value

    def _occupancy(self, shared_bytes):
        return min(2, 2 * self.attributes["MaxSharedMemoryPerBlock"] // max(shared_bytes, 1))

    def _arrays(self):
        def new(values):
            return ndarray(self, values)

        def empty(shape, dtype=float):
            array = new(np.empty(shape, dtype))
            array._values.reshape(-1).view(np.uint8)[:] = 0xFF
            return array

        def asarray(a):
            assert isinstance(a, np.ndarray) and a.dtype.isnative
            return new(a.copy())

        def qr(a, mode="reduced"):
            assert self.linalg_errors == "raise", "this call would fail silently"
            return new(np.linalg.qr(self.operand(a), mode))

        pool = SimpleNamespace(free_bytes=lambda: 0, used_bytes=lambda: self.used, get_limit=lambda: self.pool_limit)
        return {
            "ndarray": ndarray,
            "empty": empty,
            "asarray": asarray,
            "zeros": lambda shape, dtype=float: new(np.zeros(shape, dtype)),
            "full": lambda shape, fill_value: new(np.full(shape, fill_value)),
            "arange": lambda start, stop=None, dtype=None: new(np.arange(start, stop, dtype=dtype)),
            "ascontiguousarray": lambda a: a if a.flags.c_contiguous else new(self.operand(a).copy()),
            "concatenate": lambda tup, axis=0: new(np.concatenate([self.operand(a) for a in tup], axis)),
            "cumsum": lambda a, axis=None: new(np.cumsum(self.operand(a), axis)),
            "rint": lambda x: new(np.rint(self.operand(x))),
            "sqrt": lambda x: new(np.sqrt(self.operand(x))),
            "where": lambda condition, x, y: new(np.where(*map(self.operand, (condition, x, y)))),
            "from_dlpack": lambda array: array._result(self.operand(array)) if type(array) is ndarray else array.lend(),
            "linalg": SimpleNamespace(qr=qr),
            "get_default_memory_pool": lambda: pool,
            "is_available": lambda: self.status == 0,
        }

    def _extras(self):
        @contextmanager
        def errstate(*, linalg):
            before, self.linalg_errors = self.linalg_errors, linalg
            try:
                yield
            finally:
                self.linalg_errors = before

        def empty_pinned(shape, dtype=float):
            self.pinned.append(np.empty(shape, dtype))
            return self.pinned[-1]

        return {"errstate": errstate, "empty_pinned": empty_pinned}

    def _cuda(gpu):
        class Device:
            attributes = property(lambda self: dict(gpu.attributes))
            compute_capability = property(lambda self: gpu.capability)
            mem_info = property(lambda self: (gpu.memory - gpu.used, gpu.memory))
            pci_bus_id = property(lambda self: f"0000:{self.id + 1:02x}:00.0")
            id = None

            def __init__(self, device=None):
                self.id = gpu.current if device is None else device
                assert 0 <= self.id < gpu.count

            def __enter__(self):
                self._before, gpu.current = gpu.current, self.id
                return self

            def __exit__(self, *exception):
                gpu.current = self._before

        class Stream:
            """The current stream works at once. Copies on any other wait until somebody waits for them."""

            def __init__(self, non_blocking=False):
                self._pending = []

            def record(self):
                return StreamEvent(gpu, self)

            def wait_event(self, event):
                event._happen()

            def synchronize(self):
                self.record().synchronize()

        class Event:
            """Its clock advances by 25 ms for each launch, and for itself."""

            def record(self):
                self._time = 25.0 * (len(gpu.launches) + next(records))

            def synchronize(self):
                gpu.synchronisations += 1

        def device_count():
            if gpu.status:
                raise CUDARuntimeError(gpu.status)
            return gpu.count

        current, records = Stream(), itertools.count()
        return SimpleNamespace(
            Device=Device,
            Stream=Stream,
            Event=Event,
            get_current_stream=lambda: current,
            get_elapsed_time=lambda start_event, end_event: end_event._time - start_event._time,
            memory=SimpleNamespace(OutOfMemoryError=OutOfMemoryError),
            runtime=SimpleNamespace(
                CUDARuntimeError=CUDARuntimeError,
                getDeviceCount=device_count,
                driverGetVersion=lambda: gpu.driver,
            ),
            driver=SimpleNamespace(
                occupancyMaxActiveBlocksPerMultiprocessor=lambda func, blockSize, dynamicSMemSize: gpu._occupancy(
                    dynamicSMemSize
                )
            ),
        )

    def _raw_kernel(gpu):
        class RawKernel:
            kernel = SimpleNamespace(ptr=1)

            def __init__(self, code, name, options=(), *, enable_cooperative_groups=False):
                assert isinstance(options, tuple)
                self._source, self._cooperative = (code, options, name), enable_cooperative_groups

            def __call__(self, grid, block, args, *, shared_mem=0):
                (blocks,), (lanes,), limits = grid, block, gpu.attributes
                resident = limits["MultiProcessorCount"] * gpu._occupancy(shared_mem)
                for broken, what in (
                    (not 0 < blocks < 2**31, "grid size"),
                    (not 0 < lanes <= min(limits["MaxThreadsPerBlock"], 256) or lanes % 32, "block size"),
                    (not 0 <= shared_mem <= limits["MaxSharedMemoryPerBlock"], "shared memory"),
                    (
                        self._cooperative and (blocks > resident or not limits["CooperativeLaunch"]),
                        "cooperative grid",
                    ),
                ):
                    if broken:
                        raise program.KernelFault(f"{self._source[2]}: {what} is beyond the device's limits")
                for argument in args:
                    if isinstance(argument, ndarray):
                        gpu.operand(argument)
                by_value = [a for a in args if isinstance(a, np.ndarray)]
                gpu.launches.append(Launch(self._source[2], blocks, self._cooperative, gpu.current, by_value))
                shape = (blocks, lanes, shared_mem, self._cooperative, len(gpu.launches))
                program.launch(*self._source, args, ndarray, *shape)

        return RawKernel


@contextmanager
def installed(**properties):
    """Make `import cupy` give the double."""
    gpu = Gpu(**properties)
    before = {name: sys.modules.get(name) for name in ("cupy", "cupyx")}
    sys.modules.update(cupy=gpu.cupy, cupyx=gpu.cupyx)
    try:
        yield gpu
    finally:
        for name, module in before.items():
            sys.modules.pop(name, None)
            if module is not None:
                sys.modules[name] = module
