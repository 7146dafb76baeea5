"""The q that should reach a solution soonest, from the estimated spectrum and the back end's rates."""

from __future__ import annotations

import numpy as np

from .._inputs.matrix import Matrix
from ..backends.base import Host
from .spectrum import Spectrum

_FEWEST = 16
#: A drawn entry takes as long as reading this many bytes, if A is dense or sparse. Each further right-hand side adds
#: the third number's share of that.
_DENSE_BYTES, _SPARSE_BYTES, _FURTHER_SHARE = 8, 24, 0.25
#: An iteration reads or writes an array of x's size about this often, without momentum and with it.
_READS_OF_X = {False: 4, True: 7}
#: Momentum makes better use of each row up to this share of the lanes that it adds, but no further than to
#: this many times 1 / s_max.
_ADDED_SHARE, _MOST_ADDED = 0.5, 10


def idle_rows(matrix: Matrix, systems: int, k: int, momentum: bool) -> float:
    """The rows that would take as long as an iteration does apart from its rows."""
    speeds, entry = matrix.speeds, (_SPARSE_BYTES if matrix.sparse else _DENSE_BYTES) * (1 + _FURTHER_SHARE * (k - 1))
    row = speeds.row + max(matrix.entries / matrix.m, 1) * entry / speeds.bytes
    latency = speeds.call if matrix.group.distributed else speeds.iteration
    return (latency / systems + _READS_OF_X[momentum] * 8 * k * matrix.n / speeds.bytes) / row


def useful_lanes(spectrum: Spectrum, m: int) -> Host:
    """The q beyond which more rows do not make an iteration without momentum go further: 1 / s_max."""
    return np.fmin(spectrum.heaviest / spectrum.high, m)


def best_q(matrix: Matrix, spectrum: Spectrum, systems: int, k: int, momentum: bool) -> int:
    """The iterations go as 1 + useful / q and the time of one as q + idle, which is least at q = √(useful idle).

    Without momentum 1 / s_max lanes are useful, and with it 1 / √(s_min s_max). A batch takes its median system's q.
    """
    plain = useful_lanes(spectrum, matrix.m)
    useful = plain * spectrum.condition if momentum else plain
    added = np.minimum(_ADDED_SHARE * (useful - plain), _MOST_ADDED * plain)
    q = np.hypot(np.sqrt(useful * idle_rows(matrix, systems, k, momentum)), added)
    return _FEWEST * max(round(min(float(np.median(q)), matrix.m) / _FEWEST), 1)
