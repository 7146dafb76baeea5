"""`solve` keeps the promise of `promise.py` even when it is forced down routes that the planner would not take.

`python -m tests.properties.routes FIRST LAST [BACKEND]` runs many.
"""

from contextlib import contextmanager, nullcontext
from unittest import mock

import numpy as np

from bench.planner import forced
from rka_gpu import backends
from rka_gpu._sparse import elimination
from tests.properties import promise, promise_sparse

#: The offers to force, with their odds.
DENSE = {"gram": 2, "single gram": 4, "sample": 6, "surveyed jacobi": 4, "sketch": 3, "qr": 1}
SPARSE = {"jacobi": 6, "schur": 6, "cholesky": 6, "gram": 2, "sketch": 1}


def all_rounds():
    """Block elimination goes on however small the matrix is."""
    return mock.patch.multiple(elimination, _FLOPS_AN_ENTRY=0, _FLOPS_A_ROUND=0)


def any_offer(rng, odds, survey):
    """Force one at random, from those that the planner has."""
    waits, rank = {name: rng.exponential(1 / weight) for name, weight in odds.items()}, rng.integers(4)

    def choose(found):
        name = min((offer.name for offer in found), key=lambda name: waits.get(name, np.inf), default=None)
        named = [offer for offer in found if offer.name == name and name in waits]
        return named[rank % len(named)] if named else None

    return forced(choose, survey)


def another_machine(rng, backend):
    """One with other strengths, on which small problems are already worth sampling."""
    flops = 10 ** rng.uniform(7.5, 11)
    speeds = backends.base.Speeds(1e10, flops, 2 * flops, flops / 4, row=0, call=0)
    return mock.patch.object(type(backends.select(backend)), "speeds", lambda self: speeds)


@contextmanager
def any_way(seed, backend, odds):
    rng = np.random.default_rng([2, seed])
    way = any_offer(rng, odds, odds is DENSE or None) if rng.random() < 0.65 else another_machine(rng, backend)
    with way, all_rounds() if rng.random() < 0.4 else nullcontext():
        yield


def trial(seed, backend):
    """Every fourth case is sparse."""
    kind, odds = (promise, DENSE) if seed % 4 else (promise_sparse, SPARSE)
    return kind.trial(seed, backend, any_way(seed, backend, odds))


if __name__ == "__main__":
    promise.run_many(trial, "the yardstick of its kind")
