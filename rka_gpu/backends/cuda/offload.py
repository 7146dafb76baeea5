"""A host matrix for which the GPU has no room. Every array stays on the host, and the GPU works on pieces.

Every pass crosses the bus, each piece being copied while the one before is in use. A primitive whose x or n × n result
does not fit on the GPU either runs on the CPU.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cached_property
from typing import Any

from ..active_set import BoxProblems, Minimisers
from ..base import MAPPED_PIECE_BYTES, Access, Array, Gram, Host, Iterates, Keep, Scan, Sieve, Speeds, Sweep, is_sparse
from ..interface import Backend, Operator, Step
from ..reference import HOST
from ..streamed import StreamedOperator
from . import transfer
from .gpu import Gpu

#: A piece takes this share of the free memory. Two are held at once, and a QR factorisation copies one four times.
_PIECE_SHARE = 1 / 12
#: The limit on a piece, however much memory is free.
_LARGEST_PIECE_BYTES = 256 << 20
#: A primitive runs on the host if the arrays that it holds beside the pieces need over this share of the free memory.
_FIXED_SHARE = 1 / 3
#: The copies of x in a sweep or an iteration: itself, the sums and their rounding errors, bounds, and so on.
_COPIES_OF_X = 10
#: The n × n arrays that are held in forming a Gram matrix or a QR factor.
_COPIES_OF_A_FACTOR = 8
#: A few passes of NumPy over a dense A of this size take as long as compiling the CPU's kernels does.
_ENTRIES_THAT_REPAY_COMPILING = 3e8
#: The nominal bytes a second over PCIe 3.0 × 16, for the planner.
BUS_BYTES = 12e9


class Offloading(Backend):
    """A back end whose arrays are the host's, and whose GPU works only on the pieces of a streamed matrix."""

    name = "cuda"

    def __init__(self, gpu: Gpu, host: Backend) -> None:
        self.gpu, self.host, self.run_rows_a_column = gpu, host, gpu.run_rows_a_column

    def active(self, remedy: str = "") -> AbstractContextManager[Any]:
        return self.gpu.active(remedy)

    def speeds(self) -> Speeds:
        host = self.host.speeds()
        return self.gpu.speeds()._replace(bytes=BUS_BYTES, lapack=host.lapack, busy_entries=0, singular=host.singular)

    def operator(self, A: Any, access: Access = Access.DRAWS, reserve: int | None = None) -> Operator:
        return self.host.operator(A)

    def draw(self, key: int, systems: int, start: int, count: int, m: int, table: Host | None, shuffled: bool) -> Host:
        return self.host.draw(key, systems, start, count, m, table, shuffled)

    def minimise(self, programmes: BoxProblems, late: Callable[[], bool]) -> Minimisers:
        return self.host.minimise(programmes, late)

    def stream(self, pieces: Iterator[Any]) -> Iterator[Any]:
        gpu = self.gpu
        return (_Piece(gpu.operator(piece)) for piece in transfer.prefetched(gpu.xp, gpu.cupyx, pieces))


class _Piece:
    """The primitives of a piece on the GPU, for arguments and results on the host."""

    def __init__(self, op: Any) -> None:
        self.op, self.get, self.fetch = op, op.backend.get, op.backend.fetch

    def put(self, array: Host | None) -> Array:
        return None if array is None else self.op.backend.put(array)

    def scan(self, weights: Host | None, scale: Host) -> Scan:
        return Scan(*self.fetch(*self.op.scan(self.put(weights), scale)))

    def sweep(self, x: Host, b: Host | None, weights: Host | None) -> Sweep:
        return Sweep(*self.fetch(*self.op.sweep(self.put(x), self.put(b), self.put(weights))))

    def gram(self, weights: Host | None, scale: Host, rows: None, single: bool, x: Host | None, b: Host | None) -> Gram:
        matrix, sweep, _ = self.op.gram(self.put(weights), scale, rows, single, self.put(x), self.put(b))
        return Gram(self.get(matrix), sweep and Sweep(*self.fetch(*sweep)), 1)

    def row_energies(self, x: Host, weights: Host | None, b: Host | None = None, rows: Host | None = None) -> Host:
        return self.get(self.op.row_energies(*map(self.put, (x, weights, b, rows))))

    def iterate(self, x: Host, rows: Host, step: Step, keep: Keep) -> Iterates | None:
        factor = step.factor and self.op.backend.operator(step.factor.A)
        sieve = step.sieve and Sieve(step.sieve.rank, self.put(step.sieve.inverse_squares))
        step = replace(step, b=self.put(step.b), weights=self.put(step.weights), factor=factor, sieve=sieve)
        iterates = self.op.iterate(self.put(x), self.put(rows), step, keep)
        return iterates and Iterates(*self.fetch(*iterates))

    def triangle(self, weights: Host | None, scale: Host) -> Host:
        return self.get(self.op.triangle(self.put(weights), scale))


def _compiled_host() -> Backend:
    """Return the `cpu` back end. It is imported here, so that only the calls that need Numba load it."""
    from ..cpu import CpuBackend

    return CpuBackend()


class OffloadedOperator(StreamedOperator):
    """A host matrix that is streamed through the GPU, for each primitive that the GPU has room for."""

    def __init__(self, gpu: Gpu, A: Any) -> None:
        # For a dense A the host mostly draws rows, which does not repay Numba. For a sparse A it forms the Gram matrix.
        backend = Offloading(gpu, _compiled_host() if is_sparse(A) else HOST)
        super().__init__(backend, A, 1)  # `_gpu_or_host` sets the size of the pieces for each primitive
        self._gpu = gpu

    @cached_property
    def _on_host(self) -> StreamedOperator:
        """A on the host's cores, for the primitives that the GPU has no room for."""
        repays = self.sparse or self.systems * self.entries >= _ENTRIES_THAT_REPAY_COMPILING
        return StreamedOperator(_compiled_host() if repays else HOST, self.A, MAPPED_PIECE_BYTES)

    def _gpu_or_host(self, fixed_bytes: int, systems: int) -> Any:
        """Size the pieces for the free memory, and return the operator that is to run a primitive.

        That is the one on the GPU if it has room for `fixed_bytes` beside the pieces, and otherwise `_on_host`.
        """
        free = self._gpu.spare_bytes()
        self.piece_bytes = int(min(free * _PIECE_SHARE, _LARGEST_PIECE_BYTES))
        holds_a_row = 16 * systems * self.n <= self.piece_bytes  # at the 16 bytes of the widest dtype
        fits = fixed_bytes <= free * _FIXED_SHARE and holds_a_row
        return super() if fits else self._on_host  # the base class's methods stream A through the GPU

    def _factor_bytes(self, systems: int) -> int:
        """Return the memory that forming the Gram matrices or the QR factors takes, beside the pieces."""
        return _COPIES_OF_A_FACTOR * systems * self.n**2 * self.work.itemsize

    def scan(self, weights: Host | None, scale: Host) -> Scan:
        systems = self.count(weights)
        return self._gpu_or_host(_COPIES_OF_X * 8 * systems * self.n, systems).scan(weights, scale)

    def sweep(self, x: Host, b: Host | None, weights: Host | None, rows: Host | None = None) -> Sweep:
        return self._gpu_or_host(_COPIES_OF_X * x.nbytes, len(x)).sweep(x, b, weights, rows)

    def gram(
        self, weights: Host | None, scale: Host, rows: Host | None, single: bool, x: Host | None, b: Host | None
    ) -> Gram:
        systems = self.count(weights) if x is None else len(x)
        fixed = self._factor_bytes(systems) + (0 if x is None else _COPIES_OF_X * x.nbytes)
        return self._gpu_or_host(fixed, systems).gram(weights, scale, rows, single, x, b)

    def sparse_gram(self, weights: Host | None, scale: Host, most: float) -> Any:
        """Form the sparse Gram matrix on the host, where A is, and where its factor will be made."""
        return self._on_host.sparse_gram(weights, scale, most)

    def row_energies(self, x: Host, weights: Host | None, b: Host | None = None, rows: Host | None = None) -> Host:
        return self._gpu_or_host(x.nbytes, len(x)).row_energies(x, weights, b, rows)

    def iterate(self, x: Host, rows: Host, step: Step, keep: Keep) -> Iterates | None:
        factor_bytes = step.factor.A.nbytes if step.factor else 0
        fixed = (_COPIES_OF_X + len(keep.recorded)) * x.nbytes + factor_bytes
        return self._gpu_or_host(fixed, len(x)).iterate(x, rows, step, keep)

    def gather(self, rows: Host, weights: Host | None) -> Host:
        return self._on_host.gather(rows, weights)

    def sketch(self, out: Host, key: int, first_row: int, weights: Host | None) -> None:
        """Add to the sketch, which stays on the GPU through all the pieces."""
        if self._gpu_or_host(out.nbytes, len(out)) is self._on_host:
            return self._on_host.sketch(out, key, first_row, weights)
        on_gpu = self._gpu.put(out)
        for span, piece, w in self._pieces(1, weights):
            piece.op.sketch(on_gpu, key, first_row + span.start, piece.put(w))
        out[...] = self._gpu.get(on_gpu)

    def triangle(self, weights: Host | None, scale: Host) -> Host:
        systems = self.count(weights)
        return self._gpu_or_host(self._factor_bytes(systems), systems).triangle(weights, scale)
