"""What a feature hands to the benchmark."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple


class Match(NamedTuple):
    """Two calls for one problem. Each returns x, and the two have to agree to that share of the peer's norm."""

    shape: tuple[int, ...]
    ours: Callable[[], Any]
    peer: Callable[[], Any]
    agreement: float = 1e-7


#: From a size of 1, 10 or 100, by which the rows, the targets or the systems are multiplied.
Feature = Callable[[int], Match]
