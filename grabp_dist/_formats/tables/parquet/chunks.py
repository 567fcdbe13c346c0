"""Runs of rows in Parquet files, which any thread or worker can load."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa

from grabp_dist._core.errors import InputError
from grabp_dist._core.rows import Rows
from grabp_dist._core.types import Floats
from grabp_dist._formats.tables.columns import row_sides
from grabp_dist._formats.tables.parquet.cursors import read_part
from grabp_dist._formats.tables.parquet.files import File
from grabp_dist._formats.tables.parquet.values import CellError, as_cells, as_numbers, as_senses
from grabp_dist._formats.text.decoding import quoted

CHUNK_BYTES = 16 << 20
# A row group of up to this many times CHUNK_BYTES is still read whole.
_WHOLE_GROUP = 4


@dataclass(frozen=True)
class Piece:
    """Rows start:stop of a row group."""

    file: File
    group: int
    start: int
    stop: int
    is_whole: bool
    rows_before_group: int

    def batches(self, names: Sequence[str]) -> list[dict[str, Any]]:
        """The columns by name, for each of a few runs of rows."""
        constants = dict(self.file.partition)
        stored = tuple(name for name in names if name not in constants)
        with self.file.reading():
            if self.is_whole:
                # The threads that call this are already one for each core.
                table = self.file.open().read_row_group(self.group, stored, use_threads=False)
                batches = table.to_batches()
            else:
                batches = read_part(self.file, self.group, stored, self.start, self.stop)
            if stored and sum(map(len, batches)) != self.stop - self.start:
                raise ValueError(f"row group {self.group} has not as many rows as its footer says")
        runs = [dict(zip(batch.schema.names, batch.columns, strict=True)) for batch in batches]
        counts = list(map(len, batches))
        if not stored:
            runs, counts = [{}], [self.stop - self.start]
        for run, count in zip(runs, counts, strict=True):
            run.update(
                {name: pa.repeat(constants[name], count) for name in constants if name in names}
            )
        return runs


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
        m, dtype = rows_in(self.chunk), np.dtype(self.dtype)
        # Arrow's pool recycles memory, and fresh pages would cost more than the copy.
        memory = pa.allocate_buffer(m * len(variables) * dtype.itemsize)
        by_column = np.frombuffer(memory, dtype).reshape(len(variables), m)
        vectors = {side: np.empty(m) for side in sides}
        done = 0
        for piece in self.chunk:
            row = piece.rows_before_group + piece.start
            for run in piece.batches([*variables, *sides.values()]):
                count = len(next(iter(run.values())))
                part = slice(done, done + count)
                for name, column in zip(variables, by_column, strict=True):
                    with _naming(piece.file, name, row):
                        column[part] = as_numbers(run[name])
                        _refuse(column[part], np.isfinite, "a coefficient must be finite")
                for side, name in sides.items():
                    with _naming(piece.file, name, row):
                        vectors[side][part] = (as_senses if side == "sense" else as_numbers)(
                            run[name]
                        )
                        _refuse(vectors[side][part], lambda v: v == v, "a side must be a number")
                done, row = done + count, row + count
        return by_column.T, vectors


def _refuse(values: Any, is_good: Callable[[Any], Any], rule: str) -> None:
    if not (good := is_good(values)).all():
        row = int(good.argmin())
        raise CellError(row, f"is {values[row]}, but {rule}")


@contextmanager
def _naming(file: File, column: str, first_row: int) -> Iterator[None]:
    try:
        yield
    except CellError as error:
        place = f"{file.name}, column {quoted(column)}, row {first_row + error.row}"
        raise InputError(f"{place}: {error}") from None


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
        runs = (run for piece in chunk for run in piece.batches([self._column]))
        return [name for run in runs for name in as_cells(run[self._column])]
