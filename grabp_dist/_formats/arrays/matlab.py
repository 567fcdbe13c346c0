"""MATLAB files of version 5 to 7.

SciPy's reader expands whatever it is given and can crash on a damaged file, so the few kinds of
variable that matter here are read directly.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from grabp_dist._core.errors import InputError
from grabp_dist._formats.arrays.compressed_sparse import checked_sparse
from grabp_dist._formats.arrays.variables import from_variables
from grabp_dist._formats.contents import Contents
from grabp_dist._formats.input_file import CHUNK, InputFile, read_up_to
from grabp_dist._formats.limits import check_expansion, check_shape

_HEADER_BYTES = 128
_ELEMENT_TYPES = {
    1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8",
    16: "u1", 17: "u2", 18: "u4",  # Unicode
}  # fmt: skip
_MATRIX, _COMPRESSED = 14, 15
_STRUCT, _CHAR, _SPARSE, _SINGLE, _OPAQUE = 2, 4, 5, 7, 17
_NUMERIC = range(6, 16)
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200
# SuiteSparse's Problem.aux.lo is as deep as a problem goes.
DEEPEST_STRUCT = 2


def read(infile: InputFile) -> Contents:
    with infile.reading() as read_bytes:
        data = memoryview(read_up_to(read_bytes, None))
    reader = _Reader(infile, "<" if infile.head[126:_HEADER_BYTES] == b"IM" else ">")
    try:
        variables = dict(reader.variables(data[_HEADER_BYTES:]))
    except InputError:
        raise
    except (ValueError, LookupError, OverflowError, struct.error, zlib.error) as error:
        raise infile.error(f"is a damaged or incomplete MATLAB file ({error})") from error
    return from_variables(infile, variables)


class _Reader:
    def __init__(self, infile: InputFile, byte_order: str) -> None:
        self.infile = infile
        self.byte_order = byte_order
        self.expanded = 0

    def variables(self, data: memoryview) -> Iterator[tuple[str, Any]]:
        for kind, body in self.elements(data):
            if kind == _COMPRESSED:
                kind, body = self.take(self.elements(self.expand(body)))
            if kind != _MATRIX:
                raise ValueError(f"a variable is of type {kind}")
            name, value = self.variable(body, depth=0)
            if name:
                yield name, value

    def elements(self, data: memoryview) -> Iterator[tuple[int, memoryview]]:
        position = 0
        while position < len(data):
            kind, size = struct.unpack_from(f"{self.byte_order}II", data, position)
            if kind >> 16:  # Up to four bytes share eight with their type and size.
                kind, size, start, end = kind & 0xFFFF, kind >> 16, position + 4, position + 8
            else:
                start = position + 8
                end = start + size + (0 if kind == _COMPRESSED else -size % 8)
            if start + size > min(end, len(data)):
                raise ValueError("an element is longer than what holds it")
            yield kind, data[start : start + size]
            position = end

    def expand(self, packed: memoryview) -> memoryview:
        """The element's own tag gives its size, which is checked first and then enforced."""
        _, size = struct.unpack(f"{self.byte_order}II", zlib.decompressobj().decompress(packed, 8))
        self.expanded += size
        check_expansion(self.infile, self.infile.size, self.expanded)
        inflater, data = zlib.decompressobj(), bytearray()
        for start in range(0, len(packed), CHUNK // 16):
            data += inflater.decompress(packed[start : start + CHUNK // 16])
            if len(data) > size + 16:
                raise ValueError("a variable is longer than it says")
        if not inflater.eof:
            raise ValueError("a variable is cut short")
        return memoryview(data)

    def variable(self, body: memoryview, depth: int) -> tuple[str, Any]:
        if not len(body):
            return "", None
        parts = self.elements(body)
        flags = int(self.numbers(parts)[0])
        kind = flags & 0xFF
        if kind == _OPAQUE:  # A table, a string or another object, laid out in its own way.
            return bytes(self.take(parts)[1]).decode("latin-1"), None
        shape = tuple(map(int, self.numbers(parts)[:64]))
        name = bytes(self.take(parts)[1]).decode("latin-1")
        if kind == _STRUCT:
            is_wanted = math.prod(shape) == 1 and depth < DEEPEST_STRUCT
            return name, self.fields(parts, depth) if is_wanted else None
        if kind == _CHAR:
            return name, as_text(self.numbers(parts)) if math.prod(shape) else ""
        if kind != _SPARSE and kind not in _NUMERIC:
            return name, None
        if flags & _COMPLEX_FLAG:
            return name, np.zeros((2, 2), complex)  # Refused if used, so only the type matters.
        if kind == _SPARSE:
            indices, pointers = self.numbers(parts), self.numbers(parts)
            count = int(pointers[-1])
            indices = indices[:count]
            # MATLAB mislabels the type of a logical matrix's values, which are all true anyway.
            values = np.ones(len(indices)) if flags & _LOGICAL_FLAG else self.numbers(parts)[:count]
            return name, checked_sparse(self.infile, "csc", shape, values, indices, pointers)
        values = self.numbers(parts)
        check_shape(self.infile, shape, len(values))
        dtype = np.float32 if kind == _SINGLE else np.float64
        return name, values.astype(dtype, copy=False).reshape(shape, order="F")

    def fields(self, parts: Iterator[tuple[int, memoryview]], depth: int) -> dict[str, Any]:
        width = int(self.numbers(parts)[0])
        names = bytes(self.take(parts)[1])
        fields = {}
        for start in range(0, len(names), max(width, 1)):
            name = names[start : start + width].partition(b"\0")[0].decode("latin-1")
            fields[name] = self.variable(self.take(parts)[1], depth + 1)[1]
        return fields

    def numbers(self, parts: Iterator[tuple[int, memoryview]]) -> Any:
        kind, body = self.take(parts)
        return np.frombuffer(body, self.byte_order + _ELEMENT_TYPES[kind])

    @staticmethod
    def take(parts: Iterator[tuple[int, memoryview]]) -> tuple[int, memoryview]:
        for part in parts:
            return part
        raise ValueError("a variable is cut short")


def as_text(codes: Any) -> str:
    """The start of a character array, which is enough to tell a SuiteSparse entry's kind."""
    return "".join(chr(int(code) % 128) for code in codes.ravel()[:200])
