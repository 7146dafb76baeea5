"""What the robust methods share: lanes that leave as they finish, and the best point of each."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from ...backends.base import Array, Host
from .lanes import Lanes

#: Finished lanes are dropped once at most this share of all is left.
_MOST_KEPT = 0.8
#: They also have to hold this many entries of A among them.
_FEWEST_SAVED = 1 << 16


class Point(NamedTuple):
    """An x, and the dual variables that are to prove it."""

    x: Array  # (n, t)
    u: Array  # (m, t)
    bounds: Array  # (n, t): the multipliers of the lower bounds less those of the upper ones


class Method(ABC):
    """It works on some lanes one `step` at a time, so that its caller can see to the call's limits in between."""

    #: Its name in `Result.method`.
    stage: str
    #: The most passes that a step takes, apart from those of conjugate gradients.
    passes_a_step: int
    #: Whether its weights spread over many orders of magnitude.
    stiff: bool

    def __init__(self, lanes: Lanes, x: Array) -> None:
        #: Those that it has been given, and those that it still works on.
        self.all_lanes = self.lanes = lanes
        self.space, self.steps = lanes.rows.space, 0
        self.best = Point(x.copy(), self.space.xp.zeros(lanes.b.shape), self.space.xp.zeros(x.shape))
        #: The duality gap over the objective of each best point, with no proof.
        self.estimates = np.full(x.shape[1], np.inf)
        #: The numbers of the lanes that are worked on, and which of those have not finished.
        self._numbers, self._unfinished = np.arange(x.shape[1]), np.ones(x.shape[1], bool)

    @property
    def going(self) -> Host:
        """The numbers of the lanes that have not finished."""
        return self._numbers[self._unfinished]

    @abstractmethod
    def step(self) -> None: ...

    def record(self, chosen: Host, point: Point, estimates: Host) -> None:
        """Take that point for the best one in the chosen lanes, unless they have finished."""
        chosen = chosen & self._unfinished
        self.estimates[self._numbers[chosen]] = estimates[chosen]
        if len(self._numbers) == len(self.estimates):
            mask = self.space.put(chosen)
            self.best = Point._make(np.where(mask, new, old) for new, old in zip(point, self.best, strict=True))
            return
        at, theirs = self.space.put(self._numbers[chosen]), self.space.put(np.flatnonzero(chosen))
        for whole, part in zip(self.best, point, strict=True):
            whole[:, at] = part[:, theirs]

    def go_on(self, chosen: Host, state: tuple[Any, ...]) -> tuple[Any, ...]:
        """Let all but the chosen lanes finish. Returns the arrays in the state for the lanes that are still worked on.

        Lanes that have finished are dropped only once that saves more work than copying the others takes.
        """
        self._unfinished = self._unfinished & chosen
        listed, count = np.flatnonzero(self._unfinished), len(chosen)
        saved = (count - len(listed)) * self.lanes.rows.entries
        if not len(listed) or len(listed) > _MOST_KEPT * count or saved < _FEWEST_SAVED:
            return state
        self.lanes, placed = self.lanes.part(listed), self.space.put(listed)
        self._numbers, self._unfinished = self._numbers[listed], self._unfinished[listed]

        def part_of(value: Any) -> Any:
            if isinstance(value, tuple):
                return getattr(value, "_make", tuple)(map(part_of, value))
            return None if value is None else value.take(listed if isinstance(value, np.ndarray) else placed, axis=-1)

        return part_of(state)
