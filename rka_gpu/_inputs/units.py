"""Converting residual norms and errors from the scaled units of a solver's run to those of the caller.

There are B systems with k right-hand sides each. L is B, or 1 if the systems share their weights.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..backends.base import Host


@dataclass(frozen=True)
class Units:
    """The scaling of one run. It holds neither A nor b, so a `Result` can keep it until those norms are read."""

    split: bool  # whether each of the caller's columns is two here: a real and an imaginary part
    unit: Host  # (B, k): the caller's b and x are this much larger than ours
    weight_unit: Host  # (L,): and so are the caller's √weights
    b_squares: Host  # (B, k): the weighted ‖b‖², in the run's units

    @cached_property
    def b_norm(self) -> Host:
        return np.sqrt(self.b_squares)

    def norms(self, values: Host) -> Host:
        """Return (B, k) norms of residuals in the caller's units and for the caller's columns."""
        values = values * self.unit * self.weight_unit[:, None]
        return np.hypot(values[:, ::2], values[:, 1::2]) if self.split else values

    def relative(self, errors: Host) -> Host:
        """Return (B, k) errors as fractions of ‖b‖, for the caller's columns."""
        if self.split:  # the real and the imaginary part have their own units, so both are put in the larger one
            share = self.unit / np.maximum(self.unit[:, ::2], self.unit[:, 1::2]).repeat(2, axis=1)
            errors, size = (np.hypot((v * share)[:, ::2], (v * share)[:, 1::2]) for v in (errors, self.b_norm))
        else:
            size = self.b_norm
        return np.where(errors == 0, 0.0, errors / size)
