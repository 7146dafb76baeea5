"""`rka-gpu solve` reads its files, writes x, and ends with the right message and exit code."""

import bz2
import csv
import gzip
import io
import re
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from tests.support.problems import assert_close, data_file, data_matrix, normal, system

CLEAN = "größe,y,age\n1.5,1200.25,-3\n2.25,7,4\n-0.5,0.125,1\n4,-2.5,0\n"
TABLE = np.array([[1.5, 1200.25, -3], [2.25, 7, 4], [-0.5, 0.125, 1], [4, -2.5, 0]])
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
FIT = np.linalg.lstsq(np.column_stack([np.ones(4), TABLE[:, ::2]]), TABLE[:, 1])[0]


@pytest.mark.parametrize(
    "data",
    [
        CLEAN,
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        gzip.compress(CLEAN.encode(), mtime=0),
        GERMAN,
        GERMAN.replace("1200", "1.200"),
        GERMAN.replace(";", "\t"),
        GERMAN.replace(";", " "),
        "sep=;\n" + GERMAN,
        *(CLEAN.replace(",", mark) for mark in ("\t", "   ", ", ", "|", ";")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", "\n,,\n", ",\n")),
        CLEAN.replace("1200.25", '"1,200.25"').replace("-3", "−3"),
        "Survey of 2026, part 3\n\n" + CLEAN,
        "Survey,,\n,,\n" + CLEAN,
        "Three word title\n" + CLEAN.replace(",", " "),
        "# " + CLEAN.replace(",", " ") + "# the end\n",
        "," + CLEAN.rstrip().replace("\n", "\n,"),
        "".join(f"{i - 1 if i else ''},{line}\n" for i, line in enumerate(CLEAN.splitlines())),
    ],
    ids=lambda data: repr(data[:24]),
)
def test_a_table_as_people_save_it(run, data):
    report = run("t.csv", "--target", "y", "--intercept", "--json", files={"t.csv": data})
    assert report["names"] == ["intercept", "größe", "age"] and report["shape"] == [4, 3]
    assert_close(report["x"], FIT, 1e-13)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (CLEAN.replace("2.25", ""), "line 3, column 1: the cell is empty"),
        (CLEAN.replace(",4\n", ",\n"), "line 3, column 3: the cell is empty"),
        (CLEAN.replace(",7,", ",seven,"), "line 3, column 2: 'seven'"),
        (CLEAN.replace(",7,", ",NaN,"), "line 3, column 2: 'NaN'"),
        (CLEAN.replace(",7,", ",1_0,"), "line 3, column 2: '1_0'"),
        (CLEAN.replace("2.25", "#N/A"), "line 3, column 1: '#N/A'"),
        (CLEAN.replace("1.5", "oops"), "line 2, column 1: 'oops'"),
        (CLEAN.replace("age\n", "age\nNA,NA,NA\n"), "line 2, column 1: 'NA'"),
        (CLEAN.replace(",4\n", ",4,9\n"), "line 3, column 4"),
        (CLEAN + "total\n", "line 6, column 1"),
        ("1,x2,3\n4,5,6\n7,8,9\n", "line 1, column 2: 'x2'"),
        ("id,y\na,1\nb,2\n", "line 2, column 1: 'a'"),
        ("x,y,z\n1,2,\n3,4,\n", "line 2, column 3: the cell is empty"),
        ("x\ty\n1,234\t5\n2,500\t6\n", "line 2, column 1.*--decimal"),
        ("x;y\n1,5;2\n2.5;3\n3,5;1\n", "line 3, column 1: '2.5'"),
        ("0,1,2\n1.5,2,3\n4,5,6\n", "--header yes, if line 1 holds names"),
        ("x,y\n", "no row of numbers"),
        ("a,b\n1,2.5\n", "no column is called 'y'.*a, b"),
        ("y,y\n1,2.5\n", "several columns"),
        ("", "empty"),
        (b"\x00\x00\x02\xff" * 9, "neither text"),
    ],
)
def test_a_bad_table_is_refused_with_its_place(run, data, message):
    assert re.search(message, run("t.csv", "--target", "y", files={"t.csv": data}, code=2))


def test_options_settle_what_is_ambiguous(run):
    files = {"A.csv": "1,0\n0,1\n1,1\n", "b.csv": "1,5\n2,5\n4,0\n", "t.txt": "2020\t2021\n1,000\t3,000\n"}
    assert "one number or two" in run("A.csv", "b.csv", files=files, code=2)
    assert run("t.txt", "--target", "2021", "--header", "yes", "--decimal", "comma", "--json")["x"] == pytest.approx(
        [3]
    )
    assert np.shape(run("A.csv", "b.csv", "--decimal", "point", "--json")["x"]) == (2, 2)
    assert run("A.csv", "--target", "2", "--json")["x"] == pytest.approx([0.5])
    assert "line 1" in run("t.csv", "--target", "y", files={"t.csv": "Title\n" + CLEAN})


@pytest.mark.parametrize("suffix", ["npy", "npz", "dense.npz", "mtx", "mtx.bz2", "mat", "txt"])
@pytest.mark.parametrize("output", ["x.npy", "x.mtx", "x.csv"])
def test_each_format(run, tmp_path, suffix, output):
    A, b = system(12, 3, noise=0.1, dtype=complex if "mtx" in suffix else float)
    for name, array in (("A", A), ("b", b[:, None])):
        file = io.BytesIO()
        {
            "npy": np.save,
            "npz": lambda f, a: scipy.sparse.save_npz(f, scipy.sparse.csc_array(a)),
            "dense.npz": np.savez,
            "mat": lambda f, a: scipy.io.savemat(f, {"anything": a}),
            "txt": np.savetxt,
        }.get(suffix, scipy.io.mmwrite)(file, array)
        (tmp_path / f"{name}.{suffix}").write_bytes(
            bz2.compress(file.getvalue()) if "bz2" in suffix else file.getvalue()
        )
    assert "CONVERGED" in run(f"A.{suffix}", f"b.{suffix}", "-o", output)
    read = {"x.npy": np.load, "x.mtx": scipy.io.mmread, "x.csv": lambda path: np.loadtxt(path, complex)}[output]
    assert_close(read(output).ravel(), np.linalg.lstsq(A, b)[0], 1e-14)
    assert run(f"A.{suffix}", f"b.{suffix}", "--x0", output, "--json")["converged"]
    assert not list(tmp_path.glob(".*"))


def test_all_public_files(run):
    paths = [path for folder in ("lsq", "formats") for path in data_file(folder).iterdir() if "rhs" not in path.name]
    assert len(paths) > 15
    for path in paths:
        A = data_matrix(path.name) if path.parent.name == "lsq" else scipy.io.mmread(path)
        A = A.toarray() if scipy.sparse.issparse(A) else A
        b_path = path.with_name(path.name.replace(".", "_rhs1.", 1))
        if b_path.exists():
            b = scipy.io.mmread(b_path)[:, 0]
        else:
            np.save(b_path := "b.npy", b := normal(np.random.default_rng(0), len(A)))
        run(path, b_path, "-o", "x.npy")
        assert_close(np.load("x.npy"), np.linalg.pinv(A, rcond=1e-12) @ b, 1e-10)


def npy_header(shape):
    file = io.BytesIO()
    np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": shape})
    return file.getvalue()


def zipped(name, data):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(name), data)
    return file.getvalue()


def pickled():
    file = io.BytesIO()
    np.save(file, np.array([{}, {}]))
    return file.getvalue()


BANNER = "%%MatrixMarket matrix {} real general\n"


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("A.mtx", BANNER.format("array") + "9000000 9000000\n1\n", "GB of memory"),
        ("A.mtx", BANNER.format("coordinate") + "2 2 90000000000000\n1 1 1\n", "GB of memory"),
        ("A.mtx", BANNER.format("coordinate") + "90000000000000 2 1\n1 1 1\n", "GB of memory"),
        ("A.mtx", BANNER.format("coordinate") + "2 2 2\n1 1 1\n", "A.mtx: "),
        ("A.mtx", BANNER.format("coordinate") + "2 2 1\n3 1 1\n", "A.mtx: "),
        ("A.mtx", BANNER.format("coordinate") + "% note\n2 2 2\n1 1 1\n2 2 1,5\n", "line 5"),
        ("A.npy", npy_header((10**7, 10**7)), "claims more data"),
        ("A.npy", pickled(), "pickled"),
        ("A.npy", b"not an array", "not an uncompressed .npy"),
        ("A.npz", zipped("A.npy", npy_header((10**7, 10**7))), "GB of memory"),
        ("A.npz", zipped("A.npy", pickled()), "allow_pickle"),
        ("A.xlsx", zipped("sheet.xml", ""), "as CSV"),
        ("A.mat", b"MATLAB 5.0 damaged", "A.mat: "),
        ("A.gz", b"\x1f\x8b damaged", "A.gz: "),
    ],
    ids=lambda value: repr(value[-20:]),
)
def test_a_bad_file_is_refused(run, name, data, message):
    assert message in run(name, "b.txt", files={name: data, "b.txt": "1\n2\n"}, code=2)


def test_the_destination_is_checked_first_and_kept_on_failure(run, tmp_path, monkeypatch):
    assert "folder" in run("missing.npy", "b.npy", "-o", "nowhere/x.npy", code=2)
    assert "must end in" in run("missing.npy", "b.npy", "-o", "x.xlsx", code=2)
    assert "no such file" in run("missing.npy", "b.npy", code=2)
    assert "also an input" in run("t.csv", "--target", "y", "-o", "t.csv", files={"t.csv": CLEAN}, code=2)

    def fail(file, x):
        file.write(b"half")
        raise KeyboardInterrupt

    monkeypatch.setattr(np, "save", fail)
    run("t.csv", "--target", "y", "-o", "x.npy", files={"x.npy": "old"}, code=130)
    assert (tmp_path / "x.npy").read_text() == "old" and len(list(tmp_path.iterdir())) == 2


def test_names_stay_text_in_a_spreadsheet(run):
    run(
        "t.csv",
        "--target",
        "y",
        "-o",
        "x.csv",
        files={"t.csv": CLEAN.replace("größe", "=1+1").replace("age", "@cmd")},
    )
    with open("x.csv") as file:
        assert [row[0] for row in csv.reader(file)] == ["name", "'=1+1", "'@cmd"]


def test_solver_options_the_plot_and_the_exit_code(run, tmp_path):
    files = {"A.txt": "1 0\n0 1\n1 1\n", "b.txt": "1 2 4\n", "s.txt": "1\n1\n4\n"}
    assert run("A.txt", "b.txt", "--damp", 1, "--json", "--plot", files=files)["x"] == pytest.approx([1.125, 1.625])
    assert (tmp_path / "convergence.png").read_bytes().startswith(b"\x89PNG")
    assert run("A.txt", "b.txt", "--sample-weight", "s.txt", "--json")["x"] == pytest.approx([13 / 9, 22 / 9])
    assert run("A.txt", "b.txt", "--max-passes", 1, "--json", code=1)["status"] == "PASS_LIMIT"
    assert "tol must be" in run("A.txt", "b.txt", "--tol", -1, code=2)
    assert "--target" in run("A.txt", code=2)


@pytest.mark.parametrize("damp", [[], ["--damp", "1"]])
@pytest.mark.parametrize("dtype", [float, np.float32, complex])
def test_an_intercept_beside_a_time(run, damp, dtype):
    t = np.arange(30.0)
    start = 1e7 if dtype is np.float32 else 1.7e9
    np.save("A.npy", (start + t[:, None]).astype(dtype))
    np.save("b.npy", (2 * t + 5).astype(dtype))
    x = np.reshape(run("A.npy", "b.npy", "--intercept", *damp, "--json")["x"], (2, -1))[:, 0]
    slope = 2 * t.var() * 30 / (t.var() * 30 + len(damp) / 2)
    assert x == pytest.approx([34 - slope * (start + 14.5), slope], rel=1e-12)
