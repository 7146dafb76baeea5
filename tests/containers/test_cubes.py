"""xarray arguments are matched by name, and x comes back labelled."""

import pickle

import numpy as np
import pytest
import xarray as xr

from rka_gpu import Solver, rka, solve

RNG = np.random.default_rng(0)
TIME = np.arange(6) * 10
A = xr.DataArray(np.c_[np.ones(6), TIME], {"time": TIME, "term": ["level", "trend"]}, ["time", "term"])
#: Its first two sizes are equal, so only the names tell them apart.
CUBE = xr.DataArray(
    RNG.standard_normal((6, 6, 3)), {"time": TIME, "y": np.arange(6), "x": [7, 8, 9]}, ["time", "y", "x"]
)
WEIGHTS = CUBE.copy(data=RNG.uniform(0.1, 1, CUBE.shape))


def by_numpy(weights=None, **options):
    weights = None if weights is None else weights.broadcast_like(CUBE).transpose(*CUBE.dims).values.reshape(6, -1)
    x = solve(A.values, CUBE.values.reshape(6, -1), sample_weight=weights, **options).x
    return xr.DataArray(x.reshape(2, 6, 3), {"term": A.term, "y": CUBE.y, "x": CUBE.x}, ["term", "y", "x"])


def assert_same(found, expected):
    xr.testing.assert_allclose(found.transpose(*expected.dims), expected, atol=1e-9)


@pytest.mark.parametrize("rows", [A, A.T, A[::-1]], ids=["plain", "transposed", "reversed"])
@pytest.mark.parametrize(
    "cube", [CUBE, CUBE.transpose("x", "time", "y"), CUBE.chunk(y=2)], ids=["plain", "turned", "dask"]
)
def test_a_cube_gives_a_labelled_cube(rows, cube):
    result = solve(rows, cube)
    assert result.x.dims == ("term", *(name for name in cube.dims if name != "time"))
    assert_same(result.x, by_numpy())
    assert result.converged.all() and result.residual_norm.dims == result.x.dims[1:] and result.rank == 2
    assert "18 CONVERGED" in repr(pickle.loads(pickle.dumps(result)))


@pytest.mark.parametrize("weights", [WEIGHTS, WEIGHTS[:, 0, 0].drop_vars(["y", "x"]), WEIGHTS.sum("y")])
def test_weights_are_matched_by_dimension_and_by_label(weights):
    shuffled = weights.T.isel(time=[3, 1, 2, 0, 5, 4], x=[2, 0, 1], missing_dims="ignore")
    assert_same(solve(A, CUBE, sample_weight=shuffled).x, by_numpy(weights))


def test_arguments_like_x_are_matched_too():
    damp, upper = xr.DataArray([9, 0], {"term": ["trend", "level"]}), xr.DataArray([0.1, 0.2, 0.3], {"x": [9, 8, 7]})
    expected = by_numpy(damp=[0, 9], bounds=(None, np.tile([0.3, 0.2, 0.1], (2, 6))))
    assert_same(solve(A, CUBE, damp=damp, bounds=(None, upper), x0=0 * expected.T).x, expected)


def test_a_batch_a_stored_solver_and_rka():
    batch = xr.concat([A, 2 * A], xr.DataArray([1, 2], dims="model", name="model"))
    assert_same(solve(batch, CUBE).x.sel(model=2, drop=True), by_numpy() / 2)
    assert_same(solve(CUBE.x * A, CUBE).x, by_numpy() / CUBE.x)
    assert_same(pickle.loads(pickle.dumps(Solver(A))).solve(CUBE.T).x, by_numpy())
    assert rka(A.T, CUBE, iterations=3).x.dims == ("term", "y", "x")
    assert solve(A, CUBE[:, 0, 0]).x.dims == ("term",)


def test_default_names_are_paired_by_position():
    x = solve(xr.DataArray(A.values), xr.DataArray(CUBE.values[:, 0, 0]), x0=xr.DataArray(np.zeros(2))).x
    np.testing.assert_allclose(x, by_numpy()[:, 0, 0])


def test_a_solvers_own_arguments_are_aligned():
    damp, weights = xr.DataArray([9, 0], {"term": ["trend", "level"]}), WEIGHTS.sum(["y", "x"])
    assert_same(Solver(A, damp=damp, sample_weight=weights[::-1]).solve(CUBE).x, by_numpy(weights, damp=[0, 9]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: solve(A, CUBE.rename(time="t")), "give their rows the same name"),
        (lambda: solve(A, CUBE[1:]), "'time' has 6 entries in A, and 5 in b"),
        (lambda: solve(A, CUBE, sample_weight=WEIGHTS.values), "sample_weight must be a DataArray"),
        (lambda: solve(A, CUBE, sample_weight=WEIGHTS.rename(x="z")), "sample_weight has the dimensions"),
        (lambda: solve(A * CUBE.x, CUBE), "transpose it so that its rows"),
        (lambda: solve(A, CUBE.assign_coords(time=TIME + 10)), "b has other labels for 'time'"),
        (lambda: solve(A, CUBE[::-1], sample_weight=np.ones(6)), "sample_weight must be a DataArray too"),
        (lambda: solve(A, A), "b has all the dimensions of A"),
        (lambda: Solver(A, damp=CUBE.x[:2]), "damp has the dimensions"),
        (lambda: Solver(A.T).solve(CUBE), "must have .'time', 'term'. as its last"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
