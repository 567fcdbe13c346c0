"""The least sum of violations, or of their squares."""

from dataclasses import replace

import numpy as np

from grabp_dist._blocks.candidates import Candidates
from grabp_dist._blocks.pricing import Prices
from grabp_dist._core.certificate import used_sides
from grabp_dist._core.problem import Objective
from grabp_dist._core.rows import Picked, Rows, gather
from grabp_dist._core.types import Floats
from grabp_dist._methods.exact.program import Cost
from grabp_dist._methods.exact.subsystem import Subsystem
from grabp_dist._methods.run import Run, stalled
from grabp_dist._methods.working_set.goal import NO_ROOM
from grabp_dist._methods.working_set.held_rows import HeldRows
from grabp_dist._methods.working_set.optimality import NO_OPTIMUM
from grabp_dist._methods.working_set.relaxation.compromise import Bound, Compromise
from grabp_dist._methods.working_set.relaxation.penalty_model import PenaltyModel

_MOST_SETBACKS = 25
_MOST_BYTES = 2**25
_FEWEST_PER_COLUMN, _FEW_ROWS = 30, 5000
_ROUGHNESS = (1e-3, 1e-6)
_CONTRACTION = 0.03  # of one step to the next


class LeastTotal(Compromise):
    """A sum over the rows. Each round minimises a model of it; see `PenaltyModel`."""

    def __init__(self, run: Run, objective: Objective, penalty: str) -> None:
        m, n = run.layout.rows, run.layout.columns
        # Portnoy and Koenker's (m n)^(2/3). A smooth penalty needs only its curvature sampled.
        wanted = min(150 * n, m // 40) if penalty == "squares" else int((m * n) ** (2 / 3) / 10)
        if not run.layout.in_memory:  # a worker may have to copy and send it all
            wanted = min(wanted, int(_MOST_BYTES / run.layout.row_bytes))
        wanted = max(_FEWEST_PER_COLUMN * n, wanted)
        self._step = np.inf  # the last, as the root mean square of its change to the rows
        super().__init__(
            run, HeldRows(run, m if m < max(3 * wanted, _FEW_ROWS) else wanted), objective, penalty
        )
        self.model: PenaltyModel | None = None
        self.size = self.held.size
        self._reference: tuple[Floats, float, Floats] | None = None  # x, objective and gradient
        self._retreat: Floats | None = None
        self._has_retreated = self._is_bounded = False
        self._setbacks = 0

    @property
    def affordable_rows(self) -> int:
        return 0  # every sampled row takes part in every step

    @property
    def roughness(self) -> float:
        """The first models' optima are only near the true one anyway."""
        return 0.0 if self.held.rounds > 1 or self.held.whole else _ROUGHNESS[self.held.rounds]

    @property
    def is_moving(self) -> bool:
        return self.run.state.best_error <= self.run.state.rule.tol

    def solve(self, rows: Rows, x: Floats) -> Floats:
        held = self.as_subsystem(rows)
        self.subsystem = replace(held, rows=rows.hard())
        if self.model is None or not self.held.rounds:
            self.measure_unit(held)
            self.model = PenaltyModel.of_sample(
                rows, self.run.layout.rows, self.penalty == "squares"
            )
            self.terms = self.terms._replace(column_weights=self.model.column_weights())
        if self._retreat is not None:
            x, self._retreat, self._has_retreated = self._retreat, None, True
            return x
        start, x = x, self._minimise(self.model, x)
        if (
            self.optimum
            and not self.roughness
            and self.model.predicts_no_gain(start, x, self.objective, self.run.state.rule.tol)
        ):
            if not self._is_bounded:
                # Rows that stand for others have taken more than their own weight, as ties do.
                optimum = self.optimum
                self._minimise(self.model.without_multiples(), x)
                self.optimum, self.ray = optimum, None
            if self.model.squares:
                self.end_if_optimal()
        self._note_step(self.model, start, x)
        return x

    def _note_step(self, model: PenaltyModel, start: Floats, x: Floats) -> None:
        change = model.sample.A @ (x - start)
        self._step = float(np.sqrt(np.mean(change**2))) if len(change) else 0.0
        if self.penalty != "count":
            self.terms = self.terms._replace(level=self._step / (1 if model.squares else 2))
        if self.penalty == "sum" and self.held.rounds and not (self._setbacks or self.held.whole):
            crossed = ((model.violations(start) > 0) != (model.violations(x) > 0)).any(axis=1)
            count = int(model.multiples[crossed].sum())
            if count <= 2 * crossed.sum():  # the model was all but exact, and fewer rows will do
                self.size = min(self.size, max(_FEWEST_PER_COLUMN * len(x), 4 * count))

    def _nearness(self, model: PenaltyModel, x: Floats) -> float:
        slacks = np.abs(model.excess(x)[model.weights > 0])
        usual = float(np.median(slacks)) if len(slacks) else 0.0
        return float(np.clip(_CONTRACTION * self._step / usual, 1e-4, 1)) if usual else 1.0

    def _minimise(self, model: PenaltyModel, x: Floats) -> Floats:
        hard = self.subsystem.hard()
        picks, numbers = np.arange(hard.size), hard.rows.known_numbers
        # A row may be among both, so the soft copy takes a number of its own.
        soft = Picked(model.rows, np.arange(model.size), ~model.rows.known_numbers, True)
        rows = gather([soft, Picked(hard.rows, picks, numbers, True)])
        linear, offset = model.folded
        cost = Cost(
            self.objective.costs + linear,
            offset,
            None,
            model.squares,
            self.unit,
            self.roughness,
            self._nearness(model, x),
        )
        x = self.optimise(Subsystem.of(rows, hard.first_bound, hard.whole, hard.rule), cost, x)
        duals = self.optimum and self.optimum.duals
        found = None if duals is None else model.bound(duals[: model.size])
        self._is_bounded = found is not None
        if duals is not None and found:
            value, rounding, weights = found
            prices = duals[model.size :] @ [1.0, -1.0]
            sides = used_sides(hard.rows, prices)
            value -= float(sides @ prices)
            rounding += float(np.abs(sides) @ np.abs(prices) + np.abs(cost.linear) @ np.abs(x))
            numbers = np.append(model.rows.known_numbers, numbers)
            self.tighten(Bound(value, rounding, numbers, np.append(weights, prices)))
        return x

    def scan(self, x: Floats) -> Candidates:
        if self.ray is not None:
            offered = self.scan_ray(self.objective, self.penalty)
            if len(offered.violated()):
                return offered
            self._suffer_setback()  # the model has missed soft rows that rise along the ray
        prices = self.rebuild_model(x)
        if prices.residual.relative <= self.run.state.rule.tol:
            self.review(x, prices)
        return prices.candidates

    def rebuild_model(self, x: Floats) -> Prices:
        prices = self.price(x, self.size, listing=self._is_bounded)
        self.run.check_limits()
        self.model = PenaltyModel.of_scan(prices, len(x), self.penalty == "squares")
        return prices

    def review(self, x: Floats, prices: Prices) -> None:
        """If x is no better than the last, the model was too coarse: step back, and refine it."""
        value, gradient = self.value_of(x, prices), self.objective.costs + prices.tally.gradient
        retreated, self._has_retreated = self._has_retreated, False
        if self._reference and not retreated and value >= self._reference[1]:
            self._suffer_setback()
            earlier, least, slope = self._reference
            step = x - earlier
            if value > least + self.run.state.rule.tol * abs(least):
                share = (slope @ step) / ((slope - gradient) @ step)
                self._retreat = earlier + np.clip(np.nan_to_num(share), 0.02, 0.5) * step
        self._reference = x, value, gradient

    def _suffer_setback(self) -> None:
        self._setbacks += 1
        if self._setbacks > _MOST_SETBACKS:
            crowded = self.size < self.run.layout.rows
            raise stalled(NO_ROOM.format(self.held.capacity) if crowded else NO_OPTIMUM)
        self.size = min(3 * self.size, self.run.layout.rows, self.held.capacity)
