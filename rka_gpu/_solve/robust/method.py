"""What the robust methods share: dropping lanes as they finish, and keeping the best point of each.

A *lane* is one right-hand side of one system. Arrays have the t lanes on their last axis.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from ...backends.base import Array, Host
from .lanes import Lanes

#: Finished lanes are dropped only once the others are at most this share of the lanes that are worked on.
_MOST_KEPT = 0.8
#: Finished lanes are dropped only if that saves work on this many entries of A in all.
_FEWEST_SAVED = 1 << 16


class Point(NamedTuple):
    """An x, and the dual variables that are to prove it."""

    x: Array  # (n, t)
    u: Array  # (m, t): the rows' dual variables; see `lanes.py`
    bound_multipliers: Array  # (n, t): those of the lower bounds less those of the upper ones


class Method(ABC):
    """An iterative method on some lanes. It takes one `step` at a time, so that limits can be checked in between."""

    #: The method's name in `Result.method`.
    stage: str
    #: The most passes over A that a step takes, apart from those of conjugate gradients.
    passes_a_step: int
    #: Whether the weights of a step's least-squares problem spread over many orders of magnitude.
    stiff: bool

    def __init__(self, lanes: Lanes, x: Array) -> None:
        #: The lanes that were given, and those that are still worked on.
        self.all_lanes = self.lanes = lanes
        self.space, self.steps = lanes.rows.space, 0
        self.best = Point(x.copy(), self.space.xp.zeros(lanes.b.shape), self.space.xp.zeros(x.shape))
        #: The duality gap over the objective of each best point, with no proof.
        self.estimates = np.full(x.shape[1], np.inf)
        #: The index in `all_lanes` of each of `lanes`.
        self._numbers = np.arange(x.shape[1])
        #: Which of `lanes` have not finished.
        self._live = np.ones(x.shape[1], bool)

    @property
    def unfinished(self) -> Host:
        """The indices, in `all_lanes`, of the lanes that have not finished."""
        return self._numbers[self._live]

    @abstractmethod
    def step(self) -> None:
        """Take one step in each unfinished lane, and update `best`."""

    def record(self, chosen: Host, point: Point, estimates: Host) -> None:
        """Make `point` the best one in the lanes where the mask `chosen` is true, unless they have finished."""
        chosen = chosen & self._live
        self.estimates[self._numbers[chosen]] = estimates[chosen]
        if len(self._numbers) == len(self.estimates):  # no lane has been dropped
            mask = self.space.put(chosen)
            self.best = Point._make(np.where(mask, new, old) for new, old in zip(point, self.best, strict=True))
            return
        in_all = self.space.put(self._numbers[chosen])
        in_point = self.space.put(np.flatnonzero(chosen))
        for whole, part in zip(self.best, point, strict=True):
            whole[:, in_all] = part[:, in_point]

    def continue_with(self, chosen: Host, state: tuple[Any, ...]) -> tuple[Any, ...]:
        """Mark all but the `chosen` lanes as finished. Return the arrays in `state` for the lanes still worked on.

        Lanes that have finished are dropped only once that saves more work than copying the others takes.
        """
        self._live = self._live & chosen
        listed, count = np.flatnonzero(self._live), len(chosen)
        saved = (count - len(listed)) * self.lanes.rows.entries
        if not len(listed) or len(listed) > _MOST_KEPT * count or saved < _FEWEST_SAVED:
            return state
        self.lanes = self.lanes.part(listed)
        placed = self.space.put(listed)
        self._numbers, self._live = self._numbers[listed], self._live[listed]

        def part_of(value: Any) -> Any:
            """Return the listed lanes of an array, or of each array in a nest of tuples and named tuples."""
            if value is None:
                return None
            if isinstance(value, tuple):
                return getattr(value, "_make", tuple)(map(part_of, value))
            return value.take(listed if isinstance(value, np.ndarray) else placed, axis=-1)

        return part_of(state)
