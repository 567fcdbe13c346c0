"""What a driver can ask about the rows.

Each chunk answers alone. Engines combine the answers along one fixed tree, so the result does
not depend on which thread or worker held which chunk.
"""

import hashlib
import math
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np

from grabp_dist._blocks.chunk import NO_DISTANCES, NOTHING, Chunk, View
from grabp_dist._blocks.coordinates import Coordinates
from grabp_dist._blocks.kernels import Distances
from grabp_dist._blocks.partition import WHOLE, Partition
from grabp_dist._blocks.scaling import column_squares, reciprocal
from grabp_dist._blocks.trail import Position
from grabp_dist._core.rows import Picked, Rows
from grabp_dist._core.sides import Override
from grabp_dist._core.types import Floats, Indices

Answer = TypeVar("Answer")
Other = TypeVar("Other")


# A question that spends much of its time in the interpreter needs longer, for threads take turns.
WORTH_THREADS_IN_PYTHON = 1.5e-3


class Question(Generic[Answer]):
    """If it has an attribute `x`, chunks are told that point's position on the trail."""

    coordinates: Coordinates | None = None  # in which the rows are to be read, if not the user's
    overrides: tuple[Override, ...] = ()
    is_halved = False  # whether its answers are so large that the tree should follow the holders
    # Waking a thread costs more than work of fewer seconds would gain.
    worth_threads = 2e-4

    @property
    def view(self) -> View:
        return View(self.overrides, self.coordinates.serial if self.coordinates else 0)

    def with_view(self, **changes: Any) -> Self:
        """A copy with other `coordinates` or `overrides`."""
        question = object.__new__(type(self))
        vars(question).update(vars(self), **changes)
        return question

    @property
    def share(self) -> float:
        """Of a holder's rows, about how many it will offer."""
        return 0.0

    def answer(self, chunk: Chunk, position: Position) -> Answer:
        raise NotImplementedError

    def combine(self, left: Answer, right: Answer) -> Answer:
        """`left` comes from earlier chunks than `right`. Either may be overwritten."""
        raise NotImplementedError


class Listing(Question[list[Answer]]):
    def combine(self, left: list[Answer], right: list[Answer]) -> list[Answer]:
        return left + right


@dataclass
class Both(Question[tuple[Answer, Other]], Generic[Answer, Other]):
    """Two questions in one pass. Only the first may have a point."""

    first: Question[Answer]
    second: Question[Other]

    def __post_init__(self) -> None:
        self.worth_threads = min(self.first.worth_threads, self.second.worth_threads)

    @property
    def x(self) -> Floats | None:
        return getattr(self.first, "x", None)

    def answer(self, chunk: Chunk, position: Position) -> tuple[Answer, Other]:
        return self.first.answer(chunk, position), self.second.answer(chunk, position)

    def combine(
        self, left: tuple[Answer, Other], right: tuple[Answer, Other]
    ) -> tuple[Answer, Other]:
        return self.first.combine(left[0], right[0]), self.second.combine(left[1], right[1])


class Batch(Question[list[Any]]):
    """Questions of several cases. A holder loads a chunk once, and gives each its own view."""

    def __init__(self, members: list[Question[Any]]) -> None:
        self.members, self.is_halved = members, members[0].is_halved

    @property
    def share(self) -> float:
        return sum(member.share for member in self.members)

    def combine(self, left: list[Any], right: list[Any]) -> list[Any]:
        triples = zip(self.members, left, right, strict=True)
        return [member.combine(one, other) for member, one, other in triples]


class ByBlock(NamedTuple):
    """Values for the blocks first, first + 1, ..."""

    first: int
    values: Floats

    def merged(self, later: "ByBlock", add: np.ufunc = np.add) -> "ByBlock":
        if self.first == later.first and len(self.values) == len(later.values):
            add(self.values, later.values, out=self.values)
            return self
        offset = later.first - self.first
        shared = len(self.values) - offset
        values = np.concatenate([self.values, later.values[shared:]])
        values[offset : offset + shared] = add(self.values[offset:], later.values[:shared])
        return ByBlock(self.first, values)


class Survey(NamedTuple):
    """Facts that do not depend on x."""

    inequalities: int
    side_norm: float  # |b|_2, over the finite sides
    frobenius: ByBlock  # |A_I|_F^2
    contradiction: Rows | None  # a row that no x can meet: 0 <= -1, or 2 <= a.x <= 1

    def merged(self, later: "Survey") -> "Survey":
        return Survey(
            self.inequalities + later.inequalities,
            math.hypot(self.side_norm, later.side_norm),
            self.frobenius.merged(later.frobenius),
            self.contradiction or later.contradiction,
        )


class Residual(NamedTuple):
    """The violations at a point; see `kernels.sweep`."""

    read: int
    largest: float
    squares: float
    relative: float
    worst_row: int
    sums: ByBlock
    log_powers: ByBlock | None = None
    survey: Survey | None = None

    def merged(self, later: "Residual") -> "Residual":
        worse = later if later.relative > self.relative else self
        powers, survey = self.log_powers, self.survey
        return Residual(
            self.read + later.read,
            max(self.largest, later.largest),
            self.squares + later.squares,
            worse.relative,
            worse.worst_row,
            self.sums.merged(later.sums),
            powers and later.log_powers and powers.merged(later.log_powers, np.logaddexp),
            survey and later.survey and survey.merged(later.survey),
        )


@dataclass
class Measure(Question[Residual]):
    """Block residual norms at x, and on request the directions A_I'(A_I x - b_I)_+."""

    x: Floats
    tol: float
    partition: Partition = WHOLE
    directions: bool = False
    survey: bool = False
    unit: bool = False  # as if every row had been divided by its norm
    power: float = 2.0
    only: int | None = None  # of this block alone
    suspects_only: bool = False  # The survey is only to find a row that no x can meet.

    def answer(
        self, chunk: Chunk, position: Position, distances: Distances = NO_DISTANCES
    ) -> Residual:
        first, blocks, _ = chunk.labels(self.partition)
        only = -1
        if self.only is not None:
            first, blocks, only = self.only, 1, self.only - first
        sums = np.zeros((blocks, 1 + chunk.columns if self.directions else 1))
        log_powers = NOTHING if self.power == 2 else np.full(blocks, -np.inf)
        read, largest, squares, relative, worst = chunk.sweep(
            self.x, position, self.tol, sums, self.partition,
            only=only, unit=self.unit, power=self.power, log_powers=log_powers, distances=distances,
        )  # fmt: skip
        numbers = chunk.rows.numbers
        return Residual(
            read,
            largest,
            squares,
            relative,
            chunk.start + worst if numbers is None else int(numbers[worst]),
            ByBlock(first, sums),
            None if self.power == 2 else ByBlock(first, log_powers),
            self._survey(chunk) if self.survey else None,
        )

    def combine(self, left: Residual, right: Residual) -> Residual:
        return left.merged(right)

    def _survey(self, chunk: Chunk) -> Survey:
        labels = chunk.labels(self.partition)
        frobenius = np.zeros(labels.blocks)
        if self.suspects_only and not chunk.may_contradict:
            return Survey(0, 0.0, ByBlock(labels.first, frobenius), None)
        count, squares, contradiction = chunk.survey(labels, self.tol, self.unit, frobenius)
        side_norm = math.sqrt(squares)
        if not 1e-280 < squares < 1e280:
            sides = np.append(chunk.rows.upper, chunk.rows.lower_or_infinite)
            side_norm = float(np.hypot.reduce(sides[np.isfinite(sides) & (sides != 0)], initial=0))
        row = None if contradiction < 0 else chunk.copy_of(np.array([contradiction])).hard()
        return Survey(count, side_norm, ByBlock(labels.first, frobenius), row)


@dataclass
class Gram(Question[tuple[int, Floats]]):
    """The rows read, and A_I'A_I vectors[k] for each block I = first + k."""

    partition: Partition
    first: int
    vectors: Floats

    def answer(self, chunk: Chunk, position: Position) -> tuple[int, Floats]:
        out = np.zeros_like(self.vectors)
        return chunk.gram(chunk.labels(self.partition), self.first, self.vectors, out), out

    def combine(self, left: tuple[int, Floats], right: tuple[int, Floats]) -> tuple[int, Floats]:
        return left[0] + right[0], left[1] + right[1]


@dataclass
class Fetch(Listing[Picked]):
    """The rows that have these numbers, in the order in which they are stored."""

    numbers: Indices

    def answer(self, chunk: Chunk, position: Position) -> list[Picked]:
        chunk.check()
        return [chunk.lend(np.unique(chunk.places_of(self.numbers)[1]))]


class RowNorms(Listing[Floats]):
    def answer(self, chunk: Chunk, position: Position) -> list[Floats]:
        chunk.check()
        return [chunk.norms]


class CheckRows(Question[None]):
    def answer(self, chunk: Chunk, position: Position) -> None:
        chunk.check()

    def combine(self, left: None, right: None) -> None:
        return None


class ColumnSquares(Question[Floats]):
    """The squared norm of each column, as if every row had been divided by its own norm."""

    def answer(self, chunk: Chunk, position: Position) -> Floats:
        chunk.check()
        return column_squares(chunk.rows.A, reciprocal(chunk.norms))

    def combine(self, left: Floats, right: Floats) -> Floats:
        return left + right


class Digest(Question[bytes]):
    """A hash of every coefficient, side and row number."""

    def answer(self, chunk: Chunk, position: Position) -> bytes:
        rows, digest = chunk.rows, hashlib.sha256()
        A = rows.A
        parts = [A] if isinstance(A, np.ndarray) else [A.data, A.indices, A.indptr]
        for part in (*parts, *rows.vectors().values()):
            digest.update(f"{part.dtype}{part.shape}".encode())
            digest.update(np.ascontiguousarray(part).reshape(-1).view(np.uint8).data)
        return digest.digest()

    def combine(self, left: bytes, right: bytes) -> bytes:
        return hashlib.sha256(left + right).digest()
