"""The limits of this process's control groups, v1 and v2.

Dask's own functions do not read a group's ancestors, and so miss a SLURM job's limits.
"""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

_MEMBERSHIP, _MOUNT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


@cache
def cgroup_limits(membership: Path = _MEMBERSHIP, mount: Path = _MOUNT) -> list[int]:
    """The memory limits, in bytes."""
    limits = []
    for folder in _folders("memory", membership, mount):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):  # absent, or "max"
                limits.append(int((folder / name).read_text()))
    return limits


def usable_cpus(membership: Path = _MEMBERSHIP, mount: Path = _MOUNT) -> int:
    """The cores that this process may run on, or fewer if a CPU quota would throttle them."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    return min([cores, *_cpu_quotas(membership, mount)])


@cache
def _cpu_quotas(membership: Path, mount: Path) -> list[int]:
    quotas = []
    for folder in _folders("cpu", membership, mount):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):  # absent, or "max"
                quota, period = map(int, " ".join((folder / n).read_text() for n in names).split())
                if quota > 0:
                    quotas.append(math.ceil(quota / period))
    return quotas


def _folders(controller: str, membership: Path, mount: Path) -> Iterator[Path]:
    """Those of this process's group and of its ancestors."""
    try:
        lines = membership.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            group = Path(path.lstrip("/"))
            for level in (group, *group.parents):
                yield mount / (controllers and controller) / level
