"""Fits with C x = d are right in any units, under any loss, and beside a null space."""

import numpy as np
import pytest
import scipy.linalg
from scipy.optimize import LinearConstraint

from rka_gpu import solve
from tests.support.problems import ROBUST_LOSSES, assert_close, normal, tiny_system


@pytest.mark.parametrize("unit", [1e-18, 1e18, 1e-100])
def test_equalities_have_no_unit(unit):
    rng, damp = np.random.default_rng(0), np.array([0, 1, 2.0])
    A, b, C, d = (normal(rng, shape) for shape in ((12, 3), 12, (2, 3), 2))
    x = np.linalg.solve(np.block([[A.T @ A + np.diag(damp**2), C.T], [C, np.zeros((2, 2))]]), np.r_[A.T @ b, d])[:3]
    constraints = LinearConstraint(unit * C, unit * d, unit * d)
    assert_close(solve(unit * A, unit * b, damp=unit * damp, constraints=constraints).x, x, 1e-12)


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_damped_deviations_with_an_equality_have_no_unit(unit):
    rng = np.random.default_rng(0)
    A, b = normal(rng, (8, 30, 4)), normal(rng, (8, 30))
    plain, scaled = (
        solve(A, s * b, loss="l1", damp=s**-0.5, constraints=LinearConstraint(np.ones(4), s, s)).x / s
        for s in (1, unit)
    )
    assert_close(scaled, plain, 1e-6)


@pytest.mark.parametrize("loss", ["linear", *ROBUST_LOSSES])
def test_an_equality_may_say_that_an_entry_is_zero(loss):
    result = solve(*tiny_system(), constraints=LinearConstraint([1, 0], 0, 0), loss=loss, f_scale=10)
    assert result.x[0] == 0 and (2 <= result.x[1] <= 4 if loss == "l1" else result.x[1] == pytest.approx(3, 1e-12))


def test_a_contrast_leaves_the_null_space_of_the_dummies_alone():
    rng = np.random.default_rng(0)
    A, b, C = np.c_[np.ones(60), np.eye(3)[np.arange(60) % 3], normal(rng, 60)], normal(rng, 60), [[0, 1, -1, 0, 0]]
    free = scipy.linalg.null_space(C)
    result = solve(A, b, constraints=LinearConstraint(C, 0, 0))
    assert_close(result.x, free @ np.linalg.lstsq(A @ free, b, rcond=1e-10)[0], 1e-12)
    assert result.error_estimate < 1e-12


def test_no_constraints_go_with_rcond_and_half_a_constraint_is_refused():
    assert solve(*tiny_system(), constraints=[], rcond=1e-6).converged
    with pytest.raises(ValueError, match="must be equalities"):
        solve(*tiny_system(), constraints=LinearConstraint([1, 1], 1, np.nan))
