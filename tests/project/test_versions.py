"""The main features work on the oldest and the newest packages admitted. `make test-versions` runs these."""

import doctest
import sys
import tomllib
from importlib import metadata
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from packaging.requirements import Requirement
from packaging.version import Version

from rka_gpu import rka, solve
from rka_gpu._cli import main
from tests.support.problems import assert_close, distance, random_sparse, system

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = PROJECT["optional-dependencies"]
#: What Colab had installed in October 2026, of the packages that rka_gpu or an extra asks for.
COLAB = {
    "numpy": "2.1.3", "scipy": "1.16.3", "numba": "0.61.2", "threadpoolctl": "3.7.0", "tqdm": "4.67.3",
    "pyarrow": "23.0.1", "charset-normalizer": "3.4.9", "matplotlib": "3.10.0", "h5py": "3.14.0",
    "scikit-learn": "1.6.1", "torch": "2.11.0", "cupy-cuda13x": "14.0.1", "cupy-cuda12x": "14.0.1",
}  # fmt: skip
#: The other tests cover all this on the usual packages.
at_either_end = pytest.mark.skipif(
    Path(sys.prefix).name not in (".venv-oldest", ".venv-newest"), reason="it is for `make test-versions`"
)


def requirements(*extras):
    lines = PROJECT["dependencies"] + [line for extra in extras for line in EXTRAS[extra]]
    return {each.name: each.specifier for each in map(Requirement, lines) if each.specifier}


def test_colab_has_all_that_is_required():
    wanted = requirements("cuda12", "cuda13", "plot", "hdf5", "sklearn", "torch")
    assert [name for name, versions in wanted.items() if COLAB[name] not in versions] == []


def test_the_floors_are_what_is_tested():
    pins = {
        each.name: Version(next(iter(each.specifier)).version)
        for each in map(Requirement, EXTRAS["oldest"])
        if each.name in COLAB
    }
    for name, versions in requirements("cuda12", "plot", "hdf5", "sklearn").items():
        (floor,) = (Version(each.version) for each in versions if each.operator == ">=")
        assert pins[name] in versions and (pins[name].major, pins[name].minor) == (floor.major, floor.minor), name
    cupys = [requirements("cuda12")["cupy-cuda12x"], requirements("newest")["cupy-cuda13x"]]
    assert cupys == [requirements("cuda13")["cupy-cuda13x"]] * 2


@at_either_end
def test_check(gpu, capsys):
    assert main(["check", "--backend", "cuda"]) == 0
    assert f"x {metadata.version(metadata.packages_distributions()['cupy'][0])}" in capsys.readouterr().out


@at_either_end
@pytest.mark.parametrize("backend", ["numpy", "cpu", "standin"], indirect=True)
def test_solves(backend):
    A, b = system(3000, 40, condition=100, noise=0.1)
    singular, sparse = A[:, [0, 1, 0, 2]], random_sparse(np.random.default_rng(0), 3000, 300, 4)
    for M in (A, singular, sparse):
        result = solve(M, b, seed=0, backend=backend)
        assert result.converged and result.backend == backend
        assert_close(result.x, np.linalg.lstsq(M.toarray() if M is sparse else M, b)[0], 1e-11)
    bounded = solve(A[:, :8], b, bounds=(0, None), backend=backend)
    assert_close(bounded.x, scipy.optimize.lsq_linear(A[:, :8], b, (0, np.inf), "bvls").x, 1e-11)
    A, b = system(300, 5)
    assert distance(rka(A, b, seed=0, backend=backend).x, np.linalg.lstsq(A, b)[0]) < 1e-11


@at_either_end
def test_arrays_on_the_device(gpu, cupy):
    import cupyx.scipy.sparse

    A, B = system(200, 5, noise=0.1)[0], system(200, 9)[0]
    weights = np.random.default_rng(0).random(B.shape)
    unsorted = cupyx.scipy.sparse.coo_matrix(scipy.sparse.coo_matrix(A.T).T)
    for M, options in ((cupy.asarray(A), {}), (unsorted, {}), (cupy.asarray(A), {"sample_weight": weights})):
        assert_close(solve(M, cupy.asarray(B), **options).x.get(), solve(A, B, backend="numpy", **options).x, 1e-12)


@at_either_end
def test_the_readme():
    assert doctest.testfile(str(ROOT / "README.md"), module_relative=False, encoding="utf-8").failed == 0


@at_either_end
@pytest.mark.parametrize("encoding", ["ascii", "utf-8", "utf-16", "cp1252"])
@pytest.mark.filterwarnings("ignore:.*cp1252")
def test_a_table(run, encoding):
    name = "size" if encoding == "ascii" else "Größe"
    table = f"a,{name},y\n1,0,1\n0,1,2\n1,1,4\n".encode(encoding)
    report = run("t.csv", "--target", "y", "--json", files={"t.csv": table})
    assert report["converged"] and name in str(report)


@at_either_end
def test_the_extras(run, tmp_path):
    h5py, linear_model = pytest.importorskip("h5py"), pytest.importorskip("sklearn.linear_model")
    from rka_gpu import estimators

    A, b = system(200, 5, noise=0.1)
    with h5py.File(tmp_path / "A.h5", "w") as file:
        assert_close(solve(file.create_dataset("A", data=A), b, backend="numpy").x, np.linalg.lstsq(A, b)[0], 1e-12)
    for name in ("LinearRegression", "Ridge", "RidgeCV"):
        ours, theirs = (getattr(module, name)().fit(A, b) for module in (estimators, linear_model))
        assert_close(ours.predict(A), theirs.predict(A), 1e-10)
    plot = tmp_path / "plot.png"
    options = "--rows 200 --columns 4 --q 1 8 --backend numpy --plot".split()
    assert main(["bench", *options, str(plot)]) == 0 and plot.stat().st_size > 10_000
