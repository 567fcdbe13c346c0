"""What stays the same throughout a solve: the task, the place of the rows, and the solvers."""

from functools import cached_property
from typing import Self

import numpy as np

from grabp_dist._blocks.candidates import Sample
from grabp_dist._blocks.scaling import row_norms
from grabp_dist._core.rows import Picked, Rows
from grabp_dist._core.types import Floats
from grabp_dist._methods.effort import Effort
from grabp_dist._methods.placement.policy import Placement
from grabp_dist._methods.run import Run
from grabp_dist._methods.solvers.schedule import Schedule
from grabp_dist._methods.solvers.subsystem import Subsystem
from grabp_dist._methods.stopping import Rule
from grabp_dist._methods.working_set.incumbent import Incumbent
from grabp_dist._methods.working_set.task import Task


class Search:
    def __init__(self, run: Run, task: Task) -> None:
        self.run, self.task, self.placement = run, task, Placement(run)
        self.effort = Effort(run.engine.threads, run.poll)
        self.incumbent = Incumbent(self.effort)
        self.schedule = Schedule(run, self.placement, self.effort, self.incumbent.keep_iterate)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.schedule.close()
        self.effort.close()

    @cached_property
    def bound_rows(self) -> list[Picked]:
        return bound_rows(self.run)

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        return bounds_in(self.bound_rows, self.run)

    def clipped(self, x: Floats) -> Floats:
        return np.minimum(np.maximum(x, self.bounds[0]), self.bounds[1])

    def subsystem(self, rows: Rows, whole: bool, norms: Floats | None = None) -> Subsystem:
        """The rows must have been checked."""
        state = self.run.state
        rule = state.rule if state.calibrated else Rule("rows", state.rule.tol)
        rows = rows.hard() if self.task.wants_any_point else rows
        norms = row_norms(rows.A) if norms is None else norms
        return Subsystem(rows, norms, self.run.layout.first_bound, whole, rule)


def bound_rows(run: Run) -> list[Picked]:
    chunks = range(run.layout.chunks_of_a, run.layout.chunks)
    return run.ask(Sample(1, (0,), run.layout.rows), chunks) if chunks else []


def bounds_in(parts: list[Picked], run: Run) -> tuple[Floats, Floats]:
    low, high = np.full(run.layout.columns, -np.inf), np.full(run.layout.columns, np.inf)
    for part in parts:
        columns = part.numbers - run.layout.first_bound
        low[columns] = part.parent.lower_or_infinite[part.picks]
        high[columns] = part.parent.upper[part.picks]
    return low, high
