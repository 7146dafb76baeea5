"""A pickled or copied `Solver` gives the same x, and what earlier releases stored still loads."""

import copy
import dataclasses
import gc
import pickle
import weakref
from pathlib import Path

import cloudpickle
import joblib
import numpy as np
import pytest
import scipy.sparse as sp

from bench.planner import taking
from rka_gpu import Solver, Status, solve
from rka_gpu._solve import state
from tests.support.problems import assert_close, normal, system
from tests.support.structures import grid

STORED = Path(__file__).parents[1] / "stored"
COPIERS = [
    copy.copy,
    copy.deepcopy,
    lambda s: pickle.loads(pickle.dumps(s)),
    lambda s: pickle.loads(cloudpickle.dumps(s)),
]


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, sp.csr_array, lambda A: A[:, ::-1]])
def test_a_copy_gives_the_same_x(backend, form):
    A, b = system(300, 40, noise=0.1)
    weights = np.arange(300.0)
    solver = Solver(form(A), damp=0.5, sample_weight=weights, rcond=1e-9, backend=backend)
    weights[:] = 1  # the solver has its own
    unused, first = copy.deepcopy(solver), solver.solve(b)
    for other in (unused, *(copier(solver) for copier in COPIERS)):
        result = other.solve(b)
        assert result.converged and result.seed == first.seed
        assert_close(result.x, first.x, 1e-14)


@pytest.mark.parametrize("offer", ["gram", "sample", "surveyed jacobi", "sketch", "qr", "jacobi", "cholesky"])
def test_the_set_up_travels_too(offer):
    rng = np.random.default_rng(0)
    A = grid(rng, 900) if offer in ("jacobi", "cholesky") else normal(rng, (20_000, 50))
    b, solver = normal(rng, A.shape[0]), Solver(A, seed=0, backend="cpu")
    with taking(offer):
        solver.solve(b)
    other = pickle.loads(pickle.dumps(solver))
    kept = [each._system.place().kept.setup.states.keys() for each in (other, solver)]
    assert kept[0] == kept[1] != set()
    theirs, ours = other.solve(b), solver.solve(b)
    assert theirs.passes == ours.passes and np.array_equal(theirs.x, ours.x)


def test_a_device_array_stays_one(cupy):
    A, b = system(300, 40, noise=0.1)
    solver = Solver(cupy.asarray(A))
    first, second = solver.solve(b), copy.deepcopy(solver).solve(b)
    assert isinstance(second.x, cupy.ndarray) and second.passes < first.passes
    assert_close(second.x.get(), first.x.get(), 1e-14)


def test_a_broadcast_batch_is_stored_once():
    A, b = system(300, 4, noise=0.1)
    stored = pickle.dumps(Solver(np.broadcast_to(A, (50, 300, 4)), backend="numpy"))
    assert len(stored) < 2 * A.nbytes
    assert_close(pickle.loads(stored).solve(np.tile(b, (50, 1))).x[49], np.linalg.lstsq(A, b)[0], 1e-14)


def test_joblib_workers():
    A, b = system(20_000, 20, noise=0.1)  # large enough for joblib to map it into the workers
    solver = Solver(A, backend="cpu")
    for scale, result in enumerate(joblib.Parallel(2)(joblib.delayed(solver.solve)(k * b) for k in (1, 2)), 1):
        assert result.converged
        assert_close(result.x, scale * solver.solve(b).x, 1e-14)


def test_another_release_builds_its_own_set_up(monkeypatch):
    A, b = system(300, 40, noise=0.1)
    solver = Solver(A, backend="numpy")
    first, stored = solver.solve(b), pickle.dumps(solver)
    monkeypatch.setattr(state, "_code", lambda: -1)
    result = pickle.loads(stored).solve(b)
    assert result.passes == first.passes and np.array_equal(result.x, first.x)
    monkeypatch.setattr(state, "VERSION", 0)
    with pytest.raises(ValueError, match="format version 1"):
        pickle.loads(stored)


def test_a_solver_of_format_1():
    solver = pickle.loads((STORED / "solver-1.pickle").read_bytes())
    assert_close(solver.solve([1, 2, 4]).x, [1.125, 1.625], 1e-15)


def test_results_from_before_they_had_a_rank():
    one, two = pickle.loads((STORED / "results-0.1.0.pickle").read_bytes())
    assert one.rank is two.rank is None and one.status is Status.CONVERGED and two.converged.all()
    assert_close(two.x, np.outer([4 / 3, 7 / 3], [1, 2]), 1e-15)
    assert repr(one).startswith("Result(CONVERGED") and repr(two).startswith("Result(2 CONVERGED")


def test_the_figures_of_a_batch_are_whole_however_they_are_read(backend):
    """They are only worked out then, and must not keep A alive until that."""
    rng = np.random.default_rng(0)
    A, b = normal(rng, (3, 20, 2)), normal(rng, (3, 20))
    readers = [vars, dataclasses.asdict, *(lambda r, c=c: vars(c(r)) for c in (*COPIERS, dataclasses.replace))]
    results, gone = [solve(A, b, backend=backend) for _ in readers], weakref.ref(A)
    residuals = np.linalg.norm(b - (A @ results[0].x[..., None])[..., 0], axis=1)
    del A
    gc.collect()
    assert gone() is None
    for fields in (read(result) for read, result in zip(readers, results, strict=True)):
        assert list(fields["status"]) == [Status.CONVERGED] * 3 and fields["rank"].tolist() == [2] * 3
        assert fields["alpha"].tolist() == [0] * 3 and (fields["error_estimate"] < 1e-14).all()
        assert_close(fields["residual_norm"], residuals, 1e-14)
    assert results[0].status is results[0].status and b"Deferred" not in pickle.dumps(
        solve(b[..., None], b, backend=backend)
    )
