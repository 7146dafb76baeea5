"""On awkward tables, the estimators agree with a centred copy in NumPy, and with refitting without each row.

`python -m tests.properties.promise_estimators FIRST LAST` runs many trials.
"""

import warnings

import numpy as np
import scipy.sparse

from rka_gpu import ConvergenceWarning
from rka_gpu.estimators import LinearRegression, Ridge, RidgeCV
from tests.properties.promise import Outcome, run_many
from tests.properties.promise_penalties import reference
from tests.support.problems import conditioned


def table(rng, m, n):
    """With offsets, unlike units, and perhaps all dummies of a category, a constant and a repeated column."""
    X = conditioned(rng, m, n, 10.0 ** rng.integers(3)) + rng.choice([0, 1, 100]) * rng.standard_normal(n)
    if n > 6 and rng.random() < 0.5:
        X[:, :3], X[:, 3], X[:, 4] = np.eye(3)[rng.integers(3, size=m)], rng.choice([0, 0.1]), X[:, 5]
    elif m > 2 * n:
        X *= 10 ** rng.uniform(-2, 2, n)
    return X


def centred_fit(X, y, weights, alpha, intercept, positive=False):
    """The centred rows, the coefficients and the intercept."""
    means, level = (np.average(values, 0, weights) * intercept for values in (X, y))
    centred = (X - means) * (np.ptp(X, axis=0) > 0 if intercept else 1)
    rows, x = reference(centred, y - level, weights, np.full(len(means), np.sqrt(alpha)), 0 if positive else None)
    if not (alpha or positive):
        x = np.linalg.lstsq(rows[: len(X)], (y - level) * np.sqrt(weights), rcond=1e-11)[0]
    return rows, x, level - means @ x


def trial(seed, backend=None):
    rng = np.random.default_rng([12, seed])
    m, n = [(9, 1), (40, 8), (12, 30), (15, 14), (3000, 40), (20_000, 9)][rng.integers(6)]
    X, k, intercept = table(rng, m, n), rng.choice([1, 3, 11]), bool(rng.random() < 0.8)
    y = X @ rng.standard_normal((n, k)) / X.std() + rng.choice([0.01, 1]) * rng.standard_normal((m, k)) + 5
    weights = np.ones(m) if rng.random() < 0.5 else 10 ** rng.uniform(-3, 3) * rng.random(m) * (np.arange(m) != 2)
    given = [np.asarray, np.asfortranarray, scipy.sparse.csr_array][rng.integers(3)](X)
    alphas, positive = 10 ** rng.uniform(-2, 3, k) * weights.mean(), bool(rng.random() < 0.3) and m > 2 * n
    model = [
        LinearRegression(positive=positive),
        Ridge(alphas, positive=positive),
        RidgeCV(alphas, alpha_per_target=True, store_cv_results=True),
    ][rng.integers(3)].set_params(fit_intercept=intercept)
    with warnings.catch_warnings(action="error", category=ConvergenceWarning):
        model.fit(given, y, sample_weight=None if (weights == 1).all() else weights)

    chosen = np.broadcast_to(getattr(model, "alpha_", getattr(model, "alpha", 0)), k)
    positive, worst = getattr(model, "positive", False), 0.0
    for x, level, target, alpha in zip(
        np.atleast_2d(model.coef_), np.broadcast_to(model.intercept_, k), y.T, chosen, strict=True
    ):
        _, expected, offset = centred_fit(X, target, weights, alpha, intercept, positive)
        gap = np.sqrt(weights) * (X @ (x - expected) + level - offset)
        worst = max(worst, 1e8 * np.linalg.norm(gap) / np.linalg.norm(np.sqrt(weights) * target))
        assert positive or np.linalg.norm(x - expected) <= 1e-5 * np.linalg.norm(expected)
    assert worst <= 1, worst
    if isinstance(model, RidgeCV):
        row, at = rng.integers(m), rng.integers(k)
        _, x, offset = centred_fit(X, y[:, 0], weights * (np.arange(m) != row), alphas[at], intercept)
        error = np.sqrt(weights[row]) * abs(y[row, 0] - X[row] @ x - offset)
        assert abs(np.sqrt(model.cv_results_[row, 0, at]) - error) <= 1e-5 * (error + np.sqrt(weights[row]) * y.std())
    return Outcome("CONVERGED", worst, [type(model).__name__])


if __name__ == "__main__":
    run_many(trial, "its limit, in the fit,")
