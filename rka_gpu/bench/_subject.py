"""Timing RKA on one system: a `Subject` is the system on a back end, and a `Trial` runs it with one q.

q is the number of rows that an iteration draws. A *chunk* is a stretch of iterations that are drawn and run at once.
"""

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
from .._kaczmarz.momentum import alpha_and_beta, squared_contraction
from .._kaczmarz.sampling import longest_chunk
from .._kaczmarz.scheme import Scheme
from .._kaczmarz.spectrum import Spectrum, stable_alpha
from .._kaczmarz.tuning import Tuning
from ..backends.base import Array, Host, Keep, Momentum, spans
from ..backends.interface import Step
from ..backends.linalg import EPS
from ._systems import System

#: Each timed repeat runs as many iterations as take about this long.
_SECONDS_PER_REPEAT = 0.05
#: The search for the iterations that reach a given error gives up after this long, by the back end's nominal rates.
_SEARCH_SECONDS = 5
#: After this share of its iterations, the search gives up as soon as its progress shows that it would fail.
_PATIENT_SHARE = 0.03
#: Both of those limits allow this many more iterations, so that a q whose iterations are slow still gets some.
_EXTRA_ITERATIONS = 40
#: The search measures the error of up to this many iterates in a chunk. A chunk adds about a quarter to the iterations
#: so far, so the count that it finds is good to about 1%.
_LOOKS = 24
#: The iterations in theory are given up to this n, since they need the eigenvalues of an n × n matrix.
_MOST_COLUMNS = 4096
#: An iteration that no run reaches. A tail average that starts there is never summed.
_NEVER = 1 << 62
#: Keep neither a tail average nor a history.
_NOTHING = Keep(_NEVER)


class Subject:
    """A system that has been placed on a back end, with the time that its transfer took."""

    def __init__(self, system: System, backend: str, seed: int) -> None:
        self.A, self.solution, self.seed = system.A, system.solution, seed
        self.host_b = system.b[None, :, None]
        started = time.perf_counter()
        self.matrix = matrix = load_matrix(self.A, backend, Group(), {})
        stored = (self.A.data, self.A.indices, self.A.indptr) if matrix.sparse else (self.A,)
        self.bytes = sum(array.nbytes for array in stored)
        with matrix.backend.active():
            self.b = matrix.backend.put(self.host_b)
            self.zero = matrix.backend.put(np.zeros_like(self.solution)[None, None])  # the start of every run
            matrix.backend.get(self.b[:, :1])  # wait for the copies
            self.transfer_seconds = time.perf_counter() - started
            if matrix.streamed:
                raise ValueError(f"A is too large: {self.bytes:,} bytes do not fit on the GPU")
            #: Row-norm sampling. The key is whether the draws are shuffled, as they are with momentum.
            self.schemes = {shuffled: Scheme(matrix, "row-norm", None, shuffled) for shuffled in (False, True)}

    @cached_property
    def spectrum(self) -> tuple[float, float] | None:
        """(s_min, s_max): the least nonzero and the largest σ² / ‖A‖_F². None if A has too many columns."""
        matrix = self.matrix
        if matrix.n > _MOST_COLUMNS:
            return None
        scale = self.schemes[False].scale.repeat(matrix.n, axis=1)
        gram = matrix.space.get(matrix.gram(scale)[0])[0]
        s = np.linalg.eigvalsh(gram)
        nonzero = s[s > len(s) * EPS * s[-1]]
        return nonzero[0] / s.sum(), s[-1] / s.sum()

    def seconds(self, work: Callable[[], Any]) -> float:
        """Return the seconds that `work` takes, by CUDA events on a GPU, and by the clock elsewhere."""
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
        """Return the GB/s at which ``A @ x`` reads A in NumPy, SciPy or CuPy."""
        A = self.matrix.op.A if self.matrix.sparse else self.matrix.op.A[0]
        x = self.matrix.backend.put(self.solution.astype(self.A.dtype))
        times = [self.seconds(lambda: A @ x) for _ in range(repeats + 1)][1:]  # the first run only warms up
        time.sleep(0.2)  # BLAS's threads spin for a while after a call
        return self.bytes / float(np.median(times)) / 1e9


class Trial:
    """RKA with one q on a subject, with or without momentum. The set-up of `rka` is done here, and is not timed."""

    def __init__(self, subject: Subject, q: int, momentum: bool | float) -> None:
        self.subject, self.matrix = subject, subject.matrix
        self.q, self.momentum = q, momentum
        self.drawn = 0  # the rows that have been drawn so far
        self.scheme = scheme = subject.schemes[bool(momentum)]
        self.tuning = Tuning(scheme, subject.zero.shape, q, "auto", momentum, None, subject.seed)
        self.step = Step(subject.b, scheme.factors, self.tuning.alpha / q, scheme.scale, np.zeros(1))
        self._longest_chunk = longest_chunk(self.matrix, subject.zero.shape, q)

    def _draw(self, iterations: int) -> Array:
        """Return the next (1, iterations, q) draws. They are fresh, so that no run finds its rows in cache."""
        count = iterations * self.q
        self.drawn += count
        rows = self.scheme.distribution.draw(self.matrix, self.subject.seed, 1, self.drawn - count, count)
        return rows.reshape(1, iterations, self.q)

    def verify(self) -> None:
        """Raise RuntimeError unless a few iterations on the back end agree with those of the NumPy reference."""
        subject, get = self.subject, self.matrix.backend.get
        iterations = max(2, min(2048 // self.q, 16))  # a few iterations, and fewer if each has many rows
        rows = self._draw(iterations)

        def step(b: Array, weights: Any, y: Array) -> Step:
            momentum = Momentum(np.full((1, 1), 0.5), y) if self.momentum else None
            return replace(self.step, b=b, weights=weights, momentum=momentum)

        zero = get(subject.zero)
        reference = load_matrix(subject.A, "numpy", Group(), {})
        ours = step(subject.b, self.step.weights, subject.zero)
        on_host = step(subject.host_b, get(self.step.weights), zero)
        found = get(iteration.run(self.matrix, subject.zero, rows, ours, _NOTHING).x)
        expected = iteration.iterate(reference, zero, get(rows), on_host, _NOTHING).x
        if not verify.agrees(found, expected):
            raise RuntimeError(f"the {self.matrix.backend_name} back end disagrees with the reference at q = {self.q}")

    def _search_limit(self) -> float:
        """Return the iterations after which `iterations_to` gives up."""
        subject, speeds = self.subject, self.matrix.speeds
        seconds_for_rows = self.q * (speeds.row + subject.bytes / self.matrix.m / speeds.bytes)
        seconds_for_x = 4 * subject.solution.nbytes / speeds.bytes  # nominally, x is read or written four times
        return _SEARCH_SECONDS / (speeds.iteration + seconds_for_rows + seconds_for_x) + _EXTRA_ITERATIONS

    def iterations_to(self, error: float) -> int | None:
        """Return the iterations that take x from zero to that relative error, or None if they would take too long."""
        solution = self.subject.solution
        limit = self._search_limit()
        x = self.subject.zero
        ends, errors = [0], [1.0]  # the iterations and the error at the end of each chunk
        while (done := ends[-1]) < limit:
            every = max(min(done // 4, self._longest_chunk) // _LOOKS, 1)
            chunk = min(max(done // 4, 8), self._longest_chunk, _LOOKS * every)
            looks = range(every - 1, chunk, every)  # the iterations of this chunk whose x is recorded
            x, _, history, _ = self.tuning.method(x, self._draw(looks[-1] + 1), self.step, Keep(_NEVER, looks))
            iterates = self.matrix.space.get(history)[:, 0, 0]
            found = np.linalg.norm(iterates - solution, axis=1) / np.linalg.norm(solution)
            if (found <= error).any():
                return done + looks[(found <= error).argmax()] + 1
            ends.append(done + looks[-1] + 1)
            errors.append(found[-1])

            # Give up if, at the rate of the run's second half, even twice the limit would not reach the error.
            halfway = np.searchsorted(ends, ends[-1] // 2, "right") - 1
            rate = np.log(errors[halfway] / errors[-1]) / (ends[-1] - ends[halfway])
            within_reach = 2 * limit * rate > np.log(errors[-1] / error)
            if ends[-1] > _PATIENT_SHARE * limit + _EXTRA_ITERATIONS and not within_reach:
                break
        return None

    def iterations_in_theory(self, error: float) -> int | None:
        """Return the iterations to `error` by `theory.rate`, or its analogue for momentum, for the exact spectrum.

        That bound assumes that all the noise of the draws stays in the slowest direction, so it overstates the
        iterations at small q. Return None if the spectrum is not known, or if the bound does not contract.
        """
        if self.subject.spectrum is None:
            return None
        s_min, s_max = (np.full(1, s) for s in self.subject.spectrum)
        exact = Spectrum.of(s_min, s_max, s_max, heaviest=np.ones(1), trace=np.ones(1), n=self.matrix.n, sampled=np.inf)
        beta: Host | float
        if self.momentum is True:
            alpha, beta = alpha_and_beta(self.q, exact, exact.low)
        else:
            beta = float(self.momentum)
            alpha = stable_alpha(self.q, exact, beta)
        factor = squared_contraction(alpha, beta, self.q, exact.low).item()
        if factor >= 1:
            return None
        iterations = 2 * np.log(error) / np.log(max(factor, EPS))  # the factor is on the squared error
        return max(int(np.ceil(iterations)), 1)

    def iteration_times(self, repeats: int) -> Host:
        """Return the seconds per iteration, draws included, in each repeat."""

        def timed(iterations: int) -> float:
            def work() -> None:
                for span in spans(iterations, self._longest_chunk):
                    self.tuning.method(self.subject.zero, self._draw(span.stop - span.start), self.step, _NOTHING)

            return self.subject.seconds(work) / iterations

        pilot_iterations = max(1, min(4096 // self.q, 256))  # a short run, which shows how many fit in a repeat
        iterations = max(1, int(_SECONDS_PER_REPEAT / timed(pilot_iterations)))
        return np.array([timed(iterations) for _ in range(repeats)])
