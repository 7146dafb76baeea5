"""The host side of the `cuda` back end is right on real CuPy: its devices, its precision, and its errors."""

import os
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse

from rka_gpu import BackendUnavailableError, backends, rka, solve
from rka_gpu.backends.cuda import device, pointwise
from tests.standin import H100, RTX_4090, T4
from tests.support.primitives import compare
from tests.support.problems import assert_close, exact_solve, normal, slow, system

A, B = system(40, 4, noise=0.1)
X = np.linalg.lstsq(A, B)[0]


def test_waits_grow_with_chunks_not_iterations(gpu):
    backends.select("cuda")
    found = []
    for iterations in (500, 2000):
        chunks, counts = [], gpu.recount()
        rka(A, B, q=2, iterations=iterations, record_every=1, callback=chunks.append, backend="cuda")
        found.append((len(chunks), counts.waits))
    (few_chunks, few), (more_chunks, more) = found
    assert 0 < more - few <= 2 * (more_chunks - few_chunks) <= 20


def test_long_arrays_stay_on_the_device_and_are_read_by_many_blocks(gpu, cupy):
    A, b = system(60_000, 33, condition=1e4, noise=0.1)
    on_device = [cupy.asarray(array) for array in (A, b, np.linspace(1, 2, len(b)))]
    backends.select("cuda")
    counts = gpu.recount()
    result = solve(*on_device[:2], sample_weight=on_device[2], tol=1e-3, seed=0, backend="cuda")
    assert result.converged and counts.waits < 25 + 3 * result.passes
    rka(*on_device[:2], iterations=2, backend="cuda")
    assert max(counts.downloads + counts.uploads) < b.nbytes and counts.peak < 1.5 * A.nbytes
    assert [launch for launch in counts.launches if launch.loaded >= b.nbytes and launch.blocks == 1] == []


@pytest.mark.parametrize("shape", [(1, 5000, 1), (1, 700, 5), (3, 9, 300), (2, 0, 3)])
def test_reductions_down_the_rows(cuda, shape):
    rng, backend, reference = np.random.default_rng(0), backends.select("cuda"), backends.select("numpy")
    values, weights = normal(rng, shape), rng.random((1, shape[1]))
    values[-1, -1:, 1:2] = np.nan
    for how in backends.base.Reduction:
        given = (weights,) * (how.name in ("SQUARES", "PEAK"))
        found = backend.reduce(backend.put(values), how, *map(backend.put, given)).get()
        np.testing.assert_allclose(found, reference.reduce(values, how, *given), 1e-12, 1e-12)


@pytest.mark.parametrize("form", ["host", "device", "csr", "coo", "sparse b"])
@pytest.mark.parametrize("dtype", [np.float32, slow(np.complex64)])
def test_subnormal_single_precision_is_not_flushed(cupy, dtype, form):
    import cupyx.scipy.sparse as sparse

    A, b = ((array * 1e-38).astype(dtype) for array in system(300, 7, noise=0.1, dtype=np.result_type(dtype, float)))
    weights = np.linspace(1e-40, 3e-38, 300, dtype=np.float32)
    root = np.sqrt(weights.astype(float) * 1e38) * 1e38
    expected = exact_solve(A * root[:, None], b * root)
    if form != "host":
        make = {"csr": sparse.csr_matrix, "coo": sparse.coo_matrix}.get(form)
        A = make(scipy.sparse.coo_matrix(A).asformat(form)) if make else cupy.asarray(A)
        b = sparse.csr_matrix(scipy.sparse.csr_matrix(b[:, None])) if form == "sparse b" else cupy.asarray(b)
        weights = cupy.asarray(weights)
    result = solve(A, b, sample_weight=weights, backend="cuda")
    assert np.all(result.converged)
    assert_close(cupy.asnumpy(result.x).ravel(), expected, 3e-7)
    with pytest.raises(ValueError, match=r"sample_weight\[0\] is negative"):
        solve(A, b, sample_weight=cupy.asarray(-cupy.asnumpy(weights)), backend="cuda")


def test_a_subnormal_solution_reaches_the_device_whole(cupy):
    x = solve(cupy.asarray(np.eye(3, 2, dtype="f")), cupy.asarray(np.float32([1e-37, 1e-40, 0]))).x
    assert x.get().tolist() == np.float32([1e-37, 1e-40]).tolist()


@pytest.mark.slow
@pytest.mark.parametrize("card", [T4, RTX_4090, H100], ids=lambda card: card.name)
def test_real_cards_get_two_blocks_on_each_sm(pose, card):
    with pose(card) as gpu:
        compare("cuda", normal(np.random.default_rng(0), (1, 5000, 500)), k=2, q=3000)
    for name in ("rka_sweep", "rka_iterate"):
        assert max(launch.blocks for launch in gpu.counts.launches if launch.name == name) == 2 * card.processors


def test_the_device_qr_takes_blocks_as_tall_as_memory_allows(cuda):
    A = normal(np.random.default_rng(0), (1, 9000, 600))
    backend = backends.select("cuda")
    counts = cuda and cuda.recount()
    R = backend.get(backend.operator(A).triangle(None, np.ones((1, 600))))[0]
    assert_close(R.T @ R, A[0].T @ A[0], 1e-13)
    assert not counts or counts.library_calls == [("geqrf", (9000, 600))]


def test_a_column_beyond_two_to_the_31_keeps_its_index(cupy):
    A = scipy.sparse.csr_array(([1.0], [2**31 + 5], [0, 1]), shape=(1, 2**32))
    A.indptr = A.indptr.astype(np.int32)
    on_device = backends.select("cuda").operator(A).A
    assert on_device.indices.tolist() == [2**31 + 5] and on_device.indptr.dtype == on_device.indices.dtype


@pytest.mark.parametrize("systems", [1, 3])
def test_a_failed_cholesky_factorisation_is_not_silent(cuda, systems):
    backend, G = backends.select("cuda"), np.tile([[4.0, 2], [2, 2]], (systems, 1, 1))
    assert_close(backend.get(backend.inverse_cholesky(backend.put(G))), np.linalg.inv(np.linalg.cholesky(G)), 1e-15)
    G[-1, 1, 1] = 0.5
    assert np.isnan(backend.inverse_cholesky(backend.put(G)).get()[-1]).any()


def test_a_singular_batch_gets_its_singular_values_from_the_host(cuda):
    A = normal(np.random.default_rng(0), (2, 40, 4))
    A[1, :, 3] = A[1, :, 0]
    result = solve(A[[0, 1, 1]], np.stack([B] * 3), rcond=1e-10, backend="cuda")
    assert result.converged.all() and "qr" in result.method and result.rank.tolist() == [4, 3, 3]
    assert_close(result.x[1], np.linalg.lstsq(A[1], B)[0], 1e-13)


def test_dense_results_repeat_bit_for_bit(cuda):
    A, b = system(300, 40, noise=0.1)
    first, second = (rka(A, b, q=300, iterations=5, seed=0, backend="cuda").x for _ in range(2))
    assert np.array_equal(first, second)
    assert not cuda or any(launch.cooperative for launch in cuda.counts.launches)


@pytest.mark.parametrize("name", ["cuda", "auto", "cpu"])
def test_device_arrays_come_back_on_their_own_device(cuda, cupy, name):
    import cupyx.scipy.sparse as sparse

    own = min(cupy.cuda.runtime.getDeviceCount() - 1, 1)
    with cupy.cuda.Device(own):
        forms = [cupy.asarray(A), cupy.asarray(A.T.copy()).T, A]
        forms += [
            make(scipy.sparse.csr_matrix(A)) for make in (sparse.csr_matrix, sparse.csc_matrix, sparse.coo_matrix)
        ]
        b, ones = cupy.asarray(B), cupy.asarray(np.ones(40))
    for form in forms:
        result = solve(form, b, sample_weight=ones, backend=name)
        assert isinstance(result.x, cupy.ndarray) and result.x.device.id == own
        assert_close(result.x.get(), X, 1e-14)
    assert cupy.cuda.Device().id == 0
    if cuda:
        ours = {launch.device for launch in cuda.counts.launches if launch.name.startswith("rka_")}
        assert ours == (set() if name == "cpu" else {1})


def test_arrays_on_different_devices(cupy):
    if cupy.cuda.runtime.getDeviceCount() < 2:
        pytest.skip("it needs two GPUs")
    with cupy.cuda.Device(1):
        elsewhere = cupy.asarray(abs(B))
    with pytest.raises(ValueError, match="A is on GPU 0 and b is on GPU 1"):
        solve(cupy.asarray(A), elsewhere)
    with pytest.raises(ValueError, match="sample_weight is on GPU 1"):
        solve(cupy.asarray(A), B, sample_weight=elsewhere)
    rank = cupy.cuda.runtime.getDeviceCount() + 1
    assert backends.select("cuda", local_rank=lambda: rank).device.id == 1


def test_a_bad_value_on_the_device_is_named(cupy):
    with pytest.raises(ValueError, match=r"b\[3\] is inf"):
        solve(A, cupy.asarray(np.where(np.arange(40) == 3, np.inf, B)))


@pytest.mark.slow
def test_cupys_own_reductions_by_cub(gpu, cupy):
    """As by default on a GPU. They check the indices of a sparse A."""
    import cupyx.scipy.sparse as sparse
    from cupy._core import _accelerator

    A, b = system(300, 6, noise=0.1)
    _accelerator.set_reduction_accelerators(["cub"])
    try:
        x = solve(sparse.csr_matrix(scipy.sparse.csr_matrix(A)), b).x.get()
    finally:
        _accelerator.set_reduction_accelerators([])
    assert_close(x, np.linalg.lstsq(A, b)[0], 1e-13)
    assert any("cub" in launch.name for launch in gpu.counts.launches)


def missing_library(*args, **kwargs):
    raise ImportError("libcusolver.so.12: cannot open shared object file")


@pytest.mark.parametrize(
    ("card", "damage", "cause"),
    [
        ({}, {"status": 35, "driver_version": 0}, "no NVIDIA driver"),
        ({}, {"status": 35, "driver_version": 11040}, "supports CUDA 11.4, which is too old"),
        ({}, {"status": 100}, "no GPU is visible"),
        ({}, {"status": 3}, "CUDA does not start"),
        ({"capability": 61}, {}, "compute capability 6.1"),
        ({"memory": 100}, {}, "out of memory.* free some, or use"),
        ({}, lambda patch: patch.setattr("cupy.__version__", "13.6.0"), "older than 14.0.1; keep cupy-cuda13x"),
        ({}, lambda patch: patch.setattr("cupy.linalg.qr", missing_library), "libcusolver.*pip install"),
        ({}, lambda patch: patch.setitem(sys.modules, "cupy", None), "CuPy is not installed.*pip install"),
    ],
)
def test_an_unusable_gpu_is_explained(pose, card, damage, cause):
    with pose(**card) as gpu, pytest.MonkeyPatch.context() as patch:
        damage(patch) if callable(damage) else vars(gpu).update(damage)
        patch.setattr(device, "_driver_sees_gpu", lambda: True)
        patch.setattr(backends, "_reported", set())
        with pytest.raises(BackendUnavailableError, match=cause):
            solve(A, B, backend="cuda")
        with pytest.warns(RuntimeWarning, match=cause) as caught:
            assert [solve(A, B).backend for _ in range(2)] == ["cpu", "cpu"]
    assert len(caught) == 1 and caught[0].filename == __file__


@pytest.mark.parametrize(
    ("installed", "advice"),
    [
        ([], r"run `pip install '.\[cuda13\]'`"),
        (["cupy-cuda12x"], r"keep cupy-cuda12x, and run `pip install '.\[cuda12\]'`"),
        (["cupy"], "update this CuPy .* as with conda"),
        (["cupy-cuda11x"], "`pip uninstall cupy-cuda11x`, and then"),
        (["cupy-cuda13x", "cupy-cuda12x"], "`pip uninstall cupy-cuda13x cupy-cuda12x`, and then"),
    ],
)
def test_the_advice_never_puts_a_second_cupy_beside_the_first(monkeypatch, installed, advice):
    monkeypatch.setattr("importlib.metadata.distributions", lambda name: [name] * (name in installed))
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(BackendUnavailableError, match=advice):
        solve(A, B, backend="cuda")


def test_a_call_within_a_call_leaves_cupys_accelerators_as_they_were(cupy):
    def inside(progress):
        solve(A, B, backend="cuda")
        seen.append(cupy._core.get_reduction_accelerators())

    seen = []
    cupy._core.set_reduction_accelerators(["cub"])
    try:
        before = cupy._core.get_reduction_accelerators()
        rka(A, B, iterations=4, callback=inside, backend="cuda")
        assert seen and not any(seen) and cupy._core.get_reduction_accelerators() == before
    finally:
        cupy._core.set_reduction_accelerators([])


def test_missing_rows_on_the_host_do_without_cupy(monkeypatch):
    monkeypatch.delitem(sys.modules, "cupy", raising=False)
    x = solve(A, np.stack([B, 2 * B], 1), nan_policy="omit", backend="numpy").x
    assert np.allclose(x[:, 1], 2 * x[:, 0]) and "cupy" not in sys.modules


@pytest.mark.parametrize(("status", "expected"), [(0, True), (803, True), (100, False), (None, False)])
def test_the_driver_says_whether_a_gpu_is_present(monkeypatch, status, expected):
    def load(name):
        if status is None:
            raise OSError(name)
        return SimpleNamespace(cuInit=lambda flags: status)

    monkeypatch.setattr(device.ctypes, "CDLL", load)
    assert device._driver_sees_gpu.__wrapped__() is expected


def test_cupy_without_any_driver(pose):
    script = "import rka_gpu; print(rka_gpu.solve([[1]], [1]).backend); rka_gpu.solve([[1]], [1], backend='cuda')"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, env=os.environ)
    assert done.stdout == "cpu\n" and ("no NVIDIA driver" in done.stderr or "no GPU is visible" in done.stderr)


def test_a_formula_is_one_launch_and_compiles_once_for_all_constants(cuda, cupy):
    backend, u, kernels = backends.select("cuda"), np.linspace(-1, 1, 12).reshape(6, 2), pointwise._kernel.cache_info
    on_device, compiled = cupy.asarray(u), kernels().currsize
    for shift in (2.0, np.full((6, 1), 3.0), np.arange(6.0)[:, None]):
        counts = cuda and cuda.recount()
        found, constant = backend.pointwise(lambda v, shift=shift: (v * v + shift, 7), on_device)
        assert not counts or (len(counts.launches), sum(counts.uploads)) == (1, 48 * (np.ptp(shift) > 0))
        assert constant == 7
        assert_close(found.get(), u * u + shift, 1e-15)
    assert kernels().currsize == compiled + 1


@pytest.mark.parametrize("formula", [np.exp, np.add.reduce, np.sum, bool])
def test_a_formula_that_is_not_pointwise_is_refused(cupy, formula):
    with pytest.raises(TypeError):
        backends.select("cuda").pointwise(lambda v: (formula(v),), cupy.ones(3))
