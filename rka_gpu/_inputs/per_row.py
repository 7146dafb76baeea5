"""b or its weights, whose entries may be too many to hold in memory.

There are B systems, each with m rows and k targets (right-hand sides).
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backends.base import Array, on_gpu, spans
from ..backends.interface import Backend
from . import arrays, containers
from .layout import Layout, Shape

#: An array that is not in memory is searched for an invalid entry in blocks of this many entries.
_SEARCHED_ENTRIES = 1 << 21


@dataclass(frozen=True)
class PerRow:
    """The argument `b` or `sample_weight`, which can be read a block of systems and targets at a time."""

    name: str
    #: In the caller's shape: adopted, or a matrix that is not in memory.
    array: Any
    #: As (B, m, k), with a length of 1 for what is shared. None if `array` is read a few columns at a time.
    folded: Array | None
    #: Whether missing entries, NaN or masked, are to be left out of the fit.
    omit: bool
    #: Whether the array has a full axis for the targets, as b does.
    has_targets: bool

    @classmethod
    def of(cls, name: str, array: Any, aligned: Shape, layout: Layout, omit: bool) -> PerRow:
        """Wrap the caller's array. `aligned` is the shape in which it broadcasts to b's."""
        may_stay_lazy = containers.is_lazy(array) and not layout.lead
        if may_stay_lazy and aligned == (array.shape[0], *layout.columns) == array.shape:
            return cls(name, array, folded=None, omit=omit, has_targets=True)
        array = arrays.adopt(name, containers.masked_as_nan(array, omit))
        folded = layout.folded(array.reshape(aligned))
        has_targets = folded.shape[2] > 1 or (array.ndim > 1 and array.shape == aligned and bool(layout.columns))
        return cls(name, array, folded, omit, has_targets)

    def _read_columns(self, targets: slice) -> Array:
        """Read some columns of an array that is not in memory."""
        return arrays.adopt(self.name, containers.masked_as_nan(self.array[:, targets], self.omit))

    def read(self, backend: Backend, systems: slice, targets: slice) -> Array:
        """Return the (B, m, k) values for some systems and targets, in the caller's dtype. A shared axis stays 1."""
        if self.folded is None:
            part = self._read_columns(targets)[None]
        else:
            systems = systems if len(self.folded) > 1 else slice(1)
            targets = targets if self.folded.shape[2] > 1 else slice(1)
            part = self.folded[systems, :, targets]
        return arrays.usable_on(backend, self.name, part)

    def require_valid(self, signed: bool) -> None:
        """Raise ValueError for an entry that is not finite, or that is negative unless `signed` is set, as it is for b.

        With `omit`, a signed array may have NaN.
        """
        shape = tuple(self.array.shape)
        width = shape[-1] if self.folded is not None else _SEARCHED_ENTRIES // max(math.prod(shape[:-1]), 1)
        for span in spans(shape[-1], width):
            values = self.array if self.folded is not None else self._read_columns(span)
            values = values.get() if on_gpu(values) else values
            bad = np.isinf(values) if self.omit and signed else ~np.isfinite(values)
            bad = bad if signed else bad | (values < 0)
            if bad.any():
                *index, last = containers.first_true(bad)
                value = values[(*index, last)]
                index = [*index, last + span.start]
                if np.isfinite(value):
                    raise ValueError(f"{self.name}{containers.position(index)} is negative")
                raise containers.not_finite(self.name, index, value)
