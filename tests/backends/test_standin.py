"""The stand-in driver follows CUDA, refuses what CUDA forbids, and counts truly."""

from functools import partial

import numpy as np
import pytest

from tests.standin import H100, RTX_4090, T4
from tests.support.problems import DTYPES, assert_close, normal

TOY = """
#include <cooperative_groups.h>
extern __shared__ double shared[];
extern "C" __global__ void __launch_bounds__(64, 2) rka_toy(int mode, double* out) {
    const int lane = threadIdx.x;
    if (mode == 0) out[lane] = __shfl_xor_sync(~0u, lane, 8, 8);
    if (mode == 1 && lane % 32 < 16) out[lane] = __shfl_xor_sync(0xffffu, lane, 1);
    if (mode == 2) out[lane] = shared[lane];
    if (mode == 3 && lane < 40) __syncthreads();
    if (mode == 4 && lane != 5) out[lane] = __shfl_xor_sync(~0u, lane, 1);
    if (mode == 5) out[lane] = __shfl_xor_sync(0xffffu, lane, 1);
    if (mode == 6) out[lane] = *reinterpret_cast<double*>(reinterpret_cast<char*>(out) + lane);
    if (mode == 7) out[(1ll << 44) + lane] = 1;
    if (mode == 8 && blockIdx.x) cooperative_groups::this_grid().sync();
    if (mode == 9) out[lane] = atomicAdd(out + 64, 1.0);
}
"""


@pytest.fixture
def cupy(gpu, cupy):
    """Never on a real GPU."""
    return cupy


@pytest.fixture
def toy(cupy):
    def run(mode, blocks=1, threads=64, shared=512, out=None, cooperative=False):
        out = cupy.empty(64) if out is None else out
        kernel = partial(cupy.RawKernel(TOY, "rka_toy").kernel, enable_cooperative_groups=cooperative)
        kernel((blocks,), (threads,), (mode if mode < 0 else np.int32(mode), out), shared_mem=shared)
        return out.get()

    return run


def test_lanes_behave_as_on_a_gpu(toy, cupy):
    lanes = np.arange(64)
    assert np.array_equal(toy(1), np.where(lanes % 32 < 16, lanes ^ 1, np.nan), equal_nan=True)
    assert np.array_equal(toy(0), lanes & ~8)  # a later group is out of reach, and an earlier one is not
    assert np.isnan(toy(2, out=cupy.zeros(64))).all()
    first, second = (toy(9, out=cupy.zeros(65))[:64] for _ in range(2))
    assert sorted(first) == sorted(second) == list(lanes) and not np.array_equal(first, second)


@pytest.mark.parametrize(
    ("arguments", "fault"),
    [
        ({"mode": 3}, "divergent barrier"),
        ({"mode": 4}, "never arrived"),
        ({"mode": 5}, "outside its mask"),
        ({"mode": 6}, "misaligned"),
        ({"mode": 7}, "illegal address"),
        ({"mode": 8, "blocks": 2}, "trap"),
        ({"mode": 8, "blocks": 2, "cooperative": True}, "deadlock"),
        ({"mode": 0, "threads": 128}, "block size"),
        ({"mode": 0, "shared": 1 << 20}, "shared memory"),
    ],
)
def test_what_cuda_forbids_is_refused(toy, arguments, fault):
    with pytest.raises(RuntimeError, match=fault):
        toy(**arguments)


def test_arguments_are_held_against_the_signature(toy, cupy):
    for out, fault in (
        (np.zeros(1), "not a device"),
        (cupy.zeros(128)[::2], "contiguous"),
        (cupy.zeros(64, "f"), "takes"),
    ):
        with pytest.raises(TypeError, match=fault):
            toy(0, out=out)
    with pytest.raises(TypeError, match="is int64, but the kernel takes int32"):
        toy(-1)
    with pytest.raises(TypeError, match="takes 2 arguments"):
        cupy.RawKernel(TOY, "rka_toy")((1,), (64,), (np.int32(0),))


def test_cupy_flushes_subnormals_as_on_a_gpu(cupy):
    assert cupy.asarray(np.float32([1e-40, 1e-30])).astype(float).get().tolist() == [0, np.float32(1e-30)]


def test_work_runs_only_when_something_waits_for_it(gpu, cupy):
    ours, other = cupy.cuda.Stream(non_blocking=True), cupy.cuda.Stream(non_blocking=True)
    array = cupy.zeros(4)
    cupy.cuda.Device().synchronize()
    with ours:
        array += 1
        event = ours.record()
    assert not event.done and not array.get(other).any() and not array.get().any()
    other.wait_event(event)
    assert array.get(other).all() and event.done
    with cupy.cuda.Stream():  # a blocking stream, which the default one waits for
        array += 1
    assert array.get().tolist() == [2] * 4


@pytest.mark.slow
def test_unordered_work_runs_in_a_seeded_order(pose):
    def last_writer(seed):
        with pose(seed=seed):
            import cupy

            array, streams = cupy.empty(1), [cupy.cuda.Stream() for _ in range(2)]
            for value, stream in enumerate(streams, 1):
                with stream:
                    array.fill(value)
            return array.item()

    outcomes = [last_writer(seed) for seed in range(12)]
    assert set(outcomes) == {1, 2} and outcomes == [last_writer(seed) for seed in range(12)]


def test_pinned_memory_is_read_late_and_pageable_memory_at_once(gpu, cupy):
    import cupyx

    for host, expected in ((cupyx.zeros_pinned(4), 1), (np.zeros(4), 0)):
        array = cupy.empty(4)
        array.set(host, cupy.cuda.get_current_stream())
        host += 1
        assert array.get().tolist() == [expected] * 4


def test_the_counts(gpu, cupy):
    counts, before = gpu.recount(), gpu.used[0]
    array = cupy.empty(1 << 17)
    array.set(np.ones(1 << 17))
    array += 1
    array += 1
    assert array[:8].get().tolist() == [3] * 8
    assert (counts.uploads, counts.pageable, counts.downloads) == ([1 << 20], 1 << 20, [64])
    assert [launch.loaded for launch in counts.launches] == [1 << 20] * 2
    assert counts.peak == before + (1 << 20) and counts.waits == 1


@pytest.mark.parametrize(("card", "gigabytes"), [(T4, 16), (RTX_4090, 24), (H100, 80)])
def test_it_poses_as_real_cards(pose, card, gigabytes):
    with pose(card):
        import cupy

        device = cupy.cuda.Device()
        assert device.compute_capability == str(card.capability) and device.mem_info[1] == gigabytes << 30
        assert device.attributes["MultiProcessorCount"] == card.processors
        with pytest.raises(cupy.cuda.memory.OutOfMemoryError):
            cupy.empty((gigabytes << 30) + 1, np.uint8)


@pytest.mark.parametrize("dtype", DTYPES[1::2])
def test_the_libraries_run_below_cupys_own_checks(cupy, dtype):
    import cupyx

    A = normal(np.random.default_rng(0), (2, 9, 4), dtype)
    on_device, gram = cupy.asarray(A), A.conj().mT @ A
    assert_close((cupy.asarray(A.conj().mT) @ on_device).get(), gram, 1e-14)
    assert_close(abs(cupy.linalg.qr(on_device, "r").get()), abs(np.linalg.qr(A, "r")), 1e-14)
    assert_close(cupy.linalg.cholesky(cupy.asarray(gram[0])).get(), np.linalg.cholesky(gram[0]), 1e-14)
    cupy.linalg.cholesky(cupy.asarray(-gram[0]))  # fails silently
    with cupyx.errstate(linalg="raise"), pytest.raises(np.linalg.LinAlgError, match="cuSOLVER"):
        cupy.linalg.cholesky(cupy.asarray(-gram[0]))
    with pytest.raises(ValueError, match="not aligned"):
        on_device @ on_device
    with pytest.raises(TypeError, match="float16"):
        cupy.linalg.qr(cupy.empty((3, 2), np.float16))
