"""Rows set aside on disk, to be read back once counted or in a uniformly random order."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from grabp_dist._core.errors import InputError
from grabp_dist._core.progress import report
from grabp_dist._core.rows import Rows, take_rows
from grabp_dist._core.types import Floats
from grabp_dist._inputs.arrays import is_sparse
from grabp_dist._store.pieces import join, rows_bytes, slice_rows

_LARGEST_RUN_BYTES = 128 << 20
# A run is held as pieces, joined and sorted, beside the chunks being read or written.
_COPIES = 8
_SORT_BYTES_PER_ROW = 24


class Spool:
    """An external sort of rows by key: runs are sorted in memory, and merged by ranges of keys.

    With a seed the keys are random, and the order depends on nothing but the seed and m.
    Without one they are the rows' positions.
    """

    def __init__(self, directory: Path, memory: int, seed: int | None) -> None:
        self.rows = 0
        self._directory = directory
        self._run_bytes = min(max(memory // _COPIES, 1 << 16), _LARGEST_RUN_BYTES)
        self._random = None if seed is None else np.random.default_rng(seed)
        self._runs: list[_Run] = []

    def fill(self, pieces: Iterable[Rows], total: int | None) -> None:
        for batch in self._batches(pieces):
            rows = join(batch)
            batch.clear()
            positions = np.arange(self.rows, self.rows + len(rows.upper))
            if self._random is None:
                keys = positions.astype(np.float64)
            else:
                keys = self._random.random(len(positions))
                if rows.numbers is None:
                    rows = replace(rows, numbers=positions)
                order = np.argsort(keys, kind="stable")
                rows, keys = take_rows(rows, order), keys[order]
            self._runs.append(_Run(self._directory / str(len(self._runs)), rows, keys))
            self.rows += len(keys)
            del rows
            report("Setting rows aside", self.rows, total)

    @property
    def row_bytes(self) -> float:
        """The size of a row where the matrix is densest."""
        runs = self._runs[:-1] or self._runs  # the last may be a single row
        return max((run.bytes / run.count for run in runs), default=1)

    def drain(self) -> Iterator[Rows]:
        if self._random is None:
            for run in self._runs:
                yield run.take_below(math.inf)[0]
            return
        for limit in np.linspace(0, 1, len(self._runs) + 1)[1:]:
            yield self._merge_below(limit)

    def _merge_below(self, limit: float) -> Rows:
        pieces, keys = zip(*(run.take_below(limit) for run in self._runs), strict=True)
        rows = join(pieces)
        del pieces
        return take_rows(rows, np.argsort(np.concatenate(keys), kind="stable"))

    def _batches(self, pieces: Iterable[Rows]) -> Iterator[list[Rows]]:
        batch, room = [], float(self._run_bytes)
        for piece in pieces:
            start, count = 0, len(piece.upper)
            row_bytes = rows_bytes(piece) / max(count, 1) + _SORT_BYTES_PER_ROW
            while start < count:
                stop = min(count, start + math.ceil(room / row_bytes))
                batch.append(slice_rows(piece, slice(start, stop)))
                room -= (stop - start) * row_bytes
                start = stop
                if room <= 0:
                    yield batch
                    batch, room = [], self._run_bytes
        if batch:
            yield batch


class _Run:
    """Rows in the order of their keys, in one file, taken from the front."""

    def __init__(self, path: Path, rows: Rows, keys: Floats) -> None:
        self._path, self._columns, self._taken = path, rows.A.shape[1], 0
        arrays = {"keys": keys, "upper": rows.upper, "lower": rows.lower, "numbers": rows.numbers}
        if is_sparse(rows.A):
            arrays |= {part: getattr(rows.A, part) for part in ("data", "indices", "indptr")}
        else:
            arrays["A"] = rows.A
        self.count, self.bytes = len(keys), rows_bytes(rows)
        self._places: dict[str, tuple[int, np.dtype[Any], tuple[int, ...]]] = {}
        try:
            with path.open("wb") as file:
                for name, array in arrays.items():
                    if array is not None:
                        self._places[name] = (file.tell(), array.dtype, array.shape[1:])
                        file.write(np.ascontiguousarray(array).reshape(-1).data)
        except OSError as error:
            raise InputError(f"{path.parent}: cannot write: {error.strerror}") from error

    def take_below(self, limit: float) -> tuple[Rows, Floats]:
        keys = np.memmap(self._path, np.float64, "r", shape=self.count)
        start, stop = self._taken, int(keys.searchsorted(limit))
        self._taken = stop
        if "A" in self._places:
            matrix = self._read("A", start, stop)
        else:
            from scipy.sparse import csr_array

            indptr = self._read("indptr", start, stop + 1)
            entries = [self._read(part, indptr[0], indptr[-1]) for part in ("data", "indices")]
            matrix = csr_array((*entries, indptr - indptr[0]), (stop - start, self._columns))
        vectors = (self._read(name, start, stop) for name in ("upper", "lower", "numbers"))
        return Rows(matrix, *vectors), np.array(keys[start:stop])

    def _read(self, name: str, start: int, stop: int) -> Any:
        if name not in self._places:
            return None
        offset, dtype, tail = self._places[name]
        width, count = math.prod(tail), int(stop - start)
        offset += int(start) * width * dtype.itemsize
        return np.fromfile(self._path, dtype, count * width, offset=offset).reshape(count, *tail)
