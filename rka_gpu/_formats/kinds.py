"""Telling the format of a file from its content. A known but unsupported format gets an error with a remedy."""

from __future__ import annotations

import re
import zipfile
from pathlib import Path

from .text import encoding_of, first_bytes, reading

#: The kinds of file whose columns can be chosen by name or number.
TABLES = ("text", "parquet", "feather")
#: The kinds of file that hold variables by name, and so can hold both A and b.
ARCHIVES = ("npz", "mat", "hdf5")

#: The format is told from this many bytes at the start of a file.
_SAMPLE_BYTES = 4096
#: The first bytes of each binary format that is read. HDF5 precedes "mat", since a MATLAB 7.3 file matches both.
_SIGNATURES = {
    "npy": rb"\x93NUMPY",
    "hdf5": rb"(?:.{512}|.{1024}|.{2048})?\x89HDF\r\n\x1a\n",
    "mat": rb"MATLAB \d",
    "parquet": rb"PAR1[\0-\x08\x15]",
    "feather": rb"ARROW1\0|FEA1\0|\xff\xff\xff\xff..\0\0",
    "npz": rb"PK\x03\x04",
}

# Remedies for the tables below.
_SHEET = "save the sheet as CSV"
_UNPACK = "unpack it first"
_BY_PANDAS = "convert it with pandas.{}(...).to_csv(...)".format
_AS_SPARSE = "read it with {}, and save it with scipy.sparse.save_npz".format
_FROM_R = "in R, save the table with write.csv"
#: The first bytes, the name and the remedy of each binary format that is not read.
_UNSUPPORTED_BINARY = (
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
#: The first characters, the name and the remedy of each text format that is not read.
_UNSUPPORTED_TEXT = (
    (r"(?:#.*\n)*[-+.,\deE]+(?: +qid:\d+)?(?:[ \t]+\d+:[-+.\deE]+)+\s*(?:#|\n|\Z)(?![-+.,\deE]+ \d\d:\d\d\b)",
     "an svmlight (LIBSVM) file", _AS_SPARSE("sklearn.datasets.load_svmlight_file")),
    (r".*\n[ \d]+\r?\n[RCPIrcpi][SUHZRsuhzr][AEae] +\d+ +\d+ +\d+", "a Harwell-Boeing file",
     _AS_SPARSE("scipy.io.hb_read")),
    (r"(?:\s*%.*\n)*\s*(?i:@relation)\s", "an ARFF file", "read it with scipy.io.arff, and save it as CSV"),
    (r'\s*(?:\[\s*)*\{\s*"|\s*\[\s*\[?\s*[-\d.]+\s*,', "JSON", _BY_PANDAS("read_json")),
    (r"\s*<(?i:\?xml|!doctype|html|table)", "XML or HTML", "save the table as CSV"),
)  # fmt: skip


def _unsupported_zip(path: Path) -> tuple[str, str] | None:
    """Return the name of a ZIP archive's format and a remedy, or None if it is a .npz file."""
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
    """Return "npy", "mtx", or one of `TABLES` or `ARCHIVES`. Raise ValueError for an empty or unsupported file.

    Where the content shows no format, the file's suffix decides, and the default is "text".
    """
    with reading(path):
        start = first_bytes(path, _SAMPLE_BYTES)
        if not start.strip() and len(start) < _SAMPLE_BYTES:
            raise ValueError("it is empty")
        kind = next((kind for kind, magic in _SIGNATURES.items() if re.match(magic, start, re.DOTALL)), None)
        if kind is None and path.suffix.lower() == ".mat":
            return "mat"  # version 4 has no signature
        if kind == "npz" and (unsupported := _unsupported_zip(path)):
            name, remedy = unsupported
            raise ValueError(f"it is {name}; {remedy}")
        if kind is None:
            text = start.decode(encoding_of(path, _SAMPLE_BYTES), errors="ignore").lstrip("\ufeff")
            if text.lstrip(" \t\r\n%").lower().startswith("matrixmarket"):
                return "mtx"
            for magic, name, remedy in _UNSUPPORTED_BINARY:
                if re.match(magic, start, re.DOTALL):
                    raise ValueError(f"it is {name}; {remedy}")
            for pattern, name, remedy in _UNSUPPORTED_TEXT:
                if re.match(pattern, text):
                    raise ValueError(f"it is {name}; {remedy}")
    named = {suffix.lower() for suffix in path.suffixes[-2:]} & {".npy", ".npz", ".mat", ".mtx"}
    return kind or (named.pop()[1:] if named else "text")
