"""Timing side by side, peak memory, and tables."""

import argparse
import gc
import math
import statistics
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import psutil

from grabp_dist._core.memory import return_freed_memory

_SECONDS_FOR_BLAS_TO_SLEEP = 0.2  # its threads spin after a call, on cores that the next one needs


def race(*rivals: Callable[[], Any], rounds: int = 5) -> list[tuple[float, Any]]:
    """Each one's best time and its result. They take turns, so all meet the same noise."""
    best: list[tuple[float, Any]] = [(float("inf"), None)] * len(rivals)
    for _ in range(rounds):
        for index, rival in enumerate(rivals):
            time.sleep(_SECONDS_FOR_BLAS_TO_SLEEP)
            started = time.perf_counter()
            result = rival()
            seconds = time.perf_counter() - started
            if seconds < best[index][0]:
                best[index] = seconds, result
    return best


def race_for(seconds: float, *rivals: Callable[[], Any]) -> list[tuple[float, Any]]:
    """The same for quick rivals. In each of five turns one runs warm, for its share of the time."""
    best: list[tuple[float, Any]] = [(float("inf"), None)] * len(rivals)
    for _ in range(5):
        for index, rival in enumerate(rivals):
            time.sleep(_SECONDS_FOR_BLAS_TO_SLEEP)
            until = time.perf_counter() + seconds / (5 * len(rivals))
            while (started := time.perf_counter()) < until:
                result = rival()
                best[index] = min(best[index][0], time.perf_counter() - started), result
    return best


@dataclass
class Peak:
    before: int
    bytes: int

    @property
    def growth(self) -> int:
        return self.bytes - self.before


@contextmanager
def peak_memory(pid: int | None = None, interval: float = 0.002) -> Iterator[Peak]:
    """The largest resident size of a process, sampled from a thread."""
    gc.collect()
    return_freed_memory()  # or pages that an earlier run has left would hide the growth
    process, done = psutil.Process(pid), threading.Event()
    peak = Peak(process.memory_info().rss, 0)

    def sample() -> None:
        try:
            while True:
                peak.bytes = max(peak.bytes, process.memory_info().rss)
                if done.wait(interval):
                    return
        except psutil.Error:  # the process has ended
            return

    sampler = threading.Thread(target=sample)
    sampler.start()
    try:
        yield peak
    finally:
        done.set()
        sampler.join()


def heading(*columns: str) -> None:
    print()
    row(*columns)
    print("|" + "---|" * len(columns))


def row(*cells: object) -> None:
    print("| " + " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells) + " |",
          flush=True)  # fmt: skip


def summarise(ratios: Sequence[float]) -> None:
    """A ratio is the peer's time over ours, and infinite if no peer gave a right answer in time."""
    finite = [ratio for ratio in ratios if ratio < math.inf]
    print(f"\nA peer finished on {len(finite)} of {len(ratios)}.", end=" ")
    if finite:
        print(f"There the median ratio is {statistics.median(finite):.2g},", end=" ")
        print(f"from {min(finite):.2g} to {max(finite):.2g},", end=" ")
        print(f"and we are slower on {sum(ratio < 1 for ratio in finite)}.", end="")
    print(flush=True)


def run_parts(description: str | None, *parts: Callable[[], None]) -> None:
    """Those that the command line names, or else all."""
    named = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", choices=[[], *named])
    for name in parser.parse_args().parts or named:
        named[name]()
