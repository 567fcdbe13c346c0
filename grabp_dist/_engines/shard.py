"""The chunks that one process owns: loading, keeping and sweeping them on threads."""

import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import xxhash

from grabp_dist._blocks.chunk import STATE_BYTES_PER_ROW, Chunk
from grabp_dist._blocks.questions import Answer, Question
from grabp_dist._blocks.trail import Position, Trail
from grabp_dist._core.errors import InputError
from grabp_dist._core.rows import Rows
from grabp_dist._engines.tree import Tree

_WORTH_THREADS = 2e-4  # seconds; waking a thread costs more than shorter work would gain
_LONG_PASS = 1.0  # seconds; a shorter pass is always finished, so that x gets its measure
_HASHED_ENTRIES = 2**15  # at a time, so that a change of memory order stays in the CPU's cache
_NOWHERE = Position(np.zeros(0), 0, 0.0, 0.0)


class Supply(NamedTuple):
    """How to get one chunk."""

    load: Callable[[], Rows]
    start: int
    resident: bool  # the rows are in this process anyway, so keeping them costs nothing
    may_change: bool = False  # loading runs a user's code, or reads what has no checksum


class Fingerprints:
    """A hash of each chunk as it was first seen, so that no verdict mixes two versions of it."""

    def __init__(self) -> None:
        self._seen: dict[tuple[int, int], int] = {}

    def check(self, span: tuple[int, int], fingerprint: int) -> None:
        """`span` is the chunk's first and last row."""
        if self._seen.setdefault(span, fingerprint) != fingerprint:
            raise InputError(
                f"the chunk of rows {span[0]} to {span[1]} changed when it was computed again. "
                "Seed its random draws, fix the order of its rows, or write it once with `save`"
            )


class Shard:
    """Chunks stay in memory as they are loaded, while `has_room` agrees; the others are reloaded
    for each question. Every pass reads them all, so evicting one for another could gain nothing.
    """

    def __init__(
        self,
        columns: int,
        threads: int,
        readers: int,
        has_room: Callable[[int], bool],
        poll: Callable[[], None],
        report: Callable[[tuple[int, int], int], None] | None = None,
    ) -> None:
        """`readers` chunks may be in flight at once, of which `threads` are being swept.

        `has_room` gets the bytes that would be kept in all. `poll` may raise between chunks.
        If chunks can move to another shard, `report` gets their fingerprints for comparison.
        """
        self.supplies: dict[int, Supply] = {}
        self._kept: dict[int, Chunk] = {}
        self._kept_bytes = 0
        self._trail = Trail(columns)
        self._threads, self._readers = threads, readers
        self._has_room, self._poll = has_room, poll
        self._moves, self._report = report is not None, report or Fingerprints().check
        self._pool = ThreadPoolExecutor(max(threads, readers), "grabp")
        self._cores = threading.Semaphore(threads)
        self._lock = threading.Lock()
        self._seconds: dict[type, float] = {}

    def answer(
        self, question: Question[Answer], leaves: Sequence[tuple[int, int]], total: int
    ) -> Tree[Answer]:
        """Put the question to each (leaf, chunk) of a tree that has `total` leaves."""
        x = getattr(question, "x", None)
        position = _NOWHERE if x is None else self._trail.visit(x)
        tree = Tree(total, question.combine)
        streaming = len(self._kept) < len(self.supplies) and any(
            index not in self._kept and not self.supplies[index].resident for _, index in leaves
        )
        workers = min(len(leaves), self._readers if streaming else self._threads)
        if not streaming and self._seconds.get(type(question), 1) < _WORTH_THREADS:
            workers = 1

        def work(queue: Iterable[tuple[int, int]]) -> float:
            started = time.perf_counter()
            for leaf, index in queue:
                chunk = self._kept.get(index) or self._load(index)
                if streaming or time.perf_counter() - started > _LONG_PASS:
                    self._poll()
                    with self._cores:
                        tree.add((0, leaf), question.answer(chunk, position))
                else:
                    tree.add((0, leaf), question.answer(chunk, position))
                del chunk  # before the next is loaded
            return time.perf_counter() - started

        seconds = work(leaves) if workers <= 1 else self._share(work, leaves, workers)
        self._seconds[type(question)] = seconds
        return tree

    def drop(self, index: int) -> None:
        self.supplies.pop(index, None)
        if chunk := self._kept.pop(index, None):
            self._kept_bytes -= _footprint(chunk)

    def shed(self, excess: float) -> None:
        """Let go of kept chunks worth this many bytes, so that they stream from now on."""
        target = self._kept_bytes - excess
        while self._kept and self._kept_bytes > target:
            self._kept_bytes -= _footprint(self._kept.popitem()[1])

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)
        self._kept.clear()
        self.supplies.clear()

    def _share(self, work: Callable[[Any], float], leaves: Sequence[Any], workers: int) -> float:
        """Run `work` on several threads, this one included. Returns the time of the slowest."""
        queue = iter(leaves)

        def drain() -> float:
            try:
                return work(queue)
            finally:
                _exhaust(queue)  # after an error, the other threads stop too

        helpers = [self._pool.submit(drain) for _ in range(workers - 1)]
        try:
            seconds = drain()
        finally:
            helpers = [helper for helper in helpers if not helper.cancel()]
            for helper in helpers:
                helper.exception()  # waits, so that no sweep outlives its question
        return max([seconds, *(helper.result() for helper in helpers)])

    def _load(self, index: int) -> Chunk:
        supply = self.supplies[index]
        chunk = Chunk(supply.load(), index, supply.start)
        with self._lock:
            cost = 0 if supply.resident else _footprint(chunk)
            if supply.resident or self._has_room(self._kept_bytes + cost):
                chunk.kept = True
                self._kept[index] = chunk
                self._kept_bytes += cost
        if supply.may_change and (self._moves or not chunk.kept):
            self._report((chunk.start, chunk.start + chunk.size - 1), _fingerprint(chunk.rows))
        return chunk


def _fingerprint(rows: Rows) -> int:
    digest = xxhash.xxh3_128()
    for value in vars(rows).values():
        is_csr = hasattr(value, "indptr")
        for part in (value.data, value.indices, value.indptr) if is_csr else (value,):
            if isinstance(part, np.ndarray):
                step = max(1, _HASHED_ENTRIES // max(1, part[:1].size))
                for start in range(0, len(part), step):
                    digest.update(np.ascontiguousarray(part[start : start + step]).data)
    return digest.intdigest()


def _footprint(chunk: Chunk) -> int:
    return int(chunk.nbytes + STATE_BYTES_PER_ROW * chunk.size)


def _exhaust(queue: Iterator[Any]) -> None:
    for _ in queue:
        pass
