"""The first working set."""

from collections.abc import Callable
from typing import Any

import numpy as np

from grabp_dist._blocks.questions import Measure
from grabp_dist._blocks.scaling import row_norms
from grabp_dist._core.rows import Rows
from grabp_dist._core.types import Floats
from grabp_dist._methods import settings
from grabp_dist._methods.geometry.specimen import rare_rows, specimen_from, stacked_rows
from grabp_dist._methods.run import Outcome, Run, stalled
from grabp_dist._methods.solvers.interface import Subproblem
from grabp_dist._methods.solvers.momentum import iterate_on_all
from grabp_dist._methods.solvers.program import thinned
from grabp_dist._methods.solvers.subsystem import Subsystem, quantile
from grabp_dist._methods.working_set import scanning, selection, sizing
from grabp_dist._methods.working_set.penalty_model import PenaltyModel
from grabp_dist._methods.working_set.search import Search
from grabp_dist._methods.working_set.state import Solution, Trend, WorkingSetState
from grabp_dist._methods.working_set.verdicts import verdict

Screen = Callable[[Rows], bool]  # It tells from a specimen whether the rows are worth solving.


def first_working_set(
    search: Search, earlier: WorkingSetState | None, screen: Screen | None, size: int | None = None
) -> WorkingSetState | Outcome:
    """A sample, with the basis of an `earlier` solve and the rows that it names."""
    run, size, x = search.run, size or sizing.first_size(search), search.clipped(search.run.state.x)
    if search.task.wants_any_point:
        if run.is_warm and not run.state.calibrated and (end := _if_still_feasible(run)):
            return end
        if isinstance(start := _without_a_working_set(search, x, size), Outcome):
            return start
        x, size = start
    if isinstance(held := selection.sample(search, size), Outcome):
        return held
    is_provisional = not held.whole and _may_suit_a_dual_method(search, held)
    wanted = size if held.whole or is_provisional else sizing.size_for_interior(search, held)
    if wanted > size:
        size = wanted
        if isinstance(held := selection.sample(search, size), Outcome):
            return held
    units = objective_units(search, held.rows, held.norms)
    working = WorkingSetState(x, held, size, is_provisional, stands_for=size, **units)
    if earlier:
        held = selection.with_numbers(search, held, earlier.basis.numbers)
        working = working._replace(held=held, basis=earlier.basis)
    if run.state.calibrated or run.state.rule.name == "gap" or run.limits.max_iter == 0:
        if isinstance(measured := _measured(search, working), Outcome):
            return measured
        working = measured
    if isinstance(checked := screened(search, working, screen), Outcome):
        return checked
    return _with_model(search, checked)


def _if_still_feasible(run: Run) -> Outcome | None:
    """At the point of an earlier call most rows are skipped, so this look costs little."""
    x, tol = run.state.x, run.state.rule.tol
    residual = run.ask(Measure(x, tol, survey=True, suspects_only=True))
    run.count(residual.read)
    return run.point_found() if residual.relative <= tol and run.note(x, residual, 0) else None


def _without_a_working_set(search: Search, x: Floats, size: int) -> tuple[Floats, int] | Outcome:
    """Where one would not fit, or would save little, the search begins with steps on all rows."""
    run, m, n = search.run, search.run.layout.rows, search.run.layout.columns
    is_start_lost = run.state.rule.name == "gap" and not np.array_equal(x, run.state.x)
    if is_start_lost and (end := run.calibrate_at(run.state.x)):
        return end
    is_too_small = size < min(m, settings.FEWEST_ROWS_PER_COLUMN * n)
    is_large = size * search.placement.row_bytes > settings.CHEAP_BYTES
    saves_little = is_large and size > settings.LARGE_SHARE * m
    is_unfit = is_too_small or n > settings.MOST_COLUMNS
    if not (is_unfit or saves_little):
        return x, size
    search.schedule.may_project = search.schedule.may_iterate_on_all = False
    found = iterate_on_all(run, search.run.bounds, settings.MOMENTUM_PASSES[is_too_small])
    if isinstance(found, Outcome):
        return found
    if saves_little:
        size = sizing.enlarged(search, size, int(settings.GROWTH_AFTER_MOMENTUM * size))
    # Where those steps have stalled on a small conflict, its rows are among the most violated.
    for quota in settings.SMALL_CONFLICT_QUOTAS:
        if is_unfit and quota < settings.SMALL_CONFLICT_SHARE * size:
            rows = search.placement.joined(scanning.worst_rows(search, found, quota))
            suspects = Subproblem(search.subsystem(rows, False), None, found, lambda: None)
            if isinstance(answer := search.schedule.seek_conflict(suspects), Outcome):
                return answer
    return found, size


def _may_suit_a_dual_method(search: Search, held: Subsystem) -> bool:
    """It does not if many soft rows are equations, for nearly all of those will be broken."""
    layout = search.run.layout
    if search.task.wants_any_point:
        return False
    equations = search.task.sums_rows and held.is_soft_equation.mean() * layout.rows
    if equations and equations > sizing.few_rows(search, 0):
        return False
    return layout.columns <= settings.MOST_DUAL_COLUMNS or sizing.starts_from_bounds(search)


def objective_units(search: Search, rows: Rows, norms: Floats | None = None) -> dict[str, Any]:
    """What a unit of x costs in a typical row. The objective's unit is that, or 1 if less."""
    unit, loss = search.task.objective.unit or 1.0, search.task.loss
    if loss is None:
        return {"unit": unit}
    norms, tol = thinned(row_norms(rows.A) if norms is None else norms), search.run.state.rule.tol
    prices = np.concatenate([loss.values(thinned(side), norms) for side in rows.side_weights])
    pull = quantile(prices[(prices > 0) & (prices < np.inf)], 0.5) or unit
    return {"unit": min(1.0, pull) * (tol if loss.is_squared else 1), "usual_pull": pull}


def _measured(search: Search, working: WorkingSetState) -> WorkingSetState | Outcome:
    """A run that is resumed, or whose rule refers to its start, first measures that."""
    run, task, x = search.run, search.task, working.x
    if run.state.best_error <= run.state.rule.tol and run.best_value == np.inf:
        # A checkpoint does not keep the objective of its best point.
        run.best_value = scanning.measure(search, run.state.best_x)[1].objective
    is_nearest = task.anchor is not None and np.array_equal(x, search.clipped(task.anchor))
    solution = Solution(x, working.held, is_exact=is_nearest)
    if isinstance(scan := scanning.scan(search, working, solution), Outcome):
        return scan
    if end := verdict(search, scan.point, solution) or run.limit_reached():
        return end
    held = selection.with_rows(search, working.held, scan.offered.parts)
    return working._replace(held=held, point=scan.point, stands_for=0)


def screened(
    search: Search, working: WorkingSetState, screen: Screen | None, specimen: Rows | None = None
) -> WorkingSetState | Outcome:
    """The rows join that have real entries in a column where the sample has only noise."""
    if working.held.whole and search.task.wants_any_point:
        return working  # A specimen is seldom needed then, and is quickly had.
    held = working.held
    specimen = specimen or specimen_from(held.rows, held.first_bound, held.norms)
    rare = rare_rows(search.run.engine, specimen)
    if screen and not screen(stacked_rows(specimen, rare)):
        return stalled("these coordinates do not suit the rows.")
    if not len(rare.upper):
        return working
    return working._replace(held=selection.with_numbers(search, working.held, rare.known_numbers))


def _with_model(search: Search, working: WorkingSetState) -> WorkingSetState:
    """Before any scan, the sample stands for all soft rows."""
    loss = search.task.loss
    if not (loss and search.task.sums_rows) or (working.held.whole and not loss.is_count):
        return working
    model = PenaltyModel.of_sample(working.held.rows, search.run.layout, loss)
    return working._replace(model=model, trend=Trend(model.column_weights()))
