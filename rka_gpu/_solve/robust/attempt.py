"""Running one robust method a step at a time, within the call's limits, and then proving what it found.

A *lane* is one right-hand side, or *target*, of one system, and a *tile* is the t lanes that one thread works on.
A *block* is the part of the call's problem that is being fitted: one system's targets, or systems with one target each.
"""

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

#: Below this share of b's largest entry, the squares of residuals as small as Huber's threshold would underflow.
_LEAST_F_SCALE = 1e-100


class Tile(NamedTuple):
    """The lanes that one thread works on, with their starting points."""

    lanes: Lanes
    start: Array  # (n, t): x, in the caller's units
    numbers: Host  # (t,): the lanes' indices within their block

    def part(self, chosen: Host) -> Tile:
        """Return a tile of the lanes with the `chosen` indices."""
        if len(chosen) == len(self.numbers):
            return self
        lanes = self.lanes.part(chosen)
        return Tile(lanes, self.start[:, self.lanes.rows.space.put(chosen)], self.numbers[chosen])


class Outcome:
    """The best x so far for each lane of a block, with its status code and its duality gap over the objective."""

    def __init__(self, block: Block, start: Array) -> None:
        count = start.shape[1]
        self.block = block
        self.x = start.copy()
        self.codes = np.full(count, CODE[Status.PRECISION_LIMIT])
        self.errors = np.full(count, np.inf)

    def take(self, tile: Tile, x: Array, errors: Host, proved: Host) -> None:
        """Keep x, which is in the units of the tile's lanes, where it is proved or is no worse than before."""
        put = self.block.matrix.space.put
        better = proved | (errors <= self.errors[tile.numbers])
        at = put(tile.numbers)
        self.x[:, at] = np.where(put(better), x * tile.lanes.units, self.x[:, at])
        self.errors[tile.numbers[better]] = errors[better]

    def solution(self) -> Solution:
        """Return the lanes as a `Solution` for the block. Its residual norms are NaN until the closing pass."""
        unknown = np.full((1, len(self.codes)), np.nan)
        found = Solution.of(self.x[None], self.codes[None].copy(), unknown, self.errors[None].copy())
        # The lanes are the targets of a block's one system, or else its systems.
        return found if self.block.shape[0] == 1 else found.transposed()


def _in_threads(work: Callable[[Any], Any], items: list[Any], tiles: list[Tile], monitor: Monitor) -> list[Any]:
    """Return `work` of each item, done in parallel, and count the passes over A that the tiles have made.

    Tiles that count their own passes all read the same rows, so only the largest count is added.
    """
    tallies = [tile.lanes.rows.tally for tile in tiles if tile.lanes.rows.tally is not monitor.tally]
    results = tiles[0].lanes.rows.space.each(work, items)
    monitor.tally.passes += max((tally.passes for tally in tallies), default=0)
    for tally in tallies:
        tally.passes = 0
    return results


def attempt(
    method: type[Method], tiles: list[Tile], tol: float | None, outcome: Outcome, monitor: Monitor
) -> list[Tile]:
    """Run the method on the tiles, and enter its results in `outcome`. Return the lanes that another might prove."""
    step_and_proof = method.passes_a_step + proof.PASSES
    if not tiles or not monitor.affords(1 + step_and_proof):  # one pass is for the start
        for tile in tiles:
            outcome.codes[tile.numbers] = CODE[monitor.shortfall]
        return []
    monitor.enter(method.stage)
    runs = _in_threads(lambda tile: method(tile.lanes, tile.lanes.start(tile.start)), tiles, tiles, monitor)
    while True:
        going = [run for run in runs if len(run.unfinished)]
        if not going or not monitor.affords(step_and_proof):
            break
        _in_threads(method.step, going, tiles, monitor)
        monitor.iterations += 1
        _report(tiles, runs, outcome.block, monitor)

    proofs = _in_threads(lambda run: proof.prove(run.all_lanes, run.best, tol), runs, tiles, monitor)
    unproved = []
    for tile, run, found in zip(tiles, runs, proofs, strict=True):
        outcome.take(tile, found.x, found.error, found.proved)
        codes = np.full(len(tile.numbers), CODE[Status.PRECISION_LIMIT])
        codes[run.unfinished] = CODE[monitor.shortfall]
        codes[found.proved] = CODE[Status.CONVERGED]
        if tile.lanes.f_scale is not None:
            codes[run.space.get(tile.lanes.f_scale) < _LEAST_F_SCALE] = CODE[Status.OUT_OF_RANGE]
        outcome.codes[tile.numbers] = codes
        left = np.flatnonzero(codes == CODE[Status.PRECISION_LIMIT])
        if len(left):
            unproved.append(tile.part(left))
    return unproved


def _report(tiles: list[Tile], runs: list[Method], block: Block, monitor: Monitor) -> None:
    """Report the best points so far to the callback and the progress bar, as the targets of one system."""

    def x() -> Host:
        parts = [run.best.x * tile.lanes.units for tile, run in zip(tiles, runs, strict=True)]
        return block.matrix.space.get(np.concatenate(parts, axis=1))[None]

    places = block.places
    if places is not None:
        places = places.ravel()[np.concatenate([tile.numbers for tile in tiles])][None]
    monitor.tell(places, x, lambda: np.concatenate([run.estimates for run in runs])[None])
