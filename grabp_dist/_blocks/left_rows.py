"""Questions for a working set whose rows are left with whoever holds their chunks.

The driver knows such rows by their positions, and names them in every question. What a holder has
copied out of a chunk is only a cache, so a holder that is lost costs nothing but loading.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from grabp_dist._blocks.chunk import Chunk
from grabp_dist._blocks.questions import Answer, Question
from grabp_dist._blocks.trail import Position
from grabp_dist._core.rows import Picked
from grabp_dist._core.types import Indices, Matrix

Poll = Callable[[], None]


# Of the rows that it offers, a holder has so many at once. Those that travel are copied on the way.
OFFERS_LEFT, OFFERS_SENT = 3, 8


@dataclass
class Addressed(Question[Answer]):
    """Some rows of each chunk, in rising order, and then arrays with a value for each of those."""

    parcels: dict[int, tuple[Any, ...]]

    def narrowed(self, chunks: Iterable[int]) -> Self:
        """All that the holder of these chunks has to be told."""
        parcels = {chunk: self.parcels[chunk] for chunk in chunks if chunk in self.parcels}
        narrowed = replace(self, parcels=parcels)
        narrowed.coordinates, narrowed.overrides = self.coordinates, self.overrides
        return narrowed


@dataclass
class AboutRows(Addressed[Answer]):
    """It is put to the rows in its parcels, and needs no more of their chunks."""

    @property
    def scratch_bytes(self) -> float:
        return 0.0

    def of_rows(self, A: Matrix, places: Indices, values: tuple[Any, ...], poll: Poll) -> Answer:
        """The rows are A[places], which is in C order or in canonical CSR form."""
        raise NotImplementedError


@dataclass
class Leaving(Addressed[Answer]):
    """Another question, whose rows come back without their coefficients.

    Those are held from then on, and so are the rows in the parcels. All others are let go.
    """

    question: Question[Answer]

    @property
    def share(self) -> float:
        return self.question.share

    @property
    def x(self) -> Any:
        return getattr(self.question, "x", None)

    def answer(self, chunk: Chunk, position: Position) -> Answer:
        return self.question.answer(chunk, position)

    def combine(self, left: Answer, right: Answer) -> Answer:
        return self.question.combine(left, right)


@dataclass
class Trim(Addressed[None]):
    """Only the rows in the parcels are wanted. Others were offered, and outbid elsewhere."""

    def combine(self, left: None, right: None) -> None:
        return None


@dataclass
class Take(Addressed[list[Picked]]):
    """The rows in the parcels."""

    worth_threads = math.inf  # It reads no entry of a chunk that is loaded.

    def answer(self, chunk: Chunk, position: Position) -> list[Picked]:
        return [chunk.lend(*self.parcels[chunk.index])] if chunk.index in self.parcels else []

    def combine(self, left: list[Picked], right: list[Picked]) -> list[Picked]:
        return left + right


@dataclass
class Room(Question[float]):
    """The bytes that the holders have for rows, if each also needs so many for its work."""

    scratch_bytes: float

    def combine(self, left: float, right: float) -> float:
        return left + right


def parcels_of(positions: Indices, edges: Indices) -> dict[int, tuple[slice, Indices]]:
    """For rising positions: each chunk's stretch of them, and their places in the chunk."""
    cuts = positions.searchsorted(edges)
    stretches = {int(k): slice(cuts[k], cuts[k + 1]) for k in np.flatnonzero(np.diff(cuts))}
    return {k: (stretch, positions[stretch] - edges[k]) for k, stretch in stretches.items()}
