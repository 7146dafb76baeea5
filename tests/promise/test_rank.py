"""The rank is decided rightly with heavy rows, slight damping, columns that differ by rounding, and `rcond`."""

from contextlib import nullcontext

import numpy as np
import pytest
import scipy.sparse as sp

from bench.planner import taking
from rka_gpu import ConvergenceWarning, Solver, rka, solve
from rka_gpu._monitor import Monitor
from rka_gpu._solve.rank import staircase
from tests.properties import promise_exact
from tests.support.exact import Exact
from tests.support.problems import (
    ROBUST_LOSSES,
    assert_close,
    distance,
    normal,
    slow,
    solve_quietly,
    system,
    tiny_system,
)
from tests.support.structures import differences, dummies, least_norm

T, T_B = tiny_system()
TRAP = np.array([[1.0, 1, 0], [1, 1, 0], [1, 0, 1], [1, 0, 1]])
TRAP_B = np.array([1, 2, 4, 7.3])


@pytest.mark.parametrize("backend", ["numpy", slow("cpu")])  # which compiles much
@pytest.mark.parametrize("seed", [*range(150), 2243, 4339, 4757])  # these have rows that are only a little light
def test_the_promise_holds_against_exact_arithmetic(seed, backend):
    assert promise_exact.trial(seed, backend).over_qr < 1000


@pytest.mark.parametrize(("dtype", "weight"), [("f", 1e13), ("f", 1e30), ("d", 1e20), ("d", 1e32), ("d", 1e100)])
def test_heavy_rows_hide_no_light_ones(backend, dtype, weight):
    weights, roots = np.array([1, 1, weight]), np.array([1, 1, 2.0 ** round(np.log2(weight) / 2)])
    for A, b, given in ((T, T_B, weights), (T * roots[:, None], T_B * roots, None)):
        result = solve(A.astype(dtype), b.astype(dtype), sample_weight=given, backend=backend)
        assert result.converged and result.rank == 2
        assert_close(result.x, [1.5, 2.5], 8 * np.finfo(dtype).eps)


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, sp.csr_array])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("size", [2.0**30, 2.0**60])
def test_a_constraint_given_twice_as_heavy_rows(native, form, weighted, size):
    """The coefficients have to add up to zero."""
    A, b = system(30_000, 40, noise=0.1)
    free = np.linalg.svd(np.ones((1, 40)))[2][1:].T
    exact = free @ np.linalg.lstsq(A @ free, b)[0]
    rows = np.r_[np.ones(30_000), size, 3 * size]
    A, b = np.vstack([A, np.ones((2, 40))]), np.pad(b, (0, 2))
    result = solve(
        form(A if weighted else A * rows[:, None]),
        b,
        sample_weight=rows**2 if weighted else None,
        seed=0,
        backend=native,
    )
    assert result.converged and result.rank == 40 and distance(result.x, exact) < 1e-12


def test_heavy_rows_in_some_systems_of_a_batch(backend):
    weights = np.ones((8, 3))
    weights[5, 2] = 1e40
    result = solve(np.stack([T] * 8), np.stack([T_B] * 8), sample_weight=weights, backend=backend)
    assert result.converged.all() and result.rank.tolist() == [2] * 8
    assert_close(result.x, [[1.5, 2.5] if s == 5 else [4 / 3, 7 / 3] for s in range(8)], 1e-15)


def test_light_rows_of_a_matrix_too_large_to_make_dense():
    links = np.arange(29_999)
    A, b, weights = differences(links + 1, links, 30_000), np.ones(29_999), np.where(links == 15_000, 1e-40, 1)
    with pytest.warns(ConvergenceWarning, match="too light"):
        result = solve(A, b, sample_weight=weights, seed=0, backend="cpu")
    assert result.rank is None


@pytest.mark.parametrize("damp", [1e-6, 1e-8, 1e-12, 1e-16, 1e-300])
def test_slight_damping_of_dependent_columns(backend, damp):
    exact = np.array([7.15, -2.65, 9.8]) / 3
    for A, b in ((TRAP, TRAP_B), (np.stack([TRAP, TRAP[::-1]]), np.stack([TRAP_B, TRAP_B[::-1]]))):
        result = solve(A, b, damp=damp, backend=backend)
        assert np.all(result.converged) and np.all(result.rank == 2)
        assert_close(result.x, np.broadcast_to(exact, result.x.shape), 1e-14 + damp**2)


@pytest.mark.parametrize("damp", [1e-3, 1e-6, 1e-12])
@pytest.mark.parametrize("offer", ["gram", "sketch", "qr", "jacobi", "cholesky"])
def test_slight_damping_with_every_preconditioner(offer, damp):
    rng = np.random.default_rng(0)
    A, b = dummies(rng.integers(30, size=20_000), rng.integers(9, size=20_000)), normal(rng, 20_000)
    exact = np.linalg.solve(
        (A.T @ A).toarray() + damp**2 * np.eye(39) + np.outer(*[np.repeat([1, -1], [30, 9])] * 2), A.T @ b
    )
    with taking(offer):
        result = solve(A if offer in ("jacobi", "cholesky") else A.toarray(), b, damp=damp, seed=0, backend="cpu")
    assert result.converged and distance(result.x, exact) < 1e-12


@pytest.mark.parametrize(("m", "spread"), [(1000, 10), (1000, 0.3), (200_000, 2), (1001, None)])
def test_columns_that_differ_by_rounding(native, m, spread):
    rng = np.random.default_rng(0)
    celsius = 15 + spread * normal(rng, m) if spread else np.linspace(12.3, 17.9, m)  # which has its own mean in it
    A = np.column_stack([celsius - celsius.mean(), celsius + 273.15 - (celsius + 273.15).mean()])
    b = A[:, 0] / 2 + 0.01 * normal(rng, m)
    result = solve(A, b, seed=0, backend=native)
    assert result.converged and result.rank == 1
    assert_close(result.x, np.linalg.lstsq(A, b, rcond=1e-10)[0], 1e-10)


@pytest.mark.parametrize("tol", [None, 1e-6])
@pytest.mark.parametrize(("dtype", "start", "m"), [("f", 2**24 - 8, 4), ("d", 2**53 - 8, 4), ("d", 2**52, 400)])
def test_a_dropped_direction_is_in_the_estimate(backend, dtype, start, m, tol):
    b = np.arange(m, dtype=dtype)
    with pytest.warns(ConvergenceWarning, match="rcond"):
        result = solve(np.column_stack([np.ones_like(b), start + b]), b, tol=tol, backend=backend)
    assert result.rank == 1 and result.error_estimate >= result.residual_norm / np.linalg.norm(b) > 0.4


def test_a_smaller_rcond_keeps_that_direction(backend):
    b = np.arange(4, dtype=np.float32)
    result = solve(np.column_stack([np.ones_like(b), 2**24 - 8 + b]), b, rcond=1e-12, backend=backend)
    assert result.converged and result.rank == 2 and result.x.tolist() == [8 - 2**24, 1]


@pytest.mark.parametrize("options", [{}, {"tol": 1e-8}, {"damp": 1e-3}])
@pytest.mark.parametrize("shape", [(50, 6), (20_000, 6), (6, 50)])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_rcond_cuts_the_singular_values(native, form, shape, options):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(normal(rng, (size, 6)))[0] for size in shape)
    A, b = left * [1, 0.5, 0.4, 3e-2, 1e-4, 1e-7] @ right.T, normal(rng, shape[0])
    A /= np.linalg.norm(A, axis=0)
    (U, sigma, V), whole = np.linalg.svd(A, full_matrices=False), np.linalg.lstsq(A, b)[0]
    for rcond, rank in ((0.1, 3), (3e-3, 4), (3e-6, 5), (1e-10, 6)):
        result = solve(form(A), b, rcond=rcond, seed=0, backend=native, **options)
        exact = V[:rank].T @ (sigma / (sigma**2 + options.get("damp", 0) ** 2) * (U.T @ b))[:rank]
        allowed_by_tol = options.get("tol", 0) * np.linalg.norm(b) / sigma[rank - 1] / np.linalg.norm(exact)
        assert result.rank == rank and distance(result.x, exact) < max(1e-7, allowed_by_tol)
        assert result.converged
        assert (
            "damp" in options
            or np.linalg.norm(A @ (result.x - whole)) / np.linalg.norm(b) <= result.error_estimate + 1e-8
        )


@pytest.mark.parametrize("m", [200, 20_000])
@pytest.mark.parametrize("rcond", [1e-2, 1e-4, 1e-8])
def test_light_rows_do_not_undo_rcond(backend, m, rcond):
    """A sum of decays, whose late rows are nearly zero."""
    A = np.exp(-np.outer(np.linspace(0, 30, m), np.geomspace(0.3, 10, 30)))
    A /= np.linalg.norm(A, axis=0)
    b = A.sum(axis=1) + 1e-4 * normal(np.random.default_rng(0), m)
    exact, _, rank, _ = np.linalg.lstsq(A, b, rcond=rcond)
    result = solve(A, b, rcond=rcond, seed=0, backend=backend)
    assert result.converged and result.rank == rank and distance(result.x, exact) < 1e-6


def test_light_rows_are_heard_where_rcond_drops_nothing(backend):
    weights = np.array([[1, 1, 1e20], [1, 1, 1e28], [1, 1, 1e40]])
    result = solve(np.stack([T] * 3), np.stack([T_B] * 3), sample_weight=weights, rcond=1e-12, backend=backend)
    assert result.converged.all() and result.rank.tolist() == [2, 1, 1]
    assert_close(result.x, [[1.5, 2.5], [2, 2], [2, 2]], 1e-14)


def test_an_rcond_of_zero_lets_light_rows_decide(backend):
    assert_close(solve(T, T_B, sample_weight=[1, 1, 1e40], rcond=0, backend=backend).x, [1.5, 2.5], 1e-14)


@pytest.mark.parametrize("tol", [1e-8, 1e-10, 1e-12])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_nearly_parallel_columns_before_those_that_explain_them(native, form, tol):
    """A is well conditioned, but its first independent columns are not."""
    rng = np.random.default_rng(0)
    spanning, b = rng.integers(-9, 10, (5000, 20)).astype(float), normal(rng, 5000)
    A = np.hstack([spanning[:, :1] + spanning / 2**12, spanning])
    b += spanning @ normal(rng, 20)
    with taking("gram"):
        result = solve(form(A), b, tol=tol, seed=0, backend=native)
    error = np.linalg.norm(A @ result.x - spanning @ np.linalg.lstsq(spanning, b)[0]) / np.linalg.norm(b)
    assert result.converged and result.rank == 20 and error <= min(tol, result.error_estimate + 1e-14)


@pytest.mark.parametrize(("n", "order", "penalty"), [(1000, 2, 1e10), (50_000, 2, 1e7), (50_000, 3, 1e12)])
def test_a_stiff_smoother_needs_no_second_solve(n, order, penalty):
    """It leaves a polynomial of lower degree as it is."""
    rough = sp.eye_array(n, format="csr")
    for _ in range(order):
        rough = rough[1:] - rough[:-1]
    A, line = sp.vstack([sp.eye_array(n), penalty**0.5 * rough], format="csr"), np.linspace(1, 2, n)
    result = solve(A, np.pad(line, (0, n - order)), seed=0, backend="cpu")
    assert result.converged and "staircase" not in result.method and distance(result.x, line) < 1e-8


def test_a_second_solve_that_strays_into_the_null_space_is_not_taken(monkeypatch):
    def strayed(problem, late, real=staircase.solve):
        found = real(problem, late)
        return found._replace(x=found.x + np.array([1, -1, 0]))

    monkeypatch.setattr(staircase, "solve", strayed)
    result = solve(T[:, [0, 0, 1]], T_B, sample_weight=[1, 1, 1e12], backend="numpy")
    assert result.converged and "staircase" in result.method
    assert_close(result.x, [0.75, 0.75, 2.5], 1e-8)


def test_the_time_limit_ends_a_second_solve(monkeypatch):
    monkeypatch.setattr(Monitor, "elapsed", property(lambda monitor: 9.0 * ("staircase" in monitor.stages)))
    with pytest.warns(ConvergenceWarning):
        result = solve(T, T_B, sample_weight=[1, 1, 1e40], time_limit=1, backend="numpy")
    assert result.status.name == "TIME_LIMIT" and "staircase" in result.method and result.rank is None


def test_rcond_is_blind_to_the_units_of_the_columns(backend):
    A, b = system(40, 3, noise=0.1)
    result = Solver(A * [1, 1e-9, 1e9], rcond=1e-3, backend=backend).solve(b)
    assert result.converged and result.rank == 3
    assert_close(result.x * [1, 1e-9, 1e9], np.linalg.lstsq(A, b)[0], 1e-14)


@pytest.mark.parametrize(
    ("rcond", "error"), [(-1, ValueError), (1, ValueError), (np.nan, ValueError), ("a", TypeError)]
)
def test_a_bad_rcond(rcond, error):
    with pytest.raises(error, match="rcond"):
        solve(T, T_B, rcond=rcond)


def test_the_rank_of_a_result(backend):
    assert solve(T, np.column_stack([T_B, T_B]), backend=backend).rank == 2
    assert solve(np.pad(TRAP, ((0, 2), (0, 1))), np.ones(6), backend=backend).rank == 2
    assert solve(np.stack([T, T * [1, 0], T * 0]), np.ones((3, 3)), backend=backend).rank.tolist() == [2, 1, 0]
    assert solve(TRAP, TRAP_B, damp=1, backend=backend).rank is None
    assert rka(T, T_B, iterations=1, backend=backend).rank is None


@pytest.mark.parametrize("offer", ["jacobi", "cholesky", None])
def test_the_rank_of_a_sparse_matrix(offer):
    rng = np.random.default_rng(0)
    A, b = dummies(*rng.integers(400, size=(3, 3000))), normal(rng, 3000)
    with taking(offer) if offer else nullcontext():
        assert solve(A, b, seed=0, backend="cpu").rank == A.shape[1] - least_norm(A, b)[1]


@pytest.mark.parametrize("options", [{"rcond": 1e-6}, {"rcond": 1e-6, "damp": 1e-3}, {"damp": 1e-3}])
def test_zero_columns_beside_dependent_ones(options):
    rng = np.random.default_rng(0)
    A = np.insert(dummies(*rng.integers(30, size=(3, 500))).toarray(), [5, 50], 0, axis=1)
    b = normal(rng, 500)
    with taking("qr"):
        result = solve(A, b, seed=0, backend="numpy", **options)
    assert result.converged and distance(result.x, least_norm(A, b, options.get("damp", 0))[0]) < 1e-9


@pytest.mark.parametrize("weight", 10.0 ** np.arange(-33, -26))
def test_rows_with_a_weight_at_the_level_of_rounding_are_not_light_by_chance(weight):
    rng = np.random.default_rng(0)
    workers = rng.integers(100, size=2000)
    firms = workers % 10
    firms[:9], workers[:9] = np.arange(1, 10), np.arange(9)
    A, x = dummies(workers, firms).toarray(), normal(rng, 110)
    result = solve(A, A @ x, sample_weight=np.where(np.arange(2000) < 9, weight, 1), seed=0, backend="numpy")
    assert result.converged and result.rank == 109 and distance(A @ result.x, A @ x) < 1e-9


@pytest.mark.parametrize("dtype", ["d", slow("D")])
@pytest.mark.parametrize("copies", [20, 33, 70])
def test_many_repeated_columns_in_very_different_units(backend, copies, dtype):
    """Each column shares its coefficient with its own copy, and with no other."""
    rng = np.random.default_rng(0)
    B, b, units = normal(rng, (150, copies), dtype), normal(rng, 150, dtype), 2.0 ** rng.integers(-18, 18, copies)
    y = np.linalg.lstsq(B, b)[0]
    with taking("qr"):
        result = solve(np.c_[B * units, 2 * B * units], b, seed=0, backend=backend)
    assert result.converged and result.rank == copies
    assert_close(result.x * np.r_[units, units], np.r_[y, 2 * y] / 5, 1e-12)


@pytest.mark.parametrize("offer", ["gram", "qr", "jacobi", "cholesky"])
@pytest.mark.parametrize("seed", [0, *map(slow, range(1, 5))])
def test_long_columns_that_depend_on_the_same_short_ones(backend, offer, seed):
    """Two intercepts and a factor's groups, beside its levels in small units. The intercepts also tie each other."""
    rng = np.random.default_rng(seed)
    levels, b = rng.integers(6, size=300), normal(rng, 300)
    B = dummies(levels, levels // 3, 0 * levels, 0 * levels).toarray()
    A = B * 2.0 ** np.r_[rng.integers(-14, -10, 6), rng.integers(10, 14, 4)]
    A = np.c_[A, rng.integers(-9, 10, (300, 24))][:, rng.permutation(34)]
    exact = Exact(A, np.eye(34), b, np.ones(300), 0)
    with taking(offer):
        result = solve(A if offer in ("gram", "qr") else sp.csr_array(A), b, seed=seed, backend=backend)
    lengths = np.linalg.norm(A, axis=0)
    assert result.converged and result.rank == exact.rank
    assert distance(result.x * lengths, exact.x.astype(float) * lengths) < 1e-11


@pytest.mark.parametrize("n", [20, 70])
def test_heavy_complex_rows_beside_a_zero_column(n):
    rng = np.random.default_rng(0)
    A, x = normal(rng, (3 * n, n), "D"), normal(rng, n, "D")
    A[:, 0], A[:, 1], x[0], x[1] = 0, A[:, 2], 0, x[2]
    result = solve(A, A @ x, sample_weight=np.r_[1e30, np.ones(3 * n - 1)], seed=0, backend="numpy")
    assert result.converged and result.rank == n - 2 and "staircase" in result.method
    assert_close(result.x, x, 1e-12)


def test_damping_that_only_the_short_columns_feel():
    """The probes leave it out, and finish long before x would."""
    rng = np.random.default_rng(0)
    B, units = normal(rng, (900, 150)) * (rng.random((900, 150)) < 0.05), 2.0 ** rng.integers(-16, 30, 150)
    b = normal(rng, 900)
    with taking("jacobi"):
        result = solve(sp.csr_array(np.c_[B * units, 4 * B * units]), b, damp=1e-3, seed=0)
    y = np.linalg.lstsq(np.r_[B, np.diag(1e-3 / 17**0.5 / units)], np.pad(b, (0, 150)))[0] / units
    assert result.converged
    assert_close(result.x, np.r_[y, 4 * y] / 17, 1e-11)


@pytest.mark.parametrize("rcond", [None, 0])
def test_the_rank_does_not_depend_on_the_route(rcond):
    t = np.arange(40, dtype=np.float32)
    A, b = np.column_stack([np.ones_like(t), 1e7 + t]), np.tile(t[:, None], 8)
    b[np.arange(8), np.arange(8)] = np.nan
    one, many = solve_quietly(A[1:], t[1:], rcond=rcond), solve_quietly(A, b, rcond=rcond, nan_policy="omit")
    assert (many.converged == one.converged).all() and many.x[1] == pytest.approx(one.x[1], abs=1e-4)
    assert abs(one.x[1] - 1) < 1e-4 or not one.converged
    for loss in ROBUST_LOSSES * (rcond is None):
        robust = solve_quietly(A, b, loss=loss, nan_policy="omit")
        assert (robust.converged == one.converged).all() and (abs(robust.x[1] - 1)[robust.converged] < 1e-4).all()


@pytest.mark.parametrize("m", [30, 200, 5000, 60_000])
@pytest.mark.parametrize("seconds", [120, 600])
@pytest.mark.parametrize("options", [{}, {"loss": "l1"}, {"bounds": (-1e30, 1e30)}])
def test_a_direction_that_holds_the_fit_is_not_dropped(m, seconds, options):
    s, rng = np.linspace(-1, 1, m), np.random.default_rng(0)
    b = 3 * s**2 + 0.3 * rng.standard_normal(m)
    result = solve_quietly(np.vander(1.7e9 + seconds / 2 * s, 3), b, **options)
    assert not result.converged or result.residual_norm < 1.1 * solve(np.vander(s, 3), b).residual_norm


def test_slight_damping_does_not_hide_a_light_row_in_single_precision():
    rng = np.random.default_rng(0)
    for _ in range(30):
        A = (normal(rng, (6, 7)) * np.logspace(3.5, -4.3, 6)[:, None]).astype(np.float32)
        A[:, 6], b = A[:, 0], normal(rng, 6).astype(np.float32)
        U, sigma, V = np.linalg.svd(A.astype(float), full_matrices=False)
        result = solve_quietly(A, b, damp=1e-4)
        if result.converged:
            assert_close(result.x, V.T @ (sigma / (sigma**2 + 1e-8) * (U.T @ b)), 1e-4)
