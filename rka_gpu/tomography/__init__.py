"""Computed tomography without a matrix: scans as linear operators whose rows are made as they are needed."""

from ._geometry import cone_beam, fan_beam, from_vectors, parallel_beam
from ._projector import Projector
from ._reconstruct import Stop, reconstruct

__all__ = ["Projector", "Stop", "cone_beam", "fan_beam", "from_vectors", "parallel_beam", "reconstruct"]

Projector.__module__ = __name__  # stored pickles name it
