"""The estimators against scikit-learn's, at their defaults: python -m bench.estimators [targets tall tables chunks]"""

from __future__ import annotations

import tracemalloc
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
from sklearn import linear_model

from rka_gpu import estimators

from . import tables as public
from .common import duration, planted, run_parts, timed


def _extra_bytes(model: Any, X: Any, y: Any) -> int:
    tracemalloc.start()
    model.fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def _race(label: str, name: str, X: Any, y: Any, **parameters: Any) -> None:
    ours, theirs = (getattr(library, name)(**parameters) for library in (estimators, linear_model))
    ours.fit(X, y)  # compile
    seconds, others = (timed(partial(model.fit, X, y), 5, 8)[0] for model in (ours, theirs))
    gap = np.linalg.norm(ours.predict(X) - theirs.predict(X)) / np.linalg.norm(y)
    assert np.all(getattr(ours, "alpha_", 0) == getattr(theirs, "alpha_", 0))
    memory = " and ".join(f"{_extra_bytes(model, X, y) / 1e6:.0f}" for model in (ours, theirs))
    print(f"{name}, {label}: {duration(seconds)}; scikit-learn {others / seconds:.1f}x;", end=" ")
    print(f"{memory} MB; predictions within {gap:.0e}", flush=True)


def targets() -> None:
    X, y = planted(3600, 500, condition=30, noise=2, k=2000)
    alphas = np.logspace(-2, 4, 10)
    _race("3,600 x 500, 2,000 targets, 10 penalties", "RidgeCV", X, y, alphas=alphas)
    _race("likewise, a penalty for each target", "RidgeCV", X, y, alphas=alphas, alpha_per_target=True)


def tall() -> None:
    X, y = planted(200_000, 500, condition=30, noise=2)
    _race("200,000 x 500, 20 penalties", "RidgeCV", X, y, alphas=np.logspace(-2, 4, 20))
    _race("its first 50,000 rows, 5 folds", "RidgeCV", X[:50_000], y[:50_000], alphas=np.logspace(-2, 4, 20), cv=5)


def tables() -> None:
    for table in (public.flights, public.diamonds):
        A, y = table()
        for name in ("LinearRegression", "Ridge"):
            _race(table.__name__, name, A[:, 1:], y)
    for table in (public.airports, public.lectures):
        _race(f"{table.__name__}, sparse", "Ridge", *table())


def chunks() -> None:
    """The peer updates the R of [1, X, y] with SciPy's QR, and does not even solve."""
    X, y = planted(500_000, 50, condition=30, noise=2)
    parts = list(zip(np.split(X, 100), np.split(y, 100), strict=True))

    def ours() -> None:
        model = estimators.Ridge()
        for part in parts:
            model.partial_fit(*part)

    def by_scipy() -> None:
        R = np.zeros((0, X.shape[1] + 2))
        for rows, targets in parts:
            stacked = np.vstack([R, np.column_stack([np.ones(len(rows)), rows, targets])])
            R = scipy.linalg.qr(stacked, mode="r", check_finite=False)[0][: R.shape[1]]

    seconds, others = (timed(fit, 3)[0] for fit in (ours, by_scipy))
    print(f"partial_fit, 100 chunks of 5,000 x 50: {duration(seconds)}; SciPy {others / seconds:.1f}x")


if __name__ == "__main__":
    run_parts(__doc__, targets, tall, tables, chunks)
