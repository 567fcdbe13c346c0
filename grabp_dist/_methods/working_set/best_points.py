"""The nearest point and the cheapest. Each round's x is the best for some of the rows, so the
first that meets them all is the best of all.
"""

from functools import partial
from typing import Any

import numpy as np

from grabp_dist._blocks.candidates import Candidates
from grabp_dist._blocks.questions import Residual
from grabp_dist._core.certificate import Certificate, certificate_of, used_sides
from grabp_dist._core.duality import bound_flaw
from grabp_dist._core.problem import Objective
from grabp_dist._core.result import Status
from grabp_dist._core.rows import Rows, no_rows, take_rows
from grabp_dist._core.types import Floats
from grabp_dist._engines.job import Finished
from grabp_dist._methods.exact.program import Cost
from grabp_dist._methods.exact.spread.matrix import gathered_rows
from grabp_dist._methods.exact.subsystem import LOOSE_TOL
from grabp_dist._methods.run import NEAREST_FOUND, Run
from grabp_dist._methods.working_set.held_rows import HeldRows
from grabp_dist._methods.working_set.optimality import Optimising, bound_remark


class BestPoint(Optimising):
    def __init__(self, run: Run, held: HeldRows, cost: Cost) -> None:
        super().__init__(run, held)
        self.cost = cost
        self.proved: Floats | None = None  # an x that is the best for the held rows
        self._support = no_rows(run.layout.columns), np.zeros(0)

    def value_of(self, x: Floats) -> float:
        raise NotImplementedError

    def verdict(self) -> Finished:
        raise NotImplementedError

    def appraise(self, x: Floats) -> tuple[Residual, float]:
        return self.run.ask(self.held.measure(x)), self.value_of(x)

    def scan(self, x: Floats) -> Candidates:
        residual, offered = self.held.scan(x)
        feasible = self.run.note(x, residual, self.iteration_at(x), self.value_of(x))
        if feasible and x is self.proved:
            self.run.settle_on(x, residual.largest)
            self.run.support = *self._support, residual.largest
            raise self.verdict()
        self.run.check_limits()
        return self.review_offer(offered)


class NearestPoint(BestPoint):
    def __init__(self, run: Run) -> None:
        cost = Cost(np.zeros(len(run.x0)), anchor=run.x0)
        super().__init__(run, HeldRows(run), cost)

    def value_of(self, x: Floats) -> float:
        return float(np.linalg.norm(x - self.run.x0))

    def verdict(self) -> Finished:
        return Finished(Status.FEASIBLE, NEAREST_FOUND)

    def begin(self, x: Floats) -> Floats:
        self._clipped = np.clip(self.run.x0, *self.held.bounds)
        self.proved = x if np.array_equal(x, self._clipped) else None
        return super().begin(x)

    def solve(self, rows: Rows, x: Floats) -> Floats:
        self.subsystem = subsystem = self.as_subsystem(rows)
        if subsystem.is_met_by(self._clipped):
            self.proved = self._clipped
            return self._clipped
        x = self.optimise(subsystem, self.cost, x)
        self.proved = x if self.optimum and not self.roughness else None
        return x


class CheapestPoint(BestPoint):
    def __init__(self, run: Run, objective: Objective) -> None:
        offset = -objective.offset if objective.maximise else objective.offset
        cost = Cost(objective.to_minimise, offset, objective.hessian, unit=objective.unit or 1.0)
        # No sample spares an optimum its later rounds, so a large one would be wasted.
        held = HeldRows(run, ample_share=0.5 if run.layout.columns > 50 else 1)
        super().__init__(run, held, cost)
        self._objective = objective
        self._duals: tuple[Certificate, float] | None = None  # with the bound that they prove
        run.findings = self._findings

    def value_of(self, x: Floats) -> float:
        return self._objective.at(x) * (-1 if self._objective.maximise else 1)

    def verdict(self) -> Finished:
        tol = self.run.state.rule.tol
        message = f"x meets every row, and the dual weights prove it optimal at tol={tol:g}."
        return Finished(Status.OPTIMAL, message)

    def solve(self, rows: Rows, x: Floats) -> Floats:
        self.subsystem = self.as_subsystem(rows)
        start = self.start_for(self.subsystem, self._objective, x)
        x = self.optimise(self.subsystem, self.cost, start)
        if self.optimum and self.optimum.duals is not None:
            picks = np.flatnonzero(self.optimum.duals)
            used, weights = gathered_rows(take_rows(rows, picks)), self.optimum.duals[picks]
            duals = certificate_of(used.known_numbers, weights, self.run.layout.first_bound)
            offset = self.cost.offset - (self.cost.hessian.at(x) if self.cost.hessian else 0)
            self._duals = duals, offset - float(used_sides(used, weights) @ weights)
            flaw_at = partial(bound_flaw, used, weights, self._objective, x)
            self.flaw = flaw_at(self.run.state.rule.tol)
            self.is_nearly_proved = not (self.flaw and flaw_at(LOOSE_TOL))
            self.proved, self._support = None if self.flaw else x, (used, weights)
        return x

    def scan(self, x: Floats) -> Candidates:
        return super().scan(x) if self.ray is None else self.scan_ray(self._objective, "sum")

    def _findings(self, x: Floats, end: Finished) -> dict[str, Any]:
        if end.status is Status.INFEASIBLE:
            return {}
        found: dict[str, Any] = {"objective": self._objective.at(x)}
        if end.status is Status.UNBOUNDED:
            return found | {"ray": self.ray}
        if self._duals and end.status is not Status.OPTIMAL:
            end.message += bound_remark(self._duals[1], self._objective.maximise)
        return found | {"duals": self._duals and self._duals[0]}
