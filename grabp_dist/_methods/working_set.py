"""The default method: solve a few rows, scan them all, take in those that matter, and repeat."""

import math
from dataclasses import dataclass
from itertools import count

import numpy as np

from grabp_dist._blocks.candidates import Candidates, Sample, Scan
from grabp_dist._blocks.questions import Measure
from grabp_dist._memory import DRIVER_SHARE, memory_budget
from grabp_dist._methods.blas import single_threaded_blas
from grabp_dist._methods.inner import InnerSolver
from grabp_dist._methods.run import Method, Run, stalled
from grabp_dist._methods.subsystem import Subsystem
from grabp_dist._rows import Picked, Rows, gather
from grabp_dist._types import Floats, Indices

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


@dataclass(frozen=True)
class WorkingSet(Method):
    """GRABP on a working set of rows, with an exact finish that can prove infeasibility."""

    def _drive(self, run: Run) -> None:
        with single_threaded_blas():
            _Rounds(run, nearest=False).drive()


@dataclass(frozen=True)
class Nearest(Method):
    """The same rounds, in each of which x is the working set's nearest point to x0.

    So the first x that meets every row is the nearest point of the whole system.
    """

    def _drive(self, run: Run) -> None:
        with single_threaded_blas():
            _Rounds(run, nearest=True).drive()


class _Rounds:
    def __init__(self, run: Run, nearest: bool) -> None:
        self._run, self._nearest = run, nearest
        layout = run.layout
        m, n = layout.rows, layout.columns
        # The driver's copy is in float64, which may double it.
        self._row_bytes = min(8.0 * n, 2 * layout.row_bytes) + 64
        memory = DRIVER_SHARE * memory_budget(run.memory_limit)
        self._capacity = max(16, int(memory / _COPIES / self._row_bytes))
        ample = _AMPLE_ROWS_PER_COLUMN * n
        cheap = 25 * ample <= m and ample * self._row_bytes <= _CHEAP_BYTES
        size = max(_FEWEST_ROWS, ample if cheap else _ROWS_PER_COLUMN * n)
        if n > _MOST_COLUMNS:
            size = 4 * n
        self._size = min(m if m <= 1.5 * size else size, self._capacity)

    def drive(self) -> None:
        run, state, layout = self._run, self._run.state, self._run.layout
        x = state.x
        crowded = self._size < min(layout.rows, 4 * layout.columns)
        no_gain = 4 * self._size > layout.rows and self._size * self._row_bytes > _CHEAP_BYTES
        if not self._nearest and (crowded or no_gain or layout.columns > _MOST_COLUMNS):
            from grabp_dist._methods.momentum import iterate_on_all

            x = iterate_on_all(run, patience=1000 if crowded else 100)
            self._look_for_a_small_conflict(x)
        if state.calibrated or state.rule.name == "gap" or run.limits.max_iter == 0:
            parts = self._merged(self._sample(), self._scan(x).parts)
        else:
            parts = self._sample()

        inner = InnerSolver(run, self._nearest)
        best, idle = math.inf, 0
        for rounds in count():
            rows = gather(parts)
            parts.clear()
            subsystem, x = inner.solve(rows, x)
            candidates = self._scan(x)
            idle = 0 if state.best_error < best else idle + 1
            best = state.best_error
            parts = self._next(subsystem, x, candidates, inner.needed, rounds)
            if not self._brings_news(rows, candidates) or idle > _MOST_IDLE_ROUNDS:
                if not inner.escalate():
                    raise stalled(self._why_stuck(idle))
                idle = 0
            del rows, subsystem, candidates

    def _look_for_a_small_conflict(self, x: Floats) -> None:
        """Where iteration has stalled on one, its rows are among the most violated."""
        for quota in _SMALL_CONFLICT_QUOTAS:
            if 8 * quota < self._size:
                InnerSolver(self._run, nearest=False).solve(gather(self._scan(x, quota).parts), x)

    def _sample(self) -> list[Picked]:
        run, layout = self._run, self._run.layout
        sizes = np.diff(layout.edges)
        chunks = np.arange(layout.chunks_of_a)
        if not layout.in_memory:
            # To take one row, a chunk must be loaded whole; so take them from a few.
            wanted = max(_STREAMED_SAMPLE_CHUNKS, math.ceil(2 * self._size / sizes.mean()))
            if wanted < len(chunks):
                chunks = np.unique(np.linspace(0, len(chunks) - 1, wanted).round().astype(int))
        fraction = self._size / max(1, sizes[chunks].sum())
        question = Sample(fraction, (run.state.seed, _SAMPLE_STREAM), layout.rows)
        parts = run.ask(question, [*chunks.tolist(), *range(layout.chunks_of_a, layout.chunks)])
        run.count(sum(len(part.picks) for part in parts))
        return parts

    def _scan(self, x: Floats, quota: int | None = None) -> Candidates:
        run, state = self._run, self._run.state
        iteration = state.iteration + (not np.array_equal(x, state.x))
        quota = quota or max(1, min(self._size // 4, self._capacity // 8))
        measure = Measure(x, state.rule.tol, survey=not state.calibrated)
        seed = (state.seed, _SCAN_STREAM, iteration)
        residual, candidates = run.ask(Scan(measure, quota, run.layout.all_rows, seed))
        run.count(residual.read)
        run.observe(x, residual, iteration)
        return candidates.best(quota)

    def _next(
        self, old: Subsystem, x: Floats, candidates: Candidates, needed: Indices, rounds: int
    ) -> list[Picked]:
        """The candidates, and the old rows that are nearest: more of them with every round."""
        numbers = old.rows.known_numbers
        room = min(self._size * 2 ** min(rounds, 40) // 4, self._capacity - len(candidates.lots))
        essential = old.is_bound | np.isin(numbers, needed)
        nearness = np.where(essential, np.inf, old.distances(x))
        keep = np.sort(np.argsort(-nearness)[: max(room + old.is_bound.sum(), essential.sum())])
        if old.whole:
            keep = np.arange(old.size)
        return self._merged([Picked(old.rows, keep, numbers[keep], True)], candidates.parts)

    @staticmethod
    def _merged(held: list[Picked], offered: list[Picked]) -> list[Picked]:
        numbers = np.concatenate([part.numbers for part in held])
        offers = np.concatenate([numbers[:0], *(part.numbers for part in offered)])
        ends = np.cumsum([len(part.picks) for part in offered])
        new = np.split(~np.isin(offers, numbers), ends[:-1])
        return held + [part.subset(wanted) for part, wanted in zip(offered, new, strict=False)]

    @staticmethod
    def _brings_news(rows: Rows, candidates: Candidates) -> bool:
        """Whether a violated row was found outside the working set."""
        offers = np.concatenate([rows.known_numbers[:0], *(p.numbers for p in candidates.parts)])
        return not np.isin(offers[candidates.distances > 0], rows.known_numbers).all()

    def _why_stuck(self, idle: int) -> str:
        if idle > _MOST_IDLE_ROUNDS:
            return (
                f"{idle} rounds brought no better point, with room for {self._capacity:,} rows in "
                "the working set. Raise memory_limit."
            )
        return (
            "rounding errors in A x are as large as the tolerance. Try a larger tol, or shift "
            "the variables so that the feasible region lies near 0."
        )
