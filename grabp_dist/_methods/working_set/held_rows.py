"""The working set: which rows the driver holds, and how many it may."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from grabp_dist._blocks.candidates import (
    NO_CANDIDATES,
    Candidates,
    Sample,
    Scan,
    Shortlist,
    largest_keys,
)
from grabp_dist._blocks.questions import Answer, Fetch, Measure, Question, Residual
from grabp_dist._core.rows import Picked, Rows, subsets, take_rows
from grabp_dist._core.types import Floats, Indices, Mask
from grabp_dist._engines.protocol import Layout
from grabp_dist._methods import settings
from grabp_dist._methods.exact.subsystem import Subsystem
from grabp_dist._methods.run import Run
from grabp_dist._methods.working_set.whereabouts import CHEAP_BYTES, Whereabouts

MOST_COLUMNS = 20_000
_SHORT_ROW_BYTES = 120
_LAVISH_BYTES = 2**28  # of all rows: so few may be offered whole
_STREAMED_SAMPLE_CHUNKS = 8
_SAMPLE_STREAM, _SCAN_STREAM = 3, 4


class HeldRows:
    def __init__(self, run: Run, wanted: int | None = None, ample_share: float = 1) -> None:
        """It starts from a sample of about `wanted` rows."""
        self._run, (m, n) = run, (run.layout.rows, run.layout.columns)
        self.whereabouts = Whereabouts(run)
        self._ample = int(ample_share * settings.AMPLE_ROWS_PER_COLUMN * n)
        wanted = max(settings.FEWEST_ROWS, self._usual_size() if wanted is None else wanted)
        self.size = self.whereabouts.allow(m if m <= 1.5 * wanted else wanted)
        self.whole = self.size == m
        self.quota = max(1, min(self.size // 4, self.capacity // 8))
        self.rounds, self._outgrown = 0, False
        self.keeps_all = False  # the old rows, as long as they fit
        self.stands_for = self.size  # the size of the random sample whose nearest rows these are
        self._depth = math.inf
        self._lasting: Rows | None = None  # those of the held rows that may stay for the next round
        self._parts: list[Picked] = []
        self._rows: Rows | None = None

    def _usual_size(self) -> int:
        layout, n = self._run.layout, self._run.layout.columns
        if n > MOST_COLUMNS:
            return 4 * n
        if (
            25 * self._ample <= layout.rows
            and self._ample * self.whereabouts.row_bytes <= CHEAP_BYTES
        ):
            return self._ample
        # A pass over short rows in memory costs less than handling a larger sample would.
        is_small = settings.ROWS_PER_COLUMN * n * self.whereabouts.row_bytes <= CHEAP_BYTES
        is_short = layout.in_memory and layout.row_bytes <= min(_SHORT_ROW_BYTES, n)
        return n * (
            settings.SHORT_ROWS_PER_COLUMN if is_small and is_short else settings.ROWS_PER_COLUMN
        )

    @property
    def capacity(self) -> int:
        return self.whereabouts.capacity

    @property
    def spare_bytes(self) -> float:
        return self.whereabouts.spare_bytes(self.size)

    @property
    def too_few(self) -> bool:
        return self.size < min(self._run.layout.rows, 4 * self._run.layout.columns)

    @property
    def no_gain(self) -> bool:
        """Whether they are a large copy, and yet not much smaller than A."""
        large = self.size * self.whereabouts.row_bytes > CHEAP_BYTES
        return large and 4 * self.size > self._run.layout.rows

    @cached_property
    def bound_rows(self) -> list[Picked]:
        layout = self._run.layout
        chunks = range(layout.chunks_of_a, layout.chunks)
        return self._run.ask(Sample(1, (0,), layout.rows), chunks) if chunks else []

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        layout = self._run.layout
        low, high = np.full(layout.columns, -np.inf), np.full(layout.columns, np.inf)
        for part in self.bound_rows:
            columns = part.numbers - layout.first_bound
            low[columns] = part.parent.lower_or_infinite[part.picks]
            high[columns] = part.parent.upper[part.picks]
        return low, high

    @property
    def rows(self) -> Rows:
        if self._rows is None:
            self._rows, self._parts = self.whereabouts.joined(self._parts), []
        return self._rows

    def enlarge(self, rows: int) -> None:
        """From the next round on, hold about so many rows; or all, if that is not many more."""
        if not (self.whole or rows <= self.size or self.take_all_within(3 * rows)):
            self.size = max(self.size, self.whereabouts.allow(rows))
            self.quota = max(self.quota, min(self.size // 4, self.capacity // 8))

    def take_all_within(self, rows: float) -> bool:
        """From the next round on, hold all rows if they are no more than these, and fit."""
        if (m := self._run.layout.rows) <= rows and self.whereabouts.allow(m) == m:
            self.size, self.whole, self._outgrown = m, True, True
        return self.whole

    def sample(self, offered: Candidates = NO_CANDIDATES) -> None:
        run, layout = self._run, self._run.layout
        self._outgrown = False
        self._rows = self.whereabouts.all_rows_at_hand() if self.whole else None
        if self._rows is not None:
            run.count(layout.rows)
            return
        # To give one row, a chunk that is not in memory must be loaded whole; so only a few do.
        least = layout.chunks if layout.in_memory else _STREAMED_SAMPLE_CHUNKS
        chunks, rows = _chunks_all_over(layout, 2 * self.size, least)
        question = Sample(self.size / max(1, rows), (run.state.seed, _SAMPLE_STREAM), layout.rows)
        parts = (self.ask(question, chunks=chunks) if chunks else []) + self.bound_rows
        run.count(sum(len(part.picks) for part in parts))
        self._parts = _merged(parts, offered.parts)

    def take_in(self, numbers: Indices) -> None:
        """Hold these rows too. It takes a pass."""
        rows, own = self.rows, self.rows.known_numbers
        offered = self.ask(Fetch(numbers))
        self._run.count(self._run.layout.all_rows)
        self._parts = _merged([Picked(rows, np.arange(len(own)), own, True)], offered)
        self._rows = None

    def shortlist(self, quota: int | None = None, chunks: int | None = None) -> Shortlist:
        layout, state = self._run.layout, self._run.state
        seed = (state.seed, _SCAN_STREAM, state.iteration, self.rounds)
        is_lavish = layout.in_memory or layout.rows * layout.row_bytes <= _LAVISH_BYTES
        sizes = quota or self.quota, layout.all_rows
        return Shortlist(*sizes, seed, chunks or layout.chunks, is_lavish, self._depth)

    def ask(
        self,
        question: Question[Answer],
        in_use: Sequence[Rows] = (),
        chunks: Sequence[int] | None = None,
    ) -> Answer:
        """A question that brings rows, while those held and others are in use."""
        if self._rows is not None:
            in_use = [*in_use, self._lasting or self._rows]
            if self.keeps_all and not self.whole:
                self.whereabouts.allow(
                    min(len(self._rows.upper) + self.quota, self._run.layout.rows - 1)
                )
        return self.whereabouts.ask(question, chunks, in_use)

    def look_from(self, held: Subsystem, x: Floats) -> None:
        """The nearest rows of all lie no deeper than the nearest that are held, so that the next
        scan may skip those that it knows to.
        """
        self._depth = math.inf
        if self.whereabouts.is_spread and not self.whole:
            self._lasting = take_rows(held.rows, np.flatnonzero(_may_matter(held)))
        if self.rounds and not self.whole and held.size:
            distances = held.distances(x)
            if len(nearest := largest_keys(distances, self.quota)) == self.quota:
                self._depth = max(0.0, -float(distances[nearest].min()))

    def measure(self, x: Floats) -> Measure:
        return Measure(x, self._run.state.rule.tol, survey=not self._run.state.calibrated)

    def scan(self, x: Floats, quota: int | None = None) -> tuple[Residual, Candidates]:
        """x's residual on all rows, and rows to take in."""
        run, shortlist = self._run, self.shortlist(quota)
        if self.whole and quota is None:
            residual, candidates = run.ask(self.measure(x)), NO_CANDIDATES
        else:
            residual, candidates = self.ask(Scan(self.measure(x), shortlist))
            candidates = candidates.best(shortlist.quota)
        run.count(residual.read)
        self.stands_for = 0
        return residual, candidates

    def scan_part(self, x: Floats) -> Candidates | None:
        """After a small first sample, as many rows as an ample one has. It often saves a pass."""
        run = self._run
        if self.rounds or self.whole or self.size >= self._ample:
            return None
        chunks, rows = _chunks_all_over(run.layout, self._ample, 2)
        if 4 * rows > run.layout.rows:
            return None
        shortlist = self.shortlist(2 * self.quota, len(chunks))
        residual, candidates = self.ask(Scan(Measure(x, 0.0), shortlist), chunks=chunks)
        run.count(residual.read)
        self.stands_for = rows
        return candidates.best(shortlist.quota)

    def renew(self, old: Subsystem, x: Floats, offered: Candidates, needed: Indices) -> bool:
        """Take in what was offered. Returns whether a violated row among it is new.

        Of the old rows, those that are needed or nearest stay: more of them with every round.
        """
        self.rounds, self._lasting = self.rounds + 1, None
        if self.whole:
            news, self._outgrown = self._outgrown, False
            if news:
                self.sample()
            return news
        numbers = old.rows.known_numbers
        room = self.capacity if self.keeps_all else self.size * 2 ** min(self.rounds, 40) // 8
        room = min(room, self.capacity - len(offered.distances))
        keep = np.flatnonzero(_may_matter(old))
        if len(keep) > room:
            essential = old.is_bound | _is_among(numbers, needed)
            nearness = np.where(essential, np.inf, old.distances(x))
            keep = np.sort(largest_keys(nearness, max(room + old.is_bound.sum(), essential.sum())))
        self._parts = _merged([Picked(self.rows, keep, numbers[keep], True)], offered.parts)
        self._rows = None
        return not _is_among(offered.violated(), numbers).all()


def _may_matter(held: Subsystem) -> Mask:
    return (held.norms > 0) & held.has_side


def _chunks_all_over(layout: Layout, rows: int, least: int) -> tuple[list[int], int]:
    """Chunks from all over A that hold about `rows` rows, and how many they do hold."""
    total = layout.chunks_of_a
    wanted = min(total, max(least, math.ceil(total * rows / max(1, layout.rows))))
    chunks = (2 * np.arange(wanted) + 1) * total // max(1, 2 * wanted)
    return chunks.tolist(), int(np.diff(layout.edges)[chunks].sum())


def _merged(held: list[Picked], offered: list[Picked]) -> list[Picked]:
    if not offered:
        return held
    new, old = (np.concatenate([part.numbers for part in parts]) for parts in (offered, held))
    return held + subsets(offered, ~_is_among(new, old))


def _is_among(numbers: Indices, others: Indices) -> Mask:
    """`np.isin` takes ten times as long, for it does not use that both come in sorted runs."""
    others = np.append(np.sort(others, kind="stable"), -1)
    return np.asarray(others[others[:-1].searchsorted(numbers)] == numbers)
