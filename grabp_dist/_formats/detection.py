"""Which format a file is in. Its content decides; the extension only settles a doubt."""

import re
from importlib import import_module
from itertools import islice

from grabp_dist._formats.arrays.matrix_market import BANNER
from grabp_dist._formats.contents import Contents
from grabp_dist._formats.input_file import InputFile
from grabp_dist._formats.text.decoding import SPACES, chunks

MATRIX_MARKET, TABLE, NPY = "Matrix Market", "table", "NumPy .npy"

_MODULES = {
    MATRIX_MARKET: "arrays.matrix_market",
    TABLE: "tables.delimited",
    NPY: "arrays.npy",
    "NumPy .npz": "arrays.npz",
    "MATLAB": "arrays.matlab",
    "MATLAB 7.3": "arrays.matlab_hdf5",
    "MPS": "models.mps",
    "LP": "models.lp",
}
_SIGNATURES = {
    rb"\x93NUMPY": NPY,
    rb"PK(\x03\x04|\x05\x06)": "NumPy .npz",
    rb".{124}(\x00\x01IM|\x01\x00MI)": "MATLAB",
    rb".{124}(\x00\x02IM|\x02\x00MI)": "MATLAB 7.3",
}
_NOT_READ = {
    rb"\x80[\x02-\x05]": "a pickle, which is never loaded; save it with numpy.save",
    rb"\x89HDF": "HDF5 but not from MATLAB; save it as .npy, .npz or Zarr",
    rb"\xd0\xcf\x11\xe0": "a spreadsheet; save it as CSV",
    rb"PAR1.*\x00": "Parquet; save it as CSV or .npy",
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
            return name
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


def read_contents(infile: InputFile, name: str) -> Contents:
    try:
        contents: Contents = import_module(f"grabp_dist._formats.{_MODULES[name]}").read(infile)
    except MemoryError:
        raise infile.error("does not fit in memory; `grabp convert` makes a store of it") from None
    return contents
