"""A working set on workers: python -m benchmarks.spread [scaling] [large] [dispatch] [steps].

The scheduler and each worker have a process of their own, and each worker one thread.
"""

import os
import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import psutil

import grabp_dist as gd
from benchmarks.grid import Grid
from benchmarks.other_kinds import correlated
from benchmarks.timing import heading, peak_memory, row, run_parts
from tests.engines.cluster.sites import Site, bytes_received

Call = Callable[..., Any]


class Usage(NamedTuple):
    result: Any
    seconds: float
    scheduler_seconds: float
    workers_share: float  # of the CPU time
    scheduler_mb: int
    worker_mb: int


def regression(m: int = 120_000, n: int = 1500, chunks: int = 24, dtype: str = "f4") -> Call:
    """A median regression on lazy Gaussian rows, with t(3) noise."""
    X = da.random.default_rng(0).standard_normal((m, n), dtype=dtype, chunks=(m // chunks, -1))
    rng = np.random.default_rng(1)
    y = (X @ rng.standard_normal(n)).compute(scheduler="sync") + rng.standard_t(3, m)
    return lambda **options: gd.relax(X, y, lower=y, seed=0, **options)


def walks(tight: bool) -> Call:
    problem = correlated(tight)
    return lambda **options: gd.solve(problem, seed=0, **options)


def on_site(site: Site, call: Call) -> Usage:
    pids = [site.client.run_on_scheduler(os.getpid), *site.client.run(os.getpid).values()]

    def cpu_seconds() -> np.ndarray:
        return np.array([sum(psutil.Process(pid).cpu_times()[:2]) for pid in pids])

    with ExitStack() as stack:
        peaks = [stack.enter_context(peak_memory(pid, 0.05)) for pid in pids]
        before, started = cpu_seconds(), time.perf_counter()
        result = call(client=site.client)
        seconds, used = time.perf_counter() - started, cpu_seconds() - before
    assert pids[1:] == list(site.client.run(os.getpid).values())
    scheduler, *workers = (round(peak.bytes / 1e6) for peak in peaks)
    return Usage(result, seconds, used[0], used[1:].sum() / used.sum(), scheduler, max(workers))


def on_workers(count: int, call: Call, memory: Any = 0) -> Usage:
    with Site(workers=0) as site:
        site.add(count, memory_limit=memory)
        call(client=site.client, time_limit=6)  # which loads the kernels, as the threads have
        return on_site(site, call)


def scaling() -> None:
    heading("system", "1 worker, s", "2 workers, s", "2 threads, s", "1 over 2 workers",
            "workers over threads", "workers' share", "scheduler's MB")  # fmt: skip
    systems = {
        "median regression, 120,000 x 1,500": regression,
        "correlated, 40,000 x 2,000": lambda: walks(False),
        "correlated, tight": lambda: walks(True),
    }
    for name, build in systems.items():
        call = build()
        call(threads=2, time_limit=3)  # which compiles the kernels
        local, one, two = call(threads=2), on_workers(1, call), on_workers(2, call)
        assert local.status in ("optimal", "feasible", "infeasible")
        assert local.x.tobytes() == one.result.x.tobytes() == two.result.x.tobytes()
        ratios = one.seconds / two.seconds, two.seconds / local.seconds, two.workers_share
        row(name, one.seconds, two.seconds, local.seconds, *ratios, two.scheduler_mb)


def large() -> None:
    """In float64 the regression is 1.44 GB, and its working set is all of it."""
    heading("workers", "seconds", "scheduler's MB", "a worker's MB")
    used = on_workers(5, regression(chunks=60, dtype="f8"), "1.2GB")
    assert (used.result.status, used.result.iterations) == ("optimal", 1), used.result
    row("5 of 1.2 GB", used.seconds, used.scheduler_mb, used.worker_mb)


def dispatch(cases: tuple[str, ...] = ("case1354_pegase", "case2869_pegase")) -> None:
    heading("grid", "size", "GB", "objective", "seconds", "passes", "scheduler's MB",
            "a worker's MB", "check, s")  # fmt: skip
    for case in cases:
        grid = Grid.read(case)
        model = grid.dispatch(outages_a_chunk=8)
        with Site(workers=0) as site:
            site.add(2, memory_limit="3GB")
            used = on_site(
                site, lambda client, model=model: gd.relax(**model, seed=0, client=client)
            )
            found, started = used.result, time.perf_counter()
            assert found.status == "optimal"
            assert gd.check(**model, x=found.x, duals=found.duals, client=site.client).ok
        size, cells = (
            "{:,} x {}".format(*model["A"].shape),
            (used.seconds, found.passes, *used[-2:]),
        )
        checking = time.perf_counter() - started
        row(case, size, model["A"].nbytes / 1e9, f"{found.objective:.8g}", *cells, checking)


def steps() -> None:
    """What a step costs, on all rows of a regression in 32 chunks."""
    heading("rows", "n", "workers", "steps", "MB sent a step", "MB received a step",
            "scheduler's CPU ms a step", "workers' CPU ms a step")  # fmt: skip
    shapes = (40_000, 500), (80_000, 500), (40_000, 1500)
    calls = [regression(m, n, chunks=32) for m, n in shapes]
    for count in 1, 2, 4, 8, 16:
        with Site(workers=count) as site:
            calls[0](client=site.client)  # which loads the kernels
            for (m, n), call in zip(shapes, calls, strict=True):
                before, used = _megabytes(site), on_site(site, call)
                assert used.result.iterations == 1
                times = np.array([1, used.workers_share / (1 - used.workers_share)])
                costs = np.append(_megabytes(site) - before, 1e3 * used.scheduler_seconds * times)
                row(m, n, count, taken := len(used.result.history), *costs / taken)


def _megabytes(site: Site) -> np.ndarray:
    """That the workers have received, and the scheduler."""
    sent = sum(site.client.run(bytes_received).values())
    return np.array([sent, site.client.run_on_scheduler(bytes_received)]) / 1e6


if __name__ == "__main__":
    run_parts(__doc__, scaling, large, dispatch, steps)
