"""The `cuda` back end works on a caller's own stream, and with other libraries' device arrays."""

import sys
from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse

from rka_gpu import Solver, backends, rka, solve
from rka_gpu.backends.cuda import transfer
from tests.support.problems import assert_close, system

A, B = system(400, 40, noise=0.1)
X = np.linalg.lstsq(A, B)[0]
STEPS = {"q": 300, "iterations": 3, "seed": 0}


def late(cupy, cuda, array):
    """That array, once the current stream gets there. Before, it holds NaN."""
    found, values = cupy.full(array.shape, np.nan), cupy.asarray(array)
    cupy.cuda.Device().synchronize()
    busy = cupy.ones((2 if cuda or cupy.cuda.Device().attributes["MultiProcessorCount"] < 8 else 4096,) * 2)
    for _ in range(10):
        busy @ busy
    found[...] = values
    return found


CALLS = {
    "solve": solve,
    "rka": lambda A, b, **options: rka(A, b, **STEPS, **options),
    "Solver": lambda A, b, **options: Solver(A, **options).solve(b),
    "singular batch": lambda A, b, **options: solve(
        A.reshape(4, 100, 40)[..., [0, 1, 0]], b.reshape(4, 100), **options
    ),
}


@pytest.mark.parametrize("call", CALLS)
def test_work_follows_the_callers_stream(cuda, cupy, call):
    """The stream does not block, so that work on any other would not wait for its inputs."""
    expected = CALLS[call](A, B, backend="numpy").x
    backends.select("cuda")
    with cupy.cuda.Stream(non_blocking=True) as stream:
        x = CALLS[call](cupy.asarray(A), late(cupy, cuda, B), backend="cuda").x
        assert cupy.cuda.get_current_stream() == stream
        assert_close(x.get(), expected, 1e-12)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_a_host_matrix_arrives_on_the_callers_stream(cuda, cupy, monkeypatch, form):
    monkeypatch.setattr(transfer, "UPLOAD_BYTES", A.nbytes // 3)
    with cupy.cuda.Stream(non_blocking=True):
        assert_close(solve(form(A), late(cupy, cuda, B), backend="cuda").x.get(), X, 1e-13)


def test_a_foreign_device_array_goes_through_dlpack(cupy, monkeypatch):
    class Tensor:
        __module__ = "tensors"

        def __init__(self, data):
            self.data, self.__dlpack__, self.__dlpack_device__ = data, data.__dlpack__, data.__dlpack_device__

    monkeypatch.setitem(sys.modules, "tensors", SimpleNamespace(from_dlpack=Tensor))
    x = solve(Tensor(cupy.asarray(A)), B).x
    assert isinstance(x, Tensor)
    assert_close(x.data.get(), X, 1e-14)


@pytest.fixture(params=["cpu", "cuda"])
def on_torch(request, cuda):
    """PyTorch, and the device of its tensors. It cannot use the stand-in driver."""
    torch = pytest.importorskip("torch", exc_type=ImportError)
    if request.param == "cuda" and (cuda or not torch.cuda.is_available()):
        pytest.skip("PyTorch has no GPU")
    return torch, request.param


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_pytorch_tensors_come_back_where_they_were(on_torch, dtype):
    torch, place = on_torch
    M, v = (torch.tensor(array, dtype=getattr(torch, dtype), device=place) for array in (A, B))
    before, padded = M.clone(), torch.nn.functional.pad(M, (1, 2))[:, 1:-2]
    for form in (M, M.T.contiguous().T, padded, torch.nn.Parameter(M)):
        result = solve(form, v, backend="cuda")
        assert result.converged and type(result.x) is torch.Tensor
        assert (result.x.device, result.x.dtype) == (M.device, M.dtype)
        assert_close(result.x.cpu().numpy(), X, 100 * np.finfo(dtype).eps)
    expected = rka(M.cpu().numpy(), v.cpu().numpy(), backend="numpy", **STEPS).x
    assert_close(rka(M, v, backend="cuda", **STEPS).x.cpu().numpy(), expected, 1000 * np.finfo(dtype).eps)
    assert torch.equal(M, before)


def test_pytorch_may_be_at_work_on_a_stream_of_its_own(on_torch):
    torch, place = on_torch
    M, values = (torch.tensor(array, device=place) for array in (A, B))
    v, busy = torch.full_like(values, np.nan), torch.ones((4096 if place == "cuda" else 2,) * 2, device=place)
    solve(M, values, backend="cuda")  # which compiles, and leaves PyTorch's default stream idle
    with torch.cuda.stream(torch.cuda.Stream()) if place == "cuda" else nullcontext():
        for _ in range(50):
            busy @ busy
        v.copy_(values)
        assert_close((2 * solve(M, v, backend="cuda").x).cpu().numpy(), 2 * X, 1e-13)


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-9), ("float32", 1e-5)])
@pytest.mark.parametrize("shape", [(40, 6), (3, 5, 12)])
def test_the_layer_has_its_derivatives_where_its_tensors_are(on_torch, shape, dtype, tolerance):
    torch, place = on_torch
    from rka_gpu.torch import lstsq

    rng = np.random.default_rng(0)
    drawn = rng.normal(size=shape), rng.normal(size=(*shape[:-1], 2)), 0.7, rng.uniform(0.5, 2, shape[-2])
    given = tuple(torch.tensor(value, dtype=getattr(torch, dtype), device=place) for value in drawn)

    def ours(M, v, damp, weights):
        return lstsq(M, v, damp=damp, sample_weight=weights).sin().sum()

    def formula(M, v, damp, weights):
        weighted = M.mT * weights
        H = weighted @ M + damp**2 * torch.eye(shape[-1], dtype=M.dtype, device=place)
        return (torch.linalg.inv(H) @ weighted @ v).sin().sum()

    def derivatives(loss, at):
        first, second = torch.func.jvp(torch.func.grad(loss, (0, 1, 2, 3)), at, tuple(each.cos() for each in at))
        return *first, *second

    expected = derivatives(formula, tuple(each.double() for each in given))
    for found, right in zip(derivatives(ours, given), expected, strict=True):
        assert (found.device, found.dtype) == (given[0].device, given[0].dtype)
        assert (found - right).norm() <= tolerance * max(right.norm(), 1)


@pytest.mark.parametrize("platform", ["cpu", "cuda"])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_jax_arrays_come_back_where_they_were(cuda, dtype, platform):
    jax = pytest.importorskip("jax", exc_type=ImportError)
    if platform == "cuda" and (cuda or jax.default_backend() != "gpu"):
        pytest.skip("JAX has no GPU")
    place = jax.devices(platform)[0]
    with jax.enable_x64(dtype == "float64"):
        M, v = (jax.device_put(array.astype(dtype), place) for array in (A, B))
        result = solve(M, 2 * v, backend="cuda")  # JAX does not wait for that product
        assert result.converged and isinstance(result.x, jax.Array)
        assert result.x.devices() == {place} and result.x.dtype == dtype
        assert_close(result.x, 2 * X, 100 * np.finfo(dtype).eps)
