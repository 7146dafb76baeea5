"""Race `solve` at its default settings against the peers, with A on the device and on the host.

`problems.py` has the systems, and `peers.py` the peers. Three non-negative fits also race a loop over SciPy's `nnls` on
the host. Times are medians of up to seven warm calls. From the host, both sides' times include the copies.

Our x has to be converged, and to leave no gradient by CuPy's own products. A peer "agrees" if its fit is within
`AGREEMENT` ‖b‖ of ours. Otherwise it is "inaccurate", or has "failed".
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from rka_gpu import solve

from ... import bounds
from ...peers import each_nnls
from ...race import AGREEMENT
from .. import peers, problems
from ..clock import timed
from ..stage import Row, Stage, cause, verdict

#: Our x counts as wrong if ‖Aᵀ(b − Ax)‖ is beyond this many times the agreement, as a share of ‖A‖_F ‖b‖.
_GRADIENT_MARGIN = 10
#: No made-up problem is begun with less time left than this.
_MADE_UP_SECONDS = 12
#: The largest made-up problem needs this long.
_LARGEST_SECONDS = 45
#: A real table or a non-negative fit needs this long.
_SMALL_SECONDS = 4
#: From the host, each call of a peer uploads A. Beyond this size, only the first problem is raced in that way.
_MOST_UPLOADED_BYTES = 1 << 30
#: For each kind of non-negative fit: m, n and the right-hand sides.
_BOUNDED = {"normal": (200, 10, 20_000), "decays": (48, 60, 5000), "bumps": (150, 1200, 1)}


def _release_memory() -> None:
    """Empty CuPy's and PyTorch's pools, since each keeps what it has freed where the other cannot get it."""
    sys.modules["cupy"].get_default_memory_pool().free_all_blocks()
    if torch := sys.modules.get("torch"):
        torch.cuda.empty_cache()


class _Race:
    """One system, on the device and on the host, with the peers that take it."""

    def __init__(self, stage: Stage, A: Any, b: Any) -> None:
        import cupy

        self.stage, self.cupy = stage, cupy
        self.repeats = 1 if stage.rehearsal else 7
        self.systems = {"device": (peers.upload(A), peers.upload(b)), "host": (A, b)}
        self.A, self.b = self.systems["device"]
        self.agreement = AGREEMENT[A.dtype.char]
        self.b_norm = float(np.linalg.norm(b))
        contestants = peers.contestants(self.A, self.b, self._miss, stage.rehearsal)
        self.peers = {name: cache(set_up) for name, set_up in contestants.items()}

    def _times_A(self, x: Any) -> Any:
        x = self.cupy.asarray(x).astype(self.A.dtype)
        return self.A @ (x if self.A.ndim == 2 else peers.as_columns(self.A, x))

    def _miss(self, x: Any) -> float:
        """Return the distance of the fit A x from ours, divided by what counts as agreement."""
        return float(self.cupy.linalg.norm(self._times_A(self.cupy.asarray(x) - self.x))) / self.b_norm / self.agreement

    def _is_least_squares(self) -> bool:
        """Return whether our x leaves no gradient, by CuPy's own products, which owe nothing to our kernels."""
        A, norm = self.A, self.cupy.linalg.norm
        fit = self._times_A(self.x)
        dense = isinstance(A, self.cupy.ndarray)
        gradient = (A.swapaxes(-1, -2) if dense else A.T) @ (self.b.reshape(fit.shape) - fit)
        return bool(norm(gradient) <= _GRADIENT_MARGIN * self.agreement * norm(A if dense else A.data) * self.b_norm)

    def _peer(self, set_up: Callable[[], peers.Solver], place: str, ours: float) -> Row:
        """Time one peer against our seconds, `ours`. With A on the host, its time includes the copies both ways."""
        try:
            solver = set_up()
            system = self.systems[place]
            call = partial(solver, *system) if place == "device" else lambda: solver(*map(peers.upload, system)).get()
            seconds, x = timed(call, self.repeats, warm=place == "host")
            miss = self._miss(x)
        except Exception as error:
            return {"outcome": "failed", "cause": cause(error)}
        finally:
            _release_memory()
        measured = {"seconds": seconds, "over_ours": seconds / ours}
        return {"outcome": "agrees" if miss <= 1 else "inaccurate", "gap": miss * self.agreement, "measured": measured}

    def run(self, name: str, place: str) -> Row:
        """Time `solve` and then each peer, with A on the "device" or the "host", and return the row."""
        seconds, result = timed(partial(solve, *self.systems[place], seed=0, backend="cuda"), self.repeats)
        self.x = self.cupy.asarray(result.x)
        converged = bool(np.all(result.converged))
        right = converged and self._is_least_squares()
        row: Row = {"outcome": verdict(right), "A_on": place}
        if not right:
            row["cause"] = "x is called converged, but is not the solution" if converged else "it did not converge"
        row |= {"shape": self.A.shape, "dtype": self.A.dtype.name, "method": result.method, "passes": result.passes}
        row |= {"measured": {"seconds": seconds}, "peers": {}}
        _release_memory()
        for peer, set_up in self.peers.items():
            self.stage.record(name, row)  # a peer may crash or hang
            row["peers"][peer] = self._peer(set_up, place, seconds)
        return row


def _race(stage: Stage, title: str, problem: problems.Problem, any_size: bool) -> Row:
    """Race with A on the device, and return the row. Also record a race from the host, if A is small or `any_size`."""
    A, b = problem()
    race = _Race(stage, A, b)
    row = race.run(title, "device")
    stage.record(title, row)
    if any_size or A.data.nbytes <= _MOST_UPLOADED_BYTES:
        from_host = f"{title}, from the host"
        stage.do(from_host, partial(race.run, from_host, "host"))
    return row


def _bounded(stage: Stage, kind: str, m: int, n: int, k: int) -> Row:
    """Race non-negative least squares against a loop over SciPy's `nnls` on the host."""
    A, b = bounds.made_up(kind, *((12, 5, 3) if stage.rehearsal else (m, n, k)))
    seconds, result = timed(partial(solve, *map(peers.upload, (A, b)), bounds=(0, None), backend="cuda"), 3)
    theirs, residuals = timed(partial(each_nnls, bounds.pairs(A, b)), 1, warm=True)
    gap = float(abs(result.residual_norm - residuals).max() / abs(b).max())
    right = bool(result.converged.all()) and gap <= AGREEMENT["d"]
    row: Row = {"outcome": verdict(right), "A_on": "device"}
    if not right:
        row["cause"] = "it did not converge to the fit of nnls"
    peer = {"outcome": "agrees", "gap": gap, "measured": {"seconds": theirs, "over_ours": theirs / seconds}}
    row |= {"shape": A.shape, "dtype": A.dtype.name, "method": result.method, "passes": result.passes}
    return row | {"measured": {"seconds": seconds}, "peers": {"nnls": peer} if right else {}}


def run(stage: Stage) -> None:
    import cupy

    first, rest = problems.made_up(cupy.cuda.Device().mem_info[1], stage.rehearsal)

    def race(title: str, problem: problems.Problem, needs: float) -> None:
        stage.do(title, partial(_race, stage, title, problem, any_size=title == next(iter(first))), needs)
        _release_memory()

    for title, problem in first.items():
        race(title, problem, _MADE_UP_SECONDS)
    for title, problem in problems.real(stage.rehearsal).items():
        race(title, problem, _SMALL_SECONDS)
    for kind, shape in _BOUNDED.items():
        stage.do(f"{kind}, x >= 0", partial(_bounded, stage, kind, *shape), _SMALL_SECONDS)
    for title, problem in rest.items():
        race(title, problem, _LARGEST_SECONDS if title == [*rest][-1] else _MADE_UP_SECONDS)
