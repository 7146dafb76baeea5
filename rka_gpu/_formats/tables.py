"""A table of any format: which of its columns are the target, the predictors and the index."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..backends.base import Host
from .arrow import ArrowTable
from .delimited import TextTable
from .dialect import Dialect
from .layout import like_floats
from .source import Column, Request, Source, Use
from .text import reading, warn

#: What pandas, R and Arrow call an index. Some of these only arise when a saved table is read and saved again.
_INDEX = re.compile(r"unnamed: ?0(\.\d+)*|row[._ ]?names?|\.\.\.1|__index_level_\d+__|__null_dask_index__", re.I)
#: These are one if they hold text, or whole numbers that all differ; the second kind only in the latter case.
_RESET_INDEX = re.compile(r"index|level_\d+|rn", re.I)
_NUMBERING = re.compile(r"id|idx|row|row[._ ]?(id|nr|num|number|index)", re.I)


class Selection(NamedTuple):
    """Columns by name, or by number from 1. An entry may be a list with commas."""

    target: str | None = None
    columns: Sequence[str] = ()
    drop: Sequence[str] = ()
    categorical: Sequence[str] = ()

    def words(self) -> set[str]:
        entries = [*self.columns, *self.drop, *self.categorical, *[self.target or ""]]
        return {word for entry in entries for word in (entry, *entry.split(",")) if word}


class Table(NamedTuple):
    values: Host  # (m, the columns that were read); NaN where one is missing
    predictors: dict[int, str]  # their places in `values`, and their names
    levels: dict[int, list[str]]  # by place
    target: int | None
    labels: Host | None  # the index
    gaps: Host  # see `Cells`
    named: bool
    decimal_comma: bool
    #: Whether it is one column of fractions below a 0, which may be the name that pandas gives a Series.
    zero_first: bool


def _matches(columns: list[Column], word: str) -> list[int]:
    found = [j for j, column in enumerate(columns) if column.title == word]
    found = found or [j for j, column in enumerate(columns) if column.title.casefold() == word.strip().casefold()]
    return found or [j for j, column in enumerate(columns) if word.strip() == str(column.position)]


def _find(columns: list[Column], option: str, entries: Sequence[str]) -> list[int]:
    found = []
    for entry in entries:
        for word in [entry] if option == "--target" or _matches(columns, entry) else entry.split(","):
            if len(matches := _matches(columns, word)) != 1:
                titles = ", ".join(column.title for column in columns[:100]) + ", …" * (len(columns) > 100)
                raise ValueError(
                    f"{'several columns are' if matches else 'no column is'} called {word!r}; give {option} a name or"
                    f" number among: {titles}" + "; or --header yes, if line 1 holds names" * (not columns[-1].name)
                )
            found += matches
    return list(dict.fromkeys(found))


def _sure_index(source: Source) -> list[int]:
    columns = source.columns
    if not source.named or len(columns) == 1:
        return []
    unnamed = next((j for j, column in enumerate(columns) if column.name), 1)
    return [
        j
        for j, column in enumerate(columns)
        if j < unnamed
        or column.labels
        or _INDEX.fullmatch(column.name)
        or (column.text and _RESET_INDEX.fullmatch(column.name))
    ]


def _numbers_rows(values: Host) -> bool:
    return values.dtype.kind == "f" and not (values % 1).any() and len(np.unique(values)) == len(values) > 1


def _choose(source: Source, selection: Selection) -> tuple[int | None, list[int], list[int], list[int], set[int]]:
    """The target, the predictors, the categories and the index; and the columns that the user asked for."""
    columns = source.columns
    target = None if selection.target is None else _find(columns, "--target", [selection.target])[0]
    chosen, dropped, categories = (
        _find(columns, f"--{option}", getattr(selection, option)) for option in ("columns", "drop", "categorical")
    )
    if target in (*dropped, *categories):
        raise ValueError(f"{columns[target or 0].title!r} is the target, so it cannot be dropped or be categorical")
    asked, left_out = {*chosen, *categories}, {target, *dropped}
    index = [j for j in _sure_index(source) if j not in asked | left_out]
    candidates = dict.fromkeys(chosen + categories) if chosen else range(len(columns))
    return target, [j for j in candidates if j not in left_out and j not in index], categories, index, asked


def read_table(
    path: Path, kind: str, dialect: Dialect, role: str, selection: Selection, *, drop_missing: bool, paired: bool
) -> Table:
    """If its rows are to be `paired` with another file's, its index is read too."""
    with reading(path):
        source = TextTable(path, dialect, selection.words()) if kind == "text" else ArrowTable(path, kind)
        columns, (target, predictors, categories, index, asked) = source.columns, _choose(source, selection)
        uses = dict.fromkeys(predictors + ([] if target is None else [target]), Use.NUMBER)
        uses |= {j: Use.CATEGORY for j in categories if j in uses} | dict.fromkeys(index[:paired], Use.LABEL)
        optional = set(predictors if role == "A" else ())
        cells = source.read(Request([uses.get(j, Use.SKIP) for j in range(len(columns))], optional, role, drop_missing))
    place = {j: slot for slot, j in enumerate(sorted(uses))}
    for j in [j for j in predictors if columns[j].name and j not in asked]:
        name, usual = columns[j].name, _RESET_INDEX.fullmatch(columns[j].name) or _NUMBERING.fullmatch(columns[j].name)
        if len(predictors) > 1 and (usual or name in ("X", "V1")) and _numbers_rows(cells.values[:, place[j]]):
            if usual:
                predictors.remove(j)
                index.append(j)
            elif j <= len(index) and np.ptp(cells.values[:, place[j]]) == len(cells.values) - 1:
                warn(path, f"{name!r} numbers the rows, and is fitted; if it is an index, pass --drop {name}")
    if index and not selection.columns:
        titles = ", ".join(repr(columns[j].title) for j in index)
        warn(path, f"skipped as an index: {titles}" + "; to fit it, list it in --columns" * (role == "A"))
    text = source if isinstance(source, TextTable) else None
    counting = bool(text and text.layout.counting)
    if counting and len(columns) > 2:
        warn(path, "its first row, 0, 1, 2, …, is read as data; if those are names, pass --header yes")
    return Table(
        cells.values, {place[j]: columns[j].title for j in predictors},
        {place[j]: names for j, names in cells.levels.items()}, None if target is None else place[target],
        cells.values[:, place[index[0]]] if paired and index else None, cells.gaps, source.named,
        bool(text and text.decimal == "comma"), bool(text and counting and like_floats(text.layout.records)),
    )  # fmt: skip
