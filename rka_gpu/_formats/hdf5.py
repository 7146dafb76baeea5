"""HDF5 files, MATLAB's of version 7.3 among them."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .._inputs.memory import memory_bytes, require_memory
from . import extras
from .memory import require_room

#: A matrix that would take more than this share of the memory stays in its file, and is streamed.
_LOADED_SHARE = 0.25


def _loaded(dataset: Any) -> Any:
    require_memory(dataset.size * dataset.dtype.itemsize, f"its dataset {dataset.name}")
    array = np.asarray(dataset[()])
    return array["real"] + 1j * array["imag"] if array.dtype.names == ("real", "imag") else array


def _sparse(group: Any) -> Any:
    from scipy.sparse import csc_array

    shape = int(group.attrs["MATLAB_sparse"]), len(group["jc"]) - 1
    require_room(shape, entries=len(group.get("ir", ())))
    if "ir" not in group:
        return csc_array(shape)
    rows, starts = (_loaded(group[name]).astype(np.int64) for name in ("ir", "jc"))
    matrix = csc_array((_loaded(group["data"]), rows, starts), shape)
    matrix.check_format()
    return matrix


def read(path: Path, choose: Callable[[list[str]], str], streamed: bool) -> Any:
    """The variable that `choose` picks. If it may be `streamed`, a large one is returned as an open dataset."""
    h5py = extras.load("h5py", "hdf5", "reading HDF5 or MATLAB 7.3")
    file, variables = h5py.File(path, "r"), {}

    def visit(name: str, item: Any) -> None:
        if "pandas_type" in item.attrs:
            raise ValueError("it is a pandas HDFStore; convert it with pandas.read_hdf(...).to_parquet(...)")
        whole = isinstance(item, h5py.Dataset) or "MATLAB_sparse" in item.attrs
        if whole and not name.startswith("#") and "MATLAB_sparse" not in item.parent.attrs:
            variables[name] = item

    file.visititems(visit)
    item = variables[choose(list(variables))]
    if "MATLAB_sparse" in item.attrs:
        return _sparse(item)
    if "MATLAB_class" in item.attrs:
        if item.attrs["MATLAB_class"] in (b"char", "char") or item.attrs.keys() & {
            "MATLAB_empty",
            "MATLAB_object_decode",
        }:
            raise ValueError(f"its variable {item.name[1:]} is not an array of numbers")
        return _loaded(item).T  # MATLAB's order is the reverse
    if streamed and item.ndim == 2 and item.size * item.dtype.itemsize > _LOADED_SHARE * memory_bytes():
        return item
    return _loaded(item)
