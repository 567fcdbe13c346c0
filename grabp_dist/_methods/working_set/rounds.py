"""The default method: solve a few rows, scan them all, take in those that matter, and repeat."""

import math
from dataclasses import dataclass
from itertools import count

import numpy as np

from grabp_dist._blocks.candidates import Candidates, Sample, Scan
from grabp_dist._blocks.questions import Measure, Residual
from grabp_dist._core.memory import DRIVER_SHARE, memory_budget
from grabp_dist._core.rows import Picked, gather, subsets
from grabp_dist._core.types import Floats
from grabp_dist._engines.protocol import Layout
from grabp_dist._methods.blas import single_threaded_blas
from grabp_dist._methods.exact.subsystem import Subsystem
from grabp_dist._methods.run import Method, Run, stalled
from grabp_dist._methods.working_set.inner import InnerSolver

_ROWS_PER_COLUMN = 20
_AMPLE_ROWS_PER_COLUMN = 120  # so many that the first scan often finds nothing
_FEWEST_ROWS = 1000
_COPIES = 3  # of the working set: the rows, their equilibrated form, and the next round's
_MOST_COLUMNS = 20_000
_CHEAP_BYTES = 2**26
_STREAMED_SAMPLE_CHUNKS = 8
_SMALL_CONFLICT_QUOTAS = (256, 4096)
_MOST_IDLE_ROUNDS = 200
_SAMPLE_STREAM, _SCAN_STREAM = 3, 4
_ROUNDING = (
    "rounding errors in A x are as large as the tolerance. Try a larger tol, or shift the "
    "variables so that the feasible region lies near 0."
)
_NO_ROOM = (
    "x has stopped improving, with room for {:,} rows in the working set. Raise memory_limit."
)


@dataclass(frozen=True)
class WorkingSet(Method):
    """GRABP on a working set of rows, with an exact finish that can prove infeasibility."""

    def _drive(self, run: Run) -> None:
        with single_threaded_blas():
            _Rounds(run, nearest=False).drive()


@dataclass(frozen=True)
class Nearest(Method):
    """The same rounds, in each of which x is the working set's nearest point to x0, or violates it.

    So the first x that meets every row is the nearest point of the whole system.
    """

    _if_cut_short = "x is not the nearest point."

    def _drive(self, run: Run) -> None:
        with single_threaded_blas():
            _Rounds(run, nearest=True).drive()


class _Rounds:
    def __init__(self, run: Run, nearest: bool) -> None:
        self._run, self._nearest = run, nearest
        self._inner = InnerSolver(run, nearest)
        m, n = run.layout.rows, run.layout.columns
        # The driver's copy is in float64, which may double it.
        self._row_bytes = min(8.0 * n, 2 * run.layout.row_bytes) + 64
        self._capacity = 2**62
        if run.memory_limit is not None or run.layout.all_rows * self._row_bytes > _CHEAP_BYTES:
            memory = DRIVER_SHARE * memory_budget(run.memory_limit)
            self._capacity = max(16, int(memory / _COPIES / self._row_bytes))
        self._ample = ample = _AMPLE_ROWS_PER_COLUMN * n
        cheap = 25 * ample <= m and ample * self._row_bytes <= _CHEAP_BYTES
        size = max(_FEWEST_ROWS, ample if cheap else _ROWS_PER_COLUMN * n)
        if n > _MOST_COLUMNS:
            size = 4 * n
        self._size = min(m if m <= 1.5 * size else size, self._capacity)
        self._quota = max(1, min(self._size // 4, self._capacity // 8))

    def drive(self) -> None:
        run, state, layout = self._run, self._run.state, self._run.layout
        x = state.x
        crowded = self._size < min(layout.rows, 4 * layout.columns)
        no_gain = 4 * self._size > layout.rows and self._size * self._row_bytes > _CHEAP_BYTES
        if not self._nearest and (crowded or no_gain or layout.columns > _MOST_COLUMNS):
            from grabp_dist._methods.working_set.momentum import iterate_on_all

            x = iterate_on_all(run, patience=1000 if crowded else 100)
            self._look_for_a_small_conflict(x)
        must_measure = state.calibrated or state.rule.name == "gap" or run.limits.max_iter == 0
        offered = self._scan(x).parts if must_measure else []
        if self._size == layout.rows:
            self._solve_all_at_once(x)
        else:
            self._solve_in_rounds(_merged(self._sample(), offered), x)

    def _solve_all_at_once(self, x: Floats) -> None:
        run = self._run
        rows = run.engine.held_rows()
        run.count(len(rows.upper) if rows else 0)
        rows = rows or gather(self._sample())
        while True:
            _, x = self._inner.solve(rows, x)
            self._observe(x, run.ask(self._measure(x)))
            if not self._inner.escalate():
                raise stalled(_ROUNDING)

    def _solve_in_rounds(self, parts: list[Picked], x: Floats) -> None:
        state, inner = self._run.state, self._inner
        best, idle, stands_for = math.inf, 0, self._size
        for rounds in count():
            rows = gather(parts)
            parts.clear()
            subsystem, moved = inner.solve(rows, x, stands_for)
            partial = rounds == 0 and moved is not x and self._worth_a_partial_scan()
            x = moved
            candidates, stands_for = self._scan_part(x) if partial else (self._scan(x), 0)
            parts = _merged([self._kept(subsystem, x, candidates, rounds)], candidates.parts)

            idle = 0 if state.best_error < best else idle + 1
            best = state.best_error
            news = partial or not np.isin(candidates.violated(), rows.known_numbers).all()
            if not (news or inner.rough) or idle > _MOST_IDLE_ROUNDS:
                if not inner.escalate():
                    raise stalled(_NO_ROOM.format(self._capacity) if news else _ROUNDING)
                idle = 0
            del rows, subsystem, candidates  # before the next round's rows are gathered

    def _look_for_a_small_conflict(self, x: Floats) -> None:
        """Where iteration has stalled on one, its rows are among the most violated."""
        for quota in _SMALL_CONFLICT_QUOTAS:
            if 8 * quota < self._size:
                InnerSolver(self._run, nearest=False).solve(gather(self._scan(x, quota).parts), x)

    def _sample(self) -> list[Picked]:
        run, layout = self._run, self._run.layout
        # To give one row, a chunk that is not in memory must be loaded whole; so only a few do.
        least = layout.chunks if layout.in_memory else _STREAMED_SAMPLE_CHUNKS
        chunks, rows = _spread_chunks(layout, 2 * self._size, least)
        question = Sample(self._size / max(1, rows), (run.state.seed, _SAMPLE_STREAM), layout.rows)
        parts = run.ask(question, [*chunks, *range(layout.chunks_of_a, layout.chunks)])
        run.count(sum(len(part.picks) for part in parts))
        return parts

    def _worth_a_partial_scan(self) -> bool:
        layout = self._run.layout
        if self._size >= self._ample or self._run.stage != "grabp":
            return False
        return 4 * _spread_chunks(layout, self._ample, 2)[1] <= layout.rows

    def _scan_part(self, x: Floats) -> tuple[Candidates, int]:
        """Scan as many rows as an ample sample would have, which often saves a whole pass."""
        run, quota = self._run, 2 * self._quota
        chunks, rows = _spread_chunks(run.layout, self._ample, 2)
        seed = (run.state.seed, _SCAN_STREAM)
        question = Scan(Measure(x, 0.0), quota, run.layout.all_rows, seed, len(chunks))
        residual, candidates = run.ask(question, chunks)
        run.count(residual.read)
        return candidates.best(quota), rows

    def _scan(self, x: Floats, quota: int | None = None) -> Candidates:
        run, quota = self._run, quota or self._quota
        seed = (run.state.seed, _SCAN_STREAM, run.state.iteration)
        question = Scan(self._measure(x), quota, run.layout.all_rows, seed, run.layout.chunks)
        residual, candidates = run.ask(question)
        self._observe(x, residual)
        return candidates.best(quota)

    def _measure(self, x: Floats) -> Measure:
        return Measure(x, self._run.state.rule.tol, survey=not self._run.state.calibrated)

    def _observe(self, x: Floats, residual: Residual) -> None:
        run, state = self._run, self._run.state
        run.count(residual.read)
        run.observe(x, residual, state.iteration + (not np.array_equal(x, state.x)))

    def _kept(self, old: Subsystem, x: Floats, candidates: Candidates, rounds: int) -> Picked:
        """The old rows that are essential or nearest: more of them with every round."""
        numbers = old.rows.known_numbers
        room = min(
            self._size * 2 ** min(rounds, 40) // 4, self._capacity - len(candidates.random_keys)
        )
        essential = old.is_bound | np.isin(numbers, self._inner.needed)
        nearness = np.where(essential, np.inf, old.distances(x))
        keep = np.sort(np.argsort(-nearness)[: max(room + old.is_bound.sum(), essential.sum())])
        return Picked(old.rows, keep, numbers[keep], True)


def _spread_chunks(layout: Layout, rows: int, least: int) -> tuple[list[int], int]:
    """Chunks from all over A that hold about `rows` rows, and how many they do hold."""
    total = layout.chunks_of_a
    wanted = min(total, max(least, math.ceil(total * rows / max(1, layout.rows))))
    chunks = (2 * np.arange(wanted) + 1) * total // max(1, 2 * wanted)
    return chunks.tolist(), int(np.diff(layout.edges)[chunks].sum())


def _merged(held: list[Picked], offered: list[Picked]) -> list[Picked]:
    if not offered:
        return held
    new, old = (np.concatenate([part.numbers for part in parts]) for parts in (offered, held))
    return held + subsets(offered, ~np.isin(new, old))
