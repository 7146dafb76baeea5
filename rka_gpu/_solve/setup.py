"""What has been learned about A. It serves every right-hand side, and a `Solver` keeps it."""

from __future__ import annotations

from dataclasses import dataclass

from ..backends.base import Host
from .factor import Factor
from .gauge import Gauge
from .leverage import Leverage
from .probe import Conditioning


@dataclass
class Setup:
    seed: int
    pilot_tried: bool = False
    pilot: Gauge | None = None
    column_norms: Host | None = None
    conditioning: Conditioning | None = None
    factor: Factor | None = None
    leverage: Leverage | None = None
