"""cuSPARSE's changes of format and its product with a vector; and Thrust's sorts, which CuPy ships as machine code."""

import ctypes

import numpy as np
import scipy.sparse

from ..abi import entry, store, store_int
from ..machine import machine
from .common import BY_CUDA_TYPE, INDEX, enqueue, host_scalar, vector

#: The size of the workspace that every routine asks for.
_WORKSPACE_BYTES = 512
_INDEX_32 = 2  # CUSPARSE_INDEX_32I


@entry()
def cusparseGetVersion(handle, version):
    store_int(version, 12600)


@entry()
def cusparseXcoo2csr(handle, rows, nnz: int, m: int, starts):
    rows, starts = vector(rows, nnz, INDEX), vector(starts, m + 1, INDEX)
    enqueue(handle, "coo2csr", (nnz,), lambda: np.copyto(starts, np.searchsorted(rows, np.arange(m + 1))))


@entry()
def cusparseXcsr2coo(handle, starts, nnz: int, m: int, rows):
    rows, starts = vector(rows, nnz, INDEX), vector(starts, m + 1, INDEX)
    enqueue(handle, "csr2coo", (nnz,), lambda: np.copyto(rows, np.repeat(np.arange(m), np.diff(starts))))


@entry()
def cusparseXcoosort_bufferSizeExt(handle, m: int, n: int, nnz: int, rows, columns, size):
    store(size, _WORKSPACE_BYTES)


@entry()
def cusparseCreateIdentityPermutation(handle, length: int, order):
    order = vector(order, length, INDEX)
    enqueue(handle, "permutation", (length,), lambda: np.copyto(order, np.arange(length)))


@entry()
def cusparseXcoosortByRow(handle, m: int, n: int, nnz: int, rows, columns, order):
    """CuPy 14.0 sorts entries by this and `cusparseGather`."""
    arrays = [vector(address, nnz, INDEX) for address in (rows, columns, order)]

    def run():
        sorting = np.lexsort(arrays[1::-1])
        for array in arrays:
            array[:] = array[sorting]

    enqueue(handle, "coosort", (nnz,), run)


@entry()
def cusparseCreateSpVec(descriptor, size, nnz, indices, values, index_kind: int, base: int, kind: int):
    assert index_kind == _INDEX_32
    store(descriptor, machine.register((vector(indices, nnz, INDEX), vector(values, nnz, BY_CUDA_TYPE[kind]))))


@entry()
def cusparseGather(handle, dense, sparse):
    source, (indices, values) = machine.objects[dense], machine.objects[sparse]
    enqueue(handle, "gather", (len(values),), lambda: np.copyto(values, source[indices]))


@entry()
def cusparseCsr2cscEx2_bufferSize(
    handle, m: int, n: int, nnz: int, values, starts, indices, new_values, new_starts, new_indices, kind: int,
    action: int, base: int, algorithm: int, size,
):  # fmt: skip
    store(size, _WORKSPACE_BYTES)


@entry()
def cusparseCsr2cscEx2(
    handle, m: int, n: int, nnz: int, values, starts, indices, new_values, new_starts, new_indices, kind: int
):  # fmt: skip
    def arrays(values, indices, starts, lines):
        return vector(values, nnz, BY_CUDA_TYPE[kind]), vector(indices, nnz, INDEX), vector(starts, lines + 1, INDEX)

    old, new = arrays(values, indices, starts, m), arrays(new_values, new_indices, new_starts, n)

    def run():
        turned = scipy.sparse.csr_array(old, shape=(m, n)).tocsc()
        new[0][:], new[1][:], new[2][:] = turned.data, turned.indices, turned.indptr

    enqueue(handle, "csr2csc", (nnz,), run)


@entry("cusparseGetErrorName", "cusparseGetErrorString")
def describe_error(code: int):
    return ctypes.addressof(machine.last_error)


@entry()
def cusparseCreateCsr(
    descriptor, m, n, nnz, starts, indices, values, start_kind: int, index_kind: int, base: int, kind: int
):
    assert start_kind == index_kind == _INDEX_32
    arrays = vector(values, nnz, BY_CUDA_TYPE[kind]), vector(indices, nnz, INDEX), vector(starts, m + 1, INDEX)
    store(descriptor, machine.register(lambda: scipy.sparse.csr_array(arrays, shape=(m, n))))


@entry()
def cusparseCreateDnVec(descriptor, size, values, kind: int):
    store(descriptor, machine.register(vector(values, size, BY_CUDA_TYPE[kind])))


@entry("cusparseDestroySpMat", "cusparseDestroySpVec", "cusparseDestroyDnVec")
def destroy_descriptor(descriptor):
    del machine.objects[descriptor]


@entry()
def cusparseSpMV_bufferSize(handle, transposed: int, alpha, A, x, beta, y, kind: int, algorithm: int, size):
    store(size, _WORKSPACE_BYTES)


@entry()
def cusparseSpMV(handle, transposed: int, alpha, A, x, beta, y):
    read, x, y = (machine.objects[descriptor] for descriptor in (A, x, y))
    alpha, beta = host_scalar(alpha, y.dtype), host_scalar(beta, y.dtype)
    enqueue(
        handle, "spmv", (len(y),), lambda: np.copyto(y, alpha * ((read().T if transposed else read()) @ x) + beta * y)
    )


def _on_current_stream(name, size, action):
    from cupy.cuda import get_current_stream

    machine.counts.library_calls.append((name, (size,)))
    machine.counts.items.append(8)
    machine.enqueue(get_current_stream().ptr, action)


def lexsort(dtype, order, keys, count, length):
    order, keys = vector(order, length, np.int64), vector(keys, count * length, dtype).reshape(count, length)
    _on_current_stream("lexsort", length, lambda: np.copyto(order, np.lexsort(keys)))


def argsort(dtype, order, values, keys, shape, descending=False):
    assert not descending
    size = int(np.prod(shape))
    order, values = vector(order, size, np.int64).reshape(shape), vector(values, size, dtype).reshape(shape)
    _on_current_stream("argsort", size, lambda: np.copyto(order, np.argsort(values, kind="stable")))
