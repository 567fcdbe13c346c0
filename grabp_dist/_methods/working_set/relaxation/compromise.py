"""The least penalty for breaking rows, plus a cost."""

from typing import Any, NamedTuple

import numpy as np

from grabp_dist._blocks.candidates import NO_CANDIDATES
from grabp_dist._blocks.penalty_kernel import MAX, SQUARES, SUM, Terms
from grabp_dist._blocks.pricing import Price, Prices, Tally
from grabp_dist._core.certificate import CANCELLED, Certificate, certificate_of
from grabp_dist._core.problem import Objective
from grabp_dist._core.result import Status
from grabp_dist._core.types import Floats, Indices
from grabp_dist._engines.job import Finished
from grabp_dist._methods.exact.subsystem import Subsystem
from grabp_dist._methods.run import Run
from grabp_dist._methods.working_set.held_rows import HeldRows
from grabp_dist._methods.working_set.optimality import Optimising, bound_remark


class Point(NamedTuple):
    x: Floats
    objective: float
    listing: Tally | None  # if it lists the broken rows


class Bound(NamedTuple):
    value: float
    rounding: float  # the size of the terms that cancel in it
    numbers: Indices
    weights: Floats


class Compromise(Optimising):
    """What the penalties share: the scan, and a verdict once a bound has met the objective."""

    def __init__(self, run: Run, held: HeldRows, objective: Objective, penalty: str) -> None:
        super().__init__(run, held)
        self.objective, self.penalty = objective, penalty
        self.bound: Bound | None = None
        self.unit = 0.0  # of the objective: what a typical row costs a unit of x, or 1
        code = {"max": MAX, "squares": SQUARES}.get(penalty, SUM)
        self.terms = Terms(code, run.state.rule.tol, np.ones(run.layout.columns))
        self.is_feasible = False  # whether the last point scanned meets the hard rows
        self._last: Point | None = None
        self._best: Point | None = None
        run.findings = self._findings

    def value_of(self, x: Floats, prices: Prices) -> float:
        return self.objective.at(x) + prices.tally.penalty

    def price(self, x: Floats, sample_size: int, listing: bool) -> Prices:
        """Scan all rows, and end the run if x is optimal."""
        run = self.run
        listing = listing or (run.layout.in_memory and self.penalty != "count")
        prices = self._ask(x, sample_size, listing)
        point = self._last = self._point(x, prices, listing)
        residual = prices.residual._replace(
            largest=max(prices.residual.largest, prices.tally.largest)
        )
        cheapest = self._best is None or point.objective <= self._best.objective
        feasible = run.note(x, residual, self.iteration_at(x), cheapest)
        if feasible and cheapest:
            self._best = point
        if feasible and not prices.tally.broken_weight and not self.objective.costs.any():
            self.bound = Bound(0.0, 0.0, np.zeros(0, np.int64), np.zeros(0))
            self.end(Status.OPTIMAL, "x meets every row.")
        self.is_feasible = feasible
        self.end_if_optimal()
        return prices

    def end_if_optimal(self) -> None:
        point, bound, tol = self._last, self.bound, self.run.state.rule.tol
        if point and bound and self.is_feasible and self.penalty != "count":
            allowed = tol * (self.unit + abs(point.objective)) + CANCELLED * bound.rounding
            if abs(point.objective - bound.value) <= allowed:
                self.end(
                    Status.OPTIMAL,
                    f"x is the best compromise, as dual weights prove at tol={tol:g}.",
                )

    def end(self, status: Status, message: str) -> None:
        """With the last point that was scanned."""
        state = self.run.state
        state.best_x, state.best_violation = state.x, self.run.last_violation
        raise Finished(status, message)

    def tighten(self, bound: Bound) -> None:
        if self.bound is None or bound.value > self.bound.value:
            self.bound = bound

    def measure_unit(self, subsystem: Subsystem) -> None:
        prices = np.concatenate([side * subsystem.norms for side in subsystem.rows.side_weights])
        if self.penalty == "squares":
            prices *= np.tile(subsystem.norms, 2)
        prices = prices[(prices > 0) & (prices < np.inf)]
        typical = np.median(prices) if len(prices) else np.linalg.norm(self.objective.costs)
        self.unit = min(1.0, float(typical)) * (
            self.run.state.rule.tol if self.penalty == "squares" else 1
        )

    def _ask(self, x: Floats, sample_size: int, listing: bool) -> Prices:
        run, held = self.run, self.held
        prices = run.ask(Price(held.measure(x), self.terms, held.shortlist(), sample_size, listing))
        run.count(prices.residual.read)
        candidates = (
            prices.candidates.best(held.quota) if prices.candidates.parts else NO_CANDIDATES
        )
        return prices._replace(candidates=candidates)

    def _point(self, x: Floats, prices: Prices, listing: bool) -> Point:
        listed = listing or not prices.tally.broken_weight
        return Point(x, self.value_of(x, prices), prices.tally if listed else None)

    def _findings(self, x: Floats, end: Finished) -> dict[str, Any]:
        if end.status is Status.INFEASIBLE:
            return {}
        point = next((p for p in (self._last, self._best) if p and p.x is x), None)
        if point is None or point.listing is None:
            try:
                point = self._point(x, self._ask(x, 0, listing=True), listing=True)
            except Finished:  # a pass over rows that stream would take too long now
                point = point or Point(x, np.nan, None)
        found: dict[str, Any] = {"objective": point.objective, "violated": None}
        if point.listing:
            violated = np.concatenate([np.zeros(0, np.int64), *point.listing.broken])
            violated.sort(kind="stable")  # which takes one look at rows that are in order
            found |= {"violated": violated, "_worst": point.listing.worst}
        if end.status is Status.UNBOUNDED:
            return found | {"ray": self.ray}
        if self.bound is None or self.penalty == "count":
            return found
        if end.status is not Status.OPTIMAL:
            end.message += bound_remark(self.bound.value, maximise=False)
        return found | {"duals": self._duals(self.bound, found["violated"])}

    def _duals(self, bound: Bound, violated: Indices | None) -> Certificate:
        """A broken row's weight is the penalty's slope there, and such rows may be billions."""
        shown = bound.weights != 0
        if self.penalty != "max" and violated is not None and len(violated):
            places = np.minimum(violated.searchsorted(bound.numbers), len(violated) - 1)
            shown &= violated[places] != bound.numbers
        return certificate_of(bound.numbers[shown], bound.weights[shown], self.run.layout.rows)
