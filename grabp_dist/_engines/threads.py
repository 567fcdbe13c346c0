"""The host that needs no cluster and opens no port."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from grabp_dist._blocks.questions import Answer, Question
from grabp_dist._core.cgroups import usable_cpus
from grabp_dist._core.rows import Rows
from grabp_dist._core.sides import FIELDS, Override
from grabp_dist._engines.cache import ChunkCache
from grabp_dist._engines.loading import Fingerprints, Supply
from grabp_dist._engines.memory_source import MemorySource, VectorSource
from grabp_dist._engines.protocol import Leaves
from grabp_dist._engines.shard import Shard, plan_streaming
from grabp_dist._engines.stack import Stack
from grabp_dist._engines.tree import Tree


def default_threads() -> int:
    return usable_cpus()


class ThreadHost:
    def __init__(self, columns: int, threads: int) -> None:
        self.threads, self.memo = threads, dict[str, Any]()
        self._fingerprints, self._cache = Fingerprints(), ChunkCache(0)
        self._shard = Shard(columns, threads, self._cache, lambda: None, self._fingerprints.check)
        self._stack: Stack | None = None

    def begin(self, stack: Stack, memory: int, poll: Callable[[], None]) -> None:
        """Hold these rows, within so many bytes, for the next job."""
        shard = self._shard
        shard.poll, shard.chunk_bytes = poll, stack.chunk_bytes
        shard.readers, self._cache.room = plan_streaming(self.threads, stack.chunk_bytes, memory)
        if stack is self._stack:
            return
        gone, new = stack.changes(self._stack)
        supplies = {}
        for part, (source, chunk, start) in new.items():
            flags = getattr(source, "is_resident", False), getattr(source, "may_change", False)
            supplies[part] = Supply(source.loader(chunk), start, *flags)
            # A transient source makes its chunks from the user's array, which is not to be copied.
            if getattr(source, "is_transient", False):
                self._cache.has_room = lambda: False
        for part in gone:
            assert self._stack
            shard.loader.drop(part)
            self._fingerprints.forget(part[0], self._stack.pieces[part].start)
        for part, supply in supplies.items():
            shard.loader.supply(part, supply)
        self._stack = stack

    def answer(self, question: Question[Answer], leaves: Leaves, tree: Tree[Answer]) -> None:
        self._shard.answer(question, leaves, tree)

    def whole(self, overrides: tuple[Override, ...]) -> Rows | None:
        assert self._stack
        pieces, m = self._stack.pieces, self._stack.rows
        source = pieces[0, 0].source if pieces else None
        if not (isinstance(source, MemorySource) and source.shape[0] == m):
            return None
        vectors: dict[str, Any] = {}  # They are copies, for the driver may keep them.
        for name, rows, serial, constant in overrides:
            given = pieces[serial, 0].source if serial else None
            if rows < m or not isinstance(given, VectorSource | None):
                return None
            vectors[FIELDS[name]] = given.values.copy() if given else np.full(m, constant)
        whole = source.as_gathered()
        return replace(whole, **vectors) if whole and vectors else whole

    def close(self) -> None:
        self._shard.close()
        self._stack = None
        self.memo.clear()
