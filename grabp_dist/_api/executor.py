"""Where a job runs: on a cluster if there is one for it, else on local threads."""

import sys
import time
from contextlib import closing, nullcontext
from typing import Any

from grabp_dist._core.arguments import whole_number
from grabp_dist._core.memory import DRIVER_SHARE, memory_budget
from grabp_dist._core.problem import Problem
from grabp_dist._core.rows import Rows
from grabp_dist._engines.job import Job, Listener, Outcome, Watch
from grabp_dist._engines.memory_source import MemorySource, bounds_as_rows
from grabp_dist._engines.threads import ThreadEngine, default_threads
from grabp_dist._inputs.arrays import is_lazy
from grabp_dist._inputs.chunking import row_source
from grabp_dist._inputs.normalise import as_problem


class Executor:
    """A checked problem, and the place where one job on it will run. It must be closed."""

    def __init__(self, system: tuple[Any, ...], client: Any, threads: Any, memory: Any) -> None:
        """`system` is A, b, lower and bounds, as the user gave them."""
        self._started = time.perf_counter()
        self._threads = None if threads is None else whole_number("threads", threads, 1)
        self.memory_limit = None if memory is None else memory_budget(memory)
        A = system[0].A if isinstance(system[0], Problem) else system[0]
        self._cluster = None
        # No client can be active unless distributed has been imported.
        if client is not None or (is_lazy(A) and "distributed" in sys.modules):
            from grabp_dist._engines.cluster.client import Connection, active_client

            client = active_client() if client is None else client
            self._cluster = None if client is None else Connection(client)
        try:
            with self._cluster.preparing() if self._cluster else nullcontext():
                if self._cluster and is_lazy(A):
                    from grabp_dist._inputs.dask.building import with_sizes

                    system = tuple(with_sizes(part, self._cluster) for part in system)
                self.problem = problem = as_problem(*system)
                chunked = row_source(problem, self._cluster)
        except BaseException:
            self.close()
            raise
        self._source = chunked or MemorySource(
            Rows(problem.A, problem.b, problem.lower, problem.row_numbers)
        )
        self.shape = self._source.shape
        self.in_this_process = not chunked and not self._cluster

    def run(self, job: Job[Outcome], listener: Listener) -> Outcome:
        source, bounds = self._source, bounds_as_rows(self.problem.bounds, self.shape[0])
        if self._cluster:
            return self._cluster.run(job, source, bounds, self._threads, listener, self._started)
        watch = Watch(listener, job.seconds, time.perf_counter() - self._started)
        threads = self._threads or default_threads()
        budget = 0 if self.in_this_process else memory_budget(self.memory_limit)
        memory = int((1 - DRIVER_SHARE) * budget)
        with closing(ThreadEngine(source, bounds, threads, memory, watch.poll)) as engine:
            return job(engine, watch)

    def close(self) -> None:
        if self._cluster:
            self._cluster.close()
