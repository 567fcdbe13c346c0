"""The calls that run on a working set, as methods. Each loads only what its goal needs."""

from dataclasses import dataclass

import numpy as np

from grabp_dist._core.certificate import Certificate
from grabp_dist._core.problem import Objective
from grabp_dist._core.result import Status
from grabp_dist._engines.job import Finished
from grabp_dist._methods.run import Method, Run
from grabp_dist._methods.working_set.feasibility import Feasibility

PENALTIES = ("sum", "squares", "max", "count")


@dataclass(frozen=True)
class WorkingSet(Method):
    """GRABP on a working set of rows, with an exact finish that can prove infeasibility."""

    def _drive(self, run: Run) -> None:
        Feasibility(run).pursue()


@dataclass(frozen=True)
class Nearest(Method):
    _if_cut_short = "x is not the nearest point."

    def _drive(self, run: Run) -> None:
        from grabp_dist._methods.working_set.best_points import NearestPoint

        NearestPoint(run).pursue()


@dataclass(frozen=True)
class Minimize(Method):
    objective: Objective

    _if_cut_short = "x is not the optimum, and may break rows."

    def _drive(self, run: Run) -> None:
        from grabp_dist._methods.working_set.best_points import CheapestPoint

        CheapestPoint(run, self.objective).pursue()

    def _unconstrained(self, run: Run) -> Finished:
        cost, found = self.objective.to_minimise, {"objective": self.objective.at(run.state.x)}
        if cost.any():
            run.findings = lambda x, end: found | {"ray": -cost / np.abs(cost).max()}
            return Finished(Status.UNBOUNDED, "There are no constraints.")
        duals = Certificate(np.zeros(0, np.int64), np.zeros(0))
        run.findings = lambda x, end: found | {"duals": duals}
        return Finished(Status.OPTIMAL, "There are no constraints, and there is no cost.")


@dataclass(frozen=True)
class Relax(Minimize):
    penalty: str

    _if_cut_short = "x is the best compromise so far."
    _if_infeasible = "These rows are hard; give one of them a finite weight."

    def _drive(self, run: Run) -> None:
        from grabp_dist._methods.working_set.relaxation.fewest import FewestBroken
        from grabp_dist._methods.working_set.relaxation.largest import LeastLargest
        from grabp_dist._methods.working_set.relaxation.total import LeastTotal

        goal = {"max": LeastLargest, "count": FewestBroken}.get(self.penalty, LeastTotal)
        goal(run, self.objective, self.penalty).pursue()

    def _unconstrained(self, run: Run) -> Finished:
        end, findings = super()._unconstrained(run), run.findings
        run.findings = lambda x, end: findings(x, end) | {"violated": np.zeros(0, np.int64)}
        return end
