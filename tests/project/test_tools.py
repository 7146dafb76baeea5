"""`rka-gpu check` and `rka-gpu bench` run, report what they find, and notice a wrong kernel."""

import json
import re
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse

from rka_gpu import bench
from rka_gpu._cli import main
from rka_gpu.backends.cpu import CpuOperator


@pytest.fixture
def nvml(monkeypatch):
    """A library with one device that cannot report its power. All its names are held against the real one."""
    real, energy = pytest.importorskip("pynvml"), iter(range(0, 10**9, 500))

    def unsupported(handle):
        raise real.NVMLError(real.NVML_ERROR_NOT_SUPPORTED)

    double = SimpleNamespace(
        NVMLError=real.NVMLError,
        NVML_CLOCK_SM=1,
        NVML_CLOCK_MEM=2,
        nvmlInit=lambda: None,
        nvmlShutdown=lambda: None,
        nvmlSystemGetDriverVersion=lambda: "580.0",
        nvmlDeviceGetCount=lambda: 1,
        nvmlDeviceGetHandleByIndex=lambda index: "handle",
        nvmlDeviceGetHandleByPciBusId={"0000:01:00.0": "handle"}.__getitem__,
        nvmlDeviceGetName=lambda handle: "Stand-in GPU",
        nvmlDeviceGetMemoryInfo=lambda handle: SimpleNamespace(total=1 << 30),
        nvmlDeviceGetClockInfo=lambda handle, clock: 1000 * clock,
        nvmlDeviceGetPowerUsage=unsupported,
        nvmlDeviceGetTotalEnergyConsumption=lambda handle: next(energy),
    )
    assert all(hasattr(real, name) for name in vars(double))
    monkeypatch.setitem(sys.modules, "pynvml", double)


@pytest.mark.slow
def test_check_passes_on_real_cupy(gpu, nvml, capsys):
    assert main(["check", "--backend", "cuda"]) == 0
    assert re.search(r"Stand-in GPU.*cuda: usable.*rka and solve +ok.*No mismatch", capsys.readouterr().out, re.DOTALL)


@pytest.mark.slow
def test_check_without_a_gpu(gpu, capsys, monkeypatch):
    gpu.status = 100
    assert main(["check", "--backend", "cuda"]) == 3
    assert "no GPU is visible" in capsys.readouterr().err
    sweep = CpuOperator.sweep
    monkeypatch.setattr(CpuOperator, "sweep", lambda self, x, *rest: sweep(self, x * (1 + 1e-9), *rest))
    assert main(["check"]) == 1
    assert re.search(r"MISMATCH in sweep.*cuda: not usable", capsys.readouterr().out, re.DOTALL)


def test_bench_writes_a_table_json_and_a_plot(tmp_path, capsys):
    arguments = "bench --rows 2000 --columns 20 --q 1 64 --threads 1 2 --repeats 2 --backend cpu -o".split()
    assert main([*arguments, str(tmp_path / "run.json")]) == 0
    report = json.loads((tmp_path / "run.json").read_text())
    points = report["points"]
    assert report["version"] == 1 and [(p["q"], p["threads"]) for p in points] == [
        (1, 1),
        (1, 2),
        (64, 1),
        (64, 2),
    ]
    assert points[0]["iterations_to_error"] > 10 * points[2]["iterations_to_error"]
    assert points[2]["gb_per_s"] == pytest.approx(points[2]["iterations_per_s"] * 64 * 20 * 8 / 1e9)
    verdict = "too noisy" if report["too_noisy"] else f"Best q: {report['best_q']}"
    assert verdict in capsys.readouterr().out and (tmp_path / "run.png").exists()


def test_bench_sets_momentum_beside_the_plain_method_and_the_theory(tmp_path, capsys):
    arguments = "bench --rows 4000 --columns 20 --condition 20 --momentum --q 32 512 --threads 1 --repeats 1 -o".split()
    assert main([*arguments, str(tmp_path / "run.json"), "--backend", "cpu"]) == 0
    report = json.loads((tmp_path / "run.json").read_text())
    plain, quick = ([p["iterations_to_error"] for p in report[name]] for name in ("points", "points_with_momentum"))
    assert plain[1] > 0.7 * plain[0] and quick[1] < plain[1] / 8 and report["condition"] == 20
    for point in report["points"] + report["points_with_momentum"]:
        assert 0.5 < point["iterations_in_theory"] / point["iterations_to_error"] < 4
    assert f"Best q with momentum: {report['best_q_with_momentum']}" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["A.csv", "A.npy", "A.npz"])
def test_bench_takes_a_matrix_of_deficient_rank(tmp_path, capsys, name):
    A, path = np.random.default_rng(0).standard_normal((300, 4))[:, [0, 1, 2, 3, 3]], tmp_path / name
    np.save(tmp_path / "A.npy", A)
    np.savetxt(tmp_path / "A.csv", A, delimiter=",", header="a,b,c,d,e", comments="")
    scipy.sparse.save_npz(tmp_path / "A.npz", scipy.sparse.csr_array(A))
    report = bench.run(matrix=path, qs=[8], repeats=1, backend="numpy")
    assert (report["m"], report["n"], report["condition"]) == (300, 5, None)
    assert 5 < report["points"][0]["iterations_to_error"] < 100
    arguments = ["bench", "--matrix", str(path), *"--q 8 --repeats 1 --backend numpy -o".split(), f"{tmp_path}/o.json"]
    assert main(arguments) == 0 and capsys.readouterr().out.startswith("300 x 5 float64")
    assert main([*arguments, "--rows", "5"]) == 2 and "--matrix excludes" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"matrix": np.zeros((5, 2))}, "matrix is zero"),
        ({"matrix": np.ones((2, 5, 2))}, "matrix must have shape"),
        ({"matrix": [[1, 2], [3, np.nan]]}, r"A\[1, 1\] is nan"),
        ({"matrix": np.eye(2), "condition": 3}, "condition"),
        ({"condition": 0.5}, "condition must be at least 1"),
        ({"momentum": 1.0}, "momentum must be below 1"),
    ],
)
def test_bench_refuses(options, words):
    with pytest.raises(ValueError, match=words):
        bench.run(backend="numpy", **options)


def test_a_stored_report_opens_and_noise_is_not_taken_for_a_result(tmp_path):
    report = json.loads((Path(__file__).parents[1] / "stored/bench-1.json").read_text())
    assert f"Best q: {report['best_q']}" in bench.table(report)
    bench.plot(report, tmp_path / "old.png")
    assert (tmp_path / "old.png").stat().st_size > 10_000
    next(point for point in report["points"] if point["q"] == report["best_q"])["spread"] = 9.92
    assert "too noisy" in bench.table(report) and "Best q" not in bench.table(report)


def test_bench_reads_nvml_and_survives_what_is_unsupported(gpu, nvml):
    report = bench.run(100, 4, backend="cuda", qs=[64], repeats=1)
    readings = report["points"][0]["gpu"]
    assert report["hardware"] == "Stand-in GPU" and readings["watts"] is None
    assert readings["sm_mhz"] == 1000 and readings["joules_per_row"] > 0
    assert "nJ/row" in bench.table(report)


def test_bench_will_not_time_a_wrong_kernel(monkeypatch):
    iterate = CpuOperator.iterate
    monkeypatch.setattr(CpuOperator, "iterate", lambda self, x, *rest: iterate(self, x + 1e-6, *rest))
    with pytest.raises(RuntimeError, match="disagrees"):
        bench.run(100, 4, backend="cpu", qs=[2])
