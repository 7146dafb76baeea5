"""The labels of a pandas or xarray A. Rows are paired by position, so a warning tells of labels that say otherwise."""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple

from ..backends import caller_stacklevel


def _indexes(value: Any) -> list[Any]:
    """Return the index of each axis of a pandas or xarray value, with None where it has none; else an empty list."""
    if hasattr(value, "iloc") and hasattr(value, "axes"):
        return list(value.axes)
    return [value.indexes.get(axis) for axis in value.dims] if hasattr(value, "indexes") else []


def _warn_if_permuted(name: str, theirs: Any, ours: Any, axis: str, owner: str = "A") -> None:
    """Warn if `theirs`, an index of the argument `name`, has the labels of the owner's (`ours`) in another order."""
    if theirs is None or ours is None or len(theirs) != len(ours) or theirs.nlevels != ours.nlevels:
        return
    if not theirs.equals(ours) and theirs.isin(ours).all() and ours.isin(theirs).all():
        warnings.warn(
            f"the index of {name} has the labels of {owner}'s {axis} in another order, but they are paired by position;"
            f" reorder {name} to match, or pass its values alone",
            stacklevel=caller_stacklevel(),
        )


def compare_targets(name: str, value: Any, b: Any) -> None:
    """Warn if the columns of the argument `name` have the labels of b's in another order."""
    theirs, ours = _indexes(value), _indexes(b)
    if len(theirs) == len(ours) == 2:
        _warn_if_permuted(name, theirs[1], ours[1], "columns", "b")


class Labels(NamedTuple):
    """The indexes of A's rows and columns. Each is None if A has no such labels."""

    rows: Any = None
    columns: Any = None
    row_axis: int = 0  # 1 in a batch

    @classmethod
    def of(cls, A: Any) -> Labels:
        indexes = _indexes(A)
        return cls(indexes[-2], indexes[-1], len(indexes) - 2) if len(indexes) > 1 else cls()

    def _paired_index(self, value: Any) -> Any:
        """Return the index of the value's axis that is paired with A's rows or columns, or None if it has none."""
        indexes = _indexes(value)
        return indexes[min(self.row_axis, len(indexes) - 1)] if indexes else None

    def compare_rows(self, name: str, value: Any) -> None:
        """Warn if the argument has the labels of A's rows in another order."""
        if self.rows is not None:
            _warn_if_permuted(name, self._paired_index(value), self.rows, "index")

    def compare_columns(self, name: str, value: Any) -> None:
        """Warn if the argument has the labels of A's columns in another order."""
        if self.columns is not None:
            _warn_if_permuted(name, self._paired_index(value), self.columns, "columns")
