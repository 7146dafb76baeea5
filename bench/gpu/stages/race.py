"""`solve` at its default settings against the peers, with A on the device and on the host."""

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
#: The largest one needs this long.
_LARGEST_SECONDS = 45
#: A real table or a non-negative fit needs this long.
_SMALL_SECONDS = 4
#: From the host, each call of a peer uploads A. Beyond this size, only the first problem is raced in that way.
_MOST_UPLOADED_BYTES = 1 << 30
#: For each kind of non-negative fit: m, n and the right-hand sides.
_BOUNDED = {"normal": (200, 10, 20_000), "decays": (48, 60, 5000), "bumps": (150, 1200, 1)}


def _release_memory() -> None:
    """CuPy and PyTorch each keep what they have freed, where the other cannot get it."""
    sys.modules["cupy"].get_default_memory_pool().free_all_blocks()
    if torch := sys.modules.get("torch"):
        torch.cuda.empty_cache()


class _Race:
    def __init__(self, stage: Stage, A: Any, b: Any) -> None:
        import cupy

        self.stage, self.cupy, self.repeats = stage, cupy, 1 if stage.rehearsal else 7
        self.systems = {"device": (peers.upload(A), peers.upload(b)), "host": (A, b)}
        self.A, self.b = self.systems["device"]
        self.agreement, self.b_norm = AGREEMENT[A.dtype.char], float(np.linalg.norm(b))
        contestants = peers.contestants(self.A, self.b, self._miss, stage.rehearsal)
        self.peers = {name: cache(set_up) for name, set_up in contestants.items()}

    def _times_A(self, x: Any) -> Any:
        x = self.cupy.asarray(x).astype(self.A.dtype)
        return self.A @ (x if self.A.ndim == 2 else peers.as_columns(self.A, x))

    def _miss(self, x: Any) -> float:
        """The distance of a fit from ours, over what counts as agreement."""
        return float(self.cupy.linalg.norm(self._times_A(self.cupy.asarray(x) - self.x))) / self.b_norm / self.agreement

    def _is_least_squares(self) -> bool:
        """By CuPy's own products, so that it owes nothing to our kernels."""
        A, fit, norm = self.A, self._times_A(self.x), self.cupy.linalg.norm
        dense = isinstance(A, self.cupy.ndarray)
        gradient = (A.swapaxes(-1, -2) if dense else A.T) @ (self.b.reshape(fit.shape) - fit)
        return bool(norm(gradient) <= _GRADIENT_MARGIN * self.agreement * norm(A if dense else A.data) * self.b_norm)

    def _peer(self, set_up: Callable[[], peers.Solver], place: str, ours: float) -> Row:
        """With A on the host, a peer's time includes the copies both ways, as ours does."""
        try:
            solver, system = set_up(), self.systems[place]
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
        seconds, result = timed(partial(solve, *self.systems[place], seed=0, backend="cuda"), self.repeats)
        self.x, converged = self.cupy.asarray(result.x), bool(np.all(result.converged))
        row: Row = {"outcome": verdict(right := converged and self._is_least_squares()), "A_on": place}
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
    """Returns the row with A on the device. It records the one from the host, if A is small or may have `any_size`."""
    A, b = problem()
    race, from_host = _Race(stage, A, b), f"{title}, from the host"
    stage.record(title, row := race.run(title, "device"))
    if any_size or A.data.nbytes <= _MOST_UPLOADED_BYTES:
        stage.do(from_host, partial(race.run, from_host, "host"))
    return row


def _bounded(stage: Stage, kind: str, m: int, n: int, k: int) -> Row:
    """Non-negative least squares, against a loop over SciPy's `nnls` on the host."""
    A, b = bounds.made_up(kind, *((12, 5, 3) if stage.rehearsal else (m, n, k)))
    seconds, result = timed(partial(solve, *map(peers.upload, (A, b)), bounds=(0, None), backend="cuda"), 3)
    theirs, residuals = timed(partial(each_nnls, bounds.pairs(A, b)), 1, warm=True)
    gap = float(abs(result.residual_norm - residuals).max() / abs(b).max())
    row: Row = {"outcome": verdict(right := bool(result.converged.all()) and gap <= AGREEMENT["d"]), "A_on": "device"}
    row |= {} if right else {"cause": "it did not converge to the fit of nnls"}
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
