"""Ctrl-C and SIGTERM outside the solve, which handles them itself."""

import signal
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any


def sigterm_interrupts(wanted: bool) -> AbstractContextManager[None]:
    """Let SIGTERM unwind as Ctrl-C does, so that drafts are removed and workers are stopped.

    A solve takes over only the default handler, so it must run with this turned off.
    """
    return _handling(signal.SIGTERM, signal.default_int_handler if wanted else signal.SIG_DFL)


@contextmanager
def interrupts_postponed() -> Iterator[None]:
    """Let the block finish before an interrupt is raised."""
    received = []

    def keep(number: int, frame: object) -> None:
        received.append(number)

    try:
        with _handling(signal.SIGINT, keep), _handling(signal.SIGTERM, keep):
            yield
    finally:
        if received:  # also the likely cause of any error in the block
            raise KeyboardInterrupt


@contextmanager
def sigint_blocked() -> Iterator[None]:
    """Threads and processes that start in the block never hear Ctrl-C: they inherit the mask."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # starting it later would clear the mask
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextmanager
def _handling(number: int, handler: Any) -> Iterator[None]:
    before = signal.getsignal(number)
    if before in (None, signal.SIG_IGN) or threading.current_thread() != threading.main_thread():
        yield
        return
    signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, before)
