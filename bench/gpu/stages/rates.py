"""Measure the card's rates, beside those that the planner assumes.

They are of a copy, sweeps, products, Gram matrices, factorisations, a launch, the longest planned launch, a wait, and
uploads. A *sweep* is the kernel that reads A once for the residual and the gradient.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from rka_gpu import backends, tomography
from rka_gpu.backends.cuda.gpu import LAUNCH_SECONDS
from rka_gpu.backends.cuda.offload import BUS_BYTES

from ..clock import copy_rate, filled, large_bytes, timed
from ..stage import Row, Stage

#: The columns of the tall matrices.
_COLUMNS = 512
#: The time of a launch is the mean of this many.
_LAUNCHES = 200


def _row(unit: str, assumed: float | None, measure: Callable[[], float]) -> Row:
    """Measure one rate, and return its row. `assumed` is the planner's figure, or None if it has none."""
    value = measure()
    measured = {"value": value, "over_assumed": assumed and value / assumed}
    return {"outcome": "passed", "unit": unit, "assumed": assumed, "measured": measured}


class _Rates:
    """The measurements. Each public method returns one, in the unit that `run` lists.

    Flops are counted as the planner counts them.
    """

    def __init__(self, rehearsal: bool) -> None:
        self.backend: Any = backends.select("cuda")
        self.bytes = large_bytes(rehearsal)
        self.side = 32 if rehearsal else 4096  # of a square matrix
        self.launches = 2 if rehearsal else _LAUNCHES

    def _tall(self, dtype: Any) -> Any:
        """Return a large, tall matrix on the device, as a batch of one."""
        return filled((self.bytes // (_COLUMNS * np.dtype(dtype).itemsize), _COLUMNS), dtype)[None]

    def sweep(self, dtype: Any) -> float:
        xp = self.backend.xp
        A = self._tall(dtype)
        x, b = xp.ones((1, 1, _COLUMNS)), xp.ones((1, A.shape[1], 1))
        op = self.backend.operator(A)
        return A.nbytes / timed(lambda: op.sweep(x, b, None))[0]

    def product(self, dtype: Any) -> float:
        M = filled((self.side, self.side), dtype)
        return 2 * self.side**3 / timed(lambda: M @ M)[0]

    def gram(self, dtype: Any) -> float:
        op = self.backend.operator(self._tall(dtype))
        scale = np.ones((1, _COLUMNS))
        return op.m * op.n**2 / timed(lambda: op.gram(None, scale, None, dtype == np.float32, None, None))[0]

    def _square(self, side: int) -> Any:
        """Return a positive definite matrix on the device, as a batch of one."""
        M = filled((2 * side, side), np.float64)
        return (M.T @ M)[None]

    def cholesky(self) -> float:
        G = self._square(self.side // 2)
        return 0.7 * G.shape[1] ** 3 / timed(lambda: self.backend.inverse_cholesky(G))[0]

    def qr(self) -> float:
        M = filled((self.side, self.side // 8), np.float64)[None]
        return 2 * M.size * M.shape[2] / timed(lambda: self.backend.triangle(iter([M])))[0]

    def singular(self) -> float:
        G = self._square(self.side // 4)
        return G.shape[1] ** 3 / timed(lambda: self.backend.right_singular(G), repeats=2)[0]

    def longest_sweep(self, rays: bool) -> float:
        """Return the seconds of a sweep's longest launch, from a whole sweep in single precision or on a scan."""
        xp = self.backend.xp
        size = self.side // 8
        scan = tomography.parallel_beam(size, np.linspace(0, np.pi, size, False), size)
        op = self.backend.operator(scan.rays if rays else self._tall(np.float32))
        x, b = xp.ones((1, 1, op.n)), xp.ones((1, op.m, 1))
        launches = self.backend.launches_for(op.row_effort(1).times(op.m))
        return timed(lambda: op.sweep(x, b, None))[0] / launches

    def launch(self, wait: bool) -> float:
        """Return the seconds of launching a tiny kernel, and with `wait` of fetching its result too."""
        backend = self.backend
        few = backend.xp.ones((1, 2, 2))

        def calls() -> None:
            for _ in range(self.launches):
                total = backend.fold(few)
                if wait:
                    backend.fetch(total)

        return timed(calls)[0] / self.launches

    def pinned_upload(self) -> float:
        pinned = self.backend.cupyx.zeros_pinned(self.bytes // 64)
        target = self.backend.xp.empty_like(pinned)
        return pinned.nbytes / timed(lambda: target.set(pinned))[0]

    def upload(self) -> float:
        A = np.ones((1, self.bytes // (16 * _COLUMNS), _COLUMNS))
        return A.nbytes / timed(lambda: self.backend.operator(A))[0]


def run(stage: Stage) -> None:
    rates = _Rates(stage.rehearsal)
    assumed = rates.backend.speeds()
    for name, unit, figure, measure in (
        ("copy", "B/s", assumed.bytes, partial(copy_rate, stage.rehearsal)),
        ("sweep, float64", "B/s", assumed.bytes, partial(rates.sweep, np.float64)),
        ("sweep, float32", "B/s", assumed.bytes, partial(rates.sweep, np.float32)),
        ("product, float64", "flop/s", assumed.double, partial(rates.product, np.float64)),
        ("product, float32", "flop/s", assumed.single, partial(rates.product, np.float32)),
        ("Gram matrix, float64", "flop/s", assumed.double, partial(rates.gram, np.float64)),
        ("Gram matrix, float32", "flop/s", assumed.single, partial(rates.gram, np.float32)),
        ("launch", "s", None, partial(rates.launch, wait=False)),
        ("launch and wait", "s", assumed.call, partial(rates.launch, wait=True)),
        ("longest launch, dense", "s", LAUNCH_SECONDS, partial(rates.longest_sweep, rays=False)),
        ("longest launch, rays", "s", LAUNCH_SECONDS, partial(rates.longest_sweep, rays=True)),
        ("Cholesky and inverse", "flop/s", assumed.lapack, rates.cholesky),
        ("QR", "flop/s", assumed.lapack, rates.qr),
        ("SVD", "n³/s", assumed.lapack / assumed.singular, rates.singular),
        ("pinned upload", "B/s", BUS_BYTES, rates.pinned_upload),
        ("upload of a host A", "B/s", BUS_BYTES, rates.upload),
    ):
        stage.do(name, partial(_row, unit, figure, measure))
