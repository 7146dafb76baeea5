"""Run `rka-gpu bench` in both precisions: RKA's rate for each q, as a share of the bandwidth of a copy.

The energy comes from NVML.
"""

from __future__ import annotations

import numpy as np

from rka_gpu import bench

from ..clock import copy_rate, large_bytes
from ..stage import NO_TIME, Stage

#: The columns of A.
_COLUMNS = 512
#: q runs through the powers of two from 1 to this.
_LARGEST_Q = 262_144
#: A point is timed for about half a second, since NVML's count of the energy moves in steps.
_REPEATS = 10
#: The seconds that are planned for making A and timing every q, in one precision.
_SECONDS_A_DTYPE = 18
#: The fields of a point of `rka-gpu bench` that rest on a clock.
_TIMED = ("iterations_per_s", "rows_per_s", "gb_per_s", "spread", "seconds_to_error")


def run(stage: Stage) -> None:
    bandwidth = copy_rate(stage.rehearsal) / 1e9
    if stage.rehearsal:
        m, n = 200, 4
        repeats = 1
        qs = [1, 64]
    else:
        m, n = large_bytes(False) // (16 * _COLUMNS), _COLUMNS
        repeats = _REPEATS
        qs = [2**power for power in range(_LARGEST_Q.bit_length())]
    for dtype in (np.float64, np.float32):
        if dtype is np.float32 and not stage.has_time(_SECONDS_A_DTYPE):
            stage.record("float32", NO_TIME)
            continue
        report = bench.run(m, n, dtype=dtype, backend="cuda", qs=qs, repeats=repeats)
        for point in report["points"]:
            measured = {name: point[name] for name in _TIMED} | {"share_of_copy": point["gb_per_s"] / bandwidth}
            measured |= {name: point["gpu"][name] for name in ("joules_per_row", "watts", "sm_mhz")}
            facts = {name: report[name] for name in ("dtype", "m", "n", "error")}
            facts |= {name: point[name] for name in ("q", "iterations_to_error")}
            stage.record(f"{report['dtype']}, q = {point['q']}", {"outcome": "passed", **facts, "measured": measured})
