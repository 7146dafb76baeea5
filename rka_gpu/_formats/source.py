"""The interface of a reader of tables, whatever the format: a `Source` takes a `Request` and returns `Cells`.

A *record* is a row of data, as opposed to a header, a comment or an empty row.
"""

from __future__ import annotations

import enum
import shlex
from typing import NamedTuple, Protocol

import numpy as np

from ..backends.base import Host


class Use(enum.IntEnum):
    """How a column is to be read."""

    SKIP = 0
    NUMBER = 1
    CATEGORY = 2  # each cell becomes its index in the column's list of levels
    LABEL = 3  # each cell becomes a number that serves only to compare it with other labels


class Column(NamedTuple):
    """What is known of a column before its cells are read."""

    name: str  # "" if it has none
    position: int  # in the file, from 1
    text: bool = False  # whether it seems to hold something other than numbers
    margin: int = 0  # the empty columns to the left of the table, which the number in `title` does not count
    marked_as_index: bool = False  # whether the file says that it is an index

    @property
    def title(self) -> str:
        """The name that messages and outputs use, such as "column 3" if the file gives none."""
        return self.name or f"column {self.position - self.margin}"

    @property
    def argument(self) -> str:
        """The column's name or number as it would be typed after an option, quoted for a shell."""
        return shlex.quote(self.name or str(self.position))


class Request(NamedTuple):
    """Which columns of a table to read, and how."""

    uses: list[Use]  # for each column
    predictors: set[int]  # the columns that an option could leave out, or turn into dummies
    role: str  # the argument of `solve` that the file is for, such as "A", "b" or "lower"
    drop_missing: bool  # whether a missing cell becomes NaN, and not an error

    @property
    def takes_infinity(self) -> bool:
        """Whether a cell may be infinite, which only a bound may."""
        return self.role in ("lower", "upper")

    def advice_on_missing(self, j: int, column: Column) -> str:
        """Return the end of the error message for a missing value in column j."""
        if self.role not in ("A", "b", "sample_weight"):
            return f"; {self.role} needs a number there"
        drop = f", or --drop {column.argument}" if j in self.predictors else ""
        return f", so {column.title!r} lacks a value; pass --drop-missing to leave out such rows{drop}"

    def advice_on_text(self, j: int, column: Column) -> str:
        """Return the end of the error message for text in column j, where a number is needed."""
        if j not in self.predictors:
            return f", and {column.title!r} has to hold numbers"
        name = column.argument
        options = f"if {column.title!r} holds categories, pass --categorical {name}, or else --drop {name}"
        return f"; {options}" if column.text else f"; correct it, or {options}"


class Cells(NamedTuple):
    """The requested columns of a table, as numbers."""

    values: Host  # (m, the columns that are not skipped)
    levels: dict[int, list[str]]  # the distinct values of each categorical column, by its index in the table
    #: A row for each run of empty rows: the number of records before it, its length, and its first line.
    empty_runs: Host = np.zeros((0, 3), int)
    last_text: tuple[str, ...] = ()  # the text in the last record, in any column


class Source(Protocol):
    """An open table, whose columns are known and whose cells are yet to be read."""

    columns: list[Column]
    named: bool  # whether the table has a header

    def first_numbers(self, j: int) -> list[float]:
        """Return the numbers in the first records of column j, or none if they cannot tell data from an index."""

    def read(self, request: Request) -> Cells:
        """Return the requested columns. Raise ValueError at a cell that the request does not allow."""


def label_of(cell: str) -> float:
    """Return a hash of the cell that a double holds exactly."""
    return float(hash(cell) % 2**53)
