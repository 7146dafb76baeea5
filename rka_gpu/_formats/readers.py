"""Reading arrays from files that are not tables. Nothing is ever unpickled.

A file's *role* is the argument of `solve` that it is read for, such as "A" or "b". The size that a header claims is
checked against the free memory before the data are read.
"""

from __future__ import annotations

import math
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._inputs.memory import require_memory
from ..backends.base import is_sparse
from . import hdf5, market
from .memory import require_room
from .text import reading

#: A function that picks one variable from the names of those in a file.
Choice = Callable[[list[str]], str]
#: The names that statisticians give to A and b.
_OTHER_NAMES = {"A": "X", "b": "y"}
#: A .npz file with these members is a SciPy sparse matrix.
_SPARSE_PARTS = {"format", "shape", "data"}


def _npy(path: Path) -> Any:
    """Return a .npy file as a read-only memory map."""
    try:
        return np.lib.format.open_memmap(path, mode="r")
    except (ValueError, OverflowError) as error:
        if "Python objects" in str(error):
            raise ValueError("it holds pickled objects, which are never loaded; save an array of numbers") from None
        if "mmap length" in str(error) or "too big" in str(error) or isinstance(error, OverflowError):
            raise ValueError("its header claims more data than the file holds") from None
        raise ValueError(f"it is not an uncompressed .npy file ({error})") from None


def _choose(role: str, alone: bool, names: list[str]) -> str:
    """Return the name of the variable that is named after `role`, in any group.

    Failing that, return the only name, if the role is A or the file was given for this role `alone`.
    """
    for wanted in (role, _OTHER_NAMES.get(role)):
        found = [wanted] if wanted in names else [name for name in names if name.rpartition("/")[2] == wanted]
        if len(found) == 1:
            return str(found[0])
    if (alone or role == "A") and len(names) == 1:
        return names[0]
    needed = f"one variable, or one called {role}" if alone else f"a variable called {role}, or a second file for it"
    raise ValueError(f"it needs {needed}; it has: {', '.join(names) or 'none'}")


def _npz(path: Path, choose: Choice) -> Any:
    """Return the chosen array of a .npz file. The members of a SciPy sparse matrix count as one variable, A."""
    import scipy.sparse

    claimed = {}  # the bytes of each member, by its header
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            with archive.open(member) as file:
                if np.lib.format.read_magic(file) == (1, 0):
                    shape, _, dtype = np.lib.format.read_array_header_1_0(file)
                else:
                    shape, _, dtype = np.lib.format.read_array_header_2_0(file)
            claimed[member.removesuffix(".npy")] = math.prod(shape) * dtype.itemsize
    names = list(claimed)
    sparse = claimed.keys() >= _SPARSE_PARTS
    if sparse:
        names = ["A", *(name for name in names if name in ("b", "y", "x0", "sample_weight"))]
    name = choose(names)
    with np.load(path, allow_pickle=False) as arrays:
        if not sparse or name != "A":
            require_memory(claimed[name], "what its header claims")
            return arrays[name]
        require_memory(2 * sum(claimed.values()), "what its headers claim")
        require_room(tuple(arrays["shape"].tolist()), sum(claimed.values()))
    return scipy.sparse.load_npz(path)


def _mat(path: Path, choose: Choice) -> Any:
    """Return the chosen variable of a MATLAB file older than version 7.3.

    In a lone struct, or one called Problem as in the SuiteSparse collection, the choice is among its fields.
    """
    import scipy.io

    variables = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(path, appendmat=False)}
    if "Problem" in variables:
        name = "Problem"
    elif [kind for _, kind in variables.values()] == ["struct"]:
        name = next(iter(variables))
    else:
        name = choose(list(variables))
    shape, kind = variables[name]
    if kind == "sparse":
        require_room(shape)
    else:
        require_memory(8 * math.prod(shape), f"its header's {' x '.join(map(str, shape))} array")
    value = scipy.io.loadmat(path, appendmat=False, variable_names=[name])[name]
    if kind != "struct":
        return value
    chosen = choose([f"{name}/{field}" for field in value.dtype.names])
    return value[chosen.rpartition("/")[2]][0, 0]


def read_array(path: Path, kind: str, role: str, alone: bool = True) -> Any:
    """Return the array for `role` from a file of the given kind. `alone` says that the file serves no other role.

    A may be sparse, memory-mapped or an open HDF5 dataset, and has at least two axes. Any other is a NumPy array.
    """
    choose = partial(_choose, role, alone)
    with reading(path):
        if kind == "hdf5":
            array = hdf5.read(path, choose, streamed=role == "A")
        elif kind == "npy":
            array = _npy(path)
        elif kind == "mtx":
            array = market.read(path)
        elif kind == "npz":
            array = _npz(path, choose)
        else:
            array = _mat(path, choose)
        if array.dtype.kind not in "biufc" or not 1 <= array.ndim <= 3:
            raise ValueError(f"it holds {array.dtype} of shape {array.shape}, and {role} has to be an array of numbers")
        if role != "A":
            require_memory(8 * math.prod(array.shape), f"{role} as a dense array")
            return array.toarray() if is_sparse(array) else np.array(array)
        if array.ndim < 3:  # small systems of a batch need next to nothing
            needs_conversion = is_sparse(array) and array.format != "csr"
            require_room(array.shape, entries=array.nnz if needs_conversion else 0)
        return array.reshape(-1, 1) if array.ndim == 1 else array
