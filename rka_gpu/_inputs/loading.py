"""Choosing a back end, and placing the caller's A on it as a `Matrix`.

An *adopted* A has been through `arrays.adopt`. An `Operator` is a back end's own wrapper of the rows that this MPI rank
holds, and a `Matrix` joins those of all ranks.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .. import backends
from ..backends import reference
from ..backends.base import Access, is_sparse, on_gpu, stored_dtype
from ..backends.interface import Backend, Operator
from ..backends.linear_operator import Products
from . import arrays, checks
from .containers import library
from .group import Group
from .labels import Labels
from .matrix import Matrix


def _check_shape(A: Any, group: Group) -> None:
    """Raise ValueError unless A is a matrix or a batch with some entries. One of several ranks may have no rows."""
    if A.ndim not in (2, 3):
        raise ValueError(f"A must have shape (m, n) or (B, m, n), not {A.shape}")
    if A.ndim == 3 and group.distributed:
        raise ValueError("A is a batch, and comm shares the rows of one system; give each rank its own batch")
    if 0 in (A.shape[-1:] if group.distributed else A.shape):
        raise ValueError(f"A is empty: its shape is {A.shape}")


def _operator(backend: Backend, A: Any, reserve: Callable[[Any], int], access: Access) -> Operator:
    """Return the back end's operator for A. A batch that is broadcast from one matrix is held as that matrix."""
    room = reserve(A) if backend.name == "cuda" else 0  # the host's memory is not rationed
    if not is_sparse(A):
        if A.ndim == 2:
            A = A[None]
        elif A.strides[0] == 0:
            A = A[:1]
    return backends.place(backend, A if backend.name == "cuda" else arrays.to_host(A), room, access)


def chosen_backend(
    choice: str | Backend, arrays: dict[str, Any], local_rank: Callable[[], int] | None = None
) -> Backend:
    """Check the argument `backend`, and return the back end that it selects for these arrays."""
    if not isinstance(choice, Backend):
        checks.choice("backend", choice, backends.CHOICES)
    return backends.select(choice, arrays, local_rank)


def timed_backend(choice: str, arrays: dict[str, Any]) -> str:
    """Return the name that `choice` selects, for a benchmark to ask for: "auto" might not run compiled kernels."""
    return chosen_backend(choice, arrays).name


def _no_reserve(A: Any) -> int:
    return 0


def load_matrix(
    given: Any,
    choice: str | Backend,
    group: Group,
    others: dict[str, Any],
    reserve: Callable[[Any], int] = _no_reserve,
    access: Access = Access.DRAWS,
    adopted: Any = None,
) -> Matrix:
    """Check the caller's A and hand it to a back end. Pass its `adopted` form too, if that is at hand.

    `others` are arrays that may pick the GPU. `reserve(A)` is the memory that the call will need beside A.
    """
    A = arrays.adopt("A", given, sparse=True) if adopted is None else adopted
    _check_shape(A, group)
    # A linear operator such as PyLops's works wherever its vector is, so it follows the other arrays to a GPU.
    if isinstance(A, Products) and library(given) != "scipy":
        A.device |= any(map(on_gpu, others.values()))
    backend = chosen_backend(choice, {"A": A, **others}, group.local_rank if group.distributed else None)
    matrix = place(A, backend, group, reserve, access)
    matrix.export = arrays.exporter(given, A)
    matrix.labels = Labels.of(given)
    matrix.lead = A.shape[:-2]
    return matrix


def place(A: Any, backend: Backend, group: Group, reserve: Callable[[Any], int], access: Access) -> Matrix:
    """Place this rank's adopted rows A on the back end, and return the `Matrix` of all ranks' rows."""
    m, n = A.shape[-2:]
    dtype = stored_dtype(A.dtype)
    group.require_same(**{"the number of columns of A": n})
    dtypes = [theirs for height, theirs in group.share((m, dtype)) if height]
    if not dtypes:
        raise ValueError("A is empty on every rank of comm")
    if len(set(dtypes)) > 1:
        raise TypeError("A must have the same dtype on every rank of comm")
    remedy = "pass A as a host array" if on_gpu(A) else ""
    with backend.active(remedy):
        # The reference handles a rank with no rows, so that no kernel has to.
        empty = np.empty((1, 0, n), dtypes[0])
        op = _operator(backend, A, reserve, access) if m else reference.HOST.operator(empty)
        matrix = of_operator(op, group)
    matrix.batch = A.shape[0] if A.ndim == 3 else None
    matrix.source, matrix.remedy = A, remedy
    return matrix


def of_operator(op: Operator, group: Group) -> Matrix:
    """Return the `Matrix` of all ranks' rows, given the operator for this rank's."""
    heights, entries, sparse, names = zip(*group.share((op.m, op.entries, op.sparse, op.backend.name)), strict=True)
    matrix = Matrix(op, group, list(heights), sum(entries))
    if group.distributed:  # what the planner goes by has to be the same everywhere
        matrix.sparse = any(sparse)
        matrix.backend_name = next(name for height, name in zip(heights, names, strict=True) if height)
        has_rows, has_room = zip(*group.share((op.has_rows, op.has_room_for_copy)), strict=True)
        matrix.has_rows = all(has_rows)
        matrix.has_room_for_copy = all(has_room)
        of_each_rank = group.share((op.direct, op.streamed, op.gram_runs, matrix.seek_bytes))
        direct, streamed, runs, seeks = zip(*of_each_rank, strict=True)
        matrix.direct = all(direct)
        matrix.streamed = any(streamed)
        matrix.seek_bytes = max(seeks)
        matrix.gram_runs = max(run[0] for run in runs), max(run[1] for run in runs)
    return matrix
