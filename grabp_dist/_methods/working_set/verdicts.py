"""Whether a point that was measured on all rows is the answer."""

from collections.abc import Callable
from functools import partial

import numpy as np

from grabp_dist._blocks.audit import Account
from grabp_dist._blocks.chunk import Chunk
from grabp_dist._blocks.penalty_kernel import Terms
from grabp_dist._blocks.pricing import Tally
from grabp_dist._core.certificate import Certificate, added_up, certificate_of
from grabp_dist._core.duality import bound_flaw
from grabp_dist._core.loss import Loss
from grabp_dist._core.result import Status
from grabp_dist._core.rows import Rows
from grabp_dist._core.types import Floats, Matrix
from grabp_dist._methods import settings
from grabp_dist._methods.geometry.specimen import support_of
from grabp_dist._methods.placement.matrix import by_blocks
from grabp_dist._methods.run import NEAREST_FOUND, Outcome
from grabp_dist._methods.solvers.subsystem import LOOSE_TOL
from grabp_dist._methods.working_set.search import Search
from grabp_dist._methods.working_set.state import Duals, Point, Solution


def verdict(search: Search, point: Point | None, solution: Solution) -> Outcome | None:
    """Each x is the best for some of the rows, so the first that meets them all is the answer."""
    task, tol = search.task, search.run.state.rule.tol
    if point and point.tally and task.loss:
        return _of_compromise(search, point, point.tally, task.loss, solution.duals)
    if not (point and point.is_feasible):
        return None
    if task.wants_any_point:
        return search.run.point_found()
    if task.anchor is not None:
        nearest = Outcome(Status.FEASIBLE, NEAREST_FOUND)
        return _settled(search, point, nearest) if solution.is_exact else None
    for rows, weights in solution.duals:
        if _holds(search, partial(bound_flaw, rows, weights, task.objective, point.x)):
            search.incumbent.support = rows, weights, point.violation
            message = f"x meets every row, and the dual weights prove it optimal at tol={tol:g}."
            return _settled(search, point, Outcome(Status.OPTIMAL, message))
    return None


def _of_compromise(
    search: Search, point: Point, tally: Tally, loss: Loss, duals: Duals
) -> Outcome | None:
    """Weights that cancel the cost give a bound, even if they do not prove this point."""
    objective, tol, incumbent = search.task.objective, search.run.state.rule.tol, search.incumbent
    message = f"x is the best compromise, as dual weights prove at tol={tol:g}."
    if point.is_feasible and objective.is_constant and not tally.broken_weight:
        duals, message = (), "x meets every row."
    elif not duals:
        return None
    account, listed = _account(point.x, Terms(loss, tol), duals)

    def flaw_at(tol: float) -> str | None:
        return account.flaw(tally, loss, objective, point.x, settings.VERDICT_MARGIN * tol)

    is_optimal = point.is_feasible and _holds(search, flaw_at)
    bound = point.objective - account.whole_gap(tally)
    if is_optimal or (bound > incumbent.bound and account.cancels(tally, objective, point.x, tol)):
        incumbent.duals = _certificate(listed, loss, search.run.layout.first_bound)
        incumbent.bound = bound
    if not is_optimal:
        return None
    incumbent.support = *support_of(listed, len(point.x)), point.hard_violation
    return _settled(search, point, Outcome(Status.OPTIMAL, message))


def _holds(search: Search, flaw_at: Callable[[float], str | None]) -> bool:
    """A flaw is kept, in case the run stalls on it."""
    search.incumbent.flaw = flaw = flaw_at(search.run.state.rule.tol)
    search.incumbent.is_nearly_proved = not (flaw and flaw_at(LOOSE_TOL))
    return flaw is None


def _settled(search: Search, point: Point, outcome: Outcome) -> Outcome:
    search.incumbent.point = search.incumbent.answer = point
    return outcome


def _certificate(listed: Duals, loss: Loss, first_bound: int) -> Certificate:
    numbers = np.concatenate([np.zeros(0, np.int64), *(r.known_numbers[y != 0] for r, y in listed)])
    weights = np.concatenate([np.zeros(0), *(y[y != 0] for _, y in listed)])
    numbers, weights = (numbers, weights) if loss.is_max else added_up(numbers, weights)
    return certificate_of(numbers, weights, first_bound)


def _account(x: Floats, terms: Terms, duals: Duals) -> tuple[Account, Duals]:
    """What the rows' whole weights add to their slopes, in all and for each."""
    account, listed = Account(np.zeros((2, len(x)))), []
    for rows, weights in duals:
        sides, added = (rows.upper, rows.lower_or_infinite, *rows.side_weights), weights.copy()
        blocks = by_blocks(rows.A, partial(_account_of_block, x, terms), weights, *sides)
        for block, (own, part) in blocks:
            account, added[block] = account.merged(own), part
        listed.append((rows, added))
    return account, listed


def _account_of_block(
    x: Floats, terms: Terms, A: Matrix, duals: Floats, *sides: Floats
) -> tuple[Account, Floats]:
    upper, lower, above, below = sides
    chunk, duals = Chunk(Rows(A, upper, lower, None, above, below), 0, 0), duals.copy()
    return Account.of(chunk, x, terms, np.arange(len(duals)), duals, True), duals
