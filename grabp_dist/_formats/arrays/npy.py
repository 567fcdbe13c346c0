"""NumPy's .npy files. Nothing is ever unpickled."""

import io
import math
import warnings
from typing import Any, NamedTuple

import numpy as np

from grabp_dist._core.errors import InputError
from grabp_dist._formats.contents import Contents, as_matrix
from grabp_dist._formats.input_file import InputFile, Read, read_up_to
from grabp_dist._formats.limits import check_shape


class Header(NamedTuple):
    shape: tuple[int, ...]
    by_columns: bool
    dtype: np.dtype[Any]
    offset: int

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def check_length(self, place: object, found: int) -> None:
        if found != self.nbytes:
            cause = "it is cut short" if found < self.nbytes else "more than one array was saved"
            raise InputError(
                f"{place}: its header calls for {self.nbytes:,} bytes of data, but"
                f" {'only' if found < self.nbytes else 'at least'} {found:,} follow; {cause}"
            )


def read(infile: InputFile) -> Contents:
    header = read_header(infile, infile.head)
    if infile.compression or not header.nbytes:
        with infile.reading() as read_bytes:
            array = read_array(infile, header, read_bytes)
    else:
        header.check_length(infile, infile.size - header.offset)
        order: Any = "F" if header.by_columns else "C"
        array = np.memmap(infile.path, header.dtype, "r", header.offset, header.shape, order)
    return Contents(as_matrix(infile, array))


def read_header(place: object, head: bytes) -> Header:
    stream = io.BytesIO(head)
    npy = np.lib.format
    try:
        with warnings.catch_warnings(action="ignore"):  # about headers written by Python 2
            is_first_version = npy.read_magic(stream) == (1, 0)
            parse = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
            shape, by_columns, dtype = parse(stream)
    except Exception as error:  # Python's own parser runs here, and its errors vary by version
        raise InputError(f"{place}: has a damaged .npy header") from error
    if dtype.hasobject:
        raise InputError(
            f"{place}: holds a pickled object, which is never loaded; save an array of numbers,"
            " or a sparse matrix with scipy.sparse.save_npz"
        )
    if not dtype.itemsize or dtype.subdtype:
        raise InputError(f"{place}: holds values of type {dtype}, not numbers")
    check_shape(place, shape, math.prod(shape))
    return Header(tuple(map(int, shape)), by_columns, dtype, stream.tell())


def read_array(place: object, header: Header, read_bytes: Read) -> Any:
    """The array in memory, from a stream at the start of the file."""
    read_bytes(header.offset)
    data = read_up_to(read_bytes, header.nbytes + 1)
    header.check_length(place, len(data))
    order: Any = "F" if header.by_columns else "C"
    return np.frombuffer(data, header.dtype).reshape(header.shape, order=order)
