"""The command line points out the columns, levels and rows of a table that may not be what they seem."""

import numpy as np
import pytest

C = np.array([1, 4, 2, 8, 5])
Y = np.array([3.5, 1, 4, 1.5, 9])


def table(header, first):
    return header + "\n" + "".join(f"{a},{c},{y}\n" for a, c, y in zip(first, C, Y, strict=True))


def fit(run, text, *options):
    """The names, x, and all that was said."""
    arguments, files = ("t.csv", "--target", "y", *options), {"t.csv": text}
    report = run(*arguments, "--json", files=files)
    return report["names"], report["x"], run(*arguments)


pytestmark = pytest.mark.filterwarnings("always")


@pytest.mark.parametrize(
    ("header", "first", "drop"),
    [
        ("ID,OD,y", [52, 41, 78, 102, 63], "ID"),
        ("index,c,y", [100, 104, 103, 110, 118], "index"),
        ("index,c,y", [100, 101, 102, 103, 104], "index"),
        ("row,col,y", [0, 1, 2, 3, 4], "row"),
        (",c,y", [0.5, 1.25, 3, 4, 0.1], "1"),
        (",c,y", [3, 3, 5, 3, 5], "1"),
    ],
)
def test_a_column_that_may_be_data_is_fitted_with_a_warning(run, header, first, drop):
    _, x, said = fit(run, table(header, first))
    assert x == pytest.approx(np.linalg.lstsq(np.column_stack([first, C]), Y)[0]) and f"pass --drop {drop}" in said


@pytest.mark.parametrize(
    ("header", "first"),
    [
        ("id,c,y", [1003, 1001, 1002, 1005, 1004]),
        (",c,y", [7, 2, 50, 2, 3]),
        ('"","c","y"', ['"1"', '"1.1"', '"2"', '"3"', '"3.1"']),
    ],
)
def test_a_column_that_numbers_the_rows_is_skipped(run, header, first):
    names, _, said = fit(run, table(header, first))
    assert names == ["c"] and "skipped as an index" in said


@pytest.mark.parametrize(("gap", "first"), [(" ", "1"), (" ", "0"), (",", "1")])
def test_a_matrix_may_start_with_0_and_1(run, gap, first):
    files = {"A.txt": f"0{gap}1\n0.5{gap}1.5\n2.5{gap}0.25\n", "b.txt": f"{first}\n2.5\n4.5\n"}
    expected = np.linalg.lstsq([[0, 1], [0.5, 1.5], [2.5, 0.25]], [int(first), 2.5, 4.5])[0]
    assert run("A.txt", "b.txt", "--json", files=files)["x"] == pytest.approx(expected)


def test_the_intercept_is_never_damped(run):
    text = "x,y\n-1,48\n0,50\n1,52\n"
    _, x, said = fit(run, text, "--intercept", "--damp", "1")
    assert x == pytest.approx([50, 4 / 3], 1e-14) and "warning" not in said
    assert fit(run, text, "--intercept", "--damp", "1", "--upper", "49")[1] == [49, pytest.approx(4 / 3)]


def test_a_free_intercept_beside_many_dummies(run):
    rng = np.random.default_rng(0)
    groups, y = rng.integers(60, size=400), 100 + rng.standard_normal(400)
    text = "g,y\n" + "".join(f"{g},{value!r}\n" for g, value in zip(groups, y.tolist(), strict=True))
    A = np.column_stack([np.ones(400), groups[:, None] == np.unique(groups)[1:]])
    expected = np.linalg.solve(A.T @ A + 9 * np.diag(np.arange(A.shape[1]) > 0), A.T @ y)
    assert fit(run, text, "--intercept", "--categorical", "g", "--damp", "3")[1] == pytest.approx(expected, 1e-9)


def test_a_full_stop_among_numeric_codes_is_a_gap(run):
    text, options = table("g,c,y", [1, 2, ".", 1, 2]), ("--categorical", "g", "--intercept")
    names, _, said = fit(run, text, *options, "--drop-missing")
    assert names == ["intercept", "g=2", "c"] and "dropped 1 of 5" in said
    assert "'.' is a level of 'g'" in fit(run, text, *options)[2]
    names, _, said = fit(run, text.replace("\n.,", "\nNone,"), *options, "--drop-missing")
    assert "g=None" in names and "'None' is a level of 'g'" in said


@pytest.mark.parametrize("pair", [("Bern", "bern"), ("Z\xfcrich", "Zu\u0308rich"), ("U.S.", "US"), ("1", "1.0")])
def test_levels_that_look_alike_are_named(run, pair):
    said = fit(run, table("g,c,y", [*pair, *pair, "x"]), "--categorical", "g")[2]
    assert f"look alike, and are fitted apart: {pair[0]!r} and {pair[1]!r}" in said


def test_numbers_that_differ_in_their_point_do_not_look_alike(run):
    assert "warning" not in fit(run, table("g,c,y", [1.5, 15, 0.15, 15, 1.5]), "--categorical", "g")[2]
    assert "warning" not in fit(run, table("g,c,y", ["1.5e3", 1, "1.2e3", 1, "1.5e3"]), "--categorical", "g")[2]


@pytest.mark.parametrize("option", ["--categorical", "--drop"])
def test_a_last_row_of_totals_is_named(run, option):
    assert "last row is labelled 'Total'" in fit(run, table("g,c,y", [*"abab", "Total"]) + "\n", option, "g")[2]


def test_a_last_row_of_totals_is_named_in_parquet(run, tmp_path):
    from pyarrow import parquet, table

    parquet.write_table(table({"g": [*"abab", "TOTAL"], "c": C, "y": Y}), tmp_path / "t.parquet", row_group_size=2)
    assert "last row is labelled 'TOTAL'" in run("t.parquet", "--target", "y", "--drop", "g")


@pytest.mark.parametrize(("cell", "sign"), [("12%", "%"), ("$210.25", "$"), ("-3 €", "€")])
def test_a_sign_beside_a_number_is_named(run, cell, sign):
    said = run("t.csv", "--target", "y", files={"t.csv": table("p,c,y", [cell] * 5)}, code=2)
    assert f"its {sign!r} sign" in said and "--categorical" not in said
