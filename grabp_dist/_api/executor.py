"""Where a job runs: on a cluster if there is one for it, else on local threads."""

import sys
import time
from collections.abc import Mapping
from contextlib import closing, nullcontext
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from grabp_dist._core.arguments import number, vector, whole_number
from grabp_dist._core.errors import InputError
from grabp_dist._core.memory import DRIVER_SHARE, memory_budget
from grabp_dist._core.problem import Objective, Problem
from grabp_dist._core.rows import Rows
from grabp_dist._core.types import Floats
from grabp_dist._engines.job import Job, Listener, Outcome, Watch
from grabp_dist._engines.memory_source import MemorySource, bounds_as_rows
from grabp_dist._engines.threads import ThreadEngine, default_threads
from grabp_dist._inputs.chunking import row_source
from grabp_dist._inputs.frames import collected, frame_values
from grabp_dist._inputs.kinds import is_lazy
from grabp_dist._inputs.labels import vector_labels, warn_if_reordered
from grabp_dist._inputs.normalise import as_system
from grabp_dist._methods.blas import single_threaded_blas

# Asking how much memory is free would add a tenth to a small solve.
_SMALL_BYTES, _SMALL_BUDGET = 2**25, 2**28
_EXPENSIVE_CHUNKS, _EXPENSIVE_ROWS = 8, 1000


class Executor:
    """A checked problem, and the place where one job on it will run. It must be closed."""

    def __init__(
        self,
        system: tuple[Any, ...],
        client: Any,
        threads: Any,
        memory: Any,
        extra: Mapping[str, Any] | None = None,
        has_expensive_rows: bool = False,
    ) -> None:
        """`system` is A, b, lower and bounds, as the user gave them.

        `extra` holds further per-row vectors, each under the name of its field in `Rows`.
        If the job `has_expensive_rows`, even a few thousand are cut into chunks for threads.
        """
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
                problem, extra, self._columns = as_system(
                    *system, extra=extra, client=self._cluster
                )
                chunked = row_source(problem, self._cluster, extra)
        except BaseException:
            self.close()
            raise
        self.problem = problem
        self._source = chunked or MemorySource(
            Rows(problem.A, problem.b, problem.lower, problem.row_numbers, **extra),
            min(_EXPENSIVE_CHUNKS, problem.A.shape[0] // _EXPENSIVE_ROWS) * has_expensive_rows,
        )
        self.shape = self._source.shape
        self.in_this_process = not chunked and not self._cluster

    @cached_property
    def first_bound(self) -> int:
        """Bounds are numbered after the rows, which may have kept numbers from a larger problem."""
        numbers, m = self.problem.row_numbers, self.shape[0]
        if numbers is None or not m:
            return m
        return max(m, 1 + int(numbers.max()))

    def per_column(self, name: str, value: Any) -> Floats:
        """A finite number for each variable; zeros for None."""
        if value is None:
            return np.zeros(self.shape[1])
        value = collected(value)
        warn_if_reordered(name, vector_labels(value), self._columns, "A's columns")
        return vector(name, frame_values(value, name), self.shape[1])

    def added_cost(self, cost: Any, quadratic: Any) -> Objective:
        """Either may be None."""
        objective = Objective(self.per_column("cost", cost))
        if quadratic is None:
            return objective
        from grabp_dist._inputs.quadratic import as_hessian

        return replace(objective, hessian=as_hessian(quadratic, self.shape[1], self._columns))

    def objective(self, cost: Any, quadratic: Any) -> Objective:
        """Without `cost`, the linear part is the problem's own."""
        own = self.problem.objective
        if cost is not None or (own is None and quadratic is not None):
            return self.added_cost(cost, quadratic)
        if own is None:
            raise InputError("cost is missing, and the problem has no objective of its own")
        if own.quadratic and quadratic is None:
            raise InputError(
                "the problem's objective is quadratic, and those terms are not read from files; "
                "give a linear one as cost, or in Python give the terms as quadratic"
            )
        if own.maximise and quadratic is not None:
            raise InputError("the problem's objective is maximised, so quadratic needs a cost too")
        return replace(
            own,
            costs=self.per_column("the objective", own.costs),
            offset=number("the objective's constant", own.offset, -np.inf),
            hessian=self.added_cost(None, quadratic).hessian,
        )

    def run(self, job: Job[Outcome], listener: Listener) -> Outcome:
        source, first = self._source, self.first_bound
        bounds = bounds_as_rows(self.problem.bounds, first)
        if self._cluster:
            return self._cluster.run(
                job, source, bounds, first, self._threads, listener, self._started
            )
        watch = Watch(listener, job.seconds, time.perf_counter() - self._started)
        threads = self._threads or default_threads()
        is_small = self.in_this_process and source.chunk_bytes * len(source.edges) < _SMALL_BYTES
        budget = (
            (self.memory_limit or _SMALL_BUDGET) if is_small else memory_budget(self.memory_limit)
        )
        memory = int((1 - DRIVER_SHARE) * budget)
        # A chunk such as `A @ x` must round alike each time, which depends on BLAS's threads.
        blas = single_threaded_blas() if getattr(source, "may_change", False) else nullcontext()
        engine = ThreadEngine(source, bounds, threads, memory, watch.poll, first)
        with blas, closing(engine):
            return job(engine, watch)

    def close(self) -> None:
        if self._cluster:
            self._cluster.close()
