"""Matrix Market files."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from grabp_dist._core.types import Floats, Mask, Matrix
from grabp_dist._formats.contents import Contents, counted
from grabp_dist._formats.input_file import CHUNK, InputFile
from grabp_dist._formats.limits import check_shape
from grabp_dist._formats.text.decoding import Chunk, chunks, lines, quoted, words
from grabp_dist._formats.text.grid import Punctuation, grids, line_of_row
from grabp_dist._formats.text.number import LineError, parse_number

BANNER = re.compile(r"\W*%\s*matrix_?market", re.IGNORECASE)

# A file with more has had Numba loaded for it. No streamed piece is this large.
MANY_ENTRIES = 2**22

_VALUES_IN_FIELD = {
    **dict.fromkeys(("real", "double", "integer", "unsigned-integer"), 1),
    "pattern": 0,
    "complex": 2,
}
# The factor that gives an entry's mirror image. Only real entries get that far.
_MIRRORS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}


class Entries(NamedTuple):
    rows: Any
    columns: Any
    values: Floats


@dataclass(frozen=True)
class Header:
    """What the banner and the size line say, and so what each later line must hold."""

    shape: tuple[int, int]
    count: int
    indices: int
    values: int
    symmetry: str
    size_line: int
    is_suitesparse_lp: bool

    @property
    def mirror(self) -> int:
        return _MIRRORS[self.symmetry]

    @property
    def most_entries(self) -> int:
        return self.count * (2 if self.mirror else 1)

    @property
    def width(self) -> int:
        return self.indices + self.values

    def punctuation(self) -> Punctuation:
        return Punctuation()

    def parse(self, line: str) -> list[float] | None:
        fields = words(line.partition("%")[0])
        if fields and len(fields) != self.width:
            raise LineError(
                f"has {counted(len(fields), 'field')}, but the banner calls for {self.width}"
            )
        return [parse_number(field) for field in fields] or None


def read(infile: InputFile) -> Contents:
    header = read_header(infile)
    if not header.indices and not header.mirror:
        values = np.concatenate([np.empty(0), *array_values(infile, header)])
        return Contents(values.reshape(header.shape, order="F"))
    A, repeats = assemble(entries(infile, header), header.most_entries, header.shape)
    return Contents(A if header.indices else A.toarray(), notes=repeat_notes(repeats))


def assemble(batches: Iterable[Entries], most: int, shape: tuple[int, int]) -> tuple[Matrix, int]:
    """A CSR array of at `most` so many entries, and the count of those added to an earlier one."""
    from scipy.sparse import csr_array

    index = index_type(most, *shape)
    whole = Entries(np.empty(most, index), np.empty(most, index), np.empty(most))
    count = 0
    for batch in batches:
        for target, part in zip(whole, batch, strict=True):
            target[count : count + len(part)] = part
        count += len(batch.values)
    rows, columns, values = (part[:count] for part in whole)
    if (rows[1:] >= rows[:-1]).all():
        pointers = np.searchsorted(rows, np.arange(shape[0] + 1, dtype=index)).astype(index)
        A = csr_array((values, columns, pointers), shape=shape)
    elif count > MANY_ENTRIES:
        from grabp_dist._formats.arrays.row_sort import sort_by_row

        A = csr_array(sort_by_row(rows, columns, values, shape[0]), shape=shape)
    else:
        A = csr_array((values, (rows, columns)), shape=shape)
    A.sum_duplicates()
    return A, count - A.nnz


def index_type(*sizes: int) -> type[np.signedinteger[Any]]:
    return np.int32 if max(sizes) < 2**31 - 1 else np.int64


def repeat_notes(repeats: int) -> list[str]:
    return [f"Added up {counted(repeats, 'repeated entry', 'repeated entries')}."] * (repeats > 0)


def read_header(infile: InputFile) -> Header:
    banner: list[str] | None = None
    is_lp = False
    for number, line in lines(infile):
        try:
            if banner is None and (match := BANNER.match(line)):
                banner = _banner(words(line[match.end() :].lower()))
            elif not (fields := words(line.partition("%")[0])):
                is_lp = is_lp or bool(re.match(r"%\s*kind:.*linear programming", line))
            elif banner is None:
                raise LineError(
                    "expected a banner such as '%%MatrixMarket matrix coordinate real general'"
                )
            else:
                header = _header(banner, fields, number, is_lp)
                check_shape(infile.place(number), header.shape, header.count)
                if header.count > max(CHUNK, infile.largest_content // (2 * header.width) + 1):
                    raise LineError(
                        f"{header.count:,} entries declared, but the file is too small for so many"
                    )
                return header
        except LineError as error:
            raise infile.error(error, number) from None
    raise infile.error("ends before the line that gives the matrix's size")


def _banner(fields: list[str]) -> list[str]:
    choices = (("matrix", "vector"), ("coordinate", "array"), _VALUES_IN_FIELD, _MIRRORS)
    fields = [*fields, "general"][:4] if len(fields) >= 3 else [*fields, "", "", "", ""][:4]
    for field, allowed in zip(fields, choices, strict=True):
        if field not in allowed:
            raise LineError(f"the banner has {quoted(field)} for one of {', '.join(allowed)}")
    if fields[1:3] == ["array", "pattern"]:
        raise LineError("an array cannot be a pattern")
    return fields


def _header(banner: list[str], fields: list[str], line: int, is_lp: bool) -> Header:
    kind, layout, field, symmetry = banner
    dimensions = 2 if kind == "matrix" else 1
    is_sparse = layout == "coordinate"
    sizes = [parse_number(field) for field in fields]
    if len(sizes) != dimensions + is_sparse or not all(
        0 <= size < 2**53 and size.is_integer() for size in sizes
    ):
        names = ["rows", "columns"][:dimensions] + ["entries"] * is_sparse
        raise LineError(f"the size line must give the numbers of {' and '.join(names)}")
    m, n = int(sizes[0]), int(sizes[1]) if dimensions == 2 else 1
    if mirror := _MIRRORS[symmetry]:
        if m != n:
            raise LineError(f"a {symmetry} matrix must be square, not {m} x {n}")
        stored = n * (n + mirror) // 2
    else:
        stored = m * n
    count = int(sizes[-1]) if is_sparse else stored
    indices = dimensions * is_sparse
    return Header((m, n), count, indices, _VALUES_IN_FIELD[field], symmetry, line, is_lp)


@dataclass(frozen=True)
class _Batch:
    """Some of the file's entries, a row of `grid` each."""

    infile: InputFile
    header: Header
    chunk: Chunk
    grid: Floats

    def refuse(self, faulty: Mask, cause: str) -> None:
        if faulty.any():
            line = line_of_row(self.chunk, self.header, int(faulty.argmax()))
            raise self.infile.error(cause, line)

    def values(self) -> Floats:
        if self.header.values == 0:
            return np.ones(len(self.grid))
        if self.header.values == 2:
            self.refuse(self.grid[:, -1] != 0, "has a complex number, which cannot be compared")
        return self.grid[:, self.header.indices].copy()

    def indices(self, axis: int) -> Any:
        """Counted from 0."""
        dtype = index_type(*self.header.shape)
        if axis >= self.header.indices:
            return np.zeros(len(self.grid), dtype)
        stated, size = self.grid[:, axis].copy(), self.header.shape[axis]
        name = ("row", "column")[axis]
        if stated.min() < 1 or stated.max() > size:
            faulty = (stated < 1) | (stated > size)
            index = stated[faulty.argmax()]
            why = "the format counts from 1" if index < 1 else f"the size is {counted(size, name)}"
            self.refuse(faulty, f"has {name} index {index:.15g}, but {why}")
        whole = stated.astype(dtype)
        self.refuse(whole != stated, f"has a {name} index that is not a whole number")
        whole -= 1
        return whole


def _batches(infile: InputFile, header: Header) -> Iterator[_Batch]:
    found = 0
    for chunk, grid in grids(infile, chunks(infile, header.size_line + 1), header):
        if found + len(grid) > header.count:
            line = line_of_row(chunk, header, header.count - found)
            raise infile.error(f"{header.count:,} entries declared, but more follow", line)
        found += len(grid)
        if len(grid):
            yield _Batch(infile, header, chunk, grid)
    if found < header.count:
        raise infile.error(f"{header.count:,} entries declared, {found:,} found", header.size_line)


def array_values(infile: InputFile, header: Header) -> Iterator[Floats]:
    """An array file's values as it lists them, column by column."""
    return (batch.values() for batch in _batches(infile, header))


def entries(infile: InputFile, header: Header) -> Iterator[Entries]:
    """The entries of a coordinate file or a symmetric array, mirror images included."""
    if not header.indices:
        listed = _triangle_entries(infile, header)
    elif header.mirror:
        listed = _one_triangle(infile, header)
    else:
        listed = (Entries(b.indices(0), b.indices(1), b.values()) for b in _batches(infile, header))
    for rows, columns, values in listed:
        yield Entries(rows, columns, values)
        if header.mirror:
            apart = rows != columns
            yield Entries(columns[apart], rows[apart], header.mirror * values[apart])


def _one_triangle(infile: InputFile, header: Header) -> Iterator[Entries]:
    triangle = 0
    for batch in _batches(infile, header):
        rows, columns, values = batch.indices(0), batch.indices(1), batch.values()
        sides = np.sign(rows - columns)
        triangle = triangle or int(sides[(sides != 0).argmax()])
        batch.refuse(
            sides * triangle < 0,
            f"the matrix is declared {header.symmetry} but lists both triangles;"
            " declare it general, or list one",
        )
        yield Entries(rows, columns, values)


def _triangle_entries(infile: InputFile, header: Header) -> Iterator[Entries]:
    """An array file lists each column from its diagonal down, or from below it if skew."""
    gap = int(header.mirror < 0)
    starts = np.zeros(1, np.int64)
    done = 0
    for values in array_values(infile, header):
        positions = np.arange(done, done + len(values))
        done += len(values)
        while starts[-1] < done:  # Grown as values arrive, since the header may lie.
            starts = np.append(starts, starts[-1] + header.shape[0] - gap - len(starts) + 1)
        columns = np.searchsorted(starts, positions, side="right") - 1
        yield Entries(positions - starts[columns] + columns + gap, columns, values)
