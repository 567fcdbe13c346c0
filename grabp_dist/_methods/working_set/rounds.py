"""One round: solve the subproblem, scan all rows, judge x, and renew the working set."""

import math

from grabp_dist._core.loss import SUM
from grabp_dist._core.result import Status
from grabp_dist._core.rows import is_among
from grabp_dist._methods import settings
from grabp_dist._methods.run import RAISE_MEMORY, Outcome, stalled
from grabp_dist._methods.solvers.interior.work import pass_work
from grabp_dist._methods.solvers.subsystem import LOOSE_TOL, PRECISION, ROUNDING, advising
from grabp_dist._methods.working_set import sampled, scanning, selection, sizing
from grabp_dist._methods.working_set.largest import minimise_largest
from grabp_dist._methods.working_set.search import Search
from grabp_dist._methods.working_set.state import Progress, Scan, Solution, WorkingSetState
from grabp_dist._methods.working_set.subproblems import find_point, minimise_rows
from grabp_dist._methods.working_set.verdicts import verdict

_UNBOUNDED = "x is feasible, and stays so along the ray while the objective improves without end."
_NO_ROOM = "x has stopped improving, with room for {:,} rows in the working set. " + RAISE_MEMORY

Step = tuple[WorkingSetState, Outcome | None]


def step(search: Search, working: WorkingSetState) -> Step:
    """The next working set; and the outcome, if this round has ended the solve."""
    solution = solve_subproblem(search, working)
    if isinstance(solution, Outcome):
        return working, solution
    return advance(search, working, solution)


def solve_subproblem(search: Search, working: WorkingSetState) -> Solution | Outcome:
    task, layout, held, model = search.task, search.run.layout, working.held, working.model
    search.effort.memory = search.placement.spare_bytes(working.size)
    in_use = [held.rows, model.sample] if model else [held.rows]
    search.placement.trim(rows.known_positions for rows in in_use)
    if task.wants_any_point:
        return find_point(search, working)
    if layout.in_memory or held.whole:  # Only then can a run that is cut short measure iterates.
        search.incumbent.work_to_measure = pass_work(held.rows.A, layout.all_rows)
        search.incumbent.all_rows = held.rows if held.whole else None
    if model:
        return sampled.minimise_model(search, working, model)
    if task.loss and task.loss.is_max:
        return minimise_largest(search, working)
    return minimise_rows(search, working)


def advance(search: Search, before: WorkingSetState, solution: Solution) -> Step:
    size = sizing.next_size(search, before, solution)
    is_provisional = before.is_provisional and not sizing.needs_full_size(solution)
    working = before._replace(size=size, is_provisional=is_provisional, basis=solution.basis)
    if working.size == search.run.layout.rows and not (search.task.loss or SUM).is_count:
        solution = solution._replace(wants_sample=False)
    scan = scanning.scan(search, working, solution)
    if isinstance(scan, Outcome):
        return working, scan
    if scan.ray is not None:
        return working, Outcome(Status.UNBOUNDED, _UNBOUNDED, fields={"ray": scan.ray})
    has_news = _brings_news(working, scan)
    point = None if has_news and _is_marginal(search, working, scan) else scan.point
    if end := verdict(search, point, solution) or search.run.limit_reached():
        return working._replace(x=solution.x, point=scan.point), end
    is_changed = has_news or working.size > before.size
    renewed = _renewed(search, working, solution, scan)
    if isinstance(renewed, Outcome):
        return working, renewed
    return _unless_stalled(search, renewed, is_changed or _moves_on(solution, scan))


def _renewed(
    search: Search, working: WorkingSetState, solution: Solution, scan: Scan
) -> WorkingSetState | Outcome:
    if working.held.whole:
        held = selection.with_rows(search, working.held, [])
    elif working.size < search.run.layout.rows:
        held = search.subsystem(selection.next_rows(search, working, solution, scan), False)
    elif isinstance(all_rows := selection.sample(search, working.size), Outcome):
        return all_rows
    else:
        held = all_rows
    trend = sampled.after_scan(search, working, solution.trend, scan.point if scan.model else None)
    progress = _progress(search, working, solution, scan, trend.retreat is not None)
    return working._replace(
        x=solution.x, held=held, model=scan.model, trend=trend, progress=progress,
        point=scan.point or working.point, rounds=working.rounds + 1, stands_for=scan.stands_for,
    )  # fmt: skip


def _progress(
    search: Search, working: WorkingSetState, solution: Solution, scan: Scan, is_worse: bool
) -> Progress:
    """With an objective, a round must cut the largest violation of the rows that are not held."""
    earlier, error = working.progress, search.run.state.best_error
    violation, is_early, count = earlier.violation, earlier.is_early, len(scan.offered.violated())
    if scan.point and not search.task.wants_any_point:
        violation = float(scan.offered.distances.max(initial=0)) or math.inf
        is_slow = violation < math.inf and sizing.is_slow(earlier.violation, violation)
        is_early &= not is_slow and count >= search.run.layout.columns
        # A warm round is cheap, and needs more room only if the scan had more to offer.
        is_short = not working.is_provisional or count >= sizing.quota(search, working.size)
        is_worse |= is_slow and is_short and not (scan.model and scan.point.is_feasible)
    idle_rounds = 0 if error < earlier.least_error else earlier.idle_rounds + 1
    if scan.model:  # A model's rounds are idle only if they are setbacks.
        is_setback = is_worse or solution.is_setback
        idle_rounds = earlier.idle_rounds + settings.SETBACK_ROUNDS * is_setback
    failures = earlier.failures + (solution.failure is not None)
    return Progress(violation, is_worse, is_early, idle_rounds, error, failures)


def _brings_news(working: WorkingSetState, scan: Scan) -> bool:
    return not is_among(scan.offered.violated(), working.held.rows.known_numbers).all()


def _is_marginal(search: Search, working: WorkingSetState, scan: Scan) -> bool:
    """Solvers aim far inside the rule, which may be loose for rows in tiny units. So an optimum
    that uses up much of it on new rows gets one more round.
    """
    now, before, state = scan.point, working.point, search.run.state
    is_last = search.run.limits.max_iter == state.iteration
    if not now or is_last or search.task.wants_any_point or (before and before.is_feasible):
        return False
    return PRECISION * state.rule.tol < now.error <= state.rule.tol


def _moves_on(solution: Solution, scan: Scan) -> bool:
    """Whether another round is worth while even on the same rows."""
    is_unfinished = not solution.is_exact and solution.ray is None
    return is_unfinished or solution.wants_sample or scan.stands_for > 0


def _unless_stalled(search: Search, working: WorkingSetState, is_moving: bool) -> Step:
    """When the same rows keep coming back, the solvers try another way as long as there is one."""
    is_idle = working.progress.idle_rounds > settings.MOST_IDLE_ROUNDS
    if is_moving and not is_idle:
        return working, None
    if not working.model and search.schedule.escalate():
        return working._replace(progress=working.progress._replace(idle_rounds=0)), None
    if is_moving:
        return working, stalled(_NO_ROOM.format(search.placement.capacity))
    state, flaw = search.run.state, search.incumbent.flaw
    cause = f"the dual weights fall short of a proof: {flaw}." if flaw else ROUNDING
    if search.incumbent.is_nearly_proved and max(state.best_error, state.rule.tol) < LOOSE_TOL:
        cause += advising(LOOSE_TOL)
    return working, stalled(cause)
