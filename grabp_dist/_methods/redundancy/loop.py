"""Rounds of `reduce`: rays find sides that are needed, and the sides found dispose of the rest."""

from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from grabp_dist._blocks.candidates import Sample
from grabp_dist._blocks.left_rows import parcels_of
from grabp_dist._blocks.questions import Fetch
from grabp_dist._core.blas import single_threaded_blas
from grabp_dist._core.memory import memory_budget
from grabp_dist._core.result import Status, counted
from grabp_dist._core.rows import Picked
from grabp_dist._core.types import Indices
from grabp_dist._engines.job import Stopped
from grabp_dist._methods import settings
from grabp_dist._methods.effort import Effort
from grabp_dist._methods.redundancy.region import Region
from grabp_dist._methods.redundancy.sides import Frame
from grabp_dist._methods.redundancy.sifting import OpenSides, Sift, Sifted
from grabp_dist._methods.refinement.loop import Refinement
from grabp_dist._methods.run import RAISE_MEMORY, Method, Outcome, Run, stalled
from grabp_dist._methods.working_set.loop import solve
from grabp_dist._methods.working_set.search import Search
from grabp_dist._methods.working_set.selection import sample
from grabp_dist._methods.working_set.sizing import first_size
from grabp_dist._methods.working_set.task import Task

_MOST_COLUMNS = 2000  # With more, one small LP takes many seconds, and cannot be interrupted.
_COPIES = 6  # The driver holds the kept sides so many times.
_SIFTING_STREAM, _START_STREAM = 6, 7
_NO_IDS = np.zeros(0, np.int64)


@dataclass(frozen=True)
class Reduce(Method):
    """Its result lists rows by their positions, and may list absent sides of undecided ones."""

    _if_cut_short = "Sides may be kept that are not needed."

    def _drive(self, run: Run) -> Outcome:
        return NeededSides(run).outcome()

    def _unconstrained(self, run: Run) -> Outcome:
        return super()._unconstrained(run).extended(kept=_NO_IDS, lower_kept=_NO_IDS)


class NeededSides:
    """At every moment, the kept and the open sides together describe the region."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._view = run  # It reads the rows in the coordinates in which they are judged.
        self._open: dict[int, OpenSides | None] = dict.fromkeys(range(run.layout.chunks_of_a))
        self._kept_ids, self._has_used_tolerance = _NO_IDS, False
        self._needed = 0  # So many kept sides are known to be needed, once no side is open.
        if saved := run.state.arrays:
            self._kept_ids, self._has_used_tolerance = saved["kept"][0], bool(saved["loosened"])
            chunks, totals, lengths = saved["open"].tolist()
            spans, bits = pairwise(accumulate(lengths, initial=0)), saved["bits"].tobytes()
            self._open = {
                chunk: OpenSides(bits[start:stop], total) if total else None
                for chunk, total, (start, stop) in zip(chunks, totals, spans, strict=True)
            }
        run.ends_at_best = True

    def outcome(self) -> Outcome:
        try:
            with single_threaded_blas():
                end = self._reduced()
        except Stopped as stop:
            end = Outcome.of_stop(stop)
        if end.status is Status.INFEASIBLE:
            return end
        ids = np.union1d(self._kept_ids, self._open_ids())
        upper, lower = (ids[ids & 1 == side] >> 1 for side in (0, 1))
        return end.extended(kept=upper, lower_kept=lower, _needed=self._needed)

    def _reduced(self) -> Outcome:
        run, n = self._run, self._run.layout.columns
        refinement = Refinement(run, Task.any_point(n))
        if (end := refinement.outcome()).status is not Status.FEASIBLE:
            return end
        if n > _MOST_COLUMNS:
            return stalled(f"`reduce` judges rows of up to {_MOST_COLUMNS:,} variables.")
        self._view = refinement.centred_run()
        if isinstance(frame := self._frame(), Outcome):
            return frame
        run.stage = "sift"
        with closing(Effort(run.engine.threads, run.poll)) as effort:
            region = Region(frame, self._view.bound_rows, effort)
            if len(self._kept_ids):
                region.take_in(self._view.ask(Fetch(run.state.arrays["kept"][1])), self._kept_ids)
            elif self._is_small and not run.limit_reached():
                region.take_in_all(self._view.ask(Sample(1, (0,), 0), list(self._open)))
                self._open = {}
                self._save(region)
                run.count(run.layout.rows)
                run.note_round(f"{counted(len(region.kept), 'side')} kept")
            if cut_short := self._settle_open_sides(region):
                return cut_short
            if not self._has_used_tolerance and not (wanted := region.essential(True)).all():
                # Sides were dropped on the strength of those that now go, so all are judged again.
                region.keep(wanted, is_same_region=False)
                self._open = dict.fromkeys(range(run.layout.chunks_of_a))
                self._has_used_tolerance = True
                if cut_short := self._settle_open_sides(region):
                    return cut_short
        self._needed = len(region.kept) - region.doubts
        if region.doubts:
            return stalled("float64 cannot tell whether some of the sides are implied.")
        return Outcome(Status.FEASIBLE, "The kept sides imply the rest, and all are needed.")

    @property
    def _is_small(self) -> bool:
        """Whether trying each row against all others takes less than the rounds would."""
        m, n = self._run.layout.rows, self._run.layout.columns
        fits = 16 * n * _COPIES * m < (self._run.memory_limit or settings.CHEAP_BYTES)
        return bool(self._open) and fits and (m * n) ** 2 <= settings.ALL_PAIRS_WORK

    def _frame(self) -> Frame | Outcome:
        """About the feasible point that was found, or one that lies on fewer sides."""
        run, n, given = self._view, self._run.layout.columns, self._run.state
        state, found, task = run.state, (given.best_x, given.best_violation), Task.any_point(n)
        with Search(run, task) as search:
            if isinstance(held := sample(search, first_size(search)), Outcome):
                return held
        columns = held.column_scale()
        if np.count_nonzero(held.distances(state.x) > -1e-6 * (1 + np.abs(state.x).max())) > n:
            # From a cone's apex, every ray would meet all sides at once.
            state.x = state.x + np.random.default_rng([state.seed, _START_STREAM]).normal(size=n)
            end = solve(run, task).outcome
            if end.status not in (Status.FEASIBLE, Status.STALLED, Status.INFEASIBLE):
                return end
            state.x = state.best_x
            self._run.settle_on(*found)
        return Frame(state.x.copy(), np.ones(n) if columns is None else columns, state.rule.tol)

    def _settle_open_sides(self, region: Region) -> Outcome | None:
        """Returns the run's end, if a limit comes first."""
        unimplied: list[Picked] = []
        pruned_at, has_grown, n = settings.FEWEST_RAYS, True, self._run.layout.columns
        self._save(region)
        while self._open:
            if end := self._run.limit_reached():
                return end
            if 8 * n * (_COPIES * len(region.kept) + 2 * n) > self._budget:
                return stalled(f"the sides that are needed do not fit. {RAISE_MEMORY}")
            found = self._sift(region, unimplied)
            self._open = {k: sides for k, sides in found.open_sides.items() if sides.total}
            self._save(region)
            if len(region.kept) > 2 * pruned_at:
                region.prune()
                pruned_at = max(pruned_at, len(region.kept))
            # Rows that are not implied, and yet give no ray that meets one, are in doubt.
            had_grown, has_grown = has_grown, region.take_in(found.hit_rows)
            has_grown |= not (had_grown or has_grown) and region.take_in(unimplied)
            unimplied = found.unimplied
            self._save(region)
            kept = counted(len(region.kept), "side")
            self._run.note_round(f"{kept} kept, {self._undecided:,} undecided")
        region.prune()
        self._save(region)
        return None

    @cached_property
    def _budget(self) -> int:
        return memory_budget(self._run.memory_limit)

    @property
    def _undecided(self) -> int:
        """A chunk that has not been seen counts by its rows."""
        heights = np.diff(self._run.layout.edges)
        return int(sum(sides.total if sides else heights[k] for k, sides in self._open.items()))

    def _sift(self, region: Region, unimplied: list[Picked]) -> Sifted:
        run, layout, chunks = self._run, self._run.layout, sorted(self._open)
        affordable = int(settings.SIFTING_WORK / (np.diff(layout.edges).max() * layout.columns))
        wanted = max(settings.FEWEST_RAYS, min(len(region.kept), affordable))
        if self._undecided > settings.SIDES_PER_BOX_SIDE * 2 * layout.columns:
            region.tighten_box()
        places = parcels_of(np.sort(region.kept["id"]), 2 * layout.edges)
        question = Sift(
            {k: (self._open[k], places[k][1] if k in places else _NO_IDS) for k in chunks},
            region.frame,
            region.polyhedron(),
            region.witnesses(unimplied),
            wanted,
            max(wanted // len(chunks), settings.FEWEST_RAYS // 4),
            (run.state.seed, _SIFTING_STREAM, run.state.iteration),
        )
        found = self._view.ask(question, chunks)
        run.count(found.read)
        return found

    def _save(self, region: Region) -> None:
        """For the result of a run that is cut short, and for a checkpoint."""
        self._kept_ids, nothing = region.kept["id"], OpenSides(b"", 0)
        known = [sides or nothing for sides in self._open.values()]
        sizes = [sides.total for sides in known], [len(sides.bits) for sides in known]
        self._run.state.arrays = {
            "kept": np.array([self._kept_ids, region.kept["number"]]),
            "open": np.array([list(self._open), *sizes], np.int64),
            "bits": np.frombuffer(b"".join(sides.bits for sides in known), np.uint8),
            "loosened": np.array(self._has_used_tolerance),
        }

    def _open_ids(self) -> Indices:
        edges, parts = self._run.layout.edges, [_NO_IDS]
        for chunk, sides in self._open.items():
            rows = int(edges[chunk + 1] - edges[chunk])
            ids = np.flatnonzero(sides.mask(rows)) if sides else np.arange(2 * rows)
            parts.append(2 * edges[chunk] + ids)
        return np.concatenate(parts)
