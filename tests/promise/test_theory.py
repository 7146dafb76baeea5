"""`theory` gives the paper's numbers, and the errors of `rka` obey the paper's bounds."""

import numpy as np
import pytest
import scipy.sparse

from bench.paper import SCHEMES, gaussian_system, squared_errors
from rka_gpu import theory

A, B, X = gaussian_system(0, consistent=False)
S_MIN, S_MAX = theory.spectrum(A)
SIZE = np.linalg.norm(A)


def test_table_1():
    q = np.array([5, 10, 25, 100])
    assert theory.richtarik_takac_alpha(q, 0.1666) == pytest.approx([3.00, 4.00, 5.00, 5.72], abs=0.02)
    assert theory.optimal_alpha(q, 0.0579, 0.1666) == pytest.approx([4.06, 6.57, 7.83, 8.61], abs=0.02)


@pytest.mark.parametrize("q", [1, 3, 10, 1000])
def test_the_optimal_alpha_minimises_the_rate(q):
    best = theory.rate(theory.optimal_alpha(q, S_MIN, S_MAX), q, S_MIN, S_MAX)
    assert best == pytest.approx(theory.rate(np.linspace(0.01, 20, 200_000), q, S_MIN, S_MAX).min(), abs=1e-4)


def test_spectrum_skips_zero_singular_values():
    deficient = np.column_stack([A, A[:, 0]])
    squares = np.linalg.svd(deficient, compute_uv=False) ** 2
    for form in (deficient, scipy.sparse.csr_array(deficient), deficient.T, deficient * 1e200):
        assert theory.spectrum(form) == pytest.approx(squares[[-2, 0]] / squares.sum())


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_horizon_falls_tenfold_only_when_coupled(scheme):
    ten, hundred = (squared_errors(A, B, X, scheme, q, 1.0, 400, "cpu")[200:].mean() for q in (10, 100))
    assert ten / hundred < 4 if scheme == "uncoupled" else 8 < ten / hundred < 13


@pytest.mark.parametrize(("q", "alpha"), [(1, 1.0), (10, 1.0), (10, 4.0), (100, 6.0)])
def test_mean_errors_respect_the_bounds(q, alpha):
    k = np.arange(1, 201)
    errors = squared_errors(A, B, X, "row-norm", q, alpha, 200, "cpu").mean(axis=1)[1:]
    bound = theory.corollary1_bound(alpha, q, S_MIN, S_MAX, 1, 1, SIZE, k)
    assert (errors <= bound).all() and errors[-1] > bound[-1] / 5
    assert theory.corollary1_bound(alpha, q, S_MIN, S_MAX, 1, 1, SIZE, 10**6) == pytest.approx(
        theory.horizon(alpha, q, S_MIN, S_MAX, 1, SIZE)
    )
    w = alpha * len(A) * (A**2).sum(axis=1) / SIZE**2
    first = squared_errors(A, B, X, "uniform", q, alpha, 1, "cpu")[1].mean()
    assert first <= theory.theorem1_bound(alpha, q, S_MIN, S_MAX, 1, np.sqrt(w @ B**2), SIZE)
    consistent = squared_errors(A, A @ X, X, "uniform", q, alpha, 20, "cpu").mean(axis=1)[1:]
    assert (consistent <= theory.corollary3_bound(A, w, alpha, q, 1, k[:20])).all()


def test_the_corollaries_meet_where_they_overlap():
    assert theory.corollary3_bound(A, 3.0, 3.0, 10, 1) == pytest.approx(theory.rate(3, 10, S_MIN, S_MAX))
    assert theory.corollary2_bound(S_MIN, 2, 3, SIZE) == pytest.approx((1 - S_MIN) * 4 + 9 / SIZE**2)
    assert theory.horizon(50, 10, S_MIN, S_MAX, 1, SIZE) == np.inf


@pytest.mark.parametrize(
    ("arguments", "name"), [((0, 0.1, 0.2), "q"), ((2, 0.3, 0.2), "s_min"), ((2, 0.1, 7), "s_max")]
)
def test_bad_numbers(arguments, name):
    with pytest.raises(ValueError, match=name):
        theory.optimal_alpha(*arguments)
