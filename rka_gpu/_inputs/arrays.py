"""Users' arrays on their way in, as NumPy or CuPy arrays without a copy, and x on its way back."""

from __future__ import annotations

import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from ..backends.base import Host, gpu_index, is_sparse, on_gpu, stored_dtype

_DLPACK_CUDA = (2, 13)  # device and managed memory


def _library(array: Any) -> str:
    """The package that defines this kind of array, seen through subclasses."""
    if isinstance(array, np.ndarray):
        return "numpy"
    packages = [kind.__module__.partition(".")[0] for kind in type(array).__mro__]
    return next((name for name in packages if name in ("torch", "cupy", "cupyx")), packages[0])


def _device_of(array: Any) -> AbstractContextManager[Any]:
    return sys.modules["cupy"].cuda.Device(gpu_index(array)) if on_gpu(array) else nullcontext()


def position(index: Any) -> str:
    return "[" + ", ".join(str(int(i)) for i in index) + "]"


def first_true(mask: Any) -> tuple[Any, ...]:
    """The index of the first true entry of a NumPy or CuPy array."""
    return np.unravel_index(int(mask.argmax()), mask.shape)


def _through_dlpack(name: str, array: Any) -> Any:
    if _library(array) == "torch":
        if str(array.layout) != "torch.strided":
            raise TypeError(f"{name} is a sparse tensor; pass a SciPy or CuPy sparse matrix instead")
        array = array.detach().resolve_conj().resolve_neg()
        if str(array.dtype) == "torch.bfloat16":
            array = array.float()
    kind, device = array.__dlpack_device__()
    if kind not in _DLPACK_CUDA:
        return np.from_dlpack(array)
    from ..backends.cuda.device import import_cupy

    cupy = import_cupy()
    with cupy.cuda.Device(device):  # CuPy makes its current stream wait for the producer's
        return cupy.from_dlpack(array)


def _from_host(name: str, value: Any) -> Host:
    if np.ma.is_masked(value):
        raise ValueError(f"{name}{position(first_true(np.ma.getmaskarray(value)))} is masked; drop or fill it")
    try:
        array = value if isinstance(value, np.memmap) else np.asarray(value)
        if array.dtype.kind == "O":  # Python's large integers, or a table of mixed columns
            if hasattr(value, "isna"):
                array = np.where(np.asarray(value.isna()), np.nan, array)
            kinds = set(map(type, array.flat))
            if any(issubclass(kind, str | bytes) for kind in kinds):
                raise TypeError("it holds text")
            array = array.astype(complex if any(issubclass(kind, complex) for kind in kinds) else float)
    except (TypeError, ValueError, OverflowError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{name} must be a rectangular array of numbers: {error}") from None
    return array


def _sums_flush(A: Any) -> bool:
    """Whether adding up A's entries where they are would flush subnormal ones to zero, as CuPy does in float32."""
    return on_gpu(A) and A.dtype.char in "fF"


def _dense(value: Any) -> Any:
    return sys.modules["cupy"].asarray(value.get().toarray()) if _sums_flush(value) else value.toarray()


def _canonical_csr(name: str, A: Any) -> Any:
    """A as CSR with no duplicates. The kernels trust its indices, so they are checked here."""
    if A.ndim != 2:
        raise ValueError(f"{name} is sparse, so it must have 2 dimensions, not {A.ndim}")
    if A.format in ("csr", "csc"):
        starts, indices = A.indptr, A.indices
        lines, width = A.shape if A.format == "csr" else A.shape[::-1]
        ordered = len(starts) == lines + 1 and int(starts[0]) == 0 and not bool((starts[1:] < starts[:-1]).any())
        if not ordered or int(starts[-1]) > min(len(indices), len(A.data)):
            raise ValueError(f"{name}.indptr does not rise from 0 to the number of stored entries")
        if len(indices) and (int(indices.min()) < 0 or int(indices.max()) >= width):
            raise ValueError(f"{name}.indices has an entry outside 0 … {width - 1}")
    if _sums_flush(A) and not (A.format in ("csr", "csc") and A.has_canonical_format):
        return sys.modules["cupyx.scipy.sparse"].csr_matrix(_canonical_csr(name, A.get()))
    csr = A.astype(stored_dtype(A.dtype)) if A.dtype != stored_dtype(A.dtype) else A
    csr = csr.tocsr()
    if not csr.has_canonical_format:
        csr = csr.copy() if csr is A else csr
        csr.sum_duplicates()
    return csr if on_gpu(csr) else to_host(csr)


def adopt(name: str, value: Any, *, sparse: bool = False) -> Any:
    """`value` as a numeric NumPy or CuPy array, or as a CSR matrix where `sparse` allows one."""
    if value is None:
        raise TypeError(f"{name} must be an array of numbers, not None")
    if is_sparse(value):
        with _device_of(value):
            array = value if sparse else _dense(value)
    elif on_gpu(value):
        array = value
    elif hasattr(value, "__dlpack__") and not isinstance(value, np.ndarray) and _library(value) != "pyarrow":
        array = _through_dlpack(name, value)
    else:
        array = _from_host(name, value)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, not {array.dtype}")
    if stored_dtype(array.dtype).char not in "fdFD":
        raise TypeError(f"{name} is {array.dtype}, whose precision would be lost; convert it to 64 bits")
    if not is_sparse(array):
        return array
    with _device_of(array):
        return _canonical_csr(name, array)


def to_host(array: Any) -> Any:
    """A NumPy array, or a SciPy CSR array."""
    array = array.get() if on_gpu(array) else array
    return sys.modules["scipy.sparse"].csr_array(array) if is_sparse(array) else array


def require_finite(name: str, array: Host) -> None:
    bad = ~np.isfinite(array)
    if bad.any():
        index = first_true(bad)
        raise ValueError(f"{name}{position(index)} is {array[index]}; every entry must be finite")


def require_real(name: str, array: Any) -> None:
    if array.dtype.kind == "c":
        raise TypeError(f"{name} must be real, not {array.dtype}")


def exporter(original: Any, adopted: Any) -> Callable[[Host], Any] | None:
    """What turns a NumPy x into the kind of array that `original` is; None if x can stay as it is."""
    library, dlpack = _library(original), hasattr(original, "__dlpack__")
    if library == "pyarrow" or isinstance(original, np.ndarray) or not (dlpack or on_gpu(original)):
        return None
    owner = original.__array_namespace__() if hasattr(original, "__array_namespace__") else sys.modules[library]
    convert = None if on_gpu(original) else getattr(owner, "from_dlpack", None)

    def export(x: Any) -> Any:
        with _device_of(adopted):
            x = sys.modules["cupy"].asarray(x) if on_gpu(adopted) else x
            return convert(x) if convert else x

    return export
