"""`rka_gpu.torch.lstsq` has right higher derivatives, works under PyTorch's transforms, and keeps its precision."""

import gc
import re
import warnings
import weakref
from pathlib import Path

import mpmath
import promise_layer
import pytest
import torch
from torch.autograd import functional, gradcheck, gradgradcheck
from torch.func import grad, hessian, jacfwd, jacrev, vmap

from rka_gpu import ConvergenceWarning
from rka_gpu.torch import lstsq

DOUBLE = torch.float64
A = torch.tensor([[1, 0], [0, 1], [1, 1]], dtype=DOUBLE)
B = torch.tensor([1, 2, 4], dtype=DOUBLE)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def close(found, expected, tolerance=1e-11):
    return found.shape == expected.shape and (found - expected).norm() <= tolerance * expected.norm()


def ridge(A, b, damp=0.5):
    return torch.linalg.inv(A.mT @ A + damp**2 * torch.eye(A.shape[-1], dtype=A.dtype)) @ A.mT @ b


@pytest.mark.parametrize("dtype", [DOUBLE, torch.complex128])
@pytest.mark.parametrize("options", [(), ("damp",), ("sample_weight",), ("damp", "sample_weight")], ids="+".join)
@pytest.mark.parametrize("shape", [(4, 2), (3, 3), (2, 4)])
def test_first_and_second_derivatives_in_both_modes(shape, options, dtype):
    values = {"damp": torch.tensor(0.7, dtype=DOUBLE), "sample_weight": 0.5 + torch.rand(shape[0], dtype=DOUBLE)}
    given = torch.eye(*shape) + 0.3 * torch.randn(shape, dtype=dtype), torch.randn(shape[0], dtype=dtype)
    given = [each.requires_grad_() for each in (*given, *(values[name] for name in options))]

    def fit(A, b, *rest):
        return lstsq(A, b, **dict(zip(options, rest, strict=True)))

    assert gradcheck(fit, given, check_forward_ad=True, check_batched_grad=True)
    assert gradgradcheck(fit, given, check_fwd_over_rev=True, fast_mode=True)


@pytest.mark.parametrize("dtype", [DOUBLE, torch.complex128])
@pytest.mark.parametrize("shape", [(4, 3), (3, 3), (2, 4)])
def test_a_singular_matrix_with_damping_has_them_too(shape, dtype):
    singular = torch.randn(shape[0], 1, dtype=dtype) @ torch.randn(1, shape[1], dtype=dtype)
    given = [
        each.requires_grad_() for each in (singular, torch.randn(shape[0], dtype=dtype), torch.ones((), dtype=DOUBLE))
    ]

    def fit(A, b, damp):
        return lstsq(A, b, damp=damp)

    assert gradcheck(fit, given, check_forward_ad=True)
    assert gradgradcheck(fit, given, check_fwd_over_rev=True, fast_mode=True)


@pytest.mark.parametrize("seed", range(80))
def test_drawn_cases_agree_with_the_formula(seed):
    assert promise_layer.trial(seed) < 1e-8


def test_derivatives_that_are_known_exactly():
    wide = torch.tensor([[1, 2, 3]], dtype=DOUBLE)
    assert jacrev(lambda A: lstsq(A, B[:1], damp=1))(wide)[0, 0, 0] == pytest.approx(13 / 225, rel=1e-13)
    for vectorize in (False, True):
        curvature = functional.hessian(lambda b: lstsq(A, b).square().sum(), B, vectorize=vectorize)
        assert close(curvature[0], torch.tensor([10, -8, 2], dtype=DOUBLE) / 9)
    assert close(functional.jvp(lambda b: lstsq(A, b), B, B)[1], lstsq(A, B))


TRANSFORMS = {
    "hessian": hessian,
    "forward twice": lambda f: jacfwd(jacfwd(f)),
    "reverse over forward": lambda f: jacrev(jacfwd(f)),
    "third order": lambda f: jacfwd(jacrev(jacfwd(f))),
    "vmap of grad": lambda f: lambda A: vmap(grad(f))(torch.stack([A, A.sin()])),
    "grad of vmap": lambda f: grad(lambda A: vmap(f, 2)(torch.stack([A, A.sin()], 2)).prod()),
    "compiled grad": lambda f: torch.compile(grad(f)),
}


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("name", TRANSFORMS)
def test_transforms_compose(name, wide):
    at, b = (A.T, B[:2]) if wide else (A, B)
    transform = TRANSFORMS[name]
    found = transform(lambda A: lstsq(A, b, damp=0.5).sin().sum())(at)
    reference = grad if name == "compiled grad" else transform
    assert close(found, reference(lambda A: ridge(A, b).sin().sum())(at))


def test_a_compiled_model_trains():
    leaf = A.clone().requires_grad_()
    torch.compile(lambda A: lstsq(2 * A, B, damp=0.5).cos().sum())(leaf).backward()
    assert close(leaf.grad, grad(lambda A: ridge(2 * A, B).cos().sum())(A))
    assert close(torch.compile(lstsq)(A, B), ridge(A, B, 0))


def test_under_vmap_it_is_one_batch():
    """An error that names its place in the whole stack shows that `solve` was given all of it."""
    stack = torch.stack([A, 2 * A, 3 * A])
    assert close(vmap(lambda A: lstsq(A, B))(stack), lstsq(stack, B))
    stack[2, 1, 0] = torch.nan
    with pytest.raises(ValueError, match=r"A\[2, 1, 0\] is nan"):
        vmap(lambda A: lstsq(A, B))(stack)


def test_autocast_does_not_lower_the_precision_of_the_solve():
    half = torch.randn(30, 4).bfloat16()
    b = torch.randn(30, requires_grad=True)
    with torch.autocast("cpu"):
        x = lstsq(half, b, damp=0.5)
        x.sum().backward()
    assert x.dtype == torch.float32 and close(x, ridge(half.double(), b.double()), 1e-6)
    assert close(b.grad, grad(lambda b: ridge(half.double(), b).sum())(b.double()), 1e-6)


@pytest.mark.parametrize("heavy", [1e8, 1e12])
def test_single_precision_gets_the_gradient_of_the_same_numbers(heavy):
    weights = torch.ones(20)
    weights[3] = heavy
    A, b = torch.randn(20, 3), torch.randn(20)
    found = grad(lambda A, b, weights: lstsq(A, b, sample_weight=weights).sum(), (0, 1, 2))(A, b, weights)

    with mpmath.workdps(60):  # mpmath comes with PyTorch
        M, y, S = mpmath.matrix(A.tolist()), mpmath.matrix(b.tolist()), mpmath.diag(weights.tolist())
        x, z = (mpmath.lu_solve(M.T * S * M, side) for side in (M.T * S * y, mpmath.ones(3, 1)))
        r, fit = y - M * x, M * z
        exact = S * r * z.T - S * fit * x.T, S * fit, [r[row] * fit[row] for row in range(20)]
    for part, expected in zip(found, exact, strict=True):
        assert part.dtype == torch.float32
        assert close(part.flatten(), torch.tensor([float(entry) for entry in expected], dtype=DOUBLE), 1e-6)


def test_single_precision_has_the_gradient_in_a_small_damp_beside_a_null_space():
    wide, weights, damp = torch.randn(3, 7), torch.tensor([1.0, 0, 1]), torch.tensor(1e-3, dtype=DOUBLE)
    kept = wide[[0, 2]].double()
    found = grad(lambda damp: lstsq(wide, B.float(), damp=damp, sample_weight=weights).sum())(damp)
    expected = grad(
        lambda damp: (kept.T @ torch.linalg.inv(kept @ kept.T + damp**2 * torch.eye(2, dtype=DOUBLE)) @ B[[0, 2]]).sum()
    )(damp)
    assert close(found, expected, 1e-6)


def test_a_solve_that_stops_short_warns_at_the_callers_line():
    with pytest.warns(ConvergenceWarning) as caught:
        lstsq(torch.full((3, 1), 1e-30), torch.full((3,), 1e30))  # x is beyond float32
    assert caught[0].filename == __file__


@pytest.mark.parametrize("damp", [1e-4, 1e-9, 1e-130, 0.0])
def test_a_wide_matrix_may_have_any_damp(damp):
    wide, b = torch.randn(3, 7, dtype=DOUBLE), torch.randn(3, dtype=DOUBLE)

    def by_formula(A):
        return A.T @ torch.linalg.inv(A @ A.T + damp**2 * torch.eye(3, dtype=DOUBLE)) @ b

    expected = hessian(lambda A: by_formula(A).exp().sum())(wide)
    assert close(hessian(lambda A: lstsq(A, b, damp=damp).exp().sum())(wide), expected)
    in_a_batch = hessian(lambda A: lstsq(torch.stack([A, wide]), torch.stack([b, b]), damp=damp)[0].exp().sum())
    assert close(in_a_batch(wide), expected)


@pytest.mark.parametrize("options", [{"damp": 1e-9, "sample_weight": [1, 0, 1]}, {"damp": torch.full((7,), 1e-9)}])
def test_a_derivative_that_would_lose_its_digits_is_refused(options):
    with pytest.raises(torch.linalg.LinAlgError, match="little or no damping"):
        grad(lambda A: lstsq(A, B, **options).sum())(torch.randn(3, 7, dtype=DOUBLE))


def test_slight_damping_of_a_singular_matrix_is_refused_where_it_would_mislead():
    singular = torch.tensor([[1, 3], [2, 6], [3, 9]], dtype=DOUBLE)
    with pytest.raises(torch.linalg.LinAlgError, match="too close to singular"):
        grad(lambda b: lstsq(singular, b, damp=[1e-9, 2e-9])[0])(B)
    with pytest.raises(torch.linalg.LinAlgError, match="little or no damping"):
        grad(lambda weights: lstsq(singular, B, damp=1e-8, sample_weight=weights)[0])(torch.tensor([1.0, 1, 0]))
    assert close(grad(lambda b: lstsq(singular, b, damp=1e-8)[0])(B), singular[:, 0] / 140)


def test_a_row_that_single_precision_would_lose_still_counts():
    uneven = torch.tensor([[1e-4, 2e-4], [3e4, 1e4]])
    found = grad(lambda b: lstsq(uneven, b, damp=1e-3)[0])(B[:2].float())
    assert found[0] == pytest.approx(-2000 / 41, rel=1e-6)


@pytest.mark.parametrize("scale", [1e-200, 1e160])
@pytest.mark.parametrize("wide", [False, True])
def test_the_incoming_gradient_may_have_any_size(scale, wide):
    at, b = (A.T, B[:2]) if wide else (A, B)
    found = grad(lambda A: scale * lstsq(A, b, damp=0.5).sum())(at)
    assert close(found / scale, grad(lambda A: ridge(A, b).sum())(at))


@pytest.mark.parametrize(
    ("of_A", "of_b", "of_x"), [((0, 5, 2), (0, 5), (0, 2)), ((5, 2), (5, 0), (2, 0)), ((5, 2), (0, 5, 3), (0, 2, 3))]
)
def test_empty_batches(of_A, of_b, of_x):
    leaf = torch.ones(of_A, requires_grad=True)
    x = lstsq(leaf, torch.ones(of_b))
    x.sum().backward()
    assert x.shape == of_x and leaf.grad.shape == of_A and not leaf.grad.any()


def test_a_column_of_weights_serves_every_target():
    weights, b = torch.tensor([1.0, 2, 3]), torch.stack([B, B.flip(0)], 1)
    assert close(lstsq(A, b, sample_weight=weights[:, None]), lstsq(A, b, sample_weight=weights))


@pytest.mark.parametrize("shape", [(300, 20), (20, 300)])
def test_backward_frees_the_matrix_at_once(shape):
    matrix = 2 * torch.randn(shape, dtype=DOUBLE, requires_grad=True)
    memory, x = weakref.ref(matrix.untyped_storage()), lstsq(matrix, torch.ones(shape[0], dtype=DOUBLE), damp=0.1)
    del matrix
    gc.disable()
    try:
        assert memory() is not None
        x.sum().backward()
        assert memory() is None
    finally:
        gc.enable()


def test_the_training_loop_of_the_manual_learns():
    manual = (Path(__file__).parents[2] / "docs/guide/estimators.md").read_text(encoding="utf-8")
    names = {}
    with warnings.catch_warnings():
        warnings.simplefilter("error", ConvergenceWarning)
        exec(re.search(r"^```py\n(.*?)^```", manual, re.DOTALL | re.MULTILINE)[1], names)
    assert names["loss"] < 0.05  # of 0.5, which predicting zero gives
