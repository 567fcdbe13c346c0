"""All that a host is to hold: the chunks of one or more sources, and vectors that go with them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from grabp_dist._core.rows import RowSource
from grabp_dist._core.types import Indices
from grabp_dist._engines.loading import Part
from grabp_dist._engines.memory_source import MemorySource


class Piece(NamedTuple):
    source: RowSource
    chunk: int  # This is its number within the source.
    start: int  # This is the position of its first row in the stack.


@dataclass(frozen=True, eq=False)
class Stack:
    """It never changes, so a change that is refused is undone by keeping the old one."""

    pieces: dict[Part, Piece]
    edges: Indices
    columns: int
    chunk_bytes: int = 0  # The largest chunk takes so many.
    in_memory: bool = True  # The caller holds all of A.
    formed_row_bytes: float = 0.0  # If it has operators, a row of theirs takes up to so many.

    @classmethod
    def empty(cls, columns: int) -> "Stack":
        return cls({}, np.zeros(1, np.int64), columns)

    @classmethod
    def of(cls, source: RowSource) -> "Stack":
        return cls.empty(int(source.shape[1])).with_rows(source)

    @property
    def rows(self) -> int:
        return int(self.edges[-1])

    def is_lazy_from(self, chunk: int) -> bool:
        sources = (self.pieces[0, k].source for k in range(chunk, len(self.edges) - 1))
        return not all(isinstance(source, MemorySource) for source in sources)

    def with_rows(self, source: RowSource, replaces_last: bool = False) -> "Stack":
        """The source's chunks come after the others, or in place of the last."""
        edges = self.edges[: len(self.edges) - replaces_last]
        first, own = len(edges) - 1, edges[-1] + np.asarray(source.edges, np.int64)
        own = own if source.shape[0] else own[:1]
        starts = enumerate(own[:-1].tolist())
        return Stack(
            self.pieces | {(0, first + k): Piece(source, k, start) for k, start in starts},
            np.concatenate([edges[:-1], own]),
            self.columns,
            max(self.chunk_bytes, int(source.chunk_bytes)),
            self.in_memory and isinstance(source, MemorySource),
            max(self.formed_row_bytes, getattr(source, "formed_row_bytes", 0.0)),
        )

    def with_vector(self, serial: int, source: RowSource) -> "Stack":
        """The source has the stack's edges."""
        starts = enumerate(self.edges[:-1].tolist())
        pieces = {(serial, k): Piece(source, k, start) for k, start in starts}
        return replace(self, pieces=self.pieces | pieces)

    def without_vector(self, serial: int) -> "Stack":
        return replace(self, pieces={k: v for k, v in self.pieces.items() if k[0] != serial})

    def changes(self, held: "Stack | None") -> tuple[list[Part], dict[Part, Piece]]:
        """What a host of that stack must drop, and then take, in order to hold this one."""
        if held is None:
            return [], self.pieces
        gone = [part for part, piece in held.pieces.items() if self.pieces.get(part) != piece]
        new = {part: piece for part, piece in self.pieces.items() if held.pieces.get(part) != piece}
        return gone, new
