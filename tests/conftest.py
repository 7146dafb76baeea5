import json
import os

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers fill the cores; BLAS's own threads would only spin
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest

from rka_gpu import BackendUnavailableError, backends
from rka_gpu.backends.cuda import device

from . import standin

if not standin.obstacle():
    standin.install()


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


@pytest.fixture
def cupy(gpu):
    import cupy

    return cupy


def _named(request):
    """Parameters are "numpy", "cpu", "standin" and "gpu"; the last two are the `cuda` back end."""
    if request.param == "standin":
        request.getfixturevalue("gpu")
    elif request.param == "gpu":
        if not device.present():
            pytest.skip("this machine has no GPU")
        try:
            backends.select("cuda")
        except BackendUnavailableError as error:
            pytest.fail(f"there is a GPU, but: {error}")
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
