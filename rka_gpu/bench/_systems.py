"""The consistent system that is timed: made up, or on the caller's A."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._formats.dialect import Dialect
from .._formats.system import read_matrix
from .._formats.tables import Selection
from .._inputs import arrays
from .._solve.solver import solve
from .._verify import normal
from ..backends.base import Computed, Host, is_sparse, spans, stored_dtype
from ..backends.row_source import RowSource

#: A made-up A is filled in blocks of this many entries, so that no temporary array is as large as A.
_BLOCK_ENTRIES = 1 << 22
#: The caller's A is multiplied in blocks of this many rows, so that it is never widened to double precision whole.
_BLOCK_ROWS = 1 << 16


class System(NamedTuple):
    """A consistent system A x = b on the host, with its solution."""

    A: Any
    b: Host
    solution: Host  # the one of least norm, which is where RKA goes from zero


def made_up(m: int, n: int, dtype: Any, condition: float, seed: int) -> System:
    """Return a system with Gaussian rows, whose singular values fall geometrically by about the factor `condition`."""
    rng = np.random.default_rng(seed)
    A = np.empty((m, n), dtype)
    solution = normal(rng, n, np.result_type(dtype, float))
    b = np.empty(m, solution.dtype)
    mix = None
    if condition > 1:
        singular_values = np.geomspace(1, 1 / condition, n)
        mix = singular_values[:, None] * np.linalg.qr(normal(rng, (n, n), solution.dtype))[0]
    for span in spans(m, _BLOCK_ENTRIES // n):
        rows = normal(rng, A[span].shape, dtype)
        A[span] = rows if mix is None else rows @ mix
        b[span] = A[span] @ solution
    return System(A, b, solution)


def on_matrix(matrix: Any, backend: str, seed: int) -> System:
    """Return a system for the caller's A, given as an array or a path. b is A times a random vector."""
    if isinstance(matrix, str | os.PathLike):
        matrix = read_matrix(Path(matrix), Dialect(), Selection(), drop_missing=False)[0]
    A = arrays.to_host(arrays.adopt("matrix", matrix, sparse=True))
    if isinstance(A, Computed):
        raise TypeError("matrix must be dense or sparse, since its bandwidth is measured, and not a linear operator")
    if A.ndim != 2 or 0 in A.shape:
        raise ValueError(f"matrix must have shape (m, n), with a row and a column at least, not {A.shape}")
    if not is_sparse(A):
        A = A.read(0, A.shape[0]) if isinstance(A, RowSource) else np.require(A, stored_dtype(A.dtype), ["C", "E"])
    x = normal(np.random.default_rng(seed), A.shape[1], np.result_type(A.dtype, float))
    b = np.concatenate([A[span] @ x for span in spans(A.shape[0], _BLOCK_ROWS)])
    b = np.nan_to_num(b)  # if an entry of A is not finite, `solve` should name that one, and not one of b
    solution = solve(A, b, seed=seed, backend=backend).x
    if not solution.any():
        raise ValueError("matrix is zero, so there is nothing to solve")
    return System(A, b, solution)
