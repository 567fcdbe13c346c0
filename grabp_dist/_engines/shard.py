"""The chunks that one process owns: loading them, and putting questions to them on threads."""

import math
import threading
import time
from bisect import bisect
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xxhash

from grabp_dist._blocks.chunk import Chunk
from grabp_dist._blocks.coordinates import Coordinates
from grabp_dist._blocks.left_rows import OFFERS_LEFT, OFFERS_SENT, AboutRows, Leaving, Room, Trim
from grabp_dist._blocks.questions import Answer, Listing, Question
from grabp_dist._blocks.trail import Position, Trail
from grabp_dist._core.errors import InputError
from grabp_dist._core.rows import Picked, Rows
from grabp_dist._core.types import Indices, Matrix
from grabp_dist._engines.cache import NO_ROWS, ChunkCache
from grabp_dist._engines.tree import Tree

Leaves = Sequence[tuple[int, int]]

_BYTES_PER_SECOND = 1e10  # A question is taken to read so many, until it has been timed.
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
    def __init__(
        self,
        columns: int,
        threads: int,
        readers: int,
        cache: ChunkCache,
        chunk_bytes: int,
        poll: Callable[[], None],
        report: Callable[[tuple[int, int], int], None] | None = None,
    ) -> None:
        """`readers` chunks may be in flight at once, of which `threads` are being swept.

        `poll` may raise between chunks. If chunks can move to another shard, `report` gets their
        fingerprints for comparison.
        """
        self.supplies: dict[int, Supply] = {}
        self.cache, self._chunk_bytes = cache, chunk_bytes
        self._trail = Trail(columns)
        self._threads, self._readers, self._poll = threads, readers, poll
        self._moves, self._report = report is not None, report or Fingerprints().check
        self._pool = ThreadPoolExecutor(max(threads, readers), "grabp")
        self._cores = threading.Semaphore(threads)
        self._seconds: dict[type, float] = {}
        self._coordinates: Coordinates | None = None  # of the chunks in cache
        self._reloads = False  # whether even the chunks that are kept may be loaded twice

    def answer(self, question: Question[Answer], leaves: Leaves, total: int) -> Tree[Answer]:
        """Put the question to each (leaf, chunk) of a tree that has `total` leaves."""
        tree: Tree[Any] = Tree(total, question)
        held, wanted = self._coordinates, question.coordinates
        if (held and held.serial) != (wanted and wanted.serial):
            self._change_coordinates(wanted)
        if isinstance(question, Room):
            for k, (leaf, _) in enumerate(leaves):
                tree.add_leaf(leaf, 0.0 if k else self._room(question))
        elif isinstance(question, Trim):
            for leaf, index in leaves:
                self.cache.trim(index, *question.parcels.get(index, [NO_ROWS]))
                tree.add_leaf(leaf, None)
        elif isinstance(question, AboutRows):
            self._ask_rows(question, leaves, tree)
        else:
            self._ask_chunks(question, leaves, tree)
        return tree

    def drop(self, index: int) -> None:
        self.supplies.pop(index, None)
        self.cache.drop(index)

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)
        self.cache.clear()
        self.supplies.clear()

    def _change_coordinates(self, coordinates: Coordinates | None) -> None:
        """Chunks that were kept will now be loaded again, and must not have changed."""
        for index, chunk in self.cache.chunks.items():
            if self.supplies[index].may_change and not (self._moves or self._reloads):
                self._report(_span(chunk), _fingerprint(chunk.rows))
        self.cache.clear()
        self._coordinates, self._reloads = coordinates, True

    def _ask_chunks(self, question: Question[Answer], leaves: Leaves, tree: Tree[Answer]) -> None:
        x, kept = getattr(question, "x", None), self.cache.chunks
        position = _NOWHERE if x is None else self._trail.visit(x)
        leaving = question if isinstance(question, Leaving) else None
        if share := question.share:
            share = min(1, OFFERS_LEFT * share) if leaving else OFFERS_SENT * share
            self.cache.reserve(share * self._chunk_bytes * len(leaves))
        streaming = len(kept) < len(self.supplies) and any(
            index not in kept and not self._is_resident(index) for _, index in leaves
        )
        workers = min(len(leaves), self._readers if streaming else self._threads)
        guess = self._chunk_bytes * len(leaves) / _BYTES_PER_SECOND
        if not streaming and self._seconds.get(type(question), guess) < question.worth_threads:
            workers = 1

        def ask(leaf: int, chunk: Chunk) -> None:
            answer = question.answer(chunk, position)
            if leaving:
                self.cache.hold(chunk, *leaving.parcels.get(chunk.index, [NO_ROWS]))
                if isinstance(leaving.question, Listing):  # so none of its rows will be outbid
                    self._leave(answer, [(chunk.start, chunk.index)])
            tree.add_leaf(leaf, answer)

        def work(queue: Iterable[tuple[int, int]]) -> float:
            started = time.perf_counter()
            for leaf, index in queue:
                chunk = kept.get(index) or self._load(index)
                if streaming or time.perf_counter() - started > _LONG_PASS:
                    self._poll()
                    with self._cores:
                        ask(leaf, chunk)
                else:
                    ask(leaf, chunk)
                del chunk  # before the next is loaded
            return time.perf_counter() - started

        seconds = work(leaves) if workers <= 1 else self._share(work, leaves, workers)
        if len(leaves) > 1:
            self._seconds[type(question)] = seconds
        if leaving and not isinstance(leaving.question, Listing):
            starts = sorted((self.supplies[index].start, index) for _, index in leaves)
            self._leave(tuple(tree.nodes.values()), starts)

    def _leave(self, answer: Any, starts: list[tuple[int, int]]) -> None:
        """Hold the rows in each of an answer's lists of parts, and take them out of it."""
        if isinstance(answer, tuple):
            for field in answer:
                self._leave(field, starts)
        elif isinstance(answer, list) and answer and isinstance(answer[0], Picked):
            for k, part in enumerate(answer):
                if len(positions := part.positions):
                    start, index = starts[bisect(starts, (positions[0], math.inf)) - 1]
                    self.cache.add(index, part.parent.A, part.picks, positions - start)
                answer[k] = replace(part, parent=part.parent.without_columns())

    def _ask_rows(self, question: AboutRows[Answer], leaves: Leaves, tree: Tree[Answer]) -> None:
        if question.scratch_bytes:
            self.cache.reserve(question.scratch_bytes)

        def work(queue: Iterable[tuple[int, int]]) -> float:
            for leaf, index in queue:
                picks, *values = question.parcels[index]
                A, places = self.cache.find(index, picks) or self._fetch(index, picks)
                tree.add_leaf(leaf, question.of_rows(A, places, tuple(values), self._poll))
            return 0.0

        self._share(work, leaves, min(len(leaves), self._threads))

    def _fetch(self, index: int, picks: Indices) -> tuple[Matrix, Indices]:
        """Rows that were left with another holder, or for which there has been no room."""
        self._poll()
        wanted = np.union1d(self.cache.held(index), picks)
        chunk = self.cache.chunks.get(index) or self._load(index)
        A, held = self.cache.hold(chunk, wanted)
        return A, picks if held is None else held.searchsorted(picks)

    def _room(self, question: Room) -> float:
        index = next(iter(self.supplies))
        if (
            self._is_resident(index)
            and (self.cache.chunks.get(index) or self._load(index)).is_plain
        ):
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

    def _load(self, index: int) -> Chunk:
        supply = self.supplies[index]
        chunk = given = Chunk(supply.load(), index, supply.start)
        if self._coordinates:
            given.check()
            rows = self._coordinates.rows(given.rows, int(given.numbers(0)))
            chunk = Chunk(rows, index, supply.start)
        self.cache.offer(chunk, self._is_resident(index))
        if supply.may_change and (self._moves or not chunk.kept or self._reloads):
            self._report(_span(chunk), _fingerprint(given.rows))
        return chunk

    def _is_resident(self, index: int) -> bool:
        is_copied = self._coordinates is not None and not self._coordinates.basis.is_identity
        return self.supplies[index].resident and not is_copied


def _span(chunk: Chunk) -> tuple[int, int]:
    return chunk.start, chunk.start + chunk.size - 1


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


def _exhaust(queue: Iterator[Any]) -> None:
    for _ in queue:
        pass
