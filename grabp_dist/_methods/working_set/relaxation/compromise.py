"""The least penalty for breaking rows, plus a cost."""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, NoReturn

import numpy as np

from grabp_dist._blocks.audit import Account, objective_size
from grabp_dist._blocks.chunk import Chunk
from grabp_dist._blocks.penalty_kernel import CODES, MAX, Terms
from grabp_dist._blocks.pricing import Price, Prices, Tally
from grabp_dist._blocks.questions import Residual
from grabp_dist._core.certificate import Certificate, added_up, certificate_of
from grabp_dist._core.problem import Objective
from grabp_dist._core.result import Status
from grabp_dist._core.rows import Rows
from grabp_dist._core.types import Floats, Indices, Matrix
from grabp_dist._engines.job import Finished
from grabp_dist._methods.exact.program import thinned
from grabp_dist._methods.exact.spread.matrix import by_blocks
from grabp_dist._methods.exact.subsystem import LOOSE_TOL, Subsystem
from grabp_dist._methods.geometry.specimen import support_of
from grabp_dist._methods.run import Run
from grabp_dist._methods.working_set.held_rows import HeldRows
from grabp_dist._methods.working_set.optimality import Optimising, bound_remark

_MARGIN = 0.5  # of tol, so that `check` agrees whatever the order of its sums

Duals = Sequence[tuple[Rows, Floats]]  # rows with their whole weights, slopes included


class Point(NamedTuple):
    x: Floats
    objective: float
    tally: Tally
    is_listed: bool  # whether the tally lists the broken rows
    is_feasible: bool  # whether x meets the hard rows
    violation: float


class Compromise(Optimising):
    """What the penalties share: the scan, and the verdict."""

    def __init__(self, run: Run, held: HeldRows, objective: Objective, penalty: str) -> None:
        super().__init__(run, held)
        self.objective, self.penalty = objective, penalty
        self.duals: Duals = ()  # of the last optimum
        self.is_near = False  # whether the next x may well be the last, even without those
        self.unit = 0.0  # of the objective: what a typical row costs a unit of x, or 1
        self.terms = Terms(CODES[penalty], run.state.rule.tol, np.zeros(0))
        self.favourites: Indices | None = None  # see `Price`
        self.last: Point | None = None
        self._best: Point | None = None
        self._hard_violation = 0.0  # at the last point
        self._bound, self._listed = -math.inf, Certificate(np.zeros(0, np.int64), np.zeros(0))
        run.findings = self._findings

    def rows_in_use(self, before_scan: bool) -> list[Rows]:
        return [rows for rows, _ in self.duals if before_scan]

    def value_of(self, x: Floats, tally: Tally) -> float:
        return self.objective.at(x) + tally.penalty

    def size_of(self, point: Point) -> float:
        return objective_size(point.tally, self.objective, point.x)

    def judge(self, x: Floats, sample_size: int | None = None) -> Prices:
        """Without a `sample_size` no rows are brought back."""
        run = self.run
        may_be_last = sample_size is None or bool(self.duals) or self.is_near
        prices, point = self._ask(x, sample_size, listing=may_be_last)
        residual = prices.residual._replace(largest=point.violation)
        feasible = run.note(x, residual, self.iteration_at(x), point.objective)
        self.last, self._hard_violation = (
            point._replace(is_feasible=feasible),
            prices.residual.largest,
        )
        if run.state.best_x is x:
            self._best = self.last
        return prices

    def appraise(self, x: Floats) -> tuple[Residual, float]:
        prices, point = self._ask(x, None, listing=False)
        return prices.residual._replace(largest=point.violation), point.objective

    def price(self, x: Floats, sample_size: int | None) -> Prices:
        """Scan all rows, and end the run if x is optimal."""
        prices = self.judge(x, sample_size)
        assert self.last
        if self.last.is_feasible and self.objective.is_constant and not prices.tally.broken_weight:
            self._listed = Certificate(np.zeros(0, np.int64), np.zeros(0))
            self._end("x meets every row.", ())
        self.end_if_optimal()
        self.run.check_limits()
        return prices

    def end_if_optimal(self) -> None:
        """If the duals prove it of the last point that was scanned."""
        if not (self.last and self.duals):
            return
        point, tol, objective = self.last, self.run.state.rule.tol, self.objective
        account, numbers, weights = Account(np.zeros((2, len(point.x)))), [], []
        listed_rows: list[tuple[Rows, Floats]] = []
        for rows, duals in self.duals:
            listed_rows.append((rows, np.zeros(len(duals))))
            sides = rows.upper, rows.lower_or_infinite, *rows.side_weights
            function = partial(_account, point.x, self.terms)
            for block, (own, added) in by_blocks(rows.A, function, duals, *sides):
                account, listed_rows[-1][1][block] = account.merged(own), added
                numbers.append(rows.known_numbers[block][added != 0])
                weights.append(added[added != 0])
        flaw_at = partial(account.flaw, point.tally, self.terms.penalty, objective, point.x)
        self.flaw = flaw_at(_MARGIN * tol)
        self.is_nearly_proved = not (self.flaw and flaw_at(_MARGIN * LOOSE_TOL))
        is_optimal = point.is_feasible and self.flaw is None
        if is_optimal or account.cancels(point.tally, objective, point.x, tol):
            bound = point.objective - account.whole_gap(point.tally)
            if is_optimal or bound > self._bound:
                listed = np.concatenate(numbers), np.concatenate(weights)
                listed = listed if self.terms.penalty == MAX else added_up(*listed)
                self._listed = certificate_of(listed[0], listed[1], self.run.layout.first_bound)
                self._bound = bound
        if is_optimal:
            self._end(
                f"x is the best compromise, as dual weights prove at tol={tol:g}.", listed_rows
            )

    def measure_unit(self, subsystem: Subsystem) -> None:
        norms = thinned(subsystem.norms) ** (2 if self.penalty == "squares" else 1)
        prices = np.concatenate([thinned(side) * norms for side in subsystem.rows.side_weights])
        prices = prices[(prices > 0) & (prices < np.inf)]
        typical = np.median(prices) if len(prices) else self.objective.unit or 1
        self.unit = min(1.0, float(typical)) * (self.terms.tol if self.penalty == "squares" else 1)

    def _end(self, message: str, listed: Duals) -> NoReturn:
        assert self.last
        self.run.settle_on(self.last.x, self.last.violation)
        self.run.support = *support_of(listed, len(self.last.x)), self._hard_violation
        raise Finished(Status.OPTIMAL, message)

    def _ask(self, x: Floats, sample_size: int | None, listing: bool) -> tuple[Prices, Point]:
        run, held = self.run, self.held
        shortlist = None if sample_size is None else held.shortlist()
        terms = self.terms if sample_size else self.terms._replace(column_weights=np.zeros(0))
        sample = shortlist, sample_size or 0
        question = Price(held.measure(x), terms, *sample, listing, self.favourites)
        in_use = self.rows_in_use(before_scan=True)
        prices = held.ask(question, in_use) if shortlist else run.ask(question)
        run.count(prices.residual.read)
        if prices.candidates.parts:
            prices = prices._replace(candidates=prices.candidates.best(held.quota))
        tally, violation = prices.tally, max(prices.residual.largest, prices.tally.largest)
        is_listed = listing or not tally.broken_weight
        return prices, Point(x, self.value_of(x, tally), tally, is_listed, False, violation)

    def _findings(self, x: Floats, end: Finished) -> dict[str, Any]:
        if end.status is Status.INFEASIBLE:
            return {}
        point = next((p for p in (self.last, self._best) if p and p.x is x), None)
        if point is None or not point.is_listed:
            with suppress(Finished):  # a pass over rows that stream would take too long now
                point = self._ask(x, None, listing=True)[1]
        found: dict[str, Any] = {"objective": point.objective if point else math.nan}
        if point and point.is_listed:
            found |= {"violated": point.tally.violated(), "_worst": point.tally.worst}
        if end.status is Status.UNBOUNDED:
            return found | {"ray": self.ray}
        if self.penalty == "count" or not (end.status is Status.OPTIMAL or self._bound > -math.inf):
            return found
        if end.status is not Status.OPTIMAL:
            end.message += bound_remark(self._bound, maximise=False)
        return found | {"duals": self._listed}


def _account(
    x: Floats, terms: Terms, A: Matrix, duals: Floats, *sides: Floats
) -> tuple[Account, Floats]:
    """What these rows' whole weights add to their slopes, in all and for each."""
    upper, lower, above, below = sides
    chunk, duals = Chunk(Rows(A, upper, lower, None, above, below), 0, 0), duals.copy()
    return Account.of(chunk, x, terms, np.arange(len(duals)), duals, True), duals
