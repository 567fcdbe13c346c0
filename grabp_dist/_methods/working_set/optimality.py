"""What the calls with an objective share: a floor under the rounds, rays, and the best x so far."""

from contextlib import suppress
from dataclasses import replace
from typing import NoReturn

import numpy as np

from grabp_dist._blocks.candidates import Candidates
from grabp_dist._blocks.questions import Residual
from grabp_dist._blocks.rays import RayScan
from grabp_dist._core.certificate import CANCELLED
from grabp_dist._core.duality import RAY_TOL, ray_flaw
from grabp_dist._core.problem import Objective
from grabp_dist._core.result import Status
from grabp_dist._core.types import Floats
from grabp_dist._engines.job import Finished
from grabp_dist._methods import settings
from grabp_dist._methods.exact.duplicates import Merged
from grabp_dist._methods.exact.far_sides import FarSides
from grabp_dist._methods.exact.finish import Finish
from grabp_dist._methods.exact.interior.work import pass_work, rows_worth_holding
from grabp_dist._methods.exact.noise import noise_rows_under
from grabp_dist._methods.exact.program import Cost, Program
from grabp_dist._methods.exact.proofs.optimum import Optimum
from grabp_dist._methods.exact.proofs.ray import Ray
from grabp_dist._methods.exact.subsystem import Subsystem
from grabp_dist._methods.run import Run, stalled
from grabp_dist._methods.working_set.feasibility import find_a_point
from grabp_dist._methods.working_set.goal import Goal
from grabp_dist._methods.working_set.held_rows import MOST_COLUMNS, HeldRows

_MOST_TRIES = 3
_CUT_SHORT = (Status.TIME_LIMIT, Status.INTERRUPTED, Status.STALLED)
_WORK_PER_KEPT_ENTRY = 1000  # so that the iterates that are kept take little memory


class Optimising(Goal):
    has_objective = True
    sums_rows = False  # whether every row has a part in the objective

    def __init__(self, run: Run, held: HeldRows) -> None:
        super().__init__(run, held)
        self.optimum: Optimum | None = None
        self.ray: Floats | None = None
        self._columns: Floats | None = None
        self._scaled_for = 0  # the size of the working set by which the columns were scaled
        self._distance = 0.0  # of the last x, past the worst hard side
        self._tries = 0
        self._iterates: list[Floats] = []  # of the subproblems, unmeasured
        self._failures, self._was_unfinished, self._expects_many = 0, False, True
        # Where the optimum is nearly flat, x would run to wherever rows had been dropped.
        run.ends_at_best = held.keeps_all = True
        if run.layout.columns > MOST_COLUMNS:  # a round then costs far more than holding rows does
            held.enlarge(run.layout.rows)

    def pursue(self) -> NoReturn:
        start = np.clip(self.run.state.x, *self.held.bounds)
        try:
            super().pursue()
        except Finished as end:
            if end.status in _CUT_SHORT:
                self._take_a_last_look(start)
            raise

    def begin(self, x: Floats) -> Floats:
        run, state = self.run, self.run.state
        if state.best_error <= state.rule.tol and run.best_value == np.inf:
            run.best_value = self.appraise(state.best_x)[1]  # a checkpoint does not keep it
        x, held = super().begin(x), self.held
        if not held.whole and self.run.layout.in_memory | self.sums_rows:
            rows = held.rows
            self.as_subsystem(rows)  # which checks them
            if held.take_all_within(rows_worth_holding(rows, self.sums_rows, self.effort)):
                held.sample()
        return x

    def appraise(self, x: Floats) -> tuple[Residual, float]:
        """x's residual and objective on all rows, with no effect on the rounds."""
        raise NotImplementedError

    def new_finish(self) -> Finish:
        finish = super().new_finish()
        finish.on_iterate = self._keep_iterate
        return finish

    @property
    def is_moving(self) -> bool:
        return self._was_unfinished

    @property
    def wanted_rows(self) -> int:
        layout, wanted = self.run.layout, super().wanted_rows
        if layout.in_memory:
            return wanted
        return max(wanted, min(layout.rows // settings.LOADING, settings.GROWTH * self.held.size))

    @property
    def roughness(self) -> float:
        """While many rows are still to come, a sample's optimum need not be exact."""
        return settings.ROUGHNESS if self._expects_many and not self.held.whole else 0.0

    def column_scale(self, subsystem: Subsystem) -> Floats | None:
        return subsystem.scale_by_largest() if self.sums_rows else subsystem.column_scale()

    def escalate(self) -> bool:
        """The solver's own test has passed where the verdict's has not, so it aims higher."""
        self._tries += 1
        return self._tries <= _MOST_TRIES

    def review_offer(self, offered: Candidates) -> Candidates:
        """A round must cut the largest violation, or the set grows; so rounds cannot be many."""
        earlier, self._distance = self._distance, float(offered.distances.max(initial=0))
        self._expects_many &= len(offered.violated()) >= self.run.layout.columns
        if 0 < earlier < 2 * self._distance:
            self.held.enlarge(2 * self.held.size * (not self.run.is_feasible))
            self._expects_many = False
        return offered

    def start_for(self, subsystem: Subsystem, objective: Objective, x: Floats) -> Floats:
        """Slight curvature turns a sample's ray into a far optimum. From there, x would stay far
        out in every direction of which the objective takes no notice.
        """
        if objective.hessian is None or not self.held.rounds:
            return x
        home = np.clip(self.run.x0, *self.held.bounds)
        usual, now = np.abs(subsystem.distances(home)), subsystem.distances(x).max(initial=0)
        return home if now > settings.FAR * usual.max(initial=0, where=usual < np.inf) > 0 else x

    def vantage(self, x: Floats) -> Floats:
        if self.ray is None:
            return x
        ray = self.ray[: len(x)] / np.abs(self.ray).max()
        return np.asarray(x + 1e9 * (1 + np.abs(x).max()) * ray)

    def optimise(
        self, subsystem: Subsystem, cost: Cost, x: Floats, plain: Subsystem | None = None
    ) -> Floats:
        """Sets `optimum` or `ray`, or else grows the working set. A conflict ends the run.

        If the subsystem has variables of its own, a conflict is sought in the `plain` one.
        """
        if self._scaled_for < self.held.size:
            self._columns, self._scaled_for = self.column_scale(subsystem), self.held.size
        cost, n = replace(cost, roughness=self.roughness), self.run.layout.columns
        tol = subsystem.rule.tol
        tol = max(tol / 100**self._tries, min(tol, 2 * CANCELLED))
        if tol < subsystem.rule.tol:
            subsystem = subsystem.with_tol(tol)
        merged = Merged.if_repeated(subsystem) if self.sums_rows else None
        subsystem = merged.subsystem if merged else subsystem
        far = FarSides(subsystem, x)
        program, x = Program(far.near, self._columns, cost), far.start

        def inside() -> Floats:
            hard = (plain or subsystem).hard()
            if not hard.size:
                return x
            point = self.exact_point(self.new_finish(), hard, program.columns[:n], x[:n])
            return np.append(point, x[n:])

        found = self.finish.optimum(program, x, inside)
        while self._admits_far_sides(far, found):
            found = self.finish.optimum(Program(far.near, self._columns, cost), x, inside)
        if isinstance(found, Optimum) and found.duals is not None:
            self.run.note_noise(noise_rows_under(subsystem, found.duals))
            found = found._replace(duals=merged.shared(found.duals)) if merged else found
        self.optimum = found if isinstance(found, Optimum) else None
        self.ray = found.direction if isinstance(found, Ray) else None
        self._was_unfinished = isinstance(found, str) or bool(cost.roughness)
        if isinstance(found, str):
            self._failures += 1
            if self.held.whole or self._failures > _MOST_TRIES:
                raise stalled(found)
            self.held.enlarge(settings.GROWTH * self.held.size)
        return self.optimum.x if self.optimum else x

    def _admits_far_sides(self, far: FarSides, found: Optimum | Ray | str) -> bool:
        if isinstance(found, str):
            return False
        if isinstance(found, Ray):
            broken = far.broken_by(found.direction / np.abs(found.direction).max() * 1e200)
        else:
            broken = far.broken_by(found.x)
        if broken is None or (isinstance(found, Ray) and self.grow()):
            return False
        far.admit(broken)
        return True

    def scan_ray(self, objective: Objective, penalty: str) -> Candidates:
        """Rows that stop the working set's ray. If none does, any feasible x ends the run."""
        assert self.ray is not None
        run, tol = self.run, self.run.state.rule.tol
        ray = self.ray[: run.layout.columns]
        ray = ray / np.abs(ray).max()
        question = RayScan(ray, RAY_TOL, penalty, self.held.shortlist())
        slope, offered = self.held.ask(question, self.rows_in_use(before_scan=True))
        run.count(run.layout.all_rows)
        run.poll()
        if ray_flaw(objective, ray, slope, tol, run.layout.first_bound, RAY_TOL) is None:
            self.ray = ray
            self._end_unbounded()
        self.held.enlarge(2 * self.held.size * (self.held.rounds > 0))
        return offered.best(self.held.quota)

    def _end_unbounded(self) -> NoReturn:
        self.run.best_value = np.inf  # the point that goes with the ray is the one to be found
        find_a_point(self.run)
        message = (
            "x is feasible, and stays so along the ray while the objective improves without end."
        )
        raise Finished(Status.UNBOUNDED, message)

    def _keep_iterate(self, x: Floats) -> None:
        """Which iterates are kept rests on counted work, so a longer run keeps these and more."""
        layout, spent = self.run.layout, self.effort.spent
        if not (layout.in_memory or self.held.whole):
            return
        work = pass_work(self.held.rows.A, layout.all_rows) + _WORK_PER_KEPT_ENTRY * len(x)
        if len(self._iterates) * work <= settings.LAST_LOOK[0] + spent * settings.LAST_LOOK[1]:
            self._iterates.append(np.clip(x[: layout.columns], *self.held.bounds))

    def _take_a_last_look(self, start: Floats) -> None:
        """At the start and the solver's iterates, if all rows are at hand."""
        run, held = self.run, self.held
        if self._iterates:
            is_copy = not (run.layout.in_memory or held.whereabouts.is_spread)
            with suppress(Finished), run.winding_up(held.rows if is_copy else None):
                for x in [start, *self._iterates]:
                    self._offer(x)
        run.state.x = run.state.best_x  # from which a checkpoint goes on

    def _offer(self, x: Floats) -> None:
        residual, value = self.appraise(x)
        self.run.offer(x, residual.relative, residual.largest, value)


def bound_remark(bound: float, maximise: bool) -> str:
    side, value = ("most", -bound) if maximise else ("least", bound)
    return f" The optimum is at {side} {value:.10g}."
