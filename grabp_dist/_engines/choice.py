"""Where a job runs: on a cluster if there is one for it, else on local threads."""

import sys
import time
from contextlib import closing
from typing import Any

from grabp_dist._arguments import whole_number
from grabp_dist._engines.memory_source import MemorySource, bounds_as_rows
from grabp_dist._engines.threads import ThreadEngine, default_threads
from grabp_dist._memory import DRIVER_SHARE, memory_budget
from grabp_dist._methods.run import Job, Listener, Outcome, Watch
from grabp_dist._problem import Problem
from grabp_dist._rows import Rows
from grabp_dist._sources import row_source


class Venue:
    def __init__(self, problem: Problem, client: Any, threads: Any, memory_limit: Any) -> None:
        self._threads = None if threads is None else whole_number("threads", threads, 1)
        self.memory_limit = None if memory_limit is None else memory_budget(memory_limit)
        chunked = row_source(problem, client)
        self._source = chunked or MemorySource(
            Rows(problem.A, problem.b, problem.lower, problem.row_numbers)
        )
        self.shape = self._source.shape
        self._bounds = bounds_as_rows(problem.bounds, self.shape[0])
        self._client = client
        # No client can be active unless distributed has been imported.
        if client is None and chunked and "distributed" in sys.modules:
            from grabp_dist._engines.cluster.client import active_client

            self._client = active_client()
        self.in_this_process = not chunked and self._client is None

    def run(self, job: Job[Outcome], listener: Listener, started: float) -> Outcome:
        if self._client is not None:
            from grabp_dist._engines.cluster.client import run_on_cluster

            return run_on_cluster(
                self._client, job, self._source, self._bounds, self._threads, listener, started
            )
        watch = Watch(listener, job.seconds, time.perf_counter() - started)
        threads = self._threads or default_threads()
        memory = int((1 - DRIVER_SHARE) * memory_budget(self.memory_limit))
        with closing(
            ThreadEngine(self._source, self._bounds, threads, memory, watch.poll)
        ) as engine:
            return job(engine, watch)
