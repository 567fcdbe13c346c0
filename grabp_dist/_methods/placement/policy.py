"""Where the working set's rows are: gathered on the driver, or left with their chunks' holders."""

from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from grabp_dist._blocks.candidates import Sample
from grabp_dist._blocks.chunk import checked_chunk
from grabp_dist._blocks.left_rows import OFFERS_LEFT, OFFERS_SENT, Leaving, Room, Trim, parcels_of
from grabp_dist._blocks.questions import Answer, Measure, Question, RowNorms, Survey
from grabp_dist._core.cached import cached_property
from grabp_dist._core.memory import DRIVER_SHARE, memory_budget
from grabp_dist._core.rows import Picked, Rows, gather
from grabp_dist._core.types import Floats, Indices, Matrix
from grabp_dist._engines.protocol import Engine, Layout
from grabp_dist._methods import settings
from grabp_dist._methods.placement.matrix import Holders, Spread
from grabp_dist._methods.run import Run

COPIES = 3  # The driver has the rows, their equilibrated form, and the next round's.
_BYTES_PER_SQUARE = 64  # The largest of the factors takes so many times n^2.
_LEAST_SPARE_BYTES = 2**22
_SPECIMEN_ROWS = 64


def copied_row_bytes(layout: Layout) -> float:
    """The driver's copy is in float64, which may double it."""
    return min(8.0 * layout.columns, 2 * layout.row_bytes) + 64


class Placement:
    """The choice rests on the size of the set, and on memory only where that is short.

    It does not rest on who the holders are, so that threads and workers take the same steps.
    """

    def __init__(self, run: Run) -> None:
        self._run, layout = run, run.layout
        self.row_bytes = copied_row_bytes(layout)
        self.capacity = 2**62  # So many rows fit, if they are drawn anew in each round.
        if run.memory_limit is not None or layout.all_rows * self.row_bytes > settings.CHEAP_BYTES:
            self.capacity = max(16, int(self._budget / COPIES / self.row_bytes))
        self._is_spread = self._will_spread = False

    def allow(self, rows: int) -> int:
        """How many of so many rows may be held. Plans for that, from the next question on."""
        layout, is_large = self._run.layout, rows * self.row_bytes > settings.CHEAP_BYTES
        if not self._will_spread and self._should_spread(rows):
            self._will_spread, self.capacity = True, self._capacities[0]
        elif is_large and not (self._will_spread or layout.in_memory):
            self.capacity = min(self.capacity, self._most_sent)
        is_whole = self._will_spread and layout.rows == rows <= self._capacities[1]
        return rows if is_whole else min(rows, self.capacity)

    def is_gathered(self, rows: int) -> bool:
        """Whether twice so many rows fit on the driver, and would be copied to it."""
        return self.allow(2 * rows) == 2 * rows and not self._will_spread

    def spare_bytes(self, rows: int) -> float:
        """The solvers always have the room in which the next rows will be gathered."""
        layout = self._run.layout
        needed = COPIES * layout.all_rows * self.row_bytes + _BYTES_PER_SQUARE * layout.columns**2
        if self._run.memory_limit is None and needed < settings.CHEAP_BYTES:
            return settings.CHEAP_BYTES
        held = rows * (settings.VECTOR_BYTES if self._will_spread else self.row_bytes)
        return max(self._budget - 2 * held, self._budget / COPIES, _LEAST_SPARE_BYTES)

    def all_rows_at_hand(self) -> Rows | None:
        return None if self._will_spread else self._run.engine.held_rows()

    def checked(self, rows: Rows) -> tuple[Floats, Survey | None]:
        """The rows' norms, once their entries are checked; and a survey, if a row is suspect."""
        if not isinstance(rows.A, Spread):
            chunk = checked_chunk(rows)
            if not chunk.may_contradict:
                return chunk.norms, None
        question = Measure(np.zeros(rows.A.shape[1]), self._run.state.rule.tol, survey=True)
        with self.engine_for(rows) as engine:
            survey = engine.ask(question).survey
            return np.concatenate(engine.ask(RowNorms())), survey

    def copy_to_measure(self, every_row: Rows) -> Rows | None:
        """These rows, if measuring them spares loading the chunks again."""
        return None if self._run.layout.in_memory or self._is_spread else every_row

    def ask(
        self,
        question: Question[Answer],
        chunks: Sequence[int] | None,
        in_use: Iterable[Indices],
    ) -> Answer:
        """A question that brings rows. Those at the positions `in_use` stay where they are."""
        run, self._is_spread = self._run, self._will_spread
        if not self._is_spread:
            return run.ask(question, chunks)
        return run.ask(Leaving(self._parcels(in_use), question), chunks)

    def trim(self, in_use: Iterable[Indices]) -> None:
        """Let the holders drop the rows that were offered and not taken."""
        if self._is_spread:
            self._run.ask(Trim(self._parcels(in_use)))

    def joined(self, parts: Sequence[Picked]) -> Rows:
        if not self._is_spread:
            return gather(parts)
        rows = gather([replace(part, parent=part.parent.without_columns()) for part in parts])
        positions = rows.known_positions
        return replace(rows, A=Spread.of(self._holders, positions), positions=positions)

    def engine_for(self, rows: Rows) -> AbstractContextManager[Engine]:
        if not isinstance(rows.A, Spread):
            return self._run.engine.local(rows)
        from grabp_dist._methods.placement.engine import SpreadEngine

        engine: Any = SpreadEngine(rows, self._run.engine)
        return nullcontext(engine)

    def _parcels(self, in_use: Iterable[Indices]) -> dict[int, tuple[Any, ...]]:
        positions = [np.zeros(0, np.int64), *in_use]
        places = parcels_of(np.unique(np.concatenate(positions)), self._run.layout.edges)
        return {chunk: (picks,) for chunk, (_, picks) in places.items()}

    def _should_spread(self, rows: int) -> bool:
        layout, n = self._run.layout, self._run.layout.columns
        if rows * self.row_bytes <= settings.MOST_GATHERED_BYTES and rows <= self.capacity:
            return False
        if min(n, layout.row_bytes) < settings.LEAST_SPREAD_ENTRIES or not layout.rows:
            return False
        entries = (self._specimen != 0).sum() / self._specimen.shape[0]
        # Short rows are no larger than their vectors, and may have a factor far from full.
        row_work = min(n * n, 20 * entries**2)
        if entries < settings.LEAST_SPREAD_ENTRIES or rows * row_work < settings.FACTORS * n**3:
            return False
        room = self._capacities[rows == layout.rows]
        is_roomier = not layout.in_memory and room * self.row_bytes > settings.CHEAP_BYTES
        return is_roomier or room >= min(rows, self.capacity)

    @cached_property
    def _capacities(self) -> tuple[int, int]:
        """Of the holders: for rows that are drawn in each round, and for all rows once."""
        from grabp_dist._methods.placement.shares import scratch_bytes

        room = self._room(scratch_bytes(self._run.layout.columns))
        most = self._budget / COPIES / settings.VECTOR_BYTES
        return int(min(room / (1 + OFFERS_LEFT), most)), int(min(room, most))

    @cached_property
    def _most_sent(self) -> int:
        """The rows that the holders have room to offer, if those must travel."""
        return int(max(settings.CHEAP_BYTES / self.row_bytes, self._room(0) / OFFERS_SENT))

    def _room(self, scratch: float) -> float:
        """The rows that the holders have room for, if each needs so many bytes for its work."""
        layout = self._run.layout
        room = self._run.ask(Room(scratch), range(layout.chunks_of_a))
        return room / (layout.row_bytes + 32)

    @cached_property
    def _specimen(self) -> Matrix:
        layout = self._run.layout
        chunk = layout.chunks_of_a // 2
        fraction = _SPECIMEN_ROWS / (layout.edges[chunk + 1] - layout.edges[chunk])
        return gather(self._run.ask(Sample(fraction, (0,), layout.rows), [chunk])).A

    @cached_property
    def _holders(self) -> Holders:
        return Holders(self._run.engine, self._specimen)

    @cached_property
    def _budget(self) -> int:
        """The rest is for chunks, unless those are the user's own arrays."""
        share = 1 if self._run.layout.in_memory else DRIVER_SHARE
        memo = {} if self._run.memo is None else self._run.memo
        if not (limit := self._run.memory_limit or memo.get("memory")):
            limit = memo["memory"] = memory_budget(None)  # Asking takes as long as a warm round.
        return int(share * limit)
