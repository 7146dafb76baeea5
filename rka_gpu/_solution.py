"""x and its figures for some targets. Solutions are joined into one, and that makes the `Result`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from ._inputs.layout import Layout
from ._inputs.matrix import Matrix
from ._inputs.right_sides import RightSides
from ._monitor import CODE, STATUSES, Monitor
from ._result import Deferred, Result, Status
from .backends.base import Array, Host, on_gpu
from .backends.interface import Backend
from .backends.reference import HOST

#: Some systems or some targets: a span, or their numbers.
Index = slice | Host
ALL = slice(None)


class Figures(NamedTuple):
    """(B, k) arrays on the host, with the meaning of the fields of `Result`."""

    residual_norm: Host
    error_estimate: Host


def site_of_x(matrix: Matrix, layout: Layout) -> Backend:
    """Where the caller's x is put together: on the device that the caller will get it on, or else on the host."""
    space, export = matrix.space, layout.export
    return space if space.xp is not np and export and export.gpu == space.xp.cuda.Device().id else HOST


def _cells(systems: Index, targets: Index, place: Callable[[Host], Array] = np.asarray) -> tuple[Any, Any]:
    """The indices of the first and the last axis that pick each of those targets in each of those systems."""
    rows, columns = (index if isinstance(index, slice) else place(index) for index in (systems, targets))
    both_listed = not isinstance(systems, slice) and not isinstance(targets, slice)
    return rows[:, None] if both_listed else rows, columns  # type: ignore[index]


@dataclass
class Solution:
    """For B systems with k targets each, in the caller's units."""

    x: Array  # (B, n, k)
    codes: Host  # (B, k): of the status
    #: A large batch's figures would take longer than its kernel, so they are worked out when they are first wanted.
    figures: Callable[[], Figures]
    rank: Host  # it broadcasts to (B, k), and is −1 where it was not found
    #: What a warning should add to the status.
    advice: str = ""

    @classmethod
    def of(cls, x: Array, codes: Host, residual_norm: Host, error_estimate: Host, rank: Host | int = -1) -> Solution:
        figures = Figures(residual_norm, error_estimate)
        return cls(x, codes, lambda: figures, np.full(codes.shape, rank, np.int32))

    @classmethod
    def blank(cls, site: Backend, shape: tuple[int, int, int], dtype: np.dtype, status: Status) -> Solution:
        """With that status, and NaN in x and in the figures."""
        grid = shape[0], shape[2]
        return cls.of(site.xp.full(shape, np.nan, dtype), np.full(grid, CODE[status]), *np.full((2, *grid), np.nan))

    @classmethod
    def of_run(
        cls, rhs: RightSides, site: Backend, x: Array, codes: Host, residual: Host, error: Host, in_range: bool = False
    ) -> Solution:
        """From the (B, k, n) x of a run and its figures, in the run's units. x may be known to be `in_range`."""
        x, units = x if site.xp is not np else rhs.matrix.space.get(x), rhs.units
        if not in_range:
            lost = ~rhs.representable(x) & (codes != CODE[Status.DIVERGED])
            codes, error = np.where(lost, CODE[Status.OUT_OF_RANGE], codes), np.where(lost, np.inf, error)
        if rhs.split:  # converged only if both the real and the imaginary part are
            codes = np.maximum(codes[:, ::2], codes[:, 1::2])
        figures = cache(lambda: Figures(units.norms(residual), units.relative(error)))
        return cls(rhs.unpack(x), codes, figures, np.full((1, 1), -1))

    @property
    def converged(self) -> Host:
        return self.codes == CODE[Status.CONVERGED]

    def demote(self, chosen: Host | bool, status: Status) -> None:
        """Give that status to those of the chosen solutions that have converged."""
        self.codes = np.where(chosen & self.converged, CODE[status], self.codes)

    def put(self, space: Backend, systems: Index, targets: Index, part: Solution) -> None:
        """Take the part's results for those targets of those systems. This must have a rank for each solution."""
        site = space if on_gpu(self.x) else HOST
        x = site.cast(space.put(part.x) if site is space else space.get(part.x), self.x.dtype)
        self.x.swapaxes(1, 2)[_cells(systems, targets, site.put)] = x.swapaxes(1, 2)
        ours, theirs = ((whole.codes, whole.rank, *whole.figures()) for whole in (self, part))
        for own, other in zip(ours, theirs, strict=True):
            own[_cells(systems, targets)] = other
        self.advice = self.advice or part.advice

    def mark(self, systems: Index, targets: Index, status: Status) -> None:
        self.codes[_cells(systems, targets)] = CODE[status]

    def clear(self, site: Backend, chosen: Host, status: Status) -> None:
        """Give the chosen (B, k) solutions that status, and NaN in x and in the figures."""
        self.x, self.codes[chosen] = np.where(site.put(chosen[:, None, :]), np.nan, self.x), CODE[status]
        for figure in self.figures():
            figure[chosen] = np.nan

    def of_targets(self, targets: slice) -> Solution:
        """The results for those targets, with figures of its own."""
        codes, rank = self.codes[:, targets].copy(), np.broadcast_to(self.rank, self.codes.shape)[:, targets]
        residual_norm, error_estimate = (figure[:, targets].astype(float) for figure in self.figures())
        part = Solution.of(self.x[:, :, targets], codes, residual_norm, error_estimate, rank)
        part.advice = self.advice
        return part

    def transposed(self) -> Solution:
        """With its systems as targets, and its targets as systems."""
        residual_norm, error_estimate = self.figures()
        other = Solution.of(self.x.swapaxes(0, 2), self.codes.T, residual_norm.T, error_estimate.T, self.rank.T)
        other.advice = self.advice
        return other

    def result(
        self, monitor: Monitor, matrix: Matrix, seed: int, history: Host | None = None, each_has_a_rank: bool = False
    ) -> Result:
        """For all targets of the call that the monitor has watched. It holds neither A nor b."""
        layout, codes, figures, rank = monitor.layout, self.codes, self.figures, self.rank

        def field(compute: Callable[[], Any]) -> Any:
            return Deferred(compute) if layout.lead or layout.columns else compute()

        x, shown_rank = layout.unfolded(self.x), None
        if each_has_a_rank:
            rank = np.where(codes == CODE[Status.NO_DATA], 0, rank)
        if rank.size and rank.min() >= 0:
            shown = partial(layout.figures, rank) if each_has_a_rank else partial(layout.of_each_system, rank[:, 0])
            shown_rank = field(shown)
        return Result(
            x=layout.export(x) if layout.export else x,
            converged=layout.figures(self.converged),
            status=field(lambda: layout.figures(STATUSES[codes])),
            residual_norm=field(lambda: layout.figures(figures().residual_norm)),
            error_estimate=field(lambda: layout.figures(figures().error_estimate)),
            rank=shown_rank,
            iterations=monitor.iterations,
            passes=monitor.passes,
            q=monitor.q,
            alpha=field(partial(layout.of_each_system, np.asarray(monitor.alpha, float))),
            method=" + ".join(monitor.stages or ["sweep"]) + (" (streamed)" if matrix.streamed else ""),
            backend=matrix.ran_on(),
            seed=seed,
            history=history,
            elapsed=monitor.elapsed,
        )
