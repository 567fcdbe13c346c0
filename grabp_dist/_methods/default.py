"""The calls of the default method."""

from contextlib import closing
from dataclasses import dataclass

import numpy as np

from grabp_dist._core.blas import single_threaded_blas
from grabp_dist._core.certificate import Certificate
from grabp_dist._core.loss import LOSSES, Loss
from grabp_dist._core.memory import memory_budget
from grabp_dist._core.problem import Objective
from grabp_dist._core.result import Status
from grabp_dist._engines.job import Stopped
from grabp_dist._methods.effort import Effort
from grabp_dist._methods.refinement.loop import Refinement
from grabp_dist._methods.run import Method, Outcome, Run, stalled
from grabp_dist._methods.working_set.task import Task


@dataclass(frozen=True)
class WorkingSet(Method):
    """GRABP on a working set of rows, and then exact solvers that can prove infeasibility."""

    _starts_warm = _takes_operators = True

    def _drive(self, run: Run) -> Outcome:
        return Refinement(run, Task.any_point(run.layout.columns)).outcome()


@dataclass(frozen=True)
class Nearest(Method):
    _starts_warm = _takes_operators = True
    _if_cut_short = "x is not the nearest point."

    def _drive(self, run: Run) -> Outcome:
        return Refinement(run, Task.nearest_point(run.x0)).outcome()


@dataclass(frozen=True)
class Minimize(Method):
    objective: Objective

    _starts_warm = _takes_operators = True
    _if_cut_short = "x is not the optimum, and may break rows."

    def _drive(self, run: Run) -> Outcome:
        return Refinement(run, Task(self.objective, optimises=True)).outcome()

    def _unconstrained(self, run: Run) -> Outcome:
        from grabp_dist._methods.solvers.convexity import made_convex
        from grabp_dist._methods.solvers.proofs.ray import Ray
        from grabp_dist._methods.solvers.unconstrained import TOO_FLAT, unconstrained_optimum

        state, objective, found = run.state, self.objective, None
        try:
            objective = made_convex(objective, run.poll, run.memory_limit)
            with single_threaded_blas(), closing(Effort(1, run.poll)) as effort:
                effort.memory = memory_budget(run.memory_limit)
                found = unconstrained_optimum(objective, state.x, state.rule.tol, effort)
            end = stalled(TOO_FLAT)
        except Stopped as stop:
            end = Outcome.of_stop(stop)
        if isinstance(found, Ray):
            ray = found.direction / np.abs(found.direction).max()
            end = Outcome(Status.UNBOUNDED, "There are no constraints.", fields={"ray": ray})
        elif found is not None:
            state.x = state.best_x = found
            end = Outcome(Status.OPTIMAL, "There are no constraints, and x is of least cost.")
            end = end.extended(duals=Certificate(np.zeros(0, np.int64), np.zeros(0)))
        return end.extended(objective=objective.at(state.best_x))


@dataclass(frozen=True)
class Relax(Minimize):
    penalty: str

    _if_cut_short = "x is the best compromise so far."
    _if_infeasible = "These rows are hard; give one of them a finite weight."

    @property
    def _loss(self) -> Loss:
        return LOSSES[self.penalty]

    def _drive(self, run: Run) -> Outcome:
        return Refinement(run, Task(self.objective, self._loss, optimises=True)).outcome()

    def _unconstrained(self, run: Run) -> Outcome:
        return super()._unconstrained(run).extended(violated=np.zeros(0, np.int64))
