"""What the subproblem solvers may use, and the work that they have done."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cached_property
from typing import TypeVar

import numpy as np

from grabp_dist._core.blas import limit_helper_thread

Item = TypeVar("Item")
Value = TypeVar("Value")

_SECONDS_BETWEEN_POLLS = 0.05
_MOST_PIECES = 8
_WORK_PER_PIECE = 6e6  # Waking a thread costs more than a smaller piece would gain.


def pieces(count: int, work: float, least_work: float = 0.0) -> list[tuple[int, int]]:
    """range(count) in runs for threads. The cuts depend on the work alone, as sums must."""
    if work < 2 * _WORK_PER_PIECE:
        return [(0, count)]
    runs = 1
    while runs < _MOST_PIECES and work >= runs * max(_WORK_PER_PIECE * runs, least_work) * 2:
        runs *= 2
    return [(count * run // runs, count * (run + 1) // runs) for run in range(runs)]


def _prepare_helper() -> None:
    np.seterr(all="ignore")
    limit_helper_thread()


class Effort:
    """Work is counted in floating-point operations of a matrix product that would take as long.

    Choices rest on that count and never on the clock, so that a seed repeats a run.
    """

    def __init__(self, threads: int, poll: Callable[[], None]) -> None:
        self.threads, self.poll = threads, poll
        self.memory = np.inf  # So many bytes are left for matrices and factors.
        self.spent = 0.0

    @cached_property
    def _pool(self) -> ThreadPoolExecutor:
        return ThreadPoolExecutor(self.threads, "grabp-solver", _prepare_helper)

    def spend(self, work: float) -> None:
        self.spent += work

    def map(
        self, task: Callable[[Item], Value], items: Sequence[Item], worth_threads: bool = True
    ) -> list[Value]:
        """Items are begun in order, so a task may wait for an earlier one."""
        if len(items) == 1:
            self.poll()
            return [task(items[0])]
        queue, values = enumerate(items), dict[int, Value]()

        def drain() -> None:
            for place, item in queue:
                values[place] = task(item)
                self.poll()

        others = min(self.threads, len(items)) - 1 if worth_threads else 0
        helpers = [self._pool.submit(drain) for _ in range(others)]
        try:
            drain()
        finally:
            errors = [helper.exception() for helper in helpers if not helper.cancel()]
        for error in filter(None, errors):
            raise error
        return [values[place] for place in range(len(items))]

    def wait_for(self, task: Callable[[], Value]) -> Value:
        """For work that cannot poll. If the run ends meanwhile, nothing waits for it."""
        future = self._pool.submit(task)
        while not wait([future], _SECONDS_BETWEEN_POLLS).done:
            self.poll()
        return future.result()

    def close(self) -> None:
        if "_pool" in vars(self):
            self._pool.shutdown(wait=False, cancel_futures=True)
