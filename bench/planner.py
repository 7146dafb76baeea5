"""The planner's choice against every forced one: python -m bench.planner

An *offer* is a preconditioner with its predicted time, and the *survey* is the planner's first look at a sample of A.
A forced choice is an offer that is taken first whatever its price, with or without the survey. Offers that are priced
at more than `HOPELESS` times the cheapest are not run, nor more than three sizes of sample.

The tests use `forced` and `taking` to send a solve down one route.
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

#: The numbers of columns. Every combination of this and the next three is run.
COLUMNS = (5, 30, 120, 500, 2000)
#: The numbers of right-hand sides.
TARGETS = (1, 20, 500)
#: The condition numbers of A.
CONDITIONS = (1, 1e3, 1e7)
#: The relative noise in b.
NOISES = (0, 0.1)
#: A and b together have about this many entries.
ENTRIES = 16_000_000
#: A has at least this many rows for each column, even if that exceeds `ENTRIES`.
TALLNESS = 6
#: An offer is not run if it is priced at more than this many times the cheapest.
HOPELESS = 2.5
#: The summary counts the choices that take at most this many times the best time.
CLOSE = 1.3
#: Each plan gets the best time of its first run and up to this many more.
ROUNDS = 4
#: The repeated runs of all plans for one problem take about this many seconds at most.
SECONDS = 2.0

#: The offers that the planner only has once it has taken a survey.
AFTER_A_SURVEY = ("single gram", "sample", "surveyed jacobi")

#: What the planner chooses among.
Option = Offer | Preparation
#: A function that returns a context within which `solve` takes one plan.
Way = Callable[[], AbstractContextManager[None]]


@contextmanager
def forced(choose: Callable[[list[Option]], Option | None], survey: bool | None = None) -> Iterator[None]:
    """Make the planner take first the offer that `choose` returns, and never give it up for its price.

    If `choose` returns None, the planner decides. `survey` forces or forbids a survey, unless it is None.
    """
    honest, look = plan.offers, plan._sample_rows

    def offers(situation: Any, take_first_cheap: bool = False) -> list[Option]:
        found = honest(situation)
        chosen = None if situation.tried else choose(found)
        return [chosen, *(offer._replace(seconds=np.inf) for offer in found)] if chosen else found

    def looks(situation: Any, saving: float) -> bool:
        if survey is not None:
            saving = np.inf if survey else 0
        return look(situation, saving)

    with mock.patch.object(plan, "offers", offers), mock.patch.object(plan, "_sample_rows", looks):
        yield


@contextmanager
def taking(name: str, rank: int = 0) -> Iterator[None]:
    """Force the offer called `name`, and raise LookupError if the planner never has it.

    If there are several, `rank` counts from the cheapest, which is 0.
    """
    taken: list[Option] = []

    def choose(found: list[Option]) -> Option | None:
        named = [offer for offer in found if offer.name == name]
        if not named:
            return None
        taken.append(named[rank % len(named)])
        return taken[-1]

    with forced(choose, survey=name in AFTER_A_SURVEY or None):
        yield
    if not taken:
        raise LookupError(f"{name!r} was not on offer")


def _run(A: Any, b: Any, way: Way) -> tuple[float, tuple[str, float]]:
    """Return the seconds of a solve, or infinity unless it converged; and (method, passes), which name its plan."""
    with way():
        started = time.perf_counter()
        result = solve(A, b, seed=0, backend="cpu")
        seconds = time.perf_counter() - started
    return seconds if np.all(result.converged) else np.inf, (result.method, result.passes)


def _choices(A: Any, b: Any, survey: bool) -> list[Offer]:
    """Return the offers as they stand when the planner takes its first, at which point the solve is interrupted."""
    seen: list[Offer] = []

    def note(found: list[Option]) -> Offer:
        seen[:] = [offer for offer in found if isinstance(offer, Offer)]
        return seen[0]._replace(build=mock.Mock(side_effect=InterruptedError))

    with forced(note, survey), suppress(InterruptedError):
        solve(A, b, seed=0, backend="cpu")
    return seen


def _same(offer: Offer, found: list[Option]) -> Offer | None:
    """Return the option in `found` with the same name and variant as `offer`, or None."""
    offers = (other for other in found if isinstance(other, Offer))
    return next((other for other in offers if (other.name, other.variant) == (offer.name, offer.variant)), None)


def compare(A: Any, b: Any) -> float:
    """Print and return the planner's time over that of the best forced choice."""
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
    ours = runs[0][2]
    plans = {steps: way for way, _, steps in runs}
    times = {steps: seconds for _, seconds, steps in runs}
    rounds = min(ROUNDS, int(SECONDS / sum(times.values())) + 1) if len(plans) > 1 else 0
    for _ in range(rounds):
        for steps, way in plans.items():
            if times[steps] <= 2 * min(times.values()) or steps == ours:
                times[steps] = min(times[steps], _run(A, b, way)[0])
    best = min(times, key=times.__getitem__)
    described = [f"{duration(times[steps]):>8} {steps[0]}, {steps[1]:.1f} passes" for steps in (ours, best)]
    print(f"{times[ours] / times[best]:5.2f} {described[0]:50}", described[1] * (best != ours), flush=True)
    return times[ours] / times[best]


def main() -> None:
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    ratios = []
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
