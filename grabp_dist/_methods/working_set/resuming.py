"""The first round of a solve that starts where an earlier one has ended."""

from grabp_dist._blocks.scaling import row_norms
from grabp_dist._core.rows import Picked, Rows, every_row
from grabp_dist._methods import settings
from grabp_dist._methods.geometry.specimen import specimen_size
from grabp_dist._methods.run import Outcome
from grabp_dist._methods.working_set import scanning, selection, sizing
from grabp_dist._methods.working_set.forecast import Forecast
from grabp_dist._methods.working_set.rounds import Step, advance, solve_subproblem
from grabp_dist._methods.working_set.search import Search
from grabp_dist._methods.working_set.start import (
    Screen,
    first_working_set,
    objective_units,
    screened,
)
from grabp_dist._methods.working_set.state import Progress, Solution, WorkingSetState
from grabp_dist._methods.working_set.warm import WarmStart, breaks_some


def resume(search: Search, warm: WarmStart, screen: Screen | None) -> Step | Outcome:
    """Where the old rows turn out to tell little, it goes on as a fresh call would."""
    run, layout, task = search.run, search.run.layout, search.task
    size = search.placement.allow(sizing.sample_size(search)) if warm.forecast else warm.size
    least = specimen_size(layout.columns) if warm.is_dual else settings.NEARLY_ALL[0] * size
    if layout.rows <= least:
        return _with_all_rows(search, warm, screen)
    size, is_alike = min(size, layout.rows - 1), warm.pushes_alike(task)
    if not (search.placement.is_gathered(size) and (is_alike or not warm.forecast)):
        return _afresh(search, screen, [])
    if not (is_alike or warm.foresight >= settings.SUFFICING_SHARE):
        return _afresh(search, screen, warm.rows_at_hand(layout))
    parts, specimen = warm.fetch(search)
    if not (parts or warm.forecast) or not warm.still_fits(specimen, task):
        return _afresh(search, screen, [])
    if task.anchor is None:
        run.state.x = warm.x.copy()
    if isinstance(working := _carried(search, warm, parts, specimen, size), Outcome):
        return working
    if isinstance(first := screened(search, working, screen, specimen), Outcome):
        return first
    if warm.forecast:
        return advance(search, first, _foreseen(search, first, warm.forecast))
    return _first_round(search, first, specimen, warm.layout.rows)


def _carried(
    search: Search, warm: WarmStart, parts: list[Picked], specimen: Rows, size: int
) -> WorkingSetState | Outcome:
    run = search.run
    rows = search.placement.joined((parts or [every_row(specimen)]) + run.bound_rows)
    norms = row_norms(rows.A)  # The entries have been checked, but the sides may be new.
    is_suspect = not norms.all() or (rows.lower is not None and (rows.lower > rows.upper).any())
    if is_suspect and (end := run.contradiction(search.placement.checked(rows)[1])):
        return end
    if len(norms) <= settings.RESCALING * warm.column_scale.rows:
        search.schedule.column_scale = warm.column_scale
    return WorkingSetState(
        search.clipped(run.state.x),
        search.subsystem(rows, False, norms),
        size,
        is_provisional=warm.is_dual,
        basis=warm.basis_in(run.layout),
        is_carried=True,
        progress=Progress(is_early=False),
        **objective_units(search, specimen),
    )


def _foreseen(search: Search, working: WorkingSetState, forecast: Forecast) -> Solution:
    """A model that has every row which x will cross is exact, so one more scan ends the solve."""
    placement, rows = search.placement, search.run.layout.rows
    most = min(settings.LARGEST_FIRST_SAMPLE * rows, settings.CHEAP_BYTES / placement.row_bytes)
    size = int(min(settings.ROWS_PER_CROSSED * forecast.crossed, most, placement.capacity / 2))
    level = forecast.trend.step / 2 if forecast.crossed else 0.0
    return Solution(
        search.clipped(forecast.x), working.held.without_soft_sides(), basis=working.basis,
        level=level, wants_sample=True, sample_size=size, trend=forecast.trend,
    )  # fmt: skip


def _first_round(
    search: Search, working: WorkingSetState, specimen: Rows, old_rows: int
) -> Step | Outcome:
    if search.run.layout.rows - old_rows > working.size and not search.task.loss:
        added = scanning.worst_added_rows(search, working, old_rows)
        working = working._replace(held=selection.with_rows(search, working.held, added))
    if isinstance(solution := solve_subproblem(search, working), Outcome):
        return working, solution
    is_unsolved = solution.ray is not None or solution.failure or solution.wants_sample
    if is_unsolved or (not search.task.loss and breaks_some(specimen, solution.x)):
        return _afresh(search, None, [selection.without_bounds(working.held)])
    return advance(search, working, solution)


def _afresh(search: Search, screen: Screen | None, carried: list[Picked]) -> Step | Outcome:
    """Rows that are at hand join the new sample, and may still spare it a round."""
    if isinstance(fresh := first_working_set(search, None, screen), Outcome):
        return fresh
    if carried and not fresh.model and search.placement.is_gathered(fresh.size):
        fresh = fresh._replace(held=selection.with_rows(search, fresh.held, carried))
    return fresh, None


def _with_all_rows(search: Search, warm: WarmStart, screen: Screen | None) -> Step | Outcome:
    size = search.placement.allow(search.run.layout.rows)
    if isinstance(working := first_working_set(search, None, screen, size), Outcome):
        return working
    if working.held.whole:
        working = working._replace(basis=warm.basis_in(search.run.layout))
    return working, None
