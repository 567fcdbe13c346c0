"""Solves that stream: a store against the time to read it once, and a lazy Dask array.

`store` writes float32 rows of 100 columns, 0.4 GB for each million, and deletes them afterwards.
"""

import argparse
import dataclasses
import os
import shutil
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np

import grabp_dist as gd
from benchmarks.timing import heading, peak_memory, row
from grabp_dist._io.generate import generate, paper_problem

COLUMNS = 100
LAZY_CHUNK_ROWS = 50_000
Figures = tuple[float, float, str]  # seconds, passes, peak MB


def files_of(store: Path) -> list[Path]:
    return [path for path in store.rglob("*") if path.is_file()]


def evict(store: Path) -> None:
    """Drop the store from this machine's page cache."""
    os.sync()
    for path in files_of(store):
        with path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def read_once(store: Path, threads: int = 2) -> float:
    def read(paths: list[Path]) -> None:
        buffer = bytearray(2**22)
        for path in paths:
            with path.open("rb", buffering=0) as file:
                while file.readinto(buffer):
                    pass

    paths, started = files_of(store), time.perf_counter()
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(read, [paths[first::threads] for first in range(threads)]))
    return time.perf_counter() - started


def warm_up(client: Any = None) -> None:
    with tempfile.TemporaryDirectory() as folder:
        gd.save(
            f"{folder}/s.zarr", *paper_problem("dense", 5000, 10, 0, np.float32), chunk_rows=999
        )
        gd.solve(gd.load(f"{folder}/s.zarr"), client=client)


def on_threads(store: Path, warm_up: Any = warm_up) -> Figures:
    warm_up()
    with peak_memory(interval=0.02) as peak:
        started = time.perf_counter()
        result = gd.solve(gd.load(store), seed=0, memory_limit="1GB")
    assert result.success
    return time.perf_counter() - started, result.passes, f"{peak.bytes / 1e6:.0f}"


@contextmanager
def small_cluster(warm_up: Any) -> Iterator[Any]:
    from distributed import Client, LocalCluster

    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    workers = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "1GB"}
    with LocalCluster(**workers, **loopback) as cluster, Client(cluster) as client:
        warm_up(client)
        yield client


def on_workers(
    store: Path | None, warm_up: Any = warm_up, rows: int = 0, call: Any = gd.solve
) -> Figures:
    with small_cluster(warm_up) as client, ExitStack() as stack:
        pids = client.run(os.getpid)
        peaks = [stack.enter_context(peak_memory(pid, 0.02)) for pid in (*pids.values(), None)]
        started = time.perf_counter()
        result = call(gd.load(store) if store else lazy_problem(rows), seed=0, client=client)
        seconds = time.perf_counter() - started
        assert result.success
        assert client.run(os.getpid) == pids, "a worker was restarted"
    *workers, driver = (peak.bytes / 1e6 for peak in peaks)
    return seconds, result.passes, f"{max(workers):.0f} a worker, {driver:.0f} the driver"


def lazy_problem(rows: int) -> gd.Problem:
    import dask.array as da

    rng = da.random.default_rng(0)
    A = rng.standard_normal((rows, COLUMNS), chunks=(LAZY_CHUNK_ROWS, -1), dtype=np.float32)
    point = np.random.default_rng(1).standard_normal(COLUMNS)
    return gd.Problem(A, A @ point + rng.uniform(0.1, 1, rows, chunks=LAZY_CHUNK_ROWS))


def in_fresh_process(function: Any, *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


@contextmanager
def big_store(rows: int, folder: str | None) -> Iterator[tuple[Path, int]]:
    size = rows * (4 * COLUMNS + 8)
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        if shutil.disk_usage(scratch).free < 1.2 * size:
            raise SystemExit(f"{scratch} has no room for {size / 1e9:.0f} GB")
        store = Path(scratch, "big.zarr")
        generate(store, "dense", rows, COLUMNS, seed=0, dtype=np.float32)
        yield store, size


def relax_equations(problem: gd.Problem, **options: Any) -> gd.Result:
    """With a = b in place of a <= b, nearly every row is broken."""
    return gd.relax(dataclasses.replace(problem, lower=problem.b), **options)


def objective_runs(rows: int, folder: str | None) -> None:
    with big_store(rows, folder) as (store, size):
        heading(f"{size / 1e9:.0f} GB on 2 workers", "seconds", "passes", "peak MB")
        for label, call in [
            ("`minimize`", partial(gd.minimize, cost=np.ones(COLUMNS))),
            ("`relax`, every row an equation", relax_equations),
        ]:
            row(label, *in_fresh_process(on_workers, store, warm_up, 0, call))


def store_runs(rows: int, folder: str | None, caches: list[str]) -> None:
    with big_store(rows, folder) as (store, size):
        heading("store", "cache", "engine", "read, s", "solve, s", "ratio", "passes", "peak MB")
        for cache in caches:
            prepare = evict if cache == "cold" else read_once
            for engine, run in (("threads", on_threads), ("2 workers", on_workers)):
                prepare(store)
                reading = read_once(store)
                prepare(store)
                seconds, *rest = in_fresh_process(run, store)
                row(
                    f"{size / 1e9:.0f} GB",
                    cache,
                    engine,
                    reading,
                    seconds,
                    seconds / reading,
                    *rest,
                )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", choices=["store", "objectives", "lazy"])
    parser.add_argument("--rows", type=int, default=20_000_000)
    parser.add_argument("--folder", help="where to write the store")
    parser.add_argument("--cache", nargs="+", choices=["cold", "warm"], default=["cold", "warm"])
    arguments = parser.parse_args()
    if arguments.source == "store":
        store_runs(arguments.rows, arguments.folder, arguments.cache)
    elif arguments.source == "objectives":
        objective_runs(arguments.rows, arguments.folder)
    else:
        heading("lazy array", "solve, s", "passes", "peak MB")
        figures = in_fresh_process(on_workers, None, warm_up, arguments.rows)
        row(f"{arguments.rows:,} x {COLUMNS}", *figures)


if __name__ == "__main__":
    main()
