"""What the robust methods share: lanes that leave as they finish, and the best point of each."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from ...backends.base import Array, Host
from .lanes import Lanes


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
        #: Those that it has been given, and those that are still going.
        self.all_lanes = self.lanes = lanes
        self.space, self.steps = lanes.rows.space, 0
        self.best = Point(x.copy(), self.space.xp.zeros(lanes.b.shape), self.space.xp.zeros(x.shape))
        #: The duality gap over the objective of each best point, with no proof.
        self.estimates = np.full(x.shape[1], np.inf)
        #: The numbers of the lanes that are still going.
        self.going: Host = np.arange(x.shape[1])

    @abstractmethod
    def step(self) -> None: ...

    def record(self, chosen: Host, point: Point, estimates: Host) -> None:
        """Take that point for the best one in the chosen lanes, of those that are going."""
        self.estimates[self.going[chosen]] = estimates[chosen]
        if len(self.going) == len(self.estimates) and chosen.all():
            self.best = Point._make(part.copy() for part in point)
        elif chosen.any():
            at, theirs = self.space.put(self.going[chosen]), self.space.put(np.flatnonzero(chosen))
            for whole, part in zip(self.best, point, strict=True):
                whole[:, at] = part[:, theirs]

    def keep(self, chosen: Host, *state: Any) -> tuple[Any, ...]:
        """Go on with only the chosen lanes. Returns their parts of those arrays, which may be on the host."""
        if chosen.all():
            return state
        listed = np.flatnonzero(chosen)
        self.going = self.going[listed]
        if not len(listed):
            return state
        self.lanes, placed = self.lanes.part(listed), self.space.put(listed)
        return tuple(part.take(listed if isinstance(part, np.ndarray) else placed, axis=-1) for part in state)
