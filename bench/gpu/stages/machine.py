"""Record the card and the versions of the software. This stage always runs, and comes first."""

from __future__ import annotations

import os
import platform
import subprocess
from contextlib import suppress
from importlib import metadata

from rka_gpu import __version__, _nvml
from rka_gpu.backends.cuda import device

from ..stage import Row, Stage, attempt

#: The packages whose versions are recorded, if they are installed.
_PACKAGES = "numpy scipy numba cupy cupy-cuda12x cupy-cuda13x torch jax pytest scikit-learn statsmodels nvidia-ml-py"


def _software() -> Row:
    facts = {"rka_gpu": __version__, "python": platform.python_version(), "platform": platform.platform()}
    with suppress(OSError, subprocess.CalledProcessError):
        command = ["git", "describe", "--always", "--dirty"]
        facts["commit"] = subprocess.check_output(command, text=True, stderr=subprocess.DEVNULL).strip()
    for package in _PACKAGES.split():
        with suppress(metadata.PackageNotFoundError):
            facts[package] = metadata.version(package)
    return {"outcome": "passed", "facts": facts | {"cores": os.cpu_count()}}


def _card(rehearsal: bool) -> Row:
    """Return the facts about the card. Whether the kernels run there is for the next stage to show."""
    cupy = device.import_cupy()
    device.device_count(cupy)
    card, runtime = cupy.cuda.Device(), cupy.cuda.runtime
    with _nvml.opened() as nvml:
        driver = None if rehearsal else nvml.read("nvmlSystemGetDriverVersion")
    facts = {
        "name": "stand-in driver" if rehearsal else runtime.getDeviceProperties(card.id)["name"].decode(),
        "compute_capability": card.compute_capability,
        "processors": card.attributes["MultiProcessorCount"],
        "memory_bytes": card.mem_info[1],
        "driver": driver,
        "cuda_driver": runtime.driverGetVersion(),
        "cuda_runtime": runtime.runtimeGetVersion(),
    }
    return {"outcome": "passed", "facts": facts}


def run(stage: Stage) -> None:
    stage.record("software", attempt(_software))
    stage.record("card", attempt(lambda: _card(stage.rehearsal)))
