"""The planner's choice against every forced one: python -m bench.planner

A forced choice is an offer that is taken first whatever its price, with or without the survey. Offers that are
priced at more than `HOPELESS` times the cheapest are not run, nor more than three sizes of sample.
"""

from __future__ import annotations

import itertools
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import partial
from typing import Any
from unittest import mock

import numpy as np

from rka_gpu import solve
from rka_gpu._solve import plan
from rka_gpu._solve.situation import Offer, Preparation

from .common import duration

COLUMNS, TARGETS, CONDITIONS, NOISES = (5, 30, 120, 500, 2000), (1, 20, 500), (1, 1e3, 1e7), (0, 0.1)
#: A and b together have about this many entries, but A has at least this many rows for each column.
ENTRIES, TALLNESS = 16_000_000, 6
HOPELESS, CLOSE = 2.5, 1.3
#: Each plan gets the best of up to this many more runs, within about this many seconds for all.
ROUNDS, SECONDS = 4, 2.0

AFTER_A_SURVEY = ("single gram", "sample", "surveyed jacobi")

Option = Offer | Preparation
Way = Callable[[], AbstractContextManager[None]]


@contextmanager
def forced(choose: Callable[[list[Option]], Option | None], survey: bool | None = None) -> Iterator[None]:
    """Put the chosen offer first, and never give it up for its price. `survey` decides whether one is taken."""
    honest, look = plan.offers, plan._look

    def offers(situation: Any, take_first_cheap: bool = False) -> list[Option]:
        found = honest(situation)
        chosen = None if situation.tried else choose(found)
        return [chosen, *(offer._replace(seconds=np.inf) for offer in found)] if chosen else found

    def looks(situation: Any, saving: float) -> bool:
        return look(situation, saving if survey is None else np.inf if survey else 0)

    with mock.patch.object(plan, "offers", offers), mock.patch.object(plan, "_look", looks):
        yield


@contextmanager
def taking(name: str, rank: int = 0) -> Iterator[None]:
    """Force the offer of that name; of several, the cheapest but `rank`. Raises if the planner never has it."""
    taken: list[Option] = []

    def choose(found: list[Option]) -> Option | None:
        if not (named := [offer for offer in found if offer.name == name]):
            return None
        taken.append(named[rank % len(named)])
        return taken[-1]

    with forced(choose, survey=name in AFTER_A_SURVEY or None):
        yield
    if not taken:
        raise LookupError(f"{name!r} was not on offer")


def _run(A: Any, b: Any, way: Way) -> tuple[float, tuple[str, float]]:
    """The seconds, infinite if the answer was not verified, and what tells this plan from the others."""
    with way():
        started = time.perf_counter()
        result = solve(A, b, seed=0, backend="cpu")
        seconds = time.perf_counter() - started
    return seconds if np.all(result.converged) else np.inf, (result.method, result.passes)


def _choices(A: Any, b: Any, survey: bool) -> list[Offer]:
    """The offers as they stand when the first is taken."""
    seen: list[Offer] = []

    def note(found: list[Option]) -> Offer:
        seen[:] = [offer for offer in found if isinstance(offer, Offer)]
        return seen[0]._replace(build=mock.Mock(side_effect=InterruptedError))

    with forced(note, survey), suppress(InterruptedError):
        solve(A, b, seed=0, backend="cpu")
    return seen


def _same(offer: Offer, found: list[Option]) -> Offer | None:
    offers = (other for other in found if isinstance(other, Offer))
    return next((other for other in offers if (other.name, other.variant) == (offer.name, offer.variant)), None)


def compare(A: Any, b: Any) -> float:
    """The planner's time over that of the best forced choice."""
    choices = [(survey, offer) for survey in (False, True) for offer in _choices(A, b, survey)]
    cheapest = min(offer.seconds for _, offer in choices)
    ways: list[Way] = [nullcontext]
    for survey, offer in choices:
        cheaper = [
            other
            for taken, other in choices
            if (taken, other.name) == (survey, offer.name) and other.seconds < offer.seconds
        ]
        if offer.seconds <= HOPELESS * cheapest and len(cheaper) < 3:
            ways.append(partial(forced, partial(_same, offer), survey))

    # The plans take turns, so that a busy moment hits all. One that was reached in two ways is timed as one.
    runs = [(way, *_run(A, b, way)) for way in ways]
    ours, plans = runs[0][2], {steps: way for way, _, steps in runs}
    times = {steps: seconds for _, seconds, steps in runs}
    for _ in range(min(ROUNDS, int(SECONDS / sum(times.values())) + 1) * (len(plans) > 1)):
        for steps, way in plans.items():
            if times[steps] <= 2 * min(times.values()) or steps == ours:
                times[steps] = min(times[steps], _run(A, b, way)[0])
    best = min(times, key=times.__getitem__)
    described = [f"{duration(times[steps]):>8} {steps[0]}, {steps[1]:.1f} passes" for steps in (ours, best)]
    print(f"{times[ours] / times[best]:5.2f} {described[0]:50}", described[1] * (best != ours), flush=True)
    return times[ours] / times[best]


def main() -> None:
    warnings.simplefilter("ignore")
    rng, ratios = np.random.default_rng(0), []
    for n, condition in itertools.product(COLUMNS, CONDITIONS):
        mix = np.geomspace(1, 1 / condition, n)[:, None] * np.linalg.qr(rng.standard_normal((n, n)))[0]
        tallest = rng.standard_normal((max(ENTRIES // (n + 1), TALLNESS * n), n)) @ mix
        for k, noise in itertools.product(TARGETS, NOISES):
            A = tallest[: max(ENTRIES // (n + k), TALLNESS * n)]
            b = A @ rng.standard_normal((n, k))
            b += noise * b.std() * rng.standard_normal(b.shape)
            print(f"{len(A):9,} x {n:<5} k {k:<4} condition {condition:<6.0e} noise {noise:<4}", end=" ")
            time.sleep(0.15)  # BLAS's threads spin for a while
            ratios.append(compare(A, b))
    print(f"within {CLOSE} in {sum(ratio <= CLOSE for ratio in ratios)} of {len(ratios)}; worst {max(ratios):.2f}")


if __name__ == "__main__":
    main()
