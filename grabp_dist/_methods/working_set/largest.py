"""The least largest violation: min cost.x + t subject to w v <= t, with one more variable."""

from dataclasses import replace
from functools import partial

import numpy as np

from grabp_dist._blocks.scaling import power_of_two, row_norms
from grabp_dist._core.loss import SUM
from grabp_dist._core.rows import Rows, take_rows
from grabp_dist._core.types import Floats, Indices
from grabp_dist._methods.placement.matrix import bordered
from grabp_dist._methods.run import Outcome
from grabp_dist._methods.solvers.subsystem import Subsystem, quantile
from grabp_dist._methods.working_set.search import Search
from grabp_dist._methods.working_set.state import Solution, WorkingSetState
from grabp_dist._methods.working_set.subproblems import cost_for, solve_rows, start_for


def minimise_largest(search: Search, working: WorkingSetState) -> Solution | Outcome:
    held, rows, x = working.held, working.held.rows, start_for(search, working)
    cost, (lifted, origins, column) = cost_for(search, working), _lifted(held)
    hessian = cost.hessian and cost.hessian.widened()
    cost = replace(cost, linear=np.append(cost.linear, 1.0), hessian=hessian, loss=SUM)
    sides = zip(rows.side_weights, held.excess(x), strict=True)
    level = max((w * v).max(initial=0, where=(w > 0) & (w < np.inf)) for w, v in sides)
    subsystem = Subsystem.of(lifted, held.first_bound, held.whole, held.rule)
    scale = partial(_column_scale, held, column)
    solution = solve_rows(search, working, subsystem, cost, np.append(x, level), scale)
    if isinstance(solution, Outcome):
        return solution
    x, level, duals = solution.x[:-1], float(solution.x[-1]), []
    for _, weights in solution.duals:
        used = np.flatnonzero(weights[:-1] != 0)
        duals.append((take_rows(rows, origins[used]), weights[used]))
    # Nearness to the level decides which rows stay.
    above, below = (np.where(side > 0, level / side, np.inf) for side in rows.side_weights)
    upper, lower = rows.upper + above, rows.lower_or_infinite - below
    at_level = replace(
        held, rows=Rows(rows.A, upper, lower, rows.numbers, positions=rows.positions)
    )
    return solution._replace(x=x, held=at_level, duals=duals, level=level)


def _column_scale(held: Subsystem, column: Floats) -> Floats:
    """Extreme weights make t's column uneven, and must not bend the others."""
    columns = held.column_scale()
    columns = np.ones(held.rows.A.shape[1]) if columns is None else columns
    is_soft = held.has_say & (np.minimum(*held.rows.side_weights) < np.inf)
    norms = row_norms(held.rows.A, columns)[is_soft]
    usual = quantile(norms[norms > 0], 0.5) or 1.0
    return np.append(columns, power_of_two(usual / quantile(np.abs(column[column != 0]), 0.5)))


def _lifted(held: Subsystem) -> tuple[Rows, Indices, Floats]:
    """Each soft side as a hard row in (x, t), then the hard rows, then t >= 0.

    Also returns the row that each but the last came from, and t's column.
    """
    rows, (upper, lower), n = held.rows, held.sides, held.rows.A.shape[1]
    hard, weights, numbers = rows.hard(), rows.side_weights, rows.known_numbers
    above, below = (
        np.flatnonzero(np.isfinite(side) & (w > 0) & (w < np.inf))
        for side, w in zip((upper, lower), weights, strict=True)
    )
    firm, hard_lower = np.flatnonzero(hard.has_say), hard.lower_or_infinite
    origins, nothing = np.concatenate([above, below, firm]), np.zeros(len(firm))
    column = np.concatenate([-1 / weights[0][above], 1 / weights[1][below], nothing, [1]])
    lifted = Rows(
        bordered(rows.A, origins, column),
        np.concatenate([upper[above], np.full(len(below), np.inf), hard.upper[firm], [np.inf]]),
        np.concatenate([np.full(len(above), -np.inf), lower[below], hard_lower[firm], [0]]),
        np.concatenate([~numbers[above], ~numbers[below], numbers[firm], [held.first_bound + n]]),
    )
    return lifted, origins, column
