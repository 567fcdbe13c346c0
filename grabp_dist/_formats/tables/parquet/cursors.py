"""Parts of a row group that is too large to hold.

pyarrow reads a row group only from its start. So a process keeps its place in the group, and
the chunks that follow one another cost one reading in all.
"""

import threading
from collections.abc import Iterator
from typing import Any

from grabp_dist._formats.tables.parquet.files import File

_IDLE_SECONDS = 5.0

_lock = threading.Lock()
_cursors: dict[tuple[File, int, tuple[str, ...]], "_Cursor"] = {}


def read_part(file: File, group: int, columns: tuple[str, ...], start: int, stop: int) -> list[Any]:
    """Record batches that hold rows start:stop of the group."""
    key = file, group, columns
    with _lock:
        for other in [
            k for k, c in _cursors.items() if k != key and k[2] == columns and not c.waiting
        ]:
            _cursors.pop(other).close()
        cursor = _cursors.setdefault(key, _Cursor(*key))
        cursor.waiting.append(start)
    with cursor.turn:
        try:
            cursor.turn.wait_for(lambda: start == min(cursor.waiting))
            return cursor.read(start, stop)
        except BaseException:
            cursor.close()
            raise
        finally:
            cursor.waiting.remove(start)
            cursor.turn.notify_all()


class _Cursor:
    def __init__(self, file: File, group: int, columns: tuple[str, ...]) -> None:
        self._file, self._group, self._columns = file, group, columns
        # Where each thread wants to start. The earliest goes first, as there is no way back.
        self.waiting: list[int] = []
        self.turn = threading.Condition()
        self._batches: Iterator[Any] | None = None
        self._position = self._rows = 0
        self._expiry: threading.Timer | None = None

    def read(self, start: int, stop: int) -> list[Any]:
        if self._batches is None or start < self._position:
            reader = self._file.open(streaming=True)
            self._position, self._rows = 0, reader.metadata.row_group(self._group).num_rows
            self._batches = reader.iter_batches(stop - start, [self._group], self._columns)
        found = []
        while self._position < stop:
            batch = next(self._batches)
            first, self._position = self._position, self._position + batch.num_rows
            if self._position > start:
                skipped = max(start - first, 0)
                found.append(batch.slice(skipped, stop - first - skipped))
        if self._position >= self._rows:
            self.close()
        else:
            self._close_when_idle()
        return found

    def close(self) -> None:
        with self.turn:
            self._batches = None
            if self._expiry:
                self._expiry.cancel()

    def _close_when_idle(self) -> None:
        if self._expiry:
            self._expiry.cancel()
        self._expiry = threading.Timer(_IDLE_SECONDS, self.close)
        self._expiry.daemon = True
        self._expiry.start()
