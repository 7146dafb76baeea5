"""A model of the time on real cards, from the stand-in driver's counts: `python -m tests.tools.gpu_model [ROWS]`.

It is no measurement. A kernel takes the time of the bytes that it loads, and a library call the longer of that and the
time of its flops, at `EFFICIENCY` of the card's peaks. Each takes at least `LAUNCH`, and a wait adds `WAIT`.
"""

import math
import sys

import numpy as np

from rka_gpu import backends, solve
from tests import standin
from tests.support.problems import normal, system

#: The least seconds that a kernel or a library call is taken to last.
LAUNCH = 10e-6
#: The seconds that are added each time the host waits for the device.
WAIT = 20e-6
#: The share of a card's peak rates that work is taken to reach.
EFFICIENCY = 0.8
#: What latency lets a factorisation reach, in flops a second.
FACTORING = 5e11
#: Bytes a second, and flops a second in double precision: from NVIDIA's data sheets, with the H100's tensor cores.
PEAKS = {standin.H100: (3.35e12, 67e12), standin.RTX_4090: (1.008e12, 1.29e12)}
FLOPS = {
    "gemm": lambda count, m, n, k: 2 * count * m * n * k,
    "potrf": lambda count, n: count * n**3 / 3,
    "trsm": lambda count, m, n: count * m * m * n,
    "geqrf": lambda m, n: 2 * m * n * n,
}


def seconds(card, kernels, calls, waits):
    """For kernels that load those bytes, and library calls as (name, sizes, bytes of a number)."""
    bandwidth, double = (EFFICIENCY * peak for peak in PEAKS[card])
    total = WAIT * waits + sum(max(loaded / bandwidth, LAUNCH) for loaded in kernels)
    for name, sizes, item in calls:
        speed = double if item == 8 else EFFICIENCY * 256e3 * card.processors * card.clock_khz
        moved = item * sizes[0] * sizes[3] * max(sizes[1:3]) if name == "gemm" else item * math.prod(sizes)
        speed = speed if name == "gemm" else min(speed, FACTORING)
        total += max(FLOPS[name](*sizes) / speed, moved / bandwidth, LAUNCH)
    return total


def normal_equations(card, systems, m, n):
    """In CuPy, refined once: a product, a Cholesky factor, three reads of A, four triangular solves and one wait."""
    calls = [("gemm", (systems, n, n, m), 8), ("potrf", (systems, n), 8), *[("trsm", (systems, n, 1), 8)] * 4]
    return seconds(card, [8 * systems * m * n] * 3 + [0] * 4, calls, 1)


def row(title, A, b, **options):
    for card in PEAKS:
        with standin.posing(card) as gpu:
            import cupy

            backends.select("cuda")
            on_device = cupy.asarray(A), cupy.asarray(b)
            cupy.cuda.Device().synchronize()
            counts = gpu.recount()
            result = solve(*on_device, seed=0, **options)
            assert np.all(result.converged)
        calls = [(*call, item) for call, item in zip(counts.library_calls, counts.items, strict=True)]
        ours = seconds(card, [launch.loaded for launch in counts.launches], calls, counts.waits)
        print(
            f"{title}, {card.name}: {result.method}; {result.passes:.1f} passes, {len(counts.launches) + len(calls)} "
            f"launches, {counts.waits} waits, {counts.bus / result.x.nbytes:.1f} times x on the bus; "
            f"{1e3 * ours:.3g} ms, and {1e3 * normal_equations(card, *(1, *A.shape)[-3:]):.3g} ms for the peer",
            flush=True,
        )


if __name__ == "__main__":
    m, rng = int(sys.argv[1]) if len(sys.argv) > 1 else 400_000, np.random.default_rng(0)
    row("10,000 systems of 200 x 10", normal(rng, (10_000, 200, 10)), normal(rng, (10_000, 200)))
    A, b = system(m, 500, condition=100)
    row(f"{m:,} x 500, no noise, tol 1e-8", A, b, tol=1e-8)
    row(f"{m:,} x 500, noise", A, b + 0.1 * b.std() * normal(rng, m))
