"""Other libraries' containers are solved rightly, or refused with advice. `make test-containers` runs these."""

import copy
import pickle
import tracemalloc

import dask.array as da
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse as sp
import sparse
import torch
import xarray as xr
import zarr
from astropy import units
from astropy.table import QTable, Table
from astropy.utils.masked import Masked
from jax.experimental import sparse as jsparse

import rka_gpu
from rka_gpu._inputs.arrays import adopt

A = np.array([[1.0, 0], [0, 1], [1, 1]])
b = np.array([1.0, 2, 4])
X = np.array([4, 7]) / 3
COLUMNS = {"u": A[:, 0], "v": A[:, 1]}
MASKED = np.ma.masked_array(A, np.arange(6).reshape(3, 2) == 3)
pytestmark = pytest.mark.filterwarnings(
    "ignore::UserWarning:torch", "ignore:.*(prototype|beta|experimental|deprecated)"
)


def solve(*arguments, **options):
    return rka_gpu.solve(*arguments, backend="numpy", **options)


MATRICES = {
    "pandas": lambda: pd.DataFrame(A),
    "pandas, nullable": lambda: pd.DataFrame(A).astype({0: "Int64", 1: "boolean"}),
    "pandas, mixed": lambda: pd.DataFrame(A).astype({0: bool, 1: "float32"}),
    "pandas, on Arrow": lambda: pd.DataFrame(A).astype("float64[pyarrow]"),
    "pandas, sparse": lambda: pd.DataFrame(A).astype(pd.SparseDtype(float, 0)),
    "pandas, partly sparse": lambda: pd.DataFrame(A).astype({0: pd.SparseDtype(bool, False)}),
    "pandas, filled with ones": lambda: pd.DataFrame(A).astype(pd.SparseDtype(float, 1)),
    "polars": lambda: pl.DataFrame(COLUMNS),
    "polars, mixed": lambda: pl.DataFrame(COLUMNS).cast({"u": pl.Boolean, "v": pl.Int8}),
    "polars, decimal": lambda: pl.DataFrame(COLUMNS).cast({"u": pl.Decimal(9, 2)}),
    "polars, arrays": lambda: pl.Series(A),
    "Arrow table": lambda: pa.table(COLUMNS),
    "Arrow batch": lambda: pa.record_batch({"u": A[:, 0] > 0, "v": A[:, 1]}),
    "Arrow tensor": lambda: pa.Tensor.from_numpy(A),
    "Arrow sparse": lambda: pa.SparseCSRMatrix.from_scipy(sp.csr_matrix(A)),
    "xarray": lambda: xr.DataArray(A),
    "xarray of dask": lambda: xr.DataArray(da.from_array(A, 2)),
    "xarray of sparse": lambda: xr.DataArray(sparse.COO(A)),
    "dask": lambda: da.from_array(A, 2),
    "dask of sparse": lambda: da.from_array(A, 2).map_blocks(sparse.COO),
    "COO": lambda: sparse.COO(A),
    "GCXS": lambda: sparse.GCXS(A),
    "DOK": lambda: sparse.DOK(A),
    "PyTorch": lambda: torch.tensor(A),
    "PyTorch bfloat16": lambda: torch.tensor(A).bfloat16(),
    "PyTorch float8": lambda: torch.tensor(A).to(torch.float8_e4m3fn),
    "PyTorch, rows in a list": lambda: list(torch.tensor(A)),
    "JAX": lambda: jnp.array(A),
    "JAX bfloat16": lambda: jnp.array(A, jnp.bfloat16),
    "JAX int4": lambda: jnp.array(A, jnp.int4),
    "NumPy bfloat16": lambda: A.astype(jnp.bfloat16),
}
VECTORS = {
    "pandas": lambda: pd.Series(b, dtype="Float64"),
    "pandas, sparse": lambda: pd.Series(b, dtype=pd.SparseDtype(float, 0)),
    "polars": lambda: pl.Series(b),
    "Arrow": lambda: pa.array(b),
    "Arrow, chunked": lambda: pa.chunked_array([b[:1], b[1:]]),
    "xarray": lambda: xr.DataArray(b),
    "dask": lambda: da.from_array(b, 2),
    "COO": lambda: sparse.COO(b),
    "PyTorch": lambda: torch.tensor(b),
    "JAX bfloat16": lambda: jnp.array(b, jnp.bfloat16),
}


@pytest.mark.parametrize("kind", MATRICES)
def test_matrices(kind):
    for result in (
        solve(MATRICES[kind](), b),
        copy.deepcopy(rka_gpu.Solver(MATRICES[kind](), backend="numpy")).solve(b),
    ):
        assert result.converged and np.asarray(result.x) == pytest.approx(X, rel=1e-7 if "JAX" in kind else 1e-15)


@pytest.mark.parametrize("kind", VECTORS)
def test_vectors(kind):
    assert np.asarray(solve(A, VECTORS[kind]()).x) == pytest.approx(X, rel=1e-7 if "JAX" in kind else 1e-15)
    weighted = np.linalg.solve(A.T * b @ A, A.T @ b**2)
    assert solve(A, b, sample_weight=VECTORS[kind]()).x == pytest.approx(weighted, rel=1e-15)


@pytest.mark.parametrize(
    "kind", [kind for kind in MATRICES if kind[-6:] == "sparse" or (kind.isupper() and kind != "JAX")]
)
def test_sparse_stays_sparse(kind):
    assert sp.issparse(adopt("A", MATRICES[kind](), sparse=True))


def test_a_tensor_that_requires_grad_gets_a_warning():
    tensor = torch.tensor(A, requires_grad=True)
    with pytest.warns(UserWarning, match="A requires grad"):
        assert np.asarray(solve(tensor, b).x) == pytest.approx(X)
    with torch.no_grad():
        assert solve(tensor, b).converged


def test_astropy_masks_are_named():
    column = Masked(np.array(b, float), mask=np.arange(len(b)) == 1)
    for given in (column, QTable({"b": column * units.m})["b"], Table({"b": column.unmasked}, masked=True)["b"]):
        given.mask = column.mask
        with pytest.raises(ValueError, match=r"b\[1\] is masked"):
            solve(A, given)
    assert solve(A, Masked(np.array(b, float))).x == pytest.approx(X)


def test_sparse_dummies_are_never_made_dense():
    levels = np.arange(20_000) % 1000
    table = pd.get_dummies(pd.Series(levels), sparse=True)
    tracemalloc.start()
    result = solve(table, 2.0 * levels)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40e6 and result.x == pytest.approx(2.0 * np.arange(1000), abs=1e-11)


@pytest.mark.parametrize(
    ("make", "advice"),
    [
        (lambda: jsparse.BCOO.fromdense(jnp.array(A)), "SciPy"),
        (lambda: jsparse.BCSR.fromdense(jnp.array(A)), "SciPy"),
        (lambda: torch.tensor(A).to_sparse(), "SciPy"),
        (lambda: torch.empty(3, 2, device="meta"), "pass a plain array"),
        (lambda: torch.nested.nested_tensor(list(torch.tensor(A))), "rectangular"),
        (lambda: sparse.COO(A) + 1, "todense"),
        (lambda: sparse.COO(A[None]), "todense"),
        (lambda: pl.LazyFrame(COLUMNS), "collect"),
        (lambda: pl.DataFrame(COLUMNS).cast({"u": pl.Int32}).cast({"u": pl.Date}), "column 'u'"),
        (lambda: pd.DataFrame({"u": pd.date_range("2020", periods=3), "v": b}), "numbers"),
        (lambda: pa.table({"u": list("abc"), "v": b}), "text"),
        (lambda: pa.array(A.tolist()), "numpy.stack"),
        (lambda: xr.Dataset({"u": ("row", b)}), "DataArray"),
    ],
)
def test_refusals_say_what_to_pass(make, advice):
    with pytest.raises(TypeError, match=rf"^A .*{advice}"):
        solve(make(), b)


def test_a_traced_array_is_refused():
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda traced: solve(traced, b).x)(A)


@pytest.mark.parametrize(
    "make",
    [
        lambda: da.from_array(MASKED, 2, asarray=False),
        lambda: xr.DataArray(MASKED),
        lambda: torch.masked.masked_tensor(torch.tensor(A), torch.tensor(~MASKED.mask)),
        lambda: pd.DataFrame(A).astype("Int64").mask(MASKED.mask),
        lambda: pd.DataFrame(MASKED).astype(pd.SparseDtype(float)),
        lambda: pl.DataFrame({"u": [1, 0, 1], "v": [False, None, True]}),
        lambda: pa.table({"u": [1, 0, 1], "v": [0, None, 1]}),
    ],
)
def test_a_missing_value_is_never_fitted(make):
    with pytest.raises(ValueError, match=r"A\[1, 1\] is (masked|nan)|A has 1 null"):
        solve(make(), b)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda Z: pd.DataFrame({"u": Z[:, 0].real > 0, "v": Z[:, 1]}),
        lambda Z: pd.DataFrame({"u": pd.array(Z[:, 0].real, "Int64"), "v": Z[:, 1].astype("F")}),
        lambda Z: pd.DataFrame(Z).astype(pd.SparseDtype(complex, 0)),
        lambda Z: torch.tensor(Z.conj()).conj(),
        lambda Z: torch.tensor(Z).to(torch.complex32),
        xr.DataArray,
        da.from_array,
        sparse.GCXS,
    ],
)
def test_an_imaginary_part_is_kept(wrap):
    assert np.asarray(solve(wrap(A * [1, 1j]), b).x) == pytest.approx(X * [1, -1j], rel=1e-15)


def test_no_precision_is_lost_beside_a_single_precision_column():
    wide = {"u": np.float32([1, 0, 1]), "v": np.array([0, 2**24 + 1, 1], np.int32)}
    for table in (pd.DataFrame(wide), pl.DataFrame(wide), pa.table(wide)):
        assert adopt("A", table)[1, 1].item() == 2**24 + 1


def test_what_jax_gets_back_is_what_was_verified():
    with pytest.warns(rka_gpu.ConvergenceWarning):
        result = solve(jnp.array(A), b, tol=1e-12)
    error = np.linalg.norm(A @ (np.asarray(result.x, float) - X)) / np.linalg.norm(b)
    assert isinstance(result.x, jax.Array) and not result.converged and 1e-9 < error <= result.error_estimate < 1e-6
    with jax.enable_x64():
        result = solve(jnp.array(A), b, tol=1e-12)
        assert result.converged and np.asarray(result.x) == pytest.approx(X, rel=1e-15)


@pytest.mark.parametrize("box", [torch.tensor, jnp.array, xr.DataArray])
def test_an_array_of_no_dimensions_is_a_number(box):
    assert solve(A, b, damp=box(1.0), seed=box(3), q=box(2)).x == pytest.approx([1.125, 1.625], rel=1e-15)


def test_pytorch_tensors_come_back_as_tensors():
    M, v = torch.randn(50, 4, dtype=torch.cdouble), torch.randn(50, dtype=torch.cdouble)
    assert adopt("A", M).ctypes.data == M.data_ptr()
    for form in (M, M.conj(), M.T.contiguous().T, torch.nn.Parameter(M)):
        for x in (
            solve(form, v).x,
            pickle.loads(pickle.dumps(rka_gpu.Solver(form, backend="numpy"))).solve(v.numpy()).x,
        ):
            assert type(x) is torch.Tensor and torch.allclose(x, torch.linalg.lstsq(form, v[:, None]).solution[:, 0])
    assert rka_gpu.rka(M.real.float(), v.real.float(), iterations=2, backend="numpy").x.dtype == torch.float32


def test_weights_with_the_columns_of_b_in_another_order():
    targets = pd.DataFrame({"p": b, "q": b})
    with pytest.warns(UserWarning, match="sample_weight has the labels of b's columns"):
        solve(A, targets, sample_weight=(0 * targets + 1)[["q", "p"]])


def test_xarray_coordinates_in_another_order():
    with pytest.warns(UserWarning, match="index of b"):
        result = solve(xr.DataArray(A, {"row": [1, 2, 3]}, ["row", "term"]), pd.Series(b, [3, 2, 1]))
    assert result.x == pytest.approx(X)


@pytest.mark.parametrize("kind", ["dask", "xarray of dask", "zarr"])
def test_a_lazy_matrix_is_streamed(kind):
    rng = np.random.default_rng(0)
    rows, rhs = rng.standard_normal((30_000, 12)), rng.standard_normal(30_000)
    lazy = zarr.array(rows, chunks=(1700, 5)) if kind == "zarr" else 2 * da.from_array(rows / 2, (1700, 5))
    result = solve(xr.DataArray(lazy) if "xarray" in kind else lazy, rhs)
    assert result.converged and result.method.endswith("(streamed)") and result.passes <= 3
    np.testing.assert_allclose(result.x, np.linalg.lstsq(rows, rhs)[0], 1e-10)


def test_a_pylops_operator():
    import pylops

    n, noisy = 3000, np.random.default_rng(0).standard_normal(3000).cumsum()
    smoother = pylops.VStack([pylops.Identity(n), 3 * pylops.FirstDerivative(n, kind="forward")])
    result, b = rka_gpu.solve(smoother, np.pad(noisy, (0, n)), backend="numpy"), np.pad(noisy, (0, n))
    assert result.converged and np.linalg.norm(smoother.H @ (b - smoother @ result.x)) < 1e-13 * np.linalg.norm(b)
