"""The one loop: solve a few rows, scan them all, take in those that matter, and repeat."""

import math
from contextlib import ExitStack
from functools import cached_property
from typing import TYPE_CHECKING, NoReturn

import numpy as np

from grabp_dist._blocks.candidates import NO_CANDIDATES, Candidates
from grabp_dist._blocks.questions import Measure, RowNorms
from grabp_dist._core.rows import Rows
from grabp_dist._core.types import Floats, Indices
from grabp_dist._methods.blas import single_threaded_blas
from grabp_dist._methods.exact.effort import Effort
from grabp_dist._methods.exact.far_sides import FarSides
from grabp_dist._methods.exact.noise import noise_rows_under
from grabp_dist._methods.exact.subsystem import LOOSE_TOL, ROUNDING, Subsystem, advising
from grabp_dist._methods.geometry.specimen import rare_rows, specimen_from, stacked_rows
from grabp_dist._methods.run import RAISE_MEMORY, Run, stalled
from grabp_dist._methods.stopping import Rule
from grabp_dist._methods.working_set.held_rows import HeldRows

if TYPE_CHECKING:
    from grabp_dist._methods.exact.finish import Finish

_MOST_IDLE_ROUNDS = 200
_LARGER_TOLS = (1e-8, LOOSE_TOL, 1e-3, 1e-2)
_MOST_GROWTH = 8  # of the working set in a round
NO_ROOM = "x has stopped improving, with room for {:,} rows in the working set. " + RAISE_MEMORY
TOO_CLOSE = (
    "the working set is too close to the edge of feasibility, or too badly conditioned, for a "
    "point or a proof to be found in float64."
)


class Goal:
    """What a call is after. Its steps end the run, by raising `Finished`, when they reach it."""

    has_objective = False

    def __init__(self, run: Run, held: HeldRows) -> None:
        self.run, self.held = run, held
        self.subsystem: Subsystem  # the held rows, as `solve` last saw them
        self.flaw: str | None = None  # why the last dual weights proved nothing
        self.is_nearly_proved = True  # whether they would do at LOOSE_TOL
        self._finish: Finish | None = None
        self._resources = ExitStack()

    def pursue(self) -> NoReturn:
        state, held = self.run.state, self.held
        with single_threaded_blas(), self._resources:
            self.effort.memory = held.spare_bytes
            x = self.begin(np.clip(state.x, *held.bounds))
            self._look_at_the_sample()
            least, idle = math.inf, 0
            while True:
                self.effort.memory = held.spare_bytes
                held.whereabouts.trim([held.rows, *self.rows_in_use(before_scan=False)])
                size, x = held.size, self.solve(held.rows, x)
                has_grown = held.size > size
                held.enlarge(self.wanted_rows)
                held.look_from(self.subsystem, x)
                offered = self.scan(x)
                news = held.renew(self.subsystem, self.vantage(x), offered, self.needed)
                least, idle = state.best_error, 0 if state.best_error < least else idle + 1
                if not (news or has_grown or self.is_moving) or idle > _MOST_IDLE_ROUNDS:
                    if not self.escalate():
                        raise stalled(NO_ROOM.format(held.capacity) if news else self._cause())
                    idle = 0
                del self.subsystem, offered  # before the next round's rows are gathered

    def _look_at_the_sample(self) -> None:
        run, held = self.run, self.held
        if held.whole and not self.has_objective:
            return  # a specimen is seldom needed then, and is quickly had
        specimen = specimen_from(held.rows, run.layout.first_bound)
        rare = rare_rows(run.engine, specimen)
        if look := run.on_first_specimen:
            run.on_first_specimen = None
            look(stacked_rows(specimen, rare))
        if len(rare.upper) and not held.whole:
            held.take_in(rare.known_numbers)

    def begin(self, x: Floats) -> Floats:
        """Fill the working set."""
        run = self.run
        measure_first = run.state.calibrated or run.state.rule.name == "gap"
        measure_first |= run.limits.max_iter == 0
        self.held.sample(self.scan(x) if measure_first else NO_CANDIDATES)
        return x

    def solve(self, rows: Rows, x: Floats) -> Floats:
        """The goal on these rows alone, starting from x."""
        raise NotImplementedError

    def scan(self, x: Floats) -> Candidates:
        """Judge x on all rows."""
        raise NotImplementedError

    def rows_in_use(self, before_scan: bool) -> list[Rows]:
        """Those beside the held ones that will be read in this round, or after its scan."""
        return []

    def vantage(self, x: Floats) -> Floats:
        """The point whose nearest rows are to stay."""
        return x

    def escalate(self) -> bool:
        """The same rows have come back. Returns whether there is another way to solve them."""
        return self.finish.escalate()

    @property
    def is_moving(self) -> bool:
        """Whether another round is worth while even with no new row."""
        return False

    @property
    def wanted_rows(self) -> int:
        """For the next round."""
        affordable = self._finish.affordable_rows if self._finish else 0
        return min(affordable, _MOST_GROWTH * self.held.size)

    @property
    def needed(self) -> Indices:
        return self._finish.needed if self._finish else np.zeros(0, np.int64)

    @property
    def finish(self) -> "Finish":
        if self._finish is None:
            self._finish = self.new_finish()
            self._finish.before_dear_steps = self.before_dear_steps
        return self._finish

    def before_dear_steps(self, work: float) -> None:
        """The search for a point is about to take steps of so much work each."""

    def new_finish(self) -> "Finish":
        from grabp_dist._methods.exact.finish import Finish

        return Finish(self.effort, self.run.state.seed, self.run.note_step)

    def iteration_at(self, x: Floats) -> int:
        state = self.run.state
        return state.iteration + (not np.array_equal(x, state.x))

    def as_subsystem(self, rows: Rows, norms: Floats | None = None) -> Subsystem:
        """Without `norms` the rows are checked here, for those of a sample have not been."""
        run, state = self.run, self.run.state
        if norms is None and len(rows.upper):
            with self.held.whereabouts.engine_for(rows) as engine:
                question = Measure(np.zeros(run.layout.columns), state.rule.tol, survey=True)
                run.refuse_contradiction(engine.ask(question).survey)
                norms = np.concatenate(engine.ask(RowNorms()))
        rule = state.rule if state.calibrated else Rule("rows", state.rule.tol)
        norms = np.zeros(0) if norms is None else norms
        return Subsystem(rows, norms, run.layout.first_bound, self.held.whole, rule)

    def exact_point(
        self,
        finish: "Finish",
        subsystem: Subsystem,
        columns: Floats | None,
        x: Floats,
        among: Subsystem | None = None,
    ) -> Floats:
        """A point of the subsystem, which may be a few `among` more rows.

        A proof that it has none ends the run.
        """
        from grabp_dist._methods.exact.program import Program
        from grabp_dist._methods.exact.proofs.farkas import Proof

        far = FarSides(subsystem, x)
        found = finish.point(Program(far.near, columns, None), far.start)
        while isinstance(found, np.ndarray) and (broken := far.broken_by(found)) is not None:
            if self.grow():
                return found
            far.admit(broken)
            finish = self.new_finish()
            found = finish.point(Program(far.near, columns, None), found)
        if isinstance(found, Proof):
            among = among or subsystem
            self.run.note_noise(noise_rows_under(among, found.weights_on(among.rows)))
            raise self.run.proof(found.numbers, found.weights, found.irreducible)
        if found is None:
            x, larger = finish.nearest_miss, (t for t in _LARGER_TOLS if t > subsystem.rule.tol)
            tol = next((tol for tol in larger if subsystem.with_tol(tol).is_met_by(x)), None)
            raise stalled(TOO_CLOSE + advising(tol) if tol else TOO_CLOSE)
        return found

    def grow(self) -> bool:
        """Where only far sides stop x, rows that are not held are likely to do so much sooner.

        Returns whether the next round will have more of them.
        """
        size = self.held.size
        self.held.enlarge(2 * size)
        return self.held.size > size

    def _cause(self) -> str:
        """Of a stall in which the same rows keep coming back."""
        state = self.run.state
        cause = f"the dual weights fall short of a proof: {self.flaw}." if self.flaw else ROUNDING
        is_near = self.is_nearly_proved and max(state.best_error, state.rule.tol) < LOOSE_TOL
        return cause + advising(LOOSE_TOL) * is_near

    @cached_property
    def effort(self) -> Effort:
        effort = Effort(self.run.engine.threads, self.run.poll)
        self._resources.callback(effort.close)
        return effort
