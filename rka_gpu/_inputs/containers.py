"""Unwrapping other libraries' containers into NumPy, SciPy or CuPy arrays, with no value lost.

`unwrapped`, at the end, is the way in. A library is recognised by the module of a value's class, and is never imported.
Throughout, `name` is the name of the argument, for errors.
"""

from __future__ import annotations

import numbers
import operator
import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ..backends import caller_stacklevel
from ..backends.base import Array, Host, is_sparse, on_gpu, stored_dtype
from ..backends.linear_operator import Products
from ..backends.rays import Rays
from ..backends.row_source import RowSource
from .budget import SMALL_ENTRIES

#: DLPack's codes for CUDA device memory and CUDA managed memory.
_DLPACK_CUDA = (2, 13)
#: The advice for a sparse format that is not supported.
_SPARSE_REMEDY = "pass a SciPy or CuPy sparse matrix instead"


class MissingError(ValueError):
    """An entry of the `argument` is NaN or masked. The `remedy` follows the `fault` in the message."""

    def __init__(self, argument: str, fault: str, remedy: str = "") -> None:
        super().__init__(argument, fault, remedy)
        self.argument, self.fault, self.remedy = argument, fault, remedy

    def __str__(self) -> str:
        return f"{self.argument}{self.fault}{self.remedy}"


def not_finite(name: str, index: Any, value: Any) -> ValueError:
    """Return the error to raise for an entry that is not finite. For a NaN it is a `MissingError`."""
    fault = f"{position(index)} is {value}; every entry must be finite"
    return MissingError(name, fault) if np.isnan(value) else ValueError(name + fault)


def library(value: Any) -> str:
    """Return the name of the package that defines the value's class, or a base class of it that is known here."""
    if isinstance(value, np.ndarray):
        return "numpy"
    packages = [kind.__module__.partition(".")[0] for kind in type(value).__mro__]
    return next((name for name in packages if name in _UNWRAPPERS or name in ("cupy", "cupyx")), packages[0])


def position(index: Any) -> str:
    """Return an index as text, such as "[3, 0]"."""
    return "[" + ", ".join(str(int(i)) for i in index) + "]"


def first_true(mask: Array) -> tuple[Any, ...]:
    """Return the index of the first true entry of a NumPy or CuPy array."""
    return np.unravel_index(int(mask.argmax()), mask.shape)


def _refuse_masked(name: str, value: Any, within: tuple[int, ...] = ()) -> None:
    """Raise `MissingError` if an entry is masked. `within` is the index of `value` in the whole argument.

    Lists and object arrays are searched too, three levels deep, since NumPy would drop the masks of their items.
    """
    mask = getattr(value, "mask", None) if isinstance(value, np.ndarray) else None  # NumPy's, or astropy's
    if getattr(mask, "dtype", None) == np.bool_ and np.any(mask):
        where = position(within + first_true(np.broadcast_to(np.asarray(mask), value.shape)))
        raise MissingError(name, f"{where} is masked; drop or fill it")
    nested = isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.dtype == object and value.ndim)
    if nested and len(within) < 3 and any(not issubclass(kind, numbers.Number) for kind in set(map(type, value))):
        for at, item in enumerate(value):
            _refuse_masked(name, item, (*within, at))


def _from_objects(array: Host, value: Any) -> Host:
    """Return an object array as a real or complex one. Raise TypeError for text, dates or nested rows.

    NumPy makes such an array of a `value` that has very large integers, or is a table of mixed columns.
    """
    if hasattr(value, "isna"):
        array = np.where(np.asarray(value.isna()), np.nan, array)
    kinds = set(map(type, array.flat))
    if any(issubclass(kind, str | bytes) for kind in kinds):
        raise TypeError("it holds text")
    if any(issubclass(kind, np.datetime64 | np.timedelta64) for kind in kinds):
        raise TypeError("it holds dates or durations")
    if any(issubclass(kind, list | np.ndarray) for kind in kinds) and array.ndim == 1 and np.ndim(array[0]):
        raise TypeError("it holds rows one by one; join them with numpy.stack")
    dtype = np.result_type(float, *(kind for kind in kinds if issubclass(kind, complex | np.inexact)))
    if all(issubclass(kind, numbers.Number | np.bool_) for kind in kinds):
        return array.astype(dtype)
    # The class of some object does not show whether it is real, so its value decides.
    widest = array.astype(np.result_type(dtype, complex))
    return widest if dtype.kind == "c" or np.nan_to_num(widest.imag).any() else widest.real


def _from_host(name: str, value: Any) -> Host:
    """Return whatever NumPy can convert as a plain array. A memory map stays one."""
    _refuse_masked(name, value)
    try:
        array = np.asanyarray(value)
        plain = array if isinstance(array, np.memmap) else np.asarray(array)
        plain = _from_objects(plain, value) if array.dtype.kind == "O" else plain
    except (TypeError, ValueError, OverflowError, RuntimeError) as error:
        kind = ValueError if isinstance(error, ValueError | OverflowError) else TypeError
        raise kind(f"{name} must be a rectangular array of numbers: {error}") from None
    if array is not value and hasattr(array, "mask"):
        _refuse_masked(name, array)
    return plain.astype(np.float32) if _is_ml_dtype(plain.dtype) else plain


def _is_ml_dtype(dtype: Any) -> bool:
    """Return whether the dtype is bfloat16, or an 8-bit or 4-bit type of `ml_dtypes`. float32 holds all of those."""
    return getattr(dtype, "type", int).__module__.startswith("ml_dtypes")


def _through_dlpack(name: str, array: Any) -> Array:
    """Return a NumPy or CuPy array that shares the memory of an array with the DLPack protocol."""
    try:
        kind, device = array.__dlpack_device__()
        if kind not in _DLPACK_CUDA:
            return np.from_dlpack(array)
    except (TypeError, ValueError, RuntimeError, BufferError, NotImplementedError) as error:
        raise TypeError(f"{name} cannot be read ({error}); pass a plain array on one CPU or NVIDIA GPU") from None
    from ..backends.cuda.device import import_cupy

    cupy = import_cupy()
    with cupy.cuda.Device(device):  # CuPy makes its current stream wait for the producer's
        return cupy.from_dlpack(array)


def _from_torch(name: str, tensor: Any) -> Array:
    """Return a dense PyTorch tensor as a NumPy or CuPy array. Warn if it requires a gradient."""
    if hasattr(tensor, "get_mask"):  # a `MaskedTensor`, whose mask is true where an entry is present
        data, hidden = (_from_torch(name, part) for part in (tensor.get_data(), ~tensor.get_mask()))
        if hidden.any():
            raise ValueError(f"{name}{position(first_true(hidden))} is masked; drop or fill it")
        return data
    if not hasattr(tensor, "layout") or tensor.is_nested:
        raise TypeError(f"{name} is a {type(tensor).__name__}; pass one rectangular tensor")
    if str(tensor.layout) != "torch.strided":
        raise TypeError(f"{name} is a sparse tensor; {_SPARSE_REMEDY}")
    if tensor.requires_grad and sys.modules["torch"].is_grad_enabled():
        warnings.warn(
            f"{name} requires grad, but no gradient flows through the solution; use rka_gpu.torch.lstsq for one, or"
            f" pass {name}.detach()",
            stacklevel=caller_stacklevel(),
        )
    tensor = tensor.dequantize() if tensor.is_quantized else tensor.detach().resolve_conj().resolve_neg()
    if tensor.dtype.is_complex and tensor.dtype.itemsize < 8:
        tensor = tensor.cfloat()
    elif tensor.dtype.is_floating_point and tensor.dtype.itemsize < 4:
        tensor = tensor.float()
    return _through_dlpack(name, tensor)


def _from_jax(name: str, array: Any) -> Array:
    """Return a dense, concrete JAX array as a NumPy or CuPy array."""
    if hasattr(array, "nse"):  # only a sparse array has a "number of stored entries"
        raise TypeError(f"{name} is a JAX {type(array).__name__}; {_SPARSE_REMEDY}")
    if isinstance(array, sys.modules["jax"].core.Tracer):
        raise TypeError(f"{name} is being traced; pass a concrete array, outside jit, grad and vmap")
    return _through_dlpack(name, array.astype(np.float32) if _is_ml_dtype(array.dtype) else array)


def _from_pandas(name: str, table: Any) -> Any:
    """Return a Series or a DataFrame as a NumPy array, or as a CSC array if some column is sparse."""
    if getattr(table, "ndim", 0) != 2 or not table.size or not all(dtype.kind in "biufc" for dtype in table.dtypes):
        return _from_host(name, table)
    dtypes = list(table.dtypes)
    if any(hasattr(dtype, "fill_value") for dtype in dtypes):  # only a sparse dtype has one
        return _from_sparse_columns(name, table)
    mixes_booleans = len({dtype.kind == "b" for dtype in dtypes}) > 1
    if not mixes_booleans and all(isinstance(dtype, np.dtype) for dtype in dtypes):
        return _from_host(name, table)
    wide = np.result_type(float, *(dtype for dtype in dtypes if isinstance(dtype, np.dtype)))
    return table.to_numpy(wide, na_value=np.nan)  # without a dtype, pandas would go through Python objects


def _from_sparse_columns(name: str, table: Any) -> Any:
    """Return a DataFrame as a CSC array. A sparse column whose fill value is zero is never made dense."""
    from scipy.sparse import csc_array

    rows, values = [], []
    for _, column in table.items():
        fill = getattr(column.dtype, "fill_value", None)
        if isinstance(fill, numbers.Number | np.bool_) and not fill:
            rows.append(column.array.sp_index.indices)
            values.append(column.array.sp_values)
        else:
            dense = _from_host(name, column)
            rows.append(np.flatnonzero(dense))
            values.append(dense[dense != 0])
    entries = np.concatenate(values, dtype=np.result_type(*{stored_dtype(part.dtype) for part in values}))
    return csc_array((entries, np.concatenate(rows), np.cumsum([0, *map(len, rows)])), table.shape)


def _from_polars(name: str, table: Any) -> Host:
    """Return a polars Series or DataFrame as a NumPy array. Raise TypeError for a lazy frame or a column of times."""
    if hasattr(table, "collect"):
        raise TypeError(f"{name} is a LazyFrame; pass {name}.collect()")
    for column, dtype in dict(table.schema).items() if hasattr(table, "columns") else ():
        if dtype.is_temporal():  # beside numbers, it would become a count of days or microseconds
            raise TypeError(f"{name} must hold numbers, but its column {column!r} is {dtype}; convert or drop it")
    return _from_host(name, table)


def _from_arrow(name: str, value: Any) -> Any:
    """Return an Arrow array or table as a NumPy array, and a sparse tensor as a SciPy matrix."""
    if hasattr(value, "to_scipy"):
        return value.to_scipy()
    if hasattr(value, "column_names"):
        columns = [_from_arrow(name, column) for column in value.columns]
        if any(column.dtype.kind not in "biufc" or column.ndim != 1 for column in columns):
            raise TypeError(f"{name} must have one number in each cell; convert or drop the other columns")
        return np.array(columns).T
    if getattr(value, "null_count", 0):
        raise ValueError(f"{name} has {value.null_count} null entries; drop or fill them")
    return _from_host(name, value)


def _from_xarray(name: str, array: Any) -> Any:
    if not hasattr(array, "dtype"):
        raise TypeError(f"{name} is an xarray {type(array).__name__}; pass one DataArray")
    return unwrapped(name, array.data)


def _from_pydata_sparse(name: str, array: Any) -> Any:
    """Return a matrix of the package `sparse` as SciPy's. A vector, or a batch other than A, is made dense."""
    if array.ndim < 2 or (array.ndim > 2 and name != "A"):
        return array.todense()
    if array.ndim > 2 or array.fill_value != 0:
        raise TypeError(f"{name} is a sparse batch, or is filled with other than zero; pass {name}.todense()")
    return array.asformat("coo").to_scipy_sparse()


#: The function of (name, value) that unwraps each library's containers.
_UNWRAPPERS: dict[str, Callable[[str, Any], Any]] = {
    "torch": _from_torch,
    "jax": _from_jax,
    "jaxlib": _from_jax,
    "pandas": _from_pandas,
    "polars": _from_polars,
    "pyarrow": _from_arrow,
    "xarray": _from_xarray,
    "dask": lambda name, lazy: unwrapped(name, lazy.compute()),
    "sparse": _from_pydata_sparse,
}


def gives_slices(value: Any, most_axes: int = 2) -> bool:
    """Return whether the value is an array of 2 to `most_axes` axes that is not in memory, but can be read by slices.

    Examples are an h5py dataset, a zarr array, and a dask array of dense chunks.
    """
    if library(value) == "dask":
        if not isinstance(getattr(value, "_meta", None), np.ndarray):
            return False
    elif library(value) in ("numpy", *_UNWRAPPERS) or is_sparse(value) or on_gpu(value):
        return False
    in_memory = any(hasattr(value, name) for name in ("__dlpack__", "__array_interface__", "matvec"))
    if in_memory or not all(hasattr(value, name) for name in ("shape", "dtype", "__getitem__")):
        return False
    try:
        dtype, lengths = np.dtype(value.dtype), [operator.index(length) for length in value.shape]
    except TypeError:
        return False
    return 2 <= len(lengths) <= most_axes and lengths[0] >= 0 and lengths[1] > 0 and dtype.kind in "biufc"


def is_lazy(value: Any) -> bool:
    """Return whether the value is an array that is not in memory: a memory map, or one that `gives_slices`."""
    return isinstance(value, np.memmap) or gives_slices(value)


def masked_as_nan(value: Any, omit: bool) -> Any:
    """Return a masked array with NaN for its masked entries if `omit` is set, and any other value as it is."""
    if omit and np.ma.isMaskedArray(value):
        return np.ma.filled(value.astype(stored_dtype(value.dtype)), np.nan)
    return value


def only_multiplies(value: Any) -> bool:
    """Return whether the value is a linear operator that cannot give its rows. Only a tomographic scan's can."""
    return hasattr(value, "matvec") and not isinstance(getattr(value, "rays", None), Rays)


def _whole(name: str, value: Any) -> Any:
    """Return the whole value as a dense or sparse array. Raise TypeError for a linear operator."""
    if unwrap := _UNWRAPPERS.get(library(value)):
        return unwrap(name, value)
    if hasattr(value, "matvec"):
        raise TypeError(f"{name} must be an array, not a linear operator")
    if is_sparse(value) or on_gpu(value):
        return value
    foreign = hasattr(value, "__dlpack__") and not isinstance(value, np.ndarray)
    return _through_dlpack(name, value) if foreign else _from_host(name, value)


def unwrapped(name: str, value: Any) -> Any:
    """Return the value as a NumPy, SciPy or CuPy array, which shares the container's memory where it can.

    There are two exceptions, both for the argument "A". One that is read by slices becomes a `RowSource`, which reads
    rows on demand, unless it is small. A linear operator becomes a `Computed` matrix, which is not stored.
    """
    if isinstance(value, RowSource) or (type(value) is np.ndarray and value.dtype.char in "fdFD"):
        return value
    if name == "A" and hasattr(value, "matvec"):
        return Products(value) if only_multiplies(value) else value.rays
    if name == "A" and gives_slices(value):
        source = RowSource(value, _whole)
        return source if source.size > SMALL_ENTRIES else source.read(0, source.shape[0])
    return _whole(name, value)
