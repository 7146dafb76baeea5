"""The progress bar. If the amount of work is not known beforehand, it fills with the logarithm of the error."""

from __future__ import annotations

import math

#: The bar spans at least the errors from 1 down to this, so that the logarithm of its goal is not zero.
_LOOSEST_GOAL = 0.1
#: An error estimate fills the bar no further than this. Only `finish` completes it.
_MOST_SHARE = 0.99


class Bar:
    """A bar that counts up to `iterations`, or if that is None, runs from an error of 1 down to the `goal`."""

    def __init__(self, iterations: int | None, goal: float) -> None:
        from tqdm.auto import tqdm

        self._counts_iterations = bool(iterations)
        self._goal = min(goal, _LOOSEST_GOAL)
        layout = None if iterations else "{desc:12} {percentage:3.0f}%|{bar}| [{elapsed}{postfix}]"
        self._bar = tqdm(desc="planning", total=iterations or 1.0, bar_format=layout, miniters=0)
        self._stages: set[str] = set()

    def stage(self, name: str) -> None:
        """Label the bar. It is redrawn at once only the first time that it gets each name."""
        self._bar.set_description_str(name, refresh=name not in self._stages)
        self._stages.add(name)

    def advance(self, iterations: int, passes: float, error: float) -> None:
        """Show these figures, and move the bar up to them. It never moves back."""
        error_text = f", error {error:.1e}" if math.isfinite(error) else ""
        self._bar.set_postfix_str(f"{passes:.1f} passes{error_text}", refresh=False)
        share = math.log(max(error, self._goal)) / math.log(self._goal) if error < 1 else 0.0
        position = iterations if self._counts_iterations else min(share, _MOST_SHARE)
        self._bar.update(max(position - self._bar.n, 0))

    def finish(self, reason: str = "converged") -> None:
        """Fill the bar, and label it with the reason."""
        self._bar.n = self._bar.total
        self.stage(reason)

    def close(self) -> None:
        self._bar.close()
