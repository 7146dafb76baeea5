"""Reading a table of any format, and deciding which of its columns are the target, the predictors and the index.

The *target* is b, the *predictors* make up A, and an *index* only labels the rows. A *slot* is a column's place among
the columns that were read.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..backends.base import Host
from . import index as indexes
from .arrow import ArrowTable
from .categories import look_alikes, missing_marks
from .delimited import TextTable
from .dialect import SPACE, Dialect
from .layout import like_floats
from .source import Column, Request, Source, Use
from .text import reading, warn

#: The label of a last row that probably holds the sums of the others.
_TOTAL = re.compile(r"(grand |sub)?totals?:?|sum:?", re.I)
#: A warning names at most this many groups of levels that look alike.
_MOST_GROUPS = 5
#: An error lists at most this many titles of columns.
_MOST_TITLES = 100


class Selection(NamedTuple):
    """The columns given to each option, by name or by number from 1. An entry may be a list with commas."""

    target: str | None = None
    columns: Sequence[str] = ()
    drop: Sequence[str] = ()
    categorical: Sequence[str] = ()

    def words(self) -> set[str]:
        """Return every word that may be the name of a column: each entry, and its parts between commas."""
        entries = [*self.columns, *self.drop, *self.categorical, self.target or ""]
        return {word for entry in entries for word in (entry, *entry.split(",")) if word}


class Table(NamedTuple):
    """A table that has been read, with the part that each of its columns plays."""

    values: Host  # (m, slots); NaN where a value is missing
    predictors: dict[int, str]  # the name of each predictor, by its slot
    levels: dict[int, list[str]]  # the levels of each categorical column, by its slot
    target: int | None  # the slot of the target
    labels: Host | None  # the first column of the index, if it was read
    empty_runs: Host  # as in `Cells`
    named: bool  # whether the table has a header
    decimal_comma: bool
    starts_by_counting: bool  # whether the first row is 0, 1, …, like the names that pandas makes up
    like_pandas: bool  # whether the other rows hold floats as pandas writes them


class _Choice(NamedTuple):
    """The part that each column plays. Columns are given by their indices in `Source.columns`."""

    target: int | None
    predictors: list[int]
    categories: list[int]
    index_columns: list[int]
    asked: set[int]  # the columns that the user listed to be fitted, which are never taken for an index


def _matches(columns: list[Column], word: str) -> list[int]:
    """Return the columns that `word` names: exactly, or else in another case, or else by their number."""
    found = [j for j, column in enumerate(columns) if column.title == word]
    found = found or [j for j, column in enumerate(columns) if column.title.casefold() == word.strip().casefold()]
    return found or [j for j, column in enumerate(columns) if word.strip() == str(column.position)]


def _find(columns: list[Column], option: str, entries: Sequence[str]) -> list[int]:
    """Return the distinct columns that an option's entries name. Raise ValueError unless each word names just one."""
    found = []
    for entry in entries:
        is_one_word = option == "--target" or _matches(columns, entry)  # a name may hold a comma
        for word in [entry] if is_one_word else entry.split(","):
            matches = _matches(columns, word)
            if len(matches) != 1:
                subject = "several columns are" if matches else "no column is"
                titles = ", ".join(column.title for column in columns[:_MOST_TITLES])
                more = ", …" if len(columns) > _MOST_TITLES else ""
                hint = "" if columns[-1].name else "; or --header yes, if line 1 holds names"
                raise ValueError(
                    f"{subject} called {word!r}; give {option} a name or number among: {titles}{more}{hint}"
                )
            found += matches
    return list(dict.fromkeys(found))


def _choose(source: Source, selection: Selection, role: str) -> _Choice:
    """Return the part that each column plays, as far as the options and the first rows show it."""
    columns = source.columns
    target = None if selection.target is None else _find(columns, "--target", [selection.target])[0]
    chosen = _find(columns, "--columns", selection.columns)
    dropped = _find(columns, "--drop", selection.drop)
    categories = _find(columns, "--categorical", selection.categorical)
    if target in (*dropped, *categories):
        raise ValueError(f"{columns[target or 0].title!r} is the target, so it cannot be dropped or be categorical")
    asked = {*chosen, *categories}
    left_out = {target, *dropped}
    index = [j for j in indexes.before_reading(source, may_be_data=role == "A") if j not in asked | left_out]
    candidates = dict.fromkeys(chosen + categories) if chosen else range(len(columns))
    predictors = [j for j in candidates if j not in left_out and j not in index]
    return _Choice(target, predictors, categories, index, asked)


def _uses(choice: _Choice, paired: bool) -> dict[int, Use]:
    """Return how to read each column that is needed. A table that is `paired` needs the first column of its index."""
    uses = {j: Use.CATEGORY if j in choice.categories else Use.NUMBER for j in choice.predictors}
    if choice.target is not None:
        uses[choice.target] = Use.NUMBER
    if paired and choice.index_columns:
        uses[choice.index_columns[0]] = Use.LABEL
    return uses


def _move_row_numbers_to_index(
    path: Path, source: Source, choice: _Choice, role: str, values: Host, slots: dict[int, int]
) -> None:
    """Move the predictors that turn out to number the rows into `choice.index_columns`, and warn of doubtful ones.

    Only a column with a usual name for an index is moved, and never the only predictor. In a file other than that of A,
    it need only hold distinct integers. A leading X or V1, as R calls a nameless column, is always fitted.
    """
    if len(choice.predictors) <= 1:
        return
    columns = source.columns
    nameless = indexes.without_name(source)
    for j in [j for j in choice.predictors if j not in choice.asked]:
        column, numbers = columns[j], values[:, slots[j]]
        may_be_index = indexes.has_usual_name(column) and indexes.are_distinct_integers(numbers)
        is_leading = j <= len(choice.index_columns)  # it has no more columns before it than the index has
        if may_be_index and (
            role != "A" or (indexes.is_row_numbering(column, numbers) and not indexes.is_coordinate(column, columns))
        ):
            choice.predictors.remove(j)
            choice.index_columns.append(j)
        elif column.name in ("X", "V1") and is_leading and indexes.is_row_numbering(column, numbers):
            warn(path, f"{column.name!r} numbers the rows, and is fitted; if it is an index, pass --drop {column.name}")
        elif may_be_index or j in nameless:
            warn(path, f"{column.title!r} is fitted; if it is an index, pass --drop {column.argument}")


def _check_levels(path: Path, column: Column, levels: list[str], codes: Host, drop_missing: bool) -> None:
    """Warn of levels of a categorical column that look like missing values, or like each other.

    With `drop_missing`, a full stop among numeric levels is instead set to NaN in `codes`.
    """
    for code in missing_marks(levels):
        if levels[code] == "." and drop_missing:
            codes[codes == code] = np.nan
        else:
            remedy = "pass --drop-missing" if levels[code] == "." else "write NA there and pass --drop-missing"
            warn(path, f"{levels[code]!r} is a level of {column.title!r}; if it marks a gap, {remedy}")
    if groups := look_alikes(levels):
        named = "; ".join(" and ".join(map(repr, group)) for group in groups[:_MOST_GROUPS])
        more = "; …" if len(groups) > _MOST_GROUPS else ""
        warn(path, f"{column.title!r} has levels that look alike, and are fitted apart: {named}{more}")


def _check_first_row(path: Path, source: TextTable) -> tuple[bool, bool]:
    """Return the fields `starts_by_counting` and `like_pandas` of a `Table`. Warn if its first row may be names."""
    width = len(source.columns)
    starts_by_counting = source.layout.starts_by_counting
    has_floats = like_floats(source.layout.records)
    if starts_by_counting and (width > 2 or (width == 2 and has_floats)):
        warn(path, "its first row, 0, 1, …, is read as data; if those are names, pass --header yes")
    return starts_by_counting, has_floats and (width == 1 or source.delimiter != SPACE)


def read_table(
    path: Path, kind: str, dialect: Dialect, role: str, selection: Selection, *, drop_missing: bool, paired: bool
) -> Table:
    """Return the selected columns of a text, Parquet or Feather table, and warn of whatever is doubtful in it.

    `role` is the argument of `solve` that the table is for, such as "A" or "b". If its rows are to be `paired` with
    another file's, its index is read too.
    """
    with reading(path):
        source = TextTable(path, dialect, selection.words()) if kind == "text" else ArrowTable(path, kind)
        columns = source.columns
        choice = _choose(source, selection, role)
        uses = _uses(choice, paired)
        optional = set(choice.predictors if role == "A" else ())  # for these, an error suggests --drop
        request = Request([uses.get(j, Use.SKIP) for j in range(len(columns))], optional, role, drop_missing)
        cells = source.read(request)
    slots = {j: slot for slot, j in enumerate(sorted(uses))}

    _move_row_numbers_to_index(path, source, choice, role, cells.values, slots)
    for j, levels in cells.levels.items():
        _check_levels(path, columns[j], levels, cells.values[:, slots[j]], drop_missing)
    total = next(filter(_TOTAL.fullmatch, cells.last_text), None)
    if total and not np.isnan(cells.values[-1]).any():
        warn(path, f"its last row is labelled {total!r}, and is fitted like any other; if it is a sum, delete it")
    index = choice.index_columns
    if index and not selection.columns:
        titles = ", ".join(repr(columns[j].title) for j in index)
        hint = "; to fit it, list it in --columns" if role == "A" else ""
        warn(path, f"skipped as an index: {titles}{hint}")
    decimal_comma = starts_by_counting = like_pandas = False
    if isinstance(source, TextTable):
        decimal_comma = source.decimal == "comma"
        starts_by_counting, like_pandas = _check_first_row(path, source)

    return Table(
        values=cells.values,
        predictors={slots[j]: columns[j].title for j in choice.predictors},
        levels={slots[j]: names for j, names in cells.levels.items()},
        target=None if choice.target is None else slots[choice.target],
        labels=cells.values[:, slots[index[0]]] if paired and index else None,
        empty_runs=cells.empty_runs,
        named=source.named,
        decimal_comma=decimal_comma,
        starts_by_counting=starts_by_counting,
        like_pandas=like_pandas,
    )
