"""Subproblems on a cluster: the scheduler's memory, and how long its event loop pauses."""

import os
import tempfile
import threading
import time
from typing import Any

import grabp_dist as gd
from benchmarks.applications import APPLICATIONS
from benchmarks.timing import heading, peak_memory, row
from tests.engines.cluster.sites import Site

BUDGET = "850MB"  # the default in a container of 2 GB: half of what is free


def longest_wait(client: Any, done: threading.Event, waits: list[float]) -> None:
    while not done.wait(0.02):
        asked = time.perf_counter()
        client.nthreads()
        waits.append(time.perf_counter() - asked)


def main() -> None:
    heading("from a store", "seconds", "scheduler's peak MB", "longest pause, s")
    with Site(workers=2) as site, tempfile.TemporaryDirectory() as folder:
        pid = site.client.run_on_scheduler(os.getpid)
        for label, (build, truth) in APPLICATIONS.items():
            if not label.startswith(("tomography", "radiotherapy", "convex")):
                continue
            gd.save(f"{folder}/s.zarr", build(), overwrite=True)
            done, waits = threading.Event(), [0.0]
            watcher = threading.Thread(target=longest_wait, args=(site.client, done, waits))
            watcher.start()
            try:
                with peak_memory(pid, 0.02) as peak:
                    problem = gd.load(f"{folder}/s.zarr")
                    result = gd.solve(problem, client=site.client, memory_limit=BUDGET, seed=0)
            finally:
                done.set()
                watcher.join()
            assert result.status == truth
            row(label, result.seconds, round(peak.bytes / 1e6), max(waits))


if __name__ == "__main__":
    main()
