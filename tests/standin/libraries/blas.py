"""cuBLAS: matrix products, triangular solves, and the norms that CuPy's LSMR takes."""

from functools import partial

import numpy as np
import scipy.linalg

from ..abi import entry, store_int
from ..machine import machine
from .common import BY_CUDA_TYPE, enqueue, host_scalar, matrices, matrix, typed, vector

_TRANSPOSED = 1  # CUBLAS_OP_T
_ADJOINT = 2  # CUBLAS_OP_C
_LOWER = 0  # CUBLAS_FILL_MODE_LOWER
_LEFT = 0  # CUBLAS_SIDE_LEFT


@entry("cublasGetVersion")
def version(handle, number):
    store_int(number, 130000)


@entry("cublasGetMathMode")
def default_mode(handle, mode):
    store_int(mode, 0)


@entry("cublasSetMathMode")
def keep_default_mode(handle, mode: int):
    assert mode == 0, "only cuBLAS's default math mode is stood in for"


@entry("cublasGetPointerMode")
def pointer_mode(handle, mode):
    store_int(mode, machine.objects[handle].scalars_on_device)


@entry("cublasSetPointerMode")
def set_pointer_mode(handle, mode: int):
    machine.objects[handle].scalars_on_device = mode


def _length(handle, n: int, x, step: int, result, *, dtype):
    assert step == 1 and machine.objects[handle].scalars_on_device
    x, result = vector(x, n, dtype), vector(result, 1, dtype)
    enqueue(handle, "nrm2", (n,), lambda: result.fill(np.linalg.norm(x)), x.itemsize)


entry("cublasSnrm2")(partial(_length, dtype="f"))
entry("cublasDnrm2")(partial(_length, dtype="d"))


def _operand(operation, address, rows, columns, pitch, dtype, count, stride):
    """A function that reads op(M), of that shape, when the product runs."""
    if operation not in (_TRANSPOSED, _ADJOINT):
        stored = matrices(address, rows, columns, pitch, dtype, count, stride)
        return lambda: stored
    flipped = matrices(address, columns, rows, pitch, dtype, count, stride).swapaxes(1, 2)
    return flipped.conj if operation == _ADJOINT else lambda: flipped


@typed("cublas{}gemmStridedBatched")
def products(
    handle, op_a: int, op_b: int, m: int, n: int, k: int, alpha, a, lda: int, stride_a, b, ldb: int, stride_b,
    beta, c, ldc: int, stride_c, count: int, *, dtype,
):  # fmt: skip
    assert not machine.objects[handle].scalars_on_device
    left = _operand(op_a, a, m, k, lda, dtype, count, stride_a)
    right = _operand(op_b, b, k, n, ldb, dtype, count, stride_b)
    out = matrices(c, m, n, ldc, dtype, count, stride_c)
    alpha, beta = host_scalar(alpha, dtype), host_scalar(beta, dtype)

    def run():
        out[...] = alpha * (left() @ right()) + (beta * out if beta else 0)

    enqueue(handle, "gemm", (count, m, n, k), run, dtype.itemsize)


@typed("cublas{}gemm")
def product(
    handle, op_a: int, op_b: int, m: int, n: int, k: int, alpha, a, lda: int, b, ldb: int, beta, c, ldc: int, *, dtype
):  # fmt: skip
    products(handle, op_a, op_b, m, n, k, alpha, a, lda, 0, b, ldb, 0, beta, c, ldc, 0, 1, dtype=dtype)


@typed("cublas{}gemmBatched")
def listed_products(
    handle, op_a: int, op_b: int, m: int, n: int, k: int, alpha, a, lda: int, b, ldb: int, beta, c, ldc: int,
    count: int, *, dtype,
):  # fmt: skip
    """The device holds the matrices' addresses, so those are read when the product runs."""
    assert not machine.objects[handle].scalars_on_device
    alpha, beta = host_scalar(alpha, dtype), host_scalar(beta, dtype)
    addresses = [vector(table, count, np.dtype(np.uint64)) for table in (a, b, c)]

    def run():
        for of_a, of_b, of_c in zip(*(table.ravel().tolist() for table in addresses), strict=True):
            left, right = _operand(op_a, of_a, m, k, lda, dtype, 1, 0), _operand(op_b, of_b, k, n, ldb, dtype, 1, 0)
            out = matrices(of_c, m, n, ldc, dtype, 1, 0)
            out[...] = alpha * (left() @ right()) + (beta * out if beta else 0)

    enqueue(handle, "gemm", (count, m, n, k), run, dtype.itemsize)


@entry()
def cublasGemmStridedBatchedEx(
    handle, op_a: int, op_b: int, m: int, n: int, k: int, alpha, a, type_a: int, lda: int, stride_a,
    b, type_b: int, ldb: int, stride_b, beta, c, type_c: int, ldc: int, stride_c, count: int,
):  # fmt: skip
    assert type_a == type_b == type_c
    products(
        handle, op_a, op_b, m, n, k, alpha, a, lda, stride_a, b, ldb, stride_b, beta, c, ldc, stride_c, count,
        dtype=BY_CUDA_TYPE[type_c],
    )  # fmt: skip


@entry()
def cublasGemmEx(
    handle, op_a: int, op_b: int, m: int, n: int, k: int, alpha, a, type_a: int, lda: int, b, type_b: int, ldb: int,
    beta, c, type_c: int, ldc: int,
):  # fmt: skip
    assert type_a == type_b == type_c
    product(handle, op_a, op_b, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc, dtype=BY_CUDA_TYPE[type_c])


def _solve(side, fill, operation, unit, alpha, T, B):
    assert side == _LEFT
    (trsm,) = scipy.linalg.get_blas_funcs(("trsm",), (T,))
    B[...] = trsm(alpha, T, B, lower=fill == _LOWER, trans_a=operation, diag=unit)


@typed("cublas{}trsm")
def triangular_solve(
    handle, side: int, fill: int, operation: int, unit: int, m: int, n: int, alpha, a, lda: int, b, ldb: int, *, dtype
):  # fmt: skip
    arguments = host_scalar(alpha, dtype), matrix(a, m, m, lda, dtype), matrix(b, m, n, ldb, dtype)
    enqueue(handle, "trsm", (1, m, n), lambda: _solve(side, fill, operation, unit, *arguments))


@typed("cublas{}trsmBatched")
def triangular_solves(
    handle, side: int, fill: int, operation: int, unit: int, m: int, n: int, alpha, a, lda: int, b, ldb: int,
    count: int, *, dtype,
):  # fmt: skip
    alpha, lefts, rights = host_scalar(alpha, dtype), vector(a, count, np.intp), vector(b, count, np.intp)

    def run():
        for T, B in zip(lefts.tolist(), rights.tolist(), strict=True):
            _solve(side, fill, operation, unit, alpha, matrix(T, m, m, lda, dtype), matrix(B, m, n, ldb, dtype))

    enqueue(handle, "trsm", (count, m, n), run)
