"""CUDA's runtime API: devices, memory, copies, streams and events."""

import ctypes
from functools import cache, partial

from .abi import entry, store, store_int
from .machine import HOST, INVALID_VALUE, NO_DEVICE, CudaError, machine
from .streams import Stream

_NOT_READY = 600  # cudaErrorNotReady
_NON_BLOCKING = 1  # cudaStreamNonBlocking
#: Recording an event advances a pretend clock, so that code which times things terminates. It measures nothing.
_TICK_MS = 25.0


@entry("cudaGetLastError", "cudaPeekAtLastError")
def succeed():
    pass


@entry("cudaGetErrorName", "cudaGetErrorString")
def describe_error(code: int):
    return ctypes.addressof(machine.last_error)


@entry("cuGetErrorName", "cuGetErrorString")
def describe_driver_error(code: int, text):
    store(text, describe_error(code))


@entry("cuInit", "cuGetExportTable", "cuGetProcAddress", "cuDriverGetVersion")
def hide_from_nvrtc():
    """NVRTC asks the driver for a cache of its own, and does without where there is no device."""
    return NO_DEVICE


@entry()
def cudaDriverGetVersion(version):
    store_int(version, machine.driver_version)


@entry()
def cudaRuntimeGetVersion(version):
    store_int(version, {12: 12090, 13: 13000}[machine.cuda_version])


@entry()
def cudaGetDeviceCount(count):
    if machine.status:
        raise CudaError(machine.status, f"CUDA error {machine.status}")
    store_int(count, machine.visible)


@entry()
def cudaGetDevice(device):
    store_int(device, machine.current)


@entry()
def cudaSetDevice(device: int):
    if not 0 <= device < len(machine.cards):
        raise CudaError(101, "invalid device ordinal")
    machine.current = device


@entry()
def cuCtxGetCurrent(context):
    store(context, 1 + machine.current)


@cache
def _attribute_names():
    from cupy.cuda import runtime

    prefix = "cudaDevAttr"
    names = {number: name.removeprefix(prefix) for name, number in vars(runtime).items() if name.startswith(prefix)}
    return names | {75: "ComputeCapabilityMajor", 76: "ComputeCapabilityMinor"}  # which CuPy does not export


@entry()
def cudaDeviceGetAttribute(value, attribute: int, device: int):
    store_int(value, machine.cards[device].attributes().get(_attribute_names().get(attribute), 0))


@entry()
def cudaGetDeviceProperties(properties, device: int):
    """CuPy's scan reads the warp's size here, and nothing else."""
    warp_size_at = 308
    ctypes.memset(properties, 0, warp_size_at)
    store_int(properties + warp_size_at, 32)


@entry()
def cudaDeviceGetPCIBusId(text, length: int, device: int):
    name = f"0000:{device + 1:02x}:00.0\0".encode()
    ctypes.memmove(text, name, len(name))


@entry("cudaDeviceCanAccessPeer")
def answer_no(answer):
    store_int(answer, 0)


@entry()
def cudaMemGetInfo(free, total):
    store(free, max(machine.memory - machine.used[machine.current], 0))
    store(total, machine.memory)


@entry()
def cudaMalloc(address, size):
    store(address, machine.allocate(size, machine.current))


@entry()
def cudaHostAlloc(address, size):
    store(address, machine.allocate(size, HOST))


@entry("cudaFree", "cudaFreeHost")
def free(address):
    if address:
        machine.release(address)


@entry()
def cudaPointerGetAttributes(attributes, address):
    found = machine.find(address)
    on_device = found is not None and found.device != HOST
    store_int(attributes, 2 if on_device else found is not None)
    store_int(attributes + 4, found.device if on_device else 0)
    store(attributes + 8, address if found else 0)
    store(attributes + 16, 0 if on_device else address)


@entry()
def cudaMemcpyAsync(target, source, size, kind: int, stream):
    """Pageable memory is read before the call returns, and writing it makes the host wait."""
    to, origin = machine.find(target, size), machine.find(source, size)
    to_device, from_device = (place is not None and place.device != HOST for place in (to, origin))
    if to_device != from_device:
        (machine.counts.uploads if to_device else machine.counts.downloads).append(size)
    if origin is None:
        source = ctypes.string_at(source, size)
        machine.counts.pageable += size
    copy = machine.enqueue(stream, partial(ctypes.memmove, target, source, size))
    if to is None:
        machine.wait(copy)


@entry()
def cudaMemcpy(target, source, size, kind: int):
    cudaMemcpyAsync(target, source, size, kind, 0)
    cudaStreamSynchronize(0)


@entry()
def cudaMemsetAsync(target, value: int, size, stream):
    if size and machine.find(target, size) is None:
        raise CudaError(INVALID_VALUE, "memset of host memory")
    machine.enqueue(stream, partial(ctypes.memset, target, value, size))


@entry()
def cudaMemset(target, value: int, size):
    cudaMemsetAsync(target, value, size, 0)


@entry("cudaStreamCreateWithFlags", "cudaStreamCreateWithPriority")
def create_stream(handle, flags: int):
    store(handle, machine.register(Stream(machine.current, not flags & _NON_BLOCKING), machine.streams.by_handle))


@entry()
def cudaStreamDestroy(stream):
    """A stream with work left stays, so that waiting for its device still finds that work."""
    last = machine.streams.by_handle[stream].last
    if last is None or last.done:
        del machine.streams.by_handle[stream]


@entry()
def cudaStreamGetFlags(stream, flags):
    store_int(flags, 0 if machine.streams.find(stream, machine.current).blocking else _NON_BLOCKING)


@entry()
def cudaStreamIsCapturing(stream, status):
    store_int(status, 0)


@entry()
def cudaStreamSynchronize(stream):
    machine.wait(machine.enqueue(stream))


@entry()
def cudaDeviceSynchronize():
    machine.drain([machine.current])


class Event:
    work = None
    time = 0.0


@entry("cudaEventCreate", "cudaEventCreateWithFlags")
def create_event(handle):
    store(handle, machine.register(Event()))


@entry()
def cudaEventDestroy(event):
    del machine.objects[event]


@entry("cudaEventRecord", "cudaEventRecordWithFlags")
def record_event(event, stream):
    machine.clock_ms += _TICK_MS
    machine.objects[event].work, machine.objects[event].time = machine.enqueue(stream), machine.clock_ms


@entry()
def cudaStreamWaitEvent(stream, event):
    machine.enqueue(stream, after=machine.objects[event].work)


@entry()
def cudaEventSynchronize(event):
    machine.wait(machine.objects[event].work)


@entry()
def cudaEventQuery(event):
    """An event has happened once the work before it has run."""
    work = machine.objects[event].work
    pending = [work] if work else []
    while pending:
        work = pending.pop()
        if work.action:
            return _NOT_READY
        pending += work.after
    return 0


@entry()
def cudaEventElapsedTime(milliseconds, start, end):
    if cudaEventQuery(start) or cudaEventQuery(end):
        return _NOT_READY
    store(milliseconds, machine.objects[end].time - machine.objects[start].time, ctypes.c_float)
