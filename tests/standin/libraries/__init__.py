"""cuBLAS, cuSOLVER and cuSPARSE at their C interfaces, computed by NumPy and SciPy on the handle's stream.

All of CuPy runs above them, with its own checks of dtype, layout and shape. A routine that is not here fails by name.
"""

from . import blas, solver, sparse

__all__ = ["blas", "solver", "sparse"]
