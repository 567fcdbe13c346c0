"""Runs of rows in Parquet files, which any thread or worker can load."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa

from grabp_dist._core.buffers import byte_buffer
from grabp_dist._core.errors import InputError
from grabp_dist._core.rows import Rows
from grabp_dist._core.types import Floats
from grabp_dist._formats.tables.columns import row_sides
from grabp_dist._formats.tables.parquet.cursors import read_part
from grabp_dist._formats.tables.parquet.files import File
from grabp_dist._formats.tables.parquet.values import (
    CellError,
    as_cells,
    as_coefficients,
    as_rows_of_coefficients,
    as_senses,
    as_sides,
)
from grabp_dist._formats.text.decoding import quoted

CHUNK_BYTES = 32 << 20
# A row group of up to this many times CHUNK_BYTES is still read whole.
_WHOLE_GROUP = 2
# Decoding and copying so many at a time is quicker than a row group at once, and holds less.
_VALUES_IN_CACHE = 2**16
_CACHE_LINE = 64


@dataclass(frozen=True)
class Piece:
    """Rows start:stop of a row group."""

    file: File
    group: int
    start: int
    stop: int
    is_whole: bool
    rows_before_group: int

    def columns(self, names: Sequence[str]) -> Iterator[tuple[str, int, Any]]:
        """Arrow arrays that make up these columns, each with its name and its row in the piece."""
        constants, rows = dict(self.file.partition), self.stop - self.start
        for name in filter(constants.__contains__, names):
            yield name, 0, pa.repeat(constants[name], rows)
        done = {name: 0 for name in names if name not in constants}
        with self.file.reading():
            for batch in self._batches(tuple(done)) if done else ():
                for name, column in zip(batch.schema.names, batch.columns, strict=True):
                    yield name, done[name], column
                    done[name] += len(column)
            if any(count != rows for count in done.values()):
                raise ValueError(f"row group {self.group} has not as many rows as its footer says")

    def _batches(self, names: tuple[str, ...]) -> Iterator[Any]:
        step = math.ceil(_VALUES_IN_CACHE / (self.stop - self.start))
        if not self.is_whole:
            yield from read_part(self.file, self.group, names, self.start, self.stop, step)
            return
        reader = self.file.open()
        if self.file.system:  # a remote file is better read in few requests
            step = len(names)
        for first in range(0, len(names), step):
            # The threads that call this are already one for each core.
            table = reader.read_row_group(
                self.group, names[first : first + step], use_threads=False
            )
            yield from table.to_batches()


Chunk: TypeAlias = tuple[Piece, ...]


def plan_chunks(groups: Sequence[tuple[File, list[int]]], row_bytes: int) -> list[Chunk]:
    """Join small row groups and cut large ones. `groups` has their heights, for each file."""
    height = max(1, CHUNK_BYTES // row_bytes)
    chunks: list[list[Piece]] = []
    room = 0
    for file, heights in groups:
        before = 0
        for group, rows in enumerate(heights):
            is_whole = rows <= _WHOLE_GROUP * height
            step = max(rows, 1) if is_whole else math.ceil(rows / math.ceil(rows / height))
            for start in range(0, rows, step):
                stop = min(start + step, rows)
                if stop - start > room:
                    chunks.append([])
                    room = height
                chunks[-1].append(Piece(file, group, start, stop, is_whole, before))
                room -= stop - start
            before += rows
    return [tuple(pieces) for pieces in chunks]


def rows_in(chunk: Chunk) -> int:
    return sum(piece.stop - piece.start for piece in chunk)


@dataclass(frozen=True, eq=False)
class Loader:
    """Loads one chunk. `sides` has the columns' names, under the keys of `Columns.sides`."""

    chunk: Chunk
    variables: tuple[str, ...]
    # How many variables are in each column of lists.
    widths: dict[str, int]
    dtype: str
    sides: dict[str, str]
    # The chunk's part of a b that the caller gave.
    upper: Floats | None = None

    def __call__(self) -> Rows:
        A, sides = self._read(self.variables, self.sides)
        return Rows(A, self.upper) if self.upper is not None else Rows(A, *row_sides(sides))

    def matrix(self) -> Any:
        return self._read(self.variables, {})[0]

    def side(self, is_lower: bool) -> Floats | None:
        return row_sides(self._read((), self.sides)[1])[is_lower]

    def _read(
        self, variables: Sequence[str], sides: dict[str, str]
    ) -> tuple[Any, dict[str, Floats]]:
        m = rows_in(self.chunk)
        starts = list(accumulate((self.widths.get(name, 1) for name in variables), initial=0))
        A = _empty_by_columns(m, starts.pop(), np.dtype(self.dtype))
        vectors = {side: np.empty(m) for side in sides}
        targets = {
            name: A[:, j : j + self.widths[name]] if name in self.widths else A[:, j]
            for name, j in zip(variables, starts, strict=True)
        } | {sides[s]: vectors[s] for s in sides}
        readers: dict[str, Callable[[Any], Any]] = {
            name: partial(as_rows_of_coefficients, width=k) for name, k in self.widths.items()
        }
        readers |= {name: as_senses if s == "sense" else as_sides for s, name in sides.items()}
        done = 0
        for piece in self.chunk:
            for name, row, column in piece.columns(list(targets)):
                try:
                    values = readers.get(name, as_coefficients)(column)
                except CellError as error:
                    row += piece.rows_before_group + piece.start + error.row
                    place = f"{piece.file.name}, column {quoted(name)}, row {row}"
                    raise InputError(f"{place}: {error}") from None
                targets[name][done + row : done + row + len(values)] = values
            done += piece.stop - piece.start
        return A, vectors


def _empty_by_columns(m: int, n: int, dtype: np.dtype[Any]) -> Any:
    """As Parquet has it, since sweeping the rows of that costs less than turning it round.

    Columns lie an odd number of cache lines apart, or a row's entries would evict one another.
    """
    stride = _CACHE_LINE * (math.ceil(m * dtype.itemsize / _CACHE_LINE) | 1)
    columns = np.frombuffer(byte_buffer(n * stride).data, dtype)
    return columns.reshape(n, stride // dtype.itemsize)[:, :m].T


class RowNames(Sequence[str]):
    """A column of names that is read a chunk at a time, when they are asked for."""

    def __init__(self, chunks: list[Chunk], edges: Any, column: str) -> None:
        self._chunks, self._edges, self._column = chunks, edges, column
        self._latest: tuple[int, list[str]] = (-1, [])

    def __len__(self) -> int:
        return int(self._edges[-1])

    def __getitem__(self, index: Any) -> Any:
        position = range(len(self))[index]
        if isinstance(position, range):
            return [self[i] for i in position]
        chunk = int(np.searchsorted(self._edges, position, "right")) - 1
        latest = self._latest
        if latest[0] != chunk:
            latest = self._latest = (chunk, self._read(self._chunks[chunk]))
        return latest[1][position - self._edges[chunk]]

    def __iter__(self) -> Iterator[str]:
        for chunk in self._chunks:
            yield from self._read(chunk)

    def __repr__(self) -> str:
        return f"<{len(self):,} names in column {quoted(self._column)}>"

    def _read(self, chunk: Chunk) -> list[str]:
        parts = (part for piece in chunk for *_, part in piece.columns([self._column]))
        return [name for part in parts for name in as_cells(part)]
