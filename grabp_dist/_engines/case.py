"""One system on a host: the host's rows with a call's own sides, weights and bounds."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, closing, nullcontext
from dataclasses import dataclass
from typing import Generic, NamedTuple

import numpy as np

from grabp_dist._blocks.questions import Answer, Question
from grabp_dist._core.rows import Rows
from grabp_dist._core.sides import Override
from grabp_dist._engines.cache import ChunkCache
from grabp_dist._engines.job import Job, Outcome, Watch
from grabp_dist._engines.loading import Supply
from grabp_dist._engines.memory_source import MemorySource
from grabp_dist._engines.protocol import Engine, Host, Layout
from grabp_dist._engines.shard import Shard
from grabp_dist._engines.stack import Stack
from grabp_dist._engines.threads import ThreadHost
from grabp_dist._engines.tree import Tree


class Case(NamedTuple):
    layout: Layout
    bounds: Rows | None

    @classmethod
    def of(
        cls,
        stack: Stack,
        bounds: Rows | None = None,
        first_bound: int | None = None,
        overrides: tuple[Override, ...] = (),
        digest: str | None = None,
    ) -> "Case":
        m, edges = stack.rows, stack.edges
        if bounds is not None:
            edges = np.append(edges, m + len(bounds.upper))
        sizes = m, stack.columns, edges, stack.chunk_bytes
        rest = digest, first_bound or m, overrides, stack.formed_row_bytes
        return cls(Layout(*sizes, stack.in_memory, *rest), bounds)


@dataclass(frozen=True)
class OnCase(Generic[Outcome]):
    """A job for an engine, as one for a host."""

    job: Job[Engine, Outcome]
    case: Case

    @property
    def seconds(self) -> float:
        return self.job.seconds

    def __call__(self, host: Host, watch: Watch) -> Outcome:
        return self.job(CaseEngine(host, self.case, watch.poll), watch)


class CaseEngine:
    """The chunk of the bounds stays with the driver, so that a change of bounds moves nothing."""

    def __init__(self, host: Host, case: Case, poll: Callable[[], None]) -> None:
        self.layout, self.threads = case.layout, host.threads
        self._host, self._poll, layout = host, poll, case.layout
        self._leaves_of_a = list(enumerate(range(layout.chunks_of_a)))
        self._held: Rows | None = None
        self._bounds: Shard | None = None
        if (bounds := case.bounds) is not None:
            self._bounds = Shard(layout.columns, 1, ChunkCache(np.inf), poll)
            supply = Supply(lambda: bounds, layout.rows, resident=True)
            self._bounds.loader.supply((0, layout.chunks_of_a), supply)

    def ask(self, question: Question[Answer], chunks: Sequence[int] | None = None) -> Answer:
        last = len(self._leaves_of_a)
        leaves, bounds = self._leaves_of_a, self._bounds
        if chunks is not None:
            leaves = [(leaf, chunk) for leaf, chunk in enumerate(chunks) if chunk < last]
            bounds = bounds if len(leaves) < len(chunks) else None
        total = len(leaves) + (bounds is not None)
        tree = Tree(total, question)
        if leaves:
            self._host.answer(self._with_overrides(question), leaves, tree)
        if bounds:
            bounds.answer(question, [(total - 1, last)], tree)
        return tree.root()

    def held_rows(self) -> Rows | None:
        self._held = None if self._bounds else self._host.whole(self.layout.overrides)
        return self._held

    def local(self, rows: Rows) -> AbstractContextManager[Engine]:
        if rows is self._held:
            return nullcontext(self)
        return closing(LocalEngine(Stack.of(MemorySource(rows)), self.threads, 0, self._poll))

    def _with_overrides(self, question: Question[Answer]) -> Question[Answer]:
        if self.layout.overrides:
            return question.with_view(overrides=self.layout.overrides)
        return question


class LocalEngine(CaseEngine):
    """For rows that the driver holds itself. It must be closed."""

    def __init__(self, stack: Stack, threads: int, memory: int, poll: Callable[[], None]) -> None:
        self._threads = ThreadHost(stack.columns, threads)
        self._threads.begin(stack, memory, poll)
        super().__init__(self._threads, Case.of(stack), poll)

    def close(self) -> None:
        self._threads.close()
