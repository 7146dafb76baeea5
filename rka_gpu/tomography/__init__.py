"""Computed tomography without a matrix: scans as linear operators whose rows are made as they are needed.

A *view* is the set of rays that are measured at one angle. A *slice* is one sinogram of a stack, with its image, which
may be a volume. The files, in reading order:

- `_geometry.py` turns the description of a scanner into rays, and `_projector.py` makes a SciPy operator of them.
- `_reconstruct.py` is the entry point. `_stack.py` reads its slices, and `_block.py` takes a few of them at a time.
- `_scan.py` splits the views into subsets, and `_iteration.py` takes the steps.
- `_strength.py` chooses the strength of total variation.
- `_model.py` chooses the grid and whether the image may be negative. `_margins.py` proposes the larger grids.
- `_misfit.py` judges whether the image explains the data.
"""

from ._geometry import cone_beam, fan_beam, from_vectors, parallel_beam
from ._projector import Projector
from ._reconstruct import Stop, reconstruct

__all__ = ["Projector", "Stop", "cone_beam", "fan_beam", "from_vectors", "parallel_beam", "reconstruct"]

Projector.__module__ = __name__  # stored pickles name it
