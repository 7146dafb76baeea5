"""Other libraries' containers as NumPy, SciPy or CuPy ones, with nothing lost. None of the libraries is imported."""

from __future__ import annotations

import numbers
import operator
import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ..backends import outside
from ..backends.base import Host, is_sparse, on_gpu, stored_dtype
from ..backends.linear_operator import Products
from ..backends.rays import Rays
from ..backends.row_source import RowSource
from .budget import SMALL_ENTRIES

_DLPACK_CUDA = (2, 13)  # device and managed memory
_SCIPY = "pass a SciPy or CuPy sparse matrix instead"


class MissingError(ValueError):
    """An entry of the `argument` is NaN or masked. The `remedy` follows the `fault` in the message."""

    def __init__(self, argument: str, fault: str, remedy: str = "") -> None:
        super().__init__(argument, fault, remedy)
        self.argument, self.fault, self.remedy = argument, fault, remedy

    def __str__(self) -> str:
        return f"{self.argument}{self.fault}{self.remedy}"


def not_finite(name: str, index: Any, value: Any) -> ValueError:
    fault = f"{position(index)} is {value}; every entry must be finite"
    return MissingError(name, fault) if np.isnan(value) else ValueError(name + fault)


def library(value: Any) -> str:
    """The package that defines this kind of container, seen through subclasses."""
    if isinstance(value, np.ndarray):
        return "numpy"
    packages = [kind.__module__.partition(".")[0] for kind in type(value).__mro__]
    return next((name for name in packages if name in _UNWRAPPERS or name in ("cupy", "cupyx")), packages[0])


def position(index: Any) -> str:
    return "[" + ", ".join(str(int(i)) for i in index) + "]"


def first_true(mask: Any) -> tuple[Any, ...]:
    """The index of the first true entry of a NumPy or CuPy array."""
    return np.unravel_index(int(mask.argmax()), mask.shape)


def _refuse_masked(name: str, value: Any, within: tuple[int, ...] = ()) -> None:
    """Also inside lists and object arrays, where NumPy would uncover the hidden values."""
    mask = getattr(value, "mask", None) if isinstance(value, np.ndarray) else None  # NumPy's, or astropy's
    if getattr(mask, "dtype", None) == np.bool_ and np.any(mask):
        where = position(within + first_true(np.broadcast_to(np.asarray(mask), value.shape)))
        raise MissingError(name, f"{where} is masked; drop or fill it")
    nested = isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.dtype == object and value.ndim)
    if nested and len(within) < 3 and any(not issubclass(kind, numbers.Number) for kind in set(map(type, value))):
        for at, item in enumerate(value):
            _refuse_masked(name, item, (*within, at))


def _from_objects(array: Host, value: Any) -> Host:
    """Python's large integers, or a table of mixed columns."""
    if hasattr(value, "isna"):
        array = np.where(np.asarray(value.isna()), np.nan, array)
    kinds = set(map(type, array.flat))
    if any(issubclass(kind, str | bytes) for kind in kinds):
        raise TypeError("it holds text")
    if any(issubclass(kind, np.datetime64 | np.timedelta64) for kind in kinds):
        raise TypeError("it holds dates or durations")
    if any(issubclass(kind, list | np.ndarray) for kind in kinds) and array.ndim == 1 and np.ndim(array[0]):
        raise TypeError("it holds rows one by one; join them with numpy.stack")
    typed = np.result_type(float, *(kind for kind in kinds if issubclass(kind, complex | np.inexact)))
    if all(issubclass(kind, numbers.Number | np.bool_) for kind in kinds):
        return array.astype(typed)
    widest = array.astype(np.result_type(typed, complex))
    return widest if typed.kind == "c" or np.nan_to_num(widest.imag).any() else widest.real


def _from_host(name: str, value: Any) -> Host:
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
    return plain.astype(np.float32) if _is_short(plain.dtype) else plain


def _is_short(dtype: Any) -> bool:
    """bfloat16, and the 8-bit and 4-bit types, all of whose values float32 holds."""
    return getattr(dtype, "type", int).__module__.startswith("ml_dtypes")


def _through_dlpack(name: str, array: Any) -> Any:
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


def _torch(name: str, tensor: Any) -> Any:
    if hasattr(tensor, "get_mask"):
        data, hidden = (_torch(name, part) for part in (tensor.get_data(), ~tensor.get_mask()))
        if hidden.any():
            raise ValueError(f"{name}{position(first_true(hidden))} is masked; drop or fill it")
        return data
    if not hasattr(tensor, "layout") or tensor.is_nested:
        raise TypeError(f"{name} is a {type(tensor).__name__}; pass one rectangular tensor")
    if str(tensor.layout) != "torch.strided":
        raise TypeError(f"{name} is a sparse tensor; {_SCIPY}")
    if tensor.requires_grad and sys.modules["torch"].is_grad_enabled():
        warnings.warn(
            f"{name} requires grad, but no gradient flows through the solution; use rka_gpu.torch.lstsq for one, or"
            f" pass {name}.detach()",
            stacklevel=outside(),
        )
    tensor = tensor.dequantize() if tensor.is_quantized else tensor.detach().resolve_conj().resolve_neg()
    if tensor.dtype.is_complex and tensor.dtype.itemsize < 8:
        tensor = tensor.cfloat()
    elif tensor.dtype.is_floating_point and tensor.dtype.itemsize < 4:
        tensor = tensor.float()
    return _through_dlpack(name, tensor)


def _jax(name: str, array: Any) -> Any:
    if hasattr(array, "nse"):
        raise TypeError(f"{name} is a JAX {type(array).__name__}; {_SCIPY}")
    if isinstance(array, sys.modules["jax"].core.Tracer):
        raise TypeError(f"{name} is being traced; pass a concrete array, outside jit, grad and vmap")
    return _through_dlpack(name, array.astype(np.float32) if _is_short(array.dtype) else array)


def _pandas(name: str, table: Any) -> Any:
    if getattr(table, "ndim", 0) != 2 or not table.size or not all(dtype.kind in "biufc" for dtype in table.dtypes):
        return _from_host(name, table)
    dtypes = list(table.dtypes)
    if not any(hasattr(dtype, "fill_value") for dtype in dtypes):
        if len({dtype.kind == "b" for dtype in dtypes}) == 1 and all(isinstance(dtype, np.dtype) for dtype in dtypes):
            return _from_host(name, table)
        wide = np.result_type(float, *(dtype for dtype in dtypes if isinstance(dtype, np.dtype)))
        return table.to_numpy(wide, na_value=np.nan)  # which would otherwise go through Python objects
    from scipy.sparse import csc_array

    rows, values = [], []
    for _, column in table.items():
        fill = getattr(column.dtype, "fill_value", None)
        dense = None if isinstance(fill, numbers.Number | np.bool_) and not fill else _from_host(name, column)
        rows.append(column.array.sp_index.indices if dense is None else np.flatnonzero(dense))
        values.append(column.array.sp_values if dense is None else dense[dense != 0])
    entries = np.concatenate(values, dtype=np.result_type(*{stored_dtype(part.dtype) for part in values}))
    return csc_array((entries, np.concatenate(rows), np.cumsum([0, *map(len, rows)])), table.shape)


def _polars(name: str, table: Any) -> Any:
    if hasattr(table, "collect"):
        raise TypeError(f"{name} is a LazyFrame; pass {name}.collect()")
    for column, dtype in dict(table.schema).items() if hasattr(table, "columns") else ():
        if dtype.is_temporal():  # beside numbers, it would become a count of days or microseconds
            raise TypeError(f"{name} must hold numbers, but its column {column!r} is {dtype}; convert or drop it")
    return _from_host(name, table)


def _arrow(name: str, value: Any) -> Any:
    if hasattr(value, "to_scipy"):
        return value.to_scipy()
    if hasattr(value, "column_names"):
        columns = [_arrow(name, column) for column in value.columns]
        if any(column.dtype.kind not in "biufc" or column.ndim != 1 for column in columns):
            raise TypeError(f"{name} must have one number in each cell; convert or drop the other columns")
        return np.array(columns).T
    if getattr(value, "null_count", 0):
        raise ValueError(f"{name} has {value.null_count} null entries; drop or fill them")
    return _from_host(name, value)


def _xarray(name: str, array: Any) -> Any:
    if not hasattr(array, "dtype"):
        raise TypeError(f"{name} is an xarray {type(array).__name__}; pass one DataArray")
    return unwrapped(name, array.data)


def _pydata_sparse(name: str, array: Any) -> Any:
    if array.ndim < 2 or (array.ndim > 2 and name != "A"):
        return array.todense()
    if array.ndim > 2 or array.fill_value != 0:
        raise TypeError(f"{name} is a sparse batch, or is filled with other than zero; pass {name}.todense()")
    return array.asformat("coo").to_scipy_sparse()


_UNWRAPPERS: dict[str, Callable[[str, Any], Any]] = {
    "torch": _torch,
    "jax": _jax,
    "jaxlib": _jax,
    "pandas": _pandas,
    "polars": _polars,
    "pyarrow": _arrow,
    "xarray": _xarray,
    "dask": lambda name, lazy: unwrapped(name, lazy.compute()),
    "sparse": _pydata_sparse,
}


def gives_slices(value: Any, most_axes: int = 2) -> bool:
    """Whether it is a matrix, or an array of up to that many axes, that is not in memory and can be sliced."""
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
    """Whether it is an array that is not in memory."""
    return isinstance(value, np.memmap) or gives_slices(value)


def uncovered(value: Any, omit: bool) -> Any:
    """A masked array with NaN for what is masked, if that is to be left out. Any other value as it is."""
    if omit and np.ma.isMaskedArray(value):
        return np.ma.filled(value.astype(stored_dtype(value.dtype)), np.nan)
    return value


def only_multiplies(value: Any) -> bool:
    """Whether it is a linear operator, other than a scan."""
    return hasattr(value, "matvec") and not isinstance(getattr(value, "rays", None), Rays)


def _whole(name: str, value: Any) -> Any:
    """`unwrapped`, but never a `RowSource`."""
    if unwrap := _UNWRAPPERS.get(library(value)):
        return unwrap(name, value)
    if hasattr(value, "matvec"):
        raise TypeError(f"{name} must be an array, not a linear operator")
    if is_sparse(value) or on_gpu(value):
        return value
    foreign = hasattr(value, "__dlpack__") and not isinstance(value, np.ndarray)
    return _through_dlpack(name, value) if foreign else _from_host(name, value)


def unwrapped(name: str, value: Any) -> Any:
    """A dense or sparse array of NumPy, SciPy or CuPy, which shares the container's memory where it can.

    An A that gives its rows on demand becomes a `RowSource`, unless it is small. A linear operator becomes `Computed`.
    """
    if isinstance(value, RowSource) or (type(value) is np.ndarray and value.dtype.char in "fdFD"):
        return value
    if name == "A" and hasattr(value, "matvec"):
        return Products(value) if only_multiplies(value) else value.rays
    if name == "A" and gives_slices(value):
        source = RowSource(value, _whole)
        return source if source.size > SMALL_ENTRIES else source.read(0, source.shape[0])
    return _whole(name, value)
