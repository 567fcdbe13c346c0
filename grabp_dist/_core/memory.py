"""Memory budgets."""

import math
from functools import cache
from pathlib import Path

from grabp_dist._core.errors import InputError

DRIVER_SHARE = 0.25  # of a solve's budget, for the working set; the rest is for chunks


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


def _free_memory() -> int:
    import psutil

    used = psutil.Process().memory_info().rss
    # A process close to its limit can still stream, which needs only a few chunks.
    room = (max(limit - used, limit // 8) for limit in cgroup_limits())
    return int(min([psutil.virtual_memory().available, *room]))


@cache
def cgroup_limits(
    membership: Path = Path("/proc/self/cgroup"), mount: Path = Path("/sys/fs/cgroup")
) -> list[int]:
    """The memory limits of this process's control group and its ancestors, v1 and v2.

    Dask's own function reads only the root group, and so misses a SLURM job's limit.
    """
    try:
        lines = membership.read_text().splitlines()
    except OSError:
        return []
    files = []
    for line in lines:
        _, controllers, path = line.split(":", 2)
        group = Path(path.lstrip("/"))
        for level in (group, *group.parents):
            if not controllers:
                files += [mount / level / "memory.max", mount / level / "memory.high"]
            elif "memory" in controllers.split(","):
                files.append(mount / "memory" / level / "memory.limit_in_bytes")
    limits = []
    for file in files:
        try:
            limits.append(int(file.read_text()))
        except (OSError, ValueError):  # absent, or "max"
            continue
    return limits
