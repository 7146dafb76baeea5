"""The design matrix of a regression: a table's numeric columns, and dummies for its categorical ones.

A category's *levels* are its distinct values, and the table holds each cell as a *code*: its index among them. A
*dummy* is a column that is 1 in the rows that have one level, and 0 elsewhere.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .._inputs.memory import require_memory
from ..backends.base import Host, is_sparse, spans
from .memory import require_room
from .numerals import parse
from .tables import Table

#: A is made sparse if the dummies give it more than this many columns for each of the table's predictors.
_SPARSE_RATIO = 16
#: Numeric columns are copied into a dense A in blocks of rows that have about this many entries.
_BLOCK_ENTRIES = 2**16


def _dummies(codes: Host, levels: list[str], baseline: bool) -> tuple[Host, list[str]]:
    """Return the index of each row's dummy, and the level of each dummy.

    Each level that occurs gets a dummy, in numerical order if all are numbers, and else in Unicode's order. With
    `baseline`, the first level gets none, and its rows have the index −1.
    """
    codes = codes.real.astype(np.intp)
    present = np.flatnonzero(np.bincount(codes)).tolist()
    parsed = {code: parse(levels[code], "point") for code in present}
    numeric = all(isinstance(number, float) for number in parsed.values())
    present.sort(key=lambda code: (parsed[code] if numeric else 0, levels[code]))
    skipped = 1 if baseline else 0
    place = np.zeros(len(levels), np.intp)
    place[present] = np.arange(len(present)) - skipped
    return place[codes], [levels[code] for code in present[skipped:]]


def from_table(table: Table, intercept: bool) -> tuple[Any, list[str]]:
    """Return the design matrix, dense or CSR, and the names of its columns. It has no column for the intercept.

    As in R, each category leaves out its first level; but without an intercept, the first category keeps all.
    """
    values = table.values
    names: list[str] = []
    numbers: dict[int, int] = {}  # from a column of A to the column of `values` that it copies
    dummies: list[Host] = []  # for each category, the column of A in which each row has its 1, or −1 for none
    for slot, name in table.predictors.items():
        if slot in table.levels:
            codes, levels = _dummies(values[:, slot], table.levels[slot], baseline=intercept or bool(dummies))
            dummies.append(np.where(codes < 0, -1, codes + len(names)))
            names += [f"{name}={level}" for level in levels]
        else:
            numbers[len(names)] = slot
            names.append(name)
    if not names and not intercept:
        raise ValueError("there is no column to fit with; check --delimiter and --drop, or add --intercept")
    shape = (len(values), len(names))
    width = len(table.predictors)
    if list(numbers.items()) == [(j, j) for j in range(values.shape[1])] and shape == values.shape:
        return values, names  # the table is A already
    if len(names) > _SPARSE_RATIO * width:
        require_room(shape, entries=len(values) * width)
        return _sparse(values, shape, numbers, dummies), names
    require_room(shape, values.itemsize * shape[0] * shape[1])
    return _dense(values, shape, numbers, dummies), names


def _dense(values: Host, shape: tuple[int, int], numbers: dict[int, int], dummies: list[Host]) -> Host:
    """Return the design matrix as a NumPy array. `numbers` and `dummies` are as in `from_table`."""
    A = np.zeros(shape, values.dtype)
    # Columns that are adjacent both in A and in `values` form a run, which is copied as one slice.
    pairs = np.array(list(numbers.items())).reshape(-1, 2)
    breaks = np.flatnonzero((np.diff(pairs, axis=0) != 1).any(axis=1)) + 1
    runs = np.split(pairs, breaks) if numbers else []
    block_rows = max(_BLOCK_ENTRIES // max(shape[1], 1), 1)
    for span in spans(len(A), block_rows):
        for run in runs:
            A[span, run[0, 0] : run[-1, 0] + 1] = values[span, run[0, 1] : run[-1, 1] + 1]
    for columns in dummies:
        A[columns >= 0, columns[columns >= 0]] = 1
    return A


def _sparse(values: Host, shape: tuple[int, int], numbers: dict[int, int], dummies: list[Host]) -> Any:
    """Return the design matrix in CSR form. `numbers` and `dummies` are as in `from_table`."""
    from scipy.sparse import csr_array

    numeric_columns = np.broadcast_to(np.array(list(numbers), np.intp), (shape[0], len(numbers)))
    columns = np.column_stack([numeric_columns, *dummies])
    entries = np.column_stack([values[:, list(numbers.values())], np.ones((shape[0], len(dummies)))])
    kept = columns >= 0
    row_starts = np.append(0, kept.sum(axis=1).cumsum())
    return csr_array((entries[kept], columns[kept], row_starts), shape)


def in_memory(A: Any, option: str) -> Any:
    """Return A as a NumPy array or CSR matrix. Raise ValueError, blaming `option`, if a dense copy cannot fit."""
    if not is_sparse(A):
        require_memory(A.dtype.itemsize * int(np.prod(A.shape)), f"the copy that {option} makes")
    return A.tocsr() if is_sparse(A) else np.asarray(A)
