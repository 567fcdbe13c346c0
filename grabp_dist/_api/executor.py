"""Where jobs run: on a cluster if there is one for them, else on local threads."""

import sys
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from grabp_dist._core import clock
from grabp_dist._core.arguments import whole_number
from grabp_dist._core.blas import single_threaded_blas
from grabp_dist._core.memory import DRIVER_SHARE, memory_budget
from grabp_dist._core.problem import Problem
from grabp_dist._engines.job import Job, Listener, Outcome, Watch
from grabp_dist._engines.protocol import Host
from grabp_dist._engines.stack import Stack
from grabp_dist._engines.threads import ThreadHost, default_threads
from grabp_dist._inputs.kinds import is_lazy

# Asking how much memory is free would add a tenth to a small solve.
_SMALL_BYTES, _SMALL_BUDGET = 2**25, 2**28


class Executor:
    """It must be closed."""

    def __init__(self, A: Any, client: Any, threads: Any, memory: Any, is_reused: bool) -> None:
        """If it `is_reused`, chunks stay loaded from one job to the next."""
        self._threads = None if threads is None else whole_number("threads", threads, 1)
        self.memory_limit = None if memory is None else memory_budget(memory)
        self._is_reused, self._budget = is_reused, self.memory_limit
        self._host: ThreadHost | None = None
        self.cluster = None
        # No client can be active unless distributed has been imported.
        is_lazy_a = is_lazy(A.A if isinstance(A, Problem) else A)
        if client is not None or (is_lazy_a and "distributed" in sys.modules):
            from grabp_dist._engines.cluster.client import Connection, active_client

            client = active_client() if client is None else client
            self.cluster = None if client is None else Connection(client)

    def in_use(self) -> AbstractContextManager[None]:
        """All work of one call is done within this."""
        return self.cluster.in_use() if self.cluster else nullcontext()

    def preparing(self) -> AbstractContextManager[None]:
        return self.cluster.preparing() if self.cluster else nullcontext()

    def run(
        self, job: Job[Host, Outcome], stack: Stack, listener: Listener, started: float
    ) -> Outcome:
        if self.cluster:
            is_last = not self._is_reused
            return self.cluster.run(job, stack, self._threads, listener, started, is_last)
        watch = Watch(listener, job.seconds, clock.now() - started)
        self._host = self._host or ThreadHost(stack.columns, self._threads or default_threads())
        self._host.begin(stack, int((1 - DRIVER_SHARE) * self._memory(stack)), watch.poll)
        # A chunk such as `A @ x` must round alike each time, which depends on BLAS's threads.
        with nullcontext() if stack.in_memory else single_threaded_blas():
            return job(self._host, watch)

    def close(self) -> None:
        if place := self.cluster or self._host:
            place.close()

    def _memory(self, stack: Stack) -> int:
        """It is measured once, for later on the chunks that are kept have taken some of it."""
        is_small = stack.in_memory and stack.chunk_bytes * len(stack.edges) < _SMALL_BYTES
        if is_small and not self._budget:
            return _SMALL_BUDGET
        self._budget = self._budget or memory_budget(None)
        return self._budget
