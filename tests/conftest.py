"""The fixtures that choose a back end or a device, and the set-up of the stand-in CUDA driver."""

import gc
import importlib.util
import json
import os

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers fill the cores; BLAS's own threads would only spin
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # JAX would take most of the GPU

os.environ.pop("RKA_GPU_BACKEND", None)

import pytest

from rka_gpu import BackendUnavailableError, backends
from rka_gpu.backends.cpu import tiers
from rka_gpu.backends.cuda import device

from . import standin

if standin.AS_GPU in os.environ:
    standin.replace_gpu()
elif not standin.obstacle():
    standin.install()

# What a test runs must not depend on what is in the cache. test_auto.py tests the waiting for the compiler.
tiers.COMPILE_SECONDS = 0

collect_ignore = ["promise/test_estimators.py", "promise/test_partial_fit.py"] * (
    not all(map(importlib.util.find_spec, ("sklearn", "statsmodels")))
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """`-m gpu` picks the tests of the `cuda` back end."""
    for item in items:
        values = item.callspec.params.values() if hasattr(item, "callspec") else ()
        if {"cuda", "pose"} & {*item.fixturenames} or any(type(value) is str and value == "gpu" for value in values):
            item.add_marker("gpu")


@pytest.fixture
def pose():
    """`standin.posing`, or a skip where there is no stand-in driver."""
    if standin.obstacle():
        pytest.skip(standin.obstacle())
    device._opened.cache_clear()
    return standin.posing


@pytest.fixture
def gpu(pose):
    """The stand-in's machine, with a small card as the current device."""
    with pose() as machine:
        yield machine


def _require_gpu():
    if not device.present():
        pytest.skip("this machine has no GPU")
    try:
        backends.select("cuda")
    except BackendUnavailableError as error:
        pytest.fail(f"there is a GPU, but: {error}")


@pytest.fixture
def cuda(request):
    """A device for the `cuda` back end. It is the stand-in's machine, or None for a real GPU, which counts nothing."""
    if not standin.obstacle():
        yield request.getfixturevalue("gpu")
        return
    _require_gpu()
    import cupy

    pool = cupy.get_default_memory_pool()
    gc.collect()
    pool.free_all_blocks()
    yield None
    pool.set_limit(0)
    device._opened.cache_clear()  # the test may have changed the back end
    cupy.cuda.Device().synchronize()


@pytest.fixture
def cupy(cuda):
    import cupy

    return cupy


def _named(request):
    """Parameters are "numpy", "cpu", "standin" and "gpu"; the last two are the `cuda` back end."""
    if request.param == "standin":
        request.getfixturevalue("gpu")
    elif request.param == "gpu":
        _require_gpu()
    return "cuda" if request.param in ("standin", "gpu") else request.param


@pytest.fixture(params=["numpy", "cpu", "standin", "gpu"])
def backend(request):
    return _named(request)


@pytest.fixture(params=["cpu", "standin", "gpu"])
def compiled(request):
    """The back ends that are compared with the reference."""
    return _named(request)


@pytest.fixture(params=["numpy", "cpu", "gpu"])
def native(request):
    """The back ends that are quick enough for large problems."""
    return _named(request)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs `rka-gpu solve` in an empty folder, after writing the given files there."""
    from rka_gpu._cli import main

    monkeypatch.chdir(tmp_path)

    def command(*arguments, files=None, code=0):
        for name, data in (files or {}).items():
            (tmp_path / name).write_bytes(data.encode() if isinstance(data, str) else data)
        found = main(["solve", *map(str, arguments), "--backend", "numpy"])
        out, err = capsys.readouterr()
        assert code in (found, None), err
        return json.loads(out) if "--json" in arguments and found < 2 else out + err

    return command
