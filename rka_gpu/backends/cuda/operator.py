"""A matrix on the GPU. Each primitive sizes a grid and launches a kernel. None waits for its result.

The blocks that share one system's rows are its *parts*, and the threads that share a row are its *lanes*. A kernel's
*stages* are the stretches between the barriers at which its blocks meet. A *sweep* reads A once, for the residual and
the gradient, with k right-hand sides. A *fused kernel* solves small systems whole.

Work that would keep one launch going for too long is cut into several launches: by rows, by systems or by iterations.
`layout.py` plans a block, and `effort.py` sizes a launch.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from ..base import (
    BANDS,
    FEW_VECTORS,
    Array,
    Augmented,
    Effort,
    Fits,
    Gram,
    Host,
    Iterates,
    Keep,
    Reduction,
    Scan,
    Sweep,
    all_ones,
    of_systems,
    spans,
)
from ..interface import Operator, Step, block_bytes, put_scale
from ..products import adjoint_product, compensated_sum, short_run
from ..reference import add_sweeps
from . import effort, products
from .gpu import Gpu
from .layout import SCHEDULE, WARP, Shape, Tiling, in_registers, power_above, record, stride, tiling
from .source import Variant
from .tracer import scanner

i32, i64 = np.int32, np.int64
#: Below this many entries an iteration, one block is quicker than a grid and its barriers.
_ONE_BLOCK_ENTRIES = 4096
#: The rows that a block of the QR kernel folds into its R at a time.
_TRIANGLE_TILE_ROWS = 64
#: The QR kernel is planned for at most this many blocks at once on each multiprocessor.
_TRIANGLE_BLOCKS_AN_SM = 16
#: It is planned for this many threads at once on each multiprocessor.
_TRIANGLE_THREADS_AN_SM = 1024
#: A part of a sparse iteration is worthwhile for this many entries of x, even if it gets few rows.
_UPDATED_BY_A_PART = 1024
#: The most threads for one small system.
_SMALL_THREADS = 128
#: An iteration that no chunk reaches.
_NEVER = 1 << 62


def _joined(parts: list[Array], axis: int) -> Array:
    """Return the results of successive launches as one array. That of a single launch is not copied."""
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=axis)


class CudaOperator(Operator):
    """A matrix that is whole on the GPU: dense, CSR, or the rays of a tomographic scan.

    `Operator` says what each primitive returns.
    """

    backend: Gpu

    def __init__(self, backend: Gpu, A: Any) -> None:
        super().__init__(backend, A)
        self.xp, self.small_bytes = backend.xp, backend.shared_limit
        self._shape = Shape(self.m, self.n, self.dtype, self.entries / self.m, self.sparse)
        # `_storage` is the kernels' first three arguments: the values, indices and row starts of a CSR matrix, or what
        # takes their place.
        if not self.stored:
            self._storage: tuple[Array, ...] = (backend.put(A.views), scanner(backend, A), None)
            self._shape = self._shape._replace(computed=True)
        elif self.sparse:
            self._storage = (A.data, A.indices, A.indptr)
            self._shape = self._shape._replace(wide_indices=A.indices.itemsize == 8)
        else:
            self._storage = (A[0, 0], None, None)  # the first row; the layout leads to the others
            system_stride, row_stride = (step // A.itemsize for step in A.strides[:2])
            self._shape = self._shape._replace(
                row_stride=row_stride, system_stride=system_stride if self.systems > 1 else 0, address=A.data.ptr
            )

    def _piece(self, span: slice) -> Self:
        """Return a view of a span of A's rows, for one launch. Use only its `m`, its `_arrays` and its tilings."""
        if span.stop - span.start == self.m:
            return self
        values, indices, starts = self._storage
        piece = copy.copy(self)
        piece.m = span.stop - span.start
        piece._shape = self._shape._replace(m=piece.m)
        if not self.stored:
            piece._storage = (values, scanner(self.backend, self.A, span.start), None)
        elif self.sparse:
            piece._storage = (values, indices, starts[span.start :])
        else:
            piece._storage = (self.A[0, span.start], None, None)
        return piece

    def _launches(self, row: Effort, blocks: int | None = None) -> Iterator[tuple[slice, Self]]:
        """Yield the span of rows and the `_piece` for each launch of a kernel that spends the effort `row` on a row."""
        return ((span, self._piece(span)) for span in spans(self.m, self.backend.per_launch(row, blocks)))

    def _rows_of(self, per_row: Array | None, span: slice) -> Array | None:
        """Return the contiguous part of an optional (L, count, …) array that goes with a span of rows."""
        if per_row is None or span.stop - span.start == per_row.shape[1]:
            return per_row
        return self.backend.put(per_row[:, span])

    def _tiling(self, k: int = 1, sum_arrays: int = 0) -> Tiling:
        """Return the plan by tiles of rows, for a kernel that adds up `sum_arrays` arrays of shape (k, n)."""
        return tiling(self._shape, self.backend.threads, self.backend.shared_limit, k, sum_arrays)

    def _projection_tiling(self, k: int, sum_arrays: int) -> Tiling:
        """Return the plan for a sweep or an iteration: rows in registers if k = 1 and they fit, and else tiles."""
        plan = self._tiling(k, sum_arrays)
        return in_registers(plan, self._shape, self.backend.threads, self.backend.shared_limit) if k == 1 else plan

    @cached_property
    def _lanes(self) -> int:
        """The number of threads that share a row."""
        return self._tiling().lanes

    def row_effort(self, k: int) -> Effort:
        """Return the effort of one row of a sweep or of an iteration, with k right-hand sides."""
        return effort.projection(self._shape, self._lanes, k)

    def _await_upload(self) -> None:
        """Make the work that is queued next wait for all of A. Only a subclass may still be uploading it."""

    @property
    def _arrays(self) -> tuple[Array, ...]:
        """A's three arguments for a kernel, once all of A is on its way to the device."""
        self._await_upload()
        return self._storage

    def _kernel(self, name: str, variant: Variant = None) -> Any:
        return self.backend.kernel(name, self.dtype, self.sparse, variant)

    def _blocks_per_system(self, kernel: Any, shared_bytes: int, systems: int, rows: int, least_rows: int) -> int:
        """Return the blocks for each system: enough to fill the device once, if each gets about `least_rows`."""
        one_wave = self.backend.resident_blocks(kernel, shared_bytes) // systems
        return max(1, min(one_wave, -(-rows // least_rows)))

    def _split_stages(self, kernel: Any, parts: int, stages: int, most: int) -> tuple[Any, Iterator[slice]]:
        """Return the launcher of a kernel whose blocks meet between stages, and the span of stages for each launch.

        A launch takes `most` stages; or only one, if several blocks have to meet and the device has no grid barrier.
        """
        if parts > 1 and not self.backend.cooperative:
            return kernel, spans(stages, 1)
        launcher = self.backend.cooperatively(kernel) if parts > 1 else kernel
        return launcher, spans(stages, most)

    def scan(self, weights: Array | None, scale: Host) -> Scan:
        """Return the row and column sums. Each part sums its own rows, and the parts' column sums are added up."""
        systems = self.count(weights)
        kernel = self._kernel("rka_scan")
        scales = put_scale(self.backend, scale)
        parts = self._blocks_per_system(kernel, 0, systems, self.m, least_rows=64)
        # Each column has a sum of squares and one of magnitudes. The parts of a sparse A share theirs, by atomics.
        columns = self.xp.zeros((systems, 1 if self.sparse else parts, 2 * self.n))
        row_squares = []
        row = effort.scan(self._shape, self._lanes).times(systems)
        for span, piece in self._launches(row, systems * parts):
            w = self._rows_of(weights, span)
            squares = self.xp.empty((systems, piece.m))
            args = piece._tiling().layout, i32(parts), w, stride(w), scales, stride(scales), squares, columns
            kernel((systems * parts,), (self.backend.threads,), (*piece._arrays, *args))
            row_squares.append(squares)
        return Scan(_joined(row_squares, 1), *self.backend.fold(columns).reshape(systems, 2, self.n).swapaxes(0, 1))

    def _sweeps(self, x: Array, b: Array, weights: Array, rows: Array, only_energies: bool) -> Iterator[Any]:
        """Yield the `Sweep` of each launch's rows, or with `only_energies` their `row_energies`."""
        backend = self.backend
        systems, k, n = x.shape
        count = self.m if rows is None else rows.shape[1]
        plan = self._tiling(k) if only_energies else self._projection_tiling(k, sum_arrays=2)
        kernel = self._kernel("rka_sweep", plan.width)
        vectors = backend.put(x)
        # A part's sums take 2 k rows' worth of memory, so it should read many more than that.
        parts = self._blocks_per_system(kernel, plan.shared_bytes, systems, count, max(plan.tile_rows, 16 * k))
        row = self.row_effort(k).times(systems)
        for span in spans(count, backend.per_launch(row, systems * parts)):
            # A launch gets a span of A, b and the weights; or all of those, and a span of the list of rows.
            length = span.stop - span.start
            listed = self._rows_of(rows, span)
            piece = self._piece(span) if rows is None else self
            rhs, w = (self._rows_of(array, span) if rows is None else array for array in (b, weights))
            gradients = moments = energies = None
            if only_energies:
                energies = self.xp.empty((systems, length))
            else:
                # Each part has its sums and their rounding errors. The parts of a sparse A share one sum, by atomics.
                gradients = self.xp.zeros((systems, 1 if self.sparse else 2 * parts, k * n), self.work)
                moments = self.xp.zeros((systems, parts, 2 * k))
            args = (
                plan.layout, listed, stride(listed), i64(length), i32(parts), i32(k), vectors, rhs, stride(rhs),
                w, stride(w), gradients, moments, energies,
            )  # fmt: skip
            kernel((systems * parts,), (backend.threads,), (*piece._arrays, *args), shared_mem=plan.shared_bytes)
            if only_energies:
                yield energies
            else:
                gradient, sums = backend.fold(gradients), backend.fold(moments)
                yield Sweep(gradient.reshape(x.shape), *sums.reshape(systems, 2, -1).swapaxes(0, 1))

    def sweep(self, x: Array, b: Array | None, weights: Array | None, rows: Array | None = None) -> Sweep:
        """Sweep by our kernel; or by cuBLAS, for a dense A with many right-hand sides."""
        if x.shape[1] > FEW_VECTORS and not self.sparse and (rows is None or len(rows) == 1):
            blocks = self._dense_blocks(None, rows, width=x.shape[1] * len(x) // self.systems)
            return add_sweeps(self._sweep_by_products(*block, x, b, weights) for block in blocks)
        return add_sweeps(self._sweeps(x, b, weights, rows, only_energies=False))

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
        """Return the Gram matrix. Rows that need no weights, scale or conversion are multiplied where they are."""
        unchanged = weights is None and rows is None and not single and all_ones(scale) and self.dtype == self.work
        if not unchanged or self.sparse or self.systems > 1 or not products.readable(self.A):
            return super().gram(weights, scale, rows, single, x, b)
        self._await_upload()
        backend, run = self.backend, self.gram_runs[0]  # the rows that are summed at once in double precision
        runs_at_once = max(block_bytes(backend) // (self.n**2 * self.work.itemsize), 1)
        height = run * runs_at_once
        matrix = compensated_sum(products.gram(backend, self.A[0, span], run) for span in spans(self.m, height))
        return Gram(matrix[None], None, reads=1) if x is None else Gram(matrix[None], self.sweep(x, b, None), reads=2)

    def _adjoint_product(self, U: Array, V: Array) -> Array:
        """Return UᴴV for (L, rows, ·) blocks, summed in short runs of rows."""
        if max(len(U), len(V)) > 1:
            return adjoint_product(U, V, short_run(self.n))
        pair = self.backend.put(U[0]), self.backend.put(V[0])
        return products.adjoint_products(self.backend, [pair], short_run(self.n))[0][None]

    def _sweep_by_products(self, rows: Array, A: Array, x: Array, b: Array | None, weights: Array | None) -> Sweep:
        """Return the sweep over a dense block A, whose row numbers are `rows`, by two matrix products."""
        residual = -(A @ x.swapaxes(1, 2)) if b is None else b.take(rows, axis=1) - A @ x.swapaxes(1, 2)
        weighted = residual if weights is None else residual * weights.take(rows, axis=1)[:, :, None]
        squares = (weighted.conj() * residual).real
        moments = (self.backend.reduce(squares, how) for how in (Reduction.SUM, Reduction.SQUARES))
        return Sweep(self._adjoint_product(A, weighted).swapaxes(1, 2), *moments)

    def _small_launches(self, name: str, systems: int, k: int, damp: Host) -> Iterator[tuple[slice, Any, Any]]:
        """Yield (span of systems, arguments for their damping, launcher) for each launch of a fused kernel.

        The launcher supplies A, its layout and k, and takes the kernel's other arguments.
        """
        m, n = self.m, self.n
        kernel = self._kernel(name)
        layout = self._tiling().layout
        damps = self.backend.put(damp) if damp.size > 1 and damp.any() else None
        threads = min(power_above(max(m, WARP)), _SMALL_THREADS)
        shared_bytes = (m + n) * (n + 3) * self.work.itemsize
        self._await_upload()

        def launch(some: slice, *args: Any) -> None:
            first = of_systems(self.A, some)[0, 0]
            kernel((some.stop - some.start,), (threads,), (first, layout, i32(k), *args), shared_mem=shared_bytes)

        for some in spans(systems, self.backend.per_launch(effort.small_solve(self._shape, threads, k))):
            own = of_systems(damps, some)
            # The kernel takes the one number if the array is None. Its step between columns is 0 if they share a value.
            damping = np.float64(damp[0, 0]), own, stride(own), i32(damp.shape[1] > 1)
            yield some, damping, partial(launch, some)

    def solve_small(self, b: Array, weights: Array | None, damp: Host, single: bool) -> Fits:
        """Solve each small system in one block, by the fused kernel."""
        xp = self.xp
        systems, _, k = b.shape
        x = xp.empty((systems, k, self.n), self.work)
        evidence = []  # for each launch, the fields of `Fits` after x
        for some, damping, launch in self._small_launches("rka_solve_small", systems, k, damp):
            w = of_systems(weights, some)
            evidence.append(xp.empty((len(Fits._fields) - 1, some.stop - some.start, k)))
            launch(b[some], w, stride(w), *damping, i32(single), x[some], evidence[-1])
        return Fits(x, *_joined(evidence, 1))

    def solve_augmented(self, b: Array | None, g: Array, damp: Host, single: bool) -> Augmented:
        """Solve each small augmented system in one block, by the fused kernel."""
        xp = self.xp
        systems, k, n = g.shape
        g = self.backend.put(g)
        vectors = (xp.empty((systems, k, length), self.work) for length in (n, self.m, n))
        out = Augmented._make([*vectors, xp.empty((systems, n)), xp.empty((systems, 1))])
        for some, damping, launch in self._small_launches("rka_solve_augmented", systems, k, damp):
            launch(of_systems(b, some), g[some], *damping, i32(single), *(array[some] for array in out))
        return out

    def row_energies(self, x: Array, weights: Array | None, b: Array | None = None, rows: Array | None = None) -> Array:
        return _joined(list(self._sweeps(x, b, weights, rows, only_energies=True)), 1)

    def iterate(self, x: Array, rows: Array, step: Step, keep: Keep) -> Iterates | None:
        """Run the iterations, as many in a launch as its length allows.

        Return None if even one iteration is too long. The general loop then runs it as a sweep, which can be cut.
        Below, q rows are drawn for each iteration, and `factor` is the preconditioner's, if there is one.
        """
        backend = self.backend
        systems, k, n = x.shape
        _, iterations, q = rows.shape
        factor, sieve, momentum = step.factor, step.sieve, step.momentum
        assert factor is None or isinstance(factor, CudaOperator)

        # Choose the kernel and its grid. One kernel reads both A and the factor, so wide loads have to suit both.
        plan = self._tiling(k, sum_arrays=1) if sieve else self._projection_tiling(k, sum_arrays=1)
        factor_plan = plan if factor is None else factor._tiling(k, sum_arrays=1)
        width = plan.width and plan.width._replace(packed=self._shape.packed and (factor or self)._shape.packed)
        shared_bytes = plan.shared_bytes if width else max(plan.shared_bytes, factor_plan.shared_bytes)
        variant: Variant = "sieve" if sieve else width
        kernel = self._kernel("rka_iterate", variant)
        parts = 1
        if k * max(q * self._shape.row_entries, n) > _ONE_BLOCK_ENTRIES:
            # A sparse iteration may have more work in updating x than in its rows.
            sparse_rows = max(1, min(plan.tile_rows, q * _UPDATED_BY_A_PART // n))
            least_rows = sparse_rows if self.sparse else max(plan.tile_rows, 2 * k)
            parts = self._blocks_per_system(kernel, shared_bytes, systems, q, least_rows)
        copies = 1 if self.sparse and factor is None else parts  # of the partial sums; atomics share one

        # Cut the iterations into launches. kernels/iterate.cu describes the stages of an iteration.
        work = self.row_effort(k).times(q * (2 if sieve else 1))  # a sieve first reads the rows for their distances
        if factor is not None:
            work = work.plus(factor.row_effort(k).times(factor.m))
        work = work.plus(effort.update(n, k, parts, copies)).times(systems)
        if backend.launches_for(work, systems * parts) > 1:
            return None
        plain_stages = 3 if sieve else 2  # the distances if there is a sieve, the projections, and the update of x
        stages = 4 if factor else plain_stages
        most = stages * backend.per_launch(work, systems * parts)
        kernel, launches = self._split_stages(kernel, parts, stages * iterations, most)

        coefficients = np.empty((systems, k, 4))
        for place, values in enumerate((step.gain, step.damp[:, None], momentum.beta if momentum else 0, step.scale)):
            coefficients[..., place] = values
        bounds = None if step.bounds is None else self.xp.broadcast_to(backend.put(step.bounds), (2, *x.shape))

        # The state is y, the tail sum, the history, and then x. Without momentum, x is y.
        history_stop = 2 + len(keep.recorded)
        x_at = history_stop if momentum else 0
        state = self.xp.zeros((history_stop + (1 if momentum else 0), *x.shape), self.work)
        state[x_at] = x
        if momentum:
            state[0] = backend.put(momentum.y)

        placed = [None if array is None else backend.put(array) for array in (coefficients, step.forcing, bounds)]
        scratch = self.xp.zeros((systems, copies + 1, k * n), self.work)  # the partial sums, and the step
        fold_lanes = min(power_above(copies / 4), WARP)  # the threads that add up one entry's partial sums
        inverse_squares = sieve and sieve.inverse_squares
        distances = sieve and self.xp.empty((systems, q))
        arrays = rows, step.b, step.weights, *placed, state, scratch, inverse_squares, distances
        for launch in launches:
            schedule = record(
                SCHEDULE, q=q, first_stage=launch.start, last_stage=launch.stop, tail_from=keep.tail_from,
                record_from=keep.recorded.start if keep.recorded else _NEVER, record_every=keep.recorded.step,
                rows_stride=int(stride(rows)), b_stride=int(stride(step.b)), weights_stride=int(stride(step.weights)),
                k=k, parts=parts, copies=copies, fold=fold_lanes, sieve_rank=sieve.rank if sieve else 0,
                sieve_stride=int(stride(inverse_squares)), lag=x_at * x.size,
            )  # fmt: skip
            args = *self._arrays, plan.layout, factor and factor._arrays[0], factor_plan.layout, schedule, *arrays
            kernel((systems * parts,), (backend.threads,), args, shared_mem=shared_bytes)
        return Iterates(x=state[x_at], tail_sum=state[1], history=state[2:history_stop], y=state[0])

    def gather(self, rows: Array, weights: Array | None) -> Array:
        systems = self.count(weights)
        plan = self._tiling()
        out = self.xp.zeros((systems, rows.size, self.n), self.work)
        args = (plan.layout, i64(systems), rows, i64(rows.size), weights, stride(weights), out)
        self.backend.launch_flat(self._kernel("rka_gather"), systems * rows.size * plan.lanes, *self._arrays, *args)
        return out

    def sketch(self, out: Array, key: int, first_row: int, weights: Array | None) -> None:
        """Add the sketch of A to `out`, with a group of lanes for each row of the sketch."""
        systems, height, _ = out.shape
        plan = self._tiling()
        kernel = self._kernel("rka_sketch")
        threads = systems * height * plan.lanes
        row = effort.sketch(self._shape, plan.lanes).times(systems)
        for span, piece in self._launches(row, -(-threads // self.backend.threads)):
            w = self._rows_of(weights, span)
            sizes = map(i64, (systems, height // BANDS, first_row + span.start))
            args = (piece._tiling().layout, *sizes, np.uint64(key), w, stride(w), out)
            self.backend.launch_flat(kernel, threads, *piece._arrays, *args)

    def triangle(self, weights: Array | None, scale: Host) -> Array:
        """Return R, by our kernel if A is narrow: each part factors its rows, and their Rs are factored again."""
        backend, n = self.backend, self.n
        systems = self.count(weights)
        if not self._is_narrow(systems):
            return super().triangle(weights, scale)
        threads = min(-(-n // WARP) * WARP, backend.threads)
        resident = backend.processors * max(1, min(_TRIANGLE_BLOCKS_AN_SM, _TRIANGLE_THREADS_AN_SM // threads))
        least_rows = max(8 * n, 256)  # a part leaves n rows to be factored again, so it should take many more
        parts = max(1, min(resident // systems, self.m // least_rows))
        blocks = min(systems * parts, resident)
        scales = put_scale(backend, scale)
        Rs = self.xp.zeros((systems, parts * n, n), self.work)
        tiles = self.xp.empty((blocks, _TRIANGLE_TILE_ROWS, n), self.work)
        for span, piece in self._launches(effort.triangle(self._shape, threads).times(systems), blocks):
            w = self._rows_of(weights, span)
            sizes = i64(systems), i32(parts), i32(_TRIANGLE_TILE_ROWS)
            args = piece._tiling().layout, *sizes, w, stride(w), scales, stride(scales), Rs, tiles
            self._kernel("rka_triangle")((blocks,), (threads,), (*piece._arrays, *args))
        return Rs if parts == 1 else CudaOperator(backend, Rs).triangle(None, np.ones((1, n)))
