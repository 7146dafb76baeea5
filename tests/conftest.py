import os

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers fill the cores; BLAS's own threads would only spin
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest

from rka_gpu import BackendUnavailableError, backends
from rka_gpu.backends.cuda import device

from . import emulator


@pytest.fixture
def gpu():
    """The emulated GPU, in place of CuPy."""
    with emulator.installed() as double:
        yield double


def _named(request):
    """Parameters are "numpy", "cpu", "emulator" and "gpu"; the last two are the `cuda` back end."""
    if request.param == "emulator":
        request.getfixturevalue("gpu")
    elif request.param == "gpu":
        if not device.present():
            pytest.skip("this machine has no GPU")
        try:
            backends.select("cuda")
        except BackendUnavailableError as error:
            pytest.fail(f"there is a GPU, but: {error}")
    return "cuda" if request.param in ("emulator", "gpu") else request.param


@pytest.fixture(params=["numpy", "cpu", "emulator", "gpu"])
def backend(request):
    return _named(request)


@pytest.fixture(params=["cpu", "emulator", "gpu"])
def compiled(request):
    """The back ends that are compared with the reference."""
    return _named(request)


@pytest.fixture(params=["numpy", "cpu", "gpu"])
def native(request):
    """The back ends that are quick enough for large problems."""
    return _named(request)
