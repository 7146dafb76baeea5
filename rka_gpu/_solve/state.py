"""The stored form of a `Solver`.

Version 1 is a dictionary of the arguments as plain arrays and numbers, which every later release can open. Beside them
is the set-up, with the preconditioners, pickled apart. It only saves time, so it is loaded only by the very code and
back end that wrote it. Any other builds its own.
"""

from __future__ import annotations

import io
import pickle
import zlib
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from .._inputs.arrays import Exporter
from .._inputs.labels import Labels
from .._inputs.matrix import Matrix
from ..backends.base import is_sparse, on_gpu
from ..backends.interface import Backend
from .system import System

#: The version of the stored dictionary. `load` refuses any other.
VERSION = 1
#: The arguments of `System` that are stored under their own names.
_ARGUMENTS = ("damp", "sample_weight", "rcond", "seed", "backend")


@cache
def _code() -> int:
    """Return a checksum of the package's Python files."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return zlib.crc32(b"".join(file.read_bytes() for file in files))


class _Pickler(pickle.Pickler):
    """A pickler that stores only a tag for the matrix and for the back end, and brings device arrays to the host."""

    def persistent_id(self, value: Any) -> Any:
        if isinstance(value, Matrix | Backend):
            return "matrix" if isinstance(value, Matrix) else "space"
        return value.get() if on_gpu(value) else None


class _Unpickler(pickle.Unpickler):
    """An unpickler that puts back what `_Pickler` left out, from the newly placed `matrix`."""

    matrix: Matrix

    def persistent_load(self, stored: Any) -> Any:
        if isinstance(stored, str):
            return self.matrix if stored == "matrix" else self.matrix.space
        return self.matrix.space.put(stored)


def dump(system: System) -> dict[str, Any]:
    """Return the stored form of a `Solver`'s system. Raise TypeError if its rows are spread over MPI ranks."""
    if system.group.distributed:
        raise TypeError("a Solver with comm cannot be pickled or copied; make one on each rank")
    placed = system.place()
    setup = io.BytesIO()
    matrix = placed.matrix
    A = system.A if matrix.op.stored else system.given
    with matrix.active():
        _Pickler(setup, protocol=5).dump((placed.kept.setup, placed.kept.damp))
    repeated = not is_sparse(system.A) and A.ndim > 2 and A.strides[0] == 0  # a broadcast batch
    return {
        **{name: getattr(system, name) for name in _ARGUMENTS},
        "version": VERSION,
        "A": A[:1] if repeated else A,
        "shape": A.shape,
        "returns": matrix.export and tuple(matrix.export),  # the kind of array that x comes back as; None for NumPy's
        "labels": tuple(matrix.labels),
        "set-up": ((_code(), matrix.backend_name), setup.getvalue()),
    }


def load(state: dict[str, Any]) -> System:
    """Return the system that `dump` stored. Raise ValueError if the format has another version."""
    if state.get("version") != VERSION:
        raise ValueError(
            f"this Solver was stored in format version {state.get('version')}, and this release of rka_gpu reads"
            f" version {VERSION}; upgrade rka_gpu, or make the Solver again"
        )
    A = state["A"] if state["A"].shape == state["shape"] else np.broadcast_to(state["A"], state["shape"])
    system = System(A, **{name: state[name] for name in _ARGUMENTS}, reused=True)
    placed = system.place()
    matrix = placed.matrix
    matrix.export = state["returns"] and Exporter(*state["returns"])
    matrix.labels = Labels(*state["labels"])
    writer, setup = state["set-up"]
    if writer == (_code(), matrix.backend_name):
        reader = _Unpickler(io.BytesIO(setup))
        reader.matrix = matrix
        with matrix.active():
            placed.kept.setup, placed.kept.damp = reader.load()
    return system
