"""A matrix on the GPU. Each primitive sizes a grid and launches. None waits for its result."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..base import BANDS, FEW_VECTORS, Array, Fits, Gram, Host, Iterates, Keep, Reduction, Scan, Sweep, all_ones, spans
from ..interface import Operator, Step, block_bytes, put_scale
from ..products import adjoint_product, compensated_sum, short_run
from ..reference import add_sweeps
from . import products
from .gpu import Gpu
from .layout import SCHEDULE, WARP, Shape, Tiling, held, power_above, record, stride, tiling
from .source import Variant

i32, i64 = np.int32, np.int64
#: Below this many entries an iteration, one block is quicker than a grid and its barriers.
_ONE_BLOCK_ENTRIES = 4096
_TRIANGLE_TILE_ROWS = 64
#: The most threads for one small system.
_SMALL_THREADS = 128
_NEVER = 1 << 62


class CudaOperator(Operator):
    backend: Gpu

    def __init__(self, backend: Gpu, A: Any) -> None:
        super().__init__(backend, A)
        self.xp, self.small_bytes = backend.xp, backend.shared_limit
        self._shape = Shape(self.m, self.n, self.dtype, self.entries / self.m, self.sparse)
        if not self.stored:
            scanner = np.array([*A.volume, *A.detector, A.divergent, A.flat], np.int64)
            self._storage = (backend.put(A.views), backend.put(scanner), None)
        elif self.sparse:
            self._storage = (A.data, A.indices, A.indptr)
            self._shape = self._shape._replace(wide_indices=A.indices.itemsize == 8)
        else:
            self._storage = (A[0, 0], None, None)  # the first row; the layout leads to the others
            system_stride, row_stride = (step // A.itemsize for step in A.strides[:2])
            self._shape = self._shape._replace(
                row_stride=row_stride, system_stride=system_stride * (self.systems > 1), address=A.data.ptr
            )

    def _tiling(self, k: int = 1, sums: int = 0) -> Tiling:
        return tiling(self._shape, self.backend.threads, self.backend.shared_limit, k, sums)

    def _projection(self, k: int, sums: int) -> Tiling:
        """The plan for a sweep or an iteration."""
        plan = self._tiling(k, sums)
        return held(plan, self._shape, self.backend.threads, self.backend.shared_limit) if k == 1 else plan

    def _await_upload(self) -> None:
        """A subclass may still be copying A to the device."""

    @property
    def _arrays(self) -> tuple[Array, ...]:
        self._await_upload()
        return self._storage

    def _kernel(self, name: str, variant: Variant = None, cooperative: bool = False) -> Any:
        return self.backend.kernel(name, self.dtype, self.sparse, variant, cooperative)

    def _parts(self, kernel: Any, shared_bytes: int, systems: int, rows: int, least_rows: int) -> int:
        """Blocks for each system: one wave that fills the device, if there are rows enough."""
        return max(1, min(self.backend.resident_blocks(kernel, shared_bytes) // systems, -(-rows // least_rows)))

    def _staged(self, name: str, parts: int, stages: int, variant: Variant = None) -> tuple[Any, list[tuple[int, int]]]:
        """A kernel whose blocks meet between stages, and the stages of each launch: all, if the device allows it."""
        if parts > 1 and not self.backend.cooperative:
            return self._kernel(name, variant), [(stage, stage + 1) for stage in range(stages)]
        return self._kernel(name, variant, cooperative=parts > 1), [(0, stages)]

    def scan(self, weights: Array | None, scale: Host) -> Scan:
        systems, kernel, scales = self.count(weights), self._kernel("rka_scan"), put_scale(self.backend, scale)
        parts = self._parts(kernel, 0, systems, self.m, 64)
        row_squares = self.xp.empty((systems, self.m))
        columns = self.xp.zeros((systems, 1 if self.sparse else parts, 2 * self.n))
        args = (
            self._tiling().layout,
            i32(parts),
            weights,
            stride(weights),
            scales,
            stride(scales),
            row_squares,
            columns,
        )
        kernel((systems * parts,), (self.backend.threads,), (*self._arrays, *args))
        return Scan(row_squares, *self.backend.fold(columns).reshape(systems, 2, self.n).swapaxes(0, 1))

    def _sweep(self, x: Array, b: Array, weights: Array, rows: Array, energies: Array) -> tuple[Array, Array]:
        systems, k, n = x.shape
        plan = self._projection(k, 2) if energies is None else self._tiling(k)
        count, kernel = self.m if rows is None else rows.shape[1], self._kernel("rka_sweep", plan.width)
        # A part's sums take 2 k rows' worth of memory, so it should read many more than that.
        parts = self._parts(kernel, plan.shared_bytes, systems, count, max(plan.tile_rows, 16 * k))
        gradients = moments = None
        if energies is None:
            gradients = self.xp.zeros((systems, 1 if self.sparse else 2 * parts, k * n), self.work)
            moments = self.xp.zeros((systems, parts, 2 * k))
        args = (
            plan.layout, rows, stride(rows), i64(count), i32(parts), i32(k), self.backend.put(x), b, stride(b),
            weights, stride(weights), gradients, moments, energies,
        )  # fmt: skip
        kernel((systems * parts,), (self.backend.threads,), (*self._arrays, *args), shared_mem=plan.shared_bytes)
        return gradients, moments

    def sweep(self, x: Array, b: Array | None, weights: Array | None, rows: Array | None = None) -> Sweep:
        if x.shape[1] > FEW_VECTORS and not self.sparse and (rows is None or len(rows) == 1):
            blocks = self._dense_blocks(None, rows, width=x.shape[1] * len(x) // self.systems)
            return add_sweeps(self._sweep_by_products(*block, x, b, weights) for block in blocks)
        gradient, moments = map(self.backend.fold, self._sweep(x, b, weights, rows, None))
        return Sweep(gradient.reshape(x.shape), *moments.reshape(len(x), 2, -1).swapaxes(0, 1))

    def block(self, span: slice, numbers: Array, weights: Array | None) -> Array:
        if weights is not None or self.sparse or self.dtype != self.work:
            return super().block(span, numbers, weights)
        self._await_upload()
        return self.A[:, span]

    def _square(self, block: Array, run: int) -> Array:
        if len(block) > 1:
            return super()._square(block, run)
        return products.gram(self.backend, self.backend.put(block[0]), run)[None]

    def gram(
        self, weights: Array | None, scale: Array, rows: Array | None, single: bool, x: Array | None, b: Array | None
    ) -> Gram:
        """Rows that need no change are multiplied where they are, as many at once as their runs' products fit."""
        unchanged = weights is None and rows is None and not single and all_ones(scale) and self.dtype == self.work
        if not unchanged or self.sparse or self.systems > 1 or not products.readable(self.A):
            return super().gram(weights, scale, rows, single, x, b)
        self._await_upload()
        backend, run = self.backend, self.gram_runs[single]
        height = run * max(block_bytes(backend) // (self.n**2 * self.work.itemsize), 1)
        matrix = compensated_sum(products.gram(backend, self.A[0, span], run) for span in spans(self.m, height))
        return Gram(matrix[None], None if x is None else self.sweep(x, b, None), 1 + (x is not None))

    def _adjoint_product(self, U: Array, V: Array) -> Array:
        if max(len(U), len(V)) > 1:
            return adjoint_product(U, V, short_run(self.n))
        pair = self.backend.put(U[0]), self.backend.put(V[0])
        return products.adjoint_products(self.backend, [pair], short_run(self.n))[0][None]

    def _sweep_by_products(self, rows: Array, A: Array, x: Array, b: Array | None, weights: Array | None) -> Sweep:
        residual = -(A @ x.swapaxes(1, 2)) if b is None else b.take(rows, axis=1) - A @ x.swapaxes(1, 2)
        weighted = residual if weights is None else residual * weights.take(rows, axis=1)[:, :, None]
        squares = (weighted.conj() * residual).real
        moments = (self.backend.reduce(squares, how) for how in (Reduction.SUM, Reduction.SQUARES))
        return Sweep(self._adjoint_product(A, weighted).swapaxes(1, 2), *moments)

    def solve_small(self, b: Array, weights: Array | None, damp: Host, single: bool) -> Fits:
        (systems, m, k), n, xp = b.shape, self.n, self.xp
        x, evidence = xp.empty((systems, k, n), self.work), xp.empty((len(Fits._fields) - 1, systems, k))
        damps, threads = (
            self.backend.put(damp) if len(damp) > 1 and damp.any() else None,
            min(power_above(max(m, WARP)), _SMALL_THREADS),
        )
        args = (self._tiling().layout, i32(k), b, weights, stride(weights), np.float64(damp[0]), damps, i32(single))
        shared_bytes = (m + n) * (n + 3) * self.work.itemsize
        kernel = self._kernel("rka_solve_small")
        kernel((systems,), (threads,), (self._arrays[0], *args, x, evidence), shared_mem=shared_bytes)
        return Fits(x, *evidence)

    def row_energies(self, x: Array, weights: Array | None, b: Array | None = None, rows: Array | None = None) -> Array:
        energies = self.xp.empty((len(x), self.m if rows is None else rows.shape[1]))
        self._sweep(x, b, weights, rows, energies)
        return energies

    def iterate(self, x: Array, rows: Array, step: Step, keep: Keep) -> Iterates:
        backend, (systems, k, n), (_, iterations, q) = self.backend, x.shape, rows.shape
        factor = step.factor
        assert factor is None or isinstance(factor, CudaOperator)
        sieve = step.sieve
        plan = self._tiling(k, 1) if sieve else self._projection(k, 1)
        factor_plan = plan if factor is None else factor._tiling(k, 1)
        width = plan.width and plan.width._replace(packed=self._shape.packed and (factor or self)._shape.packed)
        shared_bytes = plan.shared_bytes if width else max(plan.shared_bytes, factor_plan.shared_bytes)

        variant: Variant = "sieve" if sieve else width
        parts, kernel = 1, self._kernel("rka_iterate", variant)
        if k * max(q * self._shape.row_entries, n) > _ONE_BLOCK_ENTRIES:
            # A sparse iteration may have more work in updating x than in its rows.
            least_rows = max(1, min(plan.tile_rows, q * 1024 // n)) if self.sparse else max(plan.tile_rows, 2 * k)
            parts = self._parts(kernel, shared_bytes, systems, q, least_rows)
        copies = 1 if self.sparse and factor is None else parts
        kernel, launches = self._staged(
            "rka_iterate", parts, iterations * (4 if factor else 3 if sieve else 2), variant
        )

        momentum, coefficients = step.momentum, np.empty((systems, k, 4))
        for place, values in enumerate((step.gain, step.damp[:, None], momentum.beta if momentum else 0, step.scale)):
            coefficients[..., place] = values
        bounds = None if step.bounds is None else self.xp.broadcast_to(backend.put(step.bounds), (2, *x.shape))
        stop = 2 + len(keep.recorded)
        state, lag = self.xp.zeros((stop + bool(momentum), *x.shape), self.work), stop * bool(momentum)
        state[lag] = x
        if momentum:
            state[0] = backend.put(momentum.y)
        arrays = (
            rows, step.b, step.weights,
            *(None if a is None else backend.put(a) for a in (coefficients, step.forcing, bounds)),
            state, self.xp.zeros((systems, copies + 1, k * n), self.work),
            sieve and sieve.inverse_squares, sieve and self.xp.empty((systems, q)),
        )  # fmt: skip
        for first, last in launches:
            schedule = record(
                SCHEDULE, q=q, first_stage=first, last_stage=last, tail_from=keep.tail_from,
                record_from=keep.recorded.start if keep.recorded else _NEVER, record_every=keep.recorded.step,
                rows_stride=int(stride(rows)), b_stride=int(stride(step.b)), weights_stride=int(stride(step.weights)),
                k=k, parts=parts, copies=copies,
                fold=min(power_above(copies / 4), WARP), sieve_rank=sieve.rank if sieve else 0,
                sieve_stride=int(stride(sieve and sieve.inverse_squares)), lag=lag * x.size,
            )  # fmt: skip
            args = (
                *self._arrays,
                plan.layout,
                factor and factor._arrays[0],
                factor_plan.layout,
                schedule,
                *arrays,
            )
            kernel((systems * parts,), (backend.threads,), args, shared_mem=shared_bytes)
        return Iterates(state[lag], state[1], state[2:stop], state[0])

    def gather(self, rows: Array, weights: Array | None) -> Array:
        systems, plan = self.count(weights), self._tiling()
        out = self.xp.zeros((systems, rows.size, self.n), self.work)
        args = (plan.layout, i64(systems), rows, i64(rows.size), weights, stride(weights), out)
        self.backend.launch_flat(self._kernel("rka_gather"), systems * rows.size * plan.lanes, *self._arrays, *args)
        return out

    def sketch(self, out: Array, key: int, first_row: int, weights: Array | None) -> None:
        (systems, height, _), plan = out.shape, self._tiling()
        sizes = map(i64, (systems, height // BANDS, first_row))
        args = (plan.layout, *sizes, np.uint64(key), weights, stride(weights), out)
        self.backend.launch_flat(self._kernel("rka_sketch"), systems * height * plan.lanes, *self._arrays, *args)

    def triangle(self, weights: Array | None, scale: Host) -> Array:
        backend, systems, n = self.backend, self.count(weights), self.n
        if not self._is_narrow(systems):
            return super().triangle(weights, scale)
        threads = min(-(-n // WARP) * WARP, backend.threads)
        resident = backend.processors * max(1, min(16, 1024 // threads))
        parts = max(1, min(resident // systems, self.m // max(8 * n, 256)))
        blocks, scales = min(systems * parts, resident), put_scale(backend, scale)
        Rs = self.xp.zeros((systems, parts * n, n), self.work)
        args = (
            self._tiling().layout, i64(systems), i32(parts), i32(_TRIANGLE_TILE_ROWS), weights, stride(weights),
            scales, stride(scales), Rs, self.xp.empty((blocks, _TRIANGLE_TILE_ROWS, n), self.work),
        )  # fmt: skip
        self._kernel("rka_triangle")((blocks,), (threads,), (*self._arrays, *args))
        return Rs if parts == 1 else CudaOperator(backend, Rs).triangle(None, np.ones((1, n)))
