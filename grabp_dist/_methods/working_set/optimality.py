"""The nearest point and the cheapest. Each round's x is the best for some of the rows, so the
first that meets them all is the best of all.
"""

from dataclasses import replace
from typing import Any, NoReturn

import numpy as np

from grabp_dist._blocks.candidates import Candidates
from grabp_dist._blocks.rays import RayScan
from grabp_dist._core.certificate import Certificate, certificate_of, used_sides
from grabp_dist._core.duality import RAY_TOL, bound_flaw, ray_flaw
from grabp_dist._core.problem import Objective
from grabp_dist._core.result import Status
from grabp_dist._core.rows import Rows, take_rows
from grabp_dist._core.types import Floats
from grabp_dist._engines.job import Finished
from grabp_dist._methods.exact.program import Cost, Program
from grabp_dist._methods.exact.proofs.optimum import Optimum
from grabp_dist._methods.exact.recession import cheapening_ray
from grabp_dist._methods.exact.subsystem import Subsystem
from grabp_dist._methods.run import Run, stalled
from grabp_dist._methods.working_set.feasibility import Feasibility
from grabp_dist._methods.working_set.goal import Goal
from grabp_dist._methods.working_set.held_rows import MOST_COLUMNS, HeldRows

NO_OPTIMUM = (
    "the working set is feasible, but too badly conditioned for its optimum to be found in "
    "float64. Try a larger tol, or rescale the variables."
)
_ROUGH = 6e-4  # while many rows are still to come


class Optimising(Goal):
    def __init__(self, run: Run, held: HeldRows) -> None:
        super().__init__(run, held)
        self.optimum: Optimum | None = None
        self.ray: Floats | None = None
        self._columns: list[Floats | None] = []
        if run.layout.columns > MOST_COLUMNS:  # a round then costs far more than holding rows does
            held.enlarge(run.layout.rows)

    def optimise(
        self, subsystem: Subsystem, cost: Cost, x: Floats, plain: Subsystem | None = None
    ) -> Floats:
        """Sets `optimum`, or else `ray`. A proof that the hard rows conflict ends the run.

        If the subsystem has variables of its own, the proof is sought in the `plain` one.
        """
        self._columns = self._columns or [subsystem.column_scale()]
        program, finish = Program(subsystem, self._columns[0], cost), self.finish
        self.ray, explained = None, False
        while not (optimum := finish.optimum(program, x)):
            if not (explained or finish.ran_out):
                explained, n = True, self.run.layout.columns
                hard = (plain or subsystem).hard()
                if hard.size:
                    inside = self.exact_point(self.new_finish(), hard, program.columns[:n], x[:n])
                    x = np.append(inside, x[n:])
                self.ray = cheapening_ray(self.new_finish(), program)
                if self.ray is not None:
                    self.optimum = None
                    return x
            elif not finish.escalate():
                raise stalled(NO_OPTIMUM)
        self.optimum = optimum
        return optimum.x

    def scan_ray(self, objective: Objective, penalty: str) -> Candidates:
        """Rows that stop the working set's ray. If none does, any feasible x ends the run."""
        assert self.ray is not None
        run, tol = self.run, self.run.state.rule.tol
        ray = self.ray[: run.layout.columns]
        ray = ray / np.abs(ray).max()
        question = RayScan(ray, RAY_TOL, penalty, self.held.shortlist())
        slope, offered = run.ask(question)
        run.count(run.layout.all_rows)
        run.poll()
        if ray_flaw(objective.to_minimise, ray, slope, tol, run.layout.rows) is None:
            self.ray = ray
            self._end_unbounded()
        return offered.best(self.held.quota)

    def _end_unbounded(self) -> NoReturn:
        try:
            Feasibility(self.run).pursue()
        except Finished as end:
            if end.status is not Status.FEASIBLE:
                raise
        message = (
            "x is feasible, and stays so along the ray while the objective improves without end."
        )
        raise Finished(Status.UNBOUNDED, message)


class NearestPoint(Optimising):
    def __init__(self, run: Run) -> None:
        super().__init__(run, HeldRows(run))
        self._cost = Cost(np.zeros(len(run.x0)), anchor=run.x0, roughness=_ROUGH)

    def begin(self, x: Floats) -> Floats:
        self._is_nearest = np.array_equal(x, np.clip(self.run.x0, *self.held.bounds))
        return super().begin(x)

    def solve(self, rows: Rows, x: Floats) -> Floats:
        self.subsystem = subsystem = self.as_subsystem(rows)
        start, self._is_nearest = np.clip(self.run.x0, *self.held.bounds), True
        excess = zip(subsystem.excess(start), subsystem.allowance, strict=True)
        if all((over <= allowed).all() for over, allowed in excess):
            return start
        cost = replace(self._cost, roughness=0) if subsystem.whole else self._cost
        x = self.optimise(subsystem, cost, x)
        self._is_nearest = self.optimum is not None and self.optimum.duals is not None
        return x

    @property
    def is_moving(self) -> bool:
        return not self._is_nearest

    def scan(self, x: Floats) -> Candidates:
        residual, offered = self.held.scan(x)
        if self.run.note(x, residual, self.iteration_at(x)) and self._is_nearest:
            raise Finished(Status.FEASIBLE, "x is the nearest point that meets every row.")
        self.run.check_limits()
        if self._cost.roughness and len(offered.violated()) < max(self.held.quota, len(x)):
            self._cost = replace(self._cost, roughness=0)
        return offered


class CheapestPoint(Optimising):
    def __init__(self, run: Run, objective: Objective) -> None:
        # No sample spares an optimum its later rounds, so a large one would be wasted.
        super().__init__(run, HeldRows(run, ample_share=0.5 if run.layout.columns > 50 else 1))
        self._objective = objective
        offset = -objective.offset if objective.maximise else objective.offset
        unit = min(1.0, float(np.linalg.norm(objective.costs)))
        self._cost = Cost(objective.to_minimise, offset, unit=unit)
        self._duals: tuple[Certificate, float] | None = None  # with the bound that they prove
        self._is_cheapest = False
        run.findings = self._findings

    def solve(self, rows: Rows, x: Floats) -> Floats:
        self.subsystem, self._is_cheapest = self.as_subsystem(rows), False
        x = self.optimise(self.subsystem, self._cost, x)
        if self.optimum and self.optimum.duals is not None:
            weights = self.optimum.duals @ [1.0, -1.0]
            picks = np.flatnonzero(weights)
            used, weights = take_rows(rows, picks), weights[picks]
            tol = self.run.state.rule.tol
            self._is_cheapest = bound_flaw(used, weights, self._objective, x, tol) is None
            if self._is_cheapest:
                duals = certificate_of(used.known_numbers, weights, self.run.layout.rows)
                self._duals = duals, self._cost.offset - float(used_sides(used, weights) @ weights)
        return x

    def scan(self, x: Floats) -> Candidates:
        if self.ray is not None:
            return self.scan_ray(self._objective, "sum")
        residual, offered = self.held.scan(x)
        if self.run.note(x, residual, self.iteration_at(x)) and self._is_cheapest:
            tol = self.run.state.rule.tol
            message = f"x meets every row, and the dual weights prove it optimal at tol={tol:g}."
            raise Finished(Status.OPTIMAL, message)
        self.run.check_limits()
        return offered

    def _findings(self, x: Floats, end: Finished) -> dict[str, Any]:
        if end.status is Status.INFEASIBLE:
            return {}
        found: dict[str, Any] = {"objective": self._objective.at(x)}
        if end.status is Status.UNBOUNDED:
            return found | {"ray": self.ray}
        if self._duals and end.status is not Status.OPTIMAL:
            end.message += bound_remark(self._duals[1], self._objective.maximise)
        return found | {"duals": self._duals and self._duals[0]}


def bound_remark(bound: float, maximise: bool) -> str:
    side, value = ("most", -bound) if maximise else ("least", bound)
    return f" The optimum is at {side} {value:.10g}."
