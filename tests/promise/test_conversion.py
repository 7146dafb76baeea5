"""Converting the input loses no mask, imaginary part or precision, and labels in another order get a warning.

tests/containers has the libraries that need an environment of their own.
"""

import warnings
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

from rka_gpu import Solver, rka, solve
from tests.support.problems import assert_close, tiny_system

A, b = tiny_system()
X = np.array([4, 7]) / 3
MASKED = np.ma.masked_array(A, np.arange(6).reshape(3, 2) == 3)


class Variable:
    """As netCDF4 has them."""

    def __array__(self, dtype=None, copy=None):
        return MASKED


@pytest.mark.parametrize(
    "given", [list(MASKED), tuple(MASKED), [list(row) for row in MASKED], MASKED.astype(object), Variable()]
)
def test_a_mask_is_never_lost(given):
    with pytest.raises(ValueError, match=r"A\[1, 1\] is masked"):
        solve(given, b)


def test_masked_rows_in_a_batch_and_masks_that_hide_nothing():
    with pytest.raises(ValueError, match=r"A\[1, 1, 1\] is masked"):
        solve([A, list(MASKED)], [b, b])
    assert_close(solve(list(np.ma.masked_array(A, False)), b).x, X, 1e-15)


@pytest.mark.parametrize("unit", [1j, np.complex64(1j), np.array(1j)])
def test_an_imaginary_part_among_objects(unit):
    given = np.array([[Fraction(1), 0], [0, None], [Decimal(1), None]])
    given[1, 1] = given[2, 1] = unit
    assert_close(solve(given, b).x, X * [1, -1j], 1e-15)


@pytest.mark.skipif(np.finfo(np.longdouble).eps > 1e-17, reason="there is no extended precision here")
def test_extended_precision_among_objects():
    with pytest.raises(TypeError, match="precision would be lost"):
        solve(np.array([[np.longdouble(1), Fraction(1)]]), [1])


def test_labels_in_another_order():
    table = pd.DataFrame(A, list("pqr"), ["u", "v"])
    ordered, shuffled = pd.Series(b, list("pqr")), pd.Series(b, list("rpq"))
    for call, name in (
        (lambda: solve(table, shuffled), "b"),
        (lambda: Solver(table).solve(shuffled.to_frame()), "b"),
        (lambda: solve(table, ordered, sample_weight=shuffled * 0 + 1), "sample_weight"),
        (lambda: solve(table, ordered, x0=pd.Series(0.0, ["v", "u"])), "x0"),
    ):
        with pytest.warns(UserWarning, match=f"the index of {name} .* paired by position") as caught:
            assert_close(call().x.ravel(), X, 1e-15)
        assert [warning.filename for warning in caught] == [__file__]
    with pytest.warns(UserWarning, match="index of b"):
        rka(table, shuffled, iterations=1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert solve(table, ordered).converged and solve(table, ordered.reset_index(drop=True)).converged


@pytest.mark.parametrize("options", [{}, {"nan_policy": "omit"}, {"damp": [1, 2]}, {"loss": "l1"}])
def test_labels_in_another_order_get_their_warning(options):
    pandas = pytest.importorskip("pandas")
    A, b = tiny_system()
    A, b = pandas.DataFrame(A, columns=["u", "v"]), pandas.Series(b)
    with pytest.warns(UserWarning, match="index of b has the labels"):
        solve(A, b[::-1], **options)
    for name in ("x0", "damp"):
        with pytest.warns(UserWarning, match=f"index of {name} has the labels"):
            solve(A, b, **options | {name: pandas.Series([1.0, 2], ["v", "u"])})
    with pytest.warns(UserWarning, match="index of bounds has the labels"):
        solve(A, b, **options, bounds=(pandas.Series([0.0, 0], ["v", "u"]), None))
