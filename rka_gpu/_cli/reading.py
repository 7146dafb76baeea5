"""The options on how to read a table, which `solve` and `bench` share."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Callable
from typing import Any

from .._formats.dialect import Dialect
from .._formats.tables import Selection


def describe_columns(add: Callable[..., Any], with_columns_option: bool = True) -> None:
    """Add the options that choose a table's columns and rows. `add` is the `add_argument` of a parser or group."""
    several: dict[str, Any] = {"nargs": "+", "action": "extend", "default": [], "metavar": "COLUMN"}
    if with_columns_option:
        add("--columns", **several, help="fit with these columns alone; separate them by commas or spaces")
    add("--drop", **several, help="leave out these columns")
    add("--categorical", **several, help="turn these columns into dummies")
    add("--drop-missing", action="store_true", help="leave out each row that lacks a value in A, b or the weights")


def describe_text(parser: argparse.ArgumentParser) -> None:
    """Add the options that say how a text table is written."""
    add = parser.add_argument_group("text tables, where a file is ambiguous").add_argument
    add("--delimiter", help="one character, 'tab' or 'space'")
    add("--decimal", choices=["point", "comma"], help="the decimal mark")
    add("--header", choices=["yes", "no"], help="whether the first full row of each file holds names")
    add("--encoding", help="default: by its byte-order mark, else UTF-8, else cp1252")


def choices(arguments: argparse.Namespace, target: str | None, columns: list[str]) -> tuple[Dialect, Selection]:
    """Return what the options say about how a table is written, and about which of its columns to use."""
    header = None if arguments.header is None else arguments.header == "yes"
    dialect = Dialect(arguments.encoding, arguments.delimiter, arguments.decimal, header)
    return dialect, Selection(target, columns, arguments.drop, arguments.categorical)


def report_dropped(dropped: int, A: Any) -> None:
    """Tell the user how many rows were dropped. A has the rows that remain."""
    print(f"rka-gpu: dropped {dropped:,} of {dropped + A.shape[0]:,} rows for missing values", file=sys.stderr)
