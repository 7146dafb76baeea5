"""A real x for a complex system, which is what bounds ask for.

|b_i − A_i x|² is then the sum of the squares of its real and imaginary parts, so each row becomes two real ones.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._inputs import derived
from .._inputs.matrix import Matrix
from .._monitor import Monitor
from .._solution import Solution
from .block import Block, Fit


def fit(fit_real: Fit, block: Block, monitor: Monitor) -> Solution:
    """Split each row of a block whose A or b is complex into two real rows, and solve that block with `fit_real`."""
    rows = block.kept.of_rows.get(Matrix)  # the real rows are made once, and cached under the key `Matrix`
    if rows is None:
        rows = block.kept.of_rows[Matrix] = derived.as_real_rows(block.matrix)
    systems, m, count = block.b.shape
    b = np.stack([block.b.real, block.b.imag], axis=2).reshape(systems, 2 * m, count)
    weights = None if block.weights is None else block.weights.repeat(2, axis=1)
    return fit_real(replace(block, matrix=rows.counting(block.matrix.tally), b=b, weights=weights), monitor)
