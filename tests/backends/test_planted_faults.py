"""The tests of the CUDA path can fail: each fault is planted in a copy of the project, and one of them catches it."""

import os
import subprocess
import sys

import pytest

from tests.standin import native
from tests.support.planting import planted

CUDA = "rka_gpu/backends/cuda/"
GRID = "unaligned rows, cooperative grid"


def by_test(module, selection):
    return None, ["pytest", "-xq", f"tests/backends/test_{module}.py", "-k", selection], "1 failed"


def by_sanitizer(sanitizer, case, report):
    return sanitizer, ["tests.support.sanitized", case], report


#: (file, its text, what replaces that, and what must notice)
FAULTS = {
    "no barrier after the residuals": (
        "kernels/tiles.cuh", "__syncthreads();  // the residuals are complete", "",
        by_test("equivalence", "launch_shape"),
    ),
    "no barrier after a tile": (
        "kernels/tiles.cuh", "__syncthreads();  // the tile may be overwritten", "",
        by_sanitizer("thread", GRID, "data race"),
    ),
    "the warps of a row share one place for their parts": (
        "kernels/registers.cuh", " + parity * (MAX_THREADS / WARP)", "",
        by_sanitizer("thread", "two warps per row", "data race"),
    ),
    "a group with no row left adds the last one again": (
        "kernels/registers.cuh", "r < count ? now.given - product : Work{}", "now.given - product",
        by_test("equivalence", "launch_shape"),
    ),
    "an upload reuses its pinned buffer early": (
        CUDA + "transfer.py", "emptied.synchronize()", "pass",
        by_test("cuda_memory", "during_the_first_pass"),
    ),
    "a block barrier for the grid's": (
        "kernels/iterate.cu", "cooperative_groups::this_grid().sync();", "__syncthreads();",
        by_sanitizer("thread", GRID, "data race"),
    ),
    "no atomic": (
        "kernels/types.cuh", "atomicAdd(total, v);", "*total += v;",
        by_sanitizer("thread", "sparse", "data race"),
    ),
    "one draw too many": (
        "kernels/random.cu", "e < systems * count;", "e <= systems * count;",
        by_sanitizer("address", GRID, "heap-buffer-overflow"),
    ),
    "wide loads of unaligned rows": (
        "kernels/tiles.cuh", "if (L.packed)", "if (true)",
        by_test("equivalence", "launch_shape"),
    ),
    "a Python int for a 32-bit parameter": (
        CUDA + "operator.py", "i32, i64 = np.int32,", "i32, i64 = int,",
        by_test("equivalence", "launch_shape"),
    ),
    "the copy stream does not wait for kernels": (
        CUDA + "transfer.py", " copier.wait_event(cupy.cuda.get_current_stream().record())", " pass",
        by_test("cuda_memory", "reader_waits"),
    ),
    "a pinned buffer is reused early": (
        CUDA + "transfer.py", "self.copied.synchronize()", "pass",
        by_test("cuda_memory", "reader_waits"),
    ),
    "the system stride is left out of the alignment test": (
        CUDA + "layout.py", ", self.system_stride)", ")",
        by_test("equivalence", "views_of_device_arrays"),
    ),
    "a 32-bit offset in the sketch": (
        "kernels/random.cu", "const i64 start = A.start(i),", "const i64 start = int(A.start(i)),",
        by_test("kernel_safety", "two_to_the_32 and cuda"),
    ),
    "the stride of bounds is 0": (
        "kernels/iterate.cu", "of_system(bounds, size, s)", "of_system(bounds, 0, s)",
        by_test("equivalence", "dense_primitives and standin and float64"),
    ),
    "partial sums lose their rounding errors": (
        "kernels/vectors.cu", "totals[e] = total + carry;", "totals[e] = total;",
        by_test("equivalence", "compensated"),
    ),
    "half of the key is shifted too far": (
        "kernels/random.cu", "k1 = key >> 32;", "k1 = key >> 33;",
        by_test("equivalence", "launch_shape"),
    ),
    "no barrier after a reflector": (
        "kernels/householder.cu", "__syncthreads();  // the reflector is complete", "",
        by_test("equivalence", "qr_factors_of_a_batch and float64"),
    ),
    "a precise product drops what its multiplications round away": (
        "kernels/batch.cu", "carry += fma(a, b, -product);", "",
        by_test("equivalence", "launch_shape"),
    ),
    "a maximum drops NaN": (
        "kernels/vectors.cu", "v > u || v != v ?", "v > u ?",
        by_test("cuda_backend", "reductions"),
    ),
    "an imaginary part is flushed": (
        "kernels/types.cuh", "{widen(v.re), widen(v.im)}", "{widen(v.re), v.im}",
        by_test("cuda_backend", "subnormal and complex64"),
    ),
    "clipping drops NaN": (
        "kernels/iterate.cu", "value < u.lower[e] ? u.lower[e] :", "!(value >= u.lower[e]) ? u.lower[e] :",
        by_test("equivalence", "hide_a_nan and standin"),
    ),
    "the scan gives every system the first one's scales": (
        "kernels/scan.cu", "scales + s * scales_stride;\n    double *squares", "scales;\n    double *squares",
        by_test("equivalence", "dense_primitives and standin and float64"),
    ),
    "kernels do not wait for the copy stream": (
        CUDA + "transfer.py", "cupy.cuda.get_current_stream().wait_event(self.copied)", "pass",
        by_test("cuda_memory", "reader_waits"),
    ),
    "buffers are given up with a copy in flight": (
        CUDA + "transfer.py", "copier.synchronize()  # before the buffers", "pass  #",
        by_test("cuda_memory", "abandoned"),
    ),
    "column indices are narrowed to the row starts' type": (
        CUDA + "transfer.py", "np.result_type(A.indices.dtype, A.indptr.dtype)", "A.indptr.dtype",
        by_test("cuda_backend", "column_beyond"),
    ),
    "an offloaded sketch forgets where its rows start": (
        CUDA + "offload.py", "first_row + span.start", "span.start",
        by_test("equivalence", "offloaded"),
    ),
}  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
def test_it_is_caught(pose, tmp_path, fault):
    *change, (sanitizer, command, report) = FAULTS[fault]
    planted(tmp_path, change)
    environment = (native.sanitized(sanitizer) if sanitizer else os.environ) | {"STANDIN_CACHE": str(native.CACHE)}
    done = subprocess.run(
        [sys.executable, "-m", *command], env=environment, cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode != 0 and report in done.stdout + done.stderr
