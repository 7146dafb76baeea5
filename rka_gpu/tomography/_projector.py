"""A scan as a SciPy linear operator."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .. import backends
from .._inputs import arrays
from ..backends.base import is_sparse, on_gpu
from ..backends.rays import Rays

#: The format version of a pickled `Projector`.
_VERSION = 1


class _Products(LinearOperator):
    """A scan or its adjoint. NumPy arrays are multiplied on the CPU, and CuPy arrays on their GPU."""

    def __init__(self, rays: Rays, adjoint: bool) -> None:
        super().__init__(rays.dtype, rays.shape[::-1] if adjoint else rays.shape)
        self._rays, self._is_adjoint = rays, adjoint

    def _times(self, given: Any) -> Any:
        """Return the product with a vector or a matrix, in double precision."""
        x = arrays.adopt("x", given)
        m, n = self.shape
        if x.ndim not in (1, 2) or len(x) != n:
            remedy = "; ravel it" if x.size == n else ""
            raise ValueError(f"x must have shape ({n},) or ({n}, k), not {x.shape}{remedy}")
        backend = backends.select("cuda", {"x": x}) if on_gpu(x) else backends.auto_on_host()
        with backend.active():
            tracer = backend.tracer(self._rays)
            columns = arrays.widened(backend, x, np.result_type(x.dtype, float)).reshape(n, x.size // n)
            trace = tracer.backward if self._is_adjoint else tracer.forward
            product = trace(backend.put(columns.view(float).T))  # a complex column is traced as two real ones
            return backend.put(product.T).view(columns.dtype).reshape(m, *x.shape[1:])

    # SciPy's own methods would take a CuPy array to the host.
    matvec = matmat = _matvec = _matmat = _times

    def rmatvec(self, x: Any) -> Any:
        return self._adjoint()._times(x)

    rmatmat = _rmatvec = _rmatmat = rmatvec

    def dot(self, x: Any) -> Any:
        return super().dot(x) if isinstance(x, LinearOperator) or np.isscalar(x) else self._times(x)

    def __matmul__(self, x: Any) -> Any:
        return self._times(x) if on_gpu(x) or is_sparse(x) else super().__matmul__(x)

    def _adjoint(self) -> _Products:
        return Projector(self._rays) if self._is_adjoint else _Products(self._rays, True)

    _transpose = _adjoint


class Projector(_Products):
    """The matrix A of a scan, as a SciPy linear operator that stores no entries.

    `parallel_beam`, `fan_beam`, `cone_beam` and `from_vectors` make one. x is the image raveled by row, and b the
    sinogram raveled by view.
    """

    def __init__(self, rays: Rays) -> None:
        super().__init__(rays, False)

    @property
    def rays(self) -> Rays:
        """The geometry, from which `rka` and `solve` make the rows. It is not public."""
        return self._rays

    @property
    def image_shape(self) -> tuple[int, ...]:
        """The shape of x before it is raveled: (rows, columns), or (z, y, x) for a volume."""
        return self._rays.image_shape

    @property
    def sinogram_shape(self) -> tuple[int, ...]:
        """The shape of b before it is raveled: (views, detectors), or (views, rows, columns) for a volume."""
        views = len(self._rays.views)
        rows, columns = self._rays.detector
        return (views, columns) if self._rays.flat else (views, rows, columns)

    def __getstate__(self) -> dict[str, Any]:
        return {"version": _VERSION, **dataclasses.asdict(self._rays)}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        version = stored.pop("version")
        if version != _VERSION:
            raise ValueError(f"this Projector was stored in format version {version}; upgrade rka_gpu")
        Projector.__init__(self, Rays(**stored))
