"""Memory that earlier work has freed, but the allocator has kept, is not memory in use."""

import platform
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import dask.array as da
import numpy as np
import psutil
import pytest

import grabp_dist as gd
from grabp_dist._core import memory
from tests.engines.cluster.sites import Site, kept_chunks, until
from tests.engines.cluster.systems import THIRTY_STEPS, at

pytestmark = pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="it concerns glibc")

MB = 10**6
still_alive = []


def resident():
    return psutil.Process().memory_info().rss


def free_many_small_arrays(nbytes):
    """The few that stay alive keep the heap from shrinking."""
    arrays = [np.ones(8000) for _ in range(nbytes // 64_000)]
    still_alive.extend(arrays[::200])


def budgets_in_a_container():
    limit = resident() + 500 * MB
    memory.cgroup_limits = lambda: [limit]
    before = memory.memory_budget(None)
    free_many_small_arrays(300 * MB)
    return before, memory.memory_budget(None)


def test_the_default_budget_does_not_shrink():
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        before, after = pool.submit(budgets_in_a_container).result()
    assert after == pytest.approx(before, rel=0.1)


def test_a_worker_has_its_room_for_each_solve_and_gives_it_back():
    A = da.random.default_rng(0).standard_normal((400_000, 50), chunks=(5000, -1))  # 160 MB
    kept, held = [], []

    def look():
        kept.extend(*kept_chunks(site.client).values())
        held.extend(site.client.run(resident).values())

    with Site(workers=0) as site:
        site.add(memory_limit="1200MB")
        site.client.run(free_many_small_arrays, 500 * MB)
        gd.solve(A, -1.0, client=site.client, callback=at(1, look), **THIRTY_STEPS)
        assert len(kept) == A.numblocks[0]
        until(lambda: max(site.client.run(resident).values()) < held[0] - A.nbytes / 2)
