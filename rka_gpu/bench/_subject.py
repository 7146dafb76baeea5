"""One system on one back end, and the timings of its kernel."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .. import _verify as verify
from .._inputs.group import Group
from .._inputs.loading import load_matrix
from .._kaczmarz import iteration
from .._kaczmarz.momentum import squared_contraction, tuned
from .._kaczmarz.sampling import longest_chunk
from .._kaczmarz.scheme import Scheme
from .._kaczmarz.spectrum import Spectrum, stable_alpha
from .._kaczmarz.tuning import Tuning
from ..backends.base import Host, Keep, Momentum, spans
from ..backends.interface import Step
from ..backends.linalg import EPS
from ._systems import System

_SECONDS_PER_REPEAT = 0.05
#: The search for the iterations to a given error gives up after this long, by the back end's nominal rates. Beyond
#: the second number's share of that, it gives up as soon as its progress shows that it will.
_SEARCH_SECONDS, _PATIENT_SHARE = 5, 0.03
#: The iterates that it looks at in each chunk. A chunk is a quarter of the iterations so far, so they are 1% apart.
_LOOKS = 24
#: The theory needs the eigenvalues of an n × n matrix.
_MOST_COLUMNS = 4096
_NOTHING = Keep(1 << 62)


class Subject:
    """A system on a back end."""

    def __init__(self, system: System, backend: str, seed: int) -> None:
        self.A, self.host_b, self.solution, self.seed = system.A, system.b[None, :, None], system.solution, seed
        started = time.perf_counter()
        self.matrix = matrix = load_matrix(self.A, backend, Group(), {})
        stored = (self.A.data, self.A.indices, self.A.indptr) if matrix.sparse else (self.A,)
        self.bytes = sum(array.nbytes for array in stored)
        with matrix.backend.active():
            self.b, self.zero = map(matrix.backend.put, (self.host_b, np.zeros_like(self.solution)[None, None]))
            matrix.backend.get(self.b[:, :1])  # wait for the copies
            self.transfer_seconds = time.perf_counter() - started
            if matrix.streamed:
                raise ValueError(f"A is too large: {self.bytes:,} bytes do not fit on the GPU")
            self.schemes = {shuffled: Scheme(matrix, "row-norm", None, shuffled) for shuffled in (False, True)}

    @cached_property
    def spectrum(self) -> tuple[float, float] | None:
        """s_min and s_max."""
        if self.matrix.n > _MOST_COLUMNS:
            return None
        s = np.linalg.eigvalsh(
            self.matrix.space.get(self.matrix.gram(self.schemes[False].scale.repeat(self.matrix.n, axis=1))[0])[0]
        )
        return s[s > len(s) * EPS * s[-1]][0] / s.sum(), s[-1] / s.sum()

    def seconds(self, work: Callable[[], Any]) -> float:
        """By events on a GPU, and by the clock elsewhere."""
        if self.matrix.backend_name != "cuda":
            started = time.perf_counter()
            work()
            return time.perf_counter() - started
        cuda = self.matrix.xp.cuda
        start, end = cuda.Event(), cuda.Event()
        start.record()
        work()
        end.record()
        end.synchronize()
        return float(cuda.get_elapsed_time(start, end)) / 1000

    def bandwidth(self, repeats: int) -> float:
        """GB/s of ``A @ x`` in NumPy, SciPy or CuPy."""
        backend = self.matrix.backend
        A, x = (
            self.matrix.op.A if self.matrix.sparse else self.matrix.op.A[0],
            backend.put(self.solution.astype(self.A.dtype)),
        )
        times = [self.seconds(lambda: A @ x) for _ in range(repeats + 1)][1:]
        time.sleep(0.2)  # BLAS's threads spin for a while after a call
        return self.bytes / float(np.median(times)) / 1e9


class Trial:
    """One q on a subject, with or without momentum, and with the set-up that `rka` would do already done."""

    def __init__(self, subject: Subject, q: int, momentum: bool | float) -> None:
        self.subject, self.matrix, self.q, self.momentum, self.drawn = subject, subject.matrix, q, momentum, 0
        self.scheme = scheme = subject.schemes[bool(momentum)]
        self.tuning = Tuning(scheme, subject.zero.shape, q, "auto", momentum, None, subject.seed)
        self.step = Step(subject.b, scheme.factors, self.tuning.alpha / q, scheme.scale, np.zeros(1))
        self._longest = longest_chunk(self.matrix, subject.zero.shape, q)

    def _draw(self, iterations: int) -> Any:
        """Fresh rows each time, so that no run finds its rows in cache."""
        count, self.drawn = iterations * self.q, self.drawn + iterations * self.q
        rows = self.scheme.distribution.draw(self.matrix, self.subject.seed, 1, self.drawn - count, count)
        return rows.reshape(1, iterations, self.q)

    def verify(self) -> None:
        subject, get, rows = self.subject, self.matrix.backend.get, self._draw(max(2, min(2048 // self.q, 16)))

        def step(b: Any, weights: Any, y: Any) -> Step:
            momentum = Momentum(np.full((1, 1), 0.5), y) if self.momentum else None
            return replace(self.step, b=b, weights=weights, momentum=momentum)

        zero, reference = get(subject.zero), load_matrix(subject.A, "numpy", Group(), {})
        ours, on_host = (
            step(subject.b, self.step.weights, subject.zero),
            step(subject.host_b, get(self.step.weights), zero),
        )
        found = get(iteration.run(self.matrix, subject.zero, rows, ours, _NOTHING).x)
        if not verify.agrees(found, iteration.iterate(reference, zero, get(rows), on_host, _NOTHING).x):
            raise RuntimeError(f"the {self.matrix.backend_name} back end disagrees with the reference at q = {self.q}")

    def iterations_to(self, error: float) -> int | None:
        subject, speeds, solution = self.subject, self.matrix.speeds, self.subject.solution
        rows = self.q * (speeds.row + subject.bytes / self.matrix.m / speeds.bytes)
        most = _SEARCH_SECONDS / (speeds.iteration + rows + 4 * solution.nbytes / speeds.bytes) + 40
        x, errors, marks = subject.zero, [1.0], [0]
        while (done := marks[-1]) < most:
            every = max(min(done // 4, self._longest) // _LOOKS, 1)
            looks = range(every - 1, min(max(done // 4, 8), self._longest, _LOOKS * every), every)
            x, _, history, _ = self.tuning.method(x, self._draw(looks[-1] + 1), self.step, Keep(1 << 62, looks))
            found = np.linalg.norm(self.matrix.space.get(history)[:, 0, 0] - solution, axis=1) / np.linalg.norm(
                solution
            )
            if (found <= error).any():
                return done + looks[(found <= error).argmax()] + 1
            errors, marks = [*errors, found[-1]], [*marks, done + looks[-1] + 1]
            halfway = np.searchsorted(marks, marks[-1] // 2, "right") - 1
            rate = np.log(errors[halfway] / errors[-1]) / (marks[-1] - marks[halfway])
            if marks[-1] > _PATIENT_SHARE * most + 40 and not 2 * most * rate > np.log(errors[-1] / error):
                break
        return None

    def iterations_in_theory(self, error: float) -> int | None:
        """By Corollary 1, or its like for momentum, with the α and β that suit the exact spectrum."""
        if self.subject.spectrum is None:
            return None
        s_min, s_max = (np.full(1, s) for s in self.subject.spectrum)
        exact = Spectrum.of(s_min, s_max, s_max, np.ones(1), np.ones(1), self.matrix.n, np.inf)
        given = stable_alpha(self.q, exact, beta := 0.0 if self.momentum is True else float(self.momentum)), beta
        alpha, betas = tuned(self.q, exact, exact.low) if self.momentum is True else given
        factor = squared_contraction(alpha, betas, self.q, exact.low).item()
        return None if factor >= 1 else max(int(np.ceil(2 * np.log(error) / np.log(max(factor, EPS)))), 1)

    def iteration_times(self, repeats: int) -> Host:
        """Seconds per iteration in each repeat."""

        def timed(iterations: int) -> float:
            def work() -> None:
                for span in spans(iterations, self._longest):
                    self.tuning.method(self.subject.zero, self._draw(span.stop - span.start), self.step, _NOTHING)

            return self.subject.seconds(work) / iterations

        iterations = max(1, int(_SECONDS_PER_REPEAT / timed(max(1, min(4096 // self.q, 256)))))
        return np.array([timed(iterations) for _ in range(repeats)])
