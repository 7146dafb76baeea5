"""Bounds on a complex system give the best real x, on every form of A."""

import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import lsq_linear
from scipy.sparse.linalg import aslinearoperator

from rka_gpu import Solver, rka, solve
from rka_gpu._verify import normal
from tests.support.problems import assert_close

RNG = np.random.default_rng(0)
A = normal(RNG, (31, 40), complex)
B = normal(RNG, (31, 3), complex)
WEIGHTS = RNG.uniform(0, 2, (31, 3))


def reference(A, b, bounds=(0, np.inf), weights=1, damp=0):
    A, b = np.reshape(np.sqrt(weights), (-1, 1)) * A, np.sqrt(weights) * b
    rows = np.vstack([A.real, A.imag, damp * np.eye(A.shape[1])])
    return lsq_linear(rows, np.r_[b.real, b.imag, np.zeros(A.shape[1])], bounds, "bvls", tol=1e-14).x


def mapped(A, folder):
    np.save(folder / "A.npy", A)
    return np.load(folder / "A.npy", mmap_mode="r")


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, scipy.sparse.csr_array, aslinearoperator, mapped])
@pytest.mark.parametrize("rows", [A, A.real], ids=["complex", "real"])
def test_every_form_of_a(native, form, rows, tmp_path):
    given = mapped(rows, tmp_path) if form is mapped else form(rows)
    result = solve(given, B[:, 0], bounds=(0, None), damp=0.3, sample_weight=WEIGHTS[:, 0], backend=native)
    assert result.x.dtype == float
    assert_close(result.x, reference(rows, B[:, 0], weights=WEIGHTS[:, 0], damp=0.3), 1e-9)
    assert result.residual_norm == pytest.approx(np.sqrt(WEIGHTS[:, 0] @ abs(B[:, 0] - rows @ result.x) ** 2))


def test_targets_with_gaps_batches_and_single_precision():
    gaps = np.where(WEIGHTS < 0.3, np.nan, B)
    x = solve(A, gaps, bounds=(-0.1, 0.2), sample_weight=WEIGHTS, nan_policy="omit").x
    assert_close(x[:, 2], reference(A, B[:, 2], (-0.1, 0.2), WEIGHTS[:, 2] * (WEIGHTS[:, 2] >= 0.3)), 1e-9)
    x = solve(np.stack([A, A[::-1]]).astype(np.complex64), B.T[:2].astype(np.complex64), bounds=(0, None)).x
    assert x.dtype == np.float32
    assert_close(x[1], reference(A[::-1], B[:, 1]), 1e-4)


def test_a_solver_takes_calls_with_and_without_bounds():
    solver = Solver(A)
    for b in B.T:
        assert_close(solver.solve(b).x, np.linalg.lstsq(A, b)[0], 1e-10)
        assert_close(solver.solve(b, bounds=(None, None)).x, reference(A, b, (-np.inf, np.inf)), 1e-10)


@pytest.mark.slow
def test_on_the_device(cupy):
    x = solve(cupy.asarray(A[:, :6]), cupy.asarray(B[:, 0]), bounds=(0, None)).x
    assert_close(x.get(), reference(A[:, :6], B[:, 0]), 1e-10)


def test_a_bad_entry_has_the_callers_place_and_rka_refuses():
    with pytest.raises(ValueError, match=r"A\[7, 2\]"):
        solve(np.where(A[7, 2] == A, np.nan, A), B, bounds=(0, 1))
    with pytest.raises(TypeError, match="x0 must be real"):
        solve(A, B[:, 0], bounds=(0, 1), x0=np.full(40, 1j))
    with pytest.raises(TypeError, match="solve takes a complex one"):
        rka(A, B, bounds=(0, 1))
