"""The work that each solver may do on a subproblem. With none, its turn is skipped."""

from collections.abc import Callable

import numpy as np

from grabp_dist._engines.protocol import Layout
from grabp_dist._methods import settings
from grabp_dist._methods.effort import Effort
from grabp_dist._methods.placement.matrix import is_cheap_to_gather, is_dense
from grabp_dist._methods.solvers import simplex
from grabp_dist._methods.solvers.dual import method as dual
from grabp_dist._methods.solvers.highs_model import pivot_work
from grabp_dist._methods.solvers.interface import Subproblem
from grabp_dist._methods.solvers.interior.work import LITTLE_WORK, Work, dense_iteration, pass_work
from grabp_dist._methods.solvers.program import Program

Estimate = Callable[[Program], float]


class Budgets:
    """Most are multiples of what an iteration of the interior-point method would cost."""

    def __init__(self, layout: Layout, effort: Effort) -> None:
        self._layout, self._effort = layout, effort
        self._estimate: Work | None = None

    def take_estimate(self, subproblem: Subproblem) -> Work:
        """It includes the plan for a factor, which the interior-point method then uses up."""
        self._iteration(subproblem.program)
        estimate, self._estimate = self._estimate, None
        assert estimate
        return estimate

    def forget(self) -> None:
        self._estimate = None

    def unlimited(self, subproblem: Subproblem) -> float:
        return np.inf

    def last_resort(self, subproblem: Subproblem) -> float:
        return settings.LAST_RESORT_WORK

    def first_look(self, subproblem: Subproblem) -> float:
        """On short rows an easy answer may come sooner than an estimate of the work."""
        program = subproblem.program
        is_wanted = simplex.has_short_rows(program) and not simplex.is_lp_model(program)
        return is_wanted * _glance(program)

    def momentum(self, subproblem: Subproblem) -> float:
        program, layout = subproblem.program, self._layout
        if simplex.is_lp_model(program) or not layout.in_memory:
            return 0.0
        rounds = 1 if program.subsystem.whole else settings.USUAL_ROUNDS / 2
        work = self._iteration(program) * settings.USUAL_ITERATIONS * rounds
        passes = work / pass_work(program.subsystem.rows.A, layout.all_rows)
        return work * (passes > settings.FEWEST_MOMENTUM_PASSES)

    def simplex_for_point(self, subproblem: Subproblem) -> float:
        if simplex.is_lp_model(program := subproblem.program):
            return self._for_lp_model(program)
        work = settings.SIMPLEX_ITERATIONS * self._iteration(program)
        return work * (simplex.has_short_rows(program) and simplex.usual_work(program) < 2 * work)

    def dense_dual(self, subproblem: Subproblem) -> float:
        subsystem, n = subproblem.subsystem, len(subproblem.x)
        A, is_large = subsystem.rows.A, n > settings.FEW_COLUMNS
        if n > settings.MOST_DUAL_COLUMNS or not (A.size and is_cheap_to_gather(A)):
            return 0.0
        is_linear = subproblem.cost and not subproblem.cost.is_quadratic
        if is_large and is_linear and not is_dense(A) and _suits_simplex(subproblem.program):
            return 0.0
        is_boxed = bool(is_linear and subproblem.cost and subsystem.stops(subproblem.cost.linear))
        if subsystem.whole or (subproblem.broken is not None and not is_boxed):
            iterations = settings.DUAL_ITERATIONS_ONCE
        else:
            iterations = settings.DUAL_ITERATIONS[is_boxed]
        work = iterations * dense_iteration(subsystem)
        return work * (dual.usual_work(subproblem, is_boxed) < work)

    def without_sides(self, subproblem: Subproblem) -> float:
        return 0.0 if len(subproblem.program.constraints.row) else np.inf

    def simplex_first(self, subproblem: Subproblem) -> float:
        """From the bounds an easy answer may come sooner than an estimate of the work."""
        program = subproblem.program
        if not _suits_simplex(program):
            return 0.0
        if simplex.is_lp_model(program):
            rows = np.count_nonzero(~program.subsystem.is_bound)
            if settings.WIDE * rows < len(program.columns):
                return self._for_lp_model(program)
            return float(settings.SIMPLEX_PER_ENTRY * program.W.size + 2 * LITTLE_WORK)
        return _glance(program) + settings.FIRST_LOOK_FROM_BOUNDS

    def simplex_before_library(self, library: Estimate, subproblem: Subproblem) -> float:
        """A library's work is far more predictable, and so bounds what can be lost here."""
        if not (_suits_simplex(subproblem.program) and (work := self._usual(library, subproblem))):
            return 0.0
        return max(0.0, settings.SIMPLEX_SHARE * work - self.simplex_first(subproblem))

    def library(self, library: Estimate, subproblem: Subproblem) -> float:
        """If its first answer to an LP is no proof, the simplex method is the better hope."""
        if not self._usual(library, subproblem):
            return 0.0
        return LITTLE_WORK / 100 if _suits_simplex(subproblem.program) else np.inf

    def simplex_for_optimum(self, subproblem: Subproblem) -> float:
        if not _suits_simplex(program := subproblem.program):
            return 0.0
        if simplex.is_lp_model(program):
            return self._for_lp_model(program)
        return settings.DUAL_ITERATIONS_ONCE * self._iteration(program)

    def last_library(self, estimate: Estimate, subproblem: Subproblem) -> float:
        work = estimate(subproblem.program)
        return np.inf if work <= settings.LAST_RESORT_WORK + self._effort.spent else 0.0

    def last_vertex(self, subproblem: Subproblem) -> float:
        """A path that fails is no reason for a vertex to. It may have as much work again."""
        program = subproblem.program
        assert program.cost
        work, rows = max(self._effort.spent, settings.LEAST_LAST_TRY), len(program.rows)
        if program.cost.is_quadratic or not program.subsystem.whole:
            return 0.0
        return work * (not program.is_soft or rows * pivot_work(rows, 0) <= 10 * work)

    def _usual(self, library: Estimate, subproblem: Subproblem) -> float:
        """A library's work; or 0 where its factor fills in, and our own method is quicker."""
        if (work := library(subproblem.program)) <= settings.LEAST_LAST_TRY or work == np.inf:
            return work if work < np.inf else 0.0
        iteration = self._iteration(subproblem.program)
        assert self._estimate
        steps = settings.LIBRARY_ITERATIONS[not self._estimate.normal.factored]
        return work * (work <= steps * iteration)

    def _for_lp_model(self, program: Program) -> float:
        return settings.LP_ITERATIONS[not is_dense(program.W)] * self._iteration(program)

    def _iteration(self, program: Program) -> float:
        if not (self._estimate and self._estimate.program is program):
            self._estimate = Work(program, self._effort)
        return self._estimate.iteration


def _glance(program: Program) -> float:
    return float(settings.FIRST_LOOK_PER_ENTRY * program.W.size + 2 * LITTLE_WORK)


def _suits_simplex(program: Program) -> bool:
    """Whether the cost is linear, and the model is not tall or is wide and starts from bounds."""
    if program.cost is None or program.cost.is_quadratic:
        return False
    is_wide = len(program.columns) > settings.MOST_DUAL_COLUMNS
    return (is_wide and simplex.is_boxed(program)) or simplex.is_lp_model(program)
