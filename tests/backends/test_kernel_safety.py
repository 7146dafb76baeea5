"""The kernels compile, race nowhere and stay in bounds."""

import mmap
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from rka_gpu.backends.cuda import layout, source
from tests.standin.native import sanitized
from tests.support.primitives import LAUNCH_SHAPES, compare
from tests.tools import nvrtc

ROOT = Path(__file__).parents[2]


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "sparse", "architecture"), [("d", False, "80"), ("F", True, "120")])
def test_nvrtc_compiles_every_kernel_without_spills(dtype, sparse, architecture):
    pytest.importorskip("cupy")
    script = f"from tests.tools import nvrtc; print(*nvrtc.spills({dtype!r}, {sparse}, None, {architecture!r}))"
    plain = {name: value for name, value in os.environ.items() if not name.startswith("CUPY_")}
    assert subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, env=plain, text=True) == "\n"


@pytest.mark.slow
@pytest.mark.parametrize("sanitizer", ["thread", "address"])
def test_every_kernel_and_launch_shape_is_clean(pose, sanitizer):
    command = [sys.executable, "-m", "tests.support.sanitized", *LAUNCH_SHAPES, "sparse", "complex", "flat", "cone"]
    done = subprocess.run(command, env=sanitized(sanitizer), cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[:4000]
    assert set(done.stdout.split()) == set().union(
        *map(nvrtc.kernel_names, (None, "active set", "packed", "tomography"))
    )


def test_the_structs_are_laid_out_as_the_host_fills_them(cupy):
    structs = {"Layout": layout.LAYOUT, "Schedule": layout.SCHEDULE}
    fields = [(name, field) for name, struct in structs.items() for field in struct.names]
    probes = "".join(f"*out++ = i64(&(({s}*)0)->{field}); *out++ = sizeof({s}::{field});" for s, field in fields)
    code = f'{source.text(source.directory())} extern "C" __global__ void probe(i64* out) {{ {probes} }}'
    found = cupy.empty((len(fields), 2), np.int64)
    cupy.RawKernel(code, "probe", source.options(np.dtype(float), False))((1,), (1,), (found,))
    assert found.tolist() == [[structs[s].fields[field][1], structs[s][field].itemsize] for s, field in fields]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cpu", pytest.param("cuda", marks=pytest.mark.gpu)])
def test_rows_beyond_element_two_to_the_32(request, name):
    """Three rows, 2³¹ + 2 elements apart, in an address range that is otherwise never touched."""
    n, stride = 24, 2**31 + 2
    memory = mmap.mmap(-1, 4 * (2 * stride + n), mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | 0x4000)  # MAP_NORESERVE
    A = np.ndarray((1, 3, n), np.float32, memory, strides=(0, 4 * stride, 4))
    A[0] = np.random.default_rng(0).standard_normal((3, n))
    given = A
    if name == "cuda":
        cupy = request.getfixturevalue("cupy")
        if request.getfixturevalue("cuda"):  # the stand-in's kernels can read the host's memory
            pointer = cupy.cuda.MemoryPointer(cupy.cuda.UnownedMemory(A.ctypes.data, len(memory), memory, 0), 0)
        elif cupy.cuda.Device().mem_info[0] > 2 * len(memory):
            pointer = cupy.cuda.alloc(len(memory))
        else:
            pytest.skip("it needs 32 GB of free device memory")
        given = cupy.ndarray(A.shape, A.dtype, pointer, A.strides)
        for row in range(3 * (given.data.ptr != A.ctypes.data)):
            given[0, row].set(A[0, row])
    compare(name, A.copy(), k=2, wrap=lambda on, _: on.operator(given))
    compare(name, A[:, :, :2].copy(), wrap=lambda on, _: on.operator(given[:, :, :2]))  # tall, for the QR kernel
