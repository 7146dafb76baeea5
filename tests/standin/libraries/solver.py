"""cuSOLVER's dense factorisations, by LAPACK. As there, a failure shows only in `info`."""

import numpy as np
from scipy.linalg import get_lapack_funcs

from ..abi import entry, store, store_int
from .common import BY_CUDA_TYPE, INDEX, enqueue, matrix, typed, vector

_LOWER = 0
#: The workspace that is asked for: this many entries for each column, as for a blocked algorithm.
_PANEL = 32


def _lapack(name, dtype):
    return get_lapack_funcs((name,), dtype=dtype)[0]


@entry()
def cusolverGetProperty(kind: int, value):
    store_int(value, [12, 0, 0][kind])


@typed("cusolverDn{}potrf_bufferSize")
def cholesky_workspace(handle, fill: int, n: int, a, lda: int, size, *, dtype):
    store_int(size, _PANEL * n)


def _cholesky(fill, A):
    A[...], info = _lapack("potrf", A.dtype)(A, lower=fill == _LOWER, clean=False)
    return info


@typed("cusolverDn{}potrf")
def cholesky(handle, fill: int, n: int, a, lda: int, workspace, size: int, info, *, dtype):
    A, status = matrix(a, n, n, lda, dtype), vector(info, 1, INDEX)
    enqueue(handle, "potrf", (1, n), lambda: status.fill(_cholesky(fill, A)))


@typed("cusolverDn{}potrfBatched")
def choleskys(handle, fill: int, n: int, a, lda: int, info, count: int, *, dtype):
    addresses, status = vector(a, count, np.intp), vector(info, count, INDEX)

    def run():
        status[:] = [_cholesky(fill, matrix(address, n, n, lda, dtype)) for address in addresses.tolist()]

    enqueue(handle, "potrf", (count, n), run)


@typed("cusolverDn{}geqrf_bufferSize")
def qr_workspace(handle, m: int, n: int, a, lda: int, size, *, dtype):
    store_int(size, _PANEL * n)


@typed("cusolverDn{}geqrf")
def qr(handle, m: int, n: int, a, lda: int, tau, workspace, size: int, info, *, dtype):
    A, scalars, status = matrix(a, m, n, lda, dtype), vector(tau, min(m, n), dtype), vector(info, 1, INDEX)

    def run():
        A[...], scalars[:], _, status[0] = _lapack("geqrf", dtype)(A, lwork=_PANEL * n)

    enqueue(handle, "geqrf", (m, n), run)


@typed("cusolverDn{}orgqr_bufferSize", "cusolverDn{}ungqr_bufferSize")
def basis_workspace(handle, m: int, n: int, k: int, a, lda: int, tau, size, *, dtype):
    store_int(size, _PANEL * n)


@typed("cusolverDn{}orgqr", "cusolverDn{}ungqr")
def basis(handle, m: int, n: int, k: int, a, lda: int, tau, workspace, size: int, info, *, dtype):
    A, scalars, status = matrix(a, m, n, lda, dtype), vector(tau, k, dtype), vector(info, 1, INDEX)

    def run():
        A[...], _, status[0] = _lapack("ungqr" if dtype.kind == "c" else "orgqr", dtype)(A, scalars)

    enqueue(handle, "orgqr", (m, n), run)


@typed("cusolverDn{}gesvd_bufferSize")
def svd_workspace(handle, m: int, n: int, size, *, dtype):
    store_int(size, _PANEL * (m + n))


@typed("cusolverDn{}gesvd")
def svd(
    handle, job_u: int, job_v: int, m: int, n: int, a, lda: int, s, u, ldu: int, vt, ldvt: int, workspace, size: int,
    real_workspace, info, *, dtype,
):  # fmt: skip
    """A job is "A" for all vectors, "S" for the first n, "O" to put those in A's place, or "N" for none."""
    assert m >= n, "cuSOLVER's gesvd takes no wide matrix"
    job_u, job_v = chr(job_u & 127), chr(job_v & 127)
    A, sigma, status = matrix(a, m, n, lda, dtype), vector(s, n, dtype.char.lower()), vector(info, 1, INDEX)

    def run():
        left, sigma[:], right, status[0] = _lapack("gesvd", dtype)(A, full_matrices=job_u == "A")
        for job, found, address, pitch in ((job_u, left, u, ldu), (job_v, right, vt, ldvt)):
            if job != "N":
                matrix(a if job == "O" else address, *found.shape, lda if job == "O" else pitch, dtype)[...] = found

    enqueue(handle, "gesvd", (m, n), run)


@entry()
def cusolverDnXsyevd_bufferSize(
    handle, params, job: int, fill: int, n, type_a: int, a, lda, type_w: int, w, compute: int, on_device, on_host
):  # fmt: skip
    store(on_device, 2 * n * n * BY_CUDA_TYPE[type_a].itemsize)
    store(on_host, 0)


@entry()
def cusolverDnXsyevd(
    handle, params, job: int, fill: int, n, type_a: int, a, lda, type_w: int, w, compute: int, workspace, size,
    host_workspace, host_size, info,
):  # fmt: skip
    dtype = BY_CUDA_TYPE[type_a]
    A, values, status = matrix(a, n, n, lda, dtype), vector(w, n, BY_CUDA_TYPE[type_w]), vector(info, 1, INDEX)

    def run():
        values[:], A[...], status[0] = _lapack("heevd" if dtype.kind == "c" else "syevd", dtype)(
            A, lower=fill == _LOWER
        )

    enqueue(handle, "syevd", (n,), run)
