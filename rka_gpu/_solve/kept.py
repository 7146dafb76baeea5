"""The cache of what has been built for A, and the rules for when it may be used again."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._inputs.matrix import Matrix
from ..backends.base import Host
from .situation import Setup


@dataclass
class Kept:
    """What has been built for one A with one set of weights and one damping.

    Whatever changes a block's weights or damping has to start `afresh`.
    """

    seed: int
    #: Whether several runs will use it, and so share the cost of a factor.
    reused: bool = False
    #: What holds for this A whatever the weights and the damping are. Each module has a class of its own as its key.
    of_rows: dict[type, Any] = field(default_factory=dict)
    #: A with the weights and the damping, once `Block.weighted` has applied them.
    weighted: Matrix | None = None
    #: The damping that `for_damping` was first asked for.
    damp: Host | None = None
    #: What `plan.py` has learnt of A, with the preconditioners that it has built.
    setup: Setup = field(init=False)

    def __post_init__(self) -> None:
        self.setup = Setup(self.seed, self.reused)

    def __del__(self) -> None:
        """Free what has been built. It refers back to `setup`, and that cycle would wait for the garbage collector."""
        self.setup.states.clear()

    def afresh(self, reused: bool = False) -> Kept:
        """Return a new cache for the same A, with only what does not depend on the weights and the damping."""
        return Kept(self.seed, reused, self.of_rows)

    def for_damping(self, damp: Host) -> Kept:
        """Return this cache, or a new one if it has served another damping.

        That can happen within one `Solver`, since how a batch's `damp` is read depends on the shape of b.
        """
        if self.damp is None:
            self.damp = damp
            return self
        return self if np.array_equal(self.damp, damp) else self.afresh()
