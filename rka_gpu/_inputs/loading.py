"""The caller's A on its way to a back end."""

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
    if A.ndim not in (2, 3):
        raise ValueError(f"A must have shape (m, n) or (B, m, n), not {A.shape}")
    if A.ndim == 3 and group.distributed:
        raise ValueError("A is a batch, and comm shares the rows of one system; give each rank its own batch")
    if 0 in (A.shape[-1:] if group.distributed else A.shape):
        raise ValueError(f"A is empty: its shape is {A.shape}")


def _operator(backend: Backend, A: Any, reserve: Callable[[Any], int], access: Access) -> Operator:
    room = reserve(A) if backend.name == "cuda" else 0  # the host's memory is not rationed
    if not is_sparse(A):
        A = A[None] if A.ndim == 2 else A[:1] if A.strides[0] == 0 else A
    return backends.place(backend, A if backend.name == "cuda" else arrays.to_host(A), room, access)


def chosen_backend(
    choice: str | Backend, arrays: dict[str, Any], local_rank: Callable[[], int] | None = None
) -> Backend:
    """`backends.select` for the argument `backend`, which is checked first."""
    if not isinstance(choice, Backend):
        checks.choice("backend", choice, backends.CHOICES)
    return backends.select(choice, arrays, local_rank)


def timed_backend(choice: str, arrays: dict[str, Any]) -> str:
    """The name of the back end that a benchmark should ask for. By name, the CPU always runs its compiled kernels."""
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
    if isinstance(A, Products) and library(given) != "scipy":  # PyLops works where its argument is
        A.device |= any(map(on_gpu, others.values()))
    backend = chosen_backend(choice, {"A": A, **others}, group.local_rank if group.distributed else None)
    matrix = place(A, backend, group, reserve, access)
    matrix.export, matrix.labels, matrix.lead = arrays.exporter(given, A), Labels.of(given), A.shape[:-2]
    return matrix


def place(A: Any, backend: Backend, group: Group, reserve: Callable[[Any], int], access: Access) -> Matrix:
    """The matrix for this rank's adopted rows."""
    (m, n), dtype = A.shape[-2:], stored_dtype(A.dtype)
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
        matrix = of_operator(_operator(backend, A, reserve, access) if m else reference.HOST.operator(empty), group)
    matrix.batch, matrix.source, matrix.remedy = A.shape[0] if A.ndim == 3 else None, A, remedy
    return matrix


def of_operator(op: Operator, group: Group) -> Matrix:
    """The matrix of which that operator has this rank's rows."""
    heights, entries, sparse, names = zip(*group.share((op.m, op.entries, op.sparse, op.backend.name)), strict=True)
    matrix = Matrix(op, group, list(heights), sum(entries))
    if group.distributed:  # what the planner goes by has to be the same everywhere
        matrix.sparse = any(sparse)
        matrix.backend_name = next(name for height, name in zip(heights, names, strict=True) if height)
        matrix.has_rows, matrix.has_room_for_copy = map(
            all, zip(*group.share((op.has_rows, op.has_room_for_copy)), strict=True)
        )
        direct, streamed, runs, seeks = zip(
            *group.share((op.direct, op.streamed, op.gram_runs, matrix.seek_bytes)), strict=True
        )
        matrix.direct, matrix.streamed, matrix.seek_bytes = all(direct), any(streamed), max(seeks)
        matrix.gram_runs = max(run[0] for run in runs), max(run[1] for run in runs)
    return matrix
