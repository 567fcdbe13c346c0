"""Temporary files for results that must be computed only once, and may not fit in memory."""

import pickle
import tempfile
import threading
import weakref
from typing import Any

import dask.config
import numpy as np


class SpillFile:
    """It has no name, so the space is freed with the object even if the process is killed."""

    def __init__(self) -> None:
        folder = dask.config.get("temporary-directory", None)
        self._file = tempfile.TemporaryFile(prefix="grabp-", dir=folder)  # noqa: SIM115
        self._lock = threading.Lock()
        weakref.finalize(self, self._file.close)

    def put(self, value: Any) -> int:
        """Returns the offset to `get` it from."""
        with self._lock:
            offset = self._file.seek(0, 2)
            pickle.dump(value, self._file, pickle.HIGHEST_PROTOCOL)
        return offset

    def get(self, offset: int) -> Any:
        with self._lock:
            self._file.seek(offset)
            return pickle.load(self._file)

    def append_rows(self, rows: Any) -> None:
        self._file.write(np.ascontiguousarray(rows, np.float64).data)

    def mapped_rows(self, shape: tuple[int, ...]) -> Any:
        """All that was appended, as one memory-mapped array."""
        self._file.flush()
        if 0 in shape:
            return np.empty(shape)
        return np.asarray(np.memmap(self._file, np.float64, "r", shape=shape))
