"""One method on some lanes, a step at a time within the call's limits, and then its proof."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._monitor import CODE, Monitor
from ..._result import Status
from ..._solution import Solution
from ...backends.base import Array, Host
from ..block import Block
from . import proof
from .lanes import Lanes
from .method import Method

#: Below this share of b's largest entry, the squares of residuals as small as `f_scale` would underflow.
_LEAST_F_SCALE = 1e-100


class Tile(NamedTuple):
    """Lanes that one thread works on."""

    lanes: Lanes
    start: Array  # (n, t): x, in the caller's units
    numbers: Host  # (t,): those of the lanes within their block

    def part(self, chosen: Host) -> Tile:
        """The listed lanes."""
        if len(chosen) == len(self.numbers):
            return self
        return Tile(self.lanes.part(chosen), self.start[:, self.lanes.rows.space.put(chosen)], self.numbers[chosen])


class Outcome:
    """What has been found for the lanes of a block: the targets of its one system, or its systems."""

    def __init__(self, block: Block, start: Array) -> None:
        self.block, self.x, count = block, start.copy(), start.shape[1]
        self.codes, self.errors = np.full(count, CODE[Status.PRECISION_LIMIT]), np.full(count, np.inf)

    def take(self, tile: Tile, x: Array, errors: Host, proved: Host) -> None:
        """Keep that x, which is in the units of the tile's lanes, where it is proved or no worse than the last."""
        put, nearer = self.block.matrix.space.put, proved | (errors <= self.errors[tile.numbers])
        at = put(tile.numbers)
        self.x[:, at] = np.where(put(nearer), x * tile.lanes.units, self.x[:, at])
        self.errors[tile.numbers[nearer]] = errors[nearer]

    def solution(self) -> Solution:
        """Its residual norms are left for the closing pass."""
        unknown = np.full((1, len(self.codes)), np.nan)
        found = Solution.of(self.x[None], self.codes[None].copy(), unknown, self.errors[None].copy())
        return found if self.block.shape[0] == 1 else found.transposed()


def _in_threads(work: Callable[[Any], Any], items: list[Any], tiles: list[Tile], monitor: Monitor) -> list[Any]:
    """The work on each item. Tiles that have tallies of their own read the same rows, so the longest counts."""
    tallies = [tile.lanes.rows.tally for tile in tiles if tile.lanes.rows.tally is not monitor.tally]
    results = tiles[0].lanes.rows.space.each(work, items)
    monitor.tally.passes += max((tally.passes for tally in tallies), default=0)
    for tally in tallies:
        tally.passes = 0
    return results


def attempt(
    method: type[Method], tiles: list[Tile], tol: float | None, outcome: Outcome, monitor: Monitor
) -> list[Tile]:
    """Enter what that method finds in the outcome. Returns the lanes that another method might yet prove."""
    a_step = method.passes_a_step + proof.PASSES
    if not tiles or not monitor.affords(1 + a_step):
        for tile in tiles:
            outcome.codes[tile.numbers] = CODE[monitor.shortfall]
        return []
    monitor.enter(method.stage)
    runs = _in_threads(lambda tile: method(tile.lanes, tile.lanes.start(tile.start)), tiles, tiles, monitor)
    while (going := [run for run in runs if len(run.going)]) and monitor.affords(a_step):
        _in_threads(method.step, going, tiles, monitor)
        monitor.iterations += 1
        _tell(tiles, runs, outcome.block, monitor)

    proofs = _in_threads(lambda run: proof.prove(run.all_lanes, run.best, tol), runs, tiles, monitor)
    unproved = []
    for tile, run, found in zip(tiles, runs, proofs, strict=True):
        outcome.take(tile, found.x, found.error, found.proved)
        codes = np.full(len(tile.numbers), CODE[Status.PRECISION_LIMIT])
        codes[run.going] = CODE[monitor.shortfall]
        codes[found.proved] = CODE[Status.CONVERGED]
        if tile.lanes.f_scale is not None:
            codes[run.space.get(tile.lanes.f_scale) < _LEAST_F_SCALE] = CODE[Status.OUT_OF_RANGE]
        outcome.codes[tile.numbers] = codes
        if len(left := np.flatnonzero(codes == CODE[Status.PRECISION_LIMIT])):
            unproved.append(tile.part(left))
    return unproved


def _tell(tiles: list[Tile], runs: list[Method], block: Block, monitor: Monitor) -> None:
    """Report the best points so far, as the targets of one system."""

    def x() -> Host:
        parts = [run.best.x * tile.lanes.units for tile, run in zip(tiles, runs, strict=True)]
        return block.matrix.space.get(np.concatenate(parts, axis=1))[None]

    places = block.places
    if places is not None:
        places = places.ravel()[np.concatenate([tile.numbers for tile in tiles])][None]
    monitor.tell(places, x, lambda: np.concatenate([run.estimates for run in runs])[None])
