"""The clock of time limits, which stands still while the user waits for kernels."""

import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from enum import Enum, auto

from grabp_dist._core import notice


class Wait(Enum):
    LOADING = auto()
    COMPILING = auto()
    COMPILING_ELSEWHERE = auto()


watchers: set[Callable[[], object]] = set()  # They are called when compiling begins or ends.

_lock = threading.Lock()
_waits: Counter[Wait] = Counter()
# These are the seconds that have not counted, and the reading at which the clock stands, if any.
_state: tuple[float, float | None] = (0.0, None)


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
            notice.announce()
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
