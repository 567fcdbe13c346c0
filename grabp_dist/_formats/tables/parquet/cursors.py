"""Parts of a row group that is too large to hold.

pyarrow reads a row group only from its start. So a process keeps its place in each column, and
the chunks that follow one another cost one reading in all. Threads that want neighbouring chunks
follow each other through the columns.
"""

import threading
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from grabp_dist._formats.tables.parquet.files import File

_IDLE_SECONDS = 5.0


@dataclass(eq=False)
class _Visit:
    """One thread's way through the cursors."""

    start: int
    cursors_done: int = 0


class _Cursor:
    """A place in a few columns."""

    def __init__(self, reader: Any, group: int, columns: tuple[str, ...]) -> None:
        self._reader, self._group, self._columns = reader, group, columns
        self._rows = reader.metadata.row_group(group).num_rows
        self._batches: Iterator[Any] | None = None
        self._position = 0
        self._lock = threading.Lock()

    def read(self, start: int, stop: int) -> list[Any]:
        with self._lock:
            # An error leaves None here, so that the next read starts afresh.
            batches, self._batches = self._batches, None
            if batches is None or start < self._position:
                self._position = 0
                batches = self._reader.iter_batches(
                    stop - start, [self._group], self._columns, use_threads=False
                )
            found: list[Any] = []
            while self._position < stop:
                if (batch := next(batches, None)) is None:
                    return found  # the caller counts the rows
                first, self._position = self._position, self._position + batch.num_rows
                if self._position > start:
                    skipped = max(start - first, 0)
                    found.append(batch.slice(skipped, stop - first - skipped))
            self._batches = batches if self._position < self._rows else None
            return found


class _OpenGroup:
    def __init__(self, file: File, group: int, columns: tuple[str, ...], step: int) -> None:
        reader = file.open(streaming=True)
        runs = (columns[first : first + step] for first in range(0, len(columns), step))
        self.cursors = [_Cursor(reader, group, run) for run in runs]
        self.visits: list[_Visit] = []
        self.expiry: threading.Timer | None = None

    def is_turn_of(self, visit: _Visit) -> bool:
        """Earlier rows go first, as there is no way back."""
        earlier = (other for other in self.visits if other.start < visit.start)
        return all(other.cursors_done > visit.cursors_done for other in earlier)


_change = threading.Condition()
_open: dict[tuple[File, int, tuple[str, ...]], _OpenGroup] = {}


def read_part(
    file: File, group: int, columns: tuple[str, ...], start: int, stop: int, step: int
) -> Iterator[Any]:
    """Record batches, of about `step` columns each, that hold rows start:stop of the group."""
    key, visit = (file, group, columns), _Visit(start)
    with _change:
        if key not in _open:
            for other in [other for other in _open if other[2] == columns]:
                _close_if_idle(other)
            _open[key] = _OpenGroup(file, group, columns, step)
        opened = _open[key]
        opened.visits.append(visit)
    try:
        for cursor in opened.cursors:
            with _change:
                _change.wait_for(lambda: opened.is_turn_of(visit))
            batches = cursor.read(start, stop)
            with _change:
                visit.cursors_done += 1
                _change.notify_all()
            yield from batches
    finally:
        with _change:
            opened.visits.remove(visit)
            _change.notify_all()
            if opened.expiry:
                opened.expiry.cancel()
            opened.expiry = threading.Timer(_IDLE_SECONDS, _close_if_idle, [key])
            opened.expiry.daemon = True
            opened.expiry.start()


def _close_if_idle(key: tuple[File, int, tuple[str, ...]]) -> None:
    with _change:
        if key in _open and not _open[key].visits:
            del _open[key]
