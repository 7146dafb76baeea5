"""A matrix that only gives rows when sliced, such as an HDF5 dataset, is solved without being held whole."""

import pickle
import tracemalloc

import h5py
import numpy as np
import pytest

from rka_gpu import Solver, rka, solve
from tests.support.problems import assert_close, system

A, B = system(40_000, 20, condition=10, noise=0.1)
X = np.linalg.lstsq(A, B)[0]


class Source:
    def __init__(self, rows=A, chunks=None):
        self.rows, self.shape, self.dtype, self.chunks, self.reads = rows, rows.shape, rows.dtype, chunks, []

    def __getitem__(self, span):
        self.reads.append((span.start, span.stop))
        return self.rows[span]


@pytest.mark.parametrize("chunks", [None, (700, 20), ((1, 9000, 999, 30_000), (20,))])
def test_it_is_read_along_its_chunks_in_few_passes(backend, chunks):
    source = Source(chunks=chunks)
    result = solve(source, B, seed=0, backend=backend)
    assert result.converged and result.method.endswith("(streamed)")
    assert_close(result.x, X, 1e-13)
    assert sum(stop - start for start, stop in source.reads) <= 3 * len(A) and (0, len(A)) not in source.reads
    edges = {None: range(len(A)), (700, 20): range(0, len(A), 700)}.get(chunks, (0, 1, 9001, 10_000))
    assert all(start in edges for start, _ in source.reads)


@pytest.mark.parametrize("chunks", [None, (700, 20)])
@pytest.mark.parametrize("quantile", [None, 0.8])
def test_rka_takes_the_same_steps(chunks, quantile):
    options = {"q": 30, "iterations": 9, "seed": 0, "quantile": quantile, "backend": "cpu"}
    assert_close(rka(Source(chunks=chunks), B, **options).x, rka(A, B, **options).x, 1e-12)


@pytest.mark.parametrize("options", [{"bounds": (0, None)}, {"sample_weight": np.linspace(0, 1, len(A)), "damp": 2}])
def test_a_singular_source_with_other_options(options):
    rows = np.hstack([A, A[:, :2]])
    result = solve(Source(rows, (1000, 22)), B, backend="cpu", **options)
    assert result.converged
    assert_close(rows @ result.x, rows @ solve(rows, B, backend="cpu", **options).x, 1e-12)


def test_an_hdf5_dataset_is_never_held_whole(tmp_path):
    with h5py.File(tmp_path / "A.h5", "w") as file:
        rows = file.create_dataset("A", data=np.tile(A, (10, 1)).astype(">f8"), chunks=(2000, 7))
        b = np.tile(B, 10)
        solve(A, B, backend="cpu")
        tracemalloc.start()
        result = solve(rows, b, backend="cpu")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert result.converged and result.passes <= 3 and peak < 5 * A.nbytes
    assert_close(result.x, X, 1e-13)


def test_a_solver_is_pickled_with_its_source():
    assert_close(pickle.loads(pickle.dumps(Solver(Source(), backend="cpu"))).solve(B).x, X, 1e-13)


def test_a_small_source_needs_nothing_but_slices():
    assert_close(solve(Source(A[:50]), B[:50]).x, np.linalg.lstsq(A[:50], B[:50])[0], 1e-13)


def test_its_exception_comes_through_unchanged(backend):
    fault = ValueError("the disk is gone")

    class Failing(Source):
        def __getitem__(self, span):
            if span.stop > 20_000:
                raise fault
            return self.rows[span]

    with pytest.raises(ValueError) as caught:
        solve(Failing(), B, backend=backend)
    assert caught.value is fault


@pytest.mark.parametrize(
    ("damage", "error", "cause"),
    [
        (lambda block: block[1:], ValueError, r"A\[0:5000\] must have shape \(5000, 20\), .* not \(4999, 20\)"),
        (lambda block: block + 1j, TypeError, r"A\[0:5000\] is complex128, which A.dtype, float64, cannot hold"),
        (lambda block: np.ma.masked_greater(block, 0), ValueError, "is masked"),
        (lambda block: np.where(block == A[31_000, 3], np.nan, block), ValueError, r"A\[31000, 3\] is nan"),
    ],
)
def test_a_bad_block_is_named(damage, error, cause):
    class Damaged(Source):
        def __getitem__(self, span):
            return damage(self.rows[span])

    with pytest.raises(error, match=cause):
        solve(Damaged(), B, backend="cpu")
