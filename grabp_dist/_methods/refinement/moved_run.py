"""A run in other coordinates, which reports to the user's run."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace

import numpy as np

from grabp_dist._blocks.coordinates import Coordinates
from grabp_dist._blocks.questions import Answer, Question
from grabp_dist._core.convexity import nearest_convex
from grabp_dist._core.hessian import Hessian
from grabp_dist._core.loss import SUM
from grabp_dist._core.problem import Objective
from grabp_dist._core.rows import Rows
from grabp_dist._core.types import Floats, Indices
from grabp_dist._engines.protocol import Engine
from grabp_dist._methods.geometry.scales import accurate_gradient
from grabp_dist._methods.run import Outcome, Run, State
from grabp_dist._methods.stopping import Rule
from grabp_dist._methods.working_set.task import Task


class MovedEngine:
    """If a bounded variable is mixed with others, the bounds become rows like any other."""

    def __init__(self, engine: Engine, coordinates: Coordinates, has_plain_bounds: bool) -> None:
        self._engine, self._coordinates, self.threads = engine, coordinates, engine.threads
        self.layout = layout = engine.layout
        if not has_plain_bounds:
            first = layout.first_bound + layout.columns
            self.layout = replace(layout, rows=layout.all_rows, first_bound=first)

    def ask(self, question: Question[Answer], chunks: Sequence[int] | None = None) -> Answer:
        return self._engine.ask(question.with_view(coordinates=self._coordinates), chunks)

    def held_rows(self) -> None:
        return None

    def local(self, rows: Rows) -> AbstractContextManager[Engine]:
        return self._engine.local(rows)


class MovedRun(Run):
    """Its task's objective is the user's, less that at the origin, over `cost_unit`."""

    def __init__(
        self,
        outer: Run,
        coordinates: Coordinates,
        bounds: tuple[Floats, Floats],
        task: Task,
    ) -> None:
        self._outer, self.coordinates, self._bounds = outer, coordinates, bounds
        self._anchor, objective = task.anchor, task.objective
        has_plain_bounds = not coordinates.basis.is_mixing(
            np.isfinite(bounds[0]) | np.isfinite(bounds[1])
        )
        engine, given = MovedEngine(outer.engine, coordinates, has_plain_bounds), outer.state
        z, rule = np.zeros(outer.layout.columns), Rule("rows", given.rule.tol)
        state = State(
            z, rule, given.seed, z, iteration=given.iteration, calibrated=given.calibrated
        )
        super().__init__(replace(outer.job, x0=z, state=state), engine, outer.watch)
        self.cost_unit = coordinates.unit ** (task.loss or SUM).degree
        self._base = objective.at(coordinates.origin) * (-1 if objective.maximise else 1)
        self.task = Task(self._moved(objective), task.loss, not task.wants_any_point)
        if task.anchor is not None and coordinates.basis.is_identity:  # Distances then stay so.
            self.x0 = (task.anchor - coordinates.origin) / coordinates.unit
            self.task = Task.nearest_point(self.x0)

    def point(self, z: Floats) -> Floats:
        """A variable that its bound holds in z shows that bound, whatever rounding does."""
        coordinates, (low, high) = self.coordinates, self._bounds
        basis, origin = coordinates.basis, coordinates.origin
        steps = coordinates.unit * (basis @ np.ones(len(z)))
        least = np.where(basis.is_coupled, -np.inf, (low - origin) / steps)
        most = np.where(basis.is_coupled, np.inf, (high - origin) / steps)
        x = coordinates.point(z.clip(least, most))
        return np.where(z <= least, low, np.where(z >= most, high, x.clip(low, high)))

    def weights(self, numbers: Indices, weights: Floats) -> Floats:
        """Dual weights on these rows, in the user's units."""
        columns = numbers - self.coordinates.first_bound
        factors = np.where(columns >= 0, self.coordinates.bound_scales[columns.clip(0)], 1)
        return weights * factors * (self.cost_unit / self.coordinates.unit)

    def count(self, rows_read: int) -> None:
        self._outer.count(rows_read)

    def offer(self, x: Floats, error: float, violation: float, value: float) -> None:
        super().offer(x, error, violation, value)
        if self.state.best_x is x:
            point, value = self.point(x), self._base + self.cost_unit * value
            if self._anchor is not None:
                value = float(np.linalg.norm(point - self._anchor))
            self._outer.offer(point, error, self.coordinates.unit * violation, value)

    def advance(self, x: Floats, violation: float, iteration: int) -> None:
        self.state.x, self.state.iteration, outer = x, iteration, self._outer
        outer.state.calibrated |= outer.state.rule.name == "rows"
        outer.advance(self.point(x), self.coordinates.unit * violation, iteration)

    def note_noise(self, rows: Indices) -> None:
        self._outer.note_noise(rows[rows < self.coordinates.first_bound])

    def note_step(self, stage: str, violation: float) -> None:
        self.stage = stage
        self._outer.note_step(stage, self.coordinates.unit * violation)

    def proof(self, numbers: Indices, weights: Floats, irreducible: bool = True) -> Outcome:
        weights = self.weights(numbers, weights)
        return self._outer.proof(numbers, weights / np.abs(weights).max(), irreducible)

    def _moved(self, objective: Objective) -> Objective:
        basis, unit = self.coordinates.basis, self.coordinates.unit
        gradient, hessian = accurate_gradient(objective, self.coordinates.origin), objective.hessian
        if hessian and len(basis.mixed):
            half = basis.image(hessian.matrix()).T
            Q = basis.image(half if isinstance(half, np.ndarray) else half.tocsr())
            hessian = nearest_convex(Hessian.of((Q + Q.T) / 2))
        elif hessian:
            hessian = hessian.scaled(basis.scales)
        if hessian:
            hessian = hessian.times(unit * unit / self.cost_unit)
        return Objective(basis.slopes(gradient) * (unit / self.cost_unit), hessian=hessian)
