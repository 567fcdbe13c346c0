"""The chunks that one process owns: loading them, and putting questions to them on threads."""

import math
import threading
import weakref
from bisect import bisect
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from grabp_dist._blocks.chunk import Chunk
from grabp_dist._blocks.left_rows import OFFERS_LEFT, OFFERS_SENT, AboutRows, Leaving, Room, Trim
from grabp_dist._blocks.operators.answers import answer
from grabp_dist._blocks.questions import Answer, Batch, Listing, Question
from grabp_dist._blocks.trail import Position, Trail
from grabp_dist._core import clock
from grabp_dist._core.blas import limit_helper_thread
from grabp_dist._core.rows import Picked
from grabp_dist._core.types import NO_ROWS, Indices, Matrix
from grabp_dist._engines.cache import ChunkCache
from grabp_dist._engines.loading import Loader, Span
from grabp_dist._engines.protocol import Leaves
from grabp_dist._engines.tree import Tree

_BYTES_PER_SECOND = 1e10  # A question is taken to read so many, until it has been timed.
_LONG_PASS = 1.0  # A pass of fewer seconds is always finished, so that x gets its measure.
_READ_AHEAD = 1
_NOWHERE = Position(np.zeros(0), 0, 0.0, 0.0)


def plan_streaming(threads: int, chunk_bytes: int, memory: int) -> tuple[int, int]:
    """How many chunks may be in flight, and the bytes that this leaves for keeping chunks."""
    in_flight = 2 * max(1, chunk_bytes)  # Loading may hold a second copy for a while.
    readers = max(1, min(threads + _READ_AHEAD, memory // in_flight))
    return readers, memory - readers * in_flight


class Shard:
    def __init__(
        self,
        columns: int,
        threads: int,
        cache: ChunkCache,
        poll: Callable[[], None],
        report: Callable[[Span, int], None] = lambda span, fingerprint: None,
    ) -> None:
        """`poll` may raise between chunks. `report` is as for a `Loader`."""
        self.cache, self.poll = cache, poll
        self.loader = Loader(cache, report, partial(_poll, weakref.ref(self)))
        self.readers, self.chunk_bytes = 1, 0  # So many chunks of this size may be in flight.
        self._trail, self._threads = Trail(columns), threads
        self._seconds: dict[type, float] = {}
        self._coordinates = 0  # The working set's rows are held in those of this serial.

    def answer(self, question: Question[Answer], leaves: Leaves, tree: Tree[Any]) -> None:
        """Adds each chunk's answer to the tree."""
        if (coordinates := question.view.coordinates) != self._coordinates:
            self._coordinates = coordinates
            self.cache.release_rows()
        if isinstance(question, Room):
            for k, (leaf, index) in enumerate(leaves):
                tree.add_leaf(leaf, 0.0 if k else self._room(question, index))
        elif isinstance(question, Trim):
            for leaf, index in leaves:
                self.cache.trim(index, *question.parcels.get(index, [NO_ROWS]))
                tree.add_leaf(leaf, None)
        elif isinstance(question, AboutRows):
            self._ask_rows(question, leaves, tree)
        else:
            self._ask_chunks(question, leaves, tree)

    def close(self) -> None:
        if "_pool" in vars(self):
            self._pool.shutdown(wait=False, cancel_futures=True)
        self.loader.clear()

    @cached_property
    def _pool(self) -> ThreadPoolExecutor:
        return ThreadPoolExecutor(self._threads + _READ_AHEAD, "grabp", limit_helper_thread)

    def _ask_chunks(self, question: Question[Any], leaves: Leaves, tree: Tree[Any]) -> None:
        members = question.members if isinstance(question, Batch) else [question]
        positions = [self._position(member) for member in members]
        leaving = question if isinstance(question, Leaving) else None
        if share := question.share:
            share = min(1, OFFERS_LEFT * share) if leaving else OFFERS_SENT * share
            self.cache.reserve(share * self.chunk_bytes * len(leaves))
        streaming = self._is_streaming(question, leaves)
        workers = min(len(leaves), self.readers if streaming else self._threads)
        guess = self.chunk_bytes * len(leaves) / _BYTES_PER_SECOND
        if not streaming and self._seconds.get(type(question), guess) < question.worth_threads:
            workers = 1
        # Of the threads that load, only so many sweep at once.
        cores = threading.Semaphore(self._threads) if workers > self._threads else None

        def ask(chunk: Chunk) -> Any:
            answers = []
            for member, position in zip(members, positions, strict=True):
                chunk = self.loader.chunk(chunk.index, member, chunk)
                answers.append(answer(member, chunk, position))
            if leaving:
                self.cache.hold(chunk, *leaving.parcels.get(chunk.index, [NO_ROWS]))
                if isinstance(leaving.question, Listing):  # None of its rows will be outbid.
                    self._leave(answers[0], [(chunk.start, chunk.index)])
            return answers if isinstance(question, Batch) else answers[0]

        def work(queue: Iterable[tuple[int, int]]) -> float:
            started = clock.now()
            for leaf, index in queue:
                chunk = self.loader.chunk(index, members[0])
                if streaming or clock.now() - started > _LONG_PASS:
                    self.poll()
                with cores or nullcontext():
                    tree.add_leaf(leaf, ask(chunk))
                del chunk  # Its memory is free before the next is loaded.
            return clock.now() - started

        seconds = work(leaves) if workers <= 1 else self._share(work, leaves, workers)
        if len(leaves) > 1:
            self._seconds[type(question)] = seconds
        if leaving and not isinstance(leaving.question, Listing):
            starts = sorted((self.loader.supplies[index].start, index) for _, index in leaves)
            self._leave(tuple(tree.nodes.values()), starts)

    def _position(self, question: Question[Any]) -> Position:
        x = getattr(question, "x", None)
        return _NOWHERE if x is None else self._trail.visit(x)

    def _is_streaming(self, question: Question[Any], leaves: Leaves) -> bool:
        """Whether some chunk must be loaded, or copied into other coordinates."""
        kept, supplies, moved = self.cache.chunks, self.loader.supplies, question.coordinates
        if moved and not moved.basis.is_identity:
            return any(k not in kept or kept[k].view != question.view for _, k in leaves)
        if len(kept) == len(supplies):
            return False
        return any(k not in kept and not supplies[k].resident for _, k in leaves)

    def _leave(self, found: Any, starts: list[tuple[int, int]]) -> None:
        """Hold the rows in each of an answer's lists of parts, and take them out of it."""
        if isinstance(found, tuple):
            for field in found:
                self._leave(field, starts)
        elif isinstance(found, list) and found and isinstance(found[0], Picked):
            of_chunks = defaultdict(list)  # An operator offers many parts, which are joined once.
            for k, part in enumerate(found):
                if len(positions := part.positions):
                    start, index = starts[bisect(starts, (positions[0], math.inf)) - 1]
                    of_chunks[index].append((part.parent.A, part.picks, positions - start))
                found[k] = replace(part, parent=part.parent.without_columns())
            for index, parts in of_chunks.items():
                self.cache.add(index, parts)

    def _ask_rows(self, question: AboutRows[Answer], leaves: Leaves, tree: Tree[Answer]) -> None:
        if question.scratch_bytes:
            self.cache.reserve(question.scratch_bytes)

        def work(queue: Iterable[tuple[int, int]]) -> float:
            for leaf, index in queue:
                picks, *values = question.parcels[index]
                found = self.cache.find(index, picks, question.view)
                A, places = found or self._fetch(question, index, picks)
                tree.add_leaf(leaf, question.of_rows(A, places, tuple(values), self.poll))
            return 0.0

        self._share(work, leaves, min(len(leaves), self._threads))

    def _fetch(self, question: Question[Any], index: int, picks: Indices) -> tuple[Matrix, Indices]:
        """Rows that were left with another holder, or for which there has been no room."""
        self.poll()
        wanted = np.union1d(self.cache.held(index), picks)
        A, held = self.cache.hold(self.loader.chunk(index, question), wanted)
        return A, picks if held is None else held.searchsorted(picks)

    def _room(self, question: Room, index: int) -> float:
        is_copied = question.coordinates and not question.coordinates.basis.is_identity
        is_resident = self.loader.supplies[index].resident and not is_copied
        if is_resident and self.loader.chunk(index, question).is_plain:
            return math.inf
        return max(0.0, self.cache.room - question.scratch_bytes)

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


def _poll(shard: "weakref.ref[Shard]") -> None:
    """Chunks outlive a job and its `poll`. A strong reference would keep them in a cycle."""
    if alive := shard():
        alive.poll()


def _exhaust(queue: Iterator[Any]) -> None:
    for _ in queue:
        pass
