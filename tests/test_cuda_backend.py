"""The host side of the `cuda` back end: devices, memory, failures, and its use of CuPy."""

import inspect
import re
import sys
from types import ModuleType, SimpleNamespace

import numpy as np
import pytest
import scipy.sparse

from rka_gpu import BackendUnavailableError, backends, rka, solve
from rka_gpu.backends.cuda import device

from . import emulator
from .emulator import array
from .problems import assert_close, random_sparse, system

A, B = system(40, 4, noise=0.1)
X = np.linalg.lstsq(A, B)[0]


def test_synchronisations_grow_with_chunks_not_iterations(gpu):
    backends.select("cuda")
    counts = {}
    for iterations in (500, 4000):
        chunks, gpu.synchronisations = [], 0
        rka(A, B, q=2, iterations=iterations, record_every=1, callback=chunks.append, backend="cuda")
        counts[iterations] = len(chunks), gpu.synchronisations
    (few_chunks, few), (more_chunks, more) = counts.values()
    assert more - few == 2 * (more_chunks - few_chunks) <= 20


def test_solve_keeps_long_arrays_on_the_device(gpu):
    A, b = system(170_000, 33, condition=1e4, noise=0.1)
    backends.select("cuda")
    gpu.synchronisations = 0
    result = solve(gpu.cupy.asarray(A), gpu.cupy.asarray(b), tol=1e-3, seed=0, backend="cuda")
    assert result.converged and result.method == "rka + sketch + refine" and result.q > 256
    assert max(gpu.downloads) <= 1024 * 33 < len(b)
    assert gpu.synchronisations < 25 + 3 * result.passes
    assert gpu.peak < 1.5 * A.nbytes


def test_dense_results_repeat_bit_for_bit(gpu):
    A, b = system(300, 40, noise=0.1)
    first, second = (rka(A, b, q=300, iterations=5, seed=0, backend="cuda").x for _ in range(2))
    assert any(launch.cooperative for launch in gpu.launches) and np.array_equal(first, second)


@pytest.mark.parametrize("name", ["cuda", "auto", "cpu"])
def test_device_arrays_come_back_on_their_own_device(name):
    with emulator.installed(count=2) as gpu:
        with gpu.cupy.cuda.Device(1):
            forms = [gpu.cupy.asarray(A), gpu.cupy.asarray(A.T.copy()).swapaxes(0, 1), A]
            forms.append(array.csr_matrix(gpu, scipy.sparse.csr_array(A)))
            b, ones = gpu.cupy.asarray(B), gpu.cupy.asarray(np.ones(40))
        for form in forms:
            result = solve(form, b, sample_weight=ones, backend=name)
            assert isinstance(result.x, gpu.cupy.ndarray) and result.x.device.id == 1
            assert_close(result.x.get(), X, 1e-14)
        assert {launch.device for launch in gpu.launches} == (set() if name == "cpu" else {1}) and gpu.current == 0


def test_a_foreign_device_array_goes_through_dlpack(gpu, monkeypatch):
    class Tensor:
        __module__ = "tensors"

        def __init__(self, data):
            self.lend, self.__dlpack__, self.__dlpack_device__ = lambda: data, None, data.__dlpack_device__

    monkeypatch.setitem(sys.modules, "tensors", SimpleNamespace(from_dlpack=Tensor))
    x = solve(Tensor(gpu.cupy.asarray(A)), B).x
    assert isinstance(x, Tensor)
    assert_close(x.lend().get(), X, 1e-14)


def test_arrays_on_different_devices():
    with emulator.installed(count=2) as gpu:
        with gpu.cupy.cuda.Device(1):
            elsewhere = gpu.cupy.asarray(abs(B))
        with pytest.raises(ValueError, match="A is on GPU 0 and b is on GPU 1"):
            solve(gpu.cupy.asarray(A), elsewhere)
        with pytest.raises(ValueError, match="sample_weight is on GPU 1"):
            solve(gpu.cupy.asarray(A), B, sample_weight=elsewhere)
        assert backends.select("cuda", local_rank=lambda: 3).device.id == 1


def test_a_bad_value_on_the_device_is_named(gpu):
    with pytest.raises(ValueError, match=r"b\[3\] is inf"):
        solve(A, gpu.cupy.asarray(np.where(np.arange(40) == 3, np.inf, B)))


def missing_library(*args, **kwargs):
    raise ImportError("libcusolver.so.12: cannot open shared object file")


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda gpu: vars(gpu).update(status=35, driver=0), "no NVIDIA driver"),
        (lambda gpu: vars(gpu).update(status=35, driver=11040), "supports CUDA 11.4, which is too old"),
        (lambda gpu: vars(gpu).update(status=100), "no GPU is visible"),
        (lambda gpu: vars(gpu).update(status=3), "CUDA does not start"),
        (lambda gpu: vars(gpu).update(capability="61"), "compute capability 6.1"),
        (lambda gpu: vars(gpu).update(memory=100), "out of memory"),
        (lambda gpu: vars(gpu.cupy).update(__version__="13.6.0"), "older than 14.2"),
        (lambda gpu: vars(gpu.cupy.linalg).update(qr=missing_library), "libcusolver.*pip install"),
        (lambda gpu: sys.modules.update(cupy=None), "CuPy is not installed.*pip install"),
    ],
)
def test_an_unusable_gpu_is_explained(gpu, monkeypatch, damage, cause):
    damage(gpu)
    monkeypatch.setattr(device, "_driver_sees_gpu", lambda: True)
    monkeypatch.setattr(backends, "_reported", set())
    with pytest.raises(BackendUnavailableError, match=cause):
        solve(A, B, backend="cuda")
    with pytest.warns(RuntimeWarning, match=cause) as caught:
        assert [solve(A, B).backend for _ in range(2)] == ["cpu", "cpu"]
    assert len(caught) == 1 and caught[0].filename == __file__


@pytest.mark.parametrize(("status", "expected"), [(0, True), (803, True), (100, False)])
def test_the_driver_says_whether_a_gpu_is_present(monkeypatch, status, expected):
    monkeypatch.setattr(device.ctypes, "CDLL", lambda name: SimpleNamespace(cuInit=lambda flags: status))
    assert device._driver_sees_gpu.__wrapped__() is expected


def test_the_real_cupy_without_a_gpu():
    pytest.importorskip("cupy")
    if device.present():
        pytest.skip("this machine has a GPU")
    with pytest.raises(BackendUnavailableError, match=r"no NVIDIA driver|no GPU is visible"):
        rka(A, B, backend="cuda")
    assert rka(A, B, iterations=1).backend == "cpu"


def test_running_out_of_memory_gives_the_figures(gpu):
    on_device = gpu.cupy.asarray(A)
    backends.select("cuda")
    gpu.memory = gpu.used + 100
    with pytest.raises(MemoryError, match=r"320 more bytes are needed and 100 are free"):
        solve(on_device, B, backend="cuda")


@pytest.mark.parametrize("kind", ["dense", "sparse", "pool limit"])
def test_a_matrix_four_times_the_device_is_streamed(kind):
    A, b = system(30_000 if kind == "dense" else 4000, 100, condition=1e4, noise=0.1)
    if kind == "sparse":
        A = random_sparse(np.random.default_rng(0), 2000, 900, 200)
        b = A @ np.ones(900)
    size = A.data.nbytes + A.indices.nbytes if kind == "sparse" else A.nbytes
    calls = [lambda: rka(A, b, q=40, iterations=12, alpha=2, seed=0, record_every=5, backend="cuda")]
    calls += [lambda: solve(A, b, tol=1e-3, seed=0, backend="cuda")] * (kind == "dense")
    with emulator.installed():
        resident = [call() for call in calls]
    with emulator.installed(**({} if kind == "pool limit" else {"memory": size // 4})) as gpu:
        gpu.pool_limit = size // 4 * (kind == "pool limit")
        streamed = [call() for call in calls]
    assert gpu.pinned and gpu.peak <= size // 4
    for ours, theirs in zip(streamed, resident, strict=True):
        assert ours.method == theirs.method + " (streamed)" and ours.status is theirs.status
        assert_close(ours.x, theirs.x, 1e-11)
    assert ("sketch" in ours.method) == (kind == "dense")


def parameters(function):
    """The names of a function's parameters, from its docstring if it is compiled. None for a ufunc."""
    if type(function).__name__ == "ufunc":
        return None
    try:
        return [name for name in inspect.signature(function).parameters if name != "self"]
    except ValueError:
        declared = re.match(r"[\w.]+\((.*?)\)( ->|\n|$)", function.__doc__.lstrip())[1]
        return [name for name in re.findall(r"(\w+)(?::[^,=]*)?(?:=[^,]*)?(?:,|$)", declared) if name != "self"]


def assert_exists(double, real, path):
    for name, member in vars(double).items():
        if name.startswith("_") and not (name.startswith("__") and callable(member) and name != "__init__"):
            continue
        assert hasattr(real, name), f"{path}.{name} is not in CuPy"
        counterpart = getattr(real, name)
        if inspect.isfunction(member) and not name.startswith("_") and (theirs := parameters(counterpart)) is not None:
            open_ended = any("args" in p or p == "shape" for p in theirs)
            ours = [p for p in parameters(member) if p != "others"]
            assert set(ours) <= set(theirs) or open_ended, f"{path}.{name} takes {theirs}, not {ours}"
        elif isinstance(member, type | SimpleNamespace | ModuleType) and name != "kernel":
            assert_exists(member, counterpart, f"{path}.{name}")


def test_every_name_and_keyword_of_the_double_is_real():
    """The back end runs on the double alone, so this covers all that it uses."""
    cupy, cupyx = pytest.importorskip("cupy"), pytest.importorskip("cupyx")
    gpu = emulator.Gpu()
    assert_exists(gpu.cupy, cupy, "cupy")
    assert_exists(gpu.cupyx, cupyx, "cupyx")
    assert_exists(gpu.cupy.get_default_memory_pool(), cupy.cuda.MemoryPool, "pool")
    assert {"code", "name", "options", "enable_cooperative_groups"} <= set(parameters(cupy.RawKernel))
    assert "shared_mem=0" in cupy.RawKernel.__call__.__doc__
    assert "non_blocking" in parameters(cupy.cuda.Stream)
    assert hasattr(cupy.cuda.function.Function, "ptr") and hasattr(cupy.cuda.Event, "synchronize")
    assert cupy.cuda.memory.OutOfMemoryError(7, 8, 9)._size == 7
    assert cupy.cuda.runtime.CUDARuntimeError(35).status == 35
    for attribute in gpu.attributes:
        assert hasattr(cupy.cuda.runtime, f"cudaDevAttr{attribute}")
