"""The body of the MPI tests. Every rank builds the whole problem, and passes only its own rows."""

import itertools
import pickle
import sys
import warnings
from contextlib import nullcontext

import numpy as np
import pytest
import scipy.sparse
from mpi4py import MPI
from scipy.optimize import LinearConstraint

from bench.planner import taking
from rka_gpu import ConvergenceWarning, Solver, Status, rka, solve
from tests import standin
from tests.support import structures
from tests.support.problems import assert_close, distance, normal, random_sparse, system

WORLD = MPI.COMM_WORLD
LAST = WORLD.rank == WORLD.size - 1


class Counting:
    """The communicator, with a record of the length of each reduction."""

    def __init__(self):
        self.lengths = []

    def Allreduce(self, send, receive):
        self.lengths.append(len(send))
        WORLD.Allreduce(send, receive)

    def __getattr__(self, name):
        return getattr(WORLD, name)


def mine(*arrays):
    """Uneven shards. Of three, the middle one is empty."""
    edges = {1: [0, 1], 2: [0, 0.3, 1], 3: [0, 0.8, 0.8, 1]}[WORLD.size][WORLD.rank :]
    return [array[int(edges[0] * array.shape[0]) : int(edges[1] * array.shape[0])] for array in arrays]


def same_everywhere(result):
    assert len({repr(other) for other in WORLD.allgather((result.x.tobytes(), result.status, result.seed))}) == 1
    return result


def check_solve(backend):
    for shape, options in (
        ((40_000, 40), {"condition": 1e6, "noise": 0.1}),
        ((9000, 40), {"noise": 0.1}),
        ((9000, 40), {}),
        ((50, 4), {"noise": 0.1, "dtype": complex}),
        ((10, 40), {}),
    ):
        A, b = system(*shape, **options)
        comm = Counting()
        result = same_everywhere(solve(*mine(A, b), comm=comm, backend=backend))
        assert result.converged and distance(result.x, solve(A, b, backend=backend).x) < 1e-8
        assert len(comm.lengths) < 60 + 8 * result.passes and max(comm.lengths) <= 2048 * 40
    rng = np.random.default_rng(0)
    for A in (random_sparse(rng, 30_000, 5000, 8), random_sparse(rng, 5000, 30, 4)):
        b, s = normal(rng, (A.shape[0], 2)), rng.random(A.shape[0]) + 1
        rows, rhs, weights = mine(A, b, s)
        result = same_everywhere(Solver(rows, damp=0.1, sample_weight=weights, comm=WORLD, backend=backend).solve(rhs))
        assert result.converged.all()
        assert_close(result.x, solve(A, b, damp=0.1, sample_weight=s, backend=backend).x, 1e-11)


def check_penalties(backend):
    A, b = system(300, 5, noise=0.1)
    b, damp = np.column_stack([b, b[::-1]]), np.arange(10.0).reshape(5, 2)
    for each in (damp[:, 0], damp):
        result = same_everywhere(solve(*mine(A, b), damp=each, comm=WORLD, backend=backend))
        assert_close(result.x, solve(A, b, damp=each, backend=backend).x, 1e-12)


def check_options(backend):
    rng = np.random.default_rng(0)
    A, b, weights = normal(rng, (90, 4)), rng.standard_t(2, (90, 3)), rng.random((90, 3))
    A[-1, 0] = b[3, 1] = b[:80, 2] = np.nan
    total = LinearConstraint(np.ones(4), 1, 1)
    for form, options in itertools.product(
        (np.asarray, scipy.sparse.csr_array),
        (
            {},
            {"constraints": total},
            {"constraints": total, "bounds": (0.1, None)},
            {"loss": "huber", "damp": np.arange(4.0)},
            {"loss": "l1", "constraints": total, "bounds": (0.1, None)},
        ),
    ):
        options = options | {"nan_policy": "omit", "backend": backend}
        rows, targets, own = mine(form(A), b, weights)
        result = same_everywhere(solve(rows, targets[:, 0], comm=WORLD, **options))
        assert_close(result.x, solve(form(A), b[:, 0], **options).x, 1e-9)
        result, alone = (
            solve(rows, targets, sample_weight=own, comm=WORLD, **options),
            solve(form(A), b, sample_weight=weights, **options),
        )
        assert_close(same_everywhere(result).x, alone.x, 1e-9)
        assert_close(result.residual_norm, alone.residual_norm, 1e-9)


def check_bounds(backend):
    rng = np.random.default_rng(0)
    for A in (normal(rng, (900, 12)), np.tile(normal(rng, (900, 4)), 2), random_sparse(rng, 20_000, 4000, 4)):
        b = normal(rng, A.shape[0])
        result = same_everywhere(solve(*mine(A, b), bounds=(0, 0.3), comm=WORLD, backend=backend))
        assert result.converged
        assert_close(A @ result.x, A @ solve(A, b, bounds=(0, 0.3), backend=backend).x, 1e-11)


def check_rank(backend):
    rng = np.random.default_rng(0)
    viewers, films = rng.integers(60, size=(2, 2000))
    nested, gravity = structures.dummies(viewers, films, films % 9), structures.gravity(rng, 600)
    nested, gravity = (A @ scipy.sparse.diags_array(rng.uniform(1, 2, A.shape[1])) for A in (nested, gravity))
    for A, offer in (
        (structures.components(rng, 600), "jacobi"),
        (nested, "jacobi"),
        (gravity, None),
        (structures.grid(rng, 600), "cholesky"),
    ):
        b = normal(rng, A.shape[0])
        with taking(offer) if offer else nullcontext():
            result = same_everywhere(solve(*mine(A, b), comm=WORLD, backend=backend))
        exact, nullity, _ = structures.least_norm(A, b)
        assert result.converged and result.rank == A.shape[1] - nullity and distance(result.x, exact) < 1e-11
    A, b, weights = mine(np.array([[1, 0], [0, 1], [1, 1]]), np.array([1, 2, 4]), np.array([1, 1, 1e40]))
    solver = Solver(A, sample_weight=weights, comm=WORLD, backend=backend)
    assert_close(same_everywhere(solver.solve(b)).x, [1.5, 2.5], 1e-15)
    with pytest.raises(TypeError, match="comm cannot be pickled"):
        pickle.dumps(solver)
    A, b = system(3000, 100, condition=1e6, noise=0.1)
    weights = 0.9 ** np.arange(3000)
    held = slice(None if WORLD.rank == WORLD.size - 1 else 0)  # light rows are sought on ranks that have no rows
    result = same_everywhere(solve(A[held], b[held], sample_weight=weights[held], comm=WORLD, backend=backend))
    assert result.converged and result.rank == 100
    A, b = mine(np.array([[1, 1, 0], [1, 1, 0], [1, 0, 1], [1, 0, 1]]), np.array([1, 2, 4, 7.3]))
    result = same_everywhere(solve(A, b, damp=1e-9, rcond=1e-6, comm=WORLD, backend=backend))
    assert_close(3 * result.x, [7.15, -2.65, 9.8], 1e-14)


def check_rka(backend, m=5000):
    A, b = system(m, 6, noise=0.1)
    p = np.arange(1, m + 1) / (m * (m + 1) / 2)
    for whole, shared, local in (
        (A, {"q": 7, "iterations": 40, "bounds": (-0.5, 2), "average_from": 5}, {}),
        (
            scipy.sparse.csr_array(A),
            {"q": 1, "iterations": 20, "sampling": "uniform", "alpha": "optimal"},
            {},
        ),
        (A, {"q": 9, "iterations": 20, "sampling": p}, {"sampling": mine(p)[0]}),
        (A, {"q": 30, "iterations": 20, "quantile": 0.6}, {}),
        (A * np.geomspace(1, 0.1, 6), {"q": 40, "iterations": 40, "momentum": True, "average_from": 5}, {}),
        (A, {"q": 9, "iterations": 20, "momentum": 0.5, "sampling": "shuffled"}, {}),
        (A, {"rows": np.arange(0, m, m // 20).reshape(10, 2), "alpha": 1}, {}),
    ):
        options = {"seed": 4, "record_every": 1, "backend": backend, **shared}
        ours, expected = (
            same_everywhere(rka(*mine(whole, b), comm=WORLD, **options | local)),
            rka(whole, b, **options),
        )
        assert_close(ours.history, expected.history, 1e-12)
        assert_close(ours.x, expected.x, 1e-12)
        assert ours.error_estimate == pytest.approx(expected.error_estimate, 1e-10)
    A, b = system(m, 6, condition=30)
    assert same_everywhere(rka(*mine(A, b), momentum=True, tol=1e-6, comm=WORLD, backend="numpy", seed=0)).converged


def check_reductions():
    A, b = system(200, 6, noise=0.1)
    counts = []
    for iterations in (1000, 2000):
        comm = Counting()
        rka(*mine(A, b), q=4, iterations=iterations, comm=comm, backend="numpy")
        counts.append(len(comm.lengths))
    assert 1000 <= counts[1] - counts[0] <= 1010


def check_failures():
    A, b = mine(*system(9000, 40, condition=1e4, noise=0.1))

    def spoiled(array):
        array = array.copy()
        array[-1:] *= np.nan if LAST else 1
        return array

    def explode(progress):
        raise KeyError("from the callback")

    for call in (rka, solve):
        for changes, error, message in (
            ({"A": spoiled(A)}, ValueError, r"A\[\d+, 0\] is nan"),
            ({"b": spoiled(b)}, ValueError, r"b\[\d+\] is nan"),
            ({"b": b[1:] if LAST else b}, ValueError, "b must have shape"),
            ({"q": -1 if LAST else 5}, ValueError, "q must be"),
            ({"callback": explode if LAST else None}, KeyError, "from the callback"),
            *[({"tol": 0.1 if LAST else 0.2}, ValueError, "tol must be the same")] * (WORLD.size > 1),
            *[({"A": A[:, 1:] if LAST else A}, ValueError, "columns of A")] * (WORLD.size > 1),
        ):
            with pytest.raises(error, match=message):
                call(**{"A": A, "b": b, "comm": WORLD, "backend": "cpu"} | changes)
    assert rka(A, b, callback=lambda progress: LAST, comm=WORLD, backend="cpu").status is Status.STOPPED
    with pytest.warns(ConvergenceWarning):
        assert solve(A, b, time_limit=0 if LAST else None, comm=WORLD, backend="cpu").status is Status.TIME_LIMIT


def check_gpus():
    with standin.posing() as gpu:
        gpu.visible = 2
        A, b = system(4300, 33, condition=1e5, noise=0.1)
        result = same_everywhere(solve(*mine(A, b), comm=WORLD, backend="cuda"))
        assert result.backend == "cuda" and distance(result.x, solve(A, b, backend="numpy").x) < 1e-8
        assert {launch.device for launch in gpu.counts.launches} == {WORLD.rank % 2}
        check_rka("cuda", m=100)
        A, b = system(60, 3, noise=0.1)
        options = {"loss": "huber", "f_scale": 0.1, "constraints": LinearConstraint(np.ones(3), 1, 1)}
        assert_close(
            solve(*mine(A, b), comm=WORLD, backend="cuda", **options).x, solve(A, b, backend="numpy", **options).x, 1e-9
        )


if __name__ == "__main__":
    warnings.simplefilter("error")
    if sys.argv[1] == "cuda":
        check_gpus()
    else:
        check_solve("cpu")
        check_rank("cpu")
        check_penalties("cpu")
        check_options("cpu")
        check_bounds("cpu")
        check_rka("cpu")
        check_reductions()
        check_failures()
    print("finished")
