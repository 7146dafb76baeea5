"""What a feature hands to the benchmark."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple


class Match(NamedTuple):
    """Two calls for one problem. Each returns x, and the two may differ by `agreement` times the peer's norm."""

    shape: tuple[int, ...]
    ours: Callable[[], Any]
    peer: Callable[[], Any]
    agreement: float = 1e-7


#: A function that makes a `Match` for a size of 1, 10 or 100, which multiplies the rows, columns, targets or systems.
Feature = Callable[[int], Match]
