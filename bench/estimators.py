"""The estimators against scikit-learn's, at their defaults: python -m bench.estimators [targets tall tables]

The made-up X have condition number 30. Memory is the peak beside X and y, as `tracemalloc` sees it.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from sklearn import linear_model

from rka_gpu import estimators

from . import tables as public
from .common import duration, planted, run_parts, timed, traced_bytes


def _race(label: str, name: str, X: Any, y: Any, **parameters: Any) -> None:
    """Fit both libraries' estimator called `name`, and print the times, the memory and the gap in the predictions."""
    ours, theirs = (getattr(library, name)(**parameters) for library in (estimators, linear_model))
    ours.fit(X, y)  # compile
    seconds, others = (timed(partial(model.fit, X, y), 5, 8)[0] for model in (ours, theirs))
    gap = np.linalg.norm(ours.predict(X) - theirs.predict(X)) / np.linalg.norm(y)
    assert np.all(getattr(ours, "alpha_", 0) == getattr(theirs, "alpha_", 0))
    memory = " and ".join(f"{traced_bytes(partial(model.fit, X, y)) / 1e6:.0f}" for model in (ours, theirs))
    print(f"{name}, {label}: {duration(seconds)}; scikit-learn {others / seconds:.1f}x;", end=" ")
    print(f"{memory} MB; predictions within {gap:.0e}", flush=True)


def targets() -> None:
    """Time `RidgeCV` on many targets."""
    X, y = planted(3600, 500, condition=30, noise=2, k=2000)
    alphas = np.logspace(-2, 4, 10)
    _race("3,600 x 500, 2,000 targets, 10 penalties", "RidgeCV", X, y, alphas=alphas)
    _race("likewise, a penalty for each target", "RidgeCV", X, y, alphas=alphas, alpha_per_target=True)


def tall() -> None:
    """Time `RidgeCV` on a tall X, by leave-one-out and by five folds."""
    X, y = planted(200_000, 500, condition=30, noise=2)
    _race("200,000 x 500, 20 penalties", "RidgeCV", X, y, alphas=np.logspace(-2, 4, 20))
    _race("its first 50,000 rows, 5 folds", "RidgeCV", X[:50_000], y[:50_000], alphas=np.logspace(-2, 4, 20), cv=5)


def tables() -> None:
    """Time `LinearRegression` and `Ridge` on real tables, dense and sparse."""
    for table in (public.flights, public.diamonds):
        A, y = table()
        for name in ("LinearRegression", "Ridge"):
            _race(table.__name__, name, A[:, 1:], y)  # without the column of ones
    for table in (public.airports, public.lectures):
        _race(f"{table.__name__}, sparse", "Ridge", *table())


if __name__ == "__main__":
    run_parts(__doc__, targets, tall, tables)
