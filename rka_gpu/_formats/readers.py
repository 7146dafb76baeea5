"""Matrices and vectors from files. The kind is told from the content, and nothing is ever unpickled."""

from __future__ import annotations

import io
import math
import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from ..backends.base import is_sparse
from .dialect import Dialect
from .tables import read_table
from .text import content, decode, marked_encoding, reading, require_memory


def kind_of(path: Path) -> str:
    with reading(path):
        start = content(path, 1024)
        if not start.strip():
            raise ValueError("it is empty")
    for magic, kind in ((b"\x93NUMPY", "npy"), (b"PK\x03\x04", "npz"), (b"MATLAB", "mat")):
        if start.startswith(magic):
            return kind
    text = start.decode(marked_encoding(start) or "utf-8", errors="ignore").lstrip("\ufeff \t\r\n%")
    if text.lower().startswith("matrixmarket"):
        return "mtx"
    named = {suffix.lower() for suffix in path.suffixes[-2:]} & {".npy", ".npz", ".mat", ".mtx"}
    return named.pop()[1:] if named else "table"


def _require_sparse_memory(rows: int, columns: int, entries: int) -> None:
    require_memory(24 * entries + 8 * (rows + columns), f"its header's {rows:,} x {columns:,} with {entries:,} entries")


def _npy(path: Path, role: str) -> Any:
    try:
        return np.lib.format.open_memmap(path, mode="r")
    except (ValueError, OverflowError) as error:
        if "Python objects" in str(error):
            raise ValueError("it holds pickled objects, which are never loaded; save an array of numbers") from None
        if "mmap length" in str(error) or "too big" in str(error) or isinstance(error, OverflowError):
            raise ValueError("its header claims more data than the file holds") from None
        raise ValueError(f"it is not an uncompressed .npy file ({error})") from None


def _choose(names: list[str], role: str) -> str:
    if role not in names and len(names) != 1:
        raise ValueError(f"it needs one variable, or one called {role}; it has: {', '.join(names) or 'none'}")
    return role if role in names else names[0]


def _npz(path: Path, role: str) -> Any:
    import scipy.sparse

    with zipfile.ZipFile(path) as archive:
        claimed = 0
        for member in archive.namelist():
            if not member.endswith(".npy"):
                raise ValueError("it is a ZIP archive but not a .npz file; save a spreadsheet as CSV")
            with archive.open(member) as file:
                first = np.lib.format.read_magic(file) == (1, 0)
                shape, _, dtype = (
                    np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
                )(file)
            claimed += math.prod(shape) * dtype.itemsize
        require_memory(claimed, "what its headers claim")
    with np.load(path, allow_pickle=False) as arrays:
        if not {"format", "shape", "data"} <= set(arrays.files):
            return arrays[_choose(arrays.files, role)]
        _require_sparse_memory(int(arrays["shape"][0]), int(arrays["shape"][-1]), 0)
    return scipy.sparse.load_npz(path)


def _mat(path: Path, role: str) -> Any:
    import scipy.io

    try:
        variables = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(path, appendmat=False)}
    except NotImplementedError:
        raise ValueError("it is a version 7.3 (HDF5) file; save it again with save(..., '-v7')") from None
    name = "Problem" if "Problem" in variables else _choose(list(variables), role)
    shape, kind = variables[name]
    if kind == "sparse":
        _require_sparse_memory(shape[0], shape[1], 0)
    else:
        require_memory(8 * math.prod(shape), f"its header's {' x '.join(map(str, shape))} array")
    value = scipy.io.loadmat(path, appendmat=False, variable_names=[name])[name]
    if kind != "struct":
        return value
    if role not in value.dtype.names:
        raise ValueError(f"its struct {name} has no field {role}")
    return value[role][0, 0]


def _mtx(path: Path, role: str) -> Any:
    import scipy.io

    def tidy(data: bytes) -> bytes:
        text = decode(data, None, path) if marked_encoding(data) else decode(data, "latin-1", path).removeprefix("ï»¿")
        return text.lstrip().encode("ascii", errors="replace") + b"\n"

    rows, columns, entries, layout, field, symmetry = scipy.io.mminfo(io.BytesIO(tidy(content(path, 1 << 22))))
    if layout == "array":
        require_memory(8 * rows * columns, f"its header's {rows:,} x {columns:,} array")
    else:
        _require_sparse_memory(rows, columns, entries)
    if 0 in (rows, columns):
        raise ValueError(f"its matrix is empty: {rows} x {columns}")
    if symmetry != "general" and rows != columns:
        raise ValueError(f"it is {symmetry} but not square")

    # SciPy stops reading a line at the first thing it does not expect, so that 1,5 would pass for 1.
    data = tidy(content(path))
    header = re.match(rb"(?:[ \t]*(?:%.*)?\n)*.*\n", data)
    assert header is not None
    number = (
        rb"[+-]?\d+" if "integer" in field else rb"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?|(?i:nan|inf(?:inity)?))"
    )
    cells = [rb"\d+"] * (2 * (layout != "array")) + [number] * {"pattern": 0, "complex": 2}.get(field, 1)
    bad = re.compile(rb"\n(?![ \t]*(?:" + rb"[ \t]+".join(cells) + rb")?[ \t]*(?:\n|\Z))(.*)").search(
        data, header.end() - 1
    )
    if bad:
        line = data.count(b"\n", 0, bad.start()) + 2
        raise ValueError(f"line {line}: {bad[1][:60].decode()!r} is not an entry of a {field} {layout} matrix")
    return scipy.io.mmread(io.BytesIO(re.sub(rb"(?<=\s)\+(?=[\d.])", b"", data)))


_READERS = {"npy": _npy, "npz": _npz, "mat": _mat, "mtx": _mtx}


def _read_binary(path: Path, kind: str, role: str) -> Any:
    with reading(path):
        array = _READERS[kind](path, role)
        if array.dtype.kind not in "biufc" or not 1 <= array.ndim <= 3:
            raise ValueError(f"it holds {array.dtype} of shape {array.shape}, and {role} has to be an array of numbers")
        if is_sparse(array):
            _require_sparse_memory(array.shape[0], array.shape[-1], array.nnz)
        if is_sparse(array) and role != "A":
            require_memory(8 * math.prod(array.shape), f"{role} as a dense array")
            array = array.toarray()
        return array


def read_matrix(path: Path, dialect: Dialect) -> tuple[Any, list[str] | None, bool]:
    """A, its column names if it has any, and whether it was written with decimal commas."""
    kind = kind_of(path)
    if kind == "table":
        table = read_table(path, dialect._replace(likely_decimal="point"))
        return table.values, table.names, table.decimal_comma
    A = _read_binary(path, kind, "A")
    return A.reshape(-1, 1) if A.ndim == 1 else A, None, False


def read_vectors(path: Path, role: str, length: int, dialect: Dialect) -> Any:
    """A dense array. A single row or column of that length becomes a vector."""
    kind = kind_of(path)
    array = read_table(path, dialect).values if kind == "table" else np.array(_read_binary(path, kind, role))
    return array.ravel() if array.shape in ((length, 1), (1, length)) else array
