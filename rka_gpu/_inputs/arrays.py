"""Users' arrays on their way in, as NumPy or CuPy arrays without a copy, and x on its way back."""

from __future__ import annotations

import sys
from contextlib import AbstractContextManager, nullcontext
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from ..backends.base import Computed, Host, gpu_index, is_sparse, on_gpu, stored_dtype
from ..backends.interface import Backend
from .containers import first_true, library, not_finite, position, unwrapped


def _device_of(array: Any) -> AbstractContextManager[Any]:
    return sys.modules["cupy"].cuda.Device(gpu_index(array)) if on_gpu(array) else nullcontext()


def _sums_flush(A: Any) -> bool:
    """Whether adding up A's entries where they are would flush subnormal ones to zero, as CuPy does in float32."""
    return on_gpu(A) and A.dtype.char in "fF"


def _dense(value: Any) -> Any:
    return sys.modules["cupy"].asarray(value.get().toarray()) if _sums_flush(value) else value.toarray()


def _disordered(starts: Any, indices: Any) -> Any:
    """Whether some row on a GPU fails to rise. Unlike CuPy's test, it is safe with any `starts`, and does not wait."""
    falls = sys.modules["cupy"].zeros(len(indices) + 1, bool)
    np.less_equal(indices[1:], indices[:-1], out=falls[1:-1])
    falls.put(starts, False, mode="clip")
    return falls.any()[None]


def _check_indices(name: str, A: Any) -> bool:
    """Of a CSR or CSC matrix: the kernels trust them. Returns whether that also showed it to be canonical."""
    starts, indices = A.indptr, A.indices
    lines, width = A.shape if A.format == "csr" else A.shape[::-1]
    sizes: tuple[Any, ...] = (starts[:1], starts[-1:], (starts[1:] < starts[:-1]).any()[None])
    sizes += (indices.min()[None], indices.max()[None]) if len(indices) else ()
    sizes += (_disordered(starts, indices),) if on_gpu(A) else ()
    figures = np.concatenate([size.astype(np.int64) for size in sizes]).tolist()  # on a GPU, in one wait
    if len(starts) != lines + 1 or figures[0] or figures[2] or figures[1] > min(len(indices), len(A.data)):
        raise ValueError(f"{name}.indptr does not rise from 0 to the number of stored entries")
    if len(indices) and (figures[3] < 0 or figures[4] >= width):
        raise ValueError(f"{name}.indices has an entry outside 0 … {width - 1}")
    return on_gpu(A) and not figures[-1]


def _canonical_csr(name: str, A: Any) -> Any:
    """A as CSR with no duplicates."""
    if A.ndim != 2:
        raise ValueError(f"{name} is sparse, so it must have 2 dimensions, not {A.ndim}")
    canonical = A.format in ("csr", "csc") and _check_indices(name, A)
    if _sums_flush(A) and not canonical:
        return sys.modules["cupyx.scipy.sparse"].csr_matrix(_canonical_csr(name, A.get()))
    csr = A.astype(stored_dtype(A.dtype)) if A.dtype != stored_dtype(A.dtype) else A
    csr = csr.tocsr()
    if not ((canonical and csr is A) or csr.has_canonical_format):
        csr = csr.copy() if csr is A else csr
        csr.sum_duplicates()
    return csr if on_gpu(csr) else to_host(csr)


def adopt(name: str, value: Any, *, sparse: bool = False) -> Any:
    """`value` as a numeric NumPy or CuPy array, or as a CSR matrix where `sparse` allows one."""
    if value is None:
        raise TypeError(f"{name} must be an array of numbers, not None")
    array = unwrapped(name, value)
    if is_sparse(array) and not sparse:
        with _device_of(array):
            array = _dense(array)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, not {array.dtype}")
    if stored_dtype(array.dtype).char not in "fdFD":
        raise TypeError(f"{name} is {array.dtype}, whose precision would be lost; convert it to 64 bits")
    if not is_sparse(array) or isinstance(array, Computed):
        return array
    with _device_of(array):
        return _canonical_csr(name, array)


def shape_of(value: Any) -> tuple[int, ...]:
    """Nothing for what has no shape, which is refused later with its cause."""
    if isinstance(value, list | tuple):
        return (len(value), *shape_of(value[0])) if value else ()
    try:
        return tuple(value.shape)
    except (AttributeError, RuntimeError, TypeError):  # the second is a nested tensor's
        return ()


def broadcasts_to(shape: tuple[int, ...], whole: tuple[int, ...]) -> bool:
    sizes = zip(shape[::-1], whole[::-1], strict=False)
    return len(shape) <= len(whole) and all(size in (1, full) for size, full in sizes)


def to_host(array: Any) -> Any:
    """A NumPy array, or a SciPy CSR array."""
    array = array.get() if on_gpu(array) else array
    return (
        sys.modules["scipy.sparse"].csr_array(array) if is_sparse(array) and not isinstance(array, Computed) else array
    )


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
    """Turns a NumPy x into the caller's kind of array."""

    module: str | None  # whose `from_dlpack` makes that kind
    gpu: int | None

    def dtype(self, wanted: Any) -> Any:
        """What becomes of that dtype. Unless told otherwise, JAX rounds to single precision."""
        return import_module("jax").dtypes.canonicalize_dtype(wanted) if self.module == "jax.numpy" else wanted

    def __call__(self, x: Any) -> Any:
        with nullcontext() if self.gpu is None else sys.modules["cupy"].cuda.Device(self.gpu):
            x = x if self.gpu is None else sys.modules["cupy"].asarray(x)
            return import_module(self.module).from_dlpack(x) if self.module else x


def exporter(original: Any, adopted: Any) -> Exporter | None:
    """None if x can stay a NumPy array."""
    if isinstance(adopted, Computed):
        return None
    if library(original) in ("numpy", "pyarrow") or not (hasattr(original, "__dlpack__") or on_gpu(original)):
        return None
    namespace = getattr(original, "__array_namespace__", None)
    owner = namespace().__name__ if namespace else library(original)
    converts = hasattr(sys.modules.get(owner), "from_dlpack") and not on_gpu(original)
    return Exporter(owner if converts else None, gpu_index(adopted) if on_gpu(adopted) else None)


def usable_on(backend: Backend, name: str, array: Any) -> Any:
    """A caller's array where that back end can work on it, with its layout and dtype as they are."""
    if backend.xp is np:
        return backend.get(array)
    if on_gpu(array) and gpu_index(array) != (current := backend.xp.cuda.Device().id):
        raise ValueError(f"{name} is on GPU {gpu_index(array)} and A is on GPU {current}; move them to one device")
    return array


def widened(backend: Backend, array: Any, dtype: Any) -> Any:
    """A caller's array as that back end's, C-ordered, in float64 or complex128, with every value kept."""
    return backend.put(backend.cast(array, dtype))
