"""One matrix and many targets, against NumPy and SciPy: python -m bench.targets [gaps huber l1 quantiles]

A *target* is a column of b. A has Gaussian rows. NumPy solves batched normal equations, in chunks of the size that
suits it best, with no rank and no bound on the error.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import linprog

from rka_gpu import solve
from rka_gpu.backends.base import spans

from .common import duration, run_parts, timed, traced_bytes

#: NumPy gets the quickest of these numbers of targets at a time.
_CHUNKS = (16, 128, 1024)


def made_up(m: int, n: int, k: int, gaps: float = 0.2, outliers: float = 0.0) -> tuple[Any, Any, Any]:
    """Return A, an (m, k) b with 10% noise, and a weight for each entry of b.

    A share `gaps` of b's entries are NaN, and a share `outliers` have a hundred times the noise.
    """
    rng = np.random.default_rng(0)
    A = rng.standard_normal((m, n))
    b = A @ rng.standard_normal((n, k))
    for row in b:
        row += np.sqrt(n) * rng.standard_normal(k) * np.where(rng.random(k) < outliers, 10, 0.1)
        row[rng.random(k) < gaps] = np.nan
    return A, b, rng.uniform(0.2, 1, (m, k))


def normal_equations(A: Any, b: Any, weights: Any, chunk: int) -> Any:
    """Return the (n, k) x from each target's weighted normal equations, `chunk` at a time. A NaN in b is left out."""
    x = np.empty((A.shape[1], b.shape[1]))
    for span in spans(b.shape[1], chunk):
        known = ~np.isnan(b[:, span])
        w = weights[:, span] * known
        right = (w * np.where(known, b[:, span], 0)).T @ A
        x[:, span] = np.linalg.solve((A.T * w.T[:, None]) @ A, right[..., None])[..., 0].T
    return x


def _best_chunk(A: Any, b: Any, weights: Any) -> int:
    """Return the one of `_CHUNKS` with which `normal_equations` is quickest on the first targets."""
    few = A, b[:, :2048], weights[:, :2048]
    return min(_CHUNKS, key=lambda chunk: timed(partial(normal_equations, *few, chunk), 1)[0])


def _extra_bytes(A: Any, b: Any, weights: Any) -> int:
    """Return the peak memory of `solve`, beside its inputs and x."""
    x_bytes = 8 * A.shape[1] * b.shape[1]
    return traced_bytes(partial(solve, A, b, sample_weight=weights, nan_policy="omit")) - x_bytes


def gaps() -> None:
    """Time targets that each have weights and gaps of their own."""
    for m, n in ((288, 97), (500, 24), (230, 6)):
        A, b, weights = made_up(m, n, 100_000)
        solve(A, b[:, :64], nan_policy="omit")  # compile
        ours, result = timed(partial(solve, A, b, sample_weight=weights, nan_policy="omit"), 3)
        theirs, x = timed(partial(normal_equations, A, b, weights, _best_chunk(A, b, weights)), 3)
        assert result.converged.all() and np.allclose(result.x, x, 0, 1e-11)
        print(f"{m} x {n}, 100,000 targets: {duration(ours)}; NumPy {theirs / ours:.1f} times that;", end=" ")
        print(f"{_extra_bytes(A, b, weights) / 1e6:.0f} MB beside the inputs and x", flush=True)
    print(f"with 1,000,000 targets: {_extra_bytes(A, np.tile(b, 10), np.tile(weights, 10)) / 1e6:.0f} MB")


def _reweighted(A: Any, b: Any, f_scale: float, chunk: int, goal: Any = None, rounds: int = 1000) -> int:
    """Fit Huber's loss by reweighting, for `rounds` or until x is within 1e-8 of `goal`. Return the rounds taken."""
    weights = np.ones(b.shape)
    for count in range(1, rounds + 1):
        x = normal_equations(A, b, weights, chunk)
        if goal is not None and abs(x - goal).max() <= 1e-8 * abs(goal).max():
            return count
        weights = f_scale / np.maximum(abs(b - A @ x), f_scale)
    return rounds


def huber() -> None:
    """Time Huber's loss, against just the rounds of reweighting that reach our x."""
    for m, n, k in ((288, 97, 200), (500, 24, 2000), (230, 6, 10_000), (72, 25, 2000)):
        A, b, weights = made_up(m, n, k, gaps=0, outliers=0.05)
        f_scale = 0.1345 * np.sqrt(n)  # the usual 1.345 standard deviations of the noise
        solve(A, b[:, :8], loss="huber")  # compile
        ours, result = timed(partial(solve, A, b, loss="huber", f_scale=f_scale), 3)
        chunk = _best_chunk(A, b, weights)
        rounds = _reweighted(A, b, f_scale, chunk, result.x)
        theirs = timed(partial(_reweighted, A, b, f_scale, chunk, rounds=rounds), 1, 1)[0]
        assert result.converged.all() and rounds < 1000
        print(f"Huber, {m} x {n}, {k:,} targets: {duration(ours)}; NumPy {theirs / ours:.1f}x, {rounds} rounds")


def l1() -> None:
    """Time L1 fits against a loop over `linprog`, which gets the dual problem since that is the smaller."""
    A, b, _ = made_up(72, 25, 1000, gaps=0, outliers=0.05)
    solve(A, b[:, :8], loss="l1")  # compile
    ours, result = timed(partial(solve, A, b, loss="l1"), 3)
    theirs, least = timed(lambda: [-linprog(-c, A_eq=A.T, b_eq=np.zeros(25), bounds=(-1, 1)).fun for c in b.T], 1, 1)
    gap = abs(abs(b - A @ result.x).sum(axis=0) / least - 1).max()
    assert result.converged.all()
    print(f"L1, 72 x 25, 1,000 targets: {duration(ours)}; linprog {theirs / ours:.0f}x; objectives within {gap:.0e}")


def quantiles() -> None:
    """Time the quantile regression of one tall target, against statsmodels."""
    from statsmodels.api import QuantReg

    rng = np.random.default_rng(0)
    for n in (3, 20):
        A = np.column_stack([np.ones(100_000), rng.standard_normal((100_000, n - 1))])
        b = A.sum(axis=1) + (1 + abs(A[:, 1])) * rng.standard_t(3, len(A))
        solve(A, b, loss="quantile", quantile=0.9)  # compile
        ours = timed(partial(solve, A, b, loss="quantile", quantile=0.9), 3)[0]
        theirs = timed(partial(QuantReg(b, A).fit, q=0.9), 3)[0]
        print(f"the 0.9 quantile of 100,000 x {n}: {duration(ours)}; statsmodels' QuantReg {theirs / ours:.1f}x")


if __name__ == "__main__":
    run_parts(__doc__, gaps, huber, l1, quantiles)
