"""A whole least-squares problem from the user's files."""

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
    A: Path
    b: Path | None
    sample_weight: Path | None


class FromFiles(NamedTuple):
    A: Any
    intercept: bool  # whether x has one before the coefficients of A's columns
    b: Any
    sample_weight: Any
    names: list[str] | None  # of x's entries
    dropped_rows: int
    dialect: Dialect  # for further files

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of A, with a column for the intercept."""
        return (*self.A.shape[:-1], self.A.shape[-1] + self.intercept)


def _read_matrix(files: Files, dialect: Dialect, selection: Selection, drop_missing: bool, alone: bool) -> Part:
    path, kind = files.A, kind_of(files.A)
    if kind in TABLES:
        dialect, paired = dialect._replace(likely_decimal="point"), bool(files.b or files.sample_weight)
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
    """A single column becomes a vector, and so does a single row of that length."""
    kind, table = kind_of(path), None
    if kind in TABLES:
        table = read_table(path, kind, dialect, role, Selection(), drop_missing=drop_missing, paired=True)
        array = table.values[:, list(table.predictors)]
    else:
        array = read_array(path, kind, role, alone)
    if array.shape == (1, length) and length > 1:
        return Part(path, array.ravel(), None)
    return Part(path, array.ravel() if array.shape[1:] == (1,) else array, table)


def read_system(files: Files, dialect: Dialect, selection: Selection, intercept: bool, drop_missing: bool) -> FromFiles:
    if (files.b is None) == (selection.target is None) and (files.b or kind_of(files.A) not in ARCHIVES):
        raise ValueError("give either a file for b, or --target COLUMN")
    parts = [first := _read_matrix(files, dialect, selection, drop_missing, alone=files.b is not None)]
    table, m = first.table, first.values.shape[-2]
    dialect = dialect._replace(likely_decimal="comma" if table and table.decimal_comma else None)
    if selection.target is None:
        parts.append(_read_vectors(files.b or files.A, "b", m, dialect, drop_missing, alone=files.b is not None))
    if files.sample_weight:
        parts.append(_read_vectors(files.sample_weight, "sample_weight", m, dialect, drop_missing))
    batch = len(first.values.shape) == 3
    (A, *others), dropped = ([part.values for part in parts], 0) if batch else pair(parts, dialect.header, drop_missing)
    names = None
    with reading(files.A):
        if table:
            others = [A[:, table.target].copy(), *others] if table.target is not None else others
            A, names = design.from_table(table._replace(values=A), intercept)
            names = names if table.named or intercept or any(selection) else None
        elif intercept:
            names = [f"column {j + 1}" for j in range(A.shape[-1])]
    names = ["intercept", *(names or [])] if intercept else names
    return FromFiles(A, intercept, others[0], others[1] if files.sample_weight else None, names, dropped, dialect)


def read_matrix(path: Path, dialect: Dialect, selection: Selection, drop_missing: bool) -> tuple[Any, int]:
    """A without a b, and the number of rows that were dropped."""
    part = _read_matrix(Files(path, None, None), dialect, selection, drop_missing, alone=True)
    (A,), dropped = ([part.values], 0) if len(part.values.shape) == 3 else pair([part], dialect.header, drop_missing)
    with reading(path):
        return design.from_table(part.table._replace(values=A), False)[0] if part.table else A, dropped


def read_per_column(path: Path, role: str, system: FromFiles) -> Any:
    """A start or a bound: from a file like b's, or from one that `rka-gpu solve` wrote."""
    n = system.shape[-1]
    with reading(path):
        array = solutions.read(path, system.names)
    if array is None:
        try:
            array = _read_vectors(path, role, n, system.dialect).values
        except ValueError:  # the options may describe the other files, and this one may be ours
            array = _read_vectors(path, role, n, Dialect()).values
    if n not in np.shape(array)[: len(system.A.shape) - 1]:
        raise ValueError(f"{path}: it has {len(array):,} rows, and --{role} needs one for each of A's {n:,} columns")
    return array
