"""The back end "auto" without a GPU: the cpu back end, with the NumPy reference in place of kernels not yet compiled.

`tiers` chooses between the two for each primitive. The plan is always that of the cpu back end, so a seed gives the
same method and the same drawn rows whatever has been compiled. Only the rounding errors differ.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cached_property, partial, reduce
from operator import iadd
from typing import Any, NamedTuple

import numpy as np

from ..active_set import BoxProblems, Minimisers
from ..base import Access, Host, Reduction, spans
from ..interface import Operator
from ..rays import Rays
from ..reference import HOST, NumpyOperator
from ..tracer import Tracer
from ..variation import Images
from . import CpuBackend, tiers

#: The seconds that the reference takes, roughly, for each entry of a dense A in one primitive.
_DENSE_SECONDS = 1e-8
#: The seconds that the reference takes, roughly, for each entry of a sparse A or of a tomographic scan.
_SPARSE_SECONDS = 1e-7


class _ReferenceFactors(NamedTuple):
    """Packed factors in the reference's layout, which the kernel cannot read."""

    array: Host


class TieredBackend(CpuBackend):
    """The cpu back end, with each kernel replaced by its reference until compiling pays."""

    def active(self, remedy: str = "") -> AbstractContextManager[Any]:
        return tiers.call()

    def ran_on(self) -> str:
        """Return "numpy" if the current call still lacks a kernel, and "cpu" otherwise."""
        return HOST.name if tiers.used_reference() else self.name

    def operator(self, A: Any, access: Access = Access.DRAWS, reserve: int | None = None) -> Operator:
        return _TieredOperator(super().operator(A, access, reserve))

    def tracer(self, rays: Rays) -> Tracer:
        return _TieredTracer(super().tracer(rays))

    def proximal_step(self, images: Images, shape: tuple[int, ...], strength: Host, beta: float, in_tail: bool) -> None:
        arguments = images, shape, strength, beta, in_tail
        kernel = partial(super().proximal_step, *arguments)
        reference = partial(HOST.proximal_step, *arguments)
        tiers.kernel_or_reference(("proximal_step", images.x.dtype), kernel, reference)

    def draw(self, key: int, systems: int, start: int, count: int, m: int, table: Host | None, shuffled: bool) -> Host:
        arguments = key, systems, start, count, m, table, shuffled
        return tiers.kernel_or_reference("draw", partial(super().draw, *arguments), partial(HOST.draw, *arguments))

    def reduce(self, values: Host, how: Reduction, weights: Host | None = None) -> Host:
        arguments = values, how, weights
        return tiers.kernel_or_reference(
            "reduce", partial(super().reduce, *arguments), partial(HOST.reduce, *arguments)
        )

    def factor_packed(self, matrices: Host, floor: float) -> Any:
        kernel = partial(super().factor_packed, matrices, floor)
        return tiers.kernel_or_reference(
            "factor_packed", kernel, lambda: _ReferenceFactors(HOST.factor_packed(matrices, floor))
        )

    def substitute(self, factors: Any, vectors: Host) -> tuple[Host, Host]:
        if isinstance(factors, _ReferenceFactors):
            return HOST.substitute(factors.array, vectors)
        return super().substitute(factors, vectors)

    def minimise(self, programmes: BoxProblems, late: Callable[[], bool]) -> Minimisers:
        """Run the active-set method. The reference's time cannot be predicted, so it is stopped once compiling pays."""

        def reference() -> Minimisers:
            found = HOST.minimise(programmes, lambda: late() or tiers.compiling_pays())
            broken_off = not found.finished[programmes.floor < np.inf].all() and tiers.compiling_pays() and not late()
            return self.minimise(programmes, late) if broken_off else found  # the second try uses the kernel

        return tiers.kernel_or_reference("minimise", partial(super().minimise, programmes, late), reference)


def _tiered_product(name: str) -> Any:
    """Return a method that runs the named product on the compiled tracer or on the reference."""

    def method(tracer: _TieredTracer, first: Host, *others: Any) -> Any:
        return tiers.kernel_or_reference(
            (name, first.dtype),
            lambda: getattr(tracer.compiled, name)(first, *others),
            lambda: getattr(Tracer, name)(tracer, first, *others),
            tracer.rays.nnz * _SPARSE_SECONDS,
        )

    return method


class _TieredTracer(Tracer):
    """A tracer whose products fall back on the reference until they are compiled."""

    def __init__(self, compiled: Tracer) -> None:
        super().__init__(compiled.rays)
        self.compiled = compiled

    add_projections = _tiered_product("add_projections")
    backward = _tiered_product("backward")
    forward = _tiered_product("forward")


class _Reference(NumpyOperator):
    """The reference operator, whose Gram matrix sums no more rows without compensation than the kernel does."""

    def _square(self, block: Host, run: int) -> Host:
        square = super()._square
        longest = min(self.gram_runs)
        if run <= longest:
            return square(block, run)
        return reduce(iadd, (square(block[:, span], longest) for span in spans(block.shape[1], longest)))


def _tiered(primitive: str) -> Any:
    """Return a method that runs the named primitive on the compiled operator or on the reference."""

    def method(op: _TieredOperator, *arguments: Any, **keywords: Any) -> Any:
        return tiers.kernel_or_reference(
            (primitive, type(op.compiled), op.dtype),
            lambda: getattr(op.compiled, primitive)(*arguments, **keywords),
            lambda: getattr(op.reference, primitive)(*arguments, **keywords),
            op.systems * op.entries * (_SPARSE_SECONDS if op.sparse else _DENSE_SECONDS),
        )

    return method


class _TieredOperator(Operator):
    """An operator of the cpu back end whose primitives fall back on the reference until they are compiled."""

    def __init__(self, compiled: Operator) -> None:
        super().__init__(compiled.backend, compiled.A)
        self.compiled = compiled
        self.streamed, self.direct, self.pairs_pay = compiled.streamed, compiled.direct, compiled.pairs_pay
        self.small_bytes, self.gram_runs = compiled.small_bytes, compiled.gram_runs

    @property
    def storage(self) -> Any:
        """The matrix as kernels see it. The RKA kernel reads this when the operator is its preconditioner's factor."""
        return self.compiled.storage  # type: ignore[attr-defined]

    @cached_property
    def reference(self) -> Operator:
        reference = _Reference(self.backend, self.A)
        reference.gram_runs = self.gram_runs
        return reference

    descend = _tiered("descend")
    gather = _tiered("gather")
    gram = _tiered("gram")
    iterate = _tiered("iterate")
    row_energies = _tiered("row_energies")
    row_squares = _tiered("row_squares")
    scan = _tiered("scan")
    sketch = _tiered("sketch")
    solve_augmented = _tiered("solve_augmented")
    solve_small = _tiered("solve_small")
    sparse_gram = _tiered("sparse_gram")
    sweep = _tiered("sweep")
    triangle = _tiered("triangle")
