"""The solvers take turns on a subproblem, each within a budget of counted work."""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import count, islice
from typing import NamedTuple

import numpy as np

from grabp_dist._core.cached import cached_property
from grabp_dist._core.certificate import CANCELLED
from grabp_dist._core.types import Floats
from grabp_dist._methods import settings
from grabp_dist._methods.effort import Effort
from grabp_dist._methods.placement.policy import Placement
from grabp_dist._methods.run import Outcome, Run
from grabp_dist._methods.solvers.budgets import Budgets
from grabp_dist._methods.solvers.dual.method import DenseDual
from grabp_dist._methods.solvers.duplicates import Merged
from grabp_dist._methods.solvers.interface import Failure, Found, Report, Solver, Subproblem
from grabp_dist._methods.solvers.interior.method import Interior
from grabp_dist._methods.solvers.momentum import Momentum
from grabp_dist._methods.solvers.noise import noise_rows_under
from grabp_dist._methods.solvers.projections import Projections
from grabp_dist._methods.solvers.proofs.farkas import Proof
from grabp_dist._methods.solvers.proofs.optimum import Optimum
from grabp_dist._methods.solvers.proofs.ray import Ray
from grabp_dist._methods.solvers.simplex import Simplex
from grabp_dist._methods.solvers.sparse.method import Library
from grabp_dist._methods.solvers.subsystem import Subsystem, advising
from grabp_dist._methods.solvers.unconstrained import Unconstrained

_SOLVERS_STREAM = 5
_TOO_CLOSE = (
    "the working set is too close to the edge of feasibility, or too badly conditioned, for a "
    "point or a proof to be found in float64."
)

Answer = Optimum | Ray | Failure | Outcome


class Turn(NamedTuple):
    solver: Solver
    budget: Callable[[Subproblem], float]
    returns: bool = False  # Whether it comes again in the next round, although it has failed.
    keeps_scale: bool = True  # Whether it has a warm start that a new column scale would spoil.
    is_final: bool = False  # Whether no other solver can do better, if it fails.


class ColumnScale(NamedTuple):
    columns: Floats | None  # It is None if they are even.
    rows: int  # It was measured on so many.


NO_SCALE = ColumnScale(None, 0)


class Schedule:
    """It serves the subproblems of one solve, which all have a cost or all have none."""

    def __init__(
        self, run: Run, placement: Placement, effort: Effort, on_iterate: Callable[[Floats], None]
    ) -> None:
        self._run, self._placement, self._effort = run, placement, effort
        self._on_iterate, self._budgets = on_iterate, Budgets(run.layout, effort)
        self._turns: list[Turn] = []
        self._later_turns: Iterator[Turn] | None = None  # Most solves need only the first.
        self._first = self._present = 0  # These are places among the turns.
        self._deadline: float | None = None
        self._tightenings, self._was_merged = 0, False
        self.column_scale = NO_SCALE
        self._nearest_miss: tuple[float, Floats | None] = np.inf, None
        self.may_project = self.may_iterate_on_all = True

    @property
    def has_projected(self) -> bool:
        """Whether GRABP found the last point."""
        return bool(self._turns) and isinstance(self._turns[self._present].solver, Projections)

    def solve(
        self, subproblem: Subproblem, may_grow: bool, among: Subsystem | None = None
    ) -> Answer:
        """A proof ends the run. If the rows are a few `among` more, those show what is noise.

        Where only far sides stop x, rows that are not held are likely to do so much sooner. So
        if the working set `may_grow`, a point or a ray that breaks one asks for more rows.
        """
        given, last = subproblem.subsystem, self._turns[self._present] if self._turns else None
        # A basis gives each copy of a row its own weight, and would not suit the merged rows.
        has_basis = (
            last and last.keeps_scale and len(subproblem.basis.active) and not self._was_merged
        )
        merged = None if has_basis else Merged.if_repeated(given)
        self._was_merged = merged is not None
        subsystem = self._tightened(merged.subsystem if merged else given)
        scale = partial(self._scale, subproblem.scale, given.size)
        subproblem = replace(subproblem, subsystem=subsystem, scale=scale)
        while isinstance(found := self._take_turns(subproblem), Optimum | Ray):
            must_admit = not may_grow or (isinstance(found, Optimum) and bool(subproblem.cost))
            if not subproblem.admit_far_sides(found, must_admit):
                break
            if not must_admit:
                is_point = isinstance(found, Optimum)
                return Optimum(found[0], affordable_rows=2 * given.size) if is_point else found
            if subproblem.cost is None:
                self._first, self._deadline = 1, None
        if isinstance(found, Proof):
            among = among or given
            self._run.note_noise(noise_rows_under(among, found.weights_on(among.rows)))
            return self._run.proof(found.numbers, found.weights, found.irreducible)
        if isinstance(found, Optimum) and found.duals is not None:
            self._run.note_noise(noise_rows_under(subsystem, found.duals))
            return found._replace(duals=merged.shared(found.duals)) if merged else found
        return found

    def escalate(self) -> bool:
        """The last answer has failed the verdict's test. Returns whether there is another way."""
        if not self._turns:
            return False
        if self._turns[self._present].returns:
            self._tightenings += 1
            return self._tightenings <= settings.MOST_TIGHTENINGS
        self._first, self._deadline = self._present + 1, None
        return self._turn(self._first) is not None

    def seek_conflict(self, suspects: Subproblem, among: Subsystem | None = None) -> Answer:
        """A search of its own for a point of these rows, which may be a few `among` more."""
        with closing(Schedule(self._run, self._placement, self._effort, self._on_iterate)) as fresh:
            fresh.may_project = fresh.may_iterate_on_all = False
            return fresh.solve(suspects, False, among)

    def close(self) -> None:
        """The solvers refer back to it, so their memory would wait for the garbage collector."""
        self._turns, self._later_turns = [], None

    def _take_turns(self, subproblem: Subproblem) -> Found:
        """A budget is for one optimum, or for the points of all rounds together."""
        if self._later_turns is None:
            self._later_turns = self._for_optima() if subproblem.cost else self._for_points()
        cause, self._nearest_miss = "", (np.inf, None)
        try:
            for place in count(self._first):
                if (turn := self._turn(place)) is None:
                    break
                self._present = place
                if subproblem.cost or self._deadline is None:
                    if not (work := turn.budget(subproblem)):
                        continue
                    self._deadline = self._effort.spent + work
                if not (subproblem.cost or turn.returns):
                    self._first = self._present
                found = turn.solver.solve(subproblem, self._deadline)
                if subproblem.cost and not isinstance(found, Failure):
                    self._run.stage = turn.solver.name  # It may have needed no step.
                if not isinstance(found, Failure) or turn.is_final or found.is_final:
                    return found
                cause, self._deadline = found.cause or cause, None
                subproblem.x = subproblem.x if found.x is None else found.x
                if not turn.returns:
                    self._first = self._present + 1
        finally:
            self._budgets.forget()
        return Failure(cause or self._advice(subproblem))

    def _turn(self, place: int) -> Turn | None:
        self._turns += islice(self._later_turns or (), max(0, place + 1 - len(self._turns)))
        return self._turns[place] if place < len(self._turns) else None

    def _for_points(self) -> Iterator[Turn]:
        projections, budgets = Projections(self._run, self._placement), self._budgets
        yield Turn(projections, lambda _: np.inf if self.may_project else 0.0, keeps_scale=False)
        simplex = Simplex(self._effort, self._rng, self._report("highs"))
        yield Turn(simplex, budgets.first_look)
        if self.may_iterate_on_all:
            yield Turn(Momentum(self._run, self._effort), budgets.momentum)
        yield Turn(simplex, budgets.simplex_for_point)
        yield Turn(self._interior(), budgets.unlimited)
        yield Turn(simplex, budgets.last_resort)

    def _for_optima(self) -> Iterator[Turn]:
        budgets = self._budgets
        yield Turn(DenseDual(self._effort, self._report("dual")), budgets.dense_dual)
        yield Turn(Unconstrained(self._effort), budgets.without_sides, returns=True, is_final=True)
        simplex = Simplex(self._effort, self._rng, self._report("highs"))
        yield Turn(simplex, budgets.simplex_first)
        library = Library(self._effort, self._rng, self._report)
        yield Turn(simplex, partial(budgets.simplex_before_library, library.work))
        yield Turn(library, partial(budgets.library, library.work))
        yield Turn(simplex, budgets.simplex_for_optimum)
        for interior in self._interior(), self._interior(self._start_inside):
            yield Turn(interior, budgets.unlimited, returns=True, keeps_scale=False)
        yield Turn(
            library, partial(budgets.last_library, partial(library.work, is_last_resort=True))
        )
        yield Turn(simplex, budgets.last_vertex, returns=True)

    def _interior(self, start: Callable[[Subproblem], Found] | None = None) -> Interior:
        return Interior(self._budgets.take_estimate, self._rng, self._report("interior"), start)

    def _start_inside(self, subproblem: Subproblem) -> Found:
        """A path often fails because hard rows conflict. Copies of rows have negative numbers."""
        subsystem, x = subproblem.subsystem, subproblem.far_sides.start
        hard = subsystem.without_soft_sides()
        if not len(picks := np.flatnonzero(hard.has_side & (hard.rows.known_numbers >= 0))):
            return Optimum(x)
        hard = hard if len(picks) == hard.size else hard.part(picks)
        return self.seek_conflict(Subproblem(hard, None, x, lambda: subproblem.program.columns))

    def _tightened(self, subsystem: Subsystem) -> Subsystem:
        """A solver whose own test has passed, where the verdict's has not, must aim higher."""
        if not self._tightenings:
            return subsystem
        tol = subsystem.rule.tol
        return subsystem.with_tol(max(tol / 100**self._tightenings, min(tol, 2 * CANCELLED)))

    def _scale(self, measure: Callable[[], Floats | None], rows: int) -> Floats | None:
        """It is measured again for GRABP, and when the rows of a cold start have grown."""
        turn = self._turns[self._present] if self._turns else None
        is_stale = turn and not turn.keeps_scale
        is_stale = is_stale and (
            self.has_projected or rows > settings.RESCALING * self.column_scale.rows
        )
        if is_stale or not self.column_scale.rows:
            self.column_scale = ColumnScale(measure(), rows)
        return self.column_scale.columns

    def _advice(self, subproblem: Subproblem) -> str:
        """A larger tol is advised only if the nearest miss passes at it."""
        subsystem, x = subproblem.subsystem, self._nearest_miss[1]
        for tol in settings.ADVISED_TOLS:
            if x is not None and tol > subsystem.rule.tol and subsystem.with_tol(tol).is_met_by(x):
                return _TOO_CLOSE + advising(tol)
        return _TOO_CLOSE

    def _report(self, stage: str) -> Report:
        def report(x: Floats, violation: float) -> None:
            if violation <= self._nearest_miss[0]:
                self._nearest_miss = violation, x
            self._on_iterate(x)
            self._run.note_step(stage, violation)

        return report

    @cached_property
    def _rng(self) -> np.random.Generator:
        return np.random.default_rng([self._run.state.seed, _SOLVERS_STREAM])
