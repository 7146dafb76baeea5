"""`rka-gpu check`, `bench` and `demo`."""

import json
import re
import sys
from types import SimpleNamespace

import pytest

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
    assert f"Best q: {report['best_q']}" in capsys.readouterr().out and (tmp_path / "run.png").exists()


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
