"""`max_passes`, `time_limit`, the callback and Ctrl-C end a solve on every route, and its passes are counted truly."""

import os
import signal
import threading
import time

import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import LinearConstraint
from scipy.sparse.linalg import aslinearoperator

from rka_gpu import Status, solve
from tests.support.problems import line_with_outliers, normal, solve_quietly


def noisy(form):
    """Return a small system with heavy-tailed noise, in one of the forms that `solve` takes."""
    rng = np.random.default_rng(0)
    A = normal(rng, (3, 60, 5) if form == "batch" else (60, 5))
    b = A @ normal(rng, (5, 9 if form == "targets" else 1)) + rng.standard_t(2, (*A.shape[:-1], 1))
    return {"sparse": scipy.sparse.csr_array, "operator": aslinearoperator}.get(form, np.asarray)(A), b


#: Options that each send a solve through a loop of its own.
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
        result = solve_quietly(A, b, max_passes=most, **options)
        assert result.passes <= most and np.isfinite(result.x).all()
        assert set(np.ravel(result.status)) <= {Status.CONVERGED, Status.PASS_LIMIT}
        assert (abs(result.x - whole.x).max(axis=-2)[result.converged] < 1e-6).all()
    assert Status.TIME_LIMIT in np.ravel(solve_quietly(A, b, time_limit=0, **options).status)
    stopped = solve_quietly(A, b, callback=lambda progress: True, **options)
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


@pytest.mark.parametrize(
    "options", [{"loss": "l1"}, {"loss": "huber"}, {"constraints": LinearConstraint([1, 1, 1], 1, 1)}]
)
def test_any_limit_on_passes_gives_a_result(options):
    rng = np.random.default_rng(0)
    A, b = normal(rng, (40, 3)), normal(rng, (40, 10))
    for passes in range(1, 40):
        result = solve_quietly(A, b, max_passes=passes, **options)
        assert np.isfinite(result.x).all() and result.passes <= passes


def test_a_robust_fit_with_no_room_to_begin_keeps_its_start():
    A, b = line_with_outliers()
    assert (solve_quietly(A, b, loss="l1", x0=[2.0, 0.5], max_passes=2).x == [2.0, 0.5]).all()
    with pytest.raises(ValueError, match="x0"):
        solve(A, b, loss="l1", x0=[2.0, np.nan], max_passes=2)


@pytest.mark.parametrize("by", ["time_limit", "Ctrl-C"])
def test_a_long_robust_fit_ends_when_it_is_told_to(request, by):
    rng = np.random.default_rng(0)
    A, b, heard = normal(rng, (300, 30)), rng.standard_cauchy((300, 20_000)), []
    if by == "time_limit":
        result = solve_quietly(A, b, loss="l1", time_limit=0.2, backend="numpy")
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


def test_the_passes_that_a_callback_hears_of_never_fall():
    rng, heard = np.random.default_rng(0), []
    A, b = scipy.sparse.csr_array(normal(rng, (200, 3))), rng.standard_cauchy((200, 2))
    solve(A, b, loss="huber", callback=lambda progress: heard.append(progress.passes))
    assert len(heard) > 4 and heard == sorted(heard)
