"""Wide systems, and targets that each have a damping: both share one factor."""

import numpy as np
import pytest
import scipy.sparse

from rka_gpu import solve

from . import promise_dual
from .problems import assert_close, normal, slow


@pytest.mark.parametrize("backend", ["numpy", slow("cpu")])  # which compiles much
@pytest.mark.parametrize("seed", range(60))
def test_the_promise(seed, backend):
    assert promise_dual.trial(seed, backend).over_qr < 100


def ridge(A, b, damp):
    U, values, Vt = np.linalg.svd(A, full_matrices=False)
    return (b @ U * values / (values**2 + damp**2)) @ Vt


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("damp", [0, 0.5])
def test_a_wide_matrix_takes_a_few_passes(backend, form, damp):
    rng = np.random.default_rng(0)
    A, b = normal(rng, (40, 300)), normal(rng, 40)
    result = solve(form(A), b, damp=damp, backend=backend)
    assert result.converged and result.method == "row gram" and result.passes <= 10
    assert_close(result.x, ridge(A, b, damp), 1e-13)


def test_a_wide_batch_with_one_system_whose_rows_depend_on_each_other(backend):
    rng = np.random.default_rng(0)
    A, b = normal(rng, (9, 4, 20)), normal(rng, (9, 4))
    A[3, 2] = 2 * A[3, 0]
    result = solve(A, b, backend=backend)
    assert result.converged.all() and result.rank.tolist() == [4, 4, 4, 3, 4, 4, 4, 4, 4]
    assert_close(result.x, (np.linalg.pinv(A, 1e-12) @ b[:, :, None])[:, :, 0], 1e-13)


@pytest.mark.parametrize("shape", [(400, 40), (40, 400)])
def test_the_passes_do_not_grow_with_the_dampings(backend, shape):
    rng = np.random.default_rng(0)
    A, b, damp = normal(rng, shape), normal(rng, (shape[0], 30)), np.geomspace(0.01, 100, 30)
    result = solve(A, b, damp=damp[None], backend=backend)
    assert result.converged.all() and "filters" in result.method and result.passes <= 16
    for target in (0, 11, 29):
        assert_close(result.x[:, target], ridge(A, b[:, target], damp[target]), 1e-13)
