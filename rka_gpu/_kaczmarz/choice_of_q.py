"""The q that should reach a solution soonest, from the estimated spectrum and the back end's nominal rates.

s_min and s_max are the least nonzero and the largest σ² / ‖A‖_F², for the singular values σ of A.

Only the first K rows of an iteration are *useful*: below that the iterations rise as 1 / q, and above it they no longer
fall. With κ = √(s_max / s_min) for the condition number:

- Algorithm 1 has K = 1 / s_max, and then takes about κ² / 2 iterations for each factor of e in the error.
- With momentum, K = κ / s_max, and it then takes about κ.

So the iterations go as 1 + K / q. The time for one goes as q + q₀, where q₀ is its overhead, and the product is least
at q = √(K q₀). That aims at the time to a solution, and not at the noise.
"""

from __future__ import annotations

import numpy as np

from .._inputs.matrix import Matrix
from ..backends.base import Host
from .spectrum import Spectrum

#: The chosen q is a multiple of this, and at least this.
_Q_MULTIPLE = 16
#: A drawn entry of a dense A takes as long as reading this many bytes.
_DENSE_BYTES = 8
#: A drawn entry of a sparse A takes as long as reading this many bytes.
_SPARSE_BYTES = 24
#: Each right-hand side after the first adds this share to the time for an entry.
_FURTHER_SHARE = 0.25
#: The bytes in an entry of x.
_X_BYTES = 8
#: An iteration reads or writes an array of x's size about this often, by whether it has momentum.
_READS_OF_X = {False: 4, True: 7}
#: Momentum makes better use of each row as q grows, so q gets this share of the useful rows that momentum adds.
_ADDED_SHARE = 0.5
#: What momentum adds to q is at most this many times 1 / s_max.
_MOST_ADDED = 10


def overhead_in_rows(matrix: Matrix, systems: int, k: int, momentum: bool) -> float:
    """Return q₀: the time for an iteration's barriers and its update of x, in units of the time for one row.

    There are k right-hand sides, and the `systems` of a batch share the barriers.
    """
    speeds = matrix.speeds
    entry_bytes = (_SPARSE_BYTES if matrix.sparse else _DENSE_BYTES) * (1 + _FURTHER_SHARE * (k - 1))
    row_seconds = speeds.row + max(matrix.entries / matrix.m, 1) * entry_bytes / speeds.bytes
    latency = speeds.call if matrix.group.distributed else speeds.iteration
    update_seconds = _READS_OF_X[momentum] * _X_BYTES * k * matrix.n / speeds.bytes
    return (latency / systems + update_seconds) / row_seconds


def useful_q(spectrum: Spectrum, m: int) -> Host:
    """Return 1 / s_max, or m if that is less: the q beyond which an iteration without momentum gains no more."""
    return np.fmin(spectrum.heaviest / spectrum.high, m)  # with the usual weights, these are 1 and s_max


def best_q(matrix: Matrix, spectrum: Spectrum, systems: int, k: int, momentum: bool) -> int:
    """Return about √(K q₀), with some more for momentum. A batch takes the median over its systems."""
    plain = useful_q(spectrum, matrix.m)
    useful = plain * spectrum.condition if momentum else plain
    added = np.minimum(_ADDED_SHARE * (useful - plain), _MOST_ADDED * plain)
    balanced = np.sqrt(useful * overhead_in_rows(matrix, systems, k, momentum))
    q = min(float(np.median(np.hypot(balanced, added))), matrix.m)
    return _Q_MULTIPLE * max(round(q / _Q_MULTIPLE), 1)
