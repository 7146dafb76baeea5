"""Huber and L1 fits stay right with null spaces, ties, large offsets, idle bounds, heavy rows and fill values."""

import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import LinearConstraint

from rka_gpu import solve
from tests.support.problems import ROBUST_LOSSES, assert_close, line_with_outliers, normal, solve_quietly


def date_differences(dates, rng):
    """Return A and 200 targets. Each row is the difference between two nearby dates, and date 0 has no column."""
    first, second = np.triu_indices(dates, 1)
    near = second - first <= 4
    A = (np.eye(dates)[second[near]] - np.eye(dates)[first[near]])[:, 1:]
    return A, A @ normal(rng, (dates - 1, 200)) + 0.1 * rng.standard_t(2, (len(A), 200))


def least_deviations(A, b):
    """Return the least sum of absolute residuals, by HiGHS on the dual problem."""
    return -scipy.optimize.linprog(-b, A_eq=A.T, b_eq=np.zeros(A.shape[1]), bounds=(-1, 1)).fun


@pytest.mark.parametrize(("dates", "gaps"), [(12, 0.7), (30, 0.4)])
def test_each_target_has_its_own_null_space(dates, gaps):
    rng = np.random.default_rng(dates)
    A, b = date_differences(dates, rng)
    present = rng.random(b.shape) > gaps
    result = solve(A, np.where(present, b, np.nan), nan_policy="omit", loss="l1")
    assert abs(result.x).max() < 3 * np.abs(b).max()
    for x, target, rows in list(zip(result.x.T, b.T, present.T, strict=True))[:60]:
        least = least_deviations(A[rows], target[rows])
        assert abs(target[rows] - A[rows] @ x).sum() == pytest.approx(least, rel=1e-8, abs=1e-12)


@pytest.mark.parametrize("targets", [1, 50])
def test_absolute_deviations_converge_on_ties_and_on_julian_dates(targets):
    rng = np.random.default_rng(0)
    assert (abs(solve(np.ones((4, 1)), np.tile([[0.0], [1], [2], [3]], targets), loss="l1").x - 1.5) <= 0.5).all()
    days = np.sort(rng.uniform(0, 400, 40))
    A, b = np.column_stack([np.ones(40), 2_460_000 + days]), days[:, None] / 50 + rng.standard_t(2, (40, targets))
    for x, target in zip(solve(A, b, loss="l1").x.T, b.T, strict=True):
        assert abs(target - A @ x).sum() == pytest.approx(least_deviations(A - [0, 2_460_000], target), rel=1e-8)


@pytest.mark.parametrize("loss", ROBUST_LOSSES)
def test_an_idle_bound_changes_nothing(loss):
    rng, years = np.random.default_rng(0), np.linspace(2000, 2005, 60)
    cubic, b = np.vander(years, 4), (years - 2002) ** 3 / 10 + 0.1 * rng.standard_t(2, 60)
    centred = solve(np.vander(years - 2002, 4), b, loss=loss)
    for bounds in (None, (-1e12, 1e12)):
        assert solve(cubic, b, loss=loss, bounds=bounds).residual_norm == pytest.approx(centred.residual_norm, rel=1e-3)
    assert_close(
        solve(*line_with_outliers(), loss=loss, bounds=(-1e300, 1e300)).x,
        solve(*line_with_outliers(), loss=loss).x,
        1e-9,
    )
    assert_close(
        *(solve(*line_with_outliers(), loss=loss, bounds=([side, 0.6], None)).x for side in (-1e300, None)), 1e-9
    )


@pytest.mark.parametrize("loss", ROBUST_LOSSES)
@pytest.mark.parametrize("weight", [1e6, 1e12, 1e20, 1e100])
@pytest.mark.parametrize("in_weights", [True, False])
def test_a_heavy_row_is_not_called_converged_unless_it_is(loss, weight, in_weights):
    (A, b), weights = line_with_outliers(), np.where(np.arange(40) == 7, weight, 1)
    result = (
        solve_quietly(A, b, sample_weight=weights, loss=loss)
        if in_weights
        else solve_quietly(A * weights[:, None], b * weights, loss=loss)
    )
    assert abs(result.x[1] - 0.5) < 0.02 if result.converged else weight > 1e6


@pytest.mark.parametrize("loss", ROBUST_LOSSES)
def test_zero_is_in_range(loss):
    A, b = (part.astype(np.float32) for part in line_with_outliers())
    result = solve(A, -b, bounds=(0, None), loss=loss)
    assert result.converged and not result.x.any()


@pytest.mark.parametrize("loss", ROBUST_LOSSES)
@pytest.mark.parametrize(
    "options", [{}, {"bounds": ([None, None, -0.5, -0.5], None), "constraints": LinearConstraint([1, 2, 3, 4], 1, 1)}]
)
def test_a_fill_value_is_one_more_outlier_beside_a_free_column(loss, options):
    rng = np.random.default_rng(0)
    A, b = normal(rng, (8, 100, 4)), normal(rng, (8, 100))
    far, filled = (
        solve(A, np.where(np.arange(100) < 4, value, b), loss=loss, damp=[0, 0, 1, 1], **options)
        for value in (1e3, 9.97e36)
    )
    assert_close(filled.x, far.x, 1e-6)
