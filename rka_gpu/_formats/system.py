"""Reading a whole least-squares problem from the user's files."""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from . import design, solutions
from .dialect import Dialect
from .kinds import ARCHIVES, TABLES, kind_of
from .pairing import Part, pair
from .readers import read_array
from .tables import Selection, read_table
from .text import reading


class Files(NamedTuple):
    """The paths of a problem's files. b is None if it is a column or a variable in the file of A."""

    A: Path
    b: Path | None
    sample_weight: Path | None


class FromFiles(NamedTuple):
    """A problem as read from its files. A has no column for the intercept."""

    A: Any
    intercept: bool  # whether x has one before the coefficients of A's columns
    b: Any
    sample_weight: Any
    names: list[str] | None  # of x's entries; None if they have none
    dropped_rows: int
    dialect: Dialect  # how to read further files, such as those of x0 and the bounds

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of A, with a column for the intercept."""
        *leading, n = self.A.shape
        return (*leading, n + 1 if self.intercept else n)


def _read_matrix(files: Files, dialect: Dialect, selection: Selection, drop_missing: bool, alone: bool) -> Part:
    """Read the file of A. `alone` says that b is not to be looked for in it.

    A table is not yet a design matrix: it still has b's column, and a column of codes for each category.
    """
    path = files.A
    kind = kind_of(path)
    if kind in TABLES:
        dialect = dialect._replace(likely_decimal="point")  # in A, a line such as 1,5 is two columns
        paired = bool(files.b or files.sample_weight)
        table = read_table(path, kind, dialect, "A", selection, drop_missing=drop_missing, paired=paired)
        return Part(path, table.values, table)
    if option := next((name for name, given in selection._asdict().items() if given), None):
        raise ValueError(f"{path}: --{option} needs a text, Parquet or Feather table, and this is a plain array")
    A = read_array(path, kind, "A", alone)
    if drop_missing and A.ndim == 3:
        raise ValueError(f"{path}: --drop-missing cannot drop rows from a batch; give them a --sample-weight of 0")
    with reading(path):
        return Part(path, design.in_memory(A, "--drop-missing") if drop_missing else A, None)


def _read_vectors(
    path: Path, role: str, length: int, dialect: Dialect, drop_missing: bool = False, alone: bool = True
) -> Part:
    """Read any array but A. A single column becomes a vector, and so does a single row of the given `length`."""
    kind = kind_of(path)
    table = None
    if kind in TABLES:
        table = read_table(path, kind, dialect, role, Selection(), drop_missing=drop_missing, paired=True)
        array = table.values[:, list(table.predictors)]
    else:
        array = read_array(path, kind, role, alone)
    if array.shape == (1, length) and length > 1:
        return Part(path, array.ravel(), None)
    return Part(path, array.ravel() if array.shape[1:] == (1,) else array, table)


def _paired(parts: list[Part], dialect: Dialect, drop_missing: bool) -> tuple[list[Any], int]:
    """Return the values of the parts, with matching rows, and the number of dropped rows. A batch is left as it is."""
    if len(parts[0].values.shape) == 3:
        return [part.values for part in parts], 0
    return pair(parts, dialect.header, drop_missing)


def read_system(files: Files, dialect: Dialect, selection: Selection, intercept: bool, drop_missing: bool) -> FromFiles:
    """Return the problem in `files`. Raise a ValueError that names the file and a remedy if it cannot be read."""
    has_b_file = files.b is not None
    has_target = selection.target is not None
    # One of the two is needed, unless the file of A can hold b as another variable.
    if has_b_file == has_target and (has_b_file or kind_of(files.A) not in ARCHIVES):
        raise ValueError("give either a file for b, or --target COLUMN")
    parts = [_read_matrix(files, dialect, selection, drop_missing, alone=has_b_file)]
    table = parts[0].table
    m = parts[0].values.shape[-2]
    dialect = dialect._replace(likely_decimal="comma" if table and table.decimal_comma else None)
    if not has_target:
        parts.append(_read_vectors(files.b or files.A, "b", m, dialect, drop_missing, alone=has_b_file))
    if files.sample_weight:
        parts.append(_read_vectors(files.sample_weight, "sample_weight", m, dialect, drop_missing))
    (A, *vectors), dropped = _paired(parts, dialect, drop_missing)
    names = None
    with reading(files.A):
        if table:
            if table.target is not None:
                vectors.insert(0, A[:, table.target].copy())
            A, names = design.from_table(table._replace(values=A), intercept)
            if not (table.named or intercept or any(selection)):
                names = None  # they would only be "column 1", "column 2", …
        elif intercept:
            names = [f"column {j + 1}" for j in range(A.shape[-1])]
    if intercept:
        names = ["intercept", *(names or [])]
    b = vectors[0]
    sample_weight = vectors[1] if files.sample_weight else None
    return FromFiles(A, intercept, b, sample_weight, names, dropped, dialect)


def read_matrix(path: Path, dialect: Dialect, selection: Selection, drop_missing: bool) -> tuple[Any, int]:
    """Return the matrix A from a file that needs no b, and the number of rows that were dropped."""
    part = _read_matrix(Files(path, None, None), dialect, selection, drop_missing, alone=True)
    (A,), dropped = _paired([part], dialect, drop_missing)
    if part.table:
        with reading(path):
            A, _ = design.from_table(part.table._replace(values=A), intercept=False)
    return A, dropped


def read_per_column(path: Path, role: str, system: FromFiles) -> Any:
    """Return x0 or a bound, as `role` says, from a file like that of b or from one that `rka-gpu solve` wrote."""
    n = system.shape[-1]
    with reading(path):
        array = solutions.read(path, system.names)
    if array is None:
        try:
            array = _read_vectors(path, role, n, system.dialect).values
        except ValueError:  # the options may describe only the other files, if `rka-gpu solve` wrote this one
            array = _read_vectors(path, role, n, Dialect()).values
    if n not in np.shape(array)[: len(system.A.shape) - 1]:  # the first axis, or in a batch one of the first two
        raise ValueError(f"{path}: it has {len(array):,} rows, and --{role} needs one for each of A's {n:,} columns")
    return array
