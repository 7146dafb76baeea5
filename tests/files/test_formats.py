"""Binary formats are read, unsupported ones are named, and the command's own output can start another solve."""

import argparse
import io
import json
import pickle
import re
import sys
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.optimize
import scipy.sparse

from rka_gpu import solve
from rka_gpu._cli import _parser
from rka_gpu._formats import hdf5
from rka_gpu._formats.readers import read_array
from rka_gpu._inputs import memory
from tests.support.problems import assert_close, system

A, B = system(12, 3, noise=0.1)
X = np.linalg.lstsq(A, B)[0]


def matlab(path, **variables):
    """As `save -v7.3` writes them."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            if scipy.sparse.issparse(value):
                item = file.create_group(name)
                item.update(data=value.data, ir=value.indices.astype("u8"), jc=value.indptr.astype("u8"))
                item.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            else:
                pairs = np.rec.fromarrays([value.real.T, value.imag.T], names="real,imag")
                item = file.create_dataset(name, data=pairs if np.iscomplexobj(value) else value.T)
            item.attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def test_one_file_holds_both(run, monkeypatch):
    np.savez("s.npz", A=A, b=B)
    np.savez("named.npz", X=A, y=B)
    scipy.io.savemat("s.mat", {"A": A, "b": B})
    matlab("new.mat", A=A, b=B[:, None])
    matlab("sparse.mat", **{"Problem/A": scipy.sparse.csc_array(A), "Problem/b": B[:, None]})
    with h5py.File("s.h5", "w") as file:
        file.update({"run/A": A, "run/b": B})
    for name in ("s.npz", "named.npz", "s.mat", "new.mat", "sparse.mat", "s.h5"):
        assert_close(run(name, "--json")["x"], X, 1e-13)
        assert_close(run(name, name, "--intercept", "--json")["x"], np.linalg.lstsq(np.c_[np.ones(12), A], B)[0], 1e-12)
    matlab("complex.mat", A=1j * A, b=B[:, None])
    assert_close(np.array(run("complex.mat", "--json")["x"])[:, 1], -X, 1e-13)
    monkeypatch.setattr(hdf5, "_LOADED_SHARE", 0)
    assert isinstance(read_array(Path("s.h5"), "hdf5", "A"), h5py.Dataset)
    assert_close(run("s.h5", "--json")["x"], X, 1e-13)
    np.savez("alone.npz", A)
    assert "a variable called b" in run("alone.npz", code=2)


def test_an_index_and_gaps_in_parquet(run):
    frame = pd.DataFrame({"x": [1, 2, None, 4], "g": pd.Categorical(list("aabb")), "y": [2.0, 4, 5, 8]})
    frame.set_axis(pd.Index([9.5, 3, 1, 7], name="key")).to_parquet("t.parquet")
    assert re.search("row 3, column 1.*'x'.*--drop-missing", run("t.parquet", "--target", "y", code=2))
    assert "--categorical g" in run("t.parquet", "--target", "y", "--drop-missing", code=2)
    assert run("t.parquet", "--target", "y", "--drop-missing", "--drop", "g", "--json")["x"] == pytest.approx([2])


def test_a_missing_extra(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    assert "pip install '.[hdf5]'" in run("data", "data", files={"data": b"\x89HDF\r\n\x1a\n"}, code=2)


def zipped(name):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr(zipfile.ZipInfo(name), "1")
    return file.getvalue()


def harwell_boeing():
    scipy.io.hb_write(file := io.StringIO(), scipy.sparse.csc_array(A))
    return file.getvalue()


@pytest.mark.parametrize(
    ("message", "data"),
    [
        ("xlsx.*as CSV", zipped("xl/workbook.xml")),
        ("ZIP.*unpack", zipped("t.csv")),
        ("svmlight.*load_svmlight_file", "1 1:0.5 7:2\n-1 2:1e-3\n"),
        ("Harwell-Boeing.*hb_read", harwell_boeing()),
        ("pickle.*numpy.save", pickle.dumps(A)),
        ("JSON.*read_json", pd.DataFrame(A).to_json()),
        ("R data.*write.csv", b"X\n\0\0\0\3"),
        ("Zstandard.*zstd -d", b"\x28\xb5\x2f\xfd\0"),
    ],
    ids=lambda value: value[:6] if isinstance(value, str) else "",
)
def test_another_format_is_named(run, message, data):
    assert re.search(f"data: it is .*{message}", run("data", "--target", "y", files={"data": data}, code=2))


def test_the_limit_counts_what_the_solve_needs(run, monkeypatch):
    monkeypatch.setattr(memory, "memory_bytes", lambda: 32e9)
    files = {"A.mtx": "%%MatrixMarket matrix coordinate real general\n3 200000000 1\n1 1 1\n", "b.txt": "1\n2\n3\n"}
    assert "3 x 200,000,000" in run("A.mtx", "b.txt", files=files, code=2)
    monkeypatch.setattr(memory, "memory_bytes", lambda: 10_000)
    assert "to judge by its start" in run("t.csv", "--target", "y", files={"t.csv": "x,y\n" + "1,2\n" * 999}, code=2)


def test_our_own_output_is_a_start(run, tmp_path):
    frame = pd.DataFrame(A, columns=["2nd", "NA", "a;ü"]).assign(y=B)
    frame.to_csv("t.csv", sep=";", decimal=",", index=False)
    options = "t.csv", "--target", "y", "--header", "yes", "--delimiter", ";", "--json"
    (tmp_path / "x.json").write_text(json.dumps(run(*options, "-o", "x.csv")))
    for start in ("x.csv", "x.json"):
        kept = run(*options, "--x0", start, "--columns", "3,1,2", "--time-limit", 0, code=1)
        assert_close(kept["x"], X[[2, 0, 1]], 1e-13)
        assert "other columns" in run(*options, "--x0", start, "--intercept", code=2)


def test_bounds_and_rcond(run):
    np.savez("s.npz", A=A, b=B)
    assert_close(run("s.npz", "--lower", 0, "--json")["x"], scipy.optimize.nnls(A, B)[0], 1e-12)
    expected = scipy.optimize.lsq_linear(A, B, (-0.2, [0, np.inf, 0.1]), method="bvls").x
    report = run("s.npz", "--lower", -0.2, "--upper", "u.txt", "--json", files={"u.txt": "0\ninf\n0.1\n"})
    assert_close(report["x"], expected, 1e-12)
    assert "u.txt: it has 2 rows" in run("s.npz", "--upper", "u.txt", files={"u.txt": "1\n2\n"}, code=2)
    np.savez("near.npz", A=np.c_[A, A[:, 0] + 1e-7 * B], b=B)
    assert [run("near.npz", *cut, "--json")["rank"] for cut in ([], ["--rcond", 1e-4])] == [4, 3]


def test_the_plot_of_one_step_keeps_the_bound_apart(run, monkeypatch):
    from matplotlib.figure import Figure

    drawn = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: drawn.extend(figure.axes))
    np.savez("s.npz", A=A, b=B)
    bound = run("s.npz", "--plot", "--json")["error_estimate"]
    lines = {line.get_label().split()[0]: line.get_ydata() for line in drawn[0].lines}
    assert list(lines["verified"]) == [bound] and drawn[0].get_ylim()[0] < bound < 1 < drawn[0].get_ylim()[1]


def test_the_bar_shows_stages_and_fills(capsys):
    solve(*system(3000, 100, noise=0.1), progress=True, backend="numpy")
    frames = re.findall(r"(\w[\w ]*?) +(\d+)%", capsys.readouterr().err)
    shares = [int(share) for _, share in frames]
    assert frames[0] == ("planning", "0") and frames[-1] == ("converged", "100") and shares == sorted(shares)
    assert "gram" in dict(frames)


def test_every_option_has_help():
    (commands,) = (action for action in _parser()._actions if isinstance(action, argparse._SubParsersAction))
    assert [a.dest for command in commands.choices.values() for a in command._actions if not a.help] == []
