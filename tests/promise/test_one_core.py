"""Inputs on which an option once took a way of its own, and gave a wrong answer or none."""

import os
import pickle
import signal
import threading
import time
import tracemalloc
import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse
from scipy.optimize import LinearConstraint
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from rka_gpu import ConvergenceWarning, Solver, Status, solve
from tests.support.problems import assert_close, normal, random_sparse, slow

LOSSES = ["huber", "l1"]
T = np.array([[1.0, 0], [0, 1], [1, 1]]), np.array([1.0, 2, 4])


def line():
    """With a little noise, and two outliers."""
    t = np.arange(40.0)
    b = 2 + t / 2 + 0.01 * np.random.default_rng(0).standard_normal(40)
    b[[3, 30]] += 100
    return np.column_stack([np.ones(40), t]), b


def differences(dates, rng):
    """Each row is the difference between two dates, of which the first is left out."""
    first, second = np.triu_indices(dates, 1)
    near = second - first <= 4
    A = (np.eye(dates)[second[near]] - np.eye(dates)[first[near]])[:, 1:]
    return A, A @ normal(rng, (dates - 1, 200)) + 0.1 * rng.standard_t(2, (len(A), 200))


def least_deviations(A, b):
    """By HiGHS, on the dual problem."""
    return -scipy.optimize.linprog(-b, A_eq=A.T, b_eq=np.zeros(A.shape[1]), bounds=(-1, 1)).fun


def quietly(*arguments, **options):
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return solve(*arguments, **options)


def peak_bytes(call):
    tracemalloc.start()
    try:
        return call(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("loss", ["linear", *LOSSES])
@pytest.mark.parametrize("huge", [1e20, -1.7e308])
@pytest.mark.parametrize("targets", [1, 9])
def test_a_row_that_is_left_out_does_not_count(loss, huge, targets):
    (A, b), counted = line(), np.arange(40) != 7
    expected = solve(A[counted], b[counted], loss=loss).x
    A[7, 1], b = huge, np.tile(b[:, None], targets)
    weightless = solve(A, np.where(counted[:, None], b, huge), sample_weight=counted, loss=loss)
    gap = solve(A, np.where(counted[:, None], b, np.nan), nan_policy="omit", loss=loss)
    for result in (weightless, gap):
        assert_close(result.x[:, -1], expected, 1e-9)


@pytest.mark.parametrize("loss", ["linear", *LOSSES])
def test_a_row_that_only_other_targets_count(loss):
    (A, b), counted = line(), np.arange(40) != 7
    expected, b = solve(A[counted], b[counted], loss=loss).x, np.tile(b[:, None], 9)
    A[7, 1], b[7, 1:] = 1e20, np.nan
    result = quietly(A, b, nan_policy="omit", loss=loss)
    assert result.converged[1:].all()
    assert_close(result.x[:, -1], expected, 1e-9)


@pytest.mark.parametrize(("dates", "gaps"), [(12, 0.7), (30, 0.4)])
def test_each_target_has_its_own_null_space(dates, gaps):
    rng = np.random.default_rng(dates)
    A, b = differences(dates, rng)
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


@pytest.mark.parametrize("loss", LOSSES)
def test_an_idle_bound_changes_nothing(loss):
    rng, years = np.random.default_rng(0), np.linspace(2000, 2005, 60)
    cubic, b = np.vander(years, 4), (years - 2002) ** 3 / 10 + 0.1 * rng.standard_t(2, 60)
    centred = solve(np.vander(years - 2002, 4), b, loss=loss)
    for bounds in (None, (-1e12, 1e12)):
        assert solve(cubic, b, loss=loss, bounds=bounds).residual_norm == pytest.approx(centred.residual_norm, rel=1e-3)
    assert_close(solve(*line(), loss=loss, bounds=(-1e300, 1e300)).x, solve(*line(), loss=loss).x, 1e-9)
    assert_close(*(solve(*line(), loss=loss, bounds=([side, 0.6], None)).x for side in (-1e300, None)), 1e-9)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("weight", [1e6, 1e12, 1e20, 1e100])
@pytest.mark.parametrize("in_weights", [True, False])
def test_a_heavy_row_is_not_called_converged_unless_it_is(loss, weight, in_weights):
    (A, b), weights = line(), np.where(np.arange(40) == 7, weight, 1)
    result = (
        quietly(A, b, sample_weight=weights, loss=loss)
        if in_weights
        else quietly(A * weights[:, None], b * weights, loss=loss)
    )
    assert abs(result.x[1] - 0.5) < 0.02 if result.converged else weight > 1e6


@pytest.mark.parametrize("rcond", [None, 0])
def test_the_rank_does_not_depend_on_the_route(rcond):
    t = np.arange(40, dtype=np.float32)
    A, b = np.column_stack([np.ones_like(t), 1e7 + t]), np.tile(t[:, None], 8)
    b[np.arange(8), np.arange(8)] = np.nan
    one, many = quietly(A[1:], t[1:], rcond=rcond), quietly(A, b, rcond=rcond, nan_policy="omit")
    assert (many.converged == one.converged).all() and many.x[1] == pytest.approx(one.x[1], abs=1e-4)
    assert abs(one.x[1] - 1) < 1e-4 or not one.converged
    for loss in LOSSES * (rcond is None):
        robust = quietly(A, b, loss=loss, nan_policy="omit")
        assert (robust.converged == one.converged).all() and (abs(robust.x[1] - 1)[robust.converged] < 1e-4).all()


@pytest.mark.parametrize("m", [30, 200, 5000, 60_000])
@pytest.mark.parametrize("seconds", [120, 600])
@pytest.mark.parametrize("options", [{}, {"loss": "l1"}, {"bounds": (-1e30, 1e30)}])
def test_a_direction_that_holds_the_fit_is_not_dropped(m, seconds, options):
    s, rng = np.linspace(-1, 1, m), np.random.default_rng(0)
    b = 3 * s**2 + 0.3 * rng.standard_normal(m)
    result = quietly(np.vander(1.7e9 + seconds / 2 * s, 3), b, **options)
    assert not result.converged or result.residual_norm < 1.1 * solve(np.vander(s, 3), b).residual_norm


def test_slight_damping_does_not_hide_a_light_row_in_single_precision():
    rng = np.random.default_rng(0)
    for _ in range(30):
        A = (normal(rng, (6, 7)) * np.logspace(3.5, -4.3, 6)[:, None]).astype(np.float32)
        A[:, 6], b = A[:, 0], normal(rng, 6).astype(np.float32)
        U, sigma, V = np.linalg.svd(A.astype(float), full_matrices=False)
        result = quietly(A, b, damp=1e-4)
        if result.converged:
            assert_close(result.x, V.T @ (sigma / (sigma**2 + 1e-8) * (U.T @ b)), 1e-4)


@pytest.mark.parametrize("unit", [1e-18, 1e18, 1e-100])
def test_equalities_have_no_unit(unit):
    rng, damp = np.random.default_rng(0), np.array([0, 1, 2.0])
    A, b, C, d = (normal(rng, shape) for shape in ((12, 3), 12, (2, 3), 2))
    x = np.linalg.solve(np.block([[A.T @ A + np.diag(damp**2), C.T], [C, np.zeros((2, 2))]]), np.r_[A.T @ b, d])[:3]
    constraints = LinearConstraint(unit * C, unit * d, unit * d)
    assert_close(solve(unit * A, unit * b, damp=unit * damp, constraints=constraints).x, x, 1e-12)


@pytest.mark.parametrize("loss", ["linear", *LOSSES])
def test_an_equality_may_say_that_an_entry_is_zero(loss):
    result = solve(*T, constraints=LinearConstraint([1, 0], 0, 0), loss=loss, f_scale=10)
    assert result.x[0] == 0 and (2 <= result.x[1] <= 4 if loss == "l1" else result.x[1] == pytest.approx(3, 1e-12))


@pytest.mark.parametrize("damp", [[], ["--damp", "1"]])
@pytest.mark.parametrize("dtype", [float, np.float32, complex])
def test_an_intercept_beside_a_time(run, damp, dtype):
    t = np.arange(30.0)
    start = 1e7 if dtype is np.float32 else 1.7e9
    np.save("A.npy", (start + t[:, None]).astype(dtype))
    np.save("b.npy", (2 * t + 5).astype(dtype))
    x = np.reshape(run("A.npy", "b.npy", "--intercept", *damp, "--json")["x"], (2, -1))[:, 0]
    slope = 2 * t.var() * 30 / (t.var() * 30 + len(damp) / 2)
    assert x == pytest.approx([34 - slope * (start + 14.5), slope], rel=1e-12)


def test_a_wrong_adjoint_is_named_in_single_precision_too():
    A = normal(np.random.default_rng(0), (30_000, 20), np.float32)
    off = A * (1 + 0.1 * normal(np.random.default_rng(1), A.shape, np.float32))

    def operator(other):
        return LinearOperator(A.shape, lambda x: A @ x.astype("f"), lambda y: other.T @ y.astype("f"), dtype="f")

    with pytest.raises(ValueError, match="rmatvec is not the adjoint"):
        solve(operator(off), A[:, 0])
    assert_close(solve(operator(A), A[:, 0], tol=1e-4).x, np.eye(20)[0], 1e-4)


def test_an_operator_that_is_linear_only_over_the_reals_is_named():
    transform = pytest.importorskip("pylops").signalprocessing.FFT(100, real=True)
    with pytest.raises(ValueError, match="only over the real numbers"):
        solve(transform, transform @ np.arange(100.0))


@pytest.mark.parametrize("loss", LOSSES)
def test_zero_is_in_range(loss):
    A, b = (part.astype(np.float32) for part in line())
    result = solve(A, -b, bounds=(0, None), loss=loss)
    assert result.converged and not result.x.any()


@pytest.mark.parametrize("loss", [slow("huber"), slow("l1")])
def test_a_loss_leaves_a_large_sparse_matrix_sparse(loss):
    rng = np.random.default_rng(0)
    A, x = random_sparse(rng, 200_000, 1000, 5), normal(rng, 1000)
    b = A @ x + np.where(rng.random(200_000) < 0.05, 100, 0)
    result, peak = peak_bytes(lambda: solve(A, b, loss=loss, f_scale=0.01, backend="cpu"))
    assert peak < 200e6
    assert_close(result.x, x, 1e-3)


@pytest.mark.parametrize(
    "options", [{}, {"nan_policy": "omit"}, {"loss": "l1"}, {"constraints": LinearConstraint([1, 1], 0, 0)}]
)
def test_nothing_to_fit(options):
    assert solve(np.empty((0, 2)), np.empty(0), **options).x.tolist() == [0, 0]
    for A, b, x in (((0, 5, 2), (0, 5), (0, 2)), ((5, 2), (5, 0), (2, 0)), ((3, 5, 2), (3, 5, 0), (3, 2, 0))):
        result = solve(np.ones(A), np.ones(b), **options)
        assert result.x.shape == x and result.converged.size == 0 and "x of shape" in repr(result)


def noisy(form):
    rng = np.random.default_rng(0)
    A = normal(rng, (3, 60, 5) if form == "batch" else (60, 5))
    b = A @ normal(rng, (5, 9 if form == "targets" else 1)) + rng.standard_t(2, (*A.shape[:-1], 1))
    return {"sparse": scipy.sparse.csr_array, "operator": aslinearoperator}.get(form, np.asarray)(A), b


ROUTES = [
    {"loss": "l1"},
    {"loss": "huber"},
    {"loss": "huber", "bounds": (0, None)},
    {"constraints": LinearConstraint(np.ones(5), 1, 1)},
    {"constraints": LinearConstraint(np.ones(5), 1, 1), "bounds": (0, None)},
    {"constraints": LinearConstraint(np.ones(5), 1, 1), "loss": "l1"},
    {"sample_weight": "each"},
    {"damp": np.arange(5.0)},
]


@pytest.mark.parametrize("form", ["dense", "sparse", "operator", "batch", "targets"])
@pytest.mark.parametrize("options", ROUTES)
def test_the_limits_hold_on_every_route(form, options, capsys):
    A, b = noisy(form)
    options = {"backend": "numpy", **options}
    if "sample_weight" in options:
        options["sample_weight"] = np.random.default_rng(1).random(b.shape)
    heard = []
    whole = solve(A, b, callback=heard.append, progress=True, **options)
    assert heard and heard[-1].x.shape == whole.x.shape and heard[-1].passes <= whole.passes
    assert "converged" in capsys.readouterr().err
    for most in (1, 2, 3, 5, 8, 13, 21, 34, 55):
        result = quietly(A, b, max_passes=most, **options)
        assert result.passes <= most and np.isfinite(result.x).all()
        assert set(np.ravel(result.status)) <= {Status.CONVERGED, Status.PASS_LIMIT}
        assert (abs(result.x - whole.x).max(axis=-2)[result.converged] < 1e-6).all()
    assert Status.TIME_LIMIT in np.ravel(quietly(A, b, time_limit=0, **options).status)
    stopped = quietly(A, b, callback=lambda progress: True, **options)
    assert set(np.ravel(stopped.status)) <= {Status.CONVERGED, Status.STOPPED}
    assert "loss" not in options or (not stopped.converged.any() and stopped.passes < whole.passes)


@pytest.mark.parametrize("options", ROUTES[:5])
def test_passes_are_the_reads_of_a(options):
    rng, reads = np.random.default_rng(0), []
    A = normal(rng, (30_000, 5))

    class Rows:
        shape, dtype = A.shape, A.dtype

        def __getitem__(self, span):
            reads.append(len(A[span]))
            return A[span]

    result = solve(Rows(), A.sum(axis=1) + rng.standard_t(2, len(A)), seed=0, backend="numpy", **options)
    assert sum(reads) / len(A) == pytest.approx(result.passes, rel=0.1, abs=2)


@pytest.mark.parametrize("by", ["time_limit", "Ctrl-C"])
def test_a_long_robust_fit_ends_when_it_is_told_to(request, by):
    rng = np.random.default_rng(0)
    A, b, heard = normal(rng, (300, 30)), rng.standard_cauchy((300, 20_000)), []
    if by == "time_limit":
        result = quietly(A, b, loss="l1", time_limit=0.2, backend="numpy")
        assert result.status[-1] is Status.TIME_LIMIT and np.isnan(result.x[:, -1]).all()
        return
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background starts with it ignored
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    timer = threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        solve(A, b, loss="l1", callback=lambda progress: heard.append(time.perf_counter()), backend="numpy")
    timer.join()
    assert len(heard) < 100


@pytest.mark.parametrize(
    "options",
    [
        {"damp": np.linspace(0.1, 2, 40_000)},
        {"damp": 1.0 * (np.arange(40_000) > 2)},
        {"loss": "l1", "bounds": (0, 1e-4)},
        {"loss": "huber", "bounds": (0, 1e-4)},
        {"loss": "l1", "bounds": (0, None)},
    ],
)
def test_a_wide_matrix_takes_memory_in_proportion(options):
    rng = np.random.default_rng(0)
    A, b = normal(rng, (10, 40_000)), 3 * normal(rng, 10)
    result, peak = peak_bytes(lambda: solve(A, b, backend="numpy", **options))
    assert peak < 40 * A.nbytes
    if "damp" in options:
        pull = A.T @ (b - A @ result.x)
        assert_close(options["damp"] ** 2 * result.x, pull, 1e-8)


def test_many_equalities_with_many_targets_take_memory_in_proportion():
    rng = np.random.default_rng(0)
    A, b, C = normal(rng, (400, 250)), normal(rng, (400, 3000)), normal(rng, (200, 250))
    result, peak = peak_bytes(lambda: solve(A, b, constraints=LinearConstraint(C, 1, 1), backend="numpy"))
    assert peak < 15 * b.nbytes
    x = np.linalg.solve(np.block([[A.T @ A, C.T], [C, np.zeros((200, 200))]]), np.r_[A.T @ b[:, 7], np.ones(200)])
    assert_close(result.x[:, 7], x[:250], 1e-11)


@pytest.mark.parametrize("options", [{}, {"loss": "huber"}])
def test_a_batch_that_cannot_fit_is_refused_at_once(options):
    with pytest.raises(ValueError, match=r"x of shape \(1000000000, 2\).*GB"):
        solve(np.broadcast_to(line()[0], (10**9, 40, 2)), np.broadcast_to(line()[1], (10**9, 40)), **options)


def test_a_batch_of_targets_has_a_repr_and_bounds_for_each_system():
    rng = np.random.default_rng(0)
    A, b, lower = normal(rng, (3, 9, 2)), normal(rng, (3, 9, 4)), normal(rng, (3, 2))
    assert "12 CONVERGED" in repr(solve(A, b))
    assert_close(
        *(solve(A, b[..., 0], bounds=(lower, None), nan_policy=policy).x for policy in ("omit", "raise")), 1e-13
    )
    assert (solve(A, b, bounds=(lower, None), nan_policy="omit").x >= lower[..., None]).all()


@pytest.mark.parametrize("options", [{}, {"nan_policy": "omit"}, {"loss": "l1"}, {"damp": [[1, 2, 3]]}])
def test_an_error_names_the_callers_own_entry(options):
    A, b = np.eye(5, 2), np.ones((2, 5, 3))
    b[1, 4, 2] = np.inf
    with pytest.raises(ValueError, match=r"b\[1, 4, 2\] is inf"):
        solve(A, b, **options)
    A = np.ones((2, 3, 5, 2))
    A[1, 2, 3, 1] = np.inf
    with pytest.raises(ValueError, match=r"A\[1, 2, 3, 1\] is inf"):
        solve(A, np.ones((5, 3)), **options)


@pytest.mark.parametrize("options", [{}, {"nan_policy": "omit"}, {"damp": [1, 2]}, {"loss": "l1"}])
def test_labels_in_another_order_get_their_warning(options):
    pandas = pytest.importorskip("pandas")
    A, b = pandas.DataFrame(T[0], columns=["u", "v"]), pandas.Series(T[1])
    with pytest.warns(UserWarning, match="index of b has the labels"):
        solve(A, b[::-1], **options)
    for name in ("x0", "damp"):
        with pytest.warns(UserWarning, match=f"index of {name} has the labels"):
            solve(A, b, **options | {name: pandas.Series([1.0, 2], ["v", "u"])})
    with pytest.warns(UserWarning, match="index of bounds has the labels"):
        solve(A, b, **options, bounds=(pandas.Series([0.0, 0], ["v", "u"]), None))


@pytest.mark.parametrize(
    "options",
    [
        {"nan_policy": "omit"},
        {"constraints": LinearConstraint(np.ones(3), 1, 1)},
        {"loss": "huber"},
        slow({"loss": "l1"}),
    ],
)
def test_a_batch_stays_on_the_device_and_its_launches_do_not_grow(gpu, options):
    import cupy

    rng, launches = np.random.default_rng(0), []
    A, b = normal(rng, (2, 64, 3)), rng.standard_t(2, (2, 64, 2))
    b[:, :5, 0] = np.nan if "nan_policy" in options else 0
    expected = solve(A, b, backend="numpy", **options).x
    for copies in (1, 1, 4):
        given = cupy.asarray(np.tile(A, (copies, 1, 1))), cupy.asarray(np.tile(b, (copies, 1, 1)))
        counts = gpu.recount()
        x = solve(*given, **options).x
        launches.append(len(counts.launches) + len(counts.library_calls))
        assert max(counts.uploads + counts.downloads) < given[0].nbytes / 4
        assert_close(x.get()[-2:], expected, 1e-9)
    assert launches[2] == launches[1]


def test_a_solver_reads_a_batchs_damp_anew_for_each_b():
    rng = np.random.default_rng(0)
    A, b, damp = normal(rng, (3, 40, 3)), normal(rng, (3, 40, 2)), [[0.0], [5.0], [50.0]]
    solver = Solver(A, damp=damp)
    for each in (b[:, :, 0], b, b[:, :, 1]):
        assert_close(solver.solve(each).x, solve(A, each, damp=damp).x, 1e-12)
        solver = pickle.loads(pickle.dumps(solver)) if each is b else solver


@pytest.mark.parametrize(
    "options", [{"loss": "l1"}, {"loss": "huber"}, {"constraints": LinearConstraint([1, 1, 1], 1, 1)}]
)
def test_any_limit_on_passes_gives_a_result(options):
    rng = np.random.default_rng(0)
    A, b = normal(rng, (40, 3)), normal(rng, (40, 10))
    for passes in range(1, 40):
        result = quietly(A, b, max_passes=passes, **options)
        assert np.isfinite(result.x).all() and result.passes <= passes


def test_a_robust_fit_with_no_room_to_begin_keeps_its_start():
    A, b = line()
    assert (quietly(A, b, loss="l1", x0=[2.0, 0.5], max_passes=2).x == [2.0, 0.5]).all()
    with pytest.raises(ValueError, match="x0"):
        solve(A, b, loss="l1", x0=[2.0, np.nan], max_passes=2)


def test_a_solver_leaves_out_the_masked_rows_of_a():
    A, b = line()
    solver = Solver(np.ma.masked_where(np.c_[b, b] > 90, A))
    assert_close(solver.solve(b, nan_policy="omit").x, np.linalg.lstsq(A[b < 90], b[b < 90])[0], 1e-12)
    with pytest.raises(ValueError, match="nan_policy='omit'"):
        solver.solve(b)


def test_no_constraints_go_with_rcond_and_half_a_constraint_is_refused():
    assert solve(*T, constraints=[], rcond=1e-6).converged
    with pytest.raises(ValueError, match="must be equalities"):
        solve(*T, constraints=LinearConstraint([1, 1], 1, np.nan))


@pytest.mark.parametrize("loss", LOSSES)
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


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_damped_deviations_with_an_equality_have_no_unit(unit):
    rng = np.random.default_rng(0)
    A, b = normal(rng, (8, 30, 4)), normal(rng, (8, 30))
    plain, scaled = (
        solve(A, s * b, loss="l1", damp=s**-0.5, constraints=LinearConstraint(np.ones(4), s, s)).x / s
        for s in (1, unit)
    )
    assert_close(scaled, plain, 1e-6)


def test_a_contrast_leaves_the_null_space_of_the_dummies_alone():
    rng = np.random.default_rng(0)
    A, b, C = np.c_[np.ones(60), np.eye(3)[np.arange(60) % 3], normal(rng, 60)], normal(rng, 60), [[0, 1, -1, 0, 0]]
    free = scipy.linalg.null_space(C)
    result = solve(A, b, constraints=LinearConstraint(C, 0, 0))
    assert_close(result.x, free @ np.linalg.lstsq(A @ free, b, rcond=1e-10)[0], 1e-12)
    assert result.error_estimate < 1e-12


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_a_huge_entry_without_a_weight_counts_on_no_back_end(backend, form):
    rng = np.random.default_rng(0)
    A, b, weights = normal(rng, (3000, 40)), normal(rng, 3000), 1.0 * (np.arange(3000) > 0)
    result = solve(form(A), np.where(weights, b, 1e200), sample_weight=weights, backend=backend)
    assert_close(result.x, np.linalg.lstsq(A[1:], b[1:])[0], 1e-11)


def test_the_passes_that_a_callback_hears_of_never_fall():
    rng, heard = np.random.default_rng(0), []
    A, b = scipy.sparse.csr_array(normal(rng, (200, 3))), rng.standard_cauchy((200, 2))
    solve(A, b, loss="huber", callback=lambda progress: heard.append(progress.passes))
    assert len(heard) > 4 and heard == sorted(heard)
