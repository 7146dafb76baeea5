"""q, α and β for a call of `rka`, as far as the caller leaves them open."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from .._inputs import checks
from ..backends.base import Host
from . import algorithm1
from .algorithm1 import Method
from .lanes import best_q, idle_rows
from .momentum import Accelerated
from .quantile import rank
from .scheme import EXACT, Scheme
from .spectrum import Spectrum

#: With fewer rows, the corrupted share of a draw would too often stray beyond the quantile.
_USUAL_Q, _QUANTILE_Q = 256, 1024
#: The spectrum that has shown the best q serves for α too, unless its sample is too small for this share of that q.
#: A full sample would take as long as 80 iterations, and a run at the best q may need fewer.
_SAMPLED_SHARE = 1 / 4
#: A `tol` multiplies the default iterations by this much, without momentum and with it. Harder systems yield to that.
_WITH_TOL = {False: 10, True: 40}


def check_momentum(momentum: Any, alpha: str | float) -> bool | float:
    """False, True or β."""
    if isinstance(momentum, bool | np.bool_):
        momentum = bool(momentum)
    else:
        momentum = checks.number("momentum", momentum, zero=True, below=1, otherwise="True, False or ") or False
    if momentum and alpha in EXACT:
        raise ValueError(f"alpha={alpha!r} is for RKA without momentum; with momentum, give 'auto' or a number")
    return momentum


def check_q(q: Any) -> int | str | None:
    if isinstance(q, str):
        return checks.choice("q", q, ("auto",), "a positive integer")
    return None if q is None else checks.integer("q", q, 1)


class Tuning:
    """For x of that (B, k, n) shape."""

    def __init__(
        self, scheme: Scheme, shape: tuple[int, ...], q: int | str | None, alpha: str | float, momentum: bool | float,
        quantile: float | None, seed: int,
    ) -> None:  # fmt: skip
        matrix, (systems, k, self._n) = scheme.matrix, shape
        self._momentum, self._quantile = bool(momentum), quantile
        self._automatic = q == "auto" or (self._momentum and q is None)
        self.q = q if isinstance(q, int) else max(_QUANTILE_Q if quantile else _USUAL_Q, matrix.n // 8)
        if self._automatic:  # a first guess, which sizes the sample
            self.q = max(_USUAL_Q, int(idle_rows(matrix, systems, k, False)))
        spectrum: Callable[[], Spectrum] = cache(partial(scheme.spectrum, self._counted(), seed))
        if self._automatic:
            sampled, least = scheme.sample_size(self._counted()), _QUANTILE_Q if quantile else 1
            self.q = max(best_q(matrix, spectrum(), systems, k, self._momentum), least)
            if scheme.sample_size(share := int(_SAMPLED_SHARE * self._counted())) > sampled:
                spectrum = partial(scheme.spectrum, share, seed)

        self.method: Method = partial(algorithm1.run, matrix)
        self._accelerated = None
        if momentum:
            given = None if isinstance(alpha, str) else alpha, None if momentum is True else momentum
            self._accelerated = Accelerated(matrix, spectrum(), self._counted(), scheme.distribution, seed, *given)
            self.method = self._accelerated.run
        self._alpha = self._accelerated.alpha if self._accelerated else scheme.alpha(alpha, self._counted(), spectrum)

    def _counted(self) -> int:
        """The rows of an iteration that are averaged."""
        return int(rank(self._quantile, self.q)) + 1 if self._quantile else self.q

    @property
    def alpha(self) -> Host:
        """The latest, for each system and perhaps for each right-hand side."""
        return self._accelerated.alpha if self._accelerated else self._alpha

    def iterations(self, has_tol: bool) -> int:
        """The default. A small automatic q gets as many rows as the usual one would."""
        rows = max((1000 if self._quantile else 200) * self._n, 1000 * _USUAL_Q * self._automatic)
        return max(1000, rows // self.q) * (_WITH_TOL[self._momentum] if has_tol else 1)
