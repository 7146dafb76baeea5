"""Each target's fit agrees with its own reference, under weights, gaps, losses, constraints, bounds and damping.

`python -m tests.properties.promise_targets FIRST LAST [BACKEND]` runs many trials.
"""

import warnings

import numpy as np
import scipy.linalg
import scipy.optimize

from rka_gpu import ConvergenceWarning, Status, solve
from tests.properties.promise import Outcome, run_many
from tests.support.problems import conditioned


def objective(A, b, s, x, loss, f_scale, damp):
    r = abs(b - A @ x)
    losses = {"linear": r * r, "l1": r, "huber": np.where(r <= f_scale, r * r, 2 * f_scale * r - f_scale**2)}
    return s @ losses[loss] + (damp**2 * x) @ x


def least_squares(A, b, s, damp, C, d):
    """The x of least norm, in the null space of the constraints."""
    N, start = (np.eye(A.shape[1]), 0) if C is None else (scipy.linalg.null_space(C), np.linalg.lstsq(C, d)[0])
    rows = np.vstack([A * np.sqrt(s)[:, None], damp * np.eye(A.shape[1])])
    right = np.pad(b * np.sqrt(s), (0, A.shape[1])) - rows @ (start + np.zeros(A.shape[1]))
    return start + N @ (scipy.linalg.pinv(rows @ N, atol=1e-12 * np.linalg.norm(rows, 2), rtol=0) @ right)


def possible_gain(A, b, s, x, loss, f_scale, damp, box, C, radius):
    """The most that a move of up to `radius` in each entry gains, by HiGHS. Smooth terms lie above their tangents."""
    r, n = b - A @ x, A.shape[1]
    slope = 2 * damp**2 * x - (loss != "l1") * 2 * A.T @ (s * (r if loss == "linear" else r.clip(-f_scale, f_scale)))
    moves = np.column_stack([np.maximum(box[0] - x, -radius), np.minimum(box[1] - x, radius)]) / radius
    rows, right, costs = np.empty((0, n)) if C is None else C, np.zeros(0 if C is None else len(C)), slope
    near = (abs(r) <= radius * abs(A).sum(axis=1)) & (loss == "l1")
    if loss == "l1":
        count, costs = near.sum(), np.r_[slope - A[~near].T @ (s * np.sign(r))[~near], s[near], s[near]]
        rows = np.block([[rows, np.zeros((len(rows), 2 * count))], [A[near], np.eye(count), -np.eye(count)]])
        right, moves = np.r_[right, r[near] / radius], np.vstack([moves, np.tile([0, np.inf], (2 * count, 1))])
    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    unit = abs(costs).max() or 1
    found = scipy.optimize.linprog(costs, A_eq=rows, b_eq=right, bounds=moves, options=tight).fun
    if found is None:  # HiGHS can fail on costs that are far from 1
        found = unit * scipy.optimize.linprog(costs / unit, A_eq=rows, b_eq=right, bounds=moves, options=tight).fun
    return s[near] @ abs(r[near]) - radius * found


def trial(seed, backend):
    rng = np.random.default_rng([8, seed])
    m, n, k = rng.choice([4, 12, 40, 150]), rng.choice([1, 3, 6, 11]), rng.choice([1, 3, 9])
    A = conditioned(rng, m, n, rng.choice([1, 30, 1e3])) * 10 ** rng.uniform(-1, 1, n)
    if rng.random() < 0.4:  # dummies, which gaps can empty
        A[:, : n // 2] = rng.random((m, n // 2)) < 0.2
    if rng.random() < 0.15:
        A[:, -1] = A[:, 0]
    b = A @ rng.standard_normal((n, k)) + rng.choice([0, 0.1]) * rng.standard_cauchy((m, k))
    b[rng.random((m, k)) < rng.choice([0, 0.2, 0.9], k)] = np.nan
    weights = [None, rng.random(m), rng.random((m, k)) ** 2 * (rng.random((m, k)) < 0.9)][rng.integers(3)]
    loss, f_scale, damp = (
        rng.choice(["linear", "linear", "huber", "l1"]),
        10 ** rng.uniform(-2, 1),
        rng.choice([0, 0, 0.01, 2]),
    )
    box = [(-np.inf, np.inf), (-np.inf, np.inf), (0, np.inf), (-0.3, 0.8)][rng.integers(4)]
    C = [None, None, np.ones((1, n)), rng.standard_normal((min(2, n), n))][rng.integers(4)]
    d = None if C is None else C @ rng.uniform(0.05, 0.7, n)
    constraints = None if C is None else scipy.optimize.LinearConstraint(C, d, d)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        result = solve(
            A, b, sample_weight=weights, nan_policy="omit", loss=str(loss), f_scale=f_scale, damp=damp, bounds=box,
            constraints=constraints, seed=seed, backend=backend,
        )  # fmt: skip

    weights = (1 if weights is None else weights.reshape(m, -1)) * ~np.isnan(b) * 1.0
    b, worst, used = np.nan_to_num(b), 0.0, []
    for x, target, s, status in zip(result.x.T, b.T, weights.T, result.status, strict=True):
        assert (status is Status.NO_DATA) == (not s.any()) == np.isnan(x).any()
        used.append(f"{loss} {status.name}")
        if status is not Status.CONVERGED:
            continue
        assert box[0] <= x.min() and x.max() <= box[1]
        assert C is None or (abs(C @ x - d) <= 1e-14 * (abs(C) @ abs(x) + abs(d))).all()
        size = np.linalg.norm(np.sqrt(s) * (abs(target) + abs(A) @ abs(x))) + damp * np.linalg.norm(x)
        if loss == "linear" and np.isinf(box).all():
            expected = least_squares(A, target, s, damp, C, d)
            ratio = np.linalg.norm(np.sqrt(s) * (A @ (x - expected))) / (1e-10 * size + 1e-300)
            assert np.linalg.norm(x - expected) <= 1e-6 * np.linalg.norm(expected) + 1e-12
        else:  # a gap g allows a slope of about √g, so a short move gains no more than this
            radius, value = 1e-5 * (abs(x).max() or 1), objective(A, target, s, x, loss, f_scale, damp)
            allowed = 1e-9 * value * (loss != "linear") + 1e-13 * (
                size**2 if loss != "l1" else s @ (abs(target) + abs(A) @ abs(x))
            )
            ratio = possible_gain(A, target, s, x, loss, f_scale, damp, box, C, radius) / (2 * allowed + 1e-300)
        assert ratio <= 1, ratio
        worst = max(worst, ratio)
    return Outcome("CHECKED", worst, used)


if __name__ == "__main__":
    run_many(trial, "what is allowed,")
