"""The checks on those arguments of `rka` that steer its run."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from .._inputs import arrays, checks, containers
from .._inputs.group import Group
from .._inputs.matrix import Matrix
from ..backends.base import Host
from .scheme import check_alpha
from .tuning import check_momentum, check_q


@dataclass(frozen=True)
class Options:
    """The checked arguments of `rka`. None stands for one that the caller left unset."""

    q: int | str | None
    momentum: bool | float
    iterations: int | None
    alpha: str | float
    average_from: int | None
    quantile: float | None
    tol: float | None
    record_every: int | None
    seed: int
    #: Whether the caller left all of the iteration to the library, so that the run goes on until x has settled.
    open_ended: bool
    #: The caller's own draws, as (B or 1, iterations, q). `with_rows` sets them.
    rows: Host | None = None


def check_options(
    group: Group, *, q: Any, momentum: Any, iterations: Any, alpha: Any, rows: Any, average_from: Any, quantile: Any,
    tol: Any, record_every: Any, seed: Any,
) -> Options:  # fmt: skip
    """Check the arguments that do not depend on A, and fill in the defaults of `momentum`, `alpha` and `seed`."""
    open_ended = all(setting is None for setting in (q, momentum, iterations, alpha, rows))
    alpha = check_alpha("auto" if alpha is None else alpha)
    seed = group.from_first(checks.seed(seed))
    q = check_q(q)
    momentum = check_momentum(open_ended if momentum is None else momentum, alpha)
    if tol is not None:
        tol = checks.number("tol", tol, zero=True)
    if quantile is not None:
        quantile = checks.number("quantile", quantile)
        if quantile > 1:
            raise ValueError(f"quantile must be above 0 and at most 1, not {quantile}")
    if iterations is not None:
        iterations = checks.integer("iterations", iterations, 0)
    if average_from is not None:
        average_from = checks.integer("average_from", average_from, 0)
    if record_every is not None:
        record_every = checks.integer("record_every", record_every, 1)
    return Options(q, momentum, iterations, alpha, average_from, quantile, tol, record_every, seed, open_ended)


def with_rows(options: Options, matrix: Matrix, given: Any) -> Options:
    """Check the caller's `rows`, and return the options with them. Their shape fixes `iterations` and q."""
    rows = arrays.to_host(arrays.adopt("rows", given))
    if rows.dtype.kind not in "iu":
        raise TypeError(f"rows must hold integers, not {rows.dtype}")
    if rows.ndim < 2 or rows.shape[:-2] not in ((), (matrix.batch,)) or rows.shape[-1] == 0:
        raise ValueError(f"rows must have shape (iterations, q), not {rows.shape}")
    iterations, q = rows.shape[-2:]
    given_q = options.q if isinstance(options.q, int) else None
    for name, value, found in (("iterations", options.iterations, iterations), ("q", given_q, q)):
        if value not in (None, found):
            raise ValueError(f"{name} is {value}, but rows has shape {rows.shape}")
    if rows.size and (rows.min() < 0 or rows.max() >= matrix.m):
        index = containers.first_true((rows < 0) | (rows >= matrix.m))
        raise ValueError(f"rows{containers.position(index)} is {rows[index]}, outside 0 … {matrix.m - 1}")
    return replace(options, rows=rows if rows.ndim == 3 else rows[None], iterations=iterations, q=q)


def require_tail(average_from: int | None, iterations: int | None) -> None:
    """Raise ValueError if the run would end before the first iterate that is to be averaged."""
    if average_from is not None and iterations is not None and average_from > iterations:
        raise ValueError(f"average_from is {average_from}, beyond the last of {iterations} iterations")


def require_same_on_all_ranks(group: Group, options: Options, sampling: Any, weights: Any) -> None:
    """Raise ValueError if the MPI ranks disagree. Arrays for `sampling` and `weights` may differ from rank to rank."""
    group.require_same(
        q=options.q,
        momentum=options.momentum,
        iterations=options.iterations,
        alpha=options.alpha,
        tol=options.tol,
        rows=options.rows,
        average_from=options.average_from,
        record_every=options.record_every,
        quantile=options.quantile,
        sampling=_kind(sampling),
        weights=_kind(weights),
        **{"whether q, momentum and alpha are all left unset": options.open_ended},
    )


def _kind(argument: Any) -> str | None:
    """Return None or a string as it is, and "array" for anything else."""
    return argument if argument is None or isinstance(argument, str) else "array"
