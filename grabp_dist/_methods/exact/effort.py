"""What the exact finish may use, and the work that it has done."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

Item = TypeVar("Item")
Value = TypeVar("Value")


class Effort:
    """Work is counted in floating-point operations of a matrix product that would take as long.

    Choices rest on that count and never on the clock, so that a seed repeats a run.
    """

    def __init__(self, threads: int, poll: Callable[[], None]) -> None:
        self.threads, self.poll = threads, poll
        self.memory = np.inf  # bytes for matrices and factors
        self.spent = 0.0
        self._pool = ThreadPoolExecutor(threads, "grabp-finish", np.seterr, ("ignore",))

    def spend(self, work: float) -> None:
        self.spent += work

    def map(
        self, task: Callable[[Item], Value], items: Sequence[Item], worth_threads: bool = True
    ) -> list[Value]:
        def polled(item: Item) -> Value:
            self.poll()
            return task(item)

        if len(items) < 2 or self.threads < 2 or not worth_threads:
            return list(map(polled, items))
        return list(self._pool.map(polled, items))

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
