"""Least squares in rational arithmetic. Complex problems go through their real form."""

from fractions import Fraction

import numpy as np

rational = np.vectorize(lambda value: Fraction(float(value)), otypes=[object])


def real_form(A):
    return np.block([[A.real, -A.imag], [A.imag, A.real]])


def stacked(v):
    return np.concatenate([v.real, v.imag])


def _eliminate(H, g):
    """Some solution of a consistent, positive semidefinite system, and its rank."""
    table, pivots = np.column_stack([H, g]), []
    for j in range(len(H)):
        if table[j, j]:
            table[j] /= table[j, j]
            others = np.arange(len(H)) != j
            table[others] -= np.outer(table[others, j], table[j])
            pivots.append(j)
    return table[:, -1] * np.isin(np.arange(len(H)), pivots), len(pivots)


def _whole(values):
    """Python integers, and the power of two that they count. They multiply far sooner than Fractions."""
    fractions, exponents = np.frexp(np.asarray(values, float))
    least = int(exponents.min())
    return (fractions * 2**53).astype(np.int64).astype(object) << (exponents - least).astype(object), least - 53


def gram(A, weights):
    """AᵀWA as fractions."""
    (rows, unit), (weights, weight_unit) = _whole(A), _whole(weights)
    return (rows.T * weights) @ rows * Fraction(2) ** (2 * unit + weight_unit)


class Exact:
    """The least-norm minimiser x for the matrix A @ mix, and its rank."""

    def __init__(self, A, mix, b, weights, damp):
        sums, mix = gram(np.column_stack([A, b]), weights), rational(mix)
        self.gram, g, self.b_squares = mix.T @ sums[:-1, :-1] @ mix, mix.T @ sums[:-1, -1], sums[-1, -1]
        H = self.gram + Fraction(damp) ** 2 * np.eye(len(g), dtype=int)
        self._H, self._g = H, g
        self.x, self.rank = _eliminate(H, g)[0], _eliminate(self.gram, g)[1]
        if self.rank < len(H) and not damp:
            self.x = H @ _eliminate(H @ H, g)[0]

    def confine(self, lower, upper):
        """Make x a minimiser over that box, by the active-set method."""
        H, x, free = self._H, rational(np.clip(0, lower, upper)), []
        while True:
            g = self._g - H @ x
            inward = [j for j in range(len(x)) if (g[j] > 0 and x[j] < upper[j]) or (g[j] < 0 and x[j] > lower[j])]
            if not inward:
                self.x = x
                return
            free.append(inward[0])
            while free:
                step = _eliminate(H[np.ix_(free, free)], (self._g - H @ x)[free])[0]
                edges = [(j, d, upper[j] if d > 0 else lower[j]) for j, d in zip(free, step, strict=True) if d]
                reaches = [((Fraction(edge) - x[j]) / d, j) for j, d, edge in edges if np.isfinite(edge)]
                length, blocked = min([*reaches, (1, -1)])
                x[free] += length * step
                if blocked < 0:
                    break
                free.remove(blocked)

    def fit_error(self, x):
        """‖A(x − x*)‖ / ‖b‖"""
        gap = rational(x) - self.x
        return float(gap @ self.gram @ gap / self.b_squares) ** 0.5
