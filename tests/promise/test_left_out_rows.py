"""A row that is left out, by a weight of zero, a gap or a mask, has no effect on x whatever it holds."""

import numpy as np
import pytest
import scipy.sparse

from rka_gpu import Solver, solve
from tests.support.problems import ROBUST_LOSSES, assert_close, line_with_outliers, normal, solve_quietly


@pytest.mark.parametrize("loss", ["linear", *ROBUST_LOSSES])
@pytest.mark.parametrize("huge", [1e20, -1.7e308])
@pytest.mark.parametrize("targets", [1, 9])
def test_a_row_that_is_left_out_does_not_count(loss, huge, targets):
    (A, b), counted = line_with_outliers(), np.arange(40) != 7
    expected = solve(A[counted], b[counted], loss=loss).x
    A[7, 1], b = huge, np.tile(b[:, None], targets)
    weightless = solve(A, np.where(counted[:, None], b, huge), sample_weight=counted, loss=loss)
    gap = solve(A, np.where(counted[:, None], b, np.nan), nan_policy="omit", loss=loss)
    for result in (weightless, gap):
        assert_close(result.x[:, -1], expected, 1e-9)


@pytest.mark.parametrize("loss", ["linear", *ROBUST_LOSSES])
def test_a_row_that_only_other_targets_count(loss):
    (A, b), counted = line_with_outliers(), np.arange(40) != 7
    expected, b = solve(A[counted], b[counted], loss=loss).x, np.tile(b[:, None], 9)
    A[7, 1], b[7, 1:] = 1e20, np.nan
    result = solve_quietly(A, b, nan_policy="omit", loss=loss)
    assert result.converged[1:].all()
    assert_close(result.x[:, -1], expected, 1e-9)


def test_a_solver_leaves_out_the_masked_rows_of_a():
    A, b = line_with_outliers()
    solver = Solver(np.ma.masked_where(np.c_[b, b] > 90, A))
    assert_close(solver.solve(b, nan_policy="omit").x, np.linalg.lstsq(A[b < 90], b[b < 90])[0], 1e-12)
    with pytest.raises(ValueError, match="nan_policy='omit'"):
        solver.solve(b)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_a_huge_entry_without_a_weight_counts_on_no_back_end(backend, form):
    rng = np.random.default_rng(0)
    A, b, weights = normal(rng, (3000, 40)), normal(rng, 3000), 1.0 * (np.arange(3000) > 0)
    result = solve(form(A), np.where(weights, b, 1e200), sample_weight=weights, backend=backend)
    assert_close(result.x, np.linalg.lstsq(A[1:], b[1:])[0], 1e-11)
