"""A problem's rows a piece at a time, for files that do not fit in memory."""

import sys
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing
from itertools import chain
from pathlib import Path
from typing import Self

import numpy as np

from grabp_dist._core.errors import InputError
from grabp_dist._core.problem import Objective
from grabp_dist._core.rows import Rows
from grabp_dist._core.types import Floats, Matrix
from grabp_dist._formats import detection
from grabp_dist._formats.arrays import matrix_market, npy
from grabp_dist._formats.contents import Contents, as_matrix, as_vector
from grabp_dist._formats.input_file import CHUNK, InputFile, read_up_to
from grabp_dist._formats.objective import no_objective
from grabp_dist._formats.tables.columns import Request
from grabp_dist._formats.tables.delimited import Table
from grabp_dist._inputs.arrays import is_sparse
from grabp_dist._io.load import (
    Arguments,
    RowCount,
    find,
    is_path,
    load_found,
    needs_right_side,
    right_side,
    warn,
)
from grabp_dist._io.spill import Spiller
from grabp_dist._io.vectors import Names, order_by_name

# A number in a piece is given this much of the memory limit, as sorting makes several copies.
_BYTES_PER_NUMBER = 256
_MOST_NUMBERS = 2**22


class RowStream:
    """What `load` reads from a file, as `pieces` that are each well under `memory` bytes.

    Matrix Market, tables in text and .npy are streamed, and so is a right-hand side in one of them.
    Other formats are loaded whole. Temporary files go in `scratch`.

    It is a context manager. `bounds`, the names and `notes` are complete once `pieces` is drained.
    """

    def __init__(
        self, infile: InputFile, arguments: Arguments, memory: int, scratch: Path | None = None
    ) -> None:
        self.bounds: tuple[Floats, Floats] | None = None
        self.row_names: Sequence[str] | None = None
        self.column_names: Sequence[str] | None = None
        self.objective: Objective | None = None
        self.notes: tuple[str, ...] = ()
        name = detection.detect(infile)
        if not _can_stream(infile, name):
            problem = load_found(str(infile), infile, arguments)
            self.bounds, self.objective = problem.bounds, problem.objective
            self.notes = problem.notes
            self.row_names, self.column_names = problem.row_names, problem.column_names
            self.columns: int = problem.A.shape[1]
            self.pieces = _slices(Rows(problem.A, problem.b, problem.lower), _capacity(memory))
            return
        if arguments.objective_bound is not None:
            raise no_objective(infile)
        rhs = arguments.rhs
        matrix = _MatrixStream(infile, name, arguments.request(infile, name), memory, scratch)
        if rhs is None and not (matrix.table and matrix.table.columns.sides):
            raise needs_right_side(infile)
        self.columns = matrix.columns

        def count_rows() -> int:
            again = _MatrixStream(infile, name, arguments.request(infile, name), memory, scratch)
            return sum(block.shape[0] for block in again.blocks)

        names = matrix.table.row_names if matrix.table else None
        sides = (
            None if rhs is None else _vector_pieces(arguments, count_rows, names, memory, scratch)
        )
        self.pieces = self._rows(matrix, sides, rhs if is_path(rhs) else "rhs")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.pieces.close()

    def _rows(
        self, matrix: "_MatrixStream", sides: Generator[Floats, None, None] | None, place: object
    ) -> Generator[Rows, None, None]:
        with closing(matrix.blocks) as blocks:
            if sides is not None:
                with closing(sides):
                    yield from _paired(blocks, sides, place)
            elif table := matrix.table:
                for block in blocks:
                    yield Rows(*table.parts(block))  # type: ignore[arg-type]
        contents = matrix.contents
        self.row_names, self.column_names = contents.row_names, contents.column_names
        self.notes = (*contents.warnings, *contents.notes)
        warn(matrix.infile, contents.warnings)


class _MatrixStream:
    """A file's matrix as `blocks` of rows. `contents` gains all but the numbers as they go by."""

    def __init__(
        self, infile: InputFile, name: str, request: Request, memory: int, scratch: Path | None
    ) -> None:
        self.infile = infile
        self.spiller = Spiller(_capacity(memory), scratch)
        self.contents = Contents(None)
        # A table's blocks also hold its columns of sides.
        self.table: Table | None = None
        if name == detection.TABLE:
            self.table = table = Table(infile, request)
            self.columns = len(table.columns.variables)
            self.blocks = self._table(table, room_for_names=memory // 8)
        elif name == detection.NPY:
            array = npy.read_header(infile, infile.head)
            # An empty stand-in meets the same checks as the whole array would.
            as_matrix(infile, np.empty((0,) * len(array.shape), array.dtype))
            m, self.columns = (*array.shape, 1, 1)[:2]
            self.blocks = self._npy(array, (m, self.columns))
        else:
            header = matrix_market.read_header(infile)
            self.columns = header.shape[1]
            self.blocks = self._matrix_market(header)

    def _table(self, table: Table, room_for_names: int) -> Generator[Matrix, None, None]:
        names: list[str] = []
        for block, block_names in table.blocks():
            room_for_names -= sum(map(sys.getsizeof, block_names)) + 8 * len(block_names)
            names += block_names
            if room_for_names < 0:
                names.clear()
            yield from (rows.A for rows in _slices(Rows(block, block[:, 0]), self.spiller.capacity))
        self.contents = table.contents(np.empty((0, table.width)))
        self.contents.row_names = names or None
        if room_for_names < 0:
            self.contents.notes.append("Dropped the rows' names, which would not fit in memory.")

    def _npy(self, header: npy.Header, shape: tuple[int, int]) -> Generator[Matrix, None, None]:
        for block in self._npy_blocks(header, shape):
            yield as_matrix(self.infile, block)

    def _npy_blocks(self, header: npy.Header, shape: tuple[int, int]) -> Iterator[Matrix]:
        infile, (m, n) = self.infile, shape
        if not infile.compression:
            header.check_length(infile, infile.size - header.offset)
        if header.by_columns and not infile.compression:
            with infile.path.open("rb") as file:
                yield from self.spiller.rows_of_columns(file, header.offset, shape, header.dtype)
        elif header.by_columns or not n:
            yield from self.spiller.dense_rows(self._npy_data(header, CHUNK), shape, header.dtype)
        else:
            step = max(1, min(m, self.spiller.capacity // n)) * n * header.dtype.itemsize
            for data in self._npy_data(header, step):
                yield np.frombuffer(data, header.dtype).reshape(-1, n)

    def _npy_data(self, header: npy.Header, step: int) -> Iterator[bytearray]:
        with self.infile.reading() as read:
            read(header.offset)
            for start in range(0, header.nbytes, step):
                wanted = min(step, header.nbytes - start)
                if len(data := read_up_to(read, wanted)) < wanted:
                    header.check_length(self.infile, start + len(data))
                yield data
            header.check_length(self.infile, header.nbytes + len(read(1)))

    def _matrix_market(self, header: matrix_market.Header) -> Generator[Matrix, None, None]:
        infile, spiller = self.infile, self.spiller
        if header.indices or header.mirror:
            entries = matrix_market.entries(infile, header)
            for piece in spiller.sparse_rows(entries, header.most_entries, header.shape):
                yield piece if header.indices else piece.toarray()
            self.contents.notes += matrix_market.repeat_notes(spiller.repeats)
        else:
            values = matrix_market.array_values(infile, header)
            yield from spiller.dense_rows(values, header.shape, np.dtype(np.float64))


def _capacity(memory: int) -> int:
    return max(2, min(memory // _BYTES_PER_NUMBER, _MOST_NUMBERS))


def _can_stream(infile: InputFile, name: str) -> bool:
    if name == detection.MATRIX_MARKET:
        return not matrix_market.read_header(infile).is_suitesparse_lp
    return name in (detection.TABLE, detection.NPY)


def _vector_pieces(
    arguments: Arguments, expected: RowCount, names: Names, memory: int, scratch: Path | None
) -> Generator[Floats, None, None]:
    rhs, options = arguments.rhs, arguments.storage_options
    infile = find(rhs, options, memory) if is_path(rhs) else None
    if isinstance(infile, InputFile) and _can_stream(infile, name := detection.detect(infile)):
        matrix = _MatrixStream(infile, name, Request(rows=expected), memory // 2, scratch)
        if matrix.columns == 1:
            order = order_by_name(infile, matrix.table.row_names if matrix.table else None, names)
            with closing(matrix.blocks) as blocks:
                pieces = (as_vector(infile, block) for block in blocks)
                yield from pieces if order is None else [np.concatenate(list(pieces))[order]]
            warn(infile, matrix.contents.warnings)
            return
    yield right_side(rhs, None, options, expected, names)


def _paired(blocks: Iterable[Matrix], sides: Iterator[Floats], place: object) -> Iterator[Rows]:
    """Give each block its stretch of the right-hand side."""
    blocks = iter(blocks)
    # Starting with the right-hand side shows its faults before a long wait for the matrix.
    spare = next(sides, np.empty(0))
    done = 0
    for block in blocks:
        m = block.shape[0]
        while len(spare) < m and (more := next(sides, None)) is not None:
            spare = np.concatenate([spare, more])
        if len(spare) < m:
            needed = done + sum(rest.shape[0] for rest in chain([block], blocks))
            break
        yield Rows(block, spare[:m].copy())
        spare, done = spare[m:], done + m
    else:
        needed = done
    if (found := done + len(spare) + sum(map(len, sides))) != needed:
        raise InputError(f"{place}: has {found:,} numbers, but {needed:,} are needed")


def _slices(rows: Rows, capacity: int) -> Generator[Rows, None, None]:
    m, n = rows.A.shape
    start = 0
    while start < m:
        if is_sparse(rows.A):
            ends = rows.A.indptr[start : start + capacity + 1]
            step = int(np.searchsorted(ends - ends[0], capacity, side="right")) - 1
        else:
            step = capacity // max(n, 1)
        part = slice(start, start + max(step, 1))
        yield Rows(rows.A[part], rows.upper[part], None if rows.lower is None else rows.lower[part])
        start = part.stop
