"""The clock of time limits, which stands still while the user waits for kernels."""

import multiprocessing
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from enum import Enum, auto

_NOTICE = (
    "grabp-dist is compiling kernels for this machine, which takes a few seconds. "
    "Later runs reuse them, and `grabp compile` makes them all in advance."
)


class Wait(Enum):
    LOADING = auto()
    COMPILING = auto()
    COMPILING_ELSEWHERE = auto()


watchers: set[Callable[[], object]] = set()  # They are called when compiling begins or ends.

_lock = threading.Lock()
_waits: Counter[Wait] = Counter()
# These are the seconds that have not counted, and the reading at which the clock stands, if any.
_state: tuple[float, float | None] = (0.0, None)
is_announced = False


def now() -> float:
    skipped, reading = _state
    return time.perf_counter() - skipped if reading is None else reading


def is_paused_for(*reasons: Wait) -> bool:
    return any(_waits[reason] for reason in reasons)


@contextmanager
def paused(reason: Wait) -> Iterator[None]:
    _count(reason, 1)
    try:
        if reason is not Wait.LOADING:
            _announce()
        yield
    finally:
        _count(reason, -1)


def paused_if(is_compiling_elsewhere: bool) -> AbstractContextManager[None]:
    return paused(Wait.COMPILING_ELSEWHERE) if is_compiling_elsewhere else nullcontext()


def _count(reason: Wait, change: int) -> None:
    global _state
    with _lock:
        was_waiting, reading = _waits[reason] > 0, now()
        _waits[reason] += change
        _state = time.perf_counter() - reading, reading if _waits.total() else None
        has_changed = reason is Wait.COMPILING and was_waiting != (_waits[reason] > 0)
    for watcher in list(watchers) if has_changed else ():
        watcher()


def _announce() -> None:
    global is_announced
    with _lock:
        is_first, is_announced = not is_announced, True
    # Workers may share the client's terminal, and the client speaks for them.
    is_worker = multiprocessing.parent_process() and "distributed.worker" in sys.modules
    with suppress(OSError, ValueError, AttributeError):  # Standard error may be closed, or None.
        stream = getattr(sys.stderr, "rich_proxied_file", sys.stderr)
        is_notebook = type(stream).__module__.startswith(("ipykernel", "marimo"))
        if is_first and not is_worker and (is_notebook or stream.isatty()):
            print(_NOTICE, file=sys.stderr, flush=True)
