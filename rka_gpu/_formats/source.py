"""What a reader of tables offers, whatever the format."""

from __future__ import annotations

import enum
import shlex
from typing import NamedTuple, Protocol

import numpy as np

from ..backends.base import Host


class Use(enum.IntEnum):
    SKIP = 0
    NUMBER = 1
    CATEGORY = 2  # its cells become places in its list of levels
    LABEL = 3  # its cells become numbers that are only good for comparing


class Column(NamedTuple):
    name: str  # "" if it has none
    position: int  # in the file, from 1
    text: bool = False  # whether it seems to hold something other than numbers
    margin: int = 0  # columns that the number in its title does not count
    labels: bool = False  # whether the file says that it is an index

    @property
    def title(self) -> str:
        return self.name or f"column {self.position - self.margin}"

    @property
    def argument(self) -> str:
        """How to give it to an option."""
        return shlex.quote(self.name or str(self.position))


class Request(NamedTuple):
    uses: list[Use]  # for each column
    predictors: set[int]  # the columns that an option could leave out, or turn into dummies
    role: str
    drop_missing: bool  # whether a missing cell becomes NaN, and not an error

    @property
    def takes_infinity(self) -> bool:
        return self.role in ("lower", "upper")

    def missing(self, j: int, column: Column) -> str:
        """The end of an error about a cell of column j."""
        if self.role not in ("A", "b", "sample_weight"):
            return f"; {self.role} needs a number there"
        drop = f", or --drop {column.argument}" * (j in self.predictors)
        return f", so {column.title!r} lacks a value; pass --drop-missing to leave out such rows{drop}"

    def not_numeric(self, j: int, column: Column) -> str:
        if j not in self.predictors:
            return f", and {column.title!r} has to hold numbers"
        name = column.argument
        options = f"if {column.title!r} holds categories, pass --categorical {name}, or else --drop {name}"
        return f"; {options}" if column.text else f"; correct it, or {options}"


class Cells(NamedTuple):
    values: Host  # (m, the columns that are not skipped)
    levels: dict[int, list[str]]  # for each column of categories
    #: For each run of empty rows: the records before it, its length and its first line.
    gaps: Host = np.zeros((0, 3), int)
    last: tuple[str, ...] = ()  # the text in the last record, in any column


class Source(Protocol):
    columns: list[Column]
    named: bool

    def first_numbers(self, j: int) -> list[float]:
        """Those in the first rows of column j, if they may tell data from an index."""

    def read(self, request: Request) -> Cells: ...


def label_of(cell: str) -> float:
    return float(hash(cell) % 2**53)
