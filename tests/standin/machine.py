"""The one pretend machine of this process: its devices, their memory, and the count of what was asked of them."""

import bisect
import ctypes
import itertools
from dataclasses import dataclass, field
from typing import NamedTuple

from .cards import SMALL
from .streams import Streams

# CUDA's error codes.
INVALID_VALUE = 1
OUT_OF_MEMORY = 2
NO_DEVICE = 100
LAUNCH_FAILED = 719
GRID_TOO_LARGE = 720
#: CuPy sizes its tables of devices once, so all are there from the start. Each keeps the card that it first gets.
DEVICES = 16
HOST = -1

_libc = ctypes.CDLL(None)


class CudaError(Exception):
    def __init__(self, code, message):
        super().__init__(message)
        self.code = code


@dataclass
class Launch:
    name: str
    device: int
    blocks: int
    threads: int
    shared_bytes: int
    cooperative: bool
    loaded: int = 0  # bytes read from global memory, once it has run
    most_loaded: int = 0  # by one block
    doubles: int = 0  # operations in double precision
    most_doubles: int = 0  # by one block


@dataclass
class Counts:
    launches: list = field(default_factory=list)
    library_calls: list = field(default_factory=list)  # (name, sizes)
    items: list = field(default_factory=list)  # the bytes of a number in each
    waits: int = 0  # times that the host stood still for unfinished work
    uploads: list = field(default_factory=list)  # bytes of each copy over the bus
    downloads: list = field(default_factory=list)
    pageable: int = 0  # bytes uploaded from memory that is not pinned
    peak: int = 0  # bytes of device memory
    seconds: float = 0.0  # that the stand-in itself took

    @property
    def bus(self):
        return sum(self.uploads) + sum(self.downloads)


class Allocation(NamedTuple):
    start: int
    size: int
    device: int  # HOST for pinned memory


class Machine:
    def __init__(self):
        self.cards, self.current, self.visible = [SMALL, SMALL], 0, DEVICES
        self.status, self.driver_version = NO_DEVICE, 13050
        self.cuda_version = 13  # the major one of CuPy's runtime
        self.memory, self.used = SMALL.memory, [0] * DEVICES
        self.allocations, self.streams, self.counts = [], Streams(), Counts()
        self.objects, self._handles = {}, itertools.count(0x1000)
        self.last_error = ctypes.create_string_buffer(2000)
        self.clock_ms = 0.0

    @property
    def card(self):
        return self.cards[self.current]

    def recount(self):
        """Start counting afresh."""
        self.counts = Counts(peak=self.used[self.current])
        return self.counts

    def register(self, thing, table=None):
        handle = next(self._handles)
        (self.objects if table is None else table)[handle] = thing
        return handle

    def allocate(self, size, device):
        """Exactly that many bytes, so that AddressSanitizer guards their ends, filled with NaN."""
        if device != HOST:
            if self.used[device] + size > self.memory:
                raise CudaError(OUT_OF_MEMORY, "out of memory")
            self.used[device] += size
            self.counts.peak = max(self.counts.peak, self.used[device])
        start = ctypes.c_void_p()
        assert _libc.posix_memalign(ctypes.byref(start), ctypes.c_size_t(512), ctypes.c_size_t(max(size, 1))) == 0
        ctypes.memset(start, 0xFF, size)
        bisect.insort(self.allocations, Allocation(start.value, size, device))
        return start.value

    def release(self, start):
        allocation = self.find(start)
        self.drain(range(len(self.cards)))
        self.allocations.remove(allocation)
        if allocation.device != HOST:
            self.used[allocation.device] -= allocation.size
        _libc.free(ctypes.c_void_p(start))

    def find(self, address, size=0):
        """The allocation that holds those bytes; None for ordinary host memory."""
        position = bisect.bisect(self.allocations, (address + 1,))
        found = self.allocations[position - 1] if position else None
        if found is None or address >= found.start + max(found.size, 1):
            return None
        if address + size > found.start + found.size:
            raise CudaError(INVALID_VALUE, f"{size} bytes reach beyond their allocation")
        return found

    def enqueue(self, handle, action=None, after=None):
        return self.streams.enqueue(self.streams.find(handle, self.current), action, after)

    def wait(self, *goals):
        self.counts.waits += self.streams.finish(goals)

    def drain(self, devices):
        self.wait(*(stream.last for device in devices for stream in self.streams.of(device)))


machine = Machine()
