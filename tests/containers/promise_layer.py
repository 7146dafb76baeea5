"""`rka_gpu.torch.lstsq` agrees on random cases with its formula in PyTorch's own operations, in double precision.

`python -m tests.containers.promise_layer 0 2000` runs that many. Each compares x, the gradient, a derivative in forward
mode and a Hessian times a vector, in all of A, b, the damping and the weights.
"""

import sys

import numpy as np
import torch

from rka_gpu.torch import lstsq


def formula(A, b, damp, weights):
    """For one b of (…, m, 1), with (…, n) penalties or None, and (…, m) weights."""
    (m, n), weighted = A.shape[-2:], A.mH * weights[..., None, :]
    if damp is None and m < n:
        return A.mH @ torch.linalg.inv(A @ A.mH) @ b
    if m < n:  # the normal equations of the other side would lose digits to the null space
        spread, S = A.mH / damp[..., None] ** 2, weights[..., None]
        return spread @ (torch.linalg.inv(S * (A @ spread) + torch.eye(m)) @ (S * b))
    H = weighted @ A if damp is None else weighted @ A + torch.diag_embed(damp**2)
    return torch.linalg.inv(H) @ (weighted @ b)


def drawn(seed):
    """The arguments by name, and the same call by the formula."""
    rng = np.random.default_rng(seed)
    torch.manual_seed(seed)
    m, n, k = (int(size) for size in (*rng.choice([1, 2, 3, 5, 9, 40, 70], 2), rng.integers(1, 4)))
    dtype = torch.complex128 if rng.random() < 0.3 else torch.float64
    of_A, of_b = [((), ()), ((3,), (3,)), ((), (2,)), ((2, 1), (4,)), ((2,), ())][rng.integers(5)]
    lead = torch.broadcast_shapes(of_A, of_b)

    def positive(*shape):
        return 0.3 + torch.rand(shape, dtype=torch.float64)

    damps = [None, None, (), (), (n, 1), (1, k), (*lead, 1, 1), (*lead, n, k)]
    damp, weights = damps[rng.integers(len(damps))], [None, (m, 1), (*lead, m, 1), (*lead, m, k)][rng.integers(4)]
    U, _, V = torch.linalg.svd(torch.randn(*of_A, m, n, dtype=dtype), full_matrices=False)
    sigma = torch.logspace(0, -rng.choice([0.3, 1.5]), min(m, n), dtype=torch.float64)
    if damp is not None and rng.random() < 0.3:
        sigma[len(sigma) // 2 :] = 0
    given = {"A": (U * sigma) @ V, "b": torch.randn(*of_b, m, k, dtype=dtype)}
    if given["b"].shape == given["A"].shape[:-1]:  # which would be one vector for each system
        given["b"] = given["b"].expand(*lead, m, k).clone()
    if damp is not None:
        given["damp"] = positive(*damp) * rng.choice([0.03, 1])
    if weights is not None:
        given["sample_weight"] = positive(*weights) * (
            (torch.rand(weights) > 0.2) | (damp is None or rng.random() < 0.5)
        )

    def expected(A, b, damp=None, sample_weight=None):
        ones = torch.ones(*lead, m, k, dtype=torch.float64)
        s = ones if sample_weight is None else ones * sample_weight
        d = None if damp is None else damp.expand(*lead, n, k)
        b = b.expand(*lead, m, k)
        return torch.cat(
            [formula(A, b[..., c, None], None if d is None else d[..., c], s[..., c]) for c in range(k)], -1
        )

    return given, expected


def trial(seed):
    """The largest gap between the two, as a share of the size of what is compared."""
    given, expected = drawn(seed)
    values = tuple(given.values())
    directions = tuple(torch.randn_like(value) for value in values)
    aim = torch.randn_like(expected(**given))  # which reaches A's null space

    def derivatives(solver):
        def fit(*tensors):
            return solver(**dict(zip(given, tensors, strict=True)))

        def loss(*tensors):
            return (fit(*tensors) - aim).abs().pow(4).sum()

        gradient = torch.func.grad(loss, tuple(range(len(values))))
        first, second = torch.func.jvp(gradient, values, directions)
        return [(part,) for part in torch.func.jvp(fit, values, directions)] + [first, second]

    def gap(found, right):
        size = np.max([float(part.norm()) for part in right])  # which keeps a NaN, unlike `max`
        return np.max([float((u - v).norm()) for u, v in zip(found, right, strict=True)]) / max(size, 1e-3)

    return np.max([gap(*pair) for pair in zip(derivatives(lstsq), derivatives(expected), strict=True)])


if __name__ == "__main__":
    gaps = {seed: trial(seed) for seed in range(*map(int, sys.argv[1:]))}
    worst = max(gaps, key=gaps.get)
    print(f"{len(gaps)} cases; the largest gap is {gaps[worst]:.1e}, at seed {worst}")
    sys.exit(not all(gap < 1e-8 for gap in gaps.values()))
