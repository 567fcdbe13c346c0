"""Memory budgets, and what things take of them."""

import ctypes
import math
import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from grabp_dist._core.cgroups import cgroup_limits
from grabp_dist._core.errors import InputError
from grabp_dist._core.types import Matrix

DRIVER_SHARE = 0.25  # of a solve's budget, for the working set; the rest is for chunks
# Pages that are given back must be faulted in again, which a process that is this small beside
# the free memory is spared.
_WORTH_RETURNING = 0.25


def memory_budget(limit: int | float | str | None) -> int:
    """Bytes for `limit` (a number, or text such as "2GB"); by default half of what is free."""
    if limit is None:
        return _free_memory() // 2
    try:
        if isinstance(limit, str):
            from dask.utils import parse_bytes

            limit = parse_bytes(limit) if any(map(str.isdigit, limit)) else math.nan
        if not isinstance(limit, bool) and 1 <= limit < math.inf:
            return int(limit)
    except (TypeError, ValueError):
        pass
    raise InputError("memory_limit must be a positive size, such as 2_000_000_000 or '2GB'")


def matrix_bytes(A: Matrix) -> int:
    parts = (A.data, A.indices, A.indptr) if hasattr(A, "indptr") else (A,)
    return sum(int(part.nbytes) for part in parts)


def pickled_size(value: Any, dumps: Callable[..., bytes]) -> int:
    """Found without copying the value's arrays."""
    buffers: list[pickle.PickleBuffer] = []
    return len(dumps(value, buffer_callback=buffers.append)) + sum(b.raw().nbytes for b in buffers)


def return_freed_memory() -> None:
    """glibc keeps the pages of small arrays, and they would be taken for memory in use."""
    with suppress(OSError, AttributeError, TypeError):  # other systems have no such call
        ctypes.CDLL(None).malloc_trim(0)


def _free_memory() -> int:
    import psutil

    def used_and_free() -> tuple[int, int]:
        used = psutil.Process().memory_info().rss
        # A process close to its limit can still stream, which needs only a few chunks.
        room = (max(limit - used, limit // 8) for limit in cgroup_limits())
        return used, int(min([psutil.virtual_memory().available, *room]))

    used, free = used_and_free()
    if used < _WORTH_RETURNING * free:
        return free
    return_freed_memory()
    return used_and_free()[1]
