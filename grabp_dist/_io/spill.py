"""Rows in order and in little memory, from files that list their entries in another order."""

import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from grabp_dist._core.errors import InputError
from grabp_dist._core.progress import report
from grabp_dist._core.types import Matrix
from grabp_dist._formats.arrays.matrix_market import Entries, assemble, index_type

_FAN_OUT = 64


class Spiller:
    """Makes pieces of about `capacity` numbers each, by way of temporary files in `scratch`."""

    def __init__(self, capacity: int, scratch: Path | None) -> None:
        self.capacity = capacity
        self.scratch = scratch
        self.repeats = 0

    def sparse_rows(
        self, batches: Iterable[Entries], count: int, shape: tuple[int, int]
    ) -> Iterator[Matrix]:
        """CSR pieces from at most `count` entries in any order."""
        done = 0
        for piece in self._sorted(batches, count, shape):
            done += piece.shape[0]
            report("Sorting rows", done, shape[0])
            yield piece

    def dense_rows(
        self, data: Iterable[Any], shape: tuple[int, int], dtype: np.dtype[Any]
    ) -> Iterator[Matrix]:
        """Dense pieces from buffers that hold the matrix column by column."""
        with self._file() as file:
            for buffer in data:
                file.write(buffer)
            yield from self.rows_of_columns(file, 0, shape, dtype)

    def rows_of_columns(
        self, file: IO[bytes], offset: int, shape: tuple[int, int], dtype: np.dtype[Any]
    ) -> Iterator[Matrix]:
        """Dense pieces from a column-major array in a file. Mapped pages would stay resident."""
        m, n = shape
        step = max(1, self.capacity // max(n, 1))
        for first in range(0, m, step):
            piece = np.empty((n, min(step, m - first)), dtype)
            for j, column in enumerate(piece):
                file.seek(offset + (j * m + first) * dtype.itemsize)
                column[:] = np.frombuffer(file.read(column.nbytes), dtype)
            report("Sorting rows", first + piece.shape[1], m)
            yield np.ascontiguousarray(piece.T)

    def _sorted(
        self, batches: Iterable[Entries], count: int, shape: tuple[int, int]
    ) -> Iterator[Matrix]:
        """Deal the entries into files by their rows, and again, until a file's worth fits."""
        m, n = shape
        if m <= 1 or count + m <= self.capacity:
            piece, repeats = assemble(batches, count, shape)
            self.repeats += repeats
            yield piece
            return
        # Twice as many as even rows would need, so that few have to be dealt again.
        step = -(-m // min(_FAN_OUT, 2 * (count + m) // self.capacity))
        index = index_type(*shape)
        record = np.dtype([("row", index), ("column", index), ("value", np.float64)])
        with ExitStack() as stack:
            files = [stack.enter_context(self._file()) for _ in range(0, m, step)]
            for rows, columns, values in batches:
                targets = (rows // step).astype(np.uint8)
                order = np.argsort(targets, kind="stable")
                records = np.rec.fromarrays([rows % step, columns, values], record).view(np.ndarray)
                ends = np.bincount(targets, minlength=len(files)).cumsum()
                for file, part in zip(files, np.split(records.take(order), ends[:-1]), strict=True):
                    file.write(part.tobytes())
            for first, file in zip(range(0, m, step), files, strict=True):
                size = file.tell() // record.itemsize
                yield from self._sorted(
                    self._entries(file, record), size, (min(step, m - first), n)
                )

    def _entries(self, file: IO[bytes], record: np.dtype[Any]) -> Iterator[Entries]:
        file.seek(0)
        while data := file.read(min(self.capacity, 2**16) * record.itemsize):
            records = np.frombuffer(data, record)
            yield Entries(records["row"], records["column"], records["value"])
        file.close()

    @contextmanager
    def _file(self) -> Iterator[IO[bytes]]:
        """A file with no name, which not even a killed process leaves behind."""
        try:
            with tempfile.TemporaryFile(dir=self.scratch) as file:
                yield file
        except OSError as error:
            folder = self.scratch or tempfile.gettempdir()
            raise InputError(f"{folder}: cannot keep temporary files: {error.strerror}") from error
