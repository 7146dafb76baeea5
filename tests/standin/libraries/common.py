"""What the three libraries share: handles, and device memory seen as NumPy arrays."""

import ctypes
from functools import partial
from types import SimpleNamespace

import numpy as np

from ..abi import entry, store
from ..machine import HOST, INVALID_VALUE, CudaError, machine

BY_LETTER = {"S": np.dtype("f"), "D": np.dtype("d"), "C": np.dtype("F"), "Z": np.dtype("D")}
BY_CUDA_TYPE = {0: np.dtype("f"), 1: np.dtype("d"), 4: np.dtype("F"), 5: np.dtype("D")}
INDEX = np.dtype(np.int32)


def typed(pattern, complex_pattern=None):
    """Register a routine for each of the four types. It gets its `dtype` by keyword."""

    def register(function):
        for letter, dtype in BY_LETTER.items():
            name = complex_pattern if complex_pattern and dtype.kind == "c" else pattern
            entry(name.format(letter))(partial(function, dtype=dtype))
        return function

    return register


@entry("cublasCreate", "cusolverDnCreate", "cusparseCreate", "cusparseCreateMatDescr", "cusolverDnCreateParams")
def create(handle):
    store(handle, machine.register(SimpleNamespace(stream=0, scalars_on_device=0)))


@entry("cublasDestroy", "cusolverDnDestroy", "cusparseDestroy", "cusparseDestroyMatDescr", "cusolverDnDestroyParams")
def destroy(handle):
    del machine.objects[handle]


@entry("cublasSetStream", "cusolverDnSetStream", "cusparseSetStream")
def set_stream(handle, stream):
    machine.objects[handle].stream = stream


def enqueue(handle, name, sizes, action, item=8):
    def quietly():
        with np.errstate(all="ignore"):
            action()

    machine.counts.library_calls.append((name, sizes))
    machine.counts.items.append(item)
    machine.enqueue(machine.objects[handle].stream, quietly)


def host_scalar(address, dtype):
    return np.frombuffer(ctypes.string_at(address, dtype.itemsize), dtype)[0]


def vector(address, length, dtype):
    """Device memory, which has to be on the current device and within one allocation."""
    if length == 0:
        return np.empty(0, dtype)
    size = length * np.dtype(dtype).itemsize
    found = machine.find(address, size)
    if found is None or found.device == HOST:
        raise CudaError(INVALID_VALUE, "a library was given host memory")
    return np.frombuffer((ctypes.c_char * size).from_address(address), dtype)


def matrices(address, rows, columns, pitch, dtype, count=1, stride=0):
    """(count, rows, columns) matrices in column order."""
    if pitch < max(rows, 1):
        raise CudaError(INVALID_VALUE, f"the leading dimension {pitch} is less than {rows}")
    if 0 in (count, rows, columns):
        return np.empty((count, rows, columns), dtype)
    flat = vector(address, (count - 1) * stride + (columns - 1) * pitch + rows, dtype)
    return np.lib.stride_tricks.as_strided(flat, (count, rows, columns), np.array([stride, 1, pitch]) * flat.itemsize)


def matrix(address, rows, columns, pitch, dtype):
    return matrices(address, rows, columns, pitch, dtype)[0]
