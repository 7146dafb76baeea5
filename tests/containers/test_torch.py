"""`rka_gpu.torch.lstsq` gives the right gradients or refuses, and the estimators give tensors for tensors."""

import numpy as np
import pytest
import torch
from torch.autograd import gradcheck

from rka_gpu import solve
from rka_gpu.estimators import Ridge
from rka_gpu.torch import lstsq

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def leaf(*shape, dtype=torch.float64):
    return torch.randn(shape, dtype=dtype, device=DEVICE, requires_grad=True)


def positive(*shape):
    return (0.3 + torch.rand(shape, dtype=torch.float64, device=DEVICE)).requires_grad_()


def fit(A, b, damp, weights):
    return lstsq(A, b, damp=damp, sample_weight=weights)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize(
    ("A", "b", "damp", "weights"),
    [
        ((7, 3), (7,), (), (7,)),
        ((7, 3), (7, 2), (3,), (7,)),
        ((7, 3), (7, 2), (1, 2), (7, 2)),
        ((2, 6, 3), (2, 6), (), (2, 6)),
        ((2, 6, 3), (2, 6, 2), (2, 1, 1), (6,)),
        ((2, 1, 5, 2), (3, 5, 1), (), (5,)),
        ((5, 2), (2, 5, 3), (2,), (5,)),
        ((3, 5), (3, 2), (), (3,)),
    ],
)
def test_gradients_in_all_four(dtype, A, b, damp, weights):
    given = leaf(*A, dtype=dtype), leaf(*b, dtype=dtype), positive(*damp), positive(*weights)
    plain = [tensor.detach().cpu().numpy() for tensor in given]
    expected = solve(*plain[:2], damp=plain[2], sample_weight=plain[3], backend="numpy").x
    assert fit(*given).shape == expected.shape and np.allclose(fit(*given).detach().cpu(), expected, 0, 1e-12)
    assert gradcheck(fit, given)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("shape", [(6, 3), (4, 4), (3, 5), (2, 3, 5)])
def test_gradients_without_damping(dtype, shape):
    assert gradcheck(lstsq, (leaf(*shape, dtype=dtype), leaf(*shape[:-1], dtype=dtype)))


def test_a_real_matrix_with_a_complex_b():
    assert gradcheck(lstsq, (leaf(6, 3), leaf(6, dtype=torch.complex128)))


def singular():
    A = leaf(8, 4).detach()
    A[:, 0] = A[:, 1]
    return A


def test_a_rank_deficient_matrix_has_a_gradient_in_b_alone():
    A, b = singular(), leaf(8)
    assert gradcheck(lambda b: lstsq(A, b), b)
    with pytest.raises(torch.linalg.LinAlgError, match="rank-deficient in float64"):
        lstsq(A.requires_grad_(), b).sum().backward()


@pytest.mark.parametrize("damp", [1.0, 1e-4])
def test_with_damping_it_has_all(damp):
    A, b, weights, direction = singular().requires_grad_(), leaf(8), positive(8), leaf(4).detach()
    rows = torch.cat([A * weights.sqrt()[:, None], damp * torch.eye(4, dtype=A.dtype, device=DEVICE)])
    Q, R = torch.linalg.qr(rows)
    by_qr = torch.linalg.solve_triangular(R, (Q[:8].T @ (b * weights.sqrt()))[:, None], upper=True)[:, 0]
    found, expected = (torch.autograd.grad(x @ direction, (A, b, weights)) for x in (fit(A, b, damp, weights), by_qr))
    assert all((u - v).norm() <= 1e-6 * v.norm() for u, v in zip(found, expected, strict=True))


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 1e-4)])
@pytest.mark.parametrize("noise", [0, 0.1])
def test_a_large_system_matches_pytorch(dtype, tolerance, noise):
    A = (leaf(30_000, 150, dtype=dtype) * torch.logspace(0, 2, 150, dtype=dtype, device=DEVICE)).detach()
    b = (A @ leaf(150, 2, dtype=dtype) + noise * leaf(30_000, 2, dtype=dtype)).detach().requires_grad_()
    A.requires_grad_()
    Q, R = torch.linalg.qr(A.double())  # the backward pass of `torch.linalg.lstsq` would form an m x m matrix
    by_pytorch = torch.linalg.solve_triangular(R, Q.T @ b.double(), upper=True)
    found, expected = (torch.autograd.grad(x.sin().sum(), (A, b)) for x in (lstsq(A, b), by_pytorch))
    assert all(
        u.dtype == dtype and (u - v).norm() <= tolerance * v.norm() for u, v in zip(found, expected, strict=True)
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"A": np.eye(3)}, "A must be a dense torch.Tensor"),
        ({"b": torch.ones(4)}, r"b must have shape \(3,\) or \(3, k\)"),
        ({"damp": -1}, "damp must be zero or positive"),
        ({"damp": torch.ones(2)}, "damp must be a number, 3 numbers, or broadcast"),
        ({"sample_weight": [1, -1, 1]}, r"sample_weight\[1\] is negative"),
        ({"A": torch.eye(3) / 0}, r"A\[0, 0\] is inf"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        lstsq(**{"A": torch.eye(3), "b": torch.ones(3), **options})


def test_the_warning_of_solve_names_it():
    with pytest.warns(UserWarning, match=r"rka_gpu\.torch\.lstsq"):
        solve(leaf(4, 2), np.ones(4))


def test_an_estimator_gives_tensors_for_tensors():
    X, y = leaf(20, 3).detach(), leaf(20).detach()
    model, other = Ridge().fit(X, y), Ridge().fit(X.cpu().numpy(), y.cpu().numpy())
    assert model.coef_.device == model.intercept_.device == model.predict(X).device == X.device
    assert np.allclose(model.predict(X).cpu(), other.predict(X.cpu().numpy()), 0, 1e-13)
    assert model.score(X, y) == pytest.approx(other.score(X, y))
