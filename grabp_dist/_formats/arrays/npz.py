"""NumPy's .npz archives: named arrays, among which may be the parts of a SciPy sparse matrix."""

import lzma
import zipfile
import zlib
from typing import Any

import numpy as np

from grabp_dist._core.errors import InputError
from grabp_dist._core.progress import report
from grabp_dist._core.types import Matrix
from grabp_dist._formats.arrays import npy
from grabp_dist._formats.arrays.compressed_sparse import checked_sparse
from grabp_dist._formats.arrays.variables import from_variables
from grabp_dist._formats.contents import Contents, as_matrix, check_real
from grabp_dist._formats.input_file import CHUNK, InputFile
from grabp_dist._formats.limits import check_expansion, check_shape

_SPARSE_PARTS = (
    *("format", "shape", "data", "_is_array"),
    *("indices", "indptr", "offsets", "coords", "row", "col"),
)


def read(infile: InputFile) -> Contents:
    with infile.seekable() as stream:
        try:
            with zipfile.ZipFile(stream) as archive:
                arrays = _arrays(infile, archive)
        except InputError:
            raise
        except (zipfile.BadZipFile, zlib.error, lzma.LZMAError, RuntimeError, ValueError) as error:
            raise infile.error(f"is a damaged or incomplete archive ({error})") from error
    if "format" in arrays and "data" in arrays:
        A = as_matrix(infile, _sparse(infile, arrays))
        others = {name: array for name, array in arrays.items() if name not in _SPARSE_PARTS}
        return from_variables(infile, {**others, "A": A}) if others else Contents(A)
    return from_variables(infile, arrays)


def _arrays(infile: InputFile, archive: zipfile.ZipFile) -> dict[str, Any]:
    members = archive.infolist()
    if any(m.filename.startswith(("xl/", "META-INF/manifest")) for m in members):
        raise infile.error("is a spreadsheet; save it as CSV")
    if not all(member.filename.endswith(".npy") for member in members):
        raise infile.error("is a zip archive but no .npz file; unpack it first")
    # Only for these two does zipfile expand no more than it is asked for.
    if any(m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members):
        raise infile.error("is not compressed as NumPy does it; unpack it first")
    total = sum(member.file_size for member in members)
    check_expansion(infile, infile.size, total)
    arrays = {}
    done = 0
    for member in members:
        name = member.filename.removesuffix(".npy")
        place = f"{infile}: {name if name.isidentifier() else repr(name)}"
        with archive.open(member) as file:

            def read_bytes(count: int, file: Any = file, done: int = done) -> bytes:
                if total > CHUNK:
                    report(f"Reading {infile.path.name}", done + file.tell(), total)
                return bytes(file.read(count))

            header = npy.read_header(place, file.read(2**16))
            file.seek(0)
            arrays[name] = npy.read_array(place, header, read_bytes)
        done += member.file_size
    return arrays


def _sparse(infile: InputFile, arrays: dict[str, Any]) -> Matrix:
    from scipy.sparse import coo_array, dia_array

    try:
        layout = arrays["format"].astype(str).item()
        shape, data = tuple(map(int, arrays["shape"])), arrays["data"]
        if layout in ("csr", "csc", "bsr"):
            return checked_sparse(infile, layout, shape, data, arrays["indices"], arrays["indptr"])
        check_real(infile, data.dtype)
        check_shape(infile, shape, data.size)
        data = data.astype(np.float32 if data.dtype == np.float32 else np.float64, copy=False)
        if layout == "dia":
            return dia_array((data, arrays["offsets"]), shape=shape)
        places = arrays["coords"] if "coords" in arrays else (arrays["row"], arrays["col"])
        return coo_array((data, tuple(places)), shape=shape)
    except InputError:
        raise
    except (ValueError, TypeError, LookupError, OverflowError) as error:
        raise infile.error(f"the sparse matrix is damaged: {error}") from error
