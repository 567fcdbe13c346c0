"""The first round of a solve that starts where an earlier one has ended."""

from dataclasses import replace

import numpy as np

from grabp_dist._core.rows import Rows, every_row
from grabp_dist._methods import settings
from grabp_dist._methods.geometry.specimen import specimen_size
from grabp_dist._methods.run import Outcome
from grabp_dist._methods.working_set import scanning, selection, sizing
from grabp_dist._methods.working_set.rounds import Step, advance, solve_subproblem
from grabp_dist._methods.working_set.search import Search
from grabp_dist._methods.working_set.start import (
    Screen,
    first_working_set,
    objective_units,
    screened,
)
from grabp_dist._methods.working_set.state import Progress, Solution, Trend, WorkingSetState
from grabp_dist._methods.working_set.warm import WarmStart


def resume(search: Search, warm: WarmStart, screen: Screen | None) -> Step | Outcome:
    run, layout = search.run, search.run.layout
    basis, size = warm.basis_in(layout), warm.size
    if search.task.anchor is None:
        run.state.x = warm.x
    if layout.rows <= settings.RESCALING * warm.column_scale.rows or warm.size < warm.layout.rows:
        search.schedule.column_scale = warm.column_scale
    if warm.trend:
        size = search.placement.allow(max(settings.FEWEST_ROWS, sizing.usual_size(search)))
    least = specimen_size(layout.columns) if warm.is_dual else settings.NEARLY_ALL[0] * size
    is_whole, size = layout.rows <= least, min(size, layout.rows - 1)
    if is_whole or not search.placement.is_gathered(size):
        return _afresh(search, screen, warm, is_whole)
    parts, specimen = warm.fetch(search)
    if 2 * len(specimen.upper) < specimen_size(layout.columns):
        return _afresh(search, screen, warm, False)
    rows = search.placement.joined((parts or [every_row(specimen)]) + search.run.bound_rows)
    norms, survey = search.placement.checked(rows)
    if end := run.contradiction(survey):
        return end
    held, x = search.subsystem(rows, False, norms), search.clipped(run.state.x)
    units = objective_units(search, search.subsystem(specimen, False) if search.task.loss else held)
    progress = Progress(is_early=False)
    working = WorkingSetState(
        x, held, size, warm.is_dual, basis, progress=progress, is_carried=True, **units
    )
    if isinstance(first := screened(search, working, screen, specimen), Outcome):
        return first
    if warm.trend:  # The model of the soft rows is drawn about x, which is near the optimum.
        trend, hard = Trend(warm.trend.column_weights), first.held.without_soft_sides()
        return advance(
            search, first, Solution(x, hard, basis=basis, wants_sample=True, trend=trend)
        )
    if layout.rows - warm.layout.rows > size and not search.task.loss:
        added = scanning.worst_added_rows(search, first, warm.layout.rows)
        first = replace(first, held=selection.with_rows(search, first.held, added))
    if isinstance(solution := solve_subproblem(search, first), Outcome):
        return first, solution
    if _is_far_off(search, solution, specimen):
        return _with_a_sample(search, replace(first, basis=solution.basis), solution)
    return advance(search, first, solution)


def _afresh(
    search: Search, screen: Screen | None, warm: WarmStart, is_whole: bool
) -> Step | Outcome:
    """From a new sample. The old basis serves only if that has all rows."""
    size = search.placement.allow(search.run.layout.rows) if is_whole else None
    if isinstance(working := first_working_set(search, None, screen, size), Outcome):
        return working
    if working.held.whole:
        working = replace(working, basis=warm.basis_in(search.run.layout))
    return working, None


def _is_far_off(search: Search, solution: Solution, specimen: Rows) -> bool:
    """If x breaks one of a few random rows, it breaks more than a scan of this size could bring."""
    if solution.ray is not None or solution.failure:
        return True
    if search.task.loss:
        return solution.wants_sample
    values = specimen.A @ solution.x
    excess = np.maximum(values - specimen.upper, specimen.lower_or_infinite - values)
    return bool((excess > settings.TIGHT * np.abs(values)).any())


def _with_a_sample(search: Search, working: WorkingSetState, solution: Solution) -> Step | Outcome:
    """The old rows tell too little, so those of a fresh call join them."""
    if isinstance(fresh := first_working_set(search, None, None), Outcome):
        return fresh
    if fresh.model:
        return fresh, None
    rows = selection.without_bounds(working.held)
    return replace(
        fresh, held=selection.with_rows(search, fresh.held, [rows]), basis=working.basis
    ), None
