"""Any point: by GRABP-a while that is quick, and from then on by the exact finish."""

from itertools import chain

import numpy as np

from grabp_dist._blocks.candidates import Candidates
from grabp_dist._blocks.questions import RowNorms
from grabp_dist._core.result import Status
from grabp_dist._core.rows import Rows
from grabp_dist._core.types import Floats
from grabp_dist._engines.job import Finished
from grabp_dist._methods import settings
from grabp_dist._methods.run import Run
from grabp_dist._methods.working_set.goal import Goal
from grabp_dist._methods.working_set.held_rows import MOST_COLUMNS, HeldRows
from grabp_dist._methods.working_set.projections import Projections

_MOST_GRABP_ROUNDS = 4
_SMALL_CONFLICT_QUOTAS = (256, 4096)


class Feasibility(Goal):
    def __init__(self, run: Run) -> None:
        super().__init__(run, HeldRows(run))
        self._grabp_rounds_left = _MOST_GRABP_ROUNDS
        self._columns: Floats | None = None
        self._has_columns = self._moved = self._scanned_part = self._has_iterated = False

    @property
    def is_moving(self) -> bool:
        return self._scanned_part

    def begin(self, x: Floats) -> Floats:
        run, held = self.run, self.held
        if run.state.rule.name == "gap" and not np.array_equal(x, run.state.x):
            run.calibrate_at(run.state.x)
        if held.too_few or held.no_gain or run.layout.columns > MOST_COLUMNS:
            x = self._iterate_on_all(settings.MOMENTUM_PASSES[held.too_few])
            self._grabp_rounds_left = 0
            held.enlarge(held.size * 3 // 2 * held.no_gain)
            if run.layout.columns > MOST_COLUMNS or held.too_few:
                self._look_for_a_small_conflict(x)
        return super().begin(x)

    def solve(self, rows: Rows, x: Floats) -> Floats:
        run, held, start = self.run, self.held, x
        rows = rows.hard()
        with held.whereabouts.engine_for(rows) as engine:
            grabp = Projections(run, held.whereabouts, first_round=held.rounds == 0)
            iterates = grabp.iterates(engine, x)
            _, residual = first = next(iterates)
            run.refuse_contradiction(residual.survey)
            self.subsystem = self.as_subsystem(rows, np.concatenate(engine.ask(RowNorms())))
            # A feasible start must come back unchanged.
            solved = not run.state.calibrated and residual.relative <= run.state.rule.tol
            if not solved and held.bound_rows:
                self._refuse_unreachable_row()
            if not solved and self._grabp_rounds_left:
                run.stage = "grabp"
                x, solved = grabp.solve(
                    self.subsystem, chain([first], iterates), x, held.stands_for
                )
                self._columns, self._has_columns = grabp.columns, True
                self._grabp_rounds_left = (self._grabp_rounds_left - 1) * solved
                x = np.clip(x, *held.bounds)
        self._moved = solved and x is not start
        if solved:
            return x
        if not run.state.calibrated:
            run.state.best_x = x  # the only point so far, should the run end here
        if not self._has_columns:
            self._columns, self._has_columns = self.subsystem.column_scale(), True
        return self.exact_point(self.finish, self.subsystem, self._columns, x)

    def scan(self, x: Floats) -> Candidates:
        offered = self.held.scan_part(x) if self._moved else None
        self._scanned_part = offered is not None
        return self._scan_all(x) if offered is None else offered

    def escalate(self) -> bool:
        if self._finish is None:
            self._grabp_rounds_left, self._has_columns = 0, False
            return True
        return super().escalate()

    def before_dear_steps(self, work: float) -> None:
        from grabp_dist._methods.exact.interior.work import pass_work

        layout = self.run.layout
        if layout.in_memory and not self._has_iterated:
            work *= settings.USUAL_ITERATIONS * (
                1 if self.held.whole else settings.USUAL_ROUNDS / 2
            )
            passes = work / pass_work(self.subsystem.rows.A, layout.all_rows)
            if passes > settings.FEWEST_MOMENTUM_PASSES:
                self._iterate_on_all(passes)

    def _iterate_on_all(self, passes: float) -> Floats:
        from grabp_dist._methods.working_set.momentum import iterate_on_all

        self._has_iterated = True
        return iterate_on_all(self.run, self.held.bounds, passes)

    def _scan_all(self, x: Floats, quota: int | None = None) -> Candidates:
        residual, offered = self.held.scan(x, quota)
        self.run.observe(x, residual, self.iteration_at(x))
        return offered

    def _refuse_unreachable_row(self) -> None:
        """End the run if the bounds alone keep x from meeting a row."""
        subsystem = self.subsystem
        if len(row := subsystem.unreachable_row()):
            part = subsystem.part(np.union1d(row, np.flatnonzero(subsystem.is_bound)))
            self.exact_point(self.new_finish(), part, None, self.run.state.x, subsystem)

    def _look_for_a_small_conflict(self, x: Floats) -> None:
        """Where iteration has stalled on one, its rows are among the most violated."""
        for quota in _SMALL_CONFLICT_QUOTAS:
            if 8 * quota < self.held.size:
                parts = self._scan_all(x, quota).parts
                subsystem = self.as_subsystem(self.held.whereabouts.joined(parts).hard())
                subsystem.whole = False
                self.exact_point(self.new_finish(), subsystem, None, x)


def find_a_point(run: Run) -> None:
    """Leaves a feasible x in the run's state. Any other outcome ends the run."""
    try:
        Feasibility(run).pursue()
    except Finished as end:
        if end.status is not Status.FEASIBLE:
            raise
