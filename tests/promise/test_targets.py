"""Many targets on one matrix each get their own fit, with weights, gaps, losses, constraints and broadcasting."""

import tracemalloc

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from scipy.optimize import LinearConstraint
from scipy.sparse.linalg import aslinearoperator

from rka_gpu import ConvergenceWarning, Solver, Status, backends, solve
from tests.properties import promise_targets
from tests.support.problems import assert_close, distance, normal, slow


def gappy(m=30, n=4, k=11):
    rng = np.random.default_rng(0)
    A = normal(rng, (m, n))
    b = A @ normal(rng, (n, k)) + 0.1 * rng.standard_cauchy((m, k))
    return A, np.where(rng.random((m, k)) < 0.2, np.nan, b), rng.random((m, k))


def one_by_one(A, b, weights):
    roots = np.sqrt(weights * ~np.isnan(b))
    return np.column_stack(
        [np.linalg.lstsq(A * w[:, None], w * c)[0] for w, c in zip(roots.T, np.nan_to_num(b).T, strict=True)]
    )


@pytest.mark.parametrize("seed", range(60))
def test_the_promise(seed):
    outcome = promise_targets.trial(seed, "numpy")
    assert all(name.split()[1] in ("CONVERGED", "NO_DATA") for name in outcome.used)


@pytest.mark.parametrize(("order", "count"), [(1, 300), (5, 70), (33, 9), (112, 2), (260, 1)])
def test_packed_factors_of_any_order(compiled, order, count):
    """The larger ones do not fit in a GPU's shared memory, and the last has more rows than a block has lanes."""
    rng, backend = np.random.default_rng(0), backends.select(compiled)
    roots, vectors = normal(rng, (count, 3 * order, order)), normal(rng, (2, order, count))
    G = roots.mT @ roots
    factors = backend.factor_packed(backend.put(G[:, *np.tril_indices(order)].T), 1e-14)
    solutions, squares = map(backend.get, backend.substitute(factors, backend.put(vectors)))
    expected = np.linalg.solve(G, vectors.T).T
    assert_close(solutions, expected, 1e-13)
    assert_close(squares, (expected * vectors).sum(axis=1), 1e-13)


@pytest.mark.parametrize("shape", [(900, 160, 12), slow((1200, 130, 140))])
def test_weights_that_single_precision_cannot_hold(native, shape):
    """These are wide enough for Gram matrices in single precision, and too large for one table of products."""
    A, b, weights = gappy(*shape)
    A[:, 0], b = np.arange(len(A)) < 5, np.nan_to_num(b)
    weights[:, 1:5] *= [1e-40, 1e-50, 1e38, 1e50]
    weights[:5, 5:9] *= [1e-4, 1e-7, 1e-9, 0]
    result = solve(A, b, sample_weight=weights, backend=native)
    assert result.converged.all() and result.rank[:9].tolist() == [shape[1]] * 8 + [shape[1] - 1]
    assert_close(result.x[1:, :12], one_by_one(A, b[:, :12], weights[:, :12])[1:], 1e-13)
    assert_close(result.x[:, :6], one_by_one(A, b[:, :6], weights[:, :6]), 1e-12)


def test_each_target_has_its_own_weights_and_gaps(backend):
    A, b, weights = gappy()
    b[3:, 2], b[:, 5], given = np.nan, np.nan, (b.copy(), weights.copy())
    with pytest.warns(ConvergenceWarning, match="1 of 11 .* No row has both"):
        result = solve(A, b, sample_weight=weights, nan_policy="omit", backend=backend)
    kept = np.arange(11) != 5
    assert_close(result.x[:, kept], one_by_one(A, b, weights)[:, kept], 1e-13)
    assert np.isnan(result.x[:, 5]).all() and result.status[5] is Status.NO_DATA and (result.converged == kept).all()
    assert result.rank[[0, 2, 5]].tolist() == [4, np.isfinite(b[:, 2]).sum(), 0] and np.array_equal(weights, given[1])
    assert_close(
        result.residual_norm[0], np.sqrt(np.nansum(weights[:, 0] * (b[:, 0] - A @ result.x[:, 0]) ** 2)), 1e-13
    )


@pytest.mark.parametrize("form", [np.ma.masked_invalid, scipy.sparse.csr_array, slow(lambda A: A.astype(np.float32))])
def test_rows_of_a_with_gaps_are_left_out(form):
    A, b, _ = gappy()
    A = A.astype(np.float32).astype(float)
    holed = np.where(np.arange(30)[:, None] * np.arange(4) == 9, np.nan, A)
    rows = ~np.isnan(holed).any(axis=1)
    x = solve(form(holed), np.ma.masked_invalid(b), nan_policy="omit", backend="numpy").x
    assert_close(x, one_by_one(A[rows], b[rows], 1), 1e-13)
    assert_close(solve(form(holed), b[:, 0], nan_policy="omit", backend="numpy").x, x[:, 0], 1e-13)


@pytest.mark.parametrize("scale", [1e-200, 1e-20, 1e200])
def test_scales_and_other_kinds_of_a(scale):
    A, b, weights = gappy()
    x, options = one_by_one(A, b, weights), {"nan_policy": "omit", "backend": "numpy"}
    assert_close(solve(A, b * scale, sample_weight=weights, **options).x / scale, x, 1e-13)
    assert_close(solve(A * scale, b, sample_weight=weights * scale, **options).x * scale, x, 1e-13)
    assert_close(solve(aslinearoperator(A), b * 1j, sample_weight=weights, **options).x, x * 1j, 1e-13)


def test_huber_is_scipy_s_and_l1_is_linprog_s(backend):
    A, b, _ = gappy(k=3)
    b = np.nan_to_num(b, nan=1e4)
    huber, l1 = (solve(A, b, loss=loss, f_scale=0.3, backend=backend) for loss in ("huber", "l1"))
    assert huber.converged.all() and l1.converged.all() and l1.error_estimate.max() < 1e-9
    for c, soft, hard in zip(b.T, huber.x.T, l1.x.T, strict=True):
        options = {"loss": "huber", "f_scale": 0.3, "xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
        assert (
            distance(soft, scipy.optimize.least_squares(lambda x, c=c: A @ x - c, hard, lambda x: A, **options).x)
            < 1e-6
        )
        least = -scipy.optimize.linprog(-c, A_eq=A.T, b_eq=np.zeros(4), bounds=(-1, 1)).fun
        assert abs(c - A @ hard).sum() == pytest.approx(least, rel=1e-12)


@pytest.mark.parametrize("loss", ["linear", "huber", "l1"])
def test_abundances_sum_to_one(backend, loss):
    rng = np.random.default_rng(0)
    A, shares = rng.random((20, 4)), np.array([[0.2, 0, 1], [0.8, 0.3, 0], [0, 0.3, 0], [0, 0.4, 0]])
    options = {"bounds": (0, None), "constraints": LinearConstraint(np.ones(4), 1, 1), "loss": loss}
    result = solve(A, A @ shares + 1e-3 * normal(rng, (20, 3)), backend=backend, **options)
    assert result.converged.all() and result.x.min() >= 0 and abs(result.x.sum(axis=0) - 1).max() < 1e-15
    assert abs(result.x - shares).max() < 3e-3


@pytest.mark.parametrize("loss", ["huber", "l1"])
def test_a_robust_fit_ignores_how_gross_an_error_is_and_knows_its_limits(loss):
    A, b, _ = gappy(k=1)
    mild, gross = (solve(A, np.nan_to_num(b, nan=size), loss=loss, backend="numpy") for size in (1e3, 1e12))
    assert_close(gross.x, mild.x, 1e-9)
    assert 2 < mild.iterations < mild.passes
    options = {"loss": loss, "nan_policy": "omit", "backend": "numpy"}
    tiny = solve(A, 1e-200 * b, f_scale=1e-201, **options)
    assert_close(tiny.x * 1e200, solve(A, b, f_scale=0.1, **options).x, 1e-9)
    with pytest.warns(ConvergenceWarning, match="use float64"):  # rounding x costs Huber's loss only its square
        solve(A.astype(np.float32), b.astype(np.float32), tol=1e-12 if loss == "l1" else 1e-18, **options)


def test_constraints_on_badly_scaled_columns():
    A, b, _ = gappy(k=1)
    b, units, C = np.nan_to_num(b[:, 0]), np.array([1e8, 1, 1e-6, 1]), np.array([[1.0, 1, 1, 0], [2, 2, 2, 0]])
    x = solve(A * units, b, constraints=LinearConstraint(C * units, [1, 2], [1, 2]), backend="numpy").x * units
    assert_close(x, promise_targets.least_squares(A, b, np.ones(30), 0, C, np.array([1, 2.0])), 1e-12)


def test_a_solver_takes_new_weights():
    A, b, weights = gappy()
    solver, whole = Solver(A, sample_weight=weights[:, 0], backend="numpy"), np.nan_to_num(b)
    assert_close(solver.solve(b, nan_policy="omit").x, one_by_one(A, b, weights[:, :1]), 1e-13)
    for given in (weights, weights[:, 1]):
        assert_close(
            solver.solve(whole, sample_weight=given).x, one_by_one(A, whole, given.reshape(30, -1) + 0 * whole), 1e-13
        )


@pytest.mark.parametrize(
    ("A", "b"),
    [((), (2, 3, 9, 2)), ((2, 3), (9,)), ((2, 3), (2, 3, 9)), ((2, 1), (3, 9, 2)), ((3,), (9, 2)), ((1,), (2, 9, 1))],
)
def test_leading_dimensions_broadcast(A, b):
    rng = np.random.default_rng(0)
    A, b = normal(rng, (*A, 9, 4)), normal(rng, b)
    vectors = b.ndim == 1 or b.shape == A.shape[:-1]
    expected = (np.linalg.pinv(A) @ b[..., None])[..., 0] if vectors else np.linalg.pinv(A) @ b
    for options in ({}, {"nan_policy": "omit", "sample_weight": np.full(b.shape, 2.0)}):
        result = solve(A, b, backend="numpy", **options)
        assert_close(result.x, expected, 1e-12)
        assert result.converged.shape == tuple(np.delete(expected.shape, -1 if vectors else -2))


def test_a_batch_has_gaps_and_losses_too():
    A, b, _ = gappy(k=2)
    for options in ({}, {"loss": "huber"}):
        options |= {"nan_policy": "omit", "backend": "numpy"}
        assert_close(solve(np.stack([A, -A]), np.stack([b, b]), **options).x[1], -solve(A, b, **options).x, 1e-9)


@pytest.mark.parametrize("stored", ["memmap", "hdf5"])
def test_stored_targets_go_through_in_blocks(tmp_path, stored, capsys, monkeypatch):
    from rka_gpu._solve import block

    A, b, weights = gappy(200, 3, 6000)
    if stored == "hdf5":
        file = pytest.importorskip("h5py").File(tmp_path / "data.h5", "w")
        given = [file.create_dataset(name, data=values) for name, values in (("b", b), ("w", weights))]
    else:
        given = [
            np.save(tmp_path / name, values) or np.load(tmp_path / name, "r")
            for name, values in (("b.npy", b), ("w.npy", weights))
        ]
    x = solve(A, b, sample_weight=weights, nan_policy="omit", backend="cpu").x
    monkeypatch.setattr(block, "BLOCK_ENTRIES", 1 << 15)
    tracemalloc.start()
    result = solve(A, given[0], sample_weight=given[1], nan_policy="omit", progress=True, backend="cpu")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_close(result.x, x, 1e-13)
    assert peak < b.nbytes / 2 and "6000/6000" in capsys.readouterr().err
    with pytest.warns(ConvergenceWarning, match="time ran out"):
        assert solve(A, given[0], nan_policy="omit", time_limit=0, backend="cpu").status[-1] is Status.TIME_LIMIT


@pytest.mark.parametrize("loss", ["linear", slow("l1")])
def test_the_launches_do_not_grow_with_the_targets(gpu, loss):
    import cupy

    launches = []
    backends.select("cuda")
    for copies in (1, 4):
        A, b, weights = (cupy.asarray(np.tile(a, copies) if a.shape[1] > 4 else a) for a in gappy(20, 3, 9))
        counts = gpu.recount()
        result = solve(A, b, sample_weight=weights, nan_policy="omit", loss=loss, seed=0)
        launches.append(len(counts.launches))
        assert result.converged.all() and isinstance(result.x, cupy.ndarray)
    assert launches[1] == launches[0]


A, b, _ = gappy(k=2)
ones = np.ones(4)


@pytest.mark.parametrize(
    ("options", "kind", "words"),
    [
        ({"nan_policy": "raise"}, ValueError, r"b\[\d+, \d\] is nan.*nan_policy='omit'"),
        ({"nan_policy": "raise", "loss": "l1"}, ValueError, r"b\[\d+, \d\] is nan.*nan_policy='omit'"),
        ({"nan_policy": "drop"}, ValueError, "nan_policy must be one of"),
        ({"b": b * np.inf}, ValueError, "inf; every entry must be finite$"),
        ({"loss": "cauchy"}, ValueError, "loss must be one of"),
        ({"loss": "huber", "f_scale": 0}, ValueError, "f_scale must be positive"),
        ({"loss": "l1", "b": 1j * b}, ValueError, "real system"),
        ({"sample_weight": -np.ones((30, 2))}, ValueError, r"sample_weight\[\d, \d\] is negative"),
        ({"sample_weight": np.ones((30, 3))}, ValueError, "sample_weight must have shape"),
        ({"constraints": (ones, 1)}, TypeError, "constraints must be scipy"),
        ({"constraints": LinearConstraint(ones, 0, 1)}, ValueError, "must be equalities"),
        ({"constraints": LinearConstraint(ones[1:], 1, 1)}, ValueError, r"shape \(p, 4\)"),
        ({"constraints": LinearConstraint([ones, ones], [1, 2], [1, 2])}, ValueError, "inconsistent: no x has"),
        ({"constraints": LinearConstraint(ones, -1, -1), "bounds": (0, 1)}, ValueError, "no x within the bounds"),
        ({"loss": "l1", "rcond": 1e-3}, ValueError, "cannot be combined with rcond"),
    ],
)
def test_refusals(options, kind, words):
    with pytest.raises(kind, match=words):
        solve(**{"A": A, "b": b, "nan_policy": "omit", "backend": "numpy"} | options)
