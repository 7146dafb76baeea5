"""Rare inputs, such as empty systems, masks and rows of weight zero, get their one right answer."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import LinearConstraint

from rka_gpu import ConvergenceWarning, Solver, rka, solve
from tests.support.problems import assert_close, normal, system, tiny_system

T, T_B = tiny_system()


@pytest.mark.parametrize("bounds", [None, (-1e30, 1e30)])
@pytest.mark.parametrize(("m", "noise"), [(60_000, 0.0143), (200_000, 0.3)])
def test_a_fit_that_lies_in_a_dropped_direction_is_not_called_converged(m, noise, bounds):
    rng = np.random.default_rng(0)
    u = np.sort(rng.uniform(-1, 1, m))
    b = u * u + noise * normal(rng, m)
    with pytest.warns(ConvergenceWarning, match="centre it"):
        result = solve(np.vander(1.7e9 + 300 * u, 3), b, bounds=bounds, backend="numpy")
    centred = solve(np.vander(u, 3), b, backend="numpy")
    assert not result.converged and centred.converged
    assert result.error_estimate * np.linalg.norm(b) > np.sqrt(result.residual_norm**2 - centred.residual_norm**2)


class Masked(np.ndarray):
    """As astropy's, which is no `numpy.ma.MaskedArray`."""

    mask = np.array([False, False, True])


@pytest.mark.parametrize("wrap", [lambda b: b, lambda b: [b]])
def test_a_mask_on_any_array_is_named(wrap):
    with pytest.raises(ValueError, match=r"2\] is masked"):
        solve(T, wrap(T_B.view(Masked)))


@pytest.mark.parametrize("kind", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("m", [30, 3000])
def test_no_part_of_x0_stays_in_the_null_space(m, kind):
    B, b = system(m, 3, noise=0.5)
    A = kind(np.column_stack([B, B[:, 0], 0 * b]))
    x = solve(A, b, damp=0.01, backend="numpy").x
    result = solve(A, b, damp=0.01, tol=0.01, x0=x + 0.05 * np.array([1, 0, 0, -1, 1]), backend="numpy")
    assert result.converged and result.x[4] == 0 and result.x[0] == pytest.approx(result.x[3], abs=1e-6)


@pytest.mark.parametrize("call", [solve, rka])
@pytest.mark.parametrize("options", [{}, {"bounds": (0, 1)}, {"x0": np.zeros((2, 0))}])
def test_no_right_hand_sides_give_no_solutions(call, options):
    result = call(T, np.zeros((3, 0)), backend="numpy", **options)
    assert result.x.shape == (2, 0) and result.converged.shape == result.residual_norm.shape == (0,)
    assert "x of shape (2, 0)" in repr(result)
    assert call(np.stack([T, T]), np.zeros((2, 3, 0)), backend="numpy").x.shape == (2, 2, 0)


@pytest.mark.parametrize("kind", ["dense", "sparse", "mapped", "batch", "bounded", "single"])
@pytest.mark.parametrize("m", [30, 30_000])
def test_rows_of_weight_zero_count_for_nothing(m, kind, tmp_path):
    A, b = system(m, 3, noise=0.1)
    A, b = (array.astype("f" if kind == "single" else "d") for array in (0.01 * A, b))
    options = {"backend": "numpy", "bounds": (-1e9, 1e9) if kind == "bounded" else None}
    expected, weights = solve(A[4:], b[4:], **options).x, 1.0 * (np.arange(m) >= 4)
    A[:4, 1:] = b[:4] = np.finfo(A.dtype).min
    if kind == "mapped":
        np.save(tmp_path / "A.npy", A)
        A = np.load(tmp_path / "A.npy", mmap_mode="r")
    A, b = (A[None], b[None]) if kind == "batch" else (sp.csr_array(A) if kind == "sparse" else A, b)
    result = Solver(A, sample_weight=weights, backend=options.pop("backend")).solve(b, **options)
    assert np.all(result.converged) and A.min() < -1e38
    assert_close(result.x.ravel(), expected, 1e-5 if kind == "single" else 1e-12)


@pytest.mark.parametrize(
    "options", [{}, {"nan_policy": "omit"}, {"loss": "l1"}, {"constraints": LinearConstraint([1, 1], 0, 0)}]
)
def test_nothing_to_fit(options):
    assert solve(np.empty((0, 2)), np.empty(0), **options).x.tolist() == [0, 0]
    for A, b, x in (((0, 5, 2), (0, 5), (0, 2)), ((5, 2), (5, 0), (2, 0)), ((3, 5, 2), (3, 5, 0), (3, 2, 0))):
        result = solve(np.ones(A), np.ones(b), **options)
        assert result.x.shape == x and result.converged.size == 0 and "x of shape" in repr(result)
