"""The progress bar. Where the iterations are not known beforehand, it fills as the error's digits are won."""

from __future__ import annotations

import math


class Bar:
    """Over that many `iterations`, or else from an error of 1 to the `goal`."""

    def __init__(self, iterations: int | None, goal: float) -> None:
        from tqdm.auto import tqdm

        self._counts, self._goal = bool(iterations), min(goal, 0.1)
        layout = None if iterations else "{desc:12} {percentage:3.0f}%|{bar}| [{elapsed}{postfix}]"
        self._bar = tqdm(desc="planning", total=iterations or 1.0, bar_format=layout, miniters=0)
        self._stages: set[str] = set()

    def stage(self, name: str) -> None:
        self._bar.set_description_str(name, refresh=name not in self._stages)
        self._stages.add(name)

    def advance(self, iterations: int, passes: float, error: float) -> None:
        self._bar.set_postfix_str(f"{passes:.1f} passes" + f", error {error:.1e}" * math.isfinite(error), refresh=False)
        share = math.log(max(error, self._goal)) / math.log(self._goal) if error < 1 else 0.0
        self._bar.update(max((iterations if self._counts else min(share, 0.99)) - self._bar.n, 0))

    def finish(self, reason: str = "converged") -> None:
        self._bar.n = self._bar.total
        self.stage(reason)

    def close(self) -> None:
        self._bar.close()
