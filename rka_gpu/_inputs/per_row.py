"""b or its weights: an entry for each row and target, which may be too many to hold in memory."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backends.base import Array, on_gpu, spans
from ..backends.interface import Backend
from . import arrays, containers
from .layout import Layout, Shape

#: The entries that are searched at once for one that is not valid.
_SEARCHED_ENTRIES = 1 << 21


@dataclass(frozen=True)
class PerRow:
    name: str
    #: In the caller's shape: adopted, or a matrix that is not in memory.
    array: Any
    #: As (B, m, k), with a length of 1 for what is shared. None if `array` is read a few columns at a time.
    folded: Array | None
    omit: bool
    #: Whether it has an axis for the targets in full, as b does.
    has_targets: bool

    @classmethod
    def of(cls, name: str, array: Any, aligned: Shape, layout: Layout, omit: bool) -> PerRow:
        """`aligned` is the shape in which the array broadcasts to b's."""
        if (
            containers.is_lazy(array)
            and not layout.lead
            and aligned == (array.shape[0], *layout.columns) == array.shape
        ):
            return cls(name, array, None, omit, True)
        array = arrays.adopt(name, containers.uncovered(array, omit))
        folded = layout.folded(array.reshape(aligned))
        has_targets = folded.shape[2] > 1 or (array.ndim > 1 and array.shape == aligned and bool(layout.columns))
        return cls(name, array, folded, omit, has_targets)

    def _columns(self, targets: slice) -> Array:
        return arrays.adopt(self.name, containers.uncovered(self.array[:, targets], self.omit))

    def read(self, backend: Backend, systems: slice, targets: slice) -> Array:
        """The values for some targets of some systems, in the caller's dtype, where the back end can use them."""
        if (part := self.folded) is None:
            part = self._columns(targets)[None]
        else:
            part = part[systems if len(part) > 1 else slice(1), :, targets if part.shape[2] > 1 else slice(1)]
        return arrays.usable_on(backend, self.name, part)

    def require_valid(self, signed: bool) -> None:
        """Raise an error for an entry that is not finite, or is negative unless `signed`. A gap in b will do."""
        shape = tuple(self.array.shape)
        width = shape[-1] if self.folded is not None else _SEARCHED_ENTRIES // max(math.prod(shape[:-1]), 1)
        for span in spans(shape[-1], width):
            values = self.array if self.folded is not None else self._columns(span)
            values = values.get() if on_gpu(values) else values
            bad = np.isinf(values) if self.omit and signed else ~np.isfinite(values)
            bad = bad if signed else bad | (values < 0)
            if bad.any():
                *index, last = containers.first_true(bad)
                value, index = values[(*index, last)], [*index, last + span.start]
                if np.isfinite(value):
                    raise ValueError(f"{self.name}{containers.position(index)} is negative")
                raise containers.not_finite(self.name, index, value)
