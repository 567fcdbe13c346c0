"""What a method may ask of whatever holds the rows."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Protocol

from grabp_dist._blocks.questions import Answer, Question
from grabp_dist._core.cached import cached_property
from grabp_dist._core.rows import Rows
from grabp_dist._core.sides import Override
from grabp_dist._core.types import Indices
from grabp_dist._engines.tree import Tree

Leaves = Sequence[tuple[int, int]]  # Each is a place in a tree, and the chunk that answers there.


@dataclass(frozen=True)
class Layout:
    """The shape of a problem as engines hold it.

    Bounds on x are rows like any other. They make up one last chunk, in which the bounds of
    x_j have the row number `first_bound` + j.
    """

    rows: int  # m
    columns: int
    edges: Indices  # of the chunks, that of the bounds included
    chunk_bytes: int  # of the largest chunk
    in_memory: bool  # whether the caller holds all of A
    digest: str | None
    first_bound: int  # m, unless rows have kept their numbers from a larger problem
    overrides: tuple[Override, ...] = ()
    # A row may take so many once it is picked, though a pass reads less.
    formed_row_bytes: float = 0.0

    @property
    def chunks(self) -> int:
        return len(self.edges) - 1

    @cached_property
    def chunks_of_a(self) -> int:
        return self.chunks - (self.all_rows > self.rows)

    @cached_property
    def all_rows(self) -> int:
        return int(self.edges[-1])

    @cached_property
    def row_bytes(self) -> float:
        return max(self.formed_row_bytes, self.read_row_bytes)

    @cached_property
    def read_row_bytes(self) -> float:
        """What a pass takes for each row."""
        return self.chunk_bytes / max(1, int((self.edges[1:] - self.edges[:-1]).max(initial=0)))


class Host(Protocol):
    """Threads or workers that hold chunks, from one job to the next."""

    threads: int  # The driver may use so many for work of its own.
    memo: dict[str, Any]  # A driver leaves here what the next one is to know.

    def answer(self, question: Question[Answer], leaves: Leaves, tree: Tree[Answer]) -> None:
        """Adds these leaves to the tree."""

    def whole(self, overrides: tuple[Override, ...]) -> Rows | None:
        """See `Engine.held_rows`."""


class Engine(Protocol):
    layout: Layout
    threads: int  # that the driver may use for work of its own

    def ask(self, question: Question[Answer], chunks: Sequence[int] | None = None) -> Answer:
        """The combined answer of these chunks, in rising order; by default of all."""

    def held_rows(self) -> Rows | None:
        """Every row, if they are in this process in the very form that `gather` would give."""

    def local(self, rows: Rows) -> AbstractContextManager["Engine"]:
        """An engine for rows that the driver holds itself."""
