"""BLAS on one thread while a driver works.

Its idle threads spin on the cores that the sweeps need, and its sums depend on how many it has.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple, TypeAlias

_Counts: TypeAlias = list[tuple[Any, int]]  # These are libraries, and their numbers of threads.

_lock = threading.Lock()
_original: _Counts = []
_users = 0


class _Libraries(NamedTuple):
    process_wide: list[Any]
    per_thread: list[Any]  # These have a setting for each thread that calls them.


@cache
def _libraries() -> _Libraries:
    import scipy.linalg  # noqa: F401 - SciPy has a BLAS of its own, which must be loaded to be found
    from threadpoolctl import ThreadpoolController

    found = _Libraries([], [])
    for library in ThreadpoolController().select(user_api="blas").lib_controllers:
        name, layer = library.internal_api, getattr(library, "threading_layer", None)
        is_per_thread = name == "mkl" or (name, layer) == ("openblas", "openmp")
        (found.per_thread if is_per_thread else found.process_wide).append(library)
    return found


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Solves that overlap share a process-wide setting, and the last to end restores it."""
    global _users
    with _lock:
        if not _users:
            _original[:] = _limit(_libraries().process_wide)
        _users += 1
        own = _limit(_libraries().per_thread)
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            _set(own if _users else own + _original)


def limit_helper_thread() -> None:
    """A thread that a solve has started inherits its limit."""
    with _lock:
        if _users:
            _limit(_libraries().per_thread)


def _limit(libraries: list[Any]) -> _Counts:
    """Returns their counts so far. The controller's `limit` would add 5% to a small solve."""
    counts = [(library, library.num_threads) for library in libraries]
    _set([(library, 1) for library in libraries])
    return counts


def _set(counts: _Counts) -> None:
    """threadpoolctl ignores all threads but the first to call it, unless its claim is cleared."""
    for library, threads in counts:
        clear_claim = getattr(library, "clear_controlling_thread", lambda force: None)
        clear_claim(force=True)
        library.set_num_threads(threads)
        clear_claim(force=True)
