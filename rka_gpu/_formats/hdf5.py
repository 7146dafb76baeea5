"""Reading arrays from HDF5 files, which include MATLAB files of version 7.3."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .._inputs.memory import memory_bytes, require_memory
from ..backends.base import Host
from . import extras
from .memory import require_room

#: A matrix that would take more than this share of the free memory stays in its file, and is streamed.
_LOADED_SHARE = 0.25
#: The attributes by which MATLAB marks an empty array and an object.
_MATLAB_NON_ARRAYS = {"MATLAB_empty", "MATLAB_object_decode"}


def _loaded(dataset: Any) -> Host:
    """Return a dataset as a NumPy array. MATLAB's pairs of real and imaginary parts become complex numbers."""
    require_memory(dataset.size * dataset.dtype.itemsize, f"its dataset {dataset.name}")
    array = np.asarray(dataset[()])
    return array["real"] + 1j * array["imag"] if array.dtype.names == ("real", "imag") else array


def _matlab_sparse(group: Any) -> Any:
    """Return the CSC matrix that MATLAB stores as a group, with row indices in "ir" and column starts in "jc"."""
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
    """Return the variable, from any group, that `choose` picks from a list of their names.

    If `streamed` is true, a large matrix is returned as an open dataset, and is not loaded.
    """
    h5py = extras.load("h5py", "hdf5", "reading HDF5 or MATLAB 7.3")
    file = h5py.File(path, "r")
    variables = {}

    def visit(name: str, item: Any) -> None:
        if "pandas_type" in item.attrs:
            raise ValueError("it is a pandas HDFStore; convert it with pandas.read_hdf(...).to_parquet(...)")
        is_array = isinstance(item, h5py.Dataset) or "MATLAB_sparse" in item.attrs
        # Leave out MATLAB's own groups, such as "#refs#", and the parts of a sparse matrix.
        if is_array and not name.startswith("#") and "MATLAB_sparse" not in item.parent.attrs:
            variables[name] = item

    file.visititems(visit)
    item = variables[choose(list(variables))]
    if "MATLAB_sparse" in item.attrs:
        return _matlab_sparse(item)
    if "MATLAB_class" in item.attrs:
        if item.attrs["MATLAB_class"] in (b"char", "char") or item.attrs.keys() & _MATLAB_NON_ARRAYS:
            raise ValueError(f"its variable {item.name[1:]} is not an array of numbers")
        return _loaded(item).T  # MATLAB stores its axes in reverse order
    if streamed and item.ndim == 2 and item.size * item.dtype.itemsize > _LOADED_SHARE * memory_bytes():
        return item
    return _loaded(item)
