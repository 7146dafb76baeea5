"""What kind of file it is, by its content. A known format that is not read gets its name and a remedy."""

from __future__ import annotations

import re
import zipfile
from pathlib import Path

from .text import encoding_of, first_bytes, reading

TABLES = ("text", "parquet", "feather")
#: These hold variables by name, and so can hold both A and b.
ARCHIVES = ("npz", "mat", "hdf5")

_HDF5 = rb"(?:.{512}|.{1024}|.{2048})?\x89HDF\r\n\x1a\n"
_READ = {"npy": rb"\x93NUMPY", "hdf5": _HDF5, "mat": rb"MATLAB \d", "parquet": rb"PAR1[\0-\x08\x15]"}
_READ |= {"feather": rb"ARROW1\0|FEA1\0|\xff\xff\xff\xff..\0\0", "npz": rb"PK\x03\x04"}

_SHEET, _UNPACK = "save the sheet as CSV", "unpack it first"
_BY_PANDAS = "convert it with pandas.{}(...).to_csv(...)".format
_AS_SPARSE = "read it with {}, and save it with scipy.sparse.save_npz".format
_FROM_R = "in R, save the table with write.csv"
_BINARY = (
    (rb"\xd0\xcf\x11\xe0", "an Excel .xls workbook", _SHEET),
    (rb"\x80[\x02-\x05][\x95c}\](\x8a]", "a pickle, which is never loaded", "save it with numpy.save or to_csv"),
    (rb"RD[XA][23]\n|X\n\0\0\0", "an R data file (.rds or .RData)", _FROM_R),
    (rb"<stata_dta>|[\x71-\x73][\x01\x02]\x01\0", "a Stata file", _BY_PANDAS("read_stata")),
    (rb"\$FL[23]", "an SPSS file", _BY_PANDAS("read_spss")),
    (rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}", "a SAS file", _BY_PANDAS("read_sas")),
    (rb"SQLite format 3\0", "an SQLite database", "export the table as CSV"),
    (rb"CDF[\x01\x02\x05]", "a classic NetCDF file", "save it as NetCDF-4, which is HDF5, or as .npy"),
    (rb"ORC\n?[\0-\x08\x11]", "an ORC file", _BY_PANDAS("read_orc")),
    (rb"Obj\x01", "an Avro file", "save it as Parquet or CSV"),
    (rb'.{4}\0{4}\{"', "a safetensors file", "save the arrays with numpy.savez"),
    (rb"SIMPLE  = +T", "a FITS file", "save the array with numpy.save"),
    (rb"\x28\xb5\x2f\xfd", "compressed with Zstandard", "run `zstd -d` on it"),
    (rb"\x04\x22\x4d\x18", "compressed with LZ4", "run `lz4 -d` on it"),
    (rb"7z\xbc\xaf|Rar!\x1a", "a 7z or RAR archive", _UNPACK),
    (rb".{257}ustar[\0 ]", "a tar archive", _UNPACK),
    (rb"%PDF-\d", "a PDF document", "save the table as CSV"),
)
_TEXT = (
    (r"(?:#.*\n)*[-+.,\deE]+(?: +qid:\d+)?(?:[ \t]+\d+:[-+.\deE]+)+\s*(?:#|\n|\Z)(?![-+.,\deE]+ \d\d:\d\d\b)",
     "an svmlight (LIBSVM) file", _AS_SPARSE("sklearn.datasets.load_svmlight_file")),
    (r".*\n[ \d]+\r?\n[RCPIrcpi][SUHZRsuhzr][AEae] +\d+ +\d+ +\d+", "a Harwell-Boeing file",
     _AS_SPARSE("scipy.io.hb_read")),
    (r"(?:\s*%.*\n)*\s*(?i:@relation)\s", "an ARFF file", "read it with scipy.io.arff, and save it as CSV"),
    (r'\s*(?:\[\s*)*\{\s*"|\s*\[\s*\[?\s*[-\d.]+\s*,', "JSON", _BY_PANDAS("read_json")),
    (r"\s*<(?i:\?xml|!doctype|html|table)", "XML or HTML", "save the table as CSV"),
)  # fmt: skip


def _zipped(path: Path) -> tuple[str, str] | None:
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    if all(name.endswith(".npy") for name in names):
        return None
    if any(name.startswith("xl/") or name == "content.xml" for name in names) or path.suffix in (".xlsx", ".ods"):
        return "a spreadsheet (Excel .xlsx or OpenDocument)", _SHEET
    if any(name.endswith("data.pkl") for name in names):
        return "a PyTorch file, which is a pickle", "save tensor.numpy() with numpy.save"
    return "a ZIP archive but not a .npz file", _UNPACK


def kind_of(path: Path) -> str:
    """One of `TABLES` or `ARCHIVES`, "npy" or "mtx"."""
    with reading(path):
        start = first_bytes(path, 4096)
        if not start.strip() and len(start) < 4096:
            raise ValueError("it is empty")
        kind = next((kind for kind, magic in _READ.items() if re.match(magic, start, re.DOTALL)), None)
        if kind is None and path.suffix.lower() == ".mat":
            return "mat"  # version 4 has no mark
        foreign = [_zipped(path)] if kind == "npz" else []
        if kind is None:
            text = start.decode(encoding_of(path, 4096), errors="ignore").lstrip("\ufeff")
            if text.lstrip(" \t\r\n%").lower().startswith("matrixmarket"):
                return "mtx"
            foreign += [(name, remedy) for magic, name, remedy in _BINARY if re.match(magic, start, re.DOTALL)]
            foreign += [(name, remedy) for pattern, name, remedy in _TEXT if re.match(pattern, text)]
        if foreign and foreign[0]:
            raise ValueError("it is {}; {}".format(*foreign[0]))
    named = {suffix.lower() for suffix in path.suffixes[-2:]} & {".npy", ".npz", ".mat", ".mtx"}
    return kind or (named.pop()[1:] if named else "text")
