"""The subproblems in which every held row stands for itself."""

from collections.abc import Callable

import numpy as np

from grabp_dist._core.certificate import certificate_of, used_sides
from grabp_dist._core.rows import take_rows
from grabp_dist._core.types import Floats
from grabp_dist._methods import settings
from grabp_dist._methods.placement.matrix import gathered_rows
from grabp_dist._methods.run import Outcome, stalled
from grabp_dist._methods.solvers.interface import Failure, Subproblem
from grabp_dist._methods.solvers.program import Cost
from grabp_dist._methods.solvers.proofs.ray import Ray
from grabp_dist._methods.solvers.subsystem import Subsystem
from grabp_dist._methods.working_set import sizing
from grabp_dist._methods.working_set.search import Search
from grabp_dist._methods.working_set.state import Solution, WorkingSetState


def find_point(search: Search, working: WorkingSetState) -> Solution | Outcome:
    held = working.held
    if search.run.bound_rows and len(row := held.unreachable_row()):
        # The bounds alone keep x from meeting this row.
        part = held.part(np.union1d(row, held.bound_rows))
        suspects = Subproblem(part, None, search.run.state.x, lambda: None)
        if isinstance(end := search.schedule.seek_conflict(suspects, held), Outcome):
            return end
    return solve_rows(search, working, held, None, working.x, held.column_scale)


def minimise_rows(search: Search, working: WorkingSetState) -> Solution | Outcome:
    """The rows that are not held are taken to be met."""
    task, held, x = search.task, working.held, working.x
    is_at_anchor = task.anchor is not None and np.array_equal(x, search.clipped(task.anchor))
    if is_at_anchor and held.is_met_by(x):
        return Solution(x, held, is_exact=True)
    scale = held.scale_by_largest if task.sums_rows else held.column_scale
    cost, start = cost_for(search, working), start_for(search, working)
    solution = solve_rows(search, working, held, cost, start, scale)
    if isinstance(solution, Outcome) or task.anchor is not None:
        return solution
    if task.loss is None:
        return _with_bound(search, solution, cost)
    is_broken = (held.distances(solution.x) > 0) & (np.minimum(*held.rows.side_weights) < np.inf)
    if held.whole or np.count_nonzero(is_broken) <= sizing.few_rows(search, working.size):
        return solution
    return solution._replace(held=held.without_soft_sides(), wants_sample=True)


def solve_rows(
    search: Search,
    working: WorkingSetState,
    rows: Subsystem,
    cost: Cost | None,
    x: Floats,
    scale: Callable[[], Floats | None],
    broken: int | None = None,
) -> Solution | Outcome:
    """The solvers' answer for these rows, which are the held ones or are made from them."""
    held, size = working.held, working.size
    subproblem = Subproblem(rows, cost, x, scale, working.basis, working.stands_for, broken)
    may_grow = not held.whole and 2 * size <= search.placement.capacity

    found = search.schedule.solve(subproblem, may_grow)
    if isinstance(found, Outcome):
        return found
    unsolved = Solution(x, held, basis=working.basis, trend=working.trend)
    if isinstance(found, Failure):
        if cost is None or held.whole or working.progress.failures >= settings.MOST_FAILURES:
            return stalled(found.cause)
        return unsolved._replace(failure=found.cause, is_setback=True)
    if isinstance(found, Ray):
        ray = found.direction[: len(working.x)]
        return unsolved._replace(ray=ray / np.abs(ray).max(), is_setback=working.rounds > 0)
    wanted = min(found.affordable_rows, settings.MOST_FREE_GROWTH * size)
    duals = [] if found.duals is None else [(rows.rows, found.duals)]
    return Solution(
        found.x, held, found.is_exact, duals, None, found.basis, wanted, trend=working.trend
    )


def cost_for(search: Search, working: WorkingSetState) -> Cost:
    is_inexact = working.progress.is_early and not working.held.whole
    return search.task.cost(working.unit, settings.INEXACT_TOL * is_inexact)


def start_for(search: Search, working: WorkingSetState) -> Floats:
    """Slight curvature turns a sample's ray into a far optimum. From there, x would stay far out
    in every direction of which the objective takes no notice.
    """
    task, held, x = search.task, working.held, working.x
    if not (task.objective.hessian and task.optimises and working.rounds) or task.sums_rows:
        return x
    home = search.clipped(search.run.x0)
    usual, now = np.abs(held.distances(home)), held.distances(x).max(initial=0)
    return home if now > settings.FAR * usual.max(initial=0, where=usual < np.inf) > 0 else x


def _with_bound(search: Search, solution: Solution, cost: Cost) -> Solution:
    """The dual weights of any round bound the optimum. Only the rows that have one are kept."""
    if not solution.duals:
        return solution
    [(rows, duals)], incumbent = solution.duals, search.incumbent
    picks = (duals != 0).nonzero()[0]
    used, weights = gathered_rows(take_rows(rows, picks)), duals[picks]
    offset = cost.offset - (cost.hessian.at(solution.x) if cost.hessian else 0)
    incumbent.duals = certificate_of(used.known_numbers, weights, solution.held.first_bound)
    incumbent.bound = offset - float(used_sides(used, weights) @ weights)
    return solution._replace(duals=[(used, weights)])
