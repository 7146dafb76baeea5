"""Each feature at three sizes, against NumPy, SciPy or scikit-learn: python -m bench.features [NAME ...]

A line gives the peer's time over ours at each size. It ends with how our time and our memory grow from the middle size
to the largest, which is ten times that.
"""

from __future__ import annotations

from functools import partial, update_wrapper

import numpy as np

from ..common import duration, run_parts, timed, traced_bytes
from . import interfaces, options
from .match import Feature

#: The factors by which each feature's smallest problem is enlarged.
_SIZES = 1, 10, 100


def race(feature: Feature) -> None:
    """Time one feature against its peer at each size, check that they agree, and print a line."""
    ratios, seconds, memory = [], [], []
    for size in _SIZES:
        match = feature(size)
        match.ours()  # which compiles
        ours, x = timed(match.ours)
        theirs, expected = timed(match.peer)
        assert np.linalg.norm(x - expected) <= match.agreement * np.linalg.norm(expected), feature.__name__
        ratios.append(f"{theirs / ours:.2f}")
        seconds.append(ours)
        memory.append(traced_bytes(match.ours))
    largest = f"{' x '.join(map(str, match.shape))}: {duration(seconds[-1])}, {memory[-1] / 1e6:.0f} MB"
    growth = f"time x {seconds[-1] / seconds[-2]:.1f}, memory x {memory[-1] / memory[-2]:.1f}"
    print(f"{feature.__name__:28}{', '.join(ratios):20}{largest:40}{growth}", flush=True)


if __name__ == "__main__":
    run_parts(__doc__, *(update_wrapper(partial(race, each), each) for each in options.FEATURES + interfaces.FEATURES))
