"""What stays the same throughout a solve: the task, the place of the rows, and the solvers."""

from typing import Self

import numpy as np

from grabp_dist._blocks.scaling import row_norms
from grabp_dist._core.rows import Rows
from grabp_dist._core.types import Floats
from grabp_dist._methods import settings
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
        self.narrowings = settings.MOST_FAILED_NARROWINGS  # So many may still fail.

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.schedule.close()
        self.effort.close()

    def clipped(self, x: Floats) -> Floats:
        return np.minimum(np.maximum(x, self.run.bounds[0]), self.run.bounds[1])

    def subsystem(self, rows: Rows, whole: bool, norms: Floats | None = None) -> Subsystem:
        """The rows must have been checked."""
        state = self.run.state
        rule = state.rule if state.calibrated else Rule("rows", state.rule.tol)
        rows = rows.hard() if self.task.wants_any_point else rows
        norms = row_norms(rows.A) if norms is None else norms
        return Subsystem(rows, norms, self.run.layout.first_bound, whole, rule)
