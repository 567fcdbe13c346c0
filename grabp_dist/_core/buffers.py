"""Memory to read chunks into. Fresh pages cost more than the read, so a few are recycled."""

import mmap
import weakref
from collections import deque
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

_SMALLEST_RECYCLED = 1 << 20
_LARGEST_RECYCLED = 40 << 20

# No lock: a finaliser can run in a thread that holds one. A deque's operations are atomic.
_idle: deque[mmap.mmap] = deque(maxlen=4)


def byte_buffer(size: int) -> NDArray[np.uint8]:
    """Like `np.empty`. The memory is reused only once every view of it has gone."""
    if not (_SMALLEST_RECYCLED <= size <= _LARGEST_RECYCLED and hasattr(mmap, "MADV_HUGEPAGE")):
        return np.empty(size, np.uint8)
    pages = _idle_pages(size) or _fresh_pages(size)
    buffer = np.frombuffer(pages, np.uint8, size)
    weakref.finalize(buffer, _idle.append, pages).atexit = False
    return buffer


def _idle_pages(size: int) -> mmap.mmap | None:
    with suppress(IndexError):
        for _ in range(len(_idle)):
            pages = _idle.popleft()
            if size <= len(pages) <= size + size // 8:
                return pages
            _idle.append(pages)
    return None


def _fresh_pages(size: int) -> mmap.mmap:
    # The spare room fits sparse chunks, whose sizes differ a little.
    pages = mmap.mmap(-1, size + size // 32, flags=mmap.MAP_PRIVATE)
    with suppress(OSError):  # a kernel without huge pages
        pages.madvise(mmap.MADV_HUGEPAGE)
    return pages
