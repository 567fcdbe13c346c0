"""The least sum of violations, or of their squares."""

import math
from dataclasses import replace

import numpy as np

from grabp_dist._blocks.candidates import NO_CANDIDATES, Candidates, largest_keys
from grabp_dist._core.problem import Objective
from grabp_dist._core.rows import Picked, Rows
from grabp_dist._core.types import Floats
from grabp_dist._methods import settings
from grabp_dist._methods.exact.program import Cost, thinned
from grabp_dist._methods.exact.subsystem import Subsystem
from grabp_dist._methods.run import Run, stalled
from grabp_dist._methods.working_set.goal import NO_ROOM
from grabp_dist._methods.working_set.held_rows import HeldRows
from grabp_dist._methods.working_set.relaxation.compromise import Compromise, Point
from grabp_dist._methods.working_set.relaxation.penalty_model import PenaltyModel

_TIGHT = 1e-4  # of a usual slack
_CONTRACTION = 0.03  # of one step to the next
_FLATTENING = 2**-10  # of each variable, in a quadratic cost


class LeastTotal(Compromise):
    """A sum over the rows. Short of holding all, each round minimises a `PenaltyModel` of it."""

    sums_rows = True

    def __init__(self, run: Run, objective: Objective, penalty: str) -> None:
        m, n = run.layout.rows, run.layout.columns
        # Portnoy and Koenker's (m n)^(2/3). A smooth penalty needs only its curvature sampled.
        wanted = min(150 * n, m // 40) if penalty == "squares" else int((m * n) ** (2 / 3) / 10)
        wanted = max(settings.SOFT_ROWS_PER_COLUMN * n, wanted)
        held = HeldRows(run, wanted)
        super().__init__(run, held, objective, penalty)
        self.model: PenaltyModel | None = None
        self._step = math.inf  # the last, as the root mean square of its change to the rows
        self._promised = math.inf  # the fall of the last model
        self._retreat: Floats | None = None
        self._setbacks = 0

    @property
    def is_modelled(self) -> bool:
        return not self.held.whole

    @property
    def roughness(self) -> float:
        """The first models' optima are only near the true one anyway; with squares, all are."""
        if self.held.whole or self.is_near:
            return 0.0
        if self.penalty == "squares":
            return settings.ROUGHNESS
        return 0.0 if self.held.rounds > 1 else settings.ROUGHNESS ** (1 + self.held.rounds)

    @property
    def wanted_rows(self) -> int:
        return 0  # every sampled row takes part in every step

    @property
    def is_moving(self) -> bool:
        return self.is_modelled

    def rows_in_use(self, before_scan: bool) -> list[Rows]:
        if self.model and (self.ray is not None or not before_scan):
            return [self.model.sample]
        return super().rows_in_use(before_scan)

    def solve(self, rows: Rows, x: Floats) -> Floats:
        held, squares, self.duals = self.as_subsystem(rows), self.penalty == "squares", ()
        if not self.held.rounds:
            self.measure_unit(held)
        if not self.is_modelled:
            self.subsystem, self.model = held, None
            x = self.optimise(held, self._cost(self.objective), x)
            if self.optimum and self.optimum.duals is not None:
                self.duals = [(rows, self.optimum.duals)]
            return x
        self.subsystem = replace(held, rows=rows.hard())
        if self.model is None or not self.held.rounds:
            self.model = PenaltyModel.of_sample(rows, self.run.layout, squares)
            self.terms = self.terms._replace(column_weights=self.model.column_weights())
        if self._retreat is not None:
            x, self._retreat, self._promised = self._retreat, None, math.inf
            return x
        start, x = x, self._minimise(self.model, x, self.objective)
        if self.optimum and self.held.rounds:
            self._review_model(self.model, start, x)
        self._choose_favourites(self.model, x)
        change = self.model.sample.A @ (x - start)
        if change.any():
            self._step = float(np.sqrt(np.mean(change**2)))
            if self.penalty != "count":
                self.terms = self.terms._replace(level=self._level(self.model, x))
        return x

    def scan(self, x: Floats) -> Candidates:
        if self.ray is not None:
            offered = self.scan_ray(self.objective, self.penalty)
            if len(offered.violated()):
                return offered
            self._suffer_setback()  # the model has missed soft rows that rise along the ray
            if self.is_modelled:
                weights = self.terms.column_weights
                shares = np.abs(self.ray) / weights
                self.terms = self.terms._replace(
                    column_weights=weights * (1 + 3 * shares / shares.max())
                )
        if not self.is_modelled:
            if self.duals or not self.last:
                self.price(x, None)
            return NO_CANDIDATES
        before, offered = self.last, self.rebuild_model(x)
        if self.last and self.last.is_feasible:
            self.review(before, self.last)
        return self.review_offer(offered)

    def rebuild_model(self, x: Floats) -> Candidates:
        prices = self.price(x, self.held.size)
        self.model = PenaltyModel.of_scan(prices, self.held.whereabouts, self.penalty == "squares")
        return prices.candidates

    def review(self, before: Point | None, now: Point) -> None:
        """If x is worse than the last, the model was too coarse: step back, and refine it."""
        # A model promises a rise where the last x gained from the tolerance of hard rows.
        if not (before and before.is_feasible and 0 < self._promised < math.inf):
            return
        if now.objective > before.objective + self.terms.tol * abs(before.objective):
            self._suffer_setback()
            step = now.x - before.x
            gradients = (self.objective.gradient(at.x) + at.tally.sums[0] for at in (before, now))
            start, end = (gradient @ step for gradient in gradients)
            self._retreat = (
                before.x + np.clip(np.nan_to_num(start / (start - end)), 0.02, 0.5) * step
            )

    def _review_model(self, model: PenaltyModel, start: Floats, x: Floats) -> None:
        """A model that promises nothing more is the proof. One that is slow to has too few rows."""
        earlier, self._promised = self._promised, math.inf
        if self.penalty == "count" or not (self.last and self.last.is_feasible):
            return
        self._promised = model.fall(start, x) + float(
            self.objective.gradient((start + x) / 2) @ (start - x)
        )
        is_slow = not self._promised < earlier / settings.GROWTH
        enough = self.terms.tol * (self.unit + self.size_of(self.last))
        if model.squares and not self.is_near:
            # The next fall is likely to be as much smaller again.
            self.is_near = self._promised <= enough * np.clip(
                np.divide(earlier, self._promised), 1, 1e3
            )
        if not self.roughness and not self.duals and not model.squares:
            # Ties need their own weights, and so must all be held.
            is_tied = np.abs(model.excess(x)).min(axis=0) <= 1e-6 * self._usual_slack(model, x)
            if (tied := int(model.multiples @ is_tied)) > self.held.size:
                self.held.enlarge(3 * tied)
        if not self.roughness and self._promised <= enough and self.is_modelled:
            if not self.duals:
                # Rows that stand for others have taken more than their own weight.
                self._seek_duals(model.without_multiples(), x, self.objective)
            self.end_if_optimal()
            if self.objective.hessian and model.squares:
                self._seek_duals(model, x, _flattened(self.objective, start))
                self.end_if_optimal()
            is_slow |= not self.duals
        if is_slow:
            self._suffer_setback()

    def _seek_duals(self, model: PenaltyModel, x: Floats, objective: Objective) -> None:
        optimum = self.optimum
        self._minimise(model, x, objective)
        self.optimum, self.ray = optimum, None

    def _cost(self, objective: Objective) -> Cost:
        squares = self.penalty == "squares"
        return Cost(objective.costs, hessian=objective.hessian, squares=squares, unit=self.unit)

    def _choose_favourites(self, model: PenaltyModel, x: Floats) -> None:
        """Where few rows are broken, the others are as good as hard, and x may jump far to where
        some were forgotten. So a row that has once held x back stays, as a hard one would.
        """
        excess, numbers = model.excess(x).max(axis=0), model.sample.known_numbers
        broken = self.last.tally.kept_broken if self.last else model.multiples @ (excess > 0)
        room = self.held.size // settings.GROWTH
        if self.penalty == "count" or broken > room:
            self.favourites = None
            return
        holds = (excess > -_TIGHT * self._usual_slack(model, x)) | (model.slopes != 0)
        if self.favourites is not None:
            holds |= np.isin(numbers, self.favourites)
        self.favourites = np.sort(numbers[largest_keys(np.where(holds, excess, -np.inf), room)])

    def _level(self, model: PenaltyModel, x: Floats) -> float:
        """Squares get their curvature from broken rows, which must stand out where they are few."""
        if not model.squares:
            return self._step / 2
        excess = model.excess(x)
        broken = excess[excess > 0]
        return min(self._step, float(np.sqrt(np.mean(broken**2))) if len(broken) else 0.0)

    def _minimise(self, model: PenaltyModel, x: Floats, objective: Objective) -> Floats:
        hard, rows = self.subsystem.hard(), model.rows
        if hard.size:
            # A row may be among both, so the soft copy takes a number of its own.
            rows = replace(rows, positions=rows.known_positions)
            soft = Picked(rows, np.arange(model.size), ~rows.known_numbers, True)
            rows = self.held.whereabouts.joined(
                [soft, Picked(hard.rows, np.arange(hard.size), hard.rows.known_numbers, True)]
            )
        size = self.size_of(self.last) if self.last and self.held.rounds else None
        if size and model.squares:
            # An error in a row's weight widens the gap of all rows by that row's multiple.
            exact = size / model.multiples.max(initial=1)
            size = min(size, self._promised) if self.roughness else exact
        cost = replace(
            self._cost(objective),
            linear=objective.costs + model.linear,
            size=size,
            nearness=self._nearness(model, x),
        )
        x = self.optimise(Subsystem.of(rows, hard.first_bound, False, hard.rule), cost, x)
        if self.optimum and self.optimum.duals is not None and self.penalty != "count":
            own, is_borne = model.own_duals(self.optimum.duals[: model.size])
            if is_borne:
                self.duals = [(model.sample, own), (hard.rows, self.optimum.duals[model.size :])]
        return x

    def _nearness(self, model: PenaltyModel, x: Floats) -> float:
        usual, least = self._usual_slack(model, x), 1e-6 if model.squares else 1e-2
        return float(np.clip(_CONTRACTION * self._step / usual, least, 1)) if usual else 1.0

    def _usual_slack(self, model: PenaltyModel, x: Floats) -> float:
        slacks = np.abs(thinned(model.excess(x)[model.weights > 0]))
        return float(np.quantile(slacks, 0.9)) if len(slacks) else 0.0

    def _suffer_setback(self) -> None:
        self._setbacks += 1
        if self._setbacks > settings.MOST_SETBACKS and self.is_modelled:
            raise stalled(NO_ROOM.format(self.held.capacity))
        self.held.enlarge(settings.GROWTH * self.held.size)


def _flattened(objective: Objective, x: Floats) -> Objective:
    """Nearly its tangent at x. Weights that cancel this prove x itself, and not a point near it."""
    assert objective.hessian
    hessian = objective.hessian.scaled(np.full(len(x), _FLATTENING))
    return Objective(objective.gradient(x) - hessian @ x, hessian=hessian)
