"""On columns of any size and offset, `RidgeCV` agrees with refitting without each row or fold in 120 digits.

`python -m tests.properties.promise_path FIRST LAST` runs many trials.
"""

import decimal
import warnings

import numpy as np
import scipy.sparse
from sklearn.model_selection import KFold

from rka_gpu import ConvergenceWarning
from rka_gpu.estimators import RidgeCV
from tests.properties.promise import Outcome, run_many

#: A score may be off by this share.
TOLERANCE = 1e-5
exactly = np.vectorize(decimal.Decimal, [object])


def eliminated(M, v):
    """M⁻¹ v by Gauss and Jordan, with pivoting."""
    rows = np.column_stack([M, v])
    for j in range(len(rows)):
        pivot = j + np.argmax(abs(rows[j:, j]))
        rows[[j, pivot]] = rows[[pivot, j]]
        rows[j] /= rows[j, j]
        others = np.arange(len(rows)) != j
        rows[others, j:] -= np.outer(rows[others, j], rows[j, j:])
    return rows[:, -1]


def refitted_errors(X, y, weights, alpha, intercept, splits):
    """The errors on each split's test rows. A wide X is fitted as a combination of its rows."""
    with decimal.localcontext(prec=120):
        X, y, weights, alpha, found = exactly(X), exactly(y), exactly(weights), decimal.Decimal(alpha), []
        for train, test in splits:
            w = weights[train]
            means, level = (w @ values[train] / w.sum() * intercept for values in (X, y))
            A, b = X[train] - means, y[train] - level
            if len(A) > A.shape[1]:
                x = eliminated(A.T * w @ A + alpha * np.eye(A.shape[1], dtype=int), A.T * w @ b)
            else:
                x = A.T @ eliminated(w[:, None] * A @ A.T + alpha * np.eye(len(A), dtype=int), w * b)
            found.append((y[test] - level - (X[test] - means) @ x).astype(float))
    return found


def table(rng, m, n, intercept):
    """Each column has a like say in y. Some are huge, some far from zero, and one may be huge in a row or two."""
    X = rng.standard_normal((m, n)) * (rng.random((m, n)) < rng.choice([0.5, 1]))
    y = X @ rng.standard_normal(n) / n**0.5 + rng.choice([0.05, 0.5]) * rng.standard_normal(m) + 3
    X *= 10 ** (rng.uniform(-3, 9, n) * (rng.random(n) < rng.choice([0.2, 1])))
    if rng.random() < 0.5:
        X[:, 0] = np.round(1e9 * rng.random(m)) * 1e3 + 1.7e18 if intercept else X[:, 0] + 1e4 * X[:, 0].std()
    if rng.random() < 0.3:
        X[:, -1] = rng.choice([0, 1]) * rng.standard_normal(m)
        first, count = rng.integers(m - 1), rng.integers(1, 3)
        X[first : first + count, -1] = 10 ** rng.uniform(4, 12) * rng.uniform(1, 3, count)
    return X, y


def trial(seed, backend=None):
    rng = np.random.default_rng([49, seed])
    (m, n), intercept = [(12, 2), (20, 5), (12, 9), (9, 8), (8, 14), (9, 25)][rng.integers(6)], bool(rng.random() < 0.8)
    (X, y), alphas = table(rng, m, n, intercept), 10 ** np.sort(rng.uniform(-3, 4, 3))
    weights = np.ones(m) if rng.random() < 0.6 else 10 ** rng.uniform(-1, 1, m) * (np.arange(m) != 2)
    cv = None if rng.random() < 0.7 else KFold(3)
    model = RidgeCV(alphas, fit_intercept=intercept, cv=cv, scoring=cv and "neg_mean_squared_error")
    given = [np.asarray, scipy.sparse.csr_array][rng.integers(2)](X)
    with warnings.catch_warnings(action="error", category=ConvergenceWarning):
        model.fit(given, y, sample_weight=None if (weights == 1).all() else weights)

    splits, scores = list((cv or KFold(m)).split(X)), []
    for alpha in alphas:
        errors = refitted_errors(X, y, weights, alpha, intercept, splits)
        losses = [
            weights[test] @ each**2 / (weights[test].sum() if cv else 1)
            for each, (_, test) in zip(errors, splits, strict=True)
        ]
        scores.append(-np.mean(losses))
    at_chosen = scores[list(alphas).index(model.alpha_)]
    worst = max(abs(model.best_score_ / at_chosen - 1), abs(at_chosen / max(scores) - 1)) / TOLERANCE
    assert worst <= 1, (worst * TOLERANCE, m, n, intercept, cv)
    return Outcome("CONVERGED", worst, ["wide" if m <= n + intercept else "tall"])


if __name__ == "__main__":
    run_many(trial, "its limit, in the score,")
