"""Adopting the caller's arrays as NumPy, SciPy or CuPy arrays, without a copy if possible, and handing x back in kind.

The kernels take float32, float64, complex64 and complex128. Shorter floats are widened to float32, and integers and
booleans to float64, which rounds integers beyond 2⁵³. Extended precision is refused.

A itself need not be in memory: a `RowSource` reads its rows on demand, and a `Computed` matrix is not stored at all.
"""

from __future__ import annotations

import sys
from contextlib import AbstractContextManager, nullcontext
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from ..backends.base import Array, Computed, Host, gpu_index, is_sparse, on_gpu, stored_dtype
from ..backends.interface import Backend
from .containers import first_true, library, not_finite, position, unwrapped


def _device_of(array: Any) -> AbstractContextManager[Any]:
    """Return a context in which the array's GPU is the current one. For a host array it does nothing."""
    return sys.modules["cupy"].cuda.Device(gpu_index(array)) if on_gpu(array) else nullcontext()


def _flushes_subnormals(A: Any) -> bool:
    """Return whether summing A's entries where they are would flush subnormals to zero, as CuPy does in float32."""
    return on_gpu(A) and A.dtype.char in "fF"


def _to_dense(A: Any) -> Array:
    """Return a sparse matrix as a dense array on the same device."""
    if _flushes_subnormals(A):
        return sys.modules["cupy"].asarray(A.get().toarray())
    return A.toarray()


def _any_row_unsorted(starts: Array, indices: Array) -> Array:
    """Return a (1,) flag on the GPU: whether the indices of some row fail to rise strictly.

    Unlike CuPy's own test, this one is safe with invalid row `starts`, and does not wait for the device.
    """
    falls = sys.modules["cupy"].zeros(len(indices) + 1, bool)
    np.less_equal(indices[1:], indices[:-1], out=falls[1:-1])
    falls.put(starts, False, mode="clip")  # the index may fall where a new row starts
    return falls.any()[None]


def _check_indices(name: str, A: Any) -> bool:
    """Raise ValueError if the index arrays of a CSR or CSC matrix are invalid, since the kernels trust them.

    Return True if A was also found to be canonical: sorted, and without duplicates. That is tested only on a GPU.
    """
    starts, indices = A.indptr, A.indices
    lines, width = A.shape if A.format == "csr" else A.shape[::-1]
    wanted = {"first": starts[:1], "last": starts[-1:], "falls": (starts[1:] < starts[:-1]).any()[None]}
    if len(indices):
        wanted["lowest index"] = indices.min()[None]
        wanted["highest index"] = indices.max()[None]
    if on_gpu(A):
        wanted["unsorted"] = _any_row_unsorted(starts, indices)
    values = np.concatenate([value.astype(np.int64) for value in wanted.values()]).tolist()  # on a GPU, in one wait
    found = dict(zip(wanted, values, strict=False))

    stored = min(len(indices), len(A.data))
    if len(starts) != lines + 1 or found["first"] != 0 or found["falls"] or found["last"] > stored:
        raise ValueError(f"{name}.indptr does not rise from 0 to the number of stored entries")
    if len(indices) and (found["lowest index"] < 0 or found["highest index"] >= width):
        raise ValueError(f"{name}.indices has an entry outside 0 … {width - 1}")
    return on_gpu(A) and not found["unsorted"]


def _canonical_csr(name: str, A: Any) -> Any:
    """Return A as a CSR matrix with sorted indices and no duplicates. The caller's matrix is never changed."""
    if A.ndim != 2:
        raise ValueError(f"{name} is sparse, so it must have 2 dimensions, not {A.ndim}")
    canonical = A.format in ("csr", "csc") and _check_indices(name, A)
    if _flushes_subnormals(A) and not canonical:
        return sys.modules["cupyx.scipy.sparse"].csr_matrix(_canonical_csr(name, A.get()))
    csr = A.astype(stored_dtype(A.dtype)) if A.dtype != stored_dtype(A.dtype) else A
    csr = csr.tocsr()
    if not ((canonical and csr is A) or csr.has_canonical_format):
        csr = csr.copy() if csr is A else csr
        csr.sum_duplicates()
    return csr if on_gpu(csr) else to_host(csr)


def adopt(name: str, value: Any, *, sparse: bool = False) -> Any:
    """Return the argument called `name` as a NumPy or CuPy array of numbers. Raise TypeError if it cannot be one.

    A sparse matrix becomes CSR if `sparse` is set, and dense otherwise. The argument "A" may also come back as a
    `RowSource` or a `Computed` matrix.
    """
    if value is None:
        raise TypeError(f"{name} must be an array of numbers, not None")
    array = unwrapped(name, value)
    if is_sparse(array) and not sparse:
        with _device_of(array):
            array = _to_dense(array)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, not {array.dtype}")
    if stored_dtype(array.dtype).char not in "fdFD":
        raise TypeError(f"{name} is {array.dtype}, whose precision would be lost; convert it to 64 bits")
    if not is_sparse(array) or isinstance(array, Computed):
        return array
    with _device_of(array):
        return _canonical_csr(name, array)


def shape_of(value: Any) -> tuple[int, ...]:
    """Return the shape of an array or a nested list, or () for anything else, which a later check may refuse."""
    if isinstance(value, list | tuple):
        return (len(value), *shape_of(value[0])) if value else ()
    try:
        return tuple(value.shape)
    except (AttributeError, RuntimeError, TypeError):  # a nested tensor raises RuntimeError
        return ()


def broadcasts_to(shape: tuple[int, ...], whole: tuple[int, ...]) -> bool:
    sizes = zip(shape[::-1], whole[::-1], strict=False)
    return len(shape) <= len(whole) and all(size in (1, full) for size, full in sizes)


def to_host(array: Any) -> Any:
    """Return an adopted array on the host. A stored sparse matrix becomes a SciPy CSR array."""
    if on_gpu(array):
        array = array.get()
    if is_sparse(array) and not isinstance(array, Computed):
        return sys.modules["scipy.sparse"].csr_array(array)
    return array


def require_finite(name: str, array: Host) -> None:
    bad = ~np.isfinite(array)
    if bad.any():
        index = first_true(bad)
        raise not_finite(name, index, array[index])


def require_not_negative(name: str, array: Host) -> None:
    require_finite(name, array)
    if (negative := array < 0).any():
        raise ValueError(f"{name}{position(first_true(negative))} is negative")


def require_real(name: str, array: Any) -> None:
    if array.dtype.kind == "c":
        raise TypeError(f"{name} must be real, not {array.dtype}")


class Exporter(NamedTuple):
    """A function that turns x into the caller's kind of array, on the caller's device."""

    module: str | None  # the library whose `from_dlpack` makes that kind; None for a NumPy or CuPy array
    gpu: int | None  # None for the host

    def dtype(self, wanted: Any) -> Any:
        """Return the dtype that an x of the `wanted` one ends up with. By default, JAX rounds to single precision."""
        return import_module("jax").dtypes.canonicalize_dtype(wanted) if self.module == "jax.numpy" else wanted

    def __call__(self, x: Any) -> Any:
        with nullcontext() if self.gpu is None else sys.modules["cupy"].cuda.Device(self.gpu):
            x = x if self.gpu is None else sys.modules["cupy"].asarray(x)
            return import_module(self.module).from_dlpack(x) if self.module else x


def exporter(original: Any, adopted: Any) -> Exporter | None:
    """Return the `Exporter` to the caller's `original` kind of array, or None if x can stay a NumPy array."""
    if isinstance(adopted, Computed):
        return None
    if library(original) in ("numpy", "pyarrow") or not (hasattr(original, "__dlpack__") or on_gpu(original)):
        return None
    namespace = getattr(original, "__array_namespace__", None)
    owner = namespace().__name__ if namespace else library(original)
    converts = hasattr(sys.modules.get(owner), "from_dlpack") and not on_gpu(original)  # CuPy's own need no converting
    return Exporter(owner if converts else None, gpu_index(adopted) if on_gpu(adopted) else None)


def usable_on(backend: Backend, name: str, array: Array) -> Array:
    """Return the array, on the host if the back end works there. Raise ValueError if it is on another GPU than A."""
    if backend.xp is np:
        return backend.get(array)
    if on_gpu(array) and gpu_index(array) != (current := backend.xp.cuda.Device().id):
        raise ValueError(f"{name} is on GPU {gpu_index(array)} and A is on GPU {current}; move them to one device")
    return array


def widened(backend: Backend, array: Array, dtype: Any) -> Array:
    """Return the array on the back end, in C order and in `dtype`: float64 or complex128. Subnormals are kept."""
    return backend.put(backend.cast(array, dtype))
