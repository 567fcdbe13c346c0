"""Progress of long reads and writes, for whoever cares to watch."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeAlias

Watcher: TypeAlias = Callable[[str, int, int | None], object]

_watcher: ContextVar[Watcher | None] = ContextVar("watcher", default=None)


@contextmanager
def watching(callback: Watcher | None) -> Iterator[None]:
    """Within the block, long jobs of this thread call `callback(label, done, total)`."""
    token = _watcher.set(callback)
    try:
        yield
    finally:
        _watcher.reset(token)


def report(label: str, done: int, total: int | None) -> None:
    """Tell the watcher, if there is one. `total` is None where it is not known."""
    if callback := _watcher.get():
        callback(label, done, total)
