"""The engine that needs no cluster and opens no port."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, closing, nullcontext

from grabp_dist._blocks.questions import Answer, Question
from grabp_dist._core.cgroups import usable_cpus
from grabp_dist._core.rows import Rows, RowSource
from grabp_dist._engines.cache import ChunkCache
from grabp_dist._engines.memory_source import MemorySource, layout_of
from grabp_dist._engines.protocol import Engine
from grabp_dist._engines.shard import Shard, Supply

_READ_AHEAD = 1


def default_threads() -> int:
    return usable_cpus()


def plan_streaming(threads: int, chunk_bytes: int, memory: int) -> tuple[int, int]:
    """How many chunks may be in flight, and the bytes that this leaves for keeping chunks."""
    in_flight = 2 * max(1, chunk_bytes)  # loading may hold a second copy for a while
    readers = max(1, min(threads + _READ_AHEAD, memory // in_flight))
    return readers, memory - readers * in_flight


class ThreadEngine:
    def __init__(
        self,
        source: RowSource,
        bounds: Rows | None,
        threads: int,
        memory: int,
        poll: Callable[[], None],
        first_bound: int | None = None,
    ) -> None:
        self.layout = layout = layout_of(source, bounds, first_bound)
        self.threads, self._poll = threads, poll
        self._whole = source if isinstance(source, MemorySource) and bounds is None else None
        self._held: Rows | None = None
        readers, room = plan_streaming(threads, layout.chunk_bytes, memory)
        # A transient source makes its chunks from the user's array, which is not to be copied.
        cache = ChunkCache(room, lambda: not getattr(source, "is_transient", False))
        self._shard = Shard(layout.columns, threads, readers, cache, layout.chunk_bytes, poll)
        may_change = getattr(source, "may_change", False)
        for index, start in enumerate(layout.edges[:-1].tolist()):
            if bounds is not None and start == layout.rows:
                supply = Supply(lambda: bounds, start, resident=True)
            else:
                supply = Supply(source.loader(index), start, layout.in_memory, may_change)
            self._shard.supplies[index] = supply
        self._every_leaf = list(enumerate(range(layout.chunks)))

    def ask(self, question: Question[Answer], chunks: Sequence[int] | None = None) -> Answer:
        leaves = self._every_leaf if chunks is None else list(enumerate(chunks))
        return self._shard.answer(question, leaves, len(leaves)).root()

    def held_rows(self) -> Rows | None:
        self._held = self._whole.as_gathered() if self._whole else None
        return self._held

    def local(self, rows: Rows) -> AbstractContextManager[Engine]:
        if rows is self._held:
            return nullcontext(self)
        return local_engine(rows, self.threads, self._poll)

    def close(self) -> None:
        self._shard.close()


def local_engine(
    rows: Rows, threads: int, poll: Callable[[], None]
) -> AbstractContextManager[Engine]:
    return closing(ThreadEngine(MemorySource(rows), None, threads, 0, poll))
