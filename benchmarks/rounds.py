"""The cost of a cluster's round: python -m benchmarks.rounds [tasks] [workers] [delay] [memory]."""

import os
import socket
import statistics
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import dask.array as da
import numpy as np
import psutil
from numpy.typing import NDArray

import grabp_dist as gd
from tests.engines.cluster.sites import LOOPBACK, Site

Floats = NDArray[np.float64]
TIMID = gd.GRABP(relaxation=0.01)  # so that no run ends early
WORKER_BYTES = 200_000_000
COUNTS = (2, 4, 8, 16, 32, 64)
# name: (chunks on each worker, columns, the fewest workers). The last two take two exchanges.
SHAPES = {"1 chunk": (1, 500, 2), "32 chunks": (32, 500, 16), "n = 50,000": (1, 50_000, 16)}


def median_ms(result: gd.Result) -> float:
    return 1e3 * float(np.median(np.diff(result.history["seconds"])))


def block_answer(A: Floats, b: Floats, x: Floats) -> tuple[float, Floats]:
    residual = np.maximum(A @ x - b, 0)
    return float(residual @ residual), residual @ A


def task_loop_ms(client: Any, A: Floats, b: Floats, iterations: int) -> float:
    """GRABP-a with a task for each of ten blocks, which stay on the workers."""
    blocks, sides = client.scatter(np.split(A, 10)), client.scatter(np.split(b, 10))
    frobenius = np.square(A).reshape(10, -1).sum(axis=1)
    x, rng, times = np.zeros(A.shape[1]), np.random.default_rng(0), []
    for _ in range(iterations):
        times.append(time.perf_counter())
        answers = client.gather(client.map(block_answer, blocks, sides, x=x, pure=False))
        squares = np.array([answer[0] for answer in answers])
        ratios = squares / frobenius
        odds = squares * (ratios >= (ratios.max() + squares.sum() / frobenius.sum()) / 2)
        square, direction = answers[rng.choice(10, p=odds / odds.sum())]
        x = x - 1.95 * square / (direction @ direction) * direction
    return 1e3 * float(np.median(np.diff(times)))


def against_tasks() -> None:
    rng = np.random.default_rng(0)
    A = rng.standard_normal((5_000, 500))
    b = A @ rng.standard_normal(500) + rng.uniform(0, 1, 5_000)
    chunked = da.from_array(A, (500, -1))
    print("Dense 5,000 x 500 in ten blocks, GRABP-a, 2 workers; median ms an iteration")
    with Site(workers=2) as site:
        for _ in range(5):
            tasks = task_loop_ms(site.client, A, b, 50)
            ours = median_ms(gd.solve(chunked, b, method="grabp-a", seed=0, client=site.client))
            print(f"  a task per block {tasks:.1f}, grabp-dist {ours:.2f}: {tasks / ours:.1f}x")


def tiny_solve(client: Any, chunks: int, columns: int, count: int, **options: Any) -> gd.Result:
    """Two rows a chunk leave next to no arithmetic."""
    A = da.random.default_rng(0).standard_normal((2 * chunks, columns), chunks=(2, -1))
    return gd.solve(A, -1.0, method=TIMID, max_iter=count, seed=0, client=client, **options)


def scheduler_ms(client: Any, chunks: int, columns: int, count: int) -> float:
    """The scheduler's CPU time for an iteration, that of reporting it included."""
    marks: list[float] = []

    def mark(progress: Any) -> None:
        if progress.iteration in (1, count + 1):
            marks.append(client.run_on_scheduler(time.process_time))

    tiny_solve(client, chunks, columns, count + 1, callback=mark)
    return 1e3 * (marks[1] - marks[0]) / count


def sweep_rate() -> float:
    """Non-zeros a second that one thread sweeps, in dense float32 rows far beyond its cache."""
    A = np.random.default_rng(0).standard_normal((200_000, 500), np.float32)
    history = gd.solve(A, -1.0, method=TIMID, max_iter=9, seed=0, threads=1).history
    return float(A.size * np.median(np.diff(history["passes"]) / np.diff(history["seconds"])))


def by_workers() -> None:
    costs: dict[str, list[tuple[int, float]]] = {name: [] for name in SHAPES}
    print("workers, shape: ms an iteration (wall, scheduler's CPU)")
    with Site(workers=0) as site:
        for count in COUNTS:
            more = count - len(site.workers)
            if psutil.virtual_memory().available < 2 * more * WORKER_BYTES:
                print(f"  too little memory for {count} workers")
                break
            site.add(more)
            for name, (chunks, columns, fewest) in SHAPES.items():
                if count >= fewest:
                    iterations = (1600 if fewest == 2 else 1280) // count
                    run = site.client, chunks * count, columns, iterations
                    cpu, wall = scheduler_ms(*run), median_ms(tiny_solve(*run))
                    costs[name].append((count, cpu))
                    print(f"  {count:2}, {name}: {wall:.2f}, {cpu:.2f}", flush=True)
    for name, points in costs.items():
        if len(points) > 1:
            slope, base = statistics.linear_regression(*zip(*points, strict=True))
            print(f"scheduler's CPU, {name}: {base:.2f} + {slope:.3f} x workers ms")
    print(f"one thread sweeps {sweep_rate():.2g} non-zeros a second")


def delaying_relay(target: Callable[[], int], seconds: Callable[[], float]) -> str:
    """The address of a relay on loopback that holds back what it reads, in either direction."""
    listener = socket.create_server((LOOPBACK, 0))

    def pump(source: socket.socket, sink: socket.socket) -> None:
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with suppress(OSError), source:
            while data := source.recv(2**20):
                time.sleep(seconds())
                sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)

    def accept() -> None:
        while True:
            near, far = listener.accept()[0], socket.create_connection((LOOPBACK, target()))
            for pair in (near, far), (far, near):
                threading.Thread(target=pump, args=pair, daemon=True).start()

    threading.Thread(target=accept, daemon=True).start()
    return f"tcp://{LOOPBACK}:{listener.getsockname()[1]}"


def by_delay() -> None:
    round_trip = 0.0

    def add_worker_behind_relay() -> None:
        relay: str = delaying_relay(lambda: site.ports[relay], lambda: round_trip / 2e3)
        site.add(contact_address=relay)

    print("added round trip in ms, 2 workers: ms an iteration (one exchange, two exchanges)")
    with Site(workers=0) as site:
        add_worker_behind_relay()
        add_worker_behind_relay()
        for round_trip in 0, 1, 5, 20, 50:
            one, two = (median_ms(tiny_solve(site.client, chunks, 500, 20)) for chunks in (2, 264))
            print(f"  {round_trip:2}: {one:.1f}, {two:.1f}", flush=True)


def long_run() -> None:
    A = da.random.default_rng(0).standard_normal((400, 20), chunks=(200, -1))
    with Site(workers=2) as site, ThreadPoolExecutor(1) as pool:
        scheduler = psutil.Process(site.client.run_on_scheduler(os.getpid))
        started, times, resident = time.perf_counter(), [], []
        solve = pool.submit(gd.solve, A, -1.0, method=TIMID, max_iter=100_000, client=site.client)
        while not solve.done():
            times.append(time.perf_counter() - started)
            resident.append(scheduler.memory_info().rss / 1e6)
            time.sleep(0.2)
    history = solve.result().history
    print("iterations on 2 workers: MB resident on the scheduler")
    for count in 1_000, 10_000, 50_000, solve.result().iterations:
        when = np.interp(count, history["iteration"], history["seconds"])
        print(f"  {count:7,}: {np.interp(when, times, resident):.1f}, after {when:.0f} s")


if __name__ == "__main__":
    parts = {"tasks": against_tasks, "workers": by_workers, "delay": by_delay, "memory": long_run}
    for part in sys.argv[1:] or parts:
        parts[part]()
