"""The package works once installed outside the checkout, and importing it loads no compiler and no extra."""

import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

from rka_gpu import solve

ROOT = Path(__file__).parents[2]


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_an_installed_copy_has_its_kernels_and_runs_the_demo(tmp_path, origin):
    pytest.importorskip("hatchling")
    project, site = tmp_path / "project", tmp_path / "site"
    shutil.copytree(ROOT, project, ignore=shutil.ignore_patterns(".git", ".venv*", "build", "__pycache__", ".*_cache"))
    if origin == "wheel":
        run(sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, project)  # by way of the sdist
        (source,) = tmp_path.glob("*.whl")
    else:
        for step in ("init", "add .", "-c user.name=test -c user.email=test@example.invalid commit -m test"):
            run("git", *step.split(), cwd=project)
        source = f"git+{project.as_uri()}"
    run(sys.executable, "-m", "pip", "install", "--no-deps", "--no-build-isolation", "--target", site, source)

    outside = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    script = "from rka_gpu.backends.cuda import source; print(source.directory())"
    kernels = Path(run(sys.executable, "-c", script, **outside).strip())
    assert kernels == site / "rka_gpu" / "kernels" and sorted(os.listdir(kernels)) == sorted(
        os.listdir(ROOT / "kernels")
    )
    assert not (site / "tests").exists()
    backend = "cpu" if origin == "wheel" else "numpy"
    output = run(site / "bin" / "rka-gpu", "demo", "--rows", "6000", "--columns", "40", "--backend", backend, **outside)
    assert f"back end {backend}" in output and "numpy.linalg.lstsq" in output and "CONVERGED" in output


def test_importing_loads_no_compiler_and_no_extra():
    script = "import sys, rka_gpu; rka_gpu.solve([[1]], [1], backend='numpy')"
    script += "; print({'numba', 'cupy', 'sklearn', 'torch'} & {*sys.modules})"
    assert run(sys.executable, "-c", script, cwd=ROOT) == "set()\n"


@pytest.mark.slow
def test_without_the_private_names_of_numba_it_runs_uncached(tmp_path):
    script = """
import numba.core.caching
del numba.core.caching.Cache._index_key
from rka_gpu import backends
print(backends.select("cpu").draw(0, 1, 0, 3, 1, None, False))
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    assert run(sys.executable, "-c", script, cwd=ROOT, env=environment) == "[[0 0 0]]\n"
    assert not list(tmp_path.rglob("*.nb?"))
    run(sys.executable, "-c", script.replace("del ", ""), cwd=ROOT, env=environment)
    assert list(tmp_path.rglob("*.nb?"))


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="this system has no affinities")
def test_no_thread_is_tied_to_cores():
    A = np.random.default_rng(0).standard_normal((50_000, 40))
    assert solve(A, A[:, 0] + 1, backend="cpu").converged
    assert all(os.sched_getaffinity(thread.native_id) == os.sched_getaffinity(0) for thread in threading.enumerate())
