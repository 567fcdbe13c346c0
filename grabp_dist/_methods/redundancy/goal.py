"""Rounds of `reduce`: rays find sides that are needed, and the sides found dispose of the rest."""

from contextlib import closing
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any, NoReturn

import numpy as np

from grabp_dist._blocks.left_rows import parcels_of
from grabp_dist._blocks.questions import Fetch
from grabp_dist._core.memory import memory_budget
from grabp_dist._core.result import Status, counted
from grabp_dist._core.rows import Picked
from grabp_dist._core.types import Indices
from grabp_dist._engines.job import Finished
from grabp_dist._methods import settings
from grabp_dist._methods.blas import single_threaded_blas
from grabp_dist._methods.exact.effort import Effort
from grabp_dist._methods.exact.spread.matrix import gathered_rows
from grabp_dist._methods.exact.subsystem import Subsystem
from grabp_dist._methods.redundancy.region import Region
from grabp_dist._methods.redundancy.sides import Frame
from grabp_dist._methods.redundancy.sifting import OpenSides, Sift, Sifted
from grabp_dist._methods.refinement.call import Call
from grabp_dist._methods.refinement.loop import Refinement
from grabp_dist._methods.run import RAISE_MEMORY, Method, Run, stalled
from grabp_dist._methods.working_set.feasibility import find_a_point
from grabp_dist._methods.working_set.held_rows import HeldRows

_MOST_COLUMNS = 2000  # one small LP then takes many seconds, and cannot be interrupted
_COPIES = 6  # of the kept sides, on the driver
_SIFTING_STREAM, _START_STREAM = 6, 7
_NO_IDS = np.zeros(0, np.int64)


@dataclass(frozen=True)
class Reduce(Method):
    """Its result lists rows by their positions, and may list absent sides of undecided ones."""

    _if_cut_short = "Sides may be kept that are not needed."

    def _drive(self, run: Run) -> None:
        NeededSides(run).pursue()

    def _unconstrained(self, run: Run) -> Finished:
        run.findings = lambda x, end: {"kept": _NO_IDS, "lower_kept": _NO_IDS}
        return super()._unconstrained(run)


class NeededSides:
    """At every moment, the kept and the open sides together describe the region."""

    def __init__(self, run: Run) -> None:
        self._run, self._budget = run, memory_budget(run.memory_limit)
        self._view = run  # of the rows, in the coordinates in which they are judged
        self._open: dict[int, OpenSides | None] = dict.fromkeys(range(run.layout.chunks_of_a))
        self._kept_ids, self._has_used_tolerance = _NO_IDS, False
        self._needed = 0  # how many of the kept sides are known to be, once no side is open
        if saved := run.state.arrays:
            self._kept_ids, self._has_used_tolerance = saved["kept"][0], bool(saved["loosened"])
            chunks, totals, lengths = saved["open"].tolist()
            spans, bits = pairwise(accumulate(lengths, initial=0)), saved["bits"].tobytes()
            self._open = {
                chunk: OpenSides(bits[start:stop], total) if total else None
                for chunk, total, (start, stop) in zip(chunks, totals, spans, strict=True)
            }
        run.findings, run.ends_at_best = self._findings, True

    def pursue(self) -> NoReturn:
        run = self._run
        frame, bounds = self._frame()
        run.stage = "sift"
        with single_threaded_blas(), closing(Effort(run.engine.threads, run.poll)) as effort:
            region = Region(frame, bounds, effort)
            if len(self._kept_ids):
                region.take_in(self._view.ask(Fetch(run.state.arrays["kept"][1])), self._kept_ids)
            self._settle_open_sides(region)
            if not self._has_used_tolerance and not (wanted := region.essential(True)).all():
                # Sides were dropped on the strength of those that now go, so all are judged again.
                region.keep(wanted, is_same_region=False)
                self._open = dict.fromkeys(range(run.layout.chunks_of_a))
                self._has_used_tolerance = True
                self._settle_open_sides(region)
        self._needed = len(region.kept) - region.doubts
        if region.doubts:
            raise stalled("float64 cannot tell whether some of the sides are implied.")
        raise Finished(Status.FEASIBLE, "The kept sides imply the rest, and all are needed.")

    def _frame(self) -> tuple[Frame, list[Picked]]:
        """About a feasible point, and with the bounds. If there is no point, the run ends."""
        n, given = self._run.layout.columns, self._run.state
        refinement = Refinement(self._run, Call.any_point(n))
        try:
            refinement.pursue()
        except Finished as end:
            self._run.findings = self._findings
            if end.status is not Status.FEASIBLE:
                raise
        if n > _MOST_COLUMNS:
            raise stalled(f"`reduce` judges rows of up to {_MOST_COLUMNS:,} variables.")
        with single_threaded_blas():
            run = self._view = refinement.centred_run()
        state, found = run.state, (given.best_x, given.best_violation)
        (held := HeldRows(run)).sample()
        sample = Subsystem.of(gathered_rows(held.rows), run.layout.first_bound, False, state.rule)
        distances = sample.distances(state.x)
        if np.count_nonzero(distances > -1e-6 * (1 + np.abs(state.x).max())) > n:
            # From a cone's apex, every ray would meet all sides at once.
            state.x = state.x + np.random.default_rng([state.seed, _START_STREAM]).normal(size=n)
            try:
                find_a_point(run)
            except Finished as end:
                if end.status not in (Status.STALLED, Status.INFEASIBLE):
                    raise
            state.x = state.best_x
            self._run.settle_on(*found)
        columns = sample.column_scale() if sample.size else None
        frame = Frame(state.x.copy(), np.ones(n) if columns is None else columns, state.rule.tol)
        return frame, held.bound_rows

    def _settle_open_sides(self, region: Region) -> None:
        unimplied: list[Picked] = []
        pruned_at, has_grown = settings.FEWEST_RAYS, True
        self._save(region)
        while self._open:
            self._run.check_limits()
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

    @property
    def _undecided(self) -> int:
        """A chunk that has not been seen counts by its rows."""
        heights = np.diff(self._run.layout.edges)
        return int(sum(sides.total if sides else heights[k] for k, sides in self._open.items()))

    def _sift(self, region: Region, unimplied: list[Picked]) -> Sifted:
        run, layout, chunks = self._run, self._run.layout, sorted(self._open)
        if 8 * layout.columns * (_COPIES * len(region.kept) + 2 * layout.columns) > self._budget:
            raise stalled(f"the sides that are needed do not fit. {RAISE_MEMORY}")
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

    def _findings(self, x: Any, end: Finished) -> dict[str, Any]:
        if end.status is Status.INFEASIBLE:
            return {}
        ids = np.union1d(self._kept_ids, self._open_ids())
        upper, lower = (ids[ids & 1 == side] >> 1 for side in (0, 1))
        return {"kept": upper, "lower_kept": lower, "_needed": self._needed}
