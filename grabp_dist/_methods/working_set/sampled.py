"""The subproblem where many soft rows are broken: the hard rows, and a `PenaltyModel`."""

import math
from dataclasses import replace

import numpy as np

from grabp_dist._blocks.audit import objective_size
from grabp_dist._blocks.candidates import largest_keys
from grabp_dist._blocks.scaling import row_norms
from grabp_dist._core.problem import Objective
from grabp_dist._core.rows import every_row
from grabp_dist._core.types import Floats
from grabp_dist._methods import settings
from grabp_dist._methods.run import Outcome
from grabp_dist._methods.solvers.program import Cost
from grabp_dist._methods.solvers.subsystem import Subsystem
from grabp_dist._methods.working_set import scanning, sizing
from grabp_dist._methods.working_set.penalty_model import PenaltyModel
from grabp_dist._methods.working_set.search import Search
from grabp_dist._methods.working_set.smoothing import smoothed_optimum
from grabp_dist._methods.working_set.state import Point, Solution, Trend, WorkingSetState
from grabp_dist._methods.working_set.subproblems import solve_rows
from grabp_dist._methods.working_set.verdicts import verdict


def minimise_model(
    search: Search, working: WorkingSetState, model: PenaltyModel
) -> Solution | Outcome:
    trend, last, hard = working.trend, working.point, working.held.without_soft_sides()
    if trend.retreat is not None:
        x, trend = trend.retreat, trend._replace(retreat=None, promised=math.inf)
        return Solution(x, hard, level=_level(model, x, trend), wants_sample=True, trend=trend)
    solution = _minimise(search, working, model, search.task.objective, working.x)
    if isinstance(solution, Outcome):
        return solution
    if solution.ray is not None:
        return _after_ray(working, model, solution, solution.ray)
    may_prove = working.rounds and not (model.loss.is_count or solution.failure)
    if may_prove and last and last.is_feasible:
        if isinstance(solution := _reviewed(search, working, model, solution, last), Outcome):
            return solution
    else:
        solution = solution._replace(trend=trend._replace(promised=math.inf))
    x, trend = solution.x, solution.trend
    if solution.duals and working.is_carried and working.rounds == 1:
        # Such a model is mostly exact, and then the next one need not be drawn.
        if isinstance(
            scan := scanning.scan(search, working, solution._replace(is_last=True)), Outcome
        ):
            return scan
        if end := verdict(search, scan.point, solution):
            return end
    if not model.loss.is_count and model.broken_rows(x) < sizing.few_rows(search, working.size) / 2:
        return _with_every_broken_row(working, model, solution)
    if (change := model.sample.A @ (x - working.x)).any():
        trend = trend._replace(step=float(np.sqrt(np.mean(change**2))))
    return solution._replace(level=_level(model, x, trend), trend=trend)


def after_scan(search: Search, working: WorkingSetState, trend: Trend, now: Point | None) -> Trend:
    """If x is worse than the last, the model was too coarse, and the step is cut back."""
    before, objective, tol = working.point, search.task.objective, search.run.state.rule.tol
    # A model promises a rise where the last x gained from the tolerance of hard rows.
    if not (before and before.tally and now and now.tally and 0 < trend.promised < math.inf):
        return trend
    if not (now.is_feasible and now.objective > before.objective + tol * abs(before.objective)):
        return trend
    step, ends = now.x - before.x, ((before.x, before.tally), (now.x, now.tally))
    start, end = ((objective.gradient(x) + tally.sums[0]) @ step for x, tally in ends)
    share = np.clip(np.nan_to_num(start / (start - end)), *settings.RETREAT)
    return trend._replace(retreat=before.x + share * step)


def _reviewed(
    search: Search, working: WorkingSetState, model: PenaltyModel, solution: Solution, last: Point
) -> Solution | Outcome:
    """A model that promises nothing more proves the last point, with no further pass."""
    objective, start, x, trend = search.task.objective, working.x, solution.x, working.trend
    promised = model.fall(start, x) + float(objective.gradient((start + x) / 2) @ (start - x))
    is_setback, wanted = sizing.is_slow(trend.promised, promised), 0
    enough = search.run.state.rule.tol * (working.unit + _size_at(search, last))
    # With squares the next fall is likely to be as much smaller again.
    shrinks = np.clip(np.divide(trend.promised, promised), 1, 1e3)
    is_near = trend.is_near or (model.loss.is_squared and promised <= enough * shrinks)
    working = working._replace(trend=trend._replace(promised=promised, is_near=bool(is_near)))
    if not _inexact_tol(working, model):
        if not (solution.duals or model.loss.is_squared):
            # Ties need their own weights, and so must all be held.
            is_tied = np.abs(model.excess(x)).min(axis=0) <= 1e-6 * model.slack(x)
            tied = int(model.sampling_weights @ is_tied)
            wanted = 3 * tied * (tied > working.size)
        if promised <= enough:
            if isinstance(proved := _proving(search, working, model, solution), Outcome):
                return proved
            solution, is_setback = proved, is_setback or not proved.duals
    return solution._replace(trend=working.trend, is_setback=is_setback, wanted_rows=wanted)


def _proving(
    search: Search, working: WorkingSetState, model: PenaltyModel, solution: Solution
) -> Solution | Outcome:
    """The last point's verdict; or else the solution, with any weights that its rows can bear."""
    objective = search.task.objective
    # Rows that stand for others may have taken more than their own weight.
    attempts = [None if solution.duals else (model.unweighted(), objective)]
    if objective.hessian and model.loss.is_squared:
        # Weights that cancel the cost's tangent prove that point itself, and not one near it.
        flat = objective.hessian.times(settings.FLATTENING)
        tangent = Objective(objective.gradient(working.x) - flat @ working.x, hessian=flat)
        attempts.append((model, tangent))
    for attempt in attempts:
        if attempt:
            if isinstance(other := _minimise(search, working, *attempt, solution.x), Outcome):
                return other
            solution = solution._replace(duals=other.duals or solution.duals)
        if end := verdict(search, working.point, solution):
            return end
    return solution


def _minimise(
    search: Search, working: WorkingSetState, model: PenaltyModel, objective: Objective, x: Floats
) -> Solution | Outcome:
    hard = working.held.hard()
    narrowed = _by_narrowing(search, working, model, objective, x, hard)
    solution = narrowed or _by_solvers(search, working, model, objective, x, hard)
    if isinstance(solution, Outcome):
        return solution
    duals = []
    for _, weights in () if model.loss.is_count else solution.duals:
        own, is_borne = model.own_duals(weights[: model.size])
        duals = [(model.sample, own), (hard.rows, weights[model.size :])] if is_borne else []
    held = working.held.without_soft_sides()
    return solution._replace(
        held=held, duals=duals, is_exact=False, wants_sample=True, wanted_rows=0
    )


def _by_narrowing(
    search: Search,
    working: WorkingSetState,
    model: PenaltyModel,
    objective: Objective,
    x: Floats,
    hard: Subsystem,
) -> Solution | None:
    """The optimum of the rows nearest to a good guess is that of all, unless it crosses others."""
    count = max(settings.FEWEST_NEAREST_ROWS, settings.NEAREST_ROWS_PER_COLUMN * len(x))
    is_sum = not (model.loss.is_squared or model.loss.is_count)
    is_worth = isinstance(model.sample.A, np.ndarray) and model.size > settings.NARROWING * count
    if not (is_sum and is_worth and len(x) <= settings.MOST_DUAL_COLUMNS and search.narrowings):
        return None
    search.narrowings -= 1  # A success gives it back.
    lengths = row_norms(model.sample.A, working.trend.column_weights)
    lengths = np.where(lengths > 0, lengths, 1)
    guess = smoothed_optimum(model, objective, x, lengths, count // 2)
    if guess is None or not hard.is_met_by(guess):
        return None
    if _inexact_tol(working, model) >= settings.INEXACT_TOL:
        search.narrowings += 1
        return Solution(guess, hard, basis=working.basis, trend=working.trend)
    slopes, distances = model.slopes_at(guess), np.minimum(*np.abs(model.excess(guess))) / lengths
    is_near = np.zeros(model.size, bool)
    for more in count, 2 * count:
        is_near[largest_keys(-distances, more)] = True
        narrow = model.narrowed(picks := is_near.nonzero()[0], slopes)
        found = _by_solvers(search, working, narrow, objective, guess, hard)
        if isinstance(found, Outcome) or found.failure or found.ray is not None:
            return None
        if not (is_crossed := (model.slopes_at(found.x) != slopes) & ~is_near).any():
            search.narrowings += 1
            duals = []
            for rows, weights in found.duals:
                whole = np.append(model.sampling_weights * slopes, weights[len(picks) :])
                whole[picks] = weights[: len(picks)]
                duals = [(rows, whole)]
            return found._replace(duals=duals)
        if np.count_nonzero(is_crossed) > count:
            break
        is_near |= is_crossed
    return None


def _by_solvers(
    search: Search,
    working: WorkingSetState,
    model: PenaltyModel,
    objective: Objective,
    x: Floats,
    hard: Subsystem,
) -> Solution | Outcome:
    """Its dual weights are those of the model's rows, and then of the hard ones."""
    rows, inexact_tol = model.rows, _inexact_tol(working, model)
    if hard.size:
        # A row may be among both, so the soft copy takes a number of its own.
        soft = every_row(replace(rows, positions=rows.known_positions, numbers=~rows.known_numbers))
        rows = search.placement.joined([soft, every_row(hard.rows)])
    size = _size_at(search, working.point) if working.point and working.rounds else None
    if size and model.loss.is_squared:
        # An error in a row's weight widens the gap of all rows by that row's sampling weight.
        exact = size / model.sampling_weights.max(initial=1)
        size = min(size, working.trend.promised) if inexact_tol else exact
    slack, least = model.slack(x), settings.LEAST_NEARNESS[model.loss.is_squared]
    move = settings.STEP_CONTRACTION * working.trend.step
    nearness = np.clip(move / slack, least, 1) if slack else 1
    cost = Cost(
        objective.costs + model.linear, 0.0, objective.hessian, None, model.loss, working.unit,
        size, inexact_tol, float(nearness),
    )  # fmt: skip
    subsystem = Subsystem.of(rows, hard.first_bound, False, hard.rule)
    scale, broken = subsystem.scale_by_largest, int(np.count_nonzero(model.slopes))
    return solve_rows(search, working, subsystem, cost, x, scale, broken)


def _after_ray(
    working: WorkingSetState, model: PenaltyModel, solution: Solution, ray: Floats
) -> Solution:
    """The next sample favours the rows that move along it."""
    weights = working.trend.column_weights
    shares = np.abs(ray) / weights
    trend = working.trend._replace(column_weights=weights * (1 + 3 * shares / shares.max()))
    return solution._replace(trend=trend, level=_level(model, solution.x, trend), is_setback=True)


def _with_every_broken_row(
    working: WorkingSetState, model: PenaltyModel, solution: Solution
) -> Solution:
    """So few are broken that soft rows will be taken in as hard ones are. The sample stays."""
    recruits = model.sample if working.rounds else None
    return solution._replace(held=working.held, wants_sample=False, recruits=recruits)


def _inexact_tol(working: WorkingSetState, model: PenaltyModel) -> float:
    """The first models' optima are only near the true one anyway. With squares, all are."""
    if model.loss.is_count:
        return settings.INEXACT_TOL**2
    is_late = working.rounds > 1 or working.is_carried
    if working.trend.is_near or (is_late and not model.loss.is_squared):
        return 0.0
    return settings.INEXACT_TOL ** (1 if model.loss.is_squared else 1 + working.rounds)


def _level(model: PenaltyModel, x: Floats, trend: Trend) -> float:
    """How far the next step may move a row. Squares get their curvature from the broken rows."""
    if model.loss.is_count or trend.step == math.inf:
        return 0.0
    if not model.loss.is_squared:
        return trend.step / 2
    broken = (excess := model.excess(x))[excess > 0]
    return min(trend.step, float(np.sqrt(np.mean(broken**2))) if len(broken) else 0.0)


def _size_at(search: Search, point: Point) -> float:
    assert point.tally
    return objective_size(point.tally, search.task.objective, point.x)
