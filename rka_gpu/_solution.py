"""The `Solution` for some targets (right-hand sides): x, with a status, a rank and *figures* for each.

The figures are the residual norm and the error estimate. A call joins the solutions of its parts into one, which then
makes the `Result`. There are B systems, each with n unknowns and k targets. A *site* is the back end that holds an x.
"""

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

#: Some systems or some targets: a span, or an array of their numbers.
Index = slice | Host
ALL = slice(None)


class Figures(NamedTuple):
    """(B, k) arrays on the host, with the meaning of the fields of `Result`."""

    residual_norm: Host
    error_estimate: Host


def site_of_x(matrix: Matrix, layout: Layout) -> Backend:
    """Return the back end on which x is put together: the GPU if the caller gets x there, and else the host."""
    space, export = matrix.space, layout.export
    return space if space.xp is not np and export and export.gpu == space.xp.cuda.Device().id else HOST


def _cells(systems: Index, targets: Index, place: Callable[[Host], Array] = np.asarray) -> tuple[Any, Any]:
    """Return the index of a (B, k) array that picks these targets in these systems. `place` moves index arrays."""
    rows, columns = (index if isinstance(index, slice) else place(index) for index in (systems, targets))
    both_listed = not isinstance(systems, slice) and not isinstance(targets, slice)
    return rows[:, None] if both_listed else rows, columns  # type: ignore[index]


@dataclass
class Solution:
    """The results for B systems with k targets each, in the caller's units."""

    x: Array  # (B, n, k)
    codes: Host  # (B, k): the `CODE` of each status
    #: A large batch's figures would take longer than its kernel, so they are worked out when they are first wanted.
    figures: Callable[[], Figures]
    rank: Host  # it broadcasts to (B, k), and is −1 where it was not found
    #: What a warning should add to the status.
    advice: str = ""

    @classmethod
    def of(cls, x: Array, codes: Host, residual_norm: Host, error_estimate: Host, rank: Host | int = -1) -> Solution:
        """Return a solution whose figures are known already."""
        figures = Figures(residual_norm, error_estimate)
        return cls(x, codes, lambda: figures, np.full(codes.shape, rank, np.int32))

    @classmethod
    def blank(cls, site: Backend, shape: tuple[int, int, int], dtype: np.dtype, status: Status) -> Solution:
        """Return a solution with that status throughout, and NaN in its (B, n, k) x and in its figures."""
        grid = shape[0], shape[2]
        x = site.xp.full(shape, np.nan, dtype)
        residual_norm, error_estimate = np.full((2, *grid), np.nan)
        return cls.of(x, np.full(grid, CODE[status]), residual_norm, error_estimate)

    @classmethod
    def of_run(
        cls, rhs: RightSides, site: Backend, x: Array, codes: Host, residual: Host, error: Host, in_range: bool = False
    ) -> Solution:
        """Return the solution for the (B, k, n) x of a run and its (B, k) figures, which are in the run's units.

        An x that the caller's dtype cannot hold gets `OUT_OF_RANGE`. `in_range` says that this test can be skipped.
        """
        units = rhs.units
        if site.xp is np:
            x = rhs.matrix.space.get(x)
        if not in_range:
            lost = ~rhs.representable(x) & (codes != CODE[Status.DIVERGED])
            codes = np.where(lost, CODE[Status.OUT_OF_RANGE], codes)
            error = np.where(lost, np.inf, error)
        if rhs.split:  # the real and the imaginary part are two columns; `CONVERGED` has the least code
            codes = np.maximum(codes[:, ::2], codes[:, 1::2])
        figures = cache(lambda: Figures(units.norms(residual), units.relative(error)))
        return cls(rhs.unpack(x), codes, figures, np.full((1, 1), -1))

    @property
    def converged(self) -> Host:
        return self.codes == CODE[Status.CONVERGED]

    def demote(self, chosen: Host | bool, status: Status) -> None:
        """Replace `CONVERGED` by `status` wherever the (B, k) mask `chosen` is true."""
        self.codes = np.where(chosen & self.converged, CODE[status], self.codes)

    def put(self, space: Backend, systems: Index, targets: Index, part: Solution) -> None:
        """Copy `part` into these targets of these systems. `self.rank` has to be a full (B, k) array.

        `space` is the back end that moves x to or from a GPU.
        """
        site = space if on_gpu(self.x) else HOST
        x = site.cast(space.put(part.x) if site is space else space.get(part.x), self.x.dtype)
        self.x.swapaxes(1, 2)[_cells(systems, targets, site.put)] = x.swapaxes(1, 2)
        ours = self.codes, self.rank, *self.figures()
        theirs = part.codes, part.rank, *part.figures()
        for own, other in zip(ours, theirs, strict=True):
            own[_cells(systems, targets)] = other
        self.advice = self.advice or part.advice

    def mark(self, systems: Index, targets: Index, status: Status) -> None:
        """Set the status of these targets of these systems."""
        self.codes[_cells(systems, targets)] = CODE[status]

    def clear(self, site: Backend, chosen: Host, status: Status) -> None:
        """Give the chosen (B, k) solutions that status, and NaN in x and in the figures."""
        self.x = np.where(site.put(chosen[:, None, :]), np.nan, self.x)
        self.codes[chosen] = CODE[status]
        for figure in self.figures():
            figure[chosen] = np.nan

    def of_targets(self, targets: slice) -> Solution:
        """Return the solution for a span of the targets. Its x is a view, and all else is copied."""
        codes = self.codes[:, targets].copy()
        rank = np.broadcast_to(self.rank, self.codes.shape)[:, targets]
        residual_norm, error_estimate = (figure[:, targets].astype(float) for figure in self.figures())
        part = Solution.of(self.x[:, :, targets], codes, residual_norm, error_estimate, rank)
        part.advice = self.advice
        return part

    def transposed(self) -> Solution:
        """Return this solution with its systems as targets, and its targets as systems."""
        residual_norm, error_estimate = self.figures()
        other = Solution.of(self.x.swapaxes(0, 2), self.codes.T, residual_norm.T, error_estimate.T, self.rank.T)
        other.advice = self.advice
        return other

    def result(
        self, monitor: Monitor, matrix: Matrix, seed: int, history: Host | None = None, each_has_a_rank: bool = False
    ) -> Result:
        """Return the `Result` of the monitor's call, of which this is the whole solution.

        The rank is reported for each target if `each_has_a_rank`, and otherwise for each system. The result keeps no
        reference to A or b.
        """
        layout = monitor.layout
        codes, figures, rank = self.codes, self.figures, self.rank

        def field(compute: Callable[[], Any]) -> Any:
            """Compute the field of a single solution at once, and defer an array of them until it is read."""
            return Deferred(compute) if layout.lead or layout.columns else compute()

        x = layout.unfolded(self.x)
        shown_rank = None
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
