"""The stored form of a `Solver`.

Version 1 is a dictionary of the arguments as plain arrays and numbers, which every later release can open. Beside them
is the set-up, pickled apart. It only saves time, so other code than wrote it, or another back end, builds its own.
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
from .system import Given, System

VERSION = 1


@cache
def _code() -> int:
    """A checksum of the package's source."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return zlib.crc32(b"".join(file.read_bytes() for file in files))


class _Pickler(pickle.Pickler):
    """Leaves out the matrix and the back end, and brings device arrays to the host."""

    def persistent_id(self, value: Any) -> Any:
        if isinstance(value, Matrix | Backend):
            return "matrix" if isinstance(value, Matrix) else "space"
        return value.get() if on_gpu(value) else None


class _Unpickler(pickle.Unpickler):
    matrix: Matrix

    def persistent_load(self, stored: Any) -> Any:
        if isinstance(stored, str):
            return self.matrix if stored == "matrix" else self.matrix.space
        return self.matrix.space.put(stored)


def dump(system: System) -> dict[str, Any]:
    if system.group.distributed:
        raise TypeError("a Solver with comm cannot be pickled or copied; make one on each rank")
    matrix, setup = system.load(None), io.BytesIO()
    A = matrix.source if matrix.op.stored else system.given.A
    with matrix.active():
        _Pickler(setup, protocol=5).dump(system.setup)
    repeated = not is_sparse(matrix.source) and A.ndim == 3 and A.strides[0] == 0
    return {
        **system.given._asdict(),
        "version": VERSION,
        "A": A[:1] if repeated else A,
        "shape": A.shape,
        "sample_weight": system.weights(),
        "returns": matrix.export and tuple(matrix.export),
        "labels": tuple(matrix.labels),
        "set-up": ((_code(), matrix.backend_name), setup.getvalue()),
    }


def load(state: dict[str, Any]) -> System:
    if state.get("version") != VERSION:
        raise ValueError(
            f"this Solver was stored in format version {state.get('version')}, and this release of rka_gpu reads"
            f" version {VERSION}; upgrade rka_gpu, or make the Solver again"
        )
    given = Given._make(state[name] for name in Given._fields)
    if given.A.shape != state["shape"]:
        given = given._replace(A=np.broadcast_to(given.A, state["shape"]))
    system = System(given, None, reused=True)
    matrix = system.load(None)
    matrix.export, matrix.labels = state["returns"] and Exporter(*state["returns"]), Labels(*state["labels"])
    writer, setup = state["set-up"]
    if writer == (_code(), matrix.backend_name):
        reader = _Unpickler(io.BytesIO(setup))
        reader.matrix = matrix
        with matrix.active():
            system.setup = reader.load()
    return system
