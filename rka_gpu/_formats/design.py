"""The matrix of a regression: the numbers, and dummies for the categories."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._inputs.memory import require_memory
from ..backends.base import Host, is_sparse, spans
from .memory import require_room
from .numerals import parse
from .tables import Table

#: With this many columns for each entry of a row, A is made sparse.
_SPARSE_RATIO = 16


def _dummies(codes: Host, levels: list[str], baseline: bool) -> tuple[Host, list[str]]:
    """Each row's dummy, or −1 for the baseline, and the levels that have one. They are those that occur, sorted."""
    codes = codes.real.astype(np.intp)
    present = np.flatnonzero(np.bincount(codes)).tolist()
    numbers = {code: parse(levels[code], "point") for code in present}
    numeric = all(isinstance(number, float) for number in numbers.values())
    present.sort(key=lambda code: (numbers[code] if numeric else 0, levels[code]))
    place = np.zeros(len(levels), np.intp)
    place[present] = np.arange(len(present)) - baseline
    return place[codes], [levels[code] for code in present[baseline:]]


def from_table(table: Table, intercept: bool) -> tuple[Any, list[str]]:
    """As in R, each category leaves out its first level; but without an intercept, the first category does not."""
    values = table.values
    names: list[str] = []
    numbers: dict[int, int] = {}
    dummies: list[Host] = []
    for slot, name in table.predictors.items():
        if slot in table.levels:
            codes, levels = _dummies(values[:, slot], table.levels[slot], intercept or bool(dummies))
            dummies.append(np.where(codes < 0, -1, codes + len(names)))
            names += [f"{name}={level}" for level in levels]
        else:
            numbers[len(names)] = slot
            names.append(name)
    if not names and not intercept:
        raise ValueError("there is no column to fit with; check --delimiter and --drop, or add --intercept")
    shape, width = (len(values), len(names)), len(table.predictors)
    if list(numbers.items()) == [(j, j) for j in range(values.shape[1])] and shape == values.shape:
        return values, names
    if len(names) > _SPARSE_RATIO * width:
        require_room(shape, entries=len(values) * width)
        return _sparse(values, shape, numbers, dummies), names
    require_room(shape, values.itemsize * shape[0] * shape[1])
    A = np.zeros(shape, values.dtype)
    pairs = np.array(list(numbers.items())).reshape(-1, 2)
    runs = np.split(pairs, np.flatnonzero((np.diff(pairs, axis=0) != 1).any(axis=1)) + 1) if numbers else []
    for span in spans(len(A), max(2**16 // max(shape[1], 1), 1)):
        for run in runs:
            A[span, run[0, 0] : run[-1, 0] + 1] = values[span, run[0, 1] : run[-1, 1] + 1]
    for columns in dummies:
        A[columns >= 0, columns[columns >= 0]] = 1
    return A, names


def _sparse(values: Host, shape: tuple[int, int], numbers: dict[int, int], ones: list[Host]) -> Any:
    from scipy.sparse import csr_array

    columns = np.column_stack([np.broadcast_to(np.array(list(numbers), np.intp), (shape[0], len(numbers))), *ones])
    entries = np.column_stack([values[:, list(numbers.values())], np.ones((shape[0], len(ones)))])
    kept = columns >= 0
    return csr_array((entries[kept], columns[kept], np.append(0, kept.sum(axis=1).cumsum())), shape)


def in_memory(A: Any, option: str) -> Any:
    """An array that an option is about to copy."""
    if not is_sparse(A):
        require_memory(A.dtype.itemsize * int(np.prod(A.shape)), f"the copy that {option} makes")
    return A.tocsr() if is_sparse(A) else np.asarray(A)
