"""xarray arguments, which are matched by the names of their dimensions, and the labels of the result.

A's rows are the dimension that it shares with b, and its columns the one that b lacks. If there are several of either,
the last counts, and the others are a batch. b's other dimensions are its targets.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._result import Result
from . import arrays
from .containers import library

#: The fields of a `Result` that may have an entry for each target.
_FIGURES = ("converged", "status", "residual_norm", "error_estimate", "rank")


def _is_labelled(value: Any) -> bool:
    return library(value) == "xarray" and hasattr(value, "dtype")


def _in_order_of(name: str, value: Any, indexes: dict[Hashable, Any]) -> Any:
    """Return the array with its coordinates in the order of those indexes. Raise if it has other labels."""
    for coordinate in value.indexes.keys() & indexes.keys():
        own, wanted = value.indexes[coordinate], indexes[coordinate]
        if own.equals(wanted):
            continue
        if not (own.is_unique and wanted.is_unique) or (places := own.get_indexer(wanted)).min() < 0:
            raise ValueError(
                f"{name} has other labels for {coordinate!r} than A or b; align them, or drop that coordinate to pair"
                " them by position"
            )
        value = value.isel({value[coordinate].dims[0]: places})
    return value


class Frame(NamedTuple):
    """What a labelled A has beside its entries. A `Solver` keeps and stores it."""

    dims: tuple[Hashable, ...]
    sizes: dict[Hashable, int]
    indexes: dict[Hashable, Any]
    coordinates: dict[Hashable, Any]

    @classmethod
    def of(cls, A: Any) -> Frame | None:
        """None unless A is labelled with names of its own. xarray's default names say nothing."""
        if not _is_labelled(A) or A.ndim < 2 or A.dims == tuple(f"dim_{axis}" for axis in range(A.ndim)):
            return None
        return cls(A.dims, dict(A.sizes), dict(A.indexes), dict(A.coords))

    def aligned(self, name: str, value: Any, axis: int) -> Any:
        """Return a `Solver`'s own argument for A's rows (−2) or columns (−1), in A's order."""
        if not _is_labelled(value) or not value.ndim:
            return value
        dims = (*self.dims[:-2], self.dims[axis])
        if value.dims != ("dim_0",) and set(value.dims) not in ({dims[-1]}, set(dims)):
            raise ValueError(f"{name} has the dimensions {value.dims}, and a Solver's own must have {dims}")
        return _in_order_of(name, value.transpose(*dims, ..., missing_dims="ignore"), self.indexes).data


@dataclass(frozen=True)
class Cube:
    """The roles of the dimensions of one labelled A and b, and what is known of each."""

    batch: tuple[Hashable, ...]
    rows: Hashable
    columns: Hashable
    targets: tuple[Hashable, ...]
    sizes: dict[Hashable, int]
    indexes: dict[Hashable, Any]
    coordinates: dict[Hashable, Any]
    #: Whether b's axes are the call's as they stand, so that an array without labels can follow them.
    is_plain: bool
    #: Whether b's rows have been put in A's order, which weights without labels cannot follow.
    is_reordered: bool

    @classmethod
    def of(cls, A: Frame | None, b: Any, in_order: bool = False) -> Cube | None:
        """None unless both are labelled, and their names say how to match them.

        An A that is `in_order` has been placed already, so its last two dimensions have to be its rows and columns.
        """
        if A is None or not _is_labelled(b):
            return None
        shared, own = ([name for name in A.dims if (name in b.dims) == in_b] for in_b in (True, False))
        if not shared and b.ndim > len(A.dims):
            raise ValueError(f"A has the dimensions {A.dims} and b has {b.dims}; give their rows the same name")
        if not shared:  # b is no more than a table, whose rows can only be A's
            return None
        if not own:
            raise ValueError(f"b has all the dimensions of A, {A.dims}; rename the one that is not for the rows")
        rows, columns = shared[-1], own[-1]
        if in_order and (rows, columns) != A.dims[-2:]:
            raise ValueError(
                f"for this b, a Solver's A must have {(rows, columns)} as its last dimensions, not {A.dims}"
            )
        if len(shared) > 1 and (rows, columns) != A.dims[-2:]:
            raise ValueError(f"A shares {shared} with b; transpose it so that its rows and then {columns!r} come last")
        for name in shared:
            if A.sizes[name] != b.sizes[name]:
                raise ValueError(f"{name!r} has {A.sizes[name]} entries in A, and {b.sizes[name]} in b")
        batch = tuple(name for name in A.dims if name not in (rows, columns))
        targets = tuple(name for name in b.dims if name not in shared)
        indexes = {**b.indexes, **A.indexes}
        ordered = _in_order_of("b", b, indexes)
        coordinates = {**ordered.coords, **A.coordinates}
        is_plain = len(targets) < 2 and b.dims == (*batch, rows, *targets)
        return cls(
            batch, rows, columns, targets, {**b.sizes, **A.sizes}, indexes, coordinates, is_plain, ordered is not b
        )

    def matrix(self, A: Any) -> Any:
        """A as (…, m, n)."""
        return A.transpose(*self.batch, self.rows, self.columns)

    def _folded(self, name: str, value: Any, middle: Hashable) -> Any:
        """A labelled value as (…, length of the `middle` dimension, targets), without its labels."""
        dims = (*self.batch, middle, *self.targets)
        if not _is_labelled(value):
            if not self.is_plain and len(arrays.shape_of(value)) > len(self.batch) + 1:
                raise ValueError(f"{name} must be a DataArray, so that its axes can be matched to {dims} by name")
            return value
        if not value.ndim:
            return value
        if value.ndim == 1 and value.dims[0] not in self.sizes:  # a vector under another name can only mean one thing
            value = value.rename({value.dims[0]: middle})
        if any(dim not in dims or size != self.sizes[dim] for dim, size in value.sizes.items()):
            allowed = {dim: self.sizes[dim] for dim in dims}
            raise ValueError(f"{name} has the dimensions {dict(value.sizes)}, and may only have some of {allowed}")
        value = _in_order_of(name, value, self.indexes)
        has_targets = name == "b" or any(dim in self.targets for dim in value.dims)
        if value.dims == (middle,) and not has_targets:
            return value.data
        sizes = {dim: self.sizes[dim] if has_targets or dim not in self.targets else 1 for dim in dims}
        data = value.variable.set_dims(sizes).data
        lead = [sizes[dim] for dim in (*self.batch, middle)]
        return data.reshape(*lead, math.prod(sizes[dim] for dim in self.targets)) if self.targets else data

    def like_b(self, name: str, value: Any) -> Any:
        """b or its weights, in the shape that the call takes."""
        if self.is_reordered and not _is_labelled(value) and arrays.shape_of(value):
            raise ValueError(f"b's rows are in another order than A's, so {name} must be a DataArray too")
        return self._folded(name, value, self.rows)

    def like_x(self, name: str, value: Any) -> Any:
        """An argument with an entry for each of x's, in the shape that the call takes."""
        return self._folded(name, value, self.columns)

    def bounds(self, bounds: Any) -> Any:
        is_pair = isinstance(bounds, tuple | list) or (_is_labelled(bounds) and bounds.ndim > 0)
        return [self.like_x("bounds", side) for side in bounds] if is_pair else bounds

    def _with_labels(self, values: Any, dims: tuple[Hashable, ...]) -> Any:
        coordinates = {name: each for name, each in self.coordinates.items() if set(each.dims) <= set(dims)}
        return sys.modules["xarray"].DataArray(values.reshape([self.sizes[dim] for dim in dims]), coordinates, dims)

    def labelled(self, result: Result) -> Result:
        """The result with labels on x, and on the figures that have an entry for each target."""
        changes = {"x": self._with_labels(result.x, (*self.batch, self.columns, *self.targets))}
        for name in _FIGURES:
            if axes := np.ndim(values := getattr(result, name)):
                dims = self.batch if axes == len(self.batch) else (*self.batch, *self.targets)
                changes[name] = self._with_labels(values, dims)
        return replace(result, **changes)
