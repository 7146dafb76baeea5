"""The kernels compile, race nowhere and stay in bounds; and the tools that say so catch planted faults."""

import mmap
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from rka_gpu import backends
from rka_gpu.backends.base import Keep, Step
from rka_gpu.backends.cuda import layout, operator, source

from . import emulator, faults, nvrtc
from .emulator.array import ndarray
from .emulator.program import sanitized
from .primitives import LAUNCH_SHAPES

GRID = "unaligned rows, cooperative grid"


def run_faults(folder, sanitizer, *cases):
    return subprocess.run(
        [sys.executable, "-m", "tests.faults", folder, *cases],
        env=sanitized(sanitizer) if sanitizer else None,
        cwd=Path(__file__).parents[1],
        capture_output=True,
        text=True,
    )


@pytest.mark.parametrize(("dtype", "sparse", "architecture"), [("d", False, "80"), ("F", True, "120")])
def test_nvrtc_compiles_every_kernel_without_spills(dtype, sparse, architecture):
    pytest.importorskip("cupy")
    report = nvrtc.compile_kernels(dtype, sparse, architecture)
    assert {name: spilled for name, (_, spilled) in report.items()} == dict.fromkeys(nvrtc.kernel_names(), 0)


@pytest.mark.parametrize("sanitizer", ["thread", "address"])
def test_every_kernel_and_launch_shape_is_clean(sanitizer):
    done = run_faults(source.directory(), sanitizer, *LAUNCH_SHAPES, "sparse", "complex")
    assert done.returncode == 0, done.stderr[-4000:]
    assert set(done.stdout.split()) == nvrtc.kernel_names()


@pytest.mark.parametrize(
    ("file", "old", "new", "sanitizer", "case", "report"),
    [
        (
            "project.cuh",
            "__syncthreads();  // the residuals are complete",
            "",
            None,
            GRID,
            "differs from the reference",
        ),
        ("project.cuh", "__syncthreads();  // the tile may be overwritten", "", "thread", GRID, "data race"),
        (
            "iterate.cu",
            "cooperative_groups::this_grid().sync();",
            "__syncthreads();",
            "thread",
            GRID,
            "data race",
        ),
        ("types.cuh", "atomicAdd(total, v);", "*total += v;", "thread", "sparse", "data race"),
        (
            "random.cu",
            "e < systems * count;",
            "e <= systems * count;",
            "address",
            GRID,
            "heap-buffer-overflow",
        ),
        ("project.cuh", "if (L.packed)", "if (true)", None, GRID, "misaligned access"),
    ],
)
def test_a_planted_fault_is_caught(tmp_path, file, old, new, sanitizer, case, report):
    folder = shutil.copytree(source.directory(), tmp_path / "kernels")
    text = (folder / file).read_text()
    assert text.count(old) == 1
    (folder / file).write_text(text.replace(old, new))
    done = run_faults(folder, sanitizer, case)
    assert done.returncode != 0 and report in done.stderr


def test_a_python_int_for_a_32_bit_parameter_is_caught(monkeypatch):
    monkeypatch.setattr(operator, "i32", int)
    with pytest.raises(TypeError, match="is i8, but the kernel takes i4"):
        faults.run(GRID)


TOY = """
extern __shared__ __align__(16) unsigned char shared_memory[];
extern "C" __global__ void toy(int mode, double* out) {
    const int lane = threadIdx.x;
    if (mode == 0) out[lane] = __shfl_xor_sync(~0u, lane, 8, 8);
    if (mode == 1 && lane % 32 < 16) out[lane] = __shfl_xor_sync(0xffffu, lane, 1);
    if (mode == 2) out[lane] = reinterpret_cast<double*>(shared_memory)[lane];
    if (mode == 3 && lane < 40) __syncthreads();
    if (mode == 4 && lane != 5) __shfl_xor_sync(~0u, 1.0, 1);
    if (mode == 5) __shfl_xor_sync(0xffffu, 1.0, 1);
}
"""


def test_the_emulator_follows_cuda_and_refuses_what_it_forbids(gpu):
    toy, lanes = gpu.cupy.RawKernel(TOY, "toy"), np.arange(64)

    def run(mode, block=64, shared=512, out=None):
        out = gpu.cupy.empty(64) if out is None else out
        toy((1,), (block,), (np.int32(mode), out), shared_mem=shared)
        return out.get()

    assert np.array_equal(run(0), lanes & ~8)  # a later group is out of reach, and an earlier one is not
    assert np.array_equal(run(1), np.where(lanes % 32 < 16, lanes ^ 1, np.nan), equal_nan=True)
    assert np.isnan(run(2, out=gpu.cupy.zeros(64))).all()
    for arguments, fault in (
        ((3,), "divergent barrier"),
        ((4,), "never arrived"),
        ((5,), "outside its mask"),
        ((0, 128), "block size"),
        ((0, 64, 1 << 20), "shared memory"),
    ):
        with pytest.raises(emulator.KernelFault, match=fault):
            run(*arguments)
    for out, fault in (
        (np.zeros(64), "host array"),
        (gpu.cupy.zeros(128)[::2], "contiguous"),
        (gpu.cupy.zeros(64, "f"), "takes"),
    ):
        with pytest.raises(TypeError, match=fault):
            run(0, out=out)
    with pytest.raises(TypeError, match="takes 2 arguments"):
        toy((1,), (64,), (np.int32(0),))
    with pytest.raises(emulator.KernelFault, match="cooperative grid"):
        gpu.cupy.RawKernel(TOY, "toy", enable_cooperative_groups=True)((5,), (64,), ())
    with pytest.raises(TypeError):
        gpu.cupy.zeros(3) + np.zeros(3)
    with pytest.raises(TypeError):
        np.asarray(gpu.cupy.zeros(3))


def test_the_structs_are_laid_out_as_the_host_fills_them():
    checks = [
        f"static_assert(offsetof({name}, {field}) == {offset} && sizeof({name}::{field}) == {kind.itemsize});"
        for name, struct in (("Layout", layout.LAYOUT), ("Schedule", layout.SCHEDULE))
        for field, (kind, offset) in struct.fields.items()
    ]
    command = ["g++", "-fsyntax-only", f"-I{emulator.program.HERE}", "-include", "device.h", "-x", "c++", "-"]
    text = source.text(source.directory()) + "\n".join(checks)
    done = subprocess.run(
        [*command, *source.options(np.dtype(float), False)], input=text, text=True, capture_output=True
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("name", ["cpu", "cuda"])
def test_rows_beyond_element_two_to_the_31(gpu, tmp_path, name):
    m, n = 2**22 + 3, 1024
    with open(tmp_path / "A", "w+b") as file:
        file.truncate(m * n * 4)
        A = np.frombuffer(mmap.mmap(file.fileno(), 0), np.float32).reshape(1, m, n)
    rows = np.array([2**21 + 1, m - 1])  # beyond 2³¹ and 2³² elements
    A[0, rows] = values = np.arange(2 * n).reshape(2, n)
    backend = backends.select(name)
    op = backend.operator(A if name == "cpu" else ndarray(gpu, A, base=gpu.cupy.empty(1)))
    x, placed = np.ones((1, 1, n)), backend.put(rows[None])
    gradient = -values.T @ values.sum(axis=1)
    assert np.array_equal(op.sweep(x, None, None, placed).gradient[0, 0], gradient)
    step = Step(None, None, np.ones(1), np.ones((1, n)), np.zeros(1))
    assert np.array_equal(op.iterate(x, placed[None], step, Keep(9)).x[0, 0], 1 + gradient)
    assert np.array_equal(backend.get(op.gather(placed[0], None))[0], values)
