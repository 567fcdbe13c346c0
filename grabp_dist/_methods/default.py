"""The calls of the default method."""

from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from grabp_dist._core.certificate import Certificate
from grabp_dist._core.memory import memory_budget
from grabp_dist._core.problem import Objective
from grabp_dist._core.result import Status
from grabp_dist._engines.job import Finished
from grabp_dist._methods.blas import single_threaded_blas
from grabp_dist._methods.exact.effort import Effort
from grabp_dist._methods.refinement.call import Call
from grabp_dist._methods.refinement.loop import Refinement
from grabp_dist._methods.run import Method, Run, stalled

PENALTIES = ("sum", "squares", "max", "count")


@dataclass(frozen=True)
class WorkingSet(Method):
    """GRABP on a working set of rows, with an exact finish that can prove infeasibility."""

    def _drive(self, run: Run) -> None:
        Refinement(run, Call.any_point(run.layout.columns)).pursue()


@dataclass(frozen=True)
class Nearest(Method):
    _if_cut_short = "x is not the nearest point."

    def _drive(self, run: Run) -> None:
        Refinement(run, Call.nearest_point(run.x0)).pursue()


@dataclass(frozen=True)
class Minimize(Method):
    objective: Objective

    _if_cut_short = "x is not the optimum, and may break rows."

    def _drive(self, run: Run) -> None:
        Refinement(run, Call(self.objective, optimises=True)).pursue()

    def _unconstrained(self, run: Run) -> Finished:
        from grabp_dist._methods.exact.convexity import made_convex
        from grabp_dist._methods.exact.proofs.ray import Ray
        from grabp_dist._methods.exact.unconstrained import TOO_FLAT, unconstrained_optimum

        state, evidence = run.state, dict[str, Any]()
        objective = self.objective
        run.findings = lambda x, end: {"objective": objective.at(x), **evidence}
        objective = made_convex(objective, run.poll, run.memory_limit)
        with single_threaded_blas(), closing(Effort(1, run.poll)) as effort:
            effort.memory = memory_budget(run.memory_limit)
            found = unconstrained_optimum(objective, state.x, state.rule.tol, effort)
        if found is None:
            return stalled(TOO_FLAT)
        if isinstance(found, Ray):
            evidence["ray"] = found.direction / np.abs(found.direction).max()
            return Finished(Status.UNBOUNDED, "There are no constraints.")
        state.x = state.best_x = found
        evidence["duals"] = Certificate(np.zeros(0, np.int64), np.zeros(0))
        return Finished(Status.OPTIMAL, "There are no constraints, and x is of least cost.")


@dataclass(frozen=True)
class Relax(Minimize):
    penalty: str

    _if_cut_short = "x is the best compromise so far."
    _if_infeasible = "These rows are hard; give one of them a finite weight."

    def _drive(self, run: Run) -> None:
        Refinement(run, Call(self.objective, self.penalty, optimises=True)).pursue()

    def _unconstrained(self, run: Run) -> Finished:
        end, findings = super()._unconstrained(run), run.findings
        run.findings = lambda x, end: findings(x, end) | {"violated": np.zeros(0, np.int64)}
        return end
