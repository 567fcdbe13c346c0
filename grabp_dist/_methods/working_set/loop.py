"""The loop of `solve`, `project`, `minimize` and `relax`, and the result that it leaves."""

import math
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from grabp_dist._core.blas import single_threaded_blas
from grabp_dist._core.result import Status
from grabp_dist._core.rows import Rows
from grabp_dist._core.types import Floats
from grabp_dist._engines.job import Stopped
from grabp_dist._methods.run import Outcome, Run
from grabp_dist._methods.solvers.schedule import ColumnScale
from grabp_dist._methods.working_set.fewest import GreedyDeletion
from grabp_dist._methods.working_set.resuming import resume
from grabp_dist._methods.working_set.rounds import step
from grabp_dist._methods.working_set.scanning import measure
from grabp_dist._methods.working_set.search import Search
from grabp_dist._methods.working_set.start import Screen, first_working_set
from grabp_dist._methods.working_set.state import WorkingSetState
from grabp_dist._methods.working_set.task import Task
from grabp_dist._methods.working_set.warm import WarmStart

_CUT_SHORT = (Status.TIME_LIMIT, Status.INTERRUPTED, Status.STALLED)


class Solved(NamedTuple):
    outcome: Outcome
    x: Floats
    violation: float
    working: WorkingSetState | None  # Another solve of the same A can start from it.
    support: tuple[Rows, Floats, float] | None
    column_scale: ColumnScale


def solve(
    run: Run,
    task: Task,
    earlier: WorkingSetState | WarmStart | None = None,
    screen: Screen | None = None,
) -> Solved:
    """It may start from an `earlier` attempt in other coordinates, or from an earlier call."""
    run.ends_at_best |= not task.wants_any_point
    working, start = None, run.state.x
    with single_threaded_blas(), Search(run, task) as search:
        take_step = GreedyDeletion().step if task.loss and task.loss.is_count else step
        try:
            working, outcome = _begin(search, earlier, screen)
            while working and not outcome:
                working, outcome = take_step(search, working)
        except Stopped as stop:
            outcome = Outcome.of_stop(stop)
        assert outcome
        outcome = _completed(search, outcome, start)
        answer, state = search.incumbent.answer, run.state
        x = answer.x if answer else state.best_x
        violation = answer.violation if answer else state.best_violation
        if task.optimises and outcome.status is not Status.INFEASIBLE:
            outcome = _with_duals(search, outcome.extended(**_measures(search, x)))
        return Solved(
            outcome, x, violation, working, search.incumbent.support, search.schedule.column_scale
        )


def _begin(
    search: Search, earlier: WorkingSetState | WarmStart | None, screen: Screen | None
) -> tuple[WorkingSetState | None, Outcome | None]:
    if isinstance(earlier, WarmStart):
        step = resume(search, earlier, screen)
        return (None, step) if isinstance(step, Outcome) else step
    first = first_working_set(search, earlier, screen)
    return (None, first) if isinstance(first, Outcome) else (first, None)


def _completed(search: Search, outcome: Outcome, start: Floats) -> Outcome:
    run, task = search.run, search.task
    if outcome.status is Status.UNBOUNDED:  # A ray proves nothing without a feasible point.
        run.best_value = math.inf
        found = solve(run, Task.any_point(len(start))).outcome
        outcome = outcome if found.status is Status.FEASIBLE else found
    if outcome.status in _CUT_SHORT and not task.wants_any_point:
        _take_a_last_look(search, start)
    return outcome


def _with_duals(search: Search, outcome: Outcome) -> Outcome:
    task, incumbent = search.task, search.incumbent
    if outcome.status is Status.UNBOUNDED or not incumbent.duals:
        return outcome
    if outcome.status is Status.OPTIMAL:
        return outcome.extended(duals=None if task.loss and task.loss.is_count else incumbent.duals)
    side, sign = ("most", -1) if task.objective.maximise else ("least", 1)
    remark = f"The optimum is at {side} {sign * incumbent.bound:.10g}."
    return outcome.extended(remark, duals=incumbent.duals)


def _take_a_last_look(search: Search, start: Floats) -> None:
    """The start and the solvers' iterates are measured too, if all rows are at hand."""
    run, incumbent = search.run, search.incumbent
    if incumbent.iterates:
        copy = incumbent.all_rows and search.placement.copy_to_measure(incumbent.all_rows)
        with suppress(Stopped), run.winding_up(copy):
            for x in [start, *incumbent.iterates]:
                residual, point = measure(search, search.clipped(x[: len(start)]))
                run.offer(point.x, residual.relative, point.violation, point.objective)
    run.state.x = run.state.best_x  # A checkpoint goes on from there.


def _measures(search: Search, x: Floats) -> dict[str, Any]:
    """The fields of a result that any x has."""
    if not search.task.loss:
        return {"objective": search.task.objective.at(x)}
    point = search.incumbent.point
    point = point if point and point.x is x else None
    if not (point and point.is_listed):
        with suppress(Stopped):  # A pass over rows that stream would take too long now.
            point = measure(search, x, listing=True)[1]
    if not (point and point.tally and point.is_listed):
        return {"objective": point.objective if point else np.nan}
    tally = point.tally
    return {"objective": point.objective, "violated": tally.violated(), "_worst": tally.worst}
