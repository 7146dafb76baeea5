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


def _in_order_of(value: Any, indexes: dict[Hashable, Any]) -> Any:
    """The array, reordered along each dimension on which it has those labels in another order."""
    for name, own in value.indexes.items():
        wanted = indexes.get(name)
        if wanted is None or name not in value.dims or len(own) != len(wanted) or own.equals(wanted):
            continue
        if own.is_unique and wanted.is_unique and (places := own.get_indexer(wanted)).min() >= 0:
            value = value.isel({name: places})
    return value


class Frame(NamedTuple):
    """What a labelled A has beside its entries. A `Solver` keeps and stores it."""

    dims: tuple[Hashable, ...]
    sizes: dict[Hashable, int]
    indexes: dict[Hashable, Any]
    coordinates: dict[Hashable, Any]

    @classmethod
    def of(cls, A: Any) -> Frame | None:
        return cls(A.dims, dict(A.sizes), dict(A.indexes), dict(A.coords)) if _is_labelled(A) and A.ndim > 1 else None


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
        if not (shared and own):  # as with xarray's default names, which say nothing
            return None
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
        coordinates = {**_in_order_of(b, indexes).coords, **A.coordinates}
        is_plain = len(targets) < 2 and b.dims == (*batch, rows, *targets)
        return cls(batch, rows, columns, targets, {**b.sizes, **A.sizes}, indexes, coordinates, is_plain)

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
        value = _in_order_of(value, self.indexes)
        has_targets = name == "b" or any(dim in self.targets for dim in value.dims)
        if value.dims == (middle,) and not has_targets:
            return value.data
        sizes = {dim: self.sizes[dim] if has_targets or dim not in self.targets else 1 for dim in dims}
        data = value.variable.set_dims(sizes).data
        lead = [sizes[dim] for dim in (*self.batch, middle)]
        return data.reshape(*lead, math.prod(sizes[dim] for dim in self.targets)) if self.targets else data

    def like_b(self, name: str, value: Any) -> Any:
        """b or its weights, in the shape that the call takes."""
        return self._folded(name, value, self.rows)

    def like_x(self, name: str, value: Any) -> Any:
        """An argument with an entry for each of x's, in the shape that the call takes."""
        return self._folded(name, value, self.columns)

    def bounds(self, bounds: Any) -> Any:
        return [self.like_x("bounds", side) for side in bounds] if isinstance(bounds, tuple | list) else bounds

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
