"""Which format a file is in. Its content decides; the extension only settles a doubt."""

import re
import zipfile
from importlib import import_module
from itertools import islice

from grabp_dist._formats.arrays.matrix_market import BANNER
from grabp_dist._formats.contents import Contents
from grabp_dist._formats.input_file import InputFile
from grabp_dist._formats.tables.columns import Request
from grabp_dist._formats.tables.delimited import Table
from grabp_dist._formats.text.decoding import SPACES, chunks

MATRIX_MARKET, NPY, NPZ = "Matrix Market", "NumPy .npy", "NumPy .npz"
TABLE, XLSX, PARQUET = TABLES = "table", "Excel .xlsx", "Parquet"

_MODULES = {
    MATRIX_MARKET: "arrays.matrix_market",
    NPY: "arrays.npy",
    NPZ: "arrays.npz",
    "MATLAB": "arrays.matlab",
    "MATLAB 7.3": "arrays.matlab_hdf5",
    "MPS": "models.mps",
    "LP": "models.lp",
}
_SIGNATURES = {
    rb"\x93NUMPY": NPY,
    rb"PK(\x03\x04|\x05\x06)": NPZ,
    rb".{124}(\x00\x01IM|\x01\x00MI)": "MATLAB",
    rb".{124}(\x00\x02IM|\x02\x00MI)": "MATLAB 7.3",
}
_NOT_READ = {
    rb"\x80[\x02-\x05]": "a pickle, which is never loaded; save it with numpy.save",
    rb"\x89HDF": "HDF5 but not from MATLAB; save it as .npy, .npz or Zarr",
    rb"\xd0\xcf\x11\xe0": "an old or encrypted spreadsheet; save it as .xlsx or CSV",
    rb"PAR1.*\x00": "Parquet inside a compressed file; decompress it first",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard; decompress it first",
    rb"\x1f\x8b|\xfd7zXZ|BZh\d1AY": "compressed twice; decompress it first",
    rb".{257}ustar": "a tar archive; unpack it first",
    rb"(#[^\n]*\n)?# name: [^\n]*\n# type: ": "in Octave's text format; save it with -v7",
    rb"version https://git-lfs": "a Git LFS pointer; fetch the file with `git lfs pull`",
}
_SUFFIXES = {".mtx": MATRIX_MARKET, ".mm": MATRIX_MARKET, ".mps": "MPS", ".qps": "MPS", ".lp": "LP"}
_MPS_START = re.compile(r"^rows\s*([$*].*)?\n(\*.*\n)*[nlge]\s", re.IGNORECASE | re.MULTILINE)
_LP_START = re.compile(
    r"(\\.*\n)*((min|max)(imi[sz]e|imum)?|subject to|s\.?t\.?)[\s:]", re.IGNORECASE
)
_LP_BODY = re.compile(r"^(subject to|bounds|end)$|[<>]=| \+ ", re.IGNORECASE | re.MULTILINE)


def detect(infile: InputFile) -> str:
    for signature, name in _SIGNATURES.items():
        if re.match(signature, infile.head, re.DOTALL):
            return XLSX if name == NPZ and _is_workbook(infile) else name
    for signature, cause in _NOT_READ.items():
        if re.match(signature, infile.head, re.DOTALL):
            raise infile.error(f"is {cause}")
    if infile.suffix in (".npy", ".npz", ".mat") and b"\0" in infile.head[:128]:
        advice = "; if it is of version 4, save it with -v7" * (infile.suffix == ".mat")
        raise infile.error(f"does not begin as a {infile.suffix} file does{advice}")
    first_lines = (line for chunk in islice(chunks(infile), 2) for _, line in chunk.lines())
    start = [line.strip(SPACES)[:200] for line in islice(first_lines, 2000)]
    if not start:
        raise infile.error("is empty")
    text = "\n".join([*start, ""])
    if any(map(BANNER.match, start)):
        return MATRIX_MARKET
    if _MPS_START.search(text):
        return "MPS"
    if _LP_START.match(text) and _LP_BODY.search(text):
        return "LP"
    return _SUFFIXES.get(infile.suffix, TABLE)


def _is_workbook(infile: InputFile) -> bool:
    with infile.seekable() as stream:
        try:
            return "xl/workbook.xml" in zipfile.ZipFile(stream).namelist()
        except (zipfile.BadZipFile, NotImplementedError, ValueError):
            return False  # the reader of archives says what is wrong


def open_table(infile: InputFile, name: str, request: Request) -> Table:
    if name == XLSX:
        from grabp_dist._formats.tables.xlsx import open_sheet

        return open_sheet(infile, request)
    return Table(infile, request)


def read_contents(infile: InputFile, name: str, request: Request) -> Contents:
    """Only tables heed the request."""
    try:
        if name in TABLES:
            return open_table(infile, name, request).read()
        contents: Contents = import_module(f"grabp_dist._formats.{_MODULES[name]}").read(infile)
    except MemoryError:
        raise infile.error("does not fit in memory; `grabp convert` makes a store of it") from None
    return contents
