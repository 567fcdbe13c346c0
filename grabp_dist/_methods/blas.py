"""BLAS on one thread while a driver works."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

_lock = threading.Lock()
_limited: list[tuple[Any, int]] = []  # These libraries had so many threads.
_users = 0


@cache
def _libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401 - SciPy has a BLAS of its own, which must be loaded to be found
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """BLAS's idle threads spin on the cores that the sweeps need, and its sums depend on how many
    it has. The setting belongs to the process, so solves that overlap share it.
    """
    global _users
    with _lock:
        if not _users:
            # The controller's own `limit` would add a twentieth to a small solve.
            _limited[:] = [(library, library.num_threads) for library in _libraries()]
            for library, _ in _limited:
                library.set_num_threads(1)
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            for library, threads in () if _users else _limited:
                library.set_num_threads(threads)
