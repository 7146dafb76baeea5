"""One system on one back end, and the timings of its kernel."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import _verify as verify
from .._inputs.group import Group
from .._inputs.loading import load_matrix
from .._kaczmarz import algorithm1
from .._kaczmarz.sampling import longest_chunk
from .._kaczmarz.scheme import Scheme
from ..backends.base import Host, Keep, spans
from ..backends.interface import Step

_SECONDS_PER_REPEAT = 0.05
#: The search for the iterations to a given error gives up after this many rows per column, plus 40 steps.
_SEARCH_ROWS = 400
_NOTHING = Keep(1 << 62)


class Subject:
    """A system on a back end, with the set-up that `rka` would do already done."""

    def __init__(self, m: int, n: int, dtype: Any, backend: str, seed: int) -> None:
        rng, self.seed, self.drawn = np.random.default_rng(seed), seed, 0
        self.A = np.empty((m, n), dtype)
        self.solution = verify.normal(rng, n, np.result_type(dtype, float))
        self.host_b = np.empty((1, m, 1), self.solution.dtype)
        for span in spans(m, 2**22 // n):
            self.A[span] = verify.normal(rng, self.A[span].shape, dtype)
            self.host_b[0, span, 0] = self.A[span] @ self.solution
        self.zero = np.zeros_like(self.solution)[None, None]
        started = time.perf_counter()
        self.matrix = load_matrix(self.A, backend, Group(), {})
        with self.matrix.backend.active():
            self.b = self.matrix.backend.put(self.host_b)
            self.matrix.backend.get(self.b[:, :1])  # wait for the copies
            self.transfer_seconds = time.perf_counter() - started
            if self.matrix.streamed:
                raise ValueError(f"m and n are too large: {self.A.nbytes:,} bytes do not fit on the GPU")
            self.scheme = Scheme(self.matrix, "row-norm", None)

    def step(self, q: int) -> Step:
        gain = self.scheme.alpha("auto", q, self.seed) / q
        return Step(self.b, self.scheme.factors, gain, self.scheme.scale, np.zeros(1))

    def draw(self, iterations: int, q: int) -> Any:
        """Fresh rows each time, so that no run finds its rows in cache."""
        self.drawn += iterations * q
        rows = self.scheme.distribution.draw(self.matrix, self.seed, 1, self.drawn - iterations * q, iterations * q)
        return rows.reshape(1, iterations, q)

    def verify(self, step: Step, q: int) -> None:
        get, rows = self.matrix.backend.get, self.draw(max(2, min(2048 // q, 16)), q)
        found = get(algorithm1.run(self.matrix, self.zero, rows, step, _NOTHING).x)
        on_host = Step(self.host_b, get(step.weights), step.gain, step.scale, step.damp)
        expected = algorithm1.iterate(
            load_matrix(self.A, "numpy", Group(), {}), self.zero, get(rows), on_host, _NOTHING
        ).x
        if not verify.agrees(found, expected):
            raise RuntimeError(f"the {self.matrix.backend_name} back end disagrees with the reference at q = {q}")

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
        """GB/s of ``A @ x`` in NumPy or CuPy."""
        backend = self.matrix.backend
        A, x = self.matrix.op.A[0], backend.put(self.solution.astype(self.A.dtype))
        times = [self.seconds(lambda: A @ x) for _ in range(repeats + 1)][1:]
        time.sleep(0.2)  # BLAS's threads spin for a while after a call
        return self.A.nbytes / float(np.median(times)) / 1e9

    def iterations_to(self, error: float, step: Step, q: int) -> int | None:
        n, x, done = self.matrix.n, self.zero, 0
        chunk = min(max(n // q, 1), 256)
        while done < _SEARCH_ROWS * n // q + 40:
            x, _, history = algorithm1.run(self.matrix, x, self.draw(chunk, q), step, Keep(chunk, range(chunk)))
            close = np.linalg.norm(
                self.matrix.space.get(history)[:, 0, 0] - self.solution, axis=1
            ) <= error * np.linalg.norm(self.solution)
            if close.any():
                return done + int(close.argmax()) + 1
            done += chunk
        return None

    def iteration_times(self, step: Step, q: int, repeats: int) -> tuple[Host, int]:
        """Seconds per iteration in each repeat, and the rows read in all."""
        longest, before = longest_chunk(self.matrix, self.zero.shape, q), self.drawn

        def timed(iterations: int) -> float:
            def work() -> None:
                for span in spans(iterations, longest):
                    algorithm1.run(self.matrix, self.zero, self.draw(span.stop - span.start, q), step, _NOTHING)

            return self.seconds(work) / iterations

        iterations = max(1, int(_SECONDS_PER_REPEAT / timed(max(1, min(4096 // q, 256)))))
        return np.array([timed(iterations) for _ in range(repeats)]), self.drawn - before
